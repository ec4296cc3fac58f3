"""Specification tests on OLS residuals, for choosing a panel model before fitting one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from formulaic.utils.context import capture_context

from ..core.arrays.threads import Array
from ..estimators.common.lags_of_y import lags_of_y_in_x
from ..exceptions import InputError
from ..inputs.assembly.panel import Form, Panel
from ..inputs.assembly.prepare import prepare
from ..inputs.assembly.rounding_rank import check_rank_at_own_precision
from ..inputs.formula.request import Request
from ..inputs.options import check_values
from ..inputs.table_types import as_pandas
from ..messages import warn_user
from .balanced_statistics import balanced_tests
from .general_statistics import general_tests
from .table_rows import COLUMNS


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
        # `x` is then the table, and the formula may use the caller's own functions.
        y = Request(y, as_pandas(x), unit, time, capture_context(1) or {}, reference_levels=True)
    options = {"ids": ids, "yend": None, "q": None, "time_effects": time_effects}
    form = Form(lags=False, gaps=True)
    panel = prepare(y, x, w, options, form)
    if panel.yend:
        raise InputError(
            "These tests rest on OLS, so the formula cannot have endogenous regressors. "
            "Test the reduced form, with the instruments in their place."
        )
    check_rank_at_own_precision(panel, panel.effects)
    for warning in [*panel.labels.warnings, *lags_of_y_in_x(panel, form)]:
        warn_user(warning)

    panel, observed = _without_empty_periods(panel)
    if observed.all() and panel.t > 1 and not time_effects and not robust:
        rows = balanced_tests(panel)
    else:
        rows = general_tests(panel, observed, clustered=bool(robust))
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="test"), COLUMNS)
    return table.astype({"df": float})


def _without_empty_periods(panel: Panel) -> tuple[Panel, Array]:
    """The panel in the periods that have a complete cell, and which of its cells are complete.

    Periods that only supply a formula's lags are no gaps.
    """
    observed = np.isfinite(panel.y)
    for column in panel.x:
        observed &= np.isfinite(column)
    used = observed.any(axis=0)
    if used.all():
        return panel, observed
    x = [column[:, used] for column in panel.x]
    return replace(panel, y=panel.y[:, used], x=x), observed[:, used]
