"""A window's stream of synchrophasors, reduced to one phasor a point."""

from itertools import pairwise

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints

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

    def reduce(self, t: Floats, point: Ints, samples: Complexes) -> tuple[Ints, Complexes]:
        """From samples in time order to the distinct points and their median phasors."""
        if not self._already_referred:
            self._measure_slip(t, point, samples)
        if t[0] == t[-1]:  # a window for each frame
            return point, samples
        if not self._already_referred:
            samples = self._turn_back(t, point, samples)
        points, magnitude = medians(point, np.abs(samples))
        centre = np.zeros(self._steady.size, complex)
        np.add.at(centre, point, np.exp(1j * np.angle(samples)))
        _, from_centre = medians(point, np.angle(samples * centre[point].conj()))
        return points, magnitude * np.exp(1j * (np.angle(centre[points]) + from_centre))

    def _measure_slip(self, t: Floats, point: Ints, samples: Complexes) -> None:
        order = np.argsort(point, kind="stable")
        order = order[self._steady[point[order]]]
        t, point, samples = t[order], point[order], samples[order]
        follows = np.append(False, point[1:] == point[:-1])[: point.size]
        elapsed_s = t - np.where(follows, np.roll(t, 1), self._last_t[point])
        turned = samples * np.where(follows, np.roll(samples, 1), self._last[point]).conj()
        usable = (elapsed_s > _SAME_INSTANT_S) & (elapsed_s < 5) & (turned != 0)
        if usable.any():
            self.slip_rad_s = float(np.median(np.angle(turned[usable]) / elapsed_s[usable]))
        self._last_t[point], self._last[point] = t, samples

    def _turn_back(self, t: Floats, point: Ints, samples: Complexes) -> Complexes:
        samples = samples.copy()
        first_seen = np.zeros(self._steady.size, complex)
        turn_rad, last_t = 0.0, t[0]
        for start, end in pairwise([0, *(np.flatnonzero(np.diff(t) > _SAME_INSTANT_S) + 1), t.size]):
            now, points = samples[start:end], point[start:end]
            turned = now * first_seen[points].conj()
            # A dead bus's angle is noise; it must not outvote the live ones.
            turned = turned[np.abs(now) > 0.5 * np.abs(first_seen[points])]
            if (turned := turned[turned != 0]).size:
                centre = np.exp(1j * np.angle(turned)).sum()
                turn_rad = float(np.angle(centre) + np.median(np.angle(turned * centre.conj())))
            else:  # no point in common with an earlier instant
                turn_rad += float(np.nan_to_num(self.slip_rad_s)) * (t[start] - last_t)
            now *= np.exp(-1j * turn_rad)
            new = self._steady[points] & (first_seen[points] == 0)
            first_seen[points[new]], last_t = now[new], t[start]
        return samples
