"""The network's uncertain parameters, and how each acts on its laws.

A parameter is a departure from the model, and acts in proportion to the voltages and currents of an operating point.
That keeps the laws linear. The error is the product of the departure and the distance from that point.
"""

from collections import Counter
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Bools, Complexes, Floats, Ints, Sparse
from rtse.estimation.measurements.kernels import ALONG
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.measurements.switching import Control, operable_statuses
from rtse.estimation.priors.controls import capacitor_relays, regulated_voltages
from rtse.estimation.priors.kinds import Kind
from rtse.network.earthing import service_voltages
from rtse.network.legs import legs_of
from rtse.network.model import GROUND, Role
from rtse.network.taps import TapChanger
from rtse.network.topology import Sensitivities, Topology, Winding
from rtse.numerics.sparse import diagonal

_MOST_TYPES = 4  # a factor that lines share adds a column to most fronts, so only the commonest types get one
_FEWEST_OF_A_TYPE = 5  # lines: fewer say no more together than singly
_LEAST_CHARGING = 0.05  # of the network's small power: less is lost in any meter's noise
_SHARED_ANGLE = 0.3  # a factor on r and x alike is likelier than one on their ratio
_USUAL_LEAKAGE = 0.1  # on its own rating, which gives a transformer one where the model does not
_CORE_LOSS = 0.25  # over the magnetising current
_LOAD_LAG = np.exp(-0.32j)  # a power factor of 0.95
_LOAD_ACROSS = 0.4  # the doubt in that power factor


class OperatingPoint(NamedTuple):
    voltage: Complexes  # by node
    current: Complexes  # by conductor

    @classmethod
    def at(cls, topology: Topology, state: Complexes) -> "OperatingPoint":
        return cls(topology.voltage @ state, topology.current @ state)


