"""The numerical results that panel models add: effects, variances and a serial-correlation test."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..core.columns import unit_means, unit_products
from ..core.linear import Statistic
from ..inference import HypothesisTest, describe
from . import design
from .base import Estimator, squared_correlation


class PanelEstimator(Estimator):
    """Results that all panel models have."""

    @property
    def period_effects(self) -> Any:
        """The estimated time effects, or None if the model has none."""
        effects = self._unit_and_period_effects[1].ravel()
        return self._by_period(effects, "period_effect") if self._data.time_effects else None


class StaticPanelEstimator(PanelEstimator):
    """Results of the panel models with no time lag."""

    @cached_property
    def serial_test(self) -> HypothesisTest | None:
        """A test for serial correlation in the filtered residuals; None if T < 3.

        Without it, successive differences have correlation −1/2. The statistic
        sums each unit's departure from that, so it allows for heteroskedasticity.
        """
        if self.t < 3:
            return None
        changes = np.diff(self._error_filter @ self._residual, axis=1)
        sizes = unit_products(changes, changes)
        scores = sizes - (changes[:, 0] ** 2 + changes[:, -1] ** 2) / 2
        scores = scores / 2 + unit_products(changes[:, 1:], changes[:, :-1])
        statistic = Statistic(float(scores.mean() * np.sqrt(len(scores)) / scores.std()))
        return describe(statistic, "Serial correlation", "the errors are uncorrelated over time")


class FixedEffectsEstimator(StaticPanelEstimator):
    """Results of the models with fixed effects."""

    _effects = "fixed"

    @property
    def fixed_effects(self) -> Any:
        """Each unit's mean of y less the regressors' part."""
        return self._by_unit(self._unit_and_period_effects[0].ravel().copy(), "fixed_effect")

    @property
    def sigma2_i(self) -> Any:
        """Each unit's variance of the filtered residuals."""
        filtered = self._error_filter @ self._residual
        return self._by_unit(unit_products(filtered, filtered) / (self.t - 1), "sigma2_i")

    @cached_property
    def pr2_within(self) -> float:
        """The squared correlation of y and its fit, both net of the fixed effects."""
        y = design.within_part(self._data, []).y
        return squared_correlation(y, y - self._residual, y)


class RandomEffectsEstimator(StaticPanelEstimator):
    """Results of the models with random effects."""

    _effects = "random"

    @property
    def sigma2_v(self) -> float:
        """The variance of the idiosyncratic error."""
        return float(self._fit.parameters[-2])

    @property
    def sigma2_1(self) -> float:
        """σ²_v + T·σ²_μ."""
        return float(self._fit.parameters[-1])

    @property
    def sigma2_mu(self) -> float:
        """The variance of the unit effects."""
        return (self.sigma2_1 - self.sigma2_v) / self.t

    @property
    def theta(self) -> float:
        """The share of each unit's mean that GLS removes, 1 − σ_v/σ₁."""
        return float(1 - np.sqrt(self.sigma2_v / self.sigma2_1))

    @property
    def random_effects(self) -> Any:
        """The best linear predictor of each unit's lasting part of the error u."""
        share = max(1 - self.sigma2_v / self.sigma2_1, 0.0)
        return self._by_unit(share * unit_means(self._residual).ravel(), "random_effect")
