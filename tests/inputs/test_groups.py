"""Effects after |, weights by period, clusters, regimes and kernels land in the right cells."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense import irregular_weights
from libpysal import graph, weights
from numpy.testing import assert_allclose, assert_array_equal
from samples import IDS, MATRIX, SAMPLE, N, T, as_w, by_formula, table, wide

import spreg_panel_gmm as gmm
from spreg_panel_gmm.inputs.assembly.groupings import read_groups, read_kernel
from spreg_panel_gmm.inputs.assembly.panel import Form
from spreg_panel_gmm.inputs.assembly.prepare import prepare
from spreg_panel_gmm.inputs.assembly.prepared_arrays import from_arrays
from spreg_panel_gmm.inputs.formula.request import Request
from spreg_panel_gmm.inputs.weights.schedules import weights_by_period

GENERAL = Form(unit_effects=True, time_effects=True, gaps=True, general=True)
YEARS = np.arange(2000, 2000 + T)
A, B = (column.reshape(T, N).T for column in SAMPLE.x.T)
REGION = pd.Series(np.array(list("nesw"))[np.arange(N) % 4], IDS, name="region")
BY_CELL = np.repeat(REGION.to_numpy()[:, None], T, axis=1)
FULL = table(periods=YEARS).assign(region=lambda d: d["id"].map(REGION), high=lambda d: d["a"] > 0)
FRAME = FULL[(FULL["id"] != IDS[4]) | (FULL["t"] != 2002)]
W = as_w()


def read(formula="y ~ a", frame=FRAME, w=W, form=GENERAL, **options):
    return prepare(Request(formula, frame, "id", "t", {}), None, w, options, form)


def labels(group):
    return np.array([*group.levels, None], dtype=object)[group.codes]


def refused(pattern):
    return pytest.raises(gmm.InputError, match=pattern)


def test_effects_after_the_bar():
    panel = read("y ~ a | region^t + id[t] + high[b]")
    effects = panel.effects
    crossed, trend, high, slopes = effects.groups
    assert (effects.units, effects.periods, panel.constant) == (True, False, False)
    assert [g.name for g in effects.groups] == ["region^t", "id[t]", "high", "high[b]"]
    assert crossed.levels[crossed.codes[4, 2]] == ("n", 2002) and len(crossed.levels) == 4 * T
    assert_array_equal(labels(trend)[:, 2], IDS)
    assert_array_equal(trend.slope, np.tile(YEARS, (N, 1)))
    assert np.argwhere(high.codes < 0).tolist() == [[4, 2]]
    assert_array_equal(slopes.slope, np.where(high.codes < 0, np.nan, B))


def test_the_constant_goes_with_any_effect():
    for bar, constant in [("0", True), ("1", True), ("t", False), ("region", False)]:
        panel = read(f"y ~ a | {bar}")
        assert (panel.constant, panel.effects.units) == (constant, False)
        assert panel.effects.periods == (bar == "t")
    panel = read("y ~ 0 + region", form=Form(time_effects=True, gaps=True, general=True))
    assert not panel.constant and len(panel.x) == 3


def test_bad_effects():
    with refused("not both"):
        read("y ~ a | id", effects="unit")
    with refused("names 'county'"):
        read("y ~ a | county")
    with refused("cannot be read"):
        read("y ~ a | np.log(b)")
    with refused("not numeric"):
        read("y ~ a | id[region]")


def changing():
    """Each period's matrix, and the same as weights in other orders; one lacks a unit."""
    matrices = [MATRIX, irregular_weights(N, 1), MATRIX, irregular_weights(N, 2), MATRIX]
    matrices[3][0], matrices[3][:, 0] = 0, 0
    given = {}
    for j, matrix in enumerate(matrices):
        order = np.random.default_rng(j).permutation(N) if j else np.arange(N)
        order = order[order != 0] if j == 3 else order
        given[str(YEARS[j])] = as_w(matrix[order][:, order], [IDS[i] for i in order])
    return matrices, dict(reversed(given.items()))


def test_weights_by_period():
    matrices, given = changing()
    w = weights_by_period(given | {"2030": as_w(MATRIX.T)})
    panel = read("y ~ a + slag(b)", FULL, {"trade": w, "far": as_w(MATRIX.T)}, slx_lags=1)
    assert list(panel.by_period) == panel.w[:1] == panel.w_error[:1]
    own = panel.by_period[panel.w[0]].operators
    assert own[0] is own[2] is own[4]
    assert_allclose([operator.matrix for operator in own], matrices)
    assert_allclose(panel.w[0].matrix, np.mean(matrices, axis=0))
    assert_allclose(panel.x[1], np.einsum("tij,jt->it", matrices, B))
    assert_allclose(panel.x[2], np.einsum("tij,jt->it", matrices, A))
    assert pickle.loads(pickle.dumps(panel)).w[0].n == N

    bare = weights_by_period(dict(enumerate(matrices)))
    for read_arrays in (prepare, from_arrays):
        panel = read_arrays(SAMPLE.y, SAMPLE.x, MATRIX, {"w_error": bare}, GENERAL)
        own = panel.by_period[panel.w_error[0]].operators
        assert_allclose([operator.matrix for operator in own], matrices)


