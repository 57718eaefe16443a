"""What a review found, and how long that holds for later windows."""

from collections.abc import Iterable
from copy import copy
from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools
from rtse.estimation.diagnosis.blame import RIVAL
from rtse.estimation.diagnosis.hypotheses import Solution
from rtse.estimation.diagnosis.review import Review
from rtse.estimation.diagnosis.sigmas import AddedVariance, added_variance
from rtse.estimation.measurements.kernels import ALONG, drift
from rtse.estimation.priors.controls import regulated_voltages, would_switch
from rtse.estimation.priors.kinds import Kind
from rtse.estimation.solvers.fit import Covariance

_MOST_WINDOWS = 1000  # so that even a steady network is reviewed now and then
_FLOW_DRIFT = 0.2  # the doubt in a voltage drop goes with the flows
_SIGMA_DRIFT = 1.3  # a factor on the sigmas, beyond which the metering is no longer that reviewed
_TAP_DRIFT_STEPS = 1.5  # more than rounding to a whole step can move a tap
_MOST_CHANGED = 24  # rows, since the review: each costs a solve with its factor
_MOST_NAMED = 5  # members of a class: as many as an operator would look at


class Parameter(NamedTuple):
    """Something blamed: its place in `Parameters`."""

    number: int


_WINDOW_S = 1.0  # shorter windows count as parts of one this long, since the model changes no faster for them
Blamed = int | Parameter | Kind  # a plain number is a meter


class Assessment:
    """Of the `published` solution, from the review of it or of one close to it."""

    def __init__(self, review: Review, published: Solution, rivals: Iterable[Solution], again: bool) -> None:
        problem, fit = review.problem, published.fit
        assert fit
        self.added = AddedVariance(*np.zeros((2, fit.covariance.observable.size)))
        if not problem.options.trust_model:
            self.added, nodes = added_variance(review, fit), fit.covariance.observable.size
            for rival in (rival for rival in rivals if rival.fit and rival.fit.covariance.complete):
                odds = np.exp(min(published.cost() - rival.cost(), 0) / 2)
                self.added = self.added.with_rival(fit.state[:nodes], rival.fit.state[:nodes], odds / (1 + odds))  # type: ignore[union-attr]
        self.alternatives, self._explanation = _alternatives(review), review.best
        self.unread, self._kinds = problem.moving, problem.kinds
        self._parameters, meters = problem.parameters, problem.meters
        self._windows_left, self._reviewed_t = 0 if again else _MOST_WINDOWS, None if again else published.scan.t
        self._covariance = self._checked = fit.covariance
        self._as_reviewed = self.added, fit.covariance
        self._live, self._problem = published.topology.live, published.problem
        self._scanned = meters.scales.point[meters.kind[meters.scales.row[:-1]] != ALONG]
        self._missing = np.isnan(published.scan.values[self._scanned])
        self._is_flow: Bools = ~meters.is_voltage[meters.of_row] & (fit.readings.weight[: meters.kind.size] > 0)
        self._flows = fit.h[: meters.kind.size]
        self._relays_seen = {self._relays(published)} if self.unread else set()

    def applies_to(self, solution: Solution) -> bool:
        """A section that has gone dead since adds nothing to the doubt of the others."""
        return not (solution.topology.live > self._live).any()

    def carried_to(self, solution: Solution) -> "Assessment":
        """Itself; or, for the same meters with other sigmas, topology or operating point, a copy with doubt to suit.

        The doubt of an unread control goes by the voltmeters behind it, so that is never carried over. Nor is the doubt
        around stand-ins, which grows otherwise than their sigmas. PMUs often miss a window, so they count as the same
        meters either way: a review would make more of them late.
        """
        fit, problem, (added, then) = solution.cleaned.fit, solution.problem, self._as_reviewed
        if fit is None or self.unread or (problem.wls is self._problem.wls and fit.covariance is self._checked):
            return self
        if not self.applies_to(solution) or solution.model.meters.has_stand_ins:
            return self
        if problem.wls is self._problem.wls and _alike(fit.covariance, self._covariance):
            return self
        missing = np.isnan(solution.scan.values[self._scanned])
        if problem.uses_pseudo != self._problem.uses_pseudo or (missing != self._missing).any():
            return self
        if not (fit.covariance.complete and then.complete):
            return self
        other = copy(self)
        other._problem, other._covariance, other._checked = problem, fit.covariance, fit.covariance
        other.added = added.grown(then, fit.covariance)
        return other

    def still_holds(self, solution: Solution) -> bool:
        """Take note of a window. What the model's doubt adds changes with the flows, and with which meters report."""
        fit, self._windows_left = solution.cleaned.fit, self._windows_left - 1
        t, then_t = solution.scan.t, self._reviewed_t
        is_old = self._windows_left < 0 and (
            t is None or then_t is None or abs(t - then_t) >= _MOST_WINDOWS * _WINDOW_S
        )
        if fit is None or is_old or drift(fit.h, self._flows, self._is_flow, fit.readings.weight) > _FLOW_DRIFT**2:
            return False
        if fit.covariance is not self._checked:
            if not (self.applies_to(solution) and _alike(fit.covariance, self._covariance)):
                return False
            self._checked = fit.covariance
        if solution.hypothesis.uncertainty.settings and self._taps_moved(solution):
            return False
        return not self.unread or self._relays(solution) in self._relays_seen

    def has_no_rival(self, solution: Solution, row: int) -> bool:
        """Whether the review shows that no parameter, status or other meter could look like an error in this row.

        What the likest of them would leave unexplained must itself stand out, and by more than the flows have moved.
        """
        best, fit, meters = self._explanation, solution.fit, solution.model.meters
        problem, metered = best.problem, solution.model.metered
        assert fit
        is_used = np.isfinite(best.variance) & (best.variance == best.nominal)
        if self.unread or self._problem.uses_pseudo or solution.problem.uses_pseudo or not is_used[row]:
            return False
        changed = np.zeros(is_used.size, bool)
        changed[metered] = fit.readings.weight[metered] == 0
        changed[meters.rows_of(meters.of_row[row])], changed[row] = True, False
        switched = meters.network.conductors.element[solution.topology.closed != problem.model.topology.closed]
        if switched.size:
            changed |= np.append(np.isin(self._parameters.element, switched), False)[problem.parameter_of_row]
        if (without := np.flatnonzero(changed & is_used)).size > _MOST_CHANGED:
            return False
        least = max((solution.processor.threshold / fit.normalized[row]) ** 2, _FLOW_DRIFT**2)
        return bool(least < 1 and 1 - best.likeness(row, without.tolist()) > least)

    def remember_relays_of(self, earlier: "Assessment") -> None:
        """So that a voltage which hovers at the edge of a band does not bring a review each time that it crosses."""
        self._relays_seen |= earlier._relays_seen

    def _taps_moved(self, solution: Solution) -> bool:
        free = (k for k in solution.hypothesis.uncertainty.free if k in self._parameters.winding)
        for k in free:
            changer, position = self._parameters.changer(k), solution.setting(k)[0]
            moved = abs(position - solution.hypothesis.uncertainty.settings.get(k, position))
            if (
                moved > max(_TAP_DRIFT_STEPS, 3 * solution.setting(k)[1])
                or abs(changer.within_range(position) - position) > 0.5
            ):
                return True
        return False

    def _relays(self, solution: Solution) -> tuple[float, ...]:
        """Which way each relay that nobody reads would act on this state."""
        model, fit, parameters = solution.model, solution.fit, self._parameters
        assert fit
        beyond_pu = regulated_voltages(model.topology.network).beyond_band_pu(fit.h[model.controls])
        beyond = np.sign(beyond_pu) * (np.abs(beyond_pu) > 2 * np.sqrt(fit.covariance.variance[model.controls]))
        taps = [way for k, way in zip(parameters.regulated, beyond.tolist(), strict=True) if k in self.unread]
        relays = (parameters.switched[k] for k in self.unread if k in parameters.switched)
        return *taps, *(would_switch(relay, model.topology, fit.state) for relay in relays)


