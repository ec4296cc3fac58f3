"""Match unit ids that may differ in spelling, and put periods in order."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from datetime import date, timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..core.columns import Array
from ..exceptions import InputError
from . import dates

_WHOLE_NUMBER = re.compile(r"([+-]?\d+)(\.0*)?")
_SKIPPED = re.compile(r"(.+) \+(\d+)")


def few(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, for an error message."""
    listed = list(values)
    shown = [repr(v) if isinstance(v, str) else str(v) for v in listed[:most]]
    return ", ".join(shown) + (f" and {len(listed) - most:,} more" if len(listed) > most else "")


def id_list(ids: Any) -> pd.Index:
    """The user's `ids=` as an index."""
    if not pd.api.types.is_list_like(ids):
        raise InputError(
            f"ids must list the units in the weights' order, as in ids=gdf['name']; got {ids!r}."
        )
    return pd.Index(ids, tupleize_cols=False)


def plain_text(text: str) -> str:
    """Without case and stray spaces, and with accents stored one way, unlike macOS and Windows."""
    return " ".join(unicodedata.normalize("NFC", text).split()).casefold()


def _plain_spelling(value: Any) -> Any:
    if isinstance(value, bytes):
        value = value.decode()
    if isinstance(value, str):
        text = plain_text(value)
        number = _WHOLE_NUMBER.fullmatch(text)
        return int(number[1]) if number else text
    return int(float(value)) if isinstance(value, float | np.floating) and value % 1 == 0 else value


def distinct_ids(ids: pd.Index) -> pd.Index:
    """Each id once, sorted, so that the order of the rows does not matter."""
    found = pd.Index(np.asarray(ids.dropna().unique()), name=ids.name, tupleize_cols=False)
    try:
        found = found.sort_values()
    except TypeError:
        found = found[np.argsort(found.astype(str))]
    if not pd.api.types.is_numeric_dtype(found):
        plain = pd.Index([_plain_spelling(v) for v in found.tolist()], tupleize_cols=False)
        if plain.has_duplicates:
            raise InputError(
                f"The ids {few(found[plain.duplicated(keep=False)])} differ only in spelling. "
                "Spell each unit one way, or list them in ids= if they are different units."
            )
    return found


def locate(found: pd.Index, known: pd.Index) -> Array:
    """The position in `known` of each id in `found`, or −1.

    An id that is not there as written matches another spelling, if just one fits.
    """
    positions = known.get_indexer(found)
    lost = np.flatnonzero(positions < 0)
    if len(lost):
        spellings: dict[Any, int] = {}
        for position, value in enumerate(known.tolist()):
            key = _plain_spelling(value)
            spellings[key] = -2 if key in spellings else position
        positions[lost] = [spellings.get(_plain_spelling(v), -1) for v in found[lost].tolist()]
        if (positions == -2).any():
            raise InputError(
                f"The ids {few(found[positions == -2])} are ambiguous: each fits several ids of "
                "the weights that differ only in spelling. Spell the ids alike in both."
            )
    return positions


def match(
    found: pd.Index, known: pd.Index, what: str, remedy: str = "", *, partial: bool = False
) -> Array:
    """Like `locate`, but every id needs its partner; with `partial` only those in `found`."""
    positions = locate(found, known)
    absent = np.ones(len(known), dtype=bool)
    absent[positions[positions >= 0]] = False
    problems = []
    if (positions < 0).any():
        problems.append(f"in {what} but not in the weights: {few(found[positions < 0])}")
    if absent.any():
        problems.append(f"in the weights but not in {what}: {few(known[absent])}")
    if problems and not (partial and (positions >= 0).all()):
        raise InputError(
            f"The unit ids do not match. Ids {'; '.join(problems)}. "
            + (remedy or "Correct the ids, or drop the rows of units that are not on the map.")
        )
    return positions


def is_positional(ids: pd.Index) -> bool:
    """Whether the ids are just 0, 1, …, N−1."""
    if isinstance(ids, pd.RangeIndex):
        return ids.start == 0 and ids.step == 1
    return pd.api.types.is_integer_dtype(ids) and np.array_equal(ids, np.arange(len(ids)))


