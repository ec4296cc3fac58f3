"""Read any kind of weights, check them, and put several matrices in one order of units."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..core.linear import first_dependency
from ..core.operators import Operator, row_sums_of_product
from ..exceptions import InputError
from .graphs import matrix_of
from .ids import distinct_ids, few, id_list, is_positional, locate, match

NEEDS_IDS = (
    "The weights do not hold the data's ids: pass ids=, the units in the weights' order, or "
    "build the weights with those ids. If a table's rows are in the weights' order already, "
    "reset its index."
)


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


def read_matrix(w: Any, what: str) -> Any:
    """A float copy of the matrix behind a weights object."""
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
    return matrix


class Units:
    """The units of a model, in the order of its first weights matrix."""

    def __init__(self, first: Any, n: int, ids: Any = None) -> None:
        self.n, self._given = n, None
        # Turning a list of a million ids into an index is slow, so it waits until needed.
        self._raw = _raw_ids(first)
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

    def align(self, w: Any, matrix: Any, what: str) -> Any:
        """Reorder another weights object's matrix by id."""
        if matrix.shape[0] != self.n:
            raise InputError(
                f"{what} has {matrix.shape[0]} units, but the first weights have {self.n}. "
                "Build all the weights on the same units."
            )
        ids = _as_index(_raw_ids(w))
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
        order = np.argsort(match(ids, known, what, "Build all the weights with the same ids."))
        return matrix[order][:, order]


def _check_unique(ids: pd.Index, what: str) -> None:
    if ids.has_duplicates:
        raise InputError(
            f"{what}: duplicate ids {few(ids[ids.duplicated()].unique())}. Each unit needs its own."
        )


@dataclass(frozen=True)
class Weights:
    """A model's weights by role, each a dict from label to operator."""

    units: Units
    lag: dict[str, Operator]
    error: dict[str, Operator]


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
        return Units(None, len(found), found)
    if not wide:
        raise InputError(
            "With no weights, the data must tell the units: use from_formula(..., unit=, time=), "
            "a (unit, period) index, or a y with one column per period."
        )
    return Units(None, len(table), index)


def read_weights(
    w: Any, w_error: Any = None, ids: Any = None, table: Any = None, *, periods: bool = False
) -> Weights:
    """Check and align `w` and `w_error`; None for the latter means the same as `w`.

    A model with no weights at all takes its units from the rows of `table`, which has
    `periods` or is a cross-section.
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
    matrices = {key: read_matrix(item, what) for key, (item, what) in objects.items()}
    first = next(iter(objects))
    units = Units(objects[first][0], matrices[first].shape[0], ids)
    operators: dict[int, Operator] = {}
    for key, (item, what) in objects.items():
        matrix = matrices[key] if key == first else units.align(item, matrices[key], what)
        operator = _checked(Operator(matrix), units, what)
        # Equal matrices become one object, so that their products are computed once.
        operators[key] = next((o for o in operators.values() if _equal(o, operator)), operator)
    lag, error = ({k: operators[id(v)] for k, v in items.items()} for items in roles.values())
    _check_independent(lag, "w")
    if w_error is not None:
        _check_independent(error, "w_error")
    return Weights(units, lag, error)


def _equal(first: Operator, second: Operator) -> bool:
    ramp = np.arange(first.n, dtype=float)
    alike = first.links == second.links and np.array_equal(first @ ramp, second @ ramp)
    return alike and not (first.matrix != second.matrix).sum()


def _checked(operator: Operator, units: Units, what: str) -> Operator:
    if not operator.links:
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


def _check_independent(operators: dict[str, Operator], role: str) -> None:
    if len(operators) < 2:
        return
    matrices = [operator.matrix for operator in operators.values()]
    products = np.zeros((len(matrices),) * 2)
    for a, b in combinations_with_replacement(range(len(matrices)), 2):
        products[a, b] = products[b, a] = row_sums_of_product(matrices[a], matrices[b]).sum()
    dependent = [f"{role}[{list(operators)[j]}]" for j in first_dependency(products)]
    if dependent:
        raise InputError(
            f"The weights {', '.join(dependent)} are linearly dependent, so their coefficients "
            "cannot be told apart. Drop one of them."
        )


def read_inner_matrices(matrices: Any, units: Units, option: str, hollow: bool) -> list[Operator]:
    """The user's own inner matrices, which need a zero diagonal, or else a zero trace."""
    operators = []
    for label, item in listed(matrices).items():
        what = f"{option}[{label}]" if label else option
        operator = Operator(units.align(item, read_matrix(item, what), what))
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
