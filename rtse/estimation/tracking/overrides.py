"""The values that an operator has set, and whether the readings contradict them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from rtse.arrays import Complexes, Floats, Ints
from rtse.estimation.diagnosis.findings import BadReading
from rtse.estimation.diagnosis.sigmas import AddedVariance
from rtse.estimation.estimator import StaticEstimator
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.measurements.switching import Control
from rtse.estimation.options import Options
from rtse.estimation.result import Result, amended
from rtse.telemetry.points import Point

_TRIAL_EVERY_S = 1.0  # so that windows at PMU frame rate do not each pay for a second estimate


def _in_words(bad: BadReading, point: Point) -> str:
    if point.kind == "status":
        given, shown = ("closed", "open") if bad.measured else ("open", "closed")
        return f"{bad.id} is overridden to {given}, but the readings show {point.at} {shown}"
    text = f"{bad.id} is set to {bad.measured:.5g}, but the readings show {bad.estimated:.5g} {point.unit}".rstrip()
    return text + "; it is not used" * (point.kind != "tap" and bad.rejected)


class Overrides:
    """A status or tap holds whatever the readings say. Any other value is one more reading, and can be rejected."""

    def __init__(self, meters: Meters, points: Sequence[Point], options: Options) -> None:
        self._meters, self._points, self._options = meters, points, options
        self._given: Mapping[int, float] = {}
        self._set: dict[str, Point] = {}
        self._free: Result | None = None
        self.pinned: frozenset[Control] = frozenset()

    @cached_property
    def _unpinned(self) -> StaticEstimator:
        return StaticEstimator(self._meters, self._points, self._options)

    def follow(self, given: Mapping[int, float]) -> Ints:
        """Take a window's commanded values. Returns the slots of the statuses and taps whose commands have changed."""
        if not (given or self._given):
            return np.zeros(0, np.int64)
        before, self._given, switching = self._given, given, self._meters.switching
        changed = [k for k in {*before, *given} if repr(before.get(k)) != repr(given.get(k))]  # NaN equals no NaN
        if changed:
            valued = [k for k, value in given.items() if not np.isnan(value)]
            self._set, self._free = {self._points[k].id: self._points[k] for k in valued}, None
            self.pinned = frozenset(switching.controls[k] for k in np.flatnonzero(np.isin(switching.point, valued)))
        return np.flatnonzero(np.isin(switching.point, changed))

    def labelled(self, result: Result) -> Result:
        if not self._given:
            return result
        excluded = tuple(self._points[k].id for k in sorted(self._given) if np.isnan(self._given[k]))
        others = tuple(bad for bad in result.bad_data if bad.id not in self._set)
        return replace(result, excluded=excluded, overridden=tuple(sorted(self._set)), bad_data=others)

    def judged(self, result: Result, values: Complexes, factor: Floats) -> tuple[Result, dict[str, str], bool]:
        """The estimate; by point, each contradiction in words; and whether anything else may be blamed."""
        contradicted = [bad for bad in result.bad_data if bad.id in self._set]
        free = self._without_pins(result, values, factor) if self.pinned else None
        settings = [bad for bad in free.bad_data if bad.id in self._set and "wrong" in bad.reason] if free else []
        if not (conflicts := {bad.id: _in_words(bad, self._set[bad.id]) for bad in (*contradicted, *settings)}):
            return result, {}, True
        if free and settings:  # the other meters are then innocent, and the sigmas reach to the state that they show
            own, shown = np.nan_to_num(result.voltage), np.nan_to_num(free.voltage)
            added = AddedVariance((np.abs(shown) - np.abs(own)) ** 2, np.angle(shown * own.conj()) ** 2)
            result = amended(result, is_judged=False, added=added, bad_data=free.bad_data)
        status = "bad_data" if result.status == "ok" else result.status
        return replace(result, status=status, warnings=(*result.warnings, *conflicts.values())), conflicts, not settings

    def _without_pins(self, result: Result, values: Complexes, factor: Floats) -> Result | None:
        """What the estimator would make of the readings by itself; None if they fit as they are."""
        if result.status in ("ok", "partial") and not (result.bad_data or result.model_errors or result.chi2.failed):
            self._free = None
        elif self._free is None or abs((result.t or 0) - (self._free.t or 0)) >= _TRIAL_EVERY_S:
            self._free = self._unpinned.estimate(values, factor, result.t)
        return self._free
