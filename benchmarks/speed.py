"""Time the estimators and their spreg peers in one run, and print Markdown tables.

python benchmarks/speed.py            # ratios to the peers
python benchmarks/speed.py scaling    # time and memory at N=100,000 and N=1,000,000
python benchmarks/speed.py grid       # every size, kind of weights and input route
python benchmarks/speed.py dense      # inverse-distance weights at N=5,000
"""

import argparse
import contextlib
import gc
import io
import time
import tracemalloc
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import spreg
from libpysal import weights
from scipy import sparse, spatial

import spreg_panel_gmm as gmm
from spreg_panel_gmm import simulation

T, BETA = 10, (1.0,) * 5
PANELS = [
    "GM_ErrorFE",
    "GM_ErrorEC",
    "GM_ComboFE",
    "GM_LagFE",
    "GM_ComboRE",
    "GM_LagRE",
    "GM_Dynamic",
]
ESTIMATORS = [*PANELS, "GM_SARAR"]


def standardised(links):
    return sparse.csr_array(sparse.diags_array(1 / links.sum(axis=1)) @ links).sorted_indices()


def lattice(side, order=1):
    """Row-standardised queen contiguity of exactly this order."""

    def within(steps):
        line = sparse.diags_array(
            [1.0] * (2 * steps + 1), offsets=range(-steps, steps + 1), shape=(side, side)
        )
        return sparse.kron(line, line, format="csr")

    return standardised(within(order) - within(order - 1))


def nearest_neighbours(side):
    """The eight nearest of random points, which are numbered in strips across the map."""
    points = np.random.default_rng(0).random((side**2, 2))
    points = points[np.lexsort((points[:, 0], np.floor(points[:, 1] * side)))]
    found = spatial.KDTree(points).query(points, 9)[1][:, 1:]
    return standardised(
        sparse.csr_array((np.ones(found.size), found.ravel(), np.arange(side**2 + 1) * 8))
    )


def shuffled(side):
    order = np.random.default_rng(0).permutation(side**2)
    return lattice(side)[order][:, order].sorted_indices()


def draw(name, w):
    """Data from the estimator's own model."""
    lag, error = ("Error" not in name and "Dynamic" not in name), "Lag" not in name
    share = np.full(len(w), 1 / len(w)) if isinstance(w, list) else 1.0
    options = {"beta": BETA, "rho": 0.4 * lag * share, "lam": 0.3 * error * share, "seed": 1}
    if name == "GM_SARAR":
        return simulation.cross_section(w, errors="gamma", **options)
    if name == "GM_Dynamic":
        return simulation.dynamic(w, T, burn_in=2, **options)
    return (simulation.fixed_effects if name.endswith("FE") else simulation.random_effects)(
        w, T, **options
    )


def seconds(function, budget=3.0, most=200):
    """The best time of the runs that fit in the budget."""
    times = []
    while not times or (sum(times) < budget and len(times) < most):
        gc.collect(0)
        with contextlib.redirect_stdout(io.StringIO()):
            start = time.perf_counter()
            function()
            times.append(time.perf_counter() - start)
    return min(times)


