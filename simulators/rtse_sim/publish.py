"""Sending a simulated field's frames to a broker in real time, or writing them to a file."""

import asyncio
import csv
import gzip
import math
import time
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from pathlib import Path

import msgspec

from rtse.errors import bad_input
from rtse.service.mqtt.client import publisher
from rtse.site import Site
from rtse.telemetry.recording import Entry, line_of
from rtse_sim.field import Field
from rtse_sim.reporting import Tick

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
                await client.publish(topic, msgspec.json.encode(payload), retain=topic in field.reporter.retained)


def write_recording(path: Path, ticks: Iterable[Tick], on_tick: Callable[[Tick], None]) -> None:
    with gzip.open(path, "wb") if path.suffix == ".gz" else path.open("wb") as file:
        for tick in ticks:
            on_tick(tick)
            for topic, payload in tick.frames:
                file.write(line_of(Entry(round(tick.t + _TRANSIT_S, 6), topic, msgspec.json.encode(payload))))


def write_export(path: Path, ticks: Iterable[Tick], on_tick: Callable[[Tick], None]) -> None:
    """As a historian would, with a row for each sample. It keeps neither heartbeats nor a sag's batches."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", "device", "tag", "value", "angle"])
        for tick in ticks:
            on_tick(tick)
            for topic, payload in tick.frames:
                if "/in/" not in topic:
                    raise bad_input("a historian's export holds no gateway's format", 'Leave format at "rtse"')
                when, device = datetime.fromtimestamp(payload["t"], UTC).isoformat(), topic.rpartition("/")[2]
                for name, value in payload["values"].items() if "step_s" not in payload else ():
                    writer.writerow([when, device, name, *(value if isinstance(value, list) else (value, ""))])
