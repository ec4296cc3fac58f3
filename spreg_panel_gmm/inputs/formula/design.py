"""Build y, x, yend and q from a formula and a long table.

formulaic parses the terms and codes the categories. Each factor is evaluated here, on its own.
"y", "x", "yend" and "q" are called the *roles* of a formula's parts.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from ...core.arrays.threads import Array
from ...exceptions import EstimationWarning, InputError, InputWarning
from ...messages import few
from ..data.categories import level_warnings
from ..data.precision import propagated_rounding
from ..data.side_columns import private_columns
from ..labels.unit_ids import locate
from ..weights.read_weights import ModelWeights
from . import syntax
from .coding import FactorCoder, factors_of, missing_rows, term_columns
from .event_time import EventCoding, partly_missing_warnings
from .expressions import FactorValue, Scope
from .lags import Grid, History
from .rewriting import TIME_SHIFTS, shifts_in
from .sizes import check_columns

REGRESSOR_ROLES = ("x", "yend")


@dataclass(frozen=True)
class FormulaTables:
    """What a formula makes of the data of the fit.

    Attributes
    ----------
    tables : dict
        Each role's columns, sorted by the degree of their terms; None if it has none.
    rows : array or None
        The place of each of their rows in the data, −1 for an added one. None if they are the
        data's own rows.
    written_ranks : dict
        For each role, the rank of each column in the formula as it is written.
    rounding : array or None
        The mean products of the rounding errors in the columns of y, x and yend, if any of them
        is computed from data in single precision.
    """

    tables: dict[str, pd.DataFrame | None] = field(default_factory=dict)
    rows: Array | None = None
    written_ranks: dict[str, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[EstimationWarning] = field(default_factory=list)
    rounding: Array | None = None


@dataclass
class Design:
    """A parsed formula. Once fitted, it treats new data alike: same levels, bins and means.

    `texts` and `terms` are by role, as written. `effects` is None if the formula has no `|`.
    With `gaps` the model takes missing cells, and with `keeps_periods` also the periods that a
    lag leaves empty. `context` has the functions and values that come from the caller.
    `fitted_data` has the columns that the formula read in the fit, by unit and period.
    """

    texts: dict[str, str]
    terms: dict[str, list[Term]]
    constant: bool
    effects: tuple[syntax.Absorbed, ...] | None
    unit: Any
    time: Any
    weights: ModelWeights
    panel: bool = True
    gaps: bool = False
    keeps_periods: bool = False
    context: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # What the fit learns, for new data.
        self._coder = FactorCoder(frozenset(self._factors(["y"])))
        self._state: dict[str, Any] = {}
        self.fitted_data = pd.DataFrame()
        self._history: History | None = None
        self._lag_only_periods: pd.Index | None = None
        # The names of the columns that each term of x and yend has in the fit.
        self.columns: dict[Term, list[str]] = {}

    def __getstate__(self) -> dict[str, Any]:
        # The caller's functions need not pickle.
        return {**vars(self), "context": {}}

    @property
    def lags(self) -> bool:
        """Whether the formula looks at other periods."""
        return any(shifts & TIME_SHIFTS for shifts in self._shifts(self.terms).values())

    @property
    def spatial_lags(self) -> bool:
        """Whether the formula looks at other units."""
        return any("slag" in shifts for shifts in self._shifts(self.terms).values())

    @property
    def categories(self) -> Mapping[str, pd.Index]:
        """The levels of each factor that is a category."""
        return self._coder.levels

    @property
    def events(self) -> Mapping[str, EventCoding]:
        """The dummies of each factor that is an i()."""
        return self._coder.events

    @property
    def variables(self) -> list[str]:
        """The columns that the formula reads, and any arrays of the caller's that serve as such."""
        rows = (len(self.fitted_data),)
        arrays = [name for name, v in self.context.items() if getattr(v, "shape", None) == rows]
        return [*self.fitted_data.columns, *arrays]

    def fit(self, data: pd.DataFrame, index: pd.Index) -> FormulaTables:
        """Evaluate every role on the data of the fit, and remember what they teach."""
        roles = list(self.terms)
        scope, grid, values = self._evaluate(roles, data, index)
        undefined_warnings = self._check_defined(values)

        rows = None if scope.size == len(data) else np.arange(len(data))
        notes = []
        data_index = index
        used_columns = private_columns(scope.used, len(data))
        self.fitted_data = used_columns.set_axis(index)
        if grid is not None and self.lags:
            self._history = History(used_columns, grid.table_rows, grid.periods)
            usable = self._usable_periods(roles, grid, values)
            self._lag_only_periods = grid.periods[grid.in_table & ~usable]
            if len(self._lag_only_periods):
                notes.append(
                    f"The periods {few(self._lag_only_periods)} only supply the formula's lags."
                )
            if self.gaps:
                # A lag may be known in a cell that has no row, and its neighbours need it.
                rows = np.sort(grid.rows[:, usable], axis=None)
                index = grid.index(index.names)[rows]
            else:
                rows = _rows_in_table(grid, usable)
                index = index[rows]

        coded = self._coded(values, rows, scope.size, learn=True)
        tables = {}
        written_ranks = {}
        for role in roles:
            by_term = self._columns(role, coded, rows, len(index))
            tables[role] = _table(by_term, index)
            positions = [self.terms[role].index(term) for term in by_term for _ in by_term[term]]
            written_ranks[role] = np.argsort(np.argsort(positions, kind="stable"))
            if role in REGRESSOR_ROLES:
                self.columns |= {
                    term: list(columns) for term, columns in by_term.items() if columns
                }
        rounding = None
        if self._computes_columns():
            build = partial(self._columns_again, data_index, coded, rows, index)
            # The user's own code may refuse values that it does not know.
            with suppress(InputError):
                rounding = propagated_rounding(data, scope.used, build)
        if rows is not None:
            rows = np.where(rows < len(data), rows, -1)
        warnings = self._warnings() + undefined_warnings
        for code in self._coder.events:
            warnings += partly_missing_warnings(code, values[code].values, data_index)
        return FormulaTables(tables, rows, written_ranks, notes, warnings, rounding)

    def table(self, role: str, data: pd.DataFrame, index: pd.Index) -> pd.DataFrame | None:
        """The columns of "y", "x", "yend" or "q" for new data; None if the formula has none.

        Lags reach back into the fitted data. Periods that only supply them are left out.
        """
        if role not in self.terms:
            return None
        # All the regressors are evaluated, so that every table has the same periods.
        roles = [regressors for regressors in REGRESSOR_ROLES if regressors in self.terms]
        if role not in roles:
            roles.append(role)
        scope, grid, values = self._evaluate(roles, data, index)

        rows = None if scope.size == len(data) else np.arange(len(data))
        if grid is not None and self._lag_only_periods is not None:
            usable = self._usable_periods(roles, grid, values)
            # The periods that the fit left out go too, unless the new data have no others.
            not_left_out = usable & (locate(grid.periods, self._lag_only_periods) < 0)
            if (not_left_out & grid.in_table).any():
                usable = not_left_out
            rows = _rows_in_table(grid, usable)
            index = index[rows]
        coded = self._coded(values, rows, scope.size, learn=False)
        return _table(self._columns(role, coded, rows, len(index)), index)

    def fitted_scope(self) -> Scope:
        """The data of the fit, ready for factors to be evaluated on them again."""
        data = self.fitted_data
        scope, _ = self._scope(list(self.terms), data.reset_index(drop=True), data.index)
        return scope

    def coded(self, code: str, value: FactorValue, rows: Array, size: int) -> FactorValue:
        """An evaluated factor as the fit coded it. Of its `size` rows, only these `rows` count."""
        return self._coder.coded(code, value, rows, size, learn=False)

    def regressors(self, coded: dict[str, FactorValue], size: int) -> dict[Term, dict[str, Array]]:
        """The columns of those terms of x and yend that have only these factors."""
        by_term: dict[Term, dict[str, Array]] = {}
        for role in REGRESSOR_ROLES:
            if role in self.terms:
                by_term |= self._columns(role, coded, None, size)
        return by_term

    def _computes_columns(self) -> bool:
        has_products = any(term.degree > 1 for terms in self.terms.values() for term in terms)
        return has_products or any(self._factors(self.terms).values())

    def _columns_again(
        self,
        data_index: pd.Index,
        coded: dict[str, FactorValue],
        rows: Array | None,
        index: pd.Index,
        data: pd.DataFrame,
    ) -> Array:
        """The fit's y, x and yend side by side, with the numbers taken from other `data`."""
        roles = [role for role in ("y", "x", "yend") if role in self.terms]
        scope, _, values = self._evaluate(list(self.terms), data, data_index)
        dummies = {*self._coder.levels, *self._coder.events}
        numbers = {code: value for code, value in values.items() if code not in dummies}
        coded = coded | self._coded(numbers, rows, scope.size, learn=False)
        tables = [_table(self._columns(role, coded, rows, len(index)), index) for role in roles]
        return np.hstack([table.to_numpy(dtype=float) for table in tables if table is not None])

    def _factors(self, roles: Iterable[str]) -> dict[str, bool]:
        return factors_of(term for role in roles for term in self.terms[role])

    def _shifts(self, roles: Iterable[str]) -> dict[str, set[str]]:
        """Which of lag, diff and slag each factor of these roles calls."""
        return {
            code: shifts_in(code) if is_python else set()
            for code, is_python in self._factors(roles).items()
        }

    def _evaluate(
        self, roles: list[str], data: pd.DataFrame, index: pd.Index
    ) -> tuple[Scope, Grid | None, dict[str, FactorValue]]:
        """The value of each factor of these roles. There is a grid only if lags need one."""
        if not len(data):
            raise InputError("data has no rows.")
        scope, grid = self._scope(roles, data, index)
        values = {code: scope.evaluate(code, p) for code, p in self._factors(roles).items()}
        return scope, grid, values

    def _scope(
        self, roles: list[str], data: pd.DataFrame, index: pd.Index
    ) -> tuple[Scope, Grid | None]:
        grid = None
        if self.lags or any(self._shifts(roles).values()):
            grid = Grid(index, self.weights, self.panel, self.lags, self._history)
        return Scope(data, self.context, self._state, grid), grid

    def _check_defined(self, values: dict[str, FactorValue]) -> list[EstimationWarning]:
        """Refuse a factor that makes NaN out of real values, or warn if the model takes gaps."""
        problems = [
            f"{code} is missing in {value.undefined:,} row(s) whose data are not, as with the log "
            "of a negative number or a value outside all the bins."
            for code, value in values.items()
            if value.undefined
        ]
        if self.gaps:
            return [
                InputWarning(
                    f"{problem} Those rows are left out. "
                    "To keep them, change the term so that it covers every value."
                )
                for problem in problems
            ]
        # With lags the rows may lie in a period that is dropped. If not, the reader refuses them.
        if problems and not self.lags:
            raise InputError(f"{problems[0]} Change the term so that it covers every value.")
        return []

    def _usable_periods(
        self, roles: list[str], grid: Grid, values: dict[str, FactorValue]
    ) -> Array:
        """Which periods are left, without those at either end that a lag leaves empty."""
        empty = np.zeros(len(grid.periods), dtype=bool)
        for code, shifts in self._shifts(roles).items():
            if shifts & TIME_SHIFTS:
                empty |= missing_rows(values[code], grid.rows.size)[grid.rows].all(axis=0)
        filled = np.flatnonzero(grid.in_table & ~empty)
        if not len(filled):
            raise InputError(
                f"The formula's lags leave none of the periods {few(grid.periods[grid.in_table])}. "
                "Use shorter lags, or add the earlier periods."
            )
        if self.keeps_periods:
            return np.ones(len(grid.periods), dtype=bool)
        places = np.arange(len(grid.periods))
        return (places >= filled.min()) & (places <= filled.max())

    def _coded(
        self, values: dict[str, FactorValue], rows: Array | None, size: int, *, learn: bool
    ) -> dict[str, FactorValue]:
        return {
            code: self._coder.coded(code, value, rows, size, learn=learn)
            for code, value in values.items()
        }

    def _columns(
        self, role: str, coded: dict[str, FactorValue], rows: Array | None, length: int
    ) -> dict[Term, dict[str, Array]]:
        """The columns of one role by term and by name, in the `length` rows that are chosen.

        A term with a factor that is not `coded` is left out.
        """
        terms = _by_degree(self.terms[role], coded)
        # formulaic drops a level of a category if the terms before it span the sum of its columns.
        # For x:g among the endogenous regressors or the instruments, that may be the exogenous x.
        earlier = [term for term in terms if term.degree == 0]
        if role in ("yend", "q") and any(term.degree > 1 for term in terms):
            earlier += _by_degree(self.terms["x"], coded)
        factors = {code: value.values for code, value in coded.items()}
        check_columns(role, terms, earlier, factors, length)
        columns_of = term_columns(list(dict.fromkeys(earlier + terms)), coded)

        by_term: dict[Term, dict[str, Array]] = {term: {} for term in terms}
        for term in terms:
            unknown = _unknown_rows(term, coded)
            for name, column in columns_of[term].items():
                if unknown is not None:
                    column = np.where(unknown, np.nan, column)
                name = self._coder.column_name(name)
                by_term[term][name] = column if rows is None else column[rows]
        return by_term

    def _warnings(self) -> list[EstimationWarning]:
        """Warnings of doubtful categories, and of a minus or a slash that does no arithmetic."""
        warnings = []
        for code, levels in self._coder.levels.items():
            warnings += level_warnings(levels, code)
        for text in self.texts.values():
            for term in syntax.idle_removals(text):
                warnings.append(
                    InputWarning(
                        f"In a formula a minus removes a term, and there is no {term} to remove. "
                        f"For a difference write I(a - {term})."
                    )
                )
            for a, b in syntax.nestings(text):
                if not (self._is_category(a) or self._is_category(b)):
                    warnings.append(
                        InputWarning(
                            f"In a formula {a}/{b} means {a} + {a}:{b}. "
                            f"For the ratio write I({a}/{b})."
                        )
                    )
        return warnings

    def _is_category(self, text: str) -> bool:
        return text.startswith("C(") or text.strip("`") in self._coder.levels


