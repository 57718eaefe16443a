"""What the model's uncertainty adds to the published sigmas.

The solve takes as exact whatever the readings give no reason to doubt. The sigmas come from a second solve, in which
every class has the width that the readings leave possible, and every rival explanation its probability. They are that
solve's own sigmas and its distance from the published state, added in quadrature.
"""

from typing import NamedTuple

import numpy as np

from rtse.arrays import Complexes, Floats
from rtse.estimation.diagnosis.explanation import Explanation
from rtse.estimation.diagnosis.linearised import GROSS
from rtse.estimation.diagnosis.review import Review
from rtse.estimation.diagnosis.variance_components import class_sums, possible_widths, present
from rtse.estimation.priors.controls import regulated_voltages
from rtse.estimation.priors.kinds import METER_CLASSES, SHARED, WRONG_OFF_LOAD_TAPS, Kind
from rtse.estimation.priors.uncertainty import CLASS_SIGMA
from rtse.estimation.solvers.fit import Covariance, Fit
from rtse.numerics.symbolic import times

_UNFOUND = 1.5  # the share of wrong taps among those that no reading checks, over the share found among the others


class AddedVariance(NamedTuple):
    """By node."""

    vm_pu2: Floats
    va_rad2: Floats

    def grown(self, then: Covariance, now: Covariance) -> "AddedVariance":
        """In proportion to the readings' own variances, where those have grown."""
        vm = np.maximum(now.vm_sigma_pu / np.maximum(then.vm_sigma_pu, 1e-9), 1)
        va = np.maximum(now.va_sigma_rad / np.maximum(then.va_sigma_rad, 1e-9), 1)
        return AddedVariance(self.vm_pu2 * vm**2, np.minimum(self.va_rad2 * va**2, np.pi**2 - now.va_sigma_rad**2))

    def with_rival(self, published: Complexes, rival: Complexes, probability: float) -> "AddedVariance":
        """Allowing for another state. One that differs in what is live is told in words, not in a sigma."""
        both = (published != 0) & (rival != 0)
        vm_pu, va_rad = (np.abs(rival) - np.abs(published)) * both, np.angle(rival * published.conj())
        return AddedVariance(
            *(np.maximum(own, probability * off**2) for own, off in zip(self, (vm_pu, va_rad), strict=True))
        )


def added_variance(review: Review, published: Fit) -> AddedVariance:
    problem, model = review.problem, review.problem.model
    _, step, variance = problem.solve(_row_variances(review), probes=True)
    live, voltage = model.topology.live, problem.point.voltage
    moved, own = np.zeros((2, live.size, 2))
    moved[live] = times(model.tree, problem.data, step, model.probes.stop)[model.probes].reshape(-1, 2)
    own[live] = variance[model.probes].reshape(-1, 2)
    size_pu, ours = np.maximum(np.abs(voltage), 1e-12), published.state[: live.size]
    vm_pu2 = own[:, 0] + (size_pu + moved[:, 0] - np.abs(ours)) ** 2
    va_rad2 = own[:, 1] / size_pu**2 + (moved[:, 1] / size_pu - np.angle(ours * voltage.conj())) ** 2
    covariance = published.covariance
    return AddedVariance(
        np.maximum(vm_pu2 - covariance.vm_sigma_pu**2, 0) * live,
        np.clip(va_rad2 - covariance.va_sigma_rad**2, 0, np.pi**2 - covariance.va_sigma_rad**2) * live,
    )


def _row_variances(review: Review) -> Floats:
    problem, best, floor = review.problem, review.best, review.best.floor.copy()
    first, controls = problem.model.parameters.start, problem.model.controls
    floor[first + problem.unread] = GROSS[problem.kinds[problem.unread]] ** 2
    unread = [k for k in problem.unread.tolist() if k not in review.at_limit]
    holding = problem.regulating & np.isin(problem.parameters.regulated, unread)
    floor[controls] = np.where(holding, regulated_voltages(problem.meters.network).sigma_pu ** 2, np.inf)
    taps, gross = first + np.flatnonzero(problem.kinds == Kind.OFF_LOAD_TAP), GROSS[Kind.OFF_LOAD_TAP]
    checked = np.count_nonzero(best.left_out()[1][taps] < (gross / 4) ** 2)
    wrong = min(max(WRONG_OFF_LOAD_TAPS, _UNFOUND * np.isin(taps, list(best.outliers)).sum() / (checked + 5)), 0.5)
    floor[taps] = wrong * gross**2
    outliers = {row: variance for row, variance in best.outliers.items() if np.isfinite(floor[row])}
    widths = np.where(best.widths > 0, best.widths, np.maximum(possible_widths(best), review.likeliest_widths))
    if best.widths.any():  # a shared factor is one number, which an error of another class can hide
        widths[SHARED] = np.maximum(widths[SHARED], 1)
    widths[METER_CLASSES] = np.where(best.widths[METER_CLASSES] > 0, best.widths[METER_CLASSES], 1)
    doubtful = Explanation(problem, widths * present(problem), outliers, floor)

    # One more step of the fixed point. The start counts as one degree of freedom, so it stands where nothing is seen.
    squares, dof = class_sums(doubtful)
    ratio = (squares + 1) / (dof + 1)
    noise = CLASS_SIGMA[METER_CLASSES] ** 2  # the stated sigmas are a floor under these
    widths = widths * np.sqrt(ratio)
    widths[METER_CLASSES] = np.sqrt(np.maximum((1 + noise) * ratio[METER_CLASSES] - 1, 0) / noise)
    widths = np.where(best.widths > 0, best.widths, widths)
    variance = floor + np.append(widths, 0)[problem.kind] ** 2 * problem.base
    if pseudo := problem.model.pseudo_injections:
        # A household draws far more than its mean much oftener than a normal law allows, so its variance counts twice.
        customers_pu = review.solution.hypothesis.scatter * pseudo.customer_sigma_pu
        variance[problem.model.pseudo_rows] += customers_pu.ravel() ** 2
    error, others = (part[taps] for part in doubtful.left_out())
    variance[taps] = np.maximum(_doubt_of_taps(error, np.minimum(others, 1e6), gross, wrong), problem.floor[taps])
    for rivals in review.rivals.values():
        odds = np.exp(np.minimum([rival.advantage for rival in rivals], 0) / 2)
        for rival, probability in zip(rivals, odds / (1 + odds.sum()), strict=True):
            variance[rival.row] += probability * rival.error**2
    variance[list(outliers)] = list(outliers.values())
    return variance  # type: ignore[no-any-return]


def _doubt_of_taps(error: Floats, variance: Floats, gross: float, wrong: float) -> Floats:
    """The expected square of each tap's error, given an estimate of it. The share `wrong` of them are grossly off."""
    share = gross**2 / (gross**2 + variance)
    log_odds = np.log(wrong / (1 - wrong)) + (np.log1p(-share) + share * error**2 / variance) / 2
    return (share * variance + (share * error) ** 2) / (1 + np.exp(-np.clip(log_odds, -50, 50)))  # type: ignore[no-any-return]
