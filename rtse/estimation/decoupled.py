"""Classical observability of a balanced network: angles must rest on active power, and magnitudes on reactive power.

The full Jacobian is not enough. Through a line's resistance, reactive power does fix an angle locally, with a small
sigma, but a second angle nearby fits just as well.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from msgspec.structs import replace as replace_fields

from rtse.arrays import Bools, Complexes
from rtse.estimation.model import MeasurementModel
from rtse.estimation.readings import Readings
from rtse.network.model import Element, Network, Role, Series
from rtse.network.topology import Topology

_ENDS = np.array([[1, -1]], complex)
_REACTANCE_PU = 0.1
_WEIGHT = 100.0


class Decoupled:
    """The same meters on the same graph, with every branch one pure reactance and no flow."""

    def __init__(self, real: MeasurementModel) -> None:
        parameters = real.topology.parameters._replace(currents=None)
        topology = Topology(_lossless(real.topology.network), real.topology.closed, None, parameters)
        self.model = MeasurementModel(real.meters, topology, replace_fields(real.options, bounds=()), real.guesses)
        self.flat = np.zeros(topology.size, complex)
        self.flat[: topology.live.size] = topology.live
        # An ammeter fits a flow in either direction, and only with a single source is the direction known.
        self._informative = real.informative.copy()
        if np.count_nonzero((topology.network.conductors.role == Role.SOURCE) & topology.closed) > 1:
            self._informative[real.metered] &= ~real.meters.is_ammeter
        self._blind = lru_cache(maxsize=4)(self._work_out)

    def blind(self, readings: Readings) -> Complexes:
        """Random moves of the state that these readings would not notice; negligible if there are none."""
        return self._blind(((readings.weight > 0) & self._informative).tobytes())

    def unit_readings(self, used: Bools) -> Readings:
        return self.model.blank_readings()._replace(weight=np.where(used & self._informative, _WEIGHT, 0.0))

    def _work_out(self, used_rows: bytes) -> Complexes:
        model, unit = self.model, self.unit_readings(np.frombuffer(used_rows, bool))
        h, slope = model.evaluate(self.flat, unit)
        violations = model.violations(self.flat, h)
        return model.blind_moves(model.factorize(model.jacobian(slope), unit, h, violations, None)[0])


@lru_cache(maxsize=4)
def _lossless(network: Network) -> Network:
    y_pu, series = _ENDS.T @ _ENDS / (1j * _REACTANCE_PU), Series(_ENDS, np.array([[1j * _REACTANCE_PU]]))

    def simplified(element: Element) -> Element:
        if element.series:
            return replace(element, y_pu=None, series=series)
        return replace(element, y_pu=y_pu if element.straight else None) if element.role == Role.BRANCH else element

    return replace(network, elements=[simplified(element) for element in network.elements])
