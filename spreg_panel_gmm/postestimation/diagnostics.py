"""Specification tests on OLS residuals, for choosing a panel model before fitting one."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from formulaic.utils.context import capture_context
from scipy import special

from ..core.columns import Array, gram, residual, unit_products
from ..core.deferred import stored
from ..core.effects import Effects
from ..core.linear import Statistic, inverse_root
from ..core.operators import Operator, apply, row_sums_of_product
from ..estimators import design
from ..exceptions import InputError
from ..inputs.formulas import Request
from ..inputs.options import check_values
from ..inputs.panel import Form, Panel, indexed
from ..inputs.prepare import prepare
from . import lagrange

_NO_LAG, _NO_ERROR = "no spatial lag of y", "no spatial error correlation"
_NO_TIES = "no correlation between units"
_NULLS = {
    "LM lag": _NO_LAG,
    "LM error": _NO_ERROR,
    "Robust LM lag": f"{_NO_LAG}, allowing for a spatial error",
    "Robust LM error": f"{_NO_ERROR}, allowing for a spatial lag",
}


@dataclass(frozen=True)
class _Regression:
    """An OLS fit. `basis` turns `columns` into orthonormal ones; `df` is per unit."""

    columns: list[Array]
    basis: Array
    y: Array
    errors: Array
    df: int

    @classmethod
    def fit(cls, y: Array, columns: list[Array], df: int) -> _Regression:
        basis = inverse_root(gram(columns))
        slopes = basis.T @ basis @ gram(columns, [y])[:, 0]
        return cls(columns, basis, y, residual(y, columns, slopes), df)


def panel_diagnostics(
    y: Any,
    x: Any,
    w: Any,
    *,
    unit: Any = None,
    time: Any = None,
    ids: Any = None,
    time_effects: bool = False,
    robust: Literal["cluster"] | None = None,
) -> pd.DataFrame:
    """Run the usual specification tests on a panel, from its pooled and within OLS fits.

    The tests are the LM and robust LM tests for a spatial lag and a spatial error,
    Moran's I of the residuals, the joint and marginal tests of Baltagi, Song and Koh
    (2003), and Pesaran's CD. Absent rows and NaN are gaps, which the tests leave out.

    Parameters
    ----------
    y, x : array_like or DataFrame
        As in the estimators; or a formula and the table that it refers to.
    w : weights, list or dict
        With several matrices, each is tested alone.
    unit, time : str, optional
        With a formula, the columns that identify the rows.
    ids : sequence, optional
        The units in the weights' order, if the weights lack the data's ids.
    time_effects : bool
        Whether both fits have period effects. Pesaran's CD is then left out, as they
        remove what it measures.
    robust : {None, "cluster"}
        By default the tests assume independent errors of one variance. "cluster" allows
        any variances and serial correlation. It leaves out the tests of Baltagi, Song
        and Koh, whose null is that there is no correlation within units.

    Returns
    -------
    DataFrame
        One row per test: ``statistic``, ``df`` (missing unless chi-squared),
        ``pvalue`` and ``null``. The within LM statistics count T − 1 periods, as
        demeaning leaves; ``uncorrected`` counts T, as splm and spreg do, which
        rejects too often, and is missing with gaps or either option. For Moran's I
        the statistic is its z value, and ``estimate`` is I itself.

    Examples
    --------
    >>> from spreg_panel_gmm import datasets, panel_diagnostics
    >>> panel = datasets.load_st_louis()
    >>> tests = panel_diagnostics("HR ~ RDAC + PE", panel.data, panel.w)
    >>> print(f"{tests.loc['Pesaran CD (within)', 'statistic']:.3f}")
    -0.438
    """
    check_values(panel_diagnostics, {"time_effects": time_effects, "robust": robust})
    if isinstance(y, str):
        y, x = Request(y, x, unit, time, capture_context(1) or {}, reference_levels=True), None
    options = {"ids": ids, "yend": None, "q": None, "time_effects": time_effects}
    data = prepare(y, x, w, options, Form(lags=False, gaps=True))
    labels = data.labels
    if data.yend:
        raise InputError(
            "These tests rest on OLS, so the formula cannot have endogenous regressors."
        )
    for warning in labels.warnings:
        warnings.warn(warning, stacklevel=2)
    observed = np.isfinite(data.y)
    for column in data.x:
        observed &= np.isfinite(column)
    # Periods that only supply a formula's lags are no gaps.
    if not (used := observed.any(axis=0)).all():
        data = replace(data, y=data.y[:, used], x=[column[:, used] for column in data.x])
        observed = observed[:, used]
    plain = observed.all() and data.t > 1 and not (time_effects or robust)
    rows = _balanced(data) if plain else _general(data, observed, bool(robust))
    columns = ["statistic", "df", "pvalue", "null", "uncorrected", "estimate"]
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="test"), columns)
    return table.astype({"df": float})


def _general(data: Panel, observed: Array, clustered: bool) -> dict[str, dict[str, Any]]:
    fits = {
        kind: lagrange.Regression.fit(data.y, data.x, replace(data.effects, units=units), observed)
        for kind, units in (("pooled", False), ("within", True))
    }
    pooled, within = fits.values()
    # As in a balanced panel, the within fit may lose regressors that are constant over time.
    for fit, x in ((pooled, data.x), (within, [])):
        swept = [fit.sweep(data.y), *fit.columns[: len(x)]]
        sizes = np.array([np.nansum(column**2) for column in (data.y, *x)])
        products = gram(swept)
        alive = products.diagonal() > 1e-18 * sizes
        names = data.names[: len(x)]
        design.check_products(products * np.outer(alive, alive), names, fit.df, fit.effects, data)
    rows: dict[str, dict[str, Any]] = {}
    for label, w in data.labels.weights.error.items():
        found, scores = {}, {}
        for kind, fit in fits.items():
            values, scores[kind], moran = lagrange.lagrange(fit, w, clustered)
            for (name, null), value in zip(_NULLS.items(), values, strict=True):
                found[f"{name} ({kind})"] = _row(Statistic(float(value), 1), null)
            found[f"Moran's I ({kind})"] = _row(Statistic(scores[kind]), _NO_ERROR, estimate=moran)
        if not clustered:
            # The unbalanced form of Baltagi and Li (1990).
            counts, errors = observed.sum(axis=1), pooled.errors
            excess = np.sum(errors.sum(axis=1) ** 2) / np.vdot(errors, errors) - 1
            effects = excess * counts.sum() / np.sqrt(2 * counts @ (counts - 1))
            found |= _effects_and_error(effects, scores["pooled"])
        rows |= {indexed(name, label): row for name, row in found.items()}
    if not data.time_effects:
        rows["Pesaran CD (within)"] = _row(Statistic(lagrange.dependence(within.errors)), _NO_TIES)
    return rows


def _balanced(data: Panel) -> dict[str, dict[str, Any]]:
    within = design.within_part(data, data.x)
    design.check_regressors([within, design.between_part(data, data.x)[0]], data)
    design.check_products(within.products[:1, :1], [], data.n, Effects(units=True))
    centred = [np.ones_like(data.y), *(column - column.mean() for column in data.x)]
    fits = {
        "pooled": _Regression.fit(data.y, centred, data.t),
        "within": _Regression.fit(stored(within.y), [*map(stored, within.regressors)], data.t - 1),
    }
    rows: dict[str, dict[str, Any]] = {}
    for label, operator in data.labels.weights.error.items():
        pairs = (operator.matrix, operator.T.matrix)
        trace = sum(float(row_sums_of_product(operator.matrix, other).sum()) for other in pairs)
        found = {
            f"{name} ({kind})": row
            for kind, fit in fits.items()
            for name, row in (
                _lagrange(fit, operator, trace) | _moran(fit, operator, trace)
            ).items()
        }
        found |= _baltagi_song_koh(fits["pooled"].errors, operator, trace)
        rows |= {indexed(name, label): row for name, row in found.items()}
    rows["Pesaran CD (within)"] = _pesaran(fits["within"].errors, data)
    return rows


def _row(statistic: Statistic, null: str, **more: float) -> dict[str, Any]:
    numbers = {"statistic": statistic.value, "df": statistic.df, "pvalue": statistic.pvalue}
    return {**numbers, "null": null, **more}


def _lagrange(fit: _Regression, w: Operator, trace: float) -> dict[str, dict[str, Any]]:
    """The LM tests of Anselin, Le Gallo and Jayet (2008) and Elhorst (2010)."""
    errors, lagged_fit = fit.errors, w @ (fit.y - fit.errors)
    explained = fit.basis @ gram(fit.columns, [lagged_fit])[:, 0]
    total = np.vdot(lagged_fit, lagged_fit)
    unexplained = total - explained @ explained
    squares, error = np.vdot(errors, errors), np.vdot(errors, w @ errors)
    lag = error + np.vdot(errors, lagged_fit)

    def statistics(periods: int) -> list[float]:
        sigma2 = squares / (len(errors) * periods)
        t, own = periods * trace, unexplained / sigma2
        a, b = lag / sigma2, error / sigma2
        if unexplained <= 1e-10 * total:  # lag and error cannot be told apart
            return [a**2 / t, b**2 / t, np.nan, np.nan]
        j = t + own
        return [a**2 / j, b**2 / t, (a - b) ** 2 / own, (b - t / j * a) ** 2 / (t * own / j)]

    found = zip(_NULLS.items(), statistics(fit.df), statistics(errors.shape[1]), strict=True)
    return {
        name: _row(Statistic(float(v), 1), null, uncorrected=raw) for (name, null), v, raw in found
    }


def _moran(fit: _Regression, w: Operator, trace: float) -> dict[str, dict[str, Any]]:
    """Moran's I with Cliff and Ord's moments for regression residuals."""
    forward, backward = apply(w, fit.columns), apply(w.T, fit.columns)
    symmetric = [(a + b) / 2 for a, b in zip(forward, backward, strict=True)]
    inner = fit.basis @ gram(fit.columns, symmetric) @ fit.basis.T
    outer = np.trace(fit.basis @ gram(symmetric) @ fit.basis.T)
    df = w.n * fit.df - len(fit.basis)
    mean = -np.trace(inner) / df
    second = 2 * (fit.df * trace / 2 - 2 * outer + np.sum(inner**2)) + np.trace(inner) ** 2
    ratio = np.vdot(fit.errors, w @ fit.errors) / np.vdot(fit.errors, fit.errors)
    z = (ratio - mean) / np.sqrt(second / (df * (df + 2)) - mean**2)
    return {
        "Moran's I": _row(Statistic(float(z)), _NO_ERROR, estimate=ratio * w.n / w.row_sums.sum())
    }


def _baltagi_song_koh(errors: Array, w: Operator, trace: float) -> dict[str, dict[str, Any]]:
    (n, t), squares = errors.shape, np.vdot(errors, errors)
    effects = np.sqrt(n * t / (2 * (t - 1))) * (np.sum(errors.sum(axis=1) ** 2) / squares - 1)
    spatial = n * np.sqrt(t / trace) * np.vdot(errors, w @ errors) / squares
    return _effects_and_error(effects, spatial)


def _effects_and_error(effects: float, spatial: float) -> dict[str, dict[str, Any]]:
    """The tests of Baltagi, Song and Koh, from their two standard normal scores."""
    neither = f"no random effects and {_NO_ERROR}"
    # Against positive values only, the statistic is a mixture of chi-squared laws.
    one_sided = max(effects, 0.0) ** 2 + max(spatial, 0.0) ** 2
    mixture = (
        special.chdtrc(1, one_sided) / 2 + special.chdtrc(2, one_sided) / 4 if one_sided else 1.0
    )
    return {
        "BSK joint": _row(Statistic(effects**2 + spatial**2, 2), neither),
        "BSK joint, one-sided": _row(Statistic(one_sided), neither) | {"pvalue": mixture},
        "BSK random effects": _row(Statistic(effects), f"no random effects, given {_NO_ERROR}")
        | {"pvalue": special.ndtr(-effects)},
        "BSK spatial error": _row(Statistic(spatial), f"{_NO_ERROR}, given no random effects"),
    }


def _pesaran(errors: Array, data: Panel) -> dict[str, Any]:
    """The sum of all pairwise correlations is a sum of squares, so no N×N matrix is needed."""
    sizes = np.sqrt(unit_products(errors, errors))
    varying = sizes > 1e-12 * sizes.max()
    n, total = int(varying.sum()), (errors[varying] / sizes[varying, None]).sum(axis=0)
    value = np.sqrt(2 * data.t / (n * (n - 1))) * (total @ total - n) / 2
    return _row(Statistic(float(value)), _NO_TIES)
