"""The selected inverse, in square-root form."""

import numpy as np

from rtse.arrays import Bools, Floats, Ints
from rtse.numerics.jit import at, clear, copy, inlined, kernel, non_allocating
from rtse.numerics.simd import add_quads, combined, dot_quads, fma, fourfold, load, padded, store, total
from rtse.numerics.symbolic import Tree
from rtse.numerics.triangle import Factor, row_width


@kernel
def row_variances(tree: Tree, factor: Factor, data: Floats, wanted: Bools) -> Floats:
    """a cov a' for the wanted rows a of the matrix, whatever weight they had in the factorisation; 0 for the others.

    This is Takahashi's recurrence from the root down, but each front holds a root F of its block of the inverse
    (F F' = cov). A short line's flow is a tiny difference of two voltages; from F that difference costs half the
    digits that it would cost from cov itself.
    """
    count, columns = tree.parent.size, factor.sigma.size
    col_ptr, col, exact, _, value_ptr, value, sigma = factor
    # Only the fronts on the path to the root are alive at once, so each sits in memory just after its parent.
    width = np.zeros(count, np.int64)
    start = np.zeros(count, np.int64)
    room, widest = 0, 0
    for f in range(count - 1, -1, -1):
        p = tree.parent[f]
        n = col_ptr[f + 1] - col_ptr[f]
        given = 0
        if p >= 0:
            start[f] = start[p] + padded(width[p]) * (col_ptr[p + 1] - col_ptr[p])
            given = width[p]
        shared = n - factor.pivots[f]
        has_children = f > 0 and tree.parent[f - 1] == f
        narrow = has_children and given > 2 * shared
        width[f] = (shared if narrow else given) + factor.pivots[f] - exact[f]
        room = max(room, start[f] + n * padded(width[f]))
        widest = max(widest, padded(width[f]), (shared + 4) * padded(given))

    root, work = np.empty(room), np.empty(widest)
    place, row, scale = np.empty(columns, np.int64), np.empty(columns + 1, np.int64), np.empty(columns + 1)
    variance = np.zeros(tree.indptr.size - 1)
    indptr, indices = tree.indptr, tree.indices
    for f in range(count - 1, -1, -1):
        first, w, pivots, base = col_ptr[f], padded(width[f]), factor.pivots[f], start[f]
        n, kept = col_ptr[f + 1] - first, width[f] - (pivots - exact[f])
        clear(root, base, n * w)
        p = tree.parent[f]
        if p >= 0:
            given = padded(width[p])
            for j in range(col_ptr[p], col_ptr[p + 1]):
                place[at(col[at(j)])] = start[p] + (j - col_ptr[p]) * given
            if kept < width[p]:
                for j in range(pivots, n):
                    copy(work, (n - 1 - j) * given, root, place[at(col[at(first + j)])], given)
                _narrow(work, n - pivots, given)
                for j in range(pivots, n):
                    copy(root, base + j * w, work, (n - 1 - j) * given, n - j)
            else:
                for j in range(pivots, n):
                    add_quads(root, base + j * w, 1.0, root, place[at(col[at(first + j)])], given)

        entry = value_ptr[f + 1] - row_width(n, pivots) * (pivots & 1)
        for j in range(pivots - 1, -1, -1):
            entry -= row_width(n, j)
            terms = 0
            for k in range(j + 1, n):
                row[at(terms)], scale[at(terms)] = base + k * w, value[at(entry + k - (j & ~3))]
                terms += scale[at(terms)] != 0.0
            _combine(root, base + j * w, root, row, scale, terms, w)
            if j >= exact[f]:
                root[at(base + j * w + kept + pivots - 1 - j)] = sigma[at(col[at(first + j)])]

        for j in range(n):
            place[at(col[at(first + j)])] = base + j * w
        for taken in range(tree.row_ptr[f], tree.row_ptr[f + 1]):
            r = tree.row[at(taken)]
            if wanted[at(r)]:
                entry, terms = indptr[at(r)], indptr[at(r + 1)] - indptr[at(r)]
                for k in range(terms):
                    row[k], scale[k] = place[at(indices[at(entry + k)])], data[at(entry + k)]
                _combine(work, 0, root, row, scale, terms, w)
                variance[at(r)] = dot_quads(work, 0, work, 0, w)
    return variance


@inlined
def _combine(out: Floats, first: int, a: Floats, row: Ints, scale: Floats, count: int, width: int) -> None:
    """out[first:][:width] = the sum over i < count of scale[i] a[row[i]:][:width]"""
    column = 0
    while width - column >= 16:
        s0, s1, s2, s3 = combined(a, column, 4, row, scale, count)
        store(out, first + column, s0)
        store(out, first + column + 4, s1)
        store(out, first + column + 8, s2)
        store(out, first + column + 12, s3)
        column += 16
    if width - column >= 8:
        s0, s1, _, _ = combined(a, column, 2, row, scale, count)
        store(out, first + column, s0)
        store(out, first + column + 4, s1)
        column += 8
    if column < width:
        store(out, first + column, combined(a, column, 1, row, scale, count)[0])


@non_allocating
def _narrow(a: Floats, rows: int, width: int) -> None:
    """Overwrite the lower triangle of the row-major `a` with L, where L L' = a a'. Four more rows are scratch."""
    clear(a, rows * width, 3 * width)
    v = (rows + 3) * width
    for i in range(rows):
        first, head = i & ~3, i * width + i
        span = width - first
        copy(a, v, a, i * width + first, span)
        clear(a, v, i - first + 1)
        squares = dot_quads(a, v, a, v, span)
        if squares < 1e-280:
            continue
        beta = -np.copysign(np.sqrt(squares + a[head] ** 2), a[head])
        a[v + i - first] = a[head] - beta
        scale = 1.0 / (beta * (a[head] - beta))
        for k in range(i + 1, rows, 4):  # four rows a pass, so that the sums do not wait for each other
            r0 = k * width + first
            r1, r2, r3 = r0 + width, r0 + 2 * width, r0 + 3 * width
            s0 = s1 = s2 = s3 = fourfold(0.0)
            for j in range(0, span, 4):
                part = load(a, v + j)
                s0, s1 = fma(part, load(a, r0 + j), s0), fma(part, load(a, r1 + j), s1)
                s2, s3 = fma(part, load(a, r2 + j), s2), fma(part, load(a, r3 + j), s3)
            s0, s1 = fourfold(scale * total(s0)), fourfold(scale * total(s1))
            s2, s3 = fourfold(scale * total(s2)), fourfold(scale * total(s3))
            for j in range(0, span, 4):
                part = load(a, v + j)
                store(a, r0 + j, fma(part, s0, load(a, r0 + j)))
                store(a, r1 + j, fma(part, s1, load(a, r1 + j)))
                store(a, r2 + j, fma(part, s2, load(a, r2 + j)))
                store(a, r3 + j, fma(part, s3, load(a, r3 + j)))
        a[head] = beta
