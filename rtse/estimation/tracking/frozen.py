"""Which devices have frozen: their values stand still while those around them move."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools, Floats
from rtse.estimation.measurements.kernels import ACTIVE
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.tracking.history import History
from rtse.estimation.tracking.load_level import LoadLevel

_LEAST_REPEATS = 2  # reports with no change, before a device is looked at
_MOVED_SIGMAS = 2.5  # of one reading's estimate: coarse counts and noise elsewhere account for less
_MOVED_MEAN_SQUARE = 1.5  # likewise for all of a device's readings together, in variances
_BY_CHANCE = 1e-9  # the odds of so many repeats, by how often a device used to change, that rule out chance
_JUDGED_EVERY_S = 0.5  # so that windows at PMU frame rate do not pay for it
_FEW_READINGS = 3  # fewer can rest at a limit together
_OTHERS_MOVING = 0.2  # the share of the other devices that must have changed meanwhile


class _Records(NamedTuple):
    """One entry a device."""

    changed_t: Floats
    repeats: Floats  # reports since then
    reports: Floats  # before then,
    changes: Floats  # and how many of those brought a change
    level: Floats  # of the load, at that time
    unjudged: Floats  # 1 if it has repeated itself since it was last looked at
    doubted_t: Floats  # since when its estimates have been away from its values


class FrozenDevices:
    """`since_t` has, by device number, when each frozen one last changed."""

    def __init__(self, meters: Meters, history: History, level: LoadLevel, settle_s: float) -> None:
        self._level, self._is_active = level, meters.kind[meters.scales.row[:-1]] == ACTIVE
        self._point, self._history, self._settle_s = meters.scales.point, history, settle_s
        self._records = _Records(*np.zeros((7, 0)))
        self._then_pu = np.full(meters.node.size, np.nan)  # each meter's estimate when its device stood still
        self._by_exception = np.zeros(0, bool)
        self._judged_t = -np.inf
        self.since_t: dict[int, float] = {}

    def follow(self) -> None:
        """Take note of which devices have reported. Any change thaws one."""
        news, window = self._history.news, self._history.window
        if (more := news.size - self._records.repeats.size) > 0:
            self._records = _Records(*(np.append(column, np.zeros(more)) for column in self._records))
            self._records.doubted_t[-more:], self._records.level[-more:] = np.inf, self._level.now
            by_exception = [device.settings.reporting == "exception" for device in window.devices[: news.size]]
            self._by_exception = np.array(by_exception + [False] * (news.size - len(by_exception)))
        records, news = self._records, np.pad(news, (0, -more)) if more < 0 else news
        changed = np.flatnonzero(news == 2)
        records.reports[changed] += records.repeats[changed] + 1
        records.changes[changed] += 1
        records.repeats[news == 1] += 1
        records.changed_t[changed], records.repeats[changed], records.doubted_t[changed] = window.t, 0, np.inf
        records.level[changed], records.unjudged[changed] = self._level.now, 0
        records.unjudged[news == 1] = 1
        if self.since_t:
            self.since_t = {device: t for device, t in self.since_t.items() if news[device] != 2}

    def of_meters(self) -> Bools:
        return np.isin(self._history.window.timing.sender[self._point], list(self.since_t))

    def judge(self, estimates_pu: Callable[[], Floats]) -> None:
        """After a window that has an estimate and is not settling."""
        records, history, window = self._records, self._history, self._history.window
        if abs(window.t - self._judged_t) < _JUDGED_EVERY_S:
            return
        resting = (records.repeats > 0) | (self._by_exception & (records.changed_t < window.t))
        if not resting.any():
            self._then_pu, self._judged_t = self._then_pu[:0], window.t
            return
        series, sender, now_pu = history.series, window.timing.sender[self._point], estimates_pu()
        resting = np.append(resting, False)[sender] & series.is_held
        then_pu = self._then_pu if self._then_pu.size else now_pu
        unmoved = np.append(records.changed_t, 0)[sender] <= self._judged_t if self._then_pu.size else False
        self._then_pu = np.where(resting & unmoved & ~np.isnan(then_pu), then_pu, now_pu)
        self._judged_t = window.t

        # Both must show it: the estimate has moved, and it has moved away from the reading.
        slack_pu = window.timing.deadband[self._point] * np.abs(series.read_pu)
        off_pu = np.minimum(np.abs(now_pu - self._then_pu), np.abs(now_pu - series.read_pu) - slack_pu)
        own = np.flatnonzero(resting)
        squares, count = np.fmax(off_pu[own], 0) ** 2 / series.variance[own], records.repeats.size
        readings = np.bincount(sender[own], series.read_pu[own] != 0, count)  # a dead section's zeros may well rest
        moved = np.bincount(sender[own], squares > _MOVED_SIGMAS**2, count) > 0
        moved |= np.bincount(sender[own], squares, count) > _MOVED_SIGMAS**2 + _MOVED_MEAN_SQUARE * readings
        # The estimate follows a reading that no other checks. A scan should still have moved with the load at large.
        risen = self._level.now / records.level[sender[own]] - 1
        behind = self._is_active[own] & ((risen * series.read_pu[own]) ** 2 > _MOVED_SIGMAS**2 * series.variance[own])
        moved |= (np.bincount(sender[own], behind, count) > 0) & (readings >= _FEW_READINGS) & ~self._by_exception
        moved &= readings > 0

        # A scan that came just before a change looks the same, so the device must report again after it.
        reported = np.where(self._by_exception, window.t > records.doubted_t + self._settle_s, records.unjudged > 0)
        records.unjudged[:] = 0
        frozen = moved & reported & (records.doubted_t < window.t)
        frozen &= self._by_exception | (records.repeats >= _LEAST_REPEATS)
        records.doubted_t[:] = np.where(moved, np.minimum(records.doubted_t, window.t), np.inf)
        rests = 1 - (records.changes + 0.5) / (records.reports + 1)
        frozen |= (records.repeats * np.log(rests) < np.log(_BY_CHANCE)) & (readings >= _FEW_READINGS)
        for device in np.flatnonzero(frozen).tolist():
            moving = np.count_nonzero(records.changed_t > records.changed_t[device])
            if moving >= (1 if moved[device] else max(_OTHERS_MOVING * (count - 1), 1)):
                self.since_t.setdefault(device, float(records.changed_t[device]))
