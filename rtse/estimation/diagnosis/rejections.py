"""The single steps of cleaning a window's readings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtse.arrays import Bools, Floats
from rtse.estimation.diagnosis.blame import (
    LEAST_OFFSET_RAD,
    RIVAL,
    Misfit,
    angle_offset_rad,
    pmu_of,
    worst_in_turn,
)
from rtse.estimation.diagnosis.detection import Cleaned, Suspect, residual_threshold
from rtse.estimation.measurements import kernels
from rtse.estimation.measurements.readings import Readings
from rtse.estimation.problem import Problem
from rtse.estimation.solvers.fit import Fit

_REFRESH = 0.97  # kept variances only screen: from this share of the threshold up, fresh ones decide
_UNTESTABLE = 1e3  # times a reading's sigma: the others cannot estimate it
_FEW_LOADS = 40  # so many far from their pseudo-measurements are ordinary, and get no warning
_WIDENED = "the readings contradict the pseudo-measurements, whose sigmas were widened to give way"


class Rejections:
    """Each step solves again. A rejected reading is dormant: it keeps its row, with no weight."""

    def __init__(self, problem: Problem, threshold: float | None = None) -> None:
        self.problem, self._wls, self._model = problem, problem.wls, problem.wls.model
        self._options, self._meters = self._model.options, self._model.meters
        self._misfit: tuple[Fit, Misfit] | None = None
        self.threshold = threshold or residual_threshold(problem.readings.rows_in_use(), self._options.confidence)

    def first(self, known: Sequence[Suspect] = ()) -> Cleaned:
        """One solve, without the meters already known to be bad."""
        readings = self.problem.without(suspect.meter for suspect in known) if known else self.problem.readings
        fit = self._wls.solve(readings)
        is_marginal = fit and not fit.fresh and fit.worst > _REFRESH * self.threshold
        if fit and is_marginal and not (fit.worst <= self.threshold and self._wls.has_judged_worst(fit)):
            fit = self._wls.refreshed(fit)
        return Cleaned(fit, tuple(known))

    def cost(self, cleaned: Cleaned) -> float:
        """For comparing explanations: the misfit that is left, and a price for each thing blamed."""
        if cleaned.fit is None:
            return np.inf
        blamed = len({s.pmu or s.meter for s in cleaned.suspects if s.rejected}) + cleaned.widened
        return cleaned.fit.objective - cleaned.fit.covariance.expected + blamed * self.threshold**2

    def misfit(self, fit: Fit) -> Misfit:
        if self._misfit is None or self._misfit[0] is not fit:
            self._misfit = fit, Misfit.of(fit, self.problem.readings, self._model.informative)
        return self._misfit[1]

    def _solved(self, cleaned: Cleaned, readings: Readings, *more: Suspect) -> Cleaned | None:
        """The next step, or None if it fails or loses a node."""
        after = self._wls.solve(readings, fresh=True)
        if after is None or (cleaned.fit and (after.covariance.known < cleaned.fit.covariance.known).any()):
            return None
        named = {suspect.meter for suspect in more}
        return replace(cleaned, fit=after, suspects=(*(s for s in cleaned.suspects if s.meter not in named), *more))

    def without_the_worst(self, cleaned: Cleaned) -> Cleaned | None:
        row = int(cleaned.fit.normalized.argmax()) if cleaned.fit else self._model.weighted
        return self._without(cleaned, row) if row < self._model.metered.stop else None

    def _without(self, cleaned: Cleaned, row: int) -> Cleaned | None:
        """Reject this row's meter or, if its other part is critical, the row alone."""
        assert cleaned.fit
        readings, meter = cleaned.fit.readings, int(self._meters.of_row[row])
        suspect = Suspect(meter, cleaned.worst)
        after = self._solved(cleaned, self.problem.without([meter], readings), suspect)
        if after is None and self._meters.kind[row] in (kernels.ALONG, kernels.ACROSS):
            weight = np.where(np.arange(readings.weight.size) == row, 0, readings.weight)
            after = self._solved(cleaned, readings._replace(weight=weight), suspect)
        return after

    def _without_several(self, cleaned: Cleaned, most: int) -> Cleaned | None:
        """Only the largest errors go together: the smaller ones may be their echoes through the nonlinearity."""
        assert cleaned.fit
        above = max(self.threshold, cleaned.worst / 4)
        suspects = [Suspect(*found) for found in worst_in_turn(self._wls, cleaned.fit, above, min(most, 50))]
        readings = self.problem.without([suspect.meter for suspect in suspects], cleaned.fit.readings)
        return self._solved(cleaned, readings, *suspects) if len(suspects) > 1 else None

    def _without_pmu(self, cleaned: Cleaned, best: Cleaned | None) -> Cleaned | None:
        """Or reject a whole PMU, if one angle explains it better: its phasors vouch for each other, and hide it."""
        assert cleaned.fit
        fit, model = cleaned.fit, self._model
        by_meter = self._meters.by_meter(fit.normalized * (model.rows.kind[: model.weighted] >= kernels.ALONG))
        above = max(self.threshold, cleaned.worst / (2 if cleaned.suspects else 20))
        loudest = [meter for meter in np.argsort(-by_meter)[:8].tolist() if by_meter[meter] > above]
        least = self.cost(best) if best else np.inf
        if not loudest or (best and best.worst <= self.threshold and least < self.cost(cleaned) - cleaned.worst**2):
            return best
        for pmu in list(dict.fromkeys(tuple(pmu_of(model, fit.readings, m).tolist()) for m in loudest))[:3]:
            after, cost = self.with_pmu_turned(cleaned, pmu)
            if after and cost < least - RIVAL:
                best, least = after, cost
        return best

    def with_pmu_turned(self, cleaned: Cleaned, pmu: tuple[int, ...]) -> tuple[Cleaned | None, float]:
        """The step that rejects a PMU for its angle, and the cost of keeping it turned back by that angle."""
        readings = cleaned.fit.readings if cleaned.fit else self.problem.without(cleaned.rejected)
        after = self._solved(cleaned, self.problem.without(pmu, readings)) if len(pmu) > 1 else None
        if after is None or after.fit is None:
            return None, np.inf
        misfit = self.misfit(after.fit)
        if np.isnan(offset_rad := angle_offset_rad(self._model, after.fit, readings, misfit, np.array(pmu))):
            return None, np.inf
        if abs(offset_rad) < LEAST_OFFSET_RAD and not self._options.trust_model:
            return None, np.inf
        direction = readings.direction.copy()
        direction[self._model.metered][np.isin(self._meters.of_row, pmu)] *= np.exp(-1j * offset_rad)
        turned = self._wls.solve(readings._replace(direction=direction), True, after.fit.state)
        normalized = float(self._meters.by_meter(misfit.normalized)[list(pmu)].max())
        suspects = (*after.suspects, *(Suspect(meter, normalized, pmu=pmu) for meter in pmu))
        return replace(after, suspects=suspects), self.cost(replace(cleaned, fit=turned)) + self.threshold**2

    def _is_pseudo_row(self) -> Bools:
        pseudo_rows = np.zeros(self._model.weighted, bool)
        pseudo_rows[self._model.levels.start : self._model.pseudo_rows.stop] = True
        pseudo_rows[self._model.metered] = self._meters.is_pseudo
        return pseudo_rows

    def blames_pseudo(self, cleaned: Cleaned) -> bool:
        """Whether one load that is far from its pseudo-measurement would explain the worst residual."""
        if (fit := cleaned.fit) is None:
            return False
        loads = np.append(
            fit.normalized[self._model.pseudo_rows], fit.normalized[np.flatnonzero(self._meters.is_stand_in)]
        )
        return bool(max(fit.worst**2 - RIVAL, self.threshold**2) < loads.max(initial=0) ** 2)

    def _pseudo_must_give_way(self, fit: Fit, row: int) -> bool:
        """Whether the pseudo-measurements must give way: a reading is rejected on other readings' evidence alone."""
        if not self.problem.uses_pseudo or not (row < self._model.metered.stop or self._is_pseudo_row()[row]):
            return False
        if fit.normalized[self._is_pseudo_row()].max(initial=0) ** 2 > fit.normalized[row] ** 2 - RIVAL:
            return True
        return bool(self.problem.solver.real_covariance(fit.readings).redundancy[row] == 0)

    def _widened(self, cleaned: Cleaned) -> Cleaned | None:
        assert cleaned.fit
        fit, pseudo_rows = cleaned.fit, self._is_pseudo_row()
        strained = pseudo_rows & (fit.normalized > fit.normalized[pseudo_rows].max(initial=0) / 2)
        weight = np.where(strained, fit.readings.weight / (cleaned.worst / 2), fit.readings.weight)
        after = replace(cleaned, widened=True)
        others = strained[: self._model.pseudo_rows.start].copy()
        others[self._model.metered] &= ~self._meters.is_stand_in
        if not others.any() and np.count_nonzero(strained) <= _FEW_LOADS:
            return self._solved(after, fit.readings._replace(weight=weight))  # customers do that, so it is no news
        unchecked = self.problem.solver.real_covariance(fit.readings).redundancy[self._model.metered] == 0
        unchecked &= ~self._meters.is_stand_in
        named = self._above_threshold(fit.normalized[self._model.metered] * unchecked, cleaned, cleaned.worst / 1.5)
        warnings = tuple(dict.fromkeys((*cleaned.warnings, _WIDENED)))
        return self._solved(replace(after, warnings=warnings), fit.readings._replace(weight=weight), *named)

    def readmitted(self, cleaned: Cleaned, untestable_only: bool = False) -> Cleaned:
        """Take back the meters that only looked bad while a worse one was bending the estimate."""
        if (fit := cleaned.fit) is None:
            return cleaned
        misfit, readings = self.misfit(fit), self.problem.readings
        agrees = self._meters.by_meter(misfit.normalized) <= self.threshold
        if untestable_only:
            agrees = self._meters.by_meter(fit.covariance.variance * readings.weight**2) > _UNTESTABLE**2
        back = [s for s in cleaned.suspects if s.rejected and agrees[s.meter] and not (s.pmu or s.remembered)]
        if not back:
            return cleaned
        rows, weight = np.flatnonzero(np.isin(self._meters.of_row, [s.meter for s in back])), fit.readings.weight.copy()
        weight[rows] = readings.weight[rows]
        left = tuple(suspect for suspect in cleaned.suspects if suspect not in back)
        return self._solved(replace(cleaned, suspects=left), readings._replace(weight=weight)) or cleaned

    def _above_threshold(self, normalized: Floats, cleaned: Cleaned, above: float = 0) -> list[Suspect]:
        by_meter = self._meters.by_meter(normalized)
        by_meter[[suspect.meter for suspect in cleaned.suspects]] = 0
        count = min(np.count_nonzero(by_meter > max(self.threshold, above)), max(self._options.max_rejections, 1))
        return [Suspect(int(m), float(by_meter[m]), rejected=False) for m in np.argsort(-by_meter)[:count]]
