"""Multifrontal QR factorisation with exact constraints, and solves with its triangle."""

from typing import NamedTuple

import numpy as np

from rtse.arrays import Floats, Ints
from rtse.numerics.front import EXTRA, eliminate_constraints, reflect
from rtse.numerics.jit import at, axpy, clear, copy, dot, grown, kernel
from rtse.numerics.symbolic import Tree

EXACT = np.inf  # the weight of a constraint


class Factor(NamedTuple):
    """The triangle R, front by front. With D = 0 on constraint pivots and 1 on the others, cov(x) = inv(R) D inv(R)'.

    Front f has the columns `col[col_ptr[f]:col_ptr[f + 1]]`; the first `pivots[f]` are eliminated there, and the
    first `exact[f]` of those by constraints. Its rows are packed from `value[value_ptr[f]]`, each from its diagonal
    on, and the diagonal is stored inverted.
    """

    col_ptr: Ints
    col: Ints
    exact: Ints
    pivots: Ints
    value_ptr: Ints
    value: Floats


@kernel
def factorize(tree: Tree, data: Floats, weight: Floats, rhs: Floats, damping: Floats) -> tuple[Factor, Floats, float]:
    """Minimise |weight (A x - rhs)|^2 + |damping x|^2, where a row of weight EXACT holds exactly.

    A is `data` on the tree's pattern, and `damping` is positive. A row of weight 0 is left out.
    Returns the factor, x, and the fall in the sum of squares that x brings.
    """
    count = tree.parent.size
    col_ptr = np.zeros(count + 1, np.int64)
    value_ptr = np.zeros(count + 1, np.int64)
    exact = np.zeros(count, np.int64)
    pivots = np.zeros(count, np.int64)
    cols = np.empty(tree.col.size, np.int64)
    room = 0
    for f in range(count):
        room += tree.own[f] * (tree.col_ptr[f + 1] - tree.col_ptr[f])
    value = np.empty(room)
    x = np.zeros(damping.size)
    place = np.empty(damping.size, np.int64)
    work = np.empty(damping.size + EXTRA)
    busy = np.empty(weight.size + damping.size, np.int64)
    a = np.empty(1024)

    # What each front leaves for its parent waits on a stack: constraint rows, then weighted rows.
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
        children = waiting[first:depth]
        own = tree.own[f]
        planned = tree.col[tree.col_ptr[f] : tree.col_ptr[f + 1]]
        taken = tree.row[tree.row_ptr[f] : tree.row_ptr[f + 1]]

        late, hard, rows = 0, 0, own
        for g in children:
            late += _late_columns(tree, col_ptr, pivots, g)
            hard += left_hard[g]
            rows += left_rows[g]
        for r in taken:
            hard += weight[r] == EXACT
            rows += weight[r] != 0.0
        n = late + planned.size
        stride = n + EXTRA
        if col_ptr[f] + n > cols.size:
            cols = grown(cols, col_ptr[f] + n)
        if rows * stride > a.size:
            a = np.empty(2 * rows * stride)
        col_ptr[f + 1] = col_ptr[f] + n
        col = cols[col_ptr[f] : col_ptr[f + 1]]
        k = 0
        for g in children:
            for j in range(_late_columns(tree, col_ptr, pivots, g)):
                col[k] = cols[col_ptr[g] + pivots[g] + j]
                k += 1
        for j in range(planned.size):
            col[late + j] = planned[j]
        for j in range(n):
            place[col[j]] = j

        clear(a, 0, rows * stride)
        next_hard, next_soft = _gather_rows(a, n, hard, place, tree, taken, data, weight, rhs)
        for j in range(late, late + own):
            a[next_soft * stride + j] = damping[col[j]]
            next_soft += 1
        for s in range(first, depth):
            g = waiting[s]
            theirs = cols[col_ptr[g] + pivots[g] : col_ptr[g + 1]]
            split = stack_ptr[s] + left_hard[g] * (theirs.size + EXTRA)
            next_hard = _extend(a, n, next_hard, place, theirs, stack, stack_ptr[s], left_hard[g])
            next_soft = _extend(a, n, next_soft, place, theirs, stack, split, left_rows[g] - left_hard[g])

        done, ready = 0, late + own
        if hard:
            done, hard, ready = eliminate_constraints(a, rows, hard, col, ready)
        exact[f], pivots[f] = done, ready
        end = value_ptr[f]
        if end + ready * n > value.size:
            value = grown(value, end + ready * n)
        top = hard
        for j in range(ready):
            source = j * stride
            if j >= done:
                reflect(a, top, rows, n, j, busy, work)  # never empty: every column brought a damping row
                source = min(top, rows - 1) * stride
                top = min(top + 1, rows)
                fall += a[source + n] ** 2
            copy(value, end, a, source + j, n - j)
            value[end] = 1.0 / value[end]
            x[col[j]] = a[source + n]
            end += n - j
        value_ptr[f + 1] = end

        passed = top
        for j in range(ready, n):
            top += reflect(a, top, rows, n, j, busy, work)
        left_hard[f] = hard - done
        left_rows[f] = hard - done + top - passed
        end = stack_ptr[first]
        width = stride - ready
        if end + left_rows[f] * width > stack.size:
            stack = grown(stack, end + left_rows[f] * width)
        for i in range(left_rows[f]):
            source = done + i if i < left_hard[f] else passed + i - left_hard[f]
            copy(stack, end, a, source * stride + ready, width)
            end += width
        waiting[first] = f
        depth = first + 1
        stack_ptr[depth] = end

    factor = Factor(col_ptr, cols, exact, pivots, value_ptr, value)
    _back_substitute(factor, x, work)
    return factor, x, fall


