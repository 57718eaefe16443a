"""Each point's newest reading, who sent it, and for how long it stands."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.numerics.ahead import compile_later
from rtse.numerics.jit import short_kernel
from rtse.telemetry.batches import Batch
from rtse.telemetry.devices import PERIODS_MISSED, Device, learnt_period_s

_REPORTING_S = 2.0  # what a device that reports by exception may take to notice a change, and to send it
_LONGEST_AVERAGE_S = 2 * 86400.0  # an older interval says no more of a load than the model does


class Timing(NamedTuple):
    """By point. Times are the field's, and -inf where there has been no reading."""

    stamp_t: Floats
    known_t: Floats  # when the reading was last known to hold: later than its stamp, if it is sent by exception
    deadband: Floats  # as a share of the reading
    interval_s: Floats  # over which it is an average; 0 if it is none
    sender: Ints  # the device's number, or -1


@short_kernel
def _note_stamps(
    newest_t: Floats, period_s: Floats, sender: Ints, point: Ints, t: float, device: int, repeated: Bools
) -> tuple[int, int, float]:
    """How many readings are repeats, which are also marked; how many are out of order; and their shortest period."""
    repeats = behind = 0
    shortest_s = np.inf
    for k in point:
        gap_s = t - newest_t[k]
        repeated[k] = gap_s == 0
        repeats += repeated[k]
        behind += gap_s < 0
        if gap_s > 0:
            newest_t[k], sender[k] = t, device
            if gap_s < np.inf:
                period_s[k] = learnt_period_s(period_s[k], gap_s)
                shortest_s = min(shortest_s, period_s[k])
    return repeats, behind, shortest_s


@short_kernel
def _note_batch(
    newest_t: Floats, period_s: Floats, sender: Ints, first: Ints, point: Ints, t: Floats, device: Ints, repeated: Bools
) -> tuple[Ints, int, Floats]:
    repeats, behind, shortest_s = np.empty(t.size, np.int64), 0, np.empty(t.size)
    for k in range(t.size):
        found = _note_stamps(newest_t, period_s, sender, point[first[k] : first[k + 1]], t[k], device[k], repeated)
        repeats[k], behind, shortest_s[k] = found[0], behind + found[1], found[2]
    return repeats, behind, shortest_s


@short_kernel
def _first_of_each(t: Floats, point: Ints, seen_t: Floats) -> Bools:
    first = np.empty(t.size, np.bool_)
    for k in range(t.size):
        first[k], seen_t[point[k]] = seen_t[point[k]] != t[k], t[k]
    for k in range(t.size):
        seen_t[point[k]] = np.nan
    return first


class HeldReadings:
    def __init__(self, discrete: Bools, widen_s: float, hold_s: float) -> None:
        self._discrete, self._widen_s, self._hold_s = discrete, widen_s, hold_s
        self.values = np.full(discrete.size, np.nan, complex)
        self.sender = np.full(discrete.size, -1)
        self.repeated = np.zeros(discrete.size, bool)  # as of the last frame noted
        self._period_s, self._zeros = np.zeros(discrete.size), np.zeros(discrete.size)
        self._seen_t = np.full(discrete.size, np.nan)
        self.forget()

    def forget(self) -> None:
        """Every time stamp, and every reading but the statuses and taps."""
        self.values[~self._discrete] = np.nan
        self.stamp_t = np.full(self.values.size, -np.inf)
        self._newest_t = np.full(self.values.size, -np.inf)

    def note(self, device: Device, point: Ints, t: float, is_current: bool) -> tuple[int, int]:
        """Count a frame's repeated and out-of-order readings, and learn the period of its scan."""
        if not is_current:  # the gap after an old frame is no period
            self.repeated[point] = self.stamp_t[point] == t
            self.sender[point[self.sender[point] < 0]] = device.number
            return int(self.repeated[point].sum()), int((self._newest_t[point] > t).sum())
        repeats, behind, period_s = _note_stamps(
            self._newest_t, self._period_s, self.sender, point, t, device.number, self.repeated
        )
        device.note_scan(period_s)
        return repeats, behind

    def note_batch(self, devices: Sequence[Device], batch: Batch) -> tuple[Ints, int]:
        """The same, for frames that are all current. The repeated readings are counted by frame."""
        numbers = np.array([device.number for device in devices], np.int64)
        repeats, behind, periods_s = _note_batch(
            self._newest_t, self._period_s, self.sender, batch.first, batch.point, batch.t, numbers, self.repeated
        )
        for device, period_s in zip(devices, periods_s.tolist(), strict=True):
            device.note_scan(period_s)
        return repeats, behind

    def first_of_each(self, t: Floats, point: Ints) -> Bools:
        """Of readings in time order, those that do not repeat an earlier one's time and point."""
        return _first_of_each(t, point, self._seen_t)

    def take(self, t: Floats, point: Ints, values: Complexes) -> None:
        """Readings in time order. Each is held unless a newer one is."""
        newer = t >= self.stamp_t[point]
        self.values[point[newer]], self.stamp_t[point[newer]] = values[newer], t[newer]

    def as_of(
        self, start_t: float, end_t: float, devices: Sequence[Device], alive_t: Floats, any_declared: bool
    ) -> tuple[Complexes, Floats, Timing]:
        """The readings that still stand in a window, the factors on their sigmas, and their timing.

        `alive_t` has, by device, the last time at which it is known to have been working.
        """
        known_t, deadband, interval_s = self.stamp_t.copy(), self._zeros, self._zeros
        hold_s, stands = PERIODS_MISSED * self._period_s, self._discrete
        if any_declared:
            rows = [(d.settings.deadband, d.settings.period_s or 0, d.cycle_s()) for d in devices]
            deadband, period_s, cycle_s = (column[self.sender] for column in np.array([*rows, (0.0, 0.0, 0.0)]).T)
            reporting = np.array([*(d.settings.reporting for d in devices), "scan"])
            by_exception, is_average = ((reporting == word)[self.sender] for word in ("exception", "interval"))
            interval_s = np.where(period_s > 0, period_s, cycle_s) * is_average
            hold_s = np.where(period_s > 0, PERIODS_MISSED * period_s, hold_s) * ~by_exception
            hold_s[is_average], stands = _LONGEST_AVERAGE_S, stands | by_exception
        # A status, or a value sent by exception, stands for as long as its device is alive.
        standing = np.flatnonzero(stands)
        alive_t = np.minimum(np.append(alive_t, -np.inf)[self.sender[standing]], end_t - _REPORTING_S)
        known_t[standing] = np.maximum(known_t[standing], alive_t)
        age_s = np.maximum(start_t - known_t, 0)
        age_s[standing] = np.maximum(age_s[standing] - _REPORTING_S, 0)
        expired = ~self._discrete & (age_s > np.maximum(hold_s, self._hold_s))
        self.values[expired] = np.nan
        as_sent = expired | self._discrete | (interval_s > 0)
        sigma_scale = np.where(as_sent, 1, np.sqrt(1 + (age_s / self._widen_s) ** 2))
        timing = Timing(self.stamp_t.copy(), known_t, deadband, interval_s, self.sender.copy())
        return self.values.copy(), sigma_scale, timing


compile_later(_note_batch)
