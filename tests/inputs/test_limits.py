"""Oversized jobs are refused before they are built, and large ones that fit still run."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from samples import as_w, by_formula, table

import spreg_panel_gmm as gmm
from spreg_panel_gmm import limits, simulation
from spreg_panel_gmm.inputs.formula import sizes, syntax
from spreg_panel_gmm.inputs.formula.request import Request, parse

N, T = 3_000, 10
KEYS = {"unit": "id", "time": "t", "ids": range(N)}
NUMBERS = [f"v{j}" for j in range(24)]
FLAGS = [f"C(v{j} > 0)" for j in range(24)]


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(N * T, 26)), columns=["y", "x", *NUMBERS])
    data["id"], data["t"] = np.tile(range(N), T), np.repeat(range(T), N)
    data["a"], data["b"] = rng.integers(400, size=(2, N * T))
    data["coarse"] = data["v0"].round(2)
    data["stamp"] = pd.to_datetime(data["t"] * 10**7 + data["id"], unit="s")
    return data, simulation.ring_weights(N)


@pytest.mark.parametrize(
    ("cls", "right_side", "options", "cause"),
    [
        (gmm.GM_Panel, "x", {"regimes": "v0"}, "30,000 regimes.*continuous"),
        (gmm.GM_Panel, "x", {"regimes": "coarse"}, "too few observations.*continuous"),
        (gmm.GM_Panel, "x", {"time": "stamp"}, "30,000 periods.*timestamps"),
        (gmm.GM_ErrorFE, "x", {"time": "stamp"}, "timestamps"),
        (gmm.GM_Dynamic, "lag(x)", {"time": "stamp"}, "timestamps"),
        (gmm.GM_Panel, "C(a):C(b)", {}, r"160,000 columns of C\(a\):C\(b\)"),
        (gmm.GM_LagRE, "C(a) + C(b)", {}, "798 variables"),
        (gmm.GM_Panel, ":".join(FLAGS), {}, "16,777,216 columns"),
        (gmm.GM_Panel, "*".join(NUMBERS), {}, "every interaction"),
        (gmm.GM_Panel, "*".join(NUMBERS[:10]), {}, "1,023 variables"),
        (gmm.GM_ComboFE, f"[x ~ {'*'.join(NUMBERS)}]", {}, "every interaction"),
        (gmm.GM_Panel, f"({'+'.join(NUMBERS)})^12", {}, "Lower the power"),
        (gmm.GM_Panel, "(x + v0)**1000000000", {}, "Lower the power"),
        (gmm.GM_Panel, "poly(x, 100000)", {}, "Lower its degree"),
        (gmm.GM_Panel, "bs(x, df=100000)", {}, "Lower its df"),
        (gmm.GM_Panel, f"x | {'^'.join(NUMBERS[:5])}", {}, "Cross fewer"),
        (gmm.GM_ComboFE, "x", {"w_lags": 10**9}, "Lower w_lags"),
        (gmm.GM_Dynamic, "x", {"time_lags": 10**9}, "Lower time_lags"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else None,
)
def test_oversized_models_are_refused_with_little_memory(large, cls, right_side, options, cause):
    tracemalloc.start()
    try:
        with pytest.raises(gmm.InputError, match=cause):
            cls.from_formula(f"y ~ {right_side}", *large, **KEYS | options)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 100e6


def test_timestamps_are_refused_in_every_route_and_at_any_size(large):
    keys = KEYS | {"time": "stamp"}
    with pytest.raises(gmm.SizeLimitError, match="timestamps"):
        gmm.balance_panel(*large, **keys)
    with pytest.raises(gmm.SizeLimitError, match="timestamps"):
        gmm.panel_diagnostics("y ~ x", *large, **keys)
    small = table().assign(t=lambda data: np.arange(len(data)))
    with pytest.raises(gmm.IdentificationError, match="timestamps"):
        by_formula(gmm.GM_Panel, small, as_w(), effects="unit")
    # Least squares with unit effects has no need of shared periods.
    scattered = by_formula(gmm.GM_Panel, small, None, model="ols", effects="unit")
    shared = by_formula(gmm.GM_Panel, table(), None, model="ols", effects="unit")
    np.testing.assert_allclose(scattered.betas, shared.betas)


def test_jobs_past_the_memory_are_refused(large, monkeypatch):
    monkeypatch.setattr(limits, "_memory", lambda: 1e9)
    with pytest.raises(gmm.SizeLimitError, match=r"3,000 regimes would take at least 2\.9 GB"):
        gmm.GM_Panel.from_formula("y ~ x", *large, model="sar", regimes="id", **KEYS)
    points = np.random.default_rng(0).uniform(0, 1e5, (10_000, 2))
    for choice in ({"distances": [1e9]}, {"k": [9_000]}):
        with pytest.raises(gmm.SizeLimitError, match="links would take"):
            gmm.weights_bands(points, **choice)


@pytest.mark.parametrize(
    "right_side",
    [
        "C(t) * C(a > 0) + b",
        "C(t):C(a > 0):b",
        "b + C(t):b + C(t, Sum):poly(a, 2)",
        "(C(t) + C(a > 0) + bs(b, df=4))^2",
        "b + [C(t):b ~ C(t):a]",
    ],
)
def test_columns_are_counted_exactly(right_side, monkeypatch):
    counts = {}
    monkeypatch.setattr(sizes.limits, "check_size", lambda n, _, what, __: counts.update({what: n}))
    formula = f"y ~ {right_side}"
    request = Request(formula, table(), "id", "t", {})
    options = {"absorbs_constant": True, "panel": True, "gaps": False, "keeps_periods": False}
    parsed = parse(request, syntax.split(formula), None, **options)
    for role, built in parsed.fit(table(), table().index).tables.items():
        assert counts[f"variables in {role}"] == built.shape[1]
