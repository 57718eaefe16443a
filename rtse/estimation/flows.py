"""Branch flows, injections and losses at an estimated state."""

from typing import Any

import numpy as np

from rtse.arrays import Complexes, Sparse
from rtse.estimation.fit import Fit
from rtse.network.model import GROUND, Role
from rtse.network.topology import Topology


class Flows:
    """NaN wherever the voltage or the current is unobservable."""

    def __init__(self, topology: Topology, voltage: Complexes, fit: Fit | None) -> None:
        self._topology, self._voltage, self._fit = topology, voltage, fit
        network = self._network = topology.network
        wires = network.conductors
        self._conductors = np.flatnonzero((wires.role == Role.BRANCH) & (wires.node != GROUND))
        self._nodes = wires.node[self._conductors]
        self._current_pu, self._power_kva = self._through(topology.current[self._conductors], self._nodes)

    def _through(self, forms: Sparse, nodes: np.ndarray) -> tuple[Complexes, Complexes]:
        voltage, unknown = self._voltage[nodes], complex(np.nan, np.nan)
        current = np.full(nodes.size, unknown)
        if self._fit is not None:
            seen = ~np.isnan(voltage) & (np.abs(forms @ self._fit.spread.blind).max(axis=1) < 1)
            current[seen] = (forms @ self._fit.state)[seen]
        idle = np.diff(forms.indptr) == 0
        return np.where(idle, 0, current), np.where(idle, 0, 1000 * self._network.base_mva * voltage * current.conj())

    def branches(self) -> dict[str, Any]:
        """One entry for each conductor of each branch end, positive from the bus into the branch."""
        network, wires = self._network, self._network.conductors
        base_kv = network.bus_base_kv[network.node_bus[self._nodes]] * (np.sqrt(3) if network.balanced else 1)
        base_a = 1000 * network.base_mva / np.where(base_kv > 0, base_kv, np.nan)
        return {
            "element": network.element_names[wires.element[self._conductors]],
            "terminal": wires.terminal[self._conductors] + 1,
            "node": np.array(network.node_names, object)[self._nodes],
            "p_kw": self._power_kva.real,
            "q_kvar": self._power_kva.imag,
            "i_a": np.abs(self._current_pu) * base_a,
        }

    def injections(self) -> dict[str, Any]:
        """Generation minus load, at every node."""
        names = self._network.node_names
        _, power_kva = self._through(self._topology.injection, np.arange(len(names)))
        return {"node": list(names), "p_kw": power_kva.real, "q_kvar": power_kva.imag}

    def losses(self) -> dict[str, float]:
        """What the branches between buses absorb. Shunt capacitors and reactors are left out."""
        wires = self._network.conductors
        element, bus = wires.element[self._conductors], self._network.node_bus[self._nodes]
        spanning = element[1:][(element[1:] == element[:-1]) & (bus[1:] != bus[:-1])]
        total = self._power_kva[np.isin(element, spanning)].sum()
        return {"p_kw": float(total.real), "q_kvar": float(total.imag)}
