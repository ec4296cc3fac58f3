"""What the residuals say: goodness of fit, and serial correlation."""

from __future__ import annotations

import numpy as np

from ..core.columns import Array, unit_products
from ..core.hypothesis import HypothesisTest, describe
from ..core.linear import Statistic
from ..estimators.fit import Fit


def reduced_form(fit: Fit) -> Array | None:
    """The residuals of the reduced form; None if ρ is not admissible."""
    return None if fit.lag_filter.radius() >= 1 else fit.lag_filter.inverse() @ fit.residuals


def _squared_correlation(y: Array, residuals: Array) -> float:
    used = np.isfinite(residuals)
    y, fitted = y[used], (y - residuals)[used]
    if fitted.std() <= 1e-12 * np.abs(y).max():  # constant, up to rounding error
        return 0.0
    return float(np.corrcoef(y, fitted)[0, 1] ** 2)


def r_squared(fit: Fit) -> float:
    return _squared_correlation(fit.equation()[0], fit.residuals)


def within_r_squared(fit: Fit) -> float:
    return _squared_correlation(fit.effects.sweep(fit.equation()[:1])[0], fit.residuals)


def in_levels(fit: Fit) -> bool:
    """Whether this is a panel whose residuals are not differences."""
    return fit.panel.t > 1 and not fit.differenced


def serial_test(fit: Fit) -> HypothesisTest | None:
    """A test for serial correlation in the filtered residuals; None if T < 3.

    Without it, successive differences have correlation −1/2. The statistic
    sums each unit's departure from that, so it allows for heteroskedasticity.
    """
    if fit.panel.t < 3 or not in_levels(fit):
        return None
    changes = np.diff(fit.innovations, axis=1)
    scores = unit_products(changes, changes) - (changes[:, 0] ** 2 + changes[:, -1] ** 2) / 2
    scores = scores / 2 + unit_products(changes[:, 1:], changes[:, :-1])
    statistic = Statistic(float(scores.mean() * np.sqrt(len(scores)) / scores.std()))
    return describe(statistic, "Serial correlation", "the errors are uncorrelated over time")


def tests_and_notes(fit: Fit) -> tuple[list[HypothesisTest], list[str]]:
    """The specification tests of a fit, and what a reader should know beside them."""
    serial, notes = serial_test(fit), list(fit.panel.labels.notes)
    if serial is None and in_levels(fit):
        notes.append("The serial-correlation test is skipped: it needs at least 3 periods.")
    elif serial and serial.pvalue < 0.05 and fit.robust != "cluster":
        remedy = "a fixed-effects model with " * bool(fit.components) + 'robust="cluster"'
        notes.append(
            "The residuals are serially correlated, so these standard errors are likely too "
            f"small. Switch to {remedy}."
        )
    return [test for test in (fit.j_test, serial, *fit.ar_tests, fit.level_test) if test], [
        *notes,
        *fit.notes,
    ]
