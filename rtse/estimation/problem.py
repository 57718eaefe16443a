"""One configuration's solver: on the readings alone where they suffice, and with pseudo-measurements where not."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtse.arrays import Complexes, Floats, Sparse
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.measurements.model import MeasurementModel
from rtse.estimation.measurements.readings import Readings
from rtse.estimation.options import Options
from rtse.estimation.priors.curves import Curves
from rtse.estimation.priors.parameters import OperatingPoint, parameters_of
from rtse.estimation.priors.pseudo import PseudoInjections, hour_of, metered_legs, pseudo_injections_for
from rtse.estimation.priors.uncertainty import EXACT_MODEL, RowPriors, Uncertainty
from rtse.estimation.solvers.budget import Budget
from rtse.estimation.solvers.fit import Covariance, Fit, analyse
from rtse.estimation.solvers.wls import Wls
from rtse.flow.inverters import Inverters, inverters_of
from rtse.lru import LruCache
from rtse.network.legs import legs_of
from rtse.network.start import carried_state, cold_state
from rtse.network.topology import Topology

# How well the readings alone fix a load's power, in sigmas of its pseudo-measurement.
_OPEN = 100.0  # they say nothing useful of it
_LOOSE = 5.0  # they fix it too loosely to rule out a false root
_BUILDING = 3  # factorisations' worth of work


class Scan(NamedTuple):
    """One window, with one entry a point; `settings` has one for each status and tap point."""

    values: Complexes
    sigma_factor: Floats
    settings: Floats
    t: float | None = None  # picks the hour of the loads' daily shapes


@dataclass(frozen=True, eq=False)
class Problem:
    solver: "Solver"
    wls: Wls
    readings: Readings
    uses_pseudo: bool = False  # with pseudo-measurements, ours or the user's

    @property
    def model(self) -> MeasurementModel:
        return self.wls.model

    def without(self, meters: Iterable[int], readings: Readings | None = None) -> Readings:
        """The readings with these meters dormant."""
        readings = readings or self.readings
        if not (chosen := list(meters)):
            return readings
        weight = readings.weight.copy()
        for meter in chosen:
            weight[self.model.meters.rows_of(meter)] = 0
        return readings._replace(weight=weight)


class Solver:
    """What is observable, and so what needs a pseudo-measurement, is judged in the `plain` model, which is exact."""

    def __init__(self, meters: Meters, topology: Topology, options: Options, budget: Budget | None = None) -> None:
        self._meters, self.topology, self._options = meters, topology, options
        self.plain = Wls(MeasurementModel(meters, topology, options), budget)
        self.plain.budget.spend(_BUILDING)
        self._covariances: LruCache[bytes, Covariance] = LruCache(4)
        self._cached_pseudo_weights: LruCache[bytes, Floats | None] = LruCache(4)
        self._uncertain: LruCache[tuple[Wls, Uncertainty], Wls] = LruCache(3)
        self._stepped: LruCache[Uncertainty, Topology] = LruCache(1)
        self._curves: LruCache[Wls, Curves] = LruCache(3)

    @cached_property
    def _with_pseudo(self) -> Wls:
        """Kept apart, so that a window that needs no pseudo-measurements does not pay for their rows."""
        pseudo_injections = pseudo_injections_for(
            self._meters, self.topology, self.plain.cold, self._options, self._inverters
        )
        topology = self.topology.extended(len(pseudo_injections.level_sigma))
        self.plain.budget.spend(_BUILDING)
        return Wls(MeasurementModel(self._meters, topology, self._options, pseudo_injections), self.plain.budget)

    @property
    def _inverters(self) -> Inverters:
        return inverters_of(self.topology.network, self._options.der)

    @cached_property
    def _metered_legs(self) -> tuple[Sparse, Sparse]:
        return metered_legs(self._meters, self.topology.network)

    def model_with(
        self, pseudo_injections: PseudoInjections | None, topology: Topology, point: OperatingPoint, priors: RowPriors
    ) -> MeasurementModel:
        """A measurement model with parameters, which act at this operating point."""
        sensitivities = parameters_of(self._meters).sensitivities(topology, point, priors.chosen)
        topology = topology.extended(len(pseudo_injections.level_sigma) if pseudo_injections else 0, sensitivities)
        self.plain.budget.spend(_BUILDING)
        return MeasurementModel(self._meters, topology, self._options, pseudo_injections, priors)

    def _with(self, classical: Wls, uncertainty: Uncertainty) -> Wls:
        def build() -> Wls:
            parameters = parameters_of(self._meters)
            point = uncertainty.point
            if not (point and (np.abs(point.voltage) > 0)[self.topology.live].all()):
                point = OperatingPoint.at(self.topology, self.plain.cold)
            priors = uncertainty.row_priors(parameters, self._meters, self._options)
            model = self.model_with(
                classical.model.pseudo_injections, uncertainty.topology(self.topology, parameters), point, priors
            )
            return Wls(model, classical.budget, classical, point)

        return classical if uncertainty.is_exact else self._uncertain.get((classical, uncertainty), build)

    def start_from(self, earlier: Topology, state: Complexes, voltage: Complexes, uncertainty: Uncertainty) -> None:
        """Try first a state from before a switching, found under this uncertainty. `voltage` is each node's last."""
        wls = self._with(self.plain, uncertainty)
        wls.inherited = carried_state(earlier, state, voltage, wls.model.topology)

    def on_whole_steps(self, uncertainty: Uncertainty) -> Topology:
        """The topology with the taps and capacitors where they were found, each tap on its nearest step."""
        if not uncertainty.settings:
            return self.topology
        parameters = parameters_of(self._meters)
        return self._stepped.get(uncertainty, lambda: uncertainty.topology(self.topology, parameters, whole_steps=True))

    def plain_problem(self, scan: Scan, uncertainty: Uncertainty = EXACT_MODEL) -> Problem:
        """With no pseudo-measurements but the user's."""
        wls = self._with(self.plain, uncertainty)
        model, readings = wls.model, wls.model.readings(scan.values, scan.sigma_factor)
        uses_pseudo = model.meters.has_pseudo and bool(readings.weight[model.metered][model.meters.is_pseudo].any())
        return Problem(self, wls, readings, uses_pseudo)

    def pose(
        self, scan: Scan, dormant: Sequence[int] = (), uncertainty: Uncertainty = EXACT_MODEL, scatter: float = 1.0
    ) -> Problem:
        """The problem to solve when the `dormant` meters are to be left out. Its readings still hold them.

        `scatter` multiplies the part of a load's sigma that comes from its being small.
        """
        plain = self.plain_problem(scan)
        used, strength = plain.without(dormant), None
        if self._options.pseudo:
            strength = self._cached_pseudo_weights.get(_pattern(used), lambda: self._pseudo_weights(scan, used))
        if strength is None:
            return plain if uncertainty.is_exact else self.plain_problem(scan, uncertainty)
        wls = self._with(self._with_pseudo, uncertainty)
        readings, pseudo_injections = wls.model.readings(scan.values, scan.sigma_factor), wls.model.pseudo_injections
        assert pseudo_injections
        readings.weight[wls.model.pseudo_rows] = (strength / pseudo_injections.sigma_pu(scatter)).ravel()
        if pseudo_injections.hourly is not None and scan.t is not None:
            readings.target[wls.model.pseudo_rows][::2] *= pseudo_injections.hourly[:, hour_of(scan.t)]
        problem = Problem(self, wls, readings, uses_pseudo=True)
        if self._options.der:
            self._curves.get(wls, lambda: Curves(wls, self._inverters)).follow(problem.without(dormant))
        return problem

    def mark_unobservable(self, readings: Readings, fit: Fit | None) -> bool:
        """Take note of a plain solve that lost nodes which had looked observable. Returns whether that is news.

        Readings can fix a node at the cold start and still leave it loose at the solution, or allow two solutions.
        """
        readings = self._in_plain_model(readings)
        covariance = self._covariance(readings)
        observable = covariance.observable & (fit.covariance.observable if fit else covariance.well_determined)
        if (observable == covariance.observable).all():
            return False
        self._covariances.put(_pattern(readings), replace(covariance, observable=observable, everywhere=False))
        self._cached_pseudo_weights.forget(_pattern(readings))
        return True

    def _in_plain_model(self, readings: Readings) -> Readings:
        model = self.plain.model
        plain = model.blank_readings()._replace(
            verdict=readings.verdict, sigma_pu=readings.sigma_pu, tally=readings.tally
        )
        for theirs, ours in zip(plain[:3], readings[:3], strict=True):
            theirs[model.metered] = ours[model.metered]
        return plain

    def real(self, readings: Readings) -> Readings:
        """These readings for the plain model, without any pseudo-measurement."""
        real = self._in_plain_model(readings)
        real.weight[self.plain.model.metered] *= ~self._meters.is_pseudo
        return real

    def real_covariance(self, readings: Readings) -> Covariance:
        """What the real ones among these readings show, at the cold start."""
        return self._covariance(self.real(readings))

    def _covariance(self, readings: Readings) -> Covariance:
        return self._covariances.get(_pattern(readings), lambda: self.plain.linearised(readings)[0].covariance)

    def _pseudo_weights(self, scan: Scan, used: Readings) -> Floats | None:
        """For each leg, in size and across it, the share of its pseudo-measurement's weight; None if all are 0.

        A leg gets one where the readings leave it open: on a feeder, also if only voltmeters or losses would fix it.
        """
        covariance, balanced = self._covariance(used), self.topology.network.balanced
        if covariance.complete and balanced:
            return None
        has_p, has_q = (reads @ used.weight[self.plain.model.metered] > 0 for reads in self._metered_legs)
        if (
            covariance.complete
            and (has_p & has_q)[self.topology.carrying[legs_of(self.topology.network).conductor]].all()
        ):
            return None
        model, pseudo_injections = self._with_pseudo.model, self._with_pseudo.model.pseudo_injections
        assert pseudo_injections
        readings = model.readings(scan.values, scan.sigma_factor)
        readings.weight[model.levels] *= 1e3  # their uncertainty is not the readings'
        # An ammeter, or the losses, would fit a load of either sign. Without them, and with no load, neither counts.
        readings.weight[model.metered] = used.weight[model.metered] * ~model.meters.is_ammeter
        unloaded = cold_state(model.topology, load=0)
        variance = analyse(model, None, unloaded, readings, solved=False)[0].covariance.variance
        looseness = (np.sqrt(variance[model.pseudo_rows]).reshape(-1, 2) / pseudo_injections.sigma_pu()).max(axis=1)
        island = model.topology.island
        unfixed = np.append(
            island[~covariance.observable], island[pseudo_injections.node[looseness > _LOOSE]] if not balanced else []
        )
        open_ = looseness > np.where(covariance.well_determined[pseudo_injections.node] & balanced, _OPEN, 1)
        # One that they fix only loosely gets a sigma ten times as wide, which keeps it from a false root.
        strength = np.isin(island[pseudo_injections.node], unfixed) * np.where(
            open_, 1, (looseness > _LOOSE) / (2 * _LOOSE)
        )
        # Of a load whose active power is read, only the power factor is assumed.
        return np.column_stack([strength * ~has_p[pseudo_injections.leg], strength]) if strength.any() else None


def _pattern(readings: Readings) -> bytes:
    return (readings.weight > 0).tobytes()
