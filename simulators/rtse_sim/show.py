"""The demo: broker, field and daemon in one process, watched over MQTT as any outside program would watch it."""

import asyncio
import json
import secrets
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import aiomqtt
import numpy as np
from rich.console import Console

from rtse.errors import printable
from rtse.service.mqtt.client import connected
from rtse.service.runner import SiteRunner, prepared_pipeline
from rtse.service.web.http import serve_http
from rtse.service.web.metrics import SiteSlot
from rtse.service.web.passwords import set_password
from rtse.site import CommandSettings, HttpSettings, MqttSettings, Site, load_site
from rtse.telemetry.commands import answer_in_words
from rtse_sim.broker import LOOPBACK, embedded_broker
from rtse_sim.field import Field
from rtse_sim.publish import publish
from rtse_sim.reporting import Tick
from rtse_sim.scenario import read_scenario

DEMO = Path(__file__).parent / "demo"
_OPERATOR, _BAD_METER, _REPAIR_S = "demo", "RTU1_line.t4-t5_PA", 10
_HEADER = "   time  status        lowest  highest  chi-square  losses   worst error"
_STYLES = {"ok": "", "bad_data": "yellow", "partial": "yellow", "unobservable": "red", "diverged": "red"}


async def run_demo(mqtt_port: int, http_port: int, duration_s: float | None) -> None:
    with tempfile.TemporaryDirectory(prefix="rtse-") as folder:
        password, site = secrets.token_hex(5), load_site(DEMO / "site.toml")
        await asyncio.to_thread(set_password, passwords := Path(folder, "passwords"), _OPERATOR, password)
        site = replace(site, store_file=Path(folder, "events.sqlite"), data_folder=None).with_settings(
            mqtt=MqttSettings(LOOPBACK, mqtt_port, "3.1.1"),
            http=HttpSettings(LOOPBACK, http_port),
            commands=CommandSettings(mqtt=True, passwords=str(passwords)),
        )
        await _show(site, password, duration_s)


async def _show(site: Site, password: str, duration_s: float | None) -> None:
    field, screen = Field(site, read_scenario(DEMO / "scenario.toml")), _Screen(site)
    runner = SiteRunner(await asyncio.to_thread(prepared_pipeline, site))
    async with (
        embedded_broker(site.settings.mqtt.port),
        serve_http((LOOPBACK, site.settings.http.port), lambda: [SiteSlot(site.settings.name, runner)]),
        connected(site.settings.mqtt) as watcher,
        asyncio.TaskGroup() as tasks,
    ):
        screen.introduce(password)
        await watcher.subscribe(site.topic("out/#"), qos=1)
        await watcher.subscribe(site.topic("status"), qos=1)
        jobs = [tasks.create_task(runner.run()), tasks.create_task(screen.watch(watcher))]
        await screen.online.wait()
        await publish(site, field, duration_s, screen.on_tick)
        await asyncio.sleep(site.settings.window.seconds)
        for job in jobs:
            job.cancel()


