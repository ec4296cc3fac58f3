"""An order of the units in which neighbours lie near each other in memory.

On a map in FIPS or random order a spatial lag fetches each neighbour from far away. Gathering the
rows once, multiplying in a local order and gathering them back is faster, and gives the same sums.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .columns import Array

# Values that fit the cache gain nothing, nor do maps with fewer units repay finding the order.
CACHED_NUMBERS = 1_500_000
FEWEST_UNITS = 150_000


@dataclass(frozen=True, eq=False)
class Order:
    """Place j of the local order holds unit `units[j]`, and unit i is at `places[i]`."""

    units: Array
    places: Array

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> Order | None:
        """Reverse Cuthill–McKee; None if the units are few, or near their neighbours already."""
        n = matrix.shape[0]
        if n < FEWEST_UNITS:
            return None
        links = np.linspace(0, matrix.nnz - 1, 1_000).astype(int)
        rows = np.searchsorted(matrix.indptr, links, side="right") - 1
        if np.median(np.abs(matrix.indices[links] - rows)) < n / 50:
            return None
        units = csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
        places = np.empty_like(units)
        places[units] = np.arange(n, dtype=units.dtype)
        return cls(units, places)

    def matrix(self, matrix: sparse.csr_array) -> sparse.csr_array:
        rows = matrix[self.units]
        return sparse.csr_array((rows.data, self.places[rows.indices], rows.indptr), matrix.shape)

    def through(self, function: Callable[[Array], Array], values: Array) -> Array:
        """A function of rows in the local order, applied to rows in the user's."""
        return np.take(function(np.take(values, self.units, axis=0)), self.places, axis=0)
