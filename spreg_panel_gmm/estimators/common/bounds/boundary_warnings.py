"""Say why ρ or λ has ended on a bound, what is withheld there, and what to fit instead."""

from __future__ import annotations

from collections.abc import Iterator

from ....core.spatial.operators import Operator
from ....exceptions import BoundaryWarning, EstimationWarning
from ....fit.parts import Side
from ....fit.record import Fit
from ....messages import few
from ....thresholds import fits as thresholds
from ..identification import names_for_messages, place_of_instruments
from .whole_range import FittedFilter

_NOT_HELD = (
    "This method does not hold it inside, and weak instruments or a wrong model take it there. "
    "GM_Panel needs no such instruments."
)


def boundary_warnings(fit: Fit, *, general: bool) -> Iterator[EstimationWarning]:
    """Warn of each filter that is on its boundary. A `general` estimator can estimate a decay."""
    panel = fit.panel
    given = panel.labels_or_none.weights.lag.values() if panel.labels_or_none else panel.w
    error_option = "w" if list(given) == panel.w_error else "w_error"
    filters = [
        ("rho", FittedFilter.of_lags(fit), "w", ", and the model has no impacts"),
        ("lambda", FittedFilter.of_errors(fit), error_option, ""),
    ]
    for name, spatial, option, also_withheld in filters:
        sides = set(spatial.bounds().values())
        if not (sides or spatial.reach() >= 1):
            continue
        remedy = _remedy(option, spatial.matrices, general and panel.decay is None)
        if sides:
            cause = _cause(fit, sides, spatial.matrices)
            if weak := _weakly_instrumented(fit):
                cause = f"The instruments of {few(weak)} are weak, which can take it there."
                remedy = f"Give stronger ones {place_of_instruments(panel)}."
            finding = (
                "on the boundary of its admissible range. It has no p-value or interval"
                f"{also_withheld}. {cause}"
            )
        else:
            finding = f"outside the boundary of its admissible range{also_withheld}. {_NOT_HELD}"
        values = ", ".join(f"{value:.4g}" for value in spatial.coefficients)
        yield BoundaryWarning(f"{name} = {values} is {finding} {remedy}")


def _weakly_instrumented(fit: Fit) -> list[str]:
    """The names of those of yend whose first stage is weak."""
    rows, names = fit.rows.yend, names_for_messages(fit.panel)
    return [names[row] for row in fit.tests.weak_first_stages if rows.start <= row < rows.stop]


def _share_linked(matrices: list[Operator]) -> float:
    """The share of all pairs of units that the densest of the weights links."""
    return max(w.links / (w.n * (w.n - 1)) for w in matrices)


def _cause(fit: Fit, sides: set[Side], matrices: list[Operator]) -> str:
    share = _share_linked(matrices)
    if share > thresholds.FAR_REACHING_WEIGHTS:
        return (
            f"The weights link each unit to {share:.0%} of the others. If they fall off too slowly "
            "with distance, as 1/d often does, no coefficient can match how near units go together."
        )
    if sides == {"lower"}:
        return "Neighbours are more unlike than these weights can explain, or the model is wrong."
    if fit.panel.t > 1 and not fit.panel.effects.spans_periods:
        return "Without period effects, shocks that are common to all units pass for spillovers."
    return (
        "Neighbours are more alike than these weights can explain, as when the model lacks a "
        "trend or a shock that spans the map."
    )


def _remedy(option: str, matrices: list[Operator], can_estimate: bool) -> str:
    """A refit with weights from `places`, which stands for the user's map or coordinates."""
    is_dense = _share_linked(matrices) > thresholds.FAR_REACHING_WEIGHTS
    neighbours = min(thresholds.SUGGESTED_NEIGHBOURS, (matrices[0].n - 1) // 2)
    kind = "weights that fall off faster" if is_dense else "other weights"
    remedy = f"Try {kind}, as in update({option}=weights_distance(places, alpha=2, k={neighbours}))"
    if can_estimate and option == "w":
        remedy += ', or let alpha="estimate" choose the decay'
    return f"{remedy}; places is your map or its coordinates."
