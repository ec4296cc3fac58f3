"""Bring the two ways to call a model, with tables or with a formula, to one form."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ..data.reader import Reader, labelled
from ..data.side_columns import Source
from ..formula import syntax
from ..formula.design import Design, FormulaTables
from ..formula.request import Request, parse
from ..labels.unit_ids import is_reordering
from ..table_types import row_labels
from ..weights.read_weights import ModelWeights, by_label, read_weights
from ..weights.unit_alignment import are_real_ids
from . import model_options
from .model_options import EFFECTS_NAMES, MODEL_NAMES
from .panel import Form


@dataclass(frozen=True)
class ModelInputs:
    """The weights of a model, and its tables by role: "y", "x", "yend" and "q", or None.

    `weights_arguments` are `w` and `w_error` as the user gave them. `wants_constant` is the user's
    choice, which the effects may overrule. The last three fields are for a formula: its
    arguments, its design, and what it made of the data.
    """

    tables: dict[str, Any]
    weights: ModelWeights
    weights_arguments: tuple[Any, Any]
    wants_constant: bool
    request: Request | None = None
    design: Design | None = None
    evaluated: FormulaTables = field(default_factory=FormulaTables)

    def long_table(self, reader: Reader) -> Source | None:
        """The user's long table, once the `reader` has read y; None if y is wide or an array."""
        if self.request is not None:
            request = self.request
            return Source(request.data, request.unit, request.time, self.evaluated.rows)
        index = row_labels(self.tables["y"])
        if index is not None and not reader.wide:
            return Source(pd.DataFrame(index=index))
        return None


def from_tables(y: Any, x: Any, w: Any, options: Mapping[str, Any], form: Form) -> ModelInputs:
    """The inputs of a call to a class's constructor."""
    tables = {"y": y, "x": x, "yend": options.get("yend"), "q": options.get("q")}
    weights = _read_weights(w, y, options, form)
    return ModelInputs(
        tables=tables,
        weights=weights,
        weights_arguments=(w, options.get("w_error")),
        wants_constant=bool(options.get("constant", True)),
    )


def from_formula(request: Request, w: Any, options: Mapping[str, Any], form: Form) -> ModelInputs:
    """The inputs of a call to a class's `from_formula`."""
    parts = syntax.split(request.formula)
    _check_effects_part(parts, options, form)
    _check_endogenous_part(parts, request, options)
    index = labelled(request.data, request.unit, request.time, form.periods)
    weights = _read_weights(w, pd.DataFrame(index=index), options, form)
    # Random unit effects have no level of their own.
    random_units = model_options.has_random_units(options)
    if parts.effects is None:
        effects = model_options.effects_of(options, form)
        effects = replace(effects, units=effects.units and not random_units)
        absorbs = model_options.absorbs_constant(effects, {}, form)
    else:
        absorbs = sum(not term.slope for term in parts.effects) > random_units
    design = parse(
        request,
        parts,
        weights,
        absorbs_constant=absorbs,
        panel=form.periods,
        gaps=form.gaps,
        keeps_periods=form.gaps and model_options.ties_periods(options, form),
    )
    evaluated = design.fit(request.data, index)
    return ModelInputs(
        tables={"yend": options.get("yend"), "q": options.get("q"), **evaluated.tables},
        weights=weights,
        weights_arguments=(w, options.get("w_error")),
        wants_constant=design.constant if request.constant is None else bool(request.constant),
        request=request,
        design=design,
        evaluated=evaluated,
    )


def _read_weights(w: Any, y: Any, options: Mapping[str, Any], form: Form) -> ModelWeights:
    may_lack_weights = form.gaps or not form.periods
    return read_weights(
        w,
        model_options.error_weights(options, form),
        options.get("ids"),
        table=y if may_lack_weights else None,
        periods=form.periods,
        varying=form.general,
        data_rows=row_labels(y),
    )


def _check_effects_part(parts: syntax.FormulaParts, options: Mapping[str, Any], form: Form) -> None:
    if parts.effects is None:
        return
    if not form.periods:
        raise InputError(
            "A cross-section's formula has no | part. Add a dummy for each group with C(group)."
        )
    if not form.general:
        raise InputError(
            "This class's formula has no | part, as the class and time_effects choose the "
            "effects. GM_Panel.from_formula takes effects after |."
        )
    if options.get("effects", "twoway") != "twoway":
        raise InputError("Name the effects after | or in effects=, not both.")


def _check_endogenous_part(
    parts: syntax.FormulaParts, request: Request, options: Mapping[str, Any]
) -> None:
    if "yend" not in parts.texts:
        if options.get("yend") is not None and request.unit is not None:
            raise InputError("Name endogenous regressors in the formula, as in y ~ x + [x2 ~ z].")
        return
    if "yend" not in options:
        raise InputError(
            "This model takes no endogenous regressors. Use GM_ComboFE or GM_ComboRE "
            "with w=[] and the weights in w_error."
        )
    if options["yend"] is not None or options["q"] is not None:
        raise InputError("Give endogenous regressors in the formula or as yend, not both.")


def check_no_unused_ids(data: pd.DataFrame, known: pd.Index | None) -> None:
    """Refuse rows taken in order if a column has the weights' ids in another order."""
    if not are_real_ids(known):
        return
    for j, (name, dtype) in enumerate(data.dtypes.items()):
        if pd.api.types.is_float_dtype(dtype) or str(dtype) == "geometry":
            continue
        column = pd.Index(data.iloc[:, j].astype(str))
        if column.is_unique and is_reordering(column, known):
            raise InputError(
                f"Column {name!r} holds the weights' ids in another order than the weights. "
                f"Pass unit={name!r} to match the rows by it, or drop it if it is not the id."
            )


def remedy_for_gaps(request: Request | None, options: Mapping[str, Any], form: Form) -> str:
    """What to do about missing cells, for a class that takes none: a call of `GM_Panel`."""
    if not form.periods:
        return "Fill them in, or leave those units out of both the data and the weights."
    if request is None:
        function, arguments = "GM_Panel", ["y", "x", "w"]
    else:
        function, arguments = "GM_Panel.from_formula", [repr(request.formula), "data", "w"]
        if request.unit is not None:
            arguments += [f"unit={request.unit!r}", f"time={request.time!r}"]
    effects = EFFECTS_NAMES[form.unit_effects, bool(options.get("time_effects"))]
    has_slx = bool(options.get("slx_lags"))
    has_lag = form.lags and bool(by_label(options.get("w")))
    has_error = form.errors and bool(options.get("w_error") is None or by_label(options["w_error"]))
    arguments += [f"model={MODEL_NAMES[has_lag, has_slx, has_error]!r}", f"effects={effects!r}"]
    if has_slx:
        arguments.append(f"slx_lags={options['slx_lags']}")
        if not isinstance(choice := options.get("slx_vars", "all"), str):
            arguments.append(f"slx_vars={np.asarray(choice).tolist()}")
        elif choice.lower() != "all":
            arguments.append(f"slx_vars={choice!r}")
    own_objects = ["ids", "yend", "q", "w_error"] if has_error else ["ids", "yend", "q"]
    arguments += [f"{name}={name}" for name in own_objects if options.get(name) is not None]
    return f"This class needs every cell. GM_Panel takes gaps: {function}({', '.join(arguments)})."