def counts_rows(ids: pd.Index) -> bool:
    """Whether distinct ids are 0 to N − 1 or 1 to N, in any order."""
    whole = pd.api.types.is_integer_dtype(ids)
    return whole and ids.min() in (0, 1) and ids.max() - ids.min() == len(ids) - 1


def period_scale(periods: pd.Index) -> Array | None:
    """Numbers that order distinct periods and show their spacing; None for free text."""
    if isinstance(periods, pd.CategoricalIndex):
        read = period_scale(pd.Index(np.asarray(periods)))
        codes = np.asarray(periods.codes, dtype=float)
        # Categories in alphabetical order are pandas's default, and no choice.
        chosen = not periods.categories.is_monotonic_increasing
        stands = read is not None and (not chosen or (np.argsort(read) == np.argsort(codes)).all())
        return read if stands or not periods.ordered else codes
    if isinstance(periods, pd.PeriodIndex):
        return periods.asi8.astype(float)
    values = periods.tolist()
    if periods.dtype == object and (scale := _scale_with_skipped(values)) is not None:
        return scale
    if all(isinstance(v, Real) for v in values):
        return dates.of_numbers(np.array(values, dtype=float))
    if all(isinstance(v, timedelta | np.timedelta64) for v in values):
        return np.asarray(pd.to_timedelta(values) / pd.Timedelta(days=1), dtype=float)
    if all(isinstance(v, pd.Interval) for v in values):
        return period_scale(pd.Index([v.left for v in values]))
    if all(isinstance(v, date | np.datetime64) for v in values):
        return dates.of_dates(pd.DatetimeIndex([pd.Timestamp(v).tz_localize(None) for v in values]))
    return dates.of_text([v.decode() if isinstance(v, bytes) else str(v) for v in values])


def _scale_with_skipped(values: list[Any]) -> Array | None:
    """The scale where some labels, such as "2001q1 +1", stand for periods that the data skip."""
    found = [_SKIPPED.fullmatch(v) if isinstance(v, str) else None for v in values]
    given = [v for v, skipped in zip(values, found, strict=True) if not skipped]
    scale = period_scale(pd.Index(given)) if 1 < len(given) < len(values) else None
    if scale is None:
        return None
    at = dict(zip(map(str, given), scale, strict=True))
    counts = Counter(skipped[1] for skipped in found if skipped)
    if any(at.get(label, np.inf) >= scale.max() for label in counts):
        return None
    step = {k: (scale[scale > at[k]].min() - at[k]) / (count + 1) for k, count in counts.items()}
    pairs = zip(values, found, strict=True)
    return np.array([at[s[1]] + int(s[2]) * step[s[1]] if s else at[str(v)] for v, s in pairs])


def period_order(periods: pd.Index) -> Array:
    """The order that sorts distinct periods by time; free text sorts alphabetically."""
    scale = period_scale(periods)
    if scale is not None and len(set(scale)) < len(scale):
        twins = periods[pd.Index(scale).duplicated(keep=False)]
        raise InputError(
            f"The periods {few(twins)} are duplicates in different spellings. Use one."
        )
    return np.argsort(np.array([str(p) for p in periods]) if scale is None else scale)


def check_consecutive(periods: pd.Index, who: str = "A dynamic model") -> None:
    """Refuse periods whose order is unknown, or that are not evenly spaced."""
    scale = period_scale(periods)
    if scale is None:
        raise InputError(
            f"{who} needs the order of the periods, which {few(periods)} do not show, or "
            "show in more than one way. Use numbers, dates (pandas.to_datetime with format=), "
            "Periods or an ordered categorical."
        )
    steps = np.diff(scale)
    if not len(steps):
        return
    uneven = np.flatnonzero((steps <= 0) | ~np.isclose(steps, np.abs(steps).min(), rtol=0.02))
    if len(uneven):
        gaps = few([f"{periods[j]} to {periods[j + 1]}" for j in uneven]).replace("'", "")
        raise InputError(
            f"{who} needs evenly spaced periods in time order, but there is a gap from "
            f"{gaps}. Keep a run of consecutive periods, or number them 1, 2, ... if the steps "
            "are meant to count as equal."
        )
