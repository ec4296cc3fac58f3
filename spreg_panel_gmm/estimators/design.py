"""From a model's data to the parts that the engine fits, refusing what is not identified."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..core.columns import Array, Columns, between, gram
from ..core.deferred import Column, Deferred, head, stored
from ..core.effects import Effects
from ..core.linear import first_dependency
from ..core.operators import Lags, defer
from ..core.two_step import Part, pooled_products
from ..exceptions import IdentificationError
from ..inputs.panel import Panel
from ..limits import MAX_INSTRUMENTS, check_size
from .fit import Fit
from .remedies import advice_on_groups

# A transformed column with less than this share of its sum of squares left is rounding error.
_ROUNDING = 1e-26

_In = TypeVar("_In")
_Out = TypeVar("_Out")


def regressors(panel: Panel) -> list[Array]:
    """x, yend and the spatial lags of y; no constant."""
    return [*panel.x, *panel.yend, *(w @ panel.y for w in panel.w)]


def instruments(
    panel: Panel, w_lags: int, lag_q: bool, lags: Lags | None = None, *, sparing: bool = False
) -> list[Column]:
    """X, q, and X times each product of up to `w_lags` lag matrices; no constant.

    If `sparing`, the last lags are deferred: that takes less memory and more time.
    """
    level: list[Column] = [*panel.x, *(panel.q if lag_q else [])]
    count = len(level) * sum(len(panel.w) ** order for order in range(w_lags + 1))
    check_size(count, MAX_INSTRUMENTS, "instruments", "Lower w_lags, or use fewer matrices.")
    found: list[Column] = [*panel.x, *panel.q]
    lags = lags or Lags()
    for order in range(1, w_lags + 1):
        last = sparing and order == w_lags
        level = [c for w in panel.w for c in (defer(w, level) if last else lags([w], level))]
        found += level
    return found


def varies(transformed: Columns, raw: Columns) -> Array:
    """Which columns hold more than rounding error after a transform."""

    def size(column: Column) -> float:
        return float(gram([column])[0, 0])

    def settle(new: Column, old: Column) -> bool:
        # A few units settle it for most columns, which saves two passes over each.
        units, _ = head(new if isinstance(new, Deferred) else old, 64)
        few = [head(c, 64)[1] if isinstance(c, Deferred) else c[units] for c in (new, old)]
        return size(few[0]) > 1e-12 * size(few[1]) or size(new) > _ROUNDING * size(old)

    return np.array([settle(*pair) for pair in zip(transformed, raw, strict=True)], dtype=bool)


def _part(
    raw: Columns, transformed: Columns, k: int, df: int, constant: bool, first: int = 0
) -> Part:
    """Columns are [y, k regressors, instruments]. Regressors are numbered from `first`."""
    alive = varies(transformed, raw)
    kept = [j for j in range(k) if alive[1 + j]]
    ones = (
        [np.full(transformed[0].shape, np.sqrt(raw[0].size / transformed[0].size))]
        if constant
        else []
    )
    found = [c for c, keep in zip(transformed[1 + k :], alive[1 + k :], strict=True) if keep]
    return Part(
        transformed[0] if alive[0] else np.zeros(transformed[0].shape),
        [*ones, *(transformed[1 + j] for j in kept)],
        np.array([*[0] * constant, *(first + j for j in kept)], dtype=int),
        df,
        [*ones, *found] if len(raw) > 1 + k else [],
    )


def _once(transform: Callable[[list[_In]], list[_Out]], raw: Sequence[_In]) -> list[_Out]:
    """Transform each distinct column once; x is both regressor and instrument."""
    distinct = {id(column): column for column in raw}
    done = dict(zip(distinct, transform(list(distinct.values())), strict=True))
    return [done[id(column)] for column in raw]


def within_part(panel: Panel, z: Sequence[Array], h: Columns = ()) -> Part:
    """Deviations from the unit means, and from the period means if there are time effects."""
    raw = [panel.y, *z, *h]
    transformed = _once(replace(panel.effects, units=True).balanced_sweep, raw)
    part = _part(raw, transformed, len(z), panel.t - 1, False, int(panel.constant))
    return replace(part, time_effects=panel.time_effects)


@dataclass(frozen=True)
class Centring:
    """The means taken out of y and the regressors, so that large levels cost no digits."""

    means: Array

    def coefficients(self, centred: Array) -> Array:
        """Coefficients for the data as given; only the constant differs."""
        restored = centred.copy()
        if len(self.means):
            restored[0] += self.means[0] - self.means[1:] @ centred[1 : len(self.means)]
        return restored

    def change(self, size: int) -> Array:
        """The derivative of `coefficients`."""
        change = np.identity(size)
        if len(self.means):
            change[0, 1 : len(self.means)] = -self.means[1:]
        return change

    def restore(self, fit: Fit) -> Fit:
        change = self.change(len(fit.covariance))
        covariance = change @ fit.covariance @ change.T
        workings = fit.workings and replace(
            fit.workings, influence=fit.workings.influence.transformed(change)
        )
        parameters = self.coefficients(fit.parameters)
        return replace(fit, parameters=parameters, covariance=covariance, workings=workings)


def between_part(
    panel: Panel, z: Sequence[Array], h: Columns | None = None
) -> tuple[Part, Centring]:
    """√T times the unit means, with the constant. In a cross-section this is all the data."""
    raw = [panel.y, *z, *(h or [])]

    means = _once(between, raw) if panel.t > 1 else [stored(column) for column in raw]
    levels = {id(column): np.mean(column) for column in means if panel.constant}

    def centred(columns: list[Array]) -> list[Array]:
        return [column - levels[id(column)] for column in columns] if panel.constant else columns

    part = _part(raw, _once(centred, means), len(z), 1, panel.constant, int(panel.constant))
    if h is not None and not part.instruments:
        part = replace(part, instruments=part.regressors[: panel.constant])
    return part, Centring(
        np.array([levels[id(c)] for c in means[: 1 + len(z)] if levels]) / np.sqrt(panel.t)
    )


def check_regressors(parts: Sequence[Part], panel: Panel) -> Array:
    """Refuse absorbed or collinear regressors and a perfect fit. Returns the Gram matrix."""
    names = [*["CONSTANT"] * panel.constant, *panel.names, *["the spatial lag of y"] * len(panel.w)]
    products = pooled_products(parts, len(names))
    observations = sum(part.observations for part in parts)
    check_products(products, names, observations, panel.effects, panel)
    return products


def check_products(
    products: Array,
    names: Sequence[str],
    observations: int,
    effects: Effects,
    panel: Panel | None = None,
) -> None:
    """The checks of `check_regressors`, on the Gram matrix of [y, regressors]."""
    if products[0, 0] == 0:
        raise IdentificationError(f"y has no variation left after removing {effects}.")
    absorbed = [
        name for name, size in zip(names, products.diagonal()[1:], strict=True) if size == 0
    ]
    if absorbed:
        raise IdentificationError(
            f"These regressors are absorbed by {effects}: {', '.join(absorbed[:5])}. Drop them. "
            "A regressor that is constant over time needs random effects, and one that is "
            "the same for all units needs time_effects=False. " + advice_on_groups(panel)
        )
    if observations <= len(names) + 1:
        raise IdentificationError(
            f"{observations} degrees of freedom are too few for {len(names)} regressors. "
            "Use more data or fewer regressors."
        )
    order = [*range(1, len(products)), 0]
    dependent = first_dependency(products[np.ix_(order, order)])
    involved = ", ".join(names[j] for j in dependent if j < len(names))
    if len(names) in dependent:
        raise IdentificationError(
            f"y is an exact combination of the regressors ({involved}), so there is no error "
            "to model. Check that y is not among them."
        )
    lags = panel.labels.slx if panel and panel.given_labels else []
    if own := [term.name for term in lags if term.name in {names[j] for j in dependent}]:
        raise IdentificationError(
            f"These regressors are collinear after removing {effects}: {involved}. A variable of "
            f"the period alone, such as a trend, equals its own spatial lag. To leave {own[-1]} "
            "out, name the variables to lag in slx_vars=."
        )
    if dependent:
        raise IdentificationError(
            f"These regressors are collinear after removing {effects}: {involved}. "
            "Drop one of them. For period dummies use time_effects=True. " + advice_on_groups(panel)
        )


def check_instruments(panel: Panel) -> None:
    """Refuse endogenous regressors that outnumber their instruments."""
    if len(panel.q) < len(panel.yend):
        raise IdentificationError(
            f"Too few instruments: {len(panel.yend)} endogenous regressor(s) in yend but "
            f"{len(panel.q)} column(s) in q. Give at least one instrument for each."
        )
