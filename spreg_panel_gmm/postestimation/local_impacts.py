"""Impacts unit by unit, and by order of neighbour."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..core.best_moments import distinct
from ..core.columns import Array
from ..core.operators import Filter, Operator
from ..core.process import in_period
from ..core.traces import Traces, materialise, probe_diagonals
from ..estimators.fit import Fit
from ..exceptions import ApproximationWarning, InputError, UnknownOptionError
from ..inputs.ids import few, locate
from ..inputs.options import check_choice

KINDS = ("direct", "indirect", "total")
COLUMNS = [kind + suffix for suffix in ("", "_se", "_p") for kind in KINDS]
# The noise allowed in probed direct impacts, next to the size of a unit's row of impacts.
_NOISE = 0.003


class _Term(NamedTuple):
    """The parameter in `row` of betas, times the matrix `w` to the power `order`."""

    row: int
    w: Operator | None = None
    order: int = 0
    regime: int | None = None


def _variables(fit: Fit) -> dict[str, list[_Term]]:
    """The terms of each regressor, and with regimes of each regime's copy of it."""
    labels, start = fit.panel.labels, fit.panel.rows.x.start
    found = {name: [_Term(start + j)] for j, name in enumerate(labels.x)}
    for row, term in enumerate(labels.slx, start=start + len(labels.x)):
        found[labels.x[term.variable]].append(_Term(row, term.operator, term.order))
    return found | {n: [_Term(fit.panel.rows.yend.start + j)] for j, n in enumerate(labels.yend)}


def _feedback(fit: Fit, long_run: bool) -> list[_Term]:
    panel, places = fit.panel, range(len(fit.parameters))
    spans = [panel.rows.rho, *[panel.rows.eta] * long_run]
    found = [_Term(j, w, 1) for s in spans for j, w in zip(places[s], panel.w, strict=False)]
    return found + [_Term(j) for j in places[panel.rows.phi] if long_run]


def _df(fit: Fit, terms: Sequence[_Term]) -> float:
    return np.inf if fit.df is None else float(fit.df[[term.row for term in terms]].min())


def degrees_of_freedom(fit: Fit, table: pd.DataFrame, horizon: str | None = None) -> Array:
    """For each row of `impacts.table`, the fewest among the parameters that enter it."""
    variables = _variables(fit)
    keys = [key if table.index.nlevels == 2 else (horizon, key) for key in table.index]
    return np.array([_df(fit, variables[name] + _feedback(fit, h == "long")) for h, name in keys])


@dataclass(frozen=True)
class _Own:
    """The map of a variable's own terms, B = Σ cⱼDⱼWⱼᵒ, where Dⱼ picks the units of a regime."""

    terms: Sequence[_Term]
    coefficients: Array
    regimes: Array | None
    transposed: bool = False

    def __matmul__(self, values: Array) -> Array:
        total = np.zeros_like(values)
        for term in self.terms:
            scale: Any = self.coefficients[term.row]
            if self.regimes is not None:
                scale = scale * (self.regimes == term.regime)[:, None]
            image = scale * values if self.transposed else values
            for _ in range(term.order if term.w else 0):
                image = (term.w.T if self.transposed else term.w) @ image  # type: ignore[union-attr]
            total += image if self.transposed else scale * image
        return total

    @property
    def T(self) -> _Own:
        return replace(self, transposed=not self.transposed)


