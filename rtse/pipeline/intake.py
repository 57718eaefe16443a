"""The intake, which turns MQTT messages into windows and into captures of events.

It shares nothing else with the pipeline, so the two can run on different threads.
"""

import math
from collections import Counter, deque
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from rtse.arrays import Floats, Ints
from rtse.pipeline.commands import check_command, commanded_values
from rtse.quality.sags.trigger import Capture, Trigger
from rtse.site import Site
from rtse.telemetry.commands import CommandBook
from rtse.telemetry.devices import settings_for
from rtse.telemetry.frames import FRAME_SOURCES, Frame, FrameDecoder, MalformedFrameError
from rtse.telemetry.phasors import PhasorReducer
from rtse.telemetry.windows import Aligner, Window
from rtse.throttled_log import ThrottledLog

_TICK_S = 1e-6  # a little more than the resolution of a Unix time
_LONG_AGO_T = 0.0  # any reading that arrives is newer
_MOST_CHANGES = 5000  # of statuses and taps, kept to give an event its topology; bounds the memory


class ClosedCapture(NamedTuple):
    """A capture, with the statuses and taps as they stand at its close and how they came to."""

    capture: Capture
    settings: Floats
    changes: tuple[tuple[float, int, float], ...]  # when, which, and from what

    def settings_at(self, t: float) -> Floats:
        settings = self.settings.copy()
        for changed_t, slot, earlier in reversed(self.changes):
            if changed_t > t:
                settings[slot] = earlier
        return settings


