"""The network as one linear circuit, with loads as admittances and sources behind their impedances."""

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Complexes, Sparse
from rtse.network.model import Network, Role
from rtse.network.topology import Topology
from rtse.numerics.sparse import diagonal

LEAK_PU = 1e-9  # keeps dead nodes, floating windings and loops of switches solvable
_SUBTRANSIENT_PU = 0.2  # on a machine's own rating: a balanced case gives no reactance


def nominal_admittance(topology: Topology, load: float = 1.0) -> Sparse:
    """Of the sources, and of the loads at this share of nominal; by conductor."""
    wires = topology.network.conductors
    injecting = diagonal(topology.carrying & (wires.role != Role.BRANCH))
    return injecting @ wires.y_pu @ diagonal(np.where(wires.role == Role.SOURCE, 1, load)) @ injecting


def machines_and_loads(topology: Topology, order: int = 1) -> Sparse:
    """The same for a balanced network, with each load as a conductance and a susceptance side by side."""
    network, wires = topology.network, topology.network.conductors
    rating_pu = np.array([e.rating_mva for e in network.elements])[wires.element] / network.base_mva
    sources = wires.role == Role.SOURCE
    load_pu = np.abs(wires.drawn_pu[wires.role == Role.INJECTION]).sum()
    # A lone source is a grid's infeed, whatever the case calls its rating.
    rating_pu = np.where((rating_pu > 0) & (sources.sum() > 1), rating_pu, 4 * max(load_pu, 0.1))
    loads = np.where(wires.drawn_pu.real > 0, wires.drawn_pu.conj(), 0)
    loads = loads.real + 1j * loads.imag * np.where(loads.imag > 0, order, 1 / order)
    return diagonal(topology.carrying * np.where(sources, rating_pu / (1j * _SUBTRANSIENT_PU * order), loads))


def source_emf(network: Network) -> Complexes:
    """By conductor."""
    wires = network.conductors
    emf = np.zeros(wires.node.size, complex)
    for index in np.unique(wires.element[wires.role == Role.SOURCE]):
        emf[wires.of(index, 0)] = network.elements[index].emf_pu
    return emf


def nodal_matrix(topology: Topology, y_drawn: Sparse) -> Sparse:
    """Its unknowns are the node voltages, and then the currents in switches."""
    wires, landing, on = topology.network.conductors, topology.landing, diagonal(topology.series_on)
    series = on @ wires.series_incidence @ landing
    y_nodal = landing.T @ (topology.y_branch_pu + y_drawn) @ landing
    matrix = sp.block_array([[y_nodal, series.conj().T], [series, -on @ wires.series_z_pu @ on]])
    leak = diagonal(np.where(np.arange(matrix.shape[0]) < topology.live.size, LEAK_PU, -LEAK_PU))
    return (matrix + leak).tocsc()
