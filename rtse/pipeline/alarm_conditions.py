"""What in an estimate deserves an alarm."""

from collections.abc import Collection, Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from rtse.arrays import Bools, jsonable
from rtse.estimation.diagnosis.findings import BadReading
from rtse.estimation.priors.controls import capacitor_relays
from rtse.estimation.result import Result, covariance_of
from rtse.estimation.solvers.fit import Covariance
from rtse.estimation.tracking.tracker import Tracked
from rtse.lru import LruCache
from rtse.pipeline.alarms import Condition, Key
from rtse.pipeline.grid_conditions import VOLTAGE_ALARMS, LostSupply, Overloads, VoltageLimits
from rtse.pipeline.telemetry_conditions import TelemetryConditions
from rtse.site import Site
from rtse.telemetry.devices import first_wait_s
from rtse.telemetry.points import DISCRETE, Point
from rtse.telemetry.windows import Window

_BY_REASON = {
    **dict.fromkeys(("residual", "reversed_sign", "angle_offset"), "normalized_residual"),
    "implausible": "gross_error",
    "deenergized": "topology_conflict",
    "wrong_status": "wrong_status",
    "wrong_tap": "wrong_tap",
}
_OF_THE_FIT = "chi_square", "model_mismatch", "inferred_status", "override_conflict"
_OF_THE_ESTIMATE = (*_OF_THE_FIT, *_BY_REASON.values(), *VOLTAGE_ALARMS, "overload")
_OF_COVERAGE = "unobservable", "diverged"
_BEYOND_CHANCE = 8.0  # a normalised residual that noise does not reach
_RENEWED = 0.9  # the share of the readings that must be new, for a verdict on all of them to count again
_USUAL_BIAS = 1.25  # what a constant error of half a sigma in every meter multiplies chi-square by, window after window
_USUAL_NOISE = 1.5  # times the sigmas: meters with a bias as large as their noise are within it, and need nobody
_MOST_IN_WORDS, _MOST_IN_DETAILS = 3, 100  # model errors
_STATES = {0.0: "open", 1.0: "closed"}
_Found = Iterator[tuple[Key, Condition]]


def _in_words(bad: BadReading, point: Point) -> str:
    reads = f"{bad.id} reads {bad.measured:.5g} {point.unit}".rstrip()
    message = f"{reads} where the estimate is {bad.estimated:.5g}"
    if bad.reason == "deenergized":
        message = f"{reads} where the switch statuses say that nothing is live"
    elif bad.reason == "wrong_status":
        message = f"{bad.id} says {_STATES[bad.measured]}, but the readings show {point.at} {_STATES[bad.estimated]}"
    elif bad.reason == "angle_offset":
        message = f"the angle of {bad.id} is off by {bad.angle_offset_deg:+.2f} degrees"
    elif bad.reason == "reversed_sign":
        message += ": its sign is reversed"
    elif not np.isnan(bad.measured_angle_deg):
        message += f", at {bad.measured_angle_deg:.2f} degrees against {bad.estimated_angle_deg:.2f}"
    if bad.alternatives:
        message += f"; the error could as well be in {', '.join(bad.alternatives[:5])}"
    return message


