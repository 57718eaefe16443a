"""Screening, detection and identification."""

import numpy as np
import pytest
from scipy.stats import chi2, norm

import rtse
from rtse.estimation.diagnosis.detection import residual_threshold
from tests.networks import bench, case_snapshot, errors_pu, index_of, noisy


def spoilt(name, errors, seed=0, **options):
    """The estimate with these meters wrong by so many sigmas."""
    network, grid, points = bench(name)
    values, sigma = noisy(grid, points, np.random.default_rng(seed)), grid.measure(points).sigma
    for word, sigmas in errors.items():
        k = index_of(points, word)
        values[k] += sigmas * sigma[k] * np.exp(1j * np.angle(values[k]) * points[k].kind.endswith("phasor"))
    return rtse.Estimator(network, points, **options).estimate(values), network, grid, points


@pytest.mark.parametrize("word", ["line.west_PB", "RTU1_bus.e2_VA", "PMU2_bus.bar1_VC", "RTU1_line.s12_IA"])
def test_one_bad_meter_is_named_and_left_out(word):
    result, network, grid, points = spoilt("substation.dss", {word: 40})
    (bad,) = result.bad_data
    k, exact = index_of(points, word), grid.measure(points)
    assert (result.status, bad.id, bad.reason, bad.rejected) == ("bad_data", points[k].id, "residual", True)
    assert abs(bad.estimated) == pytest.approx(abs(exact.values[k]), abs=4 * exact.sigma[k])
    assert not result.chi2.failed
    assert errors_pu(network, result.voltage, grid).max() < 0.005


def test_several_bad_meters_are_removed_one_by_one():
    errors = {"line.west_PB": 50, "line.west_QA": -30, "RTU1_bus.grid_VC": 20}
    result, *_, points = spoilt("substation.dss", errors)
    assert {bad.id for bad in result.bad_data} == {points[index_of(points, word)].id for word in errors}


def test_bad_data_can_be_kept():
    result, *_ = spoilt("substation.dss", {"line.west_PB": 40}, keep_bad_data=True)
    assert result.bad_data[0].id.endswith("line.west_PB")
    assert not any(bad.rejected for bad in result.bad_data)
    assert result.chi2.failed


def test_rejections_stop_at_their_limit():
    result, *_ = spoilt(
        "substation.dss", {"line.west_PB": 50, "line.west_QA": -30}, max_rejections=1, lav_fallback=False
    )
    assert sum(bad.rejected for bad in result.bad_data) == 1
    assert result.chi2.failed


@pytest.mark.parametrize(
    ("word", "factor"),
    [("RTU1_bus.e2_VA", 1000), ("RTU1_bus.e2_VA", -1), ("line.west_PB", 1000), ("line.west_PB", np.inf)],
    ids=["volts for kilovolts", "negative magnitude", "watts for kilowatts", "infinite"],
)
def test_a_gross_error_never_reaches_the_solver(word, factor):
    network, grid, points = bench("substation.dss")
    values = grid.measure(points).values
    values[index_of(points, word)] = values[index_of(points, word)].real * factor
    result = rtse.Estimator(network, points).estimate(values)
    assert [bad.reason for bad in result.bad_data] == ["implausible"]
    assert errors_pu(network, result.voltage, grid).max() < 1e-6


def test_a_critical_reading_is_untestable_and_stays():
    network, points, values = case_snapshot("hybrid-5bus", ["scada"])
    kept = [
        k for k, point in enumerate(points) if point.at not in ("bus.1", "bus.2", "bus.3", "branch.2:1", "branch.2:2")
    ]
    points, values = [points[k] for k in kept], values[kept]
    estimator = rtse.Estimator(network, points, zero_injection=False, pseudo=False)
    clean = estimator.estimate(values)
    assert clean.untestable
    for k in [k for k, point in enumerate(points) if point.id in clean.untestable]:
        critical = k
        without = estimator.estimate(np.where(np.arange(values.size) == k, np.nan, values))
        assert np.isnan(without.voltage).sum() > np.isnan(clean.voltage).sum()
    values[critical] += 10 * points[critical].sigma
    result = estimator.estimate(values)
    assert not result.bad_data
    assert np.isnan(result.normalized_residuals[critical])


def test_two_readings_that_only_check_each_other_are_both_named():
    network, grid, _ = bench("traps.m")
    points = [
        rtse.Point(f"{kind}{bus}", kind, f"bus.{bus}", unit="pu") for bus in (12, 13, 20, 41, 500) for kind in "pq"
    ]
    points += [rtse.Point(name, "v", "bus.7", unit="pu") for name in ("one", "other")]
    values = grid.measure(points).values
    values[-1] += 0.1
    (bad,) = rtse.Estimator(network, points).estimate(values).bad_data
    assert {bad.id, *bad.alternatives} == {"one", "other"}


def test_a_live_reading_in_a_dead_section_is_a_conflict():
    network, grid, points = bench("out-of-service.dss")
    points.append(rtse.Point("yard", "v", "bus.yard", "a", unit="kV"))
    values = grid.measure(points).values
    values[-1] = 7.2
    result = rtse.Estimator(network, points).estimate(values)
    assert [(bad.id, bad.reason, bad.estimated) for bad in result.bad_data] == [("yard", "deenergized", 0)]


def test_thresholds():
    result, *_ = spoilt("substation.dss", {}, confidence=0.95)
    assert result.chi2.threshold == pytest.approx(chi2.ppf(0.95, result.chi2.dof))
    assert residual_threshold(2, 0.99) == 3
    assert (1 - 2 * norm.sf(residual_threshold(10_000, 0.99))) ** 10_000 == pytest.approx(0.99)
