"""A review costs many windows' time, so it is left out where it could find nothing."""

from unittest.mock import patch

import numpy as np
import pytest

import rtse
from benchmarks.speed.grids import grid_case
from rtse.estimation.diagnosis import search


@pytest.fixture(scope="module")
def case():
    return grid_case("case118", 3)


def with_reviews(estimator, values, t=None):
    with patch.object(search, "Review", side_effect=search.Review) as review:
        return estimator.estimate(values, t=t), review.call_count


def test_a_gross_error_gets_the_verdict_that_a_review_would_give(case):
    skipped = 0
    for liar in range(3, len(case.points) - 8, 29):
        values = case.windows[1].values.copy()
        values[liar] += 40 * case.points[liar].sigma
        warm = rtse.Estimator(case.network, case.points)
        warm.estimate(case.windows[0].values)
        (result, reviews), expected = (
            with_reviews(warm, values),
            rtse.Estimator(case.network, case.points).estimate(values),
        )
        if not reviews:
            skipped += 1
            assert [(bad.id, bad.alternatives) for bad in result.bad_data] == [(case.points[liar].id, ())]
            assert [(bad.id, bad.alternatives) for bad in expected.bad_data] == [(case.points[liar].id, ())]
            assert not expected.model_errors
            np.testing.assert_allclose(result.voltage, expected.voltage, atol=2e-6)
    assert skipped > 12


def test_a_meter_that_another_could_stand_in_for_is_reviewed(case):
    # Bus 117 hangs on one branch. With no injection read at its other end, only the two readings of P check each other.
    kept = [k for k, point in enumerate(case.points) if point.at != "bus.12" or point.kind == "v"]
    points, (first, second) = [case.points[k] for k in kept], (window.values[kept] for window in case.windows[:2])
    liar = next(k for k, point in enumerate(points) if (point.at, point.kind) == ("bus.117", "p"))
    second[liar] += 20 * points[liar].sigma
    warm = rtse.Estimator(case.network, points)
    warm.estimate(first)
    result, reviews = with_reviews(warm, second)
    assert reviews
    assert result.bad_data[0].alternatives


def test_an_unlucky_scan_that_is_held_is_no_further_evidence(case):
    warm, rng = rtse.Estimator(case.network, case.points), np.random.default_rng(1)
    warm.estimate(case.windows[0].values, t=0.0)
    sigma = np.array([point.sigma or 0.0 for point in case.points]) * [point.kind != "status" for point in case.points]
    unlucky = []
    while len(unlucky) < 2:
        values = case.windows[1].values + 0.45 * sigma * rng.normal(size=sigma.size)
        trial = rtse.Estimator(case.network, case.points, trust_model=True).estimate(values)
        unlucky += [values] * (1 < trial.chi2.value / trial.chi2.threshold < 1.05 and not trial.bad_data)
    assert [with_reviews(warm, unlucky[0], t)[1] for t in (1.0, 1.1, 1.2)] == [0, 0, 0]
    assert with_reviews(warm, unlucky[1], 2.0)[1]
