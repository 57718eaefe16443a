"""Sites, brokers and processes for tests."""

import asyncio
import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import asynccontextmanager

import msgspec
import pytest
from prometheus_client.parser import text_string_to_metric_families

from rtse.pipeline.intake import Intake
from rtse.pipeline.steady_state import SteadyStateStage
from rtse.telemetry.recording import Entry
from rtse_sim.broker import LOOPBACK, embedded_broker
from rtse_sim.field import Field
from rtse_sim.scenario import Scenario
from rtse_sim.show import DEMO
from rtse_sim.starter import write_starter
from tests.networks import path_of

MOSQUITTO = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")
RTSE = [sys.executable, "-m", "rtse"]
T0 = 1_797_750_000


def needs(program):
    return pytest.mark.skipif(not shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin"), reason=f"no {program}")


def starter_site(network, folder, *edits):
    write_starter(path_of(network), folder)
    text = (folder / "site.toml").read_text()
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    (folder / "site.toml").write_text(text)
    return folder / "site.toml"


def demo_site(folder, mqtt, http, more="", name="demo"):
    """`more` holds dotted keys or inline tables."""
    files = f"network = '{DEMO / 'feeder.dss'}'\npoints = '{DEMO / 'points.csv'}'"
    (folder / f"{name}.toml").write_text(f"name = '{name}'\n{files}\nmqtt.port = {mqtt}\nhttp.port = {http}\n{more}\n")
    return folder / f"{name}.toml"


def run_rtse(*arguments):
    return subprocess.run([*RTSE, *map(str, arguments)], capture_output=True, text=True, timeout=240, check=False)


def played(site, duration_s, *events, tamper=lambda t_s, values: None, **scenario):
    """What the pipeline makes of a scenario, with no broker and no clock."""
    intake, steady_state, windows = Intake(site), SteadyStateStage(site), []
    for tick in Field(site, Scenario(event=events, **{"pmu_hz": 2, **scenario})).ticks(T0, duration_s):
        for topic, payload in tick.frames:
            tamper(tick.t - T0, payload["values"])
            windows += intake.receive(topic, msgspec.json.encode(payload), tick.t + 0.01)
    return [steady_state.process(window) for window in windows + intake.aligner.advance(T0 + duration_s + 0.5)]


def alarms_of(outcomes):
    return [(a["t"] - T0, a["state"], a["type"], a["subject"]) for outcome in outcomes for a in outcome.alarm_changes]


@asynccontextmanager
async def broker(port, folder, settings="allow_anonymous true"):
    """Mosquitto on loopback where it is installed, and otherwise the embedded broker."""
    if not MOSQUITTO:
        async with embedded_broker(port):
            yield
        return
    (folder / "mosquitto.conf").write_text(
        f"listener {port} {LOOPBACK}\n{settings}\nlog_dest none\nuser {getpass.getuser()}\n"
    )
    process = await asyncio.create_subprocess_exec(MOSQUITTO, "-c", folder / "mosquitto.conf")
    try:
        await until(lambda: _listening(port))
        yield process
    finally:
        if process.returncode is None:
            process.terminate()
        await process.wait()


def _listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


async def until(condition, timeout_s=200):
    """The limit allows for compiling the kernels."""
    deadline = time.monotonic() + timeout_s
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        await asyncio.sleep(0.05)
    return found


@asynccontextmanager
async def rtse_process(*arguments, log, within=()):
    with log.open("wb") as file:
        process = await asyncio.create_subprocess_exec(*within, *RTSE, *map(str, arguments), stdout=file, stderr=file)
    try:
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


def entries_from(ticks):
    return [Entry(tick.t + 0.01, topic, msgspec.json.encode(body)) for tick in ticks for topic, body in tick.frames]


def in_bulk(intake, entries, at_once=100):
    """The windows, with as many frames as possible taken together."""
    windows = []
    for start in range(0, len(entries), at_once):
        chunk, done = entries[start : start + at_once], 0
        batch = intake.decoded(chunk)
        while done < len(chunk) and (done := intake.take_ordinary(batch, done)) < len(chunk):
            received, topic, payload, retained = chunk[done]
            windows += intake.receive(topic, payload, received, retained)
            done += 1
    return windows


@asynccontextmanager
async def listening(client, topic):
    """Gives the payloads heard so far, by the last word of their topic."""
    heard = {"state": [], "brief": [], "harmonics": [], "alarms": [], "topology": [], "status": [], "events": []}
    heard |= {"parts": [], "commands": []}

    async def collect():
        async for message in client.messages:
            heard[message.topic.value.rpartition("/")[2]].append(json.loads(message.payload))

    await client.subscribe([(f"{topic}/out/#", 1), (f"{topic}/status", 1)])
    task = asyncio.create_task(collect())
    try:
        yield heard
    finally:
        task.cancel()


def get(port, route, body=None):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://{LOOPBACK}:{port}{route}", body, timeout=10) as response:
            is_text = response.headers.get_content_subtype() != "octet-stream"
            return response.status, response.read().decode("utf-8" if is_text else "latin-1")
    except urllib.error.HTTPError as error:
        return error.code, ""
    except OSError:
        return None, ""


def metrics(port):
    """Each sample's value, by its name and its labels' values in the order of their names."""
    families = text_string_to_metric_families(get(port, "/metrics")[1])
    return {(s.name, *(v for _, v in sorted(s.labels.items()))): s.value for f in families for s in f.samples}


def total(samples, name, *labels):
    return sum(value for key, value in samples.items() if key[0] == name and set(labels) <= set(key))
