"""Random effects: spatial errors (Badinger and Egger), and spatial lags (Mutl and Pfaffermayr)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ..core.columns import Array
from ..core.error_process import ErrorFit, fit_components
from ..core.linear import linear_gmm
from ..core.two_step import Part, fit_filtered
from ..data import Data
from ..exceptions import IdentificationError, NegativeVarianceWarning, UnknownOptionError
from ..inputs.options import checked
from . import design, recipes
from .base import from_arrays
from .fit import Fit
from .model import ImpactOption, Names, StaticPanelModel
from .panel import RandomEffectsEstimator
from .shared_docs import documented

Weighting = Literal["initial", "partial", "full"]


def split(data: Data, w_lags: int, lag_q: bool) -> tuple[list[Part], design.Centring]:
    """The within and the between part, each with its own part of the instruments."""
    z, h = design.regressors(data), recipes.two_stage_instruments(data, w_lags, lag_q)
    between, centring = design.between_part(data, z, h or None)
    return [design.within_part(data, z, h), between], centring


def _recipe(data: Data, *, weighting: str = "partial", w_lags: int = 2, lag_q: bool = False) -> Fit:
    """Residuals of each part, the error components from them, then (2S)GLS."""
    traces, endogenous = data.traces(), recipes.is_endogenous(data)
    parts, centring = split(data, w_lags, lag_q)
    products = design.check_regressors(parts, data, unit_effects=False)
    k = len(products) - 1
    if endogenous:
        first_steps = [(part, part.two_stage()) for part in parts]
        slopes = [first.coefficients for _, first in first_steps]
    else:
        first_steps, pooled = [], linear_gmm(products[1:, 1:], products[1:]).coefficients
        slopes = [pooled[part.positions] for part in parts]
    residuals = [part.residuals(b, data.w_error) for part, b in zip(parts, slopes, strict=True)]
    for part, found, kind in zip(parts, residuals, ("within", "between"), strict=True):
        values = found.columns[0]
        if np.einsum("it,it->", values, values) <= 1e-20 * part.products[0, 0]:
            raise IdentificationError(
                f"The residuals do not vary {kind} units, so that variance component is zero. "
                "y may be constant over time, demeaned already, or fitted by too many regressors."
            )
    errors = fit_components(residuals, data.w_error, weighting, traces)
    del residuals
    if not data.w_error:
        errors = _allow_for_slopes(errors, parts, data)

    exogenous = data.constant + len(data.x)
    found_fit = fit_filtered(parts, errors, k, exogenous=exogenous, first_steps=first_steps)
    covariance = found_fit.covariance
    if not data.w_error:
        # Baltagi and Liu's EC2SLS is a 2SLS of standardised data, with its own residual variance.
        squares = sum(
            np.sum(part.residuals(found_fit.coefficients[part.positions], []).columns[0] ** 2)
            / variance
            for part, variance in zip(parts, errors.variances, strict=True)
        )
        scale = np.ones(len(covariance))
        scale[:k] = np.sqrt(squares / (data.n * data.t - k - data.time_effects * (data.t - 1)))
        covariance = covariance * np.outer(scale, scale)
    fit = Fit(
        np.concatenate([found_fit.coefficients, errors.lam, errors.variances]),
        covariance,
        k,
        float(errors.variances[0]),
        found_fit.instrument_test if endogenous else found_fit.error_test,
        traces,
        errors.iterations,
        errors.converged,
    )
    if errors.variances[1] < errors.variances[0]:
        fit.warnings.append(
            NegativeVarianceWarning(
                f"The variance of the unit effects is negative (sigma2_mu = "
                f"{np.diff(errors.variances)[0] / data.t:.4g}). There may be no unit effects, or "
                "the errors may be negatively correlated over time."
            )
        )
    return recipes.uncentred(fit, centring)


def _allow_for_slopes(errors: ErrorFit, parts: Sequence[Part], data: Data) -> ErrorFit:
    """Divide each part's squared residuals by the degrees of freedom that its fit leaves."""
    counts = np.array([part.df * data.n for part in parts])
    used = np.array([len(part.regressors) for part in parts])
    variances = errors.variances * counts / np.maximum(counts - used, 1)
    strata = [
        replace(stratum, noise=replace(stratum.noise, variance=float(variance)))
        for stratum, variance in zip(errors.strata, variances, strict=True)
    ]
    return replace(errors, variances=variances, strata=strata)


@documented
class BaseGM_ErrorEC(RandomEffectsEstimator):
    """`GM_ErrorEC` on prepared arrays, with no validation, names or summary.

    Parameters
    ----------
    {base}
    """

    _recipe = staticmethod(_recipe)

    def __init__(
        self, y: Array, x: Array, w: Any, *, time_effects: bool = False, **options: Any
    ) -> None:
        self._estimate(
            from_arrays(y, x, [], w, constant=True, time_effects=time_effects), **options
        )


@documented
class BaseGM_ComboRE(RandomEffectsEstimator):
    """`GM_ComboRE` on prepared arrays, with no validation, names or summary.

    Parameters
    ----------
    {base}
    """

    _recipe = staticmethod(_recipe)

    def __init__(self, y: Array, x: Array, w: Any, **options: Any) -> None:
        self._estimate_arrays(y, x, w, options)


@documented
class BaseGM_LagRE(BaseGM_ComboRE):
    """`GM_LagRE` on prepared arrays, with no validation, names or summary.

    Parameters
    ----------
    {base}
    """

    def __init__(self, y: Array, x: Array, w: Any, **options: Any) -> None:
        super().__init__(y, x, w, w_error=[], **options)


