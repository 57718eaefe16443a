"""A factorisation's triangle, and solves with it."""

from typing import NamedTuple

import numpy as np

from rtse.arrays import Floats, Ints
from rtse.numerics.jit import as_int64, at, inlined, kernel, non_allocating, opaque_increment
from rtse.numerics.simd import fma, fourfold, load, padded, store, total


class Factor(NamedTuple):
    """cov(x) = inv(U) diag(sigma)^2 inv(U)', where U is a unit upper triangle and sigma is 0 on constraints' pivots.

    Front f has the columns `col[col_ptr[f]:col_ptr[f + 1]]`; the first `pivots[f]` are eliminated there, and the
    first `exact[f]` of those by constraints. Its rows of I - U are packed from `value[value_ptr[f]]`: each as whole
    quads, from the one that holds its diagonal, and with a row of zeros to make their number even.
    """

    col_ptr: Ints
    col: Ints
    exact: Ints
    pivots: Ints
    value_ptr: Ints
    value: Floats
    sigma: Floats  # by column


@inlined
def row_width(n: int, j: int) -> int:
    return padded(n) - (j & ~3)


@kernel
def solve_gain(factor: Factor, x: Floats) -> float:
    """Overwrite the gradient `x` with cov @ x, a step that keeps every constraint. Returns gradient' cov gradient."""
    return solve_gain_with(factor, x, np.empty(x.size + 4))


@non_allocating
def solve_gain_with(factor: Factor, x: Floats, work: Floats) -> float:
    """`work` is four entries longer than x."""
    col_ptr, col, _, pivots, value_ptr, value, sigma = factor
    for f in range(pivots.size):
        first, start = col_ptr[at(f)], value_ptr[at(f)]
        n = col_ptr[at(f + 1)] - first
        _gather(work, x, col, first, n)
        for j in range(0, pivots[at(f)], 2):
            skipped, width = j & ~3, row_width(n, j)
            y = work[at(j)]
            upper, lower = fourfold(y), fourfold(work[at(j + 1)] + y * value[at(start + (j & 3) + 1)])
            k = 0
            while k < width:
                sums = fma(upper, load(value, start + k), load(work, skipped + k))
                store(work, skipped + k, fma(lower, load(value, start + width + k), sums))
                k = opaque_increment(k + 3)
            start += 2 * width
        _scatter(work, x, col, first, n)
    fall = 0.0
    for j in range(x.size):
        y = x[j] * sigma[j]
        fall += y * y
        x[j] = y * sigma[j]
    back_substitute(factor, x, work)
    return fall


@non_allocating
def back_substitute(factor: Factor, x: Floats, work: Floats) -> None:
    """Overwrite x with inv(U) x. `work` is four entries longer than x."""
    col_ptr, col, _, pivots, value_ptr, value, _ = factor
    for f in range(pivots.size - 1, -1, -1):
        first, start, count = col_ptr[at(f)], value_ptr[at(f + 1)], pivots[at(f)]
        n = col_ptr[at(f + 1)] - first
        _gather(work, x, col, first, n)
        for j in range((count - 1) & ~1, -1, -2):
            skipped, width = j & ~3, row_width(n, j)
            start -= 2 * width
            upper = lower = fourfold(0.0)
            k = width - 4
            while k >= 0:  # what was solved last is needed last
                solved = load(work, skipped + k)
                upper = fma(load(value, start + k), solved, upper)
                lower = fma(load(value, start + width + k), solved, lower)
                k = opaque_increment(k - 5)
            change = total(lower)
            work[at(j)] += total(upper) + change * value[at(start + (j & 3) + 1)]
            work[at(j + 1)] += change
        _scatter(work, x, col, first, count)


@inlined
def _gather(work: Floats, x: Floats, col: Ints, first: int, n: int) -> None:
    store(work, (n - 1) & ~3, fourfold(0.0))
    j = as_int64(0)
    while j < n:
        work[at(j)], j = x[at(col[at(first + j)])], opaque_increment(j)


@inlined
def _scatter(work: Floats, x: Floats, col: Ints, first: int, n: int) -> None:
    j = as_int64(0)
    while j < n:
        x[at(col[at(first + j)])], j = work[at(j)], opaque_increment(j)


@non_allocating
def add_row(factor: Factor, row: Floats, squared_weight: float) -> None:
    """Change the factor to that of a matrix with this row more, or with a negative weight less. `row` is spoilt.

    This is method C1 of Gill, Golub, Murray and Saunders. The row must lie on the pattern that was factorised.
    """
    left = squared_weight
    col_ptr, col, _, pivots, value_ptr, value, sigma = factor
    for f in range(pivots.size):
        first, start = col_ptr[at(f)], value_ptr[at(f)]
        n = col_ptr[f + 1] - first
        for j in range(pivots[f]):
            own = at(col[at(first + j)])
            entry = row[own]
            if entry != 0.0:
                gain = 1 + left * (entry * sigma[own]) ** 2
                share = left * entry * sigma[own] ** 2 / gain
                left, sigma[own] = left / gain, sigma[own] / np.sqrt(gain)
                for k in range(j + 1, n):
                    other, place = at(col[at(first + k)]), at(start + k - (j & ~3))
                    rest = row[other] + entry * value[place]
                    row[other], value[place] = rest, value[place] - share * rest
            start += row_width(n, j)
