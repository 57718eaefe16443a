"""Aligning frames into windows."""

import numpy as np
import pytest

import rtse
from rtse.telemetry.frames import Frame
from rtse.telemetry.windows import Aligner, WindowSettings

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
    def __init__(self, **settings):
        self.aligner = Aligner(POINTS, WindowSettings(**settings), np.array([np.nan, np.nan, 1, np.nan, np.nan]), False)
        self.windows = {}

    def until(self, now_s):
        self.windows |= {round(window.t - T0, 3): window for window in self.aligner.advance(T0 + now_s)}
        return self.windows

    def send(self, t_s, values, received_s=None, device="scada/a"):
        received_s = t_s + 0.01 if received_s is None else received_s
        self.until(received_s)
        frame = Frame(device, T0 + t_s, np.array(list(values)), np.array(list(values.values()), complex))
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
    assert (list(windows[2].stale_devices), list(windows[4].stale_devices)) == ([], ["scada/a"])


def test_bad_quality_withdraws_a_reading_but_leaves_a_status():
    feed = Feed()
    feed.send(0, {P: 1, S: 0})
    feed.send(1, {P: np.nan, S: np.nan})
    assert np.isnan(feed.until(2.5)[2].values[P])
    assert feed.windows[2].values[S] == 0


def test_readings_from_before_a_switching_are_not_mixed_with_those_after():
    feed = Feed()
    feed.send(0, {P: 1, Q: 1, S: 1})
    feed.send(1.2, {Q: 2, V1: 1})
    feed.send(1.5, {S: 0, P: 3})
    feed.send(1.8, {V1: 0.5})
    np.testing.assert_array_equal(feed.until(2.5)[2].values.real, [3, np.nan, 0, 0.5, np.nan])
    assert feed.aligner.readings["before_switching"] == 2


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
    assert windows[5].skewed_devices == {"scada/fast": pytest.approx(3600, abs=0.1)}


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
