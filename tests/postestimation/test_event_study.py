"""i() in formulas, event_study() and plot_event."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from earned import may_earn
from policy_panel import CASES, MATRIX, PYFIXEST_VALUES, N, W, policy_panel, with_gaps

import spreg_panel_gmm as gmm

DATA = policy_panel()
KINDS = ["direct", "indirect", "total"]
EVENTS = "y ~ x + i(since, ref=-1, bin=(-3, 3))"
# The formulas here leave out part of what made y, which the checks of a fit may notice.
DOUBTS = (gmm.FewClustersWarning, gmm.SpatialCorrelationWarning, gmm.SerialCorrelationWarning)


def fit(formula, data=DATA, cls=gmm.GM_Panel, **options):
    with may_earn(*DOUBTS):
        return cls.from_formula(formula, data, W, unit="id", time="year", **options)


def coefficients(model):
    return pd.Series(model.betas.ravel(), model.name_z)


@pytest.fixture(scope="module")
def durbin():
    return fit(EVENTS)


@pytest.mark.parametrize("term", CASES)
@pytest.mark.parametrize("sample", ["complete", "gaps"])
def test_least_squares_equals_pyfixest(sample, term):
    theirs = json.loads(PYFIXEST_VALUES.read_text())[f"{sample}: {term}"]
    data = DATA if sample == "complete" else with_gaps(DATA)
    model = fit(f"y ~ x + {term}", data, model="ols", robust="classical")
    np.testing.assert_allclose(model.betas.ravel(), theirs["coefficients"], atol=1e-8)
    np.testing.assert_allclose(model.std_err, theirs["std_err"], atol=1e-8)
    study = model.event_study(by_group="C(" in term).query("direct_se > 0")
    np.testing.assert_allclose(study["direct"], theirs["coefficients"][1:], atol=1e-8)
    if "treated" in term:
        assert model.name_z == theirs["names"]


def test_impacts_by_event_time_equal_dense_ones(durbin):
    b, study = coefficients(durbin), durbin.event_study()
    assert list(study.index) == list(range(-3, 4))
    assert study.index.name == "since"
    assert (study.loc[-1, KINDS] == 0).all()
    for time, name in {-3: "since::<=-3", 0: "since::0", 3: "since::>=3"}.items():
        own = b[name] * np.eye(N) + b[f"W_{name}"] * MATRIX
        dense = np.linalg.solve(np.eye(N) - b["W_y"] * MATRIX, own)
        expected = [np.trace(dense) / N, dense.sum() / N]
        np.testing.assert_allclose(study.loc[time, ["direct", "total"]], expected)
        np.testing.assert_allclose(study.loc[time], durbin.impacts().loc[name])


def test_the_leads_are_tested_with_their_spatial_lags(durbin):
    study = durbin.event_study()
    by_hand = durbin.wald_test("since::<=-3, since::-2, W_since::<=-3, W_since::-2")
    assert study.leads_test.pvalue == pytest.approx(by_hand.pvalue)
    for shown in (repr(study), study._repr_html_(), repr(pickle.loads(pickle.dumps(study)))):
        assert "Test of the leads" in shown
        assert "relative to since = -1" in shown
        assert "cohorts" in shown


def test_the_leads_of_calendar_time_are_the_periods_before_the_reference():
    model = fit("y ~ x + i(year, treated, ref=2003)", model="sem")
    by_hand = model.wald_test("year::2001:treated, year::2002:treated")
    assert model.event_study().leads_test.statistic == pytest.approx(by_hand.statistic)
    assert "cohorts" not in repr(model.event_study())
    assert fit("y ~ i(year, treated, ref=2001)", model="ols").event_study().leads_test is None


def test_cohorts_are_averaged_by_their_cells():
    data = DATA[~DATA["id"].isin(DATA.query("start == 2004")["id"].unique()[:6])]
    model = fit("y ~ x + i(since, C(start), ref=-1)", data, model="ols")
    b, study = coefficients(model), model.event_study()
    mean = (10 * b["since::2:start::2004"] + 16 * b["since::2:start::2007"]) / 26
    assert study.loc[2, "total"] == pytest.approx(mean)
    assert study.loc[6, "total"] == pytest.approx(b["since::6:start::2004"])
    by_cohort = model.event_study(by_group=True)
    assert by_cohort.index.names == ["start", "since"]
    assert by_cohort.loc[(2007, -6), "direct"] == pytest.approx(b["since::-6:start::2007"])


def test_regimes_are_averaged_or_shown_apart():
    model = fit(EVENTS, model="sar", regimes="region")
    impacts, apart = model.impacts(), model.event_study(by_group=True)
    np.testing.assert_allclose(apart.loc[("west", 1)], impacts.loc["west_since::1"])
    shares = DATA.query("since == 1")["region"].value_counts(normalize=True)
    mean = sum(share * impacts.loc[f"{name}_since::1", "total"] for name, share in shares.items())
    assert model.event_study().loc[1, "total"] == pytest.approx(mean)


@pytest.mark.parametrize(
    ("term", "data"),
    [
        ("i(year - start, ref=-1, bin=(-3, 3))", DATA),
        ("i(year - start, ref=-1, bin=[-3, 3])", DATA.fillna({"start": np.inf})),
        ("i(since, ref=[-1], bin=(-3, 3))", DATA.astype({"since": "Int64"})),
        ("i(`time since`, ref=-1, bin=(-3, 3))", DATA.rename(columns={"since": "time since"})),
        ("i(since, start > 0, ref=-1, bin=(-3, 3))", DATA),
        ("i(since, start > 0, ref=-1, bin=(-3, 3))", DATA.fillna({"since": 50, "start": 0})),
    ],
)
def test_other_ways_to_mark_the_never_treated_agree(durbin, term, data):
    model = fit(f"y ~ x + {term}", data, name_x=list("abcdefg"))
    assert model.n == len(DATA)
    np.testing.assert_allclose(model.event_study(), durbin.event_study(), atol=1e-9)


def test_periods_may_be_dates_or_text_and_the_product_may_stand_outside():
    expected = fit("y ~ i(year, treated, ref=2006)", model="sar").event_study()
    dates = DATA.assign(year=pd.to_datetime(DATA["year"].astype(str)))
    waves = DATA.assign(year="w" + (DATA["year"] - 2000).astype(str))
    for formula, data in [
        ("y ~ i(year, treated, ref='2006-01-01')", dates),
        ("y ~ i(year, treated, ref='w6')", waves),
        ("y ~ treated:i(year, ref=2006)", DATA),
    ]:
        model = fit(formula, data, model="sar")
        np.testing.assert_allclose(model.event_study(), expected, atol=1e-9)
        assert model.event_study().leads_test.df == 5
        gmm.plot_event(model)


@pytest.mark.parametrize("cls", [gmm.GM_ErrorFE, gmm.GM_LagFE, gmm.GM_ComboRE, gmm.GM_Dynamic])
def test_every_class_has_event_studies(cls):
    with may_earn(gmm.EstimationWarning):
        model = cls.from_formula(EVENTS, DATA, W, unit="id", time="year", time_effects=True)
    impacts = model.impacts(horizon="short" if cls is gmm.GM_Dynamic else None)
    np.testing.assert_allclose(model.event_study().loc[2], impacts.loc["since::2"])


def test_slx_vars_takes_all_the_dummies_by_their_variable():
    lagged = [name for name in fit(EVENTS, slx_vars=["since"]).name_z if name.startswith("W_s")]
    assert len(lagged) == 6


def test_an_absent_row_is_not_taken_for_never_treated():
    formula = "y ~ lag(x) + i(since, ref=-1, bin=(-2, 2))"
    data = with_gaps(DATA)
    dummies = {f"e{k + 2}": 1.0 * (data["since"].clip(-2, 2) == k) for k in (-2, 0, 1, 2)}
    by_hand = fit("y ~ lag(x) + e0 + e2 + e3 + e4", data.assign(**dummies), model="slx")
    np.testing.assert_allclose(fit(formula, data, model="slx").betas, by_hand.betas)


def test_prediction_keeps_the_dummies_and_refuses_new_times(durbin):
    again = pickle.loads(pickle.dumps(durbin))
    np.testing.assert_allclose(again.predict(DATA).sort_index(), durbin.predict().sort_index())
    unbinned = fit("y ~ i(since, ref=-1)", model="ols")
    with pytest.raises(gmm.InputError, match="has not seen: 7"):
        unbinned.predict(DATA.assign(since=DATA["since"] + 1))


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("i(since, ref=-9)", "run from -6 to 6"),
        ("i(since, ref=-1, bin=3)", "bin=(-4, 4)"),
        ("i(since, ref=-1, bin=(3, -3))", "bin=(-4, 4)"),
        ("i(g, ref='a', bin=(0, 1))", "event times that are numbers"),
        ("i(since, -1)", "one or two columns"),
        ("i(since, base=-1)", "one or two columns"),
        ("i(year, 0 * x, ref=2005)", "no treated row"),
        ("i(since)", "need a reference"),
        ("i(since, ref=-1) + i(since, ref=-2)", "Several terms"),
        ("treated * I(year > 2006)", "write treated:I(year > 2006)"),
        ("C(year):treated", "write i(year, treated, ref=2001)"),
        ("C(year, Treatment(2006)) * treated", "write i(year, treated, ref=2001)"),
    ],
)
def test_refusals_name_a_remedy(term, words):
    with pytest.raises(gmm.InputError, match=re.escape(words)):
        fit(f"y ~ x + {term}", model="ols")


def test_with_no_controls_the_remedies_work():
    treated = DATA.dropna()
    with pytest.raises(gmm.IdentificationError, match="If every unit is treated"):
        fit("y ~ i(since, ref=-1)", treated, model="ols")
    # Cohorts that start three periods apart take three more references.
    study = fit("y ~ i(since, ref=[-1, -2, -3, -4])", treated, model="ols").event_study()
    assert list(study.query("direct_se == 0").index) == [-4, -3, -2, -1]
    assert len(fit(EVENTS, treated, model="ols").event_study()) == 7


def test_the_term_must_exist_and_be_named_among_several(durbin):
    with pytest.raises(gmm.InputError, match="no event dummies"):
        fit("y ~ x", model="ols").event_study()
    with pytest.raises(gmm.InputError, match="has no groups"):
        durbin.event_study(by_group=True)
    both = fit(f"{EVENTS} + i(year, z, ref=2005)", model="ols")
    with pytest.raises(gmm.InputError, match="in term="):
        both.event_study()
    assert both.event_study("z").index.name == "year"
    assert both.event_study("i(since,ref=-1,bin=(-3,3))").index.name == "since"


def test_units_that_missing_regressors_remove_are_named():
    arguments = {"unit": "id", "time": "year", "model": "ols"}
    with pytest.warns(gmm.InputWarning, match=r"I\(year >= start\)' remove 16 whole unit"):
        gmm.GM_Panel.from_formula("y ~ x + I(year >= start)", DATA, W, **arguments)
    table = DATA.set_index(["id", "year"])
    with pytest.warns(gmm.InputWarning, match="'since' remove 16 whole unit"):
        gmm.GM_Panel(table["y"], table[["x", "since"]] ** 2, W, model="ols")
    assert fit("y ~ x + I(year >= start.fillna(np.inf))", model="ols").n == len(DATA)
    without = DATA.assign(y=DATA["y"].where(DATA["start"].notna()))
    assert fit("y ~ x + I(year >= start)", without, model="ols").n == 320


def test_an_event_time_in_only_some_of_a_units_rows_warns():
    windowed = DATA.assign(since=DATA["since"].where(DATA["since"].abs() < 4))
    with pytest.warns(gmm.InputWarning, match="32 unit.* some rows but none in others"):
        gmm.GM_Panel.from_formula(EVENTS, windowed, W, unit="id", time="year", model="ols")


def test_the_plot_shows_the_frame_with_the_fits_intervals(durbin):
    ax = gmm.plot_event(durbin)
    for bars, kind in zip(ax.containers, ["direct", "indirect"], strict=True):
        np.testing.assert_allclose(bars[0].get_ydata().astype(float), durbin.event_study()[kind])
    assert [text.get_text() for text in ax.get_xticklabels()][::6] == ["≤−3", "≥3"]
    plain = fit(EVENTS, model="ols")
    (bars,) = gmm.plot_event(plain, level=0.9).containers
    ends = bars[2][0].get_segments()[3][:, 1]
    np.testing.assert_allclose(ends, plain.conf_int(0.9).loc["since::0"])
    with pytest.raises(gmm.UnknownOptionError):
        gmm.plot_event(plain, impacts="spill")


def test_the_plot_by_group_has_a_series_for_each_cohort():
    model = fit("y ~ x + i(since, C(start), ref=-1)", model="ols")
    study = model.event_study(by_group=True)
    ax = gmm.plot_event(model, by_group=True)
    cohorts = study.index.unique("start")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(map(str, cohorts))
    for bars, cohort in zip(ax.containers, cohorts, strict=True):
        times, effects = (np.asarray(values, dtype=float) for values in bars[0].get_data())
        np.testing.assert_allclose(effects, study.loc[cohort, "direct"])
        np.testing.assert_array_equal(times.round(), study.loc[cohort].index)
