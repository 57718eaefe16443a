"""The topology processor: from switch statuses and taps to islands, dead nodes and the network's linear laws."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Bools, Ints, Sparse
from rtse.network.model import GROUND, Network, Role
from rtse.numerics.sparse import components, diagonal, selection, stacked, unit_rows, widened

Winding = tuple[int, int]  # element, terminal
Taps = Mapping[Winding, float]  # steps from neutral
_CROWDED = 48  # conductors on one node: beyond it, one row for their sum would fill the factor


@dataclass(frozen=True)
class Island:
    reference: str  # the node at angle zero
    nodes: int


@dataclass(frozen=True)
class Configuration:
    """A topology in the model's own names."""

    open: tuple[str, ...]  # the elements with a conductor open
    taps: Mapping[str, float]  # those that are telemetered or estimated
    islands: tuple[Island, ...]
    deenergized: tuple[str, ...]


class Sensitivities(NamedTuple):
    """How parameters act on the network's laws. Each matrix has a column for each parameter."""

    current: Sparse  # by conductor: what a branch draws beyond what its admittance gives
    load: Sparse  # by node: a current that the model lacks, or has on another node
    emf: Sparse  # by series current: a voltage across a closed switch


class Topology:
    """A network in one configuration.

    The state is a complex vector: node voltages; the currents in switches and other near-zero impedances; the
    currents of injections that share a node with another; subtotals of current at crowded nodes; one
    phasor-frame offset for each island; and whatever `extended` adds. `state_node` gives a node for each up to the
    offsets, and `state_group` says which belong together.
    `voltage`, `current` (one row a conductor) and `injection` are sparse linear forms of it. `laws` @ state = 0, and so
    is `zero_injection_laws` @ state, at the nodes `zero_injection`.

    `supplied` nodes are fed by something that the model lacks. A node in `references` replaces its island's own.
    """

    def __init__(
        self,
        network: Network,
        closed: Bools | None = None,
        taps: Taps | None = None,
        supplied: Sequence[int] = (),
        references: Sequence[int] = (),
    ) -> None:
        self.network, self.supplied = network, np.array(supplied, np.int64)
        wires = network.conductors
        self.closed = wires.closed if closed is None else closed
        self._unextended: Topology | None = None
        self.taps = dict(taps or {})
        self.live, self.island, self.references = energised(network, self.closed, supplied)
        for node in references:
            self.references[self.island[node]] = node
        earthed = wires.node == GROUND
        self.carrying: Bools = self.closed & (earthed | self.live[wires.node])
        landed = np.flatnonzero(self.carrying & ~earthed)
        nodes, count = self.live.size, wires.node.size

        # Kirchhoff's law at a node gives the current of its first injection; any others are unknowns.
        injecting = landed[wires.role[landed] != Role.BRANCH]
        fed_nodes, first = np.unique(wires.node[injecting], return_index=True)
        self.shared: Ints = np.delete(injecting, first)
        series = wires.series_z_pu.shape[0]
        by_branch = _NodeSums(network, landed[wires.role[landed] == Role.BRANCH])
        by_shared = _NodeSums(network, self.shared)
        starts = np.cumsum([nodes, series, self.shared.size, by_branch.node.size, by_shared.node.size]).tolist()
        _, self.first_shared, self.first_subtotal, first_shared_subtotal, self.first_offset = starts
        self.first_level = self.first_parameter = self.size = size = self.first_offset + self.references.size
        series_node = np.maximum.reduceat(wires.node, wires.first[:-1])[wires.series_element]
        parts = [np.arange(nodes), series_node, wires.node[self.shared], by_branch.node, by_shared.node]
        self.state_node: Ints = np.concatenate(parts)
        parts = [network.node_bus, wires.series_element, wires.element[self.shared], by_branch.group, by_shared.group]
        parts.append(np.arange(size - self.first_offset))
        self.state_group: Ints = np.concatenate([len(parts) * part + k for k, part in enumerate(parts)])

        live_nodes = np.flatnonzero(self.live)
        self.voltage = selection(live_nodes, live_nodes, (nodes, size))
        self.landing = selection(landed, wires.node[landed], (count, nodes))
        conductor_voltage = selection(landed, wires.node[landed], (count, size))
        self.y_branch_pu = self._branch_admittance()
        branch_current, laws = self.y_branch_pu @ conductor_voltage, [unit_rows(0, 0, size)]
        self.series_on: Bools = np.ones(0, bool)
        if series:
            self.series_on = abs(wires.series_incidence) @ (~self.carrying).astype(float) == 0
            on, series_current = diagonal(self.series_on), unit_rows(nodes, nodes + series, size)
            through = on @ series_current
            branch_current = branch_current + wires.series_incidence.conj().T @ through
            voltage_law = wires.series_incidence @ conductor_voltage - wires.series_z_pu @ through
            laws.append(on @ voltage_law + series_current - through)
        self.injection, branch_subtotals = by_branch.forms(branch_current, self.first_subtotal)
        shared_current = selection(self.shared, np.arange(self.first_shared, self.first_subtotal), (count, size))
        shared_total, shared_subtotals = by_shared.forms(shared_current, first_shared_subtotal)
        self.subtotals = stacked([laws[0], *branch_subtotals, *shared_subtotals])
        self._by_branch = by_branch
        self._remainder = remainder = selection(injecting[first], fed_nodes, (count, nodes))
        drawn = shared_current - remainder @ (self.injection + shared_total)
        self.current = (branch_current + drawn).tocsr()

        if self.subtotals.shape[0]:
            laws.append(self.subtotals - unit_rows(self.first_subtotal, self.first_offset, size))
        self._unearthed = None if network.balanced else self._unearthed_sums(injecting)
        if self._unearthed is not None:
            laws.append(self._unearthed @ drawn)
        self.laws = stacked(laws)
        fed = _marked(nodes, fed_nodes)
        if self.supplied.size:  # the supply could be at any node of its section
            fed |= ~energised(network, self.closed)[0]
        self.zero_injection: Ints = np.flatnonzero(self.live & ~fed)
        self.zero_injection_laws: Sparse = self.injection[self.zero_injection]

    @property
    def base(self) -> "Topology":
        """Without what `extended` added."""
        return self._unextended or self

    def dead_sections(self) -> Ints:
        """By node, a number that the dead nodes of one section share; -1 for a live node."""
        network, wires = self.network, self.network.conductors
        one, other = links_of(network)
        joined = self.closed[one] & self.closed[other] & ~self.live[wires.node[one]] & ~self.live[wires.node[other]]
        part = components(
            len(network.bus_names), *(network.node_bus[wires.node[ends[joined]]] for ends in (one, other))
        )
        return np.where(self.live, -1, part[network.node_bus])

    def with_settings(self, closed: Bools, taps: Taps) -> "Topology":
        """With other taps, and other statuses that energise the same nodes."""
        return Topology(self.network, closed, taps, self.supplied.tolist(), self.references.tolist())

    def extended(self, levels: int, sensitivities: Sensitivities | None = None) -> "Topology":
        """The same, with a state for each of so many levels of load, and then for each parameter."""
        longer, count = copy(self), sensitivities.current.shape[1] if sensitivities else 0
        vars(longer).pop("quantities", None)
        longer._unextended = self
        longer.first_parameter = self.size + levels
        longer.size = size = longer.first_parameter + count
        longer.state_group = np.append(self.state_group, self.state_group.max() + 1 + np.arange(levels + count))
        for name in ("voltage", "current", "injection", "subtotals", "laws", "zero_injection_laws"):
            setattr(longer, name, widened(getattr(self, name), size))
        if sensitivities is None or not count:
            return longer
        wires = self.network.conductors
        current, load, emf = (widened(part, size, longer.first_parameter) for part in sensitivities)
        injection, subtotals = self._by_branch.sums(current)
        if (opened := np.flatnonzero(~self.closed & (wires.node != GROUND) & self.live[wires.node])).size:
            injection = injection + selection(wires.node[opened], opened, self.landing.shape[::-1]) @ current
        drawn = -(self._remainder @ (injection + load))
        shared_subtotals = self.subtotals.shape[0] - subtotals.shape[0]
        laws = [emf, subtotals, sp.csr_array((shared_subtotals, size))]
        longer.laws += stacked(laws if self._unearthed is None else [*laws, self._unearthed @ drawn])
        longer.current += current + drawn
        longer.injection += injection
        longer.zero_injection_laws += (injection + load)[self.zero_injection]
        return longer

    def _branch_admittance(self) -> Sparse:
        """The branches' primitive admittances, at these taps and with no current in open or dead conductors."""
        network, wires = self.network, self.network.conductors
        y_pu = wires.y_pu
        if self.taps:
            scale, stepped_pu = np.ones(wires.node.size), np.zeros(wires.node.size, complex)
            for (element, terminal), position in self.taps.items():
                changer = network.elements[element].taps[terminal]
                if changer.shunt_pu:
                    scale[wires.of(element)], stepped_pu[wires.of(element)] = 0, changer.admittance_pu(position)
                else:
                    scale[wires.of(element, terminal)] = changer.ratio(changer.position) / changer.ratio(position)
            tapped = diagonal(np.isin(wires.element, [element for element, _ in self.taps]))
            untapped = tapped @ wires.y_untapped_pu
            y_pu = diagonal(scale) @ (y_pu - untapped) @ diagonal(scale) + untapped
            if stepped_pu.any():
                y_pu = y_pu + diagonal(stepped_pu)

        branch = wires.role == Role.BRANCH
        working = _marked(len(network.elements), wires.element[self.carrying & (wires.node != GROUND)])[wires.element]
        kept, result = branch & working & self.carrying, y_pu.copy()
        result.data *= np.repeat(kept, np.diff(result.indptr)) & kept[result.indices]
        result.eliminate_zeros()
        rows, columns, values = [], [], []
        for element in np.setdiff1d(wires.element[branch & working & ~self.carrying], wires.series_element):
            span = wires.of(element)
            block = y_pu[span.start : span.stop, span.start : span.stop].toarray()
            on = self.carrying[span]
            floating = np.linalg.pinv(block[~on][:, ~on], rcond=1e-13)
            values.append((block[on][:, ~on] @ floating @ block[~on][:, on]).ravel())
            ends = span.start + np.flatnonzero(on)
            rows.append(np.repeat(ends, ends.size))
            columns.append(np.tile(ends, ends.size))
        if values:
            entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
            result = result - sp.csr_array(entries, shape=result.shape)
        return result.tocsr()

    def _unearthed_sums(self, injecting: Ints) -> Sparse:
        """One row for each injection with no path to earth, such as a delta load: its currents sum to zero."""
        wires = self.network.conductors
        earthed = wires.element[self.closed & (wires.node == GROUND)]
        floating = injecting[~np.isin(wires.element[injecting], earthed)]
        elements, row = np.unique(wires.element[floating], return_inverse=True)
        return selection(row, floating, (elements.size, wires.node.size))

    @cached_property
    def quantities(self) -> Sparse:
        """What meters are made of: node voltages, then conductor currents, then node injections."""
        return stacked([self.voltage, self.current, self.injection])

    @cached_property
    def configuration(self) -> Configuration:
        network = self.network
        names, opened = np.array(network.node_names, object), np.unique(network.conductors.element[~self.closed])
        sizes = np.bincount(self.island[self.live]).tolist()
        return Configuration(
            open=tuple(network.element_names[opened]),
            taps={f"{network.element_names[e]}:{end + 1}": at for (e, end), at in sorted(self.taps.items())},
            islands=tuple(Island(name, size) for name, size in zip(names[self.references], sizes, strict=True)),
            deenergized=tuple(names[~self.live]),
        )


