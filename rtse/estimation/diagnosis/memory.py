"""What earlier windows found: the meters that lie, and the switches and taps that are not as reported."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from rtse.estimation.diagnosis.detection import Suspect
from rtse.estimation.diagnosis.trials import Supposed, Trial
from rtse.estimation.meters import Meters
from rtse.estimation.solver import Scan
from rtse.estimation.switching import Control

_AGREES = 3.0  # sigmas; below the threshold for rejecting, so that a marginal meter does not flap
_BEYOND_CHANCE = 8.0


class Memory:
    def __init__(self, meters: Meters) -> None:
        self._meters = meters
        self._suspects: dict[int, Suspect] = {}
        self._error: dict[int, float] = {}  # in pu, when last it could be seen
        self._unchecked: set[int] = set()
        self._supposed: dict[Control, tuple[float, float]] = {}  # with the reading that it stood against

    def is_silent_tap(self, control: Control, scan: Scan) -> bool:
        return bool(control.winding and control.slot is not None and np.isnan(control.reading(scan.settings)))

    def suppositions(self, scan: Scan, declared_taps: Sequence[Control]) -> Supposed:
        """A correction lapses when its reading changes. A declared tap without a reading is always an unknown."""
        for control, (_, reading) in list(self._supposed.items()):
            if not np.array_equal(reading, control.reading(scan.settings), equal_nan=True):
                del self._supposed[control]
        taps = declared_taps if declared_taps and np.isnan(scan.settings).any() else ()
        silent = {control: control.standing for control in taps if self.is_silent_tap(control, scan)}
        return silent | {control: value for control, (value, _) in self._supposed.items()}

    def forget(self, controls: Iterable[Control]) -> bool:
        return bool([self._supposed.pop(control) for control in controls if control in self._supposed])

    def suspects(self, scan: Scan) -> list[Suspect]:
        """Those with a reading in this window. The others stay in mind."""
        return [s for s in self._suspects.values() if not np.isnan(scan.values[self._meters.scales.point[s.meter]])]

    def beyond_checking(self) -> list[Suspect]:
        """Those that this window's other readings can neither clear nor convict."""
        return [self._suspects[meter] for meter in self._unchecked]

    def reconsider(self, trial: Trial) -> bool:
        """Readmit the meters that agree again, and say whether there were any."""
        self._unchecked = set()
        if not trial.cleaned.suspects or trial.cleaned.fit is None:
            return False
        misfit, meters = trial.cleaner.misfit(trial.cleaned.fit), self._meters
        normalized, back = meters.by_meter(misfit.normalized), []
        used = meters.by_meter(trial.cleaner.problem.readings.weight) > 0
        for suspect in trial.cleaned.suspects:
            together = [s.meter for s in trial.cleaned.suspects if s.meter in suspect.pmu] or [suspect.meter]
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

    def brought_up_to_date(self, trial: Trial) -> Trial:
        """With each remembered meter's residual as it is now."""
        if not trial.cleaned.suspects or trial.cleaned.fit is None:
            return trial
        now = self._meters.by_meter(trial.cleaner.misfit(trial.cleaned.fit).normalized)
        suspects = tuple(
            s if s.meter in self._unchecked or s.pmu else replace(s, normalized_residual=float(now[s.meter]))
            for s in trial.cleaned.suspects
        )
        return replace(trial, cleaned=replace(trial.cleaned, suspects=suspects))

    def learn(self, trial: Trial) -> None:
        """A window that could not be cleaned teaches nothing."""
        fit = trial.cleaned.fit
        if fit is None or trial.cleaned.worst > trial.cleaner.threshold:
            return
        self._supposed = {c: (value, c.reading(trial.scan.settings)) for c, value in trial.supposed.items()}
        for suspect in self.suspects(trial.scan):
            del self._suspects[suspect.meter]
        error = np.abs(fit.readings.target - fit.h) if trial.cleaned.suspects else fit.h
        for suspect in trial.cleaned.suspects:
            rows = self._meters.rows_of(suspect.meter)
            if suspect.rejected and not fit.readings.weight[rows].any():
                self._suspects[suspect.meter] = replace(suspect, remembered=True)
                if suspect.meter not in self._unchecked:
                    self._error[suspect.meter] = float(error[rows].max())
