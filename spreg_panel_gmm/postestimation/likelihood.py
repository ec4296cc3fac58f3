"""The quasi-log-likelihood of a static model fitted with method="qml"."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import linalg as sparse_linalg

from ..core.hypothesis import HypothesisTest, describe
from ..core.linear import Statistic
from ..core.operators import Filter, is_dense, weighted_sum
from ..core.solver import reach
from ..estimators.fit import Fit
from ..estimators.general import Setup
from ..exceptions import InputError
from ..inputs.ids import few


def exists(fit: Fit) -> bool:
    """Lags in time and endogenous regressors leave moments that are no likelihood's scores."""
    return bool(
        fit.state and fit.options.method == "qml" and not fit.skipped and not fit.panel.yend
    )


def _log_determinant(spatial: Filter) -> float:
    if not spatial.operators:
        return 0.0
    step = weighted_sum(spatial.operators, -spatial.coefficients)
    if is_dense(step):
        step[np.diag_indices_from(step)] += 1.0
        pivots = linalg.lu_factor(step, overwrite_a=True)[0].diagonal()
    else:
        system = sparse.csc_matrix(sparse.identity(step.shape[0]) + step)
        pivots = sparse_linalg.splu(system, permc_spec="MMD_AT_PLUS_A").U.diagonal()
    return float(np.log(np.abs(pivots)).sum())


def _concentrated(squares: float, kept: float) -> float:
    return float(-kept / 2 * (np.log(2 * np.pi * squares / kept) + 1))


def _absorbed_part(setup: Setup, theta: np.ndarray) -> float:
    """What the absorbed columns take from the log-determinants: the integral of its derivative."""
    count = None if setup.exact else 8 * (setup.diagonals.rough or 1)
    edge = max(reach(setup.layout.region, theta), 1e-6)
    total = 0.0
    for node, weight in zip(*np.polynomial.legendre.leggauss(10), strict=True):
        # The nodes crowd towards θ as the derivative grows there, like 1/(1 − ρ).
        room = (1 - edge) ** ((1 + node) / 2)
        found = setup.diagonals(theta * (1 - room) / edge, count)
        rest = found.bulk - found.common * found.kept
        total += weight / 2 * -np.log1p(-edge) * room / edge * float(rest @ theta)
    return total


def log_likelihood(fit: Fit) -> float:
    """Lee and Yu's (2010), and for any other effects the function that has the same scores."""
    found, setup = fit.state.solution, fit.state.setup()
    value = _concentrated(found.squares, found.kept)
    if not len(found.theta):
        return value
    if setup.balanced or not setup.exact:
        periods = setup.layout.t - fit.effects.units
        value += periods * sum(map(_log_determinant, (fit.lag_filter, fit.error_filter)))
    if fit.effects.periods or not setup.balanced:
        value += _absorbed_part(setup, found.theta)
    return value


def ratio_test(fit: Fit, value: float, other: tuple[Fit, float] | None) -> HypothesisTest:
    """Against another fit and its log-likelihood, or else against ρ = λ = 0."""
    found, note = fit.state.solution, "It assumes independent errors of one variance."
    if other is None:
        if not len(found.theta):
            raise InputError("The model has no rho or lambda to test. Give another model.")
        squares = fit.state.setup().problem.at(0 * found.theta).squares.sum()
        statistic = Statistic(2 * (value - _concentrated(squares, found.kept)), len(found.theta))
        null = " = ".join([*fit.names[len(found.slopes) :], "0"])
        return describe(statistic, "Likelihood ratio test", null, note)
    (small, low), (large, high) = sorted([(fit, value), other], key=lambda f: len(f[0].parameters))
    _check_nested(small, large)
    df = len(large.parameters) - len(small.parameters)
    null = f"the model with {few(small.names, 12)} holds"
    return describe(
        replace(Statistic(2 * (high - low)), df=df), "Likelihood ratio test", null, note
    )


def _check_nested(small: Fit, large: Fit) -> None:
    first, second = (np.sort(fit.long(fit.equation()[:1]).ravel()) for fit in (small, large))
    if first.shape != second.shape or not np.allclose(first, second, rtol=1e-9, atol=0):
        raise InputError("The two models were fitted to different data: their y differs.")
    kept = [fit.state.solution.kept for fit in (small, large)]
    weights = [fit.panel.obs_weights is None for fit in (small, large)]
    if abs(kept[0] - kept[1]) > 1e-3 or weights[0] != weights[1]:
        raise InputError(
            "The two likelihoods cannot be compared: the models absorb different effects or gaps "
            f"({kept[0]:,.0f} and {kept[1]:,.0f} degrees of freedom), or only one has obs_weights. "
            "Use wald_test on the larger model."
        )
    extra = set(small.names) - set(large.names)
    # The error model is the Durbin model under the common-factor restriction.
    lagged = {term.variable for term in large.panel.labels.slx}
    if len(small.panel.w_error) == len(large.lag_filter.operators) == 1 and not large.panel.w_error:
        own = small.panel.labels.slx or small.lag_filter.operators
        extra -= {"lambda"} if len(lagged) == len(large.panel.labels.x) and not own else set()
    if extra or len(small.names) == len(large.names):
        raise InputError(
            "Neither model is a special case of the other, so there is no likelihood ratio test. "
            "Compare their aic."
        )
