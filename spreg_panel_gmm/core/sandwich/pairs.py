"""The part of a covariance that quadratic moments add by tying pairs of clusters.

A quadratic moment ε′Pε is a sum over pairs of clusters, and a sum over single clusters sees only
half of its variance. The rest is Σ Rⱼ,gh Rₗ,hg, where Rⱼ,gh = r_g′Pⱼ r_h for residuals r.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..absorption.projections import BalancedProjection
from ..arrays.columns import gram, identity, unit_products
from ..arrays.threads import Array, spans
from ..spatial.traces import Traces
from .clusters import Clusters
from .records import SandwichInputs, StructuredProducts

# Where the periods can go in turns, a turn holds about this many cells.
_TURN_CELLS = 2_000_000
# An inner matrix is written and read in blocks of about this many numbers, which fit the cache.
_BLOCK_NUMBERS = 64_000


def pair_sums(
    inputs: SandwichInputs, clusters: Clusters, residuals: Array, traces: Traces, *, own: bool
) -> Array:
    """The loadings' sandwich of the sum over all pairs g ≠ h; over g = h too if `own`."""
    loadings = inputs.quadratic_loadings
    if inputs.pairs is None:
        return np.zeros((len(loadings), len(loadings)))
    if inputs.period_inners:
        return loadings @ _period_pair_sums(inputs, clusters, residuals, own=own) @ loadings.T
    projection, turns = inputs.projection, [slice(None)]
    if inputs.zero_diagonal and clusters.are_units:
        # The terms g = h are zero, and the residuals are free of the unit effects already.
        assert isinstance(projection, BalancedProjection)
        own = True
        projection = BalancedProjection(False, projection.period)
        turns = spans(residuals.shape[1], max(_TURN_CELLS // len(residuals), 2))

    moments = loadings.shape[1]
    probes = clusters.probes(traces, least=1 if own else 2)
    if not probes.random and clusters.are_units and isinstance(inputs.pairs, StructuredProducts):
        ties = inputs.pairs.unit_ties(residuals, projection)
        if ties is not None:
            return loadings @ _tie_sums(ties, own=own) @ loadings.T
    total, same_probe = np.zeros((2, moments, moments))
    diagonals = np.zeros((moments, clusters.count))
    for signs in probes.blocks:
        # Each Rⱼ times the signs, then each Rⱼ′.
        sums = np.zeros((2 * moments, *signs.shape))
        for periods in turns:
            images = inputs.pairs(residuals[:, periods, None] * clusters.spread(signs), projection)
            for row in sums:
                row += clusters.totals(residuals[:, periods], next(images))
        forward, backward = list(sums[:moments]), list(sums[moments:])
        total += gram(forward, backward)
        diagonals += [unit_products(image, signs) for image in forward]
        same_probe += gram(forward)
    total /= probes.divisor
    if not own:
        own_terms = diagonals @ diagonals.T
        if probes.random:
            # Only products of different probes are unbiased for the squares of the diagonal.
            own_terms = (own_terms - same_probe) / (probes.random * (probes.random - 1))
        total -= own_terms
    return loadings @ (total + total.T) @ loadings.T / 2


def period_inners(inputs: SandwichInputs) -> list[Array]:
    """Each Pⱼ as the N×N matrix that it is in every period; none if the periods differ."""
    if inputs.pairs is None or inputs.period_projection is None:
        return []
    n = len(inputs.residuals)
    inners = [np.empty((n, n)) for _ in range(inputs.quadratic_loadings.shape[1])]
    width = _BLOCK_NUMBERS // n
    for units, block in zip(spans(n, width), identity(n, width), strict=True):
        images = inputs.pairs(block[:, None], inputs.period_projection)
        for inner in inners:
            inner[:, units] = next(images)[:, 0]
    return inners


def _period_pair_sums(
    inputs: SandwichInputs, clusters: Clusters, residuals: Array, *, own: bool
) -> Array:
    """The exact sums where Pⱼ is one N×N matrix in every period, so that Rⱼ = Pⱼ ∘ rr′."""
    if clusters.are_units and not own:
        return _sums_between_rows(inputs.period_inners, residuals)
    rows, products = len(residuals), residuals @ residuals.T
    members = sparse.csr_array((np.ones(rows), (clusters.of_rows, np.arange(rows))))
    ties = [members @ (inner * products) @ members.T for inner in inputs.period_inners]
    return _tie_sums(ties, own=own)


def _sums_between_rows(inners: Sequence[Array], residuals: Array) -> Array:
    """Σ Pⱼ,gh Pₗ,hg (r_g′r_h)² over g ≠ h. The terms g > h are those of g < h, transposed."""
    total = np.zeros((len(inners), len(inners)))
    for rows in spans(len(residuals), _BLOCK_NUMBERS // len(residuals)):
        later = slice(rows.start, None)
        products = residuals[rows] @ residuals[later].T
        among_rows = products[:, : len(products)]
        among_rows[:] = np.triu(among_rows, 1)
        above = np.array([inner[rows, later] * products for inner in inners])
        below = np.array([inner[later, rows].T * products for inner in inners])
        total += above.reshape(len(inners), -1) @ below.reshape(len(inners), -1).T
    return total + total.T


def _tie_sums(ties: list[Array], *, own: bool) -> Array:
    """Σ Rⱼ,gh Rₗ,hg for the matrices Rⱼ, whose diagonals are cleared unless they count as `own`."""
    if not own:
        for tie in ties:
            np.fill_diagonal(tie, 0.0)
    return np.array([[np.einsum("gh,hg->", first, second) for second in ties] for first in ties])
