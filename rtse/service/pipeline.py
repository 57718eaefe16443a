"""frames -> window -> topology -> estimator -> alarms, with no sockets and no wall clock.

The two halves share nothing but the windows that pass from `Intake` to `Pipeline`, so they can run on two threads.
"""

import math
from collections import Counter
from dataclasses import asdict, dataclass, replace
from typing import Any

import msgspec
import numpy as np
import structlog

from rtse.estimation.estimator import Estimator
from rtse.estimation.result import Result
from rtse.estimation.switching import Switching
from rtse.network.topology import Configuration
from rtse.service.alarms import Alarms
from rtse.service.conditions import Watch
from rtse.service.site import Site
from rtse.telemetry.frames import FRAME_SOURCES, Frame, FrameDecoder, MalformedFrameError
from rtse.telemetry.windows import Aligner, Window

_COMPLAIN_EVERY_S = 10.0


@dataclass(frozen=True)
class Message:
    topic: str
    payload: bytes
    retain: bool = False


class Complaints:
    """Logs each kind of complaint at a limited rate, with a count of those held back."""

    def __init__(self, site: str) -> None:
        self._site = site
        self._last: dict[str, float] = {}
        self._held_back: Counter[str] = Counter()

    def note(self, now: float, event: str, **details: Any) -> None:
        if 0 <= now - self._last.get(event, -math.inf) < _COMPLAIN_EVERY_S:
            self._held_back[event] += 1
            return
        self._last[event] = now
        structlog.get_logger().warning(event, site=self._site, held_back=self._held_back.pop(event, 0), **details)


class Intake:
    """From MQTT messages and their arrival times to windows."""

    def __init__(self, site: Site) -> None:
        settings = site.settings
        self._points = site.points
        self._decoder = FrameDecoder(settings.name, site.points)
        self._switching = Switching(site.network, site.points)
        standing = np.full(len(site.points), np.nan)
        standing[self._switching.point] = self._switching.standing
        self._is_setting = ~np.isnan(standing)
        self._complaints = Complaints(settings.name)
        self.aligner = Aligner(site.points, settings.window, standing, settings.estimator.fixed_reference)
        self.frames: Counter[tuple[str, str]] = Counter()  # by source and outcome

    def receive(self, topic: str, payload: bytes, received: float) -> list[Window]:
        """Take one message, and return the windows that closed before it came."""
        windows = self.aligner.advance(received)
        try:
            frame = self._screened(self._decoder.decode(topic, payload))
        except MalformedFrameError as error:
            outcome = "malformed"
            self._complaints.note(received, "malformed frame dropped", topic=topic[:200], cause=str(error))
        else:
            outcome = self.aligner.add(frame, received) if frame.point.size else "empty"
            self._count(frame, outcome, received)
        source = [*topic.split("/", 4), "", "", ""][3]
        self.frames[source if source in FRAME_SOURCES else "other", outcome] += 1
        return windows

    def _screened(self, frame: Frame) -> Frame:
        """An impossible status or tap must not displace the last good one."""
        settings = np.flatnonzero(self._is_setting[frame.point] & ~np.isnan(frame.values))
        if not settings.size:
            return frame
        which = np.searchsorted(self._switching.point, frame.point[settings])
        impossible = settings[~self._switching.possible(frame.values.real[settings], which)]
        frame.values[impossible] = np.nan
        return replace(frame, invalid=[*frame.invalid, *(self._points[k].id for k in frame.point[impossible])])

    def _count(self, frame: Frame, outcome: str, received: float) -> None:
        readings, complaints = self.aligner.readings, self._complaints
        readings["received"] += frame.point.size + len(frame.unknown)
        readings["bad_quality"] += frame.bad_quality
        for problem, ids, event in (
            ("unknown_id", frame.unknown, "ids not in the points table ignored"),
            ("invalid", frame.invalid, "values of the wrong form or range ignored"),
        ):
            readings[problem] += len(ids)
            if ids:
                complaints.note(received, event, device=frame.device, ids=[name[:100] for name in ids[:5]])
        if outcome not in ("accepted", "empty"):
            complaints.note(received, f"{outcome} frame", device=frame.device, age_s=round(received - frame.t, 3))


@dataclass(frozen=True)
class Outcome:
    window: Window
    result: Result
    state: Message
    topology: Message | None  # only when it has changed
    alarms: list[Message]
    alarm_changes: list[dict[str, Any]]
    active_alarms: Counter[str]  # by type
    vm_range_pu: tuple[float, float]
    losses_kw: float


class Pipeline:
    """From windows to the messages that they cause."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._estimator = Estimator(site.network, site.points, **msgspec.structs.asdict(site.settings.estimator))
        self._watch = Watch(site)
        self._alarms = Alarms(site.settings.alarms.raise_after, site.settings.alarms.clear_after)
        self._configuration: Configuration | None = None

    def process(self, window: Window) -> Outcome:
        result = self._estimator.estimate(window.values, t=window.t, sigma_scale=window.sigma_scale)
        changes = self._alarms.update(window.t, *self._watch.conditions(window, result, self._alarms.active))
        topology = None
        if result.topology != self._configuration:
            self._configuration = result.topology
            topology = self._message(
                "out/topology", {"schema": 1, "t": window.t, **asdict(result.topology)}, retain=True
            )
        state, vm_pu = result.to_dict(), self._watch.service_vm_pu(result)
        return Outcome(
            window=window,
            result=result,
            state=self._message("out/state", state, retain=True),
            topology=topology,
            alarms=[self._message("out/alarms", change) for change in changes],
            alarm_changes=changes,
            active_alarms=Counter(kind for kind, _ in self._alarms.active),
            vm_range_pu=(np.fmin.reduce(vm_pu, initial=np.nan), np.fmax.reduce(vm_pu, initial=np.nan)),
            losses_kw=math.nan if state["losses"]["p_kw"] is None else state["losses"]["p_kw"],
        )

    def _message(self, topic: str, payload: dict[str, Any], retain: bool = False) -> Message:
        return Message(self._site.topic(topic), msgspec.json.encode(payload, enc_hook=float), retain)
