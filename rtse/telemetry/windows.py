"""A window of readings, and the settings by which frames are put into one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta, Struct

from rtse.arrays import Bools, Complexes, Floats
from rtse.telemetry.commands import Command
from rtse.telemetry.devices import STALE_S, Device, RollCall
from rtse.telemetry.held import Timing

Seconds = Annotated[float, Meta(ge=0.001, le=1e6)]


class WindowSettings(Struct, frozen=True, kw_only=True):
    seconds: Seconds = 1.0
    wait_s: Annotated[float, Meta(ge=0, le=1e6)] | None = None  # for stragglers; a quarter of a window if not given
    widen_s: Seconds = 10.0
    hold_s: Seconds = 30.0
    stale_s: Seconds = STALE_S
    max_skew_s: Seconds = 10.0
    settle_s: Annotated[float, Meta(ge=0, le=1e6)] = 5.0
    stand_in_s: Annotated[float, Meta(ge=0, le=1e7)] = 3600.0


class Disturbance(NamedTuple):
    """A sag or swell. If it is not `sudden` it may be how things stand, and only power-quality readings are dropped."""

    start_t: float
    end_t: float
    sudden: bool


@dataclass(frozen=True, eq=False)
class Window:
    """The readings for the span that ends at `t`, ready for the estimator."""

    t: float
    values: Complexes
    sigma_scale: Floats
    renewed: Bools  # the points whose reading is new in this window
    timing: Timing
    devices: Sequence[Device] = ()  # by number. Another thread may read their names and settings, and no more
    roll_call: RollCall = field(default_factory=lambda: RollCall({}, {}, {}, True))
    clock_offset_s: float = 0.0
    frequency_offset_hz: float = math.nan
    commands: tuple[Command, ...] = ()  # those in force
    commanded: Mapping[int, float] = field(default_factory=dict)  # the values that they have put in place, by point

    @classmethod
    def of_snapshot(cls, t: float, values: Complexes) -> "Window":
        """With every reading taken at `t`, by no known device."""
        ones = np.ones(values.size)
        return cls(t, values, ones, ones > 0, Timing(t * ones, t * ones, 0 * ones, 0 * ones, np.full(values.size, -1)))
