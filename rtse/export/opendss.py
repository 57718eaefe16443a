"""The solved case as one OpenDSS script: the model as the engine saves it, and then the estimate."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Complexes
from rtse.errors import bad_input
from rtse.export.solved import Case, Solved, commented
from rtse.network.corrections import place_of
from rtse.network.legs import legs_of
from rtse.network.model import GROUND, Element, Role
from rtse.network.readers.opendss.engine import as_input_errors, new_engine, solved_engine
from rtse.network.readers.opendss.library import DSSSaveFlags

_SAVED = DSSSaveFlags.SingleFile | DSSSaveFlags.ToString | DSSSaveFlags.KeepOrder | DSSSaveFlags.IncludeDisabled
_SHAPES = re.compile(r'^(New "(?:LoadShape|TShape|PriceShape)\.[^"]*").*$', re.MULTILINE)
_AFTER_THE_BUSES = "makebuslist", "calcvoltagebases", "setkvbase", "setbusxy", "buscoords"  # written anew, at the end
_CONSTANT_POWER = "model=1 vminpu=0.01 vmaxpu=10 status=fixed"
_LEAST_VA, _WORTH_SAYING_VA = 0.05, 100.0  # of what only makes up for the model's errors
_TOLERANCE_PU = 1e-4
_SOLVE = "Set mode=snapshot controlmode=off loadmult=1 genmult=1 year=0 maxiterations=200 tolerance=1e-8"


def _bus(solved: Solved, nodes: list[int]) -> str:
    network = solved.network
    numbers = ("0" if node == GROUND else str(network.node_number[node]) for node in nodes)
    return f'"{network.bus_names[network.node_bus[max(nodes)]]}.{".".join(numbers)}"'


def _model(file: Path) -> str:
    """A year of each load's shape would be most of the file, and a snapshot reads none."""
    engine = solved_engine(file)
    with as_input_errors(file):
        text = engine.ActiveCircuit.Save("", _SAVED)
        engine.ClearAll()
    lines = (line for line in _SHAPES.sub(r"\1 NPts=1 Mult=[1]", text).splitlines() if not line.startswith("!"))
    return "\n".join(line for line in lines if line.split(" ")[0].lower() not in _AFTER_THE_BUSES)


def _settings(solved: Solved) -> Iterator[str]:
    """Statuses, taps, and the phases that a calibration has corrected. Loads and DER are written anew."""
    network, topology, wires = solved.network, solved.topology, solved.network.conductors
    for index, terminal in (place_of(network, own) for own in network.corrections if own.kind == "phase"):
        element = network.elements[index]
        end = f"wdg={terminal + 1} bus" if element.name.startswith("transformer.") else f"bus{terminal + 1}"
        yield f'Edit "{element.name}" {end}={_bus(solved, element.nodes[terminal].tolist())}'
    for index, element in enumerate(network.elements):
        closed = topology.closed[wires.of(index)].reshape(element.nodes.shape)
        if element.name.startswith(("load.missing_", "generator.missing_")):
            continue
        if element.role == Role.INJECTION or not closed.any():
            yield f'Edit "{element.name}" enabled=no'
            continue
        if not element.closed.all():
            yield f'Edit "{element.name}" enabled=yes'
        if element.name.startswith("capacitor.") and not element.closed.any():
            yield f'Close "{element.name}" 1'
        for terminal, conductor in np.argwhere(~closed).tolist():
            yield f'Open "{element.name}" {terminal + 1} {conductor + 1}'
        for terminal, changer in element.taps.items():
            ratio = changer.ratio(topology.taps.get((index, terminal), changer.position))
            if ratio != 1 or changer.position or element.is_regulator:
                range_pu = f"mintap={min(ratio, changer.ratio(changer.lowest)):.12g}"
                range_pu += f" maxtap={max(ratio, changer.ratio(changer.highest)):.12g}"
                yield f'Edit "{element.name}" wdg={terminal + 1} {range_pu} tap={ratio:.12g}'