class _Screen:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._console = Console(markup=False, highlight=False, emoji=False, soft_wrap=not sys.stdout.isatty())
        self._start_t: float | None = None
        self._truth: dict[float, dict[str, complex]] = {}
        self._rows = 0
        self.online = asyncio.Event()

    def introduce(self, password: str) -> None:
        network, settings, say = self._site.network, self._site.settings, self._console.print
        sizes = f"{len(network.bus_names)} buses, {len(network.node_names)} nodes, {len(self._site.points)} points"
        say(f"rtse demo: an unbalanced 12.47 kV feeder with {sizes}", style="bold")
        say(f"  Page     http://{settings.http.host}:{settings.http.port}/")
        say(f"  Login    {_OPERATOR}, with the password {password}")
        say(f"  MQTT     {settings.mqtt.host}:{settings.mqtt.port}, topics {self._site.topic('#')}")
        say(f"  Metrics  http://{settings.http.host}:{settings.http.port}/metrics")
        say("Each row is one estimate, in pu; its error is against OpenDSS. Ctrl-C stops.\n")

    def _line(self, t: float, text: str, style: str) -> None:
        if self._rows % 30 == 0:
            self._console.print(_HEADER, style="bold")
        self._rows += 1
        self._console.print(f"{t - (self._start_t or t):5.0f} s  {text}", style=style)

    def on_tick(self, tick: Tick) -> None:
        self._start_t = self._start_t or tick.t
        if tick.truth:
            self._truth = {t: truth for t, truth in self._truth.items() if t > tick.t - 10} | {tick.t: tick.truth}
        for happening in tick.happenings:
            self._line(tick.t, f"FIELD     {happening}", "bold cyan")

    async def watch(self, client: aiomqtt.Client) -> None:
        show: dict[str, Callable[[dict[str, Any]], None]] = {
            "state": self._state,
            "alarms": self._alarm,
            "topology": self._topology,
            "events": self._event,
            "harmonics": self._harmonics,
            "commands": self._command,
            "status": lambda _: self.online.set(),
        }
        async for message in client.messages:
            show[message.topic.value.rpartition("/")[2]](body := json.loads(message.payload))
            if (body.get("state"), body.get("type"), body.get("subject")) == (
                "raised",
                "normalized_residual",
                _BAD_METER,
            ):
                command = {"t": time.time(), "id": secrets.token_hex(8), "by": "the demo's desk", "action": "exclude"}
                command |= {"point": _BAD_METER, "reason": "its transducer is being replaced", "for_s": _REPAIR_S}
                await client.publish(self._site.topic("command"), json.dumps(command), qos=1)

    def _command(self, answer: dict[str, Any]) -> None:
        self._line(answer["t"], f"COMMAND   {printable(answer_in_words(answer))}", "bold blue")

    def _state(self, state: dict[str, Any]) -> None:
        nodes, chi2, text = state["nodes"], state["chi2"], f"{state['status']:12}"
        vm_pu = np.array(nodes["vm_pu"], float)
        if (live := vm_pu > 0).any():
            losses_kw = state["losses"]["p_kw"]
            text += f"  {vm_pu[live].min():.4f}   {vm_pu[live].max():.4f}"
            text += f"  {chi2['value']:4.0f} / {chi2['threshold'] or 0:3.0f}"
            text += "       -" if losses_kw is None else f"  {losses_kw:3.0f} kW"
            if truth := self._truth.get(state["t"] - self._site.settings.window.seconds):
                text += f"   {np.nanmax(np.abs(vm_pu - [abs(truth[name]) for name in nodes['name']])):.4f}"
        if state["bad_data"]:
            text += f"  rejected {', '.join(bad['id'] for bad in state['bad_data'][:2])}"
        if state["pseudo_measurements"]:
            text += f"  {len(state['pseudo_measurements'])} loads guessed"
        self._line(state["t"], text, _STYLES[state["status"]])

    def _alarm(self, alarm: dict[str, Any]) -> None:
        if alarm["state"] == "raised":
            self._line(alarm["t"], f"ALARM     {alarm['type']}: {alarm['message']}", "bold red")
        else:
            self._line(alarm["t"], f"CLEARED   {alarm['type']}: {alarm['subject']}", "bold green")

    def _event(self, event: dict[str, Any]) -> None:
        fault, text = event["fault"], f"EVENT     {event['category']}"
        if fault["candidates"]:
            lowest = min(vm_pu for vm_pu in event["nodes"]["vm_pu"] if vm_pu)
            places = ", ".join(f"{c['element']} {c['probability']:.0%}" for c in fault["candidates"][:2])
            text += f" to {lowest:.2f} pu; {fault['type']} on {fault['phases']} at {places}"
            text += f"; {len(event['itic']['below'])} loads below ITIC" if event["itic"] else ""
        else:
            text += f" at {', '.join(view['device'] for view in event['meters'][:3])}"
        self._line(event["t"], text, "bold yellow")

    def _harmonics(self, found: dict[str, Any]) -> None:
        """Only while a source stands out."""
        for source in found["sources"][:1]:
            highest = np.nanmax(np.array(found["voltages"]["thd_percent"], float))
            places = ", ".join(f"{c['element']} {c['probability']:.0%}" for c in source["candidates"][:2])
            self._line(found["t"], f"HARMONICS THD up to {highest:.1f}%, from {places}", "yellow")

    def _topology(self, topology: dict[str, Any]) -> None:
        opened = ", ".join(topology["open"]) or "nothing"
        taps = " ".join(f"{position:+.0f}" for position in topology["taps"].values())
        text = f"TOPOLOGY  open: {opened}; {len(topology['deenergized'])} nodes dead; taps {taps}"
        self._line(topology["t"], text, "bold magenta")
