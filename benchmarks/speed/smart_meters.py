"""Public feeders with a smart meter at every customer, with truth from OpenDSS. The peer cannot model them."""

import numpy as np

from benchmarks.accuracy.wrong_model import meterings
from benchmarks.speed.case import LOAD_STEP, Case, Window
from rtse_sim.truth import open_grid
from tests.networks import network_of, path_of


def smart_meter_case(name: str, windows: int) -> Case:
    """Each meter reads kW, kvar and volts. Taps and capacitors are read too."""
    network, grid, rng = network_of(name), open_grid(path_of(name)), np.random.default_rng(1)
    points = [*meterings.smart_meters(network, 1.0, True, rng), *meterings.control_points(network, grid)]
    points, load = meterings.with_sigmas(points, grid), np.ones(grid.movable)

    def window() -> Window:
        load[:] *= 1 + LOAD_STEP * rng.normal(size=load.size)
        grid.scale_loads(load)
        grid.solve()
        truth = grid.voltages()
        values = grid.measure(points).noisy(np.zeros(len(points), bool), rng)
        return Window(values, np.array([truth.get(node, 0j) for node in network.node_names]))

    return Case(f"{name}, smart meters", network, points, [window() for _ in range(windows + 1)], [], None)
