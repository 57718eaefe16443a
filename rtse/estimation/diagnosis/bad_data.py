"""Identification of bad data: the largest normalised residual until clean, and l1 where that fails."""

from dataclasses import replace

import numpy as np

from rtse.estimation.diagnosis.blame import (
    RIVAL,
    is_reversed,
    pmu_of,
    rivals_of,
)
from rtse.estimation.diagnosis.detection import Cleaned, Suspect
from rtse.estimation.diagnosis.rejections import Rejections
from rtse.estimation.measurements import kernels
from rtse.estimation.solvers.interior_point import interior_point_fit

_MOST_WIDENINGS = 8  # of pseudo-measurements' sigmas: steps allowed beside the rejections
_LEAST_REVERSAL = 10.0  # in normalised residual: `is_reversed` accepts no reading that is out by less than 12
_AS_WELL = 2.0  # in chi-square. Among several rivals, one can look reversed by chance, so a sign only breaks a tie
_UNBALANCE = "the source's phases are more unbalanced than source_unbalance_pu allows"
_BY_L1 = "least squares could not single out the bad readings, so the l1 estimator did"


class BadDataProcessor(Rejections):
    """Chooses the steps that clean one problem's readings."""

    def clean(self, first: Cleaned, by_l1: bool = False, most: int | None = None) -> Cleaned:
        """Reject readings until none stands out. With `most`, give up after that many."""
        if first.worst <= self.threshold:
            return first
        if self._options.keep_bad_data:
            return self._name_unrejected(first)
        limit = self._options.max_rejections if most is None else min(most, self._options.max_rejections)
        cleaned = (self._identify_by_l1(first) if by_l1 else None) or first
        cleaned = self._one_by_one(cleaned, limit)
        failed = cleaned.worst > self.threshold and _UNBALANCE not in cleaned.warnings
        if self._options.lav_fallback and not by_l1 and most is None and (failed or self._errors_interact(cleaned)):
            other = self._identify_by_l1(first)
            other = other and self._one_by_one(other, limit)
            if other and self.cost(other) < self.cost(cleaned) - 1:
                cleaned = replace(other, notes=(_BY_L1,))
        return self._name_unrejected(self._with_rivals(self._try_pmu_offset(cleaned, first), first))

    def _try_pmu_offset(self, cleaned: Cleaned, first: Cleaned) -> Cleaned:
        """A PMU that is turned far enough outvotes its neighbours, which are then rejected along with part of it."""
        new = [s.meter for s in cleaned.suspects if not (s.pmu or s.remembered)]
        phasors = [meter for meter in new if self._meters.kind[self._meters.scales.row[meter]] == kernels.ALONG]
        pmus = dict.fromkeys(tuple(pmu_of(self._model, self.problem.readings, meter).tolist()) for meter in phasors)
        for pmu in list(pmus)[: 2 * (len(new) > 1)]:
            after, cost = self.with_pmu_turned(replace(first, fit=None), pmu)
            if after and cost < self.cost(cleaned) - RIVAL:
                cleaned = after
        return cleaned

    def _errors_interact(self, cleaned: Cleaned) -> bool:
        """Whether three or more rejections changed each other's residuals, as they do when the first was innocent."""
        new = [s for s in cleaned.suspects if s.rejected and not (s.remembered or s.pmu)]
        if cleaned.fit is None or len(new) < 3:
            return False
        now = self._meters.by_meter(self.misfit(cleaned.fit).normalized)
        return sum(abs(now[s.meter] / s.normalized_residual - 1) > 0.2 for s in new) > 1

    def _one_by_one(self, cleaned: Cleaned, limit: int) -> Cleaned:
        before, widenings = len(cleaned.rejected), 0
        for steps in range(limit + _MOST_WIDENINGS + 1):
            if (
                (fit := cleaned.fit) is None
                or cleaned.worst <= self.threshold
                or (steps and self._wls.budget.exhausted)
            ):
                break
            row = int(fit.normalized.argmax())
            if self._model.unbalance.start <= row < self._model.unbalance.stop:
                return replace(cleaned, warnings=(*cleaned.warnings, _UNBALANCE))
            after = None
            if self._pseudo_must_give_way(fit, row):
                widenings += 1
                after = self._widened(cleaned) if widenings <= _MOST_WIDENINGS else None
            elif (room := limit - (len(cleaned.rejected) - before)) > 0 and row < self._model.metered.stop:
                after = self._without_several(cleaned, room) if steps > 1 and not self.problem.uses_pseudo else None
                after = after or self._without_pmu(cleaned, self._without(cleaned, row))
            if after is None:
                break
            cleaned = after
        if len(cleaned.rejected) > max(before, 1) and (fewer := self.readmitted(cleaned)) is not cleaned:
            cleaned = fewer if fewer.worst <= self.threshold else cleaned
        return cleaned

    def _identify_by_l1(self, first: Cleaned) -> Cleaned | None:
        """Reject at once all that the l1 estimate leaves far off, but for those that the rest cannot do without."""
        readings = self.problem.without(first.rejected)
        optimum = interior_point_fit(self._model, self._wls.start(readings), readings, True, bounded=False, settled=1.0)
        if optimum is None:
            return None
        off = self._meters.by_meter(np.abs(readings.target - optimum.h) * readings.weight)
        suspects = [Suspect(meter, float(off[meter])) for meter in np.flatnonzero(off > self.threshold).tolist()]
        fit = self._wls.solve(self.problem.without([s.meter for s in suspects], readings), True, optimum.state)
        if fit is None or 2 * len(suspects) > np.count_nonzero(self._meters.by_meter(fit.covariance.weight)):
            return None  # where so many are wrong, the others are no more to be trusted
        return self.readmitted(self.readmitted(Cleaned(fit, (*first.suspects, *suspects)), untestable_only=True))

    def _with_rivals(self, cleaned: Cleaned, first: Cleaned) -> Cleaned:
        new = [suspect for suspect in cleaned.suspects if suspect.rejected and suspect not in first.suspects]
        if cleaned.fit is None or not new:
            return cleaned
        found = rivals_of(self._wls, cleaned.fit, self.problem.readings, [s.meter for s in new], self.threshold)
        for suspect, rivals in zip(new, list(found), strict=True):
            if rivals:
                look = len(new) < 5 and suspect.normalized_residual > _LEAST_REVERSAL
                cleaned = self._prefer_reversed_sign(cleaned, suspect, rivals, look)
        return cleaned

    def _prefer_reversed_sign(self, cleaned: Cleaned, suspect: Suspect, rivals: dict[int, bool], look: bool) -> Cleaned:
        """Where the residuals cannot choose, a reading that is exactly reversed is the one to blame."""
        assert cleaned.fit
        fit, model, readings = cleaned.fit, self._model, self.problem.readings
        others = tuple(other for other in cleaned.suspects if other is not suspect)
        kept = replace(suspect, rivals=tuple(rivals))
        unchanged = replace(cleaned, suspects=tuple(kept if other is suspect else other for other in cleaned.suspects))
        if is_reversed(model, fit, readings, self.misfit(fit), suspect.meter):
            return unchanged
        weight, own = fit.readings.weight.copy(), self._meters.rows_of(suspect.meter)
        weight[own] = readings.weight[own]
        for rival in [rival for rival, like_a_sign in rivals.items() if look and like_a_sign][:4]:
            swapped = self.problem.without([rival], readings._replace(weight=weight))
            after = self._solved(
                replace(cleaned, suspects=others), swapped, replace(suspect, meter=rival, rivals=(suspect.meter,))
            )
            clean = after.fit if after and after.worst <= self.threshold else None
            if clean is None or clean.objective >= fit.objective + _AS_WELL:
                continue
            if after and is_reversed(model, clean, readings, self.misfit(clean), rival):
                return after
        return unchanged

    def _name_unrejected(self, cleaned: Cleaned) -> Cleaned:
        if cleaned.fit is None or cleaned.worst <= self.threshold:
            return cleaned
        if self._model.unbalance.start <= cleaned.fit.normalized.argmax() < self._model.unbalance.stop:
            return replace(cleaned, warnings=tuple(dict.fromkeys((*cleaned.warnings, _UNBALANCE))))
        return replace(cleaned, suspects=(*cleaned.suspects, *self._above_threshold(cleaned.fit.normalized, cleaned)))
