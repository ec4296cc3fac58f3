"""The whole admissible range is searched, and a fit that ends on a bound says so everywhere."""

import pickle

import libpysal
import numpy as np
import pandas as pd
import pytest
from earned import BOUNDARY, WEAK, earns, may_earn
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse

import spreg_panel_gmm as gmm
from spreg_panel_gmm.core.spatial import spectrum
from spreg_panel_gmm.core.spatial.operators import Operator
from spreg_panel_gmm.fit.record import fit_of

N, T = 30, 15


def distances(n=N):
    places = np.random.default_rng(0).uniform(0, 1000, (n, 2))
    return np.linalg.norm(places[:, None] - places, axis=2) + np.diag(np.full(n, np.inf))


def standardised(a):
    return a / a.sum(axis=1, keepdims=True)


def decaying(alpha, n=N):
    return standardised(distances(n) ** -float(alpha))


def nearest(k, n=N):
    return standardised(1.0 * (distances(n).argsort(axis=1).argsort(axis=1) < k))


SLOW = decaying(1)


def panel(lag=0.0, error=0.0, *, n=N, t=T, phi=0.0, seed=0):
    """A long table from y = lag·y + phi·y₋₁ + x + effects + u, with u = error·u + ε."""
    rng = np.random.default_rng(seed)
    lags = lag if isinstance(lag, list) else [lag] * t
    x = rng.normal(size=(t, n))
    u = np.linalg.solve(np.eye(n) - error, rng.normal(size=(n, t))).T if np.any(error) else None
    drive = x + rng.normal(size=n) + (rng.normal(size=(t, n)) if u is None else u)
    y = np.zeros((t + 1, n))
    for s in range(t):
        y[s + 1] = np.linalg.solve(np.eye(n) - lags[s], drive[s] + phi * y[s])
    index = pd.MultiIndex.from_product([range(t), range(n)], names=["year", "id"]).swaplevel()
    return pd.DataFrame({"y": y[1:].ravel(), "x": x.ravel()}, index)


def fit(data, w, cls=gmm.GM_Panel, formula="y ~ x", **options):
    return cls.from_formula(formula, data, w, ids=range(len(data.index.unique(0))), **options)


def dense_likelihood(data, lag, error):
    """Lee and Yu's two-way log-likelihood, with Σ ρW and Σ λM as matrices."""
    y, x = (data[name].unstack().to_numpy() for name in ("y", "x"))
    n, t = y.shape
    units, periods = (linalg.null_space(np.ones((1, size))) for size in (n, t))
    s, b = (np.eye(n - 1) - units.T @ (np.zeros((n, n)) + a) @ units for a in (lag, error))
    y, x = (b @ s @ units.T @ y @ periods).ravel(), (b @ units.T @ x @ periods).ravel()
    squares = y @ y - (x @ y) ** 2 / (x @ x)
    determinants = np.linalg.slogdet(s)[1] + np.linalg.slogdet(b)[1]
    return -len(y) / 2 * (np.log(2 * np.pi * squares / len(y)) + 1) + (t - 1) * determinants


def dense_maximum(likelihood, start):
    options = {"xatol": 1e-7, "fatol": 1e-10}
    found = optimize.minimize(
        lambda c: -likelihood(c), start, method="Nelder-Mead", options=options
    )
    return found.x, -found.fun


