"""Steps that the cross-section and the panel families share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..core.best_moments import distinct, simple_inners
from ..core.columns import Array
from ..core.error_process import (
    ErrorFit,
    fit_components,
    fit_iterated,
    hollow_moments,
    kelejian_prucha,
)
from ..core.inner import Inner
from ..core.joint import JointFit, JointProblem
from ..core.linear import linear_gmm
from ..core.traces import Traces
from ..core.two_step import Part, fit_filtered
from ..data import Data
from ..exceptions import ConvergenceWarning, IdentificationError, WeakMomentsWarning
from . import design
from .fit import Fit


def is_endogenous(data: Data) -> bool:
    return bool(data.w or data.yend)


def two_stage_instruments(data: Data, w_lags: int, lag_q: bool) -> list[Array]:
    """The instruments of spatial 2SLS, or none if every regressor is exogenous."""
    design.check_instruments(data)
    if not is_endogenous(data):
        return []
    found = design.instruments(data, w_lags, lag_q)
    if len(found) < len(data.x) + len(data.yend) + len(data.w):
        raise IdentificationError(
            "Too few instruments for 2SLS: the spatial lags of y need lags of regressors that "
            'vary in space. Add regressors or q, raise w_lags, or use method="gmm" where offered.'
        )
    return found


def joint_instruments(data: Data, w_lags: int, lag_q: bool) -> list[Array]:
    """The instruments of joint GMM. Lags by the error matrices stand in for filtering."""
    design.check_instruments(data)
    same = data.w and set(map(id, data.w)) == set(map(id, data.w_error))
    if same and not data.x and len(data.q) == len(data.yend):
        raise IdentificationError(
            "With no regressors and the same weights for lag and error, rho and lambda can be "
            "swapped, so the model is not identified. Add a regressor, use other weights in "
            "w_error, or leave one part out."
        )
    return design.instruments(replace(data, w=distinct(data.w, data.w_error)), w_lags, lag_q)


def spatial_two_stage(
    part: Part,
    data: Data,
    robust: str | None,
    traces: Traces,
    *,
    own_variance: bool,
    final_instruments: Callable[[Array, ErrorFit], list[Array]] | None = None,
) -> Fit:
    """2SLS, the error process from its residuals, then 2SLS of the filtered equation.

    `final_instruments` builds better instruments from the first two steps.
    """
    k, operators, endogenous = len(part.regressors), data.w_error, is_endogenous(data)
    first = part.two_stage() if endogenous else linear_gmm(part.products[1:, 1:], part.products[1:])
    residuals = part.residuals(first.coefficients, operators)
    if robust and operators:
        build = hollow_moments(residuals, kelejian_prucha(operators), traces)
        errors = fit_iterated(residuals, operators, build, robust)
    else:
        errors = fit_components([residuals], operators, "initial", traces).assuming(robust)
    final = part
    if final_instruments and endogenous:
        final = replace(part, instruments=final_instruments(first.coefficients, errors))
    found = fit_filtered(
        [final],
        errors,
        k,
        exogenous=0 if endogenous else k,
        first_steps=[(part, first)] if endogenous else [],
        reported=len(operators),
        own_variance=own_variance,
    )
    return Fit(
        np.concatenate([found.coefficients, errors.lam]),
        found.covariance,
        k,
        float(found.variances[0]),
        found.instrument_test if endogenous else found.error_test,
        traces,
        errors.iterations,
        errors.converged,
    )


def simple_gmm(
    problem: JointProblem,
    part: Part,
    data: Data,
    *,
    hollow: bool,
    inners: Sequence[Inner] | None = None,
) -> JointFit:
    """Joint GMM on the part's instruments and, by default, the inner matrices W and W²."""
    if inners is None:
        inners = simple_inners(distinct(data.w, data.w_error), hollow)
    return problem.fit(part.instruments, inners)


def from_joint(found: JointFit, data: Data, traces: Traces, steps: int = 2) -> Fit:
    k = len(found.parameters) - len(data.w_error)
    fit = Fit(
        found.parameters, found.covariance, k, found.noise.sigma2, found.j_test, traces, steps,
        found.converged, details={"one_step": found.one_step},
    )  # fmt: skip
    if found.swapped:
        fit.warnings.append(
            ConvergenceWarning(
                "The estimates have left their consistent start: 2SLS puts rho about where they "
                "have lambda, so the two may be swapped. Compare with 2SLS, and with a model "
                "that has only one of the two."
            )
        )
    if found.widening > 2:
        fit.warnings.append(
            WeakMomentsWarning(
                "The regressors are too weak to tell the spatial lag from the spatial error: rho "
                "and lambda fit about as well when swapped. Their standard errors are widened to "
                "cover that. Consider a model with only one of the two."
            )
        )
    return fit


def uncentred(fit: Fit, centring: design.Centring) -> Fit:
    return replace(
        fit,
        parameters=centring.coefficients(fit.parameters),
        covariance=centring.covariance(fit.covariance),
    )
