"""Points tables and snapshots: what each telemetry id measures."""

import cmath
import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import numpy as np

from rtse.arrays import Complexes
from rtse.errors import InputError, bad_input, each_checked, suggest
from rtse.telemetry.table import Row, Table, read_table

COLUMNS = ("id", "kind", "at", "phase", "value", "angle", "sigma", "sigma_angle", "unit", "source")
_OPTIONAL = {"order": 1, "scale": 1.0, "offset": 0.0, "angle_offset": 0.0}  # with their defaults
HIGHEST_ORDER = 50
SOURCES = ("scada", "pmu", "pq", "pseudo")
PHASORS = ("v_phasor", "i_phasor")
DISCRETE = ("status", "tap")
# Each unit in volts, amperes, watts or vars.
UNIT_SIZE = {
    "V": 1.0,
    "kV": 1e3,
    "A": 1.0,
    "kA": 1e3,
    "W": 1.0,
    "kW": 1e3,
    "MW": 1e6,
    "var": 1.0,
    "kvar": 1e3,
    "Mvar": 1e6,
}
_UNITS = {
    **dict.fromkeys(("v", "v_phasor"), ("pu", "V", "kV")),
    **dict.fromkeys(("i", "i_phasor"), ("pu", "A", "kA")),
    "p": ("pu", "W", "kW", "MW"),
    "q": ("pu", "var", "kvar", "Mvar"),
    **dict.fromkeys(DISCRETE, ("",)),
}
# Default sigmas by source: a voltage's in pu, a current's or power's as a share of the reading, an angle's in radians.
_DEFAULTS = {
    "scada": (0.004, 0.01, 0.01),
    "pmu": (0.00067, 0.002, 0.00097),
    "pq": (0.002, 0.005, 0.0035),
    "pseudo": (0.05, 0.3, 0.1),
}
# A third of the errors that IEC 61000-4-7 allows class I: floors in pu and in small currents, a share; and an angle.
_HARMONIC = {"v": 0.00017, "i": 0.005}, 0.017, 0.017
_NUMERIC = ("value", "angle", "sigma", "sigma_angle", *_OPTIONAL)


@dataclass(frozen=True, slots=True)
class Point:
    """One row of a points table. `sigma` is in `unit` and `sigma_angle` in degrees; None takes the default."""

    id: str
    kind: str
    at: str
    phase: str = ""
    sigma: float | None = None
    sigma_angle: float | None = None
    unit: str = ""
    source: str = "scada"
    file: Path | None = field(default=None, compare=False, repr=False)
    line: int | None = field(default=None, compare=False, repr=False)
    order: int = field(default=1, kw_only=True)  # of a harmonic
    scale: float = field(default=1.0, kw_only=True)  # these three turn what is sent into a reading in `unit`
    offset: float = field(default=0.0, kw_only=True)
    angle_offset: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        if not self.id:
            raise bad_input("the id is empty", "Give each point the id that its frames use", self.file, self.line)
        if self.kind not in _UNITS:
            raise self.error(f"unknown kind '{self.kind}'", suggest(self.kind, _UNITS, f"Use {', '.join(_UNITS)}"))
        if self.source not in SOURCES:
            raise self.error(f"unknown source '{self.source}'", f"Use {', '.join(SOURCES)}")
        if self.order not in range(1, HIGHEST_ORDER + 1):
            raise self.error(
                f"the order is {self.order:g}", f"Give a whole number up to {HIGHEST_ORDER}, or leave it empty"
            )
        if not (self.scale and math.isfinite(self.scale + self.offset + self.angle_offset)):
            raise self.error(f"scale is {self.scale:g}", "Give finite numbers, and a scale other than 0")
        if self.offset if self.kind in PHASORS else self.angle_offset:
            raise self.error("a phasor takes angle_offset, and any other kind offset", "Leave the other empty")
        if self.order > 1 and (self.kind not in PHASORS or self.source != "pq"):
            raise self.error("a harmonic is a power-quality meter's phasor", "Use v_phasor or i_phasor, and source pq")
        if self.kind in DISCRETE:
            if self.kind == "tap" and self.unit.lower() not in ("", "step", "steps"):
                raise self.error(f"a tap is in steps from neutral, not '{self.unit}'", "Leave its unit empty")
            return
        if self.unit not in _UNITS[self.kind]:
            raise self.error(f"'{self.unit}' is not a unit of {self.kind}", f"Use {', '.join(_UNITS[self.kind])}")
        for name, sigma in (("sigma", self.sigma), ("sigma_angle", self.sigma_angle if self.kind in PHASORS else None)):
            if sigma is not None and not 0 < sigma < math.inf:
                raise self.error(f"{name} is {sigma:g}", "Give a positive number, or leave it empty for the default")

    @property
    def factor(self) -> complex:
        return cmath.rect(self.scale, math.radians(self.angle_offset))

    def as_sent(self, reading: complex) -> complex:
        return (reading - self.offset) / self.factor

    def accuracy(self, to_pu: float, nominal_pu: float, small_pu: float) -> tuple[float, float, float]:
        """(floor_pu, share, angle_rad): a reading z has the sigma max(floor_pu, share |z|), and its angle angle_rad.

        `small_pu` is a power or current that is small for the network.
        """
        voltage_pu, share, angle_rad = _DEFAULTS[self.source] if self.order == 1 else (0.0, *_HARMONIC[1:])
        if self.sigma_angle is not None:
            angle_rad = math.radians(self.sigma_angle)
        if self.sigma is not None:
            return self.sigma * to_pu, 0.0, angle_rad
        if self.order > 1:
            return _HARMONIC[0][self.kind[0]] * (nominal_pu if self.kind[0] == "v" else small_pu), share, angle_rad
        if self.kind.startswith("v"):
            return voltage_pu * nominal_pu, 0.0, angle_rad
        return share * small_pu, share, angle_rad  # no meter is exact near zero

    def error(self, cause: str, remedy: str) -> InputError:
        return bad_input(f"point '{self.id}': {cause}", remedy, self.file, self.line)


