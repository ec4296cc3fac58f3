"""Random unit effects, as fixed ones with one more period.

That period's y and regressors are all zero, so its equation is 0 = μᵢ + error. If this error has
the variance of μ, absorbing the unit effects is GLS, and their likelihood is that of random
effects. So gaps, recentring and standard errors all carry over. In the form of Kapoor, Kelejian and
Prucha (2007) the added error has the spatial process of the others. In that of Baltagi, Song and
Koh (2003) it has none.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from ....core.absorption.effects import Effects, EffectTerm, Group
from ....core.arrays.deferred import stored
from ....core.arrays.threads import Array
from ....core.quasi_score.baltagi_equation import BaltagiEquation, SplitColumns
from ....core.quasi_score.recentring import (
    BalancedDiagonals,
    BaltagiDiagonals,
    GeneralDiagonals,
)
from ....core.quasi_score.responses import Process
from ....core.quasi_score.score_moments import Point, ScoreProblem
from ....core.quasi_score.score_system import general_equation
from ....core.quasi_score.spatial_terms import SpatialTerms
from ....core.quasi_score.swept_equation import BalancedEquation, Equation
from ....core.quasi_score.time_filter import LastPeriodScale
from ....core.sandwich.records import CovarianceSpec, SandwichInputs
from ....core.spatial.by_period import AnyWeights, ByPeriod, in_period
from ....core.spatial.operators import Operator
from ....exceptions import InputError
from ....thresholds import fits as thresholds
from ..equation_builder import EquationBuilder
from ..options import ErrorForm

# The search starts near fixed effects, whose estimates hold whatever the unit effects are.
_FIRST_RATIO = 100.0
# The added period's share of tr(Q) is probed with about this many signs, in at least two probes.
_TRACE_SIGNS = 20_000
_TRACE_STREAM = 7_000
# A sweep's error is orthogonal to its result, so that share has twice these digits.
_TRACE_TOLERANCE = 1e-4
_QUADRATURE_NODES = 12


def _with_last(values: Array, last: float) -> Array:
    """An (N, T) array with one more period, which holds this value."""
    return np.pad(values, ((0, 0), (0, 1)), constant_values=last)


class RandomEffectsSystem:
    """The scores of a static model whose unit effects have the variance κσ², for κ = `ratio`.

    `pooled` builds the same model with no unit effects. `periods` is the number of its periods.
    """

    def __init__(self, pooled: EquationBuilder, form: ErrorForm, ratio: float | None) -> None:
        self.pooled = pooled
        self.traces = pooled.traces
        self.periods = pooled.layout.t
        self.effects = Effects(units=True, periods=pooled.panel.effects.periods)
        self.observed = _with_last(pooled.observed, True)

        plain_last_error = form == "baltagi" and bool(pooled.layout.error)
        has_closed_form = pooled.balanced and pooled.layout.scale is None
        self.balanced = has_closed_form and not plain_last_error
        self._split: SplitColumns | None = None
        if has_closed_form and plain_last_error:
            self._split = SplitColumns(pooled.layout, pooled.swept_columns(), self.effects.periods)
        else:
            self._columns = [_with_last(stored(column), 0.0) for column in pooled.swept_columns()]
        self.exact = pooled.uses_exact_traces(self.balanced)
        self._steady = replace(pooled.steady_layout, t=self.periods + 1)
        self._terms = self._steady if self.balanced else self._padded_terms(plain_last_error)
        self._set_ratio(_FIRST_RATIO if ratio is None else ratio)
        if has_closed_form:
            # These do not depend on κ, so its copies at other ratios share them.
            self._balanced_diagonals = BalancedDiagonals(
                self._reference(), self.traces, base=not self.balanced
            )

    def _padded_terms(self, plain_last_error: bool) -> SpatialTerms:
        """The model's terms with the added period, which has the weights of the whole map."""
        own, steady = self.pooled.layout, self._steady
        if own is self.pooled.steady_layout and own.scale is None and not plain_last_error:
            return steady

        def padded(weights: AnyWeights, last: Operator) -> AnyWeights:
            if weights is last:
                return weights
            return ByPeriod([*(in_period(weights, t) for t in range(own.t)), last])

        last_errors = steady.error
        if plain_last_error:
            last_errors = [Operator(sparse.csr_array((own.n, own.n)))] * len(own.error)
        scale = None
        if own.scale is not None:
            # The weights of observations say nothing of the unit effects' variance.
            scale = _with_last(np.broadcast_to(own.scale, (own.n, own.t)), 1.0)
        return replace(
            steady,
            lag=[
                padded(w, in_period(last, 0)) for w, last in zip(own.lag, steady.lag, strict=True)
            ],
            error=[
                padded(m, in_period(last, 0))
                for m, last in zip(own.error, last_errors, strict=True)
            ],
            scale=scale,
            last_is_effect=any(isinstance(w, ByPeriod) for w in own.lag),
        )

    def _set_ratio(self, ratio: float) -> None:
        self.ratio = ratio
        time_filter = LastPeriodScale(ratio**-0.5)
        self.layout = replace(self._terms, time_filter=time_filter)
        self._steady_layout = self.layout
        if self._terms is not self._steady:
            self._steady_layout = replace(self._steady, time_filter=time_filter)
        for name in ("problem", "diagonals"):
            vars(self).pop(name, None)

    def at_ratio(self, ratio: float) -> Self:
        """The same model at another κ."""
        system = copy.copy(self)
        system._set_ratio(ratio)  # noqa: SLF001
        return system

    # The system

    def uncentring(self, size: int) -> Array:
        return self.pooled.uncentring(size)

    @cached_property
    def _absorbed(self) -> tuple[list[EffectTerm], sparse.sparray]:
        """The effects and the hidden columns. Only the unit and period effects reach the last."""
        shape = self.pooled.observed.shape
        groups = self.pooled.effect_terms[int(self.effects.periods) :]
        terms = self.effects.terms(self.observed) + [
            EffectTerm(t.name, _with_last(t.codes, 0), _with_last(np.ones(shape) * t.values, 0.0))
            for t in groups
        ]
        hidden = sparse.coo_array(self.pooled.hidden_in_observed())
        places = hidden.row + hidden.row // self.periods, hidden.col
        return terms, sparse.csc_array((hidden.data, places), (self.observed.size, hidden.shape[1]))

    @cached_property
    def problem(self) -> ScoreProblem:
        equation: Equation | BaltagiEquation
        if self.balanced:
            equation = BalancedEquation(self.layout, self._columns, True, self.effects.periods)
        elif self._split:
            equation = BaltagiEquation(self.layout, self._split, self.ratio, self.exact)
        else:
            terms, hidden = self._absorbed
            equation = general_equation(
                self.layout, self._columns, terms, self.observed, hidden, unit_effects=True
            )
        k, endogenous = self.pooled.regressor_counts(len(equation.columns))
        if self.pooled.reports_level:
            return _WithLevel(equation, k, endogenous, self.pooled.observed)
        return ScoreProblem(equation, k, endogenous)

    @cached_property
    def diagonals(self) -> BalancedDiagonals | BaltagiDiagonals | GeneralDiagonals:
        equation = self.problem.equation
        if isinstance(equation, BalancedEquation):
            return self._balanced_diagonals
        reference = self._reference()
        if isinstance(equation, BaltagiEquation):
            return BaltagiDiagonals(equation, reference, self._balanced_diagonals, self.traces)
        return GeneralDiagonals(equation, reference, self.traces)

    def _reference(self) -> BalancedEquation:
        """The nearest model whose projection is that of a balanced panel."""
        return BalancedEquation(self._steady_layout, [], True, self.effects.periods)

    # The variance of the effects

    @property
    def at_zero(self) -> bool:
        """Whether the variance of the effects is on its bound."""
        return self.spread < 2 * thresholds.LEAST_UNIT_VARIANCE

    @property
    def spread(self) -> float:
        """log(1 + Tκ), in which the score of κ is nearly linear."""
        return float(np.log1p(self.periods * self.ratio))

    def at_spread(self, spread: float) -> Self:
        """The same model at another log(1 + Tκ)."""
        return self.at_ratio(float(np.expm1(spread)) / self.periods)

    def _last_period_df(self, lam: Array) -> float:
        """The sum of the diagonal of Q over the added period."""
        n = self.layout.n
        if self.balanced:
            return (n - self.effects.periods) * -float(np.expm1(-self.spread))
        count = n if self.exact else int(np.clip(_TRACE_SIGNS // n, 2, 32))
        last = np.identity(n) if self.exact else self.traces.signs(count, _TRACE_STREAM)
        # The closed form takes the unit means in place of all the periods that have data.
        probes = np.zeros((n, 2 if self._split else self.layout.t, count))
        probes[:, -1] = last
        # The sum is a squared length, so it keeps its digits where it is tiny.
        tolerance = (1e-10 if self.exact else _TRACE_TOLERANCE) * min(self.spread, 1.0) ** 0.5
        swept = self.problem.equation.projection(lam).sweep(probes, tolerance)
        return float(np.vdot(swept, swept)) / (1 if self.exact else count)

    @cached_property
    def _residual_df(self) -> float:
        return self.diagonals.residual_df(None if self.exact else self.diagonals.search_probes)

    def excess_variance(self, theta: Array) -> float:
        """The log of the added period's residual variance over that of all the periods."""
        errors, _ = self.problem.residuals(theta)
        last_variance = errors[:, -1] @ errors[:, -1] / self._last_period_df(theta[self.layout.lam])
        return float(np.log(last_variance / (np.vdot(errors, errors) / self._residual_df)))

    def log_determinant(self) -> float:
        """What the effects add to log|Ω| where ρ = λ = 0.

        Its derivative by log κ is the added period's part of tr(Q).
        """
        if self.balanced:
            return (self.layout.n - self.effects.periods) * self.spread
        no_filter = np.zeros(len(self.layout.error))
        nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
        derivatives = [
            self.at_spread(spread)._last_period_df(no_filter) / -np.expm1(-spread)  # noqa: SLF001
            for spread in self.spread * (1 + nodes) / 2
        ]
        return float(self.spread / 2 * weights @ derivatives)


def with_last_period(errors: CovarianceSpec) -> CovarianceSpec:
    """The choice of errors, with each unit's added period in that unit's cluster."""
    splits_units = errors.kind == "driscoll_kraay"
    for group in errors.clusters:
        own_cluster = group.codes.max(axis=1, keepdims=True)
        splits_units |= bool(((group.codes >= 0) & (group.codes != own_cluster)).any())
    if splits_units:
        raise InputError(
            "A random effect ties all of a unit's periods together, which Driscoll-Kraay errors, "
            'and clusters that split a unit, would miss. Use robust="spatial", or cluster by units '
            "or by groups of whole units."
        )

    def padded(group: Group) -> Group:
        return replace(group, codes=np.column_stack([group.codes, group.codes.max(axis=1)]))

    return replace(errors, clusters=[padded(group) for group in errors.clusters])


class _WithLevel(ScoreProblem):
    """A problem whose period effects absorb the constant, which is reported as their level.

    That is the mean over the `observed` cells of what the regressors leave of y. The columns are
    centred, so its estimate is zero, and only its error is new.
    """

    def __init__(
        self, equation: Equation | BaltagiEquation, k: int, endogenous: int, observed: Array
    ) -> None:
        super().__init__(equation, k, endogenous)
        self._shares = observed / observed.sum()

    def at(self, theta: Array) -> Point:
        point = super().at(theta)
        return replace(point, slopes=np.append(0.0, point.slopes))

    def scores(
        self,
        theta: Array,
        d: Array,
        derivatives: Array,
        residual_df: float,
        observed: int,
        exact: bool,
    ) -> SandwichInputs:
        inputs = super().scores(theta, d, derivatives[1:], residual_df, observed, exact)
        # The added period's error is minus the unit effect.
        shares = np.column_stack([self._shares, -self._shares.sum(axis=1)])
        instrument = Process(self.layout, theta).unfilter(shares, transposed=True)
        loadings = np.pad(inputs.loadings, ((1, 0), (1, 0)))
        loadings[0, 0] = 1.0
        return replace(
            inputs,
            instruments=[instrument, *inputs.instruments],
            loadings=loadings,
            linear=inputs.linear + 1,
        )
