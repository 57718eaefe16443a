"""The selected inverse, in square-root form."""

import numpy as np

from rtse.arrays import Floats
from rtse.numerics.factor import Factor
from rtse.numerics.jit import at, axpy, clear, copy, dot, kernel
from rtse.numerics.symbolic import Tree


@kernel
def row_variances(tree: Tree, factor: Factor, data: Floats, columns: int) -> Floats:
    """a cov a' for every row a of the matrix, whatever weight it had in the factorisation.

    This is Takahashi's recurrence from the root down, but each front holds a root F of its block of the inverse
    (F F' = cov). A short line's flow is a tiny difference of two voltages; from F that difference costs half the
    digits that it would cost from cov itself.
    """
    count = tree.parent.size
    # Only the fronts on the path to the root are alive at once, so each sits in memory just after its parent.
    width = np.zeros(count, np.int64)
    start = np.zeros(count, np.int64)
    room, widest = 0, 0
    for f in range(count - 1, -1, -1):
        p = tree.parent[f]
        n = factor.col_ptr[f + 1] - factor.col_ptr[f]
        given = 0
        if p >= 0:
            start[f] = start[p] + width[p] * (factor.col_ptr[p + 1] - factor.col_ptr[p])
            given = width[p]
        shared = n - factor.pivots[f]
        has_children = f > 0 and tree.parent[f - 1] == f
        narrow = has_children and given > 2 * shared
        width[f] = (shared if narrow else given) + factor.pivots[f] - factor.exact[f]
        room = max(room, start[f] + n * width[f])
        widest = max(widest, width[f], shared * given)

    root = np.empty(room)
    work = np.empty(widest)
    place = np.empty(columns, np.int64)
    variance = np.zeros(tree.indptr.size - 1)
    for f in range(count - 1, -1, -1):
        col = factor.col[factor.col_ptr[f] : factor.col_ptr[f + 1]]
        n, w, pivots, base = col.size, width[f], factor.pivots[f], start[f]
        kept = w - (pivots - factor.exact[f])
        clear(root, base, n * w)
        p = tree.parent[f]
        if p >= 0:
            for j in range(factor.col_ptr[p], factor.col_ptr[p + 1]):
                place[at(factor.col[at(j)])] = j - factor.col_ptr[p]
            for j in range(pivots, n):
                copy(work, (n - 1 - j) * width[p], root, start[p] + place[col[j]] * width[p], width[p])
            if kept < width[p]:
                _narrow(work, n - pivots, width[p])
            for j in range(pivots, n):
                copy(root, base + j * w, work, (n - 1 - j) * width[p], kept)

        entry = factor.value_ptr[f + 1]
        for j in range(pivots - 1, -1, -1):
            entry -= n - j
            clear(work, 0, w)
            if j >= factor.exact[f]:
                work[kept + pivots - 1 - j] = 1.0
            for k in range(j + 1, n):
                if factor.value[at(entry + k - j)] != 0.0:
                    axpy(work, 0, -factor.value[at(entry + k - j)], root, base + k * w, w)
            axpy(root, base + j * w, factor.value[entry], work, 0, w)

        for j in range(n):
            place[col[j]] = j
        for r in tree.row[tree.row_ptr[f] : tree.row_ptr[f + 1]]:
            clear(work, 0, w)
            for k in range(tree.indptr[r], tree.indptr[r + 1]):
                axpy(work, 0, data[at(k)], root, base + place[at(tree.indices[at(k)])] * w, w)
            variance[r] = dot(work, 0, work, 0, w)
    return variance


@kernel
def _narrow(a: Floats, rows: int, width: int) -> None:
    """Overwrite the row-major `a` with a lower triangle L, where L L' = a a'."""
    for i in range(rows):
        head, tail = i * width + i, width - i - 1
        squares = dot(a, head + 1, a, head + 1, tail)
        if squares < 1e-280:
            continue
        beta = -np.copysign(np.sqrt(squares + a[head] ** 2), a[head])
        a[head] -= beta
        scale = 1.0 / (beta * a[head])
        for row in range(head + width, rows * width, width):
            axpy(a, row, scale * dot(a, row, a, head, tail + 1), a, head, tail + 1)
        a[head] = beta
        clear(a, head + 1, tail)
