"""The network as a graph of buses, and the zones into which some branches cut it."""

from functools import lru_cache

import numpy as np

from rtse.arrays import Bools, Ints
from rtse.network.model import GROUND, Network, Role
from rtse.numerics.sparse import components


@lru_cache(maxsize=8)
def bus_edges(network: Network) -> tuple[Ints, Ints, Ints]:
    """Each branch, open or closed, as edges from its first bus to its others: (element, one bus, the other)."""
    wires = network.conductors
    landed = np.flatnonzero((wires.role == Role.BRANCH) & (wires.node != GROUND))
    element, bus = wires.element[landed], network.node_bus[wires.node[landed]]
    first = bus[np.searchsorted(element, element)]
    element, one, other = np.unique(np.stack([element, first, bus])[:, first != bus], axis=1)
    return element, one, other


def zones(network: Network, cut: Bools) -> Ints:
    """A number for each bus, the same for those that are joined without the elements marked `cut`."""
    element, one, other = bus_edges(network)
    return components(len(network.bus_names), one[~cut[element]], other[~cut[element]])
