"""Watching streams of voltages for events, and holding each one open until every meter has had time to report.

No sockets and no wall clock: time comes in as arguments.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from itertools import chain
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta, Struct

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.quality.sags.levels import Levels
from rtse.quality.sags.meter_events import Trace
from rtse.quality.sags.meters import Voltmeters
from rtse.quality.sags.standards import HYSTERESIS_PU, INTERRUPTION_PU, LONG_S, SAG_PU, SWELL_PU
from rtse.telemetry.batches import Batch
from rtse.telemetry.frames import Frame
from rtse.telemetry.windows import Disturbance

_TRANSIENT_S = 3.0  # longer than this, a voltage is the steady state
_DEAD_TIME_S = 6.0  # most reclosers have closed again by then
_RAMP_S = 0.035  # an RMS value is affected before and after it is beyond the thresholds
_MOST_SAMPLES = 4_000_000  # bounds the memory under a flood
_FRAME_OVERHEAD, _MESSAGE_OVERHEAD = 30, 2  # in samples, alone and in a batch, so that many small ones count too


class EventSettings(Struct, frozen=True, kw_only=True):
    sag_pu: Annotated[float, Meta(ge=0.2, le=0.97)] = SAG_PU
    swell_pu: Annotated[float, Meta(ge=1.03, le=2)] = SWELL_PU
    hysteresis_pu: Annotated[float, Meta(ge=0, le=0.03)] = HYSTERESIS_PU
    wait_s: Annotated[float, Meta(ge=0.01, le=60)] = 2.0  # for stragglers
    store: Annotated[str, Meta(min_length=1)] | None = None


class _Block(NamedTuple):
    """The voltmeters' part of a frame."""

    device: str
    t: Floats
    meter: Ints
    value: Complexes  # (sample, meter), in units of nominal
    is_report: bool


@dataclass(eq=False)
class Capture:
    """Everything that was heard around an event, with the thresholds that held when it began."""

    opened: float
    closes: float
    low: Floats
    high: Floats
    first_t: float = math.inf
    last_t: float = -math.inf
    heard: list[Frame | Batch] = field(default_factory=list)
    since: float = -math.inf  # what was received earlier is no part of it
    live: float = -math.inf  # when a voltage that was neither normal nor dead last came
    after_t: float = -math.inf  # what came up to this time belongs to an earlier capture


