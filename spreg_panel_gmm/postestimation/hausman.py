"""The Hausman test of random against fixed effects."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from ..core.columns import Array, gram
from ..core.hypothesis import HypothesisTest, describe
from ..core.linear import Statistic, inverse_root
from ..core.operators import apply
from ..estimators.fit import Fit, fit_of
from ..estimators.random_effects import split
from ..exceptions import InputError
from ..inputs.ids import few, locate
from ..inputs.options import check_choice

_NULL = "the unit effects are uncorrelated with the regressors, so random effects is consistent"


def hausman(
    fe: Any, re: Any, *, method: Literal["between", "difference"] = "between"
) -> HypothesisTest:
    """Test a random-effects model against its fixed-effects counterpart.

    Parameters
    ----------
    fe : GM_ErrorFE, GM_ComboFE or GM_LagFE
        The fixed-effects fit.
    re : GM_ErrorEC, GM_ComboRE or GM_LagRE
        The random-effects fit of the same equation, which may add regressors
        that are constant over time.
    method : {"between", "difference"}
        "between" contrasts `fe` with the between part of `re`. The two are
        uncorrelated, so their covariances add, and the test is valid for any `fe`,
        robust or more efficient than `re`. With one set of variance components it
        equals the textbook statistic. "difference" is the textbook formula on the two
        fits; if their covariances' difference is not positive definite, it tests
        only the directions in which it is positive, and says so.

    Returns
    -------
    HypothesisTest
        The chi-squared test on the coefficients that both models have.

    Examples
    --------
    >>> from spreg_panel_gmm import GM_ErrorEC, GM_ErrorFE, datasets, hausman
    >>> panel = datasets.load_st_louis()
    >>> fe = GM_ErrorFE.from_formula("HR ~ RDAC + PE", panel.data, panel.w)
    >>> re = GM_ErrorEC.from_formula("HR ~ RDAC + PE", panel.data, panel.w)
    >>> hausman(fe, re).pvalue < 0.01
    True
    """
    check_choice("method", method, ("between", "difference"))
    try:
        fixed, random = fit_of(fe), fit_of(re)
        paired = fixed.effects.units and not fixed.skipped and bool(random.components)
    except InputError:
        paired = False
    if not paired or not (fixed.panel.given_labels and random.panel.given_labels):
        raise InputError(
            "hausman(fe, re) needs a fixed-effects model first and a random-effects model second; "
            f"got {type(fe).__name__} and {type(re).__name__}."
        )
    return _contrast(fixed, random, method)


def _contrast(fe: Fit, re: Fit, method: str) -> HypothesisTest:
    shared = _shared_rows(fe, re)
    slopes, covariance = fe.parameters[: fe.k], fe.covariance[: fe.k, : fe.k]
    root = inverse_root(covariance)
    gains, directions = np.linalg.eigh(
        root @ (covariance - re.covariance[np.ix_(shared, shared)]) @ root.T
    )
    positive = gains > 1e-8
    problem = "The difference of the two covariance matrices is not positive definite"
    if method == "between":
        note = "" if positive.all() else f"{problem}; this form of the test does not rely on it."
        return describe(
            _between_contrast(re, shared, slopes, covariance), "Hausman test", _NULL, note
        )
    if not positive.any():
        raise InputError(
            f'{problem} in any direction. Use method="between", which does not need it.'
        )
    contrast = (directions.T @ root @ (slopes - re.parameters[shared]))[positive]
    statistic = Statistic(float(contrast**2 @ (1 / gains[positive])), int(positive.sum()))
    note = (
        f"{problem}, so only {positive.sum()} of {fe.k} directions are tested. "
        'Prefer method="between".'
    )
    return describe(statistic, "Hausman test", _NULL, "" if positive.all() else note)


def _shared_rows(fe: Fit, re: Fit) -> list[int]:
    """The rows of `re` that match the coefficients of `fe`, once the two are seen to be a pair."""
    first, second = fe.panel, re.panel
    order = locate(fe.panel.labels.reader.unit_labels, re.panel.labels.reader.unit_labels)
    order = order if (order >= 0).all() else np.arange(second.n)
    if first.y.shape != second.y.shape or not np.allclose(
        first.y, second.y[order], rtol=1e-6, atol=0
    ):
        raise InputError("The two models were fitted to different data: their y differs.")
    if first.time_effects != second.time_effects:
        raise InputError(
            "Only one of the models has time effects. Give both the same time_effects."
        )
    own, other = fe.names[: fe.k], re.names[: re.k]
    varying = split(second, re.options)[0][0].positions
    lone = set(own) ^ {other[j] for j in varying}
    if lone or not own:
        raise InputError(
            "The two models must have the same time-varying regressors, and at least one; "
            f"only one model has {few(sorted(lone)) if own else 'any'}."
        )
    return [other.index(name) for name in own]


def _between_contrast(re: Fit, shared: list[int], slopes: Array, covariance: Array) -> Statistic:
    """How badly the fixed-effects slopes fit the filtered unit means."""
    part = split(re.panel, re.options)[0][1]
    equation = apply(re.error_filter, [part.y, *part.regressors])
    exogenous = np.flatnonzero(part.positions < re.panel.constant + len(re.panel.x))
    instruments = [*(equation[1 + j] for j in exogenous), *part.instruments]
    # In these coordinates the between moments have the covariance σ₁²·I.
    root = inverse_root(gram(instruments))
    whitened = np.zeros((len(root), 1 + re.k))
    whitened[:, [0, *(1 + part.positions)]] = root @ gram(instruments, equation)
    own = whitened[:, [1 + j for j in range(re.k) if j not in shared]]
    basis = own @ inverse_root(own.T @ own).T
    size = np.linalg.norm(whitened, axis=0)
    whitened -= basis @ (basis.T @ whitened)
    whitened *= np.linalg.norm(whitened, axis=0) > 1e-7 * size
    design = whitened[:, [1 + j for j in shared]]
    products = design.T @ design
    score = design.T @ whitened[:, 0] - products @ slopes
    variance = re.parameters[-1]
    if re.panel.w_error:
        # The error moments leave out the degrees of freedom that the between fit uses.
        variance *= re.panel.n / max(re.panel.n - len(part.regressors), 1)
    root = inverse_root(variance * products + products @ covariance @ products)
    if not len(root):
        raise InputError(
            "No shared regressor varies between the units, so there is nothing to test."
        )
    return Statistic(float(np.sum((root @ score) ** 2)), len(root))
