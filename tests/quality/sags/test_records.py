"""`rtse sag` on snapshots and COMTRADE records: the public ones, and ours from OpenDSS's faults."""

import csv
import json

import numpy as np
import pytest

from rtse.quality.sags.detection import detect_events
from rtse.quality.sags.meter_events import Trace
from rtse.telemetry.codecs.comtrade import read_record
from rtse.telemetry.snapshots import write_snapshot
from rtse_sim.truth import open_grid
from tests.faults import DEMO_METERS, during, pq_points
from tests.networks import network_of, path_of, shared

FAULT = "s5-s6", "LG", "b", 2.0


def public(name):
    return shared(f"field/comtrade/{name}")


@pytest.mark.parametrize(
    ("name", "samples", "status"),
    [
        ("line-fault-bg.cfg", 1360, "ok"),
        ("swing-110kv.cfg", 19679, "ok"),
        ("earth-fault-multirate.cfg", 5316, "ok"),
        ("keating_1999.CFG", 2048, "ok"),
        ("binary32-2013.cfg", 202, "unobservable"),
        ("ascii_1991.cfg", 2131, "unobservable"),
        ("sample_ascii.cff", 40, "unobservable"),
        ("sample_float32.cff", 301, "unobservable"),
    ],
)
def test_every_public_record_is_read(command, name, samples, status):
    record = read_record(public(name))
    assert (record.t_s.size, record.warnings) == (samples, ())
    assert 1.2e9 < record.start_t < 1.7e9
    code, out, _ = command("sag", public(name), "--json")
    assert (code, json.loads(out)["status"]) == (int(status != "ok"), status)
    assert bool(json.loads(out)["events"]) == (name[:4] in ("line", "swin", "eart"))


def lowest_v(record, channel, from_s, to_s):
    """By brute force, over every cycle of resampled values."""
    t = np.arange(from_s, min(to_s, record.t_s[-1]), 0.02 / 200)
    squares = np.interp(t, record.t_s, record.voltages[channel].primary_v ** 2)
    return np.sqrt(np.convolve(squares, np.ones(200) / 200, "valid").min())


def test_a_line_fault_on_b_and_its_trip(command):
    """Its pole opens after three cycles, and the other two half a second later."""
    (event,) = json.loads(command("sag", public("line-fault-bg.cfg"), "--nominal-kv", 330, "--json")[1])["events"]
    record = read_record(public("line-fault-bg.cfg"))
    assert event["t"] - record.start_t == pytest.approx(0.49, abs=0.03)
    assert (event["kind"], event["phases"], event["meters"][0]["interrupted"]) == ("sag", "b", True)
    assert event["residual_pu"] == pytest.approx(lowest_v(record, 1, 0.47, 0.515) * 3**0.5 / 330e3, abs=0.03)


def test_power_swings(command):
    events = json.loads(command("sag", public("swing-110kv.cfg"), "--nominal-kv", 110, "--json")[1])["events"]
    deepest = min((view for event in events for view in event["meters"]), key=lambda view: view["lowest_pu"]["a"])
    assert deepest["sag_phases"] == ["a", "b", "c"]
    assert deepest["lowest_pu"]["a"] * 110e3 / 3**0.5 == pytest.approx(3e3, abs=700)
    assert "Ш-110" in deepest["device"]


def test_an_intermittent_earth_fault(command):
    events = json.loads(command("sag", public("earth-fault-multirate.cfg"), "--nominal-kv", 10, "--json")[1])["events"]
    sags = [event for event in events if event["kind"] == "sag"]
    assert [event["phases"] for event in sags] == ["b"] * 4
    assert all("c" in event["meters"][0]["swell_phases"] for event in sags)
    lowest = min(event["meters"][0]["lowest_pu"]["b"] for event in sags)
    assert lowest == pytest.approx(
        lowest_v(read_record(public("earth-fault-multirate.cfg")), 1, 0, 9) / 5773.5, abs=0.06
    )


def test_a_sag_seen_by_three_micro_pmus():
    traces = []
    for device, nominal_v in (("B90", 285), ("FG", 123), ("FL", 123)):
        with shared(f"field/pmu/{device}_raw_data.csv").open() as file:
            rows = list(csv.DictReader(file))
        t = np.array([int(row[""]) / 1e9 for row in rows])
        for number, phase in enumerate("abc", 1):
            size, angle = (
                np.array([float(row[f"L{number}-{key}"]) for row in rows]) for key in ("Mag [Vrms]", "Ang [Deg]")
            )
            traces.append(Trace(0, device, phase, t, size * np.exp(1j * np.radians(angle)) / nominal_v))
    (event,) = detect_events(traces)
    views = {view.device: view for view in event.views}
    assert {name: view.sag_phases for name, view in views.items()} == {"B90": ("b", "c"), "FG": ("c",), "FL": ("c",)}
    assert [285 * v for v in views["B90"].lowest_pu.values()] == pytest.approx([282, 246, 244], abs=1)
    assert [123 * v for v in views["FG"].lowest_pu.values()] == pytest.approx([117, 117, 100], abs=1)
    assert (event.out_of_time, event.kind) == ((), "sag")
    assert np.abs(event.values[3:6]) * 123 == pytest.approx([117, 117, 100], abs=2.5)