def _legs(solved: Solved, index: int, element: Element) -> Iterator[tuple[int, int, complex]]:
    """Each as its two nodes and the current between them."""
    nodes, wires = element.nodes.ravel().tolist(), solved.network.conductors
    current, legs = solved.current[wires.of(index)], legs_of(solved.network)
    phases = np.searchsorted(legs.element, index, "right") - np.searchsorted(legs.element, index)
    if phases == len(nodes) == 3:
        yield from ((nodes[k - 1], nodes[k], (current[k - 1] - current[k]) / 3) for k in range(3))
    else:
        common = nodes[-1] if phases else GROUND
        yield from ((node, common, current[k]) for k, node in enumerate(nodes) if node not in (common, GROUND))


def _injections(solved: Solved, drawn_pu: Complexes) -> Iterator[str]:
    """A constant power on each leg. Adds their currents to `drawn_pu`, which has a last entry for earth."""
    network, voltage = solved.network, np.append(solved.voltage, 0)
    for index, element in enumerate(network.elements):
        kind, _, name = element.name.partition(".")
        for k, (one, other, current) in enumerate(
            _legs(solved, index, element) if element.role == Role.INJECTION else ()
        ):
            if not current or abs(across := voltage[one] - voltage[other]) < 0.1:
                continue
            drawn_pu[[one, other]] += current, -current
            kva, kv = 1000 * network.base_mva * across * np.conj(current), network.bus_base_kv[network.node_bus[one]]
            new, sign = (f"load.{name}_{k + 1}_", 1) if kind == "load" else (f"generator.{kind}_{name}_{k + 1}_", -1)
            law = element.demand and element.demand.law
            rated_kv = law.rated_kv if law and 0.5 < law.rated_kv / (kv * abs(across)) < 2 else kv * abs(across)
            place = f"phases=1 bus1={_bus(solved, [one, other])} kv={rated_kv:.6g}"
            power = f"kw={sign * kva.real:.10g} kvar={sign * kva.imag:.10g}"
            yield f'New "{new}estimated" {place} {power} {_CONSTANT_POWER}{" vlowpu=0" * (kind == "load")}'


def _run(engine: Any, lines: list[str]) -> None:
    engine.Text.Commands("\n".join(lines))


def _sources(solved: Solved, sources: Any, drawn_pu: Complexes) -> Iterator[str]:
    """Each gets the balanced part of the voltage behind it. Adds its Norton current to `drawn_pu`."""
    network, wires, voltage = solved.network, solved.network.conductors, np.append(solved.voltage, 0)
    for index, element in enumerate(network.elements):
        if element.role != Role.SOURCE or not solved.topology.carrying[wires.of(index)].all():
            continue
        assert element.y_pu is not None
        assert element.emf_pu is not None
        phases, nodes = element.emf_pu.size, element.nodes.ravel()
        y_pu, current = element.y_pu[:phases, :phases], solved.current[wires.of(index)][:phases]
        behind = voltage[nodes[:phases]] - voltage[nodes[phases:]] - np.linalg.solve(y_pu, current)
        factor = complex(np.mean(behind / element.emf_pu))
        np.add.at(drawn_pu, nodes, -element.y_pu[:, :phases] @ (factor * element.emf_pu))
        sources.Name = element.name.partition(".")[2]
        angle_deg = sources.AngleDeg + math.degrees(np.angle(factor))
        yield f'Edit "{element.name}" pu={sources.pu * abs(factor):.14g} angle={angle_deg:.14g}'


def _engine_nodes(solved: Solved, names: list[str]) -> np.ndarray:
    """Our node for each of the engine's; GROUND for one that we lack."""
    index = {name: k for k, name in enumerate(solved.network.node_names)}
    return np.array([index.get(name.lower(), GROUND) for name in names], np.int64)


