"""Which phase each single-phase customer, service transformer, lateral and voltmeter is really on.

The voltages of a bus's phases wander apart in ways of their own. Voltmeters that are really on another phase have
residuals that follow the difference between that phase and the model's. Meters of each phase's flow can show it too;
for those, every possible move is an unknown of the joint problem.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Bools, Complexes, Floats, Ints, Sparse
from rtse.corrections import phase_name
from rtse.estimation.measurements.kernels import ALONG
from rtse.estimation.measurements.meters import Meters
from rtse.network.corrections import Correction, phase_conductors, phase_nodes
from rtse.network.legs import legs_of
from rtse.network.model import GROUND, Network, Role
from rtse.network.zones import bus_edges
from rtse.telemetry.points import Point, split_at

OTHER_PHASES = 2
TERMS = OTHER_PHASES + 4  # those; a constant, the section's own load, and the whole load; and last, the misfit itself
_KEPT_GROUPS = 0.7
_DEAD_PU = 0.1
_DECISIVE = 16.0  # twice the log of the likelihood ratio. Chance reaches it in under one section in 30,000


class Section(NamedTuple):
    """All that hangs on one voltage of a bus that has others."""

    subject: str  # the element by which it hangs; or the id of a voltmeter that is alone
    kind: str
    across: tuple[int, int]  # the nodes of that voltage
    voltmeters: list[int]
    injections: list[int]
    phasors: Sequence[int] = ()  # the meters behind it whose angles go with its phase
    conductor: int = -1  # that of the element on the first of those nodes
    follower: str = ""  # a voltmeter at that bus, which is taken to be the customer's and to move with it


def _other_voltages(network: Network, one: int, other: int) -> list[tuple[int, int]]:
    there, number = phase_nodes(network, one), int(network.node_number[one])
    found = []
    for first in sorted(there.keys() - {number}):
        if other == GROUND or network.node_is_neutral[other]:
            found.append((there[first], other))
        elif (second := (network.node_number[other] + first - number - 1) % 3 + 1) in there and second != first:
            found.append((there[first], there[second]))
    return found[:OTHER_PHASES]


class _Finder:
    def __init__(self, meters: Meters, points: Sequence[Point]) -> None:
        network = self._network = meters.network
        self._points = {m: points[k] for m, k in enumerate(meters.scales.point.tolist()) if points[k].kind == "v"}
        self._meters, self._voltmeters = meters, defaultdict[int, list[int]](list)
        self._phasors = defaultdict[int, list[int]](list)
        for meter in np.flatnonzero(meters.kind[meters.scales.row[:-1]] == ALONG).tolist():
            self._phasors[network.node_bus[meters.node[meter]]].append(meter)
        for meter in self._points:
            self._voltmeters[network.node_bus[meters.node[meter]]].append(meter)
        self._beside, self._injections = defaultdict(list), defaultdict[int, list[int]](list)
        for element, one, other in zip(*(part.tolist() for part in bus_edges(network)), strict=True):
            if network.elements[element].closed.any(axis=1).all():
                self._beside[one].append((element, other))
                self._beside[other].append((element, one))
        for index, e in enumerate(network.elements):
            if e.role != Role.BRANCH:
                self._injections[network.node_bus[e.nodes.max()]].append(index)
        self._taken: set[int] = set()

    def _voltage(self, index: int, terminal: int) -> tuple[int, int] | None:
        """The one voltage that a terminal takes from its bus, if the bus has another."""
        element = self._network.elements[index]
        phases, nodes = phase_conductors(self._network, element, terminal), element.nodes[terminal].tolist()
        if len(phases) != 1 and (element.straight or not len(phases) == len(nodes) == 2):
            return None
        one = nodes.pop(phases[0])
        across = one, nodes[0] if nodes else GROUND
        return across if _other_voltages(self._network, *across) else None

    def _conductor(self, index: int, terminal: int) -> int:
        network = self._network
        return network.conductors.of(index, terminal)[phase_conductors(network, network.elements[index], terminal)[0]]

    def _behind(self, element: int, near: int) -> set[int]:
        """The buses that it alone feeds from this one; none if there is another way to them, or a source."""
        waiting = [bus for index, bus in self._beside[near] if index == element]
        found = set(waiting)
        while waiting:
            bus = waiting.pop()
            if bus == near or any(self._network.elements[k].role == Role.SOURCE for k in self._injections[bus]):
                return set()
            waiting += (beyond := {other for index, other in self._beside[bus] if index != element} - found)
            found |= beyond
        return found

    def _of_branch(self, index: int) -> Iterator[Section]:
        element = self._network.elements[index]
        for terminal in range(min(element.nodes.shape[0], 2)):
            across = self._voltage(index, terminal)
            if across and (buses := sorted(self._behind(index, self._network.node_bus[across[0]]))):
                voltmeters, loads, phasors = (
                    [k for bus in buses for k in at[bus]] for at in (self._voltmeters, self._injections, self._phasors)
                )
                if voltmeters or loads:
                    subject = element.name + f":{terminal + 1}" * (terminal > 0)
                    yield Section(
                        subject, "phase", across, voltmeters, loads, phasors, self._conductor(index, terminal)
                    )

    def _of_customers(self, bus: int) -> Iterator[Section]:
        """A voltmeter that is given only a bus is a customer's if every voltmeter there has one customer to itself."""
        node_of, elements = self._meters.node, self._network.elements
        customers = {k: across for k in self._injections[bus] if elements[k].demand and (across := self._voltage(k, 0))}
        of_bus = [m for m in self._voltmeters[bus] if self._points[m].at.startswith("bus.")]
        nodes, read = [across[0] for across in customers.values()], [node_of[m] for m in of_bus]
        are_paired = all(nodes.count(node) == read.count(node) == 1 for node in read)
        for index, across in customers.items():
            own = [m for m in self._voltmeters[bus] if split_at(self._points[m].at)[0] == elements[index].name]
            paired = [m for m in of_bus if are_paired and node_of[m] == across[0]]
            self._taken.update(own + paired)
            follower = self._points[paired[0]].id if paired else ""
            yield Section(
                elements[index].name, "phase", across, own + paired, [index], (), self._conductor(index, 0), follower
            )

    def sections(self) -> Iterator[Section]:
        meters = self._meters
        for index, element in enumerate(self._network.elements):
            if element.role == Role.BRANCH:
                yield from self._of_branch(index)
        for bus in list(self._injections):
            yield from self._of_customers(bus)
        for meter, point in self._points.items():
            form = meters.link[meters.link_ptr[meters.scales.row[meter]]]
            nodes = meters.select.indices[slice(*meters.select.indptr[form : form + 2])].tolist()
            across = int(meters.node[meter]), next((node for node in nodes if node != meters.node[meter]), GROUND)
            is_free = point.at.startswith("bus.") or len(self._place(point)) > 1
            if meter not in self._taken and point.phase and is_free and _other_voltages(self._network, *across):
                yield Section(point.id, "meter_phase", across, [meter], [])

    def _place(self, point: Point) -> list[int]:
        index = self._network.element_index.get(point.at, self._network.element_index.get(split_at(point.at)[0], 0))
        phases = phase_conductors(self._network, self._network.elements[index], 0)
        return phases if len(phases) > 2 else []