def split_at(at: str) -> tuple[str, int | None]:
    """An `at` as its name and its terminal. A name may hold colons of its own, as SMART-DS's do."""
    name, colon, terminal = (part.strip() for part in at.lower().rpartition(":"))
    numbered = colon and terminal.isascii() and terminal.isdigit() and len(terminal) < 9
    return (name, int(terminal)) if numbered else (at.lower().strip(), None)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Points with one reading each: complex, in the point's unit, NaN where missing."""

    points: tuple[Point, ...]
    values: Complexes


def read_snapshot(path: str | PathLike[str]) -> Snapshot:
    """Read a snapshot or a points table. Raises InputError with every faulty row."""
    file = Path(path)
    if file.suffix.lower() == ".json":
        from rtse.telemetry.pandapower import read_measurements

        if not (found := read_measurements(file)):
            raise bad_input("the network has no measurements", "Add them with pandapower.create_measurement", file)
        return Snapshot(tuple(point for point, _ in found), np.array([value for _, value in found], complex))
    table = read_table(file, (*COLUMNS, *_OPTIONAL), required=("id", "kind", "at"), numeric=_NUMERIC)
    points: dict[str, Point] = {}

    def read(row: Row) -> complex:
        point, value = _read_row(table, row, file)
        if points.setdefault(point.id, point) is not point:
            raise point.error(f"line {points[point.id].line} has the same id", "Give each point its own")
        return value * point.factor + point.offset

    values = each_checked(read, table.rows)
    if not points:
        raise bad_input("the table has no rows", "Add one row for each point below the header", file)
    return Snapshot(tuple(points.values()), np.array(values, complex))


def _read_row(table: Table, row: Row, file: Path) -> tuple[Point, complex]:
    cells, numbers = row.cells, {}
    for name in _NUMERIC:
        try:
            numbers[name] = table.number(cells[name])
        except ValueError:
            example = "1251,4" if table.decimal_comma else "1251.4"
            remedy = f"Write it like {example}, with no unit or thousands mark, or leave it empty"
            raise bad_input(f"{name} '{cells[name]}' is not a number", remedy, file, row.line) from None
    numbers |= {name: float(default) for name, default in _OPTIONAL.items() if math.isnan(numbers[name])}
    kind, order = cells["kind"].lower(), numbers["order"]
    point = Point(
        id=cells["id"],
        kind=kind,
        at=cells["at"].lower(),
        phase=cells["phase"].lower(),
        sigma=None if math.isnan(numbers["sigma"]) else numbers["sigma"],
        sigma_angle=None if math.isnan(numbers["sigma_angle"]) else numbers["sigma_angle"],
        unit=next((unit for unit in _UNITS.get(kind, ()) if unit.lower() == cells["unit"].lower()), cells["unit"]),
        source=cells["source"].lower() or ("pq" if order > 1 else "pmu" if kind in PHASORS else "scada"),
        order=int(order) if order.is_integer() else order,  # type: ignore[arg-type]
        scale=numbers["scale"],
        offset=numbers["offset"],
        angle_offset=numbers["angle_offset"],
        file=file,
        line=row.line,
    )
    if kind not in PHASORS or math.isnan(numbers["value"]):
        return point, numbers["value"]
    if math.isnan(numbers["angle"]):
        raise point.error("the phasor has a value but no angle", f"Give its angle in degrees, or use kind {kind[0]}")
    return point, cmath.rect(numbers["value"], math.radians(numbers["angle"]))


def write_snapshot(path: Path, points: Sequence[Point], values: Complexes | None = None) -> None:
    """Write a snapshot, or without `values` a points table."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        more = [name for name, default in _OPTIONAL.items() if any(getattr(point, name) != default for point in points)]
        writer.writerow([*COLUMNS, *more])
        for point, value in zip(points, [math.nan] * len(points) if values is None else values.tolist(), strict=True):
            value = point.as_sent(value)
            reading: tuple[float | None, float | None] = (value.real, None)
            if cmath.isnan(value):
                reading = (None, None)
            elif point.kind in PHASORS:
                reading = (abs(value), math.degrees(cmath.phase(value)))
            numbers = ["" if n is None else f"{n:.12g}" for n in (*reading, point.sigma, point.sigma_angle)]
            optional = (f"{getattr(point, name):.15g}" for name in more)
            writer.writerow(
                [point.id, point.kind, point.at, point.phase, *numbers, point.unit, point.source, *optional]
            )
