"""Read any kind of weights, check them, and put several matrices in one order of units."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..core.columns import Array
from ..core.linear import first_dependency
from ..core.operators import Operator, row_sums_of_product
from ..core.varying import ByPeriod
from ..exceptions import InputError
from .graphs import matrix_of
from .ids import distinct_ids, few, id_list, is_positional, locate, match
from .period_weights import PeriodWeights, Schedule, mean_operator

NEEDS_IDS = (
    "The weights do not hold the data's ids: pass ids=, the units in the weights' order, or "
    "build the weights with those ids. If a table's rows are in the weights' order already, "
    "reset its index."
)
_SAME_IDS = "Build all the weights with the same ids."


def listed(w: Any) -> dict[str, Any]:
    """One weights object, a list or a dict of them, as a dict by label ("" for just one)."""
    if w is None:
        return {}
    if isinstance(w, Mapping):
        return {str(name): item for name, item in w.items()}
    if isinstance(w, list | tuple):
        return {"" if len(w) == 1 else str(j + 1): item for j, item in enumerate(w)}
    return {"": w}


def _raw_ids(w: Any) -> Any:
    ids = getattr(w, "unique_ids", None)
    if ids is None:
        ids = w.index if isinstance(w, pd.DataFrame) else getattr(w, "id_order", None)
    return ids.copy() if isinstance(ids, list) else ids


def _as_index(ids: Any) -> pd.Index | None:
    return None if ids is None else pd.Index(ids, tupleize_cols=False)


def read_matrix(w: Any, what: str) -> tuple[Any, Any]:
    """The ids that a weights object carries, if any, and a float copy of its matrix."""
    if isinstance(w, PeriodWeights):
        raise InputError(
            f"{what} changes over time, which only the w and w_error of GM_Panel may. Use "
            "GM_Panel, or give one matrix for all the periods."
        )
    ids = _raw_ids(w)
    if isinstance(w, pd.DataFrame) and w.shape[0] == w.shape[1]:
        if not is_positional(w.columns):
            w = w.iloc[:, np.argsort(match(w.columns, w.index, f"the columns of {what}"))]
        w = w.to_numpy()
    matrix = matrix_of(w)
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix, dtype=float, copy=True)
        matrix.sum_duplicates()
        if not matrix.data.all():
            matrix.eliminate_zeros()
    elif isinstance(matrix, np.ndarray) and matrix.dtype.kind in "biuf":
        matrix = np.array(matrix, dtype=float, order="C", subok=False)
    else:
        raise InputError(
            f"{what} must be libpysal weights (W, WSP or Graph), a scipy sparse matrix or a "
            f"numeric numpy array, or a list or dict of them; got {type(w).__name__}."
        )
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{what} must be a square matrix, but has shape {matrix.shape}.")
    if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        raise InputError(
            f"{what} has missing or infinite values, as from a zero distance or from "
            "standardising an island. Set them to zero or to a finite weight."
        )
    return ids, matrix


class Units:
    """The units of a model, in the order of its first weights, which `carry` ids or none.

    A model with no weights may have them `sorted_from_data`, an order that the user never saw.
    """

    def __init__(self, carry: Any, n: int, ids: Any = None, sorted_from_data: bool = False) -> None:
        self.n, self._given, self.sorted_from_data = n, None, sorted_from_data
        # Turning a list of a million ids into an index is slow, so it waits until needed.
        self._raw = carry
        if ids is not None:
            self._given = id_list(ids)
            if len(self._given) != n:
                raise InputError(
                    f"ids has {len(self._given)} entries, but the weights have {n} units."
                )
            _check_unique(self._given, "ids")
            carried = self._carried
            if carried is not None and not is_positional(carried):
                positions = locate(self._given, carried)
                if (positions >= 0).all() and (positions != np.arange(n)).any():
                    raise InputError(
                        "ids lists the weights' own ids in another order than theirs. Leave ids "
                        "out: the data are then matched to the weights by id."
                    )

    @cached_property
    def _carried(self) -> pd.Index | None:
        ids = _as_index(self._raw)
        if ids is not None:
            _check_unique(ids, "The weights")
        return ids

    @property
    def known(self) -> pd.Index | None:
        """The ids, if the user or the weights gave any."""
        return self._carried if self._given is None else self._given

    @property
    def labels(self) -> pd.Index:
        return pd.RangeIndex(self.n) if self.known is None else self.known

    def positions(self, found: pd.Index, what: str, *, gaps: bool = False, remedy: str = "") -> Any:
        """Where each of the data's ids stands among the units. `remedy` is for absent units."""
        if self.known is None:
            raise InputError(f"{what} is labelled by unit ({few(found, 3)}). {NEEDS_IDS}")
        lacking = self._given is None and is_positional(self.known)
        if len(found) >= self.n or (locate(found, self.known) < 0).any():
            remedy = NEEDS_IDS if lacking else ""
        return match(found, self.known, what, remedy, partial=gaps)

    def embed(self, carried: Any, matrix: Any, what: str) -> Any:
        """Like `align`, for a matrix that may lack some units, which are then islands."""
        ids = _as_index(carried)
        if matrix.shape[0] >= self.n:
            return self.align(carried, matrix, what)
        if ids is None or self.known is None or is_positional(ids):
            raise InputError(
                f"{what} has {matrix.shape[0]} of the {self.n} units, and no ids to tell which. "
                "Build each period's weights with the units' ids."
            )
        _check_unique(ids, what)
        own = self._carried is not None and (locate(ids, self._carried) >= 0).all()
        places = match(ids, self._carried if own else self.known, what, _SAME_IDS, partial=True)
        links = sparse.coo_array(matrix)
        return sparse.csr_array((links.data, (places[links.row], places[links.col])), (self.n,) * 2)

    def align(self, carried: Any, matrix: Any, what: str) -> Any:
        """Reorder another matrix by the ids that its weights carried."""
        if matrix.shape[0] != self.n:
            raise InputError(
                f"{what} has {matrix.shape[0]} units, but the first weights have {self.n}. "
                "Build all the weights on the same units."
            )
        ids = _as_index(carried)
        if ids is None and self.sorted_from_data:
            raise InputError(f"{what} has no ids, so its order is unknown. {_SAME_IDS}")
        if ids is None or (self._carried is not None and ids.equals(self._carried)):
            return matrix
        _check_unique(ids, what)
        known = self.known
        if self._given is not None and is_positional(ids) and not is_positional(self._given):
            return matrix
        if known is None:
            if is_positional(ids):
                return matrix
            raise InputError(f"{what} has ids, but the first weights have none. {NEEDS_IDS}")
        order = np.argsort(match(ids, known, what, _SAME_IDS))
        return matrix[order][:, order]


