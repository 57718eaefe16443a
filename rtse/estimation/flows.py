"""Which flows and injections an estimate determines."""

import numpy as np

from rtse.arrays import Bools, Ints, Sparse
from rtse.estimation.solvers.fit import Covariance, Fit
from rtse.network.flows import Flows, FormsOf
from rtse.network.topology import Topology


def _seen(topology: Topology, covariance: Covariance, currents: Sparse, nodes: Ints) -> Bools:
    """Which of these powers the readings determine: no blind move changes them."""
    size = topology.size
    state, null_space = covariance.state[:size], covariance.null_space[:size]
    moved = state[nodes, None] * (currents @ null_space).conj() + null_space[nodes] * (currents @ state).conj()[:, None]
    return covariance.known[nodes] & (np.abs(moved).max(axis=1) < 1)  # type: ignore[no-any-return]


class EstimatedFlows(Flows):
    """NaN wherever the voltage or the current is unobservable. `alone` is the real readings' model and spread."""

    def __init__(self, topology: Topology, fit: Fit | None, alone: tuple[Topology, Covariance] | None) -> None:
        self._fit, self._real_covariance = fit, alone
        super().__init__(topology, fit.state if fit else None)

    def _known(self, forms_of: FormsOf, forms: Sparse, nodes: Ints) -> tuple[Bools, Bools]:
        assert self._fit
        topology, covariance = self._topology, self._fit.covariance
        seen = _seen(topology, covariance, forms, nodes)
        if nodes is self._nodes:  # a branch is known as a whole, or not at all
            element = topology.network.conductors.element[self._conductors]
            seen &= ~np.isin(element, element[~covariance.known[nodes] & topology.carrying[self._conductors]])
        if self._real_covariance is None:
            return seen, np.zeros(nodes.size, bool)
        return seen, seen & ~_seen(*self._real_covariance, forms_of(self._real_covariance[0]), nodes)
