"""Check and align the arguments of a public class, and assemble a `Panel` from them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.absorption.effects import Effects
from ...core.arrays.threads import Array
from ...core.spatial.by_period import ByPeriod
from ...core.spatial.operators import Operator
from ...exceptions import EstimationWarning, InputError
from ...limits import MAX_REGRESSORS, check_size
from ...messages import few
from ..data.categories import level_warnings
from ..data.difference_code import difference_code
from ..data.numeric_columns import take_or_fill
from ..data.reader import Reader
from ..data.side_columns import Cells, private_copy
from ..formula.request import Request
from ..weights.building.decay import DescribedGraph, DistanceDecay
from ..weights.read_weights import ModelWeights, read_inner_matrices
from . import input_warnings, model_options, numbering, sources
from .groupings import read_effects
from .panel import Form, Labels, Panel
from .slx_terms import build_slx, unlagged_endogenous
from .sources import ModelInputs
from .variables import Variables, check_not_all_missing, choose_names, is_constant

# The options that add a part to the summary.
_SUMMARY_OPTIONS = ("vm", "latex", "spat_impacts")


def prepare(y: Any, x: Any, w: Any, options: Mapping[str, Any], form: Form) -> Panel:
    """Validate and align everything. `y` may be a formula's `Request`, which also holds x."""
    if isinstance(y, Request):
        inputs = sources.from_formula(y, w, options, form)
    else:
        inputs = sources.from_tables(y, x, w, options, form)
    panel = _assemble(inputs, options, form)
    if form.general:
        panel = model_options.with_general_options(panel, options)
    panel.labels.warnings.extend(_group_warnings(panel))
    panel = _with_private_source(panel)
    lag_options = "time_lag and spacetime_lag" if form.general else "time_lags"
    check_size(panel.memory, MAX_REGRESSORS, "time lags", f"Lower {lag_options}.")
    check_names(panel.parameter_names)
    return _with_inner_matrices(panel, options)


def check_names(names: list[str]) -> None:
    """Refuse two parameters of one name."""
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(
            f"Several parameters would be called {few(sorted(repeated))}. Drop the duplicate "
            "column if it is the same variable twice (collinear), or else rename it."
        )


def _assemble(inputs: ModelInputs, options: Mapping[str, Any], form: Form) -> Panel:
    """The panel of the model's variables, weights and effects."""
    reader, y = _read_y(inputs, options, form)
    cells = Cells(reader.units.n, reader.t, reader, inputs.long_table(reader))
    effects = model_options.fixed_part(_effects(inputs, cells, options, form), options)
    weights, by_period = _weights_in_periods(inputs.weights, reader, cells)

    notes = list(inputs.evaluated.notes)
    x = _read_role("x", inputs, reader, options, notes)
    yend = _read_role("yend", inputs, reader, options, notes)
    q = _read_role("q", inputs, reader, options, notes)
    if form.gaps:
        check_not_all_missing(y, x, yend, q)

    rounding = _named_rounding(inputs, [*y.names, *x.names, *yend.names])

    # A constant column in x asks for a constant, which takes its place.
    varying = [not is_constant(column) for column in x.columns]
    wants_constant = inputs.wants_constant or not all(varying)
    constant = wants_constant and not model_options.absorbs_constant(effects, options, form)
    notes += _notes_on_constants(x.names, varying, constant)
    x = x.only(varying)

    written_ranks = inputs.evaluated.written_ranks.get("x")
    operators = weights.lag or weights.error
    unlagged = unlagged_endogenous(yend, q, inputs.design, operators, by_period, options)
    slx = build_slx(x, varying, written_ranks, operators, by_period, options)

    warnings = _warnings(inputs, reader, weights, y, x)
    if form.gaps:
        names, columns = [*x.names, *yend.names, *q.names], [*x.columns, *yend.columns, *q.columns]
        regressors = dict(zip(names, columns, strict=True))
        has_formula = inputs.design is not None
        warnings += input_warnings.lost_units(reader, y.columns[0], regressors, formula=has_formula)

    has_dynamic_tables = inputs.design is None and model_options.has_time_lag(options, form)
    labels = Labels(
        reader=reader,
        weights=weights,
        formula=inputs.design,
        y=y.names[0],
        x=x.names,
        varying=varying,
        slx=slx.terms,
        yend=yend.names,
        q=q.names,
        found={"x": x.table_names, "yend": yend.table_names, "q": q.table_names},
        notes=notes + slx.notes + unlagged.notes,
        warnings=warnings,
        data_set=options.get("name_ds") or "unknown",
        w=options.get("name_w") or _description(inputs.weights_arguments[0]),
        shown=frozenset(name for name in _SUMMARY_OPTIONS if options.get(name)),
        source=cells.source,
        rounding=rounding,
        carried=model_options.carried_options(options, form),
        differenced=difference_code(inputs.tables, reader) if has_dynamic_tables else {},
        unlagged=unlagged.names,
    )
    return Panel(
        y=y.columns[0],
        x=[*x.columns, *slx.columns],
        w=list(weights.lag.values()) if form.lags else [],
        w_error=list(weights.error.values()),
        names=[*x.names, *(term.name for term in slx.terms), *yend.names],
        yend=yend.columns,
        q=q.columns,
        constant=constant,
        effects=effects,
        by_period=by_period,
        decay=weights.decay,
        labels_or_none=labels,
        **model_options.lag_fields(options, form),
    )


