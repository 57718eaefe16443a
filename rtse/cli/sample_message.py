"""rtse check --topic --message: what one message becomes."""

import cmath
import math
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import typer

from rtse.arrays import jsonable
from rtse.cli.output import NO_RESULT, print_json, print_table, some
from rtse.errors import bad_input, printable
from rtse.files import read_bytes, unmarked
from rtse.site import Site
from rtse.telemetry.devices import settings_for
from rtse.telemetry.frames import Frame, FrameDecoder, MalformedFrameError
from rtse.telemetry.points import PHASORS


def _readings(site: Site, frame: Frame) -> Iterator[dict[str, Any]]:
    for k, value in zip(frame.point.tolist(), frame.values.tolist(), strict=True):
        point, is_phasor = site.points[k], site.points[k].kind in PHASORS
        state = "invalid" if point.id in frame.invalid else "bad" if cmath.isnan(value) else "good"
        yield {
            "device": frame.device,
            "reporting": settings_for(frame.device, site.settings.devices).reporting,
            "t": frame.t,
            "id": point.id,
            "value": abs(value) if is_phasor else value.real,
            "angle": math.degrees(cmath.phase(value)) if is_phasor else math.nan,
            "unit": point.unit,
            "quality": state,
        }


def _cells(reading: dict[str, Any]) -> list[str]:
    t, value, angle = reading["t"], reading["value"], reading["angle"]
    when = "on arrival" if math.isnan(t) else f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M:%S.%f}"[:-3]
    text = (
        ""
        if math.isnan(value)
        else f"{value:g} {reading['unit']}".rstrip() + f" at {angle:g} deg" * (not math.isnan(angle))
    )
    return [
        printable(reading["id"]),
        text,
        reading["quality"],
        when,
        printable(reading["device"]),
        reading["reporting"],
    ]


def try_message(site: Site, topic: str | None, message: str | None, as_json: bool) -> None:
    """Exits with NO_RESULT unless the message gives a reading."""
    if topic is None or message is None:
        raise bad_input("--topic and --message go together", "Give both")
    payload = unmarked(read_bytes(Path(message[1:]))) if message.startswith("@") else message.encode(errors="replace")
    if not site.gateways.is_input(topic):
        taken = ", ".join(site.gateways.subscriptions)
        raise bad_input(f"the site does not subscribe to {topic}", f"It takes {taken}; add a [[gateways]] table")
    try:
        frames, faults = site.gateways.frames(
            topic, payload, time.time(), FrameDecoder(site.settings.name, site.points)
        )
    except MalformedFrameError as error:
        frames, faults = [], [str(error)]
    readings = [reading for frame in frames for reading in _readings(site, frame)]
    unknown = [name for frame in frames for name in frame.unknown]
    if as_json:
        print_json({"schema": 1, "readings": jsonable(tuple(readings)), "unknown": unknown, "dropped": faults})
    else:
        if readings:
            print_table(["id", "value", "quality", "time, UTC", "device", "reporting"], map(_cells, readings))
        if unknown:
            print(printable(f"Not in the points table: {some(unknown)}"))
        for fault in dict.fromkeys(faults):
            print(printable(f"Dropped: {fault}"))
        if not (readings or unknown or faults):
            print("It holds no readings, and is a heartbeat." if frames else "It holds no readings.")
    if not any(reading["quality"] != "invalid" for reading in readings):
        raise typer.Exit(NO_RESULT)
