"""Measure the intervals of marginal impacts and event effects, and their time next to the fit's.

python benchmarks/effects.py marginal   # coverage of marginal impacts and of a turning point
python benchmarks/effects.py events     # coverage of event effects, and the size of the leads' test
python benchmarks/effects.py speed      # at 100,000 units
"""

import argparse
import re
import time
import warnings
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pandas as pd
from panel import head, show
from panel_designs import autoregressive, clustered_points, delaunay, smooth, solve, standardised
from scipy import sparse, stats

import spreg_panel_gmm as gmm
from spreg_panel_gmm.fit.record import fit_of
from spreg_panel_gmm.postestimation.events.event_study import study
from spreg_panel_gmm.postestimation.impacts.marginal import impacts

KINDS = ["direct", "indirect", "total"]
LEVEL = 0.05
BURN_IN = 20
# The coefficients of x, x², z, x·z and d; then those of Wx and Wd.
B_X, B_SQUARE, B_Z, B_PRODUCT, B_D = 1.0, -0.25, 0.5, 0.3, 0.8
THETA_X, THETA_D = 0.5, 0.4
CURVED = "y ~ x + I(x**2) + z + x:z + d"
# The effects in the first periods of a policy. The last one stays, and neighbours get half.
PATH = np.array([0.5, 1.0, 1.25, 1.5])
SPILLOVER = 0.5


@dataclass(frozen=True)
class World:
    """A Durbin model on an irregular map, with unequal variances and two-way effects.

    `serial` is the errors' AR(1) coefficient, `missing` the share of rows left out and `islands`
    that of units with no neighbours. With `cohorts`, early starters have twice the effect.
    """

    n: int = 200
    t: int = 10
    rho: float = 0.4
    phi: float = 0.0
    serial: float = 0.5
    missing: float = 0.0
    islands: float = 0.0
    cohorts: bool = False
    options: dict = field(default_factory=dict)

    @cached_property
    def w(self):
        w = delaunay(clustered_points(self.n))
        linked = sparse.diags_array(1.0 * (np.arange(self.n) >= self.islands * self.n))
        return standardised(linked @ w @ linked)

    def outcome(self, drive, rng):
        """y in the last `t` periods, from what the regressors add in all the periods."""
        scale = np.sqrt(np.random.default_rng(1).uniform(0.4, 1.6, (self.n, 1)))
        shocks = scale * autoregressive(rng.standard_normal(drive.shape), self.serial)
        drive = drive + shocks + rng.normal(size=(self.n, 1)) + rng.normal(size=drive.shape[1])
        y = np.zeros_like(drive)
        for t in range(drive.shape[1]):
            y[:, t] = solve(self.w, self.rho, drive[:, t] + self.phi * y[:, t - 1])
        return y[:, -self.t :]

    def table(self, rng, **cells):
        table = pd.DataFrame({name: values[:, -self.t :].ravel() for name, values in cells.items()})
        table["unit"], table["period"] = np.divmod(np.arange(len(table)), self.t)
        return table[rng.random(len(table)) >= self.missing]

    def fit(self, formula, table, **options):
        keys = {"unit": "unit", "time": "period", "ids": range(self.n), "time_lag": self.phi > 0}
        return gmm.GM_Panel.from_formula(formula, table, self.w, **keys | options | self.options)

    def curved(self, rng):
        """A table in which x enters a square and an interaction."""
        length = self.t + BURN_IN * (self.phi > 0)
        x, z, latent = (smooth(self.w, length, rng) for _ in range(3))
        x, d = x + 1, 1.0 * (latent > 0)
        drive = B_X * x + B_SQUARE * x**2 + B_Z * z + B_PRODUCT * x * z + B_D * d
        drive += self.w @ (THETA_X * x + THETA_D * d)
        return self.table(rng, y=self.outcome(drive, rng), x=x, z=z, d=d)

    def policy(self, rng):
        """A table with a policy that spreads over the map in two waves, and misses 40% of it."""
        length = self.t + BURN_IN * (self.phi > 0)
        ranks = stats.rankdata(smooth(self.w, 1, rng)) / self.n
        start = np.select([ranks < 0.3, ranks < 0.6], [3, 6], np.nan)[:, None]
        since = np.arange(self.t - length, self.t) - start
        effect = np.where(since >= 0, PATH[np.nan_to_num(since).clip(0, 3).astype(int)], 0)
        effect *= 1 + self.cohorts * (start == 3)
        x = smooth(self.w, length, rng)
        y = self.outcome(x + effect + SPILLOVER * self.w @ effect, rng)
        return self.table(rng, y=y, x=x, since=since, start=np.broadcast_to(start, y.shape))

    def multipliers(self, long_run):
        """By unit, the three impacts of a change in its own equation, and in its neighbours'."""
        w = self.w.toarray()
        inverse = np.linalg.inv((1 - long_run * self.phi) * np.eye(self.n) - self.rho * w)
        pairs = [(np.diag(m), m.sum(axis=0)) for m in (inverse, inverse @ w)]
        return [np.column_stack([direct, total - direct, total]) for direct, total in pairs]


WORLDS = {
    "N = 200": World(),
    "N = 50": World(n=50),
    "N = 1,500": World(n=1500, t=8),
    "ρ = 0.7": World(rho=0.7),
    "N = 100, 10% gaps": World(n=100, t=8, missing=0.1),
    "N = 100, 5% islands": World(n=100, t=8, islands=0.05, options={"absorb_row_sums": True}),
    "N = 100, φ = 0.3": World(n=100, phi=0.3, serial=0.0),
    "N = 100, φ = 0.5": World(n=100, phi=0.5, serial=0.0),
    "spatial errors": World(options={"robust": "spatial"}),
}