class Parameters:
    """One entry a parameter, in an order that holds for every topology.

    `element` and `node` say where one is, or are -1. `shape` multiplies its class's sigma, for its real and its
    imaginary part; the second is 0 for a real parameter.
    """

    def __init__(self, meters: Meters) -> None:
        self.network, self._meters = meters.network, meters
        self._parts: list[tuple[Kind, Ints, Ints, Floats]] = []
        self._count = 0
        self._shared: list[tuple[str, Ints, Ints]] = []  # a conductor's quantity, the conductors, and their parameters
        self.statuses = operable_statuses(meters.network, meters.switching)
        self._add_branches()
        self._add_taps()
        self._add_shunts_and_switches()
        self._add_devices()
        self._add_missing_loads()
        self.class_of = np.concatenate([np.full(part[1].size, part[0]) for part in self._parts])
        self.element, self.node, self.shape = (np.concatenate([part[k] for part in self._parts]) for k in (1, 2, 3))
        self.is_complex: Bools = self.shape[:, 1] > 0

    def _add(self, kind: Kind, element: Ints | None, node: Ints | None = None, shape: object = (1, 0)) -> Ints:
        count = len(element if element is not None else node if node is not None else [0])
        element, node = (np.full(count, -1) if place is None else place for place in (element, node))
        self._parts.append((kind, element, node, np.broadcast_to(np.asarray(shape, float), (count, 2))))
        self._count += count
        return np.arange(self._count - count, self._count)

    def _scales(self, quantity: str, elements: Ints, parameters: Ints | int) -> None:
        """Let these parameters multiply a quantity of all the conductors of these elements."""
        of_element = np.full(len(self.network.elements), -1)
        of_element[elements] = parameters
        by_conductor = of_element[self.network.conductors.element]
        self._shared.append((quantity, np.flatnonzero(by_conductor >= 0), by_conductor[by_conductor >= 0]))

    def _add_branches(self) -> None:
        network, wires = self.network, self.network.conductors
        first, own = wires.first[:-1], wires.y_pu.diagonal()
        bus = np.where(wires.node == GROUND, -1, network.node_bus[wires.node])
        highest = np.maximum.reduceat(bus, first)
        self._spans = np.minimum.reduceat(np.where(bus < 0, bus.max(), bus), first) < highest
        passive = self._spans & (wires.role[first] == Role.BRANCH) & (own[first] != 0)
        passive[wires.series_element] = False
        has_taps = np.array([bool(element.taps) for element in network.elements])
        self._other_end = np.arange(own.size) + wires.straight * wires.width * (1 - 2 * wires.terminal)
        far = self._other_end[first]
        level_kv = network.bus_base_kv[bus[first]]
        is_line = wires.straight[first] & ~has_taps & (np.abs(own[first] - own[far]) <= 1e-6 * np.abs(own[first]))
        is_line &= np.abs(level_kv - network.bus_base_kv[bus[far]]) <= 0.2 * level_kv
        lines, transformers = np.flatnonzero(passive & is_line), np.flatnonzero(passive & ~is_line)
        self._is_line = is_line[wires.element]

        for kind, members in ((Kind.LINE, lines), (Kind.TRANSFORMER, transformers)):
            # r and x are each off by the class's sigma. This is what that does to the impedance's size and angle.
            cos, sin = (np.abs(part(np.angle(own[first[members]]))) for part in (np.cos, np.sin))
            shape = np.column_stack([np.hypot(cos**2, sin**2), np.maximum(np.sqrt(2) * cos * sin, 0.01)])
            self._scales("through", members, self._add(kind, members, shape=shape))
        if lines.size > 1:
            self._scales("through", lines, self._add(Kind.ALL_LINES, None, shape=(1, _SHARED_ANGLE))[0])
        # The lines of one type have the same voltage, number of conductors and, on a feeder, ratio of x to r.
        angle = np.angle(own[first[lines]]).round(2) * (not network.balanced)
        types = np.unique(np.stack([level_kv[lines], wires.width[first[lines]], angle]), axis=1, return_inverse=True)[1]
        count = Counter(types.ravel().tolist())
        ohms = np.maximum(level_kv[lines], 1e-3) ** 2 / np.abs(own[first[lines]])
        by_ohms = np.argsort(-np.bincount(types.ravel(), ohms)).tolist()
        common = [k for k in by_ohms if _FEWEST_OF_A_TYPE <= count[k] < lines.size]
        for alike in (lines[types.ravel() == k] for k in common[:_MOST_TYPES]):
            self._scales("through", alike, self._add(Kind.LINE_TYPE, alike[:1], shape=(1, _SHARED_ANGLE))[0])

        charging_pu = np.add.reduceat(np.abs(wires.y_pu.sum(axis=1)), first)
        if (charged := lines[charging_pu[lines] > _LEAST_CHARGING * network.small_pu]).size:
            self._scales("charging", charged, self._add(Kind.CHARGING, charged))
            self._scales("charging", lines, self._add(Kind.ALL_CHARGING, None)[0])
        self._add_magnetising(
            np.array([k for k in transformers.tolist() if not network.elements[k].is_regulator], np.int64)
        )

    def _add_magnetising(self, transformers: Ints) -> None:
        """A winding's own block of the admittance has the pattern of its connection, wye or delta."""
        network, wires = self.network, self.network.conductors
        first, y = wires.first[transformers], wires.y_pu.tocoo()
        rated_pu = np.array([network.elements[k].rating_mva for k in transformers]) / network.base_mva
        self._rated_pu = np.zeros(len(network.elements))
        self._rated_pu[transformers] = np.where(
            rated_pu > 0, rated_pu, _USUAL_LEAKAGE * np.abs(wires.y_pu.diagonal()[first])
        )
        own = (self._rated_pu[wires.element[y.row]] > 0) & (wires.terminal[y.row] == wires.terminal[y.col])
        self._y_windings: Sparse = sp.csr_array((y.data[own], (y.row[own], y.col[own])), y.shape)
        self._scales("magnetising", transformers, self._add(Kind.MAGNETISING, transformers, shape=(1, _CORE_LOSS)))
        if transformers.size > 1:
            self._scales("magnetising", transformers, self._add(Kind.ALL_MAGNETISING, None, shape=(1, _CORE_LOSS))[0])
            # Programs differ in which winding they put it on, and that moves the voltage by as much as a meter's error.
            self._scales("side", transformers, self._add(Kind.ALL_MAGNETISING, None)[0])

    def _add_taps(self) -> None:
        """The windings that have a tap point or a regulator, and the first of each other transformer."""
        elements = self.network.elements
        declared = {c.winding: c for c in reversed(self._meters.switching.controls) if c.winding}
        regulated = [(k, next(iter(e.taps))) for k, e in enumerate(elements) if e.is_regulator]
        moving = dict.fromkeys([*reversed(declared), *regulated])
        taken = {element for element, _ in moving}
        fixed = [(k, min(e.taps)) for k, e in enumerate(elements) if e.taps and self._spans[k] and k not in taken]
        windings = [*moving, *fixed]
        ids = self._add(Kind.OFF_LOAD_TAP, np.array([k for k, _ in windings], np.int64)).tolist()
        self.winding: dict[int, Winding] = dict(zip(ids, windings, strict=True))
        self.tap_point: dict[int, Control] = {k: declared[w] for k, w in self.winding.items() if w in declared}
        self.on_load: list[int] = ids[: len(moving)]
        of_winding = dict(zip(windings, ids, strict=True))
        self.regulated: list[int] = [of_winding.get(w, -1) for w in regulated_voltages(self.network).windings]
        self._stepped = [k for k, (element, _) in self.winding.items() if not self._spans[element]]  # switched shunts
        spans = [self.network.conductors.of(*winding) if self._spans[winding[0]] else () for winding in windings]
        self._tapped = np.array([k for span in spans for k in span], np.int64), np.repeat(ids, [len(s) for s in spans])

    def _add_shunts_and_switches(self) -> None:
        wires = self.network.conductors
        is_shunt = ~self._spans & (wires.role[wires.first[:-1]] == Role.BRANCH)
        is_shunt[wires.series_element] = False
        shunts, relays = np.flatnonzero(is_shunt), capacitor_relays(self.network)
        ids = self._add(Kind.SHUNT, shunts)
        self._scales("if closed", shunts, ids)
        self.switched = {k: relays[e] for k, e in zip(ids.tolist(), shunts.tolist(), strict=True) if e in relays}
        operable = np.unique(np.array([control.element for control in self.statuses], np.int64))
        others = operable[self._spans[operable] & ~np.isin(operable, wires.series_element)]
        others = others[wires.role[wires.first[others]] == Role.BRANCH]
        self._scales("if closed", others, self._add(Kind.STATUS, others, shape=(1, 1)))
        rows = np.flatnonzero(np.isin(wires.series_element, operable))
        self._switch_rows = rows, self._add(Kind.STATUS, wires.series_element[rows], shape=(1, 1))

    def _add_devices(self) -> None:
        """A points table names no devices, so the phasors at one bus stand for one."""
        meters = self._meters
        phasors = np.flatnonzero(meters.kind[meters.scales.row[:-1]] == ALONG)
        _, first, device = np.unique(
            self.network.node_bus[meters.node[phasors]], return_index=True, return_inverse=True
        )
        self.angle_of_meter = np.full(meters.node.size, -1)
        self.angle_of_meter[phasors] = self._add(Kind.DEVICE_ANGLE, None, meters.node[phasors[first]])[device]

    def _add_missing_loads(self) -> None:
        """One across each service voltage that the model gives no load, or only one that can be switched off."""
        network, wires, legs = self.network, self.network.conductors, legs_of(self.network)
        lasting = (
            (wires.role != Role.BRANCH) & wires.closed & ~np.isin(wires.element, [c.element for c in self.statuses])
        )
        one, other, _ = service_voltages(network)
        empty = ~np.isin(one, wires.node[lasting])
        load_pu = np.abs(legs.nominal_pu[(legs.kind == "load") & (legs.nominal_pu != 0)])
        load_pu = load_pu if load_pu.size else np.array([network.small_pu])
        self.typical_load_pu = float(np.median(load_pu))
        # No one customer, however large, makes small ones likelier to be missing.
        total = np.minimum(load_pu / self.typical_load_pu, load_pu.size / 10).sum() / np.sqrt(max(empty.sum(), 1))
        ids = self._add(Kind.MISSING_LOAD, None, one[empty], (total, _LOAD_ACROSS * total))
        self._loads = one[empty], other[empty], ids

    def load_kw(self, missing_load: complex) -> float:
        """The active power that this value stands for, at nominal voltage."""
        return float(1000 * self.network.base_mva * self.typical_load_pu * (missing_load * _LOAD_LAG).real)

    def changer(self, tap: int) -> TapChanger:
        element, terminal = self.winding[tap]
        return self.network.elements[element].taps[terminal]

    def ratio(self, tap: int, topology: Topology) -> float:
        changer = self.changer(tap)
        return changer.ratio(topology.taps.get(self.winding[tap], changer.position))

    def kinds(self, settings: Floats) -> Ints:
        """Those of a tap and of a capacitor depend on whether this window has a reading of it."""
        kinds = self.class_of.copy()
        for k in self.on_load:
            point = self.tap_point.get(k)
            if point or k in self.regulated:
                kinds[k] = Kind.READ_TAP if point and not np.isnan(point.reading(settings)) else Kind.UNREAD_TAP
        read = {c.element for c in self.statuses if not np.isnan(c.reading(settings))} if self.switched else set()
        kinds[[k for k, relay in self.switched.items() if relay.element not in read]] = Kind.UNREAD_CAPACITOR
        return kinds

    def sensitivities(self, topology: Topology, point: OperatingPoint, chosen: Ints) -> Sensitivities:
        """Of the `chosen` parameters, in that order."""
        wires, column = self.network.conductors, np.full(self._count, -1)
        column[chosen] = np.arange(chosen.size)
        voltage = np.append(point.voltage * topology.live, 0)  # GROUND indexes the last entry
        landed, current = voltage[wires.node], point.current * topology.carrying
        whole = np.logical_and.reduceat(topology.carrying, wires.first[:-1])[wires.element]
        charging = (current + current[self._other_end]) / 2 * (self._is_line & whole)
        first, second = (self._magnetising(landed * whole * (wires.terminal == winding)) for winding in (0, 1))
        quantities = {
            "through": charging - current,  # a larger impedance passes less
            "charging": charging,
            "magnetising": (first + second) / 2,
            "side": (first - second) / 2,
            "if closed": np.where(whole & self._spans[wires.element], current, wires.y_pu @ landed),
        }

        def matrix(rows: Ints, parameters: Ints, values: np.ndarray, height: int) -> Sparse:
            kept = (column[parameters] >= 0) & (values != 0) & (rows != GROUND)
            return sp.csr_array((values[kept], (rows[kept], column[parameters[kept]])), shape=(height, chosen.size))

        entries = [
            (conductors, parameters, quantities[name][conductors]) for name, conductors, parameters in self._shared
        ]
        # A winding's voltage and its current are both divided by its ratio.
        tapped, parameters = self._tapped[0], self._tapped[1].astype(np.int64)
        entries.append((tapped, parameters, -current[tapped]))
        stepped, slope_pu = wires.first[self.element[self._stepped]], [self._slope(k, topology) for k in self._stepped]
        entries.append((stepped, np.array(self._stepped, np.int64), (landed * topology.carrying)[stepped] * slope_pu))
        conductors, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
        currents = matrix(conductors, columns, values, current.size)
        if (column[parameters] >= 0).any():
            on = diagonal(topology.carrying)
            y_pu = topology.y_branch_pu - on @ wires.y_untapped_pu @ on
            currents = currents - y_pu @ matrix(tapped, parameters, (landed * topology.carrying)[tapped], current.size)

        rows, parameters = self._switch_rows
        closed, series = topology.series_on[rows] + 0j, topology.series_on.size
        if (column[parameters] >= 0).any():
            through_open = matrix(rows, parameters, (1 - closed) * self.typical_load_pu, series)
            currents = currents + wires.series_incidence.conj().T @ through_open

        one, other, ids = self._loads
        drawn = (
            np.exp(1j * np.angle(voltage[one] - voltage[other])) * _LOAD_LAG * self.typical_load_pu * topology.live[one]
        )
        ends, is_empty = np.append(one, other), np.zeros(voltage.size, bool)
        is_empty[topology.zero_injection] = True  # at any other node, the model's own injection takes it up
        loads = matrix(ends, np.tile(ids, 2), np.append(drawn, -drawn) * is_empty[ends], topology.live.size)
        return Sensitivities(currents.tocsr(), loads, matrix(rows, parameters, closed, series))

    def _slope(self, tap: int, topology: Topology) -> complex:
        """What a switched shunt's admittance gains for a share of its made-up ratio."""
        changer, ratio = self.changer(tap), self.ratio(tap, topology)
        ends = changer.lowest, changer.highest
        return ratio * complex(*np.diff([*map(changer.admittance_pu, ends)]) / np.diff([*map(changer.ratio, ends)]))

    def _magnetising(self, voltage: Complexes) -> Complexes:
        """By conductor, the lagging current with which each transformer would draw its rating."""
        wires, current = self.network.conductors, self._y_windings @ voltage
        drawn = np.add.reduceat(voltage.conj() * current, wires.first[:-1])
        scale = np.divide(
            -1j * self._rated_pu, drawn, out=np.zeros_like(drawn), where=np.abs(drawn) > 1e-3 * self._rated_pu
        )
        return current * scale[wires.element]  # type: ignore[no-any-return]

    def rows(self, chosen: Ints) -> tuple[Ints, Ints]:
        """For each prior row of a model with these parameters: its parameter, and 0 or 1 for its part."""
        imaginary = chosen[self.is_complex[chosen]]
        return np.append(chosen, imaginary), np.repeat([0, 1], [chosen.size, imaginary.size])


@lru_cache(maxsize=8)
def parameters_of(meters: Meters) -> Parameters:
    return Parameters(meters)
