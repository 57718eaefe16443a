"""Frames aligned into windows by their own time stamps. No sockets and no wall clock: time comes in as arguments."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta, Struct

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.numerics.jit import short_kernel
from rtse.telemetry.clock import FieldClock
from rtse.telemetry.frames import Frame
from rtse.telemetry.phasors import PhasorReducer, fullest_instant, medians
from rtse.telemetry.points import DISCRETE, PHASORS, Point

Seconds = Annotated[float, Meta(ge=0.001, le=1e6)]
_MOST_PENDING_READINGS = 5_000_000  # bounds the memory under a flood
_FRAME_OVERHEAD = 25  # the memory that a frame takes, in readings
_MOST_WINDOWS_AT_ONCE = 100  # a longer gap is a jump of the clock, and is passed over


class WindowSettings(Struct, frozen=True, kw_only=True):
    seconds: Seconds = 1.0
    wait_s: Annotated[float, Meta(ge=0, le=1e6)] | None = None  # for stragglers; a quarter of a window if not given
    widen_s: Seconds = 10.0
    hold_s: Seconds = 30.0
    stale_s: Seconds = 10.0
    max_skew_s: Seconds = 10.0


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
    stale_devices: Mapping[str, float]
    skewed_devices: Mapping[str, float]
    clock_offset_s: float
    frequency_offset_hz: float


@short_kernel
def _note_stamps(newest_t: Floats, point: Ints, t: float, repeated: Bools) -> tuple[int, int]:
    """How many of a frame's readings are repeats, which are also marked, and how many are out of order."""
    repeats = behind = 0
    for k in point:
        repeated[k] = newest_t[k] == t
        repeats += repeated[k]
        behind += newest_t[k] > t
        newest_t[k] = max(newest_t[k], t)
    return repeats, behind


