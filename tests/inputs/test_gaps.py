"""Absent rows, missing values and skipped periods become NaN cells where a form takes gaps."""

import numpy as np
import pandas as pd
import pytest
from maps import lattice
from numpy.testing import assert_allclose, assert_array_equal
from samples import IDS, MATRIX, SAMPLE, N, T, as_w, table, wide

import spreg_panel_gmm as gmm
from spreg_panel_gmm.inputs.assembly.panel import Form
from spreg_panel_gmm.inputs.assembly.prepare import prepare
from spreg_panel_gmm.inputs.assembly.prepared_arrays import from_arrays
from spreg_panel_gmm.inputs.data.reader import Reader
from spreg_panel_gmm.inputs.formula.request import Request
from spreg_panel_gmm.inputs.labels.periods import check_consecutive

GAPS = Form(unit_effects=True, gaps=True)
DYNAMIC = Form(unit_effects=True, gaps=True, time_lags=1)
Y, A = SAMPLE.y.reshape(T, N).T, SAMPLE.x[:, 0].reshape(T, N).T
FRAME = table()
HOLES = np.zeros((N, T), dtype=bool)
HOLES[3], HOLES[0, 0], HOLES[7, 2] = True, True, True
ABSENT = HOLES.T.ravel()[FRAME.index]


def read(frame, formula="y ~ a", w=None, form=GAPS, **options):
    w = as_w() if w is None else w
    return prepare(Request(formula, frame, "id", "t", {}), None, w, options, form)


def test_every_kind_of_gap_gives_the_same_cells():
    indexed = FRAME[~ABSENT].set_index(["id", "t"])
    spread = indexed.unstack()
    long = np.where(HOLES.T.reshape(-1, 1), np.nan, np.hstack([SAMPLE.y, SAMPLE.x]))
    for panel in (
        read(FRAME[~ABSENT]),
        read(FRAME.assign(y=FRAME["y"].mask(ABSENT), a=FRAME["a"].astype("Float64").mask(ABSENT))),
        prepare(indexed["y"], indexed[["a"]].iloc[::-1], as_w(), {}, GAPS),
        prepare(spread["y"], spread[["a"]], as_w(), {}, GAPS),
        prepare(long[:, 0], long[:, 1], MATRIX, {}, GAPS),
        from_arrays(long[:, :1], long[:, 1:2], MATRIX, {}, GAPS),
    ):
        assert_array_equal(panel.y, np.where(HOLES, np.nan, Y))
        assert_array_equal(panel.x[0], np.where(HOLES, np.nan, A))
    assert list(read(FRAME[~ABSENT]).labels.axes()[0]) == IDS


def test_a_missing_category_is_missing_in_its_dummies_only():
    frame = FRAME.assign(g=pd.cut(FRAME["b"], 3, labels=list("lmh")).astype(object).mask(ABSENT))
    panel = read(frame, "y ~ a + g + C(g):b")
    for name, column in zip(panel.names, panel.x, strict=True):
        assert_array_equal(np.isnan(column), HOLES & (name != "a"))


def test_a_constant_with_gaps_is_still_constant():
    panel = read(FRAME[~ABSENT].assign(one=1), "y ~ one + a", form=Form(gaps=True))
    assert panel.constant and panel.names == ["a"]


@pytest.mark.parametrize("side", [6, 15])
def test_a_spatial_lag_is_missing_exactly_where_a_neighbour_is(side):
    matrix = lattice(side).toarray()
    y, x = np.random.default_rng(0).normal(size=(2, side**2, 3))
    x[5, 1] = np.nan
    panel = prepare(y, x, matrix, {"slx_lags": 1}, GAPS)
    expected = matrix @ np.nan_to_num(x)
    expected[matrix[:, 5] > 0, 1] = np.nan
    assert panel.w[0].dense == (side == 6)
    assert_allclose(panel.x[1], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("frame", "pattern"),
    [
        (FRAME.assign(a=FRAME["a"].mask(ABSENT, np.inf)), "infinite"),
        (pd.concat([FRAME[~ABSENT], FRAME[~ABSENT].iloc[:7]]), "duplicate"),
        (FRAME.replace("u7", "x7"), "not in the weights: 'x7'"),
        (FRAME.assign(a=np.nan), "a is missing in every row"),
    ],
)
def test_what_is_no_gap(frame, pattern):
    with pytest.raises(gmm.InputError, match=pattern):
        read(frame)


