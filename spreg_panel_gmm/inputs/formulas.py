"""Build y, x, yend and q from a formula and a long table."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..limits import MAX_REGRESSORS, check_size
from .ids import few, is_positional, locate
from .values import unparsable

_ENDOGENOUS = re.compile(r"\+?\s*\[([^\[\]~]+)~([^\[\]~]+)\]")
_ROW_ORDER = re.compile(r"\b(lag|shift|diff|pct_change|rolling|expanding|cumsum|cumprod|roll)\(")


def labelled(data: Any, unit: Any, time: Any, panel: bool) -> pd.Index:
    """The index that labels the rows of `data`, from its columns or index levels."""
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"data must be a pandas DataFrame or GeoDataFrame; got {type(data).__name__}."
        )

    def key(name: Any) -> Any:
        if name in data.columns:
            return data[name]
        if name in data.index.names:
            return data.index.get_level_values(name)
        raise InputError(f"data has no column {name!r}. Its columns are {few(data.columns, 12)}.")

    if not panel:
        if time is not None:
            raise InputError("A cross-section has no time; leave time= out or use a panel model.")
        if unit is None:
            return data.index
        # Two levels, so that ids 0, 1, 2, … are not taken for row numbers.
        return pd.MultiIndex.from_arrays([key(unit), np.zeros(len(data), dtype=int)])
    if unit is not None and time is not None:
        return pd.MultiIndex.from_arrays([key(unit), key(time)])
    if unit is None and time is None and data.index.nlevels == 2:
        return data.index
    raise InputError(
        "Name the columns that identify the rows with unit= and time=, or give data a "
        "(unit, period) MultiIndex."
    )


def check_no_unused_ids(data: pd.DataFrame, known: pd.Index | None) -> None:
    """Refuse rows taken in order if a column has the weights' ids in another order."""
    if known is None or is_positional(known):
        return
    for j, (name, dtype) in enumerate(data.dtypes.items()):
        if pd.api.types.is_float_dtype(dtype) or str(dtype) == "geometry":
            continue
        column = pd.Index(data.iloc[:, j].astype(str))
        if column.is_unique:
            positions = locate(column, known)
            if (positions >= 0).all() and (positions != np.arange(len(known))).any():
                raise InputError(
                    f"Column {name!r} holds the weights' ids in another order than the weights. "
                    f"Pass unit={name!r} to match the rows by it, or drop it if it is not the id."
                )


