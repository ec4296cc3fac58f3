"""Degrees of freedom for any contrast of the parameters, from the clusters' shares in it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..arrays.columns import Columns
from ..arrays.deferred import stored
from ..arrays.threads import Array, spans
from ..numerics.linear_gmm import inverse_root
from ..numerics.t_quantiles import df_of_quantile, t_quantile

# Only this many rows, those with the largest shares, are kept one by one.
_MOST_ROWS = 4_096
# Single contrasts are taken in blocks of about this many numbers.
_BLOCK_NUMBERS = 2_000_000
# The quantile at the end of a 95% interval.
_UPPER_END = 0.975


@dataclass(frozen=True, eq=False)
class VarianceShares:
    """How the variance of each contrast divides among the clusters.

    `influence`, (rows, T, parameters), is how each error of the `rows` moves each estimate, and
    `clusters` has each row's cluster. On a large map the rows of least influence are pooled into
    one Gram matrix, `rest`, which counts as `rest_clusters` equal ones.
    """

    rows: Array
    influence: Array
    clusters: Array
    rest: Array
    rest_clusters: float

    @classmethod
    def of(
        cls, instruments: Columns, products: Array, loadings: Array, shares: Array, clusters: Array
    ) -> VarianceShares:
        """Under equal errors, for `clusters` of whole rows whose `shares` are known.

        `products` is the instruments' Gram matrix.
        """
        pooled = np.zeros(shares.shape[1], dtype=bool)
        if len(pooled) > _MOST_ROWS:
            pooled[np.argpartition(-shares.max(axis=0), _MOST_ROWS)[_MOST_ROWS:]] = True
        rows = np.flatnonzero(~pooled[clusters])
        chosen = rows if pooled.any() else slice(None)
        columns = np.array([stored(column)[chosen] for column in instruments])
        by_cell = columns.reshape(len(columns), -1).T @ loadings.T
        influence = by_cell.reshape(*columns.shape[1:], len(loadings))
        rest, rest_clusters = np.zeros((len(loadings), len(loadings))), np.inf
        if pooled.any():
            rest = loadings @ products @ loadings.T
            rest -= np.einsum("itp,itq->pq", influence, influence, optimize=True)
            sums, squares = shares @ pooled, shares**2 @ pooled
            rest_clusters = np.min(sums[squares > 0] ** 2 / squares[squares > 0], initial=np.inf)
        row_clusters = np.unique(clusters[rows], return_inverse=True)[1]
        return cls(rows, influence, row_clusters, rest, rest_clusters)

    def under(self, variances: Array) -> VarianceShares:
        """The shares if each row's errors have this variance, which is one in the pooled rows."""
        return replace(self, influence=self.influence * np.sqrt(variances[self.rows, None, None]))

    def df(self, contrasts: Array) -> float:
        """The degrees of freedom of the estimated covariance of some contrasts, (c, parameters).

        They are those of the Wishart matrix with the same total variance, as in Pustejovsky and
        Tipton (2018). For one contrast that is 1/Σ (a cluster's share)².
        """
        influence = self.influence @ contrasts.T
        parts = np.zeros((self.clusters.max() + 1, len(contrasts), len(contrasts)))
        np.add.at(parts, self.clusters, influence.transpose(0, 2, 1) @ influence)
        rest = contrasts @ self.rest @ contrasts.T
        root = inverse_root(parts.sum(axis=0) + rest)
        if not len(root):
            return np.inf
        whitened = root @ np.concatenate([parts, rest[None]]) @ root.T
        spreads = np.sum(whitened**2, axis=(1, 2)) + np.einsum("gcc->g", whitened) ** 2
        spreads[-1] /= self.rest_clusters
        return float(len(root) * (len(root) + 1) / spreads.sum())

    def df_of_each(self, contrasts: Array) -> Array:
        """What `df` gives for each of the contrasts on its own."""
        rows, periods, parameters = self.influence.shape
        cells = np.arange(rows * periods + 1)
        # One entry in each column, which is the form that needs no sorting.
        members = sparse.csc_array((np.ones(rows * periods), self.clusters.repeat(periods), cells))
        rest = np.einsum("cp,cp->c", contrasts @ self.rest, contrasts)
        influence = self.influence.reshape(-1, parameters)
        used = np.flatnonzero(contrasts.any(axis=0))
        pairs = len(used) * (len(used) + 1) // 2
        by_pairs = pairs < len(contrasts) and pairs * min(pairs, members.shape[0]) < influence.size
        add_up = _sums_by_pairs if by_pairs else _sums_by_clusters
        if len(used) < parameters:
            influence, contrasts = influence[:, used], contrasts[:, used]
        own_sums, own_squares = add_up(members, influence, contrasts)
        sums, squares = rest + own_sums, rest**2 / self.rest_clusters + own_squares
        return np.divide(sums**2, squares, out=np.full(len(sums), np.inf), where=squares > 0)