class _Map:
    """One period's impacts (I − S)⁻¹B, as functions of the parameters."""

    def __init__(self, fit: Fit, horizon: str, period: Any) -> None:
        panel = fit.panel
        check_choice("horizon", horizon, ("short", "long"))
        if fit.lag_filter.radius() >= 1:
            raise InputError("rho is outside its admissible range, so there are no impacts.")
        if horizon == "long" and fit.radius >= 1:
            raise InputError("The estimated system is not stable, so it has no long-run impacts.")
        variables, feedback = _variables(fit), _feedback(fit, horizon == "long")
        self.regimes = None
        if panel.regimes is not None:
            variables = _across_regimes(variables, fit)
        if not variables:
            raise InputError("The model has no regressors, so it has no impacts.")
        used = {term.w for terms in (feedback, *variables.values()) for term in terms}
        t = _position(fit, period, any(w in panel.by_period for w in used))
        self.present = np.ones(panel.n, dtype=bool)
        if fit.absent and t is not None:
            self.present = ~fit.state.setup().y_gaps[:, t]
        if panel.regimes is not None:
            self.regimes = _regimes(fit, t, self.present)

        def now(terms: list[_Term]) -> list[_Term]:
            weights = (panel.by_period.get(j.w, j.w) if j.w else None for j in terms)
            return [j._replace(w=in_period(w, t or 0)) for j, w in zip(terms, weights, strict=True)]

        self.feedback = now(feedback)
        self.variables = {name: now(terms) for name, terms in variables.items()}

    def _scaled(self, parameters: Array) -> Array:
        return parameters / (1 - sum(parameters[j.row] for j in self.feedback if j.w is None))

    def spatial(self, parameters: Array) -> Filter:
        """I − S."""
        scaled = self._scaled(parameters)
        operators = distinct([term.w for term in self.feedback if term.w])
        sums = [sum(scaled[j.row] for j in self.feedback if j.w is w) for w in operators]
        return Filter(operators, np.array(sums))

    def own(self, name: str, parameters: Array, order: int | None = None) -> _Own:
        """B, or its terms of one order."""
        terms = [term for term in self.variables[name] if order in (None, term.order)]
        return _Own(terms, self._scaled(parameters), self.regimes)


def _across_regimes(variables: dict[str, list[_Term]], fit: Fit) -> dict[str, list[_Term]]:
    """Each variable's terms in all the regimes, under its plain name."""
    assert fit.panel.regimes is not None
    levels, found = fit.panel.regimes.levels, dict[str, list[_Term]]()
    for names in (fit.panel.labels.x, fit.panel.labels.yend):
        for j, name in enumerate(names):
            regime = j * len(levels) // len(names)
            terms = [term._replace(regime=regime) for term in variables[name]]
            found.setdefault(name.removeprefix(f"{levels[regime]}_"), []).extend(terms)
    found.pop("CONSTANT", None)
    return found


def _position(fit: Fit, period: Any, changing: bool) -> int | None:
    periods = fit.panel.labels.axes()[1]
    if period is None:
        if changing:
            raise InputError(
                "The weights change over time, and these impacts with them. Name a period, as in "
                f"period={few(periods[-1:])}."
            )
        return None
    return period_position(periods, period)


def period_position(periods: pd.Index, period: Any) -> int:
    position = periods.get_indexer([period])[0]
    position = locate(pd.Index([period]), periods)[0] if position < 0 else position
    if position < 0:
        raise InputError(f"The model has no period {period!r}; it has {few(periods, 12)}.")
    return int(position)


def _regimes(fit: Fit, t: int | None, present: Array) -> Array:
    """Each unit's regime in a period. One that never changes holds in the unit's gaps too."""
    assert fit.panel.regimes is not None
    codes, (units, periods) = fit.panel.regimes.codes, fit.panel.labels.axes()
    highest = codes.max(axis=1)
    steady = ((codes == highest[:, None]) | (codes < 0)).all(axis=1)
    if t is None and not steady.all():
        raise InputError(
            "The regimes change over time, and these impacts with them. Name a period, as in "
            f"period={few(periods[-1:])}."
        )
    found = np.where(steady, highest, codes[:, t or 0])
    if (unknown := (found < 0) & present).any():
        raise InputError(
            f"The regime of {few(units[unknown])} is unknown, and so are the impacts that pass "
            "through them. Give those units rows with their regime, and NaN for the rest."
        )
    return found


def by_unit(
    fit: Fit, variable: str, horizon: str, period: Any, method: str, seed: int
) -> pd.DataFrame:
    """See `Model.impacts_by_unit`."""
    check_choice("traces", method, ("auto", "exact", "approximate"))
    impacts, traces = _Map(fit, horizon, period), fit.panel.traces(method, seed)
    check_choice("variable", variable, tuple(impacts.variables))
    spatial, own = impacts.spatial(fit.parameters), impacts.own(variable, fit.parameters)
    inverse, ones = spatial.inverse(1e-11), np.ones((traces.n, 1))
    received, sent = (inverse @ (own @ ones)).ravel(), (own.T @ (inverse.T @ ones)).ravel()
    direct = _diagonal(spatial, own, traces)
    columns = {"direct": direct, "spill_in": received - direct, "spill_out": sent - direct}
    table = pd.DataFrame(columns | {"total": received}, fit.panel.labels.axes()[0])
    return table[impacts.present]


