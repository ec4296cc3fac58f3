"""GMM on first differences, with period-by-period instruments that are never stored with zeros."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .columns import Array, Columns, spans, unit_products
from .linear import LinearFit, Statistic, inverse_root, linear_gmm


def difference_covariance(equations: int) -> Array:
    """The covariance of differenced white noise: 2 on the diagonal, −1 beside it."""
    return 2 * np.identity(equations) - np.eye(equations, k=1) - np.eye(equations, k=-1)


@dataclass(frozen=True)
class Instruments:
    """A block instrument matrix Z, as references into a `table` of N-vectors.

    In equation t, instrument `active[t][j]` is the vector `table[:, sources[t][j]]`,
    and the others of the `count` instruments are zero.
    """

    table: Array
    active: list[Array]
    sources: list[Array]
    count: int

    def on(self, table: Array) -> Instruments:
        """The same pattern on transformed vectors."""
        return replace(self, table=table)

    @cached_property
    def _products(self) -> Array:
        return self.table.T @ self.table

    def products(self, across: Array, table_products: Array | None = None) -> Array:
        """Σ across[t, s]·Zₜ′Zₛ; `table_products` may stand in for the table's Gram matrix."""
        known = self._products if table_products is None else table_products
        total = np.zeros((self.count, self.count))
        for t, s in zip(*np.nonzero(across), strict=True):
            block = known[self.sources[t][:, None], self.sources[s]]
            total[self.active[t][:, None], self.active[s]] += across[t, s] * block
        return total

    def moments(self, columns: Columns) -> Array:
        """Z′c for each (N, equations) column, shape (count, columns)."""
        total = np.zeros((self.count, len(columns)))
        for j, column in enumerate(columns):
            cross = self.table.T @ column
            for t, (active, sources) in enumerate(zip(self.active, self.sources, strict=True)):
                total[active, j] += cross[sources, t]
        return total

    def times(self, vector: Array) -> Array:
        """Z·vector, as an (N, equations) column."""
        mixture = np.zeros((self.table.shape[1], len(self.active)))
        for t, (active, sources) in enumerate(zip(self.active, self.sources, strict=True)):
            np.add.at(mixture[:, t], sources, vector[active])
        return self.table @ mixture

    def clustered(self, errors: Array) -> Array:
        """Σᵢ Zᵢ′eᵢeᵢ′Zᵢ, a few units at a time."""
        total = np.zeros((self.count, self.count))
        for units in spans(len(errors), 2_048):
            vectors = np.ascontiguousarray(self.table[units].T)
            scores = np.zeros((self.count, vectors.shape[1]))
            for t, (active, sources) in enumerate(zip(self.active, self.sources, strict=True)):
                scores[active] += vectors[sources] * errors[units, t]
            total += scores @ scores.T
        return total


def second_step(
    instruments: Instruments,
    regressors: Columns,
    cross: Array,
    errors: Array,
    first: LinearFit,
    covariance: Array,
) -> tuple[LinearFit, Array]:
    """Two-step GMM from the one-step `errors` and their clustered moment `covariance`.

    Also returns the loadings whose sandwich is the covariance of Windmeijer (2005).
    """
    fit = linear_gmm(covariance, cross)
    root = inverse_root(covariance)
    direction = instruments.times(root.T @ (root @ (cross[:, 0] - cross[:, 1:] @ fit.coefficients)))
    scores = unit_products(direction, errors)[:, None]
    # How the second step moves when the first step, and so the weighting, does.
    effect = fit.loadings @ instruments.moments(
        [z * scores + errors * unit_products(direction, z)[:, None] for z in regressors]
    )
    return fit, fit.loadings + effect @ first.loadings


def serial_correlation(
    order: int,
    instruments: Instruments,
    regressors: Columns,
    errors: Array,
    loadings: Array,
    covariance: Array | None,
) -> Statistic | None:
    """Arellano and Bond's (1991) test on differenced errors; None if there are too few periods.

    `covariance` is that of two-step estimates. Without it the clustered one-step one is implied.
    """
    if errors.shape[1] <= order:
        return None
    earlier = errors[:, :-order]
    products = unit_products(errors[:, order:], earlier)
    gradient = np.array([np.einsum("it,it->", z[:, order:], earlier) for z in regressors])
    estimation = unit_products(instruments.times(gradient @ loadings), errors)
    own = estimation @ estimation if covariance is None else gradient @ covariance @ gradient
    variance = products @ products - 2 * products @ estimation + own
    return Statistic(float(products.sum() / np.sqrt(variance))) if variance > 0 else None
