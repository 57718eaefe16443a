"""Which voltages mean something to a customer, since a node's voltage to earth may not."""

from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools, Floats, Ints
from rtse.network.model import GROUND, Network, Role
from rtse.numerics.sparse import components


class ServiceVoltages(NamedTuple):
    """Each is |V[one] - V[other]| / nominal_pu, where `other` may be GROUND."""

    one: Ints
    other: Ints
    nominal_pu: Floats


@lru_cache(maxsize=8)
def unearthed_buses(network: Network) -> Bools:
    """The buses whose common-mode voltage no source or winding holds, as behind a delta."""
    buses = len(network.bus_names)
    if network.balanced:
        return np.zeros(buses, bool)
    wires = network.conductors
    bus = np.where(wires.node == GROUND, GROUND, network.node_bus[wires.node])
    near = np.flatnonzero(wires.straight & (wires.terminal == 0))
    one, other = bus[near], bus[near + wires.width[near]]
    lines = (one != GROUND) & (other != GROUND)
    zone = components(buses, one[lines], other[lines])

    # Raise a whole zone by one volt: an earthed winding answers with its leakage admittance, a delta with nothing.
    y = wires.y_pu.tocoo()
    winding = ~wires.straight & (wires.role != Role.INJECTION) & (wires.node != GROUND)
    inside = winding[y.row] & winding[y.col] & (zone[bus[y.row]] == zone[bus[y.col]])
    common, scale = np.zeros(buses, complex), np.zeros(buses)
    np.add.at(common, zone[bus[y.row[inside]]], y.data[inside])
    np.add.at(scale, zone[bus[y.row[inside]]], np.abs(y.data[inside]))
    return (np.abs(common) < 1e-5 * scale)[zone]


@lru_cache(maxsize=8)
def service_voltages(network: Network) -> ServiceVoltages:
    """Phase to neutral where a bus has one, line to line where it is unearthed, and otherwise phase to earth."""
    found: list[tuple[int, int, float]] = []
    for nodes, unearthed in zip(network.bus_nodes.values(), unearthed_buses(network).tolist(), strict=True):
        phases = [node for node in nodes if not network.node_is_neutral[node]]
        neutral = next((node for node in nodes if network.node_is_neutral[node]), GROUND)
        if unearthed and neutral == GROUND:
            found += [(one, other, 3**0.5) for one, other in combinations(phases, 2)]
        else:
            found += [(node, neutral, 1.0) for node in phases]
    table = np.reshape(found, (-1, 3))
    return ServiceVoltages(table[:, 0].astype(np.int64), table[:, 1].astype(np.int64), table[:, 2])


@lru_cache(maxsize=8)
def service_names(network: Network) -> list[str]:
    """For each of those, its node's name; or "bus.1.2" for a voltage between phases."""
    names, (one, other, _) = network.node_names, service_voltages(network)
    return [
        names[a] if b == GROUND or network.node_is_neutral[b] else f"{names[a]}.{network.node_number[b]}"
        for a, b in zip(one.tolist(), other.tolist(), strict=True)
    ]