def _check_unique(ids: pd.Index, what: str) -> None:
    if ids.has_duplicates:
        raise InputError(
            f"{what}: duplicate ids {few(ids[ids.duplicated()].unique())}. Each unit needs its own."
        )


@dataclass(frozen=True)
class Weights:
    """A model's weights by role, each a dict from label to operator.

    An operator that changes over time is the mean over the periods, and is in `schedules`.
    """

    units: Units
    lag: dict[str, Operator]
    error: dict[str, Operator]
    schedules: dict[Operator, Schedule] = field(default_factory=dict)

    def by_period(
        self, periods: pd.Index | int, needed: Array | None = None
    ) -> dict[Operator, ByPeriod]:
        """What each changing operator is in these periods; see `Schedule.over`."""
        return {mean: own.over(periods, needed) for mean, own in self.schedules.items()}

    def within(self, periods: pd.Index | int, needed: Array | None = None) -> Weights:
        """The same weights, with their means taken over just these periods."""
        means, schedules = {}, {}
        for old, own in self.by_period(periods, needed).items():
            means[old] = mean_operator(list(own.operators))
            if len(set(own.operators)) > 1:
                schedules[means[old]] = self.schedules[old]
        lag, error = ({k: means.get(w, w) for k, w in r.items()} for r in (self.lag, self.error))
        return Weights(self.units, lag, error, schedules)


