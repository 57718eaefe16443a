"""The intake, which turns MQTT messages into windows and into captures of events.

It shares nothing else with the pipeline, so the two can run on different threads.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from rtse.arrays import Bools, Floats
from rtse.pipeline.commands import check_command, commanded_values
from rtse.pipeline.settings import ReportedSettings
from rtse.quality.sags.trigger import Capture, Trigger
from rtse.site import Site
from rtse.telemetry.aligner import Aligner
from rtse.telemetry.batches import Batch, BatchDecoder
from rtse.telemetry.commands import CommandBook
from rtse.telemetry.devices import settings_for
from rtse.telemetry.frames import FRAME_SOURCES, Frame, FrameDecoder, MalformedFrameError
from rtse.telemetry.phasors import PhasorReducer
from rtse.telemetry.recording import Entry
from rtse.telemetry.windows import Window
from rtse.throttled_log import ThrottledLog

_TICK_S = 1e-6  # a little more than the resolution of a Unix time
_FEWEST_IN_BULK = 4  # frames: fewer are quicker one by one
_LONG_AGO_T = 0.0  # any reading that arrives is newer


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
        self._settings = ReportedSettings(self._switching, len(site.points))
        standing = np.full(len(site.points), np.nan)
        standing[self._switching.point] = self._switching.standing
        self._throttled_log = ThrottledLog(settings.name)
        self.aligner = Aligner(
            site.points, settings.window, standing, settings.estimator.fixed_reference, settings.devices
        )
        self.commands = self.aligner.commands = CommandBook(partial(check_command, site))
        self._marked_for, self._commanded = self.commands.in_force, np.zeros(len(site.points), bool)
        self.trigger = Trigger(meters, settings.events)
        self.aligner.disturbances = self.trigger.disturbances
        self._closed_captures: list[ClosedCapture] = []
        self.frames: Counter[tuple[str, str]] = Counter()  # by source and outcome
        self.last_outcome, self.last_was_alive = "", False  # the second says that it came from a known device
        self._device_tables = settings.devices
        self._gateways, self._last_stamp_t = site.gateways, 0.0
        self._senders: dict[int, str] = {}  # a point that each device sends

    def warm_up(self) -> None:
        """Have the kernels of `receive` loaded, which the event loop cannot wait for. It spoils this intake."""
        frame = Frame("", 0.0, np.arange(len(self._points)), np.ones(len(self._points), complex))
        self._file(frame, 0.0)
        self._file(replace(frame, duration_s=1.0), 0.0)
        self.aligner.advance(self.aligner.last_deadline)
        PhasorReducer.warm_up()

    def checkpoint(self) -> tuple[dict[str, float], dict[str, str]]:
        """The statuses and taps that have been reported, and the senders, by the ids of their points."""
        known = ~np.isnan(self._settings.values)
        settings = zip(self._switching.point[known].tolist(), self._settings.values[known].tolist(), strict=True)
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
        self._settings.values[known] = values[known]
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

    @cached_property
    def _batch_decoder(self) -> BatchDecoder:
        return BatchDecoder(self._decoder, self._points)

    def decoded(self, entries: Sequence[Entry]) -> Batch:
        """For `take_ordinary`. It changes nothing, and serves any intake of this site."""
        received, topics, payloads, retained = zip(*entries, strict=True)
        if any(retained):
            payloads = tuple(b"" if entry.retained else entry.payload for entry in entries)
        return self._batch_decoder.decode(topics, payloads, received)

    def take_ordinary(self, batch: Batch, start: int, before: float = math.inf) -> int:
        """Take in bulk what `receive` would only file, from `start`. Returns the first message that needs `receive`.

        Those are the plain frames of known devices, with no news of a switch or a sag, and none due to close.
        """
        if (end := self.aligner.in_step(batch, start, min(before, self.trigger.closes))) < start + _FEWEST_IN_BULK:
            return start
        run = batch.part(start, end)
        if (unusual := self._first_unusual(run)) < run.point.size:
            run = run.part(0, run.message_of(unusual))
        run, is_late = self.aligner.add_batch(run)
        if not run.t.size:
            return start
        self.trigger.add_steady(run)
        self._settings.confirm(run)
        self._senders.update(zip(run.point[run.first[:-1]].tolist(), run.device, strict=True))
        self.aligner.readings["received"] += run.point.size
        sources = [device[: device.index("/")] for device in run.device]
        for (source, late), count in Counter(zip(sources, is_late.tolist(), strict=True)).items():
            self.frames[source, "late" if late else "accepted"] += count
        if is_late[k := int(is_late.argmax())]:
            self._warn_of("late", run.device[k], run.t.item(k), run.received.item(k))
        return start + run.t.size

    def _first_unusual(self, batch: Batch) -> int:
        end = self._settings.first_news(batch, self._commanded_points())
        return self.trigger.first_unsteady(batch.point[:end], batch.values[:end])

    def _stamped(self, frame: Frame, received: float) -> Frame:
        """A frame that has no stamp, with that of its arrival. Each gets its own, lest it pass for a duplicate."""
        t = self.aligner.field_time(received)
        frame.t = self._last_stamp_t = self._last_stamp_t + _TICK_S if 0 <= self._last_stamp_t - t < 1 else t
        if frame.is_retained and settings_for(frame.device, self._device_tables).reporting != "exception":
            status = self._settings.slot[frame.point] >= 0  # an analogue value could be of any age
            frame.point, frame.values = frame.point[status], frame.values[status]
        return frame

    def _take(self, frame: Frame, received: float) -> str:
        if (settings := self._settings.screen(frame)) and settings[2].size:
            frame.invalid = [*frame.invalid, *(self._points[k].id for k in settings[2])]
        outcome = self._file(frame, received)
        if settings and not frame.duration_s and outcome in ("accepted", "late"):
            self._settings.note(settings[0], settings[1], frame.t, outcome == "accepted")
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
            given, settings = commanded_values(self._site, self.commands.in_force), self._settings.values.copy()
            slots = np.flatnonzero(np.isin(self._switching.point, list(given))).tolist()
            settings[slots] = [given[k] for k in self._switching.point[slots].tolist()]
            changes = tuple(change for change in self._settings.changes if change[1] not in slots)
            self._closed_captures.append(ClosedCapture(capture, settings, changes))

    def _commanded_points(self) -> Bools:
        if self._marked_for is not self.commands.in_force:
            self._marked_for, self._commanded[:] = self.commands.in_force, False
            self._commanded[list(commanded_values(self._site, self._marked_for))] = True
        return self._commanded

    def _without_commanded(self, frame: Frame) -> Frame:
        """A meter under test must not raise a sag."""
        if (kept := ~self._commanded_points()[frame.point]).all():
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
            self._warn_of(outcome, frame.device, frame.t, received)

    def _warn_of(self, outcome: str, device: str, t: float, received: float) -> None:
        self._throttled_log.warn(received, f"{outcome} frame", device=device, age_s=round(received - t, 3))
