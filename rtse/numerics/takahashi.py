"""Chosen entries of a sparse matrix's inverse, from its LU factors, by Takahashi's equations.

They need only the entries on the factors' own pattern, so that all of those cost about as much as the factorisation.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Complexes, Ints
from rtse.numerics.jit import grown, kernel


def inverse_entries(factors: Any, rows: Ints, columns: Ints) -> Complexes:
    """inv(A)[rows, columns], where `factors` is SuperLU's of a complex A. Entries near A's own are the cheap ones."""
    size, diagonal = factors.shape[0], factors.U.diagonal()
    lower, upper = sp.tril(factors.L, -1, "coo"), sp.triu(factors.U, 1, "coo")
    rows, columns = factors.perm_c[rows].astype(np.int64), factors.perm_r[columns].astype(np.int64)
    one, other = np.concatenate([lower.row, upper.row, rows]), np.concatenate([lower.col, upper.col, columns])
    joined = sp.csr_array((np.ones(one.size, bool), (np.minimum(one, other), np.maximum(one, other))), (size, size))
    ptr, later = _filled(joined.indptr.astype(np.int64), joined.indices.astype(np.int64))
    keys = np.repeat(np.arange(size), np.diff(ptr)) * size + later
    keys.sort()

    def place(one: Ints, other: Ints) -> Ints:
        wanted: Ints = np.minimum(one, other).astype(np.int64) * size + np.maximum(one, other)
        return np.searchsorted(keys, wanted)

    l_value, u_value, below, above = np.zeros((4, keys.size), complex)
    l_value[place(lower.row, lower.col)] = lower.data
    u_value[place(upper.row, upper.col)] = upper.data / diagonal[upper.row]
    _invert(ptr, keys % size, l_value, u_value, diagonal, below, above)
    found = place(rows, columns)
    entries: Complexes = np.where(rows > columns, below[found], above[found])
    return entries


@kernel
def _filled(indptr: Ints, indices: Ints) -> tuple[Ints, Ints]:
    """The upper triangle of a symmetric pattern, diagonal and all, with what elimination fills in. It is unsorted."""
    size = indptr.size - 1
    ptr, later, end = np.zeros(size + 1, np.int64), np.empty(indices.size + size, np.int64), 0
    seen, child, sibling = np.full(size, -1), np.full(size, -1), np.full(size, -1)
    for k in range(size):
        if end + size > later.size:
            later = grown(later, end + size)
        later[end], seen[k], end = k, k, end + 1
        for p in range(indptr[k], indptr[k + 1]):
            if seen[indices[p]] != k:
                later[end], seen[indices[p]], end = indices[p], k, end + 1
        g = child[k]
        while g >= 0:
            for p in range(ptr[g] + 1, ptr[g + 1]):
                if seen[later[p]] != k:
                    later[end], seen[later[p]], end = later[p], k, end + 1
            g = sibling[g]
        ptr[k + 1], parent = end, size
        for p in range(ptr[k] + 1, end):
            parent = min(parent, later[p])
        if parent < size:
            sibling[k], child[parent] = child[parent], k
    return ptr, later[:end]


@kernel
def _invert(
    ptr: Ints, later: Ints, lower: Complexes, upper: Complexes, pivot: Complexes, below: Complexes, above: Complexes
) -> None:
    """Z = inv(L D U), with unit triangles. In row k, `below` is Z[later[p], k] and `above` Z[k, later[p]]."""
    for k in range(pivot.size - 1, -1, -1):
        own = 1 / pivot[k]
        for p in range(ptr[k] + 1, ptr[k + 1]):
            found = ptr[later[p]]
            for q in range(p, ptr[k + 1]):
                while later[found] != later[q]:
                    found += 1
                below[p] -= above[found] * lower[q]
                above[p] -= upper[q] * below[found]
                if q > p:
                    below[q] -= below[found] * lower[p]
                    above[q] -= upper[p] * above[found]
            own -= upper[p] * below[p]
        below[ptr[k]] = above[ptr[k]] = own