def _alike(now: Covariance, then: Covariance) -> bool:
    if (now.known != then.known).any():
        return False
    sigmas = (np.append(s.vm_sigma_pu[now.known], s.va_sigma_rad[now.observable]) + 1e-9 for s in (now, then))
    return bool(np.abs(np.log(np.divide(*sigmas))).max(initial=0) < np.log(_SIGMA_DRIFT))


def _alternatives(review: Review) -> dict[tuple[type, int], tuple[Blamed, ...]]:
    """For each thing that the review blames, what else would do about as well. Keys are made by `key_of`."""
    problem, best = review.problem, review.best

    def subjects(rows: Iterable[int]) -> list[Blamed]:
        found: list[Blamed] = []
        for row in rows:
            if row < problem.model.metered.stop:
                found.append(int(problem.meters.of_row[row]))
            elif problem.parameter_of_row[row] >= 0:
                found.append(Parameter(int(problem.parameter_of_row[row])))
        return found

    found: dict[tuple[type, int], tuple[Blamed, ...]] = {}
    for row, rivals in review.rivals.items():
        for blamed in subjects([row]):
            found[key_of(blamed)] = tuple(subjects(rival.row for rival in rivals))
    other, squares = review.runner_up, best.squared_residuals()
    close = other is not None and other.cost < best.cost + RIVAL
    instead = subjects(other.outliers.keys() - best.outliers.keys()) if other and close else []
    for kind in np.flatnonzero(best.widths).tolist():
        members = np.flatnonzero((problem.kind == kind) & (squares > 4) & (kind != Kind.LINE_TYPE))
        found[Kind, kind] = (*instead, *subjects(members[np.argsort(-squares[members])[:_MOST_NAMED]].tolist()))
    if other and close:
        classes = [Kind(kind) for kind in np.flatnonzero((other.widths > 0) & (best.widths == 0)).tolist()]
        for blamed in subjects(best.outliers.keys() - other.outliers.keys()):
            found[key_of(blamed)] = (*found.get(key_of(blamed), ()), *classes)
    return found


def key_of(blamed: Blamed) -> tuple[type, int]:
    """A class and a meter of the same number would otherwise be equal."""
    return type(blamed), blamed.number if isinstance(blamed, Parameter) else int(blamed)
