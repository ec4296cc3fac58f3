"""The three steps of the dynamic panel estimator (Mutl 2006)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..core.columns import Array, between, gram, project_out, residual, unit_products, within
from ..core.covariance import moment_covariance
from ..core.difference_gmm import (
    Instruments,
    difference_covariance,
    second_step,
    serial_correlation,
)
from ..core.error_process import ErrorFit, Residuals, fit_components
from ..core.linear import LinearFit, Statistic, inverse_root, linear_gmm, overidentification
from ..core.operators import Filter, apply, spectral_radius, time_effect_basis
from ..core.traces import Traces
from ..data import Data
from ..exceptions import EstimationWarning, StabilityWarning, TooManyInstrumentsWarning
from . import design
from .dynamic_instruments import Plan, differenced, expected_covariance
from .fit import Fit


def levels(data: Data, spat_lag: bool, spacetime_lag: bool) -> list[Array]:
    """y and the regressors for every period but the first, in the order of `betas`."""
    lagged = [w @ data.y for w in data.w] if spat_lag or spacetime_lag else []
    columns = [column[:, 1:] for column in (data.y, *data.x, *data.yend)]
    columns.append(data.y[:, :-1])
    columns += [column[:, 1:] for column in lagged if spat_lag]
    return columns + [column[:, :-1] for column in lagged if spacetime_lag]


def recipe(
    data: Data,
    *,
    method: str = "filtered",
    weighting: str = "initial",
    instruments: str = "ab",
    y_lags: tuple[int, int | None] | None = None,
    x_instruments: str = "diff",
    collapse: bool | None = None,
    steps: int = 1,
    robust: str | None = None,
    spat_lag: bool = False,
    spacetime_lag: bool = False,
    traces: str = "auto",
    seed: int = 0,
) -> Fit:
    """IV on first differences, the error process from its level residuals, then GMM."""
    policy = data.traces(traces, seed)
    plan = Plan(
        instruments, y_lags or (2, 4), x_instruments, bool(collapse), spat_lag, spacetime_lag
    )
    if collapse is None and y_lags is None and plan.count(data) > data.n / 2:
        plan = replace(plan, collapse=True)
    z = plan.build(data)
    columns = levels(data, spat_lag, spacetime_lag)
    equation = _checked_differences(data, columns, plan.first)
    across = difference_covariance(len(z.active))
    cross = z.moments(equation)
    first = linear_gmm(z.products(np.identity(len(across))), cross)

    clustered = robust == "cluster" or steps == 2
    errors, gradient = _error_process(data, columns, first, weighting, clustered, policy)
    inverse = errors.filter.inverse(1e-9, dense=policy.exact and method == "expected")
    # Each error parameter inherits Z′Δu times its row of this from the first step.
    inherited = [
        z.times(row) for row in errors.loadings[: len(errors.lam)] @ gradient @ first.loadings
    ]
    inherited = apply(errors.filter.inverse(1e-3).T, inherited)

    # From here on the equation is filtered, so that its errors are independent across
    # units, and `scores` are the instruments that multiply those errors.
    effect = errors.filter.time_effect(data.n) if data.time_effects else None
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
        variances = (within_variance, max(total - within_variance, 0.0) / (data.t - 1))
        weights = expected_covariance(plan, data, z, first.coefficients, variances, inverse, policy)
        fit = linear_gmm(weights, cross)
    else:
        fit = linear_gmm((z if method == "ignore" else scores).products(across), cross)
    final = _inference(scores, equation, cross, fit, steps, clustered, as_plm=method == "ignore")

    k, innovations = len(fit.coefficients), residual(filtered[0], filtered[1:], final.coefficients)
    sigma2 = float(np.einsum("it,it->", innovations, innovations)) / (2 * innovations.size)
    covariance = _joint_covariance(final, errors, inherited, scores, innovations, sigma2, clustered)
    result = Fit(
        np.concatenate([final.coefficients, errors.lam]), covariance, k, sigma2, final.j_test,
        policy, steps, errors.converged,
        details={"instruments": fit.rank, "collapse": plan.collapse, "ar": final.ar},
    )  # fmt: skip
    result.details["radius"] = _dynamic_radius(data, final.coefficients, spat_lag, spacetime_lag)
    result.warnings += _warnings(result, data)
    return result


def _checked_differences(data: Data, columns: list[Array], first: int) -> list[Array]:
    basis = time_effect_basis(data.n) if data.time_effects else None
    equation = project_out([differenced(column, first - 1) for column in columns], basis)
    alive = design.varies(equation, columns)
    names = [*data.names, "the time lag of y"]
    names += ["a spatial lag of y"] * (len(columns) - 1 - len(names))
    design.check_products(
        gram(equation) * np.outer(alive, alive), names, equation[0].size, data, True
    )
    return equation


def _error_process(
    data: Data,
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
        Residuals(within([values])[0], data.t - 2, data.w_error, data.time_effects),
        Residuals(between([values])[0], 1, data.w_error),
    ]
    errors = fit_components(parts, data.w_error, weighting, traces)
    gradients = []
    for stratum, part, width in zip(errors.strata, parts, (1, data.t - 1), strict=True):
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


def _dynamic_radius(data: Data, slopes: Array, spat_lag: bool, spacetime_lag: bool) -> float:
    """The spectral radius of the map from yₜ₋₁ to yₜ, or a bound on it that is below one."""
    phi, *spatial = slopes[len(data.x) + len(data.yend) :]
    if not spatial:
        return float(abs(phi))
    p = len(data.w)
    rho = np.array(spatial[:p] if spat_lag else [0.0] * p)
    eta = np.array(spatial[-p:] if spacetime_lag else [0.0] * p)
    radii = np.array([w.radius for w in data.w])
    if Filter(data.w, rho).radius() >= 1:
        return np.inf
    room = 1 - np.abs(rho) @ radii
    if abs(phi) + np.abs(eta) @ radii < room:
        return float((abs(phi) + np.abs(eta) @ radii) / room)
    inverse, past = Filter(data.w, rho).inverse(1e-7), Filter(data.w, -eta)

    def step(values: Array) -> Array:
        return inverse @ (past @ values + (phi - 1) * values)

    return spectral_radius(LinearOperator((data.n, data.n), matvec=step, matmat=step, dtype=float))


def _warnings(fit: Fit, data: Data) -> list[EstimationWarning]:
    found: list[EstimationWarning] = []
    if fit.details["instruments"] >= data.n:
        found.append(
            TooManyInstrumentsWarning(
                f"{fit.details['instruments']} instruments are too many for {data.n} units: "
                "they bias "
                "the estimates and disarm the J test. Use collapse=True, fewer y_lags, or "
                'x_instruments="diff".'
            )
        )
    if fit.details["radius"] >= 1:
        growth = f"shocks grow by a factor of {fit.details['radius']:.4g} a period"
        cause = growth if np.isfinite(fit.details["radius"]) else "rho is not admissible"
        found.append(
            StabilityWarning(
                f"The estimated system is not stable: {cause}, so there is no long run. The "
                "series may have a unit root: model its growth, with time effects."
            )
        )
    return found
