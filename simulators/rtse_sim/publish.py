"""Sending a simulated field's frames to a broker in real time, or writing them as a recording."""

import asyncio
import gzip
import math
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import msgspec

from rtse.service.mqtt.client import publisher
from rtse.site import Site
from rtse.telemetry.recording import Entry, line_of
from rtse_sim.field import Field, Tick

_TRANSIT_S = 0.012


def next_window_start(site: Site) -> float:
    seconds = site.settings.window.seconds
    return math.ceil(time.time() / seconds) * seconds


async def publish(site: Site, field: Field, duration_s: float | None, on_tick: Callable[[Tick], None]) -> None:
    async with publisher(site.settings.mqtt) as client:
        ticks = field.ticks(next_window_start(site), duration_s)
        while tick := await asyncio.to_thread(next, ticks, None):
            await asyncio.sleep(tick.t - time.time())
            on_tick(tick)
            for topic, payload in tick.frames:
                await client.publish(topic, msgspec.json.encode(payload))


def write_recording(path: Path, ticks: Iterable[Tick], on_tick: Callable[[Tick], None]) -> None:
    with gzip.open(path, "wb") if path.suffix == ".gz" else path.open("wb") as file:
        for tick in ticks:
            on_tick(tick)
            for topic, payload in tick.frames:
                file.write(line_of(Entry(round(tick.t + _TRANSIT_S, 6), topic, msgspec.json.encode(payload))))
