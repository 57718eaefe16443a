"""Weighted least squares on one topology, window after window: when to start cold, and when to keep a factor."""

from dataclasses import dataclass, replace

import numpy as np

from rtse.arrays import Bools, Complexes, Floats
from rtse.estimation import kernels
from rtse.estimation.decoupled import Decoupled
from rtse.estimation.descent import Descent
from rtse.estimation.fit import Fit, Spread, analyse
from rtse.estimation.model import MeasurementModel
from rtse.estimation.readings import Readings
from rtse.network.start import cold_state
from rtse.numerics.factor import Factor, factorize

# How far things may move from where the variances were worked out.
_STATE_DRIFT_PU = 0.05
_WEIGHT_DRIFT = 0.25
_MOST_USES = 1000
_MOST_KEPT = 2  # so that rejecting a reading does not cost the next window its factor
_DISTORTED = 1e4  # a state that gross errors have pulled this far is no place to start from


@dataclass(eq=False)
class _Kept:
    spread: Spread
    factor: Factor
    uses: int = 0


def _outdated(kept: _Kept, state: Complexes) -> bool:
    nodes = kept.spread.observable.size
    return bool(kept.uses > _MOST_USES or np.abs(state[:nodes] - kept.spread.state[:nodes]).max() > _STATE_DRIFT_PU)


class Wls:
    def __init__(self, model: MeasurementModel) -> None:
        self.model = model
        self.descent = Descent(model)
        self.decoupled = Decoupled(model) if model.topology.network.balanced else None
        self.cold = cold_state(model.topology)
        self._phasor_rows = np.flatnonzero(model.meters.kind == kernels.ALONG)
        self._is_linear = model.rows.kind[: model.weighted] >= kernels.ALONG
        self._last: tuple[Complexes, Bools] | None = None  # the last state, and where it was observable
        self._kept: list[_Kept] = []

    def solve(self, readings: Readings, fresh: bool = False, hint: Complexes | None = None) -> Fit | None:
        """The optimum, or None if it is not found.

        With `fresh`, the variances are worked out at that optimum. A `hint` is a state known to be near it.
        """
        if not self.model.topology.references.size:
            return self.linearised(readings)[0]
        steps, kept = self.descent.iterations, next((kept for kept in self._kept if self._suits(kept, readings)), None)
        state, h = self._optimum(readings, kept, hint)
        if state is None:
            return None
        if kept and h is not None:
            kept.uses += 1
            if not fresh and not _outdated(kept, state):
                self._last = state, kept.spread.observable
                return Fit(state, readings, h, kept.spread, False, self.descent.iterations - steps)
        fit, factor = analyse(self.model, self.decoupled, state, readings)
        if fit.objective < _DISTORTED + 2 * fit.spread.dof:
            self._last = state, fit.spread.observable
            self._kept = [_Kept(fit.spread, factor), *(other for other in self._kept if other is not kept)][:_MOST_KEPT]
        return replace(fit, iterations=self.descent.iterations - steps)

    def _optimum(
        self, readings: Readings, kept: _Kept | None, hint: Complexes | None
    ) -> tuple[Complexes | None, Floats | None]:
        """The state and, if it was reached without a new factor of the usual kind, the weighted rows' estimates."""
        state = None
        if self._only_phasors(readings):
            state = self._in_one_solve(readings)
            return state, self.model.evaluate(state, readings)[0][: self.model.weighted]
        if hint is not None:
            state = self.descent.run(hint, readings)
        elif self._last:
            start = self.align_phasors(self._last[0], readings)
            # Where the last state was unobservable it is arbitrary, and good only for readings just as blind.
            as_blind = kept and (self._last[1] == kept.spread.observable).all()
            if kept and as_blind and (found := self.descent.on_kept_factor(start, readings, kept.factor)):
                return found
            if self._last[1].all():
                state = self.descent.run(start, readings)
        return self._from_cold(readings) if state is None else state, None

    def start(self, readings: Readings) -> Complexes:
        """The last state that fitted, or else the cold one."""
        return self.align_phasors(self._last[0] if self._last and self._last[1].all() else self.cold, readings)

    def _only_phasors(self, readings: Readings) -> bool:
        if not self._phasor_rows.size or self.model.topology.parameters.windings:
            return False
        return bool(readings.weight[self._phasor_rows].any() and not readings.weight[~self._is_linear].any())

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
        self.descent.iterations += 1
        state[offsets[islands]] = np.angle(state[topology.references[islands]])
        state[electrical] *= np.exp(-1j * state[offsets].real)[topology.island[topology.state_node]]
        return state

    def _suits(self, kept: _Kept, readings: Readings) -> bool:
        drifted = np.abs(readings.weight - kept.spread.weight) > _WEIGHT_DRIFT * kept.spread.weight
        return not (drifted & self.model.informative).any()

    def linearised(self, readings: Readings) -> tuple[Fit, Factor]:
        """The fit of the model linearised at the cold start. It always exists, so it can show why `solve` failed."""
        start = self.align_phasors(self.cold, readings)
        return analyse(self.model, self.decoupled, start, readings, solved=False)

    def _from_cold(self, readings: Readings) -> Complexes | None:
        state = self.align_phasors(self.cold, readings)
        currents = np.flatnonzero(self.model.meters.is_current)
        if readings.weight[currents].any():
            # A current's magnitude can pull either way, so the other readings choose its direction first.
            weight = readings.weight.copy()
            weight[currents] *= 1e-2
            rough = self.descent.run(state, readings._replace(weight=weight), roughly=True)
            state = state if rough is None else self.align_phasors(rough, readings)
        found = self.descent.run(state, readings)
        return None if found is None else self._upper_root(found, readings)

    def _upper_root(self, state: Complexes, readings: Readings) -> Complexes:
        """A load's power fits a collapsed voltage as well as a normal one. The normal one wins unless it fits worse."""
        nodes = self.model.topology.live.size
        voltage, cold = state[:nodes], self.cold[:nodes]
        if not ((np.abs(voltage) < 0.75 * np.abs(cold)) & (np.abs(cold) > 0.5)).any():
            return state
        low, start = np.abs(voltage) < 0.9 * np.abs(cold), state.copy()
        start[:nodes][low] = cold[low] * np.exp(1j * np.angle((voltage * cold.conj())[~low].sum()))
        if (other := self.descent.run(start, readings)) is None:
            return state
        misfit, its_misfit = (readings.objective(self.model.evaluate(x, readings)[0]) for x in (state, other))
        return other if its_misfit < misfit + 6 else state

    def align_phasors(self, state: Complexes, readings: Readings) -> Complexes:
        """A copy of the state with each island's frame offset turned to this window's phasors."""
        state, model = state.copy(), self.model
        rows = self._phasor_rows[readings.weight[self._phasor_rows] > 0]
        if rows.size and model.offset_estimated.size:
            u = np.empty(model.weighted_forms, complex)
            kernels.form_values(model.rows, state, u)
            seen = np.angle(readings.direction[rows] * u[model.rows.link[model.rows.link_ptr[rows]]].conj())
            trust = np.where(model.meters.is_current[rows], 1e-6, 1.0)  # voltages decide wherever there are any
            votes = np.zeros(model.topology.references.size + 1, complex)
            np.add.at(votes, model.island_of_row[rows], trust * np.exp(1j * seen))
            state[model.topology.first_offset + model.offset_estimated] = np.angle(votes[model.offset_estimated])
        return state
