"""The maps of the general panel model at given parameters, applied and never formed.

The model is S y = Xβ + Dα + u with B u = ε, where S = I − Σ γⱼAⱼ and B = √w (I − Σ λᵣMᵣ).
A *stack* is an (N, T, m) array: m columns side by side.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .columns import Array
from .operators import DENSE_UNITS, Filter, Operator
from .solver import admissible_range
from .varying import ByPeriod

Weights = Operator | ByPeriod


def in_period(spatial: Any, t: int) -> Any:
    return spatial.operators[t] if isinstance(spatial, ByPeriod) else spatial


def times(spatial: Any, values: Array, transposed: bool = False) -> Array:
    """A map, or each period's own, times a column or a stack."""
    if not isinstance(spatial, ByPeriod):
        flat = values.reshape(len(values), -1)
        return ((spatial.T if transposed else spatial) @ flat).reshape(values.shape)
    result = np.empty_like(values)
    for t, own in enumerate(spatial.operators):
        result[:, t] = (own.T if transposed else own) @ np.ascontiguousarray(values[:, t])
    return result


def shifted(values: Array, transposed: bool = False) -> Array:
    """Last period's values, with zeros in the first; next period's if transposed."""
    result = np.zeros_like(values)
    if transposed:
        result[:, :-1] = values[:, 1:]
    else:
        result[:, 1:] = values[:, :-1]
    return result


def radius(weights: Weights) -> float:
    """The largest spectral radius of any period."""
    if isinstance(weights, ByPeriod):
        return max(own.radius for own in weights.operators if own.links)
    return weights.radius


@dataclass(frozen=True)
class Layout:
    """Which lags a model has, over the `t` periods that have an equation.

    The parameters θ are φ if there is a `time_lag`, then one for each matrix of `lag` (ρ),
    `past` (η) and `error` (λ). `scale` is √w, (N, 1) or (N, T).
    """

    n: int
    t: int
    time_lag: bool
    lag: Sequence[Weights]
    past: Sequence[Weights]
    error: Sequence[Weights]
    scale: Array | None = None

    @property
    def lags(self) -> int:
        """The number of lags of y."""
        return self.time_lag + len(self.lag) + len(self.past)

    @property
    def size(self) -> int:
        return self.lags + len(self.error)

    @property
    def dynamic(self) -> bool:
        return self.time_lag or bool(self.past)

    @property
    def rho(self) -> slice:
        return slice(self.time_lag, self.time_lag + len(self.lag))

    @property
    def matrices(self) -> list[Weights]:
        return list({id(w): w for w in (*self.lag, *self.past, *self.error)}.values())

    @cached_property
    def radii(self) -> Array:
        """The size of each parameter's matrix, which puts all of θ on one scale."""
        return np.array(
            [1.0] * self.time_lag + [*map(radius, (*self.lag, *self.past, *self.error))]
        )

    @cached_property
    def region(self) -> Array:
        """The admissible range of ρ and λ, as `admissible_range` gives it."""
        lag = admissible_range([self.radii[self.rho].tolist()], self.rho.stop)
        error = admissible_range([self.radii[self.lags :].tolist()], self.size)
        return np.vstack([np.pad(lag, ((0, 0), (0, self.size - self.rho.stop))), error])

    def scaled(self, values: Array, power: int = 1) -> Array:
        if self.scale is None:
            return values
        return values * self.scale.reshape(self.scale.shape + (1,) * (values.ndim - 2)) ** power


def _by_period(weights: Sequence[Weights], t: int, build: Callable[[list[Operator]], Any]) -> Any:
    """One map built from the weights, or one for each distinct period."""
    if not any(isinstance(w, ByPeriod) for w in weights):
        return build([in_period(w, 0) for w in weights])
    periods = [tuple(in_period(w, s) for w in weights) for s in range(t)]
    built = {own: build(list(own)) for own in set(periods)}
    return ByPeriod([built[own] for own in periods])


@dataclass(frozen=True)
class _Matrix:
    values: Array

    def __matmul__(self, other: Array) -> Array:
        return self.values @ other

    @property
    def T(self) -> _Matrix:
        return _Matrix(self.values.T)