def _table(by_term: dict[Term, dict[str, Array]], index: pd.Index) -> pd.DataFrame | None:
    """The columns of all the terms; None if they have none."""
    names = Counter(name for columns in by_term.values() for name in columns)
    if repeated := [name for name, count in names.items() if count > 1]:
        raise InputError(
            f"Several terms of the formula make the columns {few(repeated)}. Keep only one of them."
        )
    columns = {name: column for of_term in by_term.values() for name, column in of_term.items()}
    return pd.DataFrame(columns, copy=False).set_axis(index) if columns else None


def _by_degree(terms: list[Term], coded: dict[str, FactorValue]) -> list[Term]:
    complete = [term for term in terms if factors_of([term]).keys() <= coded.keys()]
    return sorted(complete, key=lambda term: term.degree)


def _rows_in_table(grid: Grid, periods: Array) -> Array:
    """The table's own rows in the periods that this mask chooses, in the table's order."""
    rows = np.sort(grid.table_rows[:, periods], axis=None)
    return rows[rows >= 0]


def _unknown_rows(term: Term, coded: dict[str, FactorValue]) -> Array | None:
    """Where any factor of the term is unknown; None if that is nowhere."""
    masks = [mask for code in factors_of([term]) if (mask := coded[code].unknown) is not None]
    return np.any(masks, axis=0) if np.any(masks) else None