def write_record(path, normal_v, faulted_v, start_s=0.0, clock_s=0.0):
    """ASCII, in secondary volts. The fault is on from 0.2 s to 0.3 s by a true clock."""
    t = start_s + np.arange(960) / 1920
    phasors = np.where(((t >= 0.2) & (t < 0.3))[:, None], faulted_v, normal_v)
    counts = np.rint(2**0.5 * (phasors * np.exp(2j * np.pi * 60 * t)[:, None]).real / 60 / 0.001).astype(int)
    channels = "".join(f"{k},V{p},{p},,V,0.001,0,0,-999999,999999,7200,120,S\n" for k, p in enumerate("ABC", 1))
    stamp = f"01/02/2026,10:00:{start_s + clock_s:09.6f}\n"
    path.write_text(f"{path.stem},1,1999\n3,3A,0D\n{channels}60\n1\n1920,960\n{stamp}{stamp}ASCII\n1\n")
    path.with_suffix(".dat").write_text("".join(f"{k + 1},0,{a},{b},{c}\n" for k, (a, b, c) in enumerate(counts)))
    return path


@pytest.fixture
def event(tmp_path):
    network, grid = network_of("demo"), open_grid(path_of("demo"))
    points = pq_points(network, DEMO_METERS, unit="V")
    values, truth = during(network, grid, points, *FAULT)
    write_snapshot(tmp_path / "event.csv", points, values)
    text = (tmp_path / "event.csv").read_text()
    (tmp_path / "points.csv").write_text(text.replace("_a,", "/VA,").replace("_b,", "/VB,").replace("_c,", "/VC,"))
    return grid.measure(points).values.reshape(-1, 3), values.reshape(-1, 3), np.abs(truth)


def test_a_snapshot(command, tmp_path, event):
    files = path_of("demo"), tmp_path / "event.csv"
    code, out, _ = command("sag", *files, "--json", "--along-lines", "--plot", tmp_path / "p.svg")
    found = json.loads(out)
    assert (code, found["fault"]["type"], found["fault"]["phases"]) == (0, "LG", "b")
    assert found["fault"]["candidates"][0]["element"] == "line.s5-s6"
    np.testing.assert_allclose(found["nodes"]["vm_pu"], event[2], atol=0.005)
    assert len(found["lines"]["line.s5-s6"]["vm_pu"]["b"]) == 7
    assert "likeliest at line.s5-s6" in (tmp_path / "p.svg").read_text()
    assert "Loads below the ITIC curve: load.fir1" in command("sag", *files, "--duration-s", 0.1)[1]
    by_l1 = json.loads(command("sag", *files, "--method", "l1", "--json")[1])
    assert by_l1["method"] == "l1"
    assert np.abs(by_l1["nodes"]["vm_pu"] - event[2]).mean() < 0.01


@pytest.mark.parametrize(("wrong_clocks", "status"), [(0, "ok"), (1, "ok"), (4, "time_disagreement")])
def test_records_from_every_meter(command, tmp_path, event, wrong_clocks, status):
    records = [
        write_record(tmp_path / f"{bus}.cfg", event[0][k], event[1][k], 0.0137 * k, 7 * (1 <= k <= wrong_clocks))
        for k, bus in enumerate(DEMO_METERS.split())
    ]
    code, out, _ = command("sag", path_of("demo"), tmp_path / "points.csv", *records, "--json")
    found = json.loads(out)
    assert (found["status"], len(found["events"]), code) == (status, 1, status != "ok")
    if status == "ok":
        assert found["out_of_time"] == ["t4"] * wrong_clocks
        assert (found["category"], found["duration_s"]) == ("instantaneous sag", pytest.approx(0.11, abs=0.02))
        assert found["fault"]["candidates"][0]["element"] == "line.s5-s6"
        np.testing.assert_allclose(found["nodes"]["vm_pu"], event[2], atol=0.01)
    else:
        assert set(found["nodes"]["vm_pu"]) == {None}


def test_a_record_cut_short_is_no_interruption(command, tmp_path, event):
    path = write_record(tmp_path / "r.cfg", event[0][1], event[0][1])
    path.with_suffix(".dat").write_bytes(path.with_suffix(".dat").read_bytes()[:15_000])
    found = json.loads(command("sag", path, "--json")[1])
    assert found["events"] == []
    assert "of its 960 samples" in found["warnings"][0]


@pytest.mark.parametrize(
    ("suffix", "old", "new", "words"),
    [
        (".cfg", "3,3A", "3,999999999A", "more channels"),
        (".cfg", "1920,960", "1920,99999999999", "samples of the"),
        (".cfg", "ASCII", "MORSE", "not a COMTRADE record"),
        (".cfg", "01/02", "41/02", "not a COMTRADE record"),
        (".dat", "\n5,0,", "\n5,0,x", "not a COMTRADE record"),
        (".dat", "\n5,0,", "\n500,0,", "do not increase"),
    ],
)
def test_a_broken_record_is_bad_input(command, tmp_path, event, suffix, old, new, words):
    path = write_record(tmp_path / "r.cfg", event[0][1], event[1][1]).with_suffix(suffix)
    path.write_text(path.read_text().replace(old, new, 1))
    code, _, errors = command("sag", tmp_path / "r.cfg")
    assert code == 2
    assert words in errors
