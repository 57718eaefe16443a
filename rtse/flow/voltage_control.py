"""In a balanced load flow: which machines hold which voltage, and how they share the reactive power for it."""

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Bools, Floats, Ints, Sparse
from rtse.network.controls import VoltageControl
from rtse.network.model import Role
from rtse.network.topology import Topology

_MARGIN_PU = 1e-7  # beyond a limit or a set-point, so that round-off switches nothing


class Machines:
    """One entry for each node whose machines hold a voltage. Those that hold the same one are a group.

    `bus` has a number for each node, which closed switches share. Unless `remote`, each holds its own bus: at the
    stored voltage, if its set-point is for another. An island with no slack bus takes its reference for one.
    """

    def __init__(self, topology: Topology, bus: Ints, remote: bool = True) -> None:
        network, wires = topology.network, topology.network.conductors
        on = np.flatnonzero(topology.carrying & (wires.role != Role.BRANCH)).tolist()
        found = [(k, held) for k in on if (held := network.elements[wires.element[k]].holds)]
        self.conductor: Ints = np.array([k for k, _ in found], np.int64)
        placed = [(int(wires.node[k]), held) for k, held in found]
        unheld = np.setdiff1d(topology.references, [node for node, _ in placed]).tolist()
        placed += [(node, VoltageControl(float(network.node_vm_pu[node]))) for node in unheld]
        self.slack: Bools = np.zeros(bus.size, bool)
        self.slack[[*topology.references, *(node for node, held in placed if held.is_slack)]] = True

        def aim(node: int, held: VoltageControl) -> tuple[int, float]:
            if held.node is None or bus[held.node] == bus[node]:
                return node, held.vm_pu
            if remote and topology.island[held.node] == topology.island[node]:
                return held.node, held.vm_pu
            return node, float(network.node_vm_pu[node])

        # Of the machines at one bus, and of the buses in one group, a slack decides; and otherwise the last.
        ranked = sorted(placed, key=lambda pair: pair[1].is_slack)
        of_bus = {int(bus[node]): aim(node, held) for node, held in ranked}
        of_group = {int(bus[of_bus[bus[node]][0]]): of_bus[bus[node]] for node, _ in ranked}
        self.node, at = np.unique(np.array([node for node, _ in placed], np.int64), return_inverse=True)
        aims = np.reshape([of_group[bus[of_bus[bus[node]][0]]] for node in self.node.tolist()], (-1, 2))
        self.target: Ints = aims[:, 0].astype(np.int64)
        self.vm_pu: Floats = aims[:, 1]
        self.has_remote = bool((bus[self.target] != bus[self.node]).any())

        table = np.reshape([(h.q_min_pu, h.q_max_pu, h.is_susceptance, h.share) for _, h in placed], (-1, 4))
        self._limits = np.zeros((2, self.node.size, 2))  # of power and of susceptance; the least and the most
        np.add.at(self._limits, (table[:, 2].astype(np.int64), at), table[:, :2])
        self.can_be_limited: Bools = ~np.isin(bus[self.node], bus[self.slack])
        self._share = self._shares(np.bincount(at, table[:, 3]).astype(float), np.diff(self._limits.sum(axis=0))[:, 0])

    def _shares(self, stated: Floats, range_pu: Floats) -> Floats:
        """As the model states them; or else by the machines' ranges; or else equal."""
        share = np.ones(self.node.size)
        for values in (range_pu, stated):
            unusable = ~(np.isfinite(values) & (values > 0))
            share = np.where(np.isin(self.target, self.target[unusable]), share, values)
        return share

    def limits_pu(self, vm_pu: Floats) -> Floats:
        """The least and the most reactive power, as two rows, at these voltages of all nodes."""
        return (self._limits[0] + self._limits[1] * vm_pu[self.node, None] ** 2).T  # type: ignore[no-any-return]

    def at_limits(self, side: Ints) -> tuple[Floats, Floats]:
        """The power and the susceptance that each gives. `side` is -1 at its least, 1 at its most, and 0 between."""
        power, susceptance = np.where(side == 0, 0, np.where(side > 0, self._limits[..., 1], self._limits[..., 0]))
        return power, susceptance

    def _leaders(self, side: Ints) -> Ints:
        """For each, one of its group that is not at a limit; -1 if there is none."""
        leader, free = np.full(self.slack.size, -1), np.flatnonzero(side == 0)
        leader[self.target[free]] = free
        return leader[self.target]

    def balances(self, side: Ints, live: Bools) -> tuple[Sparse, Ints]:
        """The sums of the nodes' reactive mismatches that must be zero, and a node to blame for each."""
        leader, plain = self._leaders(side), live.copy()
        plain[self.node[side == 0]] = False
        led = np.flatnonzero((side == 0) & (leader != np.arange(side.size)))
        own = np.append(np.flatnonzero(plain), self.node[led])
        rows = np.append(np.arange(own.size), np.arange(own.size - led.size, own.size))
        values = np.append(np.ones(own.size), -self._share[led] / self._share[leader[led]])
        return sp.csr_array((values, (rows, np.append(own, self.node[leader[led]]))), (own.size, live.size)), own

    def next_sides(self, side: Ints, q_pu: Floats, vm_pu: Floats) -> Ints:
        """One that has passed a limit stops there. One at a limit is released once it would come off it."""
        (least, most), leader = self.limits_pu(vm_pu), self._leaders(side)
        rise = np.where(
            leader < 0, self.vm_pu - vm_pu[self.target], q_pu[leader] / self._share[leader] * self._share - q_pu
        )
        passed = (q_pu > most + _MARGIN_PU).astype(np.int64) - (q_pu < least - _MARGIN_PU)
        return np.where(side == 0, passed * self.can_be_limited, side * (rise * side > -_MARGIN_PU))
