"""Where the supply was cut, if no status tells of it."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from rtse.arrays import Bools, Ints
from rtse.network.topology import Topology, energised
from rtse.network.zones import bus_edges


def _way_to_the_source(topology: Topology, node: int) -> list[int]:
    """The closed branches from this node on."""
    network, wires = topology.network, topology.network.conductors
    element, one, other = bus_edges(network)
    shut = ~np.isin(element, wires.element[~topology.closed])
    size = len(network.bus_names)
    graph = sp.csr_array((np.ones(shut.sum()), (one[shut], other[shut])), shape=(size, size))
    source = network.node_bus[topology.references[topology.island[node]]]
    parent = breadth_first_order(graph, source, directed=False)[1]
    way, bus = [], network.node_bus[node]
    while (above := parent[bus]) >= 0:
        way += element[shut & (((one == bus) & (other == above)) | ((one == above) & (other == bus)))].tolist()
        bus = above
    return way


def _with_poles_open(topology: Topology, element: int, cut: Bools) -> Topology:
    """The model has loads and windings between phases feed an open pole back. The meters say that they do not."""
    network, wires = topology.network, topology.network.conductors
    on_cut = np.append(cut, False)[wires.node]
    on_kept = np.append(~cut & ~network.node_is_neutral, False)[wires.node] & (wires.terminal == 0)
    feeds_back = ~wires.straight & np.isin(wires.element, wires.element[on_kept])
    return Topology(network, topology.closed & ~(on_cut & (feeds_back | (wires.element == element))), topology.taps)


def opening(topology: Topology, nodes: Ints, dead: Bools) -> tuple[str, Topology] | None:
    """The branch whose opening leaves just the `dead` ones of these metered nodes dead, and the topology after it.

    It is the switch that is nearest to them; or with none the nearest branch, which cuts off the fewest loads.
    """
    network, wires = topology.network, topology.network.conductors
    nodes, dead = nodes[topology.live[nodes]], dead[topology.live[nodes]]
    if not dead.any():
        return None
    number, bus, first = network.node_number, network.node_bus, int(nodes[dead][0])
    kept = np.setdiff1d(number[nodes[np.isin(bus[nodes], bus[nodes[dead]])]], number[nodes[dead]])
    # Beyond a transformer the phases are others, and the topology tells which of them are left.
    level = np.isclose(network.bus_base_kv[bus], network.bus_base_kv[bus[first]])
    lost = ~np.isin(number, kept) & ~network.node_is_neutral & level
    for element in sorted(_way_to_the_source(topology, first), key=lambda k: not network.elements[k].is_switch):
        closed = topology.closed & (wires.element != element)
        behind = ~energised(network, closed)[0]
        if behind[nodes[dead]].all() and not (behind & (lost | (not kept.size)))[nodes[~dead]].any():
            after = (
                _with_poles_open(topology, element, behind & lost)
                if kept.size
                else Topology(network, closed, topology.taps)
            )
            return network.elements[element].name, after
    return None
