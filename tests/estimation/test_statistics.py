"""Normalised residuals and deviations against dense algebra that shares nothing with the estimator."""

import numpy as np
import pytest
import scipy.linalg
from pypower.ext2int import ext2int
from pypower.makeYbus import makeYbus

import rtse
from rtse.network.readers.matpower.tables import read_case
from rtse.telemetry.points import PHASORS
from tests.networks import bench, case_snapshot, noisy, shared


def derivative(function, x):
    return np.array([(function(x + step) - function(x - step)) / 2e-6 for step in 1e-6 * np.eye(x.size)]).T


def dense_statistics(path, points, values, voltage):
    """In polar coordinates, on PYPOWER's admittances. Returns each point's normalised residual, and the sigmas."""
    case = read_case(path)
    tables = {"bus": case.bus.values, "gen": np.pad(case.gen.values, ((0, 0), (0, 11))), "branch": case.branch.values}
    inner = ext2int({"version": "2", "baseMVA": case.base_mva, **{k: v.copy() for k, v in tables.items()}})
    y_bus, *y_ends = (y.toarray() for y in makeYbus(case.base_mva, inner["bus"], inner["branch"]))
    numbers, count = case.bus["id"].tolist(), voltage.size
    unloaded = (case.bus["pd"] == 0) & (case.bus["qd"] == 0) & ~np.isin(numbers, case.gen["bus"])
    owner = np.repeat(np.arange(len(points)), [2 if point.kind in PHASORS else 1 for point in points])

    def phasors(x):
        return x[:count] * np.exp(1j * x[count:])

    def weighted_residuals(x):
        v, rows = phasors(x), []
        for point, z in zip(points, values, strict=True):
            name, _, end = point.at.partition(":")
            number = int(name.partition(".")[2])
            bus = int(inner["branch"][number - 1, int(end) - 1]) if end else numbers.index(number)
            current = (y_ends[int(end) - 1][number - 1] if end else y_bus[bus]) @ v
            if point.kind in PHASORS:
                error = (z - (v[bus] if point.kind == "v_phasor" else current)) * abs(z) / z
                rows += [error.real / point.sigma, error.imag / (abs(z) * np.radians(point.sigma_angle))]
            else:
                power = v[bus] * current.conjugate()
                rows.append((z.real - {"v": abs(v[bus]), "p": power.real, "q": power.imag}[point.kind]) / point.sigma)
        return np.array(rows)

    def constraints(x):
        return np.append((y_bus[unloaded] @ phasors(x)).view(float), x[count:][case.bus["type"] == 3])

    x = np.concatenate([np.abs(voltage), np.angle(voltage)])
    free = scipy.linalg.null_space(derivative(constraints, x))
    q, r = np.linalg.qr(derivative(weighted_residuals, x) @ free)
    by_row = np.abs(weighted_residuals(x)) / np.sqrt(1 - (q**2).sum(axis=1))
    normalized = np.zeros(len(points))
    np.maximum.at(normalized, owner, by_row)
    return normalized, np.linalg.norm(free @ np.linalg.inv(r), axis=1).reshape(2, -1)


@pytest.mark.parametrize("case", ["hybrid-5bus", "hybrid-49bus"])
def test_balanced_statistics_equal_dense(case):
    network, points, values = case_snapshot(case)
    result = rtse.Estimator(network, points, fixed_reference=True, trust_model=True).estimate(values)
    path = shared(f"cases/{case}/network.m")
    normalized, (vm_sigma_pu, va_sigma_rad) = dense_statistics(path, points, values, result.voltage)
    np.testing.assert_allclose(result.normalized_residuals, normalized, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(result.vm_sigma_pu, vm_sigma_pu, rtol=1e-5)
    np.testing.assert_allclose(result.va_sigma_deg, np.degrees(va_sigma_rad), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("name", ["four-wire.dss", "substation.dss"])
def test_unbalanced_statistics_equal_the_estimates_own_sensitivities(name):
    # Moving each reading by its sigma gives the dense covariance with no Jacobian at all.
    network, grid, points = bench(name)
    points = [point for point in points if point.kind not in (*PHASORS, "i")]
    exact = grid.measure(points)
    estimator = rtse.Estimator(network, points, tolerance_pu=1e-11, source_unbalance_pu=1e-7, trust_model=True)
    base = estimator.estimate(exact.values)
    variance = np.zeros(base.voltage.size)
    for k in np.flatnonzero(exact.sigma):
        moved = estimator.estimate(exact.values + 0.5 * exact.sigma * (np.arange(len(points)) == k))
        variance += ((np.abs(moved.voltage) - np.abs(base.voltage)) / 0.5) ** 2
        # With one error alone, the normalised residual is the root of the objective.
        if points[k].id not in moved.untestable:
            assert moved.normalized_residuals[k] == pytest.approx(np.sqrt(moved.chi2.value), rel=0.02, abs=2e-3)
    np.testing.assert_allclose(base.vm_sigma_pu, np.sqrt(variance), rtol=0.02)


def test_deviations_describe_the_real_errors():
    network, grid, points = bench("demo")
    estimator, rng = rtse.Estimator(network, points, trust_model=True), np.random.default_rng(3)
    truth = np.abs([grid.voltages()[name] for name in network.node_names])
    results = [estimator.estimate(noisy(grid, points, rng)) for _ in range(200)]
    scaled = np.array([(np.abs(result.voltage) - truth) / result.vm_sigma_pu for result in results])
    assert 0.8 < scaled.std() < 1.1