class AlarmConditions:
    def __init__(self, site: Site) -> None:
        self._site, self._name, self._limits = site, site.settings.name, site.settings.alarms
        self._point_index = site.point_index
        self.voltages, self._overloads, self.supply = VoltageLimits(site), Overloads(site), LostSupply(site)
        self._counted = np.ones(len(site.points), bool)  # readings already behind a chi-square verdict
        self._telemetry, self._timing = TelemetryConditions(site), site.settings.window
        self._is_setting = np.array([point.kind in DISCRETE for point in site.points], bool)
        self._counted_t = np.full(len(site.points), -np.inf)  # the stamps of readings already behind a meter's alarm
        self._with_bias = 1 if site.settings.estimator.trust_model else _USUAL_BIAS
        self._since_t: dict[Key, float] = {}  # when each condition of the estimate began
        self._first_t, self._heard, self._newcomer_t = np.inf, np.zeros(len(site.points), bool), -np.inf
        self._blind_windows = 0
        self._tested: LruCache[Covariance | None, Bools] = LruCache(1)
        self._relayed = {site.network.elements[k].name for k in capacitor_relays(site.network)}

    def conditions(
        self, window: Window, tracked: Tracked, active: Collection[Key], suspected: Collection[Key]
    ) -> tuple[dict[Key, Condition], list[Key]]:
        """What is wrong, and which of the `suspected` alarms, raised or not, this window cannot judge."""
        result, plain = tracked.result, dict(self._telemetry.conditions(window, tracked, active))
        plain |= self.supply.conditions(result, active)
        plain |= {("override_conflict", name): Condition(words) for name, words in tracked.conflicts.items()}
        waits = self._is_starting(window) or result.settling
        if not tracked.is_judged:
            return plain, [key for key in suspected if key[0] in (*_OF_THE_ESTIMATE, *_OF_COVERAGE)]
        found = dict(
            [*self._coverage(result, active), *self._fit(window, tracked), *self._bad_readings(window, result)]
        )
        found.update([*self.voltages.conditions(result, active), *self._overloads.conditions(result, active)])
        unjudged = [key for key in suspected if key not in found and self._is_unjudged(key, tracked)]
        self._since_t = {key: self._since_t.get(key, window.t) for key in (*found, *unjudged)}
        if waits:  # but not for ever, or a tap that hunts would hide a bad meter
            young = [key for key in found if window.t - self._since_t[key] < self._timing.hold_s]
            found |= {key: replace(found[key], waits=True) for key in young}
        return plain | found, unjudged

    def _is_unjudged(self, key: Key, tracked: Tracked) -> bool:
        result = tracked.result
        if key[0] not in _OF_THE_ESTIMATE or result.status in _OF_COVERAGE:
            return key[0] in _OF_THE_ESTIMATE
        if key[0] in VOLTAGE_ALARMS:
            return self.voltages.is_unknown(result, key[1])
        if key[0] == "overload":
            return self._overloads.is_unknown(result, key[1])
        index = self._point_index.get(key[1])
        return index is not None and tracked.unjudged is not None and bool(tracked.unjudged[index])

    def _is_starting(self, window: Window) -> bool:
        """Whether devices are still reporting for the first time, one after another."""
        if window.t > self._first_t + first_wait_s(self._timing.stale_s):
            return False
        if ((heard := window.timing.stamp_t > -np.inf) > self._heard).any():
            self._first_t, self._newcomer_t = min(self._first_t, window.t), window.t if self._heard.any() else -np.inf
            self._heard |= heard
        return not self._heard.all() and window.t - self._newcomer_t <= self._timing.stale_s

    def _coverage(self, result: Result, active: Collection[Key]) -> _Found:
        if result.status == "diverged":
            yield ("diverged", self._name), Condition("the estimator did not converge")
            return
        unknown, key = np.isnan(result.voltage), ("unobservable", self._name)
        self._blind_windows = self._blind_windows + 1 if unknown.any() else 0
        if self._blind_windows:
            details: dict[str, Any] = {"nodes": [result.node_names[k] for k in np.flatnonzero(unknown)[:100]]}
            if key not in active and self._blind_windows >= self._limits.raise_after:  # costly, so only to raise it
                details["extra_points"] = result.observability().to_dict()["extra_points"][:100]
            yield key, Condition(f"{np.count_nonzero(unknown)} live nodes are unobservable", details)

    def _fit(self, window: Window, tracked: Tracked) -> _Found:
        result = tracked.result
        # A held reading brings the same noise to window after window, and one unlucky scan is no persistence.
        self._counted &= ~window.renewed
        tested = self._tested.get(
            covariance_of(result), lambda: np.isfinite(result.normalized_residuals[: self._counted.size])
        )
        independent = np.count_nonzero(tested & ~self._counted) >= _RENEWED * np.count_nonzero(tested)
        self._counted |= independent
        chi2, of_the_model = result.chi2, [str(error) for error in result.model_errors]
        warnings = [
            warning for warning in result.warnings if warning not in (*of_the_model, *tracked.conflicts.values())
        ]
        if chi2.value > self._with_bias * chi2.threshold or warnings:
            test = [f"chi-square is {chi2.value:.1f} against a threshold of {chi2.threshold:.1f}"] * chi2.failed
            evidence = int(independent or chi2.value > 2 * chi2.threshold + _BEYOND_CHANCE**2)
            yield ("chi_square", self._name), Condition("; ".join([*test, *warnings]), asdict(chi2), evidence)
        if any(error.kind != "noise" or error.value > _USUAL_NOISE for error in result.model_errors):
            more = len(of_the_model) - _MOST_IN_WORDS
            message = "; ".join(of_the_model[:_MOST_IN_WORDS] + [f"and {more} more"] * (more > 0))
            details = {"model_errors": [jsonable(asdict(error)) for error in result.model_errors[:_MOST_IN_DETAILS]]}
            yield ("model_mismatch", self._name), Condition(message, details, int(independent))

    def _bad_readings(self, window: Window, result: Result) -> _Found:
        for bad in result.bad_data:
            kind, index = _BY_REASON[bad.reason], self._point_index[bad.id]
            since_t = self._since_t.get((kind, bad.id), window.t)
            # A reading that is held counts once, unless it is far off for longer than a late status could explain.
            sure = kind != "normalized_residual" or bad.normalized_residual > _BEYOND_CHANCE
            lasts = sure and (self._is_setting[index] or window.t - since_t >= self._timing.settle_s)
            # If it is not far off, the error may be in a rival that is held, so those too must be read again.
            again = (
                [index]
                if sure
                else [self._point_index[name] for name in (bad.id, *bad.alternatives) if name in self._point_index]
            )
            if counts := lasts or bool((window.timing.stamp_t[again] > self._counted_t[again]).all()):
                self._counted_t[again] = window.timing.stamp_t[again]
            waits = self._awaits_a_setting(window, bad, since_t)
            condition = Condition(_in_words(bad, self._site.points[index]), asdict(bad), int(counts), waits)
            # Noise may pick a different one of the alternatives next time, so all of them are kept under suspicion.
            rivals = bad.alternatives if kind == "normalized_residual" and bad.reason != "reversed_sign" else ()
            for name in (bad.id, *(rival for rival in rivals if rival in self._point_index)):
                yield (kind, name), condition
        for found in result.inferred:
            if found.element in self._relayed:
                continue  # a capacitor with a relay is meant to switch by itself
            if found.kind == "status" and all(bad.id != found.point for bad in result.bad_data):
                message = f"{found.element} has no status, and the readings show it {_STATES[found.value]}"
                yield ("inferred_status", found.element), Condition(message, asdict(found))

    def _awaits_a_setting(self, window: Window, bad: BadReading, since_t: float) -> bool:
        """Whether a status or tap that could be the cause has not yet had the time to be reported."""
        points = [k for name in (bad.id, *bad.alternatives) if (k := self._point_index.get(name)) is not None]
        known_t = window.timing.known_t[[k for k in points if self._is_setting[k]]]
        seen_t = since_t - self._timing.seconds
        return bool((known_t < seen_t + self._timing.settle_s).any()) and window.t - since_t < self._timing.hold_s
