"""The study's meters."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

import rtse
from benchmarks.speed.grids import meters
from rtse.network.model import GROUND, Element, Role
from rtse_sim.truth import open_grid
from rtse_sim.truth.grid import Grid
from tests.networks import network_of, path_of

# The share of customers with a smart meter, and whether it reads kvar.
SMART = {
    "smart_60": (0.6, False),
    "smart_60_kvar": (0.6, True),
    "smart_100": (1.0, False),
    "smart_100_kvar": (1.0, True),
}
FEEDER_METERINGS = ("head", "reclosers", *SMART)
GRID_METERING = "scada_pmu"
_HEADS = {"ieee123": "line.l115", "epri-j1": "line.temp_sub", "european-lv": "line.line1"}
_RECLOSER_SHARES = (0.7, 0.45, 0.25, 0.12)  # of the head's current
_GRID_PMUS = 5
_METERS_A_COLLECTOR = 100
_VOLTMETER_SIGMA_PU = 0.002
_UNITS = {"p": "kW", "q": "kvar", "i": "A", "v": "pu", "v_phasor": "pu", "i_phasor": "A"}


def _point(device: str, kind: str, at: str, phase: str = "") -> rtse.Point:
    sigma, source = _VOLTMETER_SIGMA_PU if kind == "v" else None, "pmu" if kind.endswith("phasor") else "scada"
    name = "_".join(filter(None, (device, kind, at, phase)))
    return rtse.Point(name, kind, at, phase, sigma, unit=_UNITS.get(kind, ""), source=source)


def _bus_of(network: rtse.Network, element: Element) -> str:
    return f"bus.{network.bus_names[network.node_bus[element.nodes[0].max()]]}"


def voltmeters(device: str, bus: str) -> list[rtse.Point]:
    return [_point(device, "v", bus, phase) for phase in "abc"]


def _on_line(name: str, device: str, line: str, kinds: Sequence[str]) -> list[rtse.Point]:
    network = network_of(name)
    bus = _bus_of(network, network.elements[network.element_index[line]])
    return [_point(device, kind, bus if kind[0] == "v" else f"{line}:1", phase) for phase in "abc" for kind in kinds]


@cache
def _recloser_lines(name: str) -> list[str]:
    """Three-phase lines of the head's voltage level, which carry less and less of its current."""
    grid = open_grid(path_of(name))
    head, ports = grid.port(f"{_HEADS[name]}:1"), {line: grid.port(f"{line}:1") for line in grid.line_types()}
    share = {
        line: np.abs(port.current).sum() / np.abs(head.current).sum()
        for line, port in ports.items()
        if len(port.numbers) == 3 and port.base_v == head.base_v and np.abs(port.current).min() > 1e-6
    }
    return list(dict.fromkeys(min(share, key=lambda line: abs(share[line] - wanted)) for wanted in _RECLOSER_SHARES))


def head_meter(name: str) -> list[rtse.Point]:
    return _on_line(name, "HEAD", _HEADS[name], "vpq")


def reclosers(name: str) -> list[rtse.Point]:
    """Every other one reads currents and no powers."""
    lines = enumerate(_recloser_lines(name))
    return [point for k, line in lines for point in _on_line(name, f"REC{k + 1}", line, "vi" if k % 2 else "vpq")]


def feeder_pmus(name: str) -> list[rtse.Point]:
    lines = enumerate([_HEADS[name], *_recloser_lines(name)[1::2]])
    return [point for k, line in lines for point in _on_line(name, f"PMU{k + 1}", line, ("v_phasor", "i_phasor"))]


def smart_meters(network: rtse.Network, share: float, with_kvar: bool, rng: np.random.Generator) -> list[rtse.Point]:
    """Each load and each PV array counts as a customer."""
    customers = [element for element in network.elements if element.role == Role.INJECTION]
    points = []
    for k in sorted(rng.permutation(len(customers))[: round(share * len(customers))]):
        customer, device = customers[k], f"AMI{k // _METERS_A_COLLECTOR + 1}"
        phases = ["abc"[network.node_number[node] - 1] for node in customer.nodes[0] if node != GROUND]
        if len(phases) == customer.nodes.size == 2:  # it is connected between two phases
            phases = ["".join(phases)]
        points += [_point(device, kind, customer.name) for kind in ("pq" if with_kvar else "p")]
        points += [_point(f"{device}_{customer.name}", "v", _bus_of(network, customer), phase) for phase in phases]
    return points


def control_points(network: rtse.Network, grid: Grid) -> Iterator[rtse.Point]:
    yield from (_point("CONTROLS", "tap", at) for at in grid.regulated)
    yield from (_point("CONTROLS", "status", name) for name in network.element_index if name.startswith("capacitor."))


def grid_meters(network: rtse.Network) -> list[rtse.Point]:
    points, branches = meters(network), [element for element in network.elements if element.straight]
    for k, branch in enumerate(branches[:: len(branches) // _GRID_PMUS][:_GRID_PMUS]):
        places = ("v_phasor", _bus_of(network, branch)), ("i_phasor", f"{branch.name}:1")
        points += [replace(_point(f"PMU{k + 1}", kind, at), unit="pu") for kind, at in places]
    return points


def with_sigmas(points: Sequence[rtse.Point], grid: Grid) -> list[rtse.Point]:
    """A feeder's wattmeters are good to 1% of the apparent power and 5 VA, and its ammeters to 1% and 0.2 A."""
    points = list(points)
    powers = [k for k, point in enumerate(points) if point.unit in ("kW", "kvar")]
    currents = [k for k, point in enumerate(points) if point.kind == "i"]
    both = [replace(points[k], kind=kind, unit=_UNITS[kind]) for k in powers for kind in "pq"]
    apparent_kva = np.linalg.norm(grid.measure(both).values.reshape(-1, 2), axis=1)
    current_a = grid.measure([points[k] for k in currents]).values.real
    for k, sigma in zip(powers + currents, np.r_[0.01 * apparent_kva + 0.005, 0.01 * current_a + 0.2], strict=True):
        points[k] = replace(points[k], sigma=float(sigma))
    return points
