"""The instrument sets of the dynamic panel, and the thesis's expected moment covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.columns import Array, combine
from ..core.difference_gmm import Instruments, difference_covariance
from ..core.operators import LinearMap
from ..core.traces import Traces
from ..inputs.panel import Panel
from ..limits import MAX_INSTRUMENTS, check_size

# For each equation: which of a variable's instruments are active, and their vectors.
_Pattern = list[tuple[Array, Array]]


@dataclass(frozen=True)
class Plan:
    """Which instruments to use. `lags` are those of y and yend, with None for all."""

    kind: str
    lags: tuple[int, int | None]
    x_instruments: str
    collapse: bool

    def __str__(self) -> str:
        lags = f", lags {self.lags[0]} to {self.lags[1] or 'all'}" + ", collapsed" * self.collapse
        return f"{self.kind}{lags * (self.kind == 'ab')}; x: {self.x_instruments}"

    @property
    def first(self) -> int:
        """The first period that has an equation."""
        return 3 if self.kind == "ah_diff" else 2

    def history(self, column: Array) -> Array:
        """The past values of an endogenous variable that can serve as instruments."""
        return np.diff(column[:, :-2], axis=1) if self.kind == "ah_diff" else column[:, :-2]

    def _lagged(
        self, t: int, nearest: int, farthest: int | None, origin: int, collapse: bool
    ) -> _Pattern:
        """Lags of a variable whose first vector is that of period `origin`."""
        pattern, start = [], 0
        for period in range(self.first, t):
            lags = np.arange(nearest, min(t if farthest is None else farthest, period - origin) + 1)
            pattern.append((lags - nearest + (0 if collapse else start), period - origin - lags))
            start += len(lags)
        return pattern

    def patterns(self, panel: Panel) -> list[_Pattern]:
        """One pattern for each of y, yend, x and q."""
        endogenous = self._lagged(panel.t, 2, 2, self.first - 2, True)
        if self.kind == "ab":
            endogenous = self._lagged(panel.t, *self.lags, 0, self.collapse)
        exogenous = differences = self._lagged(panel.t, 0, 0, self.first, True)
        if self.x_instruments == "levels":
            exogenous = self._lagged(panel.t, 0, None, 1, self.collapse)
        return (
            [endogenous] * (1 + len(panel.yend))
            + [exogenous] * len(panel.x)
            + [differences] * len(panel.q)
        )

    def _copies(self, panel: Panel) -> list[tuple[int, tuple[int, ...], _Pattern]]:
        """Each block of instruments: a variable, the matrices that lag it, and its pattern."""
        copies: list[tuple[int, tuple[int, ...], _Pattern]] = [
            (v, (), p) for v, p in enumerate(self.patterns(panel))
        ]
        if not (panel.spat_lag or panel.spacetime_lag):
            return copies
        # Period by period, the spatial lags would double the count and bias rho upwards.
        lagged = list(enumerate(replace(self, collapse=True).patterns(panel)))
        matrices = range(len(panel.w))
        copies += [(v, (r,), p) for r in matrices for v, p in lagged]
        if panel.spat_lag:
            copies += [(v, (r, r), p) for r in matrices for v, p in lagged[1 + len(panel.yend) :]]
        return copies

    def count(self, panel: Panel) -> int:
        return sum(_width(pattern) for _, _, pattern in self._copies(panel))

    def build(self, panel: Panel) -> Instruments:
        check_size(
            self.count(panel), MAX_INSTRUMENTS, "instruments", "Use collapse=True, or fewer y_lags."
        )
        levels = self.x_instruments == "levels"
        vectors = [self.history(column) for column in (panel.y, *panel.yend)]
        vectors += [c[:, 1:] if levels else differenced(c, self.first) for c in panel.x]
        vectors += [differenced(column, self.first) for column in panel.q]
        copies = self._copies(panel)
        table = np.empty((panel.n, sum(vectors[variable].shape[1] for variable, _, _ in copies)))
        blocks, count, start = [], 0, 0
        for variable, matrices, pattern in copies:
            block = vectors[variable]
            for r in matrices:
                block = panel.w[r] @ block
            if panel.time_effects:
                block = block - block.mean(axis=0)
            table[:, start : start + block.shape[1]] = block
            blocks.append([(active + count, sources + start) for active, sources in pattern])
            count, start = count + _width(pattern), start + block.shape[1]
        equations = list(zip(*blocks, strict=True))
        active, sources = ([np.concatenate([b[j] for b in e]) for e in equations] for j in (0, 1))
        return Instruments(table, active, sources, count)


def _width(pattern: _Pattern) -> int:
    return 1 + max(int(active.max(initial=-1)) for active, _ in pattern)


def differenced(column: Array, first: int) -> Array:
    """First differences for the periods from `first` on."""
    return column[:, first:] - column[:, first - 1 : -1]


def expected_covariance(
    plan: Plan,
    panel: Panel,
    instruments: Instruments,
    slopes: Array,
    variances: tuple[float, float],
    inverse: LinearMap,
    traces: Traces,
) -> Array:
    """E[Z′ΔuΔu′Z]/σ²_v at the given parameters: Mutl's (2006) eq. 4.3.31 to 4.3.36, corrected.

    `slopes` are (β, φ), `variances` are (σ²_v, σ²_μ), and `inverse` is P = (I − λW)⁻¹.
    Each y is its expectation given x, plus P times a process that is alike in all
    units. Regressors before the sample are taken to add the same to every y₀.
    """
    phi = float(np.clip(slopes[-1], -0.99, 0.99))
    drive = combine([0 * panel.y, *panel.x], [0.0, *slopes[:-1]])
    intercept = np.mean(panel.y[:, 1:] - phi * panel.y[:, :-1] - drive[:, 1:])
    mean = np.full_like(panel.y, panel.y[:, 0].mean())
    for t in range(1, panel.t):
        mean[:, t] = phi * mean[:, t - 1] + drive[:, t] + intercept

    def centred(values: Array) -> Array:
        return values - panel.time_effects * values.mean(axis=0)

    table, history = instruments.table.copy(), centred(plan.history(mean))
    width = history.shape[1]
    table[:, :width] = history
    table = inverse.T @ table
    products = table.T @ table

    distance = np.abs(np.subtract.outer(np.arange(panel.t), np.arange(panel.t)))
    process = variances[1] / (1 - phi) ** 2 + variances[0] * phi**distance / (1 - phi**2)
    probes = traces.probes()
    trace = np.sum((inverse.T @ centred(inverse @ probes)) ** 2)
    products[:width, :width] += trace * plan.history(plan.history(process).T)
    return instruments.products(difference_covariance(len(instruments.active)), products)
