"""The cheapest PMUs that observe every node by themselves. Each reads its bus's voltages and currents."""

import time
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from rtse.arrays import Bools, Ints, Sparse
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.measurements.places import find_place
from rtse.estimation.observability.survey import survey
from rtse.estimation.options import Options
from rtse.network.model import GROUND, Network, Role
from rtse.network.topology import Topology
from rtse.placement.covering import Cover, cheapest, gap
from rtse.placement.plans import Constraints, Device, Plan
from rtse.telemetry.points import PHASORS, Point

_FALLBACK_S = 20.0  # for the plan without zero injections, which is far easier
_MOST_CHECKS = 8  # of a plan's observability, each followed by a new solve


def _pattern(rows: Sequence[int] | Ints, columns: Sequence[int] | Ints, shape: tuple[int, int]) -> Sparse:
    return (sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape) > 0).astype(float)


def _sights(topology: Topology) -> Iterator[tuple[int, int]]:
    """A conductor that is read, with a node that its terminal's voltages and currents together determine."""
    network, wires = topology.network, topology.network.conductors
    on = topology.carrying & (wires.node != GROUND)
    near = np.flatnonzero(wires.straight & (wires.terminal == 0))
    far = near + wires.width[near]
    for one, other in ((near, far), (far, near)):
        yield from zip(one[on[one] & on[other]].tolist(), wires.node[other[on[one] & on[other]]].tolist(), strict=True)
    for index in np.unique(wires.element[on & ~wires.straight & (wires.role == Role.BRANCH)]).tolist():
        span = np.array(wires.of(index))
        span = span[on[span]]
        y_pu, bus = topology.y_branch_pu[span][:, span].toarray(), network.node_bus[wires.node[span]]
        for here in (bus == own for own in np.unique(bus) if (bus != own).any()):
            nodes, column = np.unique(wires.node[span[~here]], return_inverse=True)
            transfer = y_pu[here][:, ~here] @ np.eye(nodes.size)[column]
            # Through a delta the currents say nothing of the far side's common voltage.
            seen = (np.linalg.pinv(transfer, rcond=1e-5) @ transfer).diagonal().real > 1 - 1e-6
            yield from ((int(span[here][0]), node) for node in nodes[seen].tolist())


