"""What users of statsmodels, pyfixest, maketables and spreg expect of a fitted model."""

import inspect
import pickle
import re

import first_lines
import maketables
import numpy as np
import pandas as pd
import pytest
import spreg
import statsmodels.formula.api as smf
from earned import REGIONAL, earns
from samples import EVERY, MATRIX, SAMPLE, N
from statsmodels.stats.stattools import jarque_bera

import spreg_panel_gmm as gmm
from spreg_panel_gmm.models import other_packages

ST_LOUIS = gmm.datasets.load_st_louis()


def st_louis(data=ST_LOUIS.data, **options):
    return gmm.GM_Panel.from_formula("HR ~ RDAC + PE", data, ST_LOUIS.w, **options)


@pytest.mark.parametrize("cls", [gmm.GM_Panel, *EVERY])
def test_every_class_has_the_labelled_results(cls):
    rows = slice(N) if cls is gmm.GM_SARAR else slice(None)
    model = cls(SAMPLE.y[rows], SAMPLE.x[rows], MATRIX)
    output, tidy, frame = model.output.set_index("var_names"), model.tidy(0.9), model.to_frame()
    for name, ours, spregs in [
        ("params", "estimate", "coefficients"),
        ("bse", "std_err", "std_err"),
        ("tvalues", "statistic", "zt_stat"),
        ("pvalues", "pvalue", "prob"),
    ]:
        for found in (getattr(model, name), tidy[ours]):
            pd.testing.assert_series_equal(found, output[spregs], check_names=False)
    pd.testing.assert_frame_equal(tidy[["lower", "upper"]], model.conf_int(alpha=0.1))
    pd.testing.assert_frame_equal(tidy, model.tidy(alpha=0.1))
    pd.testing.assert_series_equal(model.resid, frame["u"], check_names=False)
    pd.testing.assert_series_equal(model.fittedvalues, frame["predy"], check_names=False)
    np.testing.assert_array_equal(model.cov_params().loc[model.name_z, model.name_z], model.vm)
    assert model.nobs == len(frame)
    assert isinstance(model.summary, str)
    assert model.summary() == model.summary == repr(model.summary)
    assert len(model.moran_by_period("filtered")) == model.nobs // N


@earns(REGIONAL)
def test_least_squares_with_gaps_has_statsmodels_values_row_by_row():
    data = ST_LOUIS.data.sample(frac=0.9, random_state=0)
    ours = st_louis(data, model="ols", effects="time", robust="classical")
    theirs = smf.ols("HR ~ RDAC + PE + C(period)", data.reset_index().set_index(data.index)).fit()
    for name in ("params", "bse", "tvalues", "pvalues", "resid", "fittedvalues"):
        found = getattr(ours, name)
        np.testing.assert_allclose(found, getattr(theirs, name)[found.index], rtol=1e-7)
    assert (ours.nobs, ours.rsquared) == pytest.approx((theirs.nobs, theirs.rsquared))


def test_editing_a_result_leaves_the_model_alone():
    model = st_louis()
    for name in ("params", "resid", "fittedvalues"):
        edited = getattr(model, name)
        edited.iloc[0] = 1e9
        assert getattr(model, name).iloc[0] != 1e9
    assert model.summary() == pickle.loads(pickle.dumps(model)).summary()


def test_maketables_shows_our_numbers_and_our_own_intervals():
    model = st_louis()
    table = maketables.ETable([model], coef_fmt="b:.4f [ci95l:.4f]").df
    estimate, lower = model.tidy().loc["W_HR", ["estimate", "lower"]]
    assert table.columns.get_level_values(0).tolist() == ["HR"]
    cells = table.iloc[:, 0].droplevel(0)
    assert cells["W_HR"] == f"{estimate:.4f} [{lower:.4f}]"
    assert (cells["Observations"], cells["R²"]) == ("234", f"{model.pr2:.3f}")


def test_tests_show_as_words():
    model = st_louis(regimes=ST_LOUIS.geometry["STATE_NAME"], model="sar")
    test = gmm.HypothesisTest("A <b> test", "a < b", np.float64(1.62550524), 2, np.float64(1e-9))
    assert repr(test) == "A <b> test: chi2(2) = 1.6255, p = 0.0000\nH0: a < b"
    assert "χ²(2) = 1.626, p &lt; 0.0001" in test._repr_html_()
    assert "<b>" not in test._repr_html_()
    assert repr((test.statistic, test.pvalue)) == "(1.62550524, 1e-09)"
    assert f"{model.chow.joint[1]:.4f}" in model.chow._repr_html_()


