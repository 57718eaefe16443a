"""Where to draw a network's buses, and how far each is from its source."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components, depth_first_order, dijkstra

from rtse.arrays import Floats, Ints, Sparse
from rtse.network.model import Network, Role
from rtse.network.topology import Topology
from rtse.network.zones import bus_edges

_PIVOTS = 40  # buses from which distances are measured; each costs a search of the graph


def _graph(count: int, one: Ints, other: Ints, length: np.ndarray) -> Sparse:
    """Of parallel branches, the first counts."""
    first = np.unique(np.minimum(one, other) * count + np.maximum(one, other), return_index=True)[1]
    ends = one[first].astype(np.int32), other[first].astype(np.int32)
    return sp.csr_array((length[first], ends), shape=(count, count))


def distances(topology: Topology) -> tuple[Floats, str]:
    """Of each bus from its island's source, NaN if it is dead: in km if the model has lengths, else in branches."""
    network, wires = topology.network, topology.network.conductors
    branch, one, other = bus_edges(network)
    opened = np.unique(wires.element[~topology.closed]).tolist()
    cut = [
        k for k in opened if not topology.closed[wires.of(k)].reshape(network.elements[k].nodes.shape).any(axis=1).all()
    ]
    on = ~np.isin(branch, cut)
    length_km = np.array([element.length_m for element in network.elements])[branch] / 1000
    in_km = bool(length_km.any())
    graph = _graph(len(network.bus_names), one[on], other[on], (length_km + 1e-9 if in_km else on + 0.0)[on])
    found = np.full(len(network.bus_names), np.inf)
    if topology.references.size:
        found = dijkstra(graph, False, network.node_bus[topology.references], min_only=True)
    return np.where(np.isfinite(found), found, np.nan), "km" if in_km else "branches"


def hops_from(network: Network, buses: Ints) -> Floats:
    """How many branches, open or closed, lie between each bus and the nearest of these; 0 if none is reached."""
    _, one, other = bus_edges(network)
    if not buses.size:
        return np.zeros(len(network.bus_names))
    graph = _graph(len(network.bus_names), one, other, np.ones(one.size))
    return np.nan_to_num(dijkstra(graph, False, buses, min_only=True), posinf=0)  # type: ignore[no-any-return]


def _as_a_tree(graph: Sparse, root: int) -> Floats:
    """Outwards from the left; each leaf has a row, and a bus lies in the row of its longest branch."""
    order, parent = breadth_first_order(graph, root, directed=False)
    tree = sp.csr_array((np.ones(order.size - 1), (parent[order[1:]], order[1:])), shape=graph.shape)
    xy, reach, row = np.zeros((graph.shape[0], 2)), np.zeros(graph.shape[0]), 0
    for bus in depth_first_order(tree, root, return_predecessors=False)[1:].tolist():
        row += tree.indptr[bus] == tree.indptr[bus + 1]
        xy[bus] = xy[parent[bus], 0] + 1, row
    for bus in order[:0:-1].tolist():
        if reach[bus] + 1 > reach[parent[bus]]:
            reach[parent[bus]], xy[parent[bus], 1] = reach[bus] + 1, xy[bus, 1]
    return xy * [1.6 * max(row, 1) / max(reach[root], 1), 1]


def _by_hops(graph: Sparse) -> Floats:
    """Classical scaling of the hop counts from a few buses that lie far apart."""
    hops = [dijkstra(graph, False, 0, unweighted=True)]
    for _ in range(min(_PIVOTS, graph.shape[0]) - 1):
        hops.append(dijkstra(graph, False, int(np.min(hops, axis=0).argmax()), unweighted=True))
    squares = np.array(hops).T ** 2
    squares = squares - squares.mean(axis=0)
    left, values, _ = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)
    xy = left[:, :2] * np.sqrt(values[:2])
    # Buses with the same neighbours would coincide.
    return xy + np.ptp(xy) * 0.008 * np.random.default_rng(0).normal(size=xy.shape)  # type: ignore[no-any-return]


def bus_positions(network: Network) -> Floats:
    """The model's coordinates, with gaps filled from the neighbours; or if it has few, a layout of our own."""
    (_, one, other), count = bus_edges(network), len(network.bus_names)
    graph, xy = _graph(count, one, other, np.ones(one.size)), network.bus_xy.copy()
    at_origin = ~xy.any(axis=1)  # several there stand for no coordinates
    placed = np.flatnonzero(np.isfinite(xy).all(axis=1) & ~(at_origin & (at_origin.sum() > 2)))
    if 10 * placed.size > count and np.ptp(xy[placed], axis=0).any():
        hops, _, nearest = dijkstra(graph, False, placed, min_only=True, return_predecessors=True)
        size, turn = np.ptp(xy[placed], axis=0).max(), 2.4 * np.arange(count)
        away = np.column_stack([np.cos(turn), np.sin(turn)]) * np.sqrt(np.minimum(hops, 9))[:, None]
        beside = np.where(nearest[:, None] < 0, xy[placed].min(axis=0), xy[np.maximum(nearest, 0)])
        return np.asarray(beside + 0.006 * size * away, float)
    sources = [network.node_bus[e.nodes.max()] for e in network.elements if e.role == Role.SOURCE]
    part, top = connected_components(graph, directed=False)[1], 0.0
    for number in np.argsort(-np.bincount(part)).tolist():
        own = np.flatnonzero(part == number)
        inner, root = graph[own][:, own], next((bus for bus in sources if part[bus] == number), own[0])
        meshed = inner.nnz > 1.1 * own.size
        found = _by_hops(inner) if meshed else _as_a_tree(inner, int(np.searchsorted(own, root)))
        found = (found - found.min(axis=0)) * own.size**0.5 / max(np.ptp(found), 1e-9)
        xy[own], top = found * [1, -1] - [0, top], top + found[:, 1].max() + 0.5
    return xy
