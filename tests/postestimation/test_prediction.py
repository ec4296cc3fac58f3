"""A prediction does not depend on the other rows that are passed, and fills in nothing silently."""

import numpy as np
import pandas as pd
import pytest
from earned import UNSTABLE, earns, may_earn
from numpy.testing import assert_allclose
from panel_designs import Design

import spreg_panel_gmm as gmm

N = 30
DATA, W = Design(n=N, t=8, phi=0.4, rho=0.3).draw(np.random.default_rng(0))
DATA = DATA.assign(y=DATA.y + DATA.period, side=DATA.unit % 2)
PAST, FUTURE = DATA[DATA.period < 7], DATA[DATA.period >= 7]
KEPT = DATA.assign(y=PAST.y)
DYNAMIC = {"time_lag": True, "spacetime_lag": True}


def fit(formula="y ~ x1 + x2", data=PAST, cls=gmm.GM_Panel, w=W, **options):
    with may_earn(gmm.EstimationWarning):
        return cls.from_formula(
            formula, data, w, unit="unit", time="period", ids=range(N), **options
        )


def assert_part_of(part, whole):
    assert part.notna().any()
    assert_allclose(part, whole.reindex(part.index), atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x1 * x2", {}),
        ("y ~ x1 + slag(x1) + lag(x2)", {"model": "sar"}),
        ("y ~ x1", DYNAMIC),
        ("y ~ x1", {"regimes": "side", "effects": "none"}),
        ("y ~ x1 + I(x1.groupby(unit).transform('mean'))", {"cls": gmm.GM_LagRE}),
    ],
)
def test_fitted_rows_need_no_others(formula, options):
    model = fit(formula, **options)
    some = PAST[PAST.unit.isin([3, 8]) & (PAST.period != 4)]
    assert_part_of(model.predict(some), model.predict())
    raised = some.assign(x1=some.x1 + 1)
    whole = pd.concat([PAST.drop(index=some.index), raised])
    assert_part_of(model.predict(raised), model.predict(whole))


def test_nor_do_those_of_a_table_of_regressors():
    indexed = PAST.set_index(["unit", "period"])
    with may_earn(gmm.EstimationWarning):
        model = gmm.GM_Panel(indexed.y, indexed[["x1", "x2"]], W, ids=range(N))
    assert_part_of(model.predict(indexed.loc[[3]]), model.predict())


def test_a_dynamic_path_says_when_other_rows_moved_its_start():
    model = fit(**DYNAMIC)
    with pytest.warns(gmm.InputWarning, match="rows of 8 start later"):
        model.predict(PAST.query("unit == 3 or (unit == 8 and period > 3)"))


@pytest.mark.parametrize("cls", [gmm.GM_Panel, gmm.GM_Dynamic])
def test_the_future_starts_from_the_last_y_whatever_else_is_passed(cls):
    model = fit(cls=cls, **({"time_lags": 2} if cls is gmm.GM_Dynamic else DYNAMIC))
    assert_part_of(model.predict(FUTURE), model.predict(DATA))
    assert_part_of(model.predict(FUTURE), model.predict(DATA[DATA.period > 5]))


@pytest.mark.parametrize(
    "options",
    [
        {},
        DYNAMIC,
        {"model": "sem", "effects": "unit"},
        {"missing": "absent"},
        {"missing": "absent", "time_lag": True},
        {"regimes": "side"},
        {"absorb_row_sums": True, "w": (W > 0) / 8, "model": "sar"},
    ],
)
def test_future_rows_may_stay_in_the_fit(options):
    kept = fit(data=KEPT, method="qml", **options)
    expected = fit(method="qml", **options).predict(FUTURE)
    for found in (kept.predict(), kept.predict(KEPT), kept.predict(FUTURE)):
        assert_allclose(found[expected.index], expected, atol=1e-4)
    last = kept.predict(FUTURE[FUTURE.period == 8])
    assert_allclose(last, expected[last.index], atol=1e-4)


@pytest.mark.parametrize("kept", [False, True])
@pytest.mark.parametrize(("period", "shares"), [(3, {2: 0.5, 4: 0.5}), (0, {1: 1.0})])
def test_a_held_out_period_takes_the_effects_beside_it(kept, period, shares):
    held_out = PAST[PAST.period == period]
    others = PAST.drop(index=held_out.index)
    models = [fit(data=PAST.assign(y=others.y) if kept else others)]
    if not kept:
        models.append(fit(data=others, cls=gmm.GM_LagFE, time_effects=True))
    for model in models:
        with pytest.warns(gmm.InputWarning, match=f"no effect for the periods {period}"):
            found = model.predict(held_out)
        beside = [
            share * model.predict(held_out.assign(period=t)).to_numpy()
            for t, share in shares.items()
        ]
        assert_allclose(found, sum(beside))


