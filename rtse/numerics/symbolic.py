"""Ordering and elimination tree: the part of a factorisation that depends on the pattern alone."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from rtse.arrays import Ints
from rtse.numerics.jit import grown, kernel


class Tree(NamedTuple):
    """The fronts of a sparse matrix, children before parents.

    Front f eliminates the first `own[f]` of its columns `col[col_ptr[f]:col_ptr[f + 1]]` and hands the others to
    its parent. It takes in the rows `row[row_ptr[f]:row_ptr[f + 1]]`, whose entries all lie in its columns.
    """

    indptr: Ints
    indices: Ints
    parent: Ints
    own: Ints
    col_ptr: Ints
    col: Ints
    row_ptr: Ints
    row: Ints


def analyse(indptr: Ints, indices: Ints, group: Ints) -> Tree:
    """Plan the factorisation of a CSR pattern. Columns with the same `group` are eliminated together."""
    if not indices.size:
        return Tree(indptr, indices, *(np.zeros(size, np.int64) for size in (0, 0, 1, 0, 1, 0)))
    used = np.zeros(group.size, bool)
    used[indices] = True
    front = np.full(group.size, -1)
    front[used] = np.unique(group[used], return_inverse=True)[1]
    front[used] = _minimum_degree(indptr, front[indices], int(front.max()) + 1)[front[used]]
    tree = _tree(indptr, indices, front)
    front[used] = _merge_and_postorder(tree.parent, tree.own, np.diff(tree.col_ptr))[front[used]]
    return _tree(indptr, indices, front)


def _minimum_degree(indptr: Ints, vertex: Ints, count: int) -> Ints:
    """Each vertex's place in a minimum-degree order of A'A. SciPy offers the ordering only through SuperLU."""
    pattern = sp.csr_array((np.ones(vertex.size), vertex, indptr.copy()), shape=(indptr.size - 1, count))
    pattern.sum_duplicates()
    graph = (pattern.T @ pattern + sp.eye_array(count)).tocsc()
    lu = splu(graph, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return np.asarray(lu.perm_c, np.int64)


def _tree(indptr: Ints, indices: Ints, front: Ints) -> Tree:
    count = int(front.max()) + 1
    ranked = np.argsort(front, kind="stable")[np.count_nonzero(front < 0) :]
    rank = np.full(front.size, -1)
    rank[ranked] = np.arange(ranked.size)
    own = np.bincount(front[ranked], minlength=count)
    filled = np.flatnonzero(np.diff(indptr))
    home = np.minimum.reduceat(front[indices], indptr[filled])
    row = filled[np.argsort(home, kind="stable")]
    row_ptr = np.concatenate(([0], np.cumsum(np.bincount(home, minlength=count))))
    parent, col_ptr, col = _front_columns(indptr, rank[indices], front[ranked], own, row_ptr, row)
    return Tree(indptr, indices, parent, own, col_ptr, ranked[col], row_ptr, row)


@kernel
def _front_columns(
    indptr: Ints, indices: Ints, front: Ints, own: Ints, row_ptr: Ints, row: Ints
) -> tuple[Ints, Ints, Ints]:
    """Each front's columns (its own, its rows' and its children's, sorted) and parent. Columns are in rank order."""
    count = own.size
    parent = np.full(count, -1)
    child = np.full(count, -1)
    sibling = np.full(count, -1)
    seen = np.full(front.size, -1)
    col_ptr = np.zeros(count + 1, np.int64)
    col = np.empty(front.size, np.int64)
    first = 0
    for f in range(count):
        start = end = col_ptr[f]
        if start + front.size > col.size:
            col = grown(col, start + front.size)
        for c in range(first, first + own[f]):
            seen[c] = f
            col[end] = c
            end += 1
        first += own[f]
        for r in row[row_ptr[f] : row_ptr[f + 1]]:
            end = _unite(col, end, indices[indptr[r] : indptr[r + 1]], seen, f)
        g = child[f]
        while g >= 0:
            end = _unite(col, end, col[col_ptr[g] + own[g] : col_ptr[g + 1]], seen, f)
            g = sibling[g]
        col_ptr[f + 1] = end
        if end > start + own[f]:
            parent[f] = front[col[start + own[f]]]
            sibling[f] = child[parent[f]]
            child[parent[f]] = f
    return parent, col_ptr, col[: col_ptr[count]]


@kernel
def _unite(col: Ints, end: int, more: Ints, seen: Ints, stamp: int) -> int:
    """Insert the unseen entries of `more` into the sorted run that ends at `col[end]`; return its new end."""
    for c in more:
        if seen[c] != stamp:
            seen[c] = stamp
            k = end
            while col[k - 1] > c:  # the front's own columns come first and stop the search
                col[k] = col[k - 1]
                k -= 1
            col[k] = c
            end += 1
    return end


@kernel
def _merge_and_postorder(parent: Ints, own: Ints, width: Ints) -> Ints:
    """New front numbers: a child joins its parent where that stores few zeros, and each subtree is contiguous."""
    count = parent.size
    own, width = own.copy(), width.copy()
    merged = np.zeros(count, np.bool_)
    zeros = np.zeros(count, np.int64)
    size = np.zeros(count, np.int64)
    for f in range(count):
        p = parent[f]
        if p >= 0:
            padding = zeros[f] + zeros[p] + own[f] * (width[p] - width[f] + own[f])
            merged[f] = padding <= 16 + (own[f] + own[p]) * (own[f] + width[p]) // 10
            if merged[f]:
                own[p] += own[f]
                width[p] += own[f]
                zeros[p] = padding
        if not merged[f]:
            size[f] += 1
        if p >= 0:
            size[p] += size[f]
    number = np.empty(count, np.int64)
    free = np.zeros(count, np.int64)  # the next unused number within each subtree
    roots = 0
    for f in range(count - 1, -1, -1):
        p = parent[f]
        if p < 0:
            free[f] = roots
            roots += size[f]
        else:
            free[f] = free[p]
            free[p] += size[f]
        number[f] = number[p] if merged[f] else free[f] + size[f] - 1
    return number
