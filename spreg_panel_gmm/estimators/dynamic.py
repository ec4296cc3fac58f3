"""The three steps of the dynamic panel estimator (Mutl 2006)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Literal

import numpy as np

from ..core.columns import Array, between, gram, project_out, residual, unit_products, within
from ..core.covariance import moment_covariance
from ..core.difference_gmm import (
    Instruments,
    difference_covariance,
    second_step,
    serial_correlation,
)
from ..core.error_process import ErrorFit, Residuals, fit_components
from ..core.hypothesis import describe
from ..core.linear import LinearFit, Statistic, inverse_root, linear_gmm, overidentification
from ..core.operators import apply, time_effect_basis
from ..core.traces import TraceMethod, Traces
from ..exceptions import InputError, TooManyInstrumentsWarning, UnknownOptionError
from ..inputs.ids import check_consecutive
from ..inputs.panel import Form, Panel
from . import design
from .dynamic_instruments import Plan, differenced, expected_covariance
from .fit import STANDARD_ERRORS, Fit, Recipe, j_test
from .random_effects import Weighting

Method = Literal["filtered", "mixed", "expected", "ignore", "initial"]
InstrumentSet = Literal["ab", "ah_level", "ah_diff"]


@dataclass(frozen=True)
class Options:
    method: Method = "filtered"
    weighting: Weighting = "initial"
    instruments: InstrumentSet = "ab"
    y_lags: tuple[int, int | None] | None = None
    x_instruments: Literal["diff", "levels"] = "diff"
    collapse: bool | None = None
    steps: Literal[1, 2] = 1
    robust: Literal["cluster"] | None = None
    traces: TraceMethod = "auto"
    seed: int = 0


def check(panel: Panel, options: Options) -> None:
    """Refuse what the method cannot fit."""
    needed, spatial = 3 + (options.instruments == "ah_diff"), panel.spat_lag or panel.spacetime_lag
    if options.y_lags is not None:
        first = _first_lag(options.y_lags)
        needed = max(needed, first + 1)
        if options.instruments != "ab" and first != 2:
            raise UnknownOptionError(
                f'instruments="{options.instruments}" uses lag 2 only; y_lags is for "ab".'
            )
    if panel.t < needed:
        raise InputError(
            f"Too few periods: this dynamic model needs at least {needed}, "
            f"but the data have {panel.t}."
        )
    check_consecutive(panel.labels.reader.periods)
    if spatial and not panel.w:
        raise InputError("spat_lag and spacetime_lag need weights in w, which is empty.")
    if options.method == "expected" and (spatial or panel.yend):
        raise UnknownOptionError(
            'method="expected" is derived for exogenous regressors only, not for spatial lags of y '
            'or yend. Use method="filtered" or "mixed".'
        )
    if options.method == "initial" and options.steps == 2:
        raise UnknownOptionError('method="initial" stops at the first step, so steps must be 1.')


def _first_lag(y_lags: Any) -> int:
    if isinstance(y_lags, tuple | list) and len(y_lags) == 2:
        first, last = y_lags
        whole = isinstance(first, Integral) and (last is None or isinstance(last, Integral))
        if whole and first >= 2 and (last is None or last >= first):
            return int(first)
    raise UnknownOptionError(
        f"y_lags must be (first, last) with 2 <= first <= last, or (first, None); got {y_lags!r}. "
        "Lag 1 is correlated with the differenced error."
    )


def estimate(panel: Panel, options: Options) -> Fit:
    """IV on first differences, the error process from its level residuals, then GMM."""
    policy, method, steps = (
        panel.traces(options.traces, options.seed),
        options.method,
        options.steps,
    )
    collapse, y_lags = options.collapse, options.y_lags
    plan = Plan(options.instruments, y_lags or (2, 4), options.x_instruments, bool(collapse))
    if collapse is None and y_lags is None and plan.count(panel) > panel.n / 2:
        plan = replace(plan, collapse=True)
    z = plan.build(panel)
    columns = panel.equation()
    equation = _checked_differences(panel, columns, plan.first)
    across = difference_covariance(len(z.active))
    cross = z.moments(equation)
    first = linear_gmm(z.products(np.identity(len(across))), cross)

    clustered = options.robust == "cluster" or steps == 2
    errors, gradient = _error_process(panel, columns, first, options.weighting, clustered, policy)
    inverse = errors.filter.inverse(1e-9, dense=policy.exact and method == "expected")
    # Each error parameter inherits Z′Δu times its row of this from the first step.
    inherited = [
        z.times(row) for row in errors.loadings[: len(errors.lam)] @ gradient @ first.loadings
    ]
    inherited = apply(errors.filter.inverse(1e-3).T, inherited)

    # From here on the equation is filtered, so that its errors are independent across
    # units, and `scores` are the instruments that multiply those errors.
    effect = errors.filter.time_effect(panel.n) if panel.time_effects else None
    filtered = project_out(apply(errors.filter, equation), effect)
    if method == "filtered":
        scores = z = z.on(project_out([errors.filter @ z.table], effect)[0])
        equation, cross = filtered, z.moments(filtered)
    elif method == "ignore" and clustered:
        scores = z
    else:
        scores, equation = z.on(inverse.T @ z.table), filtered

    if method == "initial":
        fit = first
    elif method == "expected":
        within_variance, total = errors.variances
        variances = (within_variance, max(total - within_variance, 0.0) / (panel.t - 1))
        weights = expected_covariance(
            plan, panel, z, first.coefficients, variances, inverse, policy
        )
        fit = linear_gmm(weights, cross)
    else:
        fit = linear_gmm((z if method == "ignore" else scores).products(across), cross)
    final = _inference(scores, equation, cross, fit, steps, clustered, as_plm=method == "ignore")

    innovations = residual(filtered[0], filtered[1:], final.coefficients)
    sigma2 = float(np.einsum("it,it->", innovations, innovations)) / (2 * innovations.size)
    covariance = _joint_covariance(final, errors, inherited, scores, innovations, sigma2, clustered)
    many = TooManyInstrumentsWarning(
        f"{fit.rank} instruments are too many for {panel.n} units: they bias the estimates and "
        'disarm the J test. Use collapse=True, fewer y_lags, or x_instruments="diff".'
    )
    null = "the differenced errors have no serial correlation of order"
    return Fit(
        panel=panel,
        parameters=np.concatenate([final.coefficients, errors.lam]),
        covariance=covariance,
        sigma2=sigma2,
        j_test=j_test(final.j_test, "Hansen J test" if clustered else "Sargan J test"),
        iterations=steps,
        converged=errors.converged,
        trace_error=policy.error,
        differenced=plan.first - 1,
        instruments=fit.rank,
        ar_tests=[
            describe(found, f"Arellano-Bond AR({order})", f"{null} {order}") if found else None
            for order, found in enumerate(final.ar, start=1)
        ],
        robust="cluster" if clustered else None,
        warnings=[many] * (fit.rank >= panel.n),
        notes=_notes(panel, plan, final, as_plm=method == "ignore" and clustered),
        settings={
            "Method": f"{method}, {steps} step(s)",
            "Instrument count": f"{fit.rank} instruments ({plan})",
            "Standard errors": STANDARD_ERRORS["cluster" if clustered else None]
            + ", Windmeijer-corrected" * (steps == 2),
        },
    )


def _notes(panel: Panel, plan: Plan, final: _Inference, *, as_plm: bool) -> list[str]:
    notes = []
    for order, test in enumerate(final.ar, start=1):
        needed = plan.first + order + 1
        if panel.t < needed:
            notes.append(f"The AR({order}) test is skipped: it needs at least {needed} periods.")
        elif test is None:
            notes.append(f"The AR({order}) test is skipped: its variance is not positive.")
    if final.j_test is None:
        notes.append("The J test is skipped: the model is exactly identified.")
    if as_plm and panel.w_error:
        notes.append(
            "These standard errors and tests take the units to be independent, as plm does. If "
            'lambda is not zero they are wrong: use method="filtered".'
        )
    return notes


def _checked_differences(panel: Panel, columns: list[Array], first: int) -> list[Array]:
    basis = time_effect_basis(panel.n) if panel.time_effects else None
    equation = project_out([differenced(column, first - 1) for column in columns], basis)
    alive = design.varies(equation, columns)
    names = [*panel.names, "the time lag of y"]
    names += ["a spatial lag of y"] * (len(columns) - 1 - len(names))
    design.check_products(
        gram(equation) * np.outer(alive, alive), names, equation[0].size, panel.effects
    )
    return equation


def _error_process(
    panel: Panel,
    columns: list[Array],
    first: LinearFit,
    weighting: str,
    clustered: bool,
    traces: Traces,
) -> tuple[ErrorFit, Array]:
    """The error components of the level residuals, and how their moments move with the slopes."""
    values = residual(columns[0], columns[1:], first.coefficients)
    # Differencing lost the intercept.
    values -= values.mean()
    parts = [
        Residuals(within([values])[0], panel.t - 2, panel.w_error, panel.time_effects),
        Residuals(between([values])[0], 1, panel.w_error),
    ]
    errors = fit_components(parts, panel.w_error, weighting, traces)
    gradients = []
    for stratum, part, width in zip(errors.strata, parts, (1, panel.t - 1), strict=True):
        # Filtering the images, not the regressors, takes fewer products.
        images = project_out(stratum.inners.images(stratum.noise.values), part.basis)
        images = apply(errors.filter.T, images)
        if width > 1:
            images = [np.repeat(c - c.mean(), width, axis=1) / np.sqrt(width) for c in images]
        gradients.append(-2 * gram(images, columns[1:]))
    return errors.assuming("cluster" if clustered else None), np.vstack(gradients)


@dataclass(frozen=True)
class _Inference:
    """The final slopes, whose error is `loadings` times the moments, and their tests."""

    coefficients: Array
    loadings: Array
    covariance: Array
    j_test: Statistic | None
    ar: list[Statistic | None]


def _inference(
    z: Instruments,
    equation: list[Array],
    cross: Array,
    fit: LinearFit,
    steps: int,
    clustered: bool,
    *,
    as_plm: bool,
) -> _Inference:
    y, *regressors = equation
    errors = residual(y, regressors, fit.coefficients)
    if clustered:
        covariance = z.clustered(errors)
    else:
        sigma2 = np.einsum("it,it->", errors, errors) / (2 * errors.size)
        covariance = sigma2 * z.products(difference_covariance(errors.shape[1]))
    loadings = fit.loadings
    if steps == 2:
        fit, loadings = second_step(z, regressors, cross, errors, fit, covariance)
        errors = residual(y, regressors, fit.coefficients)
    slopes = loadings @ covariance @ loadings.T

    moments = cross[:, 0] - cross[:, 1:] @ fit.coefficients
    j_test = overidentification(moments, covariance, cross[:, 1:])
    if j_test and clustered and as_plm:
        # plm evaluates Hansen's criterion at the reported estimates, even after one step.
        j_test = Statistic(float(np.sum((inverse_root(covariance) @ moments) ** 2)), j_test.df)
    ar = [
        serial_correlation(
            order, z, regressors, errors, fit.loadings, slopes if steps == 2 else None
        )
        for order in (1, 2)
    ]
    return _Inference(fit.coefficients, loadings, slopes, j_test, ar)


def _joint_covariance(
    final: _Inference,
    errors: ErrorFit,
    inherited: list[Array],
    z: Instruments,
    innovations: Array,
    sigma2: float,
    clustered: bool,
) -> Array:
    """The slopes and λ. They are correlated only through what λ inherits from the first step."""
    loadings = errors.loadings[: len(inherited)]
    if clustered:
        scores = [unit_products(column, innovations)[:, None] for column in inherited]
        images = [score * innovations for score in scores]
    else:
        images = [sigma2 * c @ difference_covariance(innovations.shape[1]) for c in inherited]
    own = loadings @ moment_covariance(errors.strata) @ loadings.T + gram(inherited, images)
    cross = final.loadings @ z.moments(images)
    return np.block([[final.covariance, cross], [cross.T, own]])


RECIPE = Recipe(estimate, Options, Form(unit_effects=True, time_lags=1, spat_lag=False), check)
