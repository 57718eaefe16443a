"""Estimating a batch of like windows on one measurement model, and the sums that are kept of their residuals."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.calibration.groups import shunt_statuses
from rtse.calibration.phases import TERMS
from rtse.calibration.trial import Trial
from rtse.estimation.diagnosis.linearised import FAINTLY
from rtse.estimation.measurements.kernels import ALONG
from rtse.estimation.measurements.readings import IMPLAUSIBLE, Readings
from rtse.estimation.priors.controls import is_closed
from rtse.estimation.priors.kinds import PRIORS, Kind
from rtse.estimation.priors.parameters import OperatingPoint, parameters_of
from rtse.estimation.priors.pseudo import hour_of, metered_legs
from rtse.estimation.priors.uncertainty import Free, Uncertainty
from rtse.estimation.problem import Problem, Scan, Solver
from rtse.estimation.solvers.chord import ChordFactor
from rtse.estimation.solvers.fit import Fit
from rtse.estimation.solvers.gauss_newton import LEAST_DAMPING
from rtse.network.legs import legs_of
from rtse.network.model import HOURS
from rtse.numerics.triangle import Factor, solve_gain

_READ_SETTING = 2e-4  # the sigma of a tap's ratio, or of a shunt's share, that has a reading
_UNREAD = {True: PRIORS[Kind.UNREAD_TAP].gross, False: PRIORS[Kind.UNREAD_CAPACITOR].gross}  # by whether it is a tap
_SETTLED_RATIO = 0.004  # a tap that is found this near where it was put needs no new model
_MOST_MODELS = 3
_MOST_STEPS, _LONGEST_STEP_PU = 3, 0.2  # before the damped solver takes over
_STAND_IN_SIGMAS = 100.0  # a missing reading is given its usual value, with so little weight that it only fills a gap
_SPIKE = 6.0  # normalised deviations from a meter's usual residual
_AS_LARGE = 0.7  # of the largest: smaller ones may be only its echo
_LEAST_REDUNDANCY = 0.01  # with less, a meter's residual is mostly the round-off of the solve
FEWEST_FOR_SPIKES = 3  # windows, to tell what is usual
_DRAWS = 48  # of noise, which show how much of an error the residuals keep


@dataclass(frozen=True, eq=False)
class Sums:
    """Over windows. A phasor's residual is complex: along its estimate, and across it."""

    windows: float
    voltage: Complexes
    current: Complexes
    own_current: Complexes  # as the loads' and laterals' own meters have it, whichever phase they are on
    setting: Floats  # by parameter: a moving tap's ratio, or the share of a shunt that is switched on
    unread: Floats  # by parameter: the windows with no reading of that
    # By meter:
    count: Floats
    reading_pu: Complexes
    residual_pu: Complexes
    variance: Complexes  # of the readings, along and across
    scatter: Floats  # the squared residuals about their batch's mean, in sigmas
    redundancy: Floats  # what that would be if the sigmas were right
    # By leg:
    drawn_pu: Complexes
    hourly_pu: Floats  # (hours, legs, 3): the windows in which the readings fix its power, that power, and its square
    phase_moments: Floats

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


class Residuals(NamedTuple):
    """By window and meter; NaN where there is no reading."""

    residual_pu: Floats
    sigma_pu: Floats


class _Estimate(NamedTuple):
    state: Complexes
    reading_pu: Complexes
    residual_pu: Complexes
    sigma_pu: Complexes
    pull: Floats  # by meter, on a gain
    misfit: Floats  # by weighted row