def _description(w: Any) -> str:
    """How the weights were built, if they say so."""
    if isinstance(w, DistanceDecay):
        return w.description()
    return w.description if isinstance(w, DescribedGraph) else "unknown"


def _read_y(
    inputs: ModelInputs, options: Mapping[str, Any], form: Form
) -> tuple[Reader, Variables]:
    """y, and the reader for the other tables, whose periods y has set."""
    reader = Reader(
        inputs.weights.units,
        panel=form.periods,
        gaps=form.gaps,
        skipped=model_options.has_time_lag(options, form),
        remedy=sources.remedy_for_gaps(inputs.request, options, form),
    )
    columns, table_names = reader.read(inputs.tables["y"], "y", variables=1)
    if inputs.request is not None and not reader.matched_by_id:
        sources.check_no_unused_ids(inputs.request.data, reader.units.known)
    if form.periods and reader.t < 2:
        raise InputError(
            "Too few periods: a panel needs at least 2, but the data have 1, as y has just one "
            f"value for each of the {reader.units.n:,} units. Stack the periods in rows, or give y "
            "one column per period. If they are stacked, build the weights on one period's rows, "
            "and not on the long table. For a cross-section use GM_SARAR."
        )
    names = choose_names("y", options.get("name_y"), table_names or ["dep_var"], 1, reader.t)
    return reader, Variables(columns, names, table_names)


def _read_role(
    role: str, inputs: ModelInputs, reader: Reader, options: Mapping[str, Any], notes: list[str]
) -> Variables:
    """The variables of "x", "yend" or "q". Any note on their names is added to `notes`."""
    columns: list[Array] = []
    table_names: list[str] = []
    if inputs.tables[role] is not None:
        columns, table_names = reader.read(inputs.tables[role], role)
    user_names = options.get(f"name_{role}")
    names = choose_names(role, user_names, table_names, len(columns), reader.t)
    # A formula sorts its columns by degree, but the user's names follow it as written.
    ranks = inputs.evaluated.written_ranks.get(role)
    if user_names is not None and ranks is not None and (np.diff(ranks) < 0).any():
        names = [names[rank] for rank in ranks]
        pairs = ", ".join(f"{new} is {old}" for new, old in zip(names, table_names, strict=True))
        notes.append(f"name_{role} follows the formula as written: {pairs}.")
    return Variables(columns, names, table_names)


