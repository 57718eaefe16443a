"""What earlier windows found: the meters that lie, the statuses that are wrong, and the model's errors."""

from copy import copy
from dataclasses import replace

import numpy as np

from rtse.arrays import Floats
from rtse.estimation.diagnosis.detection import Suspect
from rtse.estimation.diagnosis.hypotheses import Hypothesis, Solution
from rtse.estimation.diagnosis.statuses import live_without_supply
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.measurements.switching import Control
from rtse.estimation.priors.kinds import PRIORS, Kind
from rtse.estimation.priors.parameters import parameters_of
from rtse.estimation.priors.uncertainty import Free
from rtse.estimation.problem import Scan

_AGREES = 3.0  # sigmas; below the threshold for rejecting, so that a marginal meter does not flap
_BEYOND_CHANCE = 8.0  # a normalised residual that noise does not reach


class Memory:
    def __init__(self, meters: Meters) -> None:
        self._meters = meters
        self._suspects: dict[int, Suspect] = {}
        self._error: dict[int, float] = {}  # in pu, when last it could be seen
        self._unchecked: set[int] = set()
        self.last = Hypothesis()
        self._settings: Floats | None = None  # the statuses and taps that it stood against
        self._missing, self._unsupplied = b"", np.zeros(0, np.int64)

    def copy(self) -> "Memory":
        """For a trial whose findings are not to be kept."""
        other = copy(self)
        other._suspects, other._error, other._unchecked = dict(self._suspects), dict(self._error), set(self._unchecked)
        return other

    @property
    def bad_meters(self) -> list[int]:
        return list(self._suspects)

    def hypothesis(self, scan: Scan) -> Hypothesis:
        """The last one, less what this window's readings have overtaken."""
        if scan.settings is not self._settings:
            self.last, self._settings = self._for_new_settings(scan.settings), scan.settings
        if self.last.references and np.isnan(scan.values).tobytes() != self._missing:
            self.last = replace(self.last, references=())
        if self.last.supplied and live_without_supply(self._meters, self._unsupplied, scan) != self.last.supplied:
            self.last = replace(self.last, supplied=())
        return self.last

    def pin(self, controls: frozenset[Control]) -> None:
        """These hold as they are given from now on, whatever was made of them before."""
        last, parameters = self.last, parameters_of(self._meters)
        elements, doubted = {c.element for c in controls}, (*last.uncertainty.settings, *last.uncertainty.free)
        self.last = replace(
            last,
            pinned=controls,
            statuses={control: closed for control, closed in last.statuses.items() if control.element not in elements},
            uncertainty=last.uncertainty.without({k for k in doubted if parameters.element[k] in elements}),
        )

    def _for_new_settings(self, settings: Floats) -> Hypothesis:
        """A correction lapses when its reading changes. A declared tap without a reading is always an unknown."""
        last, before = self.last, settings if self._settings is None else self._settings
        changed = (settings != before) & ~(np.isnan(settings) & np.isnan(before))
        controls = [self._meters.switching.controls[slot] for slot in np.flatnonzero(changed)]
        parameters, uncertainty = parameters_of(self._meters), last.uncertainty
        elements = {control.element for control in controls}
        if overtaken := {k for k in (*uncertainty.settings, *uncertainty.free) if parameters.element[k] in elements}:
            uncertainty = uncertainty.without(overtaken)
        silent = [k for k, point in parameters.tap_point.items() if np.isnan(point.reading(settings))]
        if unknown := [k for k in silent if k not in uncertainty.settings]:
            free = dict.fromkeys(unknown, Free(0.0, PRIORS[Kind.UNREAD_TAP].gross))
            standing = {k: parameters.tap_point[k].standing for k in unknown}
            uncertainty = replace(
                uncertainty, free={**uncertainty.free, **free}, settings={**uncertainty.settings, **standing}
            )
        statuses = {control: closed for control, closed in last.statuses.items() if control not in controls}
        if any(control.winding is None for control in controls):
            last = replace(last, supplied=(), references=())
        return replace(last, statuses=statuses, uncertainty=uncertainty)

    def suspects(self, scan: Scan) -> list[Suspect]:
        """Those with a reading in this window. The others stay in mind."""
        return [s for s in self._suspects.values() if not np.isnan(scan.values[self._meters.scales.point[s.meter]])]

    def unchecked_suspects(self) -> list[Suspect]:
        """Those that this window's other readings can neither clear nor convict."""
        return [self._suspects[meter] for meter in self._unchecked]

    def readmit_agreeing(self, solution: Solution) -> bool:
        """Readmit the meters that agree again, and say whether there were any."""
        self._unchecked = set()
        if not solution.cleaned.suspects or solution.fit is None:
            return False
        misfit, meters = solution.processor.misfit(solution.fit), self._meters
        normalized, back = meters.by_meter(misfit.normalized), []
        used = meters.by_meter(solution.problem.readings.weight) > 0
        for suspect in solution.cleaned.suspects:
            together = [s.meter for s in solution.cleaned.suspects if s.meter in suspect.pmu] or [suspect.meter]
            if used[suspect.meter] and normalized[together].max() > _AGREES:
                continue
            rows = meters.rows_of(suspect.meter)
            would_show = self._error[suspect.meter] > 2 * _AGREES * misfit.sigma[rows].min()
            sure = suspect.normalized_residual > _BEYOND_CHANCE and not (suspect.rivals or suspect.pmu)
            if used[suspect.meter] and sure and not would_show:
                self._unchecked.add(suspect.meter)
            else:
                back.append(self._suspects.pop(suspect.meter))
        return bool(back)

    def with_current_residuals(self, solution: Solution) -> Solution:
        """With each remembered meter's residual as it is now."""
        if not solution.cleaned.suspects or solution.fit is None:
            return solution
        now = self._meters.by_meter(solution.processor.misfit(solution.fit).normalized)
        suspects = tuple(
            s if s.meter in self._unchecked or s.pmu else replace(s, normalized_residual=float(now[s.meter]))
            for s in solution.cleaned.suspects
        )
        return replace(solution, cleaned=replace(solution.cleaned, suspects=suspects))

    def learn(self, solution: Solution) -> None:
        """A window that could not be cleaned teaches nothing of its meters."""
        fit, hypothesis = solution.fit, solution.hypothesis
        if fit is None:
            return
        if hypothesis.supplied != self.last.supplied:
            self._unsupplied = self._meters.switching.topology(
                solution.scan.settings, hypothesis.statuses
            ).dead_sections()
        self.last, self._missing = hypothesis, np.isnan(solution.scan.values).tobytes()
        if solution.cleaned.worst > solution.processor.threshold:
            return
        for suspect in self.suspects(solution.scan):
            del self._suspects[suspect.meter]
        error = np.abs(fit.readings.target - fit.h) if solution.cleaned.suspects else fit.h
        for suspect in solution.cleaned.suspects:
            if suspect.meter >= self._meters.node.size:
                continue  # a stand-in
            rows = self._meters.rows_of(suspect.meter)
            if suspect.rejected and not fit.readings.weight[rows].any():
                self._suspects[suspect.meter] = replace(suspect, remembered=True)
                if suspect.meter not in self._unchecked:
                    self._error[suspect.meter] = float(error[rows].max())
