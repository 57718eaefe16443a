"""Faults in OpenDSS: the line is cut in two, and the circuit is solved with its controls standing still."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from rtse_sim.truth.grid import NoSolutionError

BUS = "rtse_fault"


class LineFault(NamedTuple):
    """Each phase goes through `ohms` to the earth, or to the line's neutral. LL has `ohms` between its two."""

    line: str  # "line.name"
    type: str
    numbers: tuple[int, ...]  # of the nodes at its first terminal
    ohms: float
    position: float = 0.5


def _define(engine: Any, name: str, properties: str) -> None:
    known = engine.ActiveCircuit.SetActiveElement(name) >= 0
    engine.Text.Command = f"{'edit' if known else 'new'} {name} {properties} enabled=yes"


def _halves(engine: Any, fault: LineFault) -> tuple[list[str], list[int]]:
    circuit = engine.ActiveCircuit
    circuit.Lines.Name = fault.line.partition(".")[2]
    line, element = circuit.Lines, circuit.ActiveCktElement
    width = element.NumConductors
    numbers = np.reshape(element.NodeOrder, (2, width)).tolist()
    opened = [[element.IsOpen(end, k + 1) for k in range(width)] for end in (1, 2)]
    buses = [
        ".".join([name.partition(".")[0], *map(str, nodes)])
        for name, nodes in zip([*element.BusNames, BUS], [*numbers, numbers[0]], strict=True)
    ]
    matrices = ""
    for key, flat in (("r", line.Rmatrix), ("x", line.Xmatrix), ("c", line.Cmatrix)):
        whole = np.reshape(flat, (width, width)) * line.Length
        matrices += (
            f" {key}matrix=[{' | '.join(' '.join(map(repr, row[: k + 1])) for k, row in enumerate(whole.tolist()))}]"
        )
    element.Enabled = False
    names = [f"line.{BUS}_{end}_{width}" for end in (1, 2)]
    x = min(max(fault.position, 1e-4), 1 - 1e-4)
    for name, bus, length, is_open in zip(names, buses, (x, 1 - x), opened, strict=False):
        frequency = f"basefreq={circuit.Solution.Frequency}"
        _define(engine, name, f"phases={width} bus1={bus} bus2={buses[2]} {frequency} length={length}{matrices}")
        circuit.SetActiveElement(name)
        for k in range(width):
            (element.Open if is_open[k] else element.Close)(1, k + 1)
    return names, numbers[0]


@contextmanager
def faulted(engine: Any, fault: LineFault) -> Iterator[None]:
    circuit = engine.ActiveCircuit
    added, numbers = _halves(engine, fault)
    back = numbers[-1] if numbers[-1] > 3 else 0
    pairs = [fault.numbers] if fault.type == "LL" else [(number, back) for number in fault.numbers]
    for k, (one, other) in enumerate(pairs):
        added.append(f"fault.{BUS}_{k}")
        _define(engine, added[-1], f"phases=1 bus1={BUS}.{one} bus2={BUS}.{other} r={max(fault.ohms, 1e-4)}")
    try:
        solution = circuit.Solution
        for solution.Tolerance in (1e-7, 1e-4):
            solution.SolveNoControl()
            if solution.Converged:
                break
        else:
            raise NoSolutionError("OpenDSS found no solution during the fault")
        yield
    finally:
        for name in (*added, fault.line):
            circuit.SetActiveElement(name)
            circuit.ActiveCktElement.Enabled = name == fault.line
        circuit.Solution.SolveNoControl()
