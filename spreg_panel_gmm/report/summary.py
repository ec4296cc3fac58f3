"""The text summary, in spreg's 84-column layout."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..core.operators import Operator
from ..exceptions import InputError, StabilityWarning
from ..inputs.prepare import indexed
from .formats import escape_latex, latex_table, number

if TYPE_CHECKING:
    from ..estimators.model import Model

WIDTH = 84
_RULE = "-" * WIDTH
COLUMNS = ("Coefficient", "Std.Error", "z-Statistic", "Probability")


def describe_weights(w: Operator) -> str:
    """The scaling, the islands and the admissible range of a weights matrix."""
    entries = w.matrix[w.matrix != 0] if w.dense else w.matrix.data
    if w.row_standardised:
        scaling = "row-standardised"
    else:
        scaling = "binary" if (entries == 1).all() else "general weights"
        scaling += ", not row-standardised"
    islands = w.n - int(w.linked.sum())
    bound = f"{1 / w.radius:.4g}"
    return (
        f"{scaling}; {islands} island{'s' * (islands != 1)}; admissible range (-{bound}, {bound})"
    )


def description(model: Model) -> list[tuple[str, str]]:
    """The weights and the settings of a fit, as labelled lines."""
    weights, lines = model._labels.weights, []
    same = list(weights.lag.items()) == list(weights.error.items())
    for role, operators in (("w", weights.lag), ("w_error", {} if same else weights.error)):
        lines += [
            (f"Weights {indexed(role, k)}", describe_weights(w)) for k, w in operators.items()
        ]
    if model._labels.reader.matched_by_id:
        lines.append(("Rows", "matched to the weights by id"))
    else:
        lines.append(("Rows", "taken in the order of the weights"))
    if model._data.time_effects:
        lines.append(("Time effects", "included"))
    return lines + model._settings_in_words()


def fit_statistics(model: Model) -> list[tuple[str, str]]:
    """The pseudo R² in its variants, and σ²."""
    lines = [("Pseudo R-squared", f"{model.pr2:.4f}")]
    if model._effects == "fixed":
        lines.append(("Within R-squared", f"{getattr(model, 'pr2_within'):.4f}"))  # noqa: B009
    return [*lines, ("Sigma-square", number(model.sig2, 4))]


def impacts_or_reason(model: Model) -> pd.DataFrame | str:
    """The impacts for a report, or why there are none."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StabilityWarning)  # the fit has said so already
            return model.impacts().dropna(how="all")
    except InputError as error:
        return str(error)


def text(model: Model) -> str:
    """The whole summary."""
    heading = f"SUMMARY OF OUTPUT: {model.title}"
    lines = ["REGRESSION RESULTS", "-" * 18, "", heading, _RULE, *_header(model), ""]
    numbers = model.output.iloc[:, 1:].to_numpy()
    if model._shown["latex"]:
        lines += _latex_table(model.name_z, numbers)
    else:
        lines += _table("Variable", COLUMNS, zip(model.name_z, numbers, strict=True))
    if model.name_yend:
        lines += _wrapped("Instrumented: " + ", ".join(model.name_yend))
    if model.name_q:
        lines += _wrapped("External instruments: " + ", ".join(model.name_q))
    lines += _diagnostics(model)
    if model._shown["spat_impacts"]:
        lines += ["", "SPATIAL IMPACTS", *_impacts(model)]
    if model._shown["vm"]:
        lines += ["", "COEFFICIENTS VARIANCE MATRIX", *_covariance(model)]
    messages = [f"Note: {note}" for note in model._notes()]
    messages += [f"Warning: {warning}" for warning in model.warnings]
    lines += [""] * bool(messages) + [line for message in messages for line in _wrapped(message)]
    return "\n".join([*lines, "=" * 32 + " END OF REPORT " + "=" * 37])


def _wrapped(line: str, indent: int = 4) -> list[str]:
    return textwrap.wrap(line, WIDTH, subsequent_indent=" " * indent)


