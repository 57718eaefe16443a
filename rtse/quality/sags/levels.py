"""Each voltmeter's level, and the thresholds that it is held to. Every frame comes through here."""

from typing import Annotated

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.numerics.ahead import compile_later
from rtse.numerics.jit import inlined, short_kernel
from rtse.quality.sags.standards import INTERRUPTION_PU, LONG_S

_FURTHER_PU = 0.1  # a voltage that stays beyond a threshold must move so much further to trigger again
_LOW, _HIGH, _LAST, _LAST_T, _TO_NOMINAL = range(5)
_OUTSIDE, _WAS_NORMAL, _IS_NORMAL = range(3)
_Table = Annotated[Floats, 2]
_Flags = Annotated[Bools, 2]


class Levels:
    """`meter_of` has an entry a point: its voltmeter, or -1."""

    def __init__(self, meter_of: Ints, to_nominal: Floats, sag_pu: float, swell_pu: float, margin_pu: float) -> None:
        self._meter_of, self._limits = meter_of, (float(sag_pu), float(swell_pu), float(margin_pu))
        self._table = np.array(np.broadcast_arrays(sag_pu, swell_pu, np.nan, -np.inf, to_nominal))
        self._flags = np.zeros((3, to_nominal.size), bool)
        self.low, self.high, self.was_normal = self._table[_LOW], self._table[_HIGH], self._flags[_WAS_NORMAL]

    def sift(self, point: Ints, samples: Complexes, is_report: bool) -> tuple[Ints, Complexes, Bools, bool]:
        """A frame's voltmeters, their samples in units of nominal, which are beyond a threshold, and if any is."""
        return _sift(self._table, self._flags, self._meter_of, self._limits[2], point, samples, is_report)

    def first_unsteady(self, point: Ints, values: Complexes, needs_a_look: Bools) -> int:
        """The first of these readings that is beyond a threshold, would move one, or is of a voltmeter so marked."""
        return _first_unsteady(self._table, self._flags, self._meter_of, *self._limits, point, values, needs_a_look)

    def follow_steady(self, point: Ints, values: Complexes, t: Floats) -> Ints:
        """Take note of readings of which none is unsteady, each with its time. Returns those of voltmeters."""
        return _follow_steady(self._table, self._flags, self._meter_of, *self._limits, point, values, t)

    def follow(self, meter: Ints, t: Floats, value: Complexes, outside: Bools, is_report: bool) -> None:
        _follow(self._table, self._flags, *self._limits, meter, t, value, outside, is_report)

    def is_back(self, meter: Ints, t: float) -> Bools:
        """Which of these were heard to be normal at that time."""
        return self._flags[_IS_NORMAL, meter] & (self._table[_LAST_T, meter] == t)  # type: ignore[no-any-return]

    def accept(self) -> Bools:
        """Take the levels that are still beyond a threshold as how things stand, and say which they are."""
        still, last = self._flags[_OUTSIDE].copy(), self._table[_LAST]
        np.copyto(self.low, np.minimum(last - _FURTHER_PU, self._limits[0]), where=still & (last < 1))
        np.copyto(self.high, last + _FURTHER_PU, where=still & (last > 1))
        self._flags[_OUTSIDE] = False
        return still  # type: ignore[no-any-return]


@short_kernel
def _sift(
    table: _Table, flags: _Flags, meter_of: Ints, margin_pu: float, point: Ints, samples: Complexes, is_report: bool
) -> tuple[Ints, Complexes, Bools, bool]:
    column, count = np.empty(point.size, np.int64), 0
    for k in range(point.size):
        column[count] = k
        count += meter_of[point[k]] >= 0
    meter, shape = np.empty(count, np.int64), (samples.shape[0], count)
    value, outside = np.empty(shape, np.complex128), np.empty(shape, np.bool_)
    all_dead, any_outside = not is_report, False
    for k in range(count):
        meter[k] = meter_of[point[column[k]]]
        for j in range(shape[0]):
            value[j, k] = samples[j, column[k]] * table[_TO_NOMINAL, meter[k]]
        all_dead &= abs(value[0, k]) < INTERRUPTION_PU
    for k in range(count):
        m = meter[k]
        if all_dead and np.isnan(table[_LAST, m]):  # a meter that has never shown a voltage has not lost one
            table[_LOW, m] = -1
        for j in range(shape[0]):
            outside[j, k] = _is_outside(table, flags, margin_pu, m, abs(value[j, k]))
            any_outside |= outside[j, k]
    return meter, value, outside, any_outside


@short_kernel
def _follow(
    table: _Table,
    flags: _Flags,
    sag_pu: float,
    swell_pu: float,
    margin_pu: float,
    meter: Ints,
    t: Floats,
    value: Complexes,
    outside: Bools,
    is_report: bool,
) -> None:
    for k in range(meter.size):
        _note(table, flags, sag_pu, swell_pu, margin_pu, meter[k], t[-1], abs(value[-1, k]), outside[-1, k], is_report)


@short_kernel
def _first_unsteady(
    table: _Table,
    flags: _Flags,
    meter_of: Ints,
    sag_pu: float,
    swell_pu: float,
    margin_pu: float,
    point: Ints,
    values: Complexes,
    needs_a_look: Bools,
) -> int:
    for k in range(point.size):
        m = meter_of[point[k]]
        if m >= 0:
            level = abs(values[k] * table[_TO_NOMINAL, m])
            is_back = sag_pu <= level <= swell_pu and (table[_LOW, m] != sag_pu or table[_HIGH, m] != swell_pu)
            if needs_a_look[m] or is_back or _is_outside(table, flags, margin_pu, m, level):
                return k
    return point.size


@short_kernel
def _follow_steady(
    table: _Table,
    flags: _Flags,
    meter_of: Ints,
    sag_pu: float,
    swell_pu: float,
    margin_pu: float,
    point: Ints,
    values: Complexes,
    t: Floats,
) -> Ints:
    found, count = np.empty(point.size, np.int64), 0
    for k in range(point.size):
        m = meter_of[point[k]]
        if m >= 0:
            level = abs(values[k] * table[_TO_NOMINAL, m])
            _note(table, flags, sag_pu, swell_pu, margin_pu, m, t[k], level, np.False_, np.False_)
            found[count], count = k, count + 1
    return found[:count]


@inlined
def _is_outside(table: _Table, flags: _Flags, margin_pu: float, m: int, level: float) -> bool:
    margin = margin_pu * flags[_OUTSIDE, m]
    return level < table[_LOW, m] + margin or level > table[_HIGH, m] - margin  # type: ignore[no-any-return]


@inlined
def _note(
    table: _Table,
    flags: _Flags,
    sag_pu: float,
    swell_pu: float,
    margin_pu: float,
    m: int,
    t: float,
    level: float,
    outside: bool | np.bool_,
    is_report: bool | np.bool_,
) -> None:
    behind_s = table[_LAST_T, m] - t  # far behind is a clock that was set back
    if 0 < behind_s <= LONG_S or np.isnan(level):
        return
    table[_LAST, m], table[_LAST_T, m] = 1.0 if is_report else level, t
    normal = flags[_IS_NORMAL, m] = sag_pu + margin_pu <= table[_LAST, m] <= swell_pu - margin_pu
    flags[_OUTSIDE, m] = outside and not normal
    flags[_WAS_NORMAL, m] |= not outside and table[_LOW, m] == sag_pu
    if normal:
        table[_LOW, m], table[_HIGH, m] = sag_pu, swell_pu


compile_later(_first_unsteady, _follow_steady)
