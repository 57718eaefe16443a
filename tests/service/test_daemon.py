"""`rtse run` as a process, through a real broker."""

import signal

import aiomqtt
import numpy as np
import pytest

from rtse.site import load_site
from rtse_sim.broker import LOOPBACK, free_port
from rtse_sim.truth import open_grid
from tests.networks import index_of, path_of
from tests.sites import broker, get, listening, metrics, rtse_process, run_rtse, starter_site, until

SCENARIO = """
scan_s = 0.5
load_step = 0
[[event]]
at_s = 2
for_s = 4
action = "bad_meter"
target = "{meter}"
[[event]]
at_s = 9
action = "open"
target = "{switch}"
"""


def live_site(network, folder, *edits):
    mqtt, http = free_port(), free_port()
    edits = ("1883", str(mqtt)), ("9464", str(http)), ("seconds = 1.0", "seconds = 0.5\nwait_s = 0.4"), *edits
    return starter_site(network, folder, *edits), mqtt, http


@pytest.mark.parametrize(
    ("network", "meter", "switch", "dead", "live"),
    [
        ("ieee123-switches", "vsource.source_PA", "line.sw5", "300.1", "97.1"),
        ("substation.dss", "line.west_PB", "line.recloser", "w4.1", "w1.1"),
    ],
)
async def test_estimate_bad_meter_switching_and_metrics(tmp_path, network, meter, switch, dead, live):
    site_file, mqtt, http = live_site(network, tmp_path)
    site = load_site(site_file)
    name, meter = site.settings.name, site.points[index_of(site.points, meter)].id
    (tmp_path / "scenario.toml").write_text(SCENARIO.format(meter=meter, switch=switch))
    async with (
        broker(mqtt, tmp_path),
        aiomqtt.Client(LOOPBACK, mqtt) as client,
        listening(client, f"rtse/{name}") as heard,
        rtse_process("run", site_file, log=tmp_path / "log") as daemon,
    ):
        await until(lambda: heard["status"])
        assert [get(http, route)[0] for route in ("/", "/healthz", "/readyz")] == [200] * 3
        await client.publish(f"rtse/{name}/in/scada/broken", b"{not json")
        simulate = "simulate", "run", site_file, "--scenario", tmp_path / "scenario.toml", "--duration", 12
        async with rtse_process(*simulate, log=tmp_path / "field") as field:
            assert await field.wait() == 0
        samples = metrics(http)
        daemon.send_signal(signal.SIGTERM)
        assert await daemon.wait() == 0
        await until(lambda: len(heard["status"]) == 2, 10)

    assert [message["status"] for message in heard["status"]] == ["online", "offline"]
    first = next(state for state in heard["state"] if state["status"] == "ok")
    truth = open_grid(path_of(network)).voltages()
    np.testing.assert_allclose(first["nodes"]["vm_pu"], [abs(truth[n]) for n in first["nodes"]["name"]], atol=0.01)

    named = [alarm for alarm in heard["alarms"] if alarm["subject"] == meter]
    assert [(a["type"], a["state"]) for a in named] == [("normalized_residual", s) for s in ("raised", "cleared")]

    last = dict(zip(*map(heard["state"][-1]["nodes"].get, ("name", "vm_pu")), strict=True))
    assert last[dead] == 0
    assert 0.9 < last[live] < 1.1
    assert dead not in heard["topology"][0]["deenergized"]
    assert dead in heard["topology"][-1]["deenergized"]
    assert switch in heard["topology"][-1]["open"]

    assert samples["rtse_windows_total", name, "ok"] >= 5
    assert samples["rtse_alarms_raised_total", name, "normalized_residual"] >= 1
    assert samples["rtse_frames_total", "malformed", name, "scada"] == 1
    assert samples["rtse_nodes", "deenergized", name] == len(heard["topology"][-1]["deenergized"])
    assert samples["rtse_frequency_offset_hertz", name] == pytest.approx(0.02, abs=0.01)
    assert "malformed frame dropped" in (tmp_path / "log").read_text()


async def test_it_waits_for_the_broker_reconnects_and_leaves_a_will(tmp_path):
    site_file, mqtt, http = live_site("traps.m", tmp_path, ("wait_s", "stale_s = 1\nwait_s"))
    async with rtse_process("run", site_file, log=tmp_path / "log") as daemon:
        await until(lambda: get(http, "/readyz")[0] == 503)
        for connections in (1, 2):
            async with (
                broker(mqtt, tmp_path),
                aiomqtt.Client(LOOPBACK, mqtt) as client,
                listening(client, "rtse/traps") as heard,
            ):
                await until(lambda: heard["state"] and heard["topology"])
                assert heard["state"][-1]["status"] == "unobservable"  # silence is said aloud
                assert metrics(http)["rtse_mqtt_connections_total", "traps"] == connections
                if connections == 2:
                    daemon.kill()
                    await until(lambda: heard["status"][-1]["status"] == "offline", 30)


def test_two_sites_of_one_name_are_refused(tmp_path):
    site_file, *_ = live_site("traps.m", tmp_path)
    done = run_rtse("run", site_file, site_file)
    assert done.returncode == 2
    assert "two sites are named 'traps'" in done.stderr


def test_the_demo_estimates_and_names_its_bad_meter():
    done = run_rtse("demo", "--duration", 12, "--http-port", free_port())
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(" s  ok ") >= 3
    assert "ALARM     normalized_residual: RTU1_line.t4-t5_PA" in done.stdout
    assert "COMMAND   accepted exclude RTU1_line.t4-t5_PA" in done.stdout


async def test_thinned_out_states_and_a_brief_of_every_window(tmp_path):
    site_file, mqtt, http = live_site("substation.dss", tmp_path, ("[http]", "[publish]\nstate_s = 2\n[http]"))
    (tmp_path / "scenario.toml").write_text("scan_s = 0.5")
    async with (
        broker(mqtt, tmp_path),
        aiomqtt.Client(LOOPBACK, mqtt) as client,
        listening(client, "rtse/substation") as heard,
        rtse_process("run", site_file, log=tmp_path / "log"),
    ):
        await until(lambda: get(http, "/readyz")[0] == 200)
        simulate = "simulate", "run", site_file, "--scenario", tmp_path / "scenario.toml"
        async with rtse_process(*simulate, log=tmp_path / "field"):
            await until(lambda: sum(brief["status"] == "ok" for brief in heard["brief"]) >= 10)
    briefs = {brief["t"]: brief for brief in heard["brief"]}
    states = [state for state in heard["state"] if state["status"] == "ok"]
    assert 2 <= len(states) <= 5
    for state in states:
        brief = briefs[state["t"]]
        assert brief["chi2"] == state["chi2"]
        for name in ("vm_pu", "va_deg"):
            np.testing.assert_allclose(brief[name], state["nodes"][name], atol=1e-5)
