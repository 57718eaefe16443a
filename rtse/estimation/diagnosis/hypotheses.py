"""A window solved under one hypothesis about the switches and the model, and what that hypothesis costs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rtse.arrays import Bools, Ints
from rtse.estimation.diagnosis.bad_data import BadDataProcessor
from rtse.estimation.diagnosis.detection import Cleaned, Suspect, chi2_threshold
from rtse.estimation.measurements.kernels import ALONG, MAGNITUDE
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.measurements.model import MeasurementModel
from rtse.estimation.measurements.readings import CONTRADICTS_TOPOLOGY, DEENERGISED
from rtse.estimation.measurements.switching import Control
from rtse.estimation.options import Options
from rtse.estimation.priors.controls import is_closed, regulated_voltages
from rtse.estimation.priors.parameters import parameters_of
from rtse.estimation.priors.uncertainty import EXACT_MODEL, Uncertainty
from rtse.estimation.problem import Problem, Scan, Solver
from rtse.estimation.solvers.budget import Budget
from rtse.estimation.solvers.fit import Fit
from rtse.lru import LruCache
from rtse.network.topology import Topology

# How much likelier each is than a gross error in one meter.
_WRONG_STATUS = 3.0  # a switch either fits or does not, so its fitting counts for more than a meter's
_UNREAD_SWITCH_MOVED = 20.0  # it is there to be operated, and no reading has to be wrong
_BROKEN_BRANCH = 0.4  # a line with no switch seldom opens
MANUAL_COST = -2 * math.log(0.1)  # a regulator is out of its band a tenth of the time: in manual, or timing out

_CACHED_TOPOLOGIES = 8  # enough for a switching sequence and the way back
_MARGINAL = 1.3  # times the residual threshold
_FEW_METERS = 20  # or a tenth of the redundancy: more can go missing before observability is worth judging again
_NO_PSEUDO = "no state fits the pseudo-measurements, so none is used"


@dataclass(frozen=True, eq=False)
class Hypothesis:
    statuses: Mapping[Control, float] = field(default_factory=dict)  # those that are not as reported
    uncertainty: Uncertainty = EXACT_MODEL
    supplied: tuple[int, ...] = ()  # nodes that are live although the model has no supply for them
    references: tuple[int, ...] = ()  # nodes that stand in for a reference whose area is silent
    scatter: float = 1.0  # of small loads, as a multiple of the default
    pinned: frozenset[Control] = frozenset()  # statuses and taps that an operator has set, which are never doubted


@dataclass(eq=False)
class Solution:
    scan: Scan
    hypothesis: Hypothesis
    processor: BadDataProcessor
    cleaned: Cleaned

    @property
    def problem(self) -> Problem:
        return self.processor.problem

    @property
    def model(self) -> MeasurementModel:
        return self.problem.model

    @property
    def topology(self) -> Topology:
        """With the statuses and taps of the hypothesis."""
        return self.model.topology

    @property
    def fit(self) -> Fit | None:
        return self.cleaned.fit

    @property
    def contradictions(self) -> Ints:
        """The meters that read something where nothing is live."""
        return self.problem.readings.meters_with(CONTRADICTS_TOPOLOGY)

    @property
    def passes(self) -> bool:
        """Whether no residual stands out, and nothing else is beyond chance."""
        return self.cleaned.worst <= self.processor.threshold and not self.fails_beyond_chance

    @property
    def fails_beyond_chance(self) -> bool:
        fit = self.cleaned.fit
        if fit is None or self.contradictions.size or self.cleaned.worst > _MARGINAL * self.processor.threshold:
            return True
        return fit.chi2 > chi2_threshold(fit.covariance.dof, 1 - 1e-5)

    def estimate_of(self, parameter: int) -> tuple[complex, float]:
        """A parameter's estimate and the sigma of its real part; both 0 if it is taken as exact."""
        model, fit = self.model, self.fit
        if fit is None or model.priors is None or parameter not in model.priors.chosen:
            return 0j, 0.0
        place = int(np.searchsorted(model.priors.chosen, parameter))
        return complex(fit.state[model.topology.first_parameter + place]), math.sqrt(
            fit.covariance.variance[model.parameters][place]
        )

    def setting(self, parameter: int) -> tuple[float, float]:
        """A tap's position in steps, or the share of a capacitor that is in service; and its sigma."""
        parameters, topology = parameters_of(self.model.meters), self.topology
        value, sigma = self.estimate_of(parameter)
        if parameter not in parameters.winding:
            return is_closed(topology, parameters.element[parameter]) + value.real, sigma
        changer, ratio = parameters.changer(parameter), parameters.ratio(parameter, topology)
        return changer.position_of(ratio * (1 + value.real)), ratio * sigma / abs(changer.step_pu)

    def checked_rows(self) -> Bools:
        """The metered rows that other real readings check. No other is ever rejected."""
        problem = self.problem
        if not problem.uses_pseudo:
            return np.ones(problem.model.metered.stop, bool)
        return problem.solver.real_covariance(problem.readings).redundancy[problem.model.metered] > 0

    def cleaned_up(self, by_l1: bool = False, most: int | None = None) -> "Solution":
        return replace(self, cleaned=self.processor.clean(self.cleaned, by_l1, most))

    def cost(self, uncleaned: bool = False) -> float:
        """Twice the negative log of its probability, but for a constant.

        Meters in a dead section count by their distance from zero, as they would under another hypothesis.
        """
        problem, price = self.problem, self.processor.threshold**2
        meters, verdict = problem.model.meters, problem.readings.verdict
        dead = np.flatnonzero((verdict == DEENERGISED) | (verdict == CONTRADICTS_TOPOLOGY))
        read, kind = self.scan.values[meters.scales.point[dead]], meters.kind[meters.scales.row[dead]]
        size_pu = np.where(kind == MAGNITUDE, np.maximum(read.real, 0), np.abs(read)) * meters.scales.to_pu[dead]
        misfit = np.minimum((size_pu / problem.readings.sigma_pu[dead]) ** 2, np.inf if uncleaned else price)
        return self.processor.cost(self.cleaned) + float((misfit - 1 - (kind == ALONG)).sum()) + self.prior_cost()

    def prior_cost(self) -> float:
        model, total = self.problem.model, self.hypothesis.uncertainty.cost
        for control in self.hypothesis.statuses:
            odds = _UNREAD_SWITCH_MOVED if control in parameters_of(model.meters).statuses else _BROKEN_BRANCH
            odds = odds if np.isnan(control.reading(self.scan.settings)) else _WRONG_STATUS
            total += self.processor.threshold**2 - 2 * math.log(odds)
        if self.fit and not model.options.trust_model:
            regulated = regulated_voltages(model.topology.network)
            beyond = regulated.beyond_band_pu(self.fit.h[model.controls]) / regulated.sigma_pu
            total += float(
                np.minimum((2 * beyond) ** 2, MANUAL_COST)[self.fit.readings.weight[model.controls] == 0].sum()
            )
        return total


