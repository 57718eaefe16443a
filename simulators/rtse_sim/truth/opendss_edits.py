"""Edits to a circuit in OpenDSS, which make it differ from its files."""

import cmath
import math
from typing import Any

import numpy as np

from rtse_sim.truth.grid import HIDDEN_KVAR_PER_KW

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
