"""One topology as a linear circuit at each order, and the places where harmonic current can enter it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Complexes, Floats, Ints, Sparse
from rtse.network.loads import LoadLegs, UnitLegs
from rtse.network.model import GROUND, Network, Role
from rtse.network.nodal import machines_and_loads, nodal_matrix, nominal_admittance
from rtse.network.readers import at_orders
from rtse.network.topology import Topology
from rtse.numerics.sparse import diagonal, selection, superlu
from rtse.quality.harmonics.devices import Devices


class Emitters:
    """The legs of the `loads`, of the `units` and of the Norton `devices`, which draw currents; and the `supplies`.

    Those are the sources' phases, whose entries are voltages. `owner` indexes `names`.
    """

    def __init__(self, topology: Topology, devices: Devices) -> None:
        network, wires = topology.network, topology.network.conductors
        self.load_legs, self.unit_legs = LoadLegs(topology, nominal_admittance(topology)), UnitLegs(topology)
        fed = topology.carrying & (wires.role == Role.SOURCE) & (wires.terminal == 0) & (wires.node != GROUND)
        self.supplied: Ints = np.flatnonzero(fed)
        self.device_across: Sparse = diagonal(topology.live[devices.node]) @ devices.across
        owners = self.load_legs.element, self.unit_legs.element, len(network.elements) + devices.device
        ends = np.cumsum([0, *map(len, owners), self.supplied.size]).tolist()
        self.loads, self.units, self.devices, self.supplies = map(slice, ends, ends[1:])
        self.owner: Ints = np.concatenate([*owners, wires.element[self.supplied]])
        self.node: Ints = np.concatenate([self.load_legs.node, self.unit_legs.node, devices.node, wires.node[fed]])
        self.names = [*network.element_names, *devices.names]
        rating_pu = np.array([element.rating_mva for element in network.elements]) / network.base_mva
        self.rating_pu: Floats = np.append(rating_pu, np.zeros(len(devices.names)))[self.owner]
        self.rating_pu /= np.bincount(self.owner)[self.owner]
        self.rating_pu[self.supplies] = 0


class Circuit:
    """The unknowns x are those of `nodal_matrix`, and j has an entry an emitter: matrix @ x = injected @ j.

    The conductors' currents are current @ x + drawn @ j.
    """

    def __init__(self, topology: Topology, order: int, emitters: Emitters) -> None:
        wires, landing, balanced = topology.network.conductors, topology.landing, topology.network.balanced
        y_drawn = machines_and_loads(topology, order) if balanced else nominal_admittance(topology)
        self.topology, self.matrix = topology, nodal_matrix(topology, y_drawn)
        switches = wires.series_incidence.conj().T @ diagonal(topology.series_on)
        self.current: Sparse = sp.hstack([(topology.y_branch_pu + y_drawn) @ landing, switches], "csr")
        live = np.flatnonzero(topology.live)
        self.voltage: Sparse = selection(live, live, (topology.live.size, self.matrix.shape[0]))
        nowhere = sp.csr_array((wires.node.size, emitters.device_across.shape[0]))
        parts = emitters.load_legs.ends.T, emitters.unit_legs.ends.T, nowhere, -y_drawn[:, emitters.supplied]
        self.drawn: Sparse = sp.hstack(parts, "csr")
        legs = np.arange(emitters.devices.start, emitters.devices.stop)
        by_devices = emitters.device_across.T @ selection(np.arange(legs.size), legs, (legs.size, emitters.owner.size))
        self.injected: Sparse = -self.voltage.T @ (landing.T @ self.drawn + by_devices)

    @cached_property
    def factors(self) -> Any:
        return superlu(self.matrix, definite=False)

    def voltages(self, j: Complexes) -> Complexes:
        return self.voltage @ self.factors.solve(self.injected @ j)  # type: ignore[no-any-return]


def circuits(network: Network, topology: Topology, orders: Sequence[int], emitters: Emitters) -> list[Circuit]:
    """`network` is as it was read, and `topology` gives the statuses and taps."""
    models = at_orders(network, tuple(order for order in orders if order > 1))
    return [
        Circuit(topology if order == 1 else Topology(models[order], topology.closed, topology.taps), order, emitters)
        for order in orders
    ]
