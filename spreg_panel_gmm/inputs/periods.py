"""Find the periods that a panel skips."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.columns import Array
from .ids import period_scale


def regular_places(periods: pd.Index) -> Array | None:
    """Each sorted period's place on an evenly spaced axis; None if they lie on no such axis."""
    scale = period_scale(periods)
    if scale is None or len(scale) < 2:
        return None if scale is None else np.arange(len(scale))
    steps = np.diff(scale)
    if steps.min() <= 0:
        return None
    counts = np.rint(steps / steps.min())
    if not np.allclose(steps / counts, steps.min(), rtol=0.02):
        return None
    # 1990, 2000, 2010, 2011 is no yearly panel with a few years skipped.
    if np.bincount(np.unique(counts, return_inverse=True)[1]).argmax() or counts.max() > 5 * len(
        scale
    ):
        return None
    return np.concatenate([[0], np.cumsum(counts)]).astype(int)


def with_skipped(periods: pd.Index) -> tuple[pd.Index, Array]:
    """Add the periods that the spacing shows to be skipped; and give each old one's place."""
    places, scale = regular_places(periods), period_scale(periods)
    if places is None or scale is None or places[-1] < len(periods):
        return periods, np.arange(len(periods))
    step = (scale[-1] - scale[0]) / places[-1]
    labels: list[Any] = []
    for label, count in zip(periods, np.diff(places, append=places[-1] + 1), strict=True):
        labels += [label, *(_later(periods, label, j * step) for j in range(1, count))]
    if not any(label is None for label in labels):
        full = pd.Index(labels, name=periods.name)
        if isinstance(periods, pd.CategoricalIndex) and full.isin(periods.categories).all():
            full = full.astype(periods.dtype)
        if full.is_unique and np.array_equal(regular_places(full), np.arange(len(full))):  # type: ignore[arg-type]
            return full, places
    before = np.searchsorted(places, np.arange(len(labels)), side="right") - 1
    ahead = np.arange(len(labels)) - places[before]
    labels = [f"{periods[b]} +{j}" if j else periods[b] for b, j in zip(before, ahead, strict=True)]
    return pd.Index(labels, dtype=object, name=periods.name), places


def _later(periods: pd.Index, label: Any, distance: float) -> Any:
    """The label that lies `distance` further on the scale, where its type can say so."""
    whole = round(distance)
    if isinstance(periods, pd.CategoricalIndex) and isinstance(label, str) and periods.ordered:
        place = periods.categories.get_loc(label) + whole
        return periods.categories[place] if place < len(periods.categories) else None
    if isinstance(label, pd.Period):
        return pd.Period(ordinal=label.ordinal + whole, freq=label.freq)
    if isinstance(label, pd.Timestamp):
        scale = period_scale(periods)
        if scale is not None and scale[0] == 0:
            return label + pd.DateOffset(seconds=round(distance * 86_400))
        at_end = all(period.is_month_end for period in periods)
        return label + (pd.offsets.MonthEnd(whole) if at_end else pd.DateOffset(months=whole))
    if isinstance(label, pd.Timedelta):
        return label + pd.Timedelta(seconds=round(distance * 86_400))
    if isinstance(label, int | np.integer):
        return label + whole
    return label + distance if isinstance(label, float) else None
