"""Branch flows, injections and losses at a state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rtse.arrays import Bools, Complexes, Ints, Sparse
from rtse.network.model import Network
from rtse.network.ratings import base_currents_a, branch_ends
from rtse.network.topology import Topology

FormsOf = Callable[[Topology], Sparse]


def conductor_names(network: Network, conductors: Ints) -> dict[str, Any]:
    wires = network.conductors
    return {
        "element": network.element_names[wires.element[conductors]],
        "terminal": wires.terminal[conductors] + 1,
        "node": np.array(network.node_names, object)[wires.node[conductors]],
    }


class _Through(NamedTuple):
    current_pu: Complexes
    power_kva: Complexes
    pseudo: Bools


class Flows:
    """With no state, whatever can carry a current is NaN."""

    def __init__(self, topology: Topology, state: Complexes | None) -> None:
        self._topology, self._state, self._network = topology, state, topology.network
        self._ends = branch_ends(self._network)
        self._conductors, self._nodes = self._ends.conductor, self._ends.node
        self._flow = self._through(lambda t: t.current[self._conductors], self._nodes)

    def _known(self, forms_of: FormsOf, forms: Sparse, nodes: Ints) -> tuple[Bools, Bools]:
        """Which of these powers are, and which of those only through pseudo-measurements."""
        return np.ones(nodes.size, bool), np.zeros(nodes.size, bool)

    def _through(self, forms_of: FormsOf, nodes: Ints) -> _Through:
        forms, pseudo = forms_of(self._topology), np.zeros(nodes.size, bool)
        current = voltage = np.full(nodes.size, complex(np.nan, np.nan))
        idle = np.diff(forms.indptr) == 0
        if self._state is not None:
            seen, pseudo = self._known(forms_of, forms, nodes)
            current, voltage = np.where(seen, forms @ self._state, current), self._state[nodes]
        power_kva = 1000 * self._network.base_mva * voltage * current.conj()
        return _Through(np.where(idle, 0, current), np.where(idle, 0, power_kva), pseudo & ~idle)

    def branches(self) -> dict[str, Any]:
        """One entry for each conductor of each branch end, positive from the bus into the branch."""
        network = self._network
        voltage = np.zeros(self._nodes.size, complex) if self._state is None else self._state[self._nodes]
        return conductor_names(network, self._conductors) | {
            "p_kw": self._flow.power_kva.real,
            "q_kvar": self._flow.power_kva.imag,
            "i_a": np.abs(self._flow.current_pu) * base_currents_a(network, self._nodes),
            "loading": self._ends.loading(voltage, self._flow.current_pu),
            "pseudo": self._flow.pseudo,
        }

    def injections(self) -> dict[str, Any]:
        """Generation minus load, at every node."""
        names = self._network.node_names
        _, power_kva, pseudo = self._through(lambda topology: topology.injection, np.arange(len(names)))
        return {"node": list(names), "p_kw": power_kva.real, "q_kvar": power_kva.imag, "pseudo": pseudo}

    def losses(self) -> dict[str, Any]:
        """What the branches between buses absorb. Shunt capacitors and reactors are left out."""
        wires = self._network.conductors
        element, bus = wires.element[self._conductors], self._network.node_bus[self._nodes]
        spanning = element[1:][(element[1:] == element[:-1]) & (bus[1:] != bus[:-1])]
        counted = np.isin(element, spanning)
        total = self._flow.power_kva[counted].sum()
        return {
            "p_kw": float(total.real),
            "q_kvar": float(total.imag),
            "pseudo": bool(self._flow.pseudo[counted].any()),
        }
