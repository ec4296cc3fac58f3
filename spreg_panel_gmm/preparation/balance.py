"""Make a panel balanced, and its weights match."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from libpysal.graph import Graph
from libpysal.weights import W
from scipy import sparse

from ..core.arrays.threads import Array
from ..core.spatial.operators import Operator
from ..exceptions import BiasWarning, InputError
from ..inputs.assembly.input_warnings import misspelt_links
from ..inputs.assembly.numbering import part_of_numbered_map
from ..inputs.data.reader import labelled
from ..inputs.data.row_placement import check_empty_cells
from ..inputs.labels.unit_ids import locate
from ..inputs.options import check_choice
from ..inputs.table_types import as_pandas
from ..inputs.weights.checks import was_row_standardised
from ..inputs.weights.libpysal_graphs import as_graph
from ..inputs.weights.read_weights import by_label, read_weights
from ..inputs.weights.unit_alignment import NEEDS_IDS, remedy_for_other_ids
from ..messages import few, warn_user
from ..thresholds import inputs as thresholds


@dataclass(frozen=True, repr=False)
class BalanceReport:
    """What `balance_panel` dropped and changed.

    Attributes
    ----------
    units, periods : list
        The units and the periods that were incomplete.
    not_in_weights, not_in_data : list
        The units that only the data, or only the weights, had.
    islands : list
        The units that lost all their neighbours.
    restandardised : bool
        Whether row-standardised weights were standardised again.
    """

    units: list[Any]
    periods: list[Any]
    not_in_weights: list[Any]
    not_in_data: list[Any]
    islands: list[Any]
    restandardised: bool

    def __repr__(self) -> str:
        parts = {
            "Incomplete units dropped": self.units,
            "Incomplete periods dropped": self.periods,
            "Units dropped as the weights lack them (check their spelling)": self.not_in_weights,
            "Units dropped as the data lack them": self.not_in_data,
            "New islands": self.islands,
        }
        lines = [f"{heading}: {few(labels, 8)}" for heading, labels in parts.items() if labels]
        if self.restandardised:
            lines.append("The weights were row-standardised again.")
        return "\n".join(lines) or "Nothing was dropped."


class BalancedPanel(NamedTuple):
    """The result of `balance_panel`, which unpacks as ``data, w, report``."""

    data: pd.DataFrame
    w: Any
    report: BalanceReport


def balance_panel(
    data: pd.DataFrame,
    w: Any,
    *,
    unit: Any = None,
    time: Any = None,
    columns: Sequence[str] | None = None,
    drop: Literal["units", "periods"] = "units",
    ids: Any = None,
) -> BalancedPanel:
    """Drop incomplete units or periods from a long table, and subset the weights to match.

    Prefer `GM_Panel`, which takes the gaps as they are. A dropped unit still affects its
    neighbours, so dropping it biases ρ and λ towards zero: with 5% of the cells of six
    periods missing at random, a quarter of the units go, and a true 0.5 comes out near 0.39.
    With 20% missing it comes out near 0.2. A `BiasWarning` is raised when the kept units
    lose over 5% of their weights. Dropping periods costs only precision in a static model.
    Weights that were row-standardised are standardised again.

    Parameters
    ----------
    data : DataFrame
        One row per unit and period. It is not changed.
    w : weights, list or dict
        The weights. They are not changed.
    unit, time : str, optional
        The columns that identify the rows. By default the index does.
    columns : list of str, optional
        The variables that must be present and finite; by default all.
    drop : {"units", "periods"}
        What to give up. Units and periods with no complete row go in either case.
    ids : sequence, optional
        The units in the weights' order, if the weights lack the data's ids.

    Returns
    -------
    BalancedPanel
        ``data`` has the kept rows, in pandas. ``w`` has the kept units, as ``W`` if it came so
        and otherwise as ``Graph``. ``report`` says what was dropped.

    Examples
    --------
    >>> from spreg_panel_gmm import balance_panel, datasets
    >>> panel = datasets.load_mexico()
    >>> data, w, report = balance_panel(panel.data.drop(("Colima", 1950)), panel.w)
    >>> report
    Incomplete units dropped: 'Colima'
    The weights were row-standardised again.
    """
    check_choice("drop", drop, ("units", "periods"))
    table = as_pandas(data)
    index = labelled(table, unit, time, panel=True)
    weights = read_weights(w, ids=ids, data_rows=index)
    known = weights.units.known
    if known is None:
        raise InputError(NEEDS_IDS)
    rows = _locate_rows(index, known)
    check_empty_cells(len(index), int(rows.in_data.sum()), rows.periods, len(known))
    rows_by_unit = np.bincount(rows.unit[rows.placed], minlength=len(known))
    doubts = [*part_of_numbered_map(weights, rows_by_unit), *misspelt_links(weights, rows_by_unit)]
    for warning in [*weights.warnings, *doubts]:
        warn_user(warning)

    complete_cells = np.zeros((len(known), len(rows.periods)), dtype=bool)
    usable = rows.placed & _complete_rows(table, columns)
    complete_cells[rows.unit[usable], rows.period[usable]] = True
    keep_units, keep_periods = _choose(complete_cells, drop)

    subsets = [_subset(operator, known, keep_units) for operator in weights.lag.values()]
    lost_share = max(subset.lost_share for subset in subsets)
    if lost_share > thresholds.HARMLESS_LOST_WEIGHT:
        message = _bias_message(keep_units, lost_share, unit, time, ids)
        warn_user(BiasWarning(message))

    new_islands = np.any([subset.new_islands for subset in subsets], axis=0)
    report = BalanceReport(
        units=known[rows.in_data & ~keep_units].tolist(),
        periods=rows.periods[~keep_periods].tolist(),
        not_in_weights=rows.not_in_weights.tolist(),
        not_in_data=known[~rows.in_data].tolist(),
        islands=known[keep_units][new_islands].tolist(),
        restandardised=any(subset.restandardised for subset in subsets),
    )
    keep_rows = rows.placed & keep_units[rows.unit] & keep_periods[rows.period]
    graphs = [subset.graph for subset in subsets]
    source = data if isinstance(data, pd.DataFrame) else table
    return BalancedPanel(source.loc[keep_rows].copy(), _in_form_of(w, graphs), report)


@dataclass(frozen=True)
class _LocatedRows:
    """Where the rows of a long table belong.

    `unit` has each row's position in the weights and `period` its position in `periods`, or −1.
    `in_data` marks the weights' units that have a row, and `not_in_weights` lists the other ids.
    """

    unit: Array
    period: Array
    periods: pd.Index
    in_data: Array
    not_in_weights: pd.Index

    @property
    def placed(self) -> Array:
        """Which rows have both a unit of the weights and a period."""
        return (self.unit >= 0) & (self.period >= 0)


class _WeightsSubset(NamedTuple):
    """One matrix on the units that stay.

    `lost_share` is the share of those units' weights that went to the dropped ones, and
    `new_islands` marks those that lost every neighbour.
    """

    graph: Graph
    lost_share: float
    new_islands: Array
    restandardised: bool


def _locate_rows(index: pd.Index, known: pd.Index) -> _LocatedRows:
    unit_codes, data_ids = pd.factorize(index.get_level_values(0))
    period_codes, periods = pd.factorize(index.get_level_values(1))
    positions = locate(data_ids, known)
    if (positions < 0).all():
        raise InputError(
            f"None of the data's ids ({few(data_ids, 3)}) is in the weights. "
            f"{remedy_for_other_ids(data_ids, known)}"
        )
    rows = _LocatedRows(
        unit=np.where(unit_codes < 0, -1, positions[unit_codes]),
        period=period_codes,
        periods=periods,
        in_data=np.isin(np.arange(len(known)), positions),
        not_in_weights=data_ids[positions < 0],
    )
    repeated = pd.MultiIndex.from_arrays([rows.unit, rows.period]).duplicated() & rows.placed
    if repeated.any():
        raise InputError(
            f"data has duplicate (unit, period) rows: {few(index[repeated])}. "
            "Keep one row for each."
        )
    return rows


def _complete_rows(data: pd.DataFrame, columns: Sequence[str] | None) -> Array:
    """Which rows have a finite value in each of the columns; None means all of them."""
    if columns is not None:
        names = [columns] if isinstance(columns, str) else list(columns)
        unknown = [name for name in names if name not in data.columns]
        if unknown:
            raise InputError(
                f"data has no column {few(unknown)}. Its columns are {few(data.columns, 12)}."
            )
        data = data[names]
    numbers = data.select_dtypes("number").to_numpy(dtype=float, na_value=np.nan)
    return data.notna().all(axis=1).to_numpy() & np.isfinite(numbers).all(axis=1)


def _choose(complete_cells: Array, drop: str) -> tuple[Array, Array]:
    """Which units and which periods stay, so that all their (N, T) cells are complete."""
    keep_units = np.asarray(complete_cells.any(axis=1))
    keep_periods = np.asarray(complete_cells.any(axis=0))
    if drop == "units":
        keep_units &= complete_cells[:, keep_periods].all(axis=1)
    else:
        keep_periods &= complete_cells[keep_units].all(axis=0)
    if keep_units.sum() < 2 or keep_periods.sum() < 2:
        raise InputError(
            f"Dropping incomplete {drop} leaves {keep_units.sum()} unit(s) and "
            f"{keep_periods.sum()} period(s). Name your variables in columns=, or change drop=."
        )
    return keep_units, keep_periods


def _subset(operator: Operator, ids: pd.Index, keep: Array) -> _WeightsSubset:
    matrix = sparse.csr_array(operator.matrix)[keep][:, keep]
    weight_before = (abs(operator.matrix) @ np.ones(len(ids)))[keep].sum()
    lost_share = 1 - abs(matrix).sum() / weight_before if weight_before else 0.0
    neighbour_counts = np.diff(matrix.indptr)
    new_islands = operator.linked[keep] & (neighbour_counts == 0)
    restandardised = not keep.all() and was_row_standardised(operator)
    if restandardised:
        matrix.data /= np.repeat(matrix.sum(axis=1), neighbour_counts)
    graph = as_graph(matrix, ids[keep], "R" if restandardised or operator.row_standardised else "O")
    return _WeightsSubset(graph, lost_share, new_islands, restandardised)


def _in_form_of(w: Any, graphs: list[Graph]) -> Any:
    """The graphs as the user gave the weights: alone, in a list or in a dict, and a W for a W."""
    converted = [
        graph.to_W() if isinstance(original, W) else graph
        for original, graph in zip(by_label(w).values(), graphs, strict=True)
    ]
    if isinstance(w, Mapping):
        return dict(zip(w, converted, strict=True))
    return converted if isinstance(w, list | tuple) else converted[0]


def _bias_message(keep_units: Array, lost_share: float, unit: Any, time: Any, ids: Any) -> str:
    arguments = ["formula", "data", "w"]
    if unit is not None:
        arguments += [f"unit={unit!r}", f"time={time!r}"]
    if ids is not None:
        arguments.append("ids=ids")
    return (
        f"Dropping {np.count_nonzero(~keep_units):,} of {len(keep_units):,} units takes "
        f"{lost_share:.0%} of the weights of those that remain, which biases rho and lambda "
        "towards zero by nearly that share. Keep the gaps instead, with the original data and "
        f"weights: GM_Panel.from_formula({', '.join(arguments)})."
    )
