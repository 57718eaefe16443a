"""Recording, and `rtse replay`."""

import gzip
import json
import os
import signal
import time

import aiomqtt
import msgspec
import numpy as np
import pyarrow.csv
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtse.pipeline.pipeline import Checkpoint, mark, most_waiting_windows
from rtse.service.storage.recorder import Recorder
from rtse.site import RecordingSettings, load_site
from rtse.telemetry.recording import Entry, line_of, read_recording
from rtse.throttled_log import ThrottledLog
from rtse_sim.broker import LOOPBACK, free_port
from rtse_sim.field import Field
from rtse_sim.scenario import Event, Scenario
from tests.sites import T0, broker, demo_site, listening, rtse_process, run_rtse, starter_site, until

LIVE = """
scan_s = 0.25
event = [
  {at_s = 1, for_s = 1.5, action = "bad_meter", target = "RTU1_line.t4-t5_PA"},
  {at_s = 3, action = "close", target = "line.tie"},
  {at_s = 4.1, action = "fault", target = "line.n3-n4"},
  {at_s = 5, action = "dropout", target = "RTU4"},
]
"""


def by_kind(output):
    found = {"state": [], "alarms": [], "topology": [], "events": [], "harmonics": []}
    for line in map(json.loads, output.splitlines()):
        found[line["topic"].rpartition("/")[2]].append(line["payload"])
    return found


async def scans_sent(mqtt, count):
    async with aiomqtt.Client(LOOPBACK, mqtt) as client:
        await client.subscribe("rtse/demo/in/scada/RTU1")
        async for message in client.messages:
            if json.loads(message.payload)["t"] > time.time() - 1 and not (count := count - 1):
                return


async def test_a_live_run_replays_to_the_same_messages(tmp_path):
    """With silence before and after, junk, a stall that makes it skip windows, and a reload."""
    mqtt = free_port()
    site_file = demo_site(tmp_path, mqtt, 0, "window = {seconds = 0.25, stale_s = 1}\nrecording.rotate_s = 3")
    (tmp_path / "scenario.toml").write_text(LIVE)
    async with (
        broker(mqtt, tmp_path),
        aiomqtt.Client(LOOPBACK, mqtt) as client,
        listening(client, "rtse/demo") as heard,
        rtse_process("run", site_file, log=tmp_path / "log") as daemon,
    ):
        await until(lambda: heard["state"])
        simulate = "simulate", "run", site_file, "--scenario", tmp_path / "scenario.toml"
        async with rtse_process(*simulate, log=tmp_path / "field"):
            await client.publish("rtse/demo/in/scada/junk", b"\xff{")
            await until(lambda: heard["events"])
            daemon.send_signal(signal.SIGHUP)
            await until(lambda: "site reloaded" in (tmp_path / "log").read_text())
            seen = len(heard["state"])
            await until(lambda: len(heard["state"]) > seen + 2)
            daemon.send_signal(signal.SIGSTOP)
            await scans_sent(mqtt, 2 * most_waiting_windows(load_site(site_file)))
            daemon.send_signal(signal.SIGCONT)
            resumed_t = time.time()
            await until(lambda: heard["state"][-1]["t"] > resumed_t)
        await until(lambda: any(len(alarm["details"].get("devices", ())) > 5 for alarm in heard["alarms"]))
        daemon.send_signal(signal.SIGTERM)
        assert await daemon.wait() == 0
        await until(lambda: len(heard["status"]) == 2, 10)

    folder = tmp_path / "demo.data" / "recordings"
    recorded = b"".join(gzip.decompress(file.read_bytes()) for file in folder.iterdir())
    assert all(word in recorded for word in (b"payload_base64", b"daemon/skipped", b"daemon/silence"))
    again = by_kind(run_rtse("replay", site_file, folder, "--messages").stdout)
    assert len(again["events"]) == 1 < len(list(folder.iterdir()))
    for kind, messages in again.items():
        assert messages == heard[kind], kind


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """Five minutes in three files, as the daemon writes them. A switch opens in the first, and is told once."""
    folder = tmp_path_factory.mktemp("archive")
    site_file = starter_site("substation.dss", folder, ("seconds = 1.0", "seconds = 5.0"))
    site = load_site(site_file)
    status = next(point.id for point in site.points if point.at == "line.recloser" and point.kind == "status")
    scenario = Scenario(scan_s=5, pmu_hz=0.2, event=(Event(20, "open", "line.recloser"),))
    for tick in Field(site, scenario).ticks(T0, 300):
        with (folder / f"{int(tick.t - T0) // 100}.jsonl").open("ab") as file:
            if (tick.t - T0) % 100 == 0:
                file.write(line_of(mark(site, tick.t, "checkpoint", Checkpoint({status: float(tick.t == T0)}))))
            for topic, payload in tick.frames:
                if tick.t - T0 > 20:
                    payload["values"].pop(status, None)
                file.write(line_of(Entry(tick.t + 0.01, topic, msgspec.json.encode(payload))))
    return site_file, folder


def states(output):
    return [json.loads(line) for line in output.splitlines()]


def assert_alike(one, other):
    assert [(s["t"], s["status"], s["inferred"]) for s in one] == [(s["t"], s["status"], s["inferred"]) for s in other]
    np.testing.assert_allclose(*([s["nodes"]["vm_pu"] for s in part] for part in (one, other)), atol=1e-6)


def test_a_time_range_and_dask_give_the_same_states(command, archive):
    whole = states(command("replay", *archive, "--json")[1])
    assert [state["t"] - T0 for state in whole] == list(range(5, 305, 5))
    part = states(command("replay", *archive, "--json", "--from", T0 + 230, "--to", "2026-12-20T07:04:30Z")[1])
    assert_alike(part, whole[45:53])
    assert_alike(states(run_rtse("replay", *archive, "--json", "--dask", 2).stdout), whole)


