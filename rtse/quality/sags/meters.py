"""The voltmeters of a points table, and one event's readings of them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Bools, Complexes, Floats, Ints, Sparse
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.measurements.places import POSITIVE_SEQUENCE, phase_of
from rtse.network.model import Network
from rtse.telemetry.points import Point

# What no model of a fault gets right: a floor, and a share of the change in voltage.
MODEL_ERROR_PU, MODEL_ERROR_SHARE = 0.0015, 0.005


class Readings(NamedTuple):
    """One entry for each voltmeter that is used, in pu."""

    meter: Ints
    value: Complexes
    is_phasor: Bools
    sigma: Floats
    sigma_across: Floats

    def only(self, kept: Bools) -> "Readings":
        return Readings._make(column[kept] for column in self)

    def widened(self, factor: float) -> "Readings":
        return self._replace(sigma=self.sigma * factor, sigma_across=self.sigma_across * factor)


def nominal_levels(network: Network) -> Floats:
    """Each node's nominal voltage in pu: 1, unless the model gives its bus a base that is off by root three."""
    top = np.zeros(len(network.bus_names))
    np.maximum.at(top, network.node_bus, network.node_vm_pu)
    return np.where(top > 1.45, math.sqrt(3), 1.0)[network.node_bus]


class Voltmeters:
    """One entry for each `v` or `v_phasor` point on a phase. `forms` makes their voltages from the nodes'.

    Those that are `live` leave out SCADA, which scans too slowly to see an event.
    """

    def __init__(self, network: Network, points: Sequence[Point], live: bool = False) -> None:
        meters = Meters(network, points, math.inf)
        self.switching, scales = meters.switching, meters.scales
        self.point_count = len(points)
        real = ~np.isin([points[k].source for k in scales.point], ("pseudo", "scada") if live else "pseudo")
        real &= np.array([points[k].phase.lower() != POSITIVE_SEQUENCE for k in scales.point], bool)
        kept = np.flatnonzero(meters.is_voltage & real & ~network.node_is_neutral[meters.node])
        self.point, self.node, self.to_pu = scales.point[kept], meters.node[kept], scales.to_pu[kept]
        self.ids = np.array([points[k].id for k in self.point], object)
        self.bus: Ints = network.node_bus[self.node]
        self.is_phasor = np.array([points[k].kind == "v_phasor" for k in self.point], bool)
        chosen = meters.select[meters.link[meters.link_ptr[scales.row[kept]]]]
        self.forms: Sparse = sp.csr_array(chosen[:, : network.node_bus.size].real)
        line_to_line = np.diff(self.forms.indptr) == 2
        self.nominal_pu: Floats = np.where(line_to_line, math.sqrt(3), 1.0) * nominal_levels(network)[self.node]
        self.phases = [
            points[k].phase.lower() if across else phase_name(network, node)
            for k, node, across in zip(self.point, self.node, line_to_line, strict=True)
        ]
        self._sigma_pu, self._sigma_rad = scales.sigma_pu[kept], scales.sigma_angle_rad[kept]

    def read(self, values: Complexes) -> Readings:
        """From one value a point. Those that are missing are left out."""
        given = np.where(self.is_phasor, values[self.point], values[self.point].real)
        with np.errstate(invalid="ignore", over="ignore"):
            value: Any = given * self.to_pu
            size = np.minimum(np.abs(value), 1e3)
        model = np.hypot(MODEL_ERROR_PU * self.nominal_pu, MODEL_ERROR_SHARE * (size - self.nominal_pu))
        sigma, across = np.hypot(self._sigma_pu, model), np.hypot(self._sigma_rad * size, model)
        return Readings(np.arange(value.size), value, self.is_phasor, sigma, across).only(~np.isnan(given))


def phase_name(network: Network, node: int) -> str:
    return phase_of(network, node) or "abc"
