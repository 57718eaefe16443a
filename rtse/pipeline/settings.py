"""The statuses and taps as the frames report them, with their changes, so that an event can be given its topology."""

from collections import deque

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.estimation.measurements.switching import Switching
from rtse.numerics.ahead import compile_later
from rtse.numerics.jit import short_kernel
from rtse.telemetry.batches import Batch
from rtse.telemetry.frames import Frame

_MOST_CHANGES = 5000  # bounds the memory
_SET_BACK_S = 60.0  # a stamp so far behind the last one comes from a clock that was set back


class ReportedSettings:
    """`values` has one for each status and tap point, and `slot` has each point's place among those, or -1."""

    def __init__(self, switching: Switching, point_count: int) -> None:
        self._switching = switching
        self.values, self._stamp_t = np.full(switching.point.size, np.nan), np.full(switching.point.size, -np.inf)
        self.slot = np.full(point_count, -1)
        self.slot[switching.point] = np.arange(self.values.size)
        self.changes: deque[tuple[float, int, float]] = deque(maxlen=_MOST_CHANGES)  # when, which, and from what

    def screen(self, frame: Frame) -> tuple[Ints, Floats, Ints] | None:
        """Its statuses' and taps' slots and values, and the points of any that are impossible.

        Those are struck out of the frame, lest they displace the last good ones.
        """
        slots = self.slot[frame.point]
        if not (own := (slots >= 0).nonzero()[0]).size:
            return None
        own = own[~np.isnan(frame.values[own])]
        slots, values = slots[own], frame.values.real[own] + 0.0
        if values.tobytes() == self.values[slots].tobytes():
            return slots, values, own[:0]
        possible = self._switching.possible(values, slots)
        frame.values[own[~possible]] = np.nan
        return slots[possible], values[possible], frame.point[own[~possible]]

    def note(self, slots: Ints, values: Floats, t: float, is_on_time: bool) -> None:
        for slot, value in zip(slots.tolist(), values.tolist(), strict=True):
            if t >= (last_t := self._stamp_t.item(slot)) or (is_on_time and last_t > t + _SET_BACK_S):
                if value != (earlier := self.values.item(slot)):
                    self.changes.append((t, slot, earlier))
                    self.values[slot] = value
                self._stamp_t[slot] = t

    def first_news(self, batch: Batch, is_marked: Bools) -> int:
        """The first reading that is of a status or tap and no mere repeat, has no value, or is of a point so marked."""
        return _first_news(
            self.slot, self.values, self._stamp_t, is_marked, batch.first, batch.point, batch.values, batch.t
        )

    def confirm(self, batch: Batch) -> None:
        """Take note of frames that have no such news."""
        _confirm(self.slot, self._stamp_t, batch.first, batch.point, batch.t)


@short_kernel
def _first_news(
    slot: Ints,
    settings: Floats,
    stamp_t: Floats,
    is_marked: Bools,
    first: Ints,
    point: Ints,
    values: Complexes,
    t: Floats,
) -> int:
    for frame in range(t.size):
        for k in range(first[frame], first[frame + 1]):
            own, value = slot[point[k]], values[k].real
            if np.isnan(value) or is_marked[point[k]]:
                return k
            if own >= 0 and (value != settings[own] or stamp_t[own] > t[frame]):
                return k
    return point.size


@short_kernel
def _confirm(slot: Ints, stamp_t: Floats, first: Ints, point: Ints, t: Floats) -> None:
    for frame in range(t.size):
        for k in range(first[frame], first[frame + 1]):
            if slot[point[k]] >= 0:
                stamp_t[slot[point[k]]] = max(stamp_t[slot[point[k]]], t[frame])


compile_later(_first_news, _confirm)
