"""A diagnosis in the user's own names and units."""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rtse.estimation.diagnosis.blame import Misfit, angle_offset_rad, is_reversed
from rtse.estimation.diagnosis.detection import Suspect
from rtse.estimation.diagnosis.search import Finding
from rtse.estimation.diagnosis.trials import Trial
from rtse.estimation.kernels import ALONG
from rtse.estimation.readings import CONTRADICTS_TOPOLOGY, IMPLAUSIBLE
from rtse.estimation.switching import Control
from rtse.telemetry.points import PHASORS, Point

Reason = Literal["residual", "reversed_sign", "angle_offset", "implausible", "deenergized", "wrong_status", "wrong_tap"]


@dataclass(frozen=True)
class BadReading:
    """Values are in the point's unit. The angles, for a phasor, are in its own frame."""

    id: str
    measured: float
    estimated: float
    normalized_residual: float
    reason: Reason
    rejected: bool
    alternatives: tuple[str, ...] = ()  # points or elements whose error would look the same
    measured_angle_deg: float = math.nan
    estimated_angle_deg: float = math.nan
    angle_offset_deg: float = math.nan


@dataclass(frozen=True)
class Inferred:
    """A status or tap that comes from the analogue readings. `assumed` is its own reading, or else the model's."""

    element: str
    kind: Literal["status", "tap"]
    value: float
    sigma: float
    assumed: float
    point: str | None
    alternatives: tuple[str, ...] = ()


def reported(
    points: Sequence[Point], finding: Finding, impossible: Sequence[int]
) -> tuple[tuple[BadReading, ...], tuple[Inferred, ...]]:
    """`impossible` lists the status and tap points whose readings are."""
    trial = finding.trial
    tally = trial.cleaner.problem.readings.tally
    if not (
        impossible or trial.supposed or trial.cleaned.suspects or tally[IMPLAUSIBLE] or tally[CONTRADICTS_TOPOLOGY]
    ):
        return (), ()
    findings = _Findings(points, finding)
    return tuple(findings.bad_readings(impossible)), tuple(findings.inferred())


class _Findings:
    def __init__(self, points: Sequence[Point], finding: Finding) -> None:
        self._points, self._finding, self._trial = points, finding, finding.trial
        self._model, self._readings = finding.trial.cleaner.problem.wls.model, finding.trial.cleaner.problem.readings
        self._fit = finding.trial.cleaned.fit

    def inferred(self) -> Iterator[Inferred]:
        trial = self._trial
        for control, value in trial.supposed.items():
            position, sigma = trial.taps.get(control, (math.nan if control.winding else value, math.nan))
            yield Inferred(
                self._element(control),
                "tap" if control.winding else "status",
                position,
                sigma,
                control.taken_as(trial.scan.settings),
                None if control.slot is None else self._name(control),
                self._instead_of(control),
            )

    def bad_readings(self, impossible: Sequence[int]) -> Iterator[BadReading]:
        trial = self._trial
        for k in impossible:
            yield BadReading(self._points[k].id, trial.scan.values[k].real, math.nan, math.nan, "implausible", True)
        for control, found in zip(trial.supposed, self.inferred(), strict=True):
            if found.point and not math.isnan(control.reading(trial.scan.settings)):
                residual = abs(found.value - found.assumed) / found.sigma
                reason: Reason = "wrong_tap" if control.winding else "wrong_status"
                yield BadReading(found.point, found.assumed, found.value, residual, reason, True, found.alternatives)
        screened = self._readings.meters_with(IMPLAUSIBLE).tolist()
        yield from (self._reading(meter, "implausible") for meter in screened)
        yield from (self._reading(meter, "deenergized") for meter in trial.contradictions)
        if self._fit and trial.cleaned.suspects:
            misfit = trial.cleaner.misfit(self._fit)
            yield from (self._suspect(suspect, misfit) for suspect in trial.cleaned.suspects)

    def _suspect(self, suspect: Suspect, misfit: Misfit) -> BadReading:
        assert self._fit
        model, meter = self._model, suspect.meter
        reason: Reason = "residual"
        offset_rad = math.nan
        if suspect.rejected and is_reversed(model, self._fit, self._readings, misfit, meter):
            reason = "reversed_sign"
        elif suspect.rejected and model.rows.kind[model.meters.scales.row[meter]] == ALONG:
            phasors = [s.meter for s in self._trial.cleaned.suspects if s.meter in (suspect.pmu or (meter,))]
            offset_rad = angle_offset_rad(model, self._fit, self._readings, misfit, np.array(phasors))
            reason = "residual" if math.isnan(offset_rad) else "angle_offset"
        return replace(
            self._reading(meter, reason),
            normalized_residual=suspect.normalized_residual,
            rejected=suspect.rejected,
            alternatives=tuple(dict.fromkeys([*map(self._name, suspect.rivals), *self._instead_of(meter)])),
            angle_offset_deg=math.degrees(offset_rad),
        )

    def _reading(self, meter: int, reason: Reason) -> BadReading:
        """One that took no part in the estimate, and is held against its own sigma."""
        scales = self._model.meters.scales
        point, measured = self._points[scales.point[meter]], complex(self._trial.scan.values[scales.point[meter]])
        estimated = self._estimated(meter)
        residual = (
            float(np.abs(measured - estimated)) * float(scales.to_pu[meter]) / float(self._readings.sigma_pu[meter])
        )
        if point.kind not in PHASORS:
            return BadReading(point.id, measured.real, estimated.real, residual, reason, True)
        angles = (math.degrees(cmath.phase(value)) for value in (measured, estimated))
        return BadReading(point.id, float(np.abs(measured)), abs(estimated), residual, reason, True, (), *angles)

    def _estimated(self, meter: int) -> complex:
        """What a meter should have read, in its own unit and frame; NaN where that is unobservable."""
        model, fit = self._model, self._fit
        if model.dead[meter]:
            return 0j
        row = model.meters.scales.row[meter]
        if fit is None or not fit.spread.known[model.meters.node[meter]] or fit.spread.variance[row] > 100:
            return complex(math.nan, math.nan)
        value = fit.h[row] + 0j
        if model.rows.kind[row] == ALONG:
            value = (value + 1j * fit.h[row + 1]) * fit.readings.direction[row]
        return complex(value / model.meters.scales.to_pu[meter])

    def _element(self, control: Control) -> str:
        name = self._model.topology.network.elements[control.element].name
        return f"{name}:{control.winding[1] + 1}" if control.winding else name

    def _name(self, blamed: Control | int) -> str:
        meters = self._model.meters
        if not isinstance(blamed, Control):
            return self._points[int(meters.scales.point[blamed])].id
        return self._element(blamed) if blamed.slot is None else self._points[meters.switching.point[blamed.slot]].id

    def _instead_of(self, blamed: Control | int) -> tuple[str, ...]:
        """What the nearly as good explanations blame, that do without this."""
        ours = _blamed(self._trial)
        theirs = (other for rival in self._finding.rivals if blamed not in _blamed(rival) for other in _blamed(rival))
        return tuple(dict.fromkeys(self._name(other) for other in theirs if other not in ours))


def _blamed(trial: Trial) -> list[Control | int]:
    return [*trial.supposed, *trial.cleaned.rejected, *trial.contradictions.tolist()]
