"""The devices that send frames: how each one reports, and which have gone silent."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct

from rtse.numerics.jit import inlined

MAX_DEVICES = 20_000  # bounds the memory if topics are made up
PERIODS_MISSED = 2.5  # one lost report is no silence, and two are
LONGEST_LEARNT_S = 900.0  # a longer gap is an outage, not a scan
_OVERDUE_PERIODS, _JITTER_S = 1.25, 0.5  # a report that is this much behind has been missed
STALE_S = 10.0  # the default
_FIRST_WAIT_S = 65.0  # until a period is known: enough for a scan of a minute
USUAL_PERIOD_S = {"exception": 3600.0, "interval": 900.0}  # of a poll and of an interval, where none is given
_LONGEST_AWAITED_S = 30.0  # a slower device does not hold up the alarm for a lost area

Reporting = Literal["scan", "exception", "interval"]


class DeviceSettings(Struct, frozen=True):
    """One [[devices]] table of a site file."""

    match: Annotated[str, Meta(min_length=1)]
    reporting: Reporting = "scan"
    period_s: Annotated[float, Meta(ge=0.001, le=1e7)] | None = None
    deadband: Annotated[float, Meta(ge=0, lt=1)] = 0.0


SCANNING = DeviceSettings("*")


def settings_for(name: str, tables: Sequence[DeviceSettings]) -> DeviceSettings:
    """The first table that matches "source/device", in any letter case."""
    return next((table for table in tables if fnmatchcase(name.lower(), table.match.lower())), SCANNING)


def first_wait_s(stale_s: float) -> float:
    """For a device's second report. A site that has shortened `stale_s` has said that it has no slow devices."""
    return stale_s if stale_s < STALE_S else max(stale_s, _FIRST_WAIT_S)


@inlined
def learnt_period_s(period_s: float, gap_s: float) -> float:
    """A period after one more gap; 0 stands for none yet. Neither an outage nor an extra report moves it far."""
    return min(max(min(gap_s, 2 * period_s), 0.8 * period_s) if period_s else gap_s, LONGEST_LEARNT_S)


@dataclass(slots=True, eq=False)
class Device:
    name: str
    number: int
    settings: DeviceSettings
    heard: float = -math.inf  # by this host's clock
    newest_t: float = -math.inf  # by its own
    period_s: float = 0.0  # learnt: of its scans, its heartbeats or its deliveries
    heartbeat_at: float = -math.inf
    is_expected: bool = False  # a device known only from a retained frame is not
    is_offline: bool = False
    lead_s: float | None = None  # of its stamps over their arrival, while it has a say in the field's time
    skew_s: float = 0.0  # of its last frame, if that was too far from the field's time

    def note_scan(self, period_s: float) -> None:
        """Of a frame: the shortest period among its points, or infinity."""
        if period_s < math.inf and self.settings.reporting == "scan":
            self.period_s = period_s

    def note_heartbeat(self, received: float) -> None:
        if self.settings.reporting == "exception" and self.heartbeat_at > -math.inf:
            self.period_s = learnt_period_s(self.period_s, received - self.heartbeat_at)
        self.heartbeat_at = received

    def note_delivery(self, t: float, received: float) -> None:
        """Of an interval's averages. They may come in batches, as far apart as the oldest of them is late."""
        gap_s = received - self.heard if self.is_expected else 0.0
        self.period_s = max(self.period_s, min(max(gap_s, received - t), 86400.0))

    def cycle_s(self) -> float:
        """How often it is heard from; 0 if that is not known."""
        settings = self.settings
        if settings.reporting == "scan":
            return settings.period_s or self.period_s
        declared_s = settings.period_s or USUAL_PERIOD_S[settings.reporting]
        if settings.reporting == "interval":
            return max(declared_s, self.period_s)
        return min(declared_s, self.period_s or math.inf)

    def patience_s(self, stale_s: float) -> float:
        """The silence after which it is stale."""
        if self.settings.reporting == "exception" and not self.period_s:  # with no heartbeat, one missed poll tells
            return _OVERDUE_PERIODS * self.cycle_s() + stale_s
        return max(stale_s, PERIODS_MISSED * self.cycle_s() or first_wait_s(stale_s))


class RollCall(NamedTuple):
    """Devices by name, with their silence or their skew in seconds."""

    stale: dict[str, float]
    overdue: dict[str, float]  # not stale yet, but they have missed a report
    skewed: dict[str, float]
    is_complete: bool  # false while a device that is neither may yet prove to have gone with the stale ones


class Devices:
    """`known` only grows, so a device's number is its place there for good."""

    def __init__(self, tables: Sequence[DeviceSettings], stale_s: float) -> None:
        self._tables, self._stale_s = tables, stale_s
        self.by_name: dict[str, Device] = {}
        self.known: list[Device] = []

    def named(self, name: str) -> Device | None:
        """None if it is new, and there is no room for it."""
        if (device := self.by_name.get(name)) is None and len(self.known) < MAX_DEVICES:
            self.by_name[name] = device = Device(name, len(self.known), settings_for(name, self._tables))
            self.known.append(device)
        return device

    def patience_s(self) -> float:
        """The silence of the whole site after which something is amiss."""
        return min((d.patience_s(self._stale_s) for d in self.known if d.is_expected), default=self._stale_s)

    def roll_call(self, now: float, offset_s: float) -> RollCall:
        """`offset_s` is the field's time less this host's."""
        stale, overdue, skewed, unsure_s, outage_s = {}, {}, {}, 0.0, 0.0
        for device in self.known:
            silence_s = now - device.heard
            if device.lead_s is not None and device.settings.reporting == "scan":
                silence_s = max(silence_s, now + offset_s - device.newest_t)  # repeating an old frame is silence
            if not device.is_expected or (silence_s < _JITTER_S and not (device.skew_s or device.is_offline)):
                continue
            cycle_s, patience_s = device.cycle_s(), device.patience_s(self._stale_s)
            if device.is_offline or silence_s > patience_s:
                stale[device.name] = silence_s
                if patience_s < silence_s < patience_s + _OVERDUE_PERIODS * _LONGEST_AWAITED_S:
                    outage_s = max(outage_s, silence_s - cycle_s)  # it has lasted at least so long
            elif device.skew_s:
                skewed[device.name] = device.skew_s
            elif cycle_s and silence_s > _OVERDUE_PERIODS * cycle_s + _JITTER_S:
                overdue[device.name] = silence_s
            elif 0 < cycle_s <= _LONGEST_AWAITED_S:
                unsure_s = max(unsure_s, silence_s)
        return RollCall(stale, overdue, skewed, not 0 < outage_s <= unsure_s)
