"""The corrections table: reading it, writing it, and applying it to a network and its points."""

import csv
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtse.errors import as_text, each_checked, suggest
from rtse.network.corrections import NETWORK_KINDS, Correction, corrected_network, moved_phases, place_of
from rtse.network.model import HOURS, Network
from rtse.network.readers import load_network
from rtse.telemetry.points import DISCRETE, PHASORS, Point, split_at
from rtse.telemetry.snapshots import Snapshot, read_snapshot
from rtse.telemetry.table import Row, Table, read_table

METER_KINDS = ("gain", "offset", "angle", "noise", "meter_phase")
COLUMNS = ("subject", "kind", "phase", "value", "sigma", "model", "evidence", "alternatives", "settled_by", "hourly")
_KINDS = (*NETWORK_KINDS, *METER_KINDS)
_FACTORS = ("r", "x", "tap", "noise")  # these must be positive
_SHARES = ("charging", "shunt", "load")  # and these may be zero too
_PHASES = ("phase", "meter_phase")
_LARGEST_FACTOR = 1e6
_LETTERS = "abc"


def phase_name(number: float) -> str:
    return _LETTERS[round(number) - 1] if 1 <= number <= len(_LETTERS) else f"{number:g}"


def _phase_number(text: str) -> int:
    """Raises ValueError."""
    return _LETTERS.index(text.lower()) + 1 if len(text) == 1 and text.isalpha() else int(text)


def _read_row(table: Table, row: Row, path: Path) -> Correction:
    cells = row.cells
    subject, kind = cells["subject"], cells["kind"].lower()
    subject = subject[1:] if as_text(subject[1:]) == subject else subject
    found = Correction(subject, kind, math.nan, file=path, line=row.line)
    if kind not in _KINDS:
        raise found.error("there is no such kind", suggest(kind, _KINDS, f"Use {', '.join(_KINDS)}"))
    try:
        value = float(_phase_number(cells["value"])) if kind in _PHASES else table.number(cells["value"])
        sigma, model = table.number(cells["sigma"]), table.number(cells["model"])
        phase = _phase_number(cells["phase"] or "0")
        hourly = tuple(float(factor.replace(",", ".")) for factor in cells["hourly"].split())
    except ValueError as error:
        remedy = "Write numbers with no unit or thousands mark, and phases as a, b or c"
        raise found.error(f"a cell cannot be read ({str(error)[-40:]})", remedy) from None
    is_allowed = value > 0 if kind in _FACTORS else value >= 0 if kind in _SHARES else value != 0 or kind != "gain"
    if math.isnan(value) or not is_allowed or (kind in (*_FACTORS, *_SHARES) and value > _LARGEST_FACTOR):
        raise found.error(f"the value '{cells['value']}' is not possible", "Correct it, or remove the row")
    if hourly and (kind != "load" or len(hourly) != HOURS or not all(0 <= f < _LARGEST_FACTOR for f in hourly)):
        raise found.error("its daily shape is not possible", f"Give a load {HOURS} factors, with spaces between them")
    if phase and kind not in ("shunt", "missing_load"):
        raise found.error("this kind takes no phase", "Leave that cell empty")
    subject = subject if kind in METER_KINDS else subject.lower()
    return replace(found, subject=subject, value=value, sigma=sigma, phase=phase, model=model, hourly=hourly)


def read_corrections(path: Path) -> tuple[Correction, ...]:
    """Raises InputError with every faulty row."""
    table = read_table(path, COLUMNS, required=("subject", "kind", "value"), numeric=("value", "sigma", "model"))
    seen: dict[tuple[str, str, int], Correction] = {}

    def read(row: Row) -> Correction:
        correction = _read_row(table, row, path)
        if (first := seen.setdefault(correction.key, correction)) is not correction:
            raise correction.error(f"line {first.line} corrects the same thing", "Keep one of the two rows")
        return correction

    return tuple(each_checked(read, table.rows))


