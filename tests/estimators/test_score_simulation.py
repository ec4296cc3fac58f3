"""Bias and size of GM_Panel: quick seeded versions of benchmarks/panel.py."""

from functools import partial

import numpy as np
import panel
import pytest
from panel_designs import clustered_points, delaunay
from scipy import stats

import spreg_panel_gmm as gmm

pytestmark = pytest.mark.filterwarnings("ignore::spreg_panel_gmm.EstimationWarning")


def assert_size(rates, draws):
    """A true size of 2 to 9% could have given these rates, at one chance in a hundred."""
    low, high = stats.binom.ppf([0.01, 0.99], draws, [0.02, 0.09]) / draws
    assert np.all((low <= rates) & (rates <= high)), rates


@pytest.mark.parametrize(
    ("design", "draws"),
    [
        (panel.STATIC["sdm"], 100),
        (panel.STATIC["sem, endogenous x"], 80),
        (panel.DYNAMIC["N=100, T=8, φ=0.7"], 40),
        (panel.GAPS["sar, 20% unobserved"], 25),
        (panel.GAPS["sem, region × period, AR(0.8)"], 25),
    ],
)
def test_bias_and_size(design, draws):
    table = design.study(draws)
    assert (table.bias.abs() < 0.015 + 3 * table.rmse / np.sqrt(draws)).all()
    assert_size(table["size"], draws)
    # A lag model with a fifth of its cells unobserved has lost about half, and often says so.
    assert table.warned.iloc[0] <= 0.1 or design.missing == 0.2
    assert "L_y" not in table.index or table.largest["L_y"] < 1


def test_a_placebo_on_real_income():
    real, w, places = panel.outcomes()
    rate = partial(panel.placebo_rate, real["US income, 1980–2009"], w, places, "smooth", draws=100)
    assert_size(rate("sem"), 100)
    assert rate("ols") > 0.15


@pytest.mark.parametrize("kind", ["region", "two-way", "driscoll_kraay"])
def test_each_kind_of_error_where_it_is_needed(kind):
    by_unit, chosen = panel.error_rates(kind, 40)
    assert by_unit[0] > 0.25
    assert_size(chosen, 40)


def test_the_score_in_a_cross_section_whose_variances_follow_the_map():
    w = delaunay(clustered_points(150)).toarray()
    w = w * (np.arange(150) % 3 > 0)[:, None]  # a third are islands
    variances = 0.2 + 3 * (w.sum(axis=1) == 0)
    draw = partial(gmm.simulation.cross_section, w, rho=0.5, sigma2=variances)
    table = gmm.simulation.monte_carlo(
        draw,
        lambda s: gmm.GM_SARAR(s.y, s.x, w, w_error=[], method="score", robust="white"),
        150,
        progress=False,
    )
    assert abs(table.bias["W_dep_var"]) < 0.02
    assert_size(table["size"], 150)
