"""A pandapower network's measurement table, as points and their readings."""

import cmath
import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from rtse.errors import bad_input, each_checked, some
from rtse.files import read_pandapower
from rtse.telemetry.points import Point

_LOG = logging.getLogger(__name__)
_UNITS = {"v": "pu", "p": "MW", "q": "Mvar", "i": "kA", "va": "pu", "ia": "kA"}
_ENDS = {"line": ("from", "to"), "impedance": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_DRAWING = {
    **dict.fromkeys(("load", "shunt", "ward", "xward", "storage", "motor", "asymmetric_load"), 1),
    **dict.fromkeys(("bus", "sgen", "gen", "ext_grid", "asymmetric_sgen"), -1),
}
_UNREAD_SIZE_PU = 0.3  # the sigma about 1 pu of a voltage of which only the angle is read
Reading = tuple[Point, complex]


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return math.nan


def read_measurements(path: Path) -> list[Reading]:
    """Each is named `measurement.INDEX`. pandapower counts a bus's power as drawn."""
    net = read_pandapower(path)

    def read(row: Any) -> tuple[Reading, bool]:
        """With whether it is an angle, which stands for now as a magnitude."""
        name, kind, table = f"measurement.{row.Index}", row.measurement_type, row.element_type
        element = _number(row.element)
        at = f"{table}.{element:.0f}"
        if kind not in _UNITS or table not in (*_ENDS, *_DRAWING) or element not in net[table].index:
            remedy = "Keep v, i, p, q, va and ia of elements that exist"
            raise bad_input(f"{name}, {kind} of {at}, cannot be used", remedy, path)
        own = net[table].loc[int(element)]
        if table.endswith("ward") and kind[0] != "v" and (table == "xward" or own["pz_mw"] or own["qz_mvar"]):
            cause = f"{name} is the sum over the parts of {at}, which are elements of their own here"
            raise bad_input(cause, "Measure the branches at its bus instead", path)
        if table in _ENDS:
            sides = [end for end in _ENDS[table] if str(row.side) == end or _number(row.side) == own[f"{end}_bus"]]
            if not sides:
                raise bad_input(f"{name} is on no side of {at}", f"Give {' or '.join(_ENDS[table])}", path)
            at += f"_{sides[0]}:1" if table == "trafo3w" else f":{_ENDS[table].index(sides[0]) + 1}"
        sigma, sign = _number(row.std_dev), _DRAWING.get(table, 1) if kind in ("p", "q") else 1
        point = Point(name, kind[0], at, sigma=None if math.isnan(sigma) else sigma, unit=_UNITS[kind], file=path)
        return (point, sign * _number(row.value)), kind in ("va", "ia")

    rows = each_checked(read, net.measurement.itertuples())
    grids = net.ext_grid["va_degree"][net.ext_grid["in_service"].astype(bool)]
    reference_deg = next((own for own in map(_number, grids) if not math.isnan(own)), 0.0)
    others, angles = ([reading for reading, is_angle in rows if is_angle == own] for own in (False, True))
    return _with_angles(others, angles, reference_deg, path)


def _with_angles(readings: list[Reading], angles: list[Reading], reference_deg: float, path: Path) -> list[Reading]:
    """An angle makes a phasor of a magnitude at the same place. Its frame is then the reference's."""
    magnitudes: dict[tuple[str, str], list[int]] = {}
    for k, (point, value) in enumerate(readings):
        magnitudes.setdefault((point.kind, point.at), []).extend([k] * cmath.isfinite(value))
    alone = []
    for angle, degrees in (pair for pair in angles if cmath.isfinite(pair[1])):
        if own := magnitudes.get((angle.kind, angle.at)):
            k = own.pop(0)
        elif angle.kind == "v":
            k = len(readings)
            readings.append((replace(angle, sigma=_UNREAD_SIZE_PU), 1))
        else:
            alone.append(angle.id)
            continue
        point, size = readings[k]
        phasor = replace(
            point, kind=f"{point.kind}_phasor", sigma_angle=angle.sigma, source="pmu" if point.sigma else "scada"
        )
        readings[k] = phasor, cmath.rect(size.real, math.radians(degrees.real - reference_deg))
    if alone:
        _LOG.warning("%s: a current's angle needs its magnitude, so these are not used: %s", path, some(alone))
    return readings
