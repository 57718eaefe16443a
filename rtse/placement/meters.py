"""The feeder meters that most lower the voltages' summed standard deviation. Each reads V, P and Q on one line."""

import time
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rtse.arrays import Floats, Ints
from rtse.errors import bad_input
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.measurements.places import phase_of
from rtse.estimation.options import Options
from rtse.network.earthing import service_voltages
from rtse.network.geometry import distances
from rtse.network.model import GROUND, Network, Role
from rtse.network.start import cold_state
from rtse.network.topology import Topology
from rtse.placement.deviations import Deviations
from rtse.placement.mvmo import mvmo
from rtse.placement.plans import Constraints, Device, Plan
from rtse.telemetry.points import Point

Search = Literal["exchange", "mvmo"]
_SCORED = 150  # so many candidates are all scored exactly; of more, the most promising
_SHORTLIST = 24  # the most promising sites, which alone are evaluated in full


@dataclass(frozen=True)
class Accuracy:
    voltage_pu: float = 0.002
    power_share: float = 0.02  # of the line's nominal flow
    load_sigma: float = 0.2


class CandidateLines:
    """A candidate for each live line, at its end nearer the source. With no meter given, one is at the head."""

    def __init__(self, network: Network, constraints: Constraints, accuracy: Accuracy) -> None:
        topology, wires = Topology(network), network.conductors
        self.network, self._terms, self._accuracy, self._topology = network, constraints, accuracy, topology
        self._flow_pu, distance = np.abs(topology.current @ cold_state(topology)), distances(topology)[0]
        analogue = Meters(network, constraints.existing, np.inf)
        sources = np.unique(wires.element[(wires.role == Role.SOURCE) & topology.carrying & (wires.node != GROUND)])
        self.head = [] if analogue.node.size else [point for k in sources.tolist() for point in self._points(k, 0)]
        lines = np.unique(wires.element[wires.straight])
        whole = np.bincount(wires.element, ~topology.carrying | (wires.node == GROUND) & (wires.width == 1)) == 0
        lines = lines[whole[lines] & ~analogue.on_branch[lines]]
        ends = network.node_bus[np.reshape([network.elements[k].nodes.max(axis=1) for k in lines], (-1, 2)).astype(int)]
        end = (distance[ends[:, 1]] < distance[ends[:, 0]]).astype(int)
        buses = ends[np.arange(lines.size), end]
        costs = constraints.costs_at(network, buses, lines)
        allowed = np.isfinite(costs) & (ends[:, 0] != ends[:, 1])
        if not allowed.any():
            raise bad_input("there is no line left to meter", "Forbid fewer sites")
        self.lines: Ints = lines[allowed]
        self.buses, self.costs = buses[allowed], costs[allowed]
        self.candidates = [
            self._points(k, own) for k, own in zip(self.lines.tolist(), end[allowed].tolist(), strict=True)
        ]
        self.watched = [
            Point(f"{a} {b}", "v", f"bus.{network.bus_names[network.node_bus[a]]}", phase, unit="pu")
            for a, b, nominal_pu in zip(*service_voltages(network), strict=True)
            if topology.live[a]
            for phase in [phase_of(network, a) + (phase_of(network, b) if nominal_pu > 1 else "")]
        ]
        self.options = Options(load_sigma=accuracy.load_sigma, keep_bad_data=True)
        self.deviations = Deviations(
            topology, [*constraints.existing, *self.head], self.candidates, self.watched, self.options
        )

    def _points(self, element: int, end: int) -> list[Point]:
        network, wires, accuracy = self.network, self.network.conductors, self._accuracy
        device, at = (
            Device(network, "M", element + 1, "scada", self._terms.existing),
            f"{network.element_names[element]}:{end + 1}",
        )
        own = [
            k for k in wires.of(element, end) if wires.node[k] != GROUND and not network.node_is_neutral[wires.node[k]]
        ]
        phases = {phase_of(network, wires.node[k]) for k in own}
        voltmeters = device.voltmeters(
            "v", network.node_bus[network.elements[element].nodes[end].max()], accuracy.voltage_pu
        )
        sigma_pu = accuracy.power_share * np.maximum(self._flow_pu[own], network.small_pu)
        powers = [
            device.point(kind, at, wires.node[k], sigma_pu=s)
            for k, s in zip(own, sigma_pu, strict=True)
            for kind in "pq"
        ]
        return [point for point in voltmeters if point.phase in phases or set(point.phase) <= phases] + powers


