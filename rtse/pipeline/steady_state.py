"""The steady-state stage, which turns each window into an estimate, alarms and their messages."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from rtse.arrays import Floats, jsonable
from rtse.estimation.result import Result, estimated_flows
from rtse.estimation.tracking.tracker import Tracker
from rtse.network.topology import Configuration
from rtse.pipeline.alarm_conditions import AlarmConditions
from rtse.pipeline.alarm_types import ALARM_TYPES
from rtse.pipeline.alarms import Alarms, Key
from rtse.pipeline.commands import as_commanded, shelved_alarms
from rtse.pipeline.harmonics import HarmonicStage
from rtse.site import Site
from rtse.telemetry.windows import Window


@dataclass(frozen=True)
class Message:
    topic: str
    payload: bytes
    retain: bool = False


def encoded(site: Site, topic: str, payload: dict[str, Any], retain: bool = False) -> Message:
    return Message(site.topic(topic), msgspec.json.encode(payload, enc_hook=float), retain)


@dataclass(frozen=True)
class Outcome:
    site: Site
    window: Window
    result: Result
    state_is_due: bool
    topology: Message | None  # only when it has changed
    alarms: list[Message]
    alarm_changes: list[dict[str, Any]]
    active_alarms: list[dict[str, Any]]
    service_vm_pu: Floats  # NaN where dead or unobservable
    harmonics: Message | None  # only when there is a new estimate
    outdated_readings: int  # by a switching
    reported: Window  # as it was before any command changed its readings
    frozen: Collection[str]  # devices
    lost_load_kw: float

    @cached_property
    def state(self) -> Message:
        return encoded(self.site, "out/state", self.result.to_dict(), retain=True)

    @cached_property
    def brief(self) -> Message | None:
        """What there is time to say of every window, where the states are thinned out."""
        if not self.site.settings.publish.state_s:
            return None
        result = self.result
        head = {"schema": 1, "t": result.t, "status": result.status, "clock_offset_s": self.window.clock_offset_s}
        head |= {"settling": result.settling, "chi2": jsonable(vars(result.chi2))}
        vm_pu, va_deg = result.vm_pu.round(7), np.angle(result.voltage, deg=True).round(5)
        body = {"bad_data": [bad.id for bad in result.bad_data], "vm_pu": jsonable(vm_pu), "va_deg": jsonable(va_deg)}
        return encoded(self.site, "out/brief", head | body)

    @property
    def losses_kw(self) -> float:
        return float(estimated_flows(self.result).losses()["p_kw"])


class SteadyStateStage:
    """From windows to the messages that they cause."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._tracker = Tracker(site.network, site.points, site.settings.estimator, site.settings.window)
        self._conditions, self.harmonics = AlarmConditions(site), HarmonicStage(site)
        alarms = site.settings.alarms
        self._alarms = Alarms(alarms.raise_after, alarms.clear_after, alarms.priorities)
        self._configuration: Configuration | None = None
        self._restored: set[Key] = set()
        self._windows = 0
        self._last_said: tuple[float, str] | None = None

    @property
    def active_alarms(self) -> list[dict[str, Any]]:
        return list(self._alarms.active.values())

    def warm_up(self) -> None:
        self._tracker.warm_up()

    def restore(self, alarms: Iterable[Mapping[str, Any]]) -> None:
        for alarm in alarms:
            match alarm:
                case {
                    "type": str(kind),
                    "subject": str(subject),
                    "since": float(since) | int(since),
                    "message": str(text),
                } if kind in ALARM_TYPES:
                    self._alarms.activate((kind, subject), since, text)
        self._restored = set(self._alarms.active)

    def process(self, reported: Window) -> Outcome:
        window = as_commanded(self._site, reported)
        result = (tracked := self._tracker.estimate(window)).result
        conditions, unjudged = self._conditions.conditions(window, tracked, self._alarms.active, self._alarms.suspected)
        distortion = self.harmonics.estimate(window, result)
        more, more_unjudged = self.harmonics.conditions(distortion, self._alarms.active)
        conditions, unjudged = conditions | more, unjudged + more_unjudged
        # An alarm from before a restart is not cleared until every device has had the time to report.
        self._windows, timing = self._windows + 1, self._site.settings.window
        self._restored = (
            self._restored - conditions.keys() if self._windows * timing.seconds <= timing.stale_s else set()
        )
        changes = self._alarms.update(
            window.t, conditions, [*unjudged, *self._restored], shelved_alarms(window.commands)
        )
        topology, spectra = None, ({"t": window.t} | distortion.to_dict() if distortion else None)
        if result.topology is not self._configuration and result.topology != self._configuration:
            self._configuration = result.topology
            topology = encoded(
                self._site, "out/topology", {"schema": 1, "t": window.t, **asdict(result.topology)}, retain=True
            )
        return Outcome(
            site=self._site,
            window=window,
            result=result,
            state_is_due=self._state_is_due(window.t, result.status) or topology is not None,
            topology=topology,
            alarms=[encoded(self._site, "out/alarms", change) for change in changes],
            alarm_changes=changes,
            active_alarms=self.active_alarms,
            service_vm_pu=self._conditions.voltages.service_vm_pu(result),
            harmonics=encoded(self._site, "out/harmonics", spectra, retain=True) if spectra else None,
            outdated_readings=tracked.outdated,
            reported=reported,
            frozen=tracked.frozen,
            lost_load_kw=self._conditions.supply.load_kw,
        )

    def _state_is_due(self, t: float, status: str) -> bool:
        """The retained state never goes on showing nodes that have been lost, nor hiding those that are back."""
        every_s, before = self._site.settings.publish.state_s, self._last_said
        self._last_said = math.floor(t / every_s) if every_s else t, "ok" if status == "bad_data" else status
        return not every_s or self._last_said != before
