"""Iterating on a kept factor: BFGS, with that factor as its first idea of the curvature.

The gradient is the true one, so an old factor costs speed and not accuracy.
"""

from typing import NamedTuple

import numpy as np

from rtse.arrays import Complexes, Floats, Ints
from rtse.estimation.measurements.kernels import Rows, form_gradient, form_values, gradient, settled
from rtse.numerics.jit import axpy, copy, dot, inlined, kernel
from rtse.numerics.triangle import Factor, solve_gain_with

_MOST_UPDATES = 12  # pairs of vectors that BFGS keeps; each adds to the cost of a step
_MOST_WITHOUT_PROGRESS = 6  # steps, before the factor is given up
_FURTHEST_PU = 0.15  # from the start; beyond it an undamped step may be heading for another root
_WORTH_KEEPING = 0.01  # a step's fall over that of the step before


class BfgsFactor(NamedTuple):
    """A factor, with a ring of lessons: the latest steps that it misjudged, and their changes of gradient."""

    factor: Factor
    forms: Complexes  # their values where the factor was made; empty if the readings have not changed since
    step: Floats  # flat, one state after another
    change: Floats
    curvature: Floats  # step . change
    updates: Ints  # how many there have been

    @classmethod
    def of(cls, factor: Factor, forms: Complexes) -> "BfgsFactor":
        size = factor.sigma.size * _MOST_UPDATES
        return cls(factor, forms, np.empty(size), np.empty(size), np.empty(_MOST_UPDATES), np.zeros(1, np.int64))


@kernel
def iterate(
    rows: Rows,
    bfgs: BfgsFactor,
    x: Complexes,
    target: Floats,
    direction: Complexes,
    weight: Floats,
    h: Floats,
    forms: int,
    most_links: int,
    nodes: int,
    tolerance_pu: float,
    most_steps: int,
) -> tuple[bool, int]:
    """Overwrite x, which must satisfy the constraints, with the optimum, and h with the first len(h) rows' values.

    Those rows use the first `forms` forms. Returns (converged, steps); x is arbitrary after a failure.
    """
    size, start = 2 * x.size, x[:nodes].copy()
    u, on_forms, slope = (
        np.empty(forms, np.complex128),
        np.empty(forms, np.complex128),
        np.empty(most_links, np.complex128),
    )
    descent, step = np.empty(x.size, np.complex128), np.empty(size)
    work, share = np.empty(size + 4), np.empty(_MOST_UPDATES)
    flat_x, flat_descent = x.view(np.float64), descent.view(np.float64)
    last_fall, least_fall, progressed, converged, learning, first_objective = np.inf, np.inf, 0, False, False, 0.0
    for steps in range(most_steps + 1):
        form_values(rows, x, u)
        # Most of a window's first residual is the loads' own move. Through slopes that are not the factor's, it would
        # seem to pull on whatever is weakly known, such as a feeder's angles between phases.
        frozen = steps == 0 and bfgs.forms.size > 0
        objective = form_gradient(rows, u, bfgs.forms if frozen else u, target, direction, weight, h, slope, on_forms)
        if converged:
            return objective < 1.01 * first_objective + 1, steps
        first_objective = objective if steps == 0 else first_objective
        gradient(rows, on_forms, descent)

        count = bfgs.updates[0]
        slot = count % _MOST_UPDATES
        if learning:
            axpy(bfgs.change, slot * size, -1.0, flat_descent, 0, size)
            bfgs.curvature[slot] = dot(bfgs.step, slot * size, bfgs.change, slot * size, size)
            learning = bfgs.curvature[slot] > 1e-3 * last_fall
        oldest = count if frozen else max(count + 1 - _MOST_UPDATES, 0)
        copy(step, 0, flat_descent, 0, size)
        fall = _direction(bfgs, oldest, count + learning, step, share, work)
        bfgs.updates[0] += learning and fall > _WORTH_KEEPING * last_fall

        axpy(flat_x, 0, 1.0, step, 0, size)
        largest, furthest = 0.0, 0.0
        for j in range(nodes):
            largest = max(largest, step[2 * j] ** 2 + step[2 * j + 1] ** 2)
            furthest = max(furthest, (x[j].real - start[j].real) ** 2 + (x[j].imag - start[j].imag) ** 2)
        if fall < 0.5 * least_fall:
            least_fall, progressed = fall, steps
        if not (np.isfinite(fall) and furthest < _FURTHEST_PU**2) or steps - progressed >= _MOST_WITHOUT_PROGRESS:
            return False, steps + 1
        # Where the steps shrink slowly the last must be smaller still, to leave a tenth of the tolerance.
        caution = 10.0 if steps == 0 else min(max(20 * np.sqrt(fall / last_fall), 1.0), 10.0)
        converged = not frozen and settled(caution * np.sqrt(largest), fall, tolerance_pu, h.size)
        last_fall, learning = fall, not (frozen or converged) and fall > 1e-8
        if learning:
            slot = bfgs.updates[0] % _MOST_UPDATES
            copy(bfgs.step, slot * size, step, 0, size)
            copy(bfgs.change, slot * size, flat_descent, 0, size)
    return False, most_steps


@inlined
def _direction(bfgs: BfgsFactor, oldest: int, end: int, x: Floats, share: Floats, work: Floats) -> float:
    """Overwrite the gradient x with the step, by Nocedal's two loops. Returns the fall that it promises."""
    size, fall = x.size, 0.0
    for k in range(end - 1, oldest - 1, -1):
        slot = k % _MOST_UPDATES
        share[slot] = dot(bfgs.step, slot * size, x, 0, size) / bfgs.curvature[slot]
        fall += share[slot] ** 2 * bfgs.curvature[slot]
        axpy(x, 0, -share[slot], bfgs.change, slot * size, size)
    fall += solve_gain_with(bfgs.factor, x, work)
    for k in range(oldest, end):
        slot = k % _MOST_UPDATES
        scale = share[slot] - dot(bfgs.change, slot * size, x, 0, size) / bfgs.curvature[slot]
        axpy(x, 0, scale, bfgs.step, slot * size, size)
    return fall
