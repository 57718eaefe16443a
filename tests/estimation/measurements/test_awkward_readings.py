"""Faults that users of other estimators report, each as a validation case."""

import json
from dataclasses import replace

import numpy as np
import pytest

import rtse
from rtse.telemetry.points import PHASORS
from tests.networks import bench, errors_pu, index_of, noisy


def worst_error_pu(network, grid, points, **options):
    result = rtse.Estimator(network, points, **options).estimate(grid.measure(points).values)
    assert result.status == "ok"
    return errors_pu(network, result.voltage, grid).max()


def test_voltmeters_on_busbars_joined_by_switches_measure_one_voltage():
    network, grid, points = bench("substation.dss")
    points = [point for point in points if not point.kind.startswith("v") or point.at == "bus.grid"]
    points += [rtse.Point(f"{k}{phase}", "v", f"bus.bar{k}", phase, 1e-4, unit="pu") for k in "123" for phase in "abc"]
    result = rtse.Estimator(network, points).estimate(grid.measure(points).values)
    assert result.vm_sigma_pu[result.node_names.index("bar2.1")] == pytest.approx(1e-4 / np.sqrt(3), rel=0.15)


def test_meters_on_a_loop_of_closed_switches_and_on_a_centimetre_of_line():
    network, grid, points = bench("substation.dss")
    added = [
        rtse.Point(f"{kind}{phase} {name}", kind, f"line.{name}:1", phase, unit=unit)
        for name in ("s12", "s23", "s31", "jumper")
        for phase in "abc"
        for kind, unit in (("p", "kW"), ("q", "kvar"))
    ]
    values, estimator = grid.measure(points + added).values, rtse.Estimator(network, points + added)
    assert estimator.estimate(values).chi2.value < 1e-6
    for k in range(len(points), values.size, 6):
        wrong = np.where(np.arange(values.size) == k, 1.5 * values, values)
        assert [bad.id for bad in estimator.estimate(wrong).bad_data] == [(points + added)[k].id]


@pytest.mark.parametrize("name", ["traps.m", "windings.dss"])
def test_a_cold_start_across_phase_shifts_with_no_angle_reading(name):
    network, grid, points = bench(name)
    assert worst_error_pu(network, grid, [point for point in points if point.kind not in PHASORS]) < 1e-6


def test_two_readings_of_one_quantity_meet_at_their_weighted_mean():
    network, grid, _ = bench("traps.m")
    points = [
        rtse.Point(f"{kind}{bus}", kind, f"bus.{bus}", unit="pu") for bus in (12, 13, 20, 41, 500) for kind in "pq"
    ]
    points += [rtse.Point(f"v{sigma}", "v", "bus.7", sigma=sigma, unit="pu") for sigma in (0.01, 0.02)]
    values = np.append(grid.measure(points).values[:-2], [1.02, 1.045])
    result = rtse.Estimator(network, points).estimate(values)
    assert abs(result.voltage[result.node_names.index("7")]) == pytest.approx((4 * 1.02 + 1.045) / 5, abs=1e-7)


def test_one_metered_load_among_several_is_not_taken_for_the_whole_node():
    network, grid, points = bench("substation.dss")
    assert worst_error_pu(network, grid, [point for point in points if point.at != "load.homes:1"]) < 1e-6


@pytest.mark.parametrize("shrink", [1e-4, 1e-7])
def test_a_tiny_sigma(shrink):
    network, grid, points = bench("demo")
    points = [replace(p, sigma=p.sigma * shrink) if p.sigma and k % 9 == 0 else p for k, p in enumerate(points)]
    values = noisy(grid, points, np.random.default_rng(0))
    result = rtse.Estimator(network, points).estimate(values)
    assert errors_pu(network, result.voltage, grid).max() < 0.002


def test_a_sigma_of_zero_is_refused():
    with pytest.raises(rtse.InputError, match="sigma is 0"):
        rtse.Point("v", "v", "bus.1", sigma=0, unit="pu")


def test_more_readings_than_states_and_still_unobservable():
    network, grid, _ = bench("traps.m")
    near = [("v", "bus.7"), ("p", "branch.2:1"), ("q", "branch.2:1")]
    points = [rtse.Point(f"{kind}{k}", kind, at, unit="pu") for kind, at in near for k in range(10)]
    result = rtse.Estimator(network, points, pseudo=False).estimate(grid.measure(points).values)
    known = {name for name, voltage in zip(result.node_names, result.voltage, strict=True) if not np.isnan(voltage)}
    assert result.status == "partial"
    assert {"7", "12", "99"} <= known <= {"7", "12", "13", "99"}
    assert np.nanmax(errors_pu(network, result.voltage, grid)) < 1e-5


@pytest.mark.parametrize("name", ["demo", "traps.m"])
@pytest.mark.parametrize("turn_deg", [37, 179.9, -120])
def test_phasors_in_any_common_frame(name, turn_deg):
    network, grid, points = bench(name)
    turn = np.where([point.kind in PHASORS for point in points], np.exp(1j * np.radians(turn_deg)), 1)
    result = rtse.Estimator(network, points).estimate(grid.measure(points).values * turn)
    assert errors_pu(network, result.voltage, grid).max() < 1e-6


def test_phasors_alone():
    network, grid, _ = bench("traps.m")
    points = [rtse.Point(f"v{bus}", "v_phasor", f"bus.{bus}", unit="pu", source="pmu") for bus in (7, 13, 41)]
    ends = ("2:1", "5:2", "6:1", "8:1")
    points += [rtse.Point(end, "i_phasor", f"branch.{end}", unit="A", source="pmu") for end in ends]
    assert worst_error_pu(network, grid, points) < 1e-5


