"""A first guess at the state, from the model alone."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from rtse.arrays import Complexes, Sparse
from rtse.network.model import STIFF_PU, Role
from rtse.network.topology import Topology, diagonal

_LEAK_PU = 1e-9  # keeps dead nodes, floating windings and loops of switches solvable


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


def _nominal_angles(topology: Topology, load: float) -> Complexes:
    """Unit voltages, at the angles of the phase shifters and of a DC load flow on the model's own dispatch."""
    wires = topology.network.conductors
    series = diagonal(topology.series_on) @ wires.series_incidence
    y = (topology.y_branch_pu + STIFF_PU * series.conj().T @ series).tocsr()
    near = np.flatnonzero(wires.straight & (wires.terminal == 0))
    own, transfer = y.diagonal()[near + 1], y.diagonal(-1)[near]
    used = (transfer != 0) & (own != 0)
    near, shift = near[used], np.exp(1j * np.angle(-transfer[used] / own[used]))
    weight = diagonal(np.sqrt(np.abs(transfer[used])))
    anchor = np.zeros(topology.live.size)
    anchor[topology.references] = 1

    def solve(across: Sparse, rhs: np.ndarray) -> Complexes:
        laplacian = (weight @ across).conj().T @ (weight @ across) + diagonal(anchor + _LEAK_PU)
        return spsolve(laplacian.tocsc(), rhs.astype(complex))  # type: ignore[no-any-return]

    one, other = topology.landing[near], topology.landing[near + 1]
    shifted = np.angle(solve(diagonal(shift) @ one - other, anchor))
    drawn_pu = (topology.landing.T @ wires.drawn_pu).real
    island = topology.island + 1
    share = np.abs(drawn_pu) / np.maximum(np.bincount(island, np.abs(drawn_pu)), _LEAK_PU)[island]
    loaded = solve(one - other, share * np.bincount(island, drawn_pu)[island] - drawn_pu).real
    believable = np.abs((one - other) @ loaded).max(initial=0) < 1.5
    state = np.zeros(topology.size, complex)
    state[: anchor.size] = np.exp(1j * (shifted + load * loaded * believable))
    return state


def _nominal_load(topology: Topology, load: float) -> Complexes:
    """One linear solve, with each load as its nominal admittance, so that currents too have a plausible direction."""
    network, wires = topology.network, topology.network.conductors
    injecting = diagonal(topology.carrying & (wires.role != Role.BRANCH))
    y_drawn = injecting @ wires.y_pu @ diagonal(np.where(wires.role == Role.SOURCE, 1, load)) @ injecting
    emf = np.zeros(wires.node.size, complex)
    for index in np.unique(wires.element[wires.role == Role.SOURCE]):
        emf[wires.of(index, 0)] = network.elements[index].emf_pu
    landing, on = topology.landing, diagonal(topology.series_on)
    series = on @ wires.series_incidence @ landing
    y_nodal = landing.T @ (topology.y_branch_pu + y_drawn) @ landing
    matrix = sp.block_array([[y_nodal, series.conj().T], [series, -on @ wires.series_z_pu @ on]])
    nodes, unknowns = topology.live.size, matrix.shape[0]
    leak = diagonal(np.where(np.arange(unknowns) < nodes, _LEAK_PU, -_LEAK_PU))
    norton = np.concatenate([landing.T @ (y_drawn @ emf), np.zeros(unknowns - nodes)])
    state = np.zeros(topology.size, complex)
    state[:unknowns] = spsolve((matrix + leak).tocsc(), norton)
    state[unknowns : topology.first_subtotal] = (y_drawn @ (landing @ state[:nodes] - emf))[topology.shared]
    return state
