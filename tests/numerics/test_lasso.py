"""The lasso kernel against cvxpy."""

import numpy as np
import pytest

from benchmarks.speed.lasso import objective, problems
from rtse.numerics import lasso as module
from rtse.numerics.lasso import lasso, lasso_by_cvxpy
from rtse.quality.sags.compressed_sensing import PENALTY


@pytest.fixture
def kernel_alone(monkeypatch):
    monkeypatch.setattr(module, "lasso_by_cvxpy", lambda *_: pytest.fail("the kernel gave up"))


@pytest.mark.parametrize("seed", range(12))
def test_awkward_matrices(seed, kernel_alone):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(1, 25), rng.integers(1, 150)
    a = 1 + 10.0 ** rng.integers(-5, 1) * rng.normal(size=(rows, columns))
    a[:, rng.integers(columns, size=5)] = a[:, [0]] * [1, 1, -1, 0, 2]
    a[rng.integers(rows)] = a[0]
    b = a[:, 0] + 0.02 * rng.normal(size=rows)
    ours, theirs = (objective(a, b, solve(a, b, PENALTY)) for solve in (lasso, lasso_by_cvxpy))
    assert ours == pytest.approx(theirs, abs=1e-6)
    assert ours <= theirs + 1e-10


def test_the_sag_method_s_own_problems(kernel_alone):
    for a, b in problems("IEEE 123", 5):
        ours, theirs = (objective(a, b, solve(a, b, PENALTY)) for solve in (lasso, lasso_by_cvxpy))
        assert ours == pytest.approx(theirs, abs=1e-8)


def test_zero_from_the_largest_useful_penalty_up(kernel_alone):
    a, b = np.array([[1.0, 2.0], [3.0, 1.0]]), np.array([1.0, 1.0])
    assert not lasso(a, b, 8.0).any()
    assert lasso(a, b, 7.9) == pytest.approx([0.005, 0])


def test_cvxpy_takes_over_from_a_kernel_that_fails(monkeypatch):
    monkeypatch.setattr(module, "_active_set", lambda *_: (np.zeros(2), np.nan))
    assert lasso(np.eye(2), np.array([1.0, -2.0]), 1.0) == pytest.approx([0.5, -1.5], abs=1e-6)
