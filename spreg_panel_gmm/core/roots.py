"""The root of a few moments at which they fall, as scores do at a maximum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .columns import Array
from .solver import EDGE, ON_EDGE

Function = Callable[[Array], Array]

_LONGEST_STEP = 0.3
# A longer step in φ could pass both the root that is wanted and the one beyond it.
_LONGEST_TIME_STEP = 0.15
_MAX_STEPS = 60


@dataclass(frozen=True)
class Root:
    """`solved` is False where there is no root, and the parameters only come nearest to one."""

    parameters: Array
    jacobian: Array
    steps: int
    solved: bool = True


@dataclass(frozen=True)
class Search:
    """Newton's method, kept uphill and inside `region`, for parameters of size 1/`radii`.

    With `time_lag` the first parameter is φ. `difference` is the step of numerical derivatives.
    """

    radii: Array
    region: Array
    time_lag: bool
    tolerance: float
    difference: float

    def jacobian(self, function: Function, theta: Array, value: Array) -> Array:
        # Towards zero, so as to stay admissible.
        steps = np.where(theta > 0, -self.difference, self.difference) / self.radii
        columns = [(function(theta + row) - value) / row.sum() for row in np.diag(steps)]
        return np.array(columns).reshape(len(theta), len(theta)).T

    def _falling(self, jacobian: Array) -> tuple[Array, bool]:
        """−J, shifted if need be until a Newton step goes uphill; and whether it did as it was."""
        sizes = np.maximum(np.abs(jacobian.diagonal()), 1e-3 * self.radii**2)
        lowest = np.linalg.eigvals(-jacobian / np.sqrt(np.outer(sizes, sizes))).real.min()
        return -jacobian + (lowest <= 0) * (0.02 - 1.5 * lowest) * np.diag(sizes), bool(lowest > 0)

    def _step(self, theta: Array, value: Array, falling: Array) -> Array:
        step, place = np.linalg.solve(falling, value), self.region @ theta
        held = self.region[(np.abs(place) > ON_EDGE) & (place * (self.region @ step) > 0)]
        if len(held):
            system = np.block([[falling, held.T], [held, np.zeros((len(held),) * 2)]])
            step = np.linalg.lstsq(system, np.pad(value, (0, len(held))), rcond=None)[0][: len(step)]
        longest = np.abs(step * self.radii).max() / _LONGEST_STEP
        step /= max(1.0, longest, self.time_lag * abs(step[0]) / _LONGEST_TIME_STEP)
        move = self.region @ step
        room = EDGE - np.sign(move) * place
        # The moments are steep near the edge, so approach it in stages.
        room = np.where(room > 0.01, 0.7 * room, np.maximum(room, 0.0))
        crossing = np.abs(move) > room + 1e-12
        return step * np.min(room[crossing] / np.abs(move[crossing]), initial=1.0)

    def climb(self, function: Function, start: Array, jacobian: Array | None = None) -> Root:
        """From `start` to a root, or to the edge. A `jacobian` saves finding the first one."""
        theta, value, before = start, function(start), np.zeros(len(start))
        slope = self.jacobian(function, theta, value) if jacobian is None else jacobian
        damping = 1.0
        for steps in range(1, _MAX_STEPS + 1):
            falling, stable = self._falling(slope)
            if self.time_lag and not stable and (steps > 2 or theta[0] > 1):
                return Root(theta, slope, steps, solved=False)
            step = self._step(theta, value, falling)
            scaled = step * self.radii
            if np.abs(scaled).max() < self.tolerance:
                return Root(theta + step, slope, steps)
            cycling = scaled @ before < -0.8 * (before @ before)
            damping = damping / 2 if cycling else min(1.0, 1.5 * damping)
            step, before, last = damping * step, damping * scaled, value
            theta = theta + step
            value = function(theta)
            if len(theta) == 1 or (np.abs(before).max() < 0.03 and steps % 6 and stable):
                # Broyden's update, which for one parameter is the secant.
                slope = slope + np.outer(value - last - slope @ step, before * self.radii) / (before @ before)
            else:
                slope = self.jacobian(function, theta, value)
        return Root(theta, slope, _MAX_STEPS, solved=False)

    def find(self, function: Function, start: Array) -> Root:
        """Climb; and if that loses its way in a dynamic model, walk up φ from the start."""
        found = self.climb(function, start)
        return found if found.solved or not self.time_lag else self._walk(function, start)

    def _walk(self, function: Function, start: Array) -> Root:
        """The first φ at which its moment, with the others solved, is zero or stops falling."""
        inner = Search(self.radii[1:], self.region[:, 1:], False, 1e-4, self.difference)

        def profiled(phi: float, others: Array) -> tuple[Array, float]:
            if len(others):
                others = inner.climb(lambda o: function(np.append(phi, o))[1:], others).parameters
            theta = np.append(phi, others)
            return theta, float(function(theta)[0])

        path, stride = [profiled(start[0], start[1:])], 0.02
        while path[-1][1] > 0 and (len(path) < 2 or path[-1][1] < path[-2][1]):
            if path[-1][0][0] + stride > max(1.0, start[0]):
                break
            path.append(profiled(path[-1][0][0] + stride, path[-1][0][1:]))
        if path[-1][1] <= 0:
            found = self.climb(function, path[max(len(path) - 2, 0)][0])
            if found.solved:
                return found
        theta = min(path, key=lambda point: abs(point[1]))[0]
        return Root(theta, self.jacobian(function, theta, function(theta)), len(path), solved=False)
