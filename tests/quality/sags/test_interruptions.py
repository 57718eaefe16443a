"""Interruptions in records: their kind, duration and depth, and the loads that they cut off."""

import json

import numpy as np
import pytest

from rtse.quality.sags.detection import detect_events
from rtse.quality.sags.events import described
from rtse.quality.sags.meter_events import Trace
from rtse.quality.sags.waveforms import own_traces
from rtse.telemetry.codecs.comtrade import read_record
from rtse_sim.truth import open_grid
from tests.faults import DEMO_METERS, during, pq_points
from tests.networks import network_of, path_of, shared
from tests.records import BASE_V, Reclosing, waves, write


def recorded(seed, folder):
    case = Reclosing(seed)
    path = write(folder / "r.cfg", case.waves(), kind="BINARY", rate_hz=case.rate_hz, hz=case.hz)
    found = detect_events(own_traces(read_record(path), None)[0])
    return case.errors_in_cycles([described(detected, case.hz) for detected in found])


@pytest.mark.parametrize("seed", range(18))
def test_seeded_interruptions(tmp_path, seed):
    assert max(recorded(seed, tmp_path)) < 1


def test_the_shared_interruption(command):
    folder = shared("faults/files/interruption-called-sag")
    code, out, _ = command("sag", path_of("demo"), folder / "points.csv", *folder.glob("*.cfg"), "--json")
    found = json.loads(out)
    assert (code, found["category"], found["residual_pu"]) == (0, "momentary interruption", 0)
    assert found["duration_s"] == pytest.approx(0.6, abs=1 / 240)
    assert {"load.school", "load.quay1", "load.fir1"} <= set(found["itic"]["below"])


def one_phase(device, *levels):
    """Twelve half cycles at each level."""
    level = np.repeat(levels, 12).astype(complex)
    return Trace(0, device, "a", np.arange(level.size) / 120, level)


@pytest.mark.parametrize(
    ("near", "far", "kinds"),
    [
        ((1, 0.02, 1, 1), (1, 0.6, 1, 1), ["sag"]),
        ((1, 0.02, 0, 1), (1, 0.6, 1, 1), ["sag", "interruption"]),
        ((1, 0, 0, 1), (1, 1, 1, 1), ["interruption"]),
    ],
)
@pytest.mark.parametrize("skew_s", [-0.006, 0, 0.006])
def test_a_bolted_fault_beside_a_meter_is_a_sag_until_it_is_tripped(near, far, kinds, skew_s):
    other = one_phase("far", *far)
    events = detect_events([one_phase("near", *near), other._replace(t=other.t + skew_s)])
    assert [event.kind for event in events] == kinds
    assert sum(event.duration_s for event in events) == pytest.approx(
        0.1 * near.count(0) + 0.1 * (far[1] < 1), abs=0.01
    )


@pytest.mark.parametrize("case", ["motors run down", "it hovers at the threshold", "voltages between phases"])
def test_what_comes_with_an_interruption_is_no_event(command, tmp_path, case):
    if case == "motors run down":
        dead = [(0.001, np.exp(-k / 60)) for k in range(1000)]
    else:
        dead = [(0.05, (level, 1, 1)) for level in (0.09, 0.13) * 10]
    pu, names = waves([(0.2, 1), *dead, (0.2, 1)]), ["VA", "VB", "VC"]
    if case == "voltages between phases":
        pu, names = np.hstack([pu, (pu - np.roll(pu, -1, axis=1)) / 2]), [*names, "VAB", "VBC", "VCA"]
    (event,) = json.loads(command("sag", write(tmp_path / "r.cfg", pu, names), "--json")[1])["events"]
    assert (event["category"], event["duration_s"]) == ("momentary interruption", pytest.approx(1, abs=0.035))


@pytest.mark.parametrize("poles", ["abc", "c"])
def test_a_fault_is_located_and_its_trip_cuts_off_the_loads_behind_the_recloser(command, tmp_path, poles):
    network, grid = network_of("demo"), open_grid(path_of("demo"))
    points, buses = pq_points(network, DEMO_METERS, "v"), DEMO_METERS.split()
    normal, faulted = grid.measure(points).values, during(network, grid, points, "n3-n4", "LG", "c", 1.0)[0]
    tripped = np.where([point.id[0] == "n" and point.phase in poles for point in points], 0, normal)
    levels = [own.real.reshape(-1, 3) for own in (normal, faulted, tripped, normal)]
    rows = "id,kind,at,phase,unit,source\n"
    for k, bus in enumerate(buses):
        path = write(
            tmp_path / f"{bus}.cfg", waves(list(zip((0.1, 0.1, 0.4, 0.1), (own[k] for own in levels), strict=True)))
        )
        base_v = 1000 * network.bus_base_kv[network.bus_names.index(bus)]
        path.write_text(path.read_text().replace(",60,1,P", f",{base_v},{BASE_V},S"))
        rows += "".join(f"{bus}/V{phase.upper()},v,bus.{bus},{phase},V,pq\n" for phase in "abc")
    (tmp_path / "points.csv").write_text(rows)
    code, out, errors = command("sag", path_of("demo"), tmp_path / "points.csv", *tmp_path.glob("*.cfg"), "--json")
    assert code == 0, errors
    found = json.loads(out)
    assert (found["category"], found["fault"]["type"], found["fault"]["phases"]) == ("instantaneous sag", "LG", "c")
    _, trip = found["events"]
    assert (trip["category"], trip["phases"]) == ("momentary interruption", poles)
    assert trip["duration_s"] == pytest.approx(0.4, abs=1 / 120)
    cut_off = {name[5:9] for name in trip["itic"]["below"]}
    assert {"farm", "scho"} <= cut_off <= {"farm", "scho", "dair", *["hill"] * ("a" in poles)}
