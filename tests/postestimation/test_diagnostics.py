"""`diagnostics()` and `moran_by_period()` against dense versions, statsmodels and spreg."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from dense import irregular_weights
from earned import BOUNDARY, FEW_CLUSTERS, MISSPECIFIED, ROOT, earns
from libpysal.weights import full2W
from scipy import stats
from statsmodels.stats.diagnostic import het_breuschpagan
from statsmodels.stats.outliers_influence import variance_inflation_factor

import spreg_panel_gmm as gmm
from spreg_panel_gmm.core.absorption import projections
from spreg_panel_gmm.core.absorption.low_rank import FewColumnsProjection

N, T = 36, 6
W = irregular_weights(N, 0)
KEYS = {"unit": "u", "time": "t", "ids": range(N)}
LM = ["LM lag", "LM error", "Robust LM lag", "Robust LM error"]


def draw(seed, rho=0.0):
    rng = np.random.default_rng(seed)
    x, z, noise = rng.standard_normal((3, N, T))
    z += x + rng.standard_normal((N, 1))
    y = np.linalg.solve(np.identity(N) - rho * W, x - z + noise + rng.standard_normal((N, 1)))
    u, t = np.indices((N, T))
    columns = {"y": y, "x": x, "z": z, "u": u, "t": t, "g": u // 9, "r": u % 2, "pop": 1.0 + u % 5}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


FULL = draw(0, rho=0.3)
GAPS = FULL.sample(frac=0.92, random_state=0).sort_index()
BOTH = pytest.mark.parametrize("data", [FULL, GAPS], ids=["complete", "gaps"])


def fit(data=FULL, formula="y ~ x + z", cls=gmm.GM_Panel, w=W, **options):
    return cls.from_formula(formula, data, w, **KEYS, **options)


@BOTH
@pytest.mark.parametrize("robust", ["cluster", "classical"])
@pytest.mark.parametrize(
    ("effects", "kind"), [("twoway", "within"), ("unit", "within"), ("time", "pooled")]
)
def test_lm_tests_are_those_of_panel_diagnostics(data, robust, effects, kind):
    ours = fit(data, effects=effects, robust=robust).diagnostics().loc[LM, "statistic"]
    options = {"time_effects": effects != "unit", "robust": robust if robust == "cluster" else None}
    theirs = gmm.panel_diagnostics("y ~ x + z", data, W, **KEYS, **options)["statistic"]
    np.testing.assert_allclose(ours, theirs[[f"{name} ({kind})" for name in LM]], rtol=1e-7)


@BOTH
@pytest.mark.parametrize("weighted", [False, True])
def test_lm_error_with_region_by_period_effects_has_the_exact_moments(data, weighted):
    options = {"obs_weights": "pop"} if weighted else {}
    model = fit(data, "y ~ x + z | u + g^t", model="ols", robust="classical", **options)
    scale = np.sqrt(data["pop"].to_numpy() if weighted else np.ones(len(data)))[:, None]
    dummies = scale * np.hstack([pd.get_dummies(data.u), pd.get_dummies(data.g * T + data.t)])
    sweep = np.identity(len(data)) - dummies @ np.linalg.pinv(dummies)
    y, x = sweep @ (scale[:, 0] * data.y), sweep @ (scale * data[["x", "z"]].to_numpy())
    e = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
    lag = scale * np.kron(W, np.identity(T))[np.ix_(data.index, data.index)] / scale.T
    inner = sweep @ (lag + lag.T) / 2 @ sweep
    by_unit = pd.DataFrame({"inner": inner.diagonal(), "sweep": sweep.diagonal()}, data.u)
    sums = by_unit.groupby("u").transform("sum")
    inner -= sweep @ np.diag(sums["inner"] / sums["sweep"]) @ sweep
    z = e @ inner @ e / (e @ e / np.trace(sweep)) / np.sqrt(2 * np.sum(inner**2))
    # A thousand probes leave a noise of about 0.03.
    found = model.diagnostics().loc["LM error", "statistic"]
    assert np.sqrt(found) == pytest.approx(abs(z), abs=0.1)


@BOTH
@pytest.mark.parametrize(
    ("formula", "row", "larger", "smaller"),
    [
        ("| u + t", "Unit effects", "C(u) + C(t)", "C(t)"),
        ("| u + t", "Period effects", "C(u) + C(t)", "C(u)"),
        ("| u", "Period effects", "C(u) + C(t)", "C(u)"),
        ("| t", "Unit effects", "C(u) + C(t)", "C(t)"),
        ("| u + g^t", "g^t effects", "C(u) + C(later)", "C(u) + C(t)"),
    ],
)
def test_effects_have_statsmodels_f_test(data, formula, row, larger, smaller):
    # The first period is the base: with collinear dummies, statsmodels may fit rounding error.
    data = data.assign(later=(data.g * T + data.t).where(data.t > 0, 0))
    found = fit(data, f"y ~ x + z {formula}", model="ols", robust="classical").diagnostics()
    full, restricted = (smf.ols(f"y ~ x + z + {terms}", data).fit() for terms in (larger, smaller))
    expected = full.compare_f_test(restricted)
    np.testing.assert_allclose(found.loc[row, ["statistic", "pvalue", "df"]].tolist(), expected)


def test_period_effects_allow_for_the_error_in_rho():
    data = FULL.assign(y=FULL.y + 0.4 * np.sin(FULL.t))
    model = fit(data, model="sar", robust="classical")
    data["lag"] = (W @ data.y.to_numpy().reshape(N, T)).ravel()
    rho, std_err, df = model.tidy().loc["W_y", ["estimate", "std_err", "df"]]

    def left(column, effects):
        return smf.ols(f"{column} ~ x + z + {effects}", data).fit().resid.to_numpy()

    r, g = (left(name, "C(u)") - left(name, "C(u) + C(t)") for name in ("y", "lag"))
    sigma2 = np.sum(left(f"I(y - {rho} * lag)", "C(u) + C(t)") ** 2) / df
    moves = np.linspace(0, 4, 4_001)
    f = np.sum((r - np.outer(rho + moves * std_err, g)) ** 2, axis=1) / (T - 1) / sigma2
    scores = stats.norm.isf([stats.f.sf(f, T - 1, df), stats.t.sf(moves, df)]).clip(0)
    found = model.diagnostics().loc["Period effects"]
    assert found["statistic"] == pytest.approx(f[0])
    assert found["pvalue"] == pytest.approx(stats.norm.sf(np.hypot(*scores).min()), rel=1e-3)
    assert stats.f.sf(f[0], T - 1, df) < found["pvalue"] < 0.05


@BOTH
def test_variance_inflation_is_statsmodels_with_the_dummies_taken_out(data):
    found = fit(data, "y ~ x + z + I(x*z)", model="ols").diagnostics()
    terms = ["x", "z", "I(x*z)"]
    swept = np.column_stack([smf.ols(f"{term} ~ C(u) + C(t)", data).fit().resid for term in terms])
    expected = [variance_inflation_factor(swept, j) for j in range(3)]
    np.testing.assert_allclose(found.query("topic == 'Variance inflation'").statistic, expected)


def test_heteroskedasticity_is_koenkers_in_a_cross_section_and_clustered_in_a_panel():
    section = FULL[FULL.t == 0]
    model = gmm.GM_SARAR.from_formula("y ~ x + z", section, W, unit="u", ids=range(N))
    ols = smf.ols("y ~ x + z", section).fit()
    net = section.y.to_numpy() - model.rho[0] * W @ section.y
    error_filter = np.identity(N) - model.lam[0] * W
    x = error_filter @ ols.model.exog
    e = error_filter @ net - x @ np.linalg.lstsq(x, error_filter @ net, rcond=None)[0]
    found = model.diagnostics().loc["Heteroskedasticity", ["statistic", "pvalue"]]
    np.testing.assert_allclose(found.tolist(), het_breuschpagan(e, ols.model.exog)[:2])

    squares = smf.ols("y ~ x + z + C(u) + C(t)", FULL).fit().resid ** 2
    x = FULL[["x", "z"]] - FULL[["x", "z"]].mean()
    scores = x.mul(squares - squares.mean(), axis=0).groupby(FULL.u).sum().to_numpy()
    expected = scores.sum(0) @ np.linalg.solve(scores.T @ scores, scores.sum(0))
    found = fit(model="ols").diagnostics().loc["Heteroskedasticity", "statistic"]
    assert found == pytest.approx(expected)


@earns(ROOT)
def test_rows_that_have_a_call_of_their_own_agree_with_it():
    model = fit(model="gns", effects="unit")
    pvalues = model.diagnostics()["pvalue"]
    expected = {
        "Common factor test": model.common_factor_test,
        "No spatial error": model.wald_test("lambda"),
        "No spatial terms": model.wald_test("W_x, W_z, W_y, lambda"),
        "Hausman test": gmm.hausman(model),
        "Serial correlation": model.serial_test,
    }
    for name, test in expected.items():
        assert pvalues[name] == pytest.approx(test.pvalue), name
    regimes = fit(regimes="r", model="sar")
    random = fit(regimes="r", model="sar", unit_effects="random")
    pvalues = regimes.diagnostics()["pvalue"]
    assert pvalues["Chow test"] == regimes.chow.joint[1]
    assert pvalues["Hausman test"] == pytest.approx(gmm.hausman(random).pvalue)
    spatial = fit(model="sar", robust="spatial")
    pair = gmm.hausman(spatial, spatial.update(unit_effects="random"))
    assert spatial.diagnostics().loc["Hausman test", "pvalue"] == pytest.approx(pair.pvalue)
    own = fit(model="ols", effects="unit").diagnostics().loc["Pesaran CD", "statistic"]
    before = gmm.panel_diagnostics("y ~ x + z", FULL, W, **KEYS, robust="cluster")
    assert own == pytest.approx(before.loc["Pesaran CD (within)", "statistic"])


@pytest.mark.parametrize(
    ("options", "row", "reason"),
    [
        ({"time_lag": True}, "Hausman test", "cannot be random"),
        ({"time_lag": True}, "Unit effects", "lag of y"),
        ({"factors": 1}, "Period effects", "factors"),
        ({"serial": "ar1"}, "Serial correlation", "psi"),
        ({"unit_effects": "random"}, "Pesaran CD", "period effects"),
        ({"model": "sar"}, "Common factor test", "sdm"),
        ({"model": "ols", "w": None}, "LM lag", "no weights"),
        ({"formula": "y ~ [x ~ z]"}, "LM error", "endogenous"),
        ({"formula": "y ~ 1", "model": "sar"}, "Robust LM lag", "tell a lag from an error"),
        ({"formula": "y ~ x | u + g^t"}, "Period effects", "hold them already"),
    ],
)
def test_a_test_that_does_not_apply_says_why(options, row, reason):
    table = fit(GAPS, **options).diagnostics()
    assert table.loc[row, ["statistic", "pvalue"]].isna().all()
    assert reason in table.loc[row, "note"]
    assert (table["statistic"].isna() == table["note"].str.startswith("Not tested")).all()


@pytest.mark.parametrize(
    "cls", [gmm.GM_ErrorFE, gmm.GM_ErrorEC, gmm.GM_LagFE, gmm.GM_LagRE, gmm.GM_ComboRE]
)
def test_the_papers_classes_are_tested_on_the_same_regression(cls):
    # These two allow a variance for each unit by default, and the others assume one for all.
    robust = "cluster" if cls in (gmm.GM_ErrorFE, gmm.GM_LagFE) else "classical"
    table = fit(cls=cls).diagnostics()
    expected = fit(effects="unit", robust=robust).diagnostics()
    np.testing.assert_allclose(table.loc[LM, "statistic"], expected.loc[LM, "statistic"])
    assert table.loc[["Unit effects", "Hausman test"], "pvalue"].between(0, 1).all()


def test_difference_gmm_has_its_own_tests():
    model = fit(cls=gmm.GM_Dynamic)
    pvalues = model.diagnostics()["pvalue"]
    for test in (model.ar1_test, model.ar2_test, model.j_test):
        assert pvalues[test.name] == test.pvalue


def test_the_tests_do_not_depend_on_units_or_on_the_order_of_the_rows():
    other = GAPS.assign(y=1e3 * GAPS.y + 1e6, x=GAPS.x / 1e4 + 5).sample(frac=1, random_state=1)
    first, second = (fit(data, "y ~ x + z | u + g^t").diagnostics() for data in (GAPS, other))
    np.testing.assert_allclose(first["statistic"], second["statistic"], rtol=1e-4)


def test_the_table_is_readable_and_stays_a_frame():
    table = fit().diagnostics()
    assert max(map(len, repr(table).splitlines())) <= 84
    assert "Not tested: period effects" in repr(table)
    assert "nan" not in table._repr_html_()
    assert type(table[["pvalue"]]) is pd.DataFrame
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)


@earns(FEW_CLUSTERS)
def test_morans_moments_are_those_of_all_the_shuffles():
    n = 7
    w = irregular_weights(n, 1)
    values = np.random.default_rng(0).exponential(size=(n, 3))
    found = gmm.GM_Panel(values, None, w, model="sar").moran_by_period().iloc[0]
    shuffles = np.array(list(itertools.permutations(values[:, 0] - values[:, 0].mean())))
    morans = n / w.sum() * np.sum(shuffles * (shuffles @ w.T), 1) / np.sum(shuffles**2, 1)
    expected = [morans[0], morans.mean(), morans.std()]
    np.testing.assert_allclose(found[["moran", "expected", "std_err"]], expected)


@pytest.mark.parametrize(
    ("of", "column"), [("y", "y"), ("residuals", "u"), ("filtered", "e_filtered")]
)
def test_moran_uses_the_periods_own_units(of, column):
    model = fit(GAPS, model="sem", time_lag=True)
    table = model.moran_by_period(of)
    assert list(table.index) == list(range(1, T))
    for period, values in model.to_frame()[column].groupby(level=1):
        units = values.index.get_level_values(0)
        w = full2W(W[np.ix_(units, units)], silence_warnings=True)
        w.transform = "r"
        z = values.to_numpy() - values.mean()
        expected = len(z) / w.s0 * z @ (w.sparse @ z) / (z @ z)
        assert table.loc[period, ["n", "moran"]].tolist() == pytest.approx([len(z), expected])


def test_region_by_period_effects_move_the_expected_moran():
    blocks = np.kron(np.identity(4), np.ones((9, 9))) * (W + W.T > 0)
    blocks += np.kron(np.identity(4), np.roll(np.identity(9), 1, axis=0))
    w = blocks / blocks.sum(axis=1, keepdims=True)
    table = fit(FULL, "y ~ x + z | u + g^t", w=w, model="ols").moran_by_period("residuals")
    # Within regions of nine, any two residuals have the correlation −1/8.
    np.testing.assert_allclose(table["expected"], -1 / 8, atol=0.02)


def test_moran_refuses_by_name():
    with pytest.raises(gmm.UnknownOptionError, match="'y', 'residuals', 'filtered'"):
        fit().moran_by_period("resid")
    with pytest.raises(gmm.InputError, match="needs weights"):
        fit(model="ols", w=None).moran_by_period()


def test_the_plot_draws_the_table():
    model = fit(model="sem")
    ax = gmm.plot_moran_by_period(model)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), model.moran_by_period()["moran"])
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels[:3] == ["y", "residuals", "filtered residuals"]


@BOTH
def test_the_serial_test_allows_for_each_units_own_trend(data):
    model = fit(data, "y ~ x + z | u[t] + t", model="ols")
    scores = []
    for _, residuals in model.resid.groupby(level=0):
        periods = residuals.index.get_level_values(1).to_numpy()
        runs = [t for t in periods if t + 1 in periods and t + 2 in periods]
        inner = np.zeros((T, T))
        for t in runs:
            earlier, later = np.diff(np.identity(T), axis=0)[t : t + 2]
            inner += (
                np.outer(earlier, later) + (np.outer(earlier, earlier) + np.outer(later, later)) / 4
            )
        inner = inner[np.ix_(periods, periods)]
        trend = np.column_stack([np.ones(len(periods)), periods])
        sweep = np.identity(len(periods)) - trend @ np.linalg.pinv(trend)
        if runs and len(periods) > 3:
            e = residuals.to_numpy()
            scores.append(e @ inner @ e - e @ e * np.trace(inner @ sweep) / np.trace(sweep))
    expected = np.sum(scores) / (np.std(scores) * np.sqrt(len(scores)))
    assert model.serial_test.statistic == pytest.approx(expected)


def test_a_persistent_factor_does_not_pass_for_serial_correlation():
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 2_000, T))
    y = x + noise + 3 * rng.standard_normal((2_000, 1)) * np.sin(np.arange(T))
    model = gmm.GM_Panel(y, x, None, model="ols", factors=1, robust="classical")
    assert abs(model.serial_test.statistic) < 3
    assert not any(isinstance(one, gmm.SerialCorrelationWarning) for one in model.warnings)


def test_an_estimated_decay_leaves_no_test_of_having_no_spatial_terms():
    st_louis = gmm.datasets.load_st_louis()
    w = gmm.weights_distance(st_louis.geometry.set_crs(4326, allow_override=True), alpha="estimate")
    model = gmm.GM_Panel.from_formula("HR ~ RDAC", st_louis.data, w, effects="time")
    notes = model.diagnostics()["note"]
    assert notes[["LM lag", "No spatial terms"]].str.contains("alpha has no meaning").all()
    given = model.update(
        w=gmm.weights_distance(
            st_louis.geometry.set_crs(4326, allow_override=True), alpha=model.params["alpha"]
        )
    )
    pd.testing.assert_frame_equal(model.moran_by_period(), given.moran_by_period())


@earns(BOUNDARY, MISSPECIFIED)
def test_an_estimate_on_a_bound_has_no_test_anywhere():
    st_louis = gmm.datasets.load_st_louis()
    model = gmm.GM_SARAR.from_formula("HR ~ RDAC", st_louis.data.xs(1, level=1), st_louis.w)
    assert model.pvalues.isna().to_dict() == {name: name == "lambda" for name in model.name_z}
    assert "boundary" in model.diagnostics().loc["No spatial error", "note"]


def test_degrees_of_freedom_are_probed_where_effects_are_too_many_to_count(monkeypatch):
    model = fit(GAPS, "y ~ x + z | u + g^t", model="ols", robust="classical")
    counted = model.diagnostics().loc[LM, "statistic"]
    for absorber in (projections.SmallAbsorber, projections.Absorber, FewColumnsProjection):
        monkeypatch.setattr(absorber, "rank", lambda self: None)
    probed = model.update().diagnostics().loc[LM, "statistic"]
    assert not probed.equals(counted)
    np.testing.assert_allclose(probed, counted, rtol=0.02)
