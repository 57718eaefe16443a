"""A window solved under one supposition about the switches and taps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtse.estimation.diagnosis.bad_data import Cleaner
from rtse.estimation.diagnosis.detection import Cleaned, Suspect, chi2_threshold
from rtse.estimation.meters import Meters
from rtse.estimation.options import Options
from rtse.estimation.readings import CONTRADICTS_TOPOLOGY
from rtse.estimation.solver import Problem, Scan, Solver
from rtse.estimation.switching import Control
from rtse.network.start import cold_state
from rtse.network.taps import OperatingPoint, with_free_taps
from rtse.recent import Recent

Supposed = Mapping[Control, float]  # a status as corrected; a tap as an unknown, linearised at this position
_CACHED_TOPOLOGIES = 8
_STRIKING = 1.3  # times the residual threshold: no longer bad luck
_MOST_RECENTRINGS = 5
_FEW_METERS = 20
_UNGUESSED = "no state fits the pseudo-measurements, so none is used"


class Tap(NamedTuple):
    """In steps from neutral."""

    position: float
    sigma: float


@dataclass(eq=False)
class Trial:
    scan: Scan
    supposed: Supposed
    cleaner: Cleaner
    cleaned: Cleaned

    @property
    def contradictions(self) -> np.ndarray:
        """The meters that read something where nothing is live."""
        return self.cleaner.problem.readings.meters_with(CONTRADICTS_TOPOLOGY)

    @property
    def quiet(self) -> bool:
        return self.cleaned.worst <= self.cleaner.threshold and not self.striking

    @property
    def striking(self) -> bool:
        """Whether more is wrong than chance would bring."""
        fit = self.cleaned.fit
        if fit is None or self.contradictions.size or self.cleaned.worst > _STRIKING * self.cleaner.threshold:
            return True
        return fit.chi2 > chi2_threshold(fit.spread.dof, 1 - 1e-5)

    @cached_property
    def taps(self) -> dict[Control, Tap]:
        """The estimates of the taps that are unknowns."""
        free, fit = [control for control in self.supposed if control.winding], self.cleaned.fit
        if fit is None or not free:
            return {}
        model, found = self.cleaner.problem.wls.model, {}
        for k, (element, end) in enumerate(model.topology.parameters.windings):
            control = next(control for control in free if control.winding == (element, end))
            step_pu = model.topology.network.elements[element].taps[end].step_pu
            moved = fit.state[model.topology.first_ratio + k].real / step_pu
            sigma = np.sqrt(fit.spread.variance[model.ratios][k]) / step_pu
            found[control] = Tap(float(self.supposed[control] + moved), float(sigma))
        return found


class Trials:
    """Makes trials, and keeps the solvers of the configurations that proved worth having."""

    def __init__(self, meters: Meters, options: Options) -> None:
        self._meters, self._options = meters, options
        self._solvers: Recent[tuple[bytes, frozenset[tuple[Control, float]]], Solver] = Recent(_CACHED_TOPOLOGIES)
        self.spent = 0.0  # a running total of the solves' factorisations, in allowances
        self._can_spare = -1  # with no more meters out than this, the rest will probably do without guesses

    def keep(self, trial: Trial) -> None:
        key = trial.scan.settings.tobytes(), frozenset(trial.supposed.items())
        problem, fit = trial.cleaner.problem, trial.cleaned.fit
        self._solvers.get(key, lambda: problem.solver)
        firm = fit and fit.spread.all_firm and problem.wls is problem.solver.plain
        self._can_spare = problem.readings.unread() + len(trial.cleaned.suspects) + _FEW_METERS if firm else -1

    def run(self, scan: Scan, supposed: Supposed, known: Sequence[Suspect] = ()) -> Trial:
        """One solve without the `known` bad meters; more if a tap turns out far from where it was linearised."""
        solver = self._solvers.peek((scan.settings.tobytes(), frozenset(supposed.items())))
        trial = self._solve(solver or self._build(scan, supposed, None), scan, supposed, known)
        return self.recentred(trial, finely=solver is None) if supposed else trial

    def recentred(self, trial: Trial, finely: bool) -> Trial:
        for _ in range(_MOST_RECENTRINGS):
            if not trial.taps or not trial.cleaned.fit:
                break
            topology = trial.cleaner.problem.wls.model.topology
            near = OperatingPoint.at(topology, trial.cleaned.fit.state)
            centres = {c: float(np.clip(tap.position, c.lowest, c.highest)) for c, tap in trial.taps.items()}
            if not any(self._strayed(trial, c, at, near, finely) for c, at in centres.items()):
                break
            supposed, known = {**trial.supposed, **centres}, [s for s in trial.cleaned.suspects if s.rejected]
            after = self._solve(self._build(trial.scan, supposed, near), trial.scan, supposed, known)
            if after.cleaned.fit is None:
                break
            trial, finely = after, True
        return trial

    def _strayed(self, trial: Trial, control: Control, position: float, near: OperatingPoint, finely: bool) -> bool:
        """Whether the error of linearising has come to matter, beside what the readings can tell."""
        assert control.winding
        then = np.asarray(trial.cleaner.problem.wls.model.topology.parameters.voltage)
        topology, (element, end) = trial.cleaner.problem.wls.model.topology, control.winding
        step_pu, sigma = topology.network.elements[element].taps[end].step_pu, trial.taps[control].sigma
        steps, nodes = abs(position - trial.supposed[control]), topology.network.elements[element].nodes[end]
        distance_pu = steps * step_pu + np.abs(near.voltage - then)[nodes[nodes >= 0]].max()
        if finely:
            return bool(steps * step_pu * distance_pu > 1e-7 + 1e-4 * sigma * step_pu)
        return bool(steps > max(0.5, 3 * sigma) or steps * step_pu * distance_pu > max(5e-5, 0.05 * sigma * step_pu))

    def _build(self, scan: Scan, supposed: Supposed, near: OperatingPoint | None) -> Solver:
        topology = self._meters.switching.topology(scan.settings, supposed)
        if windings := list(dict.fromkeys(control.winding for control in supposed if control.winding)):
            topology = with_free_taps(topology, windings, near or OperatingPoint.at(topology, cold_state(topology)))
        return Solver(self._meters, topology, self._options)

    def _solve(self, solver: Solver, scan: Scan, supposed: Supposed, known: Sequence[Suspect]) -> Trial:
        dormant = [suspect.meter for suspect in known]

        def attempt(problem: Problem) -> Trial:
            cleaner, descent = Cleaner(problem), problem.wls.descent
            before, cleaned = descent.factorisations, cleaner.first(known)
            self.spent += (descent.factorisations - before) / descent.allowance
            return Trial(scan, supposed, cleaner, cleaned)

        # Asking whether guesses are needed costs a factorisation for each new set of readings, so first try without.
        plain = solver.plain_problem(scan)
        trial = attempt(plain) if plain.readings.unread() + len(dormant) <= self._can_spare else None
        if trial and trial.cleaned.fit and trial.cleaned.fit.spread.all_firm:
            return trial
        problem = solver.pose(scan, dormant)
        trial = trial if trial and problem.wls is solver.plain else attempt(problem)
        fit = trial.cleaned.fit
        lost = self._options.pseudo and problem.wls is solver.plain and not (fit and fit.spread.complete)
        if lost and solver.found_wanting(problem.without(dormant), fit):
            trial = attempt(solver.pose(scan, dormant))
        if trial.cleaned.fit is None and trial.cleaner.problem.wls is not solver.plain:
            trial = attempt(plain)
            return replace(trial, cleaned=replace(trial.cleaned, notes=(_UNGUESSED,)))
        return trial