class TestWholeRange:
    @pytest.mark.parametrize(
        ("model", "w", "truth"),
        [
            ("sar", SLOW, -1.5),
            ("sar", nearest(6), -1.6),  # its eigenvalues are complex
            ("sem", SLOW, -1.8),
            ("sem", SLOW, 1.3),  # past the eigenvalue that the period effects absorb
            ("sem", decaying(1, 220), 1.5),  # by ARPACK, and with probes in the search
        ],
    )
    def test_qml_is_the_maximum_of_the_dense_likelihood(self, model, w, truth):
        def terms(c):
            return (c * w, 0.0) if model == "sar" else (0.0, c * w)

        data = panel(*terms(truth), n=len(w))
        found = fit(data, w, model=model, method="qml", robust="spatial")
        best, height = dense_maximum(lambda c: dense_likelihood(data, *terms(c[0])), [truth])
        assert abs(best[0]) > 1
        assert_allclose(found.betas[-1], best, atol=1e-5)
        assert_allclose(found.logll, height, atol=1e-4)

    def test_two_matrices_may_offset_each_other(self):
        w = [decaying(2), nearest(8)]
        data = panel(1.1 * w[0] - 0.8 * w[1])
        found = fit(data, w, model="sar", method="qml")
        best, _ = dense_maximum(
            lambda c: dense_likelihood(data, c[0] * w[0] + c[1] * w[1], 0.0), [1.1, -0.8]
        )
        assert best[0] > 1
        assert_allclose(found.rho, best, atol=1e-5)

    @pytest.mark.parametrize(
        ("cls", "options"),
        [
            (gmm.GM_Panel, {"model": "sem"}),
            (gmm.GM_Panel, {"model": "sem", "unit_effects": "random"}),
            (gmm.GM_Panel, {"model": "sem", "serial": "ar1"}),
            (gmm.GM_ErrorFE, {"time_effects": True}),
            (gmm.GM_ErrorFE, {"time_effects": True, "moments": "kp"}),
            (gmm.GM_ErrorEC, {"time_effects": True}),
        ],
    )
    @pytest.mark.parametrize("truth", [-1.8, 1.3])
    def test_every_static_class_finds_lambda(self, cls, options, truth):
        with may_earn(gmm.SpatialCorrelationWarning, gmm.MisspecificationWarning):
            found = fit(panel(error=truth * SLOW, t=30), SLOW, cls, **options)
            other = found.with_errors("cluster")
        row = found.name_z.index("lambda")
        assert abs(found.lam[0]) > 1
        assert abs(found.lam[0] - truth) < 3 * found.std_err[row] < 0.6
        assert 0.5 < other.std_err[row] / found.std_err[row] < 2

    @pytest.mark.parametrize("truth", [0.97, 1.4])
    @pytest.mark.parametrize(
        ("gaps", "options"), [(0, {}), (5, {}), (0, {"unit_effects": "random"})]
    )
    def test_probes_do_not_mind_the_pole_at_one(self, truth, gaps, options):
        w = decaying(1, 80)
        data = panel(error=truth * w, n=80, t=6)
        data.iloc[: 97 * gaps : 97, 0] = np.nan
        with may_earn(gmm.SpatialCorrelationWarning):
            exact = fit(data, w, model="sem", method="qml", **options)
            probed = exact.update(traces="approximate")
        assert abs(probed.lam[0] - exact.lam[0]) < 0.1 * exact.std_err[-1]
        assert abs(probed.logll - exact.logll) < 1
        # With random effects on so few units, probes move the errors by 10% far from the pole too.
        if not options:
            assert_allclose(probed.std_err, exact.std_err, rtol=0.1)

    def test_lambda_stops_at_one_without_period_effects_or_with_an_island(self):
        data = panel(error=1.3 * SLOW)
        island = SLOW.copy()
        island[0] = island[:, 0] = 0
        island[1:] = standardised(island[1:])
        with may_earn(gmm.EstimationWarning):
            assert fit(data, SLOW, model="sem", effects="unit").lam < 1
            assert fit(data, island, model="sem").lam < 1

    def test_changing_weights_gaps_and_a_time_lag(self):
        by_year = [SLOW, nearest(12)] * 10
        data = panel([-1.5 * w for w in by_year], t=20, phi=0.2)
        data.iloc[[70, 200], 0] = np.nan
        w = gmm.weights_by_period(dict(enumerate(by_year)))
        found = fit(data, w, model="sar", time_lag=True)
        assert found.rho < -1
        assert (abs(found.betas.ravel() - [1, 0.2, -1.5]) < 3 * found.std_err).all()
        assert found.stable
        assert np.isfinite(found.impacts()).all(axis=None)

    def test_impacts_and_scenarios_below_minus_one(self):
        data = panel(-1.5 * SLOW)
        found = fit(data, SLOW, model="sar")
        effects = np.linalg.inv(np.eye(N) - found.rho[0] * SLOW) * found.betas[0]
        impacts = found.impacts().loc["x", ["direct", "total"]]
        assert_allclose(impacts, [np.trace(effects) / N, effects.sum() / N])
        change = found.scenario(data.iloc[:1, 1:] + 1)["change"].xs(0, level="year")
        assert_allclose(change, effects[:, 0], atol=1e-9)
        assert found.predy_e is not None
        lowest = 1 / np.linalg.eigvals(SLOW).real.min()
        assert f"admissible range ({lowest:.4g}, 1)" in " ".join(found.summary.split())
        with pytest.raises(gmm.InputError, match="do not sum"):
            found.impacts_by_order()

    def test_a_large_sparse_map(self):
        w = libpysal.weights.lat2W(40, 40, rook=False)
        w.transform = "r"
        lowest = 1 / spectrum.largest_eigenvalue([Operator(w.sparse)], np.array([-1.0]))
        scaled = sparse.diags_array(np.array(list(w.cardinalities.values())) ** 0.5)
        symmetric = (scaled @ w.sparse @ scaled.power(-1)).toarray()
        assert_allclose(-1 / lowest, linalg.eigvalsh(symmetric)[0], rtol=1e-4)
        sample = gmm.simulation.fixed_effects(w, 4, rho=-1.4, lam=0.0, seed=0)
        found = gmm.GM_Panel(sample.y, sample.x, w, model="sar")
        assert abs(found.rho[0] + 1.4) < 3 * found.std_err[-1] < 0.1
        with pytest.raises(gmm.InputError, match="admissible"):
            gmm.simulation.fixed_effects(w, 4, rho=-1.01 * lowest)

    def test_an_ordinary_fit_needs_no_eigenvalue(self, monkeypatch):
        monkeypatch.delattr(spectrum, "_of_one_matrix")
        found = fit(panel(0.6 * SLOW, -0.5 * SLOW), SLOW, model="sar")
        assert np.isfinite(found.impacts()).all(axis=None)


