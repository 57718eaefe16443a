"""The short-circuit study of one topology: one factorisation gives every fault's effect on every meter."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import splu

from rtse.arrays import Bools, Complexes, Floats, Ints, Sparse
from rtse.network.model import GROUND, Role
from rtse.network.nodal import machines_and_loads, nodal_matrix, nominal_admittance, source_emf
from rtse.network.start import cold_state
from rtse.network.topology import Topology
from rtse.numerics.takahashi import inverse_entries
from rtse.quality.sags.fault_types import FAULT_TYPES
from rtse.quality.sags.lines import lines_of

_AT_ONCE = 48  # right-hand sides
_SMALL_OHM, _MOST_OHM = 0.25, 200.0  # the logarithm of R + small is equally likely anywhere


class Paths(NamedTuple):
    """The lines as the kernels take them. A fault at x sees the impedance z0 + x z1 + x^2 z2."""

    ports: Ints  # as in `Lines`; a line that is open at one end has the other's ports at both
    thevenin_pu: Complexes  # (line, power of x, port, port)
    small_pu: Floats
    most_pu: Floats


class ShortCircuit:
    """`forms` makes the meters' voltages from the nodes'. `transfer` is their fall for a current drawn at each node."""

    def __init__(self, topology: Topology, forms: Sparse) -> None:
        self.topology, self.forms, self.lines = topology, forms, lines_of(topology.network)
        network, landing = topology.network, topology.landing
        self.y_drawn = machines_and_loads(topology) if network.balanced else nominal_admittance(topology)
        self._factors = splu(nodal_matrix(topology, self.y_drawn))
        self.emf = (network.conductors.role == Role.SOURCE) + 0j if network.balanced else source_emf(network)
        self.norton: Complexes = landing.T @ (self.y_drawn @ self.emf)
        if network.balanced:
            self.norton = self._holding_the_case()
        self.transfer = np.zeros((self.norton.size + 1, forms.shape[0]), complex)  # GROUND picks the last row
        for some in (slice(first, first + _AT_ONCE) for first in range(0, forms.shape[0], _AT_ONCE)):
            self.transfer[:-1, some] = self.solve(forms[some].T.toarray(), transposed=True)

        lines = self.lines
        on = np.where(lines.conductor < 0, topology.live[lines.ports[..., 0]], topology.carrying[lines.conductor])
        on &= lines.ports[..., 0] != GROUND
        self.through: Bools = (on[:, 0] & on[:, 1]).sum(axis=1) > 0
        self.reversed: Bools = ~self.through & ~on[:, 0].any(axis=1)  # x then runs from the far end
        fed = lines.ports[np.arange(self.through.size), self.reversed.astype(int)][:, None]
        self.live_ports: Bools = np.where(self.through[:, None], on.all(axis=1), on.any(axis=1))
        ports = np.where(self.through[:, None, None, None], lines.ports, fed)
        ports = np.where(self.live_ports[:, None, :, None], ports, GROUND)
        self.paths = Paths(ports, self._thevenin(ports), _SMALL_OHM / lines.base_ohm, _MOST_OHM / lines.base_ohm)
        self.line, self.shape, self.log_prior = self._possible_faults()

    def solve(self, injected: Complexes, transposed: bool = False) -> Complexes:
        """The node voltages for currents injected at the nodes."""
        rhs = np.zeros((self._factors.shape[0], *injected.shape[1:]), complex, order="F")
        rhs[: len(injected)] = injected
        return self._factors.solve(rhs, "T" if transposed else "N")[: len(injected)]  # type: ignore[no-any-return]

    def _holding_the_case(self) -> Complexes:
        """The injections that give a feeder its source's voltage, and a grid the voltages stored with its case."""
        topology, stored = self.topology, self.topology.network.node_vm_pu
        if np.count_nonzero(self.norton) == 1:
            head = topology.references[0]
            scale = stored[head] / self.solve(self.norton)[head]
            self.emf = self.emf * scale
            return self.norton * scale  # type: ignore[no-any-return]
        self.emf = np.zeros_like(self.emf)
        voltage = topology.landing @ (cold_state(topology)[: stored.size] * stored)
        return topology.landing.T @ ((topology.y_branch_pu + self.y_drawn) @ voltage)  # type: ignore[no-any-return]

    def _thevenin(self, ports: Ints) -> Complexes:
        """Only the entries of the impedance matrix that join a line's own nodes are kept."""
        nodes = ports.reshape(-1, 12)
        z = np.zeros((len(nodes), 12, 12), complex)
        line, one, other = np.nonzero((nodes != GROUND)[:, :, None] & (nodes != GROUND)[:, None, :])
        z[line, one, other] = inverse_entries(self._factors, nodes[line, one], nodes[line, other])
        sign = np.array([1, -1])
        ends = np.einsum("lepsfqt,s,t->eflpq", z.reshape(-1, 2, 3, 2, 2, 3, 2), sign, sign)
        near, far, mutual, own = ends[0, 0], ends[1, 1], ends[0, 1] + ends[1, 0], self.lines.z_pu
        bend = (near + far - mutual - own) * self.through[:, None, None]
        return np.stack([near, mutual - 2 * near + own, bend], axis=1)

    def _possible_faults(self) -> tuple[Ints, Ints, Floats]:
        """Each line with each shape that its phases allow, and how likely that is before any reading."""
        network, lines = self.topology.network, self.lines
        weight = np.array([shape.share * self.live_ports[:, shape.ports].all(axis=1) for shape in FAULT_TYPES]).T
        weight[:, :3] *= 3 / np.maximum(self.live_ports.sum(axis=1), 1)[:, None]
        # An earth fault behind a delta shows only to a voltmeter that is itself connected to earth there.
        to_earth = self.forms[np.flatnonzero(np.diff(self.forms.indptr) == 1)].indices
        if not np.isin(to_earth, lines.ports[lines.unearthed]).any() and not network.balanced:
            weight[np.outer(lines.unearthed, [shape.earthed for shape in FAULT_TYPES])] = 0
        weight *= lines.exposure_m[:, None]
        line, shape = np.nonzero(weight)
        return line.copy(), shape.copy(), np.log(weight[line, shape] / weight.sum())


def earthed(by_node: np.ndarray) -> np.ndarray:
    """With a last row of zeros, which the index GROUND picks."""
    return np.concatenate([by_node, np.zeros((1, *by_node.shape[1:]))])