def _membership(members: Sequence[Sequence[int]], count: int) -> Sparse:
    indptr = np.cumsum([0, *map(len, members)])
    indices = np.array([k for own in members for k in own], np.int64)
    return sp.csr_array((np.ones(indices.size), indices, indptr), shape=(len(members), count))


def _evidence(moments: Floats) -> tuple[Floats, Floats, float]:
    """For each other phase, how plainly it would show and how much of the misfit it explains; and that misfit.

    A wrong gain, tap or impedance is allowed for first: only what those cannot explain counts.
    """
    scale, allowed = np.sqrt(np.maximum(moments.diagonal(), 1e-300)), slice(OTHER_PHASES, -1)
    sums = moments / scale / scale[:, None]
    sums -= sums[:, allowed] @ np.linalg.pinv(sums[allowed, allowed], 1e-10) @ sums[allowed]
    sums *= np.outer(scale, scale)
    contrast = sums.diagonal()[:OTHER_PHASES]
    return contrast, 2 * sums[-1, :OTHER_PHASES] - contrast, float(sums[-1, -1])


class Move(NamedTuple):
    """A section, on another voltage of its bus."""

    section: Section
    across: tuple[int, int]
    phase: int

    def turn(self, voltage: Complexes) -> complex:
        """The factor that takes a phasor from the new phase back to the old."""
        old, new = (
            voltage[one] - voltage[other] * (other != GROUND) for one, other in (self.section.across, self.across)
        )
        return complex(old / new) if min(abs(old), abs(new)) > _DEAD_PU else 1

    def corrections(self, evidence: str) -> list[Correction]:
        section, whose = self.section, f"it is {self.section.subject}'s"
        follower = Correction(section.follower, "meter_phase", float(self.phase), 0.0, evidence=whose)
        own = Correction(section.subject, section.kind, float(self.phase), 0.0, evidence=evidence)
        return [own, follower] if section.follower else [own]


def moved_currents(moves: Sequence[Move], voltage: Complexes, current: Complexes) -> Sparse:
    """By node and move, the change in the current that is drawn. A section draws the same power on its new phase."""
    nodes = np.reshape([(*move.section.across, *move.across) for move in moves], (-1, 4)).astype(np.int64)
    before = current[[move.section.conductor for move in moves]]
    after = before * np.conj([move.turn(voltage) for move in moves])
    values, (move, end) = np.column_stack([-before, before, after, -after]), np.nonzero(nodes != GROUND)
    return sp.csr_array((values[move, end], (nodes[move, end], move)), shape=(voltage.size, len(moves)))