class _Problem:
    """A column of `reach` for each bus, and of `standing` for each PMU that exists. A row for each node."""

    def __init__(self, network: Network, constraints: Constraints, zero_injection: bool) -> None:
        topology, wires, bus = Topology(network), network.conductors, network.node_bus
        self.topology, self._terms, shape = topology, constraints, (bus.size, len(network.bus_names))
        conductor, node = np.array([*_sights(topology)], np.int64).reshape(-1, 2).T
        self.reach = _pattern(np.append(node, np.arange(bus.size)), np.append(bus[wires.node[conductor]], bus), shape)
        self.costs = constraints.costs_at(network, np.arange(shape[1]))

        Meters(network, constraints.existing, np.inf)  # for its faults
        read, metered = np.zeros(bus.size, bool), np.ones(wires.node.size, bool)
        metered[wires.node != GROUND] = False
        for point in (point for point in constraints.existing if point.kind in PHASORS and point.order == 1):
            place = find_place(network, point)
            for node_, own in zip(place.nodes, place.conductors or [-1] * len(place.nodes), strict=True):
                if point.phase in ("", " abc"[min(network.node_number[node_], 3)], str(network.node_number[node_])):
                    read[node_] |= point.kind == "v_phasor"
                    metered[own] |= point.kind == "i_phasor" and own >= 0
        terminal = np.unique(wires.element * 8 + wires.terminal, return_inverse=True)[1]
        whole = np.bincount(terminal, ~(metered & np.append(read, True)[wires.node]))[terminal][conductor] == 0
        rows = np.append(node[whole], np.flatnonzero(read))
        self.standing = _pattern(rows, np.append(bus[wires.node[conductor[whole]]], bus[read]), shape)
        self.is_new = np.bincount(bus, read, shape[1]) == 0

        # Kirchhoff's law at a node with no injection can give one unknown: the node itself, or one along a line.
        along = wires.straight[conductor]
        ends = np.append(node[along], np.arange(bus.size)), np.append(wires.node[conductor[along]], np.arange(bus.size))
        self.laws: Sparse = _pattern(*ends, (bus.size, bus.size))[
            :, topology.zero_injection[: None if zero_injection else 0]
        ]

    def forts(self, unknown: Bools) -> list[Ints]:
        """Sets of these nodes that have fewer laws than members, and so must be reached by a PMU."""
        nodes = np.flatnonzero(unknown)
        laws = self.laws[nodes]
        laws = sp.csr_array((laws.data, laws.indices.astype(np.int32), laws.indptr.astype(np.int32)), laws.shape)
        law = maximum_bipartite_matching(laws, "column") if laws.nnz else np.full(nodes.size, -1)
        matched = np.flatnonzero(law >= 0)
        if matched.size == nodes.size:
            return []
        rivals = laws @ _pattern(law[matched], matched, (laws.shape[1], nodes.size))
        return [nodes[breadth_first_order(rivals, k, return_predecessors=False)] for k in np.flatnonzero(law < 0)]

    def in_place(self, chosen: Bools) -> Sparse:
        """A PMU at a bus that has one is that one, made complete."""
        return (self.reach @ sp.diags_array(chosen + 0.0)).maximum(self.standing).tocsc()

    def weak_spots(self, chosen: Bools, spare: int) -> list[Ints]:
        """The forts that no PMU reaches; or with one to `spare`, only one."""
        reach = self.in_place(chosen)
        count = reach.sum(axis=1)
        unknown = self.topology.live & (count == 0)
        if (found := self.forts(unknown)) or not spare:
            return found
        for own in np.split(reach.indices, reach.indptr[1:-1]):
            if (lost := own[(count[own] == 1) & self.topology.live[own]]).size:
                unknown[lost] = True
                found += self.forts(unknown)
                unknown[lost] = False
        return found

    def solve(self, forts: list[Ints], spare: int, seconds: float, safely: bool = False) -> Cover:
        """Each fort needs its PMUs. `safely`, a node's law must serve it whichever PMU is lost."""
        node, law = self.laws.nonzero()
        size, pairs = self.reach.shape[0], np.arange(node.size)
        members = _pattern(
            np.repeat(np.arange(len(forts)), [fort.size for fort in forts]),
            np.concatenate([node[:0], *forts]),
            (len(forts), size),
        )
        rows = sp.vstack([sp.eye_array(size), members], "csr")
        reach, standing = ((rows @ matrix > 0).astype(float) for matrix in (self.reach, self.standing))
        lawless = np.diff(self.laws.indptr) == 0
        needed = np.append(self.topology.live * (1 + spare * (lawless | safely)), np.full(len(forts), 1 + spare))
        helps = (
            _pattern(node, pairs, (rows.shape[0], pairs.size)) * (1 + safely),
            _pattern(law, pairs, (self.laws.shape[1], pairs.size)),
        )
        return cheapest(
            reach - standing, needed - standing.sum(axis=1), self.costs, seconds, self._terms.seed, (*helps, safely)
        )

    def points(self, chosen: Bools) -> list[Point]:
        network, wires, found = self.topology.network, self.topology.network.conductors, []
        read = np.flatnonzero(
            (wires.role == Role.BRANCH) & (wires.node != GROUND) & chosen[network.node_bus[wires.node]]
        )
        have = {(point.kind, point.at, point.phase) for point in self._terms.existing if point.order == 1}
        for bus in np.flatnonzero(chosen).tolist():
            device, name = Device(network, "PMU", bus + 1, "pmu", self._terms.existing), network.bus_names[bus]
            found += [device.point("v_phasor", f"bus.{name}", node) for node in network.bus_nodes[name]]
            for k in read[network.node_bus[wires.node[read]] == bus].tolist():
                at = f"{network.element_names[wires.element[k]]}:{wires.terminal[k] + 1}"
                found.append(device.point("i_phasor", at, wires.node[k]))
        return [point for point in dict.fromkeys(found) if (point.kind, point.at, point.phase) not in have]


