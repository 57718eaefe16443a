"""The last estimated injections, which stand in for readings that have gone."""

from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.estimation.diagnosis.hypotheses import Solution
from rtse.estimation.measurements.places import phase_of
from rtse.estimation.priors.pseudo import CUSTOMER_MW
from rtse.estimation.tracking.load_level import LoadLevel, wander_sigma_pu
from rtse.network.legs import legs_of
from rtse.network.model import GROUND, Network, Role
from rtse.network.topology import Topology
from rtse.telemetry.points import Point

_VOLTAGE_WANDER_PU, _FURTHEST_VOLTAGE_PU = 0.0005, 0.02  # of a held voltage, times the root of the seconds; and its cap
_YOUNGEST_S = 10.0  # a stand-in is never taken as fresher, since the readings behind it had aged too
_REACTIVE_SHARE = 0.6  # of the wander in size: a load's power factor changes less than its power
_LEAST_SIZE = 0.1  # of the network's small power: an injection of nothing is not known exactly
_WORTH_USING = 2.0  # times a stand-in's variance: where the readings leave more, it is used
_KNOWN_SHARE = 0.5  # of its size: an injection that the readings left more open than this is not remembered
_LOAD_FLOW_SHARE = 0.01  # the sigma of each injection in a prediction, which takes all as they were


class Rows(NamedTuple):
    """Values and sigmas in pu, with one entry a stand-in; NaN for one that is not used."""

    values: Floats
    sigma: Floats