def _sums_by_clusters(
    members: sparse.csc_array, influence: Array, contrasts: Array
) -> tuple[Array, Array]:
    """For each contrast, the sum of the clusters' parts in its variance, and of their squares."""
    sums, squares = np.zeros((2, len(contrasts)))
    for span in spans(len(contrasts), max(_BLOCK_NUMBERS // len(influence), 1)):
        parts = members @ (influence @ contrasts[span].T) ** 2
        sums[span] = parts.sum(axis=0)
        squares[span] = np.einsum("gc,gc->c", parts, parts)
    return sums, squares


def _sums_by_pairs(
    members: sparse.csc_array, influence: Array, contrasts: Array
) -> tuple[Array, Array]:
    """The same for very many contrasts, as a map's cells have, at a cost free of the clusters.

    A cluster's part is linear in the products of pairs of a contrast's entries. So a triangular
    factor of the clusters' coefficients gives the same sum of squares.
    """
    sums, squares = np.zeros((2, len(contrasts)))
    if not influence.shape[1]:
        return sums, squares
    # Correlated estimates would otherwise lose digits to cancellation.
    influence, change = np.linalg.qr(influence)
    first, second = np.triu_indices(influence.shape[1])
    by_cluster = np.column_stack(
        [members @ (influence[:, i] * influence[:, j]) for i, j in zip(first, second, strict=True)]
    )
    factor = np.linalg.qr(by_cluster * np.where(first == second, 1, 2), mode="r")
    for span in spans(len(contrasts), max(_BLOCK_NUMBERS // len(first), 1)):
        entries = change @ contrasts[span].T
        parts = factor @ (entries[first] * entries[second])
        sums[span] = np.einsum("pc,pc->c", entries, entries)
        squares[span] = np.einsum("gc,gc->c", parts, parts)
    return sums, squares


@dataclass(frozen=True, eq=False)
class ContrastDf:
    """The degrees of freedom of any contrasts, where a `covariance` is the one clustered by
    frequency, topped up to the one clustered by unit.

    As in Cochran and Cox's test, the two parts' critical values are averaged by their shares of
    the variance. So the 95% interval is no narrower than under either way of clustering.
    """

    by_unit: VarianceShares
    by_frequency: VarianceShares
    frequency_covariance: Array
    covariance: Array

    def __call__(self, contrasts: Array) -> float:
        """Those of a joint test of the contrasts, (c, parameters)."""
        whitened = inverse_root(contrasts @ self.covariance @ contrasts.T) @ contrasts
        share = np.trace(whitened @ self.frequency_covariance @ whitened.T) / max(len(whitened), 1)
        return float(_blended(self.by_unit.df(contrasts), self.by_frequency.df(contrasts), share))

    def of_each(self, contrasts: Array) -> Array:
        """Those of each contrast on its own."""
        whole, by_frequency = (
            np.einsum("cp,cp->c", contrasts @ covariance, contrasts)
            for covariance in (self.covariance, self.frequency_covariance)
        )
        shares = np.divide(by_frequency, whole, out=np.zeros(len(whole)), where=whole > 0)
        unit_df = self.by_unit.df_of_each(contrasts)
        return _blended(unit_df, self.by_frequency.df_of_each(contrasts), shares)


def _blended(unit_df: Array | float, frequency_df: Array | float, share: Array | float) -> Array:
    """The degrees of freedom of the mean squared critical value, if frequency has this `share`."""
    unit_df = np.maximum(unit_df, 1.0)
    frequency_df = np.clip(frequency_df, 1.0, unit_df)
    share = np.clip(share, 0.0, 1.0)
    squares = share * t_quantile(frequency_df, _UPPER_END) ** 2
    squares += (1 - share) * t_quantile(unit_df, _UPPER_END) ** 2
    blended = np.clip(df_of_quantile(np.sqrt(squares), _UPPER_END), frequency_df, unit_df)
    return np.where((frequency_df < unit_df) & (share > 0), blended, unit_df)
