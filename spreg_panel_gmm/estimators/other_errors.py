"""Other standard errors for the methods that leave `Workings`."""

from __future__ import annotations

from dataclasses import replace

from ..core.influence import covariance_under
from ..core.sandwich import Errors, Sandwich
from ..core.traces import Traces
from ..exceptions import InputError
from . import standard_errors
from .fit import Fit


def check_whole_units(errors: Errors, reason: str) -> None:
    """Refuse errors that take a unit's periods to be independent, or nearly so."""
    whole = [(group.codes == group.codes[:, :1]).all() for group in errors.clusters]
    if errors.kind in ("white", "driscoll_kraay") or (whole and not any(whole)):
        what = "clusters that split a unit" if whole else f'"{errors.kind}" errors'
        raise InputError(
            f'{reason} together, which {what} would miss. Use "cluster", by unit or by groups '
            'of whole units, or "hac"; or fit GM_Panel, which takes them all.'
        )


def under(fit: Fit, errors: Errors, traces: Traces) -> Fit:
    """A fit that still has its workings, with other errors."""
    assert fit.workings
    panel = fit.panel
    period = fit.error_filter.time_effect(panel.n)[:, 0] if panel.time_effects else None
    found = covariance_under(fit.workings.influence, errors, traces, panel.w, panel.w_error, period)
    return standard_errors.apply(fit, errors, found)


def refit(fit: Fit, errors: Errors) -> Fit:
    """Estimate again for the workings, which are too large for every result to keep."""
    panel, options = fit.panel, fit.options
    again = fit if fit.workings else fit.recipe.estimate(panel, options)
    if errors.kind == "classical" and again.robust is None:
        own = Sandwich(again.covariance, again.covariance[0])
        return replace(standard_errors.apply(fit, errors, own), df=None)
    traces = panel.traces(getattr(options, "traces", "auto"), getattr(options, "seed", 0))
    return replace(under(replace(fit, workings=again.workings), errors, traces), workings=None)