def test_rows_of_a_unit_need_their_periods_if_some_are_absent():
    by_unit = FRAME[~ABSENT].sort_values(["id", "t"]).set_index("id")
    with pytest.raises(gmm.InputError, match="unequal numbers of rows"):
        prepare(by_unit["y"], None, as_w(), {}, GAPS)


@pytest.mark.parametrize(
    ("periods", "skipped"),
    [
        (range(1990, 2015, 5), 2000),
        (pd.period_range("2000Q3", periods=T, freq="Q"), pd.Period("2001Q1")),
        (pd.date_range("2000-02-29", periods=T, freq="ME"), pd.Timestamp("2000-04-30")),
        (pd.date_range("2000-03-05", periods=T, freq="W"), pd.Timestamp("2000-03-19")),
        (pd.Categorical(list("zebra"), list("zebra"), ordered=True), "b"),
        (["t8", "t9", "t10", "t11", "t12"], "t9 +1"),
    ],
)
def test_a_skipped_period_is_a_gap_under_a_time_lag(periods, skipped):
    frame = table(periods=periods)
    frame = frame[frame["t"] != periods[2]]
    panel = read(frame, form=DYNAMIC)
    assert_array_equal(panel.y, np.where(np.arange(T) == 2, np.nan, Y))
    assert panel.labels.reader.periods[2] == skipped
    check_consecutive(panel.labels.reader.periods)
    assert read(frame).t == T - 1


def test_a_year_skipped_in_a_wide_table():
    spread = wide(0).drop(columns=["y_2002", "a_2002", "b_2002"])
    panel = prepare(spread.iloc[:, :4], spread.iloc[:, 4:], as_w(), {}, DYNAMIC)
    assert_array_equal(panel.x[0], np.where(np.arange(T) == 2, np.nan, A))


def test_irregular_periods_are_not_filled():
    assert read(table(periods=[1980, 1990, 2000, 2010, 2011]), form=DYNAMIC).t == T


def test_new_tables_return_to_their_own_order():
    new = FRAME[~ABSENT].set_index(["id", "t"])["a"]
    reader = Reader(read(FRAME).labels.weights.units, panel=True, gaps=True)
    (column,), _ = reader.read(new, "x", variables=1)
    assert_array_equal(column.T.ravel()[reader.cells], new)


def test_no_weights():
    by_name = np.argsort(IDS)
    for w in (None, []):
        panel = prepare(Request("y ~ a", FRAME, "id", "t", {}), None, w, {}, GAPS)
        assert panel.w == panel.w_error == []
        assert_array_equal(panel.y, Y[by_name])
        assert_array_equal(prepare(Y, A, w, {}, GAPS).x[0], A)
        assert_array_equal(from_arrays(Y, SAMPLE.x, w, {}, GAPS).x[0], A)
        with pytest.raises(gmm.InputError, match="must tell the units"):
            prepare(SAMPLE.y, SAMPLE.x, w, {}, GAPS)


def test_rows_sorted_by_unit_are_noticed_despite_gaps():
    y = np.where(HOLES, np.nan, Y + 100 * Y[:, :1]).ravel()
    (warning,) = prepare(y, None, MATRIX, {}, GAPS).labels.warnings
    assert isinstance(warning, gmm.RowOrderWarning)


@pytest.mark.parametrize(
    ("options", "cost"), [({"model": "ols"}, 1), ({"model": "sdm"}, 2), ({"slx_lags": 2}, 3)]
)
def test_the_summary_tells_its_two_degrees_of_freedom_apart(options, cost):
    model = gmm.GM_Panel.from_formula(
        "y ~ a + b", FRAME[1:], as_w(), unit="id", time="t", **options
    )
    left, words = (N - 1) * (T - 1) - cost, " ".join(model.summary.split())
    assert f"{left} degrees of freedom left before the parameters" in words
    assert f"Degrees of Freedom : {left - len(model.betas)} " in words
