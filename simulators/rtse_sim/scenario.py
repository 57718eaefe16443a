"""Scenario files: how the field behaves, and what happens when."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from rtse.files import read_toml
from rtse.quality.harmonics.study import Degrees, Order, Size
from rtse.telemetry.devices import Reporting
from rtse_sim.gateways import Format
from rtse_sim.mismatch import Mismatch

Seconds = Annotated[float, Meta(ge=0.001, le=1e9)]


class Event(Struct, frozen=True):
    """`target` is a pattern of devices for dropout, freeze and angle_offset; a meter's id; or else an element."""

    at_s: Annotated[float, Meta(ge=0, le=1e9)]
    action: Literal[
        "open",
        "close",
        "tap",
        "bad_meter",
        "reversed",
        "stuck",
        "angle_offset",
        "dropout",
        "freeze",
        "fault",
        "harmonics",
    ]
    target: str
    for_s: Seconds | None = None  # then it is undone; a tap stays
    sigmas: Annotated[float, Meta(ge=-1e9, le=1e9)] = 50.0  # a bad meter's error
    degrees: Annotated[float, Meta(ge=-360, le=360)] = 5.0  # an angle offset
    status_lag_s: Annotated[float, Meta(ge=-1e4, le=1e4)] = (
        0.0  # of an opening's or closing's status; early if negative
    )
    position: int = 0  # a tap's steps from neutral
    type: Literal["LG", "LL", "LLG", "LLL"] = "LG"  # this and the next three are a fault's
    phases: Annotated[str, Meta(pattern="^[abc]{1,3}$")] = "a"
    ohms: Annotated[float, Meta(ge=0, le=1e6)] = 1.0
    along: Annotated[float, Meta(ge=0, le=1)] = 0.5  # the line, from its first terminal
    say: str = ""
    spectrum: tuple[tuple[Order, Size, Degrees], ...] = ()  # a load's: orders, percent of its fundamental, degrees


class DeviceReporting(Struct, frozen=True):
    """How the devices that match send. With a longest period too, each device draws its own from between the two."""

    match: str
    reporting: Reporting = "scan"
    period_s: Seconds | None = None
    deadband: Annotated[float, Meta(ge=0, lt=1)] = 0.0
    heartbeat_s: Seconds | None = None
    delay_s: Annotated[float, Meta(ge=0, le=1e9)] = 0.0
    format: Format = "rtse"
    retain: bool = False
    longest_period_s: Seconds | None = None


class Scenario(Struct, frozen=True):
    seed: Annotated[int, Meta(ge=0)] = 1
    scan_s: Seconds = 1.0  # SCADA and power-quality frames, load flows and events
    pmu_hz: Annotated[float, Meta(gt=0, le=1000)] = 10.0
    frequency_offset_hz: Annotated[float, Meta(ge=-5, le=5)] = 0.02
    load_step: Annotated[float, Meta(ge=0, le=0.2)] = 0.01  # each load's move in a scan, as a share of itself
    load_ramp: Annotated[float, Meta(ge=-10, le=10)] = 0.0  # of all loads in an hour, as a share of the model's
    noise: bool = True
    bias_sigmas: Annotated[float, Meta(ge=0, le=100)] = 0.0  # each meter's constant error is drawn with this sigma
    repeat_s: Seconds | None = None
    event: tuple[Event, ...] = ()
    device: tuple[DeviceReporting, ...] = ()
    mismatch: Mismatch = Mismatch()


def read_scenario(path: Path | None) -> Scenario:
    return read_toml(path, Scenario) if path else Scenario()