def energised(network: Network, closed: Bools, supplied: Sequence[int] = ()) -> tuple[Bools, Ints, Ints]:
    """Which nodes a source reaches, the island of each (-1 if dead), and each island's reference node."""
    wires = network.conductors
    nodes, neutral = network.node_bus.size, network.node_is_neutral
    one, other = links_of(network)
    joined = closed[one] & closed[other]
    one, other = wires.node[one[joined]], wires.node[other[joined]]
    sources = wires.node[closed & (wires.role == Role.SOURCE) & (wires.node != GROUND)]
    sources = np.append(sources, np.array(supplied, np.int64))

    # A neutral that stays connected keeps no phase alive, so phases are traced first, and neutrals from them.
    phases = ~neutral[one] & ~neutral[other]
    part = components(nodes, one[phases], other[phases])
    live = _marked(nodes, part[sources])[part]
    reachable = (live | neutral)[one] & (live | neutral)[other]
    part = components(nodes, one[reachable], other[reachable])
    live = _marked(nodes, part[sources])[part]
    if neutral.any():  # an earthed one that no load joins to the phases still carries what is induced in it
        near = np.flatnonzero(wires.straight & (wires.terminal == 0))
        ends = np.stack([near, near + wires.width[near]])
        to_earth = wires.node[ends[:, closed[ends].all(axis=0) & (wires.node[ends] == GROUND).any(axis=0)]]
        beside = neutral & _marked(len(network.bus_names), network.node_bus[live])[network.node_bus]
        live |= (_marked(nodes, part[beside]) & _marked(nodes, part[to_earth[to_earth != GROUND]]))[part]

    powered = phases & live[one]
    bus_part = components(len(network.bus_names), network.node_bus[one[powered]], network.node_bus[other[powered]])
    part = bus_part[network.node_bus]
    leaders = sources[np.sort(np.unique(part[sources], return_index=True)[1])]
    number = np.zeros(len(network.bus_names), np.int64)  # a bus where only a neutral lives goes with island 0
    number[part[leaders]] = np.arange(leaders.size)
    at_bus = [sources[network.node_bus[sources] == bus] for bus in network.node_bus[leaders]]
    references = np.array([fed[np.argmin(network.node_number[fed])] for fed in at_bus], np.int64)
    return live, np.where(live, number[part], -1), references