class Intake:
    """From MQTT messages and their arrival times to windows, and to captures of events."""

    def __init__(self, site: Site) -> None:
        settings = site.settings
        self._site, self._points = site, site.points
        self._decoder = FrameDecoder(settings.name, site.points)
        meters = site.voltmeters
        self._switching = meters.switching
        self._settings = np.full(self._switching.point.size, np.nan)
        self._settings_t = [-math.inf] * self._settings.size
        self._changes: deque[tuple[float, int, float]] = deque(maxlen=_MOST_CHANGES)
        standing = np.full(len(site.points), np.nan)
        standing[self._switching.point] = self._switching.standing
        self._slot = np.full(len(site.points), -1)  # by point: its place among the statuses and taps
        self._slot[self._switching.point] = np.arange(self._settings.size)
        self._throttled_log = ThrottledLog(settings.name)
        self.aligner = Aligner(
            site.points, settings.window, standing, settings.estimator.fixed_reference, settings.devices
        )
        self.commands = self.aligner.commands = CommandBook(partial(check_command, site))
        self._marked_for, self._commanded = self.commands.in_force, list[int]()
        self.trigger = Trigger(meters, settings.events)
        self.aligner.disturbances = self.trigger.disturbances
        self._closed_captures: list[ClosedCapture] = []
        self.frames: Counter[tuple[str, str]] = Counter()  # by source and outcome
        self.last_outcome, self.last_was_alive = "", False  # the second says that it came from a known device
        self._device_tables = settings.devices
        self._gateways, self._last_stamp_t = site.gateways, 0.0
        self._senders: dict[int, str] = {}  # a point that each device sends

    def warm_up(self) -> None:
        """Have the kernels compiled or loaded, which the event loop cannot wait for. It spoils this intake."""
        frame = Frame("", 0.0, np.arange(len(self._points)), np.ones(len(self._points), complex))
        self._file(frame, 0.0)
        self._file(replace(frame, duration_s=1.0), 0.0)
        self.aligner.advance(self.aligner.last_deadline)
        PhasorReducer(np.ones(1, bool), False).reduce(
            np.arange(2.0), np.zeros(2, int), np.ones(2, complex), frame.values
        )

    def checkpoint(self) -> tuple[dict[str, float], dict[str, str]]:
        """The statuses and taps that have been reported, and the senders, by the ids of their points."""
        known = ~np.isnan(self._settings)
        settings = zip(self._switching.point[known].tolist(), self._settings[known].tolist(), strict=True)
        senders = {self._points[k].id: device for k, device in self._senders.items()}
        return {self._points[k].id: value for k, value in settings}, senders

    def held_by_exception(self) -> dict[str, dict[str, float]]:
        """By device and id, the values that will not be sent again until they change."""
        return {
            device: dict(zip((self._points[k].id for k in point), values.tolist(), strict=True))
            for device, (point, values) in self.aligner.held_by_exception().items()
        }

    def restore(
        self,
        settings: Mapping[str, float],
        senders: Mapping[str, str],
        silent: Collection[Any],
        held: Mapping[str, Mapping[str, float]],
        now: float,
    ) -> None:
        """A device whose points have left the table is forgotten."""
        index = self._site.point_index
        self._senders = {index[name]: device for name, device in senders.items() if name in index}
        values = np.array([settings.get(self._points[k].id, np.nan) for k in self._switching.point], float)
        known = self._switching.possible(values)
        self._settings[known] = values[known]
        was_stale = {device: device in silent for device in self._senders.values()}
        self.aligner.restore(self._switching.point[known], values[known], was_stale, now)
        for device, own in held.items():
            if found := {index[name]: value for name, value in own.items() if name in index}:
                point, readings = np.array(list(found)), np.array(list(found.values()), complex)
                self.aligner.add(Frame(device, _LONG_AGO_T, point, readings, is_retained=True), now)

    def receive(self, topic: str, payload: bytes, received: float, retained: bool = False) -> list[Window]:
        """Take one message, and return the windows that closed before it came."""
        aligner, outcome = self.aligner, "empty"
        windows = aligner.advance(received) if aligner.deadline <= received else []
        if self.trigger.closes <= received:
            self._close_capture(received)
        try:
            frames, faults = self._gateways.frames(topic, payload, aligner.field_time(received), self._decoder)
        except MalformedFrameError as error:
            frames, faults, outcome = [], [], "malformed"
            self._throttled_log.warn(received, "malformed frame dropped", topic=topic[:200], cause=str(error))
        if faults:
            self.aligner.readings.update(received=len(faults), invalid=len(faults))
            self._throttled_log.warn(received, "malformed records dropped", topic=topic[:200], cause=faults[0])
        for frame in frames:
            if retained:
                frame.topic, frame.is_retained = "", True
            outcome = self._take(self._stamped(frame, received) if math.isnan(frame.t) else frame, received)
        self.count(topic, outcome, frames[0].device if frames else "")
        return windows

    def _stamped(self, frame: Frame, received: float) -> Frame:
        """A frame that has no stamp, with that of its arrival. Each gets its own, lest it pass for a duplicate."""
        t = self.aligner.field_time(received)
        frame.t = self._last_stamp_t = self._last_stamp_t + _TICK_S if 0 <= self._last_stamp_t - t < 1 else t
        if frame.is_retained and settings_for(frame.device, self._device_tables).reporting != "exception":
            status = self._slot[frame.point] >= 0  # an analogue value could be of any age
            frame.point, frame.values = frame.point[status], frame.values[status]
        return frame

    def _take(self, frame: Frame, received: float) -> str:
        settings = None if frame.is_analogue else self._settings_in(frame)
        outcome = self._file(frame, received)
        if settings and not frame.duration_s and outcome in ("accepted", "late"):
            self._note_settings(*settings, frame.t, outcome)
        self.aligner.readings["received"] += frame.point.size
        if frame.bad_quality or frame.unknown or frame.invalid or outcome not in ("accepted", "empty"):
            self._count_faults(frame, outcome, received)
        return outcome

    def count(self, topic: str, outcome: str, device: str = "") -> None:
        source = device.partition("/")[0] or [*topic.split("/", 4), "", "", ""][3]
        self.frames[source if source in FRAME_SOURCES else "other", outcome] += 1
        self.last_outcome, self.last_was_alive = outcome, device in self.aligner.devices.by_name

    def closed_captures(self, now: float) -> list[ClosedCapture]:
        """The captures that have closed since the last call."""
        self._close_capture(now)
        found, self._closed_captures = self._closed_captures, []
        return found

    def _close_capture(self, now: float) -> None:
        if capture := self.trigger.advance(now):
            given, settings = commanded_values(self._site, self.commands.in_force), self._settings.copy()
            slots = np.flatnonzero(np.isin(self._switching.point, list(given))).tolist()
            settings[slots] = [given[k] for k in self._switching.point[slots].tolist()]
            changes = tuple(change for change in self._changes if change[1] not in slots)
            self._closed_captures.append(ClosedCapture(capture, settings, changes))

    def _without_commanded(self, frame: Frame) -> Frame:
        """A meter under test must not raise a sag."""
        if self._marked_for is not self.commands.in_force:
            self._marked_for = self.commands.in_force
            self._commanded = list(commanded_values(self._site, self._marked_for))
        if not self._commanded or (kept := np.isin(frame.point, self._commanded, invert=True)).all():
            return frame
        samples = None if frame.samples is None else frame.samples[:, kept]
        return replace(frame, point=frame.point[kept], values=frame.values[kept], samples=samples)

    def _file(self, frame: Frame, received: float) -> str:
        is_live = len(frame.point) and not frame.is_retained
        if is_live and not (self._device_tables and self._is_average(frame.device)):
            self.trigger.add(self._without_commanded(frame) if self.commands.in_force else frame, received)
        # A report is no steady state, and its stamp says nothing of the field's time.
        if frame.duration_s and frame.point.size:
            return "accepted"
        outcome = self.aligner.add(frame, received)
        if is_live and outcome != "overflow" and self.aligner.devices.by_name[frame.device].is_expected:
            self._senders[frame.point.item(0)] = frame.device
        return outcome

    def _is_average(self, name: str) -> bool:
        known = self.aligner.devices.by_name.get(name)
        return (known.settings if known else settings_for(name, self._device_tables)).reporting == "interval"

    def _settings_in(self, frame: Frame) -> tuple[Ints, Floats] | None:
        """Its statuses and taps. One that is impossible is struck out, lest it displace the last good one."""
        slots = self._slot[frame.point]
        own = ((slots >= 0) & (frame.values == frame.values)).nonzero()[0]
        slots, values = slots[own], frame.values.real[own] + 0.0
        if values.tobytes() != self._settings[slots].tobytes():
            possible = self._switching.possible(values, slots)
            frame.values[own[~possible]] = np.nan
            frame.invalid = [*frame.invalid, *(self._points[k].id for k in frame.point[own[~possible]])]
            slots, values = slots[possible], values[possible]
        return (slots, values) if slots.size else None

    def _note_settings(self, slots: Ints, values: Floats, t: float, outcome: str) -> None:
        for slot, value in zip(slots.tolist(), values.tolist(), strict=True):
            # A stamp far behind the last one is a clock that was set back.
            if t >= (last_t := self._settings_t[slot]) or (outcome == "accepted" and last_t > t + 60):
                if value != (earlier := self._settings.item(slot)):
                    self._changes.append((t, slot, earlier))
                    self._settings[slot] = value
                self._settings_t[slot] = t

    def _count_faults(self, frame: Frame, outcome: str, received: float) -> None:
        readings, throttled_log = self.aligner.readings, self._throttled_log
        readings["received"] += len(frame.unknown)
        readings["bad_quality"] += frame.bad_quality
        for problem, ids, event in (
            ("unknown_id", frame.unknown, "ids not in the points table ignored"),
            ("invalid", frame.invalid, "values of the wrong form or range ignored"),
        ):
            if ids:
                readings[problem] += len(ids)
                throttled_log.warn(received, event, device=frame.device, ids=[name[:100] for name in ids[:5]])
        if outcome not in ("accepted", "empty"):
            throttled_log.warn(received, f"{outcome} frame", device=frame.device, age_s=round(received - frame.t, 3))
