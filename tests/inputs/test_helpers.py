"""weights_bands, balance_panel and the data sets."""

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
from earned import BIAS, SERIAL, earns
from numpy.testing import assert_allclose
from scipy import sparse, spatial

import spreg_panel_gmm as gmm


@pytest.fixture(scope="module")
def mexico():
    return gmm.datasets.load_mexico()


def test_data_sets_are_ready_to_fit(mexico):
    income = gmm.datasets.load_us_income()
    assert income.data.loc[("Alabama", 1929), "income"] == 323
    for panel, shape in [(income, (48, 81)), (mexico, (32, 7))]:
        with earns(SERIAL):
            model = gmm.GM_ErrorFE(np.log(panel.data), None, panel.w, time_effects=True)
        assert (model.n_units, model.t) == shape and "libpysal" in panel.credit
        assert list(panel.geometry.index) == list(panel.w.unique_ids)


def test_contiguity_orders(mexico):
    shapes = mexico.geometry.sample(frac=1, random_state=0)
    steps = sparse.csgraph.shortest_path(
        libpysal.graph.Graph.build_contiguity(shapes, rook=False).sparse
    )
    for order, band in enumerate(gmm.weights_bands(shapes, 9, transform="b"), start=1):
        assert list(band.unique_ids) == list(shapes.index)
        assert (band.sparse.toarray() == (steps == order)).all()
    assert len(band.isolates)
    for band, other in zip(
        gmm.weights_bands(mexico.w.to_W(), 2), gmm.weights_bands(mexico.geometry, 2), strict=True
    ):
        assert_allclose(band.sparse.sum(axis=1), 1)
        assert band.adjacency.sort_index().equals(other.adjacency.sort_index())


def test_warnings_name_the_users_line():
    ids = [*"abcd"]
    links = pd.DataFrame({"focal": [*"abcd"], "neighbor": [*"bcda"]})  # each in one direction only
    degrees = np.array([[-90.1, 38.2], [-90.4, 38.3], [-91.2, 38.9]])
    for call in [
        lambda: gmm.weights_bands(links, 2, ids=ids),
        lambda: gmm.weights_bands(degrees, k=[1]),
        lambda: gmm.scale_weights({"nested": [links]}, ids=ids),
    ]:
        with pytest.warns(gmm.InputWarning) as caught:
            call()
        assert [warning.filename for warning in caught] == [__file__]


def test_distance_bands_and_rings():
    points = np.random.default_rng(0).random((50, 2))
    distance = spatial.distance.cdist(points, points)
    ids = [f"p{j}" for j in range(50, 0, -1)]
    shapes = geopandas.GeoSeries.from_xy(*points.T, index=ids)
    near, far = gmm.weights_bands(shapes, distances=[0.1, 0.3], transform="b")
    assert (near.sparse.toarray() == ((distance > 0) & (distance <= 0.1))).all()
    assert (far.sparse.toarray() == ((distance > 0.1) & (distance <= 0.3))).all()
    ring, rank = gmm.weights_bands(points, k=[2, 6], ids=ids)[1], distance.argsort().argsort()
    assert (ring.sparse.toarray() == ((rank > 2) & (rank <= 6)) / 4).all()
    assert list(ring.unique_ids) == list(far.unique_ids) == ids
    for source, options, pattern in [
        (shapes, {}, "exactly one"),
        (shapes, {"k": [4, 2]}, "increasing"),
        (shapes, {"distances": [2, 3]}, "Band 2 has no links"),
        (shapes.set_crs(4326), {"k": [2]}, "Project the map"),
    ]:
        with pytest.raises(gmm.InputError, match=pattern):
            gmm.weights_bands(source, **options)


def test_rings_keep_their_size_when_distances_tie():
    grid = np.array([(x, y) for x in range(6) for y in range(6)], dtype=float)
    first, second = gmm.weights_bands(grid, k=[3, 6])
    assert set(first.cardinalities) == set(second.cardinalities) == {3}
    assert first.sparse.multiply(second.sparse).nnz == 0


def test_balance_panel(mexico):
    table = mexico.data.drop(("Colima", 1950)).drop("Yucatan").reset_index().assign(unused=np.nan)
    table.loc[(table["state"] == "Baja California Norte") & (table["year"] == 1940), "pcgdp"] = (
        np.inf
    )
    table["state"] = table["state"].str.upper().replace("OAXACA", "OAXAKA")
    before, options = table.copy(), {"unit": "state", "time": "year"}
    with earns(BIAS):
        data, w, report = gmm.balance_panel(
            table, {"queen": mexico.w.to_W()}, columns=["pcgdp"], **options
        )
    assert table.equals(before)
    assert sorted(report.units) == [
        "Baja California Norte",
        "Colima",
    ] and report.not_in_weights == ["OAXAKA"]
    assert sorted(report.not_in_data) == ["Oaxaca", "Yucatan"] and report.islands == [
        "Baja California Sur"
    ]
    kept = w["queen"].id_order
    expected = libpysal.graph.Graph.build_contiguity(
        mexico.geometry.loc[kept], rook=False
    ).transform("r")
    assert_allclose(w["queen"].sparse.toarray(), expected.sparse.toarray())
    with earns(SERIAL):
        assert (
            gmm.GM_ErrorFE.from_formula(
                "np.log(pcgdp) ~ 1", data, w, time_effects=True, **options
            ).n
            == 28 * 7
        )

    with earns(BIAS):
        data, w, report = gmm.balance_panel(
            table, mexico.w, columns=["pcgdp"], drop="periods", **options
        )
    assert (report.periods, report.units, len(data), w.n) == ([1940, 1950], [], 30 * 5, 30)
    assert repr(gmm.balance_panel(mexico.data, mexico.w).report) == "Nothing was dropped."
    with pytest.raises(gmm.InputError, match="columns="):
        gmm.balance_panel(table, mexico.w, **options)
