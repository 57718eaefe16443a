"""Ordering and elimination tree: the part of a factorisation that depends on the pattern alone."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Floats, Ints
from rtse.numerics.jit import at, grown, inlined, kernel, opaque_increment
from rtse.numerics.sparse import TINY, superlu

_WORSE = 1.1  # a factor on the fill, beyond which a new order pays for itself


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


@kernel
def times(tree: Tree, data: Floats, x: Floats, rows: int) -> Floats:
    """The first rows of A x, where A is `data` on the tree's pattern."""
    product, k = np.zeros(rows), at(0)
    for r in range(rows):
        total, end = 0.0, at(tree.indptr[r + 1])
        while k < end:
            total, k = total + data[k] * x[at(tree.indices[k])], opaque_increment(k)
        product[r] = total
    return product


class Order:
    """An order of elimination that is kept for the next pattern, for as long as it serves that one about as well."""

    def __init__(self) -> None:
        self.groups = self.place = np.zeros(0, np.int64)
        self.fill = 0.0  # entries of the triangle, for each column


def analyse(indptr: Ints, indices: Ints, group: Ints, order: Order | None = None) -> Tree:
    """Plan the factorisation of a CSR pattern. Columns with the same `group` are eliminated together."""
    if not indices.size:
        return Tree(indptr, indices, *(np.zeros(size, np.int64) for size in (0, 0, 1, 0, 1, 0)))
    order, used = order or Order(), np.zeros(group.size, bool)
    used[indices] = True
    vertex = np.full(group.size, -1)
    groups, vertex[used] = np.unique(group[used], return_inverse=True)

    def planned(place: Ints) -> tuple[Ints, Tree, float]:
        front = np.where(used, place[vertex], -1)
        tree = _tree(indptr, indices, front)
        return front, tree, float(tree.own @ np.diff(tree.col_ptr) / tree.own.sum())

    known, fill = np.searchsorted(order.groups, groups), np.inf
    if order.groups.size:
        place = np.where(np.append(order.groups, -1)[known] == groups, np.append(order.place, 0)[known], -1)
        front, tree, fill = planned(np.argsort(np.argsort(np.where(place < 0, order.place.size, place), kind="stable")))
    if fill > _WORSE * order.fill:
        order.groups, order.place = groups, _minimum_degree(indptr, vertex[indices], groups.size)
        front, tree, order.fill = planned(order.place)
    front[used] = _merge_and_postorder(tree.parent, tree.own, np.diff(tree.col_ptr))[front[used]]
    return _tree(indptr, indices, front)


def _minimum_degree(indptr: Ints, vertex: Ints, count: int) -> Ints:
    """Each vertex's place in a minimum-degree order of A'A. SciPy offers the ordering only through SuperLU."""
    if count <= TINY:
        return np.arange(count)
    pattern = sp.csr_array((np.ones(vertex.size), vertex, indptr.copy()), shape=(indptr.size - 1, count))
    pattern.sum_duplicates()
    graph = (pattern.T @ pattern + sp.eye_array(count)).tocsc()
    return np.asarray(superlu(graph, definite=True).perm_c, np.int64)


def _tree(indptr: Ints, indices: Ints, front: Ints) -> Tree:
    ranked = np.argsort(front, kind="stable")[np.count_nonzero(front < 0) :]
    own = np.bincount(front[ranked])
    parent, col_ptr, col, row_ptr, row = _fronts(indptr, indices, front, ranked, own)
    return Tree(indptr, indices, parent, own, col_ptr, ranked[col], row_ptr, row)


@kernel
def _fronts(indptr: Ints, indices: Ints, front: Ints, ranked: Ints, own: Ints) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    """Each front's parent, columns (its own, its rows' and its children's; as sorted ranks) and rows."""
    count, rows = own.size, indptr.size - 1
    rank, seen = np.empty(front.size, np.int64), np.full(front.size, -1)
    for k in range(ranked.size):
        rank[ranked[k]] = k
    first_row, next_row = np.full(count + 1, -1), np.empty(rows, np.int64)
    for r in range(rows - 1, -1, -1):
        home, k = count, indptr[r]
        while k < indptr[r + 1]:
            home, k = min(home, front[at(indices[at(k)])]), opaque_increment(k)
        next_row[r], first_row[home] = first_row[home], r
    parent, child, sibling = np.full(count, -1), np.full(count, -1), np.full(count, -1)
    col_ptr, row_ptr = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    col, row = np.empty(8 * front.size, np.int64), np.empty(rows, np.int64)
    first, taken = 0, 0
    for f in range(count):
        start = end = col_ptr[f]
        if start + front.size > col.size:
            col = grown(col, start + front.size)
        for c in range(first, first + own[f]):
            seen[c] = f
            col[end] = c
            end += 1
        first += own[f]
        g = child[f]
        while g >= 0:
            for k in range(col_ptr[g] + own[g], col_ptr[g + 1]):
                end = _insert(col, end, col[k], seen, f)
            g = sibling[g]
        r = first_row[f]
        while r >= 0:
            for k in range(indptr[r], indptr[r + 1]):
                end = _insert(col, end, rank[at(indices[at(k)])], seen, f)
            row[taken], r = r, next_row[r]
            taken += 1
        col_ptr[f + 1], row_ptr[f + 1] = end, taken
        if end > start + own[f]:
            parent[f] = front[ranked[col[start + own[f]]]]
            sibling[f] = child[parent[f]]
            child[parent[f]] = f
    return parent, col_ptr, col[: col_ptr[count]], row_ptr, row[:taken]


@inlined
def _insert(col: Ints, end: int, c: int, seen: Ints, stamp: int) -> int:
    """Insert c, if it is unseen, into the sorted run that ends at `col[end]`; return its new end."""
    if seen[at(c)] == stamp:
        return end
    seen[at(c)], k = stamp, end
    while col[at(k - 1)] > c:  # the front's own columns come first and stop the search
        col[at(k)] = col[at(k - 1)]
        k -= 1
    col[at(k)] = c
    return end + 1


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
