"""Detection and identification of bad data: the largest normalised residual until clean, and l1 where that fails."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import chdtri, ndtri

from rtse.arrays import Bools, Floats
from rtse.estimation import kernels
from rtse.estimation.blame import (
    RIVAL,
    Misfit,
    angle_offset_rad,
    has_sign,
    is_reversed,
    pmu_of,
    rivals_of,
    worst_in_turn,
)
from rtse.estimation.fit import Fit
from rtse.estimation.interior_fit import interior_fit
from rtse.estimation.readings import Readings
from rtse.estimation.solver import Problem

_REFRESH = 0.97  # kept variances only screen: from this share of the threshold up, fresh ones decide
_UNTESTABLE = 1e3  # times a reading's sigma: the others cannot estimate it
_MOST_WIDENINGS = 8
_UNBALANCE = "the source's phases are more unbalanced than source_unbalance_pu allows"
_WIDENED = "the readings contradict the pseudo-measurements, whose sigmas were widened to give way"
_BY_L1 = "least squares could not single out the bad readings, so the l1 estimator did"


@dataclass(frozen=True)
class Suspect:
    meter: int
    normalized_residual: float
    rejected: bool = True
    rivals: tuple[int, ...] = ()  # meters whose error would explain the residuals as well
    pmu: tuple[int, ...] = ()  # the phasors rejected with it, for one angle
    remembered: bool = False


@dataclass(frozen=True)
class Cleaned:
    fit: Fit | None
    suspects: tuple[Suspect, ...] = ()
    doubts: tuple[str, ...] = ()  # misfits that no reading is to blame for
    notes: tuple[str, ...] = ()

    @property
    def rejected(self) -> list[int]:
        return [suspect.meter for suspect in self.suspects if suspect.rejected]

    @property
    def worst(self) -> float:
        return float(self.fit.normalized.max(initial=0)) if self.fit else np.inf


@lru_cache(maxsize=256)
def chi2_threshold(dof: int, confidence: float) -> float:
    return float(chdtri(dof, 1 - confidence)) if dof > 0 else np.nan


@lru_cache(maxsize=256)
def residual_threshold(tests: int, confidence: float) -> float:
    """Sidak's bound: that many good readings all stay below it with the given probability. At least 3."""
    return max(3.0, float(-ndtri(-np.expm1(np.log(confidence) / max(tests, 1)) / 2)))


