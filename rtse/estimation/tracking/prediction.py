"""What a switching does to each reading and each voltage, and when the readings say that it happened."""

from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools, Complexes, Floats
from rtse.estimation.diagnosis.hypotheses import Solution
from rtse.estimation.measurements.kernels import ALONG
from rtse.estimation.measurements.meters import Meters

_ERROR_SHARE = 0.25  # of a predicted move: loads, machines and regulators answer a switching in their own ways
_LOAD_EXPONENT = 2.0  # a load's power goes at most with the square of its voltage
_MOVED_SIGMAS = 0.5  # a smaller move leaves a reading as good as it was
_TELLING_SIGMAS = 4.0  # a reading that moves this far shows by itself which side of the switching it is from
_UNKNOWN_PU2 = 100.0  # the variance of an estimate that the solve leaves free
_MOST_ODDS = 6.0  # the log of the odds that one reading may give, since it could be a bad one
SURE_ODDS = 8.0  # the log of the odds that confirm a switching; so it takes two readings


def estimates_pu(meters: Meters, solution: Solution) -> Floats:
    """What each meter should read, a phasor by its magnitude; NaN where the solution leaves that free."""
    fit, first = solution.fit, meters.scales.row[:-1]
    assert fit
    is_phasor = meters.kind[first] == ALONG
    found = np.where(is_phasor, np.hypot(fit.h[first], fit.h[first + is_phasor]), fit.h[first])
    found[~(fit.covariance.known[meters.node] & (fit.covariance.variance[first] < _UNKNOWN_PU2))] = np.nan
    return np.where(solution.model.dead[: first.size], 0.0, found)


def voltages_pu(solution: Solution) -> Complexes:
    fit, live = solution.fit, solution.topology.live
    assert fit
    return np.where(live, np.where(fit.covariance.known, fit.state[: live.size], np.nan), 0)


class Move(NamedTuple):
    """By meter, in pu: the predicted change of its reading, and that prediction's variance. Then each node's."""

    shift_pu: Floats
    variance: Floats  # infinite where nothing can be said
    before: Complexes
    after: Complexes

    @classmethod
    def between(cls, meters: Meters, before: Solution, after: Solution, read_pu: Floats) -> "Move":
        then, now = voltages_pu(before), voltages_pu(after)
        shift_pu = estimates_pu(meters, after) - estimates_pu(meters, before)
        variance = (_ERROR_SHARE * shift_pu) ** 2
        # Where several injections share a node, only their sum is predicted. Each may take all of its change.
        powers = [v * (s.topology.injection @ s.fit.state).conj() for v, s in ((then, before), (now, after))]  # type: ignore[union-attr]
        shared = np.isnan(shift_pu) & (meters.branch < 0) & ~meters.is_voltage
        variance[shared] = np.abs(powers[1] - powers[0])[meters.node[shared]] ** 2
        variance[shared & (before.model.dead[: shared.size] != after.model.dead[: shared.size])] = np.inf
        if not meters.network.balanced:
            rise_pu = np.where(then * now != 0, np.abs(now) - np.abs(then), 0)[meters.node]
            variance += (_LOAD_EXPONENT / 2 * rise_pu * np.nan_to_num(read_pu) * ~meters.is_voltage) ** 2
        return cls(np.nan_to_num(shift_pu), np.where(np.isnan(variance), np.inf, variance), then, now)

    @classmethod
    def unknown(cls, meters: Meters) -> "Move":
        nothing = np.full(meters.network.node_bus.size, np.nan, complex)
        return cls(np.zeros(meters.node.size), np.full(meters.node.size, np.inf), nothing, nothing)

    def moves(self, variance: Floats) -> Bools:
        """The readings, with these variances of their own, that it outdates."""
        return self.shift_pu**2 + self.variance > _MOVED_SIGMAS**2 * variance

    def tells(self, variance: Floats) -> Bools:
        return (self.shift_pu**2 > _TELLING_SIGMAS**2 * variance) & np.isfinite(self.variance)

    def log_odds(self, off_pu: Floats, variance: Floats) -> Floats:
        """That each reading is from after the switching, given how far it is from its estimate before."""
        odds = (off_pu**2 - (off_pu - self.shift_pu) ** 2) / (2 * variance + self.variance)
        return np.clip(np.nan_to_num(odds), -_MOST_ODDS, _MOST_ODDS)  # type: ignore[no-any-return]

    def with_regulators(self, meters: Meters) -> "Move":
        """Regulators may undo as much of a voltage as a switching has changed."""
        rise_pu = np.where(self.before * self.after != 0, np.abs(self.after) - np.abs(self.before), 0)
        answer_pu = np.nanmax(np.abs(rise_pu), initial=0) / 2 * (meters.is_voltage & (self.after[meters.node] != 0))
        return self._replace(variance=self.variance + answer_pu**2)


def change_point(known_t: Floats, log_odds: Floats, telling: Bools) -> tuple[float, bool]:
    """The time from which these readings are likeliest to be of the new network, and whether that is sure.

    It is infinite if none is. Many small moves can add up by chance, so only the `telling` readings make it sure.
    """
    times, place = np.unique(-known_t, return_inverse=True)
    totals, sure = (np.cumsum(np.bincount(place, odds, times.size)) for odds in (log_odds, log_odds * telling))
    if (sure > SURE_ODDS).any():
        return float(-times[np.where(sure > SURE_ODDS, totals, -np.inf).argmax()]), True
    return float(-times[totals.argmax()]) if totals.max(initial=0) > 0 else np.inf, False
