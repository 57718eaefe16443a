"""The published state, by the method asked for, from readings that have been cleaned."""

from dataclasses import dataclass, replace

import numpy as np

from rtse.arrays import Complexes
from rtse.estimation.measurements import kernels
from rtse.estimation.options import Method
from rtse.estimation.solvers.fit import Fit
from rtse.estimation.solvers.interior_point import breaks_bounds, interior_point_fit
from rtse.estimation.solvers.wls import Wls
from rtse.numerics.factor import factorize


@dataclass(frozen=True)
class Answer:
    fit: Fit
    method: Method = "wls"
    held: tuple[str, ...] = ()  # by bounds
    notes: tuple[str, ...] = ()


def answer(wls: Wls, fit: Fit, method: Method) -> Answer:
    """`fit` is the least-squares optimum, which stands in, with a note, where the method has no answer."""
    found, model = Answer(fit), wls.model
    if method == "two-stage":
        if (state := _two_stage(wls, fit)) is None:
            found = Answer(fit, notes=("two stages need the network observable without phasors, so this is one",))
        else:
            found = Answer(_moved(fit, state), method)
    elif method == "lav":
        if optimum := interior_point_fit(model, fit.state, fit.readings, absolute=True, bounded=False):
            found = Answer(_moved(fit, optimum.state), method)
        else:
            found = Answer(fit, notes=("the l1 estimator did not converge, so this is least squares",))
    if not breaks_bounds(model, found.fit.state, fit.readings, fit.covariance.null_space):
        return found
    absolute = found.method == "lav"
    if optimum := interior_point_fit(model, found.fit.state, fit.readings, absolute, bounded=True):
        return Answer(_moved(fit, optimum.state), "lav" if absolute else "wls", optimum.held, found.notes)
    return replace(found, notes=(*found.notes, "no state within the bounds was found, so this one breaks them"))


def _moved(fit: Fit, state: Complexes) -> Fit:
    """The fit with another state.

    Least squares is efficient, so another estimate's distance from it is independent of its error, and adds in
    quadrature to its sigmas.
    """
    covariance = fit.covariance
    ours, theirs = fit.state[: covariance.observable.size], state[: covariance.observable.size]
    vm_sigma_pu = np.hypot(covariance.vm_sigma_pu, np.abs(theirs) - np.abs(ours))
    va_sigma_rad = np.hypot(covariance.va_sigma_rad, np.angle(theirs * ours.conj()))
    return replace(fit, state=state, covariance=replace(covariance, vm_sigma_pu=vm_sigma_pu, va_sigma_rad=va_sigma_rad))


def _two_stage(wls: Wls, fit: Fit) -> Complexes | None:
    """An estimate without the phasors, and then one linear solve of that estimate with them."""
    model, readings = wls.model, fit.readings
    is_phasor = np.isin(model.rows.kind[: model.weighted], (kernels.ALONG, kernels.ACROSS))
    if not readings.weight[is_phasor].any():
        return fit.state
    first = wls.solve(readings._replace(weight=readings.weight * ~is_phasor))
    if first is None or (first.covariance.observable < fit.covariance.observable).any():
        return None
    state = wls.align_phasors(first.state, readings)
    h, slope = model.evaluate(state, readings)
    weight, rhs, damping = model.linear_problem(readings, h, model.violations(state, h), None)
    # The published method passes on each voltage's variances alone. On a feeder, whose flows are minute differences
    # of voltage, that would lose them; there the first stage's rows stay, which is its whole covariance.
    if model.topology.network.balanced:
        covariance, live = first.covariance, model.topology.live
        sigma_pu = np.stack([covariance.vm_sigma_pu, covariance.va_sigma_rad * np.abs(state[: live.size])], axis=1)
        sigma_pu[~covariance.observable] = np.inf
        weight[: model.weighted][~is_phasor] = 0
        weight[model.assumed] = readings.weight[model.assumed]
        weight[model.probes] = 1 / np.maximum(sigma_pu[live].ravel(), 1e-9)
    state += factorize(model.tree, model.jacobian(slope), weight, rhs, damping)[1].view(complex)
    return state
