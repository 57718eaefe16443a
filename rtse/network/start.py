"""A first guess at the state, from the model alone."""

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Bools, Complexes, Ints
from rtse.network.model import STIFF_PU, Network
from rtse.network.nodal import LEAK_PU, nodal_matrix, nominal_admittance, source_emf
from rtse.network.topology import Topology, links_of
from rtse.numerics.sparse import components, diagonal, solved

_MOST_GROWTH = 1.5  # a factor on the largest current


def cold_state(topology: Topology, load: float = 1.0) -> Complexes:
    """A state that respects every phase shift, with each island's reference at angle zero.

    `load` is the share of the model's own load that it carries.
    """
    if not topology.references.size:
        return np.zeros(topology.size, complex)
    state = _nominal_angles(topology, load) if topology.network.balanced else _nominal_load(topology, load)
    turn = np.exp(-1j * np.angle(state[topology.references]))
    state[: topology.first_offset] *= turn[topology.island[topology.state_node]]
    state[: topology.live.size] *= topology.live
    state[topology.first_subtotal : topology.first_offset] = topology.subtotals @ state
    return state


def carried_state(earlier: Topology, state: Complexes, last_voltage: Complexes, topology: Topology) -> Complexes | None:
    """A state of the network before a switching, as a start after it; None unless its currents are still plausible.

    `last_voltage` is each node's when it was last live, or 0. The result does not meet the new laws at the switch.
    Across a closed gap or a moved tap, old voltages may drive any current. Both topologies have the same parameters.
    """
    if not (np.array_equal(topology.references, earlier.references) and last_voltage[topology.live].all()):
        return None
    carried, before = np.zeros(topology.size, complex), earlier.current @ state[: earlier.size]
    voltage = last_voltage * _rejoining_factors(topology, topology.live & ~earlier.live, last_voltage)
    series = state[voltage.size : topology.first_shared] * topology.series_on
    carried[: topology.first_shared] = np.append(voltage * topology.live, series)
    carried[topology.first_shared : topology.first_subtotal] = before[topology.shared]
    carried[topology.first_parameter :] = state[earlier.first_parameter :]
    carried[topology.first_subtotal : topology.first_offset] = topology.subtotals @ carried
    largest_pu = np.abs(topology.current @ carried).max(initial=0)
    return carried if largest_pu <= _MOST_GROWTH * np.abs(before).max(initial=0) else None


def _rejoining_factors(topology: Topology, is_back: Bools, voltage: Complexes) -> Complexes:
    """By node, what brings each section that is back to the voltage of the line or switch that feeds it."""
    factor = np.ones(voltage.size, complex)
    if is_back.any():
        wires, ends = topology.network.conductors, np.array(links_of(topology.network))
        ends = ends[:, topology.closed[ends].all(axis=0)]
        one, other = wires.node[ends]
        section = components(voltage.size, *wires.node[ends[:, is_back[one] & is_back[other]]])
        for inner, outer in ((one, other), (other, one)):
            feeds = wires.straight[ends[0]] & is_back[inner] & ~is_back[outer] & topology.live[outer]
            factor[section[inner[feeds]]] = voltage[outer[feeds]] / voltage[inner[feeds]]
        factor = factor[section]
    return factor


def nominal_phases(network: Network, nodes: Ints) -> Complexes:
    """Unit voltages in positive sequence."""
    return np.exp(-2j * np.pi / 3 * (network.node_number[nodes] - 1))  # type: ignore[no-any-return]


def _nominal_angles(topology: Topology, load: float) -> Complexes:
    """Unit voltages, at the angles of the phase shifters and of a DC load flow on the model's own dispatch."""
    wires = topology.network.conductors
    y, nodes = topology.y_branch_pu, topology.live.size
    if topology.series_on.size:
        series = diagonal(topology.series_on) @ wires.series_incidence
        y = (y + STIFF_PU * series.conj().T @ series).tocsr()
    near = np.flatnonzero(wires.straight & (wires.terminal == 0))
    own, transfer = y.diagonal()[near + 1], y.diagonal(-1)[near]
    used = (transfer != 0) & (own != 0)
    one, other, weight = wires.node[near[used]], wires.node[near[used] + 1], np.abs(transfer[used])
    shift_rad = np.angle(-transfer[used] / own[used])
    anchor, every = np.zeros(nodes), np.arange(nodes)
    anchor[topology.references] = 1

    def solve(shift: np.ndarray | float, rhs: np.ndarray) -> np.ndarray:
        """With the graph's Laplacian, each branch turning its first end by `shift`."""
        entries = np.concatenate([weight, weight, -weight * shift, -weight * np.conj(shift), anchor + LEAK_PU])
        places = np.concatenate([one, other, other, one, every]), np.concatenate([one, other, one, other, every])
        return solved(sp.csc_array((entries, places), shape=(nodes, nodes)), rhs, definite=True)

    shifted = np.angle(solve(np.exp(1j * shift_rad), anchor + 0j)) if np.abs(shift_rad).max(initial=0) > 1e-9 else 0.0
    drawn_pu = (topology.landing.T @ wires.drawn_pu).real
    island = topology.island + 1
    share = np.abs(drawn_pu) / np.maximum(np.bincount(island, np.abs(drawn_pu)), LEAK_PU)[island]
    loaded = solve(1.0, share * np.bincount(island, drawn_pu)[island] - drawn_pu)
    believable = np.abs(loaded[one] - loaded[other]).max(initial=0) < 1.5
    state = np.zeros(topology.size, complex)
    state[:nodes] = np.exp(1j * (shifted + load * loaded * believable))
    return state


def _nominal_load(topology: Topology, load: float) -> Complexes:
    """One linear solve, with each load as its nominal admittance, so that currents too have a plausible direction."""
    y_drawn, emf = nominal_admittance(topology, load), source_emf(topology.network)
    matrix, landing = nodal_matrix(topology, y_drawn), topology.landing
    nodes, unknowns = topology.live.size, matrix.shape[0]
    norton = np.concatenate([landing.T @ (y_drawn @ emf), np.zeros(unknowns - nodes)])
    if (supplied := topology.supplied).size:  # a stiff source stands in, each phase at its nominal angle
        stiffness = STIFF_PU * np.isin(np.arange(unknowns), supplied)
        matrix = (matrix + diagonal(stiffness)).tocsc()
        norton[supplied] += STIFF_PU * nominal_phases(topology.network, supplied)
    state = np.zeros(topology.size, complex)
    state[:unknowns] = solved(matrix, norton)
    state[unknowns : topology.first_subtotal] = (y_drawn @ (landing @ state[:nodes] - emf))[topology.shared]
    return state