def _named_rounding(inputs: ModelInputs, names: list[str]) -> pd.DataFrame | None:
    """The formula's rounding errors by the names of y, x and yend. A yend may not be its own."""
    rounding = inputs.evaluated.rounding
    if rounding is None:
        return None
    own_names = names[: len(rounding)]
    return pd.DataFrame(rounding, own_names, own_names)


def _effects(inputs: ModelInputs, cells: Cells, options: Mapping[str, Any], form: Form) -> Effects:
    """The effects that the formula names after `|`, or else those of the class and its options."""
    if inputs.design is not None and inputs.design.effects is not None:
        return read_effects(cells, inputs.design.effects)
    return model_options.effects_of(options, form)


def _weights_in_periods(
    weights: ModelWeights, reader: Reader, cells: Cells
) -> tuple[ModelWeights, dict[Operator, ByPeriod]]:
    """The weights over the data's periods, and the periods' own for those that change."""
    if not weights.schedules:
        return weights, {}
    periods = reader.periods if reader.labelled_periods else reader.t
    weights = weights.within(periods, cells.given_periods)
    return weights, weights.by_period(periods, cells.given_periods)


def _notes_on_constants(names: list[str], varying: list[bool], constant: bool) -> list[str]:
    dropped = [name for name, varies in zip(names, varying, strict=True) if not varies]
    if not dropped:
        return []
    fate = "replaced by CONSTANT" if constant else "dropped, as the effects absorb it"
    return [f"A constant column in x ({', '.join(dropped)}) was {fate}."]


def _warnings(
    inputs: ModelInputs,
    reader: Reader,
    weights: ModelWeights,
    y: Variables,
    x: Variables,
) -> list[EstimationWarning]:
    """The warnings about the weights, the formula and the order of the rows."""
    rows_by_unit = _rows_by_unit(inputs, reader)
    return [
        *weights.warnings,
        *inputs.evaluated.warnings,
        *input_warnings.sorted_by_unit(reader, [*y.columns, *x.columns]),
        *numbering.matched_by_row_numbers(reader, weights, y.columns[0]),
        *numbering.part_of_numbered_map(weights, rows_by_unit, y.columns[0]),
        *input_warnings.misspelt_links(weights, rows_by_unit),
        *input_warnings.alphabetical_periods(reader),
        *input_warnings.keyed_by_period(inputs.weights_arguments, reader),
        *input_warnings.rounded_weights(weights),
    ]


def _rows_by_unit(inputs: ModelInputs, reader: Reader) -> Array:
    """How many rows the user's table has for each unit."""
    if reader.order is None:
        return np.full(reader.units.n, reader.t)
    rows = reader.order
    if inputs.evaluated.rows is not None:  # a formula's lags add rows of their own
        rows = take_or_fill(inputs.evaluated.rows, rows, -1)
    return (rows >= 0).reshape(-1, reader.units.n).sum(axis=0)


def _group_warnings(panel: Panel) -> list[EstimationWarning]:
    """The warnings about the labels of the effects' groups and of the regimes."""
    groups = [group for group in panel.effects.groups if group.slope is None]
    if panel.regimes is not None:
        groups.append(panel.regimes)
    return [warning for group in groups for warning in level_warnings(group.levels, group.name)]


def _with_private_source(panel: Panel) -> Panel:
    """The panel with a copy of the user's table, for columns that are named after the fit."""
    source = panel.labels.source
    if source is None:
        return panel
    source = replace(source, table=private_copy(source.table))
    return replace(panel, labels_or_none=replace(panel.labels, source=source))


def _with_inner_matrices(panel: Panel, options: Mapping[str, Any]) -> Panel:
    """The panel with the user's own inner matrices, if there are any."""
    option = model_options.inner_matrices_option(options)
    if option is None:
        return panel
    units = panel.labels.weights.units
    zero_diagonal = bool(options.get("robust"))
    return replace(panel, inner=read_inner_matrices(options[option], units, option, zero_diagonal))
