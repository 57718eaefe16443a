"""The cheapest power-quality meters that see the sags and swells of every fault point."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Bools, Floats, Ints
from rtse.errors import bad_input
from rtse.network.geometry import hops_from
from rtse.network.model import Network
from rtse.network.topology import Topology
from rtse.placement.covering import cheapest, gap
from rtse.placement.plans import Constraints, Device, Plan
from rtse.placement.reach import USUAL_OHMS, Events, Reach, Resistances
from rtse.placement.refinement import SagErrors
from rtse.quality.sags.meters import Voltmeters
from rtse.telemetry.points import Point

_RARE = 0.05  # of a point's sags: swells that are rarer there need no meter
_SWELL_WORTH = 0.25  # of a sag, between plans that cover alike
_MOVES = 8  # tried beyond the additions; each estimates all the trial faults
_BETTER = 0.98  # a smaller fall in the error may be the luck of these faults


@dataclass(frozen=True)
class Request:
    topologies: Sequence[tuple[float, Topology]]
    ohms: Resistances = USUAL_OHMS
    probability: float = 0.95
    most: int | None = None  # new meters
    refine: bool = False


class _Coverage:
    """A row of `covers` for each fault point and kind. Sites are numbered as in `Reach`."""

    def __init__(self, reach: Reach, probability: float) -> None:
        self._kinds, self.sites = (reach.sags, reach.swells), reach.sites.size
        rows, points, often = (
            [],
            [],
            np.bincount(reach.sags.point, reach.sags.weight, reach.swells.point.max(initial=0) + 1),
        )
        for events in self._kinds:
            order = np.argsort(events.point, kind="stable")
            for own in np.split(order, np.flatnonzero(np.diff(events.point[order])) + 1) if order.size else ():
                if events.weight[own].sum() >= _RARE * often[point := events.point[own[0]]] * (events is reach.swells):
                    share = events.weight[own] @ np.unpackbits(events.seen[own], axis=1, count=self.sites)
                    # Where no single site sees that much, the best are held to what they can.
                    rows.append(
                        sp.csr_array(
                            (share >= min(probability * events.weight[own].sum(), share.max()) * (1 - 1e-9))[None]
                        )
                    )
                    points.append(point)
        if not rows:
            raise bad_input("none of these faults makes a sag or swell", "Give lower resistances with --fault-ohm")
        self.covers, self.point = sp.vstack(rows, "csc").astype(float), np.array(points)

    def uncovered(self, chosen: Sequence[int]) -> Bools:
        return self.covers[:, list(chosen)].sum(axis=1) == 0  # type: ignore[no-any-return]

    def _missed(self, events: Events, chosen: Sequence[int]) -> Bools:
        return ~events.by(np.array(chosen, np.int64)).any(axis=1)  # type: ignore[return-value]

    def figures(self, chosen: Sequence[int]) -> dict[str, float | None]:
        seen = [
            1 - e.weight[self._missed(e, chosen)].sum() / e.weight.sum() if e.weight.size else None for e in self._kinds
        ]
        covered = 1 - np.unique(self.point[self.uncovered(chosen)]).size / np.unique(self.point).size
        return {"sags_seen": seen[0], "swells_seen": seen[1], "points_covered": covered}

    def gains(self, chosen: Sequence[int]) -> Floats:
        """In the weight of the events that are seen, from each further site."""
        sags, swells = (events.mass(self._missed(events, chosen), self.sites) for events in self._kinds)
        return sags + _SWELL_WORTH * swells

    def stand_ins(self, chosen: list[int], leaving: int, costs: Floats) -> Bools:
        """The sites that cost no more than this one, and cover every point that it alone does."""
        rest = [site for site in chosen if site != leaving]
        lost = self.uncovered(rest) & ~self.uncovered(chosen)
        return (lost @ self.covers == lost.sum()) & (costs <= costs[leaving]) & ~np.isin(np.arange(self.sites), rest)  # type: ignore[no-any-return]


def _exchanged(coverage: _Coverage, fixed: list[int], new: list[int], costs: Floats, keep_cover: bool) -> list[int]:
    """Each meter in turn moves to where it sees the most, until none does."""
    unmoved = 0
    while unmoved < len(new):
        leaving, *new = new
        gains = coverage.gains([*fixed, *new])
        free = np.isfinite(costs) & ~np.isin(np.arange(costs.size), [*fixed, *new])
        best = int(
            np.where(
                coverage.stand_ins([*fixed, *new, leaving], leaving, costs) if keep_cover else free, gains, -1
            ).argmax()
        )
        moved = gains[best] > gains[leaving] + 1e-12
        new, unmoved = [*new, best if moved else leaving], 1 if moved else unmoved + 1
    return new


def _filled(
    coverage: _Coverage,
    fixed: list[int],
    new: list[int],
    count: int,
    costs: Floats,
    apart: Callable[[list[int]], Floats],
) -> list[int]:
    """By what each adds for its cost. Where none adds anything, by its distance from the rest."""
    while len(new) < count and (free := np.setdiff1d(np.flatnonzero(np.isfinite(costs)), [*fixed, *new])).size:
        worth = (coverage.gains([*fixed, *new]) + 1e-9 * apart([*fixed, *new])) / np.maximum(costs, 1e-9)
        new = [*new, int(free[worth[free].argmax()])]
    return new


def _refined(
    errors: SagErrors,
    coverage: _Coverage,
    by_site: Callable[[Floats], Floats],
    fixed: list[int],
    new: list[int],
    costs: Floats,
    most: int,
    constraints: Constraints,
) -> tuple[list[int], dict[str, float]]:
    """The site with the largest error gets a meter: a further one, or one whose work it can take over."""
    error_pu = errors.by_node_pu([*fixed, *new])
    before_pu, tried, rounds = error_pu.mean(), [*fixed], _MOVES + max(most - len(new), 0)
    for done in range(rounds):
        constraints.progress("Cutting the sag estimator's error", done / rounds)
        worst, plans = np.where(np.isin(np.arange(costs.size), [*tried, *new]), 0, by_site(error_pu)), []
        if len(new) < most:
            plans = [(worst * np.isfinite(costs), new)]
        for leaving in new * (not plans):
            rest = [site for site in new if site != leaving]
            gains = coverage.gains([*fixed, *rest])
            plans.append(
                (worst * coverage.stand_ins([*fixed, *new], leaving, costs) * (gains > gains[leaving] - 1e-3), rest)
            )
        worst, rest = max(plans, key=lambda plan: plan[0].max(), default=(0 * worst, new))
        if not worst.any():
            break
        tried.append(int(worst.argmax()))
        if (after_pu := errors.by_node_pu([*fixed, *rest, tried[-1]])).mean() < _BETTER * error_pu.mean():
            new, error_pu = [*rest, tried[-1]], after_pu
    return new, {"before": float(before_pu), "after": float(error_pu.mean())}


def place_pq(network: Network, constraints: Constraints, request: Request) -> Plan:
    rng, standing = np.random.default_rng(constraints.seed), Voltmeters(network, constraints.existing, live=True)
    costs_by_bus = constraints.costs_at(network, np.arange(len(network.bus_names)))
    reach = Reach(request.topologies, request.ohms, rng, constraints.progress)
    coverage, costs, names = (
        _Coverage(reach, request.probability),
        costs_by_bus[reach.sites],
        np.array(network.bus_names)[reach.sites],
    )
    fixed = np.flatnonzero(np.isin(reach.sites, standing.bus)).tolist()
    costs[fixed], fewest = np.inf, math.ceil(1.4 * math.log(max(reach.points, 2)))
    wanting = coverage.uncovered(fixed)
    if request.most is None and (lost := wanting & (coverage.covers @ np.isfinite(costs) == 0)).any():
        cause = "no allowed site sees enough of the events at these fault points; allow more, or give --count"
        return Plan(
            "infeasible",
            uncovered=[reach.name_of(point) for point in np.unique(coverage.point[lost])],
            warnings=[cause],
        )

    def by_site(by_node: Floats) -> Floats:
        return np.bincount(network.node_bus, by_node, len(network.bus_names))[reach.sites].astype(float)

    def apart(chosen: list[int]) -> Floats:
        return hops_from(network, reach.sites[chosen])[reach.sites]

    def points_at(sites: Sequence[int]) -> list[Point]:
        devices = [
            (Device(network, "PQ", bus + 1, "pq", constraints.existing), bus)
            for bus in reach.sites[[k for k in sites if k not in fixed]].tolist()
        ]
        return [point for device, bus in devices for point in device.voltmeters("v_phasor", bus)]

    constraints.progress("Solving the binary program", 0)
    lacking = min(fewest - np.unique(standing.bus).size, int(np.isfinite(costs).sum()))
    rows = sp.vstack([coverage.covers, np.ones((1, costs.size))], "csr")
    cover = cheapest(rows, np.append(wanting, lacking), costs, constraints.time_limit_s, constraints.seed)
    new, warnings, figures = [] if cover.chosen is None else np.flatnonzero(cover.chosen).tolist(), [], dict[str, Any]()
    if covering := cover.chosen is not None and (request.most is None or len(new) <= request.most):
        figures["gap"] = gap(float(costs[new].sum()), cover.bound)
    elif request.most is None:
        return Plan("time_limit", figures={"gap": 1.0}, warnings=["no plan was found in time; raise --time-limit"])
    else:
        cause = f"it takes {len(new)} new meters to cover" if new else "no plan covers"
        warnings.append(f"{cause} every fault point, so these see the most events instead")
        new = _filled(coverage, fixed, [], request.most, costs, apart)
    new = _exchanged(coverage, fixed, new, costs, covering)
    if request.refine:
        errors = SagErrors(reach, request.ohms, lambda sites: [*constraints.existing, *points_at(sites)], rng)
        new, figures["sag_error_pu"] = _refined(
            errors, coverage, by_site, fixed, new, costs, request.most or len(new), constraints
        )
    elif request.most:
        new = _exchanged(coverage, fixed, _filled(coverage, fixed, new, request.most, costs, apart), costs, covering)
    every = [*fixed, *(new := sorted(new))]
    figures |= {
        "existing": names[fixed].tolist(),
        "fault_points": reach.points,
        "fewest_for_sensing": fewest,
        **coverage.figures(every),
    }
    figures["with_one_lost"] = [
        {"site": str(names[k]), **coverage.figures([s for s in every if s != k])} for k in every
    ]
    if (count := len(new) + np.unique(standing.bus).size) < fewest:
        warnings.append(f"{count} meters are few for estimating sags on this network, which calls for {fewest}")
    plan = Plan(
        "ok",
        names[new].tolist(),
        reach.sites[new].tolist(),
        points_at(new),
        float(costs[new].sum()),
        figures,
        warnings=warnings,
    )
    uncovered: Ints = np.unique(coverage.point[coverage.uncovered(every)])
    return replace(
        plan,
        status="time_limit" if figures.get("gap", 0) > 1e-5 else "ok",
        uncovered=[reach.name_of(point) for point in uncovered],
    )
