"""A primal-dual interior-point method for least squares with absolute values and inequalities."""

import numpy as np

from rtse.arrays import Floats, Ints
from rtse.numerics.factor import factorize
from rtse.numerics.jit import at, kernel
from rtse.numerics.symbolic import Tree
from rtse.numerics.triangle import solve_gain

_MOST_STEPS = 80
_TO_BOUNDARY = 0.995


@kernel
def minimise(
    tree: Tree, data: Floats, weight: Floats, rhs: Floats, damping: Floats, row: Ints, slope: Floats, gap: float
) -> tuple[bool, Floats, Floats, int]:
    """Mehrotra's method on r = rhs - A x: minimise |weight r|^2 / 2 + |damping x|^2 / 2 + sum(slope |r[row]|).

    A row of weight EXACT holds exactly, as in `factorize`. A negative slope makes its row the inequality r <= 0
    instead, and only its size counts, as the row's scale. `gap` is the mean complementarity at which to stop.
    Returns (converged, x, each listed row's multiplier over its scale, steps).
    """
    count, scale, boxed = row.size, np.abs(slope), slope > 0
    weight, target = weight.copy(), rhs.copy()
    # Scaled, r = over - under. The multiplier is `low` above its least value and, if boxed, `high` below its greatest.
    over, under, low, high = np.zeros(count), np.empty(count), np.ones(count), np.ones(count)
    start = 1.0
    for k in range(count):
        r = scale[k] * rhs[row[k]]
        start += (abs(r) if boxed[k] else max(r, 0.0)) / count
    for k in range(count):
        r = scale[k] * rhs[row[k]]
        under[k] = max(-r, 0.0) + start
        if boxed[k]:
            over[k] = max(r, 0.0) + start
        else:
            low[k] = start / under[k]
    pairs = max(count + int(boxed.sum()), 1)
    x = np.zeros(damping.size)
    stiffness, pull, want_over, want_under = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    d_over, d_under, d_low = np.zeros(count), np.empty(count), np.empty(count)
    infeasible = 1.0  # the share of the starting infeasibility that is left
    for step in range(_MOST_STEPS):
        mu = (np.sum(over * high) + np.sum(under * low)) / pairs
        if (mu < gap and infeasible < gap) or not np.isfinite(mu):
            return bool(mu < gap), x, low - boxed, step
        for k in range(count):
            stiffness[k] = 1 / (over[k] / high[k] + under[k] / low[k])
            want_over[k], want_under[k] = -over[k] * high[k], -under[k] * low[k]
            pull[k] = scale[k] * rhs[row[k]]
            weight[row[k]] = scale[k] * np.sqrt(stiffness[k])
            target[row[k]] = (pull[k] + (low[k] - boxed[k]) / stiffness[k]) / scale[k]
        factor, x_new, _ = factorize(tree, data, weight, target, damping)
        length = 1.0
        for correcting in (False, True):
            if correcting:
                reached = np.sum((over + length * d_over) * (high - length * d_low))
                reached += np.sum((under + length * d_under) * (low + length * d_low))
                centre = max(mu * min(reached / pairs / mu, 1.0) ** 3, gap / 10)
                change = np.zeros(x.size)
                for k in range(count):
                    more_over = (centre + d_over[k] * d_low[k]) * boxed[k]
                    more_under = centre - d_under[k] * d_low[k]
                    want_over[k] += more_over
                    want_under[k] += more_under
                    shift = more_under / low[k] - more_over / high[k]
                    pull[k] += shift
                    for j in range(tree.indptr[row[k]], tree.indptr[row[k] + 1]):
                        change[at(tree.indices[at(j)])] += data[at(j)] * scale[k] * stiffness[k] * shift
                solve_gain(factor, change)
                x_new += change
            reach = 0.0  # of a whole step, over the distance to the nearest boundary
            for k in range(count):
                total = 0.0
                for j in range(tree.indptr[row[k]], tree.indptr[row[k] + 1]):
                    total += data[at(j)] * x_new[at(tree.indices[at(j)])]
                d_low[k] = stiffness[k] * (pull[k] - scale[k] * total)
                d_under[k] = (want_under[k] - under[k] * d_low[k]) / low[k]
                reach = max(reach, -d_under[k] / under[k], -d_low[k] / low[k])
                if boxed[k]:
                    d_over[k] = (want_over[k] + over[k] * d_low[k]) / high[k]
                    reach = max(reach, -d_over[k] / over[k], d_low[k] / high[k])
            length = min(1.0, _TO_BOUNDARY / reach)
        x += length * (x_new - x)
        over += length * d_over
        under += length * d_under
        low += length * d_low
        high -= length * d_low * boxed
        infeasible *= 1 - length
    return False, x, low - boxed, _MOST_STEPS