def write_corrections(path: Path, corrections: Sequence[Correction]) -> None:
    with path.open("x", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(COLUMNS)
        for c in corrections:
            value = phase_name(c.value) if c.kind in _PHASES else f"{c.value:.6g}"
            sigma, model = ("" if math.isnan(n) else f"{n:{form}}" for n, form in ((c.sigma, ".2g"), (c.model, ".6g")))
            texts = *map(as_text, (c.evidence, "; ".join(c.alternatives), c.settled_by)), " ".join(map(str, c.hourly))
            phase = phase_name(c.phase) if c.phase else ""
            writer.writerow([as_text(c.subject), c.kind, phase, value, sigma, model, *texts])


def first_phase(point: Point) -> int:
    """The number of the node that a point reads, or of the first of two; 0 if it names none."""
    return int(point.phase) if point.phase.isdecimal() else _LETTERS.find(point.phase[:1].lower() or "?") + 1


def point_value(point: Point, kind: str) -> float | None:
    """The table's own value of what this kind of correction changes; None if the point has no such thing."""
    analogue, phasor = point.kind not in DISCRETE, point.kind in PHASORS
    return {
        "gain": point.scale if analogue else None,
        "offset": None if phasor or point.kind == "status" else point.offset,
        "angle": point.angle_offset if phasor else None,
        "noise": (point.sigma or 0.0) if analogue else None,
        "meter_phase": float(first_phase(point)) if analogue and point.phase else None,
    }[kind]


def _with_phases(point: Point, numbers: dict[int, int]) -> Point:
    if point.phase.isdecimal():
        return replace(point, phase=str(numbers.get(int(point.phase), point.phase)))
    letters = {phase_name(old): phase_name(new) for old, new in numbers.items()}
    return replace(point, phase="".join(letters.get(letter, letter) for letter in point.phase.lower()))


def _corrected_point(point: Point, correction: Correction) -> Point:
    value = correction.value
    if correction.kind == "gain":
        return replace(point, scale=point.scale * value, offset=point.offset * value)
    if correction.kind == "offset":
        return replace(point, offset=point.offset + value)
    if correction.kind == "angle":
        return replace(point, angle_offset=point.angle_offset + value)
    if correction.kind == "noise":
        return replace(point, noise_factor=value)
    first = first_phase(point)
    return _with_phases(point, {n: (n + round(value) - first - 1) % 3 + 1 for n in (1, 2, 3)} | {first: round(value)})


def corrected_points(
    network: Network, points: Sequence[Point], corrections: Sequence[Correction], whole: bool = True
) -> tuple[Point, ...]:
    """`network` is not yet corrected. Unless the points are a site's `whole` table, a correction may name others."""
    given, found = {point.id: point for point in points}, {point.id: point for point in points}
    moved = {}
    for correction in (c for c in corrections if c.kind == "phase"):
        index, terminal = place_of(network, correction)
        element = network.elements[index]
        moved[element.name, terminal + 1] = moved_phases(network, element, terminal, round(correction.value)) or {}
    for point in points if moved else ():
        name, number = (point.at, 1) if point.at in network.element_index else split_at(point.at)
        if numbers := moved.get((name, number or 1)):
            found[point.id] = _with_phases(point, numbers)

    def apply(correction: Correction) -> None:
        if correction.subject not in given:
            if whole:
                raise correction.error("the points table has no such point")
            return
        if (now := point_value(given[correction.subject], correction.kind)) is None:
            raise correction.error("the point has nothing of that kind")
        correction.check_model(now)
        found[correction.subject] = _corrected_point(found[correction.subject], correction)

    own = [correction for correction in corrections if correction.kind in METER_KINDS]
    each_checked(apply, sorted(own, key=lambda correction: METER_KINDS.index(correction.kind)))
    return tuple(found.values())


def rescaling(given: Sequence[Point], corrected: Sequence[Point]) -> tuple[np.ndarray, np.ndarray]:
    """The factors and offsets that turn readings of the `given` points into those of the `corrected` ones."""
    factor = np.array([new.factor / old.factor for old, new in zip(given, corrected, strict=True)], complex)
    return factor, np.array([point.offset for point in corrected]) - factor * [point.offset for point in given]


def load_corrected(network_file: Path, table: Path | None) -> Network:
    network = load_network(network_file)
    return corrected_network(network, read_corrections(table)) if table else network


def load_corrected_with_snapshot(
    network_file: Path, snapshot_file: Path, table: Path | None
) -> tuple[Network, Snapshot]:
    snapshot, network = read_snapshot(snapshot_file), load_network(network_file)
    if table is None:
        return network, snapshot
    corrections = read_corrections(table)
    corrected, points = corrected_network(network, corrections), snapshot.points
    points = corrected_points(network, points, corrections, whole=False)
    factor, offset = rescaling(snapshot.points, points)
    return corrected, Snapshot(points, snapshot.values * factor + offset)
