"""The cheapest explanation of a window: which meters lie, and which switches and taps are not as reported."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from rtse.estimation.diagnosis.blame import RIVAL
from rtse.estimation.diagnosis.detection import Suspect, chi2_threshold
from rtse.estimation.diagnosis.memory import Memory
from rtse.estimation.diagnosis.suspicion import Suspicion
from rtse.estimation.diagnosis.trials import Supposed, Trial, Trials
from rtse.estimation.kernels import ALONG, MAGNITUDE
from rtse.estimation.meters import Meters
from rtse.estimation.options import Options
from rtse.estimation.readings import CONTRADICTS_TOPOLOGY, DEENERGISED
from rtse.estimation.solver import Scan
from rtse.estimation.switching import Control
from rtse.network.model import Network

# What it costs to blame something, beside a meter. A switch either fits or does not, so its fitting counts for more.
_WRONG_STATUS, _UNKNOWN_STATUS, _BROKEN_BRANCH, _WRONG_TAP = -2.0, -6.0, 2.0, 4.0
_REGULATORS_MOVED = 7.0  # this one is a whole price
_MOVED, _STILL_MOVED = 3.0, 2.0  # sigmas from the model's position
_MOST_CORRECTIONS = 3
_BESIDE_ONE_METER = 5  # candidates worth trying when one meter would explain everything
_WORTH_FOLLOWING = 0.3  # of the largest squared normalised residual
_RETRY_WINDOWS = 60


@dataclass(frozen=True)
class Finding:
    trial: Trial
    rivals: Sequence[Trial] = ()  # other explanations that are nearly as good


def _convincing(trial: Trial, as_reported: Trial) -> bool:
    """A correction must leave the readings agreeing, not merely throw away those that did not."""
    problem, before = trial.cleaner.problem, as_reported.cleaner.problem
    meters, blamed = problem.wls.model.meters, len(trial.cleaned.rejected) + trial.contradictions.size
    if trial.cleaned.worst > trial.cleaner.threshold or blamed > 2 + meters.node.size // 50:
        return False
    if (problem.wls.model.topology.live >= before.wls.model.topology.live).all():
        # Mere convergence is no evidence, where nothing was reported that could be wrong.
        read = any(not np.isnan(control.reading(trial.scan.settings)) for control in trial.supposed)
        return bool(as_reported.cleaned.fit or as_reported.contradictions.size or read)
    # A section can be called dead on the word of its voltmeters; or of its flows, if something disagreed with it alive.
    newly_dead = problem.wls.model.dead & ~before.wls.model.dead
    against = np.count_nonzero(newly_dead & (problem.readings.verdict == CONTRADICTS_TOPOLOGY))
    in_favour = newly_dead & (problem.readings.verdict == DEENERGISED)
    voltmeters = np.count_nonzero(in_favour & meters.is_voltage)
    return bool(voltmeters > against or (as_reported.cleaned.fit and not blamed))


class Diagnosis:
    """Starts each window from what the last one found, and searches afresh when that no longer fits."""

    def __init__(self, network: Network, meters: Meters, options: Options) -> None:
        self.trials = Trials(meters, options)
        self._suspicion = Suspicion(network, meters)
        self._memory = Memory(meters)
        self._corrects = options.correct_topology and not options.keep_bad_data
        self._hidden = {c: c.standing for c in self._suspicion.hidden_regulators if self._corrects}
        self._most_trials = int(np.clip(12_000 // network.node_bus.size, 6, 24))
        self._tried: dict[tuple[Control, int], int] = {}  # with which meter the worst, and in which window
        self._more_to_try = False
        self._examined: set[int] = set()  # the bad meters that no switch or tap was found to explain
        self._rivals: Sequence[Trial] = ()
        self._window = 0

    def run(self, scan: Scan, by_l1: bool) -> Finding:
        self._window += 1
        supposed = self._memory.suppositions(scan, self._suspicion.declared_taps)
        trial = self.trials.run(scan, supposed, self._memory.suspects(scan))
        if trial.quiet and not (supposed or trial.cleaned.suspects or self._hidden):  # as most windows are
            self.trials.keep(trial)
            self._rivals = ()
            return Finding(trial)
        while self._memory.reconsider(trial) or self._drop_needless(trial):
            supposed = self._memory.suppositions(scan, self._suspicion.declared_taps)
            trial = self.trials.run(scan, supposed, self._memory.suspects(scan))
        self.trials.keep(trial)
        trial = self._memory.brought_up_to_date(trial)
        # One marginal reading is bad luck. Two, or the same one again, may be a tap or a switch.
        unexamined = not self._examined.issuperset(trial.cleaned.rejected)
        search = trial.striking or unexamined or self._regulators_moved(trial)
        search = search or (self._more_to_try and len(trial.cleaned.rejected) > 1)
        cleaned = trial if search or trial.quiet else self._cleaned(trial, by_l1)
        if search or len(cleaned.cleaned.rejected) > len(trial.cleaned.rejected) + 1:
            cleaned, *others = self._explanations(trial, by_l1)
            self._rivals = [other for other in others if self._cost(other) < self._cost(cleaned) + RIVAL + 2]
            self._examined = set(cleaned.cleaned.rejected)
        trial = cleaned
        if not (trial.supposed or trial.cleaned.suspects):
            self._rivals = ()
        self.trials.keep(trial)
        self._memory.learn(trial)
        return Finding(trial, self._rivals)

    def _drop_needless(self, trial: Trial) -> bool:
        """Go back to a tap's reading, or to the model's regulators, once the estimate agrees with them again."""
        agreed = [
            control
            for control, tap in trial.taps.items()
            if abs(tap.position - control.reading(trial.scan.settings)) < max(0.25, _STILL_MOVED * tap.sigma)
        ]
        if self._hidden.keys() & trial.taps.keys() and self._departure(trial) < _STILL_MOVED:
            agreed += self._hidden
        return self._memory.forget(agreed)

    def _departure(self, trial: Trial) -> float:
        """In sigmas, of the hidden regulator that is furthest from the model's position."""
        taps = [(control, tap) for control, tap in trial.taps.items() if control in self._hidden]
        return max((abs(tap.position - c.standing) / max(tap.sigma, 0.05) for c, tap in taps), default=0)

    def _regulators_moved(self, trial: Trial) -> bool:
        """A step or two shows in no single residual, so this is asked of every window."""
        if not self._hidden or self._hidden.keys() & trial.supposed.keys() or trial.striking:
            return False
        freed = self.trials.run(trial.scan, {**trial.supposed, **self._hidden}, trial.cleaned.suspects)
        self.trials.keep(freed)
        self._hidden = {control: freed.supposed[control] for control in self._hidden}
        return self._cost(freed) < self._cost(trial)

    def _cleaned(self, trial: Trial, by_l1: bool, most: int | None = None) -> Trial:
        after = replace(trial, cleaned=trial.cleaner.clean(trial.cleaned, by_l1, most))
        if after.taps and after.cleaned.worst <= after.cleaner.threshold and not after.cleaned.doubts:
            return self.trials.recentred(after, finely=False)
        return after

    def _explanations(self, recalled: Trial, by_l1: bool) -> list[Trial]:
        """Each cleaned of its bad readings, the cheapest first."""
        scan, held = recalled.scan, self._memory.beyond_checking()
        silent = {c: at for c, at in recalled.supposed.items() if self._memory.is_silent_tap(c, scan)}
        afresh = recalled
        if len(silent) < len(recalled.supposed) or len(held) < len(recalled.cleaned.suspects):
            afresh = self.trials.run(scan, silent, held)
        trials = [*self._corrections(afresh, held), *dict.fromkeys([recalled, afresh])]
        cleaned: list[Trial] = []
        for trial in sorted(trials, key=lambda trial: self._cost(trial, uncleaned=True)):
            # One that needs more rejections than this could not be the cheapest.
            least = min(map(self._cost, cleaned), default=np.inf) - self._prices(trial)
            most = (
                int(max(least, 0) / trial.cleaner.threshold**2) + 2 if least < 50 * trial.cleaner.threshold**2 else None
            )
            after = self._cleaned(trial, by_l1 and most is None, most)
            if trial in (recalled, afresh) or _convincing(after, afresh):
                cleaned.append(after)
        return sorted(cleaned, key=lambda trial: self._cost(trial) - (trial.cleaner is recalled.cleaner))

    def _corrections(self, trial: Trial, held: Sequence[Suspect]) -> list[Trial]:
        """Suppose the nearest switches and taps wrong, one at a time, and go on from the one that helps most."""
        found: list[Trial] = []
        self._more_to_try, most_spent = False, self.trials.spent + 1
        self._tried = {key: window for key, window in self._tried.items() if window > self._window - _RETRY_WINDOWS}
        for depth in range(_MOST_CORRECTIONS if self._corrects else 0):
            changes = self._changes(trial, first=depth == 0)
            affordable = takewhile(lambda _: self.trials.spent < most_spent, changes)
            others = [self.trials.run(trial.scan, {**trial.supposed, **change}, held) for change in affordable]
            costs = [self._cost(other, uncleaned=True) for other in others]
            now, least = self._cost(trial, uncleaned=True), min(costs, default=np.inf)
            if not least < (now - _WORTH_FOLLOWING * trial.cleaned.worst**2 if trial.cleaned.fit else np.inf):
                break
            found += [other for other, cost in zip(others, costs, strict=True) if cost < least + RIVAL + 2][:4]
            trial = others[int(np.argmin(costs))]
            if not trial.striking:
                break
        if found:
            self._tried.clear()
        return found

    def _changes(self, trial: Trial, first: bool) -> list[Supposed]:
        settings = trial.scan.settings
        controls, most = [] if trial.quiet else self._suspicion.candidates(trial, self._most_trials), self._most_trials
        if first and controls:
            if trial.cleaned.fit and not trial.contradictions.size and len(controls) > _BESIDE_ONE_METER:
                lone = trial.cleaner.without_the_worst(trial.cleaned)
                most = _BESIDE_ONE_METER if lone and lone.worst <= trial.cleaner.threshold else most
            # A misfit that outlasts its window gets the next candidates, and not the same ones again.
            key = hash((settings.tobytes(), int(trial.cleaned.fit.normalized.argmax()) if trial.cleaned.fit else -1))
            controls = [control for control in controls if (control, key) not in self._tried]
            self._more_to_try = len(controls) > most
            self._tried |= {(control, key): self._window for control in controls[:most]}
        changes: list[Supposed] = [
            {c: c.taken_as(settings) if c.winding else 1 - c.taken_as(settings)} for c in controls[:most]
        ]
        return [self._hidden, *changes] if self._hidden and not self._hidden.keys() & trial.supposed.keys() else changes

    def _cost(self, trial: Trial, uncleaned: bool = False) -> float:
        """Meters in a dead section count by their distance from zero, as they would under another supposition."""
        problem = trial.cleaner.problem
        meters, verdict = problem.wls.model.meters, problem.readings.verdict
        dead = np.flatnonzero((verdict == DEENERGISED) | (verdict == CONTRADICTS_TOPOLOGY))
        read, kind = trial.scan.values[meters.scales.point[dead]], meters.kind[meters.scales.row[dead]]
        size_pu = np.where(kind == MAGNITUDE, np.maximum(read.real, 0), np.abs(read)) * meters.scales.to_pu[dead]
        misfit = np.minimum(
            (size_pu / problem.readings.sigma_pu[dead]) ** 2, np.inf if uncleaned else trial.cleaner.threshold**2
        )
        return trial.cleaner.cost(trial.cleaned) + float((misfit - 1 - (kind == ALONG)).sum()) + self._prices(trial)

    def _prices(self, trial: Trial) -> float:
        meter, total = trial.cleaner.threshold**2, 0.0
        for control in trial.supposed:
            read = not np.isnan(control.reading(trial.scan.settings))
            if control.winding is None:
                unread = _UNKNOWN_STATUS if self._suspicion.is_operable(control) else _BROKEN_BRANCH
                total += meter + (_WRONG_STATUS if read else unread)
            elif read:
                total += meter + _WRONG_TAP
        for control, tap in trial.taps.items():
            total += (max(control.lowest - tap.position, tap.position - control.highest, 0) / max(tap.sigma, 0.1)) ** 2
        if self._hidden.keys() & trial.supposed.keys():
            count = len(self._hidden)
            total += _REGULATORS_MOVED if self._departure(trial) > _MOVED else chi2_threshold(count, 1 - 1e-4) - count
        return total
