"""A fitted model's structural equation, as prediction and the bootstrap need it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.columns import Array, residual
from ..core.operators import Filter
from ..estimators.fit import Fit
from ..exceptions import InputError


@dataclass(frozen=True)
class Structure:
    """lag·yₜ = phi·yₜ₋₁ + Σ etaᵣWᵣyₜ₋₁ + slopes′xₜ + constant + unit and period effects + uₜ.

    `periods` covers the fitted periods, but for a dynamic model's first.
    `residuals` are the u of those periods.
    """

    slopes: Array
    constant: float
    lag: Filter
    phi: float | None
    past: Filter
    units: Array
    periods: Array
    residuals: Array

    def mean(self, regressors: Sequence[Array], shape: tuple[int, int]) -> Array:
        """What the regressors, the constant and the fixed unit effects add."""
        return residual(np.full(shape, self.constant) + self.units, regressors, -self.slopes)

    def solve(self, drive: Array, previous: Array | None = None) -> Array:
        """y from everything else on the right-hand side, and from the y just before."""
        return solve(self.lag, drive, self.phi, self.past, previous)


def solve(
    lag: Filter, drive: Array, phi: float | None, past: Filter, previous: Array | None
) -> Array:
    """The reduced form. `past` is I + Σ etaᵣWᵣ, and `phi` is None in a static model."""
    if lag.radius() >= 1:
        raise InputError(
            f"rho = {np.round(lag.coefficients, 4)} is outside its admissible range, "
            "so the model has no reduced form."
        )
    inverse = lag.inverse()
    if phi is None or previous is None:
        return inverse @ drive
    y = np.empty_like(drive)
    for t in range(drive.shape[1]):
        previous = y[:, t] = inverse @ (drive[:, t] + past @ previous + (phi - 1) * previous)
    return y


def structure(fit: Fit) -> Structure:
    panel, rows, parameters = fit.panel, fit.panel.rows, fit.parameters
    units, periods, residuals = (
        replace(fit, differenced=0) if fit.differenced else fit
    ).unexplained
    eta = parameters[rows.eta]
    return Structure(
        slopes=parameters[rows.x.start : rows.yend.stop],
        constant=float(parameters[rows.constant].sum()),
        lag=fit.lag_filter,
        phi=float(parameters[rows.phi.start]) if panel.time_lags else None,
        past=Filter(panel.w[: len(eta)], -eta),
        units=units,
        periods=periods,
        residuals=residuals,
    )
