"""Passwords, TLS and ACLs, against Mosquitto with the configuration of deploy/."""

import asyncio
import subprocess

import msgspec
import pytest
import trustme
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from structlog.testing import capture_logs

import rtse
from rtse.pipeline.steady_state import Message
from rtse.service.mqtt.client import check_secrets, connected
from rtse.service.mqtt.connection import Connection
from rtse.site import MqttSettings, load_site
from rtse_sim.broker import LOOPBACK, embedded_broker, free_port
from tests.networks import ROOT
from tests.sites import broker, demo_site, needs, until

pytestmark = needs("mosquitto")
SECRET = "open sesame 42"
LOGIN = "mqtt.username = '{}'\nmqtt.password_file = 'password'\n"
CLIENT = "mqtt.cert_file = 'client.pem'\n"


@pytest.fixture
def settings(tmp_path):
    """Of the broker: in the clear, with TLS, and wanting a client certificate too."""
    ours, other = trustme.CA(), trustme.CA()
    for name, pem in (
        ("ca", ours.cert_pem),
        ("other", other.cert_pem),
        ("broker", ours.issue_cert(LOOPBACK).private_key_and_cert_chain_pem),
        ("client", ours.issue_cert("rtse").private_key_and_cert_chain_pem),
        ("stranger", other.issue_cert("rtse").private_key_and_cert_chain_pem),
    ):
        pem.write_to_path(tmp_path / f"{name}.pem")
    (tmp_path / "password").write_text(f"{SECRET}\n")
    (tmp_path / "passwords").write_text("".join(f"{user}:{SECRET}\n" for user in ("rtse", "field", "viewer")))
    subprocess.run(["mosquitto_passwd", "-U", tmp_path / "passwords"], check=True)
    folder = ROOT / "deploy" / "mosquitto"
    clear = (folder / "mosquitto.conf").read_text().replace("listener 1883", "")
    clear = clear.replace("/mosquitto/config", str(folder)).replace("/mosquitto/data", str(tmp_path))
    tls = f"cafile {tmp_path}/ca.pem\ncertfile {tmp_path}/broker.pem\nkeyfile {tmp_path}/broker.pem\n{clear}"
    return {"clear": clear, "tls": tls, "mutual": f"require_certificate true\n{tls}"}


async def linked(site, done, heard=lambda *_: None):
    connection = Connection(site, heard)
    connection.send_state(Message(site.topic("out/state"), b"{}"))
    with capture_logs() as logs:
        task = asyncio.create_task(connection.run())
        await until(lambda: done(connection, logs), 30)
        task.cancel()
        await asyncio.wait([task])
    assert "sesame" not in f"{logs}{site.settings}"
    return connection, str(logs)


@pytest.mark.parametrize(
    ("kind", "more", "cause", "words"),
    [
        (
            "clear",
            "mqtt.username = 'rtse'\nmqtt.password_env = 'WRONG'",
            "credentials",
            "user name 'rtse' or its password",
        ),
        ("clear", "", "credentials", "a client with no user name"),
        ("clear", LOGIN.format("viewer"), "acl", "publishing to rtse/demo/status: Not authorized"),
        ("clear", LOGIN.format("rtse") + "mqtt.tls = true", "tls", "check that it takes TLS"),
        ("tls", LOGIN.format("rtse") + "mqtt.ca_file = 'other.pem'", "tls", "is not trusted ("),
        ("tls", LOGIN.format("rtse") + "mqtt.ca_file = 'ca.pem'\nmqtt.host = 'localhost'", "tls", "Hostname mismatch"),
        ("tls", LOGIN.format("rtse"), "unreachable", "if it wants TLS"),
        ("mutual", LOGIN.format("rtse") + "mqtt.ca_file = 'ca.pem'", "tls", "client certificate"),
        (
            "mutual",
            LOGIN.format("rtse") + "mqtt.ca_file = 'ca.pem'\nmqtt.cert_file = 'stranger.pem'",
            "tls",
            "client certificate",
        ),
    ],
)
async def test_a_refusal_names_its_cause(tmp_path, settings, monkeypatch, kind, more, cause, words):
    monkeypatch.setenv("WRONG", "shut sesame")
    site = load_site(demo_site(tmp_path, port := free_port(), 0, more))
    async with broker(port, tmp_path, settings[kind]):
        connection, logs = await linked(site, lambda connection, _: connection.failures)
    assert list(connection.failures) == [cause]
    assert words in logs


