"""Every shared network from cold: the error on exact readings, and the fit on noisy ones."""

import numpy as np

import rtse
from rtse.telemetry.points import PHASORS
from tests.networks import bench, errors_pu

_SAMPLES = 5000  # degrees of freedom over all of a network's runs: the mean of J/dof is then good to 2%


def from_cold(name: str) -> tuple[int, int, float, float]:
    """Nodes, points, the worst error in pu, and the mean of J/dof."""
    network, grid, points = bench(name)
    exact, rng = grid.measure(points), np.random.default_rng(1)
    first = rtse.Estimator(network, points).estimate(exact.values)
    is_phasor = np.array([point.kind in PHASORS for point in points])
    runs = range(max(_SAMPLES // first.chi2.dof, 5))
    fits = [rtse.Estimator(network, points).estimate(exact.noisy(is_phasor, rng)).chi2 for _ in runs]
    error_pu = errors_pu(network, first.voltage, grid).max()
    return len(network.node_names), len(points), error_pu, np.mean([chi2.value / chi2.dof for chi2 in fits])
