"""A historian's export, with a column for each tag or a row for each sample, as the frames of a recording."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from datetime import tzinfo
from itertools import groupby, pairwise
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import msgspec

from rtse.errors import Fault, bad_input, needing
from rtse.files import UNREADABLE, unreadable
from rtse.telemetry.local_times import TimeError, unix_times
from rtse.telemetry.points import PHASORS, Point
from rtse.telemetry.recording import Entry, OnFault
from rtse.telemetry.stamps import zone_named
from rtse.telemetry.table import Line, column_name, has_decimal_commas, number_in, read_lines, too_long
from rtse.telemetry.words import CLOSED, GOOD, OPEN, status_of, word_of

DEVICE = "historian"  # of the samples for which the table names none
_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".parquet")
_NAMES = {
    "time": ("t", "time", "timestamp", "time_stamp", "datetime", "date_time", "date/time", "ts", "_time", "t_stamp"),
    "date": ("date",),
    "tag": ("id", "tag", "tagname", "tag_name", "tagpath", "point", "point_id", "name", "_field"),
    "value": ("value", "v", "val", "_value"),
    "angle": ("angle",),
    "quality": ("quality", "q", "opcquality"),
    "device": ("device", "rtu"),
}
_ZONE_IN_HEADER = re.compile(r"(.*?)[ _]*[(\[]([^()\[\]]*)[)\]]|(.*?)[ _](UTC|GMT)", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?\d{1,3}([ ,.'])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+", re.ASCII)
_ANGLE_MARKS = (".angle", "_angle", " angle", ":angle")


class _Sample(NamedTuple):
    row: int
    device: str
    id: str
    value: str
    angle: str = ""
    quality: str = ""


class Export(NamedTuple):
    entries: list[Entry]  # in time order, each received at its own stamp
    step_s: float  # the usual time between two samples of a tag; 0 if none has two


def is_table(path: Path) -> bool:
    """Recordings have been given any name, so a text file that begins like one is one."""
    if path.suffix.lower() not in _SUFFIXES or not path.is_file():
        return False
    with path.open("rb") as file:
        return not file.read(64).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \r\n").startswith((b"{", b"\x1f\x8b"))


def _plain(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFKC", text)


def _ungrouped(text: str) -> str:
    """A number without its thousands marks, where a decimal mark beside them leaves no doubt of what they are."""
    found = _GROUPED.fullmatch(text := _plain(text))
    return text.replace(found[1], "") if found else text


def _role(cell: str) -> tuple[str | None, str]:
    """What a column holds, if it is no tag; and whatever its header says in brackets."""
    found = _ZONE_IN_HEADER.fullmatch(cell.strip())
    name, note = (found[1] or found[3] or "", found[2] or found[4] or "") if found else (cell, "")
    return next((role for role, names in _NAMES.items() if column_name(name) in names), None), note


def _parquet_lines(path: Path) -> list[Line]:
    with needing("parquet"):
        import pyarrow
        import pyarrow.parquet
    try:
        table = pyarrow.parquet.read_table(path)
        columns = [column.cast(pyarrow.string()).fill_null("").to_pylist() for column in table.columns]
    except (OSError, ValueError, pyarrow.ArrowException) as error:
        raise bad_input(f"this is no readable Parquet table ({str(error)[:100]})", "Export it again", path) from None
    stamps = [field.name for field in table.schema if pyarrow.types.is_timestamp(field.type)]
    named = any(_role(name)[0] == "time" for name in table.column_names)
    header = ["time" if name in stamps[:1] and not named else name for name in table.column_names]
    return [Line(k, list(cells)) for k, cells in enumerate([header, *zip(*columns, strict=True)])]


class _Reader:
    def __init__(self, path: Path, points: Sequence[Point], on_fault: OnFault) -> None:
        self._path, self._on_fault, self._points = path, on_fault, {point.id: point for point in points}
        spellings = Counter(_plain(name).lower() for name in self._points)
        self._in_any_case = {own: name for name in self._points if spellings[own := _plain(name).lower()] == 1}
        self._unknown: dict[str, int] = {}
        self._bad_words: set[str] = set()
        header, *rows = _parquet_lines(path) if path.suffix.lower() == ".parquet" else read_lines(path, self._score)
        self.rows = []
        for row in rows:
            if fault := too_long(path, header, row):
                on_fault(replace(fault, remedy="The row is skipped"))
            else:
                self.rows.append(row)
        self._header, self._line = header.cells, header.number
        roles = [None if cell in self._points else _role(cell)[0] for cell in self._header]
        self.at = {role: roles.index(role) for role in _NAMES if role in roles}
        if "time" not in self.at:
            self.at["time"] = self.at.pop("date", 0)  # a column of times is the first, whatever it is called
        self.is_long = {"tag", "value"} <= self.at.keys()

    def _score(self, cells: Sequence[str]) -> int:
        """How much a row looks like the header. A row of a long table has one tag, and its header more roles."""
        return sum(2 * bool(_role(cell)[0]) or bool(self._id(cell)) for cell in cells)

    def _id(self, tag: str) -> str | None:
        return tag if tag in self._points else self._in_any_case.get(_plain(tag).strip().lower())

    def zone_in_header(self) -> tzinfo | None:
        try:
            return zone_named(_role(self._header[self.at["time"]])[1] or "?")
        except ValueError:
            return None

    def cell(self, row: Line, role: str) -> str:
        return row.cells[k] if (k := self.at.get(role)) is not None and k < len(row.cells) else ""

    def samples(self) -> Iterator[_Sample]:
        yield from self._of_rows() if self.is_long else self._of_columns()
        for tag, line in self._unknown.items():
            fault = Fault(f"the tag '{tag[:100]}' is not in the points table", "It is skipped", self._path, line)
            self._on_fault(unreadable(self._path, line) if UNREADABLE in tag else fault)

    def _of_rows(self) -> Iterator[_Sample]:
        for k, row in enumerate(self.rows):
            if name := self._id(tag := self.cell(row, "tag")):
                value, angle, quality = (self.cell(row, role) for role in ("value", "angle", "quality"))
                yield _Sample(k, self.cell(row, "device"), name, value, angle, quality)
            else:
                self._unknown.setdefault(tag, row.number)

    def _of_columns(self) -> Iterator[_Sample]:
        columns: dict[str, int] = {}
        angles: dict[str, int] = {}
        for place, cell in enumerate(self._header):
            stem = next((cell[: -len(mark)] for mark in _ANGLE_MARKS if cell.lower().endswith(mark)), "")
            if name := self._id(cell):
                if columns.setdefault(name, place) != place:
                    raise bad_input(f"'{name}' heads two columns", "Keep one", self._path, self._line)
            elif name := self._id(stem):
                angles[name] = place
            elif cell and place not in self.at.values():
                self._unknown[cell] = self._line
        for k, row in enumerate(self.rows):
            cells, device = row.cells + [""] * (len(self._header) - len(row.cells)), self.cell(row, "device")
            for name, place in columns.items():
                if cells[place]:  # an empty cell is no sample
                    yield _Sample(k, device, name, cells[place], cells[angles[name]] if name in angles else "")

    def _is_good(self, sample: _Sample) -> bool:
        if not sample.quality or (word := word_of(_plain(sample.quality))) in GOOD:
            return True
        if word not in self._bad_words:
            self._bad_words.add(word)
            remedy = "Each sample with it counts as a bad reading"
            self._on_fault(
                Fault(
                    f"the quality '{sample.quality[:40]}' is not good", remedy, self._path, self.rows[sample.row].number
                )
            )
        return False

    def spelt(self, sample: _Sample, decimal_comma: bool) -> Any:
        """As in a frame; None for a sample that is bad, or has a historian's word for that in place of a number."""
        kind = self._points[sample.id].kind
        if not self._is_good(sample):
            return None
        try:
            if kind == "status":
                numbers = [status_of(sample.value.replace(",", "."), CLOSED, OPEN)]
            else:
                numbers = [
                    number_in(_ungrouped(text), decimal_comma)
                    for text in (sample.value, sample.angle)[: 1 + (kind in PHASORS)]
                ]
        except ValueError:
            numbers = [math.nan]
        if not math.isnan(sum(numbers)):
            return numbers if kind in PHASORS else numbers[0]
        if sample.value:
            cause = f"{sample.id} is '{sample.value[:40]}'" + " with no angle" * (len(numbers) > 1 and not sample.angle)
            self._on_fault(Fault(cause, "It counts as a bad reading", self._path, self.rows[sample.row].number))
        return None


