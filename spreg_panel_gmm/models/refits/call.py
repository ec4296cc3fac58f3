"""The call that made a model, and the call that some changes make of it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ...estimators.common.error_choice import ERROR_OPTIONS
from ...exceptions import UnknownOptionError
from ...inputs.assembly.panel import Labels
from ...inputs.formula.request import Request
from .kept_formula import KeptFormula
from .kept_values import keep, restore
from .kept_weights import ids_for, keep_weights, with_ids

FORMULA_ARGUMENTS = ("formula", "data", "unit", "time")
# The options that describe an argument, and so go when it is replaced.
_DESCRIBED_BY = {
    "w": ("name_w",),
    "y": ("name_y",),
    "x": ("name_x",),
    "yend": ("name_yend",),
    "q": ("name_q",),
    "data": ("name_ds",),
    "formula": ("name_y", "name_x", "name_yend", "name_q"),
    "robust": ERROR_OPTIONS,
}


@dataclass(frozen=True)
class Call:
    """The constructor's `arguments` as `keep` leaves them, and any `formula` in place of y and x.

    `later_errors` are the arguments of `with_errors`, in a class whose constructor lacks them.
    """

    arguments: Mapping[str, Any]
    formula: KeptFormula | None = None
    later_errors: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, arguments: Mapping[str, Any], labels: Labels) -> Call:
        """From the arguments of a constructor, and the labels of the panel that it made."""
        arguments = dict(arguments)
        weights = keep_weights(arguments["w"], arguments.get("w_error"), labels.weights)
        kept = {name: value for name, value in weights.items() if name in arguments}
        if "ids" in arguments:
            units = labels.weights.units
            kept["ids"] = units.known if units.given else None
        if "name_w" in arguments and labels.w != "unknown":
            kept["name_w"] = labels.w
        formula = None
        if isinstance(arguments["y"], Request):
            formula = KeptFormula.of(arguments.pop("y"), labels, arguments)
        others = {name: keep(value) for name, value in arguments.items() if name not in kept}
        return cls(others | kept, formula)

    def with_errors(self, options: Mapping[str, Any]) -> Call:
        """The call that gives the standard errors of `with_errors` with these options."""
        errors = {name: keep(options[name]) for name in ERROR_OPTIONS}
        formula = self.formula and self.formula.with_columns(errors)
        if errors.keys() <= self.arguments.keys():
            return Call({**self.arguments, **errors}, formula)
        return replace(self, formula=formula, later_errors=errors)

    def changed(
        self,
        changes: Mapping[str, Any],
        labels: Labels,
        context: Mapping[str, Any],
        unused: Iterable[str],
    ) -> tuple[dict[str, Any], dict[str, Any] | None]:
        """The arguments of the constructor, and those of a `with_errors` that is to follow it.

        The options that the changes leave `unused` go back to their defaults.
        """
        later_errors = self._errors_after(changes)
        self._check_known(changes, later_errors or ())
        outdated = {*unused, *changes}
        for name in changes:
            # Asking for the same kind of errors again does not cancel their clusters or cut-off.
            if not (name == "robust" and _same_word(changes[name], self.arguments[name])):
                outdated.update(_DESCRIBED_BY.get(name, ()))
        arguments = {
            name: restore(name, kept)
            for name, kept in self.arguments.items()
            if name not in outdated
        }
        if "w" in changes:
            if "w_error" in arguments:
                arguments["w_error"] = with_ids(arguments["w_error"], labels.weights.units.known)
            if "ids" in arguments:
                same_data = not changes.keys() & {"y", "data"}
                arguments["ids"] = ids_for(changes["w"], labels, same_data=same_data)
        arguments |= {name: value for name, value in changes.items() if name in self.arguments}
        if self.formula is not None:
            arguments["y"] = self.formula.request(labels, changes, context)
        return arguments, later_errors

    def _errors_after(self, changes: Mapping[str, Any]) -> dict[str, Any] | None:
        if self.later_errors is None or "robust" in changes:
            return None
        return {
            name: changes[name] if name in changes else restore(name, kept)
            for name, kept in self.later_errors.items()
        }

    def _check_known(self, changes: Mapping[str, Any], of_errors: Iterable[str]) -> None:
        valid = [*self.arguments, *(name for name in of_errors if name not in self.arguments)]
        if self.formula is not None:
            valid = [*FORMULA_ARGUMENTS, *(name for name in valid if name != "x")]
        for name in changes:
            if name in valid:
                continue
            if name in FORMULA_ARGUMENTS:
                hint = "This model was fitted without a formula, so change y or x."
            elif name in ("y", "x"):
                hint = "This model was fitted with from_formula, so change formula or data."
            else:
                hint = f"It can change {', '.join(valid)}."
            raise UnknownOptionError(f"update has no option {name!r} for this model. {hint}")


def _same_word(first: Any, second: Any) -> bool:
    return isinstance(first, str) and first == second
