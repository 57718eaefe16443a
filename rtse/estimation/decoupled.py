"""Classical observability of a balanced network: angles must rest on active power, and magnitudes on reactive power.

The full Jacobian is not enough. Through a line's resistance, reactive power does fix an angle locally, with a small
sigma, but a second angle nearby fits just as well.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from rtse.arrays import Complexes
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
        topology = Topology(_lossless(real.topology.network), real.topology.closed)
        self._model = MeasurementModel(real.meters, topology, real.options)
        self._informative = real.informative
        self._blind = lru_cache(maxsize=4)(self._work_out)

    def blind(self, readings: Readings) -> Complexes:
        """Random moves of the state that these readings would not notice; negligible if there are none."""
        return self._blind(((readings.weight > 0) & self._informative).tobytes())

    def _work_out(self, used_rows: bytes) -> Complexes:
        model, used = self._model, np.frombuffer(used_rows, bool)
        flat = np.zeros(model.topology.size, complex)
        flat[: model.topology.live.size] = model.topology.live
        unit = model.blank_readings()._replace(weight=_WEIGHT * used)
        h, slope = model.evaluate(flat, unit)
        return model.blind_moves(model.factorize(model.jacobian(slope), unit, h, model.violations(flat, h), None)[0])


@lru_cache(maxsize=4)
def _lossless(network: Network) -> Network:
    y_pu, series = _ENDS.T @ _ENDS / (1j * _REACTANCE_PU), Series(_ENDS, np.array([[1j * _REACTANCE_PU]]))

    def simplified(element: Element) -> Element:
        if element.series:
            return replace(element, y_pu=None, series=series)
        return replace(element, y_pu=y_pu if element.straight else None) if element.role == Role.BRANCH else element

    return replace(network, elements=[simplified(element) for element in network.elements])