@pytest.mark.long
def test_a_study_is_the_same_on_dask(command, archive):
    arguments = "simulate", "study", archive[0], "--runs", 100, "--json"
    here, there = (
        json.loads(command(*arguments)[1])["nodes"],
        json.loads(run_rtse(*arguments, "--dask", 2).stdout)["nodes"],
    )
    assert there["rms_error_pu"] == pytest.approx(here["rms_error_pu"], rel=1e-6)
    assert 0.9 < np.mean(here["covered"]) < 0.995


def test_exports(command, archive, tmp_path):
    first = archive[0], archive[1] / "0.jsonl"
    expected = [vm_pu for state in states(command("replay", *first, "--json")[1]) for vm_pu in state["nodes"]["vm_pu"]]
    for name, read in (("s.csv", pyarrow.csv.read_csv), ("s.parquet", pyarrow.parquet.read_table)):
        code, out, _ = command("replay", *first, "--output", tmp_path / name)
        assert (code, read(tmp_path / name)["vm_pu"].to_pylist()) == (0, expected)
        assert "Windows: " in out
        assert command("replay", *first, "--output", tmp_path / name)[0] == 2


@pytest.mark.parametrize("packed", [False, True])
def test_a_torn_last_line_costs_only_itself(command, archive, tmp_path, packed):
    lines = (archive[1] / "0.jsonl").read_bytes().splitlines(keepends=True)
    whole = gzip.compress(b"".join(lines), 0) if packed else b"".join(lines)
    (tmp_path / "torn").write_bytes(whole[:-40])
    faults = []
    assert len(list(read_recording(tmp_path / "torn", faults.append))) == len(lines) - 1
    assert [fault.line for fault in faults] == [len(lines)]
    code, out, errors = command("replay", archive[0], tmp_path / "torn", "--json")
    assert (code, len(states(out))) == (0, 20)
    assert f"torn:{len(lines)}: not a recorded message" in errors


def test_one_arrival_time_a_year_ahead_does_not_end_the_estimates(command, archive, tmp_path):
    lines = (archive[1] / "0.jsonl").read_bytes().splitlines(keepends=True)[1:]
    lines.insert(len(lines) // 2, line_of(Entry(T0 + 3e7, "rtse/substation/in/scada/x", b"{}")))
    (tmp_path / "r").write_bytes(b"".join(lines))
    last = states(command("replay", archive[0], tmp_path / "r", "--json")[1])[-1]
    assert (last["t"] - T0, last["status"]) == (100, "ok")


def test_damage_in_the_middle_costs_only_its_member(tmp_path):
    members = [bytearray(gzip.compress(line_of(Entry(k, "t", b"1")) * 50)) for k in range(3)]
    members[1][12:20] = b"\xff" * 8
    (tmp_path / "r").write_bytes(b"".join(members))
    assert [entry.received for entry in read_recording(tmp_path / "r", lambda _: None)] == [0] * 50 + [2] * 50


@given(st.one_of(st.binary(), st.text('{}[]"\\\n:,1e.anul ').map(str.encode)), st.text())
@settings(derandomize=True, max_examples=300)
def test_any_payload_is_one_line_of_json(payload, topic):
    line = line_of(Entry(1.5, topic, payload))
    assert line.count(b"\n") == 1
    assert json.loads(line)["topic"] == topic


@pytest.mark.parametrize(
    ("text", "words"),
    [("", "no message is for"), ('{"received":1,"topic":"rtse/x/in/a","payload":1}', "It has rtse/x")],
)
def test_the_wrong_recording(command, archive, tmp_path, text, words):
    (tmp_path / "r").write_text(text)
    code, _, errors = command("replay", archive[0], tmp_path / "r")
    assert code == 2
    assert words in errors


async def test_playing_it_to_a_broker(archive, tmp_path):
    mqtt = free_port()
    site_file = starter_site("substation.dss", tmp_path, ("1883", str(mqtt)))
    sent = [entry[1:3] for entry in read_recording(archive[1] / "0.jsonl", print) if "/in/" in entry.topic]
    async with broker(mqtt, tmp_path), aiomqtt.Client(LOOPBACK, mqtt) as client:
        await client.subscribe("#", qos=1)
        async with rtse_process(
            "replay", site_file, archive[1] / "0.jsonl", "--publish", "--speed", 100, log=tmp_path / "log"
        ) as player:
            heard = [await anext(client.messages) for _ in sent]
            assert await player.wait() == 0
    assert [(message.topic.value, message.payload) for message in heard] == sent


async def test_rotation_and_retention(tmp_path):
    (old := tmp_path / "20200101T000000.000000Z.jsonl.gz").touch()
    os.utime(old, (0, 0))
    (tmp_path / "kept.jsonl.gz").write_bytes(b"x" * 200_000)
    recorder = Recorder(tmp_path, RecordingSettings(max_mb=0.1), lambda: Entry(0, "heading", b"{}"), ThrottledLog("s"))
    rng = np.random.default_rng(0)
    for k in range(100):
        recorder.add(Entry(1e9 + k, "t", rng.bytes(3000)))
        await recorder.flush()
        assert not old.exists()
    files = sorted(tmp_path.glob("2*"))
    entries = [entry for file in files for entry in read_recording(file, pytest.fail)]
    assert 80_000 < sum(file.stat().st_size for file in files) < 105_000
    assert [entry.topic for entry in entries].count("heading") == len(files)
    assert (entries[-1].received, (tmp_path / "kept.jsonl.gz").exists()) == (1e9 + 99, True)
