"""The currents that loads and DER draw, leg by leg. A leg lies between two of an element's conductors."""

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Complexes, Floats, Ints, Sparse
from rtse.network.model import GROUND, Network, Role, VoltageLaw
from rtse.network.topology import Topology
from rtse.numerics.sparse import selection

IMPEDANCE_BELOW = 0.5  # of its rated voltage, any load
_LINEAR = VoltageLaw(0.0, 0.0, 0.0, 0.9, 1.1, 1.0, 1.0)


class _Legs:
    """`across` makes the legs' voltages from the nodes', and `ends` from the conductors'."""

    def __init__(self, topology: Topology, one: Ints, other: Ints) -> None:
        network, wires, index = topology.network, topology.network.conductors, np.arange(one.size)
        shape, paired = (one.size, wires.node.size), other >= 0
        self.ends: Sparse = selection(index, one, shape) - selection(index[paired], other[paired], shape)
        self.across: Sparse = self.ends @ topology.landing
        self.back: Sparse = self.across.T.tocsr()
        self.element: Ints = wires.element[one]
        self.node: Ints = np.where(wires.node[one] == GROUND, wires.node[other], wires.node[one])
        demands = [network.elements[element].demand for element in self.element]
        self._laws = np.reshape([(demand and demand.law) or _LINEAR for demand in demands], (-1, len(_LINEAR))).T
        base_kv = network.bus_base_kv[network.node_bus[self.node]]
        self.rated_pu: Floats = np.divide(self._laws[0], base_kv, out=np.ones(one.size), where=self._laws[0] > 0)


class LoadLegs(_Legs):
    """The admittances `y` within `y_drawn`, and the laws by which loads depart from them.

    Beyond its limits OpenDSS's exponential load jumps to what a constant power would draw there; unless `smooth`.
    """

    def __init__(self, topology: Topology, y_drawn: Sparse, smooth: bool = False) -> None:
        network = topology.network
        y = (y_drawn if network.balanced else -sp.triu(y_drawn, 1)).tocoo()
        kept = (network.conductors.role[y.row] == Role.INJECTION) & (y.data != 0)
        one, other = y.row[kept].astype(np.int64), y.col[kept].astype(np.int64)
        super().__init__(topology, one, np.full(one.size, -1) if network.balanced else other)
        self.y: Complexes = y.data[kept]
        _, p_exponent, q_exponent, lowest, highest, *shares = self._laws
        self.lowest: Floats = np.maximum(lowest, IMPEDANCE_BELOW + 0.01)
        self._highest, self._smooth = np.maximum(highest, self.lowest), smooth
        self._exponents = (p_exponent, q_exponent) if p_exponent.any() or q_exponent.any() else None
        self._y_impedance, self._y_current = (
            self.y.real * p + 1j * self.y.imag * q for p, q in (shares[:2], shares[2:])
        )
        self._y_rest = self.y - self._y_impedance - self._y_current
        self.linear: np.ndarray = (self._y_rest == 0) & (self._y_current == 0)

    def currents(self, across: Complexes) -> Complexes:
        size = np.abs(across) / self.rated_pu
        held = np.clip(size, self.lowest, self._highest)
        y = self._y_rest
        if self._exponents:
            base = held if self._smooth else np.where(held == size, held, 1)
            y = y.real * base ** self._exponents[0] + 1j * y.imag * base ** self._exponents[1]
        y = (y / held + self._y_current) / held + self._y_impedance
        if (size < self.lowest).any():  # the current then falls along a straight line to that of the nominal impedance
            low = np.clip(size, IMPEDANCE_BELOW, self.lowest)
            part = (low - IMPEDANCE_BELOW) / (self.lowest - IMPEDANCE_BELOW)
            y = (part * self.lowest * y + (1 - part) * IMPEDANCE_BELOW * self.y) / low
        return across * y  # type: ignore[no-any-return]


class UnitLegs(_Legs):
    """The injections that draw a set power, shared equally among their legs: DER, and all of a balanced network's."""

    def __init__(self, topology: Topology) -> None:
        network = topology.network
        found = [leg for index in range(len(network.elements)) for leg in _pairs(network, index)]
        one, other, count = np.array(found, np.int64).reshape(-1, 3).T
        on = topology.carrying[one] & (topology.carrying[other] | (other < 0))
        super().__init__(topology, one[on], other[on])
        self.share: Floats = 1 / count[on]

    def currents(self, across: Complexes, drawn_pu: Complexes) -> Complexes:
        """`drawn_pu` has an entry an element."""
        size = np.maximum(np.abs(across), IMPEDANCE_BELOW * self.rated_pu)
        return drawn_pu[self.element].conj() * across * (self.share / size**2)  # type: ignore[no-any-return]


def _pairs(network: Network, index: int) -> list[tuple[int, int, int]]:
    """An element's legs, as two conductors and the number of legs. The second is -1 for earth."""
    element, own = network.elements[index], network.conductors.of(index)
    if element.role == Role.BRANCH or element.y_pu is not None:
        return []
    nodes = element.nodes.ravel()
    if network.balanced or element.demand is None:
        pairs = [(k, -1) for k, node in zip(own, nodes, strict=True) if node != GROUND]
    elif len(own) == 3 and nodes[-1] != GROUND and not network.node_is_neutral[nodes[-1]]:
        pairs = list(zip(own, [*own[1:], own[0]], strict=True))
    else:
        pairs = [(k, own[-1]) for k in own[:-1]]
    return [(*pair, len(pairs)) for pair in pairs]
