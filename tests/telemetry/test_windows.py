"""Aligning frames into windows."""

import itertools

import numpy as np
import pytest

import rtse
from rtse.telemetry.aligner import Aligner
from rtse.telemetry.devices import DeviceSettings
from rtse.telemetry.frames import Frame
from rtse.telemetry.windows import WindowSettings

T0 = 1_797_750_000
POINTS = [
    rtse.Point("P", "p", "bus.1", unit="kW"),
    rtse.Point("Q", "q", "bus.1", unit="kvar"),
    rtse.Point("S", "status", "line.a"),
    rtse.Point("V1", "v_phasor", "bus.1", unit="pu", source="pmu"),
    rtse.Point("V2", "v_phasor", "bus.2", unit="pu", source="pmu"),
]
P, Q, S, V1, V2 = range(5)


class Feed:
    def __init__(self, *devices, **settings):
        standing = np.array([np.nan, np.nan, 1, np.nan, np.nan])
        self.aligner = Aligner(POINTS, WindowSettings(**settings), standing, False, devices)
        self.windows = {}

    def until(self, now_s):
        self.windows |= {round(window.t - T0, 3): window for window in self.aligner.advance(T0 + now_s)}
        return self.windows

    def send(self, t_s, values, received_s=None, device="scada/a", retained=False):
        received_s = t_s + 0.01 if received_s is None else received_s
        self.until(received_s)
        frame = Frame(device, T0 + t_s, np.array(list(values), np.int64), np.array(list(values.values()), complex))
        frame.topic, frame.is_retained = "" if retained else device, retained
        return self.aligner.add(frame, T0 + received_s)


def test_frames_go_by_their_own_stamps_and_the_newest_wins():
    feed = Feed()
    feed.send(0.1, {P: 1})
    feed.send(1.0, {P: 4}, 1.01)
    feed.send(0.9, {P: 3}, 1.1)
    feed.send(0.5, {P: 2}, 1.2)
    assert [window.values[P] for window in feed.until(2.5).values()] == [3, 4]
    assert feed.aligner.readings["out_of_order"] == 2


def test_a_duplicate_is_counted_and_changes_nothing():
    feed = Feed()
    feed.send(0.1, {P: 1})
    feed.send(0.1, {P: 9}, 0.3)
    assert feed.until(1.5)[1].values[P] == 1
    assert feed.aligner.readings["duplicate"] == 1


def test_a_late_scan_is_held_but_a_late_phasor_is_not():
    feed = Feed()
    for t_s in (0, 1):
        feed.send(t_s, {P: 1})
        feed.send(t_s, {P: 1}, device="scada/b")
    assert feed.send(0.5, {Q: 5, V1: 1}, 1.6, "scada/slow") == "late"
    windows = feed.until(2.5)
    assert np.isnan(windows[1].values[Q])
    assert windows[2].values[Q] == 5
    assert np.isnan(windows[2].values[V1])
    assert feed.aligner.readings["late"] == 2


def test_a_held_reading_widens_and_expires_and_a_status_never_does():
    feed = Feed(widen_s=2, hold_s=5, stale_s=3)
    feed.send(0, {P: 1, S: 0})
    windows = feed.until(60)
    assert [windows[t].sigma_scale[P] for t in (1, 3)] == pytest.approx([1, np.sqrt(2)])
    assert windows[6].values[P] == 1
    assert np.isnan(windows[7].values[P])
    assert windows[59].values[S] == 0
    assert (list(windows[2].roll_call.stale), list(windows[4].roll_call.stale)) == ([], ["scada/a"])


def test_bad_quality_withdraws_a_reading_but_leaves_a_status():
    feed = Feed()
    feed.send(0, {P: 1, S: 0})
    feed.send(1, {P: np.nan, S: np.nan})
    assert np.isnan(feed.until(2.5)[2].values[P])
    assert feed.windows[2].values[S] == 0


def test_a_stream_s_samples_from_before_a_switching_are_not_blended_with_those_after():
    feed = Feed()
    feed.send(0, {P: 1, Q: 1, S: 1})
    feed.send(1.2, {Q: 2, V1: 1})
    feed.send(1.5, {S: 0, P: 3})
    feed.send(1.8, {V1: 0.5})
    np.testing.assert_array_equal(feed.until(2.5)[2].values.real, [3, 2, 0, 0.5, np.nan])
    assert feed.aligner.readings["before_switching"] == 1


@pytest.mark.parametrize("period_s", [2, 10, 25, 60])
def test_a_scan_s_period_is_learnt_and_two_missed_scans_are_silence(period_s):
    feed = Feed()
    for t_s in range(6 * period_s):
        feed.send(t_s, {Q: t_s}, device="scada/fast")
        if t_s % period_s == 0 and t_s != 3 * period_s:  # one lost scan is no silence
            feed.send(t_s, {P: t_s})
    assert not any(window.roll_call.stale for window in feed.windows.values())
    assert not any(np.isnan(window.values[P]) for t, window in feed.windows.items() if t > period_s)
    for t_s in range(6 * period_s, 10 * period_s + 12):
        feed.until(t_s)
    stale_at = min(t for t, window in feed.windows.items() if "scada/a" in window.roll_call.stale)
    assert max(10, 2 * period_s) <= stale_at - 5 * period_s <= max(11, 4.1 * period_s)