def _units_of(table: Any, ids: Any, periods: bool) -> Units:
    """The units of a model with no weights, from the rows of its y."""
    index = getattr(table, "index", None)
    index = index if isinstance(index, pd.Index) else None
    if not periods:
        return Units(None, len(table), None if index is None else index.get_level_values(0))
    if ids is not None:
        return Units(None, len(id_list(ids)), ids)
    wide = np.ndim(table) == 2 and np.shape(table)[1] > 1
    if index is not None and (index.nlevels > 1 or (index.has_duplicates and not wide)):
        found = distinct_ids(index.get_level_values(0))
        return Units(found, len(found), sorted_from_data=True)
    if not wide:
        raise InputError(
            "With no weights, the data must tell the units: use from_formula(..., unit=, time=), "
            "a (unit, period) index, or a y with one column per period."
        )
    return Units(None, len(table), index)


def read_weights(
    w: Any,
    w_error: Any = None,
    ids: Any = None,
    table: Any = None,
    *,
    periods: bool = False,
    varying: bool = False,
) -> Weights:
    """Check and align `w` and `w_error`; None for the latter means the same as `w`.

    A model with no weights at all takes its units from the rows of `table`, which has
    `periods` or is a cross-section. With `varying`, weights may change over time.
    """
    roles = {"w": listed(w), "w_error": listed(w if w_error is None else w_error)}
    objects: dict[int, tuple[Any, str]] = {}
    for role, items in roles.items():
        for label, item in items.items():
            objects.setdefault(id(item), (item, f"{role}[{label}]" if label else role))
    if not objects and table is not None:
        return Weights(_units_of(table, ids, periods), {}, {})
    if not objects:
        raise InputError("There are no weights. Give at least one weights matrix.")
    changing = {k: v for k, v in objects.items() if varying and isinstance(v[0], PeriodWeights)}
    fixed = {k: read_matrix(item, what) for k, (item, what) in objects.items() if k not in changing}
    read: dict[int, tuple[Any, Any]] = {}
    for item, what in changing.values():
        for period, own in zip(item.periods, item.weights, strict=True):
            if id(own) not in read:
                read[id(own)] = read_matrix(own, f"{what} of period {period}")
    first = next(iter(objects))
    if first in fixed:
        units = Units(fixed[first][0], fixed[first][1].shape[0], ids)
    else:
        units = Units(*_all_units([*read.values(), *fixed.values()]), ids)

    known: list[Operator] = []

    def shared(operator: Operator) -> Operator:
        # Equal matrices become one object, so that their products are computed once.
        known.append(next((o for o in dict.fromkeys(known) if _equal(o, operator)), operator))
        return known[-1]

    operators: dict[int, Operator] = {}
    for key, (carried, matrix) in fixed.items():
        what = objects[key][1]
        matrix = matrix if key == first else units.align(carried, matrix, what)
        operators[key] = shared(_checked(Operator(matrix), units, what))
    schedules, aligned = {}, {}
    for key, (item, what) in changing.items():
        for period, own in zip(item.periods, item.weights, strict=True):
            if id(own) not in aligned:
                where = f"{what} of period {period}"
                operator = Operator(units.embed(*read[id(own)], where))
                aligned[id(own)] = shared(_checked(operator, units, where, may_be_empty=True))
        schedule = Schedule(item.periods, [aligned[id(own)] for own in item.weights])
        # A new object even if the periods are alike, so that they are still checked.
        operators[key] = _checked(Operator(mean_operator(schedule.operators).matrix), units, what)
        schedules[operators[key]] = schedule
    lag, error = ({k: operators[id(v)] for k, v in items.items()} for items in roles.values())
    _check_independent(lag, "w", schedules)
    if w_error is not None:
        _check_independent(error, "w_error", schedules)
    return Weights(units, lag, error, schedules)