class Trigger:
    """`disturbances` are the spans of time whose readings are no steady state."""

    def __init__(self, meters: Voltmeters, settings: EventSettings) -> None:
        self._settings = settings
        self.watching = bool(meters.point.size)
        limits = settings.sag_pu, settings.swell_pu, settings.hysteresis_pu
        self._levels = Levels(_meter_of(meters), meters.to_pu / meters.nominal_pu, *limits)
        self._heard: deque[tuple[float, Frame | Batch, int]] = deque()  # when, what, and how many samples
        self._samples = 0
        self._open: Capture | None = None
        self._closed: deque[tuple[float, float]] = deque(maxlen=50)
        self._unended: list[tuple[float, Bools]] = []
        self._no_meters = np.zeros(meters.point.size, bool)
        self.ended: list[tuple[float, float]] = []  # when a capture that closed early began, and when it truly ended
        self.disturbances: deque[Disturbance] = deque(maxlen=50)
        self.late = 0

    @property
    def closes(self) -> float:
        """The arrival time at which the open capture does."""
        return self._open.closes if self._open else math.inf

    def add(self, frame: Frame, received: float) -> None:
        if not self.watching:
            return
        levels, is_report = self._levels, bool(frame.duration_s)
        t, samples = frame.series()
        meter, value, outside, any_outside = levels.sift(frame.point, samples, is_report)
        block = _Block(frame.device, t, meter, value, is_report)
        if not meter.size or (any_outside and not self._triggered(block, received, outside)):
            return
        self._keep(frame, received, samples.size)
        levels.follow(meter, t, value, outside, is_report)
        if self._unended:
            low = np.flatnonzero((np.abs(value) < self._settings.sag_pu + self._settings.hysteresis_pu).any(axis=1))
            back_t = float(t[-1] if is_report else t[min(low.max(initial=-1) + 1, t.size - 1)])
            for first_t, waiting in self._unended:
                waiting[meter[levels.is_back(meter, float(t[-1]))]] = False
                if not waiting.any():
                    self.ended.append((first_t, back_t))
            self._unended = [entry for entry in self._unended if entry[1].any()]

    def first_unsteady(self, point: Ints, values: Complexes) -> int:
        """The first of these readings that only `add` can take."""
        awaited = np.any([waiting for _, waiting in self._unended], axis=0) if self._unended else self._no_meters
        return self._levels.first_unsteady(point, values, awaited)

    def add_steady(self, batch: Batch) -> None:
        """Frames in which no reading is unsteady."""
        if (voltages := self._levels.follow_steady(batch.point, batch.values, batch.by_reading(batch.t))).size:
            self._keep(batch.only(voltages), batch.received.item(-1), voltages.size + _MESSAGE_OVERHEAD * batch.t.size)

    def _triggered(self, block: _Block, received: float, outside: Bools) -> bool:
        """False for a straggler whose event is already closed."""
        during, level = block.t[outside.any(axis=1)], np.abs(block.value)
        first_t, last_t = float(during[0]), float(during[-1])
        if any(first_t <= end + 1e-3 and last_t >= start - _RAMP_S for start, end in self._closed):
            self.late += 1
            return False
        if self._open is None:
            after_t = self._closed[-1][1] if self._closed else -math.inf
            low, high = self._levels.low.copy(), self._levels.high.copy()
            self._open = Capture(received, 0.0, low, high, after_t=after_t)
        capture, live = self._open, bool((outside & ~(level < INTERRUPTION_PU).all(axis=1, keepdims=True)).any())
        capture.first_t, capture.last_t = min(capture.first_t, first_t), max(capture.last_t, last_t)
        capture.live = received if live else max(capture.live, capture.opened)
        # What is dead may stay so, and the fault that tripped it must not wait for long.
        until = min(received, capture.live + _DEAD_TIME_S, capture.opened + LONG_S + 1)
        capture.closes = max(capture.closes, until + self._settings.wait_s)
        if live:
            sudden = block.is_report or bool(self._levels.was_normal[block.meter].any())
            self._disturb(Disturbance(first_t - _RAMP_S, last_t + _RAMP_S, sudden), capture)
        return True

    def _disturb(self, new: Disturbance, capture: Capture) -> None:
        if self.disturbances:
            last = self.disturbances[-1]
            if last.end_t >= capture.first_t and new.start_t < last.end_t + 1.1 and new.end_t > last.start_t:
                self.disturbances.pop()
                new = Disturbance(min(last.start_t, new.start_t), max(last.end_t, new.end_t), last.sudden or new.sudden)
            elif last.end_t >= capture.first_t and abs(last.end_t - last.start_t - _TRANSIENT_S) < 1e-3:
                return
        self.disturbances.append(new._replace(end_t=min(new.end_t, new.start_t + _TRANSIENT_S)))

    def _keep(self, frame: Frame | Batch, received: float, samples: int) -> None:
        heard, capture = self._heard, self._open
        heard.append((received, frame, samples + _FRAME_OVERHEAD))
        self._samples += samples + _FRAME_OVERHEAD
        oldest = (capture.opened if capture else received) - _TRANSIENT_S - self._settings.wait_s
        while heard and (heard[0][0] < oldest or (self._samples > _MOST_SAMPLES and not capture)):
            self._samples -= heard.popleft()[2]
        if capture and self._samples > _MOST_SAMPLES:
            capture.closes = received

    def advance(self, now: float) -> Capture | None:
        """The open capture, once its time is up."""
        capture = self._open
        if capture is None or now < capture.closes:
            return None
        capture.heard, self._open = [frame for _, frame, _ in self._heard], None
        capture.since = capture.opened - _TRANSIENT_S - self._settings.wait_s
        self._closed.append((max(capture.first_t, capture.last_t - 2 * LONG_S), capture.last_t))
        if (still := self._levels.accept()).any():
            self._unended = [*self._unended[-20:], (capture.first_t, still)]
        return capture


def _meter_of(meters: Voltmeters) -> Ints:
    """By point: its voltmeter, or -1."""
    meter_of = np.full(meters.point_count, -1)
    meter_of[meters.point] = np.arange(meters.point.size)
    return meter_of


def traces_of(capture: Capture, meters: Voltmeters, hysteresis_pu: float) -> list[Trace]:
    """One for each voltmeter that was heard. An event report overrides the same meter's samples during it."""
    heard: dict[int, list[tuple[_Block, int]]] = {}
    meter_of, to_nominal = _meter_of(meters), meters.to_pu / meters.nominal_pu
    parts_heard = (own.frames(capture.since) if isinstance(own, Batch) else [own] for own in capture.heard)
    for frame in chain.from_iterable(parts_heard):
        (times, samples), own = frame.series(), meter_of[frame.point]
        found = own[own >= 0]
        block = _Block(frame.device, times, found, samples[:, own >= 0] * to_nominal[found], bool(frame.duration_s))
        for column, meter in enumerate(block.meter.tolist()):
            heard.setdefault(meter, []).append((block, column))
    traces = []
    for meter, parts in heard.items():
        plain = [(block.t, block.value[:, column]) for block, column in parts if not block.is_report]
        t, value = (np.concatenate([np.zeros(0), *(part[k] for part in plain)]) for k in (0, 1))
        for block, column in parts:
            if block.is_report and not np.isnan(block.value[0, column]):
                kept = (t < block.t[0]) | (t > block.t[-1])
                t = np.concatenate([t[kept], block.t])
                value = np.concatenate([value[kept], block.value[:-1, column], [1.0]])
        t, first = np.unique(t, return_index=True)
        # An earlier event's samples, and a level that was already standing, are not this event's.
        new = (t > capture.after_t) | (capture.first_t <= capture.after_t)
        low, high, device = float(capture.low[meter]), float(capture.high[meter]), parts[-1][0].device
        value = value[first][new].astype(complex)
        traces.append(Trace(meter, device, meters.phases[meter], t[new].real, value, low, high, hysteresis_pu))
    return traces