class _Search:
    def __init__(self, siting: CandidateLines, constraints: Constraints, count: int, budget: float) -> None:
        self._deviations, self._costs, self._terms = siting.deviations, siting.costs, constraints
        self._count, self._budget, self._rng = count, budget, np.random.default_rng(constraints.seed)
        self._deadline, self.timed_out = time.monotonic() + constraints.time_limit_s, False

    def _best_with(self, chosen: list[int], by_cost: bool = False) -> tuple[int, float] | None:
        """The one further meter that the budget allows, and the total with it."""
        open_ = np.setdiff1d(np.flatnonzero(self._costs <= self._budget - self._costs[chosen].sum() + 1e-9), chosen)
        price: Floats = np.maximum(self._costs, 1e-9) if by_cost else np.ones(self._costs.size)
        if open_.size > _SCORED:
            promise = self._deviations.promise(chosen, self._rng, self._terms.progress) / price
            open_ = open_[np.argsort(-promise[open_])[:_SHORTLIST]]
        if not open_.size:
            return None
        totals = self._deviations.totals_with(chosen, open_)
        best = ((self._deviations.total_pu(chosen) - totals) / price[open_]).argmax()
        return int(open_[best]), float(totals[best])

    def _filled(self, chosen: list[int], by_cost: bool) -> list[int]:
        while len(chosen) < self._count and (found := self._best_with(chosen, by_cost)):
            chosen = [*chosen, found[0]]
            self._terms.progress("Adding meters", len(chosen) / self._count)
        return chosen

    def by_exchange(self) -> list[int]:
        """Greedily; then each meter in turn moves to its best place, until none does."""
        starts = [self._filled([], by_cost) for by_cost in dict.fromkeys((False, self._budget < np.inf))]
        chosen = min(starts, key=self._deviations.total_pu)
        total, unmoved = self._deviations.total_pu(chosen), 0
        while unmoved < len(chosen):
            if time.monotonic() > self._deadline:
                self.timed_out = True
                break
            self._terms.progress("Moving meters", unmoved / len(chosen))
            found = self._best_with(chosen[1:])
            if found and found[1] < total * (1 - 1e-7):
                chosen, unmoved = self._filled([*chosen[1:], found[0]], by_cost=False), 1
                total = self._deviations.total_pu(chosen)
            else:
                chosen, unmoved = [*chosen[1:], chosen[0]], unmoved + 1
        return chosen

    def by_mvmo(self, evaluations: int) -> list[int]:
        def affordable(chosen: list[int]) -> list[int]:
            return [k for k, spent in zip(chosen, np.cumsum(self._costs[chosen]), strict=True) if spent <= self._budget]

        def objective(chosen: list[int], done: float) -> float:
            self._terms.progress("Searching", done)
            self.timed_out |= done > 0 and time.monotonic() > self._deadline
            return np.inf if self.timed_out else self._deviations.total_pu(affordable(chosen))

        size = int(min(self._count, self._budget / max(self._costs.min(), 1e-9)))
        return affordable(mvmo(objective, self._costs.size, size, evaluations, self._rng)) if size else []


def searched(
    siting: CandidateLines,
    constraints: Constraints,
    count: int,
    budget: float = np.inf,
    search: Search = "exchange",
    evaluations: int = 500,
) -> Plan:
    """The sites stand in the order of their gains, each given those before it."""
    network, deviations = siting.network, siting.deviations
    searching = _Search(siting, constraints, min(count, siting.lines.size), budget)
    left, chosen = searching.by_exchange() if search == "exchange" else searching.by_mvmo(evaluations), list[int]()
    if not left:
        return Plan(
            "infeasible", warnings=[f"the cheapest site costs {siting.costs.min():g}, which is over the budget"]
        )
    while left:
        chosen.append(left.pop(int(deviations.totals_with(chosen, np.array(left)).argmin())))
    sigmas_pu = [deviations.sigmas_pu(chosen[:k]) for k in range(len(chosen) + 1)]
    sites, before_pu = network.element_names[siting.lines[chosen]].tolist(), sigmas_pu[0].sum()
    steps = [
        {
            "site": site,
            "sum_sigma_pu": float(own.sum()),
            "worst_sigma_pu": float(own.max()),
            "fall": float(1 - own.sum() / before_pu),
        }
        for site, own in zip([None, *sites], sigmas_pu, strict=True)
    ]
    warnings = ["no meter was given, so one at the head is taken to exist, and is in the points"] * bool(siting.head)
    warnings += ["the search was stopped by its time limit, and a better plan may exist"] * searching.timed_out
    points = [*siting.head, *(point for k in chosen for point in siting.candidates[k])]
    cost, status = float(siting.costs[chosen].sum()), "time_limit" if searching.timed_out else "ok"
    return Plan(status, sites, siting.buses[chosen].tolist(), points, cost, {"steps": steps}, warnings=warnings)  # type: ignore[arg-type]
