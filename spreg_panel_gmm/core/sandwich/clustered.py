"""Clustered covariances, with Bell and McCaffrey's (2002) correction for leverage (CR2)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..absorption.projections import BalancedProjection, Projection
from ..arrays.columns import Columns, gram, unit_products
from ..arrays.deferred import stored
from ..arrays.threads import Array, each
from ..numerics.linear_gmm import inverse_root
from ..spatial.traces import Traces
from .clusters import Clusters, cluster_sums, mixtures
from .pairs import pair_sums
from .records import Sandwich, SandwichInputs, SweepsUnits
from .variance_shares import VarianceShares

# Below this leverage, CR2 moves a standard error by under 0.1%.
_NO_LEVERAGE = 2e-3
# Up to this one, the first term of its series serves.
_SMALL_LEVERAGE = 0.01
# Up to this one, summing the series until it meets rounding error is faster than decomposing.
_SERIES_LEVERAGE = 0.3
_ROUNDING = 1e-15
# Above this many clusters, a bound on the leverages costs far less than they do.
_MANY_CLUSTERS = 10_000
# A direction of which the fit leaves less than this share has no residual to correct.
_FITTED_EXACTLY = 1e-10
# A cluster with less than this share of every parameter's variance does not count.
_NO_SHARE = 1e-14
# The correction for the effects stops at this share, as nothing is known of what they absorb.
_LEAST_SHRINKAGE = 0.05
# A divisor that only keeps 0/0 from arising.
_TINY = 1e-300


class Leverages(NamedTuple):
    """The share of each cluster's variance that is `retained` in the residuals of the effects.

    If that is not `complete`, the rest of their leverage is made up by one factor per parameter.
    """

    retained: Array
    complete: bool

    @classmethod
    def of(cls, projection: Projection, clusters: Clusters) -> Leverages:
        """In closed form for the units of a balanced panel."""
        if not (isinstance(projection, BalancedProjection) and clusters.are_units):
            return cls(np.ones(clusters.count), complete=False)
        return cls(np.ones(clusters.count) - projection.leverages, complete=True)


def clustered_sandwich(
    inputs: SandwichInputs,
    clusters: Clusters,
    traces: Traces,
    *,
    leverages: Leverages | None = None,
    means: Array | None = None,
    pairs: Array | None = None,
    keep_shares: bool = False,
) -> Sandwich:
    """The CR2 covariance, with each parameter's degrees of freedom 1/Σ (a cluster's share)².

    `means`, (parameters, clusters), are those of each cluster's part in the estimation error, if
    they are not zero. `pairs` is the part that pairs of clusters add, if that is known already.
    `keep_shares` is for clusters of whole rows.
    """
    retained, complete = leverages or Leverages.of(inputs.projection, clusters)
    linear = slice(inputs.linear)
    products = gram(inputs.instruments if keep_shares else inputs.instruments[linear])
    residuals = _cr2_residuals(inputs, products[linear, linear], clusters, retained)
    shares, scores = cluster_sums(inputs.instruments, inputs.loadings, clusters, residuals)
    if means is not None:
        scores -= means / np.sqrt(retained)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), _TINY)
    df = 1 / np.maximum(unit_products(shares, shares), _TINY)
    count = _informative_clusters(inputs, clusters, shares)
    single_sums = scores @ scores.T
    kept_shares = None
    if keep_shares:
        kept_shares = VarianceShares.of(
            inputs.instruments, products, inputs.loadings, shares, clusters.of_rows
        )
    del shares, scores

    shrinkage = np.ones(len(df))
    if not complete:
        for j, column in enumerate(mixtures(inputs.instruments, inputs.loadings)):
            shrinkage[j] = _shrinkage(inputs, clusters, retained, column, traces)
    factors = np.outer(shrinkage**-0.5, shrinkage**-0.5)
    if pairs is None:
        pairs = pair_sums(inputs, clusters, residuals, traces, own=False)
    covariance = factors * (single_sums + factors * pairs)
    df = np.minimum(df, max(count - 1, 1))
    return Sandwich(covariance, df, [count], shares=kept_shares, pairs=pairs)


def _informative_clusters(inputs: SandwichInputs, clusters: Clusters, shares: Array) -> int:
    informative = (shares > _NO_SHARE).any(axis=0)
    if inputs.cells is not None:
        informative &= clusters.totals(inputs.cells * 1.0, inputs.cells) > 0
    return int(informative.sum())


def _cr2_residuals(
    inputs: SandwichInputs, products: Array, clusters: Clusters, retained: Array
) -> Array:
    """The residuals with the variance that the fit took from each cluster given back.

    `products` is the regressors' Gram matrix, and `retained` the share of each cluster's variance
    that the effects leave.
    """
    errors, regressors = inputs.residuals, inputs.instruments[: inputs.linear]
    root = inverse_root(products)
    if clusters.count > _MANY_CLUSTERS and len(root):
        bound = _leverage_bound(regressors, root, products.diagonal(), clusters, retained)
        if bound < _NO_LEVERAGE:
            return errors / clusters.spread(np.sqrt(retained))

    columns = [stored(column) for column in regressors]
    squares, scores = cluster_sums(columns, root, clusters, errors)
    leverage, adjusted = squares.sum(axis=0) / retained, errors.copy()
    if leverage.max() > _NO_LEVERAGE:
        scores *= (leverage <= _SMALL_LEVERAGE) / (2 * retained)
        for column, row in zip(columns, root.T @ scores, strict=True):
            adjusted += column * clusters.spread(row)
    for chosen, cells in clusters.cells_by_size(np.flatnonzero(leverage > _SMALL_LEVERAGE)):
        whitened = root @ np.stack([column.reshape(-1)[cells] for column in columns], axis=1)
        whitened /= np.sqrt(retained[chosen, None, None])
        adjusted.reshape(-1)[cells] += _corrections(whitened, errors.reshape(-1)[cells])
    adjusted /= clusters.spread(np.sqrt(retained))
    return adjusted


def _leverage_bound(
    regressors: Columns, root: Array, sums_of_squares: Array, clusters: Clusters, retained: Array
) -> float:
    def cluster_squares(column: Array) -> Array:
        return clusters.totals(column, column)

    squares = each(lambda column: cluster_squares(stored(column)), regressors, regressors[0].size)
    collinearity = np.linalg.norm(root * np.sqrt(sums_of_squares), 2) ** 2
    return float(collinearity * np.max(sum(map(np.divide, squares, sums_of_squares)) / retained))


def _corrections(whitened: Array, errors: Array) -> Array:
    """((I − H)^(−1/2) − I) times each cluster's errors, where H = whitened′·whitened.

    `whitened` is (clusters, regressors, cells), and `errors` (clusters, cells).
    """
    leverage = float(np.einsum("grc,grc->g", whitened, whitened).max())
    if leverage < _SERIES_LEVERAGE:
        term, total = errors, np.zeros_like(errors)
        for k in range(1, int(np.log(_ROUNDING) / np.log(leverage)) + 2):
            term = np.einsum("gr,grc->gc", np.einsum("grc,gc->gr", whitened, term), whitened)
            term *= 1 - 0.5 / k
            total += term
        return total
    _, sizes, directions = np.linalg.svd(whitened, full_matrices=False)
    unfitted = 1 - sizes**2
    factors = np.where(unfitted > _FITTED_EXACTLY, 1 / np.sqrt(np.abs(unfitted) + _TINY), 0.0) - 1
    along = np.einsum("gdc,gc->gd", directions, errors)
    return np.einsum("gd,gdc->gc", factors * along, directions)


def _shrinkage(
    inputs: SandwichInputs, clusters: Clusters, retained: Array, column: Array, traces: Traces
) -> float:
    """The share of a clustered variance that sweeping the effects leaves, under equal errors."""
    probes, total = clusters.probes(traces, least=1), 0.0
    # A sweep's error is orthogonal to its result, so the squares have twice its digits.
    tolerance = 1e-2 if probes.random else 1e-5
    projection, squares = inputs.projection, None
    if not probes.random and clusters.are_units and isinstance(projection, SweepsUnits):
        squares = projection.swept_unit_squares(column)
    if squares is not None:
        total = float(squares @ (1 / retained))
    else:
        for signs in probes.blocks:
            scaled = signs / np.sqrt(retained)[:, None]
            swept = projection.sweep(column[:, :, None] * clusters.spread(scaled), tolerance)
            total += float(np.vdot(swept, swept))
    whole = max(float(np.vdot(column, column)), _TINY)
    return max(total / probes.divisor / whole, _LEAST_SHRINKAGE)
