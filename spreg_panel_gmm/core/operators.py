"""Spatial lags and filters, behind one small interface."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from . import blocks
from .blocks import Array, each
from .columns import Columns
from .deferred import Column, Deferred, stored, worth_deferring
from .inverses import Factorised, Iterated
from .locality import Order, Walk, renumbered

# Dense storage is the faster one for this few units, or this share of links.
DENSE_UNITS = 128
_DENSE_SHARE = 0.15


class LinearMap(Protocol):
    """An N×N map that acts on every period of a column."""

    def __matmul__(self, values: Array) -> Array: ...

    @property
    def T(self) -> LinearMap: ...


def is_dense(matrix: Any) -> bool:
    """Whether a matrix is stored with its zeros."""
    return isinstance(matrix, np.ndarray)


def densify(matrix: Any) -> Array:
    """The matrix with its zeros. Callers keep this to small or nearly full matrices."""
    return matrix if is_dense(matrix) else matrix.toarray()


def _with_entries(matrix: sparse.csr_array, entries: Array) -> sparse.csr_array:
    """Other entries on the same pattern, which is shared and so must not be sorted in place."""
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def squared_entries(matrix: sparse.csr_array) -> sparse.csr_array:
    return _with_entries(matrix, matrix.data**2)


def row_sums_of_product(left: Any, right: Any) -> Array:
    """Row sums of the elementwise product, which is the diagonal of left·right′."""
    if is_dense(left) and is_dense(right):
        return np.einsum("ij,ij->i", left, right)
    product = right.multiply(left) if is_dense(left) else left.multiply(right)
    return product @ np.ones(product.shape[1])


class Operator:
    """An explicit N×N matrix, stored dense or sparse, whichever is faster."""

    def __init__(self, matrix: Any) -> None:
        self.n: int = matrix.shape[0]
        links = np.count_nonzero(matrix) if is_dense(matrix) else matrix.nnz
        self.links = int(links)
        self.dense = self.n <= DENSE_UNITS or links > _DENSE_SHARE * self.n**2
        self.matrix: Any = densify(matrix) if self.dense else _compact(matrix)

    def __matmul__(self, values: Array) -> Array:
        if values.ndim == 2 and self.compiles and blocks.is_large(values):
            return replace(Deferred.of(values), walk=self.walk, own=0.0, other=1.0).stored()
        return self._plain @ values

    def __getstate__(self) -> dict[str, Any]:
        derived = ("T", "walk", "_reordered")
        return {key: value for key, value in vars(self).items() if key not in derived}

    @property
    def _plain(self) -> Any:
        return self.matrix

    @property
    def compiles(self) -> bool:
        """Whether the compiled lag takes this matrix."""
        return not self.dense and self.links < 2**31

    @cached_property
    def T(self) -> Operator:
        return _Transposed(self)

    @cached_property
    def walk(self) -> Walk:
        return Walk.of(self.matrix)

    @property
    def order(self) -> Order | None:
        """A better order of the units for products, if there is one."""
        return None if self.dense else self.walk.order

    @property
    def local(self) -> Operator:
        """The matrix in its `order`."""
        # Keeping a link to itself would delay freeing it.
        return self._reordered if self.order else self

    @cached_property
    def _reordered(self) -> Operator:
        return self.in_order(self.order)

    def in_order(self, order: Order | None) -> Operator:
        if order is None:
            return self
        rows = self.walk.rows if order is self.order else self.matrix[order.units]
        return _in_own_order(renumbered(rows, order.places))

    @cached_property
    def diagonal(self) -> Array:
        return np.array(self.matrix.diagonal())

    @cached_property
    def row_sums(self) -> Array:
        return self.matrix @ np.ones(self.n)

    @cached_property
    def _nonnegative(self) -> bool:
        entries = self.matrix if self.dense else self.matrix.data
        return bool(entries.size and entries.min() >= 0)

    @property
    def _absolute_sums(self) -> Array:
        return self.row_sums if self._nonnegative else abs(self.matrix) @ np.ones(self.n)

    @cached_property
    def linked(self) -> Array:
        """Which units have a neighbour."""
        return self._absolute_sums > 0

    @property
    def row_standardised(self) -> bool:
        return bool(np.allclose(self.row_sums[self.linked], 1, atol=1e-6))

    @cached_property
    def scale(self) -> float:
        """The mean absolute row sum of the units with neighbours; exactly 1 if standardised."""
        sums = self._absolute_sums
        mean = float(sums[sums > 0].mean()) if sums.any() else 1.0
        return 1.0 if abs(mean - 1) < 1e-6 else mean

    @cached_property
    def radius(self) -> float:
        """The spectral radius; for a nilpotent matrix, the largest absolute row sum."""
        if self._nonnegative:
            sums = self.row_sums
            largest = float(sums.max())
            # Rounding, as in weights read from a text file, must not move the bound off 1.
            level = sums >= largest * (1 - 1e-6)
            if (
                level.all()
                or (self.matrix @ level.astype(float) >= largest * (1 - 1e-6))[level].all()
            ):
                return 1.0 if abs(largest - 1) < 1e-6 else largest
        return spectral_radius(self.matrix) or float(abs(self.matrix).sum(axis=1).max())


class _Transposed(Operator):
    """A view for products; the rearranged matrix is built only if it is read."""

    def __init__(self, source: Operator) -> None:
        self.n, self.links, self.dense = source.n, source.links, source.dense
        self._view = source.matrix.T
        # The source keeps this view; a strong link back would delay freeing both.
        self._source = weakref.ref(source)

    def __matmul__(self, values: Array) -> Array:
        if values.size == self.n and self.compiles and blocks.is_large(values):
            return self.T.walk.transposed_times(values)  # one vector does not repay rearranging
        return super().__matmul__(values)

    @property
    def _plain(self) -> Any:
        return self._view

    @cached_property
    def walk(self) -> Walk:
        if (order := self.order) is None:
            return Walk(self.matrix)
        return Walk(renumbered(self.local.matrix, order.units), order)

    @property
    def order(self) -> Order | None:
        return self.T.order

    @cached_property
    def _reordered(self) -> Operator:
        return self.T.local.T

    @cached_property
    def matrix(self) -> Any:
        return self._view if self.dense else self._view.tocsr()

    @property
    def T(self) -> Operator:
        return self._source() or Operator(self._view.T)

    @property
    def radius(self) -> float:
        return self.T.radius


def _in_own_order(matrix: Any) -> Operator:
    found = Operator(matrix)
    found.walk = Walk(found.matrix)
    return found


def _compact(matrix: Any) -> sparse.csr_array:
    """In the types that the compiled loops take."""
    found = sparse.csr_array(matrix, dtype=float)
    index = np.int32 if found.nnz < 2**31 else np.int64
    found.indices = np.ascontiguousarray(found.indices, index)
    found.indptr = np.ascontiguousarray(found.indptr, index)
    found.data = np.ascontiguousarray(found.data)
    return found


def _cycles_only(matrix: Any) -> Any:
    """Without the links that lie on no cycle, which add only eigenvalues of zero.

    ARPACK returns noise for long chains of them, as along rivers.
    """
    if is_dense(matrix) and np.array_equal(matrix != 0, matrix.T != 0):
        return matrix
    links = sparse.coo_array(matrix)
    links.eliminate_zeros()
    count, parts = csgraph.connected_components(links, connection="strong")
    inside = parts[links.row] == parts[links.col]
    if count == 1 or inside.all():
        return matrix
    kept = np.unique(links.row[inside])
    cycles = sparse.csr_array(
        (links.data[inside], (links.row[inside], links.col[inside])), links.shape
    )
    return cycles[kept][:, kept]


def has_cycle(matrix: Any) -> bool:
    links = sparse.csr_array(matrix)
    return bool(csgraph.connected_components(links, connection="strong")[0] < links.shape[0])


def spectral_radius(matrix: Any, *, precise: bool = False) -> float:
    """The spectral radius of a matrix or LinearOperator: to about four digits, or `precise`."""
    if matrix.shape[0] > 100 and (is_dense(matrix) or sparse.issparse(matrix)):
        matrix = _cycles_only(matrix)
    n = matrix.shape[0]
    if n <= 100:
        return float(np.abs(linalg.eigvals(matrix @ np.identity(n))).max()) if n else 0.0
    start = 1 + 0.01 * np.cos(np.arange(n))
    try:
        accuracy = {"tol": 1e-3 if n > 2_000 else 1e-6, "maxiter": 30}
        accuracy = {"tol": 1e-9, "maxiter": 1_000} if precise else accuracy
        values = sparse_linalg.eigs(matrix, k=1, v0=start, return_eigenvectors=False, **accuracy)
        return float(np.abs(values).max())
    except sparse_linalg.ArpackError:
        # Many eigenvalues of one modulus defeat ARPACK; growth under powers does not mind.
        growth = []
        for _ in range(200):
            start = matrix @ start
            growth.append(float(np.linalg.norm(start)))
            if growth[-1] == 0:
                return 0.0
            start /= growth[-1]
        return float(np.exp(np.mean(np.log(growth[100:]))))


def weighted_sum(operators: Sequence[Operator], coefficients: Sequence[float] | Array) -> Any:
    """The matrix Σ cᵣWᵣ of at least one operator."""
    dense = any(operator.dense for operator in operators)
    terms = [
        float(c) * densify(operator.matrix)
        if dense
        else _with_entries(operator.matrix, c * operator.matrix.data)
        for operator, c in zip(operators, coefficients, strict=True)
    ]
    return sum(terms[1:], terms[0])


def apply(operator: LinearMap, columns: Columns) -> list[Array]:
    """Apply a map to each column."""
    if not len(columns) or (isinstance(operator, Filter) and not operator.operators):
        return [stored(column) for column in columns]
    n, periods = columns[0].shape
    if _as_one_lag(operator, columns[0]):
        return [stored(column) for column in defer(operator, columns)]
    if isinstance(operator, Operator) and operator.dense and n <= DENSE_UNITS:
        return list(operator.matrix @ np.array(columns))
    iterated = isinstance(operator, Iterated)
    joint = periods == 1 and (iterated or (n >= blocks.LARGE_UNITS and len(columns) >= 4))
    if len(columns) > 1 and (joint or getattr(operator, "dense", False)):
        # One product for all the columns reads the matrix once.
        stacked = operator @ np.concatenate(columns, axis=1)
        return list(np.ascontiguousarray(stacked.reshape(n, -1, periods).transpose(1, 0, 2)))
    # A large series has threads of its own, and several at once would only take more memory.
    size = 0 if iterated and blocks.is_large(columns[0]) else columns[0].size
    return each(lambda column: operator @ stored(column), columns, size)


def _as_one_lag(spatial: LinearMap, column: Column) -> tuple[Operator, float, float] | None:
    """W, a and b, if the map is aI + bW and this column can be deferred."""
    if isinstance(spatial, Filter) and len(spatial.operators) == 1:
        w, own, other = spatial.operators[0], 1.0, -float(spatial.coefficients[0])
    elif isinstance(spatial, Operator):
        w, own, other = spatial, 0.0, 1.0
    else:
        return None
    return (w, own, other) if w.compiles and worth_deferring(column) else None


def _unlagged(column: Column) -> Deferred:
    found = Deferred.of(column)
    return Deferred(found.stored()) if found.walk else found


def defer(spatial: LinearMap, columns: Columns) -> list[Column]:
    """As `apply`, but large lags are left to the pass that reads them."""
    if not len(columns) or (isinstance(spatial, Filter) and not spatial.operators):
        return list(columns)
    if (parts := _as_one_lag(spatial, columns[0])) is None:
        return list(apply(spatial, columns))
    (w, own, other), lags = parts, Lags()
    return [
        replace(c, walk=w.walk, own=own, other=other, offsets=lags.offsets(spatial, c))
        for c in map(_unlagged, columns)
    ]


def lag_with_gaps(operator: Operator, column: Array) -> Array:
    """The spatial lag, which is NaN exactly where a neighbour is."""
    # A sparse product touches only the links; a dense one would spread NaN by 0 × NaN.
    if not operator.dense or not (missing := np.isnan(column)).any():
        return apply(operator, [column])[0]
    lagged = operator @ np.where(missing, 0.0, column)
    lagged[np.abs(operator.matrix) @ missing > 0] = np.nan
    return lagged


class Filter:
    """The map I − Σ cᵣWᵣ."""

    def __init__(self, operators: Sequence[Operator], coefficients: Array) -> None:
        self.operators = list(operators)
        self.coefficients = np.asarray(coefficients, dtype=float)
        self.dense = any(operator.dense for operator in operators)

    def __matmul__(self, values: Array) -> Array:
        if values.ndim == 2 and _as_one_lag(self, values):
            return apply(self, [values])[0]
        result = values
        for operator, coefficient in zip(self.operators, self.coefficients, strict=True):
            term = operator @ values
            term *= -coefficient
            term += result
            result = term
        return result

    @property
    def T(self) -> Filter:
        return Filter([operator.T for operator in self.operators], self.coefficients)

    def time_effect(self, n: int) -> Array:
        """What the filter makes of a time effect, as an (N, 1) vector of length one."""
        effect = self @ np.ones((n, 1))
        return effect / np.linalg.norm(effect)

    def radius_bound(self) -> float:
        pairs = zip(self.operators, self.coefficients, strict=True)
        return float(sum(abs(c) * operator.radius for operator, c in pairs))

    def radius(self) -> float:
        """The spectral radius of Σ cᵣWᵣ, or a bound on it if that is below one."""
        bound = self.radius_bound()
        if bound < 1 or len(self.operators) == 1:
            return bound
        return spectral_radius(weighted_sum(self.operators, self.coefficients))

    def inverse(self, tolerance: float = 1e-10, *, dense: bool = False) -> LinearMap:
        """The inverse map: factorised for dense or few units, else iterated to `tolerance`."""
        if not self.coefficients.any():
            return Filter([], np.zeros(0))
        if dense or self.dense or self.operators[0].n <= 300:
            system = densify(weighted_sum(self.operators, -self.coefficients))
            system[np.diag_indices_from(system)] += 1.0
            return Factorised(linalg.lu_factor(system, overwrite_a=True, check_finite=False))
        first, *others = self.operators
        step, factor = first.local, float(self.coefficients[0])
        if others or first.n < blocks.LARGE_UNITS:
            local = [step, *(operator.in_order(first.order) for operator in others)]
            step, factor = _in_own_order(weighted_sum(local, self.coefficients)), 1.0
        return Iterated(step, factor, first.order, self.radius_bound(), tolerance)


class Lags:
    """Remembers which maps were applied to which columns, so no product is repeated.

    The lag of a deferred sweep is the sweep of its base's lag, so those share their products.
    """

    def __init__(self, inherited: Lags | None = None) -> None:
        # The key's objects are kept alive with the value, so their ids stay unique.
        self.known: dict[tuple[int, int], tuple[LinearMap, Column, Array]]
        self.known = dict(inherited.known) if inherited else {}

    def __call__(self, factors: Sequence[LinearMap], columns: Columns) -> list[Array]:
        """The product of `factors` times each column; the last factor acts first."""
        result = list(columns)
        for factor in reversed(factors):
            new = {id(c): c for c in result if (id(factor), id(c)) not in self.known}
            for column, lagged in zip(new.values(), apply(factor, list(new.values())), strict=True):
                self.known[id(factor), id(column)] = (factor, column, lagged)
            result = [self.known[id(factor), id(column)][2] for column in result]
        return [stored(column) for column in result]

    def offsets(self, spatial: LinearMap, column: Deferred) -> tuple[tuple[Array, Array], ...]:
        """The column's offsets once the map is applied."""
        return tuple((self([spatial], [left])[0], right) for left, right in column.offsets)

    def sparing(
        self, factors: Sequence[LinearMap], columns: Columns, keep: bool = False
    ) -> list[Column]:
        """The same products, deferred where they are large.

        The first factor's are only stored with `keep`; else the pass that reads them makes them.
        """
        if not factors or not len(columns):
            return list(columns)
        factor, columns = factors[0], self.sparing(factors[1:], columns, True)
        if not _as_one_lag(factor, columns[0]):
            return list(self([factor], columns))
        found: list[Column] = []
        for column in map(_unlagged, columns):
            offsets, base = self.offsets(factor, column), [column.base]
            own = keep or (id(factor), id(column.base)) in self.known
            (lagged,) = self([factor], base) if own else defer(factor, base)
            found.append(replace(Deferred.of(lagged), within=column.within, offsets=offsets))
        return found


def time_effect_basis(n: int, operators: Sequence[Operator] = ()) -> Array:
    """An orthonormal basis of 1 and each W·1, which span any filtered time effect."""
    vectors = np.column_stack([np.ones(n), *(w.row_sums / w.radius for w in operators)])
    left, sizes, _ = np.linalg.svd(vectors, full_matrices=False)
    return left[:, sizes > 1e-6 * sizes[0]]
