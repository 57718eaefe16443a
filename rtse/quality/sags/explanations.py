"""The explanations of one event: a fault on some line, a change upstream, or nothing; and the evidence for each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rtse.arrays import Complexes, Floats, Ints
from rtse.network.topology import Taps
from rtse.quality.sags.fault_types import FAULT_TYPES, LOOPS, PATHS, SIZES
from rtse.quality.sags.kernels import Faults, Fits, Rows, fit_faults
from rtse.quality.sags.meters import Readings
from rtse.quality.sags.response import Response, State
from rtse.quality.sags.short_circuit import ShortCircuit, earthed

Faulting = Callable[[Complexes], Complexes]
_PRIORS = {"fault": 0.7, "upstream": 0.25, "none": 0.05}
_ANY_CHANGE = 0.2  # the share of upstream events that follow no pattern
_HOPELESS = 12.0  # in log evidence, behind the best
_SETTLED_PU = 5e-5  # far below a meter's error
_MOST_TURNS = 12  # ends an iteration that does not settle
_MOST_SIGMAS = 3.5  # a bad meter can call for levels at which no state exists


class Fault(NamedTuple):
    line: int
    shape: int
    x: float
    resistance_pu: float


class Linear(NamedTuple):
    """The readings and the uncertain levels, near one state. The last level is the phasors' common angle."""

    rows: Rows  # whose targets take the levels to be zero
    idle: Complexes  # the nodes' voltages with the fault's current taken away
    slopes: Complexes  # (node, level), for one sigma
    to_levels: Floats  # from excused residuals to levels, in sigmas
    levels: Floats  # at that state, in sigmas
    sensed: Floats  # (row, level): the weighted rows' slopes
    log_volume: float


@dataclass(frozen=True, eq=False)
class Explanation:
    kind: str
    misfit: float
    log_evidence: float
    state: State
    linear: Linear
    levels: Floats  # in sigmas
    fault: Fault | None = None
    faults: Faults | None = None  # all that remain possible
    fits: Fits | None = None


def drawn_by(study: ShortCircuit, line: Ints, x: Floats, current: Complexes) -> Complexes:
    """(node, fault). A current drawn part of the way along a line acts as its shares at the two ends."""
    share = np.stack([1 - x, x], axis=1)[:, :, None, None] * current[:, None, :, None] * [1, -1]
    drawn = np.zeros((study.norton.size + 1, line.size), complex)
    np.add.at(drawn, (study.paths.ports[line], np.arange(line.size)[:, None, None, None]), share)
    return drawn[:-1]


class Shunt:
    """One fault, as an operator on the voltages that there would be without it."""

    def __init__(self, study: ShortCircuit, fault: Fault) -> None:
        shape, x = FAULT_TYPES[fault.shape], fault.x
        size = len(shape.loops)
        self._drawn = drawn_by(study, np.full(size, fault.line), np.full(size, x), shape.loops.astype(complex))
        self._fall = study.solve(self._drawn)
        z = study.paths.thevenin_pu[fault.line]
        loop_z = shape.loops @ (z[0] + x * z[1] + x * x * z[2]) @ shape.loops.T + fault.resistance_pu * shape.paths
        self._y = np.linalg.inv(loop_z + 1e-12 * np.eye(size))

    def __call__(self, idle: Complexes) -> Complexes:
        return idle - self._fall @ (self._y @ (self._drawn.T @ idle))  # type: ignore[no-any-return]


def _between(old: Faulting | None, new: Faulting, share: float) -> Faulting:
    return new if old is None or share == 1 else lambda idle: (1 - share) * old(idle) + share * new(idle)


