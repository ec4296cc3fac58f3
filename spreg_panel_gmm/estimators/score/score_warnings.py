"""What the general panel estimator warns of and remarks on."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...core.arrays.threads import Array
from ...core.quasi_score.time_filter import AutoregressiveFilter
from ...exceptions import (
    ApproximationWarning,
    ConvergenceWarning,
    EstimationWarning,
    RootWarning,
    SerialCorrelationWarning,
    WeakMomentsWarning,
)
from ...fit.parts import Remarks
from ...fit.record import Fit
from ...messages import few
from ...thresholds import fits as thresholds
from ..common.dynamic_advice import remedies
from ..common.dynamic_advice.dynamic_model import DynamicModel
from ..common.identification import names_for_messages, place_of_instruments
from .equation_builder import EquationBuilder
from .options import Method
from .root_choice import ScoreRoot
from .score_refusals import remedy_for_costly_gaps
from .second_optimum import unsettled


def remarks(fit: Fit, builder: EquationBuilder, root: ScoreRoot, method: Method) -> Remarks:
    """The settings that the summary shows, the notes, and the warnings that this fit has earned."""
    notes = [
        *_unseen_unit_notes(builder),
        *_singleton_notes(builder),
        *_other_optimum_notes(fit, root),
        *_likelihood_notes(builder, root, method),
    ]
    warnings = [
        *_root_warnings(fit, builder, root),
        *_serial_warnings(fit),
        *_instrument_warnings(fit),
        *_gap_warnings(builder, root),
        *_accuracy_warnings(builder, root),
    ]
    return Remarks(settings=_settings(builder, root, method), notes=notes, warnings=warnings)


def _settings(builder: EquationBuilder, root: ScoreRoot, method: Method) -> dict[str, str]:
    panel, gaps = builder.panel, builder.gaps
    kind = "Effects" if panel.unit_effects == "fixed" else "Fixed effects"
    settings = {"Method": method, kind: ", ".join(panel.effects.names) or "none"}
    gap_count = int(gaps.cells[:, builder.skipped :].sum())
    if gap_count:
        settings["Gaps"] = (
            f"{gap_count:,} of {gaps.observed.size:,} cells, taken as "
            f"{'absent' if gaps.absent else 'unobserved'}; "
            f"{root.residual_df:,.0f} degrees of freedom left before the parameters"
        )
    if panel.by_period:
        settings["Changing weights"] = "each period has its own; their mean is described above"
    if isinstance(builder.layout.time_filter, AutoregressiveFilter):
        settings["Serial filter"] = f"AR(1), psi = {builder.layout.time_filter.psi:.4f}"
    if panel.obs_weights is not None:
        settings["Observation weights"] = "given"
    return settings


def _theta_in_words(fit: Fit, theta: Array) -> str:
    names = names_for_messages(fit.panel)[fit.rows.lags_of_y.start : fit.rows.lam.stop]
    return ", ".join(f"{name} = {value:.3f}" for name, value in zip(names, theta, strict=True))


def _unseen_unit_notes(builder: EquationBuilder) -> Iterator[str]:
    if not (builder.gaps.unobserved and (builder.layout.lags or builder.slx)):
        return
    count = np.count_nonzero(~builder.gaps.observed.any(axis=1))
    if count:
        yield (
            f"{count:,} unit(s) of the weights have no observation. They still act on their "
            "neighbours, so their part of each spatial lag is estimated, period by period, which "
            'raises R² as further effects would. If they do not act, use missing="absent".'
        )


def _singleton_notes(builder: EquationBuilder) -> Iterator[str]:
    if builder.balanced:
        return
    labels, observed = builder.panel.labels_or_none, builder.gaps.observed
    units, periods = labels.axes(builder.skipped) if labels else map(range, observed.shape)
    levels = {"unit": units, "period": periods}
    levels |= {group.name: group.levels for group in builder.panel.effects.groups}
    for term in builder.effect_terms:
        singletons = np.flatnonzero(term.counts(observed) == 1)
        is_slope = np.ndim(term.values) > 0
        if len(singletons) and not is_slope:
            yield (
                f"{len(singletons):,} singleton(s) in the {term.name} effects, whose one "
                f"observation is fitted exactly: {few(levels[term.name][j] for j in singletons)}."
            )


def _other_optimum_notes(fit: Fit, root: ScoreRoot) -> Iterator[str]:
    for other in root.others:
        yield (
            f"Another solution lies near {_theta_in_words(fit, other.theta)}; "
            f"its quasi-log-likelihood is {other.deficit:.2f} lower."
        )


def _likelihood_notes(builder: EquationBuilder, root: ScoreRoot, method: Method) -> Iterator[str]:
    gaps_reach_neighbours = builder.gaps.unobserved and (builder.layout.lags or builder.slx)
    if gaps_reach_neighbours and method == "qml" and not builder.panel.dynamic:
        yield (
            f"The likelihood covers the {root.residual_df:,.0f} degrees of freedom that the gaps "
            "leave this model. Compare logll, aic and schwarz only with models that keep as many."
        )


def _root_warnings(
    fit: Fit, builder: EquationBuilder, root: ScoreRoot
) -> Iterator[EstimationWarning]:
    if not root.solved:
        remedy = "Simplify the model."
        if root.theta[builder.layout.phi].sum() > thresholds.NEAR_UNIT_ROOT:
            in_differences = remedies.for_unit_root(fit, DynamicModel(fit.equation.given_panel))
            remedy = f"That is common with phi near 1. {in_differences}"
        yield RootWarning(
            f"The moments have no root. The estimates ({_theta_in_words(fit, root.theta)}) only "
            f"come nearest to one, and their standard errors are not reliable. {remedy}"
        )
    if unsettled(root, fit.covariance.matrix):
        second = root.others[0]
        remedy = "Compare with other weights, or with fewer spatial terms."
        if builder.layout.lag and builder.layout.error:
            remedy = "Use a model with only a lag or an error, or other w_error."
        yield RootWarning(
            f"There is a second solution, near {_theta_in_words(fit, second.theta)}, and the data "
            f"do not settle the choice: its quasi-log-likelihood is only {second.deficit:.2f} "
            f"lower. The standard errors are widened to cover it. {remedy}"
        )


def _serial_warnings(fit: Fit) -> Iterator[EstimationWarning]:
    serial = fit.tests.serial
    if serial and serial.pvalue < thresholds.SERIAL_CORRELATION_LEVEL:
        remedy = remedies.for_serial_correlation(fit, DynamicModel(fit.equation.given_panel))
        yield SerialCorrelationWarning(
            f"The residuals are serially correlated (z = {serial.statistic:.1f}), "
            f"which biases the lags of y. {remedy}"
        )


def _instrument_warnings(fit: Fit) -> Iterator[EstimationWarning]:
    floor = thresholds.WEAK_FIRST_STAGE_F
    weak = fit.tests.weak_first_stages
    if weak:
        names = names_for_messages(fit.panel)
        figures = ", ".join(f"{names[row]} {f:.1f}" for row, f in weak.items())
        yield WeakMomentsWarning(
            f"The instruments are weak (first-stage F: {figures}; {floor} is the usual floor), so "
            "the estimates are biased and their tests unreliable. Give stronger ones "
            f"{place_of_instruments(fit.panel)}."
        )


def _gap_warnings(builder: EquationBuilder, root: ScoreRoot) -> Iterator[EstimationWarning]:
    has_lags = builder.layout.lags or builder.slx
    complete = builder.complete_df
    few_left = root.residual_df < thresholds.LEAST_SHARE_OF_COMPLETE_DF * complete
    if builder.gaps.unobserved and has_lags and few_left:
        yield WeakMomentsWarning(
            f"The gaps and effects leave {root.residual_df:,.0f} of the {complete:,} degrees "
            f"of freedom of a complete panel ({root.residual_df / complete:.0%}). An unobserved "
            f"cell costs one more for each lag that it enters. {remedy_for_costly_gaps(builder)}"
        )


def _accuracy_warnings(builder: EquationBuilder, root: ScoreRoot) -> Iterator[EstimationWarning]:
    if not builder.balanced and root.trace_error > thresholds.BUDGETED_TRACE_NOISE:
        yield ApproximationWarning(
            f"Approximate traces add noise of about {root.trace_error:.2f} standard errors, which "
            "the standard errors allow for. Compare with another seed."
        )
    if not root.sweep_converged:
        yield ConvergenceWarning(
            "Sweeping out the effects and gaps did not converge. Absorb fewer effects."
        )