class Solutions:
    """Solves under hypotheses, and keeps the solvers of the configurations that proved worth having."""

    def __init__(self, meters: Meters, options: Options) -> None:
        self._meters, self._options, self.budget = meters, options, Budget()
        self._solvers: LruCache[Any, Solver] = LruCache(_CACHED_TOPOLOGIES)
        self._tried: LruCache[Any, Solver] = LruCache(4)
        self.kept: Solution | None = None  # the last window's
        self._last_voltage = np.zeros(meters.network.node_bus.size, complex)  # before a switching left each node dead
        self._spare_meters = -1, -1  # with no more meters unread, and no more out in all, the rest will probably do

    def keep(self, solution: Solution) -> None:
        problem, fit = solution.problem, solution.cleaned.fit
        self._solvers.get(_configuration(solution.scan, solution.hypothesis), lambda: problem.solver)
        self._spare_meters, self.kept = (-1, -1), solution
        if fit and fit.covariance.all_well_determined and problem.wls.model.pseudo_injections is None:
            # On a feeder, voltmeters keep a node firm even when its load has gone unread.
            unread = problem.readings.unread()
            spare = unread + len(solution.cleaned.suspects) + max(_FEW_METERS, fit.covariance.dof // 10)
            self._spare_meters = spare if self._meters.network.balanced else unread, spare

    def solver(self, scan: Scan, hypothesis: Hypothesis) -> Solver:
        def build() -> Solver:
            topology = self._meters.switching.topology(
                scan.settings, hypothesis.statuses, hypothesis.supplied, hypothesis.references
            )
            solver, kept = Solver(self._meters, topology, self._options, self.budget), self.kept
            # A status that is merely being tried may be far from the truth, where only a cold start is safe.
            is_reported = kept and kept.hypothesis.statuses == hypothesis.statuses and self.needs_only_readings
            if kept and kept.fit and is_reported and kept.hypothesis.uncertainty is hypothesis.uncertainty:
                np.copyto(voltage := self._last_voltage, kept.fit.state[: voltage.size], where=kept.topology.live)
                solver.start_from(kept.topology, kept.fit.state, voltage, hypothesis.uncertainty)
            return solver

        key = _configuration(scan, hypothesis)
        return self._solvers.peek(key) or self._tried.get(key, build)

    def solve(self, scan: Scan, hypothesis: Hypothesis, known: Sequence[Suspect] = ()) -> Solution:
        """One solve, without the `known` bad meters."""
        solver, dormant = self.solver(scan, hypothesis), [suspect.meter for suspect in known]
        uncertainty, scatter = hypothesis.uncertainty, hypothesis.scatter

        def attempt(problem: Problem) -> Solution:
            processor = BadDataProcessor(problem)
            return Solution(scan, hypothesis, processor, processor.first(known))

        # Asking whether pseudo-measurements are needed costs a factorisation, so first try without.
        solution = None
        if self._spare_meters[0] >= 0:
            plain = solver.plain_problem(scan, uncertainty)
            if (unread := plain.readings.unread()) <= self._spare_meters[0] and unread + len(
                dormant
            ) <= self._spare_meters[1]:
                solution = attempt(plain)
                if (fit := solution.cleaned.fit) and fit.covariance.all_well_determined:
                    return solution
        problem = solver.pose(scan, dormant, uncertainty, scatter)
        solution = solution if solution and problem.model.pseudo_injections is None else attempt(problem)
        lost = (
            self._options.pseudo
            and problem.model.pseudo_injections is None
            and not (solution.fit and solution.fit.covariance.complete)
        )
        if lost and solver.mark_unobservable(problem.without(dormant), solution.fit):
            solution = attempt(solver.pose(scan, dormant, uncertainty, scatter))
        return solution

    def like(self, last: Solution, scan: Scan) -> Solution | None:
        """As `solve` gives it, if the last window needed only its readings and this one has as many; else None."""
        problem = last.processor.problem
        readings = problem.wls.model.readings(scan.values, scan.sigma_factor)
        if readings.tally.tobytes() != problem.readings.tally.tobytes():
            return None
        processor = BadDataProcessor(Problem(problem.solver, problem.wls, readings), last.processor.threshold)
        cleaned = processor.first()
        is_firm = cleaned.fit and cleaned.fit.covariance.all_well_determined
        return Solution(scan, last.hypothesis, processor, cleaned) if is_firm else None

    @property
    def needs_only_readings(self) -> bool:
        """Of the window that was last kept."""
        return self._spare_meters[0] >= 0

    def without_pseudo(self, failed: Solution) -> Solution:
        """The last resort, where no state fits the pseudo-measurements."""
        processor = BadDataProcessor(failed.problem.solver.plain_problem(failed.scan, failed.hypothesis.uncertainty))
        cleaned = processor.first(failed.cleaned.suspects)
        return replace(failed, processor=processor, cleaned=replace(cleaned, notes=(_NO_PSEUDO,)))


def _configuration(scan: Scan, hypothesis: Hypothesis) -> tuple[object, ...]:
    return scan.settings.tobytes(), frozenset(hypothesis.statuses.items()), hypothesis.supplied, hypothesis.references
