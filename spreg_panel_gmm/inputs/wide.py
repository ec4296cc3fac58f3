"""Variable names and periods from the column labels of a wide table."""

from __future__ import annotations

import re
from itertools import takewhile
from typing import Any

import pandas as pd

from ..exceptions import InputError
from .ids import few

_SUFFIX = re.compile(r"(.*?)[ _.\-]*(\d+)")


def _stem_and_suffix(label: Any) -> tuple[str, str]:
    if isinstance(label, tuple) and len(label) == 2:  # as from DataFrame.unstack
        return str(label[0]), str(label[1])
    found = _SUFFIX.fullmatch(str(label))
    return (found[1], found[2]) if found else (str(label), "")


def _years(labels: list[Any]) -> list[int] | None:
    suffixes = [_stem_and_suffix(label)[1] for label in labels]
    if all(s.isdigit() and 1500 <= int(s) <= 2200 for s in suffixes) and len(set(suffixes)) == len(
        labels
    ):
        return [int(s) for s in suffixes]
    return None


def wide_periods(labels: list[Any]) -> pd.Index | None:
    """The periods of a wide y, where its column labels are years or dates."""
    years = _years(labels) if labels else None
    if years:
        return pd.Index(years)
    last = [label[-1] if isinstance(label, tuple) else label for label in labels]
    return pd.Index(last) if last and not any(isinstance(label, str) for label in last) else None


def _check_blocks(labels: list[Any], t: int, what: str) -> None:
    """Refuse dated columns that do not fall into one run of `t` for each variable."""
    parts = [_stem_and_suffix(label) for label in labels]
    # Repeated labels are deliberate, as when a variable comes with its own lag.
    if len(set(parts)) < len(parts) or not all(_years([label]) for label in labels):
        return
    blocks = [parts[start : start + t] for start in range(0, len(parts), t)]
    stems = [stem for block in blocks for stem in {stem for stem, _ in block}]
    if len(set(stems)) < len(stems) or any(len({year for _, year in b}) < t for b in blocks):
        raise InputError(
            f"The columns of {what} ({few(labels)}) do not form runs of {t}, one run per variable "
            f"and one column per period of y. Give every variable the same {t} periods."
        )


def wide_names(labels: list[Any], t: int, what: str, periods: pd.Index | None = None) -> list[str]:
    """One name for each run of `t` columns: x1_2000, x1_2001 give x1."""
    stems = [_stem_and_suffix(label)[0] for label in labels]
    k = len(labels) // t
    if t > 1 and len(set(stems[:k])) == k > 1 and stems == stems[:k] * t:
        raise InputError(
            f"The columns of {what} ({few(labels)}) are grouped by period. The wide layout "
            "groups them by variable: all periods of the first variable, then the next."
        )
    _check_blocks(labels, t, what)
    names = []
    for start in range(0, len(labels), t):
        group = labels[start : start + t]
        years = _years(group)
        dated = years and periods is not None and pd.api.types.is_integer_dtype(periods)
        # Other years than y's may be deliberate lags, but another order is a slip.
        if dated and list(pd.Index(years).argsort()) != list(pd.Index(periods).argsort()):
            raise InputError(
                f"The columns {few(group)} of {what} are not in the order of y's periods. "
                "Put the periods in the same order for every variable."
            )
        texts = [str(label) for label in group]
        if len(set(texts)) == 1:
            names.append(texts[0])
        elif len(set(stems[start : start + t])) == 1:
            names.append(stems[start])
        else:
            shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
            names.append("".join(letters[0] for letters in shared).rstrip("_ .-") or texts[0])
    if len(set(names)) < len(names):
        return [str(label) for label in labels[::t]]
    return names if all(names) else []
