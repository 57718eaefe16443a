"""The interior-point method against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from rtse.numerics.factor import EXACT
from rtse.numerics.interior import minimise
from rtse.numerics.symbolic import analyse
from tests.numerics.test_least_squares import random_problem


@pytest.mark.parametrize("seed", range(25))
def test_squares_absolute_values_and_inequalities_together(seed):
    a, weight, rhs, damping, group = random_problem(seed)
    rng, hard = np.random.default_rng(seed), weight == EXACT
    role = np.where(hard | (weight == 0), -1, rng.integers(0, 3, weight.size))
    squared, absolute, floored = (np.flatnonzero(role == k) for k in range(3))
    rhs[floored] = a[floored] @ np.linalg.pinv(a[hard]) @ rhs[hard] - rng.uniform(0, 1, floored.size)
    matrix = sp.csr_array(a)
    tree = analyse(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), group)
    rows, slopes = np.concatenate([absolute, floored]), np.concatenate([weight[absolute], -weight[floored]])
    converged, ours, _, _ = minimise(tree, matrix.data, weight, rhs, damping, rows, slopes, 1e-10)

    x, soft = cp.Variable(a.shape[1]), np.where(hard, 0, weight)
    residual = cp.multiply(soft, rhs - a @ x)
    objective = cp.sum_squares(cp.multiply(np.isin(np.arange(soft.size), squared), residual)) / 2
    objective += cp.norm1(cp.multiply(role == 1, residual)) + cp.sum_squares(cp.multiply(damping, x)) / 2
    laws = [cp.multiply(hard, a @ x - rhs) == 0, cp.multiply(role == 2, a @ x - rhs) >= 0]
    least = cp.Problem(cp.Minimize(objective), laws).solve(solver="CLARABEL")
    x.value = ours
    assert converged
    assert objective.value == pytest.approx(least, rel=1e-6, abs=1e-6)
    assert max(law.violation().max() for law in laws) < 1e-7