def peak_bytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def show(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def head(*cells):
    show(*cells)
    show(*["---"] * len(cells))


def duration(value):
    return f"{value:.2f} s" if value >= 1 else f"{value * 1e3:.3g} ms"


@cache
def libpysal_lattice(side):
    w = weights.lat2W(side, side, rook=False)
    w.transform = "r"
    _ = w.sparse  # both sides get the matrix ready made
    return w


def peers():
    head("Estimator", "N", "Time", "Peer", "Peer's time", "Peer / ours", "Target")
    for name, options, side, peer, peer_options, target in [
        ("GM_ErrorFE", {}, 10, "ML_ErrorFE", {}, 5),
        ("GM_ErrorFE", {}, 55, "ML_ErrorFE", {}, 100),
        ("GM_ErrorFE", {}, 316, "GM_ErrorRE", {}, 3),
        ("GM_ErrorEC", {}, 316, "GM_ErrorRE", {}, 10),
        ("GM_SARAR", {}, 55, "ML_Lag", {"method": "LU"}, 15),
        ("GM_SARAR", {}, 316, "GM_Combo_Het", {"w_lags": 2}, 0.5),
        ("GM_SARAR", {"method": "g2sls"}, 316, "GM_Combo", {"w_lags": 2}, 2),
        ("GM_Dynamic", {}, 316, "GM_ErrorRE", {}, 1),
        ("GM_LagFE", {}, 55, "ML_LagFE", {}, 50),
        ("GM_ComboFE", {}, 316, "GM_ErrorRE", {}, 1),
    ]:
        w = libpysal_lattice(side)
        sample = draw(name, w)
        fit = partial(getattr(gmm, name), sample.y, sample.x, w, **options)
        rival = partial(getattr(spreg, peer), sample.y, sample.x, w=w, **peer_options)
        # Taking turns exposes both to the same changes in the machine's load.
        ours, theirs = np.min(
            [[seconds(f, budget=1.0) for f in (fit, rival)] for _ in range(3)], axis=0
        )
        label = " ".join([name, *options.values()])
        show(
            label,
            f"{w.n:,}",
            duration(ours),
            peer,
            duration(theirs),
            f"{theirs / ours:.3g}",
            f"{target}",
        )
    impacts = seconds(fit().impacts)
    show(
        "its impacts",
        f"{w.n:,}",
        duration(impacts),
        "the fit",
        duration(ours),
        f"{ours / impacts:.3g}",
        "0.5",
    )


def scaling():
    head("Estimator", "N=99,856", "N=1,000,000", "Growth", "Peak memory", "Growth", "Peak / data")
    for name, orders in [*((name, 1) for name in ESTIMATORS), ("GM_ErrorEC", 3)]:
        times, peaks = [], []
        for side in (316, 1000):
            w = [lattice(side, order + 1) for order in range(orders)]
            sample = draw(name, w)
            fit = partial(getattr(gmm, name), sample.y, sample.x, w)
            times.append(seconds(fit, budget=6.0, most=10))
            peaks.append(peak_bytes(fit))
        memory = (f"{peaks[1] / 1e9:.2f} GB", f"{peaks[1] / peaks[0]:.1f}")
        share = f"{peaks[1] / (sample.y.nbytes + sample.x.nbytes):.1f}"
        show(
            name + ", R=3" * (orders > 1),
            *map(duration, times),
            f"{times[1] / times[0]:.1f}",
            *memory,
            share,
        )
        if name == "GM_ComboFE":
            show("its impacts", "", duration(seconds(fit().impacts)), "", "", "", "")


def through_formula(name, sample, w):
    """A fit from a long table in random order."""
    n, names = w.shape[0], [f"x{j}" for j in range(len(BETA))]
    rows = np.arange(len(sample.y))
    table = pd.DataFrame(sample.x, columns=names).assign(y=sample.y, unit=rows % n, time=rows // n)
    keys = {"unit": "unit"} | ({"time": "time"} if name in PANELS else {})
    table = table.sample(frac=1, random_state=0)
    return partial(
        getattr(gmm, name).from_formula, "y ~ " + " + ".join(names), table, w, ids=range(n), **keys
    )


def grid():
    head("Estimator", "N", "Contiguity", "Nearest neighbours", "Shuffled units", "from_formula")
    for side in (7, 55, 316, 1000):
        kinds = [build(side) for build in (lattice, nearest_neighbours, shuffled)]
        for name in ESTIMATORS:
            sample = draw(name, kinds[0])
            fits = [partial(getattr(gmm, name), sample.y, sample.x, kinds[0])]
            for w in kinds[1:]:
                other = draw(name, w)
                fits.append(partial(getattr(gmm, name), other.y, other.x, w))
            fits.append(through_formula(name, sample, kinds[0]))
            show(name, f"{side**2:,}", *(duration(seconds(fit, budget=0.5)) for fit in fits))


def dense():
    points = np.random.default_rng(0).random((5000, 2))
    w = spatial.distance.squareform(spatial.distance.pdist(points) ** -2.0)
    w /= w.sum(axis=1, keepdims=True)
    product = seconds(lambda: w @ w)
    head("Estimator", "Time", "In dense N×N products")
    for name in ESTIMATORS:
        sample = draw(name, w)
        ours = seconds(partial(getattr(gmm, name), sample.y, sample.x, w))
        show(name, duration(ours), f"{ours / product:.1f}")


if __name__ == "__main__":
    tables = {table.__name__: table for table in (peers, scaling, grid, dense)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("table", nargs="?", choices=tables, default="peers")
    warnings.simplefilter("ignore")
    tables[parser.parse_args().table]()
