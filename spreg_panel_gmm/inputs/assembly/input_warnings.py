"""Notice input that is valid as read, but was probably meant another way."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays.threads import Array
from ...core.spatial.operators import sparsify
from ...exceptions import EstimationWarning, InputError, InputWarning, RowOrderWarning
from ...messages import few
from ...thresholds import inputs as thresholds
from ..data.reader import Reader
from ..labels.date_parsing import YEAR_PATTERN
from ..labels.periods import period_scale
from ..labels.unit_ids import counts_rows, locate
from ..weights.checks import is_visibly_rounded
from ..weights.read_weights import ModelWeights

# A key such as 2001 or "w2001", but not a distance such as "2000 m".
_DATED_KEY = re.compile(rf"\D{{0,3}}{YEAR_PATTERN}(?![\d ]*k?m\b)")
# The check of the rows' order looks at this many variables and units, which keeps it cheap.
_SAMPLED_COLUMNS = 6
_SAMPLED_UNITS = 200


def sorted_by_unit(reader: Reader, columns: Sequence[Array]) -> list[EstimationWarning]:
    """Warn of unlabelled long rows that look sorted by unit."""
    if reader.matched_by_id or not any(map(_looks_sorted_by_unit, columns[:_SAMPLED_COLUMNS])):
        return []
    return [
        RowOrderWarning(
            "The rows look sorted by unit, but unlabelled rows are read period by period. "
            "If so, every estimate is wrong: use from_formula(..., unit=, time=)."
        )
    ]


def _looks_sorted_by_unit(column: Array) -> bool:
    """Whether the long rows are alike in runs of T, and not N rows apart as they should be."""
    n, t = column.shape
    if t < 2:
        return False
    sampled_rows = min(n, _SAMPLED_UNITS) * t
    # In a large panel the first period holds the whole sample, which saves a copy.
    long_rows = column[:, 0] if n > sampled_rows else column.T.ravel()
    runs = long_rows[:sampled_rows].reshape(-1, t)
    jumps = runs[1:, 0] - runs[:-1, -1]
    # Where a run starts with a period, a jump says nothing.
    starts_period = np.arange(1, len(runs)) * t % n == 0

    within_runs = _sizes(np.diff(runs))
    between_runs = _sizes(jumps[~starts_period])
    n_rows_apart = _sizes(np.diff(column[:_SAMPLED_UNITS]))
    if len(between_runs) < thresholds.FEWEST_JUMPS:
        return False
    if min(len(within_runs), len(n_rows_apart)) < thresholds.FEWEST_STEPS:
        return False
    # A median, as a variable of the period alone jumps at a few of these places too.
    other_steps = min(np.median(between_runs), n_rows_apart.mean())
    return bool(thresholds.SORTED_BY_UNIT_RATIO * within_runs.mean() < other_steps)


def _sizes(steps: Array) -> Array:
    return np.abs(steps[~np.isnan(steps)])


def lost_units(
    reader: Reader, y: Array, regressors: Mapping[str, Array], *, formula: bool
) -> list[EstimationWarning]:
    """Warn of units that have a y, but no row in which all the `regressors` are known too."""
    # A sum is NaN if any cell is, and needs no mask of the cells.
    gaps = {name: np.isnan(x) for name, x in regressors.items() if np.isnan(np.einsum("it->", x))}
    if not gaps:
        return []
    has_y = np.isfinite(y)
    complete = has_y & ~np.any(list(gaps.values()), axis=0)
    lost = has_y.any(axis=1) & ~complete.any(axis=1)
    if not lost.any():
        return []
    shares = {name: missing[lost].mean() for name, missing in gaps.items()}
    causes = [name for name, share in shares.items() if share == max(shares.values())]
    fact = (
        f"Missing values of {few(causes, 3)} remove {lost.sum():,} whole unit(s) from the sample: "
        f"{few(reader.unit_labels[lost])}."
    )
    if formula and all("slag(" in name for name in causes):
        return [
            InputWarning(
                f"{fact} slag() is missing wherever a neighbour's value is. To keep those units, "
                "build the weights on the units that have data, or fill in the neighbours' values."
            )
        ]
    message = (
        f"{fact} If a missing value means that a unit is never treated, the controls are lost, so "
        "fill it in"
    )
    if formula:
        message += ", as in I(year >= start.fillna(np.inf)), or use i(since, ref=-1)"
    return [InputWarning(f"{message}. If those units should go, set their y to NaN.")]


def misspelt_links(weights: ModelWeights, rows_by_unit: Array) -> list[EstimationWarning]:
    """Warn of units without rows that look like slips in a list of mutual links.

    A misspelt id makes a new unit. Its link is not returned, and nor is the one that should return
    it. Weights that run one way on purpose, as to nearest neighbours, have many more such links.
    """
    if rows_by_unit.all():
        return []
    for w in weights.operators:
        if w.links > thresholds.MOST_TYPED_LINKS:
            continue
        links = sparsify(w.matrix).astype(bool).astype(int)
        returned = links.multiply(links.T).sum(axis=1)
        own_links = links.sum(axis=0) + links.sum(axis=1)
        strays = (rows_by_unit == 0) & (own_links > 0) & (returned == 0)
        one_way = links.sum() - returned.sum()
        if strays.any() and one_way <= 2 * own_links[strays].sum() < returned.sum():
            return [
                InputWarning(
                    f"The table has no rows for {few(weights.units.labels[strays])}, whose links "
                    "run one way, though the weights' others are mutual. Such ids are often "
                    "misspelt: they then count as further units, and real ones lose a neighbour. "
                    "Correct them in the weights, or if the units are real, give them rows with y "
                    "as NaN."
                )
            ]
    return []


def alphabetical_periods(reader: Reader) -> list[EstimationWarning]:
    """Warn of periods that were sorted by the alphabet, for want of a better order."""
    periods = reader.periods if reader.labelled_periods else reader.headings
    if periods is None or len(periods) < thresholds.FEWEST_PERIODS_TO_MISORDER:
        return []
    if period_scale(periods) is not None:
        return []
    texts = [str(period) for period in periods]
    # Single letters are meant in alphabetical order, and other wide columns in their own.
    if max(map(len, texts)) == 1 or texts != sorted(texts):
        return []
    return [
        InputWarning(
            f"The labels {few(periods)} do not show the order of the periods, so they are taken "
            "in alphabetical order. Time lags and tests of serial correlation depend on it: label "
            "the periods with numbers, dates or an ordered categorical."
        )
    ]


def keyed_by_period(arguments: Iterable[Any], reader: Reader) -> list[EstimationWarning]:
    """Warn of the first of `w` and `w_error` that is a dict whose keys look like periods.

    Each of its matrices would get a coefficient. If the keys surely are periods, it is refused.
    """
    for w in arguments:
        if isinstance(w, Mapping) and len(w) > 1 and reader.t > 1:
            warnings = _check_keys(pd.Index(list(w), tupleize_cols=False), reader)
            if warnings:
                return warnings
    return []


def _named_after(periods: pd.Index, keys: pd.Index) -> Array:
    """Which periods are in a key such as "w81". Keys such as "w1" only number the matrices."""
    numbers = [match[1] for key in keys if (match := re.fullmatch(r"[wW]_?(\d\d+)", str(key)))]
    return locate(periods, pd.Index(numbers, dtype=object).unique()) >= 0


def _check_keys(keys: pd.Index, reader: Reader) -> list[EstimationWarning]:
    are_dates = all(_DATED_KEY.match(str(key)) for key in keys)
    many_periods = reader.t >= thresholds.FEWEST_PERIODS_FOR_UNDATED_KEYS
    period_is_key = np.zeros(reader.t, dtype=bool)
    if reader.labelled_periods:
        period_is_key = (locate(reader.periods, keys) >= 0) | _named_after(reader.periods, keys)
    message = (
        f"The weights are keyed by periods ({few(keys)}), but a dict means several matrices, each "
        "with its own coefficient in every period. For weights that change over time, pass "
        "weights_by_period({period: w, ...}) to GM_Panel; otherwise give the keys other names."
    )
    if period_is_key.all() and (are_dates or many_periods):
        raise InputError(message)
    one_per_period = len(keys) == reader.t
    if are_dates:
        suspect = one_per_period or bool(period_is_key.any())
    elif counts_rows(keys):
        suspect = one_per_period and (many_periods or bool(period_is_key.all()))
    else:
        # A time lag needs no weights for the first period.
        suspect = period_is_key.sum() >= max(reader.t - 1, 2)
    return [InputWarning(message)] if suspect else []


def rounded_weights(weights: ModelWeights) -> list[EstimationWarning]:
    """Warn of row-standardised weights that have lost digits, so that their rows miss one."""
    for w in weights.operators:
        if is_visibly_rounded(w):
            sums = w.row_sums[w.linked]
            return [
                InputWarning(
                    f"The weights' rows sum to between {sums.min():.6g} and {sums.max():.6g}, as "
                    "if they were row-standardised and then rounded. They are used as given. To "
                    'standardise them again, pass scale_weights(w, "row").'
                )
            ]
    return []