def _header(model: Model) -> list[str]:
    left = [
        ("Data set", model.name_ds),
        ("Weights matrix", model.name_w),
        ("Dependent Variable", model.name_y),
        ("Mean dependent var", number(model.mean_y, 4)),
        ("S.D. dependent var", number(model.std_y, 4)),
        *fit_statistics(model),
    ]
    absorbed = model.n_units * (model._effects == "fixed")
    absorbed += model._data.time_effects * (
        model.n // model.n_units - (model._effects != "differenced")
    )
    right = {
        2: ("Number of Observations", model.n),
        3: ("Number of Variables", model.k),
        4: ("Degrees of Freedom", model.n - model.k - absorbed),
    }
    if model._effects != "none":
        right |= {5: ("Number of Units", model.n_units), 6: ("Number of Periods", model.t)}
    lines = []
    for row, (label, value) in enumerate(left):
        line = f"{label:<20}:{value!s:>12}" if len(str(value)) < 12 else f"{label:<20}: {value}"
        if row in right and len(line) > 47:
            lines += _wrapped(line, 22)
            line = ""
        if row in right:
            line = f"{line:<49}{right[row][0]:<22}:{right[row][1]:>12}"
        lines += [line] if len(line) <= WIDTH else _wrapped(line, 22)
    return lines + [part for k, v in description(model) for part in _wrapped(f"{k:<20}: {v}", 22)]


def _row(name: str, cells: Iterable[str]) -> list[str]:
    """A table row. A name too long for its column takes lines of its own."""
    values = "".join(f"{cell:>16}" for cell in cells)
    spare = len(values) - len(values.lstrip()) - 2
    if len(name) <= 20 + max(spare, 0):
        return [f"{name:>20}" + values[max(len(name) - 20, 0) :]]
    return [*textwrap.wrap(name, WIDTH), " " * 20 + values]


def _table(
    corner: str, columns: Sequence[str], rows: Iterable[tuple[str, Sequence[float]]]
) -> list[str]:
    lines = [_RULE, *_row(corner, columns), _RULE]
    for name, values in rows:
        cells = [
            f"{v:.5f}" if c == "Probability" else number(v)
            for c, v in zip(columns, values, strict=True)
        ]
        lines += _row(name, cells)
    return [*lines, _RULE]


def _latex_table(names: Sequence[str], numbers: np.ndarray) -> list[str]:
    rows = [
        [escape_latex(name), *map(number, row[:3]), f"{row[3]:.5f}"]
        for name, row in zip(names, numbers, strict=True)
    ]
    return latex_table([[["Variable", *COLUMNS]], rows]).splitlines()


def _diagnostics(model: Model) -> list[str]:
    tests = model._tests()
    lines = ["", "DIAGNOSTICS", f"{'TEST':<36}{'DF':>16}{'VALUE':>16}{'PROB':>16}"] if tests else []
    for test in tests:
        df = "z" if test.df is None else test.df
        lines.append(f"{test.name:<36}{df:>16}{test.statistic:>16.3f}{test.pvalue:>16.4f}")
        lines += _wrapped(f"  H0: {test.null}", 6)
    return lines


def _impacts(model: Model) -> list[str]:
    found = impacts_or_reason(model)
    if isinstance(found, str):
        return _wrapped(found)
    lines = []
    blocks = {"": found}
    if found.index.nlevels == 2:
        blocks = {
            f"{horizon.capitalize()} run": found.loc[horizon] for horizon in found.index.unique(0)
        }
    for title, block in blocks.items():
        rows = []
        for name, values in block.iterrows():
            rows += [
                (str(name), values.iloc[:3].tolist()),
                ("std. error", values.iloc[3:6].tolist()),
            ]
        lines += _table(title or "Variable", ("Direct", "Indirect", "Total"), rows)
    return lines


def _covariance(model: Model) -> list[str]:
    lines = []
    for start in range(0, len(model.vm), 4):
        names = [
            name if len(name) < 16 else name[:12] + "..."
            for name in model.name_z[start : start + 4]
        ]
        lines += _table("", names, zip(model.name_z, model.vm[:, start : start + 4], strict=True))
    return lines