def test_mostly_current_magnitudes():
    network, grid, points = bench("demo")
    points = [point for point in points if not point.at.startswith("line.") or point.kind == "status"]
    lines = [element for element in network.elements if element.straight and element.closed.all()]
    points += [
        rtse.Point(f"{line.name} {node}", "i", f"{line.name}:1", str(network.node_number[node]), unit="A")
        for line in lines
        for node in line.nodes[0]
    ]
    values = noisy(grid, points, np.random.default_rng(0))
    result = rtse.Estimator(network, points).estimate(values)
    assert result.status == "ok"
    assert errors_pu(network, result.voltage, grid).max() < 0.003


@pytest.mark.parametrize("kind", ["i", "i_phasor"])
def test_zero_current(kind):
    network, grid, points = bench("out-of-service.dss")
    points.append(rtse.Point("idle", kind, "line.fused:2", "c", unit="A"))
    assert abs(grid.measure(points).values[-1]) < 1e-6
    assert worst_error_pu(network, grid, points) < 1e-6


def test_signs_of_injections_on_a_base_of_ten_mva():
    network, grid, _ = bench("traps.m")
    readings = {"load.12:1": 9 + 3j, "bus.13": -4 - 1.5j, "bus.41": -5 - 2j, "load.500:1": 0.6 + 0.2j}
    points = [rtse.Point(f"{k}{at}", k, at, unit=u) for at in readings for k, u in (("p", "MW"), ("q", "Mvar"))]
    points += [rtse.Point("p20", "p", "bus.20", unit="pu")]
    points += [rtse.Point(f"v{bus}", "v", f"bus.{bus}", unit="kV") for bus in (7, 20)]
    values = [*np.array(list(readings.values())).view(float), 0.4, 1.03 * 110, 1.02 * 110]
    assert errors_pu(network, rtse.Estimator(network, points).estimate(values).voltage, grid).max() < 1e-7


def test_a_sensor_that_is_absent_at_first_and_appears_later():
    network, grid, points = bench("substation.dss")
    values, k = noisy(grid, points, np.random.default_rng(0)), index_of(points, "PMU2_bus.bar1_VA")
    estimator = rtse.Estimator(network, points)
    before = estimator.estimate(np.where(np.arange(values.size) == k, np.nan, values))
    after, cold = estimator.estimate(values), rtse.Estimator(network, points).estimate(values)
    assert after.chi2.dof == cold.chi2.dof == before.chi2.dof + 2
    np.testing.assert_allclose(after.voltage, cold.voltage, atol=2e-7)


@pytest.mark.parametrize("name", ["substation.dss", "traps.m"])
@pytest.mark.parametrize("failure", ["unobservable", "diverged"])
def test_diagnostics_after_a_failed_estimate(name, failure):
    network, grid, points = bench(name)
    values = grid.measure(points).values
    estimator = rtse.Estimator(network, points, max_iterations=1 if failure == "diverged" else 50)
    result = estimator.estimate(values if failure == "diverged" else np.full(len(points), np.nan))
    state = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert state["status"] == failure
    assert set(state["nodes"]["vm_pu"]) <= {None, 0}
    assert state["losses"]["p_kw"] is None
    assert np.isnan(result.normalized_residuals).all()
    assert result.untestable == ()


def test_a_good_window_follows_a_hopeless_one():
    network, grid, points = bench("demo")
    values, estimator = grid.measure(points).values, rtse.Estimator(network, points, max_rejections=3)
    analogue = np.array([point.kind not in ("status", "tap") for point in points])
    assert (
        estimator.estimate(values * np.where(analogue, np.random.default_rng(0).uniform(0, 1.4, values.size), 1)).status
        != "ok"
    )
    assert errors_pu(network, estimator.estimate(values).voltage, grid).max() < 1e-6


def test_statuses_alone_are_unobservable():
    network, *_ = bench("substation.dss")
    assert rtse.Estimator(network, [rtse.Point("s", "status", "line.tie")]).estimate([1]).status == "unobservable"


@pytest.mark.parametrize(
    ("point", "message"),
    [
        (("v", "bus.bar9", "a"), "no bus 'bar9'. Did you mean 'bar"),
        (("p", "line.easy:1", "a"), "Did you mean 'line.east'"),
        (("p", "line.east:3", "a"), "no terminal 3"),
        (("p", "line.east", "a"), "Add the terminal"),
        (("v", "bus.w5", "a"), "has no phase 'a'"),
        (("v", "bus.w4", ""), "has 3 phases"),
        (("p", "bus.w4", "ab"), "not a phase for kind p"),
        (("status", "bus.w4", ""), "a bus has no status"),
        (("tap", "line.east", ""), "no tap steps"),
    ],
)
def test_a_point_that_does_not_fit_the_network(point, message):
    unit = "" if point[0] in ("status", "tap") else "pu"
    with pytest.raises(rtse.InputError, match=message):
        rtse.Estimator(bench("substation.dss")[0], [rtse.Point("x", *point, unit=unit)])


def test_wrong_arguments():
    network, _, points = bench("traps.m")
    with pytest.raises(rtse.InputError, match="Did you mean 'confidence'"):
        rtse.Estimator(network, points, confidense=0.9)
    with pytest.raises(rtse.InputError, match="confidence"):
        rtse.Estimator(network, points, confidence=2)
    with pytest.raises(rtse.InputError, match="one entry a point"):
        rtse.Estimator(network, points).estimate([1.0])
