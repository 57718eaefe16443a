"""Status and tap points: from their readings to the network's configuration."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtse.arrays import Bools, Complexes, Floats
from rtse.errors import each_checked
from rtse.estimation.places import find_place, phase_numbers
from rtse.network.model import Network
from rtse.network.topology import Topology
from rtse.telemetry.points import DISCRETE, Point


@dataclass(frozen=True)
class Control:
    """What one status or tap point moves."""

    standing: float  # its reading in the model's own solution
    lowest: float
    highest: float
    closes: tuple[int, ...] = ()  # conductors
    opens: tuple[int, ...] = ()
    winding: tuple[int, int] | None = None


def _control(network: Network, point: Point) -> Control:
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
        return Control(float(closed.all()), 0, 1, conductors, tuple(opens.tolist()))
    terminal = next(iter(element.taps), 0) if place.terminal is None else place.terminal
    if terminal not in element.taps:
        cause = f"the model gives {point.at} no tap steps"
        raise point.error(cause, "A tap needs an OpenDSS transformer winding with MinTap, MaxTap and NumTaps")
    changer = element.taps[terminal]
    return Control(changer.position, changer.lowest, changer.highest, winding=(place.element, terminal))


class Switching:
    """The status and tap points of a points table. `point` holds their places in it."""

    def __init__(self, network: Network, points: Sequence[Point]) -> None:
        self._network = network
        discrete = [k for k, point in enumerate(points) if point.kind in DISCRETE]
        controls = dict(zip(discrete, each_checked(lambda k: _control(network, points[k]), discrete), strict=True))
        self._controls = list(controls.values())
        self.point = np.array(list(controls), np.int64)
        self.standing = np.array([control.standing for control in self._controls])
        self._lowest = np.array([control.lowest for control in self._controls])
        self._highest = np.array([control.highest for control in self._controls])
        self._is_status = np.array([control.winding is None for control in self._controls], bool)

    def possible(self, readings: Floats, which: np.ndarray | slice = slice(None)) -> Bools:
        in_range = (readings >= self._lowest[which]) & (readings <= self._highest[which])
        return in_range & (~self._is_status[which] | (readings == np.rint(readings)))  # type: ignore[no-any-return]

    def read(self, values: Complexes) -> tuple[Floats, list[int]]:
        """The settings (NaN where none is usable), and the points whose readings are impossible."""
        readings = values.real[self.point]
        possible = self.possible(readings)
        return np.where(possible, readings, np.nan), self.point[~possible & ~np.isnan(readings)].tolist()

    def topology(self, settings: Floats) -> Topology:
        closed = self._network.conductors.closed.copy()
        positions: dict[tuple[int, int], list[float]] = {}
        # Statuses of one element are devices in series, so openings are applied last and win.
        for k in np.argsort(-settings)[: np.count_nonzero(~np.isnan(settings))]:
            control = self._controls[k]
            if control.winding is None:
                closed[list(control.closes if settings[k] else control.opens)] = settings[k] == 1
            else:
                positions.setdefault(control.winding, []).append(float(settings[k]))
        return Topology(self._network, closed, {winding: float(np.median(at)) for winding, at in positions.items()})
