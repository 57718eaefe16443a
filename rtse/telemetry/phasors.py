"""A window's stream of synchrophasors, reduced to one phasor a point."""

import math

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.numerics.jit import inlined, short_kernel

_SAME_INSTANT_S = 1e-5  # above the rounding of a time stamp, and far below a frame's period
_SAME_HARMONIC_S = 2e-3  # in which order 25 turns a degree, at 0.05 Hz off nominal


def medians(point: Ints, samples: Floats) -> tuple[Ints, Floats]:
    """The distinct points, and the median of each one's samples."""
    order = np.lexsort((samples, point))
    points, first, count = np.unique(point[order], return_index=True, return_counts=True)
    ranked = samples[order]
    return points, (ranked[first + (count - 1) // 2] + ranked[first + count // 2]) / 2


def fullest_instant(t: Floats) -> Bools:
    """The samples, of those in time order, of the latest instant that has the most. Others have turned since."""
    first = np.searchsorted(t, t - _SAME_HARMONIC_S)
    last = t.size - 1 - int((np.arange(t.size) - first)[::-1].argmax())
    return (t >= t[first[last]]) & (t <= t[last])  # type: ignore[no-any-return]


class PhasorReducer:
    """Off nominal frequency all angles turn together, so each instant is first turned back to a common angle."""

    def __init__(self, steady: Bools, already_referred: bool) -> None:
        self._steady = steady  # the points to measure the turning by: voltages, if there are any
        self._already_referred = already_referred
        self._last_t = np.full(steady.size, np.nan)
        self._last = np.zeros(steady.size, complex)
        self.slip_rad_s = np.nan

    @classmethod
    def warm_up(cls) -> None:
        """Have the kernels compiled or loaded."""
        cls(np.ones(1, bool), False).reduce(np.arange(2.0), np.zeros(2, int), *np.ones((2, 2), complex))

    def reduce(self, t: Floats, point: Ints, samples: Complexes, readings: Complexes) -> None:
        """From samples in time order, which it spoils, write each point's median phasor into `readings`."""
        if not self._already_referred:
            self.slip_rad_s = _slip(t, point, samples, self._steady, self._last_t, self._last, self.slip_rad_s)
        if t[0] == t[-1]:  # a window for each frame
            readings[point] = samples
            return
        if not self._already_referred:
            _turn_back(t, point, samples, self._steady, np.zeros(readings.size, complex), self.slip_rad_s)
        _median_phasors(point, samples, np.argsort(point), readings)


@inlined
def _size(value: complex) -> float:
    return math.sqrt(value.real**2 + value.imag**2)


@inlined
def _angle(value: complex) -> float:
    return math.atan2(value.imag, value.real)


@short_kernel
def _median(values: Floats, count: int) -> float:
    """Of the first `count`, which it reorders, by Hoare's selection."""
    low, high, middle = 0, count - 1, count // 2
    while low < high:
        pivot, left, right = values[middle], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low, high = left if right < middle else low, right if middle < left else high
    below = values[middle] if count % 2 else values[0]
    for k in range(middle):
        below = values[k] if values[k] > below else below
    return (below + values[middle]) / 2  # type: ignore[no-any-return]


@short_kernel
def _slip(
    t: Floats, point: Ints, samples: Complexes, steady: Bools, last_t: Floats, last: Complexes, slip_rad_s: float
) -> float:
    """The median rate at which the points have turned since their last samples; `slip_rad_s` if none tells."""
    rates, count = np.empty(t.size), 0
    for k in range(t.size):
        p = point[k]
        if steady[p]:
            elapsed_s, turned = t[k] - last_t[p], samples[k] * last[p].conjugate()
            if _SAME_INSTANT_S < elapsed_s < 5 and turned != 0:
                rates[count] = _angle(turned) / elapsed_s
                count += 1
            last_t[p], last[p] = t[k], samples[k]
    return _median(rates, count) if count else slip_rad_s


@short_kernel
def _turn_back(t: Floats, point: Ints, samples: Complexes, steady: Bools, first: Complexes, slip_rad_s: float) -> None:
    """`first` is room for each point's first sample."""
    angles, turn_rad, last_t, start = np.empty(t.size), 0.0, t[0], 0
    while start < t.size:
        end, count, centre = start + 1, 0, 0j
        while end < t.size and t[end] - t[end - 1] <= _SAME_INSTANT_S:
            end += 1
        for k in range(start, end):
            # A dead bus's angle is noise; it must not outvote the live ones.
            if _size(samples[k]) > 0.5 * _size(first[point[k]]) > 0:
                turned = samples[k] * first[point[k]].conjugate()
                angles[count], centre, count = _angle(turned), centre + turned * (1 / _size(turned)), count + 1
        if count:
            turn_rad = _median_angle(angles, count, centre)
        elif not math.isnan(slip_rad_s):  # no point in common with an earlier instant
            turn_rad += slip_rad_s * (t[start] - last_t)
        back = complex(math.cos(turn_rad), -math.sin(turn_rad))
        for k in range(start, end):
            samples[k] *= back
            if steady[point[k]] and first[point[k]] == 0:
                first[point[k]] = samples[k]
        last_t, start = t[start], end


@short_kernel
def _median_angle(angles_rad: Floats, count: int, centre: complex) -> float:
    """Taken about the direction `centre`, so that the cut at 180 degrees does not part them."""
    centre_rad = _angle(centre)
    for k in range(count):
        angles_rad[k] = angles_rad[k] - centre_rad - math.tau * np.rint((angles_rad[k] - centre_rad) / math.tau)
    return centre_rad + _median(angles_rad, count)


@short_kernel
def _median_phasors(point: Ints, samples: Complexes, by_point: Ints, readings: Complexes) -> None:
    sizes, angles, count, centre = np.empty(point.size), np.empty(point.size), 0, 0j
    for k in range(point.size):
        own, sample = point[by_point[k]], samples[by_point[k]]
        sizes[count], angles[count] = _size(sample), _angle(sample)
        centre += sample * (1 / sizes[count]) if sizes[count] else 1.0
        count += 1
        if k + 1 == point.size or point[by_point[k + 1]] != own:
            size, angle = _median(sizes, count), _median_angle(angles, count, centre)
            readings[own], count, centre = complex(size * math.cos(angle), size * math.sin(angle)), 0, 0j
