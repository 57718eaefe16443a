"""Dense elimination within one front.

A front is a row-major array of `n` columns and the right-hand side, padded with zeros to a `stride` of whole quads.
Constraint rows come first.
"""

import numpy as np

from rtse.arrays import Floats, Ints
from rtse.numerics.jit import at, clear, copy, inlined, non_allocating
from rtse.numerics.simd import add_quads, combined, fma, fourfold, load, padded, store

_ROUND_OFF = 1e-14  # a share of a row's size: some tens of roundings
_UNDERFLOW = 1e-100  # round-off of round-off shrinks until its square would vanish
_GOOD_PIVOT = 0.05  # of its row's largest entry
_POOR_PIVOT = 1e-7  # about the root of round-off: a smaller one would lose half the digits


@inlined
def _swap_rows(a: Floats, i0: int, j0: int, stride: int) -> None:
    for k in range(0, stride, 4):
        held = load(a, i0 + k)
        store(a, i0 + k, load(a, j0 + k))
        store(a, j0 + k, held)


@inlined
def _swap_columns(a: Floats, rows: int, stride: int, col: Ints, i: int, j: int) -> None:
    if i != j:
        col[i], col[j] = col[j], col[i]
        for r in range(rows):
            a[at(r * stride + i)], a[at(r * stride + j)] = a[at(r * stride + j)], a[at(r * stride + i)]


@non_allocating
def eliminate_constraints(
    a: Floats, magnitude: Floats, rows: int, hard: int, col: Ints, ready: int
) -> tuple[int, int, int]:
    """Gaussian elimination, with complete pivoting, of the `hard` constraint rows on the first `ready` columns.

    Overwrites `a` and reorders `col`. `magnitude` follows the largest that has gone into each constraint row, against
    which round-off is judged. A constraint that the others imply is dropped. A column that offers only a poor pivot
    waits for the parent front, unless so many wait that the front would swell.
    Returns (pivots, constraint rows kept, end of the columns that no remaining constraint touches).
    """
    n = col.size
    stride = padded(n + 1)
    k = 0
    while True:
        best, best_row, best_col, best_size = 0.0, -1, -1, 0.0
        i = k
        while i < hard:
            row = i * stride
            noise = _ROUND_OFF * magnitude[i]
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
                magnitude[i] = magnitude[hard]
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
        magnitude[k], magnitude[best_row] = magnitude[best_row], magnitude[k]
        _swap_columns(a, rows, stride, col, k, best_col)
        top, first = k * stride, k & ~3
        inverse = 1.0 / a[top + k]
        for i in range(k + 1, rows):
            row = i * stride
            if a[at(row + k)] != 0.0:
                multiplier = a[at(row + k)] * inverse
                add_quads(a, row + first, -multiplier, a, top + first, stride - first)
                a[at(row + k)] = 0.0
                if i < hard:
                    inherited = min(abs(multiplier), 1.0) * magnitude[k]
                    magnitude[i] = max(magnitude[i], inherited, abs(multiplier) * best_size)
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


@non_allocating
def triangulate(a: Floats, n: int, first: int, end: int, alive: Ints, left: int, busy: Ints, v: Floats) -> int:
    """Householder reflections on the columns from `first` to `end`, among the rows that start at `alive[:left]`.

    No row is moved. Each column that is not empty retires a row to the end of those alive, and their new number is
    returned. That row is the heaviest in its column, so that rows of very different weight keep their own accuracy.
    `busy` and `v` are scratch.
    """
    stride = padded(n + 1)
    for j in range(first, end):
        count = 0
        for i in range(left):
            row = alive[at(i)]
            entry = a[at(row + j)]
            a[at(row + j)] = 0.0
            busy[at(count)], v[at(count)] = row, entry
            count += not abs(entry) < _UNDERFLOW
        if count == 0:
            continue
        heaviest, largest, squares = 0, 0.0, 0.0
        for i in range(count):
            square = v[at(i)] * v[at(i)]
            squares += square
            heaviest, largest = (i if square > largest else heaviest), max(largest, square)
        beta = v[at(heaviest)]
        if count > 1:
            beta = -np.copysign(np.sqrt(squares), beta)
            v[at(heaviest)] -= beta
            scale, column = 1.0 / (beta * v[at(heaviest)]), (j + 1) & ~3
            while stride - column > 12:
                _reflect(a, column, 4, busy, v, count, scale)
                column += 16
            if stride - column == 12:
                _reflect(a, column, 3, busy, v, count, scale)
            elif stride - column == 8:
                _reflect(a, column, 2, busy, v, count, scale)
            elif stride - column == 4:
                _reflect(a, column, 1, busy, v, count, scale)
        row, i = busy[at(heaviest)], heaviest
        a[at(row + j)] = beta
        while alive[at(i)] != row:
            i += 1
        left -= 1
        alive[at(i)], alive[at(left)] = alive[at(left)], row
    return left


@inlined
def _reflect(a: Floats, column: int, quads: int, busy: Ints, v: Floats, count: int, scale: float) -> None:
    """a += scale v v' a, on the busy rows and on so many quads from this column."""
    s0, s1, s2, s3 = combined(a, column, quads, busy, v, count)
    factor, zero = fourfold(scale), fourfold(0.0)
    s0, s1, s2, s3 = fma(factor, s0, zero), fma(factor, s1, zero), fma(factor, s2, zero), fma(factor, s3, zero)
    for i in range(count):
        factor, start = fourfold(v[at(i)]), busy[at(i)] + column
        store(a, start, fma(factor, s0, load(a, start)))
        if quads > 1:
            store(a, start + 4, fma(factor, s1, load(a, start + 4)))
        if quads > 2:
            store(a, start + 8, fma(factor, s2, load(a, start + 8)))
        if quads > 3:
            store(a, start + 12, fma(factor, s3, load(a, start + 12)))