class Cleaner:
    """Finds one problem's bad readings. A rejected reading is dormant: it keeps its row, with no weight."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._wls, self._model = problem, problem.wls, problem.wls.model
        self._options, self._meters = self._model.options, self._model.meters
        self.threshold = residual_threshold(int(np.count_nonzero(problem.readings.weight)), self._options.confidence)

    def first(self, known: Sequence[Suspect] = ()) -> Cleaned:
        """One solve, without the meters already known to be bad."""
        readings = self.problem.without(suspect.meter for suspect in known)
        fit = self._wls.solve(readings)
        if fit and not fit.fresh and fit.normalized.max(initial=0) > _REFRESH * self.threshold:
            fit = self._wls.solve(readings, fresh=True)
        return Cleaned(fit, tuple(known))

    def cost(self, cleaned: Cleaned) -> float:
        """For comparing explanations: the misfit that is left, and a price for each thing blamed."""
        if cleaned.fit is None:
            return np.inf
        blamed = len({s.pmu or s.meter for s in cleaned.suspects if s.rejected}) + (_WIDENED in cleaned.doubts)
        return cleaned.fit.objective - cleaned.fit.spread.expected + blamed * self.threshold**2

    def clean(self, first: Cleaned, by_l1: bool = False, most: int | None = None) -> Cleaned:
        """Reject readings until none stands out. With `most`, give up after that many."""
        if first.worst <= self.threshold:
            return first
        if self._options.keep_bad_data:
            return self._name_the_rest(first)
        limit = self._options.max_rejections if most is None else min(most, self._options.max_rejections)
        cleaned = (self._by_l1(first) if by_l1 else None) or first
        cleaned = self._one_by_one(cleaned, limit)
        failed = cleaned.worst > self.threshold and _UNBALANCE not in cleaned.doubts
        if self._options.lav_fallback and not by_l1 and most is None and (failed or self._tangled(cleaned)):
            other = self._by_l1(first)
            other = other and self._one_by_one(other, limit)
            if other and self.cost(other) < self.cost(cleaned) - 1:
                cleaned = replace(other, notes=(_BY_L1,))
        return self._name_the_rest(self._with_rivals(cleaned, first))

    def misfit(self, fit: Fit) -> Misfit:
        return Misfit.of(fit, self.problem.readings, self._model.informative)

    def without_the_worst(self, cleaned: Cleaned) -> Cleaned | None:
        row = int(cleaned.fit.normalized.argmax()) if cleaned.fit else self._model.weighted
        return self._without(cleaned, row) if row < self._model.metered.stop else None

    def _tangled(self, cleaned: Cleaned) -> bool:
        """Whether three or more rejections changed each other's residuals, as they do when the first was innocent."""
        new = [s for s in cleaned.suspects if s.rejected and not (s.remembered or s.pmu)]
        if cleaned.fit is None or len(new) < 3:
            return False
        now = self._meters.by_meter(self.misfit(cleaned.fit).normalized)
        return sum(abs(now[s.meter] / s.normalized_residual - 1) > 0.2 for s in new) > 1

    def _one_by_one(self, cleaned: Cleaned, limit: int) -> Cleaned:
        before, widenings = len(cleaned.rejected), 0
        descent = self._wls.descent
        most = descent.factorisations + 2 * descent.allowance
        for steps in range(limit + _MOST_WIDENINGS + 1):
            if (fit := cleaned.fit) is None or cleaned.worst <= self.threshold or descent.factorisations > most:
                break
            row = int(fit.normalized.argmax())
            if self._model.unbalance.start <= row < self._model.unbalance.stop:
                return replace(cleaned, doubts=(*cleaned.doubts, _UNBALANCE))
            after = None
            if self._yields(fit, row):
                widenings += 1
                after = self._widened(cleaned) if widenings <= _MOST_WIDENINGS else None
            elif (room := limit - (len(cleaned.rejected) - before)) > 0 and row < self._model.metered.stop:
                after = self._without_several(cleaned, room) if steps > 1 and not self.problem.guessing else None
                after = after or self._without_pmu(cleaned, self._without(cleaned, row))
            if after is None:
                break
            cleaned = after
        if len(cleaned.rejected) > max(before, 1) and (fewer := self._readmit(cleaned)) is not cleaned:
            cleaned = fewer if fewer.worst <= self.threshold else cleaned
        return cleaned

    def _solved(self, cleaned: Cleaned, readings: Readings, *more: Suspect) -> Cleaned | None:
        """The next step, or None if it fails or loses a node."""
        after = self._wls.solve(readings, fresh=True)
        if after is None or (cleaned.fit and (after.spread.known < cleaned.fit.spread.known).any()):
            return None
        named = {suspect.meter for suspect in more}
        return replace(cleaned, fit=after, suspects=(*(s for s in cleaned.suspects if s.meter not in named), *more))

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
        suspects = [Suspect(*found) for found in worst_in_turn(self._model, cleaned.fit, above, min(most, 50))]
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
            after = self._solved(cleaned, self.problem.without(pmu, fit.readings)) if len(pmu) > 1 else None
            if after and after.fit and (cost := self._cost_turned(cleaned, after.fit, pmu)) < least - RIVAL:
                normalized = float(self._meters.by_meter(self.misfit(after.fit).normalized)[list(pmu)].max())
                suspects = [Suspect(meter, normalized, pmu=pmu) for meter in pmu]
                best, least = replace(after, suspects=(*after.suspects, *suspects)), cost
        return best

    def _cost_turned(self, cleaned: Cleaned, without: Fit, pmu: tuple[int, ...]) -> float:
        """That of keeping a PMU, turned back by the angle that it has in the fit without it."""
        assert cleaned.fit
        readings = cleaned.fit.readings
        offset_rad = angle_offset_rad(self._model, without, readings, self.misfit(without), np.array(pmu))
        if np.isnan(offset_rad):
            return np.inf
        direction = readings.direction.copy()
        direction[self._model.metered][np.isin(self._meters.of_row, pmu)] *= np.exp(-1j * offset_rad)
        turned = self._wls.solve(readings._replace(direction=direction), True, without.state)
        return self.cost(replace(cleaned, fit=turned)) + self.threshold**2

    def _guesses(self) -> Bools:
        guessed = np.zeros(self._model.weighted, bool)
        guessed[self._model.levels.start :] = True
        guessed[self._model.metered] = self._meters.is_pseudo
        return guessed

    def _yields(self, fit: Fit, row: int) -> bool:
        """Whether the pseudo-measurements must give way: a reading is rejected on other readings' evidence alone."""
        if not self.problem.guessing or self._model.ratios.start <= row < self._model.ratios.stop:
            return False
        if fit.normalized[self._guesses()].max(initial=0) ** 2 > fit.normalized[row] ** 2 - RIVAL:
            return True
        return bool(self.problem.solver.alone(fit.readings).redundancy[row] == 0)

    def _widened(self, cleaned: Cleaned) -> Cleaned | None:
        assert cleaned.fit
        fit, guessed = cleaned.fit, self._guesses()
        strained = guessed & (fit.normalized > fit.normalized[guessed].max(initial=0) / 2)
        weight = np.where(strained, fit.readings.weight / (cleaned.worst / 2), fit.readings.weight)
        unchecked = self.problem.solver.alone(fit.readings).redundancy[self._model.metered] == 0
        named = self._standing_out(fit.normalized[self._model.metered] * unchecked, cleaned, cleaned.worst / 1.5)
        doubts = tuple(dict.fromkeys((*cleaned.doubts, _WIDENED)))
        return self._solved(replace(cleaned, doubts=doubts), fit.readings._replace(weight=weight), *named)

    def _readmit(self, cleaned: Cleaned, untestable_only: bool = False) -> Cleaned:
        """Take back the meters that only looked bad while a worse one was bending the estimate."""
        if (fit := cleaned.fit) is None:
            return cleaned
        misfit, readings = self.misfit(fit), self.problem.readings
        agrees = self._meters.by_meter(misfit.normalized) <= self.threshold
        if untestable_only:
            agrees = self._meters.by_meter(fit.spread.variance * readings.weight**2) > _UNTESTABLE**2
        back = [s for s in cleaned.suspects if s.rejected and agrees[s.meter] and not (s.pmu or s.remembered)]
        if not back:
            return cleaned
        rows, weight = np.flatnonzero(np.isin(self._meters.of_row, [s.meter for s in back])), fit.readings.weight.copy()
        weight[rows] = readings.weight[rows]
        left = tuple(suspect for suspect in cleaned.suspects if suspect not in back)
        return self._solved(replace(cleaned, suspects=left), readings._replace(weight=weight)) or cleaned

    def _by_l1(self, first: Cleaned) -> Cleaned | None:
        """Reject at once all that the l1 estimate leaves far off, but for those that the rest cannot do without."""
        readings = self.problem.without(first.rejected)
        optimum = interior_fit(self._model, self._wls.start(readings), readings, True, bounded=False, settled=1.0)
        if optimum is None:
            return None
        off = self._meters.by_meter(np.abs(readings.target - optimum.h) * readings.weight)
        suspects = [Suspect(meter, float(off[meter])) for meter in np.flatnonzero(off > self.threshold).tolist()]
        fit = self._wls.solve(self.problem.without([s.meter for s in suspects], readings), True, optimum.state)
        if fit is None or 2 * len(suspects) > np.count_nonzero(self._meters.by_meter(fit.spread.weight)):
            return None  # where so many are wrong, the others are no more to be trusted
        return self._readmit(self._readmit(Cleaned(fit, (*first.suspects, *suspects)), untestable_only=True))

    def _with_rivals(self, cleaned: Cleaned, first: Cleaned) -> Cleaned:
        new = [suspect for suspect in cleaned.suspects if suspect.rejected and suspect not in first.suspects]
        if cleaned.fit is None or not new:
            return cleaned
        found = rivals_of(self._model, cleaned.fit, self.problem.readings, [s.meter for s in new], self.threshold)
        for suspect, rivals in zip(new, list(found), strict=True):
            if rivals.size:
                cleaned = self._preferring_a_sign(cleaned, suspect, rivals.tolist(), len(new) < 5)
        return cleaned

    def _preferring_a_sign(self, cleaned: Cleaned, suspect: Suspect, rivals: list[int], look: bool) -> Cleaned:
        """Where the residuals cannot choose, a reading that is exactly reversed is the one to blame."""
        assert cleaned.fit
        fit, model, readings = cleaned.fit, self._model, self.problem.readings
        others = tuple(other for other in cleaned.suspects if other is not suspect)
        if is_reversed(model, fit, readings, self.misfit(fit), suspect.meter):
            return cleaned
        weight, rows = fit.readings.weight.copy(), self._meters.rows_of(suspect.meter)
        weight[rows] = readings.weight[rows]
        for rival in [rival for rival in rivals if look and has_sign(model, rival)][:4]:
            swapped = self.problem.without([rival], readings._replace(weight=weight))
            after = self._solved(replace(cleaned, suspects=others), swapped, replace(suspect, meter=rival))
            clean = after.fit if after and after.worst <= self.threshold else None
            if after and clean and is_reversed(model, clean, readings, self.misfit(clean), rival):
                return after
        kept = replace(suspect, rivals=tuple(rivals))
        return replace(cleaned, suspects=tuple(kept if other is suspect else other for other in cleaned.suspects))

    def _name_the_rest(self, cleaned: Cleaned) -> Cleaned:
        if cleaned.fit is None or cleaned.worst <= self.threshold:
            return cleaned
        if self._model.unbalance.start <= cleaned.fit.normalized.argmax() < self._model.unbalance.stop:
            return replace(cleaned, doubts=tuple(dict.fromkeys((*cleaned.doubts, _UNBALANCE))))
        return replace(cleaned, suspects=(*cleaned.suspects, *self._standing_out(cleaned.fit.normalized, cleaned)))

    def _standing_out(self, normalized: Floats, cleaned: Cleaned, above: float = 0) -> list[Suspect]:
        by_meter = self._meters.by_meter(normalized)
        by_meter[[suspect.meter for suspect in cleaned.suspects]] = 0
        count = min(np.count_nonzero(by_meter > max(self.threshold, above)), max(self._options.max_rejections, 1))
        return [Suspect(int(m), float(by_meter[m]), rejected=False) for m in np.argsort(-by_meter)[:count]]
