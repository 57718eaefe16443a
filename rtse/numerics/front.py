"""Dense elimination within one front.

A front is a row-major array of `n` columns and two more: the right-hand side, and for a constraint row the largest
magnitude that has gone into it, against which round-off is judged. Constraint rows come first.
"""

import numpy as np

from rtse.arrays import Floats, Ints
from rtse.numerics.jit import at, axpy, clear, copy, inlined, kernel

EXTRA = 2
_ROUND_OFF = 1e-14
_UNDERFLOW = 1e-100  # round-off of round-off shrinks until its square would vanish
_GOOD_PIVOT = 0.05  # of its row's largest entry
_POOR_PIVOT = 1e-7


@inlined
def _swap_rows(a: Floats, i0: int, j0: int, count: int) -> None:
    for k in range(count):
        a[at(i0 + k)], a[at(j0 + k)] = a[at(j0 + k)], a[at(i0 + k)]


@kernel
def _swap_columns(a: Floats, rows: int, stride: int, col: Ints, i: int, j: int) -> None:
    if i != j:
        col[i], col[j] = col[j], col[i]
        for r in range(0, rows * stride, stride):
            a[at(r + i)], a[at(r + j)] = a[at(r + j)], a[at(r + i)]


@kernel
def eliminate_constraints(a: Floats, rows: int, hard: int, col: Ints, ready: int) -> tuple[int, int, int]:
    """Gaussian elimination, with complete pivoting, of the `hard` constraint rows on the first `ready` columns.

    Overwrites `a` and reorders `col`. A constraint that the others imply is dropped. A column that offers only a
    poor pivot waits for the parent front, unless so many wait that the front would swell.
    Returns (pivots, constraint rows kept, end of the columns that no remaining constraint touches).
    """
    n = col.size
    stride = n + EXTRA
    k = 0
    while True:
        best, best_row, best_col, best_size = 0.0, -1, -1, 0.0
        i = k
        while i < hard:
            row = i * stride
            noise = _ROUND_OFF * a[row + n + 1]
            pivot, where = 0.0, -1
            for j in range(k, ready):
                entry = abs(a[at(row + j)])
                if entry <= noise:
                    a[at(row + j)] = 0.0
                elif entry > pivot:
                    pivot, where = entry, j
            size = pivot
            for j in range(ready, n):
                size = max(size, abs(a[at(row + j)]))
            if size <= noise:
                hard -= 1
                copy(a, row, a, hard * stride, stride)
                clear(a, hard * stride, stride)
                continue
            if pivot > best * size:
                best, best_row, best_col, best_size = pivot / size, i, where, size
            i += 1
        if best < _GOOD_PIVOT:
            waiting = 0
            for j in range(k, ready):
                waiting += _constrained(a, k, hard, stride, j)
            if waiting <= (n - ready) * (1 if best >= _POOR_PIVOT else 8):
                break
        _swap_rows(a, k * stride, best_row * stride, stride)
        _swap_columns(a, rows, stride, col, k, best_col)
        top = k * stride
        for i in range(k + 1, rows):
            row = i * stride
            if a[row + k] != 0.0:
                multiplier = a[row + k] / a[top + k]
                a[row + k] = 0.0
                axpy(a, row + k + 1, -multiplier, a, top + k + 1, n - k)
                if i < hard:
                    inherited = min(abs(multiplier), 1.0) * a[top + n + 1]
                    a[row + n + 1] = max(a[row + n + 1], inherited, abs(multiplier) * best_size)
        k += 1
    for j in range(ready - 1, k - 1, -1):
        if _constrained(a, k, hard, stride, j):
            ready -= 1
            _swap_columns(a, rows, stride, col, j, ready)
    return k, hard, ready


@inlined
def _constrained(a: Floats, first: int, hard: int, stride: int, j: int) -> bool:
    found = False
    for i in range(first, hard):
        found |= a[at(i * stride + j)] != 0.0
    return found


@kernel
def reflect(a: Floats, top: int, rows: int, n: int, j: int, busy: Ints, work: Floats) -> bool:
    """Clear column j below row `top` by a Householder reflection. False if it is empty from `top` down.

    The heaviest row goes on top, so that rows of very different weight keep their own accuracy.
    Overwrites `a`; `busy` and `work` are scratch.
    """
    stride = n + EXTRA
    count, heaviest, largest, squares = 0, 0, 0.0, 0.0
    for row in range(top * stride, rows * stride, stride):
        entry = a[at(row + j)]
        if abs(entry) < _UNDERFLOW:
            a[at(row + j)] = 0.0
        else:
            if abs(entry) > largest:
                heaviest, largest = count, abs(entry)
            squares += entry * entry
            busy[at(count)] = row
            count += 1
    if count == 0:
        return False
    head = top * stride
    if busy[heaviest] != head:
        _swap_rows(a, head + j, busy[heaviest] + j, n + 1 - j)
        if busy[0] != head:
            busy[heaviest] = busy[0]
    if count == 1:
        return True
    alpha = a[head + j]
    beta = -np.copysign(np.sqrt(squares), alpha)
    inverse = 1.0 / (alpha - beta)
    tau = (beta - alpha) / beta
    width = n - j
    copy(work, 0, a, head + j + 1, width)
    i = 1
    while i + 3 < count:  # four rows a pass: the loop is bound by loads and stores of `work`
        r0, r1, r2, r3 = busy[i] + j, busy[i + 1] + j, busy[i + 2] + j, busy[i + 3] + j
        v0, v1, v2, v3 = a[r0] * inverse, a[r1] * inverse, a[r2] * inverse, a[r3] * inverse
        for k in range(1, width + 1):
            work[at(k - 1)] += v0 * a[at(r0 + k)] + v1 * a[at(r1 + k)] + v2 * a[at(r2 + k)] + v3 * a[at(r3 + k)]
        i += 4
    for rest in range(i, count):
        axpy(work, 0, a[busy[rest] + j] * inverse, a, busy[rest] + j + 1, width)
    a[head + j] = beta
    axpy(a, head + j + 1, -tau, work, 0, width)
    for i in range(1, count):
        start = busy[at(i)] + j
        axpy(a, start + 1, -tau * inverse * a[at(start)], work, 0, width)
        a[at(start)] = 0.0
    return True
