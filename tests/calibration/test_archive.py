"""Samples in any order become windows by their own stamps."""

import numpy as np
import pytest

import rtse
from rtse.calibration import archive as archives
from rtse.calibration.sources import SAMPLE, Block
from rtse.telemetry.devices import DeviceSettings
from tests.sites import T0

POINTS = [
    rtse.Point("P", "p", "line.a:1", unit="kW"),
    rtse.Point("AMI", "p", "load.a", unit="kW"),
    rtse.Point("S", "status", "line.a"),
    rtse.Point("V", "v_phasor", "bus.a", unit="pu"),
    rtse.Point("I", "i_phasor", "line.a:1", unit="pu"),
]
P, AMI, S, V, I = range(5)  # noqa: E741


def windows_of(folder, samples, **reporting):
    block = Block(
        np.array([(T0 + t, point, value) for t, point, value in samples], SAMPLE),
        {globals()[k]: own for k, own in reporting.items()},
    )
    archive = archives.build_archive(POINTS, [block], folder, 5.0)
    return archive, archive.read(np.arange(archive.t.size))


def test_a_late_average_stands_beside_the_scans_of_its_own_interval(tmp_path):
    scans = [(t, P, t // 900) for t in range(15, 3600, 30)]
    averages = [(900 * (k + 1), AMI, 10 + k) for k in range(4)]
    archive, values = windows_of(tmp_path, scans + averages[::-1], AMI=DeviceSettings("*", "interval"))
    assert archive.window_s == 900
    assert values[:, [P, AMI]].real.tolist() == [[k, 10 + k] for k in range(4)]
    assert archive.is_averaged[[P, AMI]].tolist() == [True, False]


def test_scans_that_jitter_about_a_round_time_stay_together(tmp_path):
    samples = [
        (10 * k + jitter_s * (-1) ** k, point, k) for k in range(30) for point, jitter_s in ((P, 0.02), (AMI, -0.02))
    ]
    assert windows_of(tmp_path, samples)[1][:, [P, AMI]].real.tolist() == [[k, k] for k in range(30)]


def test_statuses_and_values_by_exception_hold_and_a_switching_costs_its_window(tmp_path):
    samples = [(10 * k, P, k) for k in range(10)] + [(0, S, 1), (0, AMI, 7), (42, S, 0), (70, AMI, np.nan)]
    archive, values = windows_of(tmp_path, samples, AMI=DeviceSettings("*", "exception", deadband=0.01))
    assert values[:, P].real.tolist() == [0, 1, 2, 3, 5, 6, 7, 8, 9]
    assert values[:, S].real.tolist() == [1] * 4 + [0] * 5
    assert np.nan_to_num(values[:, AMI].real).tolist() == [7] * 6 + [0] * 3
    assert (archive.switching_windows, archive.deadband[AMI]) == (1, 0.01)


def test_phasors_keep_their_angles_between_them_as_their_frame_turns(tmp_path):
    phasors = [(t, point, np.exp(1j * (t + lag))) for t in range(100) for point, lag in ((V, 0), (I, -0.3))]
    _, values = windows_of(tmp_path, phasors + [(t, point, 1) for t in range(0, 100, 10) for point in (P, AMI)])
    assert values[:, I] / values[:, V] == pytest.approx(np.exp(-0.3j))
    assert np.abs(values[:, V]) == pytest.approx(1)


def test_a_table_that_goes_tag_by_tag_is_sorted_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "BLOCK", 16)
    samples = [(60 * k, point, k + point) for point in (P, AMI) for k in range(100)]
    assert windows_of(tmp_path, samples)[1][:, [P, AMI]].real.tolist() == [[k, k + 1] for k in range(100)]
    assert [path.name for path in tmp_path.iterdir()] == ["windows"]