def test_periods_of_unknown_order_warn():
    named = DATA.assign(period=np.array(list("hbeagcfid"))[DATA.period])
    model = fit(data=named.loc[PAST.index])
    with pytest.warns(gmm.InputWarning, match="do not show their order"):
        model.predict(named.loc[FUTURE.index])


def test_neighbours_with_no_future_rows_keep_their_latest_values_and_say_so():
    model, next_period = fit(), FUTURE[FUTURE.period == 7]
    with pytest.warns(gmm.InputWarning, match=r"depend on values that are unknown.*\(0, 7\)"):
        found = model.predict(next_period[1:])
    stand_in = PAST.query("unit == 0 and period == 6").assign(period=7)
    assert_part_of(found, model.predict(pd.concat([stand_in, next_period[1:]])))
    # With no spatial lag the other units do not matter.
    assert_part_of(fit(model="sem").predict(next_period[1:]), fit(model="sem").predict(FUTURE))
    with pytest.raises(gmm.InputError, match=r"missing at \(0, 7\)"):
        fit(cls=gmm.GM_LagFE).predict(next_period[1:])


def test_only_a_variable_that_is_lagged_may_be_left_out():
    model, rows = fit("y ~ x1.fillna(0) + lag(x2)", model="sem"), FUTURE.drop(columns="x2")
    assert_part_of(model.predict(rows[rows.period == 7]), model.predict(FUTURE))
    with pytest.warns(gmm.InputWarning, match="periods 8 are left out"):
        model.predict(rows)
    with pytest.warns(gmm.InputWarning, match=r"no prediction at \(0, 8\).*a value that it lags"):
        model.predict(FUTURE.assign(x2=FUTURE.x2[1:]))
    with pytest.raises(gmm.InputError, match="lack 'x1'"):
        model.predict(FUTURE.drop(columns="x1"))


def test_an_unknown_last_y_is_named():
    model = fit(data=PAST.query("unit != 2 or period != 6"), model="sar", time_lag=True)
    with pytest.warns(gmm.InputWarning, match=r"unknown: y at \(2, 6\)"):
        assert model.predict(FUTURE).notna().all()


def test_a_unit_with_no_effect_has_no_prediction_and_says_so():
    model = fit(data=PAST[PAST.unit != 4], model="sem")
    with pytest.warns(gmm.InputWarning, match=r"no prediction at \(4, 7\), \(4, 8\)"):
        assert model.predict(FUTURE).isna().sum() == 2


def test_gaps_do_not_make_a_units_group_change():
    model = fit(
        "y ~ x1 | region + period",
        PAST.query("unit != 2 or period != 6"),
        model="ols",
        regimes="side",
    )
    assert model.predict(FUTURE).notna().all()
    with pytest.raises(gmm.InputError, match="side differs"):
        model.predict(FUTURE.assign(side=0))


def test_a_long_lag_leaves_no_stand_in_at_the_start():
    model = fit("y ~ x1 + lag(x2, 2)", model="ols", effects="unit", time_lag=True)
    first = model.predict().xs(2, level=1)
    assert_allclose(first, model.to_frame().predy.xs(2, level=1))


def test_an_explosive_fit_says_so():
    rng = np.random.default_rng(0)
    y = (1 + rng.random((N, 1))) * 1.3 ** np.arange(9) + 0.05 * rng.normal(size=(N, 9))
    growing = DATA.assign(y=y.ravel())
    for model in (
        fit("y ~ x1", growing, cls=gmm.GM_Dynamic, w_error=[]),
        fit("y ~ x1", growing, model="ols", effects="none", time_lag=True),
    ):
        later = FUTURE.assign(period=FUTURE.period + 2)
        for call in (model.predict, model.forecast):
            with earns(UNSTABLE):
                call(later)
        with earns(UNSTABLE):
            model.scenario(FUTURE.assign(x1=0.0))


def test_a_yend_beside_the_table_replaces_its_column():
    data = PAST.assign(q=PAST.x2 + np.random.default_rng(1).normal(size=len(PAST)))
    model = fit("y ~ x1 + [x2 ~ q]", data, model="sar")
    rows = data[data.period >= 5].sample(frac=1, random_state=0)
    doubled = rows.assign(x2=2 * rows.x2)
    beside = doubled.set_index(["unit", "period"])[["x2"]].sort_index()
    expected = model.predict(doubled)
    assert not np.allclose(expected, model.predict(rows))
    assert_allclose(model.predict(rows, yend=beside), expected)
    with pytest.raises(gmm.InputError, match="lack 'x2'"):
        model.predict(rows.drop(columns="x2"), yend=beside)
