import numpy as np
import pytest

from rtse.estimation.solvers.chord import iterate
from rtse.numerics.ahead import signature_of
from rtse.numerics.factor import factorize
from rtse.numerics.inverse import row_variances
from rtse.numerics.triangle import solve_gain
from rtse.pipeline.pipeline import Pipeline
from rtse.site import load_site
from rtse.telemetry.windows import Window
from rtse_sim.show import DEMO
from rtse_sim.truth.opendss import OpenDssGrid


@pytest.mark.parametrize("kernel", [factorize, solve_gain, iterate, row_variances], ids=lambda kernel: kernel.__name__)
def test_a_worker_compiles_for_the_types_that_an_estimate_uses(kernel):
    site = load_site(DEMO / "site.toml")
    values = OpenDssGrid(site.network_file).measure(site.points).values
    Pipeline(site).solve(Window.of_snapshot(0.0, np.asarray(values, complex)))
    assert signature_of(kernel) in kernel.signatures
