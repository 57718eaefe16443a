"""Iterating on a kept factor: the chord method on Hachtel's equations, with Anderson's mixing where that is slow.

A residual that the coming steps will remove pulls through the factor's own slopes, and only the lasting part through
the true ones. Through slopes that are not the factor's, a passing residual would seem to pull on whatever is weakly
known, such as a feeder's angles between phases. At the optimum all of it is lasting, so an old factor costs speed and
not accuracy.
"""

from typing import NamedTuple

import numpy as np

from rtse.arrays import Complexes, Floats
from rtse.estimation.measurements.kernels import LATER, NEAR, NEW, Rows, form_gradient, form_values, gradient, settled
from rtse.numerics.jit import as_int64, at, axpy, clear, copy, dot, inlined, kernel
from rtse.numerics.triangle import Factor, solve_gain_with

_MEMORY = 10  # iterates that are mixed; about one more step is needed for each weight that is not the factor's
_MOST_WITHOUT_PROGRESS = 6  # steps, before the factor is given up
_FURTHEST_PU = 0.15  # from the start; beyond it an undamped step may be heading for another root
_SLOW = 0.12  # a step over the one before: from here up, mixing pays for itself


class ChordFactor(NamedTuple):
    factor: Factor
    forms: Complexes  # their values where the factor was made
    data: Floats  # the Jacobian there
    variance: Floats | None = None  # of every row, if it has been worked out


def history_for(states: int, rows: int) -> Floats:
    """Room for `iterate`, in which it also leaves its residuals for the next window."""
    return np.zeros((_MEMORY + 1) * (6 * states + rows))


@kernel
def iterate(
    rows: Rows,
    factor: Factor,
    then: Complexes,
    x: Complexes,
    target: Floats,
    direction: Complexes,
    weight: Floats,
    h: Floats,
    history: Floats,
    is_near: bool,
    nodes: int,
    tolerance_pu: float,
    most_steps: int,
) -> tuple[bool, int]:
    """Overwrite x, which must satisfy the constraints, with the optimum, and h with the first len(h) rows' values.

    `then` is the forms' values where the factor was made. A start that `is_near` has lasting residuals; any other is
    an earlier window's. Returns (converged, steps); x is arbitrary after a failure.
    """
    size, forms, flat_x = 2 * x.size, then.size, x.view(np.float64)
    # An iterate is the state that it leads to, the powers' second-order terms, its gradient and its step.
    length, start = 3 * size + h.size, np.empty(2 * nodes)
    mixed = history[_MEMORY * length :]
    u, on_forms, work = np.empty(forms, np.complex128), np.empty(forms, np.complex128), np.empty(size + 4)
    gram, share = np.empty((_MEMORY, _MEMORY + 1)), np.empty(_MEMORY)
    copy(start, 0, flat_x, 0, 2 * nodes)
    before = mixed[size : size + h.size]
    last_fall, last_pu, least_fall, progressed, first_objective, converged = np.inf, np.inf, np.inf, 0, 0.0, False
    known = 0  # the iterates whose products are in `gram`
    for steps in range(most_steps + 1):
        own = history[steps % _MEMORY * length :]
        second_order, descent, step = (
            own[size : size + h.size],
            own[size + h.size : length - size],
            own[length - size : length],
        )
        form_values(rows, x, u)
        stage = as_int64(LATER if steps else NEAR if is_near else NEW)
        objective = form_gradient(rows, u, then, target, direction, weight, h, before, second_order, stage, on_forms)
        if converged:
            for r in range(h.size):
                mixed[size + r] = target[r] - h[r] if weight[r] > 0 else 0.0
            return objective < 1.01 * first_objective + 1, steps
        first_objective = objective if steps == 0 else first_objective
        gradient(rows, on_forms, descent)
        copy(step, 0, descent, 0, size)
        fall = solve_gain_with(factor, step, work)
        for j in range(size):
            own[j] = flat_x[j] + step[j]
        following = own
        if steps > 0 and (known > 0 or fall > _SLOW**2 * last_fall):
            _mix(history, size, length, known, steps + 1, gram, share)
            following, known = mixed, steps + 1
        before, largest, furthest = following[size : size + h.size], 0.0, 0.0
        for j in range(0, 2 * nodes, 2):
            real, imaginary = following[at(j)], following[at(j + 1)]
            largest = max(largest, (real - flat_x[at(j)]) ** 2 + (imaginary - flat_x[at(j + 1)]) ** 2)
            furthest = max(furthest, (real - start[at(j)]) ** 2 + (imaginary - start[at(j + 1)]) ** 2)
        for f in rows.offsets:  # a turn of the phasors' frame moves them as far, in pu
            for k in range(rows.form_ptr[f], rows.form_ptr[f + 1]):
                largest = max(largest, (following[2 * rows.form_col[k]] - flat_x[2 * rows.form_col[k]]) ** 2)
        copy(flat_x, 0, following, 0, size)
        if fall < 0.5 * least_fall:
            least_fall, progressed = fall, steps
        if not (np.isfinite(fall) and furthest < _FURTHEST_PU**2) or steps - progressed >= _MOST_WITHOUT_PROGRESS:
            break
        # What is still to go follows from how fast the steps shrink. A tenth of the tolerance may be left.
        rate = min(max(np.sqrt(fall / last_fall), np.sqrt(largest) / last_pu), 0.7) if steps else 0.7
        caution = max(10 * rate / (1 - rate), 0.3)  # the first steps may shrink faster than the next would
        last_fall, last_pu = fall + 1e-300, np.sqrt(largest) + 1e-300
        converged = (steps > 0 or is_near) and settled(
            caution * last_pu, fall * min(caution, 1) ** 2, tolerance_pu, h.size
        )
    clear(mixed, size, h.size)
    return False, steps + 1


@inlined
def _mix(history: Floats, size: int, length: int, known: int, end: int, gram: np.ndarray, share: Floats) -> None:
    """Put after the last iterate the mixture of them, with shares that add up to 1, whose step would be least."""
    count = min(end, _MEMORY)
    for new in range(known, end):
        j = new % _MEMORY
        for i in range(min(new + 1, _MEMORY)):
            gram[min(i, j), max(i, j) + 1] = dot(
                history, (i + 1) * length - 2 * size, history, (j + 1) * length - size, size
            )
    # Cholesky's factor goes into the lower triangle, which the products leave free.
    for j in range(count):
        for i in range(j, count):
            entry = gram[j, i + 1] * (1 + 1e-10 * (i == j))
            for k in range(j):
                entry -= gram[i, k] * gram[j, k]
            gram[i, j] = np.sqrt(max(entry, 1e-10 * abs(gram[j, j + 1]), 1e-300)) if i == j else entry / gram[j, j]
        share[j] = 1.0
        for k in range(j):
            share[j] -= gram[j, k] * share[k]
        share[j] /= gram[j, j]
    total = 0.0
    for j in range(count - 1, -1, -1):
        for k in range(j + 1, count):
            share[j] -= gram[k, j] * share[k]
        share[j] /= gram[j, j]
        total += share[j]
    clear(history, _MEMORY * length, length - 2 * size)
    for j in range(count):
        axpy(history, _MEMORY * length, share[j] / total, history, j * length, length - 2 * size)
