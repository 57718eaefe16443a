"""Finding a point's `at` and `phase` in the network."""

from dataclasses import dataclass

from rtse.errors import suggest
from rtse.network.model import GROUND, Network
from rtse.telemetry.points import PHASORS, Point, split_at

_LETTERS = {"a": 1, "b": 2, "c": 3}
POSITIVE_SEQUENCE = "pos"
_TO_NEUTRAL = ("an", "bn", "cn")


@dataclass(frozen=True)
class Place:
    """The nodes that a point can see and, at an element, the conductors that land on them."""

    nodes: list[int]
    conductors: list[int] | None = None
    element: int | None = None
    terminal: int | None = None

    def on(self, network: Network, point: Point, number: int) -> "Place":
        """The part of this place on one node number."""
        chosen = [k for k, node in enumerate(self.nodes) if network.node_number[node] == number]
        if not chosen:
            there = ", ".join(dict.fromkeys(network.node_names[node] for node in self.nodes))
            lacking = "abc"[number - 1] if point.phase.lower() == POSITIVE_SEQUENCE else point.phase
            raise point.error(f"{point.at} has no phase '{lacking}'", f"Its nodes are {there}")
        conductors = self.conductors and [self.conductors[k] for k in chosen]
        return Place([self.nodes[k] for k in chosen], conductors, self.element, self.terminal)


def find_place(network: Network, point: Point) -> Place:
    name, number = split_at(point.at)
    if (whole := point.at.lower().strip()).startswith("bus.") or whole in network.element_index:
        name, number = whole, None
    if name.startswith("bus."):
        if name[4:] not in network.bus_nodes:
            remedy = suggest(
                name[4:], network.bus_names, "Use a bus name from the model, and put the phase in its column"
            )
            raise point.error(f"the network has no bus '{name[4:]}'", remedy)
        return Place(network.bus_nodes[name[4:]])
    if name not in network.element_index:
        remedy = suggest(name, network.element_index, "Write bus.NAME or CLASS.NAME:TERMINAL, in the model's names")
        raise point.error(f"the network has no element '{point.at}'", remedy)
    element = network.element_index[name]
    terminals = range(1, network.elements[element].nodes.shape[0] + 1)
    if number is not None and number not in terminals:
        raise point.error(f"{name} has no terminal {number}", f"Use {' or '.join(map(str, terminals))}")
    terminal = None if number is None else number - 1
    wires = network.conductors
    conductors = [k for k in wires.of(element, terminal) if wires.node[k] != GROUND]
    return Place([int(wires.node[k]) for k in conductors], conductors, element, terminal)


def phase_of(network: Network, node: int) -> str:
    """As a points table writes it."""
    number = int(network.node_number[node])
    return "" if network.balanced else "abc"[number - 1] if number <= 3 else str(number)


def neutral_for(network: Network, point: Point, node: int) -> list[int]:
    """The neutral against which a voltage at this node is read. The list is empty for one that is read to earth."""
    beside = network.bus_nodes[network.bus_names[network.node_bus[node]]] if point.phase.lower() in _TO_NEUTRAL else []
    return [other for other in beside if network.node_is_neutral[other]][:1]


def phase_numbers(network: Network, point: Point) -> tuple[int, ...]:
    """No number for an empty phase, one for a conductor, two for a line-to-line voltage, three for a sequence."""
    phase = point.phase.lower()
    if not phase:
        return ()
    if network.balanced:
        raise point.error(f"a balanced model has no phase '{point.phase}'", "Leave the phase empty")
    if phase.isascii() and phase.isdigit() and len(phase) < 9:
        return (int(phase),)
    if phase == POSITIVE_SEQUENCE and point.kind in PHASORS and point.order == 1:
        return tuple(_LETTERS.values())
    if phase in _TO_NEUTRAL and point.kind in ("v", "v_phasor"):
        return (_LETTERS[phase[0]],)
    if len(phase) == len(set(phase)) <= (2 if point.kind in ("v", "v_phasor") else 1) and set(phase) <= set(_LETTERS):
        return tuple(_LETTERS[letter] for letter in phase)
    raise point.error(
        f"'{point.phase}' is not a phase for kind {point.kind}",
        "Use a, b, c or a node number; for a voltage also ab, bc or ca, and an, bn or cn; "
        f"for a phasor of the fundamental, {POSITIVE_SEQUENCE} for its positive sequence",
    )