class _RandomEffectsModel(StaticPanelModel, RandomEffectsEstimator):
    def _settings_in_words(self) -> list[tuple[str, str]]:
        lines = (
            [("Error moments", f"{self._settings['weighting']} weighting")] if len(self.lam) else []
        )
        return [*lines, ("sigma2_mu", f"{self.sigma2_mu:.6g}"), ("theta", f"{self.theta:.4f}")]


@documented
class GM_ErrorEC(_RandomEffectsModel, BaseGM_ErrorEC):
    r"""Random-effects panel with spatial errors of any order.

    The estimator of Badinger and Egger (2008) for

    .. math:: y_t = X_t\beta + u_t, \qquad u_t = \sum_r \lambda_r W_r u_t + \mu + v_t.

    With one matrix it stands in for ``spreg.GM_ErrorRE``. The standard errors
    of λ and of the variance components allow for skewed and heavy-tailed errors.

    Parameters
    ----------
    {panel_data}
    {error_weights}
    {weighting}
    full_weights : bool
        spreg's spelling of ``weighting="full"``.
    {constant}
    {time_effects}
    {options}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from spreg_panel_gmm import GM_ErrorEC, datasets
    >>> panel = datasets.load_st_louis()
    >>> model = GM_ErrorEC.from_formula("HR ~ RDAC + PE", panel.data, panel.w)
    >>> model.lam.round(4)
    array([0.3139])
    """

    title = "GM SPATIAL ERROR PANEL - RANDOM EFFECTS"

    @checked
    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        *,
        weighting: Weighting = "partial",
        full_weights: bool = False,
        constant: bool = True,
        time_effects: bool = False,
        slx_lags: int = 0,
        slx_vars: Any = "all",
        ids: Any = None,
        spat_impacts: ImpactOption = False,
        vm: bool = False,
        name_y: str | Names = None,
        name_x: Names = None,
        name_w: str | None = None,
        name_ds: str | None = None,
        latex: bool = False,
    ) -> None:
        if full_weights and weighting == "initial":
            raise UnknownOptionError('full_weights=True contradicts weighting="initial". Drop one.')
        self._estimate(self._prepare(y, x, w), weighting="full" if full_weights else weighting)


@documented
class GM_ComboRE(_RandomEffectsModel, BaseGM_ComboRE):
    r"""Random-effects panel with spatial lags of y and spatial errors.

    The estimator of Mutl and Pfaffermayr (2011) and Baltagi and Liu (2011) for

    .. math::

        y_t = \sum_j \rho_j W_j y_t + X_t\beta + u_t, \qquad
        u_t = \sum_r \lambda_r M_r u_t + \mu + v_t.

    Parameters
    ----------
    {panel_data}
    {lag_weights}
    {w_error}
    {weighting}
    {w_lags}
    {endogenous}
    {constant}
    {time_effects}
    {options}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from libpysal.weights import lat2W
    >>> from spreg_panel_gmm import GM_ComboRE, simulation
    >>> w = lat2W(20, 20)
    >>> w.transform = "r"
    >>> sample = simulation.random_effects(w, t=5, rho=0.4, lam=0.3, seed=1)
    >>> GM_ComboRE(sample.y, sample.x, w).rho.round(1)
    array([0.4])
    """

    title = "GM SPATIAL LAG AND ERROR PANEL - RANDOM EFFECTS"
    _has_lags = True

    @checked
    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        *,
        w_error: Any = None,
        weighting: Weighting = "partial",
        w_lags: int = 2,
        lag_q: bool = False,
        yend: Any = None,
        q: Any = None,
        name_yend: Names = None,
        name_q: Names = None,
        constant: bool = True,
        time_effects: bool = False,
        slx_lags: int = 0,
        slx_vars: Any = "all",
        ids: Any = None,
        spat_impacts: ImpactOption = False,
        vm: bool = False,
        name_y: str | Names = None,
        name_x: Names = None,
        name_w: str | None = None,
        name_ds: str | None = None,
        latex: bool = False,
    ) -> None:
        self._estimate(self._prepare(y, x, w), weighting=weighting, w_lags=w_lags, lag_q=lag_q)


@documented
class GM_LagRE(_RandomEffectsModel, BaseGM_LagRE):
    """Random-effects panel with spatial lags of y: the EC2SLS of Baltagi and Liu (2011).

    This is `GM_ComboRE` with no error process.

    Parameters
    ----------
    {panel_data}
    {lag_weights}
    {w_lags}
    {endogenous}
    {constant}
    {time_effects}
    {options}

    Attributes
    ----------
    {attributes}
    """

    title = "GM SPATIAL LAG PANEL - RANDOM EFFECTS"
    _has_lags, _has_errors = True, False

    @checked
    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        *,
        w_lags: int = 2,
        lag_q: bool = False,
        yend: Any = None,
        q: Any = None,
        name_yend: Names = None,
        name_q: Names = None,
        constant: bool = True,
        time_effects: bool = False,
        slx_lags: int = 0,
        slx_vars: Any = "all",
        ids: Any = None,
        spat_impacts: ImpactOption = False,
        vm: bool = False,
        name_y: str | Names = None,
        name_x: Names = None,
        name_w: str | None = None,
        name_ds: str | None = None,
        latex: bool = False,
    ) -> None:
        self._estimate(self._prepare(y, x, w), w_lags=w_lags, lag_q=lag_q)
