"""Plots of fitted models. They need matplotlib, the "plot" extra."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from ..estimators.fit import Fit, fit_of
from ..exceptions import InputError
from ..inputs.ids import few, locate
from ..inputs.options import check_choice, check_level
from ..postestimation import impacts, tables
from ..shared_docs import documented
from .estimates import estimates, named

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _axes(ax: Axes | None, height: float = 4.0) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


def _text(name: Any) -> str:
    """A name that matplotlib will not read as mathematics."""
    return str(name).replace("$", r"\$")


def _forest(series: dict[str, pd.DataFrame], level: float, what: str, ax: Axes | None) -> Axes:
    """Intervals by row; each table has estimates, then standard errors."""
    check_level(level)
    names = list(dict.fromkeys(name for table in series.values() for name in table.index))
    ax = _axes(ax, 1.4 + len(names) * (0.2 + 0.15 * len(series)))
    bars = []
    for j, table in enumerate(series.values()):
        rows = np.array([names.index(name) for name in table.index])
        rows = rows + 0.6 * (j - (len(series) - 1) / 2) / len(series)
        margin = special.ndtri((1 + level) / 2) * table.iloc[:, 1].to_numpy()
        bars.append(
            ax.errorbar(table.iloc[:, 0], rows, xerr=margin, fmt="osD^v"[j % 5], markersize=5)
        )
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(names)), map(_text, names))
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"{what} with {100 * level:g}% interval")
    if len(series) > 1:
        ax.legend(
            bars, map(_text, series), loc="center left", bbox_to_anchor=(1, 0.5), frameon=False
        )
    return ax


@documented
def plot_coefficients(
    models: Any, *, names: Sequence[str] | None = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Plot estimates with their confidence intervals.

    Parameters
    ----------
    models : model, list or dict
        Fits of this package or of spreg.
    names : list of str, optional
        The parameters to show; by default all but the constant and the variances.
    {level}
    {axes}

    {returns_axes}
    """
    tables = {label: estimates(model) for label, model in named(models).items()}
    known = list(dict.fromkeys(name for table in tables.values() for name in table.index))
    if names is None:
        names = [name for name in known if name not in ("CONSTANT", "sigma2_v", "sigma2_1")]
    names = [names] if isinstance(names, str) else names
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"There is no parameter {few(unknown)}; the models have {few(known, 30)}.")
    chosen = {k: table.loc[[n for n in names if n in table.index]] for k, table in tables.items()}
    return _forest(chosen, level, "Estimate", ax)


