"""The measurement model for one topology: meters, priors and pseudo-measurements, and the exact constraints."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Bools, Complexes, Floats, Ints, Sparse
from rtse.estimation.measurements import kernels
from rtse.estimation.measurements.bounds import bounds_for
from rtse.estimation.measurements.layout import Layout
from rtse.estimation.measurements.meters import OFFSET, Meters
from rtse.estimation.measurements.readings import USED, Readings, weigh
from rtse.estimation.options import Options
from rtse.estimation.priors.controls import regulated_voltages
from rtse.estimation.priors.pseudo import PseudoInjections
from rtse.estimation.priors.uncertainty import RowPriors
from rtse.network.model import GROUND, Network, Role
from rtse.network.start import nominal_phases
from rtse.network.topology import Topology
from rtse.numerics.factor import EXACT, factorize
from rtse.numerics.scipy_hooks import unchecked
from rtse.numerics.sparse import selection, stacked, unit_rows
from rtse.numerics.symbolic import Order, analyse
from rtse.numerics.triangle import Factor, solve_gain

NULL_SPACE_PU = 1e-2  # a random move that no reading notices is far above this, and round-off far below
_VOLTAGE_SCALE_PU = 0.3  # a plausible change in a voltage
_VANISHING = 3e-5  # damping worth a prior of 1e4 pu on each voltage: it keeps a factor regular, and no more
_FIRMLY = 100.0  # the weight that holds a current to a hundredth of a plausible change
_COMPLEX = kernels.REAL, kernels.IMAGINARY


class Linear(NamedTuple):
    weight: Floats
    rhs: Floats
    damping: Floats


class Undamped(NamedTuple):
    factor: Factor
    step: Complexes
    null_space: Complexes
    regular: bool  # no blind move is worth speaking of


class MeasurementModel:
    """The rows of the estimation problem.

    The `weighted` ones come first: `metered`; the priors on the supply's `unbalance`, on the `parameters` and on the
    `levels` of load; `pseudo_rows`, two for each of the `pseudo_injections`; and `controls`, one for each regulator.
    Then come `exact`, `probes`, `bounded` and `restraints`. The restraints, on branch currents, only damp a step. The
    probes, two for each live node, carry no weight at all: they are there to be given variances.
    """

    def __init__(
        self,
        meters: Meters,
        topology: Topology,
        options: Options,
        pseudo_injections: PseudoInjections | None = None,
        priors: RowPriors | None = None,
    ) -> None:
        self.meters, self.topology, self.options, self.pseudo_injections, self.priors = (
            meters,
            topology,
            options,
            pseudo_injections,
            priors,
        )
        metered = meters.select @ topology.quantities
        metered.eliminate_zeros()
        islands = np.arange(topology.references.size)
        self.offset_estimated: Ints = islands[1:] if options.fixed_reference else islands
        # One more, empty, form serves the phasors in dead sections.
        shape = islands.size + 1, topology.size
        offsets = selection(self.offset_estimated, topology.first_offset + self.offset_estimated, shape)
        self.island_of_row: Ints = topology.island[meters.node][meters.of_row] % (islands.size + 1)
        offset_of_row = self.island_of_row
        if priors and (own := priors.angle_of_meter[meters.of_row] >= 0).any():  # each device's frame is turned further
            pairs = np.stack([self.island_of_row, priors.angle_of_meter[meters.of_row]])[:, own]
            (island, angle), device = np.unique(pairs, axis=1, return_inverse=True)
            turns = selection(np.arange(angle.size), topology.first_parameter + angle, (angle.size, topology.size))
            offsets, offset_of_row = stacked([offsets, offsets[island] + turns]), offset_of_row.copy()
            offset_of_row[own] = shape[0] + device.ravel()
        link_offset = np.repeat(offset_of_row, np.diff(meters.link_ptr))
        link = np.where(meters.link == OFFSET, metered.shape[0] + link_offset, meters.link)
        layout = Layout(stacked([metered, offsets]), meters.kind, meters.link_ptr, link)
        self.metered = slice(0, layout.rows)

        self.unbalance = layout.add(_COMPLEX, _source_unbalance(topology))
        parameters = unit_rows(topology.first_parameter, topology.size, topology.size)
        is_complex = priors.is_complex if priors else np.zeros(0, bool)
        layout.add((kernels.REAL,), parameters)
        if is_complex.any():
            layout.add((kernels.IMAGINARY,), parameters[is_complex])
        self.parameters = slice(self.unbalance.stop, layout.rows)
        levels = unit_rows(topology.first_level, topology.first_parameter, topology.size)
        self.levels = layout.add(_COMPLEX, levels)
        if pseudo_injections:
            powers = pseudo_injections.voltage @ topology.quantities, pseudo_injections.current @ topology.quantities
            layout.add((kernels.ACTIVE, kernels.REACTIVE), *powers, pseudo_injections.levels @ levels)
        self.pseudo_rows = slice(self.levels.stop, layout.rows)
        if (regulated := regulated_voltages(topology.network)).set_pu.size:
            layout.add((kernels.MAGNITUDE,), regulated.forms @ topology.quantities)
        self.controls = slice(self.pseudo_rows.stop, layout.rows)
        self.assumed = slice(self.metered.stop, self.levels.stop)
        self.weighted, self.weighted_forms = layout.rows, layout.forms

        layout.add(_COMPLEX, topology.laws)
        if options.zero_injection:
            layout.add(_COMPLEX, topology.zero_injection_laws)
        if not is_complex.all():
            layout.add((kernels.IMAGINARY,), parameters[~is_complex])
        self.reference_angles = layout.add((kernels.IMAGINARY,), _voltages(topology, topology.references))
        self.exact = slice(self.weighted, layout.rows)
        live = _voltages(topology, np.flatnonzero(topology.live))
        self.probes = layout.add((kernels.MAGNITUDE, kernels.TANGENT), live)
        self.bounds = bounds_for(topology, options) if options.bounds else None
        if self.bounds:
            layout.add((kernels.IMAGINARY,), self.bounds.angle)
            layout.add((kernels.ACTIVE,), self.bounds.voltage, self.bounds.current)
        self.bounded, self._unrestrained_forms = slice(self.probes.stop, layout.rows), layout.forms
        restraints, self._restrained, self._plausible_pu = _restraints(topology)
        self.restraints = layout.add(_COMPLEX, restraints)

        self.forms, self.rows = layout.finish(self.weighted, metered.shape[0] + np.arange(offsets.shape[0]))
        self.has_variance = np.zeros(layout.rows, bool)
        self.has_variance[: self.weighted] = self.has_variance[self.probes] = True
        self.dead = _held_at_zero(meters, np.diff(self.rows.form_ptr) == 0)
        self.informative: Bools = self.rows.kind[: self.weighted] != kernels.CURVATURE
        pattern = kernels.jacobian_pattern(self.rows, topology.size)
        order = meters.orders.get((pseudo_injections is not None, is_complex.size), Order)
        self.tree = analyse(*pattern, np.repeat(topology.state_group, 2), order)
        scale_pu = np.full(topology.size, _VOLTAGE_SCALE_PU)
        scale_pu[topology.live.size : topology.first_offset] = _largest_change_pu(topology.network)
        scale_pu[topology.first_parameter :] = np.inf  # each has a prior
        self._column_damping = np.zeros(2 * topology.size)
        self._column_damping[self.tree.col] = 1 / scale_pu[self.tree.col // 2]
        self._blank_weight, self._blank_direction = np.zeros(self.weighted), np.ones(self.weighted, complex)
        self._blank_target = np.zeros(self.weighted)
        self._blank_weight[self.unbalance] = 1 / (priors.unbalance_pu if priors else options.source_unbalance_pu)
        self._blank_target[self.controls] = regulated.set_pu
        if pseudo_injections:
            self._blank_weight[self.levels] = 1 / pseudo_injections.level_sigma.ravel()
            self._blank_target[self.pseudo_rows][::2] = pseudo_injections.size_pu
        if priors:
            self._blank_weight[self.parameters], self._blank_target[self.parameters] = 1 / priors.sigma, priors.mean
            self._blank_weight[self.controls] = priors.controlled / regulated.sigma_pu
        self._was_regular = True
        self.phasor_rows = np.flatnonzero(meters.kind == kernels.ALONG)

    def blank_readings(self) -> Readings:
        """Only what is assumed has any weight."""
        direction = self._blank_direction.copy() if self.phasor_rows.size else self._blank_direction
        meters, rows = self.meters.node.size, (direction, self._blank_weight.copy())
        return Readings(
            self._blank_target.copy(), *rows, np.empty(meters, np.int8), np.empty(meters), np.zeros(5, np.int64)
        )

    def readings(self, values: Complexes, sigma_factor: Floats) -> Readings:
        """The rows of pseudo-measurements are left with no weight."""
        out, meters, screen = self.blank_readings(), self.meters, not self.options.keep_bad_data
        weigh(meters.scales, meters.kind, self.dead, meters.usual_pu, values, sigma_factor, screen, out)
        if self.priors and self.priors.sigma_scale is not None:
            out.weight[self.metered] /= self.priors.sigma_scale
        if self.priors and self.priors.controlled.any():
            out.weight[self.controls] *= self.has_voltmeter(out)
        return out

    def has_voltmeter(self, readings: Readings) -> Bools:
        """By regulator, whether one reports in its island. A regulator's setting never stands in for all of them."""
        meters, island, wires = self.meters, self.topology.island, self.topology.network.conductors
        read = island[meters.node[meters.is_voltage & (readings.verdict == USED)]]
        nodes = [wires.node[wires.of(*winding)].max() for winding in regulated_voltages(meters.network).windings]
        return np.isin(island[nodes], read)

    def form_values(self, state: Complexes, count: int) -> Complexes:
        u = np.empty(count, complex)
        kernels.form_values(self.rows, state, u)
        return u

    def evaluate(self, state: Complexes, readings: Readings, damped: bool = True) -> tuple[Floats, Complexes]:
        """Every row's value, and its slopes for `jacobian`; without the restraints, unless for a `damped` step."""
        rows = self.restraints.stop if damped else self.restraints.start
        u = self.form_values(state, self.forms.shape[0] if damped else self._unrestrained_forms)
        h, slope = np.empty(rows), np.empty(self.rows.link_ptr[rows], complex)
        kernels.evaluate(self.rows, u, readings.target, readings.direction, h, slope)
        return h, slope

    def jacobian(self, slope: Complexes) -> Floats:
        """The Jacobian's values on the pattern of `tree`."""
        return kernels.jacobian(self.rows, slope, self.tree.indptr, self.tree.indices, self.topology.size)

    def matrix(self, data: Floats, rows: int) -> Sparse:
        """The Jacobian's first rows."""
        end = self.tree.indptr[rows]
        parts = data[:end], self.tree.indices[:end], self.tree.indptr[: rows + 1]
        return unchecked(*parts, (rows, 2 * self.topology.size))

    def linear_problem(self, readings: Readings, h: Floats, violations: Floats, damping: float | None) -> Linear:
        """The least-squares problem of a step."""
        weight, rhs, rows = np.zeros(self.restraints.stop), np.zeros(self.restraints.stop), readings.weight.size
        weight[:rows], rhs[:rows] = readings.weight, readings.target - h[:rows]
        weight[self.exact], rhs[self.exact] = EXACT, -violations
        weight[self.restraints] = damping or 0
        return Linear(weight, rhs, (damping or _VANISHING) * self._column_damping)

    def factorize(
        self, data: Floats, readings: Readings, h: Floats, violations: Floats, damping: float | None
    ) -> tuple[Factor, Complexes, float]:
        """The factor, the Gauss-Newton step, and the fall in the objective that the step promises."""
        factor, step, fall = factorize(self.tree, data, *self.linear_problem(readings, h, violations, damping))
        return factor, step.view(complex), fall

    def state_with_currents(self, state: Complexes, current_pu: Complexes) -> Complexes:
        """The state near this one that meets the constraints, and whose branches carry about these currents.

        Voltages from another model are no start as they are: across a regulator, 1e-5 pu drives the feeder's current.
        """
        blank = self.blank_readings()
        h, slope = self.evaluate(state, blank)
        weight, rhs, damping = self.linear_problem(blank, h, self.violations(state, h), 1.0)
        rhs[self.restraints] = (current_pu[self._restrained] / self._plausible_pu).view(np.float64) - h[self.restraints]
        weight[self.controls], weight[self.restraints] = 0, _FIRMLY
        return state + factorize(self.tree, self.jacobian(slope), weight, rhs, damping)[1].view(complex)  # type: ignore[no-any-return]

    def least_damping(self, vanishing: Floats) -> Floats:
        """Where the last readings left nothing free, even the vanishing damping can go, which saves a third."""
        electrical = 2 * self.topology.first_offset
        return np.concatenate([np.zeros(electrical), vanishing[electrical:]]) if self._was_regular else vanishing

    def undamped(self, data: Floats, readings: Readings, h: Floats, violations: Floats) -> Undamped:
        weight, rhs, vanishing = self.linear_problem(readings, h, violations, None)
        for damping in (self.least_damping(vanishing), vanishing):
            factor, step, fall = factorize(self.tree, data, weight, rhs, damping)
            if damping is vanishing or np.isfinite(fall):
                null_space = self._null_vectors(factor)
                self._was_regular = bool(
                    np.abs(null_space[: self.topology.first_offset]).max(initial=0) <= NULL_SPACE_PU
                )
                if self._was_regular or damping is vanishing:
                    break
        return Undamped(factor, step.view(complex), null_space, self._was_regular)

    def _null_vectors(self, undamped: Factor) -> Complexes:
        """Two random moves of the state, as columns: vast along whatever the readings leave free, else negligible."""
        moves = _noise(self._column_damping.size) * (self._column_damping * _VANISHING)
        for move in moves:
            solve_gain(undamped, move)
        moves[:, 2 * self.topology.first_offset + 1 : 2 * self.topology.first_level : 2] = 0  # an offset is real
        return moves.view(complex).T

    def violations(self, state: Complexes, h: Floats) -> Floats:
        """The constraints' values, with round-off taken as zero: chasing it would jolt an unearthed part's voltage."""
        return kernels.beyond_round_off(self.rows, state, h[self.exact], self.exact.start)


