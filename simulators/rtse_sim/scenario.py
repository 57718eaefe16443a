"""Scenario files: how the field behaves, and what happens when."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from rtse.files import read_toml
from rtse.quality.harmonics.study import Degrees, Order, Size
from rtse_sim.mismatch import Mismatch

Seconds = Annotated[float, Meta(ge=0.001, le=1e9)]


class Event(Struct, frozen=True):
    """`target` is a device for dropout and angle_offset; a point's id for a meter's fault; else an element."""

    at_s: Annotated[float, Meta(ge=0, le=1e9)]
    action: Literal[
        "open", "close", "tap", "bad_meter", "reversed", "stuck", "angle_offset", "dropout", "fault", "harmonics"
    ]
    target: str
    for_s: Seconds | None = None  # then it is undone; a tap stays
    sigmas: Annotated[float, Meta(ge=-1e9, le=1e9)] = 50.0  # a bad meter's error
    degrees: Annotated[float, Meta(ge=-360, le=360)] = 5.0  # an angle offset
    position: int = 0  # a tap's steps from neutral
    type: Literal["LG", "LL", "LLG", "LLL"] = "LG"  # this and the next three are a fault's
    phases: Annotated[str, Meta(pattern="^[abc]{1,3}$")] = "a"
    ohms: Annotated[float, Meta(ge=0, le=1e6)] = 1.0
    along: Annotated[float, Meta(ge=0, le=1)] = 0.5  # the line, from its first terminal
    say: str = ""
    spectrum: tuple[tuple[Order, Size, Degrees], ...] = ()  # a load's: orders, percent of its fundamental, degrees


class Scenario(Struct, frozen=True):
    seed: Annotated[int, Meta(ge=0)] = 1
    scan_s: Seconds = 1.0  # SCADA and power-quality frames, load flows and events
    pmu_hz: Annotated[float, Meta(gt=0, le=1000)] = 10.0
    frequency_offset_hz: Annotated[float, Meta(ge=-5, le=5)] = 0.02
    load_step: Annotated[float, Meta(ge=0, le=0.2)] = 0.01  # each load's move in a scan, as a share of itself
    noise: bool = True
    repeat_s: Seconds | None = None
    event: tuple[Event, ...] = ()
    mismatch: Mismatch = Mismatch()


def read_scenario(path: Path | None) -> Scenario:
    return read_toml(path, Scenario) if path else Scenario()