class Aligner:
    def __init__(
        self, points: Sequence[Point], settings: WindowSettings, standing: Floats, fixed_reference: bool
    ) -> None:
        """`standing` holds each status and tap as the model has it, with one entry a point."""
        self._settings = settings
        self._wait_s = settings.seconds / 4 if settings.wait_s is None else settings.wait_s
        self._clock = FieldClock(settings.max_skew_s, settings.stale_s)
        kind = np.array([point.kind for point in points])
        source = np.array([point.source for point in points])
        self._discrete, self._phasor = np.isin(kind, DISCRETE), np.isin(kind, PHASORS)
        self._streamed = self._phasor | ((source == "pmu") & ~self._discrete)
        self._harmonic = np.array([point.order > 1 for point in points], bool)
        self._phasor &= ~self._harmonic
        steady = self._phasor & (kind == "v_phasor") if (self._phasor & (kind == "v_phasor")).any() else self._phasor
        self._reducer = PhasorReducer(steady, fixed_reference)
        self._is_pq = source == "pq"
        self.disturbances: Iterable[Disturbance] = ()
        self._standing = standing.copy()
        self._held = np.full(len(points), np.nan, complex)
        self._repeated = np.zeros(len(points), bool)
        self._next: int | None = None
        self.readings: Counter[str] = Counter()
        self.skipped_windows = 0
        self._restart()

    def _restart(self) -> None:
        """Forget every time stamp, and every reading but the statuses and taps."""
        self._held[~self._discrete] = np.nan
        self._held_t = np.full(self._held.size, -np.inf)
        self._newest_t = np.full(self._held.size, -np.inf)
        self._switched_t = -math.inf
        self._pending: dict[int, list[tuple[float, Ints, Complexes]]] = {}
        self._pending_readings = 0

    def restore(self, point: Ints, settings: Floats, heard: Mapping[str, float]) -> None:
        """Statuses and taps, and when each device was last heard, from before a restart."""
        self._held[point] = self._standing[point] = settings
        for device, when in heard.items():
            self._clock.expect(device, when)

    def _index(self, t: float) -> int:
        # A stamp on a boundary may have been rounded down to the millisecond.
        return math.floor((t + min(1e-3, self._settings.seconds / 20)) / self._settings.seconds)

    def start(self, now: float) -> None:
        """Begin the windows even if no frame comes, so that silence is reported."""
        self._next = self._index(now + self._clock.offset_s) if self._next is None else self._next

    @property
    def deadline(self) -> float:
        """The arrival time at which the open window closes."""
        return self._deadline_of(math.inf if self._next is None else self._next)

    @property
    def last_deadline(self) -> float:
        """That of the last window with a frame in it, or -inf if none is waiting."""
        return self._deadline_of(max(self._pending, default=-math.inf))

    def _deadline_of(self, index: float) -> float:
        return (index + 1) * self._settings.seconds + self._wait_s - self._clock.offset_s

    def add(self, frame: Frame, received: float) -> str:
        """File a frame, and say what became of it: accepted, late, future or overflow."""
        if not self._clock.has_room_for(frame.device) or self._pending_readings > _MOST_PENDING_READINGS:
            return "overflow"
        jumps = self._clock.jumps
        if (skew_s := self._clock.observe(frame.device, frame.t, received)) > 0:
            return "future"
        if frame.offline:
            self._clock.give_up(frame.device, received)
        index = self._index(frame.t)
        # One arrival time far ahead, as from a damaged recording, must not leave every later frame late.
        overrun = (
            not skew_s
            and self.deadline - received > 2 * (self._settings.max_skew_s + self._settings.seconds) + self._wait_s
        )
        if self._next is None or self._clock.jumps != jumps or overrun:
            self._rebase(index)
        assert self._next is not None
        late, point, values = index < self._next, frame.point, frame.values
        repeated, out_of_order = _note_stamps(self._newest_t, point, frame.t, self._repeated)
        if repeated or out_of_order or late:
            self.readings.update(duplicate=repeated, out_of_order=out_of_order, late=(point.size - repeated) * late)
            # A late reading can still be the newest of its point, and be held. A stream's sample has missed its window.
            kept = ~self._repeated[point] & ~(self._streamed[point] & late)
            point, values = point[kept], values[kept]
        self._pending.setdefault(max(index, self._next), []).append((frame.t, point, values))
        self._pending_readings += point.size + _FRAME_OVERHEAD
        return "late" if late else "accepted"

    def _rebase(self, index: int) -> None:
        """The field's time has jumped: keep the statuses that were waiting, and begin again at this window."""
        for waiting in sorted(self._pending):
            self._take_settings(*self._gather(waiting))
        self._restart()
        self._next = index

    def advance(self, now: float) -> list[Window]:
        """Close every window whose deadline has come."""
        windows = []
        while self._next is not None and (deadline := self.deadline) <= now:
            if now - deadline > _MOST_WINDOWS_AT_ONCE * self._settings.seconds:
                resume = min([self._next + math.floor((now - deadline) / self._settings.seconds), *self._pending])
                self.skipped_windows += resume - self._next
                self._next = resume
            windows.append(self._close(self._next))
            self._next += 1
        return windows

    def _gather(self, index: int) -> tuple[Floats, Ints, Complexes]:
        """A window's readings in time order, each (time, point) once."""
        frames = self._pending.pop(index, [])
        t = np.repeat([frame[0] for frame in frames], [frame[1].size for frame in frames])
        point = np.concatenate([np.zeros(0, np.int64), *(frame[1] for frame in frames)])
        values = np.concatenate([np.zeros(0, complex), *(frame[2] for frame in frames)])
        self._pending_readings -= t.size + _FRAME_OVERHEAD * len(frames)
        order = np.lexsort((point, t))
        first = np.ones(order.size, bool)
        first[1:] = (t[order[1:]] != t[order[:-1]]) | (point[order[1:]] != point[order[:-1]])
        order = order[first]
        return t[order], point[order], values[order]

    def _take_settings(self, t: Floats, point: Ints, values: Complexes) -> None:
        """Statuses and taps never expire: one of bad quality leaves the last good one standing."""
        usable = self._discrete[point] & ~np.isnan(values) & (t >= self._held_t[point])
        if not usable.any():
            return
        t, point, values = t[usable], point[usable], values[usable]
        moved = point[np.abs(values.real - self._standing[point]) > 1e-6]
        for k in np.flatnonzero(np.isin(point, moved)):
            if values[k].real != self._standing[point[k]]:
                self._standing[point[k]] = values[k].real
                self._switched_t = max(self._switched_t, t[k])
        self._held[point], self._held_t[point] = values, t

    def _close(self, index: int) -> Window:
        settings = self._settings
        t, point, values = self._gather(index)
        self._take_settings(t, point, values)
        # What was read before a switching describes another network.
        current = ~self._discrete[point] & (t >= self._switched_t)
        self.readings["before_switching"] += int((~self._discrete[point] & ~current).sum())
        for start_t, end_t, sudden in self.disturbances:
            if end_t > (index - 1) * settings.seconds - settings.hold_s:
                affected = ~self._discrete & (self._is_pq | sudden)
                faulted = current & affected[point] & (t >= start_t) & (t <= end_t)
                self.readings["during_event"] += int(faulted.sum())
                current &= ~faulted
                # A report of the event can come after a reading that was taken in it.
                self._held[affected & (self._held_t >= start_t) & (self._held_t <= end_t)] = np.nan
        scanned = current & ~self._streamed[point] & (t >= self._held_t[point])
        self._held[point[scanned]], self._held_t[point[scanned]] = values[scanned], t[scanned]
        age_s = np.maximum(index * settings.seconds - self._held_t, 0)
        expired = ~self._discrete & ((age_s > settings.hold_s) | (self._held_t < self._switched_t))
        self._held[expired] = np.nan
        sigma_scale = np.where(expired | self._discrete, 1, np.sqrt(1 + (age_s / settings.widen_s) ** 2))

        readings, renewed = self._held.copy(), np.zeros(self._held.size, bool)
        renewed[point[current]] = True
        streamed = current & self._streamed[point] & ~np.isnan(values)
        if (harmonic := streamed & self._harmonic[point]).any():
            streamed &= ~harmonic
            harmonic[harmonic] = fullest_instant(t[harmonic])
            readings[point[harmonic]] = values[harmonic]
        if (scalars := streamed & ~self._phasor[point]).any():
            points, median = medians(point[scalars], values.real[scalars])
            readings[points] = median
        slip_rad_s = math.nan
        if (phasors := streamed & self._phasor[point]).any():
            points, reduced = self._reducer.reduce(t[phasors], point[phasors], values[phasors])
            readings[points], slip_rad_s = reduced, self._reducer.slip_rad_s
        stale, skewed = self._clock.roll_call(self.deadline)
        end = round((index + 1) * settings.seconds, 6)
        return Window(end, readings, sigma_scale, renewed, stale, skewed, self._clock.offset_s, slip_rad_s / math.tau)
