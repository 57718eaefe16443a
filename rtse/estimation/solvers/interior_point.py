"""The l1 estimate and the bounded one: a sequence of linearised problems, each solved by the interior-point method."""

from typing import NamedTuple

import numpy as np

from rtse.arrays import Complexes, Floats, Ints
from rtse.estimation.measurements.model import MeasurementModel
from rtse.estimation.measurements.readings import Readings
from rtse.estimation.solvers.gauss_newton import LEAST_DAMPING
from rtse.numerics.interior import Path, minimise

_BOUND_SCALE = 1e3  # per pu
_ON_BOUND_PU = 1e-7  # under the tolerance, so round-off breaks no bound
_MOST_STEPS = 400  # over all the linearisations
_MOST_ON_ONE_PATH = 35  # steps, before each linearisation is solved to its end instead
_NEAR_PU = 0.05  # a longer step has left the range of its linearisation
_SETTLED = 1e-4  # a fall in the objective, which is in sigmas


class Optimum(NamedTuple):
    state: Complexes
    h: Floats
    held: tuple[str, ...]  # the nodes and elements that a bound holds


def breaks_bounds(model: MeasurementModel, state: Complexes, readings: Readings, null_space: Complexes) -> bool:
    """Whether anything that the readings determine is out of bounds."""
    if model.bounds is None:
        return False
    h, slope = model.evaluate(state, readings)
    if not (broken := h[model.bounded] < model.bounds.floor_pu - _ON_BOUND_PU).any():
        return False
    rows = model.matrix(model.jacobian(slope), h.size)[model.bounded]
    return bool((np.abs(rows @ null_space[:, 0].copy().view(np.float64))[broken] < 1).any())


def interior_point_fit(
    model: MeasurementModel,
    start: Complexes,
    readings: Readings,
    absolute: bool,
    bounded: bool,
    settled: float = _SETTLED,
) -> Optimum | None:
    """With `absolute`, the readings' residuals count by their size; those of the priors stay squared."""
    l1 = np.flatnonzero((readings.weight > 0)[model.metered] & model.informative[model.metered] & absolute)
    floor_pu = model.bounds.floor_pu if model.bounds and bounded else np.zeros(0)
    limited = model.bounded.start + np.arange(floor_pu.size)
    rows = np.concatenate([l1, limited])
    slopes = np.concatenate([readings.weight[l1], np.full(limited.size, -_BOUND_SCALE)])

    if absolute and not limited.size and (found := _along_one_path(model, start, readings, l1, settled)):
        return found
    state, damping, fall, best, worse = start, LEAST_DAMPING, np.inf, np.inf, 0
    spent = 0
    for _ in range(model.options.max_iterations):
        h, slope = model.evaluate(state, readings)
        data, violations = model.jacobian(slope), model.violations(state, h)
        weight, rhs, column_damping = model.linear_problem(readings, h, violations, damping)
        rhs[limited] = floor_pu - h[limited]
        now = _objective(readings, rhs[: model.weighted], l1)
        feasible = not violations.any() and not (rhs[limited] > _ON_BOUND_PU).any()
        if feasible:
            # Where curvature and not a vertex fixes the optimum, whole steps would jump across it for ever.
            best, worse = (now, 0) if now < best else (best, worse + 1)
            damping = max(10 * damping, 1) if worse else damping
        gap = float(np.clip(1e-3 * fall / max(rows.size, 1), 1e-4 * settled, 1e-2))
        with np.errstate(all="ignore"):
            converged, step, multiplier, steps = minimise(
                model.tree, data, weight, rhs, column_damping, rows, slopes, gap
            )
        spent += steps
        if not (converged and np.isfinite(step).all()) or spent > _MOST_STEPS:
            return None
        left = rhs[: model.weighted] - model.matrix(data, model.weighted) @ step
        fall = abs(now - _objective(readings, left, l1))
        state = state + step.view(complex)
        if fall < settled + 2e-4 * settled * rows.size and gap <= 1e-4 * settled and not (rhs[limited] > 1e-5).any():
            names = model.bounds.names[: limited.size][multiplier[l1.size :] > 1e-3] if model.bounds else ()
            return Optimum(state, model.evaluate(state, readings)[0][: model.weighted], tuple(dict.fromkeys(names)))
    return None


def _along_one_path(
    model: MeasurementModel, state: Complexes, readings: Readings, l1: Ints, settled: float
) -> Optimum | None:
    """Linearise anew at each step. From near the optimum, that takes no more steps than one linear problem does."""
    path, gap, arrived, near = None, 1e-4 * settled, False, False
    for _ in range(min(_MOST_ON_ONE_PATH, model.options.max_iterations)):
        h, slope = model.evaluate(state, readings, damped=False)
        weight, rhs, vanishing = model.linear_problem(readings, h, model.violations(state, h), None)
        damping = model.least_damping(vanishing)
        path = path or Path(rhs[l1], readings.weight[l1])
        with np.errstate(all="ignore"):
            step, length = path.step(model.tree, model.jacobian(slope), weight, rhs, damping, l1, gap)
        if near and not length > 0.5:  # this close to a vertex, the least change of linearisation can jam the path
            return Optimum(state, h[: model.weighted], ())
        move = length * step.view(complex)
        if not (moved_pu := np.abs(move[: model.topology.live.size]).max()) < _NEAR_PU:
            return None
        state = state + move
        near = path.gap < 10 * gap and length > 0.7 and moved_pu < model.options.tolerance_pu * settled / _SETTLED
        if arrived and near and length > 0.9:
            return Optimum(state, model.evaluate(state, readings)[0][: model.weighted], ())
        arrived = path.gap < gap
    return None


def _objective(readings: Readings, residual: Floats, l1: Ints) -> float:
    terms = np.abs(residual) * readings.weight
    return float(terms[l1].sum() + np.square(np.delete(terms, l1)).sum() / 2)
