"""A first guess at the state, from the model alone."""

import numpy as np
from scipy.sparse.linalg import spsolve

from rtse.arrays import Complexes, Sparse
from rtse.network.model import STIFF_PU
from rtse.network.nodal import LEAK_PU, nodal_matrix, nominal_admittance, source_emf
from rtse.network.topology import Topology, diagonal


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
        laplacian = (weight @ across).conj().T @ (weight @ across) + diagonal(anchor + LEAK_PU)
        return spsolve(laplacian.tocsc(), rhs.astype(complex))  # type: ignore[no-any-return]

    one, other = topology.landing[near], topology.landing[near + 1]
    shifted = np.angle(solve(diagonal(shift) @ one - other, anchor))
    drawn_pu = (topology.landing.T @ wires.drawn_pu).real
    island = topology.island + 1
    share = np.abs(drawn_pu) / np.maximum(np.bincount(island, np.abs(drawn_pu)), LEAK_PU)[island]
    loaded = solve(one - other, share * np.bincount(island, drawn_pu)[island] - drawn_pu).real
    believable = np.abs((one - other) @ loaded).max(initial=0) < 1.5
    state = np.zeros(topology.size, complex)
    state[: anchor.size] = np.exp(1j * (shifted + load * loaded * believable))
    return state


def _nominal_load(topology: Topology, load: float) -> Complexes:
    """One linear solve, with each load as its nominal admittance, so that currents too have a plausible direction."""
    y_drawn, emf = nominal_admittance(topology, load), source_emf(topology.network)
    matrix, landing = nodal_matrix(topology, y_drawn), topology.landing
    nodes, unknowns = topology.live.size, matrix.shape[0]
    norton = np.concatenate([landing.T @ (y_drawn @ emf), np.zeros(unknowns - nodes)])
    state = np.zeros(topology.size, complex)
    state[:unknowns] = spsolve(matrix, norton)
    state[unknowns : topology.first_subtotal] = (y_drawn @ (landing @ state[:nodes] - emf))[topology.shared]
    return state
