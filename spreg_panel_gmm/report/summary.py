"""The text summary, in spreg's 84-column layout."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..core.hypothesis import HypothesisTest
from ..core.operators import Operator
from ..estimators.fit import Fit
from ..exceptions import InputError, StabilityWarning
from ..inputs.panel import indexed
from ..postestimation import impacts, residuals, tables
from .formats import escape_latex, latex_table, number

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


def description(fit: Fit) -> list[tuple[str, str]]:
    """The weights and the settings of a fit, as labelled lines."""
    weights, lines = fit.panel.labels.weights, []
    same = list(weights.lag.items()) == list(weights.error.items())
    for role, operators in (("w", weights.lag), ("w_error", {} if same else weights.error)):
        lines += [
            (f"Weights {indexed(role, k)}", describe_weights(w)) for k, w in operators.items()
        ]
    by_id = fit.panel.labels.reader.matched_by_id
    lines.append(
        ("Rows", "matched to the weights by id" if by_id else "taken in the order of the weights")
    )
    if fit.panel.time_effects:
        lines.append(("Time effects", "included"))
    return lines + list(fit.settings.items())


def fit_statistics(fit: Fit) -> list[tuple[str, str]]:
    """The pseudo R² in its variants, and σ²."""
    lines = [("Pseudo R-squared", f"{residuals.r_squared(fit):.4f}")]
    if fit.effects.units:
        lines.append(("Within R-squared", f"{residuals.within_r_squared(fit):.4f}"))
    return [*lines, ("Sigma-square", number(fit.sigma2, 4))]


def impacts_or_reason(fit: Fit) -> pd.DataFrame | str:
    """The impacts for a report, or why there are none."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StabilityWarning)  # the fit has said so already
            return impacts.table(fit).dropna(how="all")
    except InputError as error:
        return str(error)


def text(fit: Fit) -> str:
    """The whole summary."""
    heading = f"SUMMARY OF OUTPUT: {fit.title}"
    lines = ["REGRESSION RESULTS", "-" * 18, "", heading, _RULE, *_header(fit), ""]
    numbers = tables.output(fit).iloc[:, 1:5].to_numpy()
    if "latex" in fit.panel.labels.shown:
        lines += _latex_table(fit.names, numbers)
    else:
        lines += _table("Variable", COLUMNS, zip(fit.names, numbers, strict=True))
    if instrumented := fit.names[fit.panel.rows.yend.start : fit.k]:
        lines += _wrapped("Instrumented: " + ", ".join(instrumented))
    if fit.first_stage:
        strength = (f"{name} {value:.1f}" for name, value in tables.first_stage(fit).items())
        lines += _wrapped("First-stage F: " + ", ".join(strength))
    if fit.panel.labels.q:
        lines += _wrapped("External instruments: " + ", ".join(fit.panel.labels.q))
    tests, notes = residuals.tests_and_notes(fit)
    lines += _diagnostics(tests)
    if "spat_impacts" in fit.panel.labels.shown:
        lines += ["", "SPATIAL IMPACTS", *_impacts(fit)]
    if "vm" in fit.panel.labels.shown:
        lines += ["", "COEFFICIENTS VARIANCE MATRIX", *_covariance(fit)]
    messages = [f"Note: {note}" for note in notes]
    messages += [f"Warning: {warning}" for warning in fit.warnings]
    lines += [""] * bool(messages) + [line for message in messages for line in _wrapped(message)]
    return "\n".join([*lines, "=" * 32 + " END OF REPORT " + "=" * 37])


def _wrapped(line: str, indent: int = 4) -> list[str]:
    return textwrap.wrap(line, WIDTH, subsequent_indent=" " * indent)


def _header(fit: Fit) -> list[str]:
    y = fit.long(fit.equation()[:1])
    left = [
        ("Data set", fit.panel.labels.data_set),
        ("Weights matrix", fit.panel.labels.w),
        ("Dependent Variable", fit.panel.labels.y),
        ("Mean dependent var", number(y.mean(), 4)),
        ("S.D. dependent var", number(y.std(ddof=1), 4)),
        *fit_statistics(fit),
    ]
    absorbed = fit.effects.count(fit.panel.n, fit.panel.t - fit.skipped, fit.panel.constant)
    right = {
        2: ("Number of Observations", fit.n),
        3: ("Number of Variables", fit.k),
        4: ("Degrees of Freedom", fit.n - fit.k - absorbed),
    }
    if fit.panel.t > 1:
        right |= {5: ("Number of Units", fit.panel.n), 6: ("Number of Periods", fit.panel.t)}
    lines = []
    for row, (label, value) in enumerate(left):
        line = f"{label:<20}:{value!s:>12}" if len(str(value)) < 12 else f"{label:<20}: {value}"
        if row in right and len(line) > 47:
            lines += _wrapped(line, 22)
            line = ""
        if row in right:
            line = f"{line:<49}{right[row][0]:<22}:{right[row][1]:>12}"
        lines += [line] if len(line) <= WIDTH else _wrapped(line, 22)
    return lines + [part for k, v in description(fit) for part in _wrapped(f"{k:<20}: {v}", 22)]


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


def _diagnostics(tests: Sequence[HypothesisTest]) -> list[str]:
    lines = ["", "DIAGNOSTICS", f"{'TEST':<36}{'DF':>16}{'VALUE':>16}{'PROB':>16}"] if tests else []
    for test in tests:
        df = "z" if test.df is None else test.df
        lines.append(f"{test.name:<36}{df:>16}{test.statistic:>16.3f}{test.pvalue:>16.4f}")
        lines += _wrapped(f"  H0: {test.null}", 6)
    return lines


def _impacts(fit: Fit) -> list[str]:
    found = impacts_or_reason(fit)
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


def _covariance(fit: Fit) -> list[str]:
    lines = []
    for start in range(0, len(fit.covariance), 4):
        names = [
            name if len(name) < 16 else name[:12] + "..." for name in fit.names[start : start + 4]
        ]
        lines += _table(
            "", names, zip(fit.names, fit.covariance[:, start : start + 4], strict=True)
        )
    return lines
