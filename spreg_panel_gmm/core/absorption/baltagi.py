"""The projection Q for random effects that are not spatial, beside errors that are.

The panel is complete, and has one period more than its T, whose error is the unit effect and is
not filtered by B. Q leaves the deviations from the unit means as fixed effects do. Of √T times
those means, m, and the added period, l, it keeps the part along [I; −√(Tκ)B′]. So all that has to
be solved is (I + TκBB′)x = m − √(Tκ)Bl, for N-vectors (Baltagi, Song and Koh 2003).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.sparse import linalg as sparse_linalg

from ..arrays.threads import Array
from ..arrays.unit_order import take
from ..spatial.filters import Filter
from .projections import MOST_ITERATIONS, TOLERANCE, BalancedProjection

# Up to this many units, factorising is faster than iterating.
_FACTORISED_UNITS = 150


class BetweenCovariance:
    """V = I + TκBB′, the covariance of the filtered unit means, where Tκ is the `effect_variance`.

    It is factorised if it is small or has to be `exact`, and else solved by conjugate gradients.
    """

    def __init__(self, error_filter: Filter, effect_variance: float, exact: bool) -> None:
        self.filter = error_filter
        self.effect_variance = effect_variance
        self.n = error_filter.operators[0].n
        self.converged = True
        self._factorises = exact or self.n <= _FACTORISED_UNITS

    def __matmul__(self, values: Array) -> Array:
        return self._times(self.filter, values)

    def _times(self, error_filter: Filter, values: Array) -> Array:
        product = error_filter @ (error_filter.T @ values)
        product *= self.effect_variance
        product += values
        return product

    @cached_property
    def _factor(self) -> tuple[Array, bool]:
        return linalg.cho_factor(self @ np.identity(self.n), check_finite=False)

    @cached_property
    def _local_filter(self) -> Filter:
        first, *others = self.filter.operators
        operators = [first.local, *(m.in_order(first.order) for m in others)]
        return Filter(operators, self.filter.coefficients)

    def solve(self, values: Array, tolerance: float, guess: Array | None = None) -> Array:
        """V⁻¹ times (N, m) values. Iteration starts from the `guess`."""
        if not self.filter.coefficients.any():
            return values / (1 + self.effect_variance)
        if self._factorises:
            solved = linalg.cho_solve(self._factor, values, check_finite=False)
            return np.ascontiguousarray(solved)

        # All the columns are solved as one vector, so they must be of one size.
        sizes = np.sqrt(np.einsum("ij,ij->j", values, values))
        sizes[sizes == 0] = 1.0
        order = self.filter.operators[0].order

        def flattened(columns: Array) -> Array:
            scaled = np.ascontiguousarray(columns / sizes)
            return (take(scaled, order.units) if order else scaled).ravel()

        def product(flat: Array) -> Array:
            return self._times(self._local_filter, flat.reshape(values.shape)).ravel()

        flat, unfinished = sparse_linalg.cg(
            sparse_linalg.LinearOperator((values.size,) * 2, product, dtype=float),
            flattened(values),
            None if guess is None else flattened(guess),
            rtol=tolerance,
            maxiter=MOST_ITERATIONS,
        )
        self.converged &= not unfinished
        solved = flat.reshape(values.shape) * sizes
        return take(solved, order.places) if order else solved


class BaltagiProjection:
    """Q for the unit effects and, with `period_effects`, for those of the periods.

    It depends on T only through Tκ. So it also sweeps a stack of two periods, which holds just
    √T times the unit means, and the added period. `shape` is that of the whole panel.
    """

    def __init__(
        self, covariance: BetweenCovariance, period_effects: bool, shape: tuple[int, int]
    ) -> None:
        self.covariance = covariance
        self._shape = shape
        self._period = covariance.filter.time_effect(covariance.n) if period_effects else None
        # V⁻¹ times the filtered period effect, and the tolerance to which that is known.
        self._level: Array | None = None
        self._level_tolerance = np.inf

    def guess_level(self, effect: Array, solved: Array) -> None:
        """Take note of roughly V⁻¹ times a multiple of the filtered period `effect`."""
        if self._level is None and self._period is not None:
            self._level = solved / np.vdot(effect, self._period)

    @property
    def converged(self) -> bool:
        return self.covariance.converged

    def sweep(self, values: Array, tolerance: float = TOLERANCE) -> Array:
        stack = values.reshape(*values.shape[:2], -1)
        own, last = stack[:, :-1], np.ascontiguousarray(stack[:, -1])
        t, error_filter = own.shape[1], self.covariance.filter
        means = np.einsum("itm->im", own) / np.sqrt(t)
        contrast = means - np.sqrt(self.covariance.effect_variance) * (error_filter @ last)
        deviations = BalancedProjection(True, self._period).sweep(own)
        return self.joined(deviations, self._solve(contrast, tolerance)).reshape(values.shape)

    def _solve(self, contrast: Array, tolerance: float) -> Array:
        """V⁻¹ times what the GLS estimate of the level leaves of the (N, m) `contrast`."""
        solved = self.covariance.solve(contrast, tolerance)
        if self._period is None:
            return solved
        if self._level is None or self._level_tolerance > tolerance:
            self._level = self.covariance.solve(self._period, tolerance, self._level)
            self._level_tolerance = tolerance
        level = self._level
        return solved - level * (self._period.T @ solved / np.vdot(self._period, level))

    def joined(self, deviations: Array, solved: Array) -> Array:
        """A swept stack from its `deviations`, (N, T, m), and the `solved` x, (N, m)."""
        n, t, m = deviations.shape
        swept = np.empty((n, t + 1, m))
        np.add(deviations, solved[:, None] / np.sqrt(t), out=swept[:, :-1])
        effect_deviation = np.sqrt(self.covariance.effect_variance)
        swept[:, -1] = -effect_deviation * (self.covariance.filter.T @ solved)
        return swept

    def rank(self) -> int:
        n, periods = self._shape
        return n if self._period is None else n + periods - 1

    def matrix(self) -> Array:
        cells = int(np.prod(self._shape))
        return self.sweep(np.identity(cells).reshape(*self._shape, cells)).reshape(cells, cells)
