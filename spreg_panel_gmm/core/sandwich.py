"""Covariances of estimates whose error is a combination of moments Σ zᵢₜeᵢₜ."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from .blocks import each, spans
from .columns import Array, Columns, gram, identity, thin_product, unit_products
from .deferred import over_blocks, stored
from .effects import Group
from .linear import inverse_root
from .operators import Operator, row_sums_of_product
from .process import in_period
from .projection import Balanced
from .traces import Traces

# Sums over pairs of clusters are exact while that takes at most this many numbers.
_EXACT_NUMBERS = 2_000_000
# Below this leverage, CR2 moves a standard error by under 0.1%.
_NO_LEVERAGE = 2e-3


@dataclass(frozen=True)
class Errors:
    """A choice of standard errors.

    `kind` is "classical", "white", "cluster" (by unit, or by one or two `clusters`), "hac" (with
    a `kernel` between the units) or "driscoll_kraay" (with `lags`; None for the usual rule,
    and the periods' `places` in time if some are skipped).
    """

    kind: str = "cluster"
    clusters: Sequence[Group] = ()
    kernel: Operator | None = None
    lags: int | None = None
    places: Array | None = None


@dataclass(frozen=True)
class Scores:
    """The estimation error is `loadings` times the moments `instruments`′`residuals`.

    The first `linear` instruments are the swept regressors, or their fitted values. The others
    may hold the errors themselves, as zⱼ = Pⱼε + …, and `pairs` then gives each Pⱼ and each Pⱼ′
    times a stack, given the projection. `links` are the weights in the Pⱼ, which are `hollow` if
    they tie no unit to itself. `projection` took out the effects, leaving `kept` degrees of
    freedom of the `observed` cells, which `cells` marks if there are gaps.
    """

    residuals: Array
    instruments: Columns
    loadings: Array
    linear: int
    projection: Any
    kept: float
    observed: int
    pairs: Callable[[Array, Any], Iterator[Array]] | None = None
    links: Sequence[Any] = ()
    hollow: bool = False
    cells: Array | None = None


@dataclass(frozen=True)
class Sandwich:
    """A covariance, each row's degrees of freedom, and the clusters or periods that it rests on."""

    covariance: Array
    df: Array
    counts: list[int] = field(default_factory=list)
    lags: int = 0


class Clusters:
    """Sums over groups of cells: the units, or else those of (N, T) codes."""

    def __init__(self, shape: tuple[int, ...], codes: Array | None = None) -> None:
        self.shape, self.codes, self.count = shape, None, shape[0]
        if codes is not None:
            self.codes = np.unique(codes, return_inverse=True)[1].reshape(shape)
            self.count, size = int(self.codes.max()) + 1, self.codes.size
            self._sums = sparse.csr_array((np.ones(size), (self.codes.ravel(), np.arange(size))))

    def totals(self, column: Array, other: Array) -> Array:
        """Each cluster's sum of a column times another, or times each column of a stack."""
        if self.codes is None:
            return np.einsum("it,it...->i...", column, other)
        return self._sums @ np.einsum("it,it...->it...", column, other).reshape(
            -1, *other.shape[2:]
        )

    def spread(self, values: Array) -> Array:
        """Each cluster's value, or row of values, in its cells."""
        return values[:, None] if self.codes is None else values[self.codes]

    def cells(self, cluster: int) -> Array:
        if self.codes is None:
            return cluster * self.shape[1] + np.arange(self.shape[1])
        return self._sums.indices[self._sums.indptr[cluster] : self._sums.indptr[cluster + 1]]

    def probes(self, traces: Traces, least: int) -> tuple[Iterator[Array], int]:
        """Blocks of vectors over the clusters, and their number if they are random, else 0."""
        size = self.shape[0] * self.shape[1]
        if traces.method != "approximate" and self.count * size <= _EXACT_NUMBERS:
            return identity(self.count, self.count), 0
        count = int(np.clip(min(12_000 // self.count, 1_000_000 // size), least, 100))
        generator = np.random.default_rng([traces.seed, 9_000])
        blocks = (span.stop - span.start for span in spans(count, max(500_000 // size, 1)))
        return (generator.choice([-1.0, 1.0], (self.count, block)) for block in blocks), count


def mixtures(columns: Columns, matrix: Array) -> Iterator[Array]:
    """Each row's combination of the columns, a few rows at a time."""
    flat, size = (
        [stored(column).reshape(-1) for column in columns],
        columns[0].size if columns else 1,
    )
    for rows in spans(len(matrix), max(4_000_000 // size, 2)):
        block = np.empty((rows.stop - rows.start, size))
        for span in spans(size, 8_192):
            np.matmul(matrix[rows], np.array([column[span] for column in flat]), out=block[:, span])
        yield from block.reshape(len(block), *columns[0].shape)


def _sums(columns: Columns, matrix: Array, clusters: Clusters, errors: Array) -> Array:
    """Each cluster's sums of each row's mixture: squared, and times the errors. (2, rows, G)."""
    found = np.empty((2, len(matrix), clusters.count))
    if clusters.codes is not None:
        for j, column in enumerate(mixtures(columns, matrix)):
            found[:, j] = clusters.totals(column, column), clusters.totals(column, errors)
        return found

    def fill(units: Array | slice, block: Array) -> None:
        mixed = thin_product(matrix, block.reshape(len(block), -1)).reshape(-1, *block.shape[1:])
        found[0][:, units] = np.einsum("jit,jit->ji", mixed, mixed)
        found[1][:, units] = np.einsum("jit,it->ji", mixed, errors[units])

    if len(matrix):
        over_blocks(fill, columns)
    return found


def _adjusted(scores: Scores, clusters: Clusters, kept: Array) -> Array:
    """Bell and McCaffrey's (2002) residuals. The effects leave a share `kept` of each cluster."""
    errors, regressors = scores.residuals, scores.instruments[: scores.linear]
    products = gram(regressors)
    root, scale = inverse_root(products), products.diagonal()
    if clusters.count > 10_000 and len(root):
        # A bound on the leverages costs far less than they do.
        squares = each(lambda c: clusters.totals(*[stored(c)] * 2), regressors, errors.size)
        largest = np.linalg.norm(root * np.sqrt(scale), 2) ** 2
        if largest * np.max(sum(map(np.divide, squares, scale)) / kept) < _NO_LEVERAGE:
            return errors / clusters.spread(np.sqrt(kept))
    columns = [stored(column) for column in regressors]
    sizes, shares = _sums(columns, root, clusters, errors)
    leverage, adjusted = sizes.sum(axis=0) / kept, errors.copy()
    # A series serves where the leverage is small, and nothing is needed where it is tiny.
    if leverage.max() > _NO_LEVERAGE:
        shares *= (leverage <= 0.01) / (2 * kept)
        for column, row in zip(columns, root.T @ shares, strict=True):
            adjusted += column * clusters.spread(row)
    for cluster in np.flatnonzero(leverage > 0.01).tolist():
        cells = clusters.cells(cluster)
        own = root @ np.array([column.reshape(-1)[cells] for column in columns])
        _, sizes, directions = np.linalg.svd(own / np.sqrt(kept[cluster]), full_matrices=False)
        left = 1 - sizes**2
        factors = np.where(left > 1e-10, 1 / np.sqrt(np.abs(left) + 1e-300), 0.0) - 1
        adjusted.reshape(-1)[cells] += (
            factors * (directions @ errors.reshape(-1)[cells])
        ) @ directions
    adjusted /= clusters.spread(np.sqrt(kept))
    return adjusted


def _shrinkage(scores: Scores, clusters: Clusters, column: Array, traces: Traces) -> float:
    """The share of a clustered variance that sweeping the effects leaves, under equal errors."""
    (blocks, count), total = clusters.probes(traces, 1), 0.0
    for signs in blocks:
        swept = scores.projection.sweep(
            column[:, :, None] * clusters.spread(signs), 1e-2 if count else 1e-10
        )
        total += float(np.vdot(swept, swept))
    return max(total / max(count, 1) / max(float(np.vdot(column, column)), 1e-300), 0.05)


def _pair_sums(
    scores: Scores, clusters: Clusters, roots: Array, traces: Traces, own: bool
) -> Array:
    """The loadings' sandwich of Σ Rⱼ,gh Rₗ,hg, where Rⱼ,gh = r_g′Pⱼ r_h; over g = h too if `own`.

    A quadratic moment ties each pair of clusters, and a sum over single clusters sees half of that.
    """
    loadings = scores.loadings[:, scores.linear :]
    if scores.pairs is None:
        return np.zeros((len(loadings),) * 2)
    projection, periods = scores.projection, [slice(None)]
    if scores.hollow and clusters.codes is None:
        # The residuals are free of the unit effects already, so the periods can go in turns.
        own, projection = True, Balanced(False, projection.period)
        periods = spans(roots.shape[1], max(2_000_000 // len(roots), 2))
    blocks, count = clusters.probes(traces, 1 if own else 2)
    total, repeated = np.zeros((2, loadings.shape[1], loadings.shape[1]))
    diagonals = np.zeros((len(total), clusters.count))
    for signs in blocks:
        sums = np.zeros((2 * len(total), *signs.shape))
        for span in periods:
            images = scores.pairs(roots[:, span, None] * clusters.spread(signs), projection)
            for row in sums:
                row += clusters.totals(roots[:, span], next(images))
        forward, backward = list(sums[: len(total)]), list(sums[len(total) :])
        total += gram(forward, backward)
        diagonals += [unit_products(image, signs) for image in forward]
        repeated += gram(forward)
    total /= max(count, 1)
    if not own:
        # Only products of different probes are unbiased for the squares of the diagonal.
        squares = diagonals @ diagonals.T
        total -= (squares - repeated) / (count * (count - 1)) if count else squares
    return loadings @ (total + total.T) @ loadings.T / 2


def _clustered(scores: Scores, clusters: Clusters, traces: Traces) -> Sandwich:
    projection, kept = scores.projection, np.ones(clusters.count)
    closed = isinstance(projection, Balanced) and clusters.codes is None
    if closed and projection.period is not None:
        kept = 1 - projection.period**2
    adjusted = _adjusted(scores, clusters, kept)
    sizes, shares = _sums(scores.instruments, scores.loadings, clusters, adjusted)
    sizes /= np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300)
    df, live = 1 / np.maximum(unit_products(sizes, sizes), 1e-300), (sizes > 1e-14).any(axis=0)
    if scores.cells is not None:
        live &= clusters.totals(scores.cells * 1.0, scores.cells) > 0
    count = int(live.sum())
    single, shrinkage = shares @ shares.T, np.ones(len(shares))
    del sizes, shares
    if not closed:
        columns = mixtures(scores.instruments, scores.loadings)
        shrinkage = np.array([_shrinkage(scores, clusters, column, traces) for column in columns])
    factors = np.outer(*[shrinkage**-0.5] * 2)
    pairs = _pair_sums(scores, clusters, adjusted, traces, own=False)
    covariance = factors * (single + factors * pairs)
    return Sandwich(covariance, np.minimum(df, max(count - 1, 1)), [count])


def _independent(scores: Scores, variances: Array, traces: Traces) -> Array:
    """The covariance for independent errors with these (N, T) variances."""
    roots, shape = np.sqrt(variances), variances.shape
    columns = [stored(column) for column in scores.instruments]
    meat = np.sum(
        [gram([c[units] * roots[units] for c in columns]) for units in spans(shape[0], 50_000)], 0
    )
    covariance = scores.loadings @ meat @ scores.loadings.T
    if scores.pairs is None:
        return covariance
    cells = Clusters(shape, np.arange(variances.size).reshape(shape))
    return covariance + _pair_sums(scores, cells, roots, traces, own=True)


def _spatial_kernel(scores: Scores, kernel: Operator, traces: Traces) -> Sandwich:
    """Kelejian and Prucha's (2007) estimator, on each unit's sum over the periods."""
    errors = scores.residuals
    shares = np.array([unit_products(column, errors) for column in scores.instruments]).T
    covariance = scores.loadings @ (shares.T @ (kernel @ shares)) @ scores.loadings.T
    # The kernel counts the tie between two neighbours only in part.
    ties = [sparse.csr_array(in_period(w, 0).matrix) for w in scores.links]
    ties = [abs(w.multiply(w.T)) for w in ties]
    counted = sum(row_sums_of_product(w, kernel.matrix).sum() for w in ties)
    left = 1 - counted / max(sum(w.sum() for w in ties), 1e-300)
    covariance += left * _pair_sums(scores, Clusters(errors.shape), errors, traces, own=False)
    blocks = kernel.n**2 / row_sums_of_product(kernel.matrix, kernel.matrix).sum()
    return Sandwich(covariance, np.full(len(covariance), max(blocks - 1, 1.0)), [round(blocks)])


def _driscoll_kraay(scores: Scores, lags: int | None, places: Array | None) -> Sandwich:
    """Newey and West's estimator on each period's sum over the units."""
    errors = scores.residuals
    sums = scores.loadings @ [np.einsum("it,it->t", z, errors) for z in scores.instruments]
    sizes = np.einsum("it,it->t", errors, errors)
    live = sizes > 1e-12 * sizes.max()
    periods = int(live.sum())
    lags = int(4 * (periods / 100) ** (2 / 9)) if lags is None else lags
    steps = np.arange(len(sizes)) if places is None else places[-len(sizes) :]
    kernel = np.maximum(1 - np.abs(steps[:, None] - steps) / (lags + 1), 0.0)
    df = max(periods**2 / np.sum(kernel[np.ix_(live, live)] ** 2) - 1, 1.0)
    return Sandwich(sums @ kernel @ sums.T, np.full(len(sums), df), [periods], lags)


def sandwich(scores: Scores, errors: Errors, traces: Traces) -> Sandwich:
    """The covariance of the estimates under a choice of errors."""
    residuals, shape = scores.residuals, scores.residuals.shape
    if errors.kind in ("classical", "white"):
        df = max(scores.kept - len(scores.loadings), 1.0)
        variances = residuals**2 * (scores.observed / df)
        if errors.kind == "classical":
            variances = np.full(shape, variances.sum() / scores.observed)
        found = Sandwich(_independent(scores, variances, traces), np.full(len(scores.loadings), df))
    elif errors.kind == "driscoll_kraay":
        found = _driscoll_kraay(scores, errors.lags, errors.places)
    elif errors.kernel is not None:
        found = _spatial_kernel(scores, errors.kernel, traces)
    else:
        codes: list[Any] = [group.codes[:, -shape[1] :] for group in errors.clusters]
        if len(codes) == 2:
            codes.append((codes[0].astype(np.int64) + 1) * (codes[1].max() + 2) + codes[1])
        parts = [_clustered(scores, _clusters(shape, own), traces) for own in codes or [None]]
        found = parts[0]
        if len(parts) == 3:
            first, second, both = parts
            covariance = first.covariance + second.covariance - both.covariance
            # The difference can be negative, and is never put below either one-way variance.
            floor = np.maximum(first.covariance.diagonal(), second.covariance.diagonal())
            covariance = _semidefinite(covariance, floor)
            raised = np.sqrt(np.maximum(floor / np.maximum(covariance.diagonal(), 1e-300), 1.0))
            counts = first.counts + second.counts
            found = Sandwich(
                covariance * np.outer(raised, raised), np.minimum(first.df, second.df), counts
            )
    covariance = _semidefinite(found.covariance, np.abs(found.covariance.diagonal()))
    return Sandwich(covariance, found.df, found.counts, found.lags)


def _clusters(shape: tuple[int, ...], codes: Array | None) -> Clusters:
    """The clusters, as plain units if that is what they are."""
    if codes is None or ((codes == codes[:, :1]).all() and len(np.unique(codes[:, 0])) == shape[0]):
        return Clusters(shape)
    return Clusters(shape, codes)


def _semidefinite(covariance: Array, variances: Array) -> Array:
    """The matrix with negative eigenvalues set to zero, on the scale of the `variances`."""
    scale = np.outer(*[np.sqrt(np.where(variances > 0, variances, 1.0))] * 2)
    covariance = (covariance + covariance.T) / 2
    values, vectors = np.linalg.eigh(covariance / scale)
    if values.min(initial=0.0) >= 0:
        return covariance
    return (vectors * np.maximum(values, 0.0)) @ vectors.T * scale
