"""What the selected inverse says of a state: variances, redundancy, and which nodes are observable."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.estimation.measurements.model import NULL_SPACE_PU, MeasurementModel
from rtse.estimation.measurements.readings import Readings
from rtse.estimation.observability.decoupled import Decoupled
from rtse.estimation.solvers.chord import ChordFactor
from rtse.estimation.solvers.gauss_newton import LEAST_DAMPING
from rtse.network.topology import Topology
from rtse.network.zones import bus_edges
from rtse.numerics.inverse import row_variances
from rtse.numerics.jit import non_allocating
from rtse.numerics.sparse import components
from rtse.numerics.symbolic import times
from rtse.numerics.triangle import add_row, solve_gain

_UNOBSERVABLE_SIGMA_PU = 0.25  # beyond this the linearisation behind a sigma means nothing
_WEAK_PU = 0.02  # a node this uncertain may well have a second solution
_FLOATING_SIGMA_PU = 0.05  # a magnitude known this well is published even with no angle
_UNLIKELY_PU, _UNPHYSICAL_PU = 1.5, 2.5  # only the false root of some barely observable node lies out here
_BARELY_SEEN = 0.1  # a parameter with less redundancy shows better in the readings' own residuals
_SPARE = 0.01  # the least redundancy of a reading that is taken out of a kept factor; with less, digits are lost
_CRITICAL = 1e-6  # share of a reading's variance that shows in its residual


@dataclass(frozen=True, eq=False)
class Covariance:
    """Worked out at `state` and `weight`, and good for as long as both stay near."""

    state: Complexes
    weight: Floats
    variance: Floats  # by weighted row, used or not: that of its estimate
    redundancy: Floats  # by weighted row: the residual's variance over the reading's; 0 if unused or critical
    dof: int  # of the readings
    expected: float  # the objective's mean, with any pseudo-measurements
    vm_sigma_pu: Floats
    va_sigma_rad: Floats
    observable: Bools  # by node; a dead node is known to be at zero
    floating_island: Ints  # by node: the number of its observable island, if that is not tied to the reference; else -1
    null_space: Complexes  # (state, 2): random moves that no reading would notice
    regular: bool  # whether those are all negligible, in the currents too
    everywhere: bool  # whether every node is live and observable
    parameters: slice  # the rows of their priors
    of_readings: int  # the rows that count towards chi-square

    @cached_property
    def complete(self) -> bool:
        return bool(self.observable.all())

    @cached_property
    def known(self) -> Bools:
        """The nodes whose magnitude, at least, is observable."""
        return self.observable | (self.floating_island >= 0)

    @cached_property
    def all_well_determined(self) -> bool:
        return bool(self.well_determined.all())

    @property
    def well_determined(self) -> Bools:
        return self.observable & (np.hypot(self.vm_sigma_pu, self.va_sigma_rad) < _WEAK_PU)

    @cached_property
    def residual_scale(self) -> Floats:
        """Turns weighted residuals into normalised residuals."""
        tested = self.redundancy > 0
        tested[self.parameters] = self.redundancy[self.parameters] > _BARELY_SEEN
        return np.divide(1, np.sqrt(self.redundancy), out=np.zeros_like(self.weight), where=tested)


@dataclass(eq=False)
class Fit:
    state: Complexes
    readings: Readings
    h: Floats  # the weighted rows' estimates
    covariance: Covariance
    fresh: bool  # the variances belong to this very state
    iterations: int = 0
    step: Complexes | None = None  # Gauss and Newton's from here, if it was factorised here
    objective: float = field(init=False)
    chi2: float = field(init=False)  # the objective without the pseudo-measurements' part
    worst: float = field(init=False)  # of the normalised residuals

    def __post_init__(self) -> None:
        readings, covariance = self.readings, self.covariance
        sums = _misfit(readings.target, self.h, readings.weight, covariance.residual_scale, covariance.of_readings)
        self.objective, self.chi2, self.worst = sums

    @cached_property
    def normalized(self) -> Floats:
        return np.abs(self.readings.target - self.h) * self.readings.weight * self.covariance.residual_scale


@non_allocating
def _misfit(target: Floats, h: Floats, weight: Floats, scale: Floats, of_readings: int) -> tuple[float, float, float]:
    objective = chi2 = worst = 0.0
    for r in range(h.size):
        residual = abs(target[r] - h[r]) * weight[r]
        square = residual * residual
        objective += square
        chi2 += square if r < of_readings else 0.0
        worst = max(worst, residual * scale[r])
    return objective, chi2, np.nan if np.isnan(objective) else worst


def analyse(
    model: MeasurementModel, decoupled: Decoupled | None, state: Complexes, readings: Readings, solved: bool = True
) -> tuple[Fit, ChordFactor]:
    """The fit at a state, and a factor to keep for the next window.

    The estimates `h` include the linearised step that is still to go, so its residuals can be tested even where
    the state is not `solved`.
    """
    rows, live = readings.weight.size, model.topology.live
    h, slope = model.evaluate(state, readings, damped=False)
    data, violations = model.jacobian(slope), model.violations(state, h)
    factor, step, null_space, regular = model.undamped(data, readings, h, violations)
    variance = row_variances(model.tree, factor, data, model.has_variance)
    if not regular:
        whole = model.jacobian(model.evaluate(state, readings)[1])
        factor = model.factorize(whole, readings, h, violations, LEAST_DAMPING)[0]
    if decoupled and (more := decoupled.null_space(readings)) is not None:
        more = np.pad(more, ((0, state.size - len(more)), (0, 0)))
        turn = np.ones(state.size, complex)
        turn[: live.size] = np.where(np.abs(state[: live.size]) > 0.1, state[: live.size], 1)
        null_space = null_space + turn[:, None] * more
    sigma_pu = _sigmas_pu(model, variance)
    total_sigma_pu, to_go_pu = np.hypot(*sigma_pu.T), np.abs(step[: live.size])
    observable = (np.maximum(*np.abs(null_space[: live.size].T)) < NULL_SPACE_PU) & (
        total_sigma_pu < _UNOBSERVABLE_SIGMA_PU
    )
    if solved:
        observable &= to_go_pu <= 0.2 * total_sigma_pu + model.options.tolerance_pu
        observable &= np.abs(state[: live.size]) < np.where(total_sigma_pu < _WEAK_PU, _UNPHYSICAL_PU, _UNLIKELY_PU)

    floating_island = np.full(live.size, -1)
    if not observable.all():
        radial = np.abs((step * np.exp(-1j * np.angle(state)))[: live.size].real)
        steady = (radial <= 0.2 * sigma_pu[:, 0] + model.options.tolerance_pu) | (not solved)
        floating_island = _floating_islands(
            model.topology, state, null_space, ~observable & steady & (sigma_pu[:, 0] < _FLOATING_SIGMA_PU)
        )

    covariance = Covariance(
        **_spreads(model, state, readings.weight, variance),
        observable=observable,
        floating_island=floating_island,
        null_space=null_space,
        regular=regular,
        everywhere=bool((observable & live).all()),
        parameters=model.parameters,
        of_readings=model.levels.start,
    )
    still_to_go = times(model.tree, data, step.view(np.float64), rows) * (readings.weight > 0)
    fit = Fit(state, readings, h[:rows] + still_to_go, covariance, fresh=True, step=step)
    return fit, ChordFactor(factor, model.form_values(state, model.weighted_forms), data, variance)


def _sigmas_pu(model: MeasurementModel, variance: Floats) -> Floats:
    """By node: along its voltage, and across it."""
    sigma_pu = np.zeros((model.topology.live.size, 2))
    sigma_pu[model.topology.live] = np.sqrt(variance[model.probes]).reshape(-1, 2)
    return sigma_pu


def _spreads(model: MeasurementModel, state: Complexes, weight: Floats, variance: Floats) -> dict[str, Any]:
    """The fields of a `Covariance` that follow from every row's variance."""
    redundancy, sigma_pu = 1 - variance[: weight.size] * weight**2, _sigmas_pu(model, variance)
    redundancy[~((redundancy >= _CRITICAL) & (weight > 0) & model.informative)] = 0
    of_readings = float(redundancy[model.metered].sum() + redundancy[model.parameters].sum())
    unbalance = float(redundancy[model.unbalance].sum())
    # The default sigma of the supply is generous, so its rows add next to nothing to chi-square until it is learnt.
    learnt = bool(model.priors and model.priors.unbalance_pu > model.options.source_unbalance_pu)
    return {
        "state": state,
        "weight": weight,
        "variance": variance[: weight.size],
        "redundancy": redundancy,
        "dof": round(of_readings + unbalance * learnt),
        "expected": of_readings + unbalance + float(redundancy[model.levels.start :].sum()),
        "vm_sigma_pu": sigma_pu[:, 0],
        "va_sigma_rad": np.minimum(sigma_pu[:, 1] / np.maximum(np.abs(state[: len(sigma_pu)]), 1e-12), np.pi),
    }


