"""A kept factor must cost nothing but time."""

import numpy as np
import pytest

import rtse
from benchmarks.speed.feeders import feeder_case
from benchmarks.speed.grids import grid_case
from rtse.estimation.result import solution_of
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
    first = warm.estimate(values)
    result, expected = (estimator.estimate(values, sigma_scale=scale) for estimator in (warm, cold))
    assert (result._fit.covariance is first._fit.covariance) is kept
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


@pytest.mark.parametrize("name", ["ieee123", "case118"])
def test_a_few_lost_readings_are_carried_by_the_kept_factor(name):
    network, points, (values,) = windows(name, 1)
    classical = {"keep_bad_data": True, "trust_model": True}
    warm = rtse.Estimator(network, points, **classical)
    whole, lost = warm.estimate(values), values.copy()
    lost[[k for k, point in enumerate(points) if point.kind == "v"][1:8:2]] = np.nan
    result = warm.estimate(lost)
    expected = rtse.Estimator(network, points, **classical, tolerance_pu=1e-10).estimate(lost)
    assert result._fit.covariance.state is whole._fit.covariance.state  # no new factor was made
    assert result.chi2.dof == expected.chi2.dof == whole.chi2.dof - 4
    np.testing.assert_allclose(result.vm_pu, expected.vm_pu, atol=2e-6)
    np.testing.assert_allclose(result.vm_sigma_pu, expected.vm_sigma_pu, rtol=1e-3, atol=1e-7)
    np.testing.assert_allclose(result.normalized_residuals, expected.normalized_residuals, atol=0.02)


def test_a_feeder_with_magnitudes_alone_takes_few_steps():
    case = feeder_case(300, 12, phasors=False)
    estimator = rtse.Estimator(case.network, case.points, keep_bad_data=True)
    assert np.mean([estimator.estimate(window.values).iterations for window in case.windows][1:]) < 5


def test_the_doubt_of_the_model_outlasts_the_loss_of_a_lateral():
    case = feeder_case(200, 1, phasors=True)
    warm = rtse.Estimator(case.network, case.points)
    for window in case.switched:
        warm.estimate(case.windows[0].values)
        result = warm.estimate(window.values)
        expected = rtse.Estimator(case.network, case.points).estimate(window.values)
        live = expected.vm_pu > 0
        assert (result.vm_sigma_pu[~live] == 0).all()
        assert 0.8 < np.median(result.vm_sigma_pu[live] / expected.vm_sigma_pu[live]) < 1.5


@pytest.mark.parametrize("name", ["feeder", "case118"])
def test_a_switching_starts_from_the_last_state_and_ends_as_from_cold(name):
    case = feeder_case(150, 2, phasors=True) if name == "feeder" else grid_case(name, 2)
    classical = {"keep_bad_data": True, "trust_model": True}
    warm, carried = rtse.Estimator(case.network, case.points, **classical), 0
    for window in (*case.windows, *case.switched):
        result = warm.estimate(window.values)
        cold = rtse.Estimator(case.network, case.points, **classical, tolerance_pu=1e-10).estimate(window.values)
        np.testing.assert_allclose(result.voltage, cold.voltage, atol=2e-6)
        np.testing.assert_allclose(result.vm_sigma_pu, cold.vm_sigma_pu, rtol=0.1, atol=1e-5)
        carried += "cold" not in vars(result._problem.wls)
    assert carried >= len(case.switched) - 2


def test_a_switching_on_wrong_lines_starts_from_the_last_state_and_ends_as_from_cold():
    case = grid_case("case118", 5, wrong_lines=True)
    warm, carried = rtse.Estimator(case.network, case.points), 0
    for window in case.windows:
        warm.estimate(window.values)
    for window in case.switched:
        solution = solution_of(warm.estimate(window.values))
        wls, fit = solution.problem.wls, solution.fit
        assert wls.model.priors.chosen.size > 100
        carried += "cold" not in vars(wls)
        np.testing.assert_allclose(fit.state[:118], wls._from_cold(fit.readings)[:118], atol=2e-6)
    assert carried >= len(case.switched) / 2
