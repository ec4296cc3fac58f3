"""Lists of weights for higher-order models."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from libpysal.graph import Graph
from scipy import sparse

from .exceptions import InputError
from .inputs.graphs import as_graph, graph_matrix
from .inputs.ids import id_list
from .inputs.options import check_choice
from .inputs.weights import read_weights


def weights_bands(
    source: Any,
    orders: int | None = None,
    *,
    distances: Sequence[float] | None = None,
    k: Sequence[int] | None = None,
    rook: bool = False,
    transform: str = "r",
    ids: Any = None,
) -> list[Graph]:
    """Build weights for bands of ever more distant neighbours, with no overlap.

    Give exactly one of `orders`, `distances` and `k`.

    Parameters
    ----------
    source : GeoDataFrame, GeoSeries, array of coordinates, or weights
        The units; a table's index gives their ids. Polygons count by their centroids
        for `distances` and `k`. Weights serve only `orders`, as the first order.
    orders : int, optional
        Contiguity of the orders 1 to this, by shortest path.
    distances : sequence of float, optional
        Each band's outer limit, in the units of the coordinates: [50, 100] gives
        (0, 50] and (50, 100].
    k : sequence of int, optional
        Each ring's last nearest neighbour: [4, 8] gives neighbours 1–4 and 5–8.
    rook : bool
        For polygons, rook instead of queen contiguity.
    transform : {"r", "b"}
        Row-standardised or binary weights.
    ids : sequence, optional
        The units' ids, if `source` has none.

    Returns
    -------
    list of libpysal.graph.Graph
        One per band, nearest first. A unit with no neighbour in a band is an island there.

    Examples
    --------
    >>> from spreg_panel_gmm import GM_ErrorEC, datasets, weights_bands
    >>> panel = datasets.load_st_louis()
    >>> bands = weights_bands(panel.geometry, orders=2)
    >>> GM_ErrorEC.from_formula("HR ~ RDAC + PE", panel.data, bands).name_z[3:5]
    ['lambda[1]', 'lambda[2]']
    """
    if sum(choice is not None for choice in (orders, distances, k)) != 1:
        raise InputError("Give exactly one of orders=, distances= and k=.")
    check_choice("transform", transform.lower(), ("r", "b"))
    if orders is not None:
        labels, reached = _by_contiguity(source, orders, rook, ids)
    else:
        labels, reached = _by_distance(source, distances, k, ids)

    bands, inner = [], sparse.identity(len(labels), format="csr")
    for number, within in enumerate(reached, start=1):
        band = sparse.csr_array(within - within.multiply(inner))
        band.eliminate_zeros()
        if not band.nnz:
            raise InputError(f"Band {number} has no links. Use fewer or wider bands.")
        inner = inner + band
        if transform.lower() == "r":
            counts = np.diff(band.indptr)
            band.data /= np.repeat(counts, counts)
        bands.append(as_graph(band, labels, transform.upper()))
    return bands


def _binary(matrix: Any) -> sparse.csr_array:
    return sparse.csr_array(sparse.csr_array(matrix) != 0, dtype=float)


def _by_contiguity(source: Any, orders: int, rook: bool, ids: Any) -> tuple[pd.Index, list[Any]]:
    """The units within 1, 2, … steps of each other."""
    if not isinstance(orders, Integral) or orders < 1:
        raise InputError(f"orders must be a whole number, 1 or more; got {orders!r}.")
    if hasattr(source, "geometry"):
        ids = source.index if ids is None else ids
        source = Graph.build_contiguity(source.geometry.reset_index(drop=True), rook=rook)
    weights = read_weights(source, ids=ids)
    first = _binary(next(iter(weights.lag.values())).matrix)
    reached = [first]
    for _ in range(orders - 1):
        reached.append(_binary(reached[-1] + reached[-1] @ first))
    return weights.units.labels, reached


def _by_distance(source: Any, distances: Any, k: Any, ids: Any) -> tuple[pd.Index, list[Any]]:
    """The units within each distance, or among each number of nearest neighbours."""
    limits = np.atleast_1d(k if distances is None else distances).tolist()
    if not limits or any(a >= b for a, b in pairwise([0, *limits])):
        raise InputError(f"The bands' limits must be positive and increasing; got {limits}.")
    if hasattr(source, "geometry"):
        if source.crs is not None and source.crs.is_geographic:
            raise InputError(
                "Distances in degrees of longitude and latitude are not distances on the ground. "
                "Project the map first, as with to_crs(source.estimate_utm_crs())."
            )
        ids = source.index if ids is None else ids
        source = source.geometry.centroid.get_coordinates()
    elif isinstance(source, pd.DataFrame):
        ids = source.index if ids is None else ids
    if np.ndim(source) != 2 or np.shape(source)[1] != 2:
        raise InputError(
            "Bands by distance need a GeoDataFrame, or an (N, 2) array of coordinates."
        )
    points = np.asarray(source, dtype=float)
    labels = pd.RangeIndex(len(points)) if ids is None else id_list(ids)
    if len(labels) != len(points) or labels.has_duplicates:
        raise InputError(f"The {len(points)} units need as many ids, with no duplicates.")
    if distances is not None:
        return labels, [_binary(graph_matrix(Graph.build_distance_band(points, d))) for d in limits]
    if limits[-1] >= len(points) or not all(isinstance(count, int) for count in limits):
        raise InputError(f"k must hold whole numbers below the {len(points)} units; got {limits}.")
    # Ranking the neighbours of one search keeps each ring's size when distances tie.
    nearest = graph_matrix(Graph.build_knn(points, limits[-1]))
    neighbours = nearest.indices.reshape(len(points), -1)
    lengths = np.linalg.norm(points[neighbours] - points[:, None], axis=2)
    ranks = np.argsort(np.argsort(lengths, axis=1, kind="stable"), axis=1).ravel()
    pattern = (nearest.indices, nearest.indptr)
    return labels, [
        _binary(sparse.csr_array((ranks < c, *pattern), shape=nearest.shape)) for c in limits
    ]