def unobserved(network: Network, points: Sequence[Point], zero_injection: bool) -> list[str]:
    """By the estimator, from the phasors alone."""
    phasors = [point for point in points if point.kind in PHASORS]
    found = survey(network, phasors, Options(zero_injection=zero_injection, pseudo=False))
    return list(found.observability.unobservable)


def place_pmus(
    network: Network, constraints: Constraints, zero_injection: bool = False, survive_loss: bool = False
) -> Plan:
    problem, spare, deadline = (
        _Problem(network, constraints, zero_injection),
        int(survive_loss),
        time.monotonic() + constraints.time_limit_s,
    )
    forts: list[Ints] = []

    def refused(spots: list[Ints]) -> Plan:
        buses = np.unique(network.node_bus[np.concatenate(spots)])
        cause = f"no {'two ' * spare}allowed site{'s' * spare} can observe these buses"
        return Plan("infeasible", uncovered=[network.bus_names[bus] for bus in buses], warnings=[cause])

    if spots := problem.weak_spots(np.isfinite(problem.costs), spare):
        return refused(spots)
    for _ in range(_MOST_CHECKS):
        cover = _searched(problem, forts, spare, deadline, constraints)
        if cover.chosen is None and np.isinf(cover.bound):
            return refused(forts)
        if cover.chosen is None and zero_injection:  # out of time; a plan that counts on none is quickly found
            plain = _Problem(network, constraints, False).solve(forts, spare, _FALLBACK_S)
            cover = cover._replace(chosen=plain.chosen)
        chosen = np.isfinite(problem.costs) if cover.chosen is None else cover.chosen
        constraints.progress("Confirming with the estimator", 0.5)
        points = problem.points(chosen)
        if not (weak := unobserved(network, [*constraints.existing, *points], zero_injection)):
            break
        # The laws can reach a node on paper and fix it too loosely. Such a node is then read outright.
        forts += [np.array([node]) for node in np.flatnonzero(np.isin(network.node_names, weak))]
    else:
        return refused([np.flatnonzero(np.isin(network.node_names, weak))])
    cost, count = float(problem.costs[chosen].sum()), problem.in_place(chosen).sum(axis=1)[problem.topology.live]
    figures = {
        "gap": gap(cost, cover.bound),
        "existing": [name for name, is_new in zip(network.bus_names, problem.is_new, strict=True) if not is_new],
        "nodes": {
            "live": count.size,
            "read_before": int(np.count_nonzero(problem.standing.sum(axis=1)[problem.topology.live])),
        }
        | {"read": int(np.count_nonzero(count)), "read_twice": int(np.count_nonzero(count > 1))},
    }
    buses = np.flatnonzero(chosen).tolist()
    status = "time_limit" if figures["gap"] > 1e-5 else "ok"  # type: ignore[operator]
    return Plan(status, [network.bus_names[bus] for bus in buses], buses, points, cost, figures)  # type: ignore[arg-type]


def _searched(problem: _Problem, forts: list[Ints], spare: int, deadline: float, constraints: Constraints) -> Cover:
    """Exact, by adding the forts that a plan leaves weak. If time runs out, a safe but dearer plan stands in."""
    constraints.progress("Solving the binary program", 0)
    if not (spare and problem.laws.nnz):
        return problem.solve(forts, spare, deadline - time.monotonic())
    safe, bound = problem.solve(forts, spare, (deadline - time.monotonic()) / 2, safely=True), 0.0
    while (left_s := deadline - time.monotonic()) > 0:
        constraints.progress("Solving the binary program", 1 - left_s / constraints.time_limit_s)
        cover = problem.solve(forts, spare, left_s)
        bound = max(bound, cover.bound)
        if cover.chosen is None or (safe.chosen is not None and bound >= problem.costs[safe.chosen].sum()):
            break
        if not (spots := problem.weak_spots(cover.chosen, spare)):
            cheaper = safe.chosen is None or problem.costs[cover.chosen].sum() < problem.costs[safe.chosen].sum()
            return Cover(cover.chosen if cheaper else safe.chosen, bound)
        forts += spots
    return Cover(safe.chosen, bound)
