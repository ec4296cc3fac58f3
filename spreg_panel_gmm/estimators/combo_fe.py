"""Fixed effects with spatial lags of y, with or without spatial errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

from ..core.joint import JointProblem
from ..core.operators import Lags
from ..core.traces import TraceMethod
from ..inputs.panel import Form, Panel
from . import design, evidence, other_errors, recipes
from .fit import REWEIGHTED, STANDARD_ERRORS, Fit, Recipe

Method = Literal["gmm", "gs2sls"]
Robust = Literal["unit", "cluster"] | None


@dataclass(frozen=True)
class Options:
    method: Method = "gmm"
    robust: Robust = None
    w_lags: int = 2
    lag_q: bool = False
    traces: TraceMethod = "auto"
    seed: int = 0


def estimate(panel: Panel, options: Options) -> Fit:
    """Joint GMM or spatial 2SLS on the demeaned data."""
    traces, joint = panel.traces(options.traces, options.seed), options.method == "gmm"
    robust = options.robust or ("unit" if joint else None)
    lags = Lags()
    if joint:
        instruments = recipes.joint_instruments(panel, options.w_lags, options.lag_q, lags)
    else:
        instruments = recipes.two_stage_instruments(panel, options.w_lags, options.lag_q)
    part = design.within_part(panel, design.regressors(panel), instruments)
    del instruments
    k = len(design.check_regressors([part], panel)) - 1
    if joint:
        problem = JointProblem(part, panel.w, panel.w_error, traces, robust, lags)
        found = recipes.simple_gmm(problem, part, panel, hollow=True)
        fit = recipes.from_joint(found, panel, traces)
    else:
        fit = recipes.spatial_two_stage(part, panel, robust, traces, own_variance=not panel.w_error)
    if not panel.w_error and not robust:
        # Ordinary within 2SLS, whose σ² allows for the effects and the slopes.
        factor = panel.n * part.df / ((panel.n - panel.time_effects) * part.df - k)
        fit = replace(fit, covariance=fit.covariance * factor, sigma2=fit.sigma2 * factor)
    settings = {"Method": options.method, "Standard errors": STANDARD_ERRORS[robust]}
    moved = robust == "cluster" and (joint or bool(panel.w_error))
    return replace(fit, robust=robust, settings=settings, notes=[REWEIGHTED] * moved)


COMBO = Recipe(
    estimate, Options, Form(unit_effects=True), None, other_errors.refit, evidence.review
)
LAG = replace(COMBO, form=Form(unit_effects=True, errors=False))