class StandIns:
    """One for the P and the Q of each node that injects; where a source holds the voltage, that as well.

    A machine's Q follows from its voltage, so it has none.
    """

    def __init__(self, network: Network, level: LoadLevel, lasts_s: float) -> None:
        self._network, self._level, self._lasts_s = network, level, lasts_s
        wires, legs = network.conductors, legs_of(network)
        landed = np.flatnonzero((wires.role != Role.BRANCH) & (wires.node != GROUND))
        self._landed = landed = landed[~network.node_is_neutral[wires.node[landed]]]
        holds = np.array([e.holds is not None if network.balanced else e.role == Role.SOURCE for e in network.elements])
        injecting, held = np.unique(wires.node[landed]), np.unique(wires.node[landed[holds[wires.element[landed]]]])
        parts = {"p": injecting, "q": np.setdiff1d(injecting, held) if network.balanced else injecting, "v": held}
        self.node: Ints = np.concatenate(list(parts.values()))
        self._kind = np.repeat(list(parts), [nodes.size for nodes in parts.values()])
        self._is_voltage, self._at_source = self._kind == "v", np.isin(self.node, held)
        # The sun and a battery's schedule do not follow the load, and can change by their whole rating.
        rated_pu = np.bincount(
            wires.node[legs.conductor], legs.rating_pu * (legs.kind != "load"), network.node_bus.size
        )
        self._rated_pu = rated_pu[self.node]
        self._value_pu, self._size_pu, self._variance, self._t, self._level_then = np.full((5, self.node.size), np.nan)
        self.in_use = np.zeros(self.node.size, bool)

    def points(self) -> list[Point]:
        """With a sigma of 1 pu, so that the factor on each is its sigma."""
        network, found = self._network, []
        for node, kind in zip(self.node.tolist(), self._kind.tolist(), strict=True):
            name, at = f"last {kind} at {network.node_names[node]}", f"bus.{network.bus_names[network.node_bus[node]]}"
            found.append(Point(name, kind, at, phase_of(network, node), sigma=1.0, unit="pu", source="pseudo"))
        return found

    def element_names(self, nodes: Ints) -> tuple[str, ...]:
        """The loads, DER and sources at these nodes."""
        wires = self._network.conductors
        return tuple(
            self._network.element_names[
                np.unique(wires.element[self._landed[np.isin(wires.node[self._landed], nodes)]])
            ]
        )

    def _estimated(self, solution: Solution) -> tuple[Floats, Floats, Bools]:
        """Each one's value and the size of its node's power, and whether the solution gives them."""
        topology, fit = solution.topology, solution.fit
        assert fit
        voltage: Complexes = fit.state[self.node]
        power = voltage * (topology.injection @ fit.state)[self.node].conj()
        value = np.select([self._kind == "p", self._kind == "q"], [power.real, power.imag], np.abs(voltage))
        return value, np.abs(power), (topology.live & fit.covariance.known)[self.node]

    def remember(self, solution: Solution, t: float, variance: Floats) -> None:
        """Those that are not in use. `variance` is what the real readings left of each."""
        value, size_pu, known = self._estimated(solution)
        own = known & ~self.in_use
        self._value_pu[own], self._size_pu[own] = value[own], size_pu[own]
        self._t[own], self._level_then[own] = t, self._level.now
        self._variance[own] = variance[own]

    def follow(self, before: Solution, after: Solution, switched: Ints) -> None:
        """Move each by what a switching is predicted to do to it. Those of the `switched` elements are forgotten."""
        (then, _, was_known), (now, _, is_known) = self._estimated(before), self._estimated(after)
        self._value_pu += np.where(was_known & is_known, now - then, 0)
        self._value_pu[self._at(switched)] = np.nan

    def _at(self, elements: Ints) -> Bools:
        wires = self._network.conductors
        return np.isin(self.node, wires.node[self._landed[np.isin(wires.element[self._landed], elements)]])

    def _aged(self, t: float) -> Rows:
        network, age_s = self._network, np.maximum(t - self._t, _YOUNGEST_S)
        ratio = np.where(self._is_voltage | (self._rated_pu > 0), 1, self._level.now / self._level_then)
        size_pu = self._scale_pu() * ratio
        sigma_pu = wander_sigma_pu(size_pu, age_s, ratio, CUSTOMER_MW / network.base_mva)
        sigma_pu *= np.where(self._kind == "q", _REACTIVE_SHARE, 1)
        sigma_pu[self._is_voltage] = np.minimum(_VOLTAGE_WANDER_PU * np.sqrt(age_s), _FURTHEST_VOLTAGE_PU)[
            self._is_voltage
        ]
        known = (
            self._variance
            < np.where(self._is_voltage, _FURTHEST_VOLTAGE_PU, _KNOWN_SHARE * size_pu + 3 * sigma_pu) ** 2
        )
        return Rows(np.where(known, self._value_pu * ratio, np.nan), np.sqrt(sigma_pu**2 + self._variance))

    def _scale_pu(self) -> Floats:
        return np.maximum(np.maximum(self._size_pu, self._rated_pu), _LEAST_SIZE * self._network.small_pu)  # type: ignore[no-any-return]

    def choose(self, t: float, variance: Floats) -> None:
        """Use those of which the real readings now leave more `variance` than memory does."""
        aged = self._aged(t)
        self.in_use = ~np.isnan(aged.values) & (self.in_use | (variance > _WORTH_USING * aged.sigma**2))
        self.in_use &= variance > self._variance * _WORTH_USING

    def standing_in(self, t: float, in_read_island: Bools) -> Rows:
        """Those in use. `in_read_island` marks the nodes whose island has a voltmeter: memory alone is no estimate."""
        self.in_use &= t - self._t <= self._lasts_s
        return self._only(self._aged(t), self.in_use & in_read_island[self.node])

    def for_a_trial(self, t: float, topology: Topology) -> Rows:
        """All that a switching leaves as they were."""
        return self._only(self._aged(t), ~self._takes_up_changes(topology))

    def for_a_load_flow(self, topology: Topology, switched: Ints) -> Rows:
        """The same, held firmly, however well they were known."""
        sigma_pu = _LOAD_FLOW_SHARE * np.where(self._is_voltage, _LOAD_FLOW_SHARE, self._scale_pu())
        return self._only(Rows(self._value_pu, sigma_pu), ~self._takes_up_changes(topology) & ~self._at(switched))

    def _takes_up_changes(self, topology: Topology) -> Bools:
        is_slack = np.isin(self.node, topology.references) if self._network.balanced else self._at_source
        return is_slack & ~self._is_voltage  # type: ignore[no-any-return]

    @staticmethod
    def _only(rows: Rows, chosen: Bools) -> Rows:
        chosen = chosen & ~np.isnan(rows.values)
        return Rows(np.where(chosen, rows.values, np.nan), np.where(chosen, rows.sigma, 1))
