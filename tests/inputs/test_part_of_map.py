"""A table that covers only a part of the map."""

import re

import geopandas
import numpy as np
import pandas as pd
import pytest
from earned import BIAS, WEAK, may_earn
from libpysal.graph import Graph
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from samples import IDS, MATRIX, N, T, as_w, by_formula, table
from scipy import sparse

import spreg_panel_gmm as gmm
from spreg_panel_gmm import simulation

KEYS = {"unit": "id", "time": "t"}
FROM_ONE = table(ids=range(1, N + 1))
NUMBERED = {
    "graph": Graph.from_sparse(sparse.csr_array(MATRIX)),
    "text": as_w(ids=[str(j) for j in range(N)]),
    "table": pd.DataFrame(MATRIX),
    "headed": pd.DataFrame(MATRIX, columns=[f"var{j + 1}" for j in range(N)]),
}
ROUTES = {
    "formula": lambda data, w: by_formula(gmm.GM_Panel, data, w, model="sem"),
    "lags": lambda data, w: gmm.GM_Panel.from_formula("y ~ lag(a)", data, w, model="ols", **KEYS),
    "wide": lambda data, w: gmm.GM_Panel(
        data.pivot(index="id", columns="t", values="y"), None, w, model="sem"
    ),
    "dynamic": lambda data, w: by_formula(gmm.GM_Dynamic, data, w, w_error=[]),
    "pretests": lambda data, w: gmm.panel_diagnostics("y ~ a", data, w, **KEYS),
    "balance": lambda data, w: gmm.balance_panel(data, w, **KEYS),
}


@pytest.mark.parametrize("w", NUMBERED.values(), ids=NUMBERED)
def test_ids_from_one_on_weights_from_zero_warn_and_the_remedy_mends_them(w):
    data = FROM_ONE.query(f"id < {N}")
    with pytest.warns(gmm.InputWarning, match="another's neighbours") as caught:
        by_formula(gmm.GM_Panel, data, w, model="sar")
    shifted, as_they_are = map(eval, re.findall(r"ids=(range\(.*?\))", str(caught[0].message)))
    right = by_formula(gmm.GM_Panel, data, as_w(ids=range(1, N + 1)), model="sar")
    assert_allclose(by_formula(gmm.GM_Panel, data, w, model="sar", ids=shifted).betas, right.betas)
    assert not by_formula(gmm.GM_Panel, data, w, model="sar", ids=as_they_are).warnings


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_every_route_doubts_a_table_without_unit_zero(route):
    with may_earn(BIAS, WEAK, gmm.MisspecificationWarning):
        with pytest.warns(gmm.InputWarning, match="only number their units"):
            route(FROM_ONE.query(f"id < {N}"), NUMBERED["graph"])
        route(table(ids=range(N)).query("id != 1"), NUMBERED["graph"])


def test_ids_from_zero_on_weights_from_one_warn_if_y_shows_it():
    y = simulation.fixed_effects(MATRIX, 20, rho=0.7, beta=(1,), seed=0).y.reshape(-1, N).T
    w = as_w(ids=range(1, N + 1))
    with pytest.warns(gmm.InputWarning, match=r"counts from 0.*ids=range\(0, 40\)"):
        gmm.panel_diagnostics(pd.DataFrame(y).iloc[1:], None, w)
    gmm.panel_diagnostics(pd.DataFrame(y, index=range(1, N + 1)).iloc[:-1], None, w)


def test_weights_built_on_the_long_table():
    matrix = sparse.csr_array(np.kron(np.eye(T), MATRIX))
    cause = f"{N * T} units, one for each row"
    for w in (matrix, Graph.from_sparse(matrix)):
        for cls in (gmm.GM_Panel, gmm.GM_ErrorFE):
            with pytest.raises(gmm.InputError, match=cause):
                by_formula(cls, table(), w)
    with pytest.warns(gmm.InputWarning, match=cause):
        by_formula(gmm.GM_Panel, table(ids=range(N)), Graph.from_sparse(matrix), model="ols")
    with pytest.raises(gmm.InputError, match="not on the long table"):
        gmm.GM_Panel(table()["y"].to_numpy(), None, matrix)


