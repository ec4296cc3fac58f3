"""Periods are put in time order however they are spelt; an unknown order is never guessed."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import IDS, MATRIX, SPELLINGS, N, as_w

import spreg_panel_gmm as gmm
from spreg_panel_gmm.inputs.labels.periods import (
    check_consecutive,
    period_order,
    period_scale,
    with_skipped,
)

T = 14
Y, X = np.random.default_rng(0).normal(size=(2, N, T))


@pytest.mark.parametrize("kind", SPELLINGS)
def test_order_and_spacing(kind):
    periods = pd.Index(SPELLINGS[kind](T))
    shuffled = periods[np.random.default_rng(0).permutation(T)]
    assert shuffled[period_order(shuffled)].equals(periods)
    check_consecutive(periods)
    with pytest.raises(gmm.InputError, match="gap"):
        check_consecutive(periods.delete([3, 7]))
    full, places = with_skipped(periods.delete([3, 7]))
    assert list(places) == [j for j in range(T) if j not in (3, 7)]
    check_consecutive(full)


@pytest.mark.parametrize(
    "labels",
    [
        ["01/02/2001", "02/01/2001", "05/03/2001"],
        ["Nov", "Dec", "Jan"],
        ["pre", "during", "post"],
        ["2001q1", "2001m2", "2001q3"],
        ["2001q3", "2001q4", "2001q5"],
    ],
)
def test_an_ambiguous_order_is_said_so(labels):
    assert period_scale(pd.Index(labels)) is None
    y = pd.DataFrame(Y[:, :3], IDS, labels).stack()
    with pytest.raises(gmm.InputError, match="order of the periods"):
        gmm.GM_Dynamic(y, None, as_w())
    with pytest.warns(gmm.InputWarning, match="alphabetical order"):
        gmm.GM_ErrorFE(y, None, as_w())
    ordered = pd.CategoricalIndex(labels, labels, ordered=True)
    model = gmm.GM_ErrorFE(pd.DataFrame(Y[:, :3], IDS, ordered).stack(), None, as_w())
    assert_allclose(model.u, gmm.GM_ErrorFE(Y[:, :3], None, MATRIX).u)


@pytest.mark.parametrize(
    ("categories", "in_time"),
    [
        (["t1", "t10", "t9"], ["t1", "t9", "t10"]),  # alphabetical, as pandas makes them
        (["t1", "t9", "t10"], ["t1", "t9", "t10"]),
        (["t10", "t9", "t1"], ["t10", "t9", "t1"]),  # the user's own order
    ],
)
def test_ordered_categories_count_unless_they_are_only_alphabetical(categories, in_time):
    periods = pd.CategoricalIndex(["t9", "t1", "t10"], categories, ordered=True)
    assert list(periods[np.argsort(period_scale(periods))]) == in_time


def test_two_spellings_of_one_period_are_refused():
    with pytest.raises(gmm.InputError, match="duplicates in different spellings"):
        period_order(pd.Index(["2001q1", "2001Q1", "2001q2"]))


def same_order(y, x, t=T):
    model, expected = gmm.GM_ErrorFE(y, x, as_w()), gmm.GM_ErrorFE(Y[:, :t], X[:, :t], MATRIX)
    assert_allclose(model.u, expected.u)
    return model


@pytest.mark.parametrize("kind", SPELLINGS)
def test_pivoted_columns(kind):
    long = pd.DataFrame({"y": Y.ravel(), "x": X.ravel(), "id": np.repeat(IDS, T)})
    spread = long.assign(t=list(SPELLINGS[kind](T)) * N).pivot(index="id", columns="t")
    assert same_order(spread["y"], spread[["x"]]).name_z == ["x", "lambda"]
    same_order(spread[["y"]], spread[["x"]])


@pytest.mark.parametrize(
    "kind", ["years", "Stata months", "Stata quarters", "year and month", "month and year", "waves"]
)
def test_wide_names_in_alphabetical_order(kind):
    y, x = (
        pd.DataFrame(values, IDS, [f"{name}_{p}" for p in SPELLINGS[kind](T)]).sort_index(axis=1)
        for name, values in (("rate", Y), ("gdp_pc", X))
    )
    assert same_order(y, x).name_z[0].startswith("gdp_pc")


def test_columns_in_the_users_own_order_stay():
    fiscal = pd.period_range("2001-07", periods=12, freq="M").strftime("%b")
    for labels in (fiscal, [f"lag{j}" for j in range(12, 0, -1)], list("zyxwvutsrqpo")):
        same_order(pd.DataFrame(Y[:, :12], IDS, labels), pd.DataFrame(X[:, :12], IDS, labels), 12)


def test_codes_that_are_no_dates_label_no_periods():
    y = pd.DataFrame(Y[:, :4], IDS, ["HR7984", "HR8488", "HR8893", "HR9399"])
    assert list(same_order(y, X[:, :4], 4).to_frame().index.levels[1]) == [0, 1, 2, 3]


def test_years_from_last_to_first():
    y, x = (pd.DataFrame(v, IDS, range(2001, 2001 + T)).iloc[:, ::-1] for v in (Y, X))
    model = same_order(y, x)
    same_order(y, x.to_numpy())
    same_order(y, x.stack())
    found = model.predict(x)
    assert_allclose(found, model.predict()[found.index])


def local(start, step, zone="Europe/Berlin"):
    """Times that the local clock shows at even steps."""
    return pd.date_range(start, periods=T, freq=step).tz_localize(zone)


def elapsed(start, step, zone="Europe/Berlin"):
    """Times between which the same time passes."""
    return pd.date_range(start, periods=T, freq=step, tz="UTC").tz_convert(zone)


ACROSS_CLOCK_CHANGES = {
    "hours in spring": elapsed("2021-03-27 22:00", "h"),
    "hours in autumn": elapsed("2021-10-30 22:00", "h"),
    "quarter hours in autumn": elapsed("2021-10-31 00:00", "15min"),
    "half an hour's change": elapsed("2021-04-03 10:00", "h", "Australia/Lord_Howe"),
    "six hours of UTC": elapsed("2021-03-27", "6h"),
    "days of UTC": elapsed("2021-03-08", "D", "America/New_York"),
    "months of UTC": elapsed("2021-01-01", "MS", "America/New_York"),
    "two hours of the clock": local("2021-03-27 19:00", "2h"),
    "days of the clock": local("2021-10-28", "D"),
    "months of the clock": local("2021-01-01", "MS"),
}


@pytest.mark.parametrize("spell", [lambda times: times, lambda times: times.astype(str)])
@pytest.mark.parametrize("kind", ACROSS_CLOCK_CHANGES)
def test_clock_changes(kind, spell):
    periods = spell(ACROSS_CLOCK_CHANGES[kind])
    shuffled = periods[np.random.default_rng(0).permutation(T)]
    assert shuffled[period_order(shuffled)].equals(periods)
    check_consecutive(periods)
    for skipped in range(1, T - 1):
        _, places = with_skipped(periods.delete(skipped))
        assert list(places) == [j for j in range(T) if j != skipped]


@pytest.mark.parametrize("kind", ["hours in spring", "hours in autumn"])
def test_time_lags_across_a_clock_change(kind):
    def fits(periods):
        y, x = (pd.DataFrame(v, IDS, periods) for v in (Y, X))
        data = pd.DataFrame({"y": y.stack(), "x": x.stack()}).sample(frac=1, random_state=0)
        skipping = data[data.index.get_level_values(1) != periods[3]]
        return [
            gmm.GM_Panel(y, x, as_w(), model="ols", time_lag=True),
            gmm.GM_Panel.from_formula("y ~ x", skipping, as_w(), model="ols", time_lag=True),
            gmm.GM_ErrorFE.from_formula("y ~ lag(x)", data, as_w()),
        ]

    for found, expected in zip(fits(ACROSS_CLOCK_CHANGES[kind]), fits(range(T)), strict=True):
        assert_allclose(found.betas, expected.betas)