@kernel
def _late_columns(tree: Tree, col_ptr: Ints, pivots: Ints, f: int) -> int:
    """How many columns front f could have eliminated but left to its parent."""
    planned = tree.col_ptr[f + 1] - tree.col_ptr[f] - tree.own[f]
    return col_ptr[f + 1] - col_ptr[f] - pivots[f] - planned  # type: ignore[no-any-return]


@kernel
def _gather_rows(
    a: Floats, n: int, hard: int, place: Ints, tree: Tree, taken: Ints, data: Floats, weight: Floats, rhs: Floats
) -> tuple[int, int]:
    """Write the matrix rows `taken` into the front; return its next free constraint row and weighted row."""
    next_hard, next_soft = 0, hard
    for r in taken:
        scale = weight[r]
        if scale == 0.0:
            continue
        if scale == EXACT:
            row, scale = next_hard * (n + EXTRA), 1.0
            next_hard += 1
        else:
            row = next_soft * (n + EXTRA)
            next_soft += 1
        largest = 0.0
        for k in range(tree.indptr[r], tree.indptr[r + 1]):
            a[at(row + place[at(tree.indices[at(k)])])] = scale * data[at(k)]
            largest = max(largest, abs(data[at(k)]))
        a[row + n] = scale * rhs[r]
        a[row + n + 1] = largest
    return next_hard, next_soft


@kernel
def _extend(a: Floats, n: int, first: int, place: Ints, theirs: Ints, stack: Floats, start: int, rows: int) -> int:
    """Write a child's `rows` rows into the front from row `first`; return the next free row."""
    for i in range(rows):
        row, source = (first + i) * (n + EXTRA), start + i * (theirs.size + EXTRA)
        for j in range(theirs.size):
            a[at(row + place[at(theirs[j])])] = stack[at(source + j)]
        copy(a, row + n, stack, source + theirs.size, EXTRA)
    return first + rows


@kernel
def solve_gain(factor: Factor, x: Floats) -> float:
    """Overwrite the gradient `x` with cov @ x, a step that keeps every constraint. Returns gradient' cov gradient."""
    work = np.empty(x.size)
    value, col = factor.value, factor.col
    fall = 0.0
    for f in range(factor.pivots.size):
        first = factor.col_ptr[f]
        n = factor.col_ptr[f + 1] - first
        for j in range(n):
            work[at(j)] = x[at(col[at(first + j)])]
        start = factor.value_ptr[f]
        for j in range(factor.pivots[f]):
            y = work[at(j)] * value[at(start)]
            axpy(work, j + 1, -y, value, start + 1, n - j - 1)
            if j < factor.exact[f]:
                y = 0.0
            work[at(j)] = y
            fall += y * y
            start += n - j
        for j in range(n):
            x[at(col[at(first + j)])] = work[at(j)]
    _back_substitute(factor, x, work)
    return fall


@kernel
def _back_substitute(factor: Factor, x: Floats, work: Floats) -> None:
    """Overwrite x with inv(R) x."""
    value, col = factor.value, factor.col
    for f in range(factor.pivots.size - 1, -1, -1):
        first = factor.col_ptr[f]
        n = factor.col_ptr[f + 1] - first
        for j in range(n):
            work[at(j)] = x[at(col[at(first + j)])]
        start = factor.value_ptr[f + 1]
        for j in range(factor.pivots[f] - 1, -1, -1):
            start -= n - j
            y = (work[at(j)] - dot(value, start + 1, work, j + 1, n - j - 1)) * value[at(start)]
            work[at(j)] = y
            x[at(col[at(first + j)])] = y
