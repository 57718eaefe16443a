"""One configuration's solver: on the readings alone where they suffice, and with pseudo-measurements where not."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools, Complexes, Floats
from rtse.estimation.curves import Curves
from rtse.estimation.fit import Fit, Spread, analyse
from rtse.estimation.meters import Meters
from rtse.estimation.model import MeasurementModel
from rtse.estimation.options import Options
from rtse.estimation.pseudo import guesses_for
from rtse.estimation.readings import Readings
from rtse.estimation.wls import Wls
from rtse.flow.inverters import Inverters, inverters_of
from rtse.network.start import cold_state
from rtse.network.topology import Topology
from rtse.recent import Recent

_OPEN = 100.0  # times a guess's sigma: the readings say nothing useful of that power
_LOOSE = 5.0


class Scan(NamedTuple):
    """One window, with one entry a point; `settings` has one for each status and tap point."""

    values: Complexes
    widening: Floats
    settings: Floats


@dataclass(frozen=True, eq=False)
class Problem:
    solver: "Solver"
    wls: Wls
    readings: Readings
    guessing: bool = False  # with pseudo-measurements, ours or the user's

    def without(self, meters: Iterable[int], readings: Readings | None = None) -> Readings:
        """The readings with these meters dormant."""
        readings = readings or self.readings
        if not (chosen := list(meters)):
            return readings
        weight = readings.weight.copy()
        for meter in chosen:
            weight[self.wls.model.meters.rows_of(meter)] = 0
        return readings._replace(weight=weight)


class Solver:
    def __init__(self, meters: Meters, topology: Topology, options: Options) -> None:
        self.plain = Wls(MeasurementModel(meters, topology, options))
        self._has_pseudo_points = bool(meters.is_pseudo.any())
        self._spreads: Recent[bytes, Spread] = Recent(4)
        self._guess_weights: Recent[bytes, Floats] = Recent(4)

    @cached_property
    def _guessing(self) -> Wls:
        """Kept apart, so that a window that needs no guesses does not pay for their rows."""
        model, topology = self.plain.model, self.plain.model.topology
        guesses = guesses_for(model.meters, topology, self.plain.cold, model.options, self._inverters)
        parameters = topology.parameters._replace(levels=len(guesses.level_sigma))
        topology = Topology(topology.network, topology.closed, topology.taps, parameters)
        return Wls(MeasurementModel(model.meters, topology, model.options, guesses))

    @property
    def _inverters(self) -> Inverters:
        return inverters_of(self.plain.model.topology.network, self.plain.model.options.der)

    @cached_property
    def _curves(self) -> Curves:
        return Curves(self._guessing, self._inverters)

    def plain_problem(self, scan: Scan) -> Problem:
        """With no pseudo-measurements but the user's."""
        model = self.plain.model
        readings = model.readings(scan.values, scan.widening)
        guessing = self._has_pseudo_points and bool(readings.weight[model.metered][model.meters.is_pseudo].any())
        return Problem(self, self.plain, readings, guessing)

    def pose(self, scan: Scan, dormant: Iterable[int] = ()) -> Problem:
        """The problem to solve when the `dormant` meters are to be left out. Its readings still hold them."""
        plain = self.plain_problem(scan)
        used = plain.without(dormant)
        if self.plain.model.options.pseudo and not (spread := self._spread(used)).complete:
            readings = self._guessing.model.readings(scan.values, scan.widening)
            weight = self._guess_weights.get(_pattern(used), lambda: self._weigh_guesses(readings, used, spread))
            if weight.any():
                readings.weight[self._guessing.model.guessed] = weight
                problem = Problem(self, self._guessing, readings, guessing=True)
                if self.plain.model.options.der:
                    self._curves.follow(problem.without(dormant))
                return problem
        return plain

    def found_wanting(self, readings: Readings, fit: Fit | None) -> bool:
        """Take note of a plain solve that lost nodes which had looked observable. Returns whether that is news.

        Readings can fix a node at the cold start and still leave it loose at the solution, or allow two solutions.
        """
        spread = self._spread(readings)
        observable = spread.observable & (fit.spread.observable if fit else spread.firm)
        if (observable == spread.observable).all():
            return False
        self._spreads.put(_pattern(readings), replace(spread, observable=observable))
        return True

    def real(self, readings: Readings) -> Readings:
        """These readings for the plain model, without any pseudo-measurement."""
        model = self.plain.model
        target, direction, weight = (part[model.metered] for part in readings[:3])
        real = model.blank_readings()._replace(
            verdict=readings.verdict, sigma_pu=readings.sigma_pu, tally=readings.tally
        )
        real.target[model.metered], real.direction[model.metered] = target, direction
        real.weight[model.metered] = weight * ~model.meters.is_pseudo
        return real

    def alone(self, readings: Readings) -> Spread:
        """What the real ones among these readings show, at the cold start."""
        return self._spread(self.real(readings))

    def _spread(self, readings: Readings) -> Spread:
        return self._spreads.get(_pattern(readings), lambda: self.plain.linearised(readings)[0].spread)

    def _weigh_guesses(self, readings: Readings, used: Readings, spread: Spread) -> Floats:
        """Only a leg that the readings leave open is guessed."""
        model = self._guessing.model
        assert model.guesses
        weight = readings.weight.copy()
        weight[model.levels] *= 1e3  # their doubt is not the readings'
        # An ammeter, or the losses, would fit a load of either sign. Without them, and with no load, neither counts.
        weight[model.metered] = used.weight[model.metered] * ~model.meters.is_ammeter
        unloaded = cold_state(model.topology, load=0)
        variance = analyse(model, None, unloaded, readings._replace(weight=weight), solved=False)[0].spread.variance
        doubt = (np.sqrt(variance[model.guessed]).reshape(-1, 2) / model.guesses.sigma_pu).max(axis=1)
        island = model.topology.island
        wanting: Bools = np.isin(island[model.guesses.node], island[~spread.observable])
        open_ = doubt > np.where(spread.firm[model.guesses.node], _OPEN, 1)
        # One that they fix only loosely gets a guess ten times as wide, which keeps it from a false root.
        strength = wanting * np.where(open_, 1, (doubt > _LOOSE) / (2 * _LOOSE))
        return (strength[:, None] / model.guesses.sigma_pu).ravel()  # type: ignore[no-any-return]


def _pattern(readings: Readings) -> bytes:
    return (readings.weight > 0).tobytes()
