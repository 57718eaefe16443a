"""Reading and writing points tables, and snapshots: the same tables with a reading in each row."""

import cmath
import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from rtse.arrays import Complexes
from rtse.errors import Fault, bad_input, each_checked
from rtse.telemetry.pandapower import read_measurements
from rtse.telemetry.points import PHASORS, UNITS, Point
from rtse.telemetry.table import Row, Table, read_table, warn_of
from rtse.telemetry.words import means_no_reading

COLUMNS = ("id", "kind", "at", "phase", "value", "angle", "sigma", "sigma_angle", "unit", "source")
_OPTIONAL = {"order": 1, "scale": 1.0, "offset": 0.0, "angle_offset": 0.0}  # with their defaults
_READING, _SIGMAS = ("value", "angle"), ("sigma", "sigma_angle")
_NUMERIC = (*_READING, *_SIGMAS, *_OPTIONAL)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Points with one reading each: complex, in the point's unit, NaN where missing."""

    points: tuple[Point, ...]
    values: Complexes


def read_snapshot(path: str | PathLike[str]) -> Snapshot:
    """Read a snapshot or a points table. Raises InputError with every faulty row.

    A word such as "n/a" in place of a reading is logged as a warning, and the reading is missing.
    """
    file = Path(path)
    if file.suffix.lower() == ".json":
        if not (found := read_measurements(file)):
            raise bad_input("the network has no measurements", "Add them with pandapower.create_measurement", file)
        return Snapshot(tuple(point for point, _ in found), np.array([value for _, value in found], complex))
    table = read_table(file, (*COLUMNS, *_OPTIONAL), required=("id", "kind", "at"), numeric=_NUMERIC)
    points: dict[str, Point] = {}
    missing: list[Fault] = []

    def read(row: Row) -> complex:
        point, value = _read_row(table, row, file, missing)
        if points.setdefault(point.id, point) is not point:
            raise point.error(f"line {points[point.id].line} has the same id", "Give each point its own")
        return value * point.factor + point.offset

    values = each_checked(read, table.rows)
    if not points:
        raise bad_input("the table has no rows", "Add one row for each point below the header", file)
    warn_of(missing, "readings are missing")
    return Snapshot(tuple(points.values()), np.array(values, complex))


def _read_row(table: Table, row: Row, file: Path, missing: list[Fault]) -> tuple[Point, complex]:
    cells, numbers, kind = row.cells, {}, row.cells["kind"].lower()
    for name in _NUMERIC:
        try:
            numbers[name] = table.number(cells[name])
        except ValueError:
            # A spreadsheet that works a sigma out from the reading passes the reading's error on to it.
            if (name in _READING or (name in _SIGMAS and math.isnan(numbers["value"]))) and means_no_reading(
                cells[name]
            ):
                numbers[name] = math.nan
                if name == "value" or (name == "angle" and kind in PHASORS and not math.isnan(numbers["value"])):
                    numbers["value"], cause = math.nan, f"the {name} of {cells['id'][:100]} is '{cells[name][:40]}'"
                    missing.append(Fault(cause, "It counts as a missing reading", file, row.line))
                continue
            example = "1251,4" if table.decimal_comma else "1251.4"
            remedy = f"Write it like {example}, with no unit or thousands mark, or leave it empty"
            raise bad_input(f"{name} '{cells[name]}' is not a number", remedy, file, row.line) from None
    numbers |= {name: float(default) for name, default in _OPTIONAL.items() if math.isnan(numbers[name])}
    order = numbers["order"]
    point = Point(
        id=cells["id"],
        kind=kind,
        at=cells["at"].lower(),
        phase=cells["phase"].lower(),
        sigma=None if math.isnan(numbers["sigma"]) else numbers["sigma"],
        sigma_angle=None if math.isnan(numbers["sigma_angle"]) else numbers["sigma_angle"],
        unit=next((unit for unit in UNITS.get(kind, ()) if unit.lower() == cells["unit"].lower()), cells["unit"]),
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