def test_headers_that_only_count_ask_for_ids():
    w = pd.DataFrame(MATRIX, columns=[f"a{j + 1}" for j in range(N)])
    with pytest.raises(gmm.InputError, match="pass ids="):
        by_formula(gmm.GM_Panel, table(), w)
    mended = by_formula(gmm.GM_Panel, table(), w, ids=IDS)
    assert_allclose(mended.betas, by_formula(gmm.GM_Panel, table(), as_w()).betas)


def standardised(matrix):
    return matrix / matrix.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("spelling", ["%.2f", "%.4f", "%.3g"])
def test_rounded_weights_are_standardised_again(spelling):
    exact = standardised(MATRIX + 0.01 * np.random.default_rng(0).random((N, N)) * (1 - np.eye(N)))
    rounded = np.char.mod(spelling, exact).astype(float)
    kept = IDS[:30]
    data, among_kept = table().query("id in @kept"), standardised(rounded[:30, :30])
    right = by_formula(gmm.GM_Panel, data, among_kept, ids=kept, model="sar")
    with may_earn(gmm.InputWarning, BIAS):
        model = by_formula(gmm.GM_Panel, data, rounded, ids=IDS, model="sar", missing="absent")
        balanced = gmm.balance_panel(data, rounded, ids=IDS, **KEYS)
    assert_allclose(model.betas, right.betas, atol=1e-6)
    assert_allclose(model.impacts()["indirect"], right.impacts()["indirect"], atol=1e-6)
    assert_allclose(balanced.w.sparse.toarray(), among_kept)


def test_tables_count_the_units_of_the_sample():
    data = table()[table()["id"].isin(IDS[:30])].iloc[1:]
    model = by_formula(gmm.GM_Panel, data, as_w(), model="sem", missing="absent")
    comparison = gmm.compare([model]).to_markdown()
    assert re.search(r"Units \(N\)\W+30 ", comparison)
    assert re.search(r"Gaps\W+1 ", comparison)
    assert re.search(r"Number of Units *: *30\b", model.summary)
    assert "30 units" in model._repr_html_() and "30 units" in repr(model)


def test_a_map_that_only_numbers_its_shapes_is_doubted_too():
    shapes = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(range(N + 1), range(N + 1)))
    model = by_formula(gmm.GM_Panel, FROM_ONE, as_w(ids=range(1, N + 1)))
    with pytest.warns(gmm.InputWarning, match="no unit 0"):
        gmm.plot_map(model, shapes, ax=Figure().subplots())
    assert gmm.plot_map(model, shapes.rename_axis("id"), ax=Figure().subplots()).collections


def mutual_links():
    focal, neighbor = np.nonzero(MATRIX + MATRIX.T)
    return pd.DataFrame({"focal": np.take(IDS, focal), "neighbor": np.take(IDS, neighbor)})


def with_weights(links):
    return links.assign(weight=1 / links.groupby("focal")["neighbor"].transform("size"))


@pytest.mark.parametrize("end", ["focal", "neighbor"])
@pytest.mark.parametrize("route", ["formula", "wide", "pretests", "balance"])
def test_a_misspelt_id_in_a_list_of_links_warns(route, end):
    links = with_weights(mutual_links())
    links.loc[7, end] = "Ohoi"
    warns = pytest.warns(gmm.InputWarning, match="no rows for 'Ohoi'.*misspelt")
    with may_earn(BIAS, gmm.MisspecificationWarning), warns:
        ROUTES[route](table(), links)


def test_real_units_without_rows_are_not_taken_for_misspelt():
    def doubts(data, links):
        with may_earn(BIAS, gmm.InputWarning):
            model = by_formula(gmm.GM_Panel, data, with_weights(links), model="sar")
        return [w for w in model.warnings if isinstance(w, gmm.InputWarning)]

    links = mutual_links()
    assert not doubts(table().query(f"id != {IDS[0]!r}"), links)
    outpost = pd.DataFrame({"focal": ["far"], "neighbor": [IDS[0]]})
    with_outpost = pd.concat([links, outpost], ignore_index=True)
    assert doubts(table(), with_outpost)
    # The remedy: a row says that the unit is real.
    assert not doubts(pd.concat([table(), pd.DataFrame({"id": ["far"], "t": [0]})]), with_outpost)
    # Among many one-way links, as to nearest neighbours, one more is nothing odd.
    assert not doubts(table(), with_outpost.drop(range(0, 30, 3)))