def _nanmedian(values: Floats) -> Floats:
    """By column, with no warning for one that is empty."""
    ordered, count = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0)
    middle = np.stack([np.maximum(count - 1, 0) // 2, count // 2])
    return np.take_along_axis(ordered, middle, axis=0).mean(axis=0)  # type: ignore[no-any-return]


class Batch:
    """Windows of one topology. Taps and shunts are parameters, so that the model need not be built for each window.

    The `dormant` meters have no weight, but their residuals are worked out. If no window can be solved, `fit` is None.
    """

    def __init__(self, trial: Trial, values: Complexes, t: Floats, deadband: Floats, dormant: Ints) -> None:
        meters = self._meters = trial.meters
        self._trial, self._values, self._t, self._parameters = trial, values, t, parameters_of(meters)
        scales = meters.scales
        self._row, self._is_phasor = scales.row[:-1], meters.kind[scales.row[:-1]] == ALONG
        self._deadband = deadband[scales.point] / np.sqrt(3)
        self._is_dormant = np.isin(np.arange(meters.node.size), dormant)
        readings = values[:, scales.point]
        sizes = np.where(self._is_phasor, np.abs(readings), readings.real)
        self._usual = _nanmedian(sizes)
        self._swing_pu = np.nan_to_num(np.fmax.reduce(np.abs(sizes - self._usual), axis=0)) * scales.to_pu
        self._is_used: Bools = (np.isnan(sizes).mean(axis=0) <= 0.5) & ~self._is_dormant
        self._settings = np.array([meters.switching.read(row)[0] for row in values]).reshape(len(values), -1)
        off = np.abs(sizes - self._usual) * scales.to_pu / self._sigma_pu(self._usual * scales.to_pu)
        central = np.argsort(np.nan_to_num(np.log1p(off), nan=np.log(_STAND_IN_SIGMAS))[:, self._is_used].sum(axis=1))
        self.fit: Fit | None = None
        for window in central[:_MOST_MODELS].tolist():
            if self.fit is None:
                self._pose(window)

    def _sigma_pu(self, size_pu: Floats) -> Floats:
        scales = self._meters.scales
        return np.hypot(np.maximum(scales.sigma_pu, scales.sigma_share * np.abs(size_pu)), self._deadband * size_pu)  # type: ignore[no-any-return]

    def _scan(self, window: int, spikes: Bools | None = None) -> Scan:
        scales, values = self._meters.scales, self._values[window].copy()
        readings, factor = values[scales.point], np.ones(values.size)
        gap = np.isnan(readings) | (spikes if spikes is not None else False)
        readings[gap] = np.where(self._is_phasor, np.nan, self._usual)[gap]
        size_pu = np.abs(readings) * scales.to_pu
        stated_pu = np.maximum(scales.sigma_pu, scales.sigma_share * size_pu)
        stand_in_pu = _STAND_IN_SIGMAS * stated_pu + self._swing_pu
        factor[scales.point] = np.where(gap, stand_in_pu, self._sigma_pu(size_pu)) / stated_pu
        values[scales.point] = np.where(self._is_used, readings, np.nan)
        return Scan(values, factor, self._settings[window])

    def _moving(self, solver: Solver) -> tuple[Ints, Floats]:
        """The taps and shunts that do not stay as the topology has them; and by window, their departures from it."""
        parameters, departures = self._parameters, dict[int, Any]()
        for k in parameters.on_load:
            control = parameters.tap_point.get(k)
            position = self._settings[:, control.slot] if control else np.full(len(self._settings), np.nan)
            departures[k] = 1 - parameters.ratio(k, solver.topology) / parameters.changer(k).ratio(position)  # type: ignore[arg-type]
        departures |= {k: np.full(len(self._settings), np.nan) for k in parameters.switched}
        for slot, k in shunt_statuses(self._meters).items():
            departures[k] = self._settings[:, slot] - is_closed(solver.topology, parameters.element[k])
        moving = sorted(k for k, own in departures.items() if not (np.abs(own) < 1e-9).all())
        return np.array(moving, np.int64), np.reshape([departures[k] for k in moving], (-1, len(self._settings))).T

    def _pose(self, window: int) -> None:
        """The taps that nobody reads are put where this window shows them to be."""
        switching, parameters, scan = self._meters.switching, self._parameters, self._scan(window)
        read = (~np.isnan(self._settings)).sum(axis=0)
        usual = np.where(read > 0, np.nansum(self._settings, axis=0) / np.maximum(read, 1), np.nan)
        usual = np.where([control.winding is None for control in switching.controls], np.rint(usual), usual)
        solver = Solver(self._meters, switching.topology(usual, {}), self._trial.options)
        self._chosen, self._departures = self._moving(solver)
        self._unread_sigma = np.array([_UNREAD[k in parameters.winding] for k in self._chosen.tolist()])
        unread = np.flatnonzero(np.isnan(self._departures).all(axis=0)).tolist()
        free = {k: Free(0, sigma) for k, sigma in zip(self._chosen.tolist(), self._unread_sigma.tolist(), strict=True)}
        uncertainty = Uncertainty(free=free)
        for models in range(1, _MOST_MODELS + 1):
            self.problem: Problem = solver.pose(scan, uncertainty=uncertainty)
            self.fit = self.problem.wls.solve(self._readings(window, scan), fresh=True)
            if self.fit is None or not free:
                return
            topology, settings = self.problem.model.topology, dict(uncertainty.settings)
            moved = self.fit.state[topology.first_parameter :].real
            taps = [j for j in unread if self._chosen[j] in parameters.winding]
            if models > 1 and np.abs(moved[taps]).max(initial=0) < _SETTLED_RATIO:
                return
            for j, k in ((j, int(self._chosen[j])) for j in taps):
                settings[k] = parameters.changer(k).position_of(parameters.ratio(k, topology) / (1 - moved[j]))
            uncertainty = replace(uncertainty, settings=settings, point=OperatingPoint.at(topology, self.fit.state))

    def _readings(self, window: int, scan: Scan) -> Readings:
        model, departure = self.problem.model, self._departures[window]
        readings = model.readings(scan.values, scan.sigma_factor)
        readings.weight[model.pseudo_rows] = self.problem.readings.weight[model.pseudo_rows]
        readings.target[model.parameters] = np.nan_to_num(departure)
        readings.weight[model.parameters] = 1 / np.where(np.isnan(departure), self._unread_sigma, _READ_SETTING)
        return readings

    @cached_property
    def _linear(self) -> tuple[Floats, Floats, Factor]:
        """The rows' values, the Jacobian and its factor, at the central window's state."""
        assert self.fit
        factor, data = self.problem.wls.linearisation_of(self.fit)
        return self.problem.model.evaluate(self.fit.state, self.fit.readings)[0], data, factor

    def _optimum(self, readings: Readings) -> Complexes | None:
        """From the central window's state. That is so near that whole Gauss-Newton steps seldom overshoot."""
        assert self.fit
        wls, model = self.problem.wls, self.problem.model
        state = start = wls.align_phasors(self.fit.state, readings)
        for _ in range(_MOST_STEPS):
            h, slope = model.evaluate(state, readings)
            data = model.jacobian(slope)
            factor, step, _ = model.factorize(data, readings, h, model.violations(state, h), LEAST_DAMPING)
            if not np.abs(step[: model.topology.live.size]).max() < _LONGEST_STEP_PU:
                break
            chord, state = ChordFactor(factor, model.form_values(state, model.weighted_forms), data), state + step
            if found := wls.gauss_newton.on_cached_factor(state, readings, chord, is_near=True):
                return found[0]
        return wls.gauss_newton.run(start, readings)

    def _currents_without(self, meters: Bools, weight: Floats, misfit: Floats) -> Complexes:
        """How the currents would change if these meters had next to no weight."""
        assert self.fit
        model, (h, data, _), weight = self.problem.model, self._linear, weight.copy()
        weight[model.metered][meters[self._meters.of_row]] *= FAINTLY
        readings = self.fit.readings._replace(weight=weight, target=h[: model.weighted] + misfit)
        step = model.factorize(data, readings, h, np.zeros(h[model.exact].size), LEAST_DAMPING)[1]
        return model.topology.current @ step  # type: ignore[no-any-return]

    def _operating_point(self, state: Complexes, misfit: Floats) -> OperatingPoint:
        """Its currents owe nothing to the voltmeters, whose errors would otherwise seem to follow them."""
        assert self.fit
        point = OperatingPoint.at(self.problem.model.topology, state)
        if self.problem.model.pseudo_injections is None:
            return point
        change = self._currents_without(self._meters.is_voltage, self.fit.readings.weight, misfit)
        return point._replace(current=point.current + change)

    def _own_currents(self, state: Complexes, misfit: Floats, residual_pu: Floats) -> Complexes:
        """A load on a wrong phase contradicts the meters upstream, so its own meters count even if they are dormant."""
        assert self.fit
        meters, weight, misfit = self._meters, self.fit.readings.weight.copy(), misfit.copy()
        current, sections = self.problem.model.topology.current @ state, self._trial.sections
        if not sections.all:
            return current  # type: ignore[no-any-return]
        woken = self._is_dormant & (meters.branch < 0) & ~self._is_phasor & ~np.isnan(residual_pu)
        weight[self._row[woken]] = 1 / self._sigma_pu(np.nan_to_num(self._usual) * meters.scales.to_pu)[woken]
        misfit[self._row[woken]] = residual_pu[woken]
        return current + self._currents_without(meters.is_voltage | sections.is_upstream, weight, misfit)  # type: ignore[no-any-return]

    def _estimate(self, window: int, spikes: Bools | None = None) -> _Estimate | None:
        assert self.fit
        model, scales = self.problem.model, self._meters.scales
        scan = self._scan(window, spikes)
        readings = self._readings(window, scan)
        if (state := self._optimum(readings)) is None:
            return None
        h, row = model.evaluate(state, readings, damped=False)[0], self._row
        estimate = np.where(self._is_phasor, (h[row] + 1j * h[row + 1]) * readings.direction[row], h[row])
        size_pu = np.where(self._is_phasor, np.abs(estimate), estimate.real)
        reading_pu = self._values[window, scales.point] * scales.to_pu
        reading_pu *= np.where(self._is_phasor, np.exp(-1j * np.angle(estimate)), 1)
        reading_pu[model.dead | (readings.verdict == IMPLAUSIBLE) | (spikes if spikes is not None else False)] = np.nan
        sigma_pu = self._sigma_pu(size_pu)
        across_pu = np.where(size_pu > 3 * sigma_pu, size_pu * scales.sigma_angle_rad, sigma_pu)
        misfit = (readings.target - h[: model.weighted]) * (readings.weight > 0)
        pull = readings.weight[row] ** 2 * misfit[row] * size_pu
        return _Estimate(state, reading_pu, reading_pu - size_pu, sigma_pu + 1j * across_pu, pull, misfit)

    def _estimates(self) -> Iterator[tuple[int, _Estimate]]:
        """A window in which some meter is far from its usual residual is estimated again without it."""
        found = {k: estimate for k in range(len(self._values)) if (estimate := self._estimate(k))}
        if len(found) < FEWEST_FOR_SPIKES:
            yield from found.items()
            return
        residual = np.array([estimate.residual_pu / estimate.sigma_pu.real for estimate in found.values()]).real
        usual = _nanmedian(residual)
        assert self.fit
        normal = np.sqrt(np.maximum(self.fit.covariance.redundancy[self._row], _LEAST_REDUNDANCY))
        spread = np.fmax(1.48 * _nanmedian(np.abs(residual - usual)), normal)
        for window, first in found.items():
            spikes, estimate = np.zeros(usual.size, bool), first
            for _ in range(_MOST_MODELS):
                off = np.nan_to_num(np.abs(estimate.residual_pu.real / estimate.sigma_pu.real - usual) / spread)
                if (off * ~self._is_dormant).max(initial=0) < _SPIKE:
                    yield window, estimate
                    break
                spikes |= (off > max(_SPIKE, (off * ~self._is_dormant).max() * _AS_LARGE)) & ~self._is_dormant
                if not (again := self._estimate(window, spikes)):
                    break
                estimate = again

    def _information(self) -> Floats:
        """By section, the curvature of the objective for a common gain on its voltmeters: the variance of its pull."""
        assert self.fit
        model, readings, voltmeters = self.problem.model, self.fit.readings, self._trial.sections.voltmeters
        if not voltmeters.nnz:
            return np.zeros(voltmeters.shape[0])
        (h, data, factor), weight, rng = self._linear, readings.weight, np.random.default_rng(int(self._t[0]))
        jacobian = model.matrix(data, model.weighted)
        total = np.zeros(voltmeters.shape[0])
        for _ in range(_DRAWS):
            noise = weight * rng.normal(size=weight.size)
            solve_gain(factor, step := jacobian.T @ noise)
            total += (voltmeters @ ((noise - weight**2 * (jacobian @ step)) * h[: weight.size])[self._row]) ** 2
        return total / _DRAWS

    def _legs_fixed_by_readings(self) -> Bools:
        """Those with no pseudo-measurement of their size, and those of an element whose total power is read."""
        model, legs = self.problem.model, legs_of(self._meters.network)
        wires = model.topology.network.conductors
        node, own_meters = wires.node[legs.conductor], metered_legs(self._meters, model.topology.network)[0]
        is_alone = ~np.isin(node, wires.node[model.topology.shared])  # else the readings may fix only a sum
        is_fixed = model.topology.carrying[legs.conductor] & (
            is_alone | (own_meters @ self._is_used[self._meters.of_row] != 0)
        )
        if model.pseudo_injections:
            is_fixed[model.pseudo_injections.leg] &= self.problem.readings.weight[model.pseudo_rows][::2] == 0
        points = (self._trial.points[k] for k in self._meters.scales.point[self._is_used].tolist())
        totals = [model.topology.network.element_index.get(p.at, -1) for p in points if p.kind == "p" and not p.phase]
        return is_fixed | np.isin(legs.element, totals)  # type: ignore[no-any-return]

    def _settings_found(self, state: Complexes) -> Floats:
        parameters, topology = self._parameters, self.problem.model.topology
        moved, setting = np.zeros((2, parameters.class_of.size))
        moved[self._chosen] = state[topology.first_parameter :].real
        for k in parameters.on_load:
            setting[k] = parameters.ratio(k, topology) / (1 - moved[k])
        for k in np.flatnonzero(parameters.class_of == Kind.SHUNT).tolist():
            setting[k] = is_closed(topology, parameters.element[k]) + moved[k]
        return setting  # type: ignore[no-any-return]

    def solve(self) -> tuple[Sums, Residuals] | None:
        """None if no window could be estimated."""
        if not (found := dict(self._estimates()) if self.fit else {}) or not self.fit:
            return None
        topology, sections, legs = self.problem.model.topology, self._trial.sections, legs_of(self._meters.network)
        across, through = legs.voltage @ topology.quantities, legs.current @ topology.quantities
        information, is_fixed = self._information(), self._legs_fixed_by_readings()
        moments, hourly_pu = np.zeros((len(sections.all), TERMS, TERMS)), np.zeros((HOURS, legs.element.size, 3))
        total_pu = np.zeros(legs.element.size, complex)
        for window, (state, *_, pull, _) in found.items():
            total_pu += (drawn_pu := (across @ state) * (through @ state).conj())
            hourly_pu[hour_of(self._t[window])] += is_fixed[:, None] * drawn_pu.real[:, None] ** np.arange(3)
            voltage = state[: topology.live.size]
            moments += sections.moments(voltage, drawn_pu.real, sections.voltmeters @ pull, information)

        state = np.mean([estimate.state for estimate in found.values()], axis=0)
        misfit = np.mean([estimate.misfit for estimate in found.values()], axis=0)
        point = self._operating_point(state, misfit)
        reading_pu, residual_pu, sigma_pu = (np.array([own[k] for own in found.values()]) for k in (1, 2, 3))
        is_read, windows = ~np.isnan(residual_pu), len(found)
        count, unread = is_read.sum(axis=0), np.zeros(self._parameters.class_of.size)
        unread[self._chosen] = np.isnan(self._departures[list(found)]).sum(axis=0)
        in_sigmas = residual_pu.real / sigma_pu.real
        scatter = np.nansum((in_sigmas - np.nansum(in_sigmas, axis=0) / np.maximum(count, 1)) ** 2, axis=0)
        redundancy = self.fit.covariance.redundancy[self._row] * np.maximum(count - 1, 0)
        sums = Sums(
            windows,
            windows * point.voltage,
            windows * point.current,
            windows * self._own_currents(state, misfit, _nanmedian(residual_pu.real)),
            windows * self._settings_found(state),
            unread,
            count,
            np.nansum(reading_pu, axis=0),
            np.nansum(residual_pu, axis=0),
            (is_read * (sigma_pu.real**2 + 1j * sigma_pu.imag**2)).sum(axis=0),
            scatter * (redundancy > 0),
            redundancy,
            total_pu,
            hourly_pu,
            moments,
        )
        return sums, Residuals(residual_pu.real, sigma_pu.real)
