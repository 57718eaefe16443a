"""Weighted least squares on one topology, window after window: when to start cold, and when to keep a factor."""

from functools import cached_property

import numpy as np

from rtse.arrays import Complexes, Floats
from rtse.estimation.measurements import kernels
from rtse.estimation.measurements.model import NULL_SPACE_PU, MeasurementModel
from rtse.estimation.measurements.readings import Readings
from rtse.estimation.observability.decoupled import Decoupled
from rtse.estimation.priors.parameters import OperatingPoint
from rtse.estimation.solvers.budget import Budget
from rtse.estimation.solvers.cached_factor import CachedFactor
from rtse.estimation.solvers.chord import ChordFactor
from rtse.estimation.solvers.fit import Covariance, Fit, analyse
from rtse.estimation.solvers.gauss_newton import GaussNewton
from rtse.network.start import cold_state
from rtse.numerics.factor import factorize
from rtse.numerics.triangle import Factor

_MOST_CACHED = 3  # so that neither a rejection nor the ageing of a scan costs the next window its factor
_FURTHEST_INHERITED_PU = 0.15  # a switching that moves a voltage further is solved from cold
_DISTORTED = 1e4  # a state that gross errors have pulled this far is no place to start from


class Wls:
    """A model with parameters takes its decoupled model from the `classical` one, and starts at their `point`."""

    def __init__(
        self,
        model: MeasurementModel,
        budget: Budget | None = None,
        classical: "Wls | None" = None,
        point: OperatingPoint | None = None,
    ) -> None:
        self.model, self.budget = model, budget or Budget()
        self.gauss_newton = GaussNewton(model, self.budget)
        self.decoupled: Decoupled | None = classical.decoupled if classical else None
        if not classical and model.topology.network.balanced:
            self.decoupled = Decoupled(model)
        self._classical, self._point = classical, point
        self.inherited: Complexes | None = None  # a start from the topology before, until it has been tried
        self._phasor_rows = model.phasor_rows
        self._nonlinear = (model.rows.kind[: model.weighted] < kernels.ALONG).astype(float)
        self._last: tuple[Complexes, Covariance] | None = None
        self._cached: list[CachedFactor] = []

    @cached_property
    def cold(self) -> Complexes:
        topology, point = self.model.topology, self._point
        if not (self._classical and point):
            return cold_state(topology)
        cold = np.pad(self._classical.cold, (0, topology.size - self._classical.cold.size))
        cold[: point.voltage.size] = point.voltage * topology.live
        return self.model.state_with_currents(cold, point.current)

    def solve(self, readings: Readings, fresh: bool = False, hint: Complexes | None = None) -> Fit | None:
        """The optimum, or None if it is not found.

        With `fresh`, the variances are worked out at that optimum. A `hint` is a state known to be near it.
        """
        if not self.model.topology.references.size:
            return self.linearised(readings)[0]
        steps, cached = self.gauss_newton.iterations, self._cached_for(readings)
        if not cached and hint is None:
            cached = self._updated_for(readings) or self._made_at_last_state(readings)
        state, h = self._optimum(readings, cached, hint)
        if state is None:
            return None
        steps_taken = self.gauss_newton.iterations - steps
        if cached and h is not None:
            is_fresh = cached.is_fresh_at(state, readings)
            if is_fresh or (cached.is_still_valid(state, steps_taken) and not fresh):
                self._last = state, cached.covariance
                return Fit(state, readings, h, cached.covariance, is_fresh, steps_taken)
        return self._cache(*analyse(self.model, self.decoupled, state, readings), cached, steps_taken)

    def refreshed(self, fit: Fit) -> Fit:
        """The same optimum, with variances of its own."""
        analysed = analyse(self.model, self.decoupled, fit.state, fit.readings)
        return self._cache(*analysed, self._cached_for(fit.readings), fit.iterations)

    def has_judged_worst(self, fit: Fit) -> bool:
        """Whether its worst reading is a held one, which its variances were worked out with."""
        row, cached = int(fit.normalized.argmax()), self._cached_for(fit.readings)
        is_metered = row < self.model.metered.stop
        return bool(is_metered and cached and cached.made_with.target[row] == fit.readings.target[row])

    def _cached_for(self, readings: Readings) -> CachedFactor | None:
        for cached in self._cached:
            if not cached.differs_by(readings):
                self._cached = [cached, *(other for other in self._cached if other is not cached)]
                return cached
        return None

    def _nearest(self, readings: Readings) -> CachedFactor:
        return min(self._cached, key=lambda cached: cached.differs_by(readings))

    def _updated_for(self, readings: Readings) -> CachedFactor | None:
        if not self._cached or not (other := self._nearest(readings).updated_for(readings)):
            return None
        if self.decoupled and (blind := self.decoupled.null_space(readings)) is not None:
            other = other if np.abs(blind[: self.model.topology.first_offset]).max() < NULL_SPACE_PU else None
        self._cached = [other, *self._cached][:_MOST_CACHED] if other else self._cached
        self.budget.spend(0.5)
        return other

    def _made_at_last_state(self, readings: Readings) -> CachedFactor | None:
        """One factorisation then serves both to find the optimum and for its variances, if the state moves little."""
        start, self.inherited, last = self.inherited, None, self._last
        is_inherited = start is not None
        if last and last[1].regular and last[1].all_well_determined:
            start = last[0]
        if start is None or self._only_phasors(readings):
            return None
        start = self.align_phasors(start, readings)
        fit, chord = analyse(self.model, self.decoupled, start, readings, solved=False)
        self.budget.spend(2)
        if not (fit.covariance.regular and fit.covariance.all_well_determined):
            return None
        if is_inherited:  # the step makes it meet the new laws
            if fit.step is None or not np.abs(fit.step[: self.model.topology.live.size]).max() < _FURTHEST_INHERITED_PU:
                return None
            self._last = start + fit.step, fit.covariance
        self._cached = [CachedFactor(self.model, fit.covariance, chord, readings), *self._cached][:_MOST_CACHED]
        return self._cached[0]

    def _cache(self, fit: Fit, chord: ChordFactor, replaced: CachedFactor | None, iterations: int) -> Fit:
        self.budget.spend(2)
        if fit.objective < _DISTORTED + 2 * fit.covariance.dof:
            self._last = fit.state, fit.covariance
            others = (other for other in self._cached if other is not replaced)
            self._cached = [CachedFactor(self.model, fit.covariance, chord, fit.readings), *others][:_MOST_CACHED]
        fit.iterations = iterations
        return fit

    def _optimum(
        self, readings: Readings, cached: CachedFactor | None, hint: Complexes | None
    ) -> tuple[Complexes | None, Floats | None]:
        """The state and, if it was reached without a new factor of the usual kind, the weighted rows' estimates."""
        state = None
        if self._only_phasors(readings):
            state = self._in_one_solve(readings)
            return state, self.model.evaluate(state, readings)[0][: self.model.weighted]
        if hint is not None:
            state = self.gauss_newton.run(hint, readings)
        elif self._last:
            start, last = self.align_phasors(self._last[0], readings), self._last[1]
            # Where the last state was unobservable it is arbitrary, and good only for readings just as blind.
            same_null_space = cached and (
                last is cached.covariance or (last.observable == cached.covariance.observable).all()
            )
            if (
                cached
                and same_null_space
                and (found := self.gauss_newton.on_cached_factor(start, readings, cached.chord))
            ):
                return found
            if last.complete:
                state = self.gauss_newton.run(start, readings)
        return self._from_cold(readings) if state is None else state, None

    def linearisation_of(self, fit: Fit) -> tuple[Factor, Floats]:
        """The undamped factor and the Jacobian, at a fit's own state."""
        for cached in self._cached:
            if fit.fresh and cached.covariance is fit.covariance and cached.covariance.regular:
                return cached.chord.factor, cached.chord.data
        h, slope = self.model.evaluate(fit.state, fit.readings)
        data = self.model.jacobian(slope)
        return self.model.factorize(data, fit.readings, h, self.model.violations(fit.state, h), None)[0], data

    def start(self, readings: Readings) -> Complexes:
        """The last state that fitted, or else the cold one."""
        return self.align_phasors(self._last[0] if self._last and self._last[1].complete else self.cold, readings)

    def _only_phasors(self, readings: Readings) -> bool:
        if not self._phasor_rows.size or self.model.parameters.stop > self.model.parameters.start:
            return False
        return bool(readings.weight @ self._nonlinear == 0 and readings.weight[self._phasor_rows].any())

    def _in_one_solve(self, readings: Readings) -> Complexes:
        """In the phasors' own frame the problem is linear. Solve it there, and then turn to the reference."""
        model, topology = self.model, self.model.topology
        islands, electrical = model.offset_estimated, slice(0, topology.first_offset)
        offsets = topology.first_offset + np.arange(topology.references.size)
        state = self.align_phasors(self.cold, readings)
        state[electrical] *= np.exp(1j * state[offsets].real)[topology.island[topology.state_node]]
        state[offsets] = 0
        h, slope = model.evaluate(state, readings)
        slope[model.rows.link_ptr[np.concatenate([self._phasor_rows, self._phasor_rows + 1])] + 1] = 0
        weight, rhs, damping = model.linear_problem(readings, h, model.violations(state, h), None)
        weight[model.reference_angles][islands] = 0
        state += factorize(model.tree, model.jacobian(slope), weight, rhs, damping)[1].view(complex)
        self.gauss_newton.iterations += 1
        state[offsets[islands]] = np.angle(state[topology.references[islands]])
        state[electrical] *= np.exp(-1j * state[offsets].real)[topology.island[topology.state_node]]
        return state

    def linearised(self, readings: Readings) -> tuple[Fit, ChordFactor]:
        """The fit of the model linearised at the cold start. It always exists, so it can show why `solve` failed."""
        start = self.align_phasors(self.cold, readings)
        return analyse(self.model, self.decoupled, start, readings, solved=False)

    def roughly(self, state: Complexes, readings: Readings) -> Complexes:
        """Near the optimum of the readings other than currents, if there are any of those; or else this state.

        A current's magnitude can pull either way, so the other readings choose its direction first.
        """
        currents = np.flatnonzero(self.model.meters.is_current)
        if not readings.weight[currents].any():
            return state
        weight = readings.weight.copy()
        weight[currents] *= 1e-2
        rough = self.gauss_newton.run(state, readings._replace(weight=weight), roughly=True)
        return state if rough is None else self.align_phasors(rough, readings)

    def _from_cold(self, readings: Readings) -> Complexes | None:
        state = self.roughly(self.align_phasors(self.cold, readings), readings)
        found = self.gauss_newton.run(state, readings)
        return None if found is None else self._high_voltage_solution(found, readings)

    def _high_voltage_solution(self, state: Complexes, readings: Readings) -> Complexes:
        """A load's power fits a collapsed voltage as well as a normal one. The normal one wins unless it fits worse."""
        nodes = self.model.topology.live.size
        voltage, cold = state[:nodes], self.cold[:nodes]
        if not ((np.abs(voltage) < 0.75 * np.abs(cold)) & (np.abs(cold) > 0.5)).any():
            return state
        low, start = np.abs(voltage) < 0.9 * np.abs(cold), state.copy()
        start[:nodes][low] = cold[low] * np.exp(1j * np.angle((voltage * cold.conj())[~low].sum()))
        if (other := self.gauss_newton.run(start, readings)) is None:
            return state
        misfit, its_misfit = (readings.objective(self.model.evaluate(x, readings)[0]) for x in (state, other))
        return other if its_misfit < misfit + 6 else state

    def align_phasors(self, state: Complexes, readings: Readings) -> Complexes:
        """A copy of the state with each island's frame offset turned to this window's phasors."""
        state, model = state.copy(), self.model
        if self._phasor_rows.size and model.offset_estimated.size:
            votes = np.zeros(model.topology.references.size + 1, complex)
            phasors = self._phasor_rows, model.island_of_row, model.meters.is_current
            kernels.frame_offset_sums(model.rows, state, readings.direction, readings.weight, *phasors, votes)
            if votes.any():
                state[model.topology.first_offset + model.offset_estimated] = np.angle(votes[model.offset_estimated])
        return state