class _NodeSums:
    """Adds conductors' currents up by node.

    One equation that ties k neighbours together costs a dense k-by-k block, so a crowded node is summed in about
    sqrt(k) subtotals, each a state of its own.
    """

    def __init__(self, network: Network, conductors: Ints) -> None:
        wires = network.conductors
        conductors = conductors[np.argsort(wires.node[conductors], kind="stable")]
        node = wires.node[conductors]
        crowd = np.bincount(node)[node]
        part = (np.arange(node.size) - np.searchsorted(node, node)) // np.ceil(np.sqrt(crowd)).astype(np.int64)
        crowded = crowd > _CROWDED
        keys, subtotal = np.unique((node * wires.node.size + part)[crowded], return_inverse=True)
        self.node, part = np.divmod(keys, wires.node.size)
        self.group: Ints = network.node_bus[self.node] * wires.node.size + part
        self._direct = selection(node[~crowded], conductors[~crowded], (network.node_bus.size, wires.node.size))
        self._subtotal = subtotal, conductors[crowded], (keys.size, wires.node.size)

    def sums(self, current: Sparse) -> tuple[Sparse, Sparse]:
        """What goes straight into each node's total, and what goes into each subtotal."""
        return self._direct @ current, selection(*self._subtotal) @ current

    def forms(self, current: Sparse, first_state: int) -> tuple[Sparse, list[Sparse]]:
        """The total at each node, and what each subtotal state stands for, if there are any."""
        totals = self._direct @ current
        if not self.node.size:
            return totals, []
        totals = totals + selection(self.node, first_state + np.arange(self.node.size), totals.shape)
        return totals, [selection(*self._subtotal) @ current]


def _marked(count: int, which: Ints) -> Bools:
    marked = np.zeros(count, bool)
    marked[which] = True
    return marked


@lru_cache(maxsize=8)
def links_of(network: Network) -> tuple[Ints, Ints]:
    """Pairs of conductors of one element that carry voltage from one to the other."""
    wires = network.conductors
    near = np.flatnonzero(wires.straight & (wires.terminal == 0))
    y = abs(wires.y_pu).tocoo()
    own = abs(wires.y_pu.diagonal())
    # A load between phases back-feeds an open one, just as a winding does.
    coupled = (
        ~wires.straight[y.row]
        & (wires.role[y.row] != Role.SOURCE)
        & (y.data > 1e-6 * np.minimum(own[y.row], own[y.col]))
    )
    one = np.concatenate([near, y.row[coupled]])
    other = np.concatenate([near + wires.width[near], y.col[coupled]])
    landed = (wires.node[one] != GROUND) & (wires.node[other] != GROUND)
    return one[landed], other[landed]