@lru_cache(maxsize=4)
def _noise(size: int) -> Floats:
    return np.random.default_rng(0).normal(size=(2, size))


def _voltages(topology: Topology, nodes: Ints) -> Sparse:
    return selection(np.arange(nodes.size), nodes, (nodes.size, topology.size))


def _held_at_zero(meters: Meters, empty_form: Bools) -> Bools:
    """The meters on dead nodes or open conductors."""
    if not meters.node.size:
        return np.zeros(0, bool)
    first = meters.link_ptr[meters.scales.row[:-1]]
    empty = empty_form[meters.link]
    link_row = np.repeat(np.arange(meters.kind.size), np.diff(meters.link_ptr))
    leads_pair = (np.arange(empty.size) - meters.link_ptr[link_row]) % 2 == 0
    is_power = meters.kind[link_row] <= kernels.REACTIVE
    alive = leads_pair & ~empty & ~(is_power & np.roll(empty, -1))
    return ~np.logical_or.reduceat(alive, first)


def _largest_change_pu(network: Network) -> float:
    """The largest plausible change in a current."""
    return min(max(network.rating_mva / network.base_mva / 6, 0.1), 100.0)


def _restraints(topology: Topology) -> tuple[Sparse, Ints, Floats]:
    """Each branch's far-end currents over a plausible change in them; those conductors; and those changes."""
    wires, largest_pu = topology.network.conductors, _largest_change_pu(topology.network)
    far = np.flatnonzero(
        (wires.role == Role.BRANCH) & (wires.terminal > 0) & topology.carrying & (wires.node != GROUND)
    )
    far = far[~np.isin(wires.element[far], wires.series_element)]
    plausible_pu, forms = np.clip(0.1 * np.abs(wires.y_pu.diagonal()[far]), 1e-6, largest_pu), topology.current[far]
    forms.data /= np.repeat(plausible_pu, np.diff(forms.indptr))
    return forms, far, plausible_pu


