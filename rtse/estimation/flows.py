"""Which flows and injections an estimate determines."""

import numpy as np

from rtse.arrays import Bools, Ints, Sparse
from rtse.estimation.fit import Fit, Spread
from rtse.network.flows import Flows, FormsOf
from rtse.network.topology import Topology


def _seen(topology: Topology, spread: Spread, currents: Sparse, nodes: Ints) -> Bools:
    """Which of these powers the readings determine: no blind move changes them."""
    size = topology.size
    state, blind = spread.state[:size], spread.blind[:size]
    moved = state[nodes, None] * (currents @ blind).conj() + blind[nodes] * (currents @ state).conj()[:, None]
    return spread.known[nodes] & (np.abs(moved).max(axis=1) < 1)  # type: ignore[no-any-return]


class EstimatedFlows(Flows):
    """NaN wherever the voltage or the current is unobservable. `alone` is the real readings' model and spread."""

    def __init__(self, topology: Topology, fit: Fit | None, alone: tuple[Topology, Spread] | None) -> None:
        self._fit, self._alone = fit, alone
        super().__init__(topology, fit.state if fit else None)

    def _known(self, forms_of: FormsOf, forms: Sparse, nodes: Ints) -> tuple[Bools, Bools]:
        assert self._fit
        topology, spread = self._topology, self._fit.spread
        seen = _seen(topology, spread, forms, nodes)
        if nodes is self._nodes:  # a branch is known as a whole, or not at all
            element = topology.network.conductors.element[self._conductors]
            seen &= ~np.isin(element, element[~spread.known[nodes] & topology.carrying[self._conductors]])
        if self._alone is None:
            return seen, np.zeros(nodes.size, bool)
        return seen, seen & ~_seen(*self._alone, forms_of(self._alone[0]), nodes)
