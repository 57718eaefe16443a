"""Edits to a circuit in OpenDSS, which make it differ from its files."""

import cmath
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from rtse_sim.truth.grid import HIDDEN_KVAR_PER_KW, Connection

SUPPLY_BUS = "rtse_supply"


def scale_line(engine: Any, name: str, r_factor: float, x_factor: float, charging_factor: float) -> None:
    line = engine.ActiveCircuit.Lines
    line.Name = name.partition(".")[2]
    width, matrices = line.Phases, ""
    for key, flat, factor in (
        ("r", line.Rmatrix, r_factor),
        ("x", line.Xmatrix, x_factor),
        ("c", line.Cmatrix, charging_factor),
    ):
        rows = (np.reshape(flat, (width, width)) * factor).tolist()
        matrices += f" {key}matrix=[{' | '.join(' '.join(map(repr, row[: k + 1])) for k, row in enumerate(rows))}]"
    # The matrices were read for one unit of the line's own length, so no unit is left to convert.
    engine.Text.Command = f"edit {name}{matrices} units=none length={line.Length!r}"


def add_magnetizing(engine: Any, name: str, percent: float) -> None:
    engine.Text.Command = f"? {name}.%imag"
    engine.Text.Command = f"edit {name} %imag={float(engine.Text.Result) + percent!r}"


def unbalance_supply(engine: Any, negative_sequence: complex) -> None:
    """A second source goes between the first and the earth, so the first one's terminal still carries the supply."""
    source = engine.ActiveCircuit.Vsources
    source.Name = "source"
    size, angle_rad = cmath.polar(negative_sequence)
    emf = f"basekv={source.BasekV!r} pu={source.pu * size!r} angle={source.AngleDeg + math.degrees(angle_rad)!r}"
    impedance = "r1=0 x1=1e-6 r0=0 x0=1e-6"
    engine.Text.Command = (
        f"new vsource.{SUPPLY_BUS} bus1={SUPPLY_BUS} {emf} frequency={source.Frequency!r} sequence=negative {impedance}"
    )
    engine.Text.Command = f"edit vsource.source bus2={SUPPLY_BUS}.1.2.3"


def add_load(engine: Any, name: str, bus: str, numbers: tuple[int, int], rated_kv: float, power_kw: float) -> None:
    """Of constant power, between two nodes of the bus; node 0 is the earth."""
    engine.Text.Command = (
        f"new load.{name} phases=1 bus1={bus}.{numbers[0]}.{numbers[1]} kv={rated_kv!r} kw={power_kw!r}"
        f" kvar={power_kw * HIDDEN_KVAR_PER_KW!r} vminpu=0.7 vmaxpu=1.3"
    )


def single_phase_connections(circuit: Any, injecting: Mapping[str, list[str]]) -> list[Connection]:
    """Of elements from phase to earth, on a feeder that is written from its source outwards."""
    element, found, feeds = circuit.ActiveCktElement, [], defaultdict[str, list[str]](list)
    for name in map(str.lower, circuit.AllElementNames):
        circuit.SetActiveElement(name)
        kind, buses = name.partition(".")[0], [bus.partition(".")[0].lower() for bus in element.BusNames]
        is_branch = kind in ("line", "transformer")
        if element.Enabled and (is_branch or kind in ("load", "pvsystem", "generator")):
            feeds[buses[0]] += buses[1:]
            if len(phases := [n for n in element.NodeOrder[: element.NumConductors] if 0 < n <= 3]) == 1:
                found.append((name, buses, phases[0], is_branch))

    def phases_of(bus: str) -> list[int]:
        circuit.SetActiveBus(bus)
        return [int(number) for number in circuit.ActiveBus.Nodes if number <= 3]

    connections = []
    for name, buses, phase, is_branch in found:
        behind = list(dict.fromkeys(buses[1:]))
        for bus in behind:  # breadth first, as the list grows
            behind += [other for other in dict.fromkeys(feeds[bus]) if other not in behind]
        customers = [own.lower() for bus in behind for own in injecting.get(bus, ())] if is_branch else [name]
        is_regulator = is_branch and feeds[buses[0]].count(buses[1]) > 1 and len(phases_of(buses[1])) > 1
        if customers and not is_regulator and (others := sorted(set(phases_of(buses[0])) - {phase})):
            connections.append(Connection(name, others, customers))
    return connections


def _reconnect(engine: Any, name: str, numbers: list[int]) -> None:
    element = engine.ActiveCircuit.ActiveCktElement
    place = ".".join([element.BusNames[0].partition(".")[0], *map(str, numbers)])
    engine.Text.Command = f"edit {name} {'wdg=1 bus' if name.startswith('transformer.') else 'bus1'}={place}"


def move_phase(engine: Any, name: str, number: int) -> tuple[str, int]:
    """Returns the bus, and the phase that it was on. What lies behind it keeps its nodes' numbers."""
    engine.ActiveCircuit.SetActiveElement(name)
    element = engine.ActiveCircuit.ActiveCktElement
    bus, numbers = element.BusNames[0].partition(".")[0].lower(), list(element.NodeOrder[: element.NumConductors])
    old = next(own for own in numbers if 0 < own <= 3)
    _reconnect(engine, name, [number if own == old else own for own in numbers])
    return bus, int(old)


def blow_fuse(engine: Any, name: str) -> int:
    """With both its ends on the earth, the last unit draws nothing, and the bank's switch still reads closed."""
    engine.ActiveCircuit.SetActiveElement(name)
    element = engine.ActiveCircuit.ActiveCktElement
    *kept, lost = element.NodeOrder[: element.NumConductors]
    _reconnect(engine, name, [*kept, 0])
    return int(lost)
