"""Several fits side by side, for the screen and for a paper."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from . import html
from .estimates import estimates, named
from .formats import escape_latex, escape_markdown, latex_table, number

_STARS = "* p < 0.1, ** p < 0.05, *** p < 0.01."


class Comparison:
    """Several fits side by side, as `compare` returns them. It prints, and shows in Jupyter."""

    def __init__(self, models: Any, decimals: int = 4, stars: bool = True) -> None:
        models = named(models)
        tables = {label: estimates(model) for label, model in models.items()}
        names = list(dict.fromkeys(name for table in tables.values() for name in table.index))
        # As in each summary, the error process comes after the regressors.
        names.sort(
            key=lambda name: (
                name.startswith("lambda") + 2 * name.startswith("sigma2_") - (name == "CONSTANT")
            )
        )
        self._table = pd.concat(tables, axis=1, names=["model"]).loc[names]
        self._models, self._decimals, self._stars = list(models), decimals, stars
        self._facts = [
            ["Dependent variable", *(str(getattr(m, "name_y", "")) for m in models.values())],
            ["Observations", *(f"{m.n:,}" for m in models.values())],
        ]
        self._note = "Standard errors in parentheses." + f" {_STARS}" * stars
        for label, model in models.items():
            if kinds := sorted({type(w).__name__ for w in getattr(model, "warnings", [])}):
                self._note += f" {label}: {', '.join(kinds)}."

    def _rows(self) -> list[list[str]]:
        rows = []
        for name, values in zip(self._table.index, self._table.to_numpy(), strict=True):
            top, bottom = [name], [""]
            for value, error, p in values.reshape(-1, 3):
                stars = "*" * sum(bool(p < level) for level in (0.1, 0.05, 0.01)) * self._stars
                top.append("" if np.isnan(value) else number(value, self._decimals, 1) + stars)
                bottom.append("" if np.isnan(error) else f"({number(error, self._decimals, 1)})")
            rows += [top, bottom]
        return rows

    def to_frame(self) -> pd.DataFrame:
        """The numbers.

        Returns
        -------
        DataFrame
            By parameter, with the ``coefficient``, ``std_err`` and ``pvalue`` of each model.
        """
        return self._table.copy()

    def to_latex(self) -> str:
        """The table in LaTeX.

        Returns
        -------
        str
            A ``tabular`` environment that needs no package.
        """

        def typeset(cell: str) -> str:
            return re.sub(r"(\*+)$", r"$^{\1}$", re.sub(r"^-", "$-$", cell))

        body = [[escape_latex(row[0]), *map(typeset, row[1:])] for row in self._rows()]
        head, *facts = (
            [escape_latex(c) for c in row] for row in [["", *self._models], *self._facts]
        )
        return latex_table([[head], body, facts], escape_latex(self._note))

    def to_markdown(self) -> str:
        """The table in Markdown.

        Returns
        -------
        str
            A pipe table and its note.
        """
        head, *body = (
            [escape_markdown(c) for c in r]
            for r in [["", *self._models], *self._rows(), *self._facts]
        )
        rows = [head, [":--", *["--:"] * len(self._models)], *body]
        return (
            "\n".join(f"| {' | '.join(row)} |" for row in rows)
            + f"\n\n{escape_markdown(self._note)}"
        )

    def to_html(self) -> str:
        """The table in HTML.

        Returns
        -------
        str
            A ``div`` with the table and its note.
        """
        table = html.table(["", *self._models], [*self._rows(), *self._facts])
        return html.block([table, html.paragraph(self._note)])

    _repr_html_ = to_html

    def __repr__(self) -> str:
        rows = [["", *self._models], *self._rows(), *self._facts]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in rows
        ]
        rule = "-" * (sum(widths) + 3 * len(self._models))
        return "\n".join([lines[0], rule, *lines[1:-2], rule, *lines[-2:], rule, self._note])


def compare(models: Any, *, decimals: int = 4, stars: bool = True) -> Comparison:
    """Set fitted models side by side, with their parameters matched by name.

    Parameters
    ----------
    models : list or dict
        Fits of this package or of spreg. A dict's keys head the columns.
    decimals : int
        The decimals shown. Values that these would hide are in scientific notation.
    stars : bool
        Whether to mark significance.

    Returns
    -------
    Comparison
        A table that exports to a DataFrame, LaTeX, Markdown and HTML. Its note names
        any warning that a fit raised.

    Examples
    --------
    >>> from spreg_panel_gmm import GM_ErrorEC, GM_ErrorFE, compare, datasets
    >>> panel = datasets.load_st_louis()
    >>> fixed = GM_ErrorFE.from_formula("HR ~ RDAC", panel.data, panel.w)
    >>> random = GM_ErrorEC.from_formula("HR ~ RDAC", panel.data, panel.w)
    >>> list(compare({"Fixed": fixed, "Random": random}).to_frame().index)
    ['CONSTANT', 'RDAC', 'lambda', 'sigma2_v', 'sigma2_1']
    """
    return Comparison(models, decimals, stars)