@dataclass
class Design:
    """A parsed formula. Once evaluated, it treats new data alike, with the same categories."""

    specs: dict[str, Any]
    constant: bool
    unit: Any = None
    time: Any = None
    # Functions and values that the formula takes from the caller.
    context: dict[str, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        # The caller's functions need not pickle.
        return {**vars(self), "context": {}}

    def table(self, role: str, data: pd.DataFrame, index: pd.Index) -> pd.DataFrame | None:
        """The columns of "y", "x", "yend" or "q"; None if the formula has none."""
        spec = self.specs.get(role)
        if spec is None:
            return None
        formula = getattr(spec, "formula", spec)
        frame = _variables(formula, data)
        _check_categories(getattr(spec, "encoder_state", {}), frame)
        try:
            with np.errstate(all="ignore"):
                matrix = formulaic.model_matrix(
                    spec, frame, context=self.context, na_action="ignore"
                )
        except (formulaic.errors.FormulaicError, SyntaxError, TypeError) as error:
            raise InputError(
                f"The formula cannot be evaluated: {str(error).splitlines()[0]} "
                f"The columns of data are {few(data.columns, 12)}."
            ) from error
        self.specs[role] = matrix.model_spec
        for term, places in matrix.model_spec.term_indices.items():
            for name in _variables([term], data):
                if frame[name].dtype != float and frame[name].isna().any():
                    for column in matrix.columns[places]:
                        matrix[column] = matrix[column].mask(frame[name].isna())
        table = pd.DataFrame(matrix).drop(columns="Intercept", errors="ignore")
        return table.set_axis(index) if table.shape[1] else None


@dataclass(frozen=True)
class Request:
    """The arguments of `from_formula`. `constant` is the user's own choice, if any.

    With `reference_levels`, categories drop a level even if the formula has no constant.
    """

    formula: str
    data: pd.DataFrame
    unit: Any
    time: Any
    context: Mapping[str, Any]
    constant: bool | None = None
    reference_levels: bool = False


def evaluate(
    request: Request, options: Mapping[str, Any], absorbs_constant: bool, panel: bool
) -> tuple[Design, dict[str, Any]]:
    """The formula, and the constructor's arguments that it stands for."""
    design = parse(request.formula, absorbs_constant or request.reference_levels, request.context)
    design.unit, design.time = request.unit, request.time
    index = labelled(request.data, request.unit, request.time, panel)
    if "yend" in design.specs:
        if "yend" not in options:
            raise InputError(
                "This model takes no endogenous regressors. Use GM_ComboFE or GM_ComboRE "
                "with w=[] and the weights in w_error."
            )
        if options["yend"] is not None or options["q"] is not None:
            raise InputError("Give endogenous regressors in the formula or as yend, not both.")
    elif options.get("yend") is not None and request.unit is not None:
        raise InputError("Name endogenous regressors in the formula, as in y ~ x + [x2 ~ z].")
    tables = {role: design.table(role, request.data, index) for role in design.specs}
    constant = design.constant if request.constant is None else request.constant
    return design, {**tables, "constant": constant}


def parse(formula: str, absorbs_constant: bool, context: Mapping[str, Any]) -> Design:
    """Split "y ~ x + [yend ~ q]" into its parts."""
    if not isinstance(formula, str):
        raise InputError(
            f"The formula must be a string such as 'y ~ x'; got {type(formula).__name__}."
        )
    brackets = _ENDOGENOUS.findall(formula)
    sides = _ENDOGENOUS.sub("", formula).split("~")
    if len(sides) != 2 or not sides[0].strip():
        raise InputError(f"The formula must look like 'y ~ x1 + [x2 ~ z1 + z2]'; got {formula!r}.")
    if found := _ROW_ORDER.search(formula):
        raise InputError(
            f"{found[1]}() in a formula would run across units, in whatever order the rows have. "
            "Build the variable with groupby(unit) first, or use GM_Dynamic for the lag of y."
        )
    if "|" in re.sub(r"`[^`]*`|\(.*\)", "", formula):
        raise InputError("A formula has no | part. The class and time_effects choose the effects.")
    # With effects in the model, categories need a reference level whatever the formula says.
    parts = {"y": f"0 + {sides[0]}", "x": (sides[1].strip() or "1") + " + 1" * absorbs_constant}
    if brackets:
        parts["yend"], parts["q"] = (" + ".join(side) for side in zip(*brackets, strict=True))
    try:
        specs: dict[str, Any] = {role: formulaic.Formula(text) for role, text in parts.items()}
        terms = {role: [str(term) for term in spec] for role, spec in specs.items()}
    except (formulaic.errors.FormulaicError, SyntaxError, TypeError) as error:
        raise InputError(f"The formula cannot be read: {str(error).splitlines()[0]}") from error
    words = set(re.findall(r"[^\W\d]\w*", formula))
    # A Series from the caller would be aligned on row numbers, not on the data's index.
    used = {w: context[w] for w in words if w in context and not isinstance(context[w], pd.Series)}
    return Design(specs, "1" in terms["x"], context=used)


def _variables(formula: Any, data: pd.DataFrame) -> pd.DataFrame:
    """The columns that a formula names, in plain dtypes and with a plain index."""
    text = " + ".join(factor.expr for term in formula for factor in term.factors)
    columns = {}
    for name in [*data.columns, *data.index.names]:
        if not isinstance(name, str) or not re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", text):
            continue
        if list(data.columns).count(name) > 1:
            raise InputError(
                f"data has several columns called {name!r}. Rename or drop the duplicates."
            )
        source = data[name] if name in data.columns else data.index.get_level_values(name)
        as_category = re.search(rf"\bC\(\s*`?{re.escape(name)}\b", text) is not None
        columns[name] = _plain(pd.Series(source.array, name=name), as_category)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(data)), copy=False)


def _plain(column: pd.Series, as_category: bool) -> pd.Series:
    if column.dtype == object:
        column = column.infer_objects()
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if pd.api.types.is_numeric_dtype(column) and not categorical and not as_category:
        # Integers would overflow in powers and products.
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), copy=False)
    if pd.api.types.is_datetime64_any_dtype(column) and not as_category:
        raise InputError(
            f"Column {column.name!r} holds dates. Make a number of it, or write C({column.name})."
        )
    levels = column.nunique()
    if not categorical and not as_category:
        # Decimal commas, thousands separators and units do not make a number a category.
        strange = unparsable(column.astype(str).str.replace(r"[,.'%$€£\s]", "", regex=True))
        if len(strange) <= levels / 2:
            raise InputError(
                f"Column {column.name!r} holds numbers as text"
                + (f", and the entries {few(unparsable(column))}" if strange else "")
                + f". Convert it with pandas.to_numeric, or write C({column.name}) for categories."
            )
    check_size(
        levels, MAX_REGRESSORS, f"categories in {column.name!r}", "Fixed effects need no dummies."
    )
    return column.cat.remove_unused_categories() if categorical else column.astype(object)


def _check_categories(encoders: Mapping[str, Any], frame: pd.DataFrame) -> None:
    """Refuse a category that the fit has not seen, which would pass for the reference level."""
    for factor, (_, state) in encoders.items():
        found = re.fullmatch(r"(?:C\(\s*)?`?([^`,()]+?)`?\s*(?:[,)].*)?", factor)
        if "categories" in state and found and found[1] in frame:
            unseen = set(frame[found[1]].dropna().unique()) - set(state["categories"])
            if unseen:
                raise InputError(
                    f"Column {found[1]!r} has categories that the fit has not seen: {few(unseen)}."
                )
