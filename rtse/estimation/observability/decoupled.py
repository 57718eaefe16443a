"""Classical observability of a balanced network: angles must rest on active power, and magnitudes on reactive power.

The full Jacobian is not enough. Through a line's resistance, reactive power does fix an angle locally, with a small
sigma, but a second angle nearby fits just as well.
"""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from msgspec.structs import replace as replace_fields

from rtse.arrays import Bools, Complexes
from rtse.estimation.measurements.kernels import ACTIVE, REACTIVE
from rtse.estimation.measurements.model import MeasurementModel
from rtse.estimation.measurements.readings import Readings
from rtse.network.model import Element, Network, Role, Series
from rtse.network.topology import Topology
from rtse.network.zones import zones

_ENDS = np.array([[1, -1]], complex)
_REACTANCE_PU = 0.1  # of every branch: only the pattern matters to the test
_WEIGHT = 100.0  # per pu, of every reading, for the same reason


class Decoupled:
    """The same meters on the same graph, with every branch one pure reactance and no flow."""

    def __init__(self, real: MeasurementModel) -> None:
        self._real = real
        self.flat = np.zeros(real.topology.size, complex)
        self.flat[: real.topology.live.size] = real.topology.live
        topology = real.topology
        # An ammeter fits a flow in either direction, and only with a single source is the direction known.
        self._informative = real.informative.copy()
        if np.count_nonzero((topology.network.conductors.role == Role.SOURCE) & topology.closed) > 1:
            self._informative[real.metered] &= ~real.meters.is_ammeter
        self._blind = lru_cache(maxsize=4)(self._work_out)

    @cached_property
    def model(self) -> MeasurementModel:
        real = self._real
        given = real.topology
        topology = Topology(
            _lossless(given.network), given.closed, None, given.supplied.tolist(), given.references.tolist()
        ).extended(given.first_parameter - given.first_level)
        return MeasurementModel(real.meters, topology, replace_fields(real.options, bounds=()), real.pseudo_injections)

    def _plainly_observable(self, used: Bools) -> bool:
        """Whether branches with both P and Q read join each island up, with a voltmeter on it. That needs no model."""
        meters, topology = self._real.meters, self._real.topology
        network, row = topology.network, meters.scales.row[:-1]
        read, kind = used[row], meters.kind[row]
        flows = np.zeros((2, len(network.elements) + 1), bool)  # a meter on no branch marks the last
        for metered, wanted in zip(flows, (ACTIVE, REACTIVE), strict=True):
            metered[meters.branch[read & (kind == wanted)]] = True
        cut = ~(flows[0] & flows[1])
        cut[network.conductors.element[~topology.carrying]] = True
        zone = zones(network, cut)[network.node_bus]
        return bool(
            topology.references.size
            and (zone == zone[topology.references[topology.island]])[topology.live].all()
            and np.unique(topology.island[meters.node[read & meters.is_voltage]]).size == topology.references.size
        )

    def null_space(self, readings: Readings) -> Complexes | None:
        """Random moves of the state that these readings would not notice; None or negligible if there are none."""
        used, first = readings.weight > 0, self._real.parameters.start
        if parameters := used.size - self._informative.size:  # each has a prior, so they change nothing here
            used = np.delete(used, slice(first, first + parameters))
        return self._blind((used & self._informative).tobytes())

    def unit_readings(self, used: Bools) -> Readings:
        return self.model.blank_readings()._replace(weight=np.where(used & self._informative, _WEIGHT, 0.0))

    def _work_out(self, used_rows: bytes) -> Complexes | None:
        if self._plainly_observable(used := np.frombuffer(used_rows, bool)):
            return None
        model, unit = self.model, self.unit_readings(used)
        h, slope = model.evaluate(self.flat, unit)
        violations = model.violations(self.flat, h)
        return model.undamped(model.jacobian(slope), unit, h, violations).null_space


@lru_cache(maxsize=4)
def _lossless(network: Network) -> Network:
    y_pu, series = _ENDS.T @ _ENDS / (1j * _REACTANCE_PU), Series(_ENDS, np.array([[1j * _REACTANCE_PU]]))

    def simplified(element: Element) -> Element:
        if element.series:  # an ideal switch passes the voltage on, whether or not its current is known
            return replace(element, y_pu=None, series=series if element.series.z_pu.any() else element.series)
        return replace(element, y_pu=y_pu if element.straight else None) if element.role == Role.BRANCH else element

    return replace(network, elements=[simplified(element) for element in network.elements])
