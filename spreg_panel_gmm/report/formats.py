"""Numbers and names as text, for every kind of report."""

from __future__ import annotations

import math

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def number(value: float, decimals: int = 5) -> str:
    """Fixed notation, unless that would hide a small value or overflow a column."""
    if value != 0 and math.isfinite(value) and not 10.0 ** (1 - decimals) <= abs(value) < 1e8:
        return f"{value:.{max(decimals - 1, 1)}e}"
    return f"{value:.{decimals}f}"


def escape_latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)
