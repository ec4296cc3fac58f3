"""The numerical results that every Base class has."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from ..core.columns import Array, from_long, residual, to_long, unit_means
from ..core.linear import Statistic
from ..core.operators import Filter, Operator
from ..data import Data
from ..exceptions import EstimationWarning
from ..inference import HypothesisTest, describe
from ..inputs.graphs import matrix_of
from . import design
from .fit import Fit, common_warnings


def as_operators(matrices: Any) -> list[Operator]:
    """Unchecked operators from one matrix or a list of them."""
    listed = matrices if isinstance(matrices, list | tuple) else [matrices]
    return [Operator(sparse.csr_array(matrix_of(m), dtype=float)) for m in listed]


def from_arrays(
    y: Array,
    x: Array | None,
    w: Any,
    w_error: Any,
    *,
    yend: Array | None = None,
    q: Array | None = None,
    constant: bool = False,
    time_effects: bool = False,
) -> Data:
    """Data from prepared long arrays. With `constant`, a first column of ones is the constant."""

    def columns(values: Array | None) -> list[Array]:
        return [] if values is None else from_long(np.reshape(values, (len(y), -1)), n)

    lags = as_operators(w)
    errors = lags if w_error is None or w_error is w else as_operators(w_error)
    n = (lags + errors)[0].n if lags + errors else len(y)
    exogenous, endogenous = columns(x), columns(yend)
    constant = constant and bool(exogenous) and bool((exogenous[0] == 1).all())
    names = [f"column {j}" for j in range(constant, len(exogenous) + len(endogenous))]
    return Data(
        columns(y)[0], exogenous[constant:], lags, errors, names, endogenous, columns(q),
        constant, time_effects,
    )  # fmt: skip


class Estimator:
    """Runs a family's recipe and derives the results. Long arrays are built when first read."""

    _recipe: ClassVar[Callable[..., Fit]]
    # How the unit effects are treated: "fixed", "random", "differenced" or "none".
    _effects: ClassVar[str]
    _input_warnings: Sequence[EstimationWarning] = ()

    def _estimate_arrays(self, y: Array, x: Array | None, w: Any, options: dict[str, Any]) -> None:
        given = {
            name: options.pop(name) for name in ("yend", "q", "time_effects") if name in options
        }
        constant = self._effects in ("random", "none")
        data = from_arrays(y, x, w, options.pop("w_error", None), constant=constant, **given)
        self._estimate(data, **options)

    def _estimate(self, data: Data, **settings: Any) -> None:
        fit = type(self)._recipe(data, **settings)
        self._data, self._settings, self._fit = data, settings, fit
        self.betas = fit.parameters[:, None].copy()
        self.vm = (fit.covariance + fit.covariance.T) / 2
        self.std_err = np.sqrt(self.vm.diagonal())
        self.n_units, self.t, self.k = data.n, data.t, fit.k
        self.n = data.n * (data.t - self._first_period)
        self.rho = fit.parameters[self._rho_rows].copy()
        self.lam = fit.parameters[fit.k : fit.k + len(data.w_error)].copy()
        self.sig2 = fit.sigma2
        self.iteration = fit.iterations
        self.iter_stop = "Converged" if fit.converged else "No convergence"
        self.j_test = self._test(fit.j_test, self._j_name, "the moment conditions hold")
        filters = {"rho": self._lag_filter, "lambda": self._error_filter}
        self.warnings = [*self._input_warnings, *fit.warnings, *common_warnings(fit, filters)]
        for warning in self.warnings:
            warnings.warn(warning, stacklevel=_user_frame())

    @staticmethod
    def _test(statistic: Statistic | None, name: str, null: str) -> HypothesisTest | None:
        return None if statistic is None else describe(statistic, name, null)

    @property
    def _j_name(self) -> str:
        return "J test"

    @property
    def _first_period(self) -> int:
        """Periods that only supply lags."""
        return 0

    @property
    def _rho_rows(self) -> slice:
        return slice(self._fit.k - len(self._data.w), self._fit.k)

    @property
    def _lag_filter(self) -> Filter:
        return Filter(self._data.w[: len(self.rho)], self._fit.parameters[self._rho_rows])

    @property
    def _error_filter(self) -> Filter:
        k, operators = self._fit.k, self._data.w_error
        return Filter(operators, self._fit.parameters[k : k + len(operators)])

    def _equation(self) -> list[Array]:
        """y, then the column of each regression coefficient."""
        data = self._data
        return [data.y, *[np.ones_like(data.y)] * data.constant, *design.regressors(data)]

    def _raw_residual(self) -> Array:
        """y less the regressors' part, with the effects still in it."""
        y, *regressors = self._equation()
        return residual(y, regressors, self._fit.parameters[: self.k])

    @cached_property
    def _unit_and_period_effects(self) -> tuple[Array, Array]:
        """The estimated effects, (N, 1) and (1, periods); zero where the model has none."""
        raw = self._raw_residual()
        periods = raw.mean(axis=0, keepdims=True) * self._data.time_effects
        if self._effects == "differenced":
            return np.zeros((len(raw), 1)), periods
        return unit_means(raw) * (self._effects == "fixed"), periods - periods.mean()

    @cached_property
    def _residual(self) -> Array:
        units, periods = self._unit_and_period_effects
        return self._raw_residual() - units - periods

    def _by_unit(self, values: Array, name: str) -> Any:
        return values

    def _by_period(self, values: Array, name: str) -> Any:
        return values

    @cached_property
    def y(self) -> Array:
        """The dependent variable, (n, 1), stacked period by period."""
        return to_long(self._equation()[:1])

    @cached_property
    def z(self) -> Array:
        """All the regressors, (n, k), in the order of `betas`."""
        return to_long(self._equation())[:, 1:]

    @property
    def x(self) -> Array:
        """The exogenous regressors, with the constant and the SLX terms."""
        return self.z[:, : self._data.constant + len(self._data.x)]

    @cached_property
    def u(self) -> Array:
        """The residuals, (n, 1), net of any fixed effects."""
        return to_long([self._residual])

    @cached_property
    def predy(self) -> Array:
        """The fitted values y − u, which include any fixed effects."""
        return self.y - self.u

    @cached_property
    def e_filtered(self) -> Array:
        """The residuals with the spatial error process filtered out."""
        return to_long([self._error_filter @ self._residual])

    @cached_property
    def e_pred(self) -> Array | None:
        """Residuals of the reduced form; None if rho is not admissible."""
        if self._lag_filter.radius() >= 1:
            return None
        return to_long([self._lag_filter.inverse() @ self._residual])

    @property
    def predy_e(self) -> Array | None:
        """Fitted values of the reduced form; None if rho is not admissible."""
        return None if self.e_pred is None else self.y - self.e_pred

    @property
    def mean_y(self) -> float:
        """The mean of y."""
        return float(self.y.mean())

    @property
    def std_y(self) -> float:
        """The standard deviation of y."""
        return float(self.y.std(ddof=1))

    @cached_property
    def pr2(self) -> float:
        """The squared correlation of y and `predy`."""
        return squared_correlation(self.y, self.predy, self.y)


def squared_correlation(first: Array, second: Array, scale: Array) -> float:
    """Zero if `second` is constant up to rounding error in `scale`."""
    if second.std() <= 1e-12 * np.abs(scale).max():
        return 0.0
    return float(np.corrcoef(first.ravel(), second.ravel())[0, 1] ** 2)


def _user_frame() -> int:
    """The stack level of the first caller outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("spreg_panel_gmm"):
        frame, level = frame.f_back, level + 1
    return level