class Verdict(NamedTuple):
    moves: list[Correction]  # each gives the phase to move to
    undetermined: list[str]  # the elements whose phase the readings cannot tell


class Sections:
    """`voltmeters` sums over each section's meters. A meter `is_upstream` if it is on a branch of several phases."""

    def __init__(self, meters: Meters, points: Sequence[Point]) -> None:
        network = self._network = meters.network
        self.all = [] if network.balanced else list(_Finder(meters, points).sections())
        self.voltmeters = _membership([section.voltmeters for section in self.all], meters.node.size)
        has_several = [len(phase_conductors(network, element, 0)) > 1 for element in network.elements]
        self.is_upstream: Bools = np.append(has_several, False)[meters.branch]
        legs = legs_of(network)
        of_element = _membership([[k] for k in legs.element.tolist()], len(network.elements))
        self._legs = _membership([s.injections for s in self.all], len(network.elements)) @ of_element.T
        # A voltage that a bus lacks is given as the section's own, which no misfit can follow.
        others = [[*_other_voltages(network, *s.across), s.across, s.across][:OTHER_PHASES] for s in self.all]
        choices = [[s.across, *own] for s, own in zip(self.all, others, strict=True)]
        self._choices: Ints = np.array(choices, np.int64).reshape(-1, 1 + OTHER_PHASES, 2)

    def _move(self, section: Section, across: Sequence[int]) -> Move:
        return Move(section, (int(across[0]), int(across[1])), int(self._network.node_number[across[0]]))

    def possible_moves(self) -> list[Move]:
        """Of the sections that draw current."""
        drawing = (section for section in self.all if section.injections)
        return [self._move(own, across) for own in drawing for across in _other_voltages(self._network, *own.across)]

    def moments(self, voltage: Complexes, drawn_pu: Floats, pull: Floats, information: Floats) -> Floats:
        """One window's part in each section's normal equations.

        `drawn_pu` is by leg. `pull` is the objective's slope, and `information` its curvature, for a common gain on
        each section's voltmeters.
        """
        landed = np.append(voltage, 0)[self._choices]
        size_pu, terms = np.abs(landed[..., 0] - landed[..., 1]), np.ones((len(self.all), TERMS))
        is_live = (size_pu > _DEAD_PU) & (size_pu[:, :1] > _DEAD_PU)
        terms[:, :OTHER_PHASES] = np.where(is_live, size_pu / np.maximum(size_pu[:, :1], _DEAD_PU) - 1, 0)[:, 1:]
        terms[:, -3], terms[:, -2] = self._legs @ drawn_pu, drawn_pu.sum()
        terms[:, -1] = pull / np.maximum(information, 1e-9)
        return information[:, None, None] * terms[:, :, None] * terms[:, None, :]

    def judge(self, moments: Floats, windows: int) -> Verdict:
        """`moments` are by group and section. A move must hold without the groups that fit worst, too."""
        moves, undetermined, moved = [], [], set[int]()
        for k in sorted(range(len(self.all)), key=lambda k: -len(self.all[k].voltmeters)):
            section, exists = self.all[k], self._choices[k, 1:, 0] != self.all[k].across[0]
            contrast, fall, misfit = _evidence(moments[:, k].sum(axis=0))
            best = int(np.where(exists, fall, -np.inf).argmax())
            noise = max((misfit - max(fall[best], 0)) / windows, 1)
            if fall[best] > _DECISIVE * noise and moved.isdisjoint(section.voltmeters):
                kept = np.argsort(moments[:, k, -1, -1])[: math.ceil(len(moments) * _KEPT_GROUPS)]
                if _evidence(moments[kept, k].sum(axis=0))[1][best] > 0:
                    moved.update(section.voltmeters)
                    move = self._move(section, self._choices[k, 1 + best].tolist())
                    moves += move.corrections(self._in_words(move, np.sqrt(fall[best] / noise)))
            elif section.kind == "phase" and contrast[exists].min() < _DECISIVE * noise:
                undetermined.append(section.subject)
        return Verdict(moves, undetermined)

    def _in_words(self, move: Move, sigmas: float) -> str:
        section, count = move.section, len(move.section.voltmeters)
        whose = "its readings follow" if section.kind != "phase" else "its voltmeter follows"
        whose = f"its {count} voltmeters follow" if count > 1 else whose
        old = phase_name(self._network.node_number[section.across[0]])
        return f"{whose} phase {phase_name(move.phase)}, and not {old}, by {sigmas:.0f} sigmas"
