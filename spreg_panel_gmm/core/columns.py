"""Passes over lists of columns: Gram matrices, combinations and panel transforms."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Columns = Sequence[Array]

_In = TypeVar("_In")
_Out = TypeVar("_Out")

# Below this many numbers per task, starting a thread costs more than it saves.
_THREADED_SIZE = 300_000
# Gram matrices are summed over chunks that fit the cache, in pieces small
# enough for BLAS to use its single-threaded kernels for thin matrices.
_CHUNK = 16_384
_PIECE = 512


def _workers() -> int:
    # joblib and most schedulers set OMP_NUM_THREADS to a worker's share of the cores.
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    if allowed.isdigit():
        return max(int(allowed), 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 4)


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    # Kept, as new threads start cold; and kept by process, as threads do not survive a fork.
    return ThreadPoolExecutor(workers, thread_name_prefix=__name__)


def each(function: Callable[[_In], _Out], items: Iterable[_In], size: int) -> list[_Out]:
    """Map `function` over `items`, in threads if each task touches many numbers."""
    items = list(items)
    serial = size < _THREADED_SIZE or len(items) < 2 or _workers() == 1
    # A task that waited for others in the same pool could wait for ever.
    if serial or threading.current_thread().name.startswith(__name__):
        return [function(item) for item in items]
    return list(_pool(_workers(), os.getpid()).map(function, items))


def spans(length: int, step: int) -> list[slice]:
    """Consecutive slices of at most `step` that cover `length`."""
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def identity(size: int, most: int) -> Iterator[Array]:
    """The columns of an identity matrix, in blocks of at most `most`."""
    for span in spans(size, max(most, 1)):
        yield np.eye(size, span.stop - span.start, -span.start)


def gram(left: Columns, right: Columns | None = None, weights: Array | None = None) -> Array:
    """Inner products of all pairs of columns, optionally with a weight per unit."""
    others = left if right is None else right
    if not len(left) or not len(others):
        return np.zeros((len(left), len(others)))
    size, periods = left[0].size, left[0].shape[1]
    if size <= _CHUNK:
        first = np.array(left).reshape(len(left), size)
        second = first if right is None else np.array(right).reshape(len(right), size)
        return first @ (second if weights is None else second * np.repeat(weights, periods)).T
    flat_left = [column.reshape(-1) for column in left]
    flat_right = None if right is None else [column.reshape(-1) for column in right]
    # Pair by pair needs no copies, which wins for a few columns or for ones that fit the cache.
    if weights is None and len(left) * len(others) <= (4 if size > _THREADED_SIZE else 400):
        return _gram_by_pairs(flat_left, flat_right or flat_left, size)
    flat_weights = None if weights is None else np.repeat(weights, periods)
    parts = each(
        lambda span: _gram_of_span(flat_left, flat_right, flat_weights, span),
        spans(size, 16 * _CHUNK),
        size,
    )
    return sum(parts[1:], parts[0])


def _gram_by_pairs(left: Columns, right: Columns, size: int) -> Array:
    # On long columns BLAS would wake its threads, which then compete with ours.
    dot = np.dot if size <= _THREADED_SIZE else partial(np.einsum, "i,i->")
    total = np.empty((len(left), len(right)))
    for i, j in np.ndindex(total.shape):
        total[i, j] = total[j, i] if left is right and j < i else dot(left[i], right[j])
    return total


def _gram_of_span(
    left: Columns, right: Columns | None, weights: Array | None, span: slice
) -> Array:
    first = np.empty((len(left), _CHUNK))
    second = np.empty((len(left if right is None else right), _CHUNK))
    total = np.zeros((len(first), len(second)))
    for start in range(span.start, span.stop, _CHUNK):
        chunk = slice(start, min(start + _CHUNK, span.stop))
        _fill(first, left, chunk)
        if right is None:
            second[:] = first
        else:
            _fill(second, right, chunk)
        if weights is not None:
            second[:, : chunk.stop - start] *= weights[chunk]
        if total.size > 1_900:
            total += first @ second.T
        else:
            pieces = first.reshape(len(first), -1, _PIECE).transpose(1, 0, 2)
            total += (pieces @ second.reshape(len(second), -1, _PIECE).transpose(1, 2, 0)).sum(0)
    return total


def _fill(buffer: Array, columns: Columns, chunk: slice) -> None:
    length = chunk.stop - chunk.start
    for row, column in zip(buffer, columns, strict=True):
        row[:length] = column[chunk]
    buffer[:, length:] = 0.0


def combine(columns: Columns, coefficients: Sequence[float] | Array) -> Array:
    """The linear combination of at least one column, as a new column."""
    shape, size = columns[0].shape, columns[0].size
    if size <= _CHUNK:
        return (np.asarray(coefficients) @ np.array(columns).reshape(-1, size)).reshape(shape)
    flat = [column.reshape(-1) for column in columns]
    total = np.empty(size)

    def add_up(span: slice) -> None:
        part = np.multiply(flat[0][span], coefficients[0], out=total[span])
        for column, coefficient in zip(flat[1:], coefficients[1:], strict=True):
            part += coefficient * column[span]

    each(add_up, spans(size, 4 * _CHUNK), size)
    return total.reshape(shape)


def residual(y: Array, regressors: Columns, coefficients: Array) -> Array:
    """`y` less the combination of the regressors."""
    return combine([y, *regressors], np.concatenate([[1.0], -coefficients]))


def unit_products(left: Array, right: Array) -> Array:
    """Each unit's sum over the periods of the product of two columns, shape (N,)."""
    return np.einsum("it,it->i", left, right)


def unit_means(column: Array) -> Array:
    """Each unit's mean over the periods, shape (N, 1)."""
    return np.einsum("it->i", column)[:, None] / column.shape[1]


def within(columns: Columns) -> list[Array]:
    """Deviations from the unit means."""
    return each(lambda c: c - unit_means(c), columns, columns[0].size) if len(columns) else []


def between(columns: Columns) -> list[Array]:
    """Unit means times √T, so that within and between Gram matrices sum to the total."""
    return [unit_means(column) * np.sqrt(column.shape[1]) for column in columns]


def project_out(columns: Columns, basis: Array | None) -> list[Array]:
    """Remove from every period its projection on an orthonormal (N, r) `basis`."""
    if basis is None:
        return list(columns)
    return [column - basis @ (basis.T @ column) for column in columns]


def from_long(values: Array, n_units: int) -> list[Array]:
    """Copy (N·T, k) values, stacked period by period, into k columns."""
    stacked = values.reshape(len(values) // n_units, n_units, values.shape[1])
    columns = [np.empty(stacked.shape[1::-1]) for _ in range(values.shape[1])]

    def transpose(group: slice) -> None:
        for start in range(group.start, group.stop, 2_048):
            units = slice(start, min(start + 2_048, group.stop))
            for j, column in enumerate(columns):
                column[units] = stacked[:, units, j].T

    each(transpose, spans(n_units, 32_768), values.size)
    return columns


def to_long(columns: Columns) -> Array:
    """Stack at least one column period by period, shape (N·T, k)."""
    return np.stack([column.T for column in columns], axis=-1).reshape(-1, len(columns))
