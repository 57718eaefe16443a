"""min |A x - b|^2 + penalty |x|_1, for a few rows and many columns that are nearly parallel.

The residual is the point nearest to b with |A' r| <= penalty / 2, and x holds that problem's multipliers. Goldfarb and
Idnani's active-set method solves it in a few dozen steps, however badly A is conditioned.
"""

import numpy as np

from rtse.arrays import Floats
from rtse.numerics.jit import axpy, copy, dot, kernel

_GAP = 1e-9  # of |b|^2


def lasso(a: Floats, b: Floats, penalty: float) -> Floats:
    """The kernel's answer if its duality gap proves it right, and otherwise cvxpy's."""
    x, gap = _active_set(np.ascontiguousarray(a.T, float).ravel(), np.ascontiguousarray(b, float), penalty / 2)
    return x if gap <= _GAP * float(b @ b) else lasso_by_cvxpy(a, b, penalty)


def lasso_by_cvxpy(a: Floats, b: Floats, penalty: float) -> Floats:
    import cvxpy

    x = cvxpy.Variable(a.shape[1])
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(a @ x - b) + penalty * cvxpy.norm1(x))).solve(cvxpy.CLARABEL)
    return np.asarray(x.value, float)


@kernel
def _orthogonalise(basis: Floats, upper: Floats, count: int, rows: int) -> float:
    """Take the first `count` vectors out of the next one, twice over for accuracy. Returns its squared length."""
    upper[:, count] = 0.0
    for _ in range(2):
        for k in range(count):
            share = dot(basis, k * rows, basis, count * rows, rows)
            upper[k, count] += share
            axpy(basis, count * rows, -share, basis, k * rows, rows)
    return dot(basis, count * rows, basis, count * rows, rows)


@kernel
def _normalise(basis: Floats, upper: Floats, count: int, rows: int, square: float) -> None:
    upper[count, count] = np.sqrt(square)
    for row in range(rows):
        basis[count * rows + row] /= upper[count, count]


@kernel
def _active_set(columns: Floats, b: Floats, bound: float) -> tuple[Floats, float]:
    rows = b.size
    width = columns.size // rows
    x, residual = np.zeros(width), b.copy()
    basis, upper, shift = np.zeros((rows + 1) * rows), np.zeros((rows + 1, rows + 1)), np.zeros(rows)
    active, sign, count = np.zeros(rows + 1, np.int64), np.zeros(rows + 1), 0
    worst, new = 0.0, -1
    for _ in range(200 * (rows + 5)):
        if new < 0:
            worst = 0.0
            for j in range(width):
                pull = dot(columns, j * rows, residual, 0, rows)
                if abs(pull) > abs(worst) and x[j] == 0:
                    worst, new = pull, j
            if abs(worst) <= bound * (1 + 1e-9) + 1e-15:
                break
        direction = np.sign(worst)
        copy(basis, count * rows, columns, new * rows, rows)
        square = _orthogonalise(basis, upper, count, rows)
        independent = count < rows and square > 1e-24 * dot(columns, new * rows, columns, new * rows, rows)
        step = (direction * dot(columns, new * rows, residual, 0, rows) - bound) / square if independent else np.inf
        leaving = -1
        for k in range(count - 1, -1, -1):
            shift[k] = direction * upper[k, count]
            for later in range(k + 1, count):
                shift[k] -= upper[k, later] * shift[later]
            shift[k] /= upper[k, k]
            if sign[k] * shift[k] > 0 and x[active[k]] / shift[k] < step:
                step, leaving = x[active[k]] / shift[k], k
        if step == np.inf:
            break
        for k in range(count):
            x[active[k]] -= step * shift[k]
        x[new] += step * direction
        if independent:
            axpy(residual, 0, -step * direction, basis, count * rows, rows)
        if leaving < 0:
            _normalise(basis, upper, count, rows, square)
            active[count], sign[count], count, new = new, direction, count + 1, -1
            continue
        x[active[leaving]], count = 0.0, count - 1
        for k in range(leaving, count):
            active[k], sign[k] = active[k + 1], sign[k + 1]
            copy(basis, k * rows, columns, active[k] * rows, rows)
            _normalise(basis, upper, k, rows, _orthogonalise(basis, upper, k, rows))

    misfit, worst = b.copy(), bound
    for j in range(width):
        axpy(misfit, 0, -x[j], columns, j * rows, rows)
        worst = max(worst, abs(dot(columns, j * rows, residual, 0, rows)))
    feasible = residual * (bound / worst if worst > 0 else 1.0)
    dual = 2 * dot(b, 0, feasible, 0, rows) - dot(feasible, 0, feasible, 0, rows)
    return x, dot(misfit, 0, misfit, 0, rows) + 2 * bound * np.abs(x).sum() - dual
