"""A primal-dual interior-point method for least squares with absolute values and inequalities."""

from typing import Annotated

import numpy as np

from rtse.arrays import Floats, Ints
from rtse.numerics.ahead import compile_later
from rtse.numerics.factor import factorize
from rtse.numerics.jit import at, kernel
from rtse.numerics.symbolic import Tree
from rtse.numerics.triangle import solve_gain

_MOST_STEPS = 80  # Mehrotra's method needs a few tens
_TO_BOUNDARY = 0.995  # the usual share of the step, which keeps the iterate inside


def minimise(
    tree: Tree, data: Floats, weight: Floats, rhs: Floats, damping: Floats, row: Ints, slope: Floats, gap: float
) -> tuple[bool, Floats, Floats, int]:
    """Mehrotra's method on r = rhs - A x: minimise |weight r|^2 / 2 + |damping x|^2 / 2 + sum(slope |r[row]|).

    A row of weight EXACT holds exactly, as in `factorize`. A negative slope makes its row the inequality r <= 0
    instead, and only its size counts, as the row's scale. `gap` is the mean complementarity at which to stop.
    Returns (converged, x, each listed row's multiplier over its scale, steps).
    """
    path, x, infeasible = Path(rhs[row], slope), np.zeros(damping.size), 1.0
    for steps in range(_MOST_STEPS):
        if not path.gap < np.inf or (path.gap < gap and infeasible < gap):
            return path.gap < gap, x, path.multiplier, steps
        goal, length = path.step(tree, data, weight, rhs, damping, row, gap)
        x += length * (goal - x)
        infeasible *= 1 - length
    return False, x, path.multiplier, _MOST_STEPS


class Path:
    """The slacks and multipliers of that method. The matrix may be linearised anew between two steps.

    Scaled, r = over - under. The multiplier is `low` above its least value and, if boxed, `high` below its greatest.
    """

    def __init__(self, residual: Floats, slope: Floats) -> None:
        self._slope, boxed, r = slope, slope > 0, np.abs(slope) * residual
        start = 1 + np.where(boxed, np.abs(r), np.maximum(r, 0)).sum() / max(r.size, 1)
        over, under = boxed * (np.maximum(r, 0) + start), np.maximum(-r, 0) + start
        self._point = np.array([over, under, np.where(boxed, 1, start / under), np.ones(r.size)])
        self._pairs = max(r.size + int(boxed.sum()), 1)

    @property
    def gap(self) -> float:
        over, under, low, high = self._point
        return float(over @ high + under @ low) / self._pairs

    @property
    def multiplier(self) -> Floats:
        return self._point[2] - (self._slope > 0)  # type: ignore[no-any-return]

    def step(
        self, tree: Tree, data: Floats, weight: Floats, rhs: Floats, damping: Floats, row: Ints, gap: float
    ) -> tuple[Floats, float]:
        """Take one, towards this gap. Returns the x that it heads for, and the share of the way there that it goes."""
        weight, target = weight.copy(), rhs.copy()
        over, under, low, high = self._point
        stiffness, scale = 1 / (over / high + under / low), np.abs(self._slope)
        weight[row] = scale * np.sqrt(stiffness)
        target[row] += self.multiplier / (stiffness * scale)
        factor, x, fall = factorize(tree, data, weight, target, damping)
        if np.isnan(fall):
            self._point[:] = np.nan
            return x * np.nan, 0.0
        pull, want, move = scale * rhs[row], -self._point[:2] * self._point[:1:-1], np.zeros((3, row.size))
        problem = tree, data, row, self._slope, self._point, stiffness, pull, want
        length = _direction(*problem, x, move)

        reached = (over + length * move[0]) @ (high - length * move[2])
        reached += (under + length * move[1]) @ (low + length * move[2])
        now = max(self.gap, 1e-300)
        centre = max(now * min(reached / self._pairs / now, 1.0) ** 3, gap / 10)
        more = np.array([(centre + move[0] * move[2]) * (self._slope > 0), centre - move[1] * move[2]])
        shift = more[1] / low - more[0] / high
        want += more
        pull += shift
        change = _spread_over_columns(tree, data, row, scale * stiffness * shift, x.size)
        solve_gain(factor, change)
        x += change
        length = _direction(*problem, x, move)
        self._point[:3] += length * move
        high -= length * move[2] * (self._slope > 0)
        return x, length


@kernel
def _direction(
    tree: Tree,
    data: Floats,
    row: Ints,
    slope: Floats,
    point: Annotated[Floats, 2],
    stiffness: Floats,
    pull: Floats,
    want: Annotated[Floats, 2],
    x: Floats,
    move: Annotated[Floats, 2],
) -> float:
    """Overwrite `move` with the changes of over, under and low that go with x. Returns how far they may be followed."""
    reach = 0.0  # of a whole step, over the distance to the nearest boundary
    for k in range(row.size):
        over, under, low, high, total = point[0, k], point[1, k], point[2, k], point[3, k], 0.0
        for j in range(tree.indptr[row[k]], tree.indptr[row[k] + 1]):
            total += data[at(j)] * x[at(tree.indices[at(j)])]
        d_low = move[2, k] = stiffness[k] * (pull[k] - abs(slope[k]) * total)
        move[1, k] = (want[1, k] - under * d_low) / low
        reach = max(reach, -move[1, k] / under, -d_low / low)
        if slope[k] > 0:
            move[0, k] = (want[0, k] + over * d_low) / high
            reach = max(reach, -move[0, k] / over, d_low / high)
    return min(1.0, _TO_BOUNDARY / reach)


@kernel
def _spread_over_columns(tree: Tree, data: Floats, row: Ints, by_row: Floats, columns: int) -> Floats:
    """A[row]' by_row"""
    total = np.zeros(columns)
    for k in range(row.size):
        for j in range(tree.indptr[row[k]], tree.indptr[row[k] + 1]):
            total[at(tree.indices[at(j)])] += data[at(j)] * by_row[k]
    return total


compile_later(_direction, _spread_over_columns)