@pytest.fixture(scope="module")
def names():
    return first_lines.names()


# Python's own error names a wrong keyword, and spreg fails on the shapes before it asks for more.
_BEYOND_REACH = {"m.predict(exog=df)": TypeError, "spreg.LMtests(m, w.to_W())": ValueError}


@pytest.mark.parametrize(("line", "words"), first_lines.LINES.items())
def test_a_first_line_works_or_names_our_way(names, line, words):
    if line in _BEYOND_REACH:
        with pytest.raises(_BEYOND_REACH[line]):
            eval(line, names)
    elif words:
        with pytest.raises((AttributeError, TypeError, ValueError), match=re.escape(words)):
            eval(line, names)
    else:
        assert eval(line.removeprefix("print"), names) is not None


def test_advice_names_only_what_exists():
    """Names with an underscore or with brackets are ours: of the package, a model or an option."""
    ours = {*dir(gmm), *dir(gmm.simulation), *dir(gmm.GM_Panel), *dir(gmm.Comparison)}
    ours |= set(inspect.signature(gmm.GM_Panel).parameters)
    tables = ("_ATTRIBUTES", "_FUNCTIONS", "_OPTIONS", "_PANEL_OPTIONS")
    advice = " ".join(words for name in tables for words in getattr(other_packages, name).values())
    assert set(re.findall(r"\b\w+_\w+|\b\w+(?=\()", advice)) <= ours


def test_a_missing_result_keeps_its_own_words_and_a_slip_gets_a_guess():
    model = st_louis()
    with pytest.raises(AttributeError, match="they need regimes"):
        _ = model.chow
    with pytest.raises(AttributeError, match="Did you mean impacts"):
        _ = model.impatcs
    with pytest.raises(AttributeError, match="main results"):
        _ = model.get_influence


@pytest.mark.parametrize("term", ["L.RDAC", "L1.RDAC", "D.RDAC", "i.period", "ln(PE)"])
def test_the_spelling_offered_for_a_foreign_term_works(names, term):
    options = {"model": "ols", "effects": "none"}
    with pytest.raises(gmm.InputError) as refusal:
        names["fit"](f"HR ~ {term}", **options)
    offered = str(refusal.value).split("Write ")[1].removesuffix(".")
    assert np.isfinite(names["fit"](f"HR ~ {offered}", **options).params).all()


def test_which_of_spregs_diagnostics_are_right():
    data = ST_LOUIS.data.sample(frac=0.9, random_state=0)
    ours = st_louis(data, model="ols", robust="classical")
    dummies = smf.ols("HR ~ RDAC + PE + C(FIPS) + C(period)", data.reset_index()).fit()
    slopes = ["RDAC", "PE"]
    np.testing.assert_allclose(spreg.se_betas(ours), dummies.bse[slopes])
    assert spreg.pr2_aspatial(ours) == pytest.approx(dummies.rsquared)
    assert spreg.jarque_bera(ours)["jb"] == pytest.approx(jarque_bera(dummies.resid)[0])
    statistics, pvalues = np.transpose(spreg.t_stat(ours))
    np.testing.assert_allclose(statistics, dummies.tvalues[slopes])
    # spreg does not count the degrees of freedom that the effects take.
    assert (pvalues < 0.9999 * dummies.pvalues[slopes]).all()
    assert min(inflation for inflation, _ in spreg.vif(ours)) < 1

    lag = st_louis(model="sar", method="qml")
    filter_matrix = np.identity(78) - lag.rho[0] * ST_LOUIS.w.sparse.toarray()
    reduced = np.linalg.solve(filter_matrix, lag.u.reshape(3, 78).T).T.ravel()
    expected = np.corrcoef(lag.y.ravel(), lag.y.ravel() - reduced)[0, 1] ** 2
    assert spreg.pr2_spatial(lag) == pytest.approx(expected)
    assert (spreg.akaike(lag), spreg.schwarz(lag)) == pytest.approx((lag.aic, lag.schwarz))
    # spreg's criteria leave λ out of their count.
    error = st_louis(model="sem", method="qml")
    assert spreg.akaike(error) == pytest.approx(error.aic - 2)
