"""A diagnosis in the user's own names and units."""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rtse.estimation.diagnosis.assessment import Blamed, Parameter, key_of
from rtse.estimation.diagnosis.blame import Misfit, angle_offset_rad, is_reversed
from rtse.estimation.diagnosis.detection import Suspect
from rtse.estimation.diagnosis.hypotheses import Solution
from rtse.estimation.diagnosis.model_errors import ModelError, class_subject, model_errors, subject_of
from rtse.estimation.diagnosis.search import Verdict
from rtse.estimation.measurements.kernels import ALONG
from rtse.estimation.measurements.readings import CONTRADICTS_TOPOLOGY, IMPLAUSIBLE
from rtse.estimation.measurements.switching import Control
from rtse.estimation.priors.kinds import Kind
from rtse.estimation.priors.parameters import parameters_of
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


class Findings:
    """`impossible` lists the status and tap points whose readings are."""

    def __init__(self, points: Sequence[Point], finding: Verdict, impossible: Sequence[int]) -> None:
        self._points, self._finding, self._solution, self._impossible = points, finding, finding.solution, impossible
        problem, self._fit = finding.solution.problem, finding.solution.cleaned.fit
        self._model, self._readings = problem.wls.model, problem.readings

    def bad_readings(self) -> tuple[BadReading, ...]:
        solution, tally = self._solution, self._readings.tally
        corrected = solution.hypothesis.statuses or solution.hypothesis.uncertainty.settings
        if (
            self._impossible
            or corrected
            or solution.cleaned.suspects
            or tally[IMPLAUSIBLE]
            or tally[CONTRADICTS_TOPOLOGY]
        ):
            meters = self._model.meters
            stand_ins = {self._points[k].id for k in meters.scales.point[meters.of_row[meters.is_stand_in]].tolist()}
            return tuple(bad for bad in self._bad_readings() if bad.id not in stand_ins)
        return ()

    def model_errors(self) -> tuple[ModelError, ...]:
        return tuple(model_errors(self._solution, self._instead_of))

    def inferred(self) -> tuple[Inferred, ...]:
        return tuple(found for found, _ in self._inferred())

    def _inferred(self) -> Iterator[tuple[Inferred, bool]]:
        """Each with whether it contradicts a reading."""
        solution, settings = self._solution, self._solution.scan.settings
        elements, parameters = self._model.topology.network.elements, parameters_of(self._model.meters)
        for control, closed in solution.hypothesis.statuses.items():
            name, assumed = elements[control.element].name, control.taken_as(settings)
            found = Inferred(
                name, "status", closed, math.nan, assumed, self._point_of(control), self._instead_of(control)
            )
            yield found, not math.isnan(control.reading(settings))
        for k in solution.hypothesis.uncertainty.settings if self._fit else ():
            (value, sigma), name = solution.setting(k), elements[parameters.element[k]].name
            instead = self._instead_of(Parameter(k))
            if k in parameters.switched:
                own = next(c for c in parameters.statuses if c.element == parameters.element[k])
                point_id, closed = self._point_of(own), float(value > 0.5)
                yield Inferred(name, "status", closed, sigma or math.nan, own.standing, point_id, instead), False
            elif k in parameters.on_load:
                point, changer = parameters.tap_point.get(k), parameters.changer(k)
                assumed, name = (
                    point.taken_as(settings) if point else changer.position,
                    f"{name}:{parameters.winding[k][1] + 1}",
                )
                if point or abs(value - assumed) > 0.5:
                    found = Inferred(
                        name, "tap", changer.within_range(value), sigma, assumed, self._point_of(point), instead
                    )
                    yield found, bool(point and not math.isnan(point.reading(settings)))

    def _bad_readings(self) -> Iterator[BadReading]:
        solution = self._solution
        for k in self._impossible:
            yield BadReading(self._points[k].id, solution.scan.values[k].real, math.nan, math.nan, "implausible", True)
        for found, contradicts in self._inferred():
            if found.point and contradicts:
                residual = abs(found.value - found.assumed) / (found.sigma or math.nan)
                reason: Reason = "wrong_tap" if found.kind == "tap" else "wrong_status"
                yield BadReading(found.point, found.assumed, found.value, residual, reason, True, found.alternatives)
        screened = self._readings.meters_with(IMPLAUSIBLE).tolist()
        yield from (self._reading(meter, "implausible") for meter in screened)
        yield from (self._reading(meter, "deenergized") for meter in solution.contradictions)
        if self._fit and solution.cleaned.suspects:
            misfit = solution.processor.misfit(self._fit)
            yield from (self._suspect(suspect, misfit) for suspect in solution.cleaned.suspects)

    def _suspect(self, suspect: Suspect, misfit: Misfit) -> BadReading:
        assert self._fit
        model, meter = self._model, suspect.meter
        reason: Reason = "residual"
        offset_rad = math.nan
        if suspect.rejected and is_reversed(model, self._fit, self._readings, misfit, meter):
            reason = "reversed_sign"
        elif suspect.rejected and model.rows.kind[model.meters.scales.row[meter]] == ALONG:
            phasors = [s.meter for s in self._solution.cleaned.suspects if s.meter in (suspect.pmu or (meter,))]
            offset_rad = angle_offset_rad(model, self._fit, self._readings, misfit, np.array(phasors))
            reason = "residual" if math.isnan(offset_rad) else "angle_offset"
        instead = () if suspect.pmu else self._instead_of(meter)  # a PMU's phasors are one error, and share no rival
        return replace(
            self._reading(meter, reason),
            normalized_residual=suspect.normalized_residual,
            rejected=suspect.rejected,
            alternatives=tuple(dict.fromkeys([*map(self._name, suspect.rivals), *instead])),
            angle_offset_deg=math.degrees(offset_rad),
        )

    def _reading(self, meter: int, reason: Reason) -> BadReading:
        """One that took no part in the estimate, and is held against its own sigma."""
        scales = self._model.meters.scales
        point, measured = self._points[scales.point[meter]], complex(self._solution.scan.values[scales.point[meter]])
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
        if fit is None or not fit.covariance.known[model.meters.node[meter]] or fit.covariance.variance[row] > 100:
            return complex(math.nan, math.nan)
        value = fit.h[row] + 0j
        if model.rows.kind[row] == ALONG:
            value = (value + 1j * fit.h[row + 1]) * fit.readings.direction[row]
        return complex(value / model.meters.scales.to_pu[meter])

    def _point_of(self, control: Control | None) -> str | None:
        if control is None or control.slot is None:
            return None
        return self._points[int(self._model.meters.switching.point[control.slot])].id

    def _name(self, blamed: Control | Blamed) -> str:
        meters = self._model.meters
        if isinstance(blamed, Control):
            return self._point_of(blamed) or meters.network.elements[blamed.element].name
        if isinstance(blamed, Parameter):
            point = parameters_of(meters).tap_point.get(blamed.number)
            return self._point_of(point) or subject_of(parameters_of(meters), blamed.number)
        return class_subject(blamed) if isinstance(blamed, Kind) else self._points[int(meters.scales.point[blamed])].id

    def _instead_of(self, blamed: Control | Blamed) -> tuple[str, ...]:
        """What the nearly as good explanations blame, that do without this."""
        finding, name, found = self._finding, self._name(blamed), list[Control | Blamed]()
        if finding.assessment and not isinstance(blamed, Control):
            found += finding.assessment.alternatives.get(key_of(blamed), ())
        ours = {self._name(other) for other in _blamed(self._solution)} if finding.rivals else set()
        for theirs in (_blamed(rival) for rival in finding.rivals):
            if name not in map(self._name, theirs):
                found += [other for other in theirs if self._name(other) not in ours]
        return tuple(other for other in dict.fromkeys(map(self._name, found)) if other != name)


def _blamed(solution: Solution) -> list[Control | Blamed]:
    uncertainty = solution.hypothesis.uncertainty
    return [
        *solution.hypothesis.statuses,
        *map(Parameter, uncertainty.free),
        *map(Kind, np.flatnonzero(uncertainty.widths).tolist()),
        *solution.cleaned.rejected,
        *solution.contradictions.tolist(),
    ]
