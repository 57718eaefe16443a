"""The intake, which turns MQTT messages into windows and into captures of events.

It shares nothing else with the pipeline, so the two can run on different threads.
"""

from collections import Counter, deque
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rtse.arrays import Floats
from rtse.quality.sags.trigger import Capture, Trigger
from rtse.site import Site
from rtse.telemetry.frames import FRAME_SOURCES, Frame, FrameDecoder, MalformedFrameError
from rtse.telemetry.windows import Aligner, Window
from rtse.throttled_log import ThrottledLog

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
        self._points = site.points
        self._decoder = FrameDecoder(settings.name, site.points)
        meters = site.voltmeters
        self._switching = meters.switching
        self._settings = np.full(self._switching.point.size, np.nan)
        self._settings_t = np.full(self._settings.size, -np.inf)
        self._changes: deque[tuple[float, int, float]] = deque(maxlen=_MOST_CHANGES)
        standing = np.full(len(site.points), np.nan)
        standing[self._switching.point] = self._switching.standing
        self._is_setting = ~np.isnan(standing)
        self._throttled_log = ThrottledLog(settings.name)
        self.aligner = Aligner(site.points, settings.window, standing, settings.estimator.fixed_reference)
        self.trigger = Trigger(meters, len(site.points), settings.events)
        self.aligner.disturbances = self.trigger.disturbances
        self._closed_captures: list[ClosedCapture] = []
        self.frames: Counter[tuple[str, str]] = Counter()  # by source and outcome
        self.last_outcome = ""
        self._stale_s = settings.window.stale_s
        self._senders: dict[int, str] = {}  # a point that each device sends

    def warm_up(self) -> None:
        """Have the kernels compiled or loaded, which the event loop cannot wait for. It spoils this intake."""
        frame = Frame("", 0.0, np.arange(len(self._points)), np.ones(len(self._points), complex))
        self._file(frame, 0.0)

    def checkpoint(self) -> tuple[dict[str, float], dict[str, str]]:
        """The statuses and taps that have been reported, and the senders, by the ids of their points."""
        known = ~np.isnan(self._settings)
        settings = zip(self._switching.point[known].tolist(), self._settings[known].tolist(), strict=True)
        senders = {self._points[k].id: device for k, device in self._senders.items()}
        return {self._points[k].id: value for k, value in settings}, senders

    def restore(
        self, settings: Mapping[str, float], senders: Mapping[str, str], silent: Collection[Any], now: float
    ) -> None:
        """A device whose points have left the table is forgotten."""
        index = {point.id: k for k, point in enumerate(self._points)}
        self._senders = {index[name]: device for name, device in senders.items() if name in index}
        values = np.array([settings.get(self._points[k].id, np.nan) for k in self._switching.point], float)
        known = self._switching.possible(values)
        self._settings[known] = values[known]
        heard = {device: now - self._stale_s * (device in silent) for device in self._senders.values()}
        self.aligner.restore(self._switching.point[known], values[known], heard)

    def receive(self, topic: str, payload: bytes, received: float) -> list[Window]:
        """Take one message, and return the windows that closed before it came."""
        windows = self.aligner.advance(received)
        self._close_capture(received)
        try:
            frame = self._decoder.decode(topic, payload)
        except MalformedFrameError as error:
            outcome = "malformed"
            self._throttled_log.warn(received, "malformed frame dropped", topic=topic[:200], cause=str(error))
        else:
            if has_settings := np.count_nonzero(self._is_setting[frame.point]):
                frame = self._screened(frame)
            outcome = self._file(frame, received) if frame.point.size else "empty"
            if has_settings and not frame.duration_s and outcome in ("accepted", "late"):
                self._note_settings(frame, outcome)
            self._count(frame, outcome, received)
        self.count(topic, outcome)
        return windows

    def count(self, topic: str, outcome: str) -> None:
        source, self.last_outcome = [*topic.split("/", 4), "", "", ""][3], outcome
        self.frames[source if source in FRAME_SOURCES else "other", outcome] += 1

    def closed_captures(self, now: float) -> list[ClosedCapture]:
        """The captures that have closed since the last call."""
        self._close_capture(now)
        found, self._closed_captures = self._closed_captures, []
        return found

    def _close_capture(self, now: float) -> None:
        if capture := self.trigger.advance(now):
            self._closed_captures.append(ClosedCapture(capture, self._settings.copy(), tuple(self._changes)))

    def _file(self, frame: Frame, received: float) -> str:
        self.trigger.add(frame, received)
        if frame.duration_s:  # a report is no steady state, and its stamp says nothing of the field's time
            return "accepted"
        outcome = self.aligner.add(frame, received)
        if outcome != "overflow":
            self._senders[int(frame.point[0])] = frame.device
        return outcome

    def _note_settings(self, frame: Frame, outcome: str) -> None:
        own = self._is_setting[frame.point] & ~np.isnan(frame.values)
        slots, values = np.searchsorted(self._switching.point, frame.point[own]), frame.values.real[own] + 0.0
        # A stamp far behind the last one is a clock that was set back.
        last_t = self._settings_t[slots]
        newer = (frame.t >= last_t) | (outcome == "accepted" and last_t > frame.t + 60)
        for slot in slots[newer & (values != self._settings[slots])].tolist():
            self._changes.append((frame.t, slot, float(self._settings[slot])))
        self._settings[slots[newer]], self._settings_t[slots[newer]] = values[newer], frame.t

    def _screened(self, frame: Frame) -> Frame:
        """An impossible status or tap must not displace the last good one."""
        settings = np.flatnonzero(self._is_setting[frame.point] & ~np.isnan(frame.values))
        which = np.searchsorted(self._switching.point, frame.point[settings])
        impossible = settings[~self._switching.possible(frame.values.real[settings], which)]
        frame.values[impossible] = np.nan
        return replace(frame, invalid=[*frame.invalid, *(self._points[k].id for k in frame.point[impossible])])

    def _count(self, frame: Frame, outcome: str, received: float) -> None:
        readings, throttled_log = self.aligner.readings, self._throttled_log
        readings["received"] += frame.point.size + len(frame.unknown)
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