class Circuit:
    """A topology with its taps as they stand. `doubt` is as in `Response.sigmas`."""

    def __init__(self, study: ShortCircuit, response: Response, taps: Taps, doubt: float = 1.0) -> None:
        self.study, self.response = study, response
        self._shifts = response.shifts(taps)
        self.basis = np.diag(response.sigmas(taps, False, doubt))  # the levels, from their values in sigmas
        self.upstream_basis = np.diag(response.sigmas(taps, True, doubt))
        self.unfaulted = self.settle(response.at_rest, np.zeros(len(self.basis)))[0]

    def settle(self, state: State, levels: Floats, shunt: Faulting | None = None) -> tuple[State, Complexes]:
        """The state at these levels, and its voltages with the fault's current taken away."""
        for _ in range(20):
            injected, boost = self.response.injected(state, levels, self._shifts)
            idle = self.study.solve(injected)
            before, state = state.voltage, State(shunt(idle) if shunt else idle, boost)
            if np.abs(state.voltage - before).max() < _SETTLED_PU:
                break
        return state, idle


class Explainer:
    def __init__(self, circuit: Circuit, readings: Readings) -> None:
        self._circuit, self._study, self._readings = circuit, circuit.study, readings
        self._phasors = np.flatnonzero(readings.is_phasor)
        self._meter = np.concatenate([readings.meter, readings.meter[self._phasors]])
        self._weight = 1 / np.concatenate([readings.sigma, readings.sigma_across[self._phasors]])
        size = np.where(readings.is_phasor, np.abs(readings.value), readings.value.real)
        self._target = np.concatenate([size, np.zeros(self._phasors.size)])

    def explanations(self) -> list[Explanation]:
        """Those that are possible at all, the likeliest first."""
        found = [self._by_a_fault()] if self._study.line.size else []
        rival_misfit = min((explanation.misfit for explanation in found), default=np.inf)
        if self._circuit.response.supply.size:
            found.append(self._from_upstream(rival_misfit))
        found.append(self._without_a_fault("none", self._circuit.basis, rival_misfit))
        return sorted(found, key=lambda explanation: -explanation.log_evidence)

    def _linear(
        self, basis: Floats, state: State, levels: Floats, shunt: Faulting | None = None
    ) -> tuple[State, Linear]:
        circuit, readings = self._circuit, self._readings
        levels = np.clip(levels, -_MOST_SIGMAS, _MOST_SIGMAS)
        state, idle = circuit.settle(state, basis @ levels[:-1], shunt)
        free = np.flatnonzero(basis.any(axis=0))
        slopes = np.zeros((idle.size, levels.size), complex)
        moved = self._study.solve(circuit.response.slopes(state) @ basis[:, free])
        slopes[:, free] = shunt(moved) if shunt else moved
        seen = (self._study.forms @ state.voltage)[self._meter]
        count, phasors = readings.meter.size, self._phasors
        frame = np.angle(np.sum(readings.value[phasors] * seen[phasors].conj() * np.abs(readings.value[phasors])))
        direction = np.zeros(self._meter.size, complex)
        direction[phasors] = np.exp(1j * (np.angle(readings.value[phasors]) - frame))
        direction[count:] = 1j * direction[phasors]
        along = np.where(direction == 0, np.exp(1j * np.angle(seen)), direction)
        sensed = ((self._study.forms @ slopes)[self._meter] * along.conj()[:, None]).real
        sensed[count:, -1] = self._target[phasors]
        levels = np.append(levels[:-1], 0)
        target = self._target + sensed @ levels
        sensed *= self._weight[:, None]
        lower = np.linalg.cholesky(np.eye(levels.size) + sensed.T @ sensed)
        inverse = np.linalg.inv(lower)
        rows = Rows(self._meter, direction, target, self._weight, inverse @ sensed.T)
        return state, Linear(rows, idle, slopes, inverse.T, levels, sensed, -float(np.log(np.diag(lower)).sum()))

    def _from_upstream(self, rival_misfit: float) -> Explanation:
        """Any change in the sources, and if that fits, the simpler ones that a fault beyond them would make."""
        circuit = self._circuit
        found = [(_ANY_CHANGE, self._without_a_fault("upstream", circuit.upstream_basis, rival_misfit))]
        if found[0][1].misfit < rival_misfit + 2 * _HOPELESS:
            first = circuit.response.first_upstream
            for share, pattern in circuit.response.upstream_patterns():
                basis = circuit.basis.copy()
                basis[first:, first:] = pattern
                found.append((share, self._without_a_fault("upstream", basis, found[0][1].misfit)))
        evidence = np.array([np.log(share) + explanation.log_evidence for share, explanation in found])
        return replace(found[int(evidence.argmax())][1], log_evidence=float(np.logaddexp.reduce(evidence)))

    def _without_a_fault(self, kind: str, basis: Floats, rival_misfit: float) -> Explanation:
        state, levels = self._circuit.unfaulted, np.zeros(len(basis) + 1)
        misfit = np.inf
        for turn in range(8):
            state, linear = self._linear(basis, state, levels)
            rows, seen = linear.rows, (self._study.forms @ state.voltage)[self._meter]
            read = np.where(rows.direction == 0, np.abs(seen), (seen * rows.direction.conj()).real)
            residual = (rows.target - read) * rows.weight
            excused = rows.excused @ residual
            before, misfit = misfit, float(residual @ residual - excused @ excused)
            levels = linear.to_levels @ excused
            if abs(before - misfit) < 0.5 or misfit > (10 if turn else 50) * rival_misfit + 300:
                break
        state = state._replace(voltage=state.voltage + linear.slopes @ (levels - linear.levels))
        return Explanation(kind, misfit, np.log(_PRIORS[kind]) + linear.log_volume - misfit / 2, state, linear, levels)

    def _by_a_fault(self) -> Explanation:
        """Whole lines first, which classifies the fault; then the sections of those that remain possible."""
        study, count = self._study, self._study.line.size
        ends = np.zeros(count), np.ones(count)
        faults = Faults(study.line, study.shape, study.log_prior, *ends, np.full(count, 0.5), np.full(count, -1.0))
        state, levels, shunt = self._circuit.unfaulted, np.zeros(len(self._circuit.basis) + 1), None
        misfit, in_sections, stride = np.inf, False, 1.0
        for turn in range(_MOST_TURNS + 1):
            state, linear = self._linear(self._circuit.basis, state, levels, shunt)
            fits = fitted(study, linear.idle, linear.rows, faults)
            best = int(np.argmax(fits.log_evidence))
            fault = Fault(faults.line[best], faults.shape[best], faults.x[best], faults.resistance_pu[best])
            before, misfit, levels = misfit, float(fits.misfit[best]), linear.to_levels @ fits.excused[best]
            if in_sections:
                break
            # Loads of constant power magnify every change, so that on a weak feeder full steps overshoot.
            settled = turn > 0 and abs(before - misfit) < 3 + 0.1 * misfit
            stride = max(stride / 2, 0.25) if misfit > before and not settled else stride
            shunt, levels = _between(shunt, Shunt(study, fault), stride), stride * levels + (1 - stride) * linear.levels
            in_sections, behind = settled or turn == _MOST_TURNS - 1, fits.log_evidence[best] - fits.log_evidence
            # Until the state is near the truth, a fault's evidence can be far out.
            margin = _HOPELESS + misfit / 4 if in_sections else 200 + 3 * misfit
            faults = Faults._make(column[behind <= margin] for column in faults)
            faults = in_sections_of(study, faults) if in_sections else faults
        total = np.logaddexp.reduce(fits.log_evidence) + np.log(_PRIORS["fault"]) + linear.log_volume
        return Explanation("fault", misfit, float(total), state, linear, levels, fault, faults, fits)


def fitted(study: ShortCircuit, idle: Complexes, rows: Rows, faults: Faults) -> Fits:
    count = faults.line.size
    fits = Fits(np.zeros(count), np.zeros(count), np.zeros((count, 3), complex), np.zeros((count, len(rows.excused))))
    shapes = SIZES, LOOPS, PATHS
    fit_faults(study.paths, shapes, study.transfer, earthed(idle), study.forms @ idle, rows, faults, fits)
    return fits


def in_sections_of(study: ShortCircuit, faults: Faults) -> Faults:
    sections = study.lines.sections[faults.line]
    whole = np.repeat(np.arange(sections.size), sections)
    part = np.arange(whole.size) - (np.cumsum(sections) - sections)[whole]
    low, high = part / sections[whole], (part + 1) / sections[whole]
    return Faults._make(column[whole] for column in faults)._replace(low=low, high=high, x=(low + high) / 2)
