"""Every shared network from cold: the error on exact readings, and the fit on noisy ones.

python -m benchmarks.networks_study
"""

import numpy as np

import rtse
from rtse.telemetry.points import PHASORS
from tests.networks import FILES, bench, errors_pu

_SAMPLES = 20_000  # degrees of freedom over all of a network's runs: the mean of J/dof is then good to 1%


def main() -> None:
    print("| Network | Nodes | Points | Worst error, pu | Mean J/dof |\n|---|--:|--:|--:|--:|")
    for name in FILES:
        network, grid, points = bench(name)
        exact, rng = grid.measure(points), np.random.default_rng(1)
        first = rtse.Estimator(network, points).estimate(exact.values)
        is_phasor = np.array([point.kind in PHASORS for point in points])
        runs = range(max(min(_SAMPLES // first.chi2.dof, 1000), 5))
        fits = [rtse.Estimator(network, points).estimate(exact.noisy(is_phasor, rng)).chi2 for _ in runs]
        error_pu, ratio = errors_pu(network, first.voltage, grid).max(), np.mean([c.value / c.dof for c in fits])
        print(f"| {name} | {len(network.node_names)} | {len(points)} | {error_pu:.0e} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main()
