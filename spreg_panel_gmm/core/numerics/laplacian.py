"""The lowest eigenvectors of a graph's Laplacian."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import linalg as sparse_linalg

from ..arrays.threads import Array

# Asking for some of the eigenvectors only pays with this many nodes for each,
_NODES_PER_VECTOR = 7
# and Lanczos's method with no more links than this for each node.
_SPARSE_LINKS = 40
# The Laplacian is singular. It is inverted after a shift by this share of its mean diagonal.
_SHIFT = 0.01
# This holds for the spare vectors. Those that are wanted have converged further by then.
_ACCURACY = 1e-10
# A few further vectors are found, so that there is a gap at which to count those below.
_SPARE_VECTORS = 3
# A gap is wide enough for that from this share of the mean diagonal on.
_LEAST_GAP = 1e-6


def laplacian_eigenvectors(
    links: sparse.csr_array, sizes: Array, count: int
) -> tuple[Array, Array]:
    """The `count` lowest eigenvalues and vectors for symmetric `links` between nodes of `sizes`."""
    n, roots, degrees = len(sizes), np.sqrt(sizes), links @ np.ones(len(sizes))
    wants_few = n > _NODES_PER_VECTOR * count
    if wants_few and links.nnz <= _SPARSE_LINKS * n:
        scale = sparse.diags_array(1 / roots)
        found = _by_lanczos(scale @ (sparse.diags_array(degrees) - links) @ scale, count)
        if found is not None:
            return found
    laplacian = (np.diag(degrees) - links.toarray()) / np.outer(roots, roots)
    if wants_few:
        return linalg.eigh(laplacian, subset_by_index=(0, count - 1))
    values, vectors = np.linalg.eigh(laplacian)
    return values[:count], vectors[:, :count]


def _by_lanczos(laplacian: sparse.sparray, count: int) -> tuple[Array, Array] | None:
    """None if the method fails, or misses a copy of a repeated eigenvalue, as it may on a grid."""
    n, size = laplacian.shape[0], float(laplacian.diagonal().mean())
    try:
        factors = _symmetric_factors(laplacian, -_SHIFT * size)
        # The matrix is its own transpose, with which SuperLU solves one vector faster.
        solve = partial(factors.solve, trans="T")
        inverse = sparse_linalg.LinearOperator((n, n), solve, dtype=float)
        start = np.random.default_rng(0).normal(size=n)
        inverted, vectors = sparse_linalg.eigsh(
            inverse, count + _SPARE_VECTORS, v0=start, tol=_ACCURACY
        )
        order = np.argsort(-inverted)
        values = 1 / inverted[order] - _SHIFT * size
        below = count + int(np.argmax(np.diff(values[count - 1 :])))
        if values[below] - values[below - 1] < _LEAST_GAP * size:
            return None
        # By Sylvester's law, the negative pivots count the eigenvalues below a shift.
        check = _symmetric_factors(laplacian, values[below - 1 : below + 1].mean())
    except RuntimeError:  # what both ARPACK and SuperLU raise
        return None
    if not np.array_equal(check.perm_r, check.perm_c) or np.sum(check.U.diagonal() < 0) != below:
        return None
    return values[:count], vectors[:, order[:count]]


def _symmetric_factors(matrix: sparse.sparray, shift: float) -> sparse_linalg.SuperLU:
    """The factors of matrix − shift·I, with pivots from the diagonal."""
    return sparse_linalg.splu(
        sparse.csc_matrix(matrix - shift * sparse.identity(matrix.shape[0])),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
