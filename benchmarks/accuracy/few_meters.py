"""IEEE 123 from its head meter and taps, and the 5-bus hybrid case."""

import csv

import numpy as np

import rtse
from tests.networks import bench, case_snapshot, noisy, shared


def head_points(network: rtse.Network, starter: list[rtse.Point], sigma_pu: float | None) -> list[rtse.Point]:
    """V, P and Q on each phase at the source, with the starter's taps."""
    source = network.elements[network.element_index["vsource.source"]]
    bus = network.bus_names[network.node_bus[source.nodes[0, 0]]]
    points = [rtse.Point(f"head v{phase}", "v", f"bus.{bus}", phase, sigma_pu, unit="pu") for phase in "abc"]
    for kind, unit in (("p", "kW"), ("q", "kvar")):
        points += [rtse.Point(f"head {kind}{phase}", kind, "vsource.source:1", phase, unit=unit) for phase in "abc"]
    return points + [point for point in starter if point.kind == "tap" or point.at.startswith("capacitor.")]


def head_meter(runs: int, sigma_pu: float = 0.002, level: float = 1.0, trust_model: bool = False) -> dict[str, float]:
    """Each load is off by up to 30%, about `level` times the model's."""
    network, grid, starter = bench("ieee123")
    points, rng = head_points(network, starter, sigma_pu), np.random.default_rng(5)
    estimator, errors, sigmas = rtse.Estimator(network, points, trust_model=trust_model), [], []
    for _ in range(runs):
        grid.scale_loads(level * rng.uniform(0.7, 1.3, grid.movable))
        grid.solve()
        result, truth = estimator.estimate(noisy(grid, points, rng)), grid.voltages()
        errors.append(np.abs(result.vm_pu - np.abs([truth[node] for node in network.node_names])))
        sigmas.append(result.vm_sigma_pu)
    worst = np.max(errors, axis=1)
    covered = np.mean(np.array(errors) <= 1.96 * np.array(sigmas))
    return {"mean_worst_pu": worst.mean(), "worst_pu": worst.max(), "within": np.mean(worst < 0.01), "covered": covered}


def hybrid_indices() -> dict[str, tuple[float, float]]:
    """100 times the norm of the error, in magnitudes and in radians."""
    with shared("cases/hybrid-5bus/truth.csv").open() as file:
        truth = np.array([(float(row["vm_pu"]), np.radians(float(row["va_deg"]))) for row in csv.DictReader(file)])
    indices = {}
    for name, sources, options in (
        ("SCADA alone", ["scada"], {"zero_injection": False}),
        ("two stages", ["scada", "pmu"], {"zero_injection": False, "method": "two-stage"}),
        ("hybrid", ["scada", "pmu"], {}),
    ):
        network, points, values = case_snapshot("hybrid-5bus", sources)
        voltage = rtse.Estimator(network, points, fixed_reference=True, **options).estimate(values).voltage
        errors = np.stack([np.abs(voltage), np.angle(voltage)], axis=1) - truth
        indices[name] = tuple(100 * np.linalg.norm(errors, axis=0))
    return indices