class Process:
    """S, B and the responses Gⱼ = B Aⱼ S⁻¹ B⁻¹ and Hᵣ = Mᵣ B⁻¹ at the parameters θ."""

    def __init__(
        self, layout: Layout, theta: Array, tolerance: float = 1e-10, dense: bool = False
    ) -> None:
        self.layout, self._tolerance, self._dense = layout, tolerance, dense
        self.phi = float(theta[0]) if layout.time_lag else 0.0
        self.rho, self.lam = theta[layout.rho], theta[layout.lags :]
        self.eta = theta[layout.rho.stop : layout.lags]
        # B cancels in G if it is a function of the one matrix that S is a function of.
        one = len(layout.matrices) == 1 and not isinstance(layout.matrices[0], ByPeriod)
        self._cancels = one or not layout.error

    def _filter(self, weights: Sequence[Weights], values: Array, inverse: bool = False) -> Any:
        def build(operators: list[Operator]) -> Any:
            found = Filter(operators, values)
            if not values.any():
                return Filter([], values[:0])
            if not inverse:
                return found
            solver = found.inverse(self._tolerance, dense=self._dense)
            # With few units, products with the inverse itself are faster than solving.
            return (
                _Matrix(solver @ np.identity(self.layout.n))
                if self.layout.n <= DENSE_UNITS
                else solver
            )

        return _by_period(weights, self.layout.t, build)

    @cached_property
    def _error(self) -> Any:
        return self._filter(self.layout.error, self.lam)

    @cached_property
    def _error_inverse(self) -> Any:
        return self._filter(self.layout.error, self.lam, inverse=True)

    @cached_property
    def _lag_inverse(self) -> Any:
        return self._filter(self.layout.lag, self.rho, inverse=True)

    def filter(self, values: Array) -> Array:
        """B times the values."""
        return self.layout.scaled(times(self._error, values))

    def unfilter(self, values: Array) -> Array:
        """B⁻¹ times the values."""
        return times(self._error_inverse, self.layout.scaled(values, -1))

    def solve(self, values: Array, transposed: bool = False) -> Array:
        """S⁻¹ times the values, with nothing before the first period."""
        if not self.layout.dynamic:
            return times(self._lag_inverse, values, transposed)
        past, periods = self._filter(self.layout.past, -self.eta), range(values.shape[1])
        result, carried = np.empty_like(values), None
        for t in reversed(periods) if transposed else periods:
            drive, inverse = values[:, t], in_period(self._lag_inverse, t)
            if carried is not None:
                step = in_period(past, t).T if transposed else in_period(past, t - 1)
                drive = drive + step @ carried + (self.phi - 1) * carried
            carried = (inverse.T if transposed else inverse) @ np.ascontiguousarray(drive)
            result[:, t] = carried
        return result

    def _terms(self) -> list[tuple[Weights | None, bool]]:
        """Each Aⱼ as a matrix, and whether a time lag follows it."""
        layout = self.layout
        spatial = [*((w, False) for w in layout.lag), *((w, True) for w in layout.past)]
        return [*[(None, True)] * layout.time_lag, *spatial]

    def lag_responses(self, values: Array) -> list[Array]:
        """Each Gⱼ times the values."""
        if not self.layout.lags:
            return []
        plain = self._cancels
        y = self.solve(self.layout.scaled(values, -1) if plain else self.unfilter(values))
        images = []
        for w, earlier in self._terms():
            image = y if w is None else times(w, y)
            image = shifted(image) if earlier else image
            images.append(self.layout.scaled(image) if plain else self.filter(image))
        return images

    def error_responses(self, values: Array) -> list[Array]:
        """Each Hᵣ times the values."""
        errors = self.unfilter(values) if self.layout.error else values
        return [self.layout.scaled(times(m, errors)) for m in self.layout.error]

    def adjoints(self, stack: Array) -> list[Array]:
        """Each Gⱼ′, then each Hᵣ′, times a stack."""
        layout, images = self.layout, []
        scaled = layout.scaled(stack)
        if layout.lags:
            filtered = scaled if self._cancels else times(self._error, scaled, True)
            for w, earlier in self._terms():
                image = shifted(filtered, True) if earlier else filtered
                images.append(image if w is None else times(w, image, True))
            solved = self.solve(
                np.concatenate(images, axis=2) if images[1:] else images.pop(), True
            )
            solved = solved if self._cancels else times(self._error_inverse, solved, True)
            images = np.split(solved, layout.lags, axis=2)
        images += [times(self._error_inverse, times(m, scaled, True), True) for m in layout.error]
        return [layout.scaled(image, -1) for image in images]
