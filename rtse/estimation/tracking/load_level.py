"""The level of the metered load through time, and how far a load wanders from what it was."""

from bisect import bisect_left

import numpy as np

from rtse.arrays import Bools, Floats

_WANDER = 0.01  # of a load's power, times the root of the seconds: 8% in a minute, and 17% in five
_FURTHEST = 0.3  # by then a load is no better known than by its daily shape
_LEVEL_ERROR = 0.5  # of a change in the metered load: the part that one load may not share
_CUSTOMER_S = 900.0  # in about this time, a household's appliances have all changed
_KEPT_EVERY_S, _MOST_KEPT = 30.0, 6000  # two days of levels
_LEAST_OVERLAP = 0.1  # of the metered power, that two windows must have in common to be compared


def wander_sigma_pu(size_pu: Floats, age_s: Floats, ratio: Floats, customer_pu: float) -> Floats:
    """Of a power that was known `age_s` ago, and has been multiplied by `ratio`. `customer_pu` is one household's."""
    share2 = np.minimum(_WANDER**2 * age_s, _FURTHEST**2) + (_LEVEL_ERROR * (ratio - 1)) ** 2
    return np.sqrt(share2 * size_pu**2 + np.minimum(age_s / _CUSTOMER_S, 1) * size_pu * customer_pu)  # type: ignore[no-any-return]


class LoadLevel:
    """A chained index: each window multiplies it by the change in the active powers that both windows read."""

    def __init__(self, is_active: Bools) -> None:
        self._meters, self.now = np.flatnonzero(is_active), 1.0
        self._last_pu = np.full(self._meters.size, np.nan)
        self._t: list[float] = []
        self._levels: list[float] = []

    def follow(self, t: float, believed_pu: Floats, comparable: bool) -> None:
        """Windows are not `comparable` across a switching, which moves flows and no load."""
        now_pu = np.abs(believed_pu[self._meters])
        both = ~np.isnan(now_pu + self._last_pu)
        total_pu, before_pu = now_pu[both].sum(), self._last_pu[both].sum()
        if comparable and min(total_pu, before_pu) > _LEAST_OVERLAP * np.nansum(now_pu):
            self.now *= float(total_pu / before_pu)
        self._last_pu = now_pu
        if not self._t or not 0 <= t - self._t[-1] < _KEPT_EVERY_S:
            kept = slice(-_MOST_KEPT, bisect_left(self._t, t))
            self._t, self._levels = [*self._t[kept], t], [*self._levels[kept], self.now]

    def ratio_to(self, start_t: Floats, end_t: Floats) -> Floats:
        """The level now over its mean in each span. Before the first window, it is taken as it was then."""
        if not self._t:
            return np.ones(start_t.size)
        moments = start_t[:, None] + (end_t - start_t)[:, None] * np.array([1, 3, 5]) / 6
        return self.now / np.interp(moments, self._t, self._levels).mean(axis=1)  # type: ignore[no-any-return]
