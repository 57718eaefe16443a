"""Branch flows, injections and losses at an estimated state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rtse.arrays import Bools, Complexes, Ints, Sparse
from rtse.estimation.fit import Fit, Spread
from rtse.network.model import GROUND, Role
from rtse.network.topology import Topology


def _seen(topology: Topology, spread: Spread, currents: Sparse, nodes: Ints) -> Bools:
    """Which of these powers the readings determine: no blind move changes them."""
    size = topology.size
    state, blind = spread.state[:size], spread.blind[:size]
    moved = state[nodes, None] * (currents @ blind).conj() + blind[nodes] * (currents @ state).conj()[:, None]
    return spread.known[nodes] & (np.abs(moved).max(axis=1) < 1)  # type: ignore[no-any-return]


class _Through(NamedTuple):
    current_pu: Complexes
    power_kva: Complexes
    pseudo: Bools


class Flows:
    """NaN wherever the voltage or the current is unobservable. `alone` is the real readings' model and spread."""

    def __init__(self, topology: Topology, fit: Fit | None, alone: tuple[Topology, Spread] | None) -> None:
        self._topology, self._fit, self._alone = topology, fit, alone
        network = self._network = topology.network
        wires = network.conductors
        self._conductors = np.flatnonzero((wires.role == Role.BRANCH) & (wires.node != GROUND))
        self._nodes, element = wires.node[self._conductors], wires.element[self._conductors]
        lost = element[~fit.spread.known[self._nodes] & topology.carrying[self._conductors]] if fit else element
        self._flow = self._through(lambda t: t.current[self._conductors], self._nodes, ~np.isin(element, lost))

    def _through(self, forms_of: Callable[[Topology], Sparse], nodes: Ints, hopeful: Bools | bool = True) -> _Through:
        forms, pseudo = forms_of(self._topology), np.zeros(nodes.size, bool)
        current = voltage = np.full(nodes.size, complex(np.nan, np.nan))
        idle = np.diff(forms.indptr) == 0
        if self._fit is not None:
            seen = hopeful & _seen(self._topology, self._fit.spread, forms, nodes)
            current, voltage = np.where(seen, forms @ self._fit.state, current), self._fit.state[nodes]
            if self._alone:
                pseudo = seen & ~idle & ~_seen(*self._alone, forms_of(self._alone[0]), nodes)
        power_kva = 1000 * self._network.base_mva * voltage * current.conj()
        return _Through(np.where(idle, 0, current), np.where(idle, 0, power_kva), pseudo)

    def branches(self) -> dict[str, Any]:
        """One entry for each conductor of each branch end, positive from the bus into the branch."""
        network, wires = self._network, self._network.conductors
        base_kv = network.bus_base_kv[network.node_bus[self._nodes]] * (np.sqrt(3) if network.balanced else 1)
        base_a = 1000 * network.base_mva / np.where(base_kv > 0, base_kv, np.nan)
        return {
            "element": network.element_names[wires.element[self._conductors]],
            "terminal": wires.terminal[self._conductors] + 1,
            "node": np.array(network.node_names, object)[self._nodes],
            "p_kw": self._flow.power_kva.real,
            "q_kvar": self._flow.power_kva.imag,
            "i_a": np.abs(self._flow.current_pu) * base_a,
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
