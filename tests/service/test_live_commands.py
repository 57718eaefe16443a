"""Commands through Mosquitto and from the page: who may give them, and what outlasts a kill."""

import json
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import aiohttp
import aiomqtt
import pytest

from rtse.service.web.passwords import set_password
from rtse.site import CommandSettings, load_site
from rtse_sim.broker import LOOPBACK, free_port
from rtse_sim.show import DEMO
from tests.networks import ROOT
from tests.service.web.desk import MARKUP, PASSWORD, FedSite
from tests.sites import RTSE, broker, demo_site, listening, metrics, needs, rtse_process, run_rtse, until

METER, TIE, TOPIC = "RTU1_line.t4-t5_PA", "RTU3_line.tie_STATUS", "rtse/demo/command"
V5 = aiomqtt.ProtocolVersion.V5


def order(name, action="exclude", **fields):
    return json.dumps({"t": time.time(), "id": name, "by": MARKUP, "action": action, "reason": "=1+1\n"} | fields)


async def answered(client, heard, payload, **how):
    count = len(heard["commands"])
    await client.publish(TOPIC, payload, qos=1, **how)
    return (await until(lambda: heard["commands"][count:]))[0]


@needs("mosquitto")
async def test_an_override_survives_a_kill_expires_on_time_and_replays_to_the_same_messages(tmp_path):
    mqtt, http = free_port(), free_port()
    site = demo_site(tmp_path, mqtt, http, "commands.mqtt = true")
    async with (
        broker(mqtt, tmp_path),
        aiomqtt.Client(LOOPBACK, mqtt, protocol=V5) as client,
        listening(client, "rtse/demo") as heard,
        rtse_process("simulate", "run", site, log=tmp_path / "field"),
    ):
        async with rtse_process("run", site, log=tmp_path / "first"):
            await until(lambda: any(state["status"] == "ok" for state in heard["state"]))
            override = order("c1", "override", point=TIE, value=0, for_s=3600)
            assert (await answered(client, heard, override))["outcome"] == "accepted"
        await until(lambda: heard["status"][-1]["status"] == "offline")
        heard["state"].clear()
        async with rtse_process("run", site, log=tmp_path / "second") as daemon:
            await until(lambda: heard["state"])
            assert heard["state"][0]["overridden"] == [TIE]
            assert metrics(http)["rtse_commands_in_force", "override", "demo"] == 1
            for payload, how, cause in (
                (order("c1", point=METER), {}, "repeated"),
                (order("c2", point=METER), {"retain": True}, "retained"),
                (order("c3", point=METER, t=time.time() - 90), {}, "stale"),
                (order("c4", "acknowledge", alarm="overload", subject="line.tie"), {}, "invalid"),
                ("{", {}, "malformed"),
            ):
                assert (await answered(client, heard, payload, **how))["cause"] == cause
            until_t = (await answered(client, heard, order("c5", "override", point=TIE, value=0, for_s=2)))["until"]
            await until(lambda: heard["state"][-1]["t"] > until_t + 2)
            daemon.terminate()
            await daemon.wait()
    assert all(state["excluded"] == [] for state in heard["state"])
    assert all(
        bool(own["overridden"]) == (own["t"] < until_t) for own in heard["state"] if abs(own["t"] - until_t) > 0.2
    )
    done = [answer for answer in heard["commands"] if answer["outcome"] != "refused"]
    assert [(own["id"], own["outcome"]) for own in done] == [("c1", "accepted"), ("c5", "accepted"), ("c5", "expired")]
    assert list(map(json.loads, (tmp_path / "demo.data/commands.jsonl").read_text().splitlines())) == done
    assert ((done[0]["by"], done[0]["reason"]), "=1+1\n" in (tmp_path / "first").read_text()) == (
        (MARKUP, "=1+1\n"),
        False,
    )

    site.write_text(site.read_text().replace("commands.mqtt = true", ""))
    lines = list(
        map(json.loads, run_rtse("replay", site, tmp_path / "demo.data/recordings", "--messages").stdout.splitlines())
    )
    again = {kind: [own["payload"] for own in lines if own["topic"].endswith(kind)] for kind in ("state", "commands")}
    assert (again["commands"], again["state"][-len(heard["state"]) :]) == (done, heard["state"])


