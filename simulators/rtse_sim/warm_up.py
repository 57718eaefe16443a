"""Every kernel, called once on the demo feeder, so that numba compiles and caches it."""

import numpy as np

from rtse.estimation.estimator import Estimator
from rtse.estimation.options import Method
from rtse.flow.load_flow import LoadFlow
from rtse.numerics.ahead import finish_compiling
from rtse.quality.sags.estimator import SagEstimator
from rtse.service.runner import prepared_pipeline
from rtse.site import load_site
from rtse_sim.show import DEMO
from rtse_sim.truth.faults import LineFault
from rtse_sim.truth.opendss import OpenDssGrid


def warm_up() -> None:
    site = load_site(DEMO / "site.toml")
    prepared_pipeline(site)
    grid = OpenDssGrid(site.network_file)
    values, index = grid.measure(site.points).values, np.arange(len(site.points))
    methods: tuple[Method, ...] = ("wls", "lav", "two-stage")
    for method in methods:
        estimator = Estimator(site.network, site.points, method=method, bounds=["angles"], max_angle_deg=30.5)
        for spoilt in (values, np.where(index % 40 == 20, 1.2 * values, values), np.where(index % 3, np.nan, values)):
            result = estimator.estimate(spoilt)
            result.to_dict()
            result.observability()
    LoadFlow(site.network).solve()
    with grid.faulted(LineFault("line.s5-s6", "LG", (1,), 1.0)):
        SagEstimator(site.network, site.points, method="l1").estimate(grid.measure(site.points).values)
    finish_compiling()
