"""Gateways' shapes, retained frames and a limit on packets, through Mosquitto."""

import json
import signal
import time

import aiomqtt
import pytest

from rtse.pipeline.steady_state import Message
from rtse.service.mqtt.oversize import packet_bytes, parts, shortened
from rtse_sim.broker import LOOPBACK, free_port
from tests.networks import ROOT
from tests.sites import broker, demo_site, get, listening, metrics, needs, rtse_process, run_rtse, total, until

pytestmark = needs("mosquitto")
TIE, LIMIT_BYTES = "RTU3_line.tie_STATUS", 30_000
FORMATS = """
pmu_hz = 2
device = [
  {match = "scada/RTU[12]", format = "telegraf"},
  {match = "scada/RTU[34]", format = "node-red"},
  {match = "scada/*", format = "kepware", reporting = "exception", deadband = 0.01},
]
"""
FAULT = """
repeat_s = 4
event = [
  {at_s = 0, action = "bad_meter", target = "RTU1_line.t4-t5_PA"},
  {at_s = 2.1, action = "fault", target = "line.n3-n4"},
]
"""


async def test_three_gateways_at_once_and_their_recording(tmp_path):
    mqtt, http, tables = free_port(), free_port(), (ROOT / "config/gateways.toml").read_text().partition("\n\n")[2]
    exception = '[[devices]]\nmatch = "scada/rtu[56]"\nreporting = "exception"\ndeadband = 0.01\n'
    site_file = demo_site(tmp_path, mqtt, http, exception + tables)
    (tmp_path / "scenario.toml").write_text(FORMATS)
    simulate = "simulate", "run", site_file, "--scenario", tmp_path / "scenario.toml"
    async with (
        broker(mqtt, tmp_path),
        aiomqtt.Client(LOOPBACK, mqtt) as client,
        listening(client, "rtse/demo") as heard,
        rtse_process("run", site_file, log=tmp_path / "log") as daemon,
    ):
        await until(lambda: get(http, "/readyz")[0] == 200)
        await client.publish("iotgateway", b"<html>")
        async with rtse_process(*simulate, log=tmp_path / "field"):
            await until(lambda: sum(s["status"] == "ok" and not s["pseudo_measurements"] for s in heard["state"]) > 3)
            await until(lambda: metrics(http)["rtse_missing_readings", "demo"] == 0)
        assert total(metrics(http), "rtse_frames_total", "malformed") == 1
        daemon.send_signal(signal.SIGTERM)
        await until(lambda: len(heard["status"]) == 2)
        await daemon.wait()
    again = run_rtse("replay", site_file, tmp_path / "demo.data/recordings", "--json").stdout
    assert [json.loads(line) for line in again.splitlines()] == heard["state"]


async def test_retained_frames_give_their_statuses_and_no_time(tmp_path):
    mqtt, http = free_port(), free_port()
    site_file = demo_site(tmp_path, mqtt, http, '[[gateways]]\ntopic = "bare/{id}"')
    retained = {
        "rtse/demo/in/scada/a": json.dumps({"t": time.time() - 3 * 86400, "values": {TIE: 1}}),
        "rtse/demo/in/scada/b": json.dumps({"t": time.time() - 3600, "values": {"RTU1_line.t4-t5_PA": 1}}),
        "bare/RTU2_line.recloser_STATUS": "OPEN",
        "bare/RTU1_line.t4-t5_PB": "1",
    }
    async with (
        broker(mqtt, tmp_path),
        aiomqtt.Client(LOOPBACK, mqtt) as client,
        listening(client, "rtse/demo") as heard,
    ):
        for topic, payload in retained.items():
            await client.publish(topic, payload, qos=1, retain=True)
        async with rtse_process("run", site_file, log=tmp_path / "log"):
            await until(lambda: len(heard["state"]) > 4)
            samples = metrics(http)
    assert heard["topology"][0]["open"] == ["line.recloser"]
    assert abs(heard["state"][-1]["t"] - time.time()) < 60
    assert (samples["rtse_clock_offset_seconds", "demo"], samples["rtse_missing_readings", "demo"] > 200) == (0, True)
    assert [alarm["type"] for alarm in heard["alarms"]] == ["unobservable"]


@pytest.mark.parametrize(
    ("version", "setting"), [("5", "max_packet_size"), ("3.1.1", "max_packet_size"), ("5", "message_size_limit")]
)
async def test_a_limit_on_packets_costs_no_connection_and_no_message(tmp_path, version, setting):
    mqtt, http = free_port(), free_port()
    site_file = demo_site(tmp_path, mqtt, http, f'mqtt.version = "{version}"')
    (tmp_path / "scenario.toml").write_text(FAULT)
    simulate = "simulate", "run", site_file, "--scenario", tmp_path / "scenario.toml"
    async with (
        broker(mqtt, tmp_path, f"allow_anonymous true\n{setting} {LIMIT_BYTES}"),
        aiomqtt.Client(LOOPBACK, mqtt) as client,
        listening(client, "rtse/demo") as heard,
        rtse_process("run", site_file, log=tmp_path / "log"),
    ):
        await until(lambda: get(http, "/readyz")[0] == 200)
        async with rtse_process(*simulate, log=tmp_path / "field"):
            await until(lambda: heard["events"] and heard["alarms"] and heard["state"])
            await until(lambda: (last := heard["state"][-1])["status"] == "bad_data" and "omitted" in last)
            state, seen = heard["state"][-1], len(heard["state"])
            await until(lambda: len(heard["state"]) > seen + 3)
            connections = metrics(http)["rtse_mqtt_connections_total", "demo"]
    assert connections <= (1 if (version, setting) == ("5", "max_packet_size") else 5)
    assert (state["omitted"][0], len(state["nodes"]["vm_pu"])) == ("flows", 121)
    assert state["whole_bytes"] > LIMIT_BYTES >= state["limit_bytes"]
    texts = "".join("\n" * (part["part"] == 1) + part["text"] for part in heard["parts"]).split("\n")[1:-1]
    assert state["t"] in [whole["t"] for whole in map(json.loads, texts) if "flows" in whole]
    assert f"size_bytes={state['whole_bytes'] // 10_000}" in (tmp_path / "log").read_text()


@pytest.mark.parametrize("limit_bytes", [1000, 5000, 30_000])
def test_any_message_can_be_made_to_fit(limit_bytes):
    body = {"schema": 1, "t": 5.0, "nodes": {"name": ['"节点"'] * 2000, "vm_pu": [1 / 3] * 2000}, "flows": [0.1] * 9000}
    whole = Message("rtse/s/out/state", json.dumps(body, ensure_ascii=False).encode(), retain=True)
    short, pieces = shortened(whole, limit_bytes), list(parts(whole, "rtse/s/out/parts", limit_bytes))
    assert max(map(packet_bytes, [short, *pieces])) <= limit_bytes
    assert (short.retain, json.loads(short.payload)["t"], json.loads(short.payload)["omitted"][0]) == (True, 5, "flows")
    assert "".join(json.loads(piece.payload)["text"] for piece in pieces).encode() == whole.payload