def _all_units(matrices: list[tuple[Any, Any]]) -> tuple[pd.Index | None, int]:
    """The ids of the largest matrix, then any others that the rest have; and their number."""
    carried, largest = max(matrices, key=lambda pair: pair[1].shape[0])
    ids = _as_index(carried)
    if ids is None or is_positional(ids):
        return ids, largest.shape[0]
    _check_unique(ids, "The weights")
    for carried, _ in matrices:
        own = _as_index(carried)
        if own is not None and not is_positional(own):
            ids = ids.append(new) if len(new := own[locate(own, ids) < 0]) else ids
    return ids, len(ids)


def _equal(first: Operator, second: Operator) -> bool:
    ramp = np.arange(first.n, dtype=float)
    alike = first.links == second.links and np.array_equal(first @ ramp, second @ ramp)
    return alike and not (first.matrix != second.matrix).sum()


def _checked(operator: Operator, units: Units, what: str, may_be_empty: bool = False) -> Operator:
    if not operator.links and not may_be_empty:
        raise InputError(
            f"{what} has no links: every unit is an island. Use a wider neighbourhood."
        )
    looped = np.flatnonzero(operator.diagonal)
    if len(looped):
        raise InputError(
            f"{what} has a non-zero diagonal, at units {few(units.labels[looped])}. A unit "
            "cannot be its own neighbour: set it to zero (libpysal.weights.fill_diagonal(w, 0))."
        )
    return operator


def _check_independent(
    operators: dict[str, Operator], role: str, schedules: dict[Operator, Schedule]
) -> None:
    if len(operators) < 2:
        return
    each = list(operators.values())

    def product(a: Operator, b: Operator) -> float:
        """The inner product of two matrices, as a mean over the periods."""
        pairs = [(a, b)]
        if a in schedules and b in schedules:
            places = locate(schedules[a].periods, schedules[b].periods)
            both = zip(schedules[a].operators, places, strict=True)
            pairs = [(own, schedules[b].operators[j]) for own, j in both if j >= 0] or pairs
        return float(np.mean([row_sums_of_product(p.matrix, q.matrix).sum() for p, q in pairs]))

    products = np.zeros((len(each),) * 2)
    for a, b in combinations_with_replacement(range(len(each)), 2):
        products[a, b] = products[b, a] = product(each[a], each[b])
    dependent = [f"{role}[{list(operators)[j]}]" for j in first_dependency(products)]
    if dependent:
        raise InputError(
            f"The weights {', '.join(dependent)} are linearly dependent, so their coefficients "
            "cannot be told apart. Drop one of them. If they are one matrix for each period, "
            "pass weights_by_period({period: w, ...}) to GM_Panel."
        )


def read_inner_matrices(matrices: Any, units: Units, option: str, hollow: bool) -> list[Operator]:
    """The user's own inner matrices, which need a zero diagonal, or else a zero trace."""
    operators = []
    for label, item in listed(matrices).items():
        what = f"{option}[{label}]" if label else option
        operator = Operator(units.align(*read_matrix(item, what), what))
        diagonal, size = operator.diagonal, abs(operator.matrix).max()
        if size == 0:
            raise InputError(f"{what} is all zeros, so it gives no moment. Drop it.")
        if (np.abs(diagonal).max() if hollow else abs(diagonal.mean())) > 1e-9 * size:
            need = "diagonal" if hollow else "trace"
            raise InputError(
                f"{what} must have a zero {need}, or its moment does not have mean zero. "
                "Subtract its diagonal."
            )
        operators.append(operator)
    if not operators:
        raise InputError(f"{option} is empty. Give at least one matrix.")
    return operators
