"""A kept factor must cost nothing but time."""

import numpy as np
import pytest

import rtse
from benchmarks.speed.feeders import feeder_case
from benchmarks.speed.grids import grid_case
from tests.networks import bench, noisy, path_of


def windows(name, count):
    network, grid, points = bench(name)
    rng, load, found = np.random.default_rng(3), np.ones(grid.movable), []
    for _ in range(count):
        grid.scale_loads(load := load * (1 + 0.01 * rng.normal(size=load.size)))
        grid.solve()
        found.append(noisy(grid, points, rng))
    return network, points, found


@pytest.mark.parametrize("name", ["demo", "ieee13", "ieee37", "ieee123", "case118"])
def test_a_warm_window_equals_a_cold_one_at_a_tight_tolerance(name):
    network, points, readings = windows(name, 12)
    classical = {"keep_bad_data": True, "trust_model": True}  # the model's doubt depends on the earlier windows
    warm, fresh = rtse.Estimator(network, points, **classical), 0
    for values in readings:
        result = warm.estimate(values)
        cold = rtse.Estimator(network, points, **classical, tolerance_pu=1e-10).estimate(values)
        assert result.chi2.value == pytest.approx(cold.chi2.value, abs=1e-3)
        np.testing.assert_allclose(result.vm_pu, cold.vm_pu, atol=2e-6)
        np.testing.assert_allclose(result.vm_sigma_pu, cold.vm_sigma_pu, rtol=0.1, atol=1e-5)
        fresh += result._fit.fresh
    assert fresh < len(readings) / 2


def test_a_meter_is_rejected_on_fresh_variances():
    network, points, (first, second) = windows("case118", 2)
    liar = next(k for k, point in enumerate(points) if point.kind == "v")
    second[liar] += 9 * points[liar].sigma
    warm = rtse.Estimator(network, points)
    warm.estimate(first)
    (found,), (expected,) = warm.estimate(second).bad_data, rtse.Estimator(network, points).estimate(second).bad_data
    assert found.id == expected.id == points[liar].id
    assert found.normalized_residual == pytest.approx(expected.normalized_residual, rel=1e-5)


@pytest.mark.parametrize(("sigma_pu", "kept"), [(0.3, True), (0.001, False)])
def test_a_weight_that_changes_renews_the_variances_only_if_it_has_a_say(sigma_pu, kept):
    network, points, (values,) = windows("case118", 1)
    points = [*points, rtse.Point("extra", "v", "bus.20", sigma=sigma_pu, unit="pu")]
    values, scale = np.append(values, 0.958), np.append(np.ones(values.size), 3)
    warm, cold = (rtse.Estimator(network, points, keep_bad_data=True, trust_model=True) for _ in range(2))
    warm.estimate(values)
    result, expected = (estimator.estimate(values, sigma_scale=scale) for estimator in (warm, cold))
    assert result._fit.fresh is not kept
    np.testing.assert_allclose(result.vm_sigma_pu, expected.vm_sigma_pu, rtol=1e-3)


@pytest.mark.parametrize("name", ["feeder", "case118"])
def test_the_benchmark_sets_the_peer_the_same_problem(name):
    case = feeder_case(60, 2, phasors=True) if name == "feeder" else path_of(name) and grid_case(name, 2)
    ours, peer = rtse.Estimator(case.network, case.points, keep_bad_data=True), case.peer()
    for window in case.windows:
        voltage = ours.estimate(window.values).voltage
        theirs = peer.estimate(window.values, "iterative linear" if name == "feeder" else "Newton")
        assert window.error_pu(voltage) < 2e-3
        assert np.abs(voltage - theirs).max() < (5e-3 if name == "feeder" else 1e-5)
