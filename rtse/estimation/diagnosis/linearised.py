"""A window's problem, linearised once with every parameter as an unknown.

Every explanation of a misfit is then a choice of the rows' variances: a bad meter or a wrong tap is a row that has no
weight, and a class of parameters that is off has a wider prior. A parameter that is taken as exact has a prior so
narrow that it moves nothing. That row's normalised residual is the parameter's normalised Lagrange multiplier.
"""

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.estimation.diagnosis.hypotheses import MANUAL_COST, Solution
from rtse.estimation.measurements.model import MeasurementModel
from rtse.estimation.priors.controls import is_closed, regulated_voltages, would_switch
from rtse.estimation.priors.kinds import PRIORS, Kind
from rtse.estimation.priors.parameters import OperatingPoint, parameters_of
from rtse.estimation.priors.uncertainty import CLASS_SIGMA, EXACT_MODEL, meter_classes
from rtse.numerics.factor import factorize
from rtse.numerics.inverse import row_variances
from rtse.numerics.symbolic import times
from rtse.numerics.triangle import Factor, solve_gain

NO_CLASS = len(Kind)
GROSS = np.array([PRIORS[kind].gross for kind in Kind])
_ODDS = np.array([PRIORS[kind].odds for kind in Kind])
_EXACT = 3e-4  # of a parameter's usual error: narrow enough to move nothing, and wide enough to outlast round-off
_DISTORTED_PU = 0.25  # from the cold start: gross errors have pulled such a state too far to linearise at
_GIVES_WAY, _FAR_OFF = 3.0, 2.0  # the odds that a pseudo-measurement is far off and not a meter; by how many sigmas
FAINTLY = 0.03  # of the voltmeters' weight: enough to hold the level of voltage
_FOLLOWS_RELAY = 0.85  # the probability that a capacitor is as its relay would leave it
_SETTINGS = (Kind.OFF_LOAD_TAP, Kind.READ_TAP, Kind.UNREAD_TAP)


