"""Learning each class's variance from the residuals, by maximum marginal likelihood."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rtse.arrays import Bools, Floats
from rtse.estimation.diagnosis.explanation import CLASS_COSTS, NO_WEIGHT, Explanation, LinearProblem
from rtse.estimation.diagnosis.linearised import NO_CLASS, Linearised
from rtse.estimation.priors.kinds import CLASS_COST, METER_CLASSES, PRIORS, Kind

_WIDEST = np.array([PRIORS[kind].widest for kind in Kind])
_MOST_ITERATIONS = 4  # each costs a factorisation, and a width is needed only roughly
_SETTLED = 2.0  # a promised gain in twice the log-likelihood
_SEEN = 0.5  # degrees of freedom: a class that takes up less is not seen by the readings
_SHRINKING = 0.8  # a class with less than this of its expected residuals is on its way to nothing
_ALONE = np.isin(list(Kind), [*METER_CLASSES, Kind.ALL_CHARGING])  # their rows hardly stand in for each other
_PLAINLY = 4 * CLASS_COST  # evidence beyond which a class is not tested by leaving it out


def by_class(problem: LinearProblem, values: Floats) -> Floats:
    return np.bincount(problem.kind, values, NO_CLASS + 1)[:NO_CLASS]  # type: ignore[return-value]


def present(problem: Linearised) -> Bools:
    return by_class(problem, problem.base) > 0


def class_sums(found: Explanation[Any]) -> tuple[Floats, Floats]:
    """Each class's share of the squared weighted residuals and of the degrees of freedom, equal at its optimum."""
    problem = found.problem
    share = np.append(found.widths, 0)[problem.kind] ** 2 * problem.base / found.variance
    return by_class(problem, share * found.residual**2 / found.variance), by_class(problem, share * found.redundancy)


def scores(found: Explanation[Linearised]) -> Floats:
    """For each class, how many times larger its residuals are than its present width would make them."""
    share = found.problem.base / found.variance
    squares, dof = (
        by_class(found.problem, share * part) for part in (found.residual**2 / found.variance, found.redundancy)
    )
    return np.divide(squares, dof, out=np.ones_like(dof), where=dof > 1e-3)  # type: ignore[no-any-return]


def possible_widths(found: Explanation[Linearised]) -> Floats:
    """For each class that is taken as exact, about the largest width that the residuals leave likely; at most 1.

    It is one scoring step from zero, and a standard error. Taking the members as independent errs on the wide side.
    """
    error, others = found.left_out()
    information = np.where(found.variance == found.nominal, found.problem.base / others, 0)
    score, total = (by_class(found.problem, information * part) for part in (error**2 / others - 1, information))
    total = np.maximum(total, 1e-12)
    return np.sqrt(np.minimum(np.maximum(score, 0) / total + np.sqrt(2 / total), 1))  # type: ignore[no-any-return]


def with_wide_priors(
    problem: Linearised, widths: Floats, outliers: Mapping[int, float], ratio: Floats
) -> Explanation[Linearised]:
    """With these widths, or the defaults where they are wider, and with every off-load tap in doubt.

    Good meters do not stand out in it, so the outliers that it shows are real. `ratio` holds the classes' scores.
    """
    floor = np.where(_off_load_taps(problem), problem.gross**2, problem.floor)
    widths = np.maximum(widths, 1)
    pseudo = Kind.PSEUDO_POINTS  # they give way before anything is blamed
    widths[pseudo] = np.clip(widths[pseudo] * np.sqrt(ratio[pseudo]), 1, _WIDEST[pseudo])
    return Explanation(problem, widths * present(problem), outliers, floor)


def _off_load_taps(problem: Linearised) -> Bools:
    return np.append(problem.kinds == Kind.OFF_LOAD_TAP, False)[problem.parameter_of_row] & np.isfinite(problem.cost)  # type: ignore[no-any-return]


def learn_widths(found: Explanation[Linearised]) -> tuple[Explanation[Linearised], Floats]:
    """Learns the widths by MacKay's fixed point, from wide priors. Also gives them before needless ones are dropped."""
    problem, before = found.problem, np.ones(NO_CLASS)
    counted = np.isfinite(problem.floor) & (problem.base > 0)
    floors = by_class(problem, np.where(counted, problem.floor, 0)) / np.maximum(
        by_class(problem, problem.base), 1e-300
    )
    for iteration in range(_MOST_ITERATIONS):
        found.find_outliers()
        ratio, dof = scores(found), class_sums(found)[1]
        # It creeps where each member is barely seen, so a class that keeps going one way takes longer steps.
        creeping = (np.log(ratio + 1e-9) * np.log(before + 1e-9) > 0) & (np.abs(ratio - 1) < 0.5) & (floors < 0.1)
        step, before = ratio ** (1 + iteration * creeping), ratio
        widths = np.minimum(np.sqrt(np.maximum(step * (found.widths**2 + floors) - floors, 0)), _WIDEST)
        widths *= (found.widths > 0) & ((dof * ratio > _SEEN / 2) | (ratio > 1))
        change = np.log((widths**2 + floors + 1e-2) / (found.widths**2 + floors + 1e-2))
        if iteration and ((np.maximum(dof, dof * ratio) * change**2 / 2).max() < _SETTLED or problem.exhausted):
            break
        outliers = found.outliers
        if not iteration:  # the taps that stand out are taken together, so that no one of them hides another
            error, others = found.left_out()
            wrong = np.flatnonzero(_off_load_taps(problem) & (error**2 > problem.least * others))
            outliers = dict(zip(wrong.tolist(), NO_WEIGHT * error[wrong] ** 2, strict=True)) | outliers
        found = Explanation(problem, widths, outliers, problem.floor)
    return _pruned(found), found.widths


def _pruned(found: Explanation[Linearised]) -> Explanation[Linearised]:
    """Without the classes that do not improve the likelihood by what they cost."""
    found.find_outliers()
    problem, dof = found.problem, class_sums(found)[1]
    # Taken one row at a time, the evidence is understated wherever rows can stand in for each other.
    error, others = found.left_out()
    seen = np.isfinite(others) & np.isfinite(found.nominal) & (found.variance == found.nominal)
    exact, wide = (np.where(seen, variance + others, 1) for variance in (found.floor, found.nominal))
    evidence = by_class(problem, error**2 * (1 / exact - 1 / wide) - np.log(wide / exact))
    doubtful = (found.widths > 0) & (evidence < _PLAINLY)
    needless = doubtful & ((dof <= _SEEN) | (scores(found) < _SHRINKING) | (_ALONE & (evidence < CLASS_COSTS)))
    doubtful &= ~needless & ~_ALONE
    fewer = found.with_widths(found.widths * ~needless) if needless.any() else found
    if fewer.cost > found.cost:
        fewer, doubtful = found, doubtful | needless
    for kind in sorted(np.flatnonzero(doubtful), key=lambda kind: evidence[kind]):
        other = fewer if problem.exhausted else fewer.with_widths(fewer.widths * (np.arange(NO_CLASS) != kind))
        fewer = other if other.cost < fewer.cost else fewer
    fewer.find_outliers()
    return fewer