@pytest.fixture(scope="module")
def data():
    table = panel(0.6 * decaying(3))
    start = np.where(table.index.get_level_values("id") % 2, 8, np.nan)
    return table.assign(since=np.clip(table.index.get_level_values("year") - start, -2, 1))


@pytest.fixture(scope="module")
def stopped(data):
    with earns(BOUNDARY):
        return fit(data, SLOW, formula="y ~ x + i(since, ref=-1)", model="sar", method="qml")


class TestOnABound:
    def test_the_record_and_the_warning(self, stopped):
        with earns(BOUNDARY):
            other = pickle.loads(pickle.dumps(stopped)).with_errors("white")
        assert fit_of(other).estimates.bounds == {4: "upper"}
        (warning,) = stopped.warnings
        assert "fall off too slowly" in str(warning)
        assert "update(w=weights_distance(places, alpha=2, k=8))" in str(warning)

    def test_it_has_no_test_or_interval(self, stopped):
        on_bound = [False] * 4 + [True]
        assert stopped.output["prob"].isna().tolist() == on_bound
        assert np.isnan(stopped.z_stat).all(axis=1).tolist() == on_bound
        assert stopped.conf_int().isna().all(axis=1).tolist() == on_bound
        assert stopped.estimate(["x", "x + W_y"])["pvalue"].isna().tolist() == [False, True]
        assert stopped.wald_test("x = 0").pvalue < 0.001
        for test in (lambda: stopped.wald_test("W_y = 0"), stopped.lr_test):
            with pytest.raises(gmm.InputError, match="on the boundary"):
                test()
        draws = gmm.simulation.bootstrap(stopped, 3, progress=False)
        assert draws["pvalue"].isna().tolist() == on_bound

    def test_a_durbin_model_keeps_the_test_that_does_not_involve_rho(self, stopped):
        with earns(BOUNDARY):
            durbin = stopped.update(formula="y ~ x", model="sdm")
        assert durbin.slx_test is None and durbin.common_factor_test is None
        assert 0 <= durbin.lag_test.pvalue <= 1

    def test_reports_say_so(self, stopped):
        for page in (stopped.summary, stopped._repr_html_()):
            assert page.count("on bound") == 3
            assert "nan" not in page
        lines = gmm.compare([stopped]).to_markdown().splitlines()
        row = lines.index(r"| W\_y | 0.9990 |")
        assert lines[row + 1] == "|  | (on bound) |"
        assert "there are no impacts" in lines[-1]
        for ax in (gmm.plot_coefficients(stopped), gmm.plot_bands(stopped)):
            assert [text.get_text() for text in ax.texts] == ["on bound"]

    def test_impacts_are_missing_with_the_reason(self, stopped, data):
        tables = stopped.impacts, stopped.marginal_impacts, stopped.impacts_by_order
        for method in (*tables, stopped.event_study):
            table = method()
            assert table.isna().all(axis=None)
            assert "no finite sum" in table._repr_html_()
        for call in (
            lambda: stopped.impacts_by_unit("x"),
            lambda: stopped.scenario(data[["x"]] + 1),
        ):
            with pytest.warns(BOUNDARY, match="no finite sum"):
                assert call().isna().all(axis=None)
        for plot in (gmm.plot_impacts, gmm.plot_event, lambda m: gmm.plot_marginal(m, "x")):
            with pytest.raises(gmm.InputError, match="no finite sum"):
                plot(stopped)
        with pytest.raises(gmm.InputError, match="no finite sum"):
            gmm.simulation.placebo(stopped, "x", 2, progress=False)

    def test_a_bound_of_lambda_leaves_the_impacts(self):
        shocks = np.repeat(np.random.default_rng(1).normal(size=T), N)
        table = panel()
        table["x"] -= table.groupby("year").x.transform("mean")
        with may_earn(gmm.EstimationWarning):
            found = fit(table.assign(y=table.y + 1e4 * shocks), nearest(4), gmm.GM_ErrorFE)
        assert fit_of(found).estimates.bounds == {1: "upper"}
        assert any("Without period effects" in str(warning) for warning in found.warnings)
        assert np.isfinite(found.impacts()["direct_se"]).all()

    def test_monte_carlo_counts_them(self):
        table = gmm.simulation.monte_carlo(
            lambda seed: gmm.simulation.fixed_effects(decaying(3), T, rho=0.7, lam=0.0, seed=seed),
            lambda sample: gmm.GM_Panel(sample.y, sample.x, SLOW, model="sar"),
            3,
            progress=False,
        )
        assert table.loc["W_dep_var", "on_bound"] == 3
        assert np.isnan(table.loc["W_dep_var", "size"])
        assert table["on_bound"].sum() == 3


def test_a_bound_that_weak_instruments_led_to_does_not_blame_the_weights():
    w = nearest(4)
    data = panel(0.4 * w, seed=4)
    data["z"] = np.random.default_rng(99).normal(size=len(data))
    with earns(BOUNDARY, WEAK):
        model = fit(data, w, formula="y ~ [x ~ z]", model="sar")
    (message,) = (str(w) for w in model.warnings if isinstance(w, BOUNDARY))
    assert "instruments of 'x' are weak" in message
    assert "weights" not in message
