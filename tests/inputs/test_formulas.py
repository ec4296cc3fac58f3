"""A formula gives the columns that pandas gives by hand, in the fit and in prediction."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense import irregular_weights
from numpy.testing import assert_allclose
from samples import IDS, MATRIX, SAMPLE, N, T, as_w, table

import spreg_panel_gmm as gmm
from spreg_panel_gmm.inputs.assembly.panel import Form
from spreg_panel_gmm.inputs.assembly.prepare import prepare
from spreg_panel_gmm.inputs.formula.request import Request

Y, A, B = (column.reshape(T, N).T for column in (SAMPLE.y, *SAMPLE.x.T))
FRAME = table(periods=range(2001, 2001 + T))
FRAME["g"] = np.random.default_rng(0).choice(["p", "q", "r"], N * T)
FRAME["z"] = FRAME["a"] + np.random.default_rng(1).normal(size=N * T)
W = as_w()
BALANCED, GAPS = Form(unit_effects=True), Form(unit_effects=True, gaps=True)


def read(formula, frame=FRAME, form=BALANCED, w=W, **options):
    request = Request(formula, frame, "id", "t", {"pd": pd, "C": 3, "lag": None})
    return prepare(request, None, w, {"yend": None, "q": None, **options}, form)


def fit(formula, frame=FRAME, cls=gmm.GM_ErrorFE, **options):
    return cls.from_formula(formula, frame, W, unit="id", time="t", **options)


def refused(pattern):
    return pytest.raises(gmm.InputError, match=pattern)


def back(column, k=1):
    return pd.DataFrame(column).shift(k, axis=1).to_numpy()


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("lag(a)", back(A)),
        ("lag(a, k=2)", back(A, 2)),
        ("lag(a, -1)", back(A, -1)),
        ("diff(a)", A - back(A)),
        ("diff(np.exp(a), 2)", np.exp(A) - back(np.exp(A), 2)),
        ("lag(diff(a))", back(A) - back(A, 2)),
        ("slag(a)", MATRIX @ A),
        ("slag(lag(a))", MATRIX @ back(A)),
        ("lag(a):b", back(A) * B),
        ("lag(a > 0)", back(1.0 * (A > 0))),
        ("I(lag(a) > 0)", back(1.0 * (A > 0))),
        ("center(lag(a))", back(A) - A[:, :-1].mean()),
    ],
)
def test_lags_go_by_unit_and_period(term, expected):
    kept = ~np.isnan(expected).all(axis=0)
    for form in (BALANCED, GAPS):
        panel = read(f"y ~ {term}", form=form)
        assert_allclose(panel.x[0], expected[:, kept])
        assert_allclose(panel.y, Y[:, kept])
        assert list(panel.labels.reader.periods) == list(2001 + np.flatnonzero(kept))
        assert bool(panel.labels.notes) == (not kept.all())
    dynamic = read(f"y ~ {term}", form=Form(gaps=True, time_lags=1))
    assert_allclose(dynamic.x[0], expected)
    assert_allclose(dynamic.y, Y)


@pytest.mark.parametrize(
    "count",
    [
        "len([level for level in g if level == 'p'])",
        "sum(level == 'p' for level in g)",
        "len({j for j, level in enumerate(g) if level == 'p'})",
        "len({j: 0 for j, level in enumerate(g) if level == 'p'})",
        "(lambda: (g == 'p').sum())()",
    ],
)
def test_comprehensions_and_lambdas_see_the_columns(count):
    assert_allclose(read(f"y ~ I(a * {count})").x[0], A * (FRAME["g"] == "p").sum())


def test_lags_on_the_left_and_with_dummies_of_the_periods():
    panel = read("diff(y) ~ a + C(t) + lag(g)")
    assert_allclose(panel.y, np.diff(Y))
    assert panel.names == ["a", *(f"C(t)[T.{t}]" for t in (2003, 2004, 2005)), *panel.names[-2:]]
    kinds = FRAME.pivot(index="id", columns="t", values="g").loc[IDS].to_numpy()
    assert_allclose(panel.x[-1], kinds[:, :-1] == "r")


def test_lags_pass_through_absent_rows_as_through_missing_values():
    hole = (FRAME["id"] == IDS[4]) & (FRAME["t"] == 2003)
    formula, a = "y ~ lag(lag(a)) + slag(lag(a)) + slag(a)", A.copy()
    a[4, 2] = np.nan
    lagged = np.where((MATRIX != 0) @ np.isnan(a), np.nan, MATRIX @ A)
    for frame in (FRAME[~hole], FRAME.assign(a=FRAME["a"].mask(hole))):
        panel = read(formula, frame, GAPS)
        assert_allclose(panel.x, np.array([back(a, 2), back(lagged), lagged])[:, :, 2:])


def test_a_lag_does_not_jump_a_skipped_period():
    frame = FRAME[FRAME["t"] != 2003]
    panel = read("y ~ lag(a)", frame, GAPS)
    assert list(panel.labels.reader.periods) == [2002, 2003, 2004, 2005]
    assert np.isnan(panel.y[:, 1]).all() and np.isnan(panel.x[0][:, 2]).all()
    with refused("missing.*GM_Panel"):
        read("y ~ lag(a)", frame)


def test_named_weights_in_a_spatial_lag():
    second = irregular_weights(N, 1)
    w = {"border": W, "trade": as_w(second)}
    assert_allclose(read('y ~ slag(a) + slag(a, "trade")', w=w).x, [MATRIX @ A, second @ A])
    with refused("'border', 'trade'"):
        read('y ~ slag(a, "sea")', w=w)
    first = FRAME[FRAME["t"] == 2001]
    model = gmm.GM_SARAR.from_formula("y ~ a + slag(b)", first, W, unit="id", method="g2sls")
    assert_allclose(model.x[:, 2], MATRIX @ B[:, 0])
    with refused("need periods"):
        gmm.GM_SARAR.from_formula("y ~ lag(a)", first, W, unit="id")


@pytest.mark.parametrize(
    "terms",
    [
        "lag(a) + diff(b) + slag(lag(b, 2))",
        "pd.cut(a, 3)",
        "C(pd.qcut(a, 3, labels=False)) + b",
        "I(a - a.mean()) + I(b > b.quantile(0.3))",
        "scale(a) + poly(b, 2) + C(g, contr.sum)",
        "bs(a, df=4)",
    ],
)
def test_new_data_are_treated_as_the_fitted_ones(terms):
    model = fit(f"y ~ {terms}")
    expected = model.predict()
    for again in (model, pickle.loads(pickle.dumps(model))):
        for new in (FRAME, FRAME[FRAME["t"] == 2004]):
            found = again.predict(new)
            assert len(found) == min(len(new), len(expected))
            assert_allclose(found, expected[found.index])


def test_a_forecast_takes_its_lags_from_the_fitted_data():
    model = fit("y ~ lag(a)", FRAME[FRAME["t"] < 2005])
    found = model.predict(FRAME[FRAME["t"] == 2005]).droplevel(1)[IDS]
    last = model.predict().xs(2004, level=1)[IDS]
    assert_allclose(found - last, model.betas[0, 0] * (A[:, 3] - A[:, 2]))


def test_new_levels_of_a_transformed_column_are_refused():
    model = fit("y ~ a + C(g.str.upper())")
    with refused("has not seen: 'S'"):
        model.predict(FRAME.replace({"g": {"r": "s"}}))


def test_a_column_is_a_category_only_inside_c():
    panel = read("y ~ C(t) + a:t")
    assert panel.names[-2:] == ["C(t)[T.2005]", "a:t"]
    assert_allclose(panel.x[-1], A * np.arange(2001, 2006))


@pytest.mark.parametrize(
    "term",
    [
        "I(m > 0)",
        "C(m > 0)",
        "np.where(m > 0, 1, 0)",
        "C(np.where(m > 0, 'up', 'down'))",
        "C(pd.cut(m, [-99, 0, 99]))",
        "I((m > 0) & (b > 0))",
        "np.digitize(m, [0])",
        "I(m.between(0, 1))",
        "I(h == 'p')",
        "I(h.isin(['p']))",
        "I(h.str.contains('p'))",
        "scale(m)",
        "bs(m, df=3)",
    ],
)
def test_a_missing_input_is_never_a_reference_level(term):
    hole = (FRAME["id"] == IDS[4]) & (FRAME["t"] == 2003)
    frame = FRAME.assign(m=FRAME["a"].mask(hole), h=FRAME["g"].mask(hole))
    for column in read(f"y ~ {term}", frame, GAPS).x:
        assert np.argwhere(np.isnan(column)).tolist() == [[4, 2]]
    with refused("missing"):
        read(f"y ~ {term}", frame)


@pytest.mark.parametrize("term", ["np.log(a)", "I(a**0.5)", "C(pd.cut(a, [-1, 0, 1]))"])
def test_a_term_that_is_undefined_is_no_silent_gap(term):
    with refused("missing in .* whose data are not"):
        read(f"y ~ {term}")
    for written in (term, f"lag({term.removeprefix('C')})"):
        warning, *others = read(f"y ~ {written}", form=GAPS).labels.warnings
        assert "left out" in str(warning)
        assert all("whole unit" in str(other) for other in others)
    (only,) = read("y ~ lag(a) + np.log(a.where(a > 0))", form=GAPS).labels.warnings
    assert "whole unit" in str(only)


def test_y_is_no_category():
    with refused("y must be a number"):
        read("g ~ a")


def test_gaps_that_the_formula_fills_are_filled():
    frame = FRAME.assign(m=FRAME["a"].where(FRAME["a"] > 0))
    panel = read("y ~ I(m.fillna(0)) + np.where(a > 0, m, 0) + np.isnan(m)", frame)
    assert_allclose(panel.x, [np.maximum(A, 0), np.maximum(A, 0), A <= 0])


def test_columns_may_have_any_name():
    names = {"a": "C", "b": "I", "z": "Intercept"}
    frame = FRAME.rename(columns=names).assign(**{"gdp.pc": FRAME["a"] ** 3, "a|b~c": FRAME["b"]})
    panel = read("y ~ C + I(I**2) + Intercept + C(g) + np.abs(gdp.pc) + exp(`a|b~c`)", frame)
    assert panel.names[:4] == ["C", "I(I ** 2)", "Intercept", "C(g)[T.q]"]
    assert_allclose([panel.x[j] for j in (0, 1, 5, 6)], [A, B**2, np.abs(A) ** 3, np.exp(B)])


def test_logic_on_flags():
    frame = FRAME.assign(p=FRAME["a"] > 0, r=(FRAME["b"] > 0).astype("boolean"))
    panel = read("y ~ I(p & r) + I(p | ~r) + I(p + r)", frame)
    assert_allclose(panel.x, [(A > 0) & (B > 0), (A > 0) | (B <= 0), 1.0 * (A > 0) + (B > 0)])


def test_endogenous_interactions():
    frame = FRAME.assign(
        **{f"{v}{k}": FRAME[v] * (FRAME["g"] == k) for v in "az" for k in "pqr"},
    )
    for short, full in [
        ("b + [a:g ~ z:g]", "b + [ap + aq + ar ~ zp + zq + zr]"),
        ("b + a + [a:g ~ z:g]", "b + a + [aq + ar ~ zp + zq + zr]"),
    ]:
        found, expected = (fit(f"y ~ {terms}", frame, gmm.GM_LagFE) for terms in (short, full))
        assert_allclose(found.betas, expected.betas)


def test_names_and_flags_follow_the_formula_as_written():
    panel = read("y ~ a:b + a", name_x=["product", "level"], slx_lags=1, slx_vars=[False, True])
    columns = dict(zip(panel.names, panel.x, strict=True))
    assert_allclose([columns[n] for n in ("product", "level", "W_level")], [A * B, A, MATRIX @ A])


def test_flags_need_not_count_a_constant_column():
    frame = FRAME.assign(one=1.0)
    panel = read("y ~ a:b + one + b + a", frame, slx_lags=1, slx_vars=[False, False, True])
    assert [name for name in panel.names if name.startswith("W_")] == ["W_a"]
    with pytest.raises(gmm.InputError, match="2 flags for 3 regressors"):
        read("y ~ a:b + one + b + a", frame, slx_lags=1, slx_vars=[False, True])


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y - b ~ a", "I(y - b)"),
        ("y / b ~ a", "I(y / b)"),
        ("y ~ a + a^2", "I(a**2)"),
        ("y ~ a + a**2", "I(a**2)"),
        ("y ~ a + b*a*a", "I(a**2)"),
        ("y ~ b + (np.exp(a) ^ 2)", "I(np.exp(a)**2)"),
        ("y ~ I(a^2)", "I(x**2)"),
    ],
)
def test_arithmetic_outside_i_is_refused(formula, remedy):
    with refused(None) as caught:
        read(formula)
    assert remedy in str(caught.value)
    assert len(read(f"y ~ {remedy}", FRAME.assign(x=FRAME["a"])).x) == 1


def test_crossing_is_no_power():
    assert read("y ~ (a + b)^2").names == ["a", "b", "a:b"]
    assert not read("y ~ a * b - a:b + g/z").labels.warnings


@pytest.mark.parametrize(
    ("formula", "pattern"),
    [
        ("y ~ a - b", r"I\(a - b\)"),
        ("y ~ a/b", r"I\(a/b\)"),
        ("y ~ a + twice", "'P ', 'p'|'p', 'P '"),
        ("y ~ a + blank", "missing value"),
        ("y ~ a + slag(y)", "depends on the errors"),
        ("y ~ a + lag(y, 2)", "time_lag=2"),
    ],
)
def test_doubtful_formulas_warn(formula, pattern):
    frame = FRAME.assign(twice=FRAME["g"].replace("q", "P "), blank=FRAME["g"].replace("q", ".."))
    with pytest.warns(gmm.EstimationWarning) as record:
        fit(formula, frame)
    assert pd.Series([str(w.message) for w in record]).str.contains(pattern).any()


@pytest.mark.parametrize("flag", [" p", "e", " (b)", "*", " bep"])
def test_flagged_numbers_are_no_categories(flag):
    flagged = FRAME["a"].round(1).astype(str) + flag
    for column in (flagged, flagged.astype("category")):
        with refused("numbers as text.*flags"):
            read("y ~ a", FRAME.assign(a=column))


def test_short_codes_are_categories():
    frame = FRAME.replace({"g": {"p": "1a", "q": "1b", "r": "2nd"}})
    assert read("y ~ g", frame).names == ["g[T.1b]", "g[T.2nd]"]