def reweighted(
    model: MeasurementModel, covariance: Covariance, chord: ChordFactor, weight: Floats
) -> tuple[Covariance, ChordFactor] | None:
    """At the same state with a few other weights, by a rank-one change for each; None if one is all but critical."""
    assert chord.variance is not None
    tree, variance = model.tree, chord.variance.copy()
    factor = chord.factor._replace(value=chord.factor.value.copy(), sigma=chord.factor.sigma.copy())
    change = weight**2 - covariance.weight**2
    for r in sorted(np.flatnonzero(change).tolist(), key=lambda r: change[r] < 0):
        if not _SPARE < (gain := 1 + change[r] * variance[r]) < 1 / _SPARE**2:
            return None
        row, entries = np.zeros(factor.sigma.size), slice(*tree.indptr[r : r + 2])
        row[tree.indices[entries]] = chord.data[entries]
        solve_gain(factor, move := row.copy())
        variance[: model.probes.stop] -= change[r] / gain * times(tree, chord.data, move, model.probes.stop) ** 2
        add_row(factor, row, change[r])
    variance *= model.has_variance & (variance > 0)
    other = replace(covariance, **_spreads(model, covariance.state, weight, variance))
    return other, chord._replace(factor=factor, variance=variance)


def _floating_islands(topology: Topology, state: Complexes, null_space: Complexes, candidates: Bools) -> Ints:
    """Number the islands, of two buses or more, that the blind moves only turn as a whole."""
    network, voltage = topology.network, state[: candidates.size]
    candidates = candidates & (np.abs(voltage) > 0.1) & (np.abs(voltage) < _UNPHYSICAL_PU)
    move = null_space[: candidates.size] / np.where(candidates, voltage, 1)[:, None]
    nodes = np.flatnonzero(candidates & (np.abs(move.real).max(axis=1) < NULL_SPACE_PU))
    turn = np.full((len(network.bus_names), 2), np.nan)
    turn[network.node_bus[nodes]] = move[nodes].imag
    element, one, other = bus_edges(network)
    in_use = ~np.isin(element, network.conductors.element[~topology.closed])
    tied = in_use & (np.abs(turn[one] - turn[other]).max(axis=1) < NULL_SPACE_PU)
    island = components(len(turn), one[tied], other[tied])
    nodes = nodes[np.bincount(island)[island[network.node_bus[nodes]]] > 1]
    floating_island = np.full(candidates.size, -1)
    floating_island[nodes] = np.unique(island[network.node_bus[nodes]], return_inverse=True)[1]
    return floating_island
