"""What in a window and its estimate deserves an alarm."""

from collections.abc import Collection, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from rtse.arrays import Floats, jsonable
from rtse.estimation.diagnosis.findings import BadReading
from rtse.estimation.priors.controls import capacitor_relays
from rtse.estimation.result import Result
from rtse.network.earthing import service_voltages
from rtse.pipeline.alarms import Condition, Key
from rtse.pipeline.harmonics import HARMONIC_ALARMS
from rtse.site import Site
from rtse.telemetry.points import Point
from rtse.telemetry.windows import Window

_BY_REASON = {
    **dict.fromkeys(("residual", "reversed_sign", "angle_offset"), "normalized_residual"),
    "implausible": "gross_error",
    "deenergized": "topology_conflict",
    "wrong_status": "wrong_status",
    "wrong_tap": "wrong_tap",
}
_VOLTAGE = ("voltage_low", "voltage_high")
_OF_THE_ESTIMATE = ("chi_square", "model_mismatch", *dict.fromkeys(_BY_REASON.values()), "inferred_status", *_VOLTAGE)
ALARM_TYPES = (
    *_OF_THE_ESTIMATE,
    "stale_device",
    "silent_branch",
    "clock_skew",
    "unobservable",
    "diverged",
    *HARMONIC_ALARMS,
)
_BEYOND_CHANCE = 8.0  # a normalised residual that noise does not reach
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
        self._point_index = {point.id: k for k, point in enumerate(site.points)}
        self._service = service_voltages(site.network)
        self._bus = site.network.node_bus[self._service.one]
        self._counted = np.ones(len(site.points), bool)  # readings already behind a chi-square verdict
        self._silent_since: dict[str, float] = {}
        self._blind_windows = 0
        self._relayed = {site.network.elements[k].name for k in capacitor_relays(site.network)}

    def service_vm_pu(self, result: Result) -> Floats:
        """The voltages that limits apply to; NaN where dead or unobservable."""
        voltage = np.append(result.voltage, 0)  # GROUND indexes the last entry
        vm_pu = np.abs(voltage[self._service.one] - voltage[self._service.other]) / self._service.nominal_pu
        return np.where(voltage[self._service.one] == 0, np.nan, vm_pu)

    def conditions(
        self, window: Window, result: Result, active: Collection[Key]
    ) -> tuple[dict[Key, Condition], list[Key]]:
        """What is wrong, and which of the active alarms this window cannot judge."""
        found = dict([*self._telemetry(window), *self._silence(window, result), *self._coverage(result, active)])
        found.update([*self._fit(window, result), *self._bad_readings(window, result), *self._voltages(result, active)])
        if result.status in ("unobservable", "diverged"):
            return found, [key for key in active if key[0] in _OF_THE_ESTIMATE]
        nodes = self._site.network.bus_nodes
        return found, [
            key for key in active if key[0] in _VOLTAGE and np.isnan(result.voltage[nodes.get(key[1], [])]).any()
        ]

    def _telemetry(self, window: Window) -> _Found:
        for device, silence_s in window.stale_devices.items():
            message = f"{device} has sent nothing new for {silence_s:.0f} s"
            yield ("stale_device", device), Condition(message, {"silence_s": silence_s}, self._limits.raise_after)
        for device, skew_s in window.skewed_devices.items():
            message = f"the time stamps of {device} are {skew_s:+.0f} s from the other devices'"
            yield ("clock_skew", device), Condition(message, {"skew_s": skew_s})
        if abs(window.clock_offset_s) > self._site.settings.window.max_skew_s:
            message = f"the field's time stamps are {window.clock_offset_s:+.0f} s from this host's clock"
            yield ("clock_skew", self._name), Condition(message, {"skew_s": window.clock_offset_s})

    def _silence(self, window: Window, result: Result) -> _Found:
        self._silent_since = {name: self._silent_since.get(name, window.t) for name in result.silent_branches}
        for name, since in self._silent_since.items():
            # Every switching empties the held readings until the next scan, and that is no silence.
            if window.t - since >= self._site.settings.window.stale_s:
                yield ("silent_branch", name), Condition(f"every meter on {name} is silent: it may be open")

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

    def _fit(self, window: Window, result: Result) -> _Found:
        # A held reading brings the same noise to window after window, and one unlucky scan is no persistence.
        self._counted &= ~window.renewed
        independent = 2 * np.count_nonzero(~self._counted) >= np.count_nonzero(np.isfinite(result.normalized_residuals))
        self._counted |= independent
        chi2, of_the_model = result.chi2, [str(error) for error in result.model_errors]
        warnings = [warning for warning in result.warnings if warning not in of_the_model]
        if chi2.failed or warnings:
            test = [f"chi-square is {chi2.value:.1f} against a threshold of {chi2.threshold:.1f}"] * chi2.failed
            evidence = int(independent or chi2.value > 2 * chi2.threshold + _BEYOND_CHANCE**2)
            yield ("chi_square", self._name), Condition("; ".join([*test, *warnings]), asdict(chi2), evidence)
        if of_the_model:
            more = len(of_the_model) - _MOST_IN_WORDS
            message = "; ".join(of_the_model[:_MOST_IN_WORDS] + [f"and {more} more"] * (more > 0))
            details = {"model_errors": [jsonable(asdict(error)) for error in result.model_errors[:_MOST_IN_DETAILS]]}
            yield ("model_mismatch", self._name), Condition(message, details, int(independent))

    def _bad_readings(self, window: Window, result: Result) -> _Found:
        for bad in result.bad_data:
            kind, index = _BY_REASON[bad.reason], self._point_index[bad.id]
            sure = kind != "normalized_residual" or bad.normalized_residual > _BEYOND_CHANCE
            condition = Condition(
                _in_words(bad, self._site.points[index]), asdict(bad), int(sure or window.renewed[index])
            )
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

    def _voltages(self, result: Result, active: Collection[Key]) -> _Found:
        vm_pu, limits = self.service_vm_pu(result), self._limits
        for kind, limit_pu, sign in zip(_VOLTAGE, (limits.vm_min_pu, limits.vm_max_pu), (-1, 1), strict=True):
            excess_pu = sign * (vm_pu - limit_pu)
            near = np.flatnonzero(excess_pu > -limits.vm_hysteresis_pu)
            if not near.size:
                continue
            worst_first = near[np.argsort(-excess_pu[near])]
            for k in worst_first[np.sort(np.unique(self._bus[worst_first], return_index=True)[1])]:
                key = kind, self._site.network.bus_names[self._bus[k]]
                if excess_pu[k] > 0 or key in active:
                    message = f"bus {key[1]} is at {vm_pu[k]:.3f} pu, beyond its limit of {limit_pu:g}"
                    yield key, Condition(message, {"vm_pu": float(vm_pu[k]), "limit_pu": limit_pu})
