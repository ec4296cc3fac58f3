"""Assemble a model's data and names from the arguments of a public class."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.columns import Array
from ..core.operators import Operator, apply
from ..data import Data
from ..exceptions import EstimationWarning, InputError, RowOrderWarning
from ..limits import MAX_REGRESSORS, check_size
from .ids import few
from .tables import Reader
from .weights import Weights, read_weights
from .wide import wide_names


@dataclass(frozen=True)
class SpatialTerm:
    """An SLX regressor: `operator` to the power `order`, times regressor `variable`."""

    variable: int
    operator: Operator
    order: int
    name: str


@dataclass(frozen=True)
class Labels:
    """The names and ids of a model, and how its regressors were built.

    `kept` marks the columns of the user's x that are not constant, and `x` names them.
    `found` has the names that the tables of "x" and "yend" carried themselves.
    """

    reader: Reader
    weights: Weights
    y: str
    x: list[str]
    kept: list[bool]
    slx: list[SpatialTerm]
    yend: list[str]
    q: list[str]
    notes: list[str]
    found: dict[str, list[str]]
    warnings: list[EstimationWarning]


def indexed(name: str, label: str) -> str:
    """ "lambda[border]" for a labelled matrix, "lambda" for the only one."""
    return f"{name}[{label}]" if label else name


def with_slx(x: Sequence[Array], terms: Sequence[SpatialTerm]) -> list[Array]:
    """The regressors, then their SLX terms."""
    columns = list(x)
    for term in terms:
        column = x[term.variable]
        for _ in range(term.order):
            column = apply(term.operator, [column])[0]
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
    return bool((column[:8] == column.flat[0]).all() and column.min() == column.max())


def _looks_sorted_by_unit(column: Array) -> bool:
    """Whether the long rows are alike in runs of T, and not N rows apart as they should be."""
    n, t = column.shape
    if n < 30 or t < 2:
        return False
    rows = column[:, 0] if n > 200 * t else column.T.ravel()
    runs = rows[: min(n, 200) * t].reshape(-1, t)
    inside = np.abs(np.diff(runs)).mean()
    # A median, as a variable of the period alone jumps at a few of these places too.
    if 2.5 * inside >= np.median(np.abs(runs[1:, 0] - runs[:-1, -1])):
        return False
    return bool(2.5 * inside < np.abs(np.diff(column[:200])).mean())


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


def prepare(
    y: Any, x: Any, w: Any, options: Mapping[str, Any], *, effects: str, lags: bool, errors: bool
) -> tuple[Data, Labels]:
    """Validate and align everything. `lags` and `errors` say which spatial parts the model has."""
    w_error = options.get("w_error") if errors else []
    weights = read_weights(w, w_error, options.get("ids"), y if effects == "none" else None)
    reader = Reader(weights.units, panel=effects != "none")
    (dependent,), found = reader.read(y, "y", variables=1)
    if reader.t < 2 and effects != "none":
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

    kept = [not _is_constant(column) for column in columns]
    constant = effects in ("none", "random") and (options.get("constant", True) or not all(kept))
    notes = []
    if not all(kept):
        dropped = ", ".join(name for name, keep in zip(names, kept, strict=True) if not keep)
        fate = "replaced by CONSTANT" if constant else "dropped, as the effects absorb it"
        notes.append(f"A constant column in x ({dropped}) was {fate}.")
    columns = [column for column, keep in zip(columns, kept, strict=True) if keep]
    names = [name for name, keep in zip(names, kept, strict=True) if keep]
    slx = _slx_terms(options, names, kept, weights.lag or weights.error)
    data = Data(
        dependent,
        with_slx(columns, slx),
        list(weights.lag.values()) if lags else [],
        list(weights.error.values()),
        [*names, *(term.name for term in slx), *name_yend],
        yend,
        q,
        bool(constant),
        bool(options.get("time_effects", False)),
    )
    warned: list[EstimationWarning] = []
    if not reader.matched_by_id and any(map(_looks_sorted_by_unit, (dependent, *columns[:5]))):
        warned.append(
            RowOrderWarning(
                "The rows look sorted by unit, but unlabelled rows are read period by period. "
                "If so, every estimate is wrong: use from_formula(..., unit=, time=)."
            )
        )
    return data, Labels(
        reader, weights, name_y, names, kept, slx, name_yend, name_q, notes, carried, warned
    )
