"""Learning each class's variance from the residuals, by maximum marginal likelihood."""

from collections.abc import Mapping

import numpy as np

from rtse.arrays import Bools, Floats
from rtse.estimation.diagnosis.explanation import CLASS_COST, Explanation
from rtse.estimation.diagnosis.linearised import NO_CLASS, Linearised
from rtse.estimation.priors.kinds import PRIORS, Kind

_WIDEST = np.array([PRIORS[kind].widest for kind in Kind])
_MOST_ITERATIONS = 4
_SETTLED = 2.0  # a promised gain in twice the log-likelihood
_SEEN = 0.5  # degrees of freedom: a class that takes up less is not seen by the readings
_PLAINLY = 4 * CLASS_COST


def by_class(problem: Linearised, values: Floats) -> Floats:
    return np.bincount(problem.kind, values, NO_CLASS + 1)[:NO_CLASS]  # type: ignore[return-value]


def present(problem: Linearised) -> Bools:
    return by_class(problem, problem.base) > 0


def class_sums(found: Explanation) -> tuple[Floats, Floats]:
    """Each class's share of the squared weighted residuals, and of the degrees of freedom. They match at its optimum."""
    problem = found.problem
    share = np.append(found.widths, 0)[problem.kind] ** 2 * problem.base / found.variance
    return by_class(problem, share * found.residual**2 / found.variance), by_class(problem, share * found.redundancy)


def scores(found: Explanation) -> Floats:
    """For each class, how many times larger its residuals are than its present width would make them."""
    share = found.problem.base / found.variance
    squares, dof = (by_class(found.problem, share * part) for part in (found.residual**2 / found.variance, found.redundancy))
    return np.divide(squares, dof, out=np.ones_like(dof), where=dof > 1e-3)  # type: ignore[no-any-return]


def doubting(problem: Linearised, widths: Floats, outliers: Mapping[int, float]) -> Explanation:
    """With these widths, or the defaults where they are wider. Good meters do not stand out in it, nor do small errors."""
    return Explanation(problem, np.maximum(widths, 1) * present(problem), outliers, problem.floor)


def learnt(found: Explanation) -> Explanation:
    """By MacKay's fixed point, finding outliers on the way."""
    problem, before = found.problem, np.ones(NO_CLASS)
    counted = np.isfinite(problem.floor) & (problem.base > 0)
    floors = by_class(problem, np.where(counted, problem.floor, 0)) / np.maximum(by_class(problem, problem.base), 1e-300)
    for iteration in range(_MOST_ITERATIONS):
        found.find_outliers()
        ratio, dof = scores(found), class_sums(found)[1]
        # It creeps where each member is barely seen, so a class that keeps going one way takes longer steps.
        creeping = (np.log(ratio + 1e-9) * np.log(before + 1e-9) > 0) & (np.abs(ratio - 1) < 0.5) & (floors < 0.1)
        step, before = ratio ** (1 + iteration * creeping), ratio
        widths = np.minimum(np.sqrt(np.maximum(step * (found.widths**2 + floors) - floors, 0)), _WIDEST)
        widths *= (found.widths > 0) & ((dof * ratio > _SEEN / 2) | (ratio > 1))
        change = np.log((widths**2 + floors + 1e-2) / (found.widths**2 + floors + 1e-2))
        if (np.maximum(dof, dof * ratio) * change**2 / 2).max() < _SETTLED or problem.exhausted:
            break
        found = found.with_widths(widths)
    return _pruned(found)


def _pruned(found: Explanation) -> Explanation:
    """Without the classes that do not improve the likelihood by what they cost."""
    found.find_outliers()
    problem, dof = found.problem, class_sums(found)[1]
    # Taken one row at a time, the evidence is understated wherever rows can stand in for each other.
    error, others = found.left_out()
    seen = np.isfinite(others) & np.isfinite(found.nominal) & (found.variance == found.nominal)
    exact, wide = (np.where(seen, variance + others, 1) for variance in (found.floor, found.nominal))
    evidence = by_class(problem, error**2 * (1 / exact - 1 / wide) - np.log(wide / exact))
    doubtful = (found.widths > 0) & (evidence < _PLAINLY)
    if not doubtful.any():
        return found
    fewer = found.with_widths(found.widths * ~doubtful)
    if fewer.cost > found.cost - CLASS_COST * (doubtful.sum() - 1):  # they may not all be needless
        fewer = found.with_widths(found.widths * (dof > _SEEN)) if (doubtful & (dof <= _SEEN)).any() else found
        for kind in sorted(np.flatnonzero(doubtful & (dof > _SEEN)), key=lambda kind: found.widths[kind]):
            other = fewer if problem.exhausted else fewer.with_widths(fewer.widths * (np.arange(NO_CLASS) != kind))
            fewer = other if other.cost < fewer.cost else fewer
    fewer.find_outliers()
    return fewer
