import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from rtse.numerics.takahashi import inverse_entries


@pytest.mark.parametrize("seed", range(8))
def test_any_entries_are_those_of_the_dense_inverse(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(1, 80))
    matrix = (random.normal(size=(size, size)) + 1j * random.normal(size=(size, size))) * (
        random.random((size, size)) < 2 / size
    )
    matrix[np.arange(size), random.permutation(size)] += 3  # off the diagonal, so that rows must be exchanged
    rows, columns = random.integers(size, size=(2, 60))
    found = inverse_entries(splu(sp.csc_array(matrix)), rows, columns)
    assert found == pytest.approx(np.linalg.inv(matrix)[rows, columns], abs=1e-11)
