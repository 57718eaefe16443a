"""Statuses and taps: from their readings, and any corrections of them, to the network's configuration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rtse.arrays import Bools, Complexes, Floats
from rtse.errors import each_checked
from rtse.estimation.measurements.places import find_place, phase_numbers
from rtse.lru import LruCache
from rtse.network.model import Network, Role
from rtse.network.topology import Topology, Winding, energised
from rtse.telemetry.points import DISCRETE, Point


@dataclass(frozen=True)
class Control:
    """One status or tap, and what it moves."""

    element: int
    slot: int | None  # its place among the status and tap points, if it has one
    standing: float  # its reading in the model's own solution
    lowest: float
    highest: float
    closes: tuple[int, ...] = ()  # conductors
    opens: tuple[int, ...] = ()
    winding: Winding | None = None

    def reading(self, settings: Floats) -> float:
        return np.nan if self.slot is None else float(settings[self.slot])

    def taken_as(self, settings: Floats) -> float:
        return self.standing if np.isnan(reading := self.reading(settings)) else reading


def _control(network: Network, point: Point, slot: int | None) -> Control:
    place = find_place(network, point)
    if place.element is None:
        raise point.error(f"a bus has no {point.kind}", "Name the element, as in line.sw1 or transformer.reg1")
    element = network.elements[place.element]
    conductors = tuple(network.conductors.of(place.element, place.terminal))
    for number in phase_numbers(network, point):
        conductors = tuple(place.on(network, point, number).conductors or ())
    if point.kind == "status":
        wires, watched = network.conductors, np.array(conductors)
        closed, end = wires.closed[watched], wires.terminal[watched]
        # A line that the model has open at one end has its switch there, and stays charged from the other.
        open_ends = ~np.isin(end, end[closed])
        opens = watched[open_ends] if open_ends.any() else watched
        return Control(place.element, slot, float(closed.all()), 0, 1, conductors, tuple(opens.tolist()))
    terminal = next(iter(element.taps), 0) if place.terminal is None else place.terminal
    if terminal not in element.taps:
        remedy = "Name an OpenDSS winding with MinTap, MaxTap and NumTaps, or the from end of a MATPOWER transformer"
        raise point.error(f"the model gives {point.at} no tap steps", remedy)
    changer = element.taps[terminal]
    winding = place.element, terminal
    return Control(place.element, slot, changer.position, changer.lowest, changer.highest, winding=winding)


def untelemetered(network: Network, element: int, kind: str) -> Control:
    return _control(network, Point(kind, kind, network.elements[element].name), None)


def operable_statuses(network: Network, switching: "Switching") -> list[Control]:
    """Every status point, and the switches, capacitors and open branches that have none."""
    declared = [control for control in switching.controls if control.winding is None]
    has_point = {control.element for control in declared}
    is_open = np.logical_or.reduceat(~network.conductors.closed, network.conductors.first[:-1]).tolist()
    return declared + [
        untelemetered(network, index, "status")
        for index, e in enumerate(network.elements)
        if e.role == Role.BRANCH
        and index not in has_point
        and ((e.is_switch and not network.balanced) or e.name.startswith("capacitor.") or is_open[index])
    ]


class Switching:
    """The status and tap points of a points table. `point` holds their places in it."""

    def __init__(self, network: Network, points: Sequence[Point]) -> None:
        self._network = network
        discrete = [k for k, point in enumerate(points) if point.kind in DISCRETE]
        self.controls = each_checked(lambda slot: _control(network, points[discrete[slot]], slot), range(len(discrete)))
        self.point = np.array(discrete, np.int64)
        self.standing = np.array([control.standing for control in self.controls])
        self._lowest = np.array([control.lowest for control in self.controls])
        self._highest = np.array([control.highest for control in self.controls])
        self._read: LruCache[bytes, tuple[Floats, list[int]]] = LruCache(1)
        self._is_status = np.array([control.winding is None for control in self.controls], bool)

    def possible(self, readings: Floats, which: np.ndarray | slice = slice(None)) -> Bools:
        in_range = (readings >= self._lowest[which]) & (readings <= self._highest[which])
        return in_range & (~self._is_status[which] | (readings == np.rint(readings)))  # type: ignore[no-any-return]

    def read(self, values: Complexes) -> tuple[Floats, list[int]]:
        """The settings (NaN where none is usable), and the points whose readings are impossible."""
        readings = values.real[self.point] + 0.0  # adding zero turns -0 into 0
        return self._read.get(readings.tobytes(), lambda: self._judged(readings))

    def _judged(self, readings: Floats) -> tuple[Floats, list[int]]:
        possible = self.possible(readings)
        return np.where(possible, readings, np.nan), self.point[~possible & ~np.isnan(readings)].tolist()

    def topology(
        self,
        settings: Floats,
        corrections: Mapping[Control, float],
        supplied: Sequence[int] = (),
        references: Sequence[int] = (),
    ) -> Topology:
        return Topology(self._network, *self._positions(settings, corrections), supplied, references)

    def live(self, settings: Floats, corrections: Mapping[Control, float]) -> Bools:
        """The nodes that such a topology would energise."""
        return energised(self._network, self._positions(settings, corrections)[0])[0]

    def _positions(self, settings: Floats, corrections: Mapping[Control, float]) -> tuple[Bools, dict[Winding, float]]:
        closed = self._network.conductors.closed.copy()
        positions: dict[Winding, list[float]] = {}
        read = {self.controls[k]: float(settings[k]) for k in np.flatnonzero(~np.isnan(settings))}
        # Statuses of one element are devices in series, so openings are applied last and win.
        for control, setting in sorted({**read, **corrections}.items(), key=lambda item: -item[1]):
            if control.winding is None:
                closed[list(control.closes if setting else control.opens)] = setting == 1
            else:
                positions.setdefault(control.winding, []).append(setting)
        return closed, {winding: float(np.median(at)) for winding, at in positions.items()}
