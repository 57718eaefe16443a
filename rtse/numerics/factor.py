"""Multifrontal QR factorisation with exact constraints."""

import numpy as np

from rtse.arrays import Floats, Ints
from rtse.numerics.front import eliminate_constraints, triangulate
from rtse.numerics.jit import as_int64, at, clear, copy, grown, inlined, kernel
from rtse.numerics.simd import fma, fourfold, load, padded, store
from rtse.numerics.symbolic import Tree
from rtse.numerics.triangle import Factor, back_substitute, row_width

EXACT = np.inf  # the weight of a constraint


@kernel
def factorize(tree: Tree, data: Floats, weight: Floats, rhs: Floats, damping: Floats) -> tuple[Factor, Floats, float]:
    """Minimise |weight (A x - rhs)|^2 + |damping x|^2, where a row of weight EXACT holds exactly.

    A is `data` on the tree's pattern. A row of weight 0 is left out. Returns the factor, x, and the fall in the sum of
    squares that x brings; that is NaN, and the others useless, if a column without damping is found to be free.
    """
    count = tree.parent.size
    col_ptr = np.zeros(count + 1, np.int64)
    value_ptr = np.zeros(count + 1, np.int64)
    exact = np.zeros(count, np.int64)
    pivots = np.zeros(count, np.int64)
    cols = np.empty(tree.col.size + tree.col.size // 8, np.int64)
    room = 0
    for f in range(count):
        room += (tree.own[f] + 1) * padded(tree.col_ptr[f + 1] - tree.col_ptr[f])
    value = np.empty(room)
    x, sigma = np.zeros(damping.size), np.zeros(damping.size)
    place, their_place = np.empty(damping.size, np.int64), np.empty(damping.size, np.int64)
    a, v, magnitude = np.empty(1024), np.empty(0), np.empty(0)
    alive, busy = np.empty(0, np.int64), np.empty(0, np.int64)

    # What each front leaves for its parent waits on a stack: constraint rows, then weighted rows. Each is its entries
    # and its right-hand side, after a constraint's magnitude or a weighted row's number of leading zeros.
    stack = np.empty(1024)
    waiting = np.empty(count, np.int64)
    stack_ptr = np.zeros(count + 1, np.int64)
    left_hard = np.zeros(count, np.int64)
    left_rows = np.zeros(count, np.int64)
    depth = 0
    fall = 0.0

    for f in range(count):
        first = depth
        while first > 0 and tree.parent[waiting[first - 1]] == f:
            first -= 1
        own, planned = tree.own[f], tree.col_ptr[f + 1] - tree.col_ptr[f]
        late, hard, rows = 0, as_int64(0), own
        for s in range(first, depth):
            late += _late_columns(tree, col_ptr, pivots, waiting[s])
            hard += left_hard[waiting[s]]
            rows += left_rows[waiting[s]]
        for k in range(tree.row_ptr[f], tree.row_ptr[f + 1]):
            hard += weight[at(tree.row[at(k)])] == EXACT
            rows += weight[at(tree.row[at(k)])] != 0.0
        n = late + planned
        stride = padded(n + 1)
        if col_ptr[f] + n > cols.size:
            cols = grown(cols, col_ptr[f] + n)
        if rows * stride > a.size:
            a = np.empty(2 * rows * stride)
        if rows >= v.size:
            v, magnitude = np.empty(2 * rows), np.empty(2 * rows)
            alive, busy = np.empty(2 * rows, np.int64), np.empty(2 * rows, np.int64)
        col_ptr[f + 1] = col_ptr[f] + n
        col = cols[col_ptr[f] : col_ptr[f + 1]]
        k = 0
        for s in range(first, depth):
            g = waiting[s]
            for j in range(_late_columns(tree, col_ptr, pivots, g)):
                col[k] = cols[col_ptr[g] + pivots[g] + j]
                k += 1
        copy(col, late, tree.col, tree.col_ptr[f], planned)
        for j in range(n):
            place[at(col[j])] = j

        clear(a, 0, rows * stride)
        next_hard, next_soft = _gather_rows(a, magnitude, n, hard, place, tree, f, data, weight, rhs)
        for j in range(late, late + own):
            a[at(next_soft * stride + j)] = damping[at(col[at(j)])]
            next_soft += damping[at(col[at(j)])] != 0.0
        for s in range(first, depth):
            g, source = waiting[s], stack_ptr[s]
            width = col_ptr[g + 1] - col_ptr[g] - pivots[g]
            for j in range(width):
                their_place[j] = place[at(cols[at(col_ptr[g] + pivots[g] + j)])]
            for i in range(left_rows[g]):
                if i < left_hard[g]:
                    row, zeros, magnitude[next_hard] = next_hard * stride, 0, stack[source]
                    next_hard += 1
                else:
                    row, zeros = next_soft * stride, int(stack[at(source)])
                    next_soft += 1
                source += 1 - zeros
                for j in range(zeros, width):
                    a[at(row + their_place[at(j)])] = stack[at(source + j)]
                a[at(row + n)] = stack[at(source + width)]
                source += width + 1

        rows = next_soft
        done, ready = as_int64(0), late + own
        if hard:
            done, hard, ready = eliminate_constraints(a, magnitude, rows, hard, col, ready)
        for i in range(hard, rows):
            alive[at(i - hard)] = i * stride
        left = triangulate(a, n, done, ready, alive, rows - hard, busy, v)
        if rows - hard - left < ready - done:
            return Factor(col_ptr, cols, exact, pivots, value_ptr, value, sigma), x, np.nan
        exact[f], pivots[f] = done, ready
        end = value_ptr[f]
        if end + (ready + 1) * stride > value.size:
            value = grown(value, end + (ready + 1) * stride)
        for j in range(ready):
            row = j * stride if j < done else alive[rows - hard - 1 - j + done]
            inverse = 1.0 / a[at(row + j)]
            x[at(col[j])] = a[at(row + n)] * inverse
            if j >= done:
                sigma[at(col[j])] = inverse
                fall += a[at(row + n)] ** 2
            a[at(row + j)] = a[at(row + n)] = 0.0
            for k in range(j & ~3, padded(n), 4):
                store(value, end, fma(fourfold(-inverse), load(a, row + k), fourfold(0.0)))
                end += 4
        clear(value, end, row_width(n, ready) * (ready & 1))
        value_ptr[f + 1] = end + row_width(n, ready) * (ready & 1)

        end, width, spent = stack_ptr[first], n - ready, as_int64(0)
        if left > width:
            spent = triangulate(a, n, ready, n, alive, left, busy, v)
        if end + (hard - done + left) * (width + 2) > stack.size:
            stack = grown(stack, end + (hard - done + left) * (width + 2))
        left_hard[f] = left_rows[f] = hard - done
        for i in range(done, hard):
            stack[end] = magnitude[i]
            copy(stack, end + 1, a, i * stride + ready, width + 1)
            end += width + 2
        for i in range(spent, left):
            row, j = alive[at(i)], ready
            while j < n and a[at(row + j)] == 0.0:
                j += 1
            if j < n:
                stack[at(end)] = j - ready
                copy(stack, end + 1, a, row + j, n + 1 - j)
                end += n + 2 - j
                left_rows[f] += 1
        waiting[first] = f
        depth = first + 1
        stack_ptr[depth] = end

    factor = Factor(col_ptr, cols, exact, pivots, value_ptr, value, sigma)
    back_substitute(factor, x, np.empty(x.size + 4))
    return factor, x, fall


@inlined
def _late_columns(tree: Tree, col_ptr: Ints, pivots: Ints, f: int) -> int:
    """How many columns front f could have eliminated but left to its parent."""
    planned = tree.col_ptr[f + 1] - tree.col_ptr[f] - tree.own[f]
    return col_ptr[f + 1] - col_ptr[f] - pivots[f] - planned  # type: ignore[no-any-return]


@inlined
def _gather_rows(
    a: Floats,
    magnitude: Floats,
    n: int,
    hard: int,
    place: Ints,
    tree: Tree,
    f: int,
    data: Floats,
    weight: Floats,
    rhs: Floats,
) -> tuple[int, int]:
    """Write front f's rows of the matrix into it; return its next free constraint row and weighted row."""
    next_hard, next_soft, stride = 0, hard, padded(n + 1)
    indptr, indices = tree.indptr, tree.indices
    for taken in range(tree.row_ptr[f], tree.row_ptr[f + 1]):
        r = tree.row[at(taken)]
        scale, start, end = weight[at(r)], indptr[at(r)], indptr[at(r + 1)]
        if scale == 0.0:
            continue
        if scale == EXACT:
            row, scale, magnitude[next_hard] = next_hard * stride, 1.0, 0.0
            for k in range(start, end):
                magnitude[next_hard] = max(magnitude[next_hard], abs(data[at(k)]))
            next_hard += 1
        else:
            row = next_soft * stride
            next_soft += 1
        for k in range(start, end):
            a[at(row + place[at(indices[at(k)])])] = scale * data[at(k)]
        a[at(row + n)] = scale * rhs[at(r)]
    return next_hard, next_soft
