"""Assemble a `Panel` from the arguments of a public or a Base class."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..core.columns import Array, from_long
from ..core.effects import Effects
from ..core.operators import Operator, lag_with_gaps
from ..exceptions import InputError, RowOrderWarning
from ..limits import MAX_REGRESSORS, check_size
from .formulas import Request, check_no_unused_ids, evaluate
from .graphs import matrix_of
from .ids import few
from .panel import Form, Labels, Panel, SpatialTerm, indexed
from .tables import Reader
from .weights import read_inner_matrices, read_weights
from .wide import wide_names

# What `from_arrays` reads from a Base class's options, beside the lags of y.
ARRAY_OPTIONS = ("w_error", "yend", "q", "time_effects", "inner_matrices")
LAG_OPTIONS = ("time_lags", "spat_lag", "spacetime_lag")


def with_slx(x: Sequence[Array], terms: Sequence[SpatialTerm]) -> list[Array]:
    """The regressors, then their SLX terms."""
    columns = list(x)
    for term in terms:
        column = x[term.variable]
        for _ in range(term.order):
            column = lag_with_gaps(term.operator, column)
        columns.append(column)
    return columns


def _names(given: Any, found: list[str], count: int, t: int, option: str, prefix: str) -> list[str]:
    if given is None:
        return found or [f"{prefix}{j + 1}" for j in range(count)]
    names = [given] if isinstance(given, str) else list(given)
    if len(names) == count * t != count:
        return wide_names(names, t, option) or [f"{prefix}{j + 1}" for j in range(count)]
    if len(names) != count:
        raise InputError(
            f"{option} has {len(names)} name(s) for {count} variable(s). Give one for each."
        )
    return [str(name) for name in names]


def _is_constant(column: Array) -> bool:
    """Whether all the values that are there are equal."""
    head = column[:8]
    if np.fmin.reduce(head, axis=None) < np.fmax.reduce(head, axis=None):
        return False
    return bool(np.fmin.reduce(column, axis=None) == np.fmax.reduce(column, axis=None))


def _is_ones(column: Array) -> bool:
    return _is_constant(column) and bool((column == 1).any())


def _looks_sorted_by_unit(column: Array) -> bool:
    """Whether the long rows are alike in runs of T, and not N rows apart as they should be."""
    n, t = column.shape
    if n < 30 or t < 2:
        return False
    rows = column[:, 0] if n > 200 * t else column.T.ravel()
    runs = rows[: min(n, 200) * t].reshape(-1, t)
    inside, between, apart = (
        np.abs(steps[~np.isnan(steps)])
        for steps in (np.diff(runs), runs[1:, 0] - runs[:-1, -1], np.diff(column[:200]))
    )
    if min(len(inside), len(between), len(apart)) < 10:
        return False
    # A median, as a variable of the period alone jumps at a few of these places too.
    return bool(2.5 * inside.mean() < min(np.median(between), apart.mean()))


def _remedy_for_gaps(request: Any, options: Mapping[str, Any], form: Form) -> str:
    """What to do about missing cells, for a class that takes none."""
    if not form.periods:
        return "Fill them in, or leave those units out of both the data and the weights."
    formula, keys = "y ~ x", "unit=..., time=..., "
    if isinstance(request, Request):
        formula = request.formula
        keys = f"unit={request.unit!r}, time={request.time!r}, " * (request.unit is not None)
    model = "sem" if not form.lags else "sac" if form.errors else "sar"
    by_period = bool(options.get("time_effects"))
    effects = [["none", "time"], ["unit", "twoway"]][form.unit_effects][by_period]
    keys += "ids=ids, " * (options.get("ids") is not None)
    return (
        "This class needs every cell. GM_Panel takes gaps: "
        f"GM_Panel.from_formula({formula!r}, data, w, {keys}model={model!r}, effects={effects!r}"
        f"{', time_lag=True' * bool(form.time_lags)})."
    )


def _slx_terms(
    options: Mapping[str, Any], names: list[str], kept: list[bool], operators: dict[str, Operator]
) -> list[SpatialTerm]:
    chosen, orders = options.get("slx_vars", "all"), options.get("slx_lags", 0)
    if isinstance(chosen, str) and chosen.lower() == "all":
        variables = list(range(len(names)))
    else:
        chosen = [chosen] if isinstance(chosen, str) else list(chosen)
        if not orders:
            raise InputError("slx_vars has no effect with slx_lags=0. Set slx_lags=1 or more.")
        if chosen and all(isinstance(flag, bool | np.bool_) for flag in chosen):
            if len(chosen) == len(kept):
                chosen = [flag for flag, keep in zip(chosen, kept, strict=True) if keep]
            if len(chosen) != len(names):
                raise InputError(f"slx_vars has {len(chosen)} flags for {len(names)} regressors.")
            variables = np.flatnonzero(chosen).tolist()
        elif unknown := [name for name in chosen if name not in names]:
            raise InputError(f"slx_vars names {few(unknown)}; the regressors are {few(names, 20)}.")
        else:
            variables = [j for j, name in enumerate(names) if name in chosen]
    count = len(names) + orders * len(operators) * len(variables)
    check_size(count, MAX_REGRESSORS, "regressors", "Lower slx_lags, or choose slx_vars.")
    return [
        SpatialTerm(j, operator, order, indexed(f"W{order if order > 1 else ''}_{names[j]}", label))
        for order in range(1, orders + 1)
        for label, operator in operators.items()
        for j in variables
    ]


def _terms(form: Form, options: Mapping[str, Any]) -> dict[str, Any]:
    """The effects and the lags of y, as fields of a `Panel`."""
    effects = Effects(form.unit_effects, bool(options.get("time_effects", form.time_effects)))
    return {
        "effects": effects,
        **{name: options.get(name, getattr(form, name)) for name in LAG_OPTIONS},
    }


def _inner_option(options: Mapping[str, Any]) -> str | None:
    """The option that holds the user's own inner matrices, if one does."""
    names = ("moments", "inner_matrices")
    return next((name for name in names if not isinstance(options.get(name), str | None)), None)


