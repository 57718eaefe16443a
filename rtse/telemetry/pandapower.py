"""A pandapower network's measurement table, as points and their readings."""

from pathlib import Path
from typing import Any

from rtse.errors import bad_input, each_checked
from rtse.files import read_pandapower
from rtse.telemetry.points import Point

_UNITS = {"v": "pu", "p": "MW", "q": "Mvar", "i": "kA"}
_ENDS = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_DRAWING = {"load": 1, "shunt": 1, "ward": 1, "storage": 1, "sgen": -1, "gen": -1, "ext_grid": -1}


def read_measurements(path: Path) -> list[tuple[Point, complex]]:
    """Each is named `measurement.INDEX`. pandapower counts a bus's power as drawn."""
    net = read_pandapower(path)

    def read(row: Any) -> tuple[Point, complex]:
        name, kind, table = f"measurement.{row.Index}", row.measurement_type, row.element_type
        at, sign = (
            f"{table}.{row.element}",
            _DRAWING.get(table, -1 if table == "bus" else 1) if kind in ("p", "q") else 1,
        )
        if kind not in _UNITS or table not in ("bus", *_ENDS, *_DRAWING) or row.element not in net[table].index:
            raise bad_input(
                f"{name}, {kind} of {at}, cannot be used", "Keep v, i, p and q of elements that exist", path
            )
        if table in _ENDS:
            sides = [end for end in _ENDS[table] if row.side in (end, net[table].at[row.element, f"{end}_bus"])]
            if not sides:
                raise bad_input(f"{name} is on no side of {at}", f"Give {' or '.join(_ENDS[table])}", path)
            at += f"_{sides[0]}:1" if table == "trafo3w" else f":{_ENDS[table].index(sides[0]) + 1}"
        return Point(name, kind, at, sigma=float(row.std_dev), unit=_UNITS[kind], file=path), sign * row.value

    return each_checked(read, net.measurement.itertuples())
