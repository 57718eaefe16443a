"""The study of a wrong model makes the trials that it claims, and counts them rightly."""

import math
import pickle

import numpy as np
import pytest

from benchmarks.accuracy.wrong_model import naming, pooling
from benchmarks.accuracy.wrong_model.cases import Run, analogue_points, errors_of, make_case, sample_runs
from benchmarks.accuracy.wrong_model.day import serve_day
from benchmarks.accuracy.wrong_model.scores import Score, score_in_full
from tests.networks import network_of
from tests.sites import needs


def test_a_case_is_seeded_and_is_pickled_without_its_network():
    run = Run("ieee123", "all", "smart_60", "pv", 3)
    case, pickled = make_case(run), pickle.dumps(make_case(run))
    assert b"rtse.network" not in pickled
    assert np.array_equal(pickle.loads(pickled).values, case.values)
    assert {change.kind for change in case.changes} == {"r", "x", "magnetizing", "unbalance", "load", "angle", "noise"}
    assert not any(point.kind in ("tap", "status") for point in case.points)


@pytest.mark.parametrize("network", ["ieee123", "epri-j1", "european-lv"])
def test_a_feeder_exports_in_the_sun(network):
    case = make_case(Run(network, "none", "head", "pv", 1))
    assert sum(value.real for point, value in zip(case.points, case.values, strict=True) if point.kind == "p") < 0


def test_the_sample_takes_each_combination_before_any_comes_again():
    runs = sample_runs("european-lv", 195)
    assert len({run[:4] for run in runs}) == len({run.seed for run in runs}) == 195
    assert {run.error for run in runs} == set(errors_of("european-lv"))


@pytest.mark.parametrize(
    "run", [Run("case118", "none", "scada_pmu", "night", 1), Run("ieee123", "none", "smart_100_kvar", "peak", 1)]
)
def test_an_exact_model_scores_well(run):
    score = score_in_full(make_case(run))
    assert score.usable
    assert not score.far_off
    assert score.rms_error_pu < 0.002
    assert [len(row) for row in pooling.table([score])] == [10] * 4


def test_a_run_with_no_state_counts_apart():
    run = Run("case118", "none", "scada_pmu", "peak", 1)
    good = Score(run, "bad_data", 1.0, 100, ("a",), 0.9, 0.8, 0.002, 0.001, 0.003, (), 0.002, 1.0)
    figures = pooling.pooled([good, Score(run, "diverged", 4.0, 100, (), cold_estimates=4.0)])
    assert figures == pytest.approx((2, 0.9, 0.8, 2.0, 0.005, 1.0, 1.5, 0.5, 4.0))
    assert math.isnan(pooling.pooled([Score(run, "diverged", 4.0, 100, ())]).covered)


def test_the_voltmeters_behind_a_service_transformer_are_its_customers():
    network, points = network_of("epri-j1"), analogue_points(Run("epri-j1", "none", "smart_100", "peak", 1))
    assert naming.voltmeters_behind(network, network.element_index["transformer.b13552-1a"], points) == 4


@needs("mosquitto")
@pytest.mark.long
async def test_the_daemon_answers_every_window_of_a_simulated_noon():
    report = await serve_day(minutes=3, start_minute=720)
    assert report.statuses.total() == 3
    assert "skipped" not in report.statuses