def test_a_value_sent_by_exception_stands_while_its_device_lives():
    feed = Feed(DeviceSettings("SCADA/a", "exception", deadband=0.01))
    feed.send(0, {P: 1})
    for t_s in range(4, 200, 4):
        assert feed.send(t_s, {}) == "empty"
        feed.until(t_s + 3)
    for t_s in range(200, 260):
        feed.until(t_s)
    alive, dead = feed.windows[199], feed.windows[250]
    assert (alive.values[P], alive.sigma_scale[P], alive.timing.deadband[P], alive.roll_call.stale) == (1, 1, 0.01, {})
    assert (np.isnan(dead.values[P]), list(dead.roll_call.stale)) == (True, ["scada/a"])


def test_with_no_heartbeat_a_missed_poll_is_silence():
    feed = Feed(DeviceSettings("*", "exception", period_s=60))
    feed.send(0, {P: 1})
    windows = feed.until(95)
    assert (windows[80].values[P], windows[80].roll_call.stale, list(windows[90].roll_call.stale)) == (
        1,
        {},
        ["scada/a"],
    )


def test_a_late_average_is_neither_late_nor_a_wrong_clock():
    feed = Feed(DeviceSettings("scada/ami", "interval", period_s=900))
    for t_s in range(4):
        assert feed.send(t_s * 900 - 7200, {Q: t_s}, t_s, "scada/ami") == "accepted"
        feed.send(t_s, {P: 1})
    window = feed.until(4.5)[4]
    assert (window.values[Q], window.timing.interval_s[Q], window.timing.stamp_t[Q] - T0) == (3, 900, -4500)
    assert (window.roll_call.skewed, round(window.clock_offset_s)) == ({}, 0)


@pytest.mark.parametrize("flagged", [False, True])
@pytest.mark.parametrize("ages_s", list(itertools.permutations([7, 3600, 3 * 86400])))
def test_retained_frames_never_set_the_clock(ages_s, flagged):
    """A recording from before the flag was kept does not say which frames were retained."""
    feed = Feed()
    for k, age_s in enumerate(ages_s):
        feed.send(-age_s, {S: float(age_s != 7), Q: 9}, -0.01 + k / 1000, f"scada/old{k}", flagged)
    for t_s in range(80):
        feed.send(t_s, {P: t_s})
    assert [(t, w.values[P], w.values[S]) for t, w in feed.windows.items()] == [(t + 1, t, 0) for t in range(78)]
    assert not any(w.roll_call.skewed or abs(w.clock_offset_s) > 0.1 for w in feed.windows.values())
    assert not (flagged and feed.windows[78].roll_call.stale)


def test_frames_retained_during_a_lost_connection_do_not_set_the_clock():
    feed = Feed()
    for t_s in range(3):
        for device in "abcd":
            feed.send(t_s, {P: 1}, device=f"scada/{device}")
    for device in "abcd":
        feed.send(20, {S: 0}, 60, f"scada/{device}")
    feed.send(60.5, {P: 2})
    window = feed.until(61.5)[61]
    assert (window.values[P], window.values[S], round(window.clock_offset_s)) == (2, 0, 0)


@pytest.mark.parametrize("offset_hz", [0.1, -0.9, 3])
def test_turning_and_wrapping_phasors_keep_their_difference(offset_hz):
    feed = Feed()
    for k in range(60):
        turn = np.exp(1j * (3 + 2 * np.pi * offset_hz * k / 30))
        feed.send(k / 30, {V1: turn * (5 if k == 40 else 1)}, device="pmu/one")
        if k % 30 > 20:  # the second PMU is heard only late in each window
            feed.send(k / 30, {V2: 0.9 * turn * np.exp(-0.2j)}, device="pmu/two")
    window = feed.until(2.5)[2]
    assert window.values[V2] / window.values[V1] == pytest.approx(0.9 * np.exp(-0.2j), abs=1e-6)
    assert window.frequency_offset_hz == pytest.approx(offset_hz, abs=1e-4)


def test_one_wrong_clock_moves_nothing():
    feed = Feed()
    for t_s in range(5):
        feed.send(t_s, {P: t_s})
        assert feed.send(t_s + 3600, {Q: 1}, t_s + 0.02, "scada/fast") == "future"
    windows = feed.until(5.5)
    assert [window.values[P] for window in windows.values()] == [0, 1, 2, 3, 4]
    assert windows[5].roll_call.skewed == {"scada/fast": pytest.approx(3600, abs=0.1)}


def test_a_field_whose_clocks_are_all_off_is_followed():
    feed = Feed()
    for t_s in range(3):
        assert feed.send(t_s - 500, {P: t_s}, t_s) == "accepted"
    assert {t: window.values[P] for t, window in feed.until(3.5).items()} == {-499: 0, -498: 1, -497: 2}


def test_a_long_pause_is_skipped_and_counted():
    feed = Feed()
    feed.send(0, {P: 1})
    closed = len(feed.until(86_400.5))
    assert closed < 5
    assert closed + feed.aligner.skipped_windows == 86_400