def _remainder(solved: Solved, engine: Any, drawn_pu: Complexes) -> Iterator[str]:
    """A current source wherever the written network would not draw what the estimate's does."""
    network, circuit = solved.network, engine.ActiveCircuit
    circuit.Solution.BuildYMatrix(2, True)
    nodes, base_v = _engine_nodes(solved, circuit.YNodeOrder), 1000 * network.bus_base_kv[network.node_bus]
    volts = np.append(solved.voltage * base_v, 0)[nodes]
    amperes = sp.csc_array(engine.YMatrix.GetCompressedYMatrix(), shape=(nodes.size,) * 2) @ volts
    amperes += drawn_pu[nodes] * 1e6 * network.base_mva / base_v[nodes]
    size_va, supplies = np.abs(amperes) * base_v[nodes], network.conductors.node[network.conductors.role == Role.SOURCE]
    size_va *= (nodes != GROUND) & solved.topology.live[nodes]
    order = np.argsort(-size_va)[: np.count_nonzero(size_va > _LEAST_VA)]
    told = [k for k in order.tolist() if size_va[k] > _WORTH_SAYING_VA and nodes[k] not in supplies]
    words = "Current sources named balance_... make up for the model's errors, in kVA"
    solved.note(words, [f"{size_va[k] / 1000:.3g} at {network.node_names[nodes[k]]}" for k in told])
    for k in order.tolist():
        name = f"{'unbalance' if nodes[k] in supplies else 'balance'}_{network.node_names[nodes[k]].replace('.', '_')}"
        phasor = f"amps={abs(amperes[k]):.12g} angle={np.angle(amperes[k], deg=True):.12g}"
        yield f'New "isource.{name}" phases=1 bus1={_bus(solved, [int(nodes[k])])} {phasor}'


def _buses(solved: Solved, known: set[str]) -> Iterator[str]:
    network = solved.network
    for bus, kv, (x, y) in zip(network.bus_names, network.bus_base_kv.tolist(), network.bus_xy.tolist(), strict=True):
        if bus in known:
            yield f'SetkVBase bus="{bus}" kVLN={kv:.12g}'
            yield from [f'SetBusXY bus="{bus}" x={x:.12g} y={y:.12g}'] * math.isfinite(x + y)


def _check(solved: Solved, engine: Any) -> None:
    """The script has been solved in this engine."""
    network, circuit = solved.network, engine.ActiveCircuit
    nodes, volts = _engine_nodes(solved, circuit.AllNodeNames), np.array(circuit.AllBusVolts, float).view(complex)
    off_pu = np.abs(volts / (1000 * network.bus_base_kv[network.node_bus[nodes]]) - solved.voltage[nodes])
    off_pu = np.where((nodes != GROUND) & solved.topology.live[nodes], np.nan_to_num(off_pu, nan=np.inf), 0)
    if off_pu.max() > _TOLERANCE_PU or not circuit.Solution.Converged:
        worst = f"{off_pu.max():.2g} pu at {network.node_names[nodes[off_pu.argmax()]]}"
        solved.note("OpenDSS does not reproduce the estimate. It is off by up to", [worst])


def opendss_case(solved: Solved) -> Case:
    network, engine, drawn_pu = solved.network, new_engine(), np.zeros(solved.voltage.size + 1, complex)
    if network.file is None:
        raise bad_input("the feeder has no file", "Load it from its OpenDSS script")
    first = [_model(network.file), "! The estimate", *_settings(solved)]
    with as_input_errors(network.file):
        _run(engine, first)
        second = [*_sources(solved, engine.ActiveCircuit.Vsources, drawn_pu), *_injections(solved, drawn_pu)]
        second += [*_remainder(solved, engine, drawn_pu), "MakeBusList"]
        second += [*_buses(solved, set(engine.ActiveCircuit.AllBusNames)), _SOLVE, "Solve"]
        _run(engine, second)
        _check(solved, engine)
        engine.ClearAll()
    return Case(commented("!", solved.header()) + "\n".join([*first, *second, ""]), solved.notes())