@documented
def plot_impacts(
    model: Any,
    *,
    horizon: Literal["short", "long"] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot direct, indirect and total impacts with their confidence intervals.

    Parameters
    ----------
    model : Model
        A fitted model.
    horizon : {"short", "long"}, optional
        For a dynamic model, only one of the two.
    {level}
    {axes}

    {returns_axes}
    """
    fit = fit_of(model)
    table = impacts.table(fit, horizon).dropna(how="all")
    if table.index.nlevels == 2:
        table = table.set_axis([f"{name} ({run} run)" for run, name in table.index])
    kinds = {kind: table[[kind, f"{kind}_se"]] for kind in ("direct", "indirect", "total")}
    return _forest(kinds, level, f"Impact on {_text(fit.panel.labels.y)}", ax)


@documented
def plot_bands(
    model: Any,
    parameter: Literal["lambda", "rho"] | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot λ or ρ for each weights matrix, to show how dependence fades with distance.

    Parameters
    ----------
    model : Model
        A fitted model.
    parameter : {"lambda", "rho"}, optional
        By default the one with more matrices, or else λ.
    {level}
    {axes}

    {returns_axes}
    """
    check_choice("parameter", parameter, (None, "lambda", "rho"))
    fit = fit_of(model)
    rho, lam = fit.lag_filter.coefficients, fit.error_filter.coefficients
    lag = parameter == "rho" or (parameter is None and len(rho) > len(lam))
    values, weights = (rho if lag else lam), fit.panel.labels.weights
    if not len(values):
        raise InputError(f"The model has no {'rho' if lag else 'lambda'} to plot.")
    rows = fit.panel.rows.rho if lag else fit.panel.rows.lam
    margin = tables.intervals(fit, level)["upper"].to_numpy()[rows] - values
    ax = _axes(ax, 3.2)
    ax.errorbar(range(len(values)), values, yerr=margin, fmt="o-", capsize=3)
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_xticks(
        range(len(values)), [_text(k or 1) for k in (weights.lag if lag else weights.error)]
    )
    symbol = "Spatial lag ρ" if lag else "Spatial error λ"
    ax.set(
        xlim=(-0.5, len(values) - 0.5), xlabel="Band", ylabel=f"{symbol}, {100 * level:g}% interval"
    )
    return ax


@documented
def plot_moran(model: Any, *, band: int = 1, ax: Axes | None = None) -> Axes:
    """Moran scatterplot of the residuals before and after the error process is filtered out.

    The slopes use all the residuals; at most 5,000 of each kind are drawn.

    Parameters
    ----------
    model : Model
        A fitted model. Without an error process there is only one cloud.
    band : int
        Which weights matrix lags the residuals, counting from 1.
    {axes}

    {returns_axes}
    """
    fit = fit_of(model)
    operators = fit.panel.w_error or fit.panel.w
    check_choice("band", band, tuple(range(1, len(operators) + 1)))
    ax = _axes(ax, 4.8)
    clouds = {"residuals": fit.residuals}
    if fit.panel.w_error:
        clouds["filtered"] = fit.innovations
    for label, values in clouds.items():
        values = (values - values.mean()) / values.std()
        x, y = values.ravel(), (operators[band - 1] @ values).ravel()
        slope, ends = x @ y / (x @ x), np.array([x.min(), x.max()])
        (line,) = ax.plot(ends, y.mean() + slope * ends, label=f"{label}: slope {slope:.3f}")
        shown = np.random.default_rng(0).permutation(len(x))[:5_000]
        ax.scatter(x[shown], y[shown], s=9, alpha=0.35, linewidths=0, color=line.get_color())
    for draw in (ax.axhline, ax.axvline):
        draw(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set(xlabel="Standardised residual", ylabel="Its spatial lag")
    ax.legend(frameon=False)
    return ax


@documented
def plot_map(
    model: Any,
    geometry: Any,
    what: Literal["fixed_effects", "random_effects", "sigma2_i", "u", "e_filtered", "predy"] = "u",
    *,
    unit: str | None = None,
    period: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Map a model's unit effects, unit variances, residuals or fitted values.

    Parameters
    ----------
    model : Model
        A fitted model.
    geometry : GeoDataFrame
        The map, matched to the model by id. Shapes that the model lacks are grey.
    what : {"u", "e_filtered", "predy", "fixed_effects", "random_effects", "sigma2_i"}
        What to show.
    unit : str, optional
        The column of `geometry` with the ids; by default its index.
    period : optional
        The period of a panel's residuals or fitted values; by default the last.
    {axes}
    **style
        Passed to ``GeoDataFrame.plot``, such as ``cmap`` or ``scheme``.

    {returns_axes}
    """
    values, title = _mapped_values(fit_of(model), what, period)
    if unit is not None and unit not in [*geometry.columns, geometry.index.name]:
        raise InputError(
            f"geometry has no column {unit!r}. Its columns are {few(geometry.columns, 12)}."
        )
    ids = geometry.index if unit in (None, geometry.index.name) else pd.Index(geometry[unit])
    positions = locate(ids, values.index)
    absent = values.index[np.setdiff1d(np.arange(len(values)), positions)]
    # Part of the map may be drawn, but not one with both unknown shapes and absent units.
    if len(absent) and (positions < 0).any():
        raise InputError(
            f"The map has no shape for the units {few(absent)}. Name its column of ids with unit=."
        )
    shown = np.where(positions >= 0, values.to_numpy()[positions], np.nan)
    defaults: dict[str, Any] = {"legend": True, "edgecolor": "0.5", "linewidth": 0.3}
    if "scheme" not in style:
        defaults["legend_kwds"] = {"shrink": 0.7}
        if what in ("u", "e_filtered", "random_effects"):
            limit = float(np.nanmax(np.abs(shown)))
            defaults |= {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    if (positions < 0).any():
        defaults["missing_kwds"] = {"color": "0.85"}
    ax = _axes(ax, 4.5)
    geometry.geometry.to_frame().assign(_shown=shown).plot("_shown", ax=ax, **(defaults | style))
    ax.set_title(_text(title))
    ax.set_axis_off()
    return ax


def _mapped_values(fit: Fit, what: str, period: Any) -> tuple[pd.Series, str]:
    by_unit = (
        {"random_effects": (tables.random_effects, "Random effects")} if fit.components else {}
    )
    if fit.effects.units:
        by_unit["fixed_effects"] = tables.fixed_effects, "Fixed effects"
        by_unit["sigma2_i"] = tables.unit_variances, "Error variances"
    by_row = {"u": "Residuals", "e_filtered": "Filtered residuals", "predy": "Fitted values"}
    check_choice("what", what, (*by_row, *by_unit))
    if what in by_unit:
        return by_unit[what][0](fit), by_unit[what][1]
    values = tables.fitted(fit)[what]
    if values.index.nlevels == 1:
        return values, by_row[what]
    periods = fit.panel.labels.axes(fit.skipped)[1]
    position = len(periods) - 1 if period is None else periods.get_indexer([period])[0]
    if position < 0:
        raise InputError(
            f"The model has no residuals for period {period!r}; it has {few(periods, 12)}."
        )
    rows = slice(position * fit.panel.n, (position + 1) * fit.panel.n)
    return values.iloc[rows].droplevel(1), f"{by_row[what]}, period {periods[position]}"
