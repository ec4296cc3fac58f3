"""Find the variance ratio κ of random effects, in turns with the root of the scores."""

from __future__ import annotations

import numpy as np

from ....core.arrays.threads import Array
from ....core.numerics.root_search import Root
from ....thresholds import fits as thresholds
from ..options import Method
from ..root_choice import RootFinder
from .alternation import MOST_CORRECTIONS, MOST_TURNS, Turns, turn_probes
from .random_effects import RandomEffectsSystem

# κ is at rest once it moves by about this many standard errors, with exact traces or with probes.
_EXACT_TOLERANCE, _PROBED_TOLERANCE = 1e-5, 0.02
# While κ moves, each root is found only to this share of the last move, in standard errors.
_ROOT_PRECISION = 0.01
# The first correction of the recentring waits until κ moves by less than this.
_NEAR_REST = 3.0
# A probed correction is measured again if κ has since moved by more than this. The next one moves
# it by a small share of that.
_PROBED_DRIFT = 0.2
# A step multiplies 1 + Tκ by at most the exponential of this.
_LONGEST_STEP = 5.0
# The slope of the secant is kept within these bounds. It is −1 if κ moves no other estimate.
_SLOPES = -2.0, -0.05


class _Secant:
    """Steps to the κ at which the added period's residuals are as large as the others."""

    def __init__(self, periods: int) -> None:
        self._slope = 1 / periods - 1
        self._last: tuple[float, float] | None = None

    def step(self, system: RandomEffectsSystem, theta: Array) -> RandomEffectsSystem:
        """The system at the next κ."""
        spread, excess = system.spread, system.excess_variance(theta)
        if self._last is not None and spread != self._last[0]:
            last_spread, last_excess = self._last
            self._slope = float(np.clip((excess - last_excess) / (spread - last_spread), *_SLOPES))
        self._last = spread, excess
        step = float(np.clip(-excess / self._slope, -_LONGEST_STEP, _LONGEST_STEP))
        return system.at_spread(max(spread + step, thresholds.LEAST_UNIT_VARIANCE))

    def restart(self) -> None:
        """Keep the slope but not the last point, which belongs to other moments."""
        self._last = None


def _distance(system: RandomEffectsSystem, spread: float) -> float:
    """How far the system's κ is from that of another `spread`, roughly in standard errors."""
    return float(abs(system.spread - spread) * np.sqrt(system.layout.n / 2))


def settled(system: RandomEffectsSystem, method: Method) -> tuple[RandomEffectsSystem, Turns]:
    """The system whose κ agrees with its root.

    The turns use the cheapest recentring, with a correction that is measured again until it no
    longer moves κ.
    """
    tolerance = _EXACT_TOLERANCE if system.exact else _PROBED_TOLERANCE
    allowed_drift = tolerance if system.exact else _PROBED_DRIFT
    cheap, accurate = turn_probes(system)
    secant = _Secant(system.periods)
    root: Root | None = None
    shift: Array | float = 0.0
    corrected_at: list[float] = []
    move = float(np.sqrt(system.layout.n))
    for number in range(1, MOST_TURNS + 1):
        finder = RootFinder(system, method)
        root = finder.near_root(root, cheap, shift, _ROOT_PRECISION * max(move, tolerance))
        last, system = system, secant.step(system, root.parameters)
        move = _distance(system, last.spread)
        if cheap == accurate or len(corrected_at) == MOST_CORRECTIONS:
            needs_correction = False
        elif corrected_at:
            needs_correction = (
                move < tolerance and _distance(system, corrected_at[-1]) > allowed_drift
            )
        else:
            needs_correction = move < _NEAR_REST
        if needs_correction:
            theta, moments = root.parameters, finder.moments
            shift = moments.d(theta, method, accurate) - moments.d(theta, method, cheap)
            corrected_at.append(system.spread)
            secant.restart()
        elif move < tolerance:
            return system, Turns(root, number, settled=True)
    assert root is not None
    return system, Turns(root, MOST_TURNS, settled=False)


def settled_at(system: RandomEffectsSystem, theta: Array) -> RandomEffectsSystem:
    """The system whose κ is the best for this θ."""
    secant = _Secant(system.periods)
    for _ in range(MOST_TURNS):
        last, system = system, secant.step(system, theta)
        if _distance(system, last.spread) < _EXACT_TOLERANCE:
            break
    return system