def _source_unbalance(topology: Topology) -> Sparse:
    """Forms for the part of each source's internal voltage that departs from its nominal pattern of phases.

    Powers and magnitudes say almost nothing about the angles between phases; the grid behind the source does.
    """
    network, wires = topology.network, topology.network.conductors
    by_bus: dict[int, list[tuple[Sparse, Complexes]]] = {}
    for index in [] if network.balanced else np.unique(wires.element[wires.role == Role.SOURCE]):
        source, near, far = network.elements[index], wires.of(index, 0), wires.of(index, 1)
        if source.y_pu is None or source.emf_pu is None or not topology.carrying[wires.of(index)].all():
            continue
        z_pu = sp.csr_array(np.linalg.inv(source.y_pu[: len(near), : len(near)]))
        across = (topology.landing[list(near)] - topology.landing[list(far)]) @ topology.voltage
        emf = across - z_pu @ topology.current[list(near)]
        by_bus.setdefault(network.node_bus[source.nodes.max()], []).append((emf, source.emf_pu))
    for node in topology.supplied[:, None] if not network.balanced else ():
        by_bus.setdefault(network.node_bus[node[0]], []).append((topology.voltage[node], nominal_phases(network, node)))
    forms = [unit_rows(0, 0, topology.size)]
    for parts in by_bus.values():
        nominal = np.concatenate([pattern for _, pattern in parts])
        others = np.linalg.svd(nominal.conj()[None, :])[2][1:] / np.sqrt(nominal.size)
        forms.append(sp.csr_array(others) @ stacked([emf for emf, _ in parts]))
    return stacked(forms)
