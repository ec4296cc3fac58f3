"""Fixed effects with spatial lags of y, with or without spatial errors."""

from __future__ import annotations

from typing import Any, Literal

from ..core.columns import Array
from ..core.joint import JointProblem
from ..data import Data
from ..inputs.options import checked
from . import design, recipes
from .fit import Fit
from .model import STANDARD_ERRORS, ImpactOption, Names, StaticPanelModel, TraceMethod
from .panel import FixedEffectsEstimator
from .shared_docs import documented

Method = Literal["gmm", "gs2sls"]
Robust = Literal["unit", "cluster"] | None


def _recipe(
    data: Data,
    *,
    method: str = "gmm",
    robust: str | None = None,
    w_lags: int = 2,
    lag_q: bool = False,
    traces: str = "auto",
    seed: int = 0,
) -> Fit:
    """Joint GMM or spatial 2SLS on the demeaned data."""
    policy = data.traces(traces, seed)
    build = recipes.joint_instruments if method == "gmm" else recipes.two_stage_instruments
    part = design.within_part(data, design.regressors(data), build(data, w_lags, lag_q))
    k = len(design.check_regressors([part], data, unit_effects=True)) - 1
    if method == "gmm":
        problem = JointProblem(part, data.w, data.w_error, policy, robust or "unit")
        return recipes.from_joint(
            recipes.simple_gmm(problem, part, data, hollow=True), data, policy
        )
    fit = recipes.spatial_two_stage(part, data, robust, policy, own_variance=not data.w_error)
    if not data.w_error and not robust:
        # Ordinary within 2SLS, whose σ² allows for the effects and the slopes.
        factor = data.n * part.df / ((data.n - data.time_effects) * part.df - k)
        fit.covariance, fit.sigma2 = fit.covariance * factor, fit.sigma2 * factor
    return fit


@documented
class BaseGM_ComboFE(FixedEffectsEstimator):
    """`GM_ComboFE` on prepared arrays, with no validation, names or summary.

    Parameters
    ----------
    {base}
    """

    _recipe = staticmethod(_recipe)

    def __init__(self, y: Array, x: Array | None, w: Any, **options: Any) -> None:
        self._estimate_arrays(y, x, w, options)


@documented
class BaseGM_LagFE(BaseGM_ComboFE):
    """`GM_LagFE` on prepared arrays, with no validation, names or summary.

    Parameters
    ----------
    {base}
    """

    def __init__(self, y: Array, x: Array | None, w: Any, **options: Any) -> None:
        super().__init__(y, x, w, w_error=[], **options)


class _LagModel(StaticPanelModel, FixedEffectsEstimator):
    _has_lags = True

    def _fit_options(self, y: Any, x: Any, w: Any) -> None:
        names = ("method", "robust", "w_lags", "lag_q", "traces", "seed")
        settings = {name: self._options[name] for name in names}
        if settings["method"] == "gmm":
            settings["robust"] = settings["robust"] or "unit"
        self._estimate(self._prepare(y, x, w), **settings)

    def _settings_in_words(self) -> list[tuple[str, str]]:
        return [
            ("Method", self._settings["method"]),
            ("Standard errors", STANDARD_ERRORS[self._settings["robust"]]),
        ]


@documented
class GM_ComboFE(_LagModel, BaseGM_ComboFE):
    r"""Fixed-effects panel with spatial lags of y and spatial errors.

    .. math::

        y_t = \alpha + \sum_j \rho_j W_j y_t + X_t\beta + u_t, \qquad
        u_t = \sum_r \lambda_r M_r u_t + \varepsilon_t.

    Parameters
    ----------
    {panel_data}
    {lag_weights}
    {w_error}
    {fe_method}
    {w_lags}
    {endogenous}
    {time_effects}
    {traces}
    {options}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from spreg_panel_gmm import GM_ComboFE, datasets
    >>> panel = datasets.load_st_louis()
    >>> model = GM_ComboFE.from_formula("HR ~ RDAC + PE", panel.data, panel.w)
    >>> list(model.impacts().index)
    ['RDAC', 'PE']
    """

    title = "GM SPATIAL LAG AND ERROR PANEL - FIXED EFFECTS"

    @checked
    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        *,
        w_error: Any = None,
        method: Method = "gmm",
        robust: Robust = None,
        w_lags: int = 2,
        lag_q: bool = False,
        yend: Any = None,
        q: Any = None,
        name_yend: Names = None,
        name_q: Names = None,
        time_effects: bool = False,
        traces: TraceMethod = "auto",
        seed: int = 0,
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
        self._fit_options(y, x, w)


@documented
class GM_LagFE(_LagModel, BaseGM_LagFE):
    """Fixed-effects panel with spatial lags of y: `GM_ComboFE` with no error process.

    Parameters
    ----------
    {panel_data}
    {lag_weights}
    {fe_method}
    {w_lags}
    {endogenous}
    {time_effects}
    {traces}
    {options}

    Attributes
    ----------
    {attributes}
    """

    title = "GM SPATIAL LAG PANEL - FIXED EFFECTS"
    _has_errors = False

    @checked
    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        *,
        method: Method = "gmm",
        robust: Robust = None,
        w_lags: int = 2,
        lag_q: bool = False,
        yend: Any = None,
        q: Any = None,
        name_yend: Names = None,
        name_q: Names = None,
        time_effects: bool = False,
        traces: TraceMethod = "auto",
        seed: int = 0,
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
        self._fit_options(y, x, w)
