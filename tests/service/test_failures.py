"""The daemon as a process, with Mosquitto, while things go wrong."""

import asyncio
import gzip
import json
import signal
import sqlite3
import subprocess
import time
from contextlib import asynccontextmanager, closing

import aiomqtt
import msgspec
import numpy as np
import pytest

from benchmarks.field import Firehose
from rtse.pipeline.pipeline import Pipeline
from rtse.service.daemon import Daemon, site_files
from rtse.service.runner import SiteRunner
from rtse.site import load_site
from rtse_sim.broker import LOOPBACK, free_port
from rtse_sim.field import Field
from rtse_sim.scenario import Event, Scenario
from rtse_sim.show import DEMO
from tests.sites import broker, demo_site, get, listening, metrics, needs, rtse_process, total, until

pytestmark = needs("mosquitto")
WINDOW_S, METER, TIE = 0.5, "RTU1_line.t4-t5_PA", "RTU3_line.tie_STATUS"
TIMING = f"window = {{seconds = {WINDOW_S}, stale_s = 2}}\n"


def scans(*events):
    """Two seconds of frames, in lists by scan."""
    scenario = Scenario(scan_s=WINDOW_S, pmu_hz=2, load_step=0, frequency_offset_hz=0, event=events)
    ticks = list(Field(load_site(DEMO / "site.toml"), scenario).ticks(0, 2))
    return [[frame for tick in ticks if tick.t // WINDOW_S == k for frame in tick.frames] for k in range(4)]


class Feed:
    """Publishes its `scans` round and round, whenever the broker is there."""

    def __init__(self, port, scans, site="demo"):
        self.port, self.scans, self.site, self.once, self.hose = port, scans, site, [], None

    async def run(self):
        while True:
            await asyncio.sleep(WINDOW_S - time.time() % WINDOW_S + 0.05)
            now = time.time()
            frames = self.once.pop(0) if self.once else self.scans[int(now / WINDOW_S) % 4]
            stamped = [(t.replace("demo", self.site), p | {"t": now + p["t"] % WINDOW_S}) for t, p in frames]
            try:
                self.hose = self.hose or Firehose(self.port)
                self.hose.send((topic, msgspec.json.encode(payload)) for topic, payload in stamped)
            except OSError:
                self.hose = None


@asynccontextmanager
async def feeding(*arguments):
    feed = Feed(*arguments)
    task = asyncio.create_task(feed.run())
    try:
        yield feed
    finally:
        task.cancel()


@asynccontextmanager
async def watching(mqtt, site="demo"):
    async with aiomqtt.Client(LOOPBACK, mqtt) as client, listening(client, f"rtse/{site}") as heard:
        yield heard


async def good_windows(heard, count=2):
    seen = len(heard["state"])
    await until(lambda: sum(s["status"] in ("ok", "bad_data") for s in heard["state"][seen:]) >= count, 120)


def changes(heard, kind):
    return [(alarm["state"], alarm["subject"]) for alarm in heard["alarms"] if alarm["type"] == kind]


def windows_until_an_estimate(heard, ready_t):
    first = next(s["t"] for s in heard["state"] if s["t"] > ready_t and s["status"] in ("ok", "bad_data"))
    return (first - ready_t) / WINDOW_S


async def test_killing_the_broker_and_the_daemon(tmp_path):
    mqtt, http = free_port(), free_port()
    site_file, log, data = demo_site(tmp_path, mqtt, http, TIMING), tmp_path / "log", tmp_path / "demo.data"
    happenings = Event(0, "close", "line.tie"), Event(0, "bad_meter", METER)
    told, fault = scans(*happenings), scans(*happenings, Event(0.15, "fault", "line.n3-n4"))[0]
    untold = [
        [(t, p | {"values": {k: v for k, v in p["values"].items() if k != TIE}}) for t, p in scan] for scan in told
    ]

    def saved(table):
        with closing(sqlite3.connect(data / "state.sqlite")) as database:
            return b"".join(row[-1] for row in database.execute(f"SELECT * FROM {table}"))

    async with feeding(mqtt, told) as feed, rtse_process("run", site_file, log=log) as daemon:
        async with broker(mqtt, tmp_path) as mosquitto, watching(mqtt) as heard:
            await until(lambda: changes(heard, "normalized_residual"))
            feed.scans, feed.once = untold, [fault]
            await until(lambda: total(metrics(http), "rtse_reading_problems_total", "during_event") or not feed.once)
            await asyncio.sleep(WINDOW_S + 0.1)
            mosquitto.kill()
            assert not heard["events"]
        await until(lambda: b"stale_device" in saved("outbox") and b'"fault"' in saved("outbox"))

        async with broker(mqtt, tmp_path) as mosquitto, watching(mqtt) as heard:
            await until(lambda: get(http, "/readyz")[0] == 200)
            ready_t = time.time()
            await until(lambda: heard["events"] and ("cleared", "scada/RTU1") in changes(heard, "stale_device"), 30)
            assert changes(heard, "stale_device")[0][0] == "raised"
            assert heard["events"][0]["fault"]["candidates"][0]["element"] == "line.n3-n4"
            assert windows_until_an_estimate(heard, ready_t) <= 5
            await until(lambda: b"stale_device" not in saved("memory") and METER.encode() in saved("memory"))
            mosquitto.kill()
        await until(lambda: b"stale_device" in saved("memory"))  # and so its raising is in the outbox
        daemon.kill()
        await daemon.wait()

        async with broker(mqtt, tmp_path), watching(mqtt) as heard, rtse_process("run", site_file, log=log):
            await until(lambda: get(http, "/readyz")[0] == 200)
            ready_t = time.time()
            await until(lambda: ("cleared", "scada/RTU1") in changes(heard, "stale_device"), 60)
            await good_windows(heard)
            assert windows_until_an_estimate(heard, ready_t) <= 5
            assert [state for state, who in changes(heard, "stale_device") if who == "scada/RTU1"][-2:] == [
                "raised",
                "cleared",
            ]
            # The tie's status was not sent again, and the bad meter's alarm stands without being raised twice.
            assert (heard["topology"][0]["open"], heard["state"][-1]["inferred"]) == ([], [])
            assert total(metrics(http), "rtse_alarm_since_timestamp_seconds", METER) > 0
            assert not [who for _, who in changes(heard, "normalized_residual") if who == METER]

    for file in (data / "recordings").iterdir():
        assert all("topic" in json.loads(line) for line in gzip.decompress(file.read_bytes()).splitlines())
    with closing(sqlite3.connect(data / "events.sqlite")) as database:
        assert database.execute("SELECT count(*) FROM events").fetchall() == [(1,)]
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def malformed(count):
    rng, good = np.random.default_rng(11), msgspec.json.encode(scans()[0][0][1] | {"t": 1e12})
    fixed = (
        b"",
        b"[" * 5000,
        b'{"t":1e999,"values":{}}',
        b'{"t":"soon","values":{}}',
        b'{"t":1,"values":[]}',
        b"\xff\xfe",
    )
    for k in range(count):
        spoilt = good[: rng.integers(len(good))], rng.bytes(40), fixed[k // 3 % len(fixed)]
        yield f"rtse/demo/in/scada/bad{k}", spoilt[k % 3]


async def test_junk_a_wrong_clock_and_a_flood(tmp_path):
    mqtt, http = free_port(), free_port()
    site_file = demo_site(tmp_path, mqtt, http, f"{TIMING}limits.frames_per_s = 1e5")
    async with (
        broker(mqtt, tmp_path, "allow_anonymous true\nmax_queued_messages 20000"),
        feeding(mqtt, scans()) as feed,
        watching(mqtt) as heard,
        rtse_process("run", site_file, log=tmp_path / "log") as daemon,
    ):
        await good_windows(heard)
        hose, before = Firehose(mqtt), metrics(http)["process_resident_memory_bytes",]
        await asyncio.to_thread(hose.send, list(malformed(10_000)))
        await until(lambda: total(metrics(http), "rtse_frames_total", "malformed") == 10_000, 60)
        await good_windows(heard)

        topic, payload = feed.scans[0][0]
        while not changes(heard, "clock_skew"):
            hose.send([(f"{topic}-ahead", msgspec.json.encode(payload | {"t": time.time() + 365 * 86400}))])
            await good_windows(heard, 1)
        assert changes(heard, "clock_skew")[0] == ("raised", f"{topic.removeprefix('rtse/demo/in/')}-ahead")

        site_file.write_text(site_file.read_text().replace("1e5", "300"))
        daemon.send_signal(signal.SIGHUP)
        await until(lambda: total(metrics(http), "rtse_reloads_total", "done"))
        await good_windows(heard)
        seen = len(heard["state"])
        for burst in range(40):
            junk = msgspec.json.encode({"t": time.time(), "values": {"nothing": 1}})
            hose.send((f"rtse/demo/in/scada/flood{burst}-{k}", junk) for k in range(300))
            await asyncio.sleep(0.1)
        samples = metrics(http)
        assert total(samples, "rtse_frames_total", "over_rate") > 6000
        assert (
            sum(s["status"] in ("ok", "bad_data") and not s["pseudo_measurements"] for s in heard["state"][seen:]) >= 5
        )
        assert samples["process_resident_memory_bytes",] < before + 100e6
    assert (tmp_path / "log").read_text().count("\n") < 60


async def test_a_full_disk(tmp_path):
    mqtt, http, data = free_port(), free_port(), tmp_path / "demo.data"
    data.mkdir()
    small = "unshare", "-rm", "sh", "-c", f'mount -t tmpfs -o size=16k none {data} && exec "$@"', "sh"
    try:
        await asyncio.to_thread(subprocess.run, [*small, "true"], check=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("a small disk cannot be mounted here")
    async with (
        broker(mqtt, tmp_path),
        feeding(mqtt, scans()) as feed,
        watching(mqtt) as heard,
        rtse_process("run", demo_site(tmp_path, mqtt, http, TIMING), log=tmp_path / "log", within=small),
    ):
        await until(lambda: total(metrics(http), "rtse_storage_failures_total", "recording"))
        feed.once = [scans(Event(0.15, "fault", "line.n3-n4"))[0]]
        await until(lambda: heard["events"])
        await good_windows(heard)
        assert total(metrics(http), "rtse_storage_failures_total", "events") == 1
    assert "No space left on device" in (tmp_path / "log").read_text()


async def test_one_site_s_files_do_not_stop_another(tmp_path):
    mqtt, http, log = free_port(), free_port(), tmp_path / "log"
    north, south = (demo_site(tmp_path, mqtt, http, TIMING, name) for name in ("north", "south"))
    good = {file: file.read_text() for file in (north, south)}
    south.write_text(good[south].replace("feeder.dss", "absent.dss"))
    async with (
        broker(mqtt, tmp_path),
        feeding(mqtt, scans(), "north"),
        watching(mqtt, "north") as heard,
        rtse_process("run", tmp_path, log=log) as daemon,
    ):
        await good_windows(heard)
        assert [metrics(http)["rtse_site_up", name] for name in ("north", "south")] == [1, 0]
        south.write_text(good[south])
        north.write_text(good[north] + "nonsense")
        daemon.send_signal(signal.SIGHUP)
        await until(lambda: metrics(http)["rtse_site_up", "south"])
        await good_windows(heard)
        assert metrics(http)["rtse_site_files_ok", "north"] == 0

        rows = (DEMO / "points.csv").read_text().splitlines()
        (tmp_path / "fewer.csv").write_text("\n".join(row for row in rows if not row.startswith("PMU23")))
        north.write_text(good[north].replace(str(DEMO / "points.csv"), "fewer.csv"))
        south.unlink()
        await until(lambda: metrics(http)["rtse_missing_readings", "north"] == 0)  # a window with no frame late
        await good_windows(heard, 1)
        dof = max(state["chi2"]["dof"] for state in heard["state"])
        daemon.send_signal(signal.SIGHUP)
        await until(lambda: metrics(http)["rtse_reloads_total", "done", "north"])
        await good_windows(heard, 3)
        assert heard["state"][-1]["chi2"]["dof"] < dof - 5
        assert (len(heard["status"]), ("rtse_site_up", "south") in metrics(http)) == (1, False)
    assert all(words in log.read_text() for words in ("absent.dss", "the site goes on as it was"))


async def test_a_site_that_crashes_is_restarted_and_a_slow_one_skips(tmp_path, monkeypatch):
    mqtt, http, keep_time, solve, crashes = (
        free_port(),
        free_port(),
        SiteRunner._close_windows_on_time,
        Pipeline.solve,
        [1],
    )
    files = [
        demo_site(tmp_path, mqtt, http, "window = {seconds = 0.02, stale_s = 0.1}", name) for name in ("frail", "slow")
    ]

    async def frail(runner):
        await (keep_time(runner) if runner.site.settings.name != "frail" or not crashes else crashes.pop())

    def slow(pipeline, window):
        time.sleep(0.3 * (pipeline.site.settings.name == "slow"))
        return solve(pipeline, window)

    def has_caught_up(samples):
        """A site that never skipped would fall ever further behind."""
        return (
            total(samples, "rtse_windows_total", "frail")
            and total(samples, "rtse_windows_skipped_total", "slow") >= 40
            and time.time() - samples.get(("rtse_estimate_timestamp_seconds", "slow"), 0) < 3
        )

    monkeypatch.setattr(SiteRunner, "_close_windows_on_time", frail)
    monkeypatch.setattr(Pipeline, "solve", slow)
    monkeypatch.setattr("rtse.service.daemon._RESTART_S", 0.2)
    async with broker(mqtt, tmp_path):
        task, samples = asyncio.create_task(Daemon(files).run()), {}
        deadline = time.monotonic() + 200
        while not has_caught_up(samples):
            await asyncio.sleep(0.2)
            samples = await asyncio.to_thread(metrics, http)
            assert not task.done()
            assert time.monotonic() < deadline, "timed out"
        task.cancel()
        await asyncio.wait([task])
    assert [samples["rtse_site_restarts_total", name] for name in ("frail", "slow")] == [1, 0]


def test_every_site_is_on_one_shard_and_mostly_stays_there(tmp_path):
    for k in range(60):
        (tmp_path / f"s{k}.toml").touch()
    three, four = ([site_files([tmp_path], (k, count)) for k in range(count)] for count in (3, 4))
    assert sorted(file for shard in three for file in shard) == site_files([tmp_path])
    assert min(map(len, three)) > 10
    assert all(set(new) <= set(old) for old, new in zip(three, four, strict=False))
