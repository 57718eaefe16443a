"""Frames aligned into windows by their own time stamps. No sockets and no wall clock: time comes in as arguments."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.numerics.ahead import compile_later
from rtse.numerics.jit import short_kernel
from rtse.telemetry.batches import Batch
from rtse.telemetry.clock import FieldClock
from rtse.telemetry.commands import CommandBook
from rtse.telemetry.devices import Device, Devices, DeviceSettings, RollCall
from rtse.telemetry.frames import Frame
from rtse.telemetry.held import HeldReadings
from rtse.telemetry.phasors import PhasorReducer, fullest_instant, medians
from rtse.telemetry.points import DISCRETE, PHASORS, Point
from rtse.telemetry.windows import Disturbance, Window, WindowSettings

_MOST_PENDING_READINGS = 5_000_000  # bounds the memory under a flood
_FRAME_OVERHEAD = 25  # the memory that a frame takes, in readings
_MOST_WINDOWS_AT_ONCE = 100  # a longer gap is a jump of the clock, and is passed over
_ROLL_CALL_S = 0.25  # shorter windows share one, since no device's silence is judged so finely
_NO_READINGS = np.zeros(0), np.zeros(0, np.int64), np.zeros(0, complex), 0


@short_kernel
def _in_step(
    t: Floats,
    received: Floats,
    first: Ints,
    point: Ints,
    streamed: Bools,
    start: int,
    earliest: float,
    before: float,
    open_t: float,
    offset_s: float,
    skew_s: float,
) -> int:
    for k in range(start, t.size):
        if not (earliest < received[k] < before and abs(t[k] - received[k] - offset_s) < skew_s):
            return k
        for reading in range(first[k], first[k + 1] if t[k] < open_t else 0):
            if not streamed[point[reading]]:
                return k
    return t.size


class Aligner:
    def __init__(
        self,
        points: Sequence[Point],
        settings: WindowSettings,
        standing: Floats,
        fixed_reference: bool,
        devices: Sequence[DeviceSettings] = (),
    ) -> None:
        """`standing` holds each status and tap as the model has it, with one entry a point."""
        self._settings, self._any_declared = settings, bool(devices)
        self._wait_s = settings.seconds / 4 if settings.wait_s is None else settings.wait_s
        # A stamp on a boundary may have been rounded down to the millisecond.
        self._rounding_s = min(1e-3, settings.seconds / 20)
        # One arrival time far ahead, as from a damaged recording, must not leave every later frame late.
        self._overrun_s = 2 * (settings.max_skew_s + settings.seconds) + self._wait_s
        self._clock, self.devices = FieldClock(settings.max_skew_s), Devices(devices, settings.stale_s)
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
        self._held = HeldReadings(self._discrete, settings.widen_s, settings.hold_s)
        self._next: int | None = None
        self._early: list[tuple[Device, Frame, float]] = []  # frames that came before the field's time was known
        self._pending: dict[int, list[tuple[Floats, Ints, Complexes, int]]] = {}  # the last is their memory
        self._pending_readings = 0
        self.readings: Counter[str] = Counter()
        self.skipped_windows = 0
        self.commands = CommandBook()
        self._called_t, self._roll_call, self._alive_t = -math.inf, RollCall({}, {}, {}, True), np.zeros(0)
        self.closed_t = -math.inf  # the end of the last window

    def restore(self, point: Ints, settings: Floats, silent: Mapping[str, bool], now: float) -> None:
        """Statuses and taps from before a restart; and the devices, each with whether it was stale."""
        self._held.values[point] = self._standing[point] = settings
        for name, is_offline in silent.items():
            if device := self.devices.named(name):
                device.heard, device.is_expected, device.is_offline = now, True, is_offline

    def held_by_exception(self) -> dict[str, tuple[Ints, Floats]]:
        """By device, the points and values that it will not send again until they change."""
        held, found = self._held, {}
        for device in self.devices.known:
            if device.settings.reporting == "exception":
                own = np.flatnonzero((held.sender == device.number) & ~self._discrete & ~np.isnan(held.values))
                found[device.name] = own, held.values.real[own]
        return found

    def field_time(self, now: float) -> float:
        return now + self._clock.offset_s

    def _index(self, t: float) -> int:
        return math.floor((t + self._rounding_s) / self._settings.seconds)

    def start(self, now: float) -> None:
        """Begin the windows even if no frame has told the time, so that silence is reported."""
        if self._next is None:
            self._begin(self._index(self.field_time(now)))

    def finish(self) -> None:
        """No more frames will come. If none has told the time, the newest must."""
        if self._next is None and self._early:
            _, frame, received = max(self._early, key=lambda early: early[1].t)
            self._clock.jump(frame.t - received)
            self._begin(self._index(frame.t))

    def _begin(self, index: int) -> None:
        early, self._early, self._pending_readings = self._early, [], 0
        self._next = min([index, *(self._index(frame.t) for _, frame, at in early if self._is_on_time(frame.t, at))])
        for device, frame, received in early:
            if self._clock.agrees(frame.t, received) or frame.t < self.field_time(received):
                device.skew_s = 0.0
                self._file(device, frame, self._clock.agrees(frame.t, received))

    @property
    def deadline(self) -> float:
        """The arrival time at which the open window closes."""
        return math.inf if self._next is None else self._deadline_of(self._next)

    @property
    def last_deadline(self) -> float:
        """That of the last window with a frame in it, or -inf if none is waiting."""
        return self._deadline_of(max(self._pending, default=-math.inf))

    def _deadline_of(self, index: float) -> float:
        return (index + 1) * self._settings.seconds + self._wait_s - self._clock.offset_s

    def _is_on_time(self, t: float, received: float) -> bool:
        return self._clock.agrees(t, received) and received < self._deadline_of(self._index(t))

    def add(self, frame: Frame, received: float) -> str:
        """File a frame, and say what became of it: accepted, late, future, overflow, or empty for a heartbeat."""
        # Only a device that has sent readings can have a heartbeat, or made-up topics would fill the roll.
        device = self.devices.by_name.get(frame.device) or (
            self.devices.named(frame.device) if frame.point.size else None
        )
        if device is None or self._pending_readings > _MOST_PENDING_READINGS:
            return "overflow" if frame.point.size else "empty"
        clock, jumps, advancing = self._clock, self._clock.jumps, False
        is_average = device.settings.reporting == "interval"
        if is_average:
            device.note_delivery(frame.t, received)
        elif frame.topic:
            advancing = clock.observe(device, frame.topic, frame.t, received)
        agrees = clock.agrees(frame.t, received)
        if not frame.is_retained:
            device.is_expected |= agrees or advancing or is_average or device.skew_s > 0 or device.heard > -math.inf
            device.heard, device.is_offline = received, frame.offline
            if not frame.point.size:
                device.note_heartbeat(received)
        if self._next is None:
            if is_average or frame.is_retained or not (self._is_on_time(frame.t, received) or (agrees and advancing)):
                self._early.append((device, frame, received))
                self._pending_readings += frame.point.size + _FRAME_OVERHEAD
                return "accepted" if frame.point.size else "empty"
            self._begin(self._index(frame.t))
        elif not agrees and frame.t > self.field_time(received):
            return "future"
        elif clock.jumps != jumps or (agrees and self._deadline_of(self._next) - received > self._overrun_s):
            self._rebase(self._index(frame.t))
        return self._file(device, frame, agrees)

    def _file(self, device: Device, frame: Frame, agrees: bool) -> str:
        """`agrees` says that its stamp is near the field's time."""
        assert self._next is not None
        index, point, values = self._index(frame.t), frame.point, frame.values
        if not point.size:
            return "empty"
        repeated, out_of_order = self._held.note(device, point, frame.t, agrees and not frame.is_retained)
        late = index < self._next and device.settings.reporting != "interval"
        if repeated or out_of_order or index < self._next:
            self.readings.update(duplicate=repeated, out_of_order=out_of_order, late=(point.size - repeated) * late)
            # A late reading can still be the newest of its point, and be held. A stream's sample has missed its window.
            kept = ~self._held.repeated[point] & ~(self._streamed[point] & (index < self._next))
            point, values = point[kept], values[kept]
        self._hold(max(index, self._next), np.full(point.size, frame.t), point, values, 1)
        return "late" if late else "accepted"

    def _hold(self, index: int, t: Floats, point: Ints, values: Complexes, frames: int) -> None:
        memory = point.size + _FRAME_OVERHEAD * frames
        self._pending.setdefault(index, []).append((t, point, values, memory))
        self._pending_readings += memory

    def in_step(self, batch: Batch, start: int, before: float) -> int:
        """Where the frames from `start` end that agree with the field's time, and came before then and any closing.

        One that is late counts only if it has nothing to be held, as a PMU's has not.
        """
        if self._next is None or self._pending_readings + batch.point.size > _MOST_PENDING_READINGS // 2:
            return start
        if (device := self.devices.by_name.get(batch.device[start])) is None or device.lead_s is None:
            return start
        deadline, offset_s, skew_s = self.deadline, self._clock.offset_s, self._settings.max_skew_s - self._rounding_s
        # With a margin, so that `add` alone decides what is on an edge.
        open_t = self._next * self._settings.seconds - self._rounding_s / 2
        return _in_step(
            batch.t,
            batch.received,
            batch.first,
            batch.point,
            self._streamed,
            start,
            deadline - self._overrun_s,
            min(deadline, before),
            open_t,
            offset_s,
            skew_s,
        )

    def add_batch(self, batch: Batch) -> tuple[Batch, Bools]:
        """File frames that are `in_step` as `add` would, up to one whose device has no say in that.

        Returns them, and which were late.
        """
        assert self._next is not None
        by_name, observe, devices = self.devices.by_name, self._clock.observe, []
        frames = zip(batch.device, batch.topic, batch.t.tolist(), batch.received.tolist(), strict=True)
        for name, topic, t, received in frames:
            if (device := by_name.get(name)) is None or device.lead_s is None:
                break
            observe(device, topic, t, received)
            device.heard, device.is_offline = received, False
            devices.append(device)
        batch = batch if len(devices) == batch.t.size else batch.part(0, len(devices))
        index = np.floor((batch.t + self._rounding_s) / self._settings.seconds)
        is_late, indices = index < self._next, set(index.tolist())
        repeated, out_of_order = self._held.note_batch(devices, batch)
        if out_of_order or repeated.any() or min(indices, default=math.inf) < self._next:
            late = int((np.diff(batch.first) - repeated) @ is_late)
            self.readings.update(duplicate=int(repeated.sum()), out_of_order=out_of_order, late=late)
        t = batch.by_reading(batch.t)
        for own in indices:
            if own >= self._next:
                chosen = batch.by_reading(index == own) if len(indices) > 1 else slice(None)
                self._hold(int(own), t[chosen], batch.point[chosen], batch.values[chosen], len(devices) // len(indices))
        return batch, is_late

    def _rebase(self, index: int) -> None:
        """The field's time has jumped: keep the statuses that were waiting, and begin again at this window."""
        for waiting in sorted(self._pending):
            self._take_settings(*self._gather(waiting))
        self._held.forget()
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
        stamps, points, values, memory = zip(_NO_READINGS, *self._pending.pop(index, []), strict=True)
        t, point = np.concatenate(stamps), np.concatenate(points)
        self._pending_readings -= sum(memory)
        order = t.argsort(kind="stable")
        order = order[self._held.first_of_each(t[order], point[order])]
        return t[order], point[order], np.concatenate(values)[order]

    def _take_settings(self, t: Floats, point: Ints, values: Complexes) -> float:
        """Statuses and taps never expire: one of bad quality leaves the last good one standing.

        Returns when the last of them changed, or -inf.
        """
        usable, switched_t = self._discrete[point] & ~np.isnan(values) & (t >= self._held.stamp_t[point]), -math.inf
        if not usable.any():
            return switched_t
        t, point, values = t[usable], point[usable], values[usable]
        moved = point[np.abs(values.real - self._standing[point]) > 1e-6]
        for k in np.flatnonzero(np.isin(point, moved)) if moved.size else ():
            if values[k].real != self._standing[point[k]]:
                self._standing[point[k]], switched_t = values[k].real, t[k]
        self._held.take(t, point, values)
        return switched_t

    def _outside_events(self, index: int, t: Floats, point: Ints) -> Bools:
        """The analogue readings that were not taken during a sag or swell. Held ones that were are dropped."""
        settings, held, steady = self._settings, self._held, ~self._discrete[point]
        for start_t, end_t, sudden in self.disturbances:
            if end_t > (index - 1) * settings.seconds - settings.hold_s:
                affected = ~self._discrete & (self._is_pq | sudden)
                faulted = steady & affected[point] & (t >= start_t) & (t <= end_t)
                self.readings["during_event"] += int(faulted.sum())
                steady &= ~faulted
                # A report of the event can come after a reading that was taken in it.
                held.values[affected & (held.stamp_t >= start_t) & (held.stamp_t <= end_t)] = np.nan
        return steady

    def _close(self, index: int) -> Window:
        start_t, end_t = index * self._settings.seconds, round((index + 1) * self._settings.seconds, 6)
        t, point, values = self._gather(index)
        switched_t, steady = self._take_settings(t, point, values), self._outside_events(index, t, point)
        scanned = steady & ~self._streamed[point]
        self._held.take(t[scanned], point[scanned], values[scanned])
        offset_s, known = self._clock.offset_s, self.devices.known
        if abs(end_t - self._called_t) >= _ROLL_CALL_S or len(known) > self._alive_t.size:
            self._call_roll(end_t)
        readings, sigma_scale, timing = self._held.as_of(start_t, end_t, known, self._alive_t, self._any_declared)
        renewed = np.zeros(readings.size, bool)
        renewed[point[steady]] = True

        # The samples of a stream are blended, so those from before a switching must go if there are any after it.
        streamed = steady & self._streamed[point] & ~np.isnan(values)
        if (after := streamed & (t >= switched_t)).any():
            self.readings["before_switching"] += int(streamed.sum() - after.sum())
            streamed = after
        timing.stamp_t[point[streamed]] = timing.known_t[point[streamed]] = t[streamed]
        slip_rad_s = self._reduce(t[streamed], point[streamed], values[streamed], readings)
        offsets, commands, self.closed_t = (offset_s, slip_rad_s / math.tau), self.commands.at(end_t - offset_s), end_t
        return Window(end_t, readings, sigma_scale, renewed, timing, known, self._roll_call, *offsets, commands)

    def _call_roll(self, end_t: float) -> None:
        devices, deadline = self.devices, self.deadline
        self._called_t, self._roll_call = end_t, devices.roll_call(deadline, self._clock.offset_s)
        self._alive_t = np.array([self._last_alive_t(device, self._roll_call) for device in devices.known])
        for name in self._roll_call.stale:
            if deadline - devices.by_name[name].heard > self._settings.stale_s:
                self._clock.withdraw(devices.by_name[name])
        self._clock.recount()

    def _last_alive_t(self, device: Device, roll_call: RollCall) -> float:
        """Silence is news from a device that reports by exception, until it is stale."""
        if device.settings.reporting == "exception" and device.is_expected and device.name not in roll_call.stale:
            return math.inf
        return self.field_time(device.heard) if device.is_expected else -math.inf

    def _reduce(self, t: Floats, point: Ints, values: Complexes, readings: Complexes) -> float:
        """Write one reading for each point of these samples. Returns how fast the phasors turn, in rad/s."""
        if (harmonic := self._harmonic[point]).any():
            fullest = fullest_instant(t[harmonic])
            readings[point[harmonic][fullest]] = values[harmonic][fullest]
        if (scalars := ~harmonic & ~self._phasor[point]).any():
            points, median = medians(point[scalars], values.real[scalars])
            readings[points] = median
        if not (phasors := self._phasor[point]).any():
            return math.nan
        self._reducer.reduce(t[phasors], point[phasors], values[phasors], readings)
        return self._reducer.slip_rad_s


compile_later(_in_step)