class Linearised:
    """A `LinearProblem` on the weighted rows of `model`. A row's least variance is its `floor`."""

    def __init__(self, solution: Solution) -> None:
        problem, self.solution = solution.problem, solution
        given, self.options, self.meters = problem.model, problem.model.options, problem.model.meters
        self.parameters, self._budget = parameters_of(self.meters), problem.wls.budget
        self.kinds = self.parameters.kinds(solution.scan.settings)
        self.state, self.is_at_fit = self._operating_state()
        self.point = self._operating_point()
        everything = np.arange(self.kinds.size)
        priors = EXACT_MODEL.row_priors(self.parameters, self.meters, self.options, everything)
        self.model = model = problem.solver.model_with(given.pseudo_injections, given.topology.base, self.point, priors)
        self.parameter_of_row = np.full(model.weighted, -1)
        self.parameter_of_row[model.parameters], self._part = self.parameters.rows(everything)
        self._linearise()
        self.other_part = np.full(model.weighted, -1)  # the other row of a complex parameter
        imaginary = model.parameters.start + np.flatnonzero(self._part)
        real = model.parameters.start + self.parameter_of_row[imaginary]
        self.other_part[real], self.other_part[imaginary] = imaginary, real

        rows, self.threshold = model.weighted, solution.processor.threshold
        self.floor, self.base, self.kind = np.full(rows, np.inf), np.zeros(rows), np.full(rows, NO_CLASS)
        self.cost, self.gross = np.full(rows, np.inf), np.full(rows, np.inf)
        self.least = np.full(rows, self.threshold**2)
        self._describe_readings()
        self._describe_parameters()
        self._describe_controls()

    def _operating_state(self) -> tuple[np.ndarray, bool]:
        problem, fit = self.solution.problem, self.solution.fit
        nodes, state = problem.model.topology.live.size, fit.state if fit else problem.wls.gauss_newton.closest
        if state is not None:
            moved_pu = np.abs(np.abs(state[:nodes]) - np.abs(problem.wls.cold[:nodes]))
            if (
                moved_pu[fit.covariance.well_determined if fit else ...].max(initial=0) < _DISTORTED_PU
                or self.solution.passes
            ):
                return state, fit is not None
        return problem.wls.roughly(problem.wls.start(problem.readings), problem.readings), False

    def _operating_point(self) -> OperatingPoint:
        """Its currents owe nothing to the voltmeters.

        Unmetered loads give way to voltmeters, and so take up their noise. That noise would then seem to follow the
        currents, as it does when impedances are wrong.
        """
        model, readings = self.solution.model, self.solution.problem.readings
        point = OperatingPoint.at(model.topology, self.state)
        if model.pseudo_injections is None:
            return point
        weight = (self.solution.fit.readings if self.solution.fit else readings).weight.copy()
        weight[model.metered] *= self.is_at_fit | ~self.meters.is_ammeter
        weight[model.metered][self.meters.is_voltage[self.meters.of_row]] *= FAINTLY
        h, slope = model.evaluate(self.state, readings, damped=False)
        step = model.factorize(
            model.jacobian(slope), readings._replace(weight=weight), h, model.violations(self.state, h), None
        )[1]
        self._budget.spend(1)
        return point._replace(current=point.current + model.topology.current @ step)

    def _linearise(self) -> None:
        """The rows that the two models share keep their values and slopes; the unknowns are changes from there."""
        given, model, readings = self.solution.model, self.model, self.solution.problem.readings
        their_h, their_slope = given.evaluate(self.state, readings, damped=False)
        state = np.pad(self.state[: given.topology.first_parameter], (0, self.kinds.size))
        blank = model.blank_readings()
        self.h, slope = model.evaluate(state, blank, damped=False)
        self.target, self._weight = blank.target, blank.weight
        before, after = slice(0, given.parameters.start), slice(given.levels.start, given.weighted)
        shared = (before, before), (after, slice(model.levels.start, model.weighted))
        for theirs, ours in shared:
            self.h[ours], self.target[ours] = their_h[theirs], readings.target[theirs]
            self._weight[ours] = readings.weight[theirs]
            links, their_links = (m.rows.link_ptr[[r.start, r.stop]] for m, r in ((model, ours), (given, theirs)))
            slope[slice(*links)] = their_slope[slice(*their_links)]
        self.data = model.jacobian(slope)
        self._jacobian = model.matrix(self.data, model.weighted)
        self._violations = np.zeros(model.exact.stop - model.exact.start)
        laws = 2 * (model.topology.laws.shape[0] + model.topology.zero_injection.size * self.options.zero_injection)
        self._violations[:laws] = given.violations(self.state, their_h)[:laws]

        self.value = np.zeros(self.kinds.size, complex)  # each parameter, from the topology's own taps and statuses
        if given.priors:
            self.value[given.priors.chosen] = self.state[given.topology.first_parameter :]
        self.h[model.parameters] = np.append(self.value.real, self.value.imag[self.parameters.is_complex])
        if self.value.any():  # they acted at an older operating point, and now act at this one
            now = _effect(model, self.data, self.value)
            then = _effect(given, given.jacobian(their_slope), self.state[given.topology.first_parameter :])
            for theirs, ours in shared:
                self.h[ours] += now[ours] - then[theirs]
            self._violations[:laws] += now[model.exact][:laws] - then[given.exact][:laws]

    def _describe_readings(self) -> None:
        model, meters, priors = self.model, self.meters, self.solution.model.priors
        if priors and priors.sigma_scale is not None:
            self._weight[model.metered] *= priors.sigma_scale
        self._weight[model.unbalance], self._weight[model.controls] = 1 / self.options.source_unbalance_pu, 0
        self._weight[model.metered] *= self.is_at_fit | ~meters.is_ammeter  # which way a current flows is not yet known
        np.divide(1, self._weight**2, out=self.floor, where=self._weight > 0)
        used = (self._weight > 0) & model.informative
        real = np.flatnonzero(used[model.metered] & ~meters.is_pseudo)
        self.cost[used], self.gross[used] = self.threshold**2 - 2 * np.log(_GIVES_WAY), _FAR_OFF / self._weight[used]
        self.cost[real], self.gross[real], self.cost[model.unbalance] = self.threshold**2, np.inf, np.inf
        if not self.options.trust_model:
            read = np.flatnonzero(used[model.metered])
            self.kind[read], self.kind[model.unbalance] = meter_classes(meters)[read], Kind.SUPPLY
            self.base[read] = self.floor[read] * CLASS_SIGMA[self.kind[read]] ** 2
            self.base[model.unbalance] = CLASS_SIGMA[Kind.SUPPLY] ** 2

    def _describe_parameters(self) -> None:
        options, parameters, rows = self.options, self.parameters, self.model.parameters
        which = self.parameter_of_row[rows]
        kind, corrects = self.kinds[which], options.correct_topology and not options.keep_bad_data
        sigma = CLASS_SIGMA[kind] * parameters.shape[which, self._part]
        self.floor[rows], self.gross[rows] = (
            (_EXACT * np.where(sigma > 0, np.maximum(sigma, GROSS[kind] / 10), GROSS[kind])) ** 2,
            GROSS[kind],
        )
        self.is_size, self.is_factor = np.zeros((2, self.floor.size), bool)
        self.is_factor[rows] = kind != Kind.MISSING_LOAD
        self.is_size[rows] = np.isin(kind, (Kind.LINE, Kind.TRANSFORMER, Kind.SHUNT))
        odds = np.where(kind == Kind.UNREAD_TAP, _ODDS[Kind.OFF_LOAD_TAP], _ODDS[kind])
        is_pinned = np.isin(parameters.element[which], [c.element for c in self.solution.hypothesis.pinned])
        odds *= (corrects & ~is_pinned) | ~np.isin(kind, _SETTINGS)
        if options.trust_model:
            odds *= np.isin(which, parameters.on_load)
        else:
            self.kind[rows], self.base[rows] = np.where(sigma > 0, kind, NO_CLASS), sigma**2
        self.cost[rows] = self.threshold**2 - 2 * np.log(odds, out=np.full(odds.size, -np.inf), where=odds > 0)

        # What nobody reads is an unknown in every explanation.
        self.unread: Ints = np.flatnonzero(np.isin(self.kinds, (Kind.UNREAD_TAP, Kind.UNREAD_CAPACITOR)))
        follows = corrects and not options.trust_model
        self.moving = [k for k in self.unread.tolist() if follows or k in parameters.tap_point]
        reported, topology = self.solution.problem.solver.topology, self.solution.topology
        for k in {*self.solution.hypothesis.uncertainty.settings, *self.unread.tolist()}:
            row = rows.start + k
            if self.kinds[k] == Kind.UNREAD_CAPACITOR:
                away = 1 - 2 * is_closed(topology, parameters.element[k])
                switches = would_switch(parameters.switched[k], topology, self.state)
                self.target[row] = away * (_FOLLOWS_RELAY if switches else 1 - _FOLLOWS_RELAY) * (k in self.moving)
            else:
                self.target[row] = parameters.ratio(k, reported) / parameters.ratio(k, topology) - 1
            if k in self.moving:
                self.floor[row], self.cost[row] = GROSS[self.kinds[k]] ** 2, np.inf

    def _describe_controls(self) -> None:
        """A regulator that is read counts only while it is out of its band, as evidence against that reading."""
        regulated, rows = regulated_voltages(self.meters.network), self.model.controls
        self.regulating: Bools = (self.h[rows] > regulated.set_pu / 2) & (not self.options.trust_model)
        self.regulating &= self.model.has_voltmeter(self.solution.problem.readings)
        self.regulating &= np.array(self.parameters.regulated, np.int64) >= 0
        counts = np.isin(self.parameters.regulated, self.moving) | (regulated.beyond_band_pu(self.h[rows]) != 0)
        self.floor[rows] = np.where(self.regulating & counts, regulated.sigma_pu**2, np.inf)
        self.cost[rows] = self.least[rows] = MANUAL_COST + 4  # the band's edge is at about two sigmas squared

    def solve(self, variance: Floats, probes: bool = False) -> tuple[Factor, Floats, Floats]:
        """With these variances: the factor, the change in the state, and the variance of each row's estimate."""
        model = self.model
        readings = model.blank_readings()._replace(target=self.target, weight=1 / np.sqrt(variance))
        factor, step, _ = factorize(
            model.tree, self.data, *model.linear_problem(readings, self.h, self._violations, None)
        )
        self._budget.spend(4)  # it has about twice the unknowns, and the inverse costs as much again
        wanted = model.has_variance.copy()
        wanted[model.probes] = probes
        return factor, step, row_variances(model.tree, factor, self.data, wanted)

    def residuals(self, step: Floats) -> Floats:
        return self.target - self.h[: self.target.size] - self._jacobian @ step  # type: ignore[no-any-return]

    def covariances(self, factor: Factor, row: int) -> Floats:
        """Of this row's estimate with every row's."""
        jacobian = self._jacobian
        gain, entries = np.zeros(jacobian.shape[1]), slice(*jacobian.indptr[row : row + 2])
        gain[jacobian.indices[entries]] = jacobian.data[entries]
        solve_gain(factor, gain)
        self._budget.spend(0.1)
        return jacobian @ gain  # type: ignore[no-any-return]

    def step_for(self, factor: Factor, weighted_residuals: Floats) -> Floats:
        """The change in the state that these weighted residuals, by row, would bring."""
        step = self._jacobian.T @ weighted_residuals
        solve_gain(factor, step)
        return step  # type: ignore[no-any-return]

    def point_after(self, step: Floats) -> OperatingPoint:
        moved, current = OperatingPoint.at(self.model.topology, step.view(complex)), self.point.current
        if self.value.any():
            given, ours = self.solution.topology, self.model.topology
            current = current + ours.current[:, ours.first_parameter :] @ self.value
            current -= given.current[:, given.first_parameter :] @ self.state[given.first_parameter :]
        return OperatingPoint(self.point.voltage + moved.voltage, current + moved.current)

    @property
    def exhausted(self) -> bool:
        return self._budget.exhausted


def _effect(model: MeasurementModel, data: Floats, parameters: Complexes) -> Floats:
    """What these values of its parameters add to a model's rows, whose Jacobian is `data`."""
    state = np.pad(parameters, (model.topology.first_parameter, 0))
    return times(model.tree, data, state.view(np.float64), model.exact.stop)
