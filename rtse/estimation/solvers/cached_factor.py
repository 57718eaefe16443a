"""A factor and its variances, kept from window to window for as long as they are true and worth having."""

from copy import copy

import numpy as np

from rtse.arrays import Bools, Complexes, Floats
from rtse.estimation.measurements.kernels import size_of
from rtse.estimation.measurements.model import MeasurementModel
from rtse.estimation.measurements.readings import Readings
from rtse.estimation.solvers.chord import ChordFactor
from rtse.estimation.solvers.fit import Covariance, reweighted
from rtse.numerics.ahead import compile_later
from rtse.numerics.jit import non_allocating

# How far things may move from where the variances were worked out.
_STATE_DRIFT_PU = 0.05
_WEIGHT_DRIFT = 0.25  # a share of a weight: beyond it, the cached variances are too far off
_NEGLIGIBLE_SHARE, _MOST_NEGLIGIBLE_ROWS = 0.05, 100  # rows with so little say may drift further
MOST_USES = 1000  # windows, so that slow drift cannot go on unchecked
_FRESH_PU = 0.002  # a move this small changes no variance by a hundredth
_MOST_UPDATES = 24  # of rank one; with more, a new factor is cheaper
_RENEWAL_STEPS = 40  # about what a new factor and its variances cost


class CachedFactor:
    """`made_with` is the readings of the window in which it was factorised."""

    def __init__(
        self, model: MeasurementModel, covariance: Covariance, chord: ChordFactor, made_with: Readings
    ) -> None:
        self._model, self.covariance, self.chord, self.made_with = model, covariance, chord, made_with
        self._uses, self._all_steps, self._recent_steps = 0, 0, 0.0

    def updated_for(self, readings: Readings) -> "CachedFactor | None":
        """With these readings' weights, if few differ and every node stays well determined."""
        model, then = self._model, self.covariance
        changed = model.informative & (np.abs(readings.weight - then.weight) > _WEIGHT_DRIFT * then.weight)
        changed[1:] |= changed[:-1] & ~model.informative[1:]  # an ammeter's second row
        # A phasor's rows lie along and across its reading, so one that had none then has no slopes.
        unplaced = (self.made_with.weight[model.phasor_rows] == 0) & changed[model.phasor_rows]
        if (
            np.count_nonzero(changed) > _MOST_UPDATES
            or unplaced.any()
            or not (then.regular and then.all_well_determined)
        ):
            return None
        found = reweighted(model, then, self.chord, np.where(changed, readings.weight, then.weight))
        if found is None or not found[0].all_well_determined:
            return None
        other = copy(self)
        other.covariance, other.chord = found
        return other

    def is_fresh_at(self, state: Complexes, readings: Readings) -> bool:
        """Whether it was made in this window, and so near this state that its variances are the state's own."""
        same_window = self.made_with.target is readings.target and self.made_with.direction is readings.direction
        return same_window and _distance_pu(state, self.covariance.state, self.covariance.observable.size) < _FRESH_PU

    def differs_by(self, readings: Readings) -> int:
        """How many rows have another weight. The variances hold only if none has."""
        then = self.covariance
        return _weights_drifted(readings.weight, then.weight, then.variance, then.redundancy, self._model.informative)

    def is_still_valid(self, state: Complexes, steps: int) -> bool:
        """Take note of a use. A factor is due when a window on it costs more than the average, its making included."""
        self._uses, self._all_steps = self._uses + 1, self._all_steps + steps
        self._recent_steps += (steps - self._recent_steps) / min(self._uses, 8)
        if self._uses > MOST_USES or (self._recent_steps - 1) * self._uses > self._all_steps + _RENEWAL_STEPS:
            return False
        return _distance_pu(state, self.covariance.state, self.covariance.observable.size) <= _STATE_DRIFT_PU


@non_allocating
def _weights_drifted(weight: Floats, then: Floats, variance: Floats, redundancy: Floats, informative: Bools) -> int:
    """The weight of a small phasor's angle jumps with its noise. Rows that have next to no say are let off."""
    drifted = 0
    for r in range(weight.size):
        drifted += informative[r] & (abs(weight[r] - then[r]) > _WEIGHT_DRIFT * then[r])
    if not 0 < drifted <= _MOST_NEGLIGIBLE_ROWS:
        return drifted
    total = 0.0
    for r in range(weight.size):
        if informative[r] and abs(weight[r] - then[r]) > _WEIGHT_DRIFT * then[r]:
            share = abs(weight[r] ** 2 - then[r] ** 2) * variance[r]  # no variance changes by more
            total += share
            if not (weight[r] > 0 and share < _NEGLIGIBLE_SHARE * redundancy[r] and total < _WEIGHT_DRIFT):
                return drifted
    return 0


@non_allocating
def _distance_pu(state: Complexes, then: Complexes, nodes: int) -> float:
    """The furthest that a voltage has moved. A turn of all together changes no variance, and that of some little."""
    turn, furthest = 1e-100 + 0j, 0.0
    for j in range(nodes):
        turn += then[j] * state[j].conjugate()
    turn *= 1 / size_of(turn)
    for j in range(nodes):
        furthest = max(furthest, abs(size_of(state[j]) - size_of(then[j])), size_of(state[j] * turn - then[j]) / 3)
    return furthest


compile_later(_weights_drifted, _distance_pu)