def from_arrays(y: Array, x: Array | None, w: Any, options: Mapping[str, Any], form: Form) -> Panel:
    """An unchecked panel from long arrays. A first column of ones is the constant."""

    def operators(matrices: Any) -> list[Operator]:
        if matrices is None:
            return []
        listed = matrices if isinstance(matrices, list | tuple) else [matrices]
        return [Operator(sparse.csr_array(matrix_of(m), dtype=float)) for m in listed]

    def columns(values: Array | None) -> list[Array]:
        if values is None:
            return []
        if wide and len(values) == n:
            blocks = np.hsplit(np.asarray(values, dtype=float), np.shape(values)[1] // y.shape[1])
            return [np.array(block, order="C") for block in blocks]
        return from_long(np.reshape(values, (np.size(y) if wide else len(y), -1)), n)

    lags, w_error = operators(w), options.get("w_error") if form.errors else []
    errors = lags if w_error is None or w_error is w else operators(w_error)
    n = (lags + errors)[0].n if lags + errors else len(y)
    # With no weights to count the units, y has a column for each period.
    wide = form.periods and not lags + errors
    if wide and (np.ndim(y) < 2 or np.shape(y)[1] < 2):
        raise InputError("With no weights, give y one row per unit and one column per period.")
    exogenous, yend, inner = columns(x), columns(options.get("yend")), _inner_option(options)
    constant = not form.unit_effects and bool(exogenous) and _is_ones(exogenous[0])
    return Panel(
        y=columns(y)[0],
        x=exogenous[constant:],
        w=lags if form.lags else [],
        w_error=errors,
        names=[f"column {j}" for j in range(constant, len(exogenous) + len(yend))],
        yend=yend,
        q=columns(options.get("q")),
        constant=constant,
        inner=operators(options[inner]) if inner else None,
        **_terms(form, options),
    )


def prepare(y: Any, x: Any, w: Any, options: Mapping[str, Any], form: Form) -> Panel:
    """Validate and align everything. `y` may be a formula's `Request`, which also holds x."""
    request, design = y, None
    if isinstance(request, Request):
        design, tables = evaluate(request, options, form.unit_effects, form.periods)
        y, x, options = tables["y"], tables["x"], {**options, **tables}
    w_error = options.get("w_error") if form.errors else []
    table = y if form.gaps or not form.periods else None
    weights = read_weights(w, w_error, options.get("ids"), table, periods=form.periods)
    reader = Reader(
        weights.units,
        panel=form.periods,
        gaps=form.gaps,
        skipped=bool(options.get("time_lags", form.time_lags)) or form.spacetime_lag,
        remedy=_remedy_for_gaps(request, options, form),
    )
    (dependent,), found = reader.read(y, "y", variables=1)
    if design and not reader.matched_by_id:
        check_no_unused_ids(request.data, weights.units.known)
    if reader.t < 2 and form.periods:
        raise InputError(
            "Too few periods: a panel needs at least 2, but the data have 1. Stack the periods in "
            "rows, or give y one column per period. For a cross-section use GM_SARAR."
        )
    name_y = _names(options.get("name_y"), found or ["dep_var"], 1, reader.t, "name_y", "y")[0]

    carried: dict[str, list[str]] = {}

    def read(table: Any, role: str, prefix: str) -> tuple[list[Array], list[str]]:
        columns, carried[role] = ([], []) if table is None else reader.read(table, role)
        given = options.get(f"name_{role}")
        return columns, _names(given, carried[role], len(columns), reader.t, f"name_{role}", prefix)

    columns, names = read(x, "x", "var_")
    yend, name_yend = read(options.get("yend"), "yend", "endogenous_")
    q, name_q = read(options.get("q"), "q", "instrument_")

    if form.gaps:
        everything = [dependent, *columns, *yend, *q]
        for column, name in zip(everything, [name_y, *names, *name_yend, *name_q], strict=True):
            if np.isnan(column[0]).all() and np.isnan(column).all():
                raise InputError(f"{name} is missing in every row. Leave it out, or fill it in.")
    kept = [not _is_constant(column) for column in columns]
    constant = not form.unit_effects and (options.get("constant", True) or not all(kept))
    notes = []
    if not all(kept):
        dropped = ", ".join(name for name, keep in zip(names, kept, strict=True) if not keep)
        fate = "replaced by CONSTANT" if constant else "dropped, as the effects absorb it"
        notes.append(f"A constant column in x ({dropped}) was {fate}.")
    columns = [column for column, keep in zip(columns, kept, strict=True) if keep]
    names = [name for name, keep in zip(names, kept, strict=True) if keep]
    slx = _slx_terms(options, names, kept, weights.lag or weights.error)
    by_unit = not reader.matched_by_id and any(
        map(_looks_sorted_by_unit, (dependent, *columns[:5]))
    )
    order = RowOrderWarning(
        "The rows look sorted by unit, but unlabelled rows are read period by period. "
        "If so, every estimate is wrong: use from_formula(..., unit=, time=)."
    )
    labels = Labels(
        reader=reader,
        weights=weights,
        formula=design,
        y=name_y,
        x=names,
        kept=kept,
        slx=slx,
        yend=name_yend,
        q=name_q,
        found=carried,
        notes=notes,
        warnings=[order] if by_unit else [],
        data_set=options.get("name_ds") or "unknown",
        w=options.get("name_w") or "unknown",
        shown=frozenset(key for key in ("vm", "latex", "spat_impacts") if options.get(key)),
    )
    panel = Panel(
        y=dependent,
        x=with_slx(columns, slx),
        w=list(weights.lag.values()) if form.lags else [],
        w_error=list(weights.error.values()),
        names=[*names, *(term.name for term in slx), *name_yend],
        yend=yend,
        q=q,
        constant=bool(constant),
        given_labels=labels,
        **_terms(form, options),
    )
    check_names(panel.parameter_names)
    if option := _inner_option(options):
        hollow = bool(options.get("robust"))
        inner = read_inner_matrices(options[option], weights.units, option, hollow)
        return replace(panel, inner=inner)
    return panel


def check_names(names: list[str]) -> None:
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(
            f"Several parameters would be called {few(sorted(repeated))}. Drop the duplicate "
            "column if it is the same variable twice (collinear), or else rename it."
        )
