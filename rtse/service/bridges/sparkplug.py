"""Sparkplug B on the site's own broker, turned into SCADA frames."""

import asyncio
import time
from collections.abc import Collection, Sequence

from rtse.service.bridges.uplink import Uplink
from rtse.service.mqtt.aiomqtt_hooks import Client
from rtse.site import SiteSettings
from rtse.telemetry.codecs.sparkplug import Frame, Host, MalformedPayloadError, payload_class, rebirth_request
from rtse.telemetry.recording import Entry


async def forward(settings: SiteSettings, ids: Collection[str], group: str, nodes: Sequence[str]) -> None:
    """Runs until cancelled. Changes go on at once, and what stands is repeated, so that silence is not staleness."""
    payload_class()
    uplink, host, client = Uplink(settings), Host(ids), None
    for name in nodes:
        host.expect(name)

    def send(frames: list[Frame], now: float) -> None:
        for device, payload in frames:
            uplink.send_frame("scada", device, {"t": now, **payload})

    def ask(now: float) -> None:
        for name in host.to_ask(now):
            uplink.send(f"spBv1.0/{name.replace('/', '/NCMD/', 1)}", rebirth_request(now))

    def hear_all(entries: list[Entry]) -> None:
        for entry in entries:
            hear(entry.topic, entry.payload)

    def hear(topic: str, raw: bytes) -> None:
        now, gaps = time.time(), host.gaps  # its own time, since two changes with one stamp would be a duplicate
        try:
            send(host.hear(topic, raw), now)
        except MalformedPayloadError as error:
            uplink.throttled_log.warn(now, "malformed Sparkplug payload dropped", topic=topic[:200], cause=str(error))
        if host.gaps > gaps:
            uplink.throttled_log.warn(now, "a message was missed; asking for a rebirth", topic=topic[:200])

    async def on_connect(connected: Client) -> None:
        nonlocal client
        host.lose_all()
        await connected.subscribe(f"spBv1.0/{group}/#", qos=1)
        client = connected

    async def repeat() -> None:
        while True:
            await asyncio.sleep(min(max(settings.window.seconds, 0.2), settings.window.stale_s / 3, 1.0))
            if client and client.is_connected:
                send(host.standing(), now := time.time())
                ask(now)

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(uplink.run(on_connect, hear_all))
        tasks.create_task(repeat())
