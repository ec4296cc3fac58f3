"""A covariance that allows for shocks shared by regions of any size.

The panel's rows are rotated: each of the map's q smooth vectors V becomes a row, and each unit
keeps what they leave of it. That map U = [V′; I − VV′] has U′U = I, so no moment changes. But
spatial correlation turns into unequal variances between the rows, which clustering by row allows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..absorption.low_rank import FewColumnsProjection, LowRankForm
from ..absorption.projections import BalancedProjection, Projection
from ..arrays.columns import unit_products
from ..arrays.deferred import Column, Deferred
from ..arrays.threads import Array
from ..numerics.linear_gmm import inverse_root
from ..spatial.smooth_vectors import EXACT_UNITS, SmoothVectors
from ..spatial.traces import Traces
from .clustered import Leverages, clustered_sandwich
from .clusters import Clusters
from .pairs import period_inners
from .records import InnerProducts, Sandwich, SandwichInputs
from .row_means import row_means
from .smooth_bands import SmoothBands
from .variance_shares import ContrastDf

# A row of which the rotation and the period effects retain less than this share is empty.
_EMPTY_ROW = 1e-9
# A column's squares below this share of the rest of them are rounding error.
_ROUNDING = 1e-20
# With this many units for each smooth vector, the rotation leaves the pairs of clusters as they
# were: it moves about 2% of the variance of a spatial parameter, and less on a larger map.
_UNITS_PER_VECTOR = 200
# Rotating the absorbed columns is the short way while there are at most this many for each unit.
_COLUMNS_PER_UNIT = 3


def _rotate(vectors: SmoothVectors, values: Array) -> Array:
    """U times a column or a stack."""
    return _rotate_in_place(vectors, _padded(vectors, values))


def _padded(vectors: SmoothVectors, values: Column) -> Array:
    """A copy of the values, below an unfilled row for each vector."""
    padded = np.empty((len(vectors) + len(values), *values.shape[1:]))
    if isinstance(values, Deferred):
        values.stored(out=padded[len(vectors) :])
    else:
        padded[len(vectors) :] = values
    return padded


def _rotate_in_place(vectors: SmoothVectors, padded: Array) -> Array:
    smooth, remainder = padded[: len(vectors)], padded[len(vectors) :]
    smooth[:] = vectors.coefficients(remainder)
    remainder -= vectors.expand(smooth)
    return padded


def _restore(vectors: SmoothVectors, rotated: Array) -> Array:
    """U′ times a rotated column or stack."""
    smooth, remainder = rotated[: len(vectors)], rotated[len(vectors) :]
    restored = vectors.expand(smooth - vectors.coefficients(remainder))
    restored += remainder
    return restored


def _rotate_both_sides(vectors: SmoothVectors, matrix: Array) -> Array:
    """U times an N×N matrix times U′."""
    q = len(vectors)
    basis = vectors.expand(np.identity(q))
    smooth_rows = basis.T @ matrix
    corner = smooth_rows @ basis
    smooth_columns = matrix @ basis - basis @ corner
    rotated = np.empty((q + len(matrix),) * 2)
    rotated[:q, :q] = corner
    rotated[:q, q:] = smooth_rows - corner @ basis.T
    rotated[q:, :q] = smooth_columns
    remainder = rotated[q:, q:]
    np.matmul(np.hstack([basis, smooth_columns]), np.vstack([smooth_rows, basis.T]), out=remainder)
    np.subtract(matrix, remainder, out=remainder)
    return rotated


@dataclass(frozen=True)
class _RotatedProjection:
    """UQU′."""

    vectors: SmoothVectors
    original: Projection

    @property
    def converged(self) -> bool:
        return self.original.converged

    def sweep(self, values: Array, tolerance: float = 1e-10) -> Array:
        return _rotate(self.vectors, self.original.sweep(_restore(self.vectors, values), tolerance))

    def swept_unit_squares(self, column: Array) -> Array | None:
        """For each rotated row, the squared length of UQU′ times its part of the column."""
        if self._low_rank is None:
            return None
        own = self._low_rank.within.sweep(column)
        along = np.einsum("it,itm->im", own, self._low_rank.basis)
        lengths = _row_squares(self.vectors)
        return lengths * unit_products(own, own) - unit_products(along, along)

    @cached_property
    def _low_rank(self) -> LowRankForm | None:
        """A and UL, for Q = A − LL′."""
        if not isinstance(self.original, FewColumnsProjection):
            return None
        n, t = self.original.shape
        form = LowRankForm.of(self.original, n, t, most=_COLUMNS_PER_UNIT * n)
        return form and form._replace(basis=_rotate(self.vectors, form.basis))


def _rotated_pairs(pairs: InnerProducts, stack: Array, projection: Projection) -> Iterator[Array]:
    """Each UPU′ times a rotated stack."""
    assert isinstance(projection, _RotatedProjection)
    images = pairs(_restore(projection.vectors, stack), projection.original)
    return (_rotate(projection.vectors, image) for image in images)


def spatial_sandwich(inputs: SandwichInputs, vectors: SmoothVectors, traces: Traces) -> Sandwich:
    """In each direction, the larger of the covariances clustered by frequency and by unit."""
    shape = inputs.residuals.shape
    exact = inputs.exact and traces.exact and shape[0] <= EXACT_UNITS
    # One copy of the instruments serves both: it is rotated once the units are done with.
    padded = [_padded(vectors, column) for column in inputs.instruments]
    inputs = replace(inputs, instruments=[column[len(vectors) :] for column in padded])
    if exact:
        inputs = replace(inputs, period_inners=period_inners(inputs))
    by_unit = clustered_sandwich(inputs, Clusters(shape, exact=exact), traces, keep_shares=True)
    pairs = by_unit.pairs if shape[0] > _UNITS_PER_VECTOR * len(vectors) and not exact else None
    by_frequency = _by_frequency(inputs, padded, vectors, traces, exact=exact, pairs=pairs)
    covariance = _larger(by_unit.covariance, by_frequency.covariance)
    assert by_unit.shares is not None and by_frequency.shares is not None
    contrast_df = ContrastDf(
        by_unit.shares, by_frequency.shares, by_frequency.covariance, covariance
    )
    df = contrast_df.of_each(np.identity(len(covariance)))
    return Sandwich(covariance, df, by_unit.counts, contrast_df=contrast_df)


def _larger(first: Array, second: Array) -> Array:
    """Where both covariances are diagonal, the larger variance in each direction."""
    total = (first + second + first.T + second.T) / 2
    root = inverse_root(total)
    shares, directions = np.linalg.eigh(root @ first @ root.T)
    axes = total @ root.T @ directions
    return (axes * np.maximum(shares, 1 - shares)) @ axes.T


def _by_frequency(
    inputs: SandwichInputs,
    padded: list[Array],
    vectors: SmoothVectors,
    traces: Traces,
    *,
    exact: bool,
    pairs: Array | None,
) -> Sandwich:
    """Clustered by the rotated rows. The `padded` instruments are overwritten."""
    (n, t), q = inputs.residuals.shape, len(vectors)
    first_unit = vectors.clusters.max(initial=-1) + 1
    row_clusters = np.concatenate([vectors.clusters, first_unit + np.arange(n)])
    codes = None if first_unit == q else np.broadcast_to(row_clusters[:, None], (q + n, t))
    clusters = Clusters((q + n, t), codes, exact=exact)

    retained = _retained(inputs.projection, vectors)
    empty = retained < _EMPTY_ROW

    def rotated(column: Array) -> Array:
        rows = _rotate_in_place(vectors, column)
        emptied = np.sum(rows[empty] ** 2)
        rows[empty] = 0.0
        # A level lies in the empty rows alone. CR2 would take its rounding error for a regressor.
        if emptied and np.vdot(rows, rows) < _ROUNDING * emptied:
            rows[:] = 0.0
        return rows

    residuals = rotated(_padded(vectors, inputs.residuals))
    bands = SmoothBands.of(residuals, np.where(empty, 0.0, retained), vectors)
    restored = np.ones(q)
    if not isinstance(inputs.projection, BalancedProjection):
        restored = bands.restoring(residuals[:q], vectors, inputs.projection)
        residuals[:q] *= restored[:, None]

    rotated_inputs = replace(
        inputs,
        residuals=residuals,
        instruments=[rotated(column) for column in padded],
        projection=_RotatedProjection(vectors, inputs.projection),
        period_projection=None,
        period_inners=[_rotate_both_sides(vectors, inner) for inner in inputs.period_inners],
        pairs=inputs.pairs and partial(_rotated_pairs, inputs.pairs),
        zero_diagonal=False,
        cells=None,
    )

    def by_cluster(values: Array) -> Array:
        return np.bincount(row_clusters, values)

    cluster_retained = by_cluster(np.where(empty, 1.0, retained)) / np.bincount(row_clusters)
    leverages = Leverages(cluster_retained, isinstance(inputs.projection, BalancedProjection))
    means = None
    if inputs.pairs is not None:
        by_row = row_means(inputs, vectors, traces, exact) * ~empty
        by_row[:, :q] *= restored
        means = inputs.quadratic_loadings @ np.array([by_cluster(row) for row in by_row])
    found = clustered_sandwich(
        rotated_inputs,
        clusters,
        traces,
        leverages=leverages,
        means=means,
        pairs=pairs,
        keep_shares=True,
    )
    assert found.shares is not None
    return replace(found, shares=found.shares.under(bands.working_variances(q + n)))


def _row_squares(vectors: SmoothVectors) -> Array:
    """The squared length of each row of U."""
    ones = np.ones(len(vectors))
    return np.concatenate([ones, 1 - vectors.diagonal(ones)])


def _retained(projection: Projection, vectors: SmoothVectors) -> Array:
    """The share of an error's variance that each rotated row has, less the period effects."""
    retained = _row_squares(vectors)
    if isinstance(projection, BalancedProjection) and projection.period_basis is not None:
        retained -= np.sum(_rotate(vectors, projection.period_basis) ** 2, axis=1)
    return retained
