"""The sparse core against dense linear algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from rtse.numerics.factor import EXACT, factorize
from rtse.numerics.inverse import row_variances
from rtse.numerics.symbolic import Order, analyse
from rtse.numerics.triangle import solve_gain


def random_problem(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 90))
    m = int(rng.integers(n // 2 + 1, 3 * n))
    a = np.zeros((m, n))
    for row in a:
        near = (rng.integers(n) + rng.integers(0, 7, rng.integers(1, 5))) % n
        row[near] = rng.normal(size=near.size) * 10.0 ** rng.uniform(-2, 0, near.size)
    weight = 10.0 ** rng.uniform(-1, 2, m)
    weight[rng.random(m) < 0.1] = 0
    weight[rng.choice(m, min(m, n) // 4, replace=False)] = EXACT
    rhs = np.where(weight == EXACT, a @ rng.normal(size=n), rng.normal(size=m))
    return a, weight, rhs, np.full(n, 0.1), rng.integers(0, n, n) if seed % 2 else np.arange(n) // 2


def sparse_solution(a, weight, rhs, damping, group):
    matrix = sp.csr_array(a)
    tree = analyse(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), group)
    factor, x, _ = factorize(tree, matrix.data, weight, rhs, damping)
    return factor, x, row_variances(tree, factor, matrix.data, np.ones(len(a), bool))


def dense_solution(a, weight, rhs, damping):
    hard = weight == EXACT
    basis = scipy.linalg.null_space(a[hard]) if hard.any() else np.eye(a.shape[1])
    particular = np.linalg.pinv(a[hard]) @ rhs[hard]
    stacked = np.vstack([a[~hard] * weight[~hard, None], np.diag(damping)])
    target = np.concatenate([rhs[~hard] * weight[~hard], np.zeros(a.shape[1])])
    inverse = basis @ np.linalg.pinv(stacked @ basis)
    return particular + inverse @ (target - stacked @ particular), inverse @ inverse.T


@pytest.mark.parametrize("seed", range(60))
def test_solution_gain_solve_and_variances_equal_dense(seed):
    a, weight, rhs, damping, group = random_problem(seed)
    factor, x, variance = sparse_solution(a, weight, rhs, damping, group)
    expected, covariance = dense_solution(a, weight, rhs, damping)
    np.testing.assert_allclose(x, expected, atol=1e-8)
    np.testing.assert_allclose(variance, np.einsum("ij,jk,ik->i", a, covariance, a), rtol=1e-7, atol=1e-11)
    gradient = a.T @ rhs
    step = gradient.copy()
    fall = solve_gain(factor, step)
    np.testing.assert_allclose(step, covariance @ gradient, atol=1e-7)
    assert fall == pytest.approx(gradient @ covariance @ gradient)


def test_a_constraint_given_twice_counts_once():
    a = np.array([[1.0, -1, 0], [0, 1, -1], [1, 0, -1], [1, 0, 0], [0, 0, 1]])
    weight = np.array([EXACT, EXACT, EXACT, 1, 1])
    _, x, variance = sparse_solution(a, weight, np.array([0.0, 0, 0, 1, 3]), np.full(3, 1e-9), np.arange(3))
    np.testing.assert_allclose(x, 2)
    np.testing.assert_allclose(variance[3:], 0.5)


def test_rows_too_stiff_for_the_normal_equations_keep_their_variance():
    # A chain tied by differences of weight 1e10, where A'A would lose the two end readings altogether.
    n = 30
    a = np.vstack([np.eye(n)[[0, -1]], 1e10 * (np.eye(n) - np.eye(n, k=1))[:-1]])
    rhs = np.concatenate([[1.0, 3.0], np.zeros(n - 1)])
    _, x, variance = sparse_solution(a, np.ones(n + 1), rhs, np.full(n, 1e-9), np.arange(n))
    np.testing.assert_allclose(x, 2, atol=1e-5)
    np.testing.assert_allclose(variance, [0.5, 0.5] + [1.0] * (n - 1), atol=1e-5)


def test_a_free_column_without_damping_is_said_aloud():
    matrix = sp.csr_array([[1.0, -1], [2, -2], [0, 0]])
    tree = analyse(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), np.arange(2))
    assert np.isnan(factorize(tree, matrix.data, np.array([1.0, 0, 1]), np.ones(3), np.zeros(2))[2])


@pytest.mark.parametrize("seed", range(0, 20, 2))
def test_an_order_kept_from_another_pattern_gives_the_same_solution(seed):
    order = Order()
    for a, weight, rhs, damping, group in (random_problem(seed + 100), random_problem(seed), random_problem(seed)):
        matrix = sp.csr_array(a)
        tree = analyse(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), group, order)
        x = factorize(tree, matrix.data, weight, rhs, damping)[1]
        np.testing.assert_allclose(x, dense_solution(a, weight, rhs, damping)[0], atol=1e-8)