def test_weights_that_never_change_are_fixed():
    panel = read(w=weights_by_period({year: as_w() for year in YEARS}))
    assert not panel.by_period
    assert_allclose(panel.w[0].matrix, MATRIX)


def test_bad_weights_by_period():
    given = changing()[1]
    with refused("GM_Panel"):
        by_formula(gmm.GM_ErrorFE, FULL, weights_by_period(given))
    with refused("no ids to tell which"):
        read(w=weights_by_period(given | {"2001": MATRIX[1:, 1:]}))
    del given["2002"]
    with refused("no weights for the periods 2002"):
        read(w=weights_by_period(given))
    dynamic = Form(gaps=True, general=True, time_lags=1)
    assert read(frame=FULL[FULL["t"] != 2002], w=weights_by_period(given), form=dynamic).t == T


@pytest.mark.parametrize("formula", ["y ~ a", "y ~ lag(a)"])
@pytest.mark.parametrize(
    "given",
    [
        "region",
        FRAME["region"],
        FULL["region"].sort_index(),
        FRAME["region"].to_numpy(),
        FRAME.set_index(["id", "t"])["region"].iloc[::-1],
        REGION.sort_index(),
        REGION.tolist(),
    ],
)
def test_labels_in_every_form(given, formula):
    panel = read(formula, regimes=given)
    for group in (panel.regimes, *read_groups(panel, given)):
        assert_array_equal(labels(group), BY_CELL[:, : panel.t])


def test_clusters_are_read_from_a_private_copy():
    frame = FULL.copy()
    panel = read(frame=frame, form=Form())
    frame.loc[:, "region"] = "n"
    for kept in (panel, pickle.loads(pickle.dumps(panel))):
        regions, years = read_groups(kept, ["region", "t"])
        assert_array_equal(labels(regions), BY_CELL)
        assert_array_equal(labels(years)[3], YEARS)
    with pytest.warns(gmm.InputWarning, match="differ only in case"):
        read_groups(panel, REGION.replace("e", "N"))
    assert_array_equal(read_groups(panel, "unit")[0].codes, read_groups(panel, "id")[0].codes)


def test_clusters_without_a_table():
    spread = wide(0)
    by_id = prepare(spread.iloc[:, :T], None, W, {}, GENERAL)
    assert_array_equal(labels(read_groups(by_id, REGION)[0]), BY_CELL)
    with refused("order is unknown"):
        read_groups(by_id, REGION.to_numpy())
    panel = from_arrays(SAMPLE.y, SAMPLE.x, MATRIX, {}, Form())
    for given in (REGION.to_numpy(), BY_CELL, BY_CELL.T.ravel()):
        regions, periods = read_groups(panel, (given, "period"))
        assert_array_equal(labels(regions), BY_CELL)
        assert_array_equal(periods.codes[0], range(T))
    for given, pattern in [
        ("region", "pass the values"),
        (np.arange(7), "has 7 values"),
        (np.ones(N), "only one group"),
        (REGION.mask(REGION == "n"), "missing in 50 observed"),
        (["unit", "period", "unit"], "one grouping or two"),
    ]:
        with refused(pattern):
            read_groups(panel, given)


def test_weights_of_observations():
    frame = FULL.assign(size=np.exp(FULL["b"]))
    for given in ("size", frame["size"], np.exp(B)):
        assert_allclose(read(frame=frame, obs_weights=given).obs_weights, np.exp(B))
    options = {"obs_weights": np.exp(SAMPLE.x[:, 1:])}
    assert_allclose(from_arrays(SAMPLE.y, None, MATRIX, options, GENERAL).obs_weights, np.exp(B))
    with refused("must be positive"):
        read(obs_weights="b")


def test_kernels_are_matched_by_id():
    points = pd.DataFrame(np.random.default_rng(0).uniform(size=(N, 2)), IDS).sort_index()
    kernel = weights.Kernel(points.to_numpy(), k=5, ids=list(points.index), diagonal=True)
    expected = pd.DataFrame(kernel.full()[0], points.index, points.index).loc[IDS, IDS].to_numpy()
    hollow = graph.Graph.from_W(kernel).assign_self_weight(0)
    for given in (kernel, expected, hollow.assign_self_weight(1)):
        assert_allclose(read_kernel(read(), given).matrix, expected)
    with refused(r"assign_self_weight\(1\)"):
        read_kernel(read(), hollow)
