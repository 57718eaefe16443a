"""What stands in for SciPy's slower routines, against them; and the kernels' cache."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.stats import chi2

from rtse.numerics.quantiles import chi2_exceeded
from rtse.numerics.sparse import components


@pytest.mark.parametrize("dof", [1, 2, 3, 7, 30, 501, 1500, 100_001])
def test_chi_square_quantiles(dof):
    for probability in (0.5, 0.05, 0.01, 1e-5, 1e-9):
        assert chi2_exceeded(dof, probability) == pytest.approx(chi2.isf(probability, dof), rel=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_connected_parts(seed):
    one, other = np.random.default_rng(seed).integers(0, 60, (2, 8 * seed))
    graph = sp.csr_array((np.ones(one.size), (one, other)), shape=(60, 60))
    np.testing.assert_array_equal(components(60, one, other), connected_components(graph, directed=False)[1])


def test_a_kernel_is_cached_until_its_helper_in_another_file_changes(tmp_path):
    head = "from rtse.numerics.jit import kernel\n"
    (tmp_path / "outer.py").write_text(f"{head}from inner import size\n@kernel\ndef twice(): return 2 * size()\n")
    script = "from outer import twice; print(twice(), sum(twice.stats.cache_hits.values()))"
    printed = []
    for size in (1, 1, 30):
        (tmp_path / "inner.py").write_text(f"{head}@kernel\ndef size(): return {size}\n")
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        printed.append(subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).strip())
    assert printed == ["2 0", "2 1", "60 0"]
