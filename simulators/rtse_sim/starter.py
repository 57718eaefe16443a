"""A starter points table and site file for any network."""

import json
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtse.estimation.measurements.places import phase_of
from rtse.network.earthing import unearthed_buses
from rtse.network.model import GROUND, Element, Network, Role
from rtse.network.readers import load_network
from rtse.telemetry.points import DISCRETE, Point, split_at
from rtse.telemetry.snapshots import write_snapshot
from rtse_sim.truth import open_grid
from rtse_sim.truth.grid import Grid

_EVERY = 5  # one bus and one line in this many is metered
_BUSES_PER_RTU = 10
_MOST_PMUS = 50


def write_starter(network_file: Path, folder: Path) -> None:
    """Write site.toml and points.csv into `folder`."""
    site_file, points_file = folder / "site.toml", folder / "points.csv"
    network = load_network(network_file)
    points = starter_points(network, open_grid(network_file))
    folder.mkdir(parents=True, exist_ok=True)
    write_snapshot(points_file, points)
    name = re.sub(r"[^A-Za-z0-9_-]+", "-", network.name).strip("-_")[:64] or "site"
    relative = Path(os.path.relpath(network_file.resolve(), folder.resolve())).as_posix()
    site_file.write_text(
        f'name = "{name}"\nnetwork = {json.dumps(relative, ensure_ascii=False)}\npoints = "points.csv"\n\n'
        '[mqtt]\nhost = "127.0.0.1"\nport = 1883\n\n[window]\nseconds = 1.0\n\n[http]\nport = 9464\n',
        encoding="utf-8",
    )


def starter_points(network: Network, grid: Grid) -> list[Point]:
    """Every injection, switch and regulator; a fifth of the buses and lines; a few PMUs and power-quality meters."""
    points = list(_Planner(network).points(grid))
    exact = grid.measure(points)
    return [
        point if point.kind in DISCRETE else replace(point, sigma=float(f"{sigma:.2g}"))
        for point, sigma in zip(points, exact.sigma, strict=True)
    ]


class _Planner:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._unearthed = unearthed_buses(network)
        power_units = ("MW", "Mvar") if network.balanced else ("kW", "kvar")
        self._units = dict(zip("pqvi", (*power_units, "kV", "A"), strict=True))

    def points(self, grid: Grid) -> Iterator[Point]:
        network = self._network
        landed = [e for e in network.elements if e.nodes[0].max() != GROUND]
        lines = [e for e in landed if e.straight and e.closed.all() and e.nodes[1].max() != GROUND]
        source_buses = [self._bus(e) for e in landed if e.role == Role.SOURCE]
        for bus in dict.fromkeys([*source_buses, *range(0, len(network.bus_names), _EVERY)]):
            yield from self._voltages(bus, "v", "scada")
        if network.balanced:
            injecting = np.unique(np.concatenate([e.nodes.ravel() for e in landed if e.role != Role.BRANCH]))
            for bus in injecting.tolist():
                yield from self._readings(f"bus.{network.bus_names[bus]}", bus, [""], "pq")
        else:
            for element in landed:
                if element.role != Role.BRANCH:
                    yield from self._terminal(element, "pq")
        for k, line in enumerate(lines[::_EVERY]):
            yield from self._terminal(line, "pq" if k % 3 else "pqi")

        spacing = max(4 * _EVERY, len(lines) // _MOST_PMUS + 1)
        for bus, line in {self._bus(line): line for line in lines[::spacing]}.items():
            yield from self._voltages(bus, "v_phasor", "pmu")
            yield from self._terminal(line, ["i_phasor"], "pmu")
        for bus in range(len(network.bus_names) - 1, 0, -2 * spacing):
            yield from self._voltages(bus, "v", "pq")

        for element in landed:
            if (
                element.is_switch
                or element.name.startswith("capacitor.")
                or (element.role == Role.BRANCH and not element.closed.all())
            ):
                yield self._point("status", element.name, self._bus(element), "", "scada")
        for at in grid.regulated:
            element = network.elements[network.element_index[split_at(at)[0]]]
            yield self._point("tap", at, self._bus(element), "", "scada")

    def _bus(self, element: Element) -> int:
        return int(self._network.node_bus[element.nodes[0].max()])

    def _phases(self, nodes: list[int]) -> list[str]:
        network = self._network
        by_number = {network.node_number[n]: n for n in nodes if n != GROUND and not network.node_is_neutral[n]}
        return [phase_of(network, node) for _, node in sorted(by_number.items())]

    def _voltages(self, bus: int, kind: str, source: str) -> Iterator[Point]:
        name = self._network.bus_names[bus]
        phases = self._phases(self._network.bus_nodes[name])
        if self._unearthed[bus]:
            phases = [pair for pair in ("ab", "bc", "ca") if set(pair) <= set(phases)]
        return self._readings(f"bus.{name}", bus, phases, [kind], source)

    def _terminal(self, element: Element, kinds: str | list[str], source: str = "scada") -> Iterator[Point]:
        nodes = element.nodes[0].tolist()
        one_current = element.role == Role.INJECTION and len(nodes) == 2
        phases = [""] if one_current else self._phases(nodes)
        return self._readings(f"{element.name}:1", self._bus(element), phases, kinds, source)

    def _readings(
        self, at: str, bus: int, phases: list[str], kinds: str | list[str], source: str = "scada"
    ) -> Iterator[Point]:
        return (self._point(kind, at, bus, phase, source) for phase in phases for kind in kinds)

    def _point(self, kind: str, at: str, bus: int, phase: str, source: str) -> Point:
        device = f"RTU{bus // _BUSES_PER_RTU + 1}" if source == "scada" else f"{source.upper()}{bus + 1}"
        unit = "" if kind in DISCRETE else self._units[kind[0]]
        if unit in ("kV", "A") and not self._network.bus_base_kv[bus]:
            unit = "pu"
        parts = (device, split_at(at)[0], kind.partition("_")[0].upper() + phase.upper())
        return Point("_".join(parts), kind, at, phase, unit=unit, source=source)