def covers(found, truth):
    """Whether each 95% interval holds the truth. The table has the degrees of freedom too."""
    values, errors, df = (
        found[[kind + suffix for kind in KINDS]].to_numpy() for suffix in ("", "_se", "_df")
    )
    return np.abs(values - truth) <= stats.t.isf(LEVEL / 2, df) * errors


def streams(draws):
    return map(np.random.default_rng, np.random.SeedSequence(0).spawn(draws))


def percent(shares):
    return " / ".join(f"{100 * share:.1f}" for share in np.ravel(shares))


def marginal(draws, only):
    head("Design", "Average", "At z = 1", "Dummy", "Turning point")
    for name, world in WORLDS.items():
        if not re.search(only, name):
            continue
        horizon = "long" if world.phi else None
        own, neighbours = world.multipliers(long_run=bool(world.phi))
        covered, peaks = [], []
        for rng in streams(draws):
            table = world.curved(rng)
            model = world.fit(CURVED, table, slx_vars=["x", "d"])
            if world.phi and not model.stable:
                # Such a fit gives no long-run interval, which counts as a miss.
                covered.append(np.zeros((3, len(KINDS))))
                continue
            cells = table.set_index(["unit", "period"]).loc[model.to_frame().index]
            units = cells.index.get_level_values(0)
            slopes = [B_X + 2 * B_SQUARE * cells["x"] + B_PRODUCT * z for z in (cells["z"], 1)]
            truth = [
                np.mean(np.c_[slope] * own[units] + theta * neighbours[units], axis=0)
                for slope, theta in [(slopes[0], THETA_X), (slopes[1], THETA_X), (B_D, THETA_D)]
            ]
            fit = fit_of(model)
            found = [
                impacts(fit, variable, at, horizon=horizon).table
                for variable, at in [("x", None), ("x", {"z": 1}), ("d", None)]
            ]
            covered.append(covers(pd.concat(found), np.array(truth)))
            peak = model.estimate("-x / (2 * I(x**2))").iloc[0]
            peaks.append(peak["lower"] <= -B_X / (2 * B_SQUARE) <= peak["upper"])
        show(name, *map(percent, np.mean(covered, axis=0)), percent(np.mean(peaks)))


def events(draws, only):
    head("Design", "Leads", "First period", "Later periods", "Leads' test rejects")
    pooled, by_cohort = "i(since, ref=-1, bin=(-3, 3))", "i(since, C(start), ref=-1, bin=(-3, 3))"
    cases = {name: (world, pooled) for name, world in WORLDS.items()}
    cases["unequal cohorts, pooled"] = World(cohorts=True), pooled
    cases["unequal cohorts, by cohort"] = World(cohorts=True), by_cohort
    for name, (world, term) in cases.items():
        if not re.search(only, name):
            continue
        own, neighbours = (m.mean(axis=0) for m in world.multipliers(long_run=False))
        covered, rejected = [], []
        for rng in streams(draws):
            table = world.policy(rng)
            found = study(fit_of(world.fit(f"y ~ x + {term}", table)))
            early = (table["start"] == 3).groupby(table["since"].clip(-3, 3)).mean().loc[0:]
            path = np.r_[0, 0, PATH * (1 + world.cohorts * early)]
            truth = np.outer(path, own + SPILLOVER * neighbours)
            covered.append(covers(found.table.drop(-1), truth))
            rejected.append(found.leads_test.pvalue < LEVEL)
        shares = np.mean(covered, axis=0)
        parts = shares[:2].mean(axis=0), shares[2], shares[3:].mean(axis=0)
        show(name, *map(percent, parts), percent(np.mean(rejected)))


def seconds(call):
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def speed(units, only):
    head("Call", "Fit, s", "Call, s", "Ratio")
    static, dynamic = World(n=units), World(n=units, phi=0.5, serial=0.0)
    every = gmm.Model.marginal_impacts
    dummies = "y ~ x + i(since, ref=-1, bin=(-3, 3))"
    cases = {
        "marginal_impacts()": (static, CURVED, {}, every),
        "at 3 values": (static, CURVED, {}, lambda m: every(m, "x", at={"z": [-1, 0, 1]})),
        "by period": (static, CURVED, {}, lambda m: every(m, "x", by="period")),
        "least squares": (static, CURVED, {"model": "ols"}, every),
        "lag model": (static, CURVED, {"model": "sar"}, every),
        "with a time lag": (dynamic, CURVED, {}, every),
        "with regimes": (static, "y ~ x + I(x**2)", {"regimes": "d"}, every),
        "with slag": (static, "y ~ np.exp(x) + z*slag(x)", {"model": "sar"}, every),
        "event_study()": (static, dummies, {}, gmm.Model.event_study),
        "events, least squares": (static, dummies, {"model": "ols"}, gmm.Model.event_study),
    }
    rng = np.random.default_rng(0)
    static.fit(CURVED, static.curved(rng)).marginal_impacts()  # compiles the loops
    for name, (world, formula, options, call) in cases.items():
        if re.search(only, name):
            table = world.policy(rng) if "since" in formula else world.curved(rng)
            of_fit, model = seconds(partial(world.fit, formula, table, **options))
            of_call, _ = seconds(partial(call, model))
            show(name, f"{of_fit:.2f}", f"{of_call:.2f}", f"{of_call / of_fit:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("table", choices=["marginal", "events", "speed"])
    parser.add_argument("--draws", type=int, default=600)
    parser.add_argument("--units", type=int, default=100_000, help="for the table of speed")
    parser.add_argument("--only", default="", help="run the rows whose name matches this")
    given = parser.parse_args()
    warnings.simplefilter("ignore", gmm.EstimationWarning)
    if given.table == "speed":
        speed(given.units, given.only)
    else:
        {"marginal": marginal, "events": events}[given.table](given.draws, given.only)
