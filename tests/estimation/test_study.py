"""The accuracy study, briefly. `make study` runs it in full."""

import pytest
from scipy.stats import binom

from benchmarks.accuracy import bad_meters, few_meters, wrong_topology


@pytest.mark.parametrize("trial", bad_meters.TRIALS)
def test_ieee13_trials(trial):
    found = bad_meters.ieee13(trial, 12)
    assert found["worst_percent"] < (1e-4 if trial == "exact readings" else 0.5)
    if bad_meters.TRIALS[trial]:
        assert found["named"] == found["identifiable"] > 9


def test_twenty_errors_at_once():
    """The fifth run is the study's one miss in 200: two neighbouring errors that agree with each other."""
    found = bad_meters.twenty_errors(10)
    assert found["met"] >= 0.9
    assert found["named"] > 19.5


def test_l1_with_one_reading_in_twenty_wrong():
    error = bad_meters.one_in_twenty_wrong(1)
    assert max(error["lav"], error["raw_lav"], error["default"]) < 3 * error["clean"] < error["wls"]


def test_clean_windows():
    found = bad_meters.false_alarms("demo", 1000)
    low, high = binom.interval(0.999, 1000, found["level"])
    assert low <= found["failed"] <= high
    assert found["alarms"] == 0


def test_ieee123_from_its_head_meter():
    found = few_meters.head_meter(60)
    assert found["worst_pu"] < 0.01
    assert found["covered"] > 0.9
    assert 0.9 < few_meters.head_meter(60, trust_model=True)["covered"] < 0.99


def test_wrong_statuses_on_ieee123():
    found = wrong_topology.wrong_status(1)
    assert found["named"] == found["showing"] > 14


@pytest.mark.parametrize("how", ["silent", "absent"])
def test_hidden_taps_on_ieee123(how):
    assert wrong_topology.hidden_tap(1, how)["within_one"] == 1


def test_a_regulators_own_setting_is_evidence_against_its_stuck_reading():
    assert wrong_topology.hidden_tap(4, "regulating")["within_one"] > 0.88


def test_two_stages_fall_between_scada_and_the_hybrid():
    found = few_meters.hybrid_indices()
    assert found["SCADA alone"] == pytest.approx((0.4344, 0.6355), abs=1e-4)
    assert found["hybrid"] == pytest.approx((0.0460, 0.0204), abs=1e-4)
    for hybrid, ours, published in zip(found["hybrid"], found["two stages"], (0.21, 0.13), strict=True):
        assert hybrid < ours < published
