"""Bounds on phasors that depend smoothly on a few parameters, each within a range.

They are expanded to second order about the middle. The first order is kept as it is, so that effects which cancel do
not add up; the rest becomes a disc around each phasor.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from rtse.arrays import Complexes, Floats
from rtse.quality.harmonics.indices import percent_of, rms

_MARGIN = 1.25  # on the second order, for the third
_CORNERS = 8  # random corners of the ranges, beside the two extreme ones


class Expansion(NamedTuple):
    """Each phasor is middle + sum(slopes * p) + a part no larger than `radius`, for p between -1 and 1."""

    middle: Complexes  # (order, quantity)
    slopes: Complexes  # (parameter, order, quantity)
    radius: Floats

    def rms(self, orders: slice = slice(None)) -> Floats:
        """Its least and greatest value, as two rows."""
        middle, slopes, radius = (
            self.middle[orders],
            self.slopes[:, orders],
            np.linalg.norm(self.radius[orders], axis=0),
        )
        size = rms(middle)
        unit = middle / np.maximum(size, 1e-300)
        along = (slopes * unit.conj()).real.sum(axis=1)
        across = np.linalg.norm(slopes - along[:, None] * unit, axis=1).sum(axis=0)
        reach = np.abs(along).sum(axis=0)
        return np.array([np.maximum(size - reach - radius, 0), np.hypot(size + reach, across) + radius])

    def thd_percent(self) -> Floats:
        """With no upper bound, NaN, where the fundamental can vanish."""
        return percent_of(self.rms(slice(1, None)), self.rms(slice(0, 1))[::-1])


def expanded(phasors: Callable[[Floats], Complexes], count: int) -> Expansion:
    unit, middle = np.eye(count), phasors(np.zeros(count))
    up, down = (np.array([phasors(sign * step) for step in unit]) - middle for sign in (1, -1))
    slopes, radius = (up - down) / 2, np.abs(up + down).sum(axis=0) / 2
    for one, other in combinations(range(count), 2):
        radius += np.abs(phasors(unit[one] + unit[other]) - middle - up[one] - up[other])
    for corner in (np.ones(count), -np.ones(count), *np.random.default_rng(0).choice([-1.0, 1], (_CORNERS, count))):
        radius = np.maximum(radius, np.abs(phasors(corner) - middle - np.tensordot(corner, slopes, 1)))
    return Expansion(middle, slopes, _MARGIN * radius + 1e-9)
