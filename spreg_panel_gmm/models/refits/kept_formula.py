"""A formula with its table and the caller's values, as they were in the fit."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ...exceptions import InputError
from ...inputs.assembly.panel import Labels
from ...inputs.data.side_columns import COPIES_ON_WRITE, left_out_columns
from ...inputs.formula.request import Request
from ...inputs.table_types import as_pandas
from ...messages import few
from .kept_values import LARGE, private

_ALWAYS_KNOWN = {**TRANSFORMS, "pd": pd}


@dataclass(frozen=True)
class KeptFormula:
    """The arguments of `from_formula`.

    The whole `table` is kept where that costs little, and is never pickled. Without it there are
    the columns that the fit has kept itself, and the `option_columns` that its options name.
    `lost` names the caller's functions that the formula uses and a pickle has left out.
    """

    formula: str
    unit: Any
    time: Any
    constant: bool | None
    context: Mapping[str, Any]
    table: pd.DataFrame | None
    option_columns: pd.DataFrame
    lost: tuple[str, ...] = ()

    @classmethod
    def of(cls, request: Request, labels: Labels, options: Mapping[str, Any]) -> KeptFormula:
        assert labels.formula is not None
        data = request.data
        context = {
            name: private(value) if _is_plain(value) else value
            for name, value in labels.formula.context.items()
            if name not in data.columns
            and not (name in _ALWAYS_KNOWN and value is _ALWAYS_KNOWN[name])
        }
        is_cheap = COPIES_ON_WRITE or data.size <= LARGE
        table = private(data) if is_cheap else None
        named = _named_columns(data, options.values())
        return cls(
            request.formula, request.unit, request.time, request.constant, context, table, named
        )

    def __getstate__(self) -> dict[str, Any]:
        context = {name: value for name, value in self.context.items() if _is_plain(value)}
        lost = (*self.lost, *(name for name in self.context if name not in context))
        return {**vars(self), "context": context, "table": None, "lost": lost}

    def request(self, labels: Labels, changes: Mapping[str, Any], context: Any) -> Request:
        """The request with these `changes`. A new formula is read in the caller's `context`."""
        formula = changes.get("formula", self.formula)
        if "formula" in changes:
            context = {**self.context, **context}
        elif self.lost:
            raise InputError(
                f"The formula uses your {few(self.lost)}, which a pickled model does not keep. "
                f"Define that again, and add formula={self.formula!r} to this call."
            )
        else:
            context = self.context
        data = as_pandas(changes["data"]) if "data" in changes else self._data(labels, formula)
        unit, time = changes.get("unit", self.unit), changes.get("time", self.time)
        return Request(formula, data, unit, time, context, changes.get("constant", self.constant))

    def with_columns(self, options: Mapping[str, Any]) -> KeptFormula:
        """The same, with any columns that these later options name."""
        if self.table is None:
            return self
        names = [*self.option_columns, *options.values()]
        return replace(self, option_columns=_named_columns(self.table, names))

    def _data(self, labels: Labels, formula: Any) -> pd.DataFrame:
        if self.table is not None:
            return self.table
        assert labels.source is not None and labels.formula is not None
        table = labels.source.table.copy(deep=False)
        kept = {**dict(labels.formula.fitted_data.items()), **dict(self.option_columns.items())}
        for name in left_out_columns(table):
            if name in kept:
                table[name] = kept[name].array
            elif re.search(rf"(?<![\w.]){re.escape(str(name))}(?![\w(])", str(formula)):
                raise InputError(
                    f"The fit did not use the column {name!r}, and has not kept it. Pass the "
                    "table again, as in update(formula=..., data=data)."
                )
        return table


def _is_plain(value: Any) -> bool:
    """Whether a value of the caller's is data, and not code that a pickle would only point to."""
    if isinstance(value, list | tuple | set):
        return all(map(_is_plain, value))
    if isinstance(value, dict):
        return all(map(_is_plain, value.values()))
    if callable(value) or isinstance(value, ModuleType):
        return False
    return pd.api.types.is_scalar(value) or isinstance(value, np.ndarray | pd.Index | range)


def _named_columns(data: pd.DataFrame, options: Iterable[Any]) -> pd.DataFrame:
    """A copy of the columns that the values of some options name."""
    names = set()
    for value in options:
        is_pair = isinstance(value, list | tuple) and len(value) <= 2
        names |= {name for name in (value if is_pair else [value]) if isinstance(name, str)}
    return private(pd.DataFrame(data.loc[:, [name in names for name in data.columns]]))