def _diagonal(spatial: Filter, own: _Own, traces: Traces) -> Array:
    if traces.exact:
        return materialise([(traces.inverse(spatial), own)], traces.n)[0].diagonal()
    # Terms of order 0 scale the inverse's columns, which is exact and leaves less to probe.
    ones, inverse = np.ones((traces.n, 1)), traces.inverse(spatial)
    home = replace(own, terms=[term for term in own.terms if not term.order])
    lags = replace(own, terms=[term for term in own.terms if term.order])
    operators = distinct(spatial.operators, [term.w for term in lags.terms if term.w])
    if not operators:
        return (home @ ones).ravel()
    chains = [(inverse,), *[(inverse, lags)] * bool(lags.terms)]
    diagonals, noise = probe_diagonals(chains, operators, traces, _NOISE)
    if noise > 3 * _NOISE:
        message = f"The direct impacts of single units have a random error of about {noise:.0%}."
        warnings.warn(ApproximationWarning(f"{message} Their mean is far sharper."), stacklevel=4)
    return (home @ ones).ravel() * diagonals[0] + sum(diagonals[1:])


def _orders(impacts: _Map, name: str, parameters: Array, probes: Array, orders: int) -> Array:
    """The mean diagonal, the rest and the mean row sum of each order: (orders + 1, 3)."""
    spatial, image, found = impacts.spatial(parameters), np.zeros_like(probes), []
    for order in range(orders + 1):
        steps = zip(spatial.operators, spatial.coefficients, strict=True)
        image = sum(
            (c * (w @ image) for w, c in steps), impacts.own(name, parameters, order) @ probes
        )
        sums = np.einsum("ij,ij->j", probes, image)
        # No unit is its own neighbour, and nothing leaves home without a step.
        direct = sums[0] if order == 0 else sums[1:].sum() * (order > 1)
        found.append([direct, sums[0] - direct, sums[0]])
    return np.array(found) / impacts.present.sum()


def by_order(fit: Fit, orders: int, horizon: str, period: Any, seed: int) -> pd.DataFrame:
    """See `Model.impacts_by_order`."""
    if not isinstance(orders, int | np.integer) or not 0 <= orders <= 100:
        raise UnknownOptionError(f"orders must be a whole number from 0 to 100; got {orders!r}.")
    impacts, traces = _Map(fit, horizon, period), Traces(fit.panel.n, seed=seed)
    count = int(np.clip(2_000_000 // traces.n, 2, 500))
    probes = traces.probes() if traces.exact else traces.signs(count) / np.sqrt(count)
    probes = np.hstack([np.ones((traces.n, 1)), probes]) * impacts.present[:, None]
    tables = {}
    for name, terms in impacts.variables.items():
        values = _orders(impacts, name, fit.parameters, probes, orders)
        gradient = np.zeros((*values.shape, len(fit.parameters)))
        for row in {term.row for term in (*terms, *impacts.feedback)}:
            moved, step = fit.parameters.copy(), 1e-6 * fit.std_err[row]
            moved[row] += step
            gradient[..., row] = (_orders(impacts, name, moved, probes, orders) - values) / step
        errors = np.sqrt(np.einsum("oki,ij,okj->ok", gradient, fit.covariance, gradient))
        z = np.divide(values, errors, out=np.full(values.shape, np.nan), where=errors > 0)
        # The lags of y play no part at order 0, but for the time lags in the long run.
        df = np.full((orders + 1, 1), _df(fit, [*terms, *impacts.feedback]))
        df[0] = _df(fit, [term for term in (*terms, *impacts.feedback) if not term.order])
        pvalues = 2 * special.stdtr(df, -np.abs(z))
        tables[name] = pd.DataFrame(np.hstack([values, errors, pvalues]), columns=COLUMNS)
    return pd.concat(tables, names=["variable", "order"])