async def test_a_subscription_that_the_acl_starves(tmp_path, settings):
    site = load_site(demo_site(tmp_path, port := free_port(), 0, LOGIN.format("field") + "window.stale_s = 0.2"))
    async with broker(port, tmp_path, settings["clear"]):
        _, logs = await linked(site, lambda _, logs: "nothing arrives" in str(logs))
    assert "ACL does not let this user read" in logs


async def test_with_everything_right(tmp_path, settings, monkeypatch):
    site_file = demo_site(tmp_path, port := free_port(), 0, f"{LOGIN.format('rtse')}{CLIENT}mqtt.ca_file = 'ca.pem'")
    site, heard = load_site(site_file), []
    monkeypatch.setenv("RTSE_MQTT_USERNAME", "field")
    async with broker(port, tmp_path, settings["mutual"]):
        async with connected(load_site(site_file).settings.mqtt) as field:
            await field.publish(site.topic("in/scada/a"), b"frame", qos=1, retain=True)
        connection, _ = await linked(
            site,
            lambda connection, _: heard and connection.drained,
            lambda entries: heard.extend(e.payload for e in entries),
        )
    assert (heard, connection.failures) == ([b"frame"], {})


@pytest.mark.parametrize("version", ["3.1.1", "5"])
async def test_messages_of_every_size_arrive_whole_and_in_order(tmp_path, settings, version):
    """More at QoS 1 than the broker sends unacknowledged, and with properties that MQTT 5 must skip."""
    more = f"{LOGIN.format('rtse')}mqtt.ca_file = 'ca.pem'\nmqtt.version = '{version}'"
    site, heard = load_site(demo_site(tmp_path, port := free_port(), 0, more)), []
    sizes = [0, 1, 100, 127, 128, 16_384, 70_000, 3_000_000, *range(60)]
    sent = [(site.topic(f"in/pq/ü{k}"), bytes([k]) * size) for k, size in enumerate(sizes)]
    properties = Properties(PacketTypes.PUBLISH)
    properties.ContentType = "x" * 200
    field_settings = msgspec.structs.replace(site.settings.mqtt, username="field", version="5")
    async with (
        broker(port, tmp_path, settings["tls"]),
        connected(site.settings.mqtt, on_messages=lambda entries: heard.extend(e[1:3] for e in entries)) as daemon,
        connected(field_settings) as field,
    ):
        await daemon.subscribe(site.topic("in/#"), qos=1)
        for k, message in enumerate(sent):
            await field.publish(*message, qos=k % 3, properties=properties if k % 2 else None)
        await until(lambda: len(heard) == len(sent), 30)
    assert heard == sent


async def test_a_broker_that_lacks_mqtt_5():
    async with embedded_broker(port := free_port()), connected(MqttSettings(LOOPBACK, port)) as client:
        await client.subscribe("a")
        await client.publish("a", b"b", qos=1)
        assert (await anext(client.messages)).payload == b"b"


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (f"mqtt.password = '{SECRET}'", "unknown key 'password'"),
        (f"mqtt.username = 'a'\nmqtt.password_env = '{SECRET}'", "is not set"),
        ("mqtt.password_file = 'password'", "no username"),
        ("mqtt.ca_file = 'password'", "cannot be used for TLS"),
        ("mqtt.cert_file = 'ca.pem'", "a key that fits"),
    ],
)
def test_faulty_settings(tmp_path, settings, more, words):
    with pytest.raises(rtse.InputError, match=words) as raised:
        check_secrets(load_site(demo_site(tmp_path, 1883, 0, more)).settings.mqtt)
    assert "sesame" not in str(raised.value)
