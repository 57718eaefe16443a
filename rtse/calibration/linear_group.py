"""One group's part of the joint problem: its mean residuals, and the measurement model linearised at its mean state."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Complexes, Floats, Ints, Sparse
from rtse.calibration.archive import Archive
from rtse.calibration.phases import moved_currents
from rtse.calibration.trial import Trial
from rtse.calibration.windows import Batch, Residuals, Sums
from rtse.estimation.diagnosis.linearised import NO_CLASS
from rtse.estimation.measurements.kernels import ALONG, MAGNITUDE
from rtse.estimation.measurements.model import MeasurementModel
from rtse.estimation.priors.kinds import PRIORS, Kind
from rtse.estimation.priors.parameters import OperatingPoint, parameters_of
from rtse.estimation.priors.uncertainty import RowPriors, Uncertainty, meter_classes
from rtse.estimation.problem import Problem
from rtse.network.legs import legs_of
from rtse.network.model import Role
from rtse.network.topology import Sensitivities, Topology
from rtse.numerics.sparse import diagonal, widened

_BATCH_STATES = 1_000_000  # nodes times windows in a batch; bounds the memory
_LASTING_NOISE = 0.1  # of a reading's sigma: the prior for what the means of groups scatter by, beyond their noise
_CLEAR_OF_ZERO = 3.0  # sigmas
_PSEUDO_SCATTER = 0.5  # of its sigma: the same for a pseudo-measurement, whose error is mostly its daily shape


class LinearGroup(NamedTuple):
    """The weighted rows come first, as many as `residual` has entries. The others are exact, with no residual."""

    own: Sparse  # the Jacobian in the group's state
    shared: Sparse  # and in the unknowns
    residual: Floats
    variance: Floats
    base: Floats  # the variance that its class `kind` adds at a width of 1
    kind: Ints
    meter: Ints  # of each weighted row, or -1
    damping: Floats
    column_group: Ints
    voltage: Complexes
    flowing_pu: Complexes  # by conductor
    current: Sparse  # the same, as forms of the state and then of the parameters
    states: int  # complex ones, which come first among its own columns


@dataclass(frozen=True, eq=False)
class GroupJob:
    trial: Trial
    archive: Archive
    windows: Ints
    dormant: Ints
    checks: bool = False  # it wants each window's residuals, and no linear problem


class GroupResult(NamedTuple):
    sums: Sums
    linear: LinearGroup | None
    residuals: list[Residuals]


def _batches(job: GroupJob) -> Iterator[Batch]:
    """On a grid the angles swing too far for a tap or a shunt to act as at one operating point, so each setting of them
    has a model of its own."""
    trial, archive = job.trial, job.archive
    size = 1 + _BATCH_STATES // max(trial.network.node_bus.size, len(trial.points))
    for windows in np.array_split(job.windows, -(-job.windows.size // size)):
        values = trial.readings(archive.read(windows))
        settings = np.nan_to_num(values.real[:, trial.meters.switching.point], nan=np.inf)
        same = np.unique(settings, axis=0, return_inverse=True)[1].ravel() * trial.network.balanced
        for own in (same == number for number in np.unique(same)):
            yield Batch(trial, values[own], archive.t[windows[own]], archive.deadband, job.dormant)


def solve_group(job: GroupJob) -> GroupResult | None:
    """None if none of its windows can be estimated."""
    total, largest, problem, residuals = None, 0.0, None, list[Residuals]()
    for batch in _batches(job):
        if found := batch.solve():
            sums = found[0]
            total, residuals = total + sums if total else sums, residuals + [found[1]] * job.checks
            if sums.windows > largest:
                largest, problem = sums.windows, batch.problem
    if total is None or problem is None:
        return None
    return GroupResult(total, None if job.checks else _Lineariser(job.trial, problem, total).group(), residuals)


class _Lineariser:
    """Its model's parameters are the taps and capacitors that nobody reads, and then the network's unknowns."""

    def __init__(self, trial: Trial, problem: Problem, sums: Sums) -> None:
        self._trial, self._problem, self._sums = trial, problem, sums
        meters, parameters = trial.meters, parameters_of(trial.meters)
        self._setting, self._unread = sums.setting / sums.windows, np.flatnonzero(sums.unread > sums.windows / 2)
        settings = {k: parameters.changer(k).position_of(self._setting[k]) for k in parameters.on_load}
        settings |= {k: round(self._setting[k]) > 0 for k in np.flatnonzero(parameters.class_of == Kind.SHUNT).tolist()}
        topology = Uncertainty(settings=settings).topology(problem.solver.topology, parameters)
        point = OperatingPoint(sums.voltage / sums.windows, sums.current / sums.windows)
        every = parameters.sensitivities(topology, point, np.arange(parameters.class_of.size))
        self._pseudo = problem.model.pseudo_injections
        topology = self._extended(topology, point, self._sensitivities(every))

        count = topology.size - topology.first_parameter
        priors = RowPriors(
            *(np.arange(count), np.zeros(count, bool), np.full(meters.node.size, -1)),
            *(np.zeros(count), np.full(count, 1e-9), np.zeros(len(parameters.regulated), bool)),
            *(trial.options.source_unbalance_pu, None),
        )
        self._model = MeasurementModel(meters, topology, trial.options, self._pseudo, priors)
        state = np.pad(point.voltage, (0, topology.size - point.voltage.size))
        self._state = self._model.state_with_currents(state, point.current)
        # The currents that loads share at a node are states of their own, which no branch's current fixes.
        self._state[topology.first_shared : topology.first_subtotal] = point.current[topology.shared]

    def _extended(self, topology: Topology, point: OperatingPoint, own: Sensitivities) -> Topology:
        """With a state for each of those parameters, and then for each move of a section to another phase."""
        moves, wires = self._trial.unknowns.moves, self._trial.network.conductors
        moved = moved_currents(moves, point.voltage * topology.live, self._sums.own_current * topology.carrying)
        moved /= self._sums.windows
        width = own.load.shape[1] + len(moves)
        both = Sensitivities(
            widened(own.current, width), sp.hstack([own.load, moved], format="csr"), widened(own.emf, width)
        )
        topology = topology.extended(len(self._pseudo.level_sigma) if self._pseudo else 0, both)
        # A meter of a bus's injection counts a customer that has moved, but not a branch.
        is_branch = wires.role[[move.section.conductor for move in moves]] == Role.BRANCH
        topology.injection += widened(moved @ diagonal(is_branch), topology.size, topology.size - len(moves))
        return topology

    def _load_level(self, kind: str) -> float:
        legs = legs_of(self._trial.network)
        nominal_pu, drawn_pu = (part.real[legs.kind == kind].sum() for part in (legs.nominal_pu, self._sums.drawn_pu))
        return float(drawn_pu / self._sums.windows / nominal_pu) if nominal_pu else 1.0

    def _sensitivities(self, every: Sensitivities) -> Sensitivities:
        unknowns, wires, parameters = (
            self._trial.unknowns,
            self._trial.network.conductors,
            parameters_of(self._trial.meters),
        )
        scale = np.where(parameters.class_of == Kind.SHUNT, self._setting, 1.0)
        scale[parameters.class_of == Kind.MISSING_LOAD] = self._load_level("load")
        columns = sp.hstack(
            [sp.eye_array(scale.size, format="csc")[:, self._unread], sp.diags_array(scale) @ unknowns.coefficient]
        )
        current, load, emf = (sp.csr_array(part @ columns) for part in every)
        only = np.append(np.full(self._unread.size, -1), unknowns.conductor)[current.indices]
        conductor = np.repeat(np.arange(current.shape[0]), np.diff(current.indptr))
        current.data *= (only < 0) | (
            only == (conductor - wires.first[wires.element[conductor]]) % wires.width[conductor]
        )
        current.eliminate_zeros()
        return Sensitivities(current, load, emf)

    def _jacobian(self) -> tuple[Sparse, Floats, Complexes]:
        """With the rows' values, and the direction of each phasor's estimate, along which its first row lies."""
        model, readings, meters = self._model, self._model.blank_readings(), self._trial.meters
        row, h = meters.scales.row[:-1], model.evaluate(self._state, readings, damped=False)[0]
        direction = np.where(meters.kind[row] == ALONG, np.exp(1j * np.arctan2(h[row + 1], h[row])), 1)
        readings.direction[model.metered] = direction[meters.of_row]
        h, slope = model.evaluate(self._state, readings, damped=False)
        return model.matrix(model.jacobian(slope), model.exact.stop).copy(), h, direction

    def _pseudo_rows(self, residual: Floats, base: Floats) -> Sparse:
        """Fills in their residuals and variances. Returns how the loads' lasting errors move them."""
        model, unknowns, pseudo = self._model, self._trial.unknowns, self._pseudo
        shape = model.exact.stop, len(unknowns.all)
        if pseudo is None:
            return sp.csr_array(shape)
        rows, weight = model.pseudo_rows, self._problem.readings.weight[self._problem.model.pseudo_rows]
        turn = np.asarray(pseudo.current.sum(axis=1)).conj()
        drawn_pu = turn * self._sums.drawn_pu[pseudo.leg] / self._sums.windows
        residual[rows] = (pseudo.size_pu - drawn_pu).view(np.float64)
        sigma_pu = np.divide(1, weight, out=np.zeros_like(weight), where=weight > 0)
        base[rows] = (_PSEUDO_SCATTER * sigma_pu) ** 2
        # A level acts in proportion to all the loads, and a power factor in proportion to its own.
        own_level = np.abs(drawn_pu) / np.maximum(pseudo.size_pu, 1e-3 * self._trial.network.small_pu)
        level = np.column_stack([np.full(own_level.size, self._load_level("load")), own_level]).ravel()
        columns = (unknowns.level_of_leg[pseudo.leg][:, None] + np.arange(2)).ravel()
        return sp.csr_array(
            (-(pseudo.size_pu[:, None] * level.reshape(-1, 2)).ravel(), (np.arange(rows.start, rows.stop), columns)),
            shape=shape,
        )

    def group(self) -> LinearGroup:
        model, meters, sums, unknowns = self._model, self._trial.meters, self._sums, self._trial.unknowns
        (jacobian, h, direction), blank = self._jacobian(), model.blank_readings()
        residual, variance = blank.target - h[: model.weighted], np.zeros(model.weighted)
        np.divide(1, blank.weight**2, out=variance, where=blank.weight > 0)
        variance[model.parameters], residual[model.levels] = 0, 0
        parameters = parameters_of(meters)
        variance[model.parameters][: self._unread.size] = [
            PRIORS[Kind.UNREAD_TAP if k in parameters.winding else Kind.UNREAD_CAPACITOR].gross ** 2
            for k in self._unread
        ]
        base, kind, meter = np.zeros(model.weighted), np.full(model.weighted, NO_CLASS), np.full(model.weighted, -1)
        kind[model.metered], kind[model.pseudo_rows], meter[model.metered] = (
            meter_classes(meters),
            Kind.PSEUDO_POINTS,
            meters.of_row,
        )

        count, is_second = np.maximum(sums.count, 1), np.diff(meters.of_row, prepend=-1) == 0
        is_read = (sums.count > sums.windows / 2)[meters.of_row] & model.informative[model.metered]
        # The size of a current that is next to nothing has no slope that would hold for a larger one.
        sigma_pu = np.sqrt(sums.variance.real / count)[meters.of_row]
        is_read &= (meters.kind != MAGNITUDE) | (h[model.metered] > _CLEAR_OF_ZERO * sigma_pu)
        for whole, by_meter in ((residual, sums.residual_pu / count), (variance, sums.variance / count**2)):
            whole[model.metered] = is_read * np.where(
                is_second, by_meter.imag[meters.of_row], by_meter.real[meters.of_row]
            )
        share = np.where(meters.is_pseudo, _PSEUDO_SCATTER, _LASTING_NOISE)
        base[model.metered] = variance[model.metered] * count[meters.of_row] * share**2
        shared = self._pseudo_rows(residual, base)
        shared += unknowns.meter_columns(sums.reading_pu / count, direction, self._state, model.exact.stop)

        # A parameter is real, so its imaginary column goes, and with it the constraint that held it at zero.
        states, first = model.topology.first_parameter, model.topology.first_parameter + self._unread.size
        own_columns = np.append(np.arange(2 * states), 2 * np.arange(states, first))
        placed = sp.eye_array(len(unknowns.all), format="csr")[unknowns.of_network]
        own, shared = jacobian[:, own_columns], shared + jacobian[:, 2 * first :: 2] @ placed
        own.eliminate_zeros()
        weighted, exact = np.flatnonzero(variance + base > 0), np.arange(model.exact.start, model.exact.stop)
        rows = np.append(weighted, exact[np.diff(own.indptr)[exact] > 0])
        damping = model.linear_problem(blank, h, np.zeros(exact.size), None).damping
        return LinearGroup(
            own[rows],
            sp.csr_array(shared)[rows],
            residual[weighted],
            variance[weighted],
            base[weighted],
            kind[weighted],
            meter[weighted],
            damping[own_columns],
            model.topology.state_group[own_columns // 2],
            self._state[: model.topology.live.size],
            sums.current / sums.windows,
            model.topology.current,
            states,
        )
