"""Sparse matrices built directly. SciPy's conversions and checks cost more than the work on a small network."""

from itertools import accumulate
from typing import Any

import numpy as np

from rtse.arrays import Ints, Sparse
from rtse.numerics.jit import kernel
from rtse.numerics.scipy_hooks import unchecked

TINY = 16  # unknowns, among which there is no sparsity to keep


def selection(rows: Ints, columns: Ints, shape: tuple[int, int]) -> Sparse:
    """Ones at these places, which are all different."""
    indptr = np.zeros(shape[0] + 1, np.int64)
    np.cumsum(np.bincount(rows, minlength=shape[0]), out=indptr[1:])
    return unchecked(np.ones(rows.size, complex), columns[rows.argsort(kind="stable")].astype(np.int64), indptr, shape)


def diagonal(values: np.ndarray) -> Sparse:
    steps = np.arange(values.size + 1)
    return unchecked(values.astype(complex), steps[:-1].copy(), steps, (values.size, values.size))


def unit_rows(first: int, end: int, size: int) -> Sparse:
    """Those rows of the identity."""
    count = end - first
    return unchecked(np.ones(count, complex), np.arange(first, end), np.arange(count + 1), (count, size))


def widened(matrix: Sparse, width: int, shift: int = 0) -> Sparse:
    """The same CSR matrix among more columns, from the column `shift`."""
    indices = matrix.indices + shift if shift else matrix.indices
    return unchecked(
        matrix.data, indices.astype(matrix.indptr.dtype, copy=False), matrix.indptr, (matrix.shape[0], width)
    )


def stacked(parts: list[Sparse]) -> Sparse:
    """CSR matrices, one below another."""
    counts = [int(part.indptr[-1]) for part in parts]
    ends = (part.indptr[1:] + np.int64(start) for part, start in zip(parts, accumulate([0, *counts]), strict=False))
    indptr = np.concatenate([[0], *ends])
    data = np.concatenate([part.data[:count] for part, count in zip(parts, counts, strict=True)], dtype=complex)
    indices = np.concatenate([part.indices[:count] for part, count in zip(parts, counts, strict=True)], dtype=np.int64)
    return unchecked(data, indices, indptr, (indptr.size - 1, parts[0].shape[1]))


def superlu(matrix: Sparse, definite: bool) -> Any:
    """A `definite` matrix needs no pivoting, and is ordered by minimum degree."""
    from scipy.sparse.linalg import splu  # slow to import, and a `TINY` problem does without it

    if not definite:
        return splu(matrix)
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, relax=1, options={"SymmetricMode": True})


def solved(matrix: Sparse, rhs: np.ndarray, definite: bool = False) -> np.ndarray:
    """`matrix` is square, in CSC form."""
    return np.linalg.solve(matrix.toarray(), rhs) if rhs.size <= TINY else superlu(matrix, definite).solve(rhs)


def components(count: int, one: Ints, other: Ints) -> Ints:
    """Each vertex's connected part. The parts are numbered in the order of their first vertices."""
    return _components(count, np.ascontiguousarray(one, np.int64), np.ascontiguousarray(other, np.int64))


@kernel
def _components(count: int, one: Ints, other: Ints) -> Ints:
    leader = np.arange(count)
    for k in range(one.size):
        a, b = one[k], other[k]
        while leader[a] != leader[b]:  # Rem's union: a vertex's leader is never above it
            if leader[a] < leader[b]:
                a, b = b, a
            above = leader[a]
            leader[a] = leader[b]
            a = above
    parts = 0
    for vertex in range(count):
        is_first = leader[vertex] == vertex
        leader[vertex] = parts if is_first else leader[leader[vertex]]
        parts += is_first
    return leader