@needs("mosquitto_passwd")
async def test_the_brokers_acl_decides_who_may_command_and_they_are_off_by_default(tmp_path):
    mqtt, users = free_port(), tmp_path / "users"
    users.touch()
    for name in ("rtse", "operator", "viewer"):
        subprocess.run(["mosquitto_passwd", "-b", users, name, "secret"], check=True)  # noqa: ASYNC221
    (tmp_path / "password").write_text("secret")
    site = demo_site(tmp_path, mqtt, 0, "mqtt.username = 'rtse'\nmqtt.password_file = 'password'")

    def user(name):
        return aiomqtt.Client(LOOPBACK, mqtt, username=name, password="secret")

    async with (
        broker(mqtt, tmp_path, f"password_file {users}\nacl_file {ROOT / 'deploy/mosquitto/acl'}"),
        user("operator") as operator,
        listening(operator, "rtse/demo") as heard,
        rtse_process("run", site, log=tmp_path / "log"),
    ):
        await until(lambda: heard["status"])
        login = f"-h {LOOPBACK} -p {mqtt} -u viewer -P secret -V 5 -q 1".split()
        sent = ["mosquitto_pub", *login, "-t", TOPIC, "-m", order("c1", point=METER)]
        assert "Not authorized" in subprocess.run(sent, capture_output=True, text=True, check=False).stderr  # noqa: ASYNC221
        answer = await answered(operator, heard, order("c2", point=METER))
    assert (answer["id"], answer["cause"], "are off" in answer["message"]) == ("c2", "unauthorised", True)


async def fed_site(folder, **settings):
    set_password(folder / "passwords", "ann", PASSWORD)
    site = replace(load_site(DEMO / "site.toml"), data_folder=None)
    return await FedSite(
        site.with_settings(commands=CommandSettings(passwords=str(folder / "passwords"), **settings))
    ).fed(1)


async def post(url, route, body, **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    async with (
        aiohttp.ClientSession() as client,
        client.post(f"{url}/page/{route}", json=body, headers=headers) as answer,
    ):
        return answer.status, await answer.json()


async def test_the_page_needs_a_login_from_its_own_origin(tmp_path):
    desk, command = (
        await fed_site(tmp_path),
        {"id": "c1", "by": "another", "action": "exclude", "point": METER, "reason": "r"},
    )
    ann = {"name": "ann", "password": PASSWORD}
    async with desk.served() as url:
        token = {"Authorization": f"Bearer {(await post(url, 'login', ann))[1]['token']}"}
        for headers, status in (
            ({}, 401),
            ({"Authorization": "Bearer guess"}, 401),
            (token | {"Origin": "http://other.example"}, 403),
            (token | {"Sec_Fetch_Site": "cross-site"}, 403),
            (token | {"Host": "rebound.example"}, 403),
            (token | {"X_Forwarded_For": "192.0.2.1", "X_Forwarded_Proto": "https"}, 403),
            (token | {"Content_Type": "text/plain"}, 415),
        ):
            code, answer = await post(url, "command", command, **headers)
            assert (code, answer["outcome"], desk.runner.intake.commands.in_force) == (status, "refused", ())
        code, answer = await post(url, "command", command, **token, Origin=url)
        assert (code, answer["by"]) == (200, "ann")
        assert (await post(url, "command", command, **token))[1]["cause"] == "repeated"
        set_password(tmp_path / "passwords", "ann", None)
        assert (await post(url, "command", command | {"id": "c2"}, **token))[0] == 401


async def test_behind_tls_logins_are_taken_from_afar_and_limited(tmp_path):
    desk, afar = await fed_site(tmp_path, behind_tls=True), {"Host": "desk.example", "X_Forwarded_For": "192.0.2.1"}
    async with desk.served() as url:

        async def login(password, proto="https"):
            return (await post(url, "login", {"name": "ann", "password": password}, **afar, X_Forwarded_Proto=proto))[0]

        assert (await login(PASSWORD, "http"), await login(PASSWORD)) == (403, 200)
        assert [await login(own) for own in [*"12345", PASSWORD]] == [401] * 5 + [429]


def test_the_passwords_file_holds_only_hashes(tmp_path):
    def run(*arguments, text):
        return subprocess.run(
            [*RTSE, "password", tmp_path / "p", *arguments], input=text, text=True, check=False
        ).returncode

    assert (run("ann", text=f"{PASSWORD}\n"), run("bo", text=f"{PASSWORD}\n"), run("cy", text="short\n")) == (0, 0, 2)
    lines = Path(tmp_path / "p").read_text().splitlines()
    assert (len({line.partition(":")[2] for line in lines}), PASSWORD in "".join(lines)) == (2, False)
    assert (tmp_path / "p").stat().st_mode & 0o077 == 0
    (tmp_path / "p").write_text("ann:in the clear\n")
    with pytest.raises(ValueError, match="p:1: this is not a name with a hash") as refused:
        set_password(tmp_path / "p", "bo", PASSWORD)
    assert "in the clear" not in str(refused.value)
