"""The equation of a complete panel with random effects in the form of Baltagi, Song and Koh."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..absorption.baltagi import BaltagiProjection, BetweenCovariance
from ..arrays.columns import Columns, combine, unit_means, within
from ..arrays.deferred import stored
from ..arrays.threads import Array
from ..spatial.by_period import in_period
from ..spatial.filters import Filter
from .responses import Process
from .spatial_terms import SpatialTerms
from .swept_equation import BalancedEquation

# The Gram matrix errs by the square of the first tolerance. Residuals need the second.
_GRAM_TOLERANCE, _RESIDUAL_TOLERANCE = 1e-4, 1e-9


class SplitColumns:
    """The columns of a model, as their deviations from the unit means, and √T times those means.

    The means are a `basis` times `coordinates`. The basis is orthonormal, so an inexact solve is
    as good for each combination of the columns, however much they cancel. With `period_effects`
    its first vector is constant. None of this depends on λ or κ.
    """

    def __init__(self, layout: SpatialTerms, columns: Columns, period_effects: bool) -> None:
        self.layout = layout
        self.period_effects = period_effects
        columns = [stored(column) for column in columns]
        means = [np.sqrt(layout.t) * unit_means(column) for column in columns]
        level = np.ones((layout.n, int(period_effects)))
        self.basis, coordinates = np.linalg.qr(np.hstack([level, *means]))
        self.coordinates = coordinates[:, level.shape[1] :]
        self.lagged_bases = [in_period(m, 0) @ self.basis for m in layout.error]
        self.within = BalancedEquation(layout, within(columns), True, period_effects)
        # The last V⁻¹B·basis, times 1 + Tκ. The next λ or κ is near, and starts from it.
        self.last_solution: Array | None = None


class _Between(NamedTuple):
    """The columns' means at one λ.

    `coordinates` are those of the means less their GLS level. `solved` is roughly V⁻¹B times the
    basis, and `products` the means' part of the Gram matrix.
    """

    coordinates: Array
    solved: Array
    products: Array


class BaltagiEquation:
    """The `layout` has the added period, in which the `split` columns are zero. κ is the `ratio`.

    The last Q and its solution for the means are remembered.
    """

    def __init__(
        self, layout: SpatialTerms, split: SplitColumns, ratio: float, exact: bool
    ) -> None:
        self.layout = layout
        self.columns = split.within.columns
        self.period_effects = split.period_effects
        self.ratio = ratio
        self._split = split
        self._exact = exact
        self._lam: Array | None = None
        self._between: _Between | None = None

    def projection(self, lam: Array) -> BaltagiProjection:
        """Q at λ."""
        if self._lam is None or not np.array_equal(lam, self._lam):
            own = self._split.layout
            self._lam, self._between = lam.copy(), None
            error_filter = Filter([in_period(m, 0) for m in own.error], self._lam)
            covariance = BetweenCovariance(error_filter, own.t * self.ratio, self._exact)
            self._projection = BaltagiProjection(
                covariance, self.period_effects, (own.n, own.t + 1)
            )
        return self._projection

    @property
    def converged(self) -> bool:
        """Whether every sweep by the last Q has reached its tolerance."""
        return self._projection.converged

    def _between_at(self, lam: Array) -> _Between:
        projection = self.projection(lam)
        if self._between is None:
            solved, products = self._solved_basis(projection, lam)
            coordinates = self._split.coordinates.copy()
            if self.period_effects:
                coordinates[0] -= products[0] @ coordinates / products[0, 0]
            self._between = _Between(coordinates, solved, coordinates.T @ products @ coordinates)
        return self._between

    def _solved_basis(self, projection: BaltagiProjection, lam: Array) -> tuple[Array, Array]:
        """Roughly V⁻¹B times the basis, and the Gram matrix of B times the basis under V⁻¹."""
        covariance, split = projection.covariance, self._split
        scale = 1 + covariance.effect_variance
        if not lam.any():
            return split.basis / scale, np.identity(split.basis.shape[1]) / scale
        filtered = combine([split.basis, *split.lagged_bases], np.append(1.0, -lam))
        guess = None if split.last_solution is None else split.last_solution / scale
        solved = covariance.solve(filtered, _GRAM_TOLERANCE, guess)
        split.last_solution = scale * solved
        if self.period_effects:
            projection.guess_level(filtered[:, :1], solved[:, :1])
        # The second term cancels the error of the solve, to first order.
        products = filtered.T @ solved + solved.T @ (filtered - covariance @ solved)
        return solved, (products + products.T) / 2

    def _solved_means(self, lam: Array, combinations: Array) -> tuple[Array, Array]:
        """√T times the means of some combinations, less their level; and V⁻¹B times those."""
        between, covariance = self._between_at(lam), self.projection(lam).covariance
        coordinates = between.coordinates @ combinations
        means, guess = self._split.basis @ coordinates, between.solved @ coordinates
        return means, covariance.solve(covariance.filter @ means, _RESIDUAL_TOLERANCE, guess)

    def _own_process(self, process: Process) -> Process:
        """The error filter of the periods that have data."""
        layout = self._split.layout
        return Process(layout, np.append(np.zeros(layout.lags), process.lam))

    def products(self, process: Process) -> Array:
        """The Gram matrix of QB times the columns."""
        return self._split.within.products(process) + self._between_at(process.lam).products

    def swept(self, process: Process) -> list[Array]:
        """QB times each column."""
        projection = self.projection(process.lam)
        _, solved = self._solved_means(process.lam, np.identity(len(self.columns)))
        return [
            projection.joined(stored(column)[:, :, None], solved[:, [j]])[:, :, 0]
            for j, column in enumerate(self._split.within.swept(self._own_process(process)))
        ]

    def residuals(self, process: Process, coefficients: Array) -> tuple[Array, Array]:
        """e = QB times a combination of the columns, and B⁻¹e, which needs no inverse."""
        filtered, plain = self._split.within.residuals(self._own_process(process), coefficients)
        means, solved = self._solved_means(process.lam, coefficients[:, None])
        errors = self.projection(process.lam).joined(filtered[:, :, None], solved)[:, :, 0]
        minus_effects = np.sqrt(self.ratio) * errors[:, -1:]
        unfiltered = np.empty_like(errors)
        np.add(plain, means / np.sqrt(plain.shape[1]) + minus_effects, out=unfiltered[:, :-1])
        unfiltered[:, -1:] = minus_effects
        return errors, unfiltered