def read_export(
    path: Path, site: str, points: Sequence[Point], zone: tzinfo | None, time_format: str | None, on_fault: OnFault
) -> Export:
    """A row or a cell that cannot be read costs only itself. Raises InputError if nothing can."""
    reader = _Reader(path, points, on_fault)
    rows, samples = reader.rows, list(reader.samples())
    if not samples:
        remedy = "Head each column with a point's id, or have the columns time, tag and value"
        raise bad_input("the table has no sample of any point", remedy, path)
    texts = [
        f"{reader.cell(row, 'date')} {reader.cell(row, 'time')}".replace(" 00:00:00 ", " ").strip() for row in rows
    ]
    series = [reader.cell(row, "tag") if reader.is_long else reader.cell(row, "device") for row in rows]
    try:
        times = unix_times(texts, series, zone or reader.zone_in_header(), time_format)
    except TimeError as error:
        raise bad_input(error.args[0], error.args[1], path) from None
    if all(isinstance(t, str) for t in times):
        raise bad_input(str(times[0]), 'Head the column of times "time", or give --time-format', path, rows[0].number)
    for row, t in zip(rows, times, strict=True):
        if isinstance(t, str):
            on_fault(Fault(t, "The row is skipped", path, row.number))
    source = {point.id: "scada" if point.source == "pseudo" else point.source for point in points}
    decimal_comma = has_decimal_commas([_ungrouped(sample.value) for sample in samples])
    timed = [
        (t, f"{source[sample.id]}/{sample.device.removeprefix(source[sample.id] + '/') or DEVICE}", sample)
        for sample in samples
        if not isinstance(t := times[sample.row], str)
    ]
    entries = []
    for (t, device), own in groupby(sorted(timed, key=lambda found: found[:2]), lambda found: found[:2]):
        values = {sample.id: reader.spelt(sample, decimal_comma) for *_, sample in own}
        entries.append(Entry(t, f"rtse/{site}/in/{device}", msgspec.json.encode({"t": t, "values": values})))
    return Export(entries, _usual_step_s([(sample.id, t) for t, _, sample in timed]))


def _usual_step_s(samples: Collection[tuple[str, float]]) -> float:
    steps_s = [t - before for (tag, before), (same, t) in pairwise(sorted(samples)) if tag == same and t > before]
    return median(steps_s) if steps_s else 0.0
