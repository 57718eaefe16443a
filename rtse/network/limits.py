"""The powers beyond which a reading cannot be true, from each branch's own rating and charging."""

from functools import lru_cache

import numpy as np

from rtse.arrays import Floats
from rtse.network.model import GROUND, Network, Role

OVERLOAD = 5.0  # times a branch's rating: protection clears such a current in seconds, so it is no steady state
_HIGHEST_PU = 1.5  # no steady voltage is higher, so the limits hold at any


@lru_cache(maxsize=8)
def power_limits_pu(network: Network) -> tuple[Floats, Floats]:
    """By element, for a flow into it; and by bus, for an injection.

    A branch with no rating is limited by its admittance, and a switch with none by the other branches at its buses.
    """
    wires, count = network.conductors, len(network.elements)
    landed = np.flatnonzero((wires.role == Role.BRANCH) & (wires.node != GROUND))
    element, bus = wires.element[landed], network.node_bus[wires.node[landed]]
    near = wires.terminal[landed] == 0
    transfer_pu = np.bincount(element, near * np.abs(wires.y_pu.diagonal()[landed]), count) * _HIGHEST_PU**2
    charging_pu = np.bincount(element, wires.straight[landed] * np.abs(wires.y_pu.sum(axis=1)[landed]), count)
    rated_pu = np.array([max(e.rating_mva, e.thermal_mva) for e in network.elements]) / network.base_mva
    by_element = np.where(rated_pu > 0, OVERLOAD * rated_pu + charging_pu * _HIGHEST_PU**2, transfer_pu)
    element, bus = np.unique(np.stack([element, bus]), axis=1)
    by_bus = np.bincount(bus, by_element[element], len(network.bus_names))
    unrated_switch = np.isin(element, wires.series_element) & (rated_pu[element] == 0)
    np.maximum.at(by_element, element[unrated_switch], by_bus[bus[unrated_switch]])
    return by_element, np.bincount(bus, by_element[element], len(network.bus_names)).astype(float)
