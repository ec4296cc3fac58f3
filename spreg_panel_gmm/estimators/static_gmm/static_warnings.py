"""The warnings that the data earn a static fit whose method assumes more than they bear out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.arrays.threads import Array
from ...core.numerics.instrument_strength import conditional_f
from ...core.sandwich.records import CovarianceSpec
from ...exceptions import (
    EstimationWarning,
    InputError,
    MisspecificationWarning,
    RootWarning,
    WeakMomentsWarning,
)
from ...fit.record import Fit
from ...inputs.assembly.panel import Panel
from ...thresholds import fits as fit_thresholds
from ...thresholds import gmm as thresholds
from ..common.identification import place_of_instruments
from ..common.recipe import Estimation, Workings
from ..common.standard_errors import serial_warning
from ..common.suggested_calls import fixed_effects_call, varies_over_time
from ..score import score_estimator
from ..score.options import ScoreOptions

_MOST_PARAMETERS_SHOWN = 3


def review(estimation: Estimation) -> Fit:
    """The fit with its first-stage statistics, and with the warnings that it has earned."""
    fit = estimation.fit
    workings = estimation.workings
    if workings is None:
        return fit
    fit = replace(fit, tests=replace(fit.tests, first_stage=_first_stage(fit, workings)))
    warnings = [] if fit.covariance.kind == "cluster" else serial_warning(estimation)
    warnings += _weak_instruments(fit, workings)
    warnings += _two_optima(fit, workings)
    warnings += _far_from_scores(fit)
    return fit.with_remarks(warnings=warnings)


def _name_of_row(panel: Panel, row: int) -> str:
    return panel.parameter_names[row] if panel.labels_or_none else f"betas[{row}]"


def _values_in_words(panel: Panel, parameters: Array, rows: list[int]) -> str:
    return ", ".join(f"{_name_of_row(panel, row)} = {parameters[row]:.3g}" for row in rows)


def _score_call(panel: Panel) -> str:
    """The call that fits the same model by the score estimator."""
    if panel.t == 1:
        return 'method="score", robust="white"'
    return fixed_effects_call(panel)


def _first_stage(fit: Fit, workings: Workings) -> dict[int, float]:
    """The conditional F of each instrumented regressor, by its row."""
    stage = workings.first_stage
    instrumented = range(fit.k)[fit.equation.instrumented_rows]
    if stage is None or not instrumented:
        return {}
    strength = conditional_f(*stage)
    if workings.joint and fit.panel.yend:
        # The quadratic moments identify the lags of y, so yend does not compete with them.
        rows = slice(fit.rows.lags_of_y.start)
        strength[rows] = conditional_f(
            stage.instruments,
            stage.cross[:, rows],
            stage.regressors[rows, rows],
            stage.observations,
        )
    return {row: float(strength[row]) for row in instrumented}


def _weak_instruments(fit: Fit, workings: Workings) -> list[EstimationWarning]:
    floor = fit_thresholds.WEAK_FIRST_STAGE_F
    weak = fit.tests.weak_first_stages
    weak_yend = [row for row in weak if row < fit.rows.yend.stop]
    # Joint GMM identifies the lags of y by quadratic moments too.
    weak_lags = [] if workings.joint else [row for row in weak if row not in weak_yend]
    remedies = []
    if weak_yend:
        remedies.append(f"Give stronger ones {place_of_instruments(fit.panel)}.")
    if weak_lags:
        remedies.append(f"The lags of y need none with {_score_call(fit.panel)}.")
    if not remedies:
        return []
    figures = ", ".join(
        f"{_name_of_row(fit.panel, row)} {weak[row]:.1f}" for row in weak_yend + weak_lags
    )
    return [
        WeakMomentsWarning(
            f"The instruments are weak (first-stage F: {figures}; {floor} is the usual floor), so "
            f"the estimates are biased and their tests unreliable. {' '.join(remedies)}"
        )
    ]


def _spatial_rows(panel: Panel) -> slice:
    """The rows of ρ and λ, which are neighbours in a static model."""
    return slice(panel.rows.rho.start, panel.rows.lam.stop)


def _two_optima(fit: Fit, workings: Workings) -> list[EstimationWarning]:
    """A warning if the moments accept another optimum, which the confidence intervals exclude."""
    rows = list(range(len(fit.parameters))[_spatial_rows(fit.panel)])
    for rival in sorted(workings.rivals(), key=lambda rival: rival.objective):
        distance = np.abs(rival.parameters - fit.parameters)[rows] / fit.std_err[rows]
        fits_as_well = rival.objective < thresholds.RIVAL_OBJECTIVE
        if fits_as_well and distance.max() > thresholds.RIVAL_STANDARD_ERRORS:
            point = _values_in_words(fit.panel, rival.parameters, rows)
            return [
                RootWarning(
                    f"The moments have a second optimum, at {point}, which fits about as well or "
                    f"better (the χ² objective changes by {rival.objective:+.1f}). "
                    "With one matrix for both, rho and lambda can be swapped or offset each "
                    "other, and the standard errors do not cover that. The likelihood chooses "
                    f"better: use {_score_call(fit.panel)}."
                )
            ]
    return []


def _far_from_scores(fit: Fit) -> list[EstimationWarning]:
    """A warning if the J test rejects, and the score estimator gives clearly other estimates."""
    panel = fit.panel
    test = fit.tests.j_test
    on_ridge = {*map(id, panel.w)} & {*map(id, panel.w_error)}
    level = thresholds.J_TEST_LEVEL_ON_RIDGE if on_ridge else thresholds.J_TEST_LEVEL
    if test is None or test.pvalue >= level or not (panel.w or panel.w_error):
        return []
    score_panel, rows = _with_unit_effects(panel)
    score_fit = _by_scores(score_panel)
    if score_fit is None:
        return []

    # A parameter that the score estimator lacks keeps this fit's value, and so is not far.
    by_scores = fit.parameters.copy()
    by_scores[rows] = score_fit.parameters
    smaller_std_err = fit.std_err.copy()
    smaller_std_err[rows] = np.minimum(smaller_std_err[rows], score_fit.std_err)
    shown = _far_rows(fit, by_scores, smaller_std_err)[:_MOST_PARAMETERS_SHOWN]
    if not shown:
        return []
    estimator = "the score estimator"
    if fit.estimates.variance_components:
        estimator += " with fixed effects"
    return [
        MisspecificationWarning(
            f"The J test rejects (χ²({test.df}) = {test.statistic:.1f}, p = {test.pvalue:.2g}), "
            "and the choice of moments matters: this fit has "
            f"{_values_in_words(panel, fit.parameters, shown)}, but "
            f"{estimator} has {_values_in_words(panel, by_scores, shown)}. "
            f"Use {_score_call(panel)}."
        )
    ]


def _far_rows(fit: Fit, other: Array, std_err: Array) -> list[int]:
    """The parameters that are far from the `other` estimates, in size and in standard errors.

    The spatial ones come first, as the slopes follow them.
    """
    panel = fit.panel
    spatial = _spatial_rows(panel)
    radii = np.array([w.radius for w in (*panel.w, *panel.w_error)])
    gap = np.abs(other - fit.parameters)
    gap_that_matters = thresholds.FAR_SHARE_OF_SLOPE * np.abs(other)
    gap_that_matters[spatial] = thresholds.FAR_SHARE_OF_BOUND / radii
    far = (gap > gap_that_matters) & (gap > thresholds.FAR_STANDARD_ERRORS * std_err)
    far[spatial] |= gap[spatial] > thresholds.ALWAYS_FAR_SHARE_OF_BOUND / radii
    far[panel.rows.constant] = False
    rows = np.flatnonzero(far)
    return [*rows[rows >= spatial.start].tolist(), *rows[rows < spatial.start].tolist()]


def _with_unit_effects(panel: Panel) -> tuple[Panel, list[int]]:
    """The model with fixed unit effects in place of random ones, and the rows that it keeps."""
    rows = list(range(panel.rows.lam.stop))
    if panel.t == 1 or panel.effects.units:
        return panel, rows
    columns = [*panel.x, *panel.yend]
    varying = np.flatnonzero(varies_over_time(panel)).tolist()
    fixed = replace(
        panel,
        x=[columns[j] for j in varying if j < len(panel.x)],
        yend=[columns[j] for j in varying if j >= len(panel.x)],
        names=[panel.names[j] for j in varying],
        constant=False,
        effects=replace(panel.effects, units=True),
    )
    return fixed, [*(panel.rows.x.start + j for j in varying), *rows[_spatial_rows(panel)]]


def _by_scores(panel: Panel) -> Fit | None:
    """The score estimator's fit with robust errors; None if it is refused or has no root."""
    options = ScoreOptions(errors=CovarianceSpec("cluster" if panel.t > 1 else "white"))
    try:
        return score_estimator.estimate_if_solved(replace(panel, labels_or_none=None), options)
    except InputError:
        return None
