"""The two promises: programs written against a release keep working, and what it stored opens whole."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

import aiomqtt
import pytest

from rtse.files import read_toml
from rtse.site import SiteSettings
from rtse_sim.broker import LOOPBACK, free_port
from tests.compatibility import surface
from tests.sites import broker, get, listening, metrics, rtse_process, until


@pytest.fixture(params=sorted((Path(__file__).parent / "releases").iterdir()), ids=lambda folder: folder.name)
def folder(request, tmp_path):
    return Path(shutil.copytree(request.param, tmp_path / "release"))


@pytest.fixture
def released(folder):
    return json.loads((folder / "surface.json").read_text())


def test_the_python_api(released):
    api = surface.python_api()
    assert released["python"].keys() <= api.keys()
    for name, old in released["python"].items():
        if old:
            new = api[name]
            assert new["positional"][: len(old["positional"])] == old["positional"], name
            assert {*old["named"]} <= {*new["named"], *new["positional"]}, name
            assert {*new["required"]} <= {*old["required"]}, name


def test_the_commands_and_their_flags(released):
    assert {*released["commands"]} <= surface.commands()


def test_the_site_files_keys(released, folder):
    assert {*released["site_keys"]} <= surface.setting_keys(SiteSettings)
    assert read_toml(folder / "every-key.toml", SiteSettings).name


def test_a_recording_replays_to_the_same_voltages_and_fields(released, folder, command):
    code, out, err = command("replay", folder / "site.toml", folder / "site.data/recordings", "--messages")
    assert code == 0, err
    assert {*released["replayed_fields"]} <= surface.replayed_fields(out)
    states = [line["payload"] for line in map(json.loads, out.splitlines()) if line["topic"].endswith("/state")]
    assert [state["t"] for state in states] == [t for t, _ in released["lowest_vm_pu"]]
    lowest_pu = [min(filter(None, state["nodes"]["vm_pu"]), default=None) for state in states]
    assert lowest_pu == pytest.approx([vm_pu for _, vm_pu in released["lowest_vm_pu"]], abs=0.002)


def test_the_event_store(released, folder, command):
    counts = json.loads(command("sarfi", folder / "site.toml", "--json")[1])
    assert {key: counts[key] for key in released["sarfi"]} == released["sarfi"]
    assert any(counts["nodes"]["sarfi_90"])


async def test_the_daemon_restores_the_state_store_and_keeps_its_routes_metrics_and_topics(released, folder):
    with closing(sqlite3.connect(folder / "site.data/state.sqlite")) as database:
        alarms = json.loads(database.execute("SELECT json FROM memory").fetchone()[0])["alarms"]
    site, mqtt, http = folder / "site.toml", free_port(), free_port()
    site.write_text(site.read_text().replace("18830", str(mqtt)).replace("18831", str(http)))
    async with (
        broker(mqtt, folder),
        aiomqtt.Client(LOOPBACK, mqtt) as client,
        listening(client, "rtse/old") as heard,
        rtse_process("run", site, log=folder / "log"),
    ):
        await until(lambda: heard["topology"])
        assert [get(http, route)[0] for route in surface.ROUTES] == [200] * len(surface.ROUTES)
        assert "line.recloser" in heard["topology"][0]["open"]
        events = json.loads(get(http, "/page/data/journal")[1])["events"]
        assert min(filter(None, json.loads(get(http, f"/page/data/event?id={quote(events[-1]['id'])}")[1]))) < 0.9
        assert alarms
        for alarm in alarms:
            key = "rtse_alarm_since_timestamp_seconds", "old", alarm["subject"], alarm["type"]
            assert metrics(http)[key] == pytest.approx(alarm["since"])

        missing = {*released["metrics"]}

        def all_seen():
            missing.difference_update(surface.metric_series(get(http, "/metrics")[1]))
            return not missing

        async with rtse_process("simulate", "run", site, "--scenario", folder / "scenario.toml", log=folder / "field"):
            await until(all_seen)
    fields = [surface.payload_fields(payload, topic) for topic in ("brief", "status") for payload in heard[topic]]
    assert {*released["live_fields"]} <= set().union(*fields)
