"""What the second release (27908aa) added, as plain values: `GM_Panel`, system GMM and the rest.

With that release first on the path, running this file writes released_second.json.
"""

import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import released
from panel_designs import clustered_points, delaunay, nearest, smooth, solve
from scipy import spatial

import spreg_panel_gmm as gmm
from spreg_panel_gmm import datasets, simulation

RECORD = Path(__file__).with_name("released_second.json")
MODELS = ("sdm", "sar", "sem", "sac", "sdem", "slx", "gns", "ols")
KEYS = {"unit": "unit", "time": "period"}


def plain(value):
    if isinstance(value, gmm.Chow):
        return plain(value.to_frame())
    if isinstance(value, gmm.HypothesisTest):
        return released.plain(value) | {"df_denominator": released.plain(value.df_denominator)}
    return released.plain(value)


@cache
def simulated(n, t):
    """A dynamic Durbin panel on an irregular map: its table, its weights and its points."""
    points, rng = clustered_points(n), np.random.default_rng(n)
    w = delaunay(points)
    a, z, y = smooth(w, t, rng), rng.normal(size=(n, t)), np.zeros((n, t))
    shocks = rng.normal(size=(n, t)) * rng.uniform(0.4, 1.2, (n, 1))
    b = z + 0.3 * shocks + rng.normal(size=(n, t))
    drive = a - b + 0.5 * (w @ a) + solve(w, 0.2, shocks) + rng.normal(size=(n, 1))
    for period in range(t):
        y[:, period] = solve(w, 0.3, drive[:, period] + 0.3 * y[:, period - 1])
    unit, period = np.indices((n, t))
    columns = {"y": y, "a": a, "b": b, "z": z, "unit": unit, "period": period}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    table["region"] = (points[:, 0].argsort().argsort() * 5 // n)[table.unit]
    table["side"] = np.where(table.region < 2, "west", "east")
    table["size"] = rng.uniform(0.5, 2.0, n)[table.unit]
    table["gappy"] = table.y.where(rng.random(n * t) > 0.04)
    table["entering"] = table.y.where((table.unit > 3) | (table.period > 2))
    return table, w, points


def weights(kind, n, t):
    _, w, points = simulated(n, t)
    if kind == "changing":
        return gmm.weights_by_period({s: nearest(points, 3 + s % 3) for s in range(t)})
    return {"one": w, "two": [w, nearest(points, 9)], "binary": (w > 0) * 1.0}[kind]


def fit(name="GM_Panel", formula="y ~ a + b", w="one", n=40, t=7, **options):
    if formula.startswith("HR"):
        real = datasets.load_st_louis()
        return getattr(gmm, name).from_formula(formula, real.data, real.w, **options)
    table, keys = simulated(n, t)[0], KEYS
    if name == "GM_SARAR":
        table, keys = table[table.period == 1], {"unit": "unit"}
    if w is not None:
        w, keys = weights(w, n, t), keys | {"ids": range(n)}
    return getattr(gmm, name).from_formula(formula, table, w, **keys, **options)


def _cases():
    real = [{"formula": "HR ~ RDAC + PE", "model": model} for model in ("sdm", "sem")]
    static = [{"model": model} for model in MODELS]
    static += [{"model": model, "method": "qml"} for model in ("sdm", "sem", "sac")]
    static += [{"effects": effects} for effects in ("unit", "time", "none")]
    static += [{"w": kind} for kind in ("two", "binary", "changing")]
    static += [{"obs_weights": "size"}, {"formula": "y ~ a + [b ~ z]"}, {"slx_lags": 2}]
    gaps = [{"formula": "gappy ~ a + b", "model": model} for model in ("sdm", "sem", "ols")]
    gaps += [{"formula": "entering ~ a + b", "missing": "absent"}]
    gaps += [{"formula": "gappy ~ a + b", "model": "sar", "method": "qml"}]
    groups = [
        {"formula": "y ~ a + b | unit + region^period"},
        {"formula": "y ~ a + b | period + unit[period]", "model": "sar"},
        {"regimes": "side"},
        {"regimes": "side", "model": "sem", "effects": "none"},
    ]
    dynamic = [{"time_lag": True, "model": model} for model in ("sdm", "sem", "ols")]
    dynamic += [
        {"time_lag": True, "spacetime_lag": True},
        {"spacetime_lag": True, "model": "sar"},
        {"time_lag": True, "formula": "gappy ~ a + b", "model": "sar"},
        {"formula": "y ~ a + lag(a) + b", "model": "sar"},
    ]
    probed = [{"n": 1_200, "t": 4}, {"n": 400, "formula": "gappy ~ a + b", "model": "sar"}]
    system = [
        {"system": True, "time_effects": True},
        {"system": True, "steps": 2, "w": None, "time_effects": True},
        {"system": True, "spat_lag": True, "collapse": True},
        {"transformation": "fod", "formula": "gappy ~ a + b", "w": None},
        {"time_lags": 2, "gmm_instruments": {"b": (2, 3)}, "collapse": True},
    ]
    others = [{"name": "GM_Dynamic", "n": 120, **options} for options in system]
    others += [{"name": "GM_SARAR", "n": 120, "method": method} for method in ("score", "qml")]
    others += [{"name": "GM_ErrorEC", "robust": "cluster"}]
    others += [{"name": name} for name in ("GM_ErrorFE", "GM_ComboFE", "GM_LagRE")]
    return {
        str(case): case for case in (*real, *static, *gaps, *groups, *dynamic, *probed, *others)
    }


CASES = _cases()


def _errors(model, case):
    """A call of `with_errors` for each kind of standard error."""
    kinds = {kind: (kind, {}) for kind in ("cluster", "white", "classical", "driscoll_kraay")}
    if not case.get("formula", "").startswith("HR"):
        points = simulated(case.get("n", 40), case.get("t", 7))[2]
        kernel = np.maximum(1 - spatial.distance.cdist(points, points) / 0.1, 0.0)
        kinds["hac"] = "hac", {"gwk": kernel}
        kinds["by region"] = "cluster", {"cluster": "region"}
        kinds["two ways"] = "cluster", {"cluster": ["region", "period"]}
    return {
        f"with_errors {label}": partial(_other_errors, model, kind, options)
        for label, (kind, options) in kinds.items()
    }


def _other_errors(model, kind, options):
    return model.with_errors(kind, **options).output.drop(columns=["coefficients", "zt_stat"])


def calls(model, case):
    """What can be asked of a fit, by name."""
    first = "RDAC" if case.get("formula", "").startswith("HR") else "a"
    table = simulated(case.get("n", 40), case.get("t", 7))[0]
    changing = case.get("w") == "changing" or "missing" in case
    period = {"period": 4} if changing else {}
    found = {
        "conf_int": model.conf_int,
        "to_frame": model.to_frame,
        "impacts": model.impacts,
        "impacts_by_unit": partial(model.impacts_by_unit, first, **period),
        "impacts_by_order": partial(model.impacts_by_order, 2, **period),
        "predict": model.predict,
        "wald_test": partial(model.wald_test, f"{model.name_z[0]} = 1, {model.name_z[-1]}"),
        "lr_test": model.lr_test,
        "hausman": partial(gmm.hausman, model),
        "bootstrap": partial(simulation.bootstrap, model, 3, progress=False),
    }
    if first == "a" and case.get("name") != "GM_SARAR":
        found["predict, new data"] = partial(model.predict, table.assign(a=table.a + table.region))
    if case.get("n", 40) > 200:  # the probed fits are dear, and their refits add nothing
        del found["bootstrap"]
        return found
    return found | _errors(model, case)


def results(case):
    """The attributes and the methods' results of one fit."""
    model = fit(**case)
    names = [name for name in dir(model) if name[0] != "_" and name not in released.PROSE]
    values = {name: getattr(model, name) for name in names if hasattr(model, name)}
    found = {name: plain(value) for name, value in values.items() if not callable(value)}
    found["warned"] = sorted({type(warning).__name__ for warning in model.warnings})
    for key, call in calls(model, case).items():
        try:
            found[f"{key}()"] = plain(call())
        except gmm.InputError:
            found[f"{key}()"] = "refused"
    return found


def functions():
    """The results of the public functions, with the arguments that this release added."""
    table, w, _ = simulated(40, 7)
    wide = table.sort_values(["period", "unit"])
    base = gmm.BaseGM_Panel(wide[["y"]].to_numpy(), wide[["a", "b"]].to_numpy(), w)
    durbin, error = fit(method="qml"), fit(method="qml", model="sem")
    pretests = gmm.panel_diagnostics(
        "gappy ~ a + b", table, w, **KEYS, ids=range(40), time_effects=True, robust="cluster"
    )
    comparison = gmm.compare({"Durbin": durbin, "Dynamic": fit(time_lag=True)})
    return {
        "BaseGM_Panel": {name: plain(getattr(base, name)) for name in ("betas", "vm", "u")},
        "lr_test": plain(durbin.lr_test(error)),
        "hausman": plain(gmm.hausman(fit(model="sem", effects="unit"), fit("GM_ErrorEC"))),
        "panel_diagnostics": plain(pretests),
        "compare": plain(comparison.to_frame("impacts")),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = {label: results(case) for label, case in CASES.items()}
    released.write(RECORD, {"interface": released.interface(), "functions": functions(), **cases})
