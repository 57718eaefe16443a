"""A historian's export, with a column for each tag or a row for each sample, as the frames of a recording."""

import math
import re
import unicodedata
from array import array
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import tzinfo
from itertools import chain, count, groupby, pairwise
from pathlib import Path
from statistics import median
from sys import intern
from typing import Any, NamedTuple

import msgspec

from rtse.errors import Fault, bad_input, needing
from rtse.file_limits import COLUMNS, HISTORY_BYTES, HISTORY_CELLS, HISTORY_ROWS
from rtse.files import UNREADABLE, unreadable
from rtse.telemetry.local_times import TimeError, unix_times
from rtse.telemetry.points import PHASORS, Point
from rtse.telemetry.recording import Entry, OnFault
from rtse.telemetry.stamps import zone_named
from rtse.telemetry.table import Line, Lines, column_name, has_decimal_commas, number_in, too_long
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
_CELLS_AT_ONCE = 500_000  # of a Parquet file; bounds the memory
_ANGLE_MARKS = (".angle", "_angle", " angle", ":angle")


class _Sample(NamedTuple):
    row: int
    line: int
    device: str
    id: str
    value: str
    angle: str = ""
    quality: str = ""


class Sample(NamedTuple):
    t: float
    device: str  # "source/name"
    id: str
    value: Any  # spelt as in a frame; None if it is bad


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


class _ParquetLines:
    """As `Lines`, for a Parquet file."""

    def __init__(self, path: Path) -> None:
        with needing("parquet"):
            import pyarrow
            import pyarrow.parquet
        self._path, self._arrow = path, pyarrow
        with self._checked():
            self._file = pyarrow.parquet.ParquetFile(path)
        schema, stated = self._file.schema_arrow, self._file.metadata
        self.count: int = stated.num_rows
        HISTORY_ROWS.check(self.count, path)
        COLUMNS.check(stated.num_columns, path)
        HISTORY_BYTES.check(sum(stated.row_group(k).total_byte_size for k in range(stated.num_row_groups)), path)
        stamps = [field.name for field in schema if pyarrow.types.is_timestamp(field.type)]
        named = any(_role(name)[0] == "time" for name in schema.names)
        self.header = Line(0, ["time" if name in stamps[:1] and not named else name for name in schema.names])

    @contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, self._arrow.ArrowException) as error:
            cause = f"this is no readable Parquet table ({str(error)[:100]})"
            raise bad_input(cause, "Export it again", self._path) from None

    def __iter__(self) -> Iterator[Line]:
        numbers = count(1)
        with self._checked():
            for batch in self._file.iter_batches(1 + _CELLS_AT_ONCE // max(len(self.header.cells), 1)):
                columns = [column.cast(self._arrow.string()).fill_null("").to_pylist() for column in batch.columns]
                yield from (Line(next(numbers), list(cells)) for cells in zip(*columns, strict=True))


class _Reader:
    def __init__(self, path: Path, points: Sequence[Point], on_fault: OnFault) -> None:
        self._path, self._on_fault, self._points = path, on_fault, {point.id: point for point in points}
        spellings = Counter(_plain(name).lower() for name in self._points)
        self._in_any_case = {own: name for name in self._points if spellings[own := _plain(name).lower()] == 1}
        self._unknown: dict[str, int] = {}
        self._bad_words: set[str] = set()
        self._lines = (
            _ParquetLines(path)
            if path.suffix.lower() == ".parquet"
            else Lines(path, self._score, size=HISTORY_BYTES, rows=HISTORY_ROWS)
        )
        self._header, self._line = self._lines.header.cells, self._lines.header.number
        HISTORY_CELLS.check(self._lines.count * len(self._header), path)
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

    def rows(self, on_fault: OnFault = lambda _: None) -> Iterator[Line]:
        for row in self._lines:
            if fault := too_long(self._path, self._lines.header, row):
                on_fault(replace(fault, remedy="The row is skipped"))
            else:
                yield row

    def samples(self, rows: Iterable[Line]) -> Iterator[_Sample]:
        return self._of_rows(rows) if self.is_long else self._of_columns(rows)

    def report_unknown_tags(self) -> None:
        for tag, line in self._unknown.items():
            fault = Fault(f"the tag '{tag[:100]}' is not in the points table", "It is skipped", self._path, line)
            self._on_fault(unreadable(self._path, line) if UNREADABLE in tag else fault)

    def _of_rows(self, rows: Iterable[Line]) -> Iterator[_Sample]:
        for k, row in enumerate(rows):
            if name := self._id(tag := self.cell(row, "tag")):
                value, angle, quality = (self.cell(row, role) for role in ("value", "angle", "quality"))
                yield _Sample(k, row.number, self.cell(row, "device"), name, value, angle, quality)
            else:
                self._unknown.setdefault(tag, row.number)

    def _of_columns(self, rows: Iterable[Line]) -> Iterator[_Sample]:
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
        for k, row in enumerate(rows):
            cells, device = row.cells + [""] * (len(self._header) - len(row.cells)), self.cell(row, "device")
            for name, place in columns.items():
                if cells[place]:  # an empty cell is no sample
                    angle = cells[angles[name]] if name in angles else ""
                    yield _Sample(k, row.number, device, name, cells[place], angle)

    def _is_good(self, sample: _Sample) -> bool:
        if not sample.quality or (word := word_of(_plain(sample.quality))) in GOOD:
            return True
        if word not in self._bad_words:
            self._bad_words.add(word)
            remedy = "Each sample with it counts as a bad reading"
            self._on_fault(Fault(f"the quality '{sample.quality[:40]}' is not good", remedy, self._path, sample.line))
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
            self._on_fault(Fault(cause, "It counts as a bad reading", self._path, sample.line))
        return None


def read_samples(
    path: Path, points: Sequence[Point], zone: tzinfo | None, time_format: str | None, on_fault: OnFault
) -> Iterator[Sample]:
    """In the table's order. A row or a cell that cannot be read costs only itself. Raises InputError if nothing can."""
    reader, texts, series, lines = _Reader(path, points, on_fault), list[str](), list[str](), array("q")

    def noted(row: Line) -> Line:
        texts.append(
            intern(f"{reader.cell(row, 'date')} {reader.cell(row, 'time')}".replace(" 00:00:00 ", " ").strip())
        )
        series.append(intern(reader.cell(row, "tag" if reader.is_long else "device")))
        lines.append(row.number)
        return row

    # The whole table is gone through first, since only all its times and numbers show how they are written.
    values = (_ungrouped(sample.value) for sample in reader.samples(map(noted, reader.rows(on_fault))))
    first = next(values, None)
    decimal_comma = has_decimal_commas(chain([first or ""], values))
    reader.report_unknown_tags()
    if first is None:
        remedy = "Head each column with a point's id, or have the columns time, tag and value"
        raise bad_input("the table has no sample of any point", remedy, path)
    try:
        times = unix_times(texts, series, zone or reader.zone_in_header(), time_format)
    except TimeError as error:
        raise bad_input(error.args[0], error.args[1], path) from None
    if all(isinstance(t, str) for t in times):
        raise bad_input(str(times[0]), 'Head the column of times "time", or give --time-format', path, lines[0])
    for line, t in zip(lines, times, strict=True):
        if isinstance(t, str):
            on_fault(Fault(t, "The row is skipped", path, line))
    source = {point.id: "scada" if point.source == "pseudo" else point.source for point in points}
    for sample in reader.samples(reader.rows()):
        if not isinstance(t := times[sample.row], str):
            device = f"{source[sample.id]}/{sample.device.removeprefix(source[sample.id] + '/') or DEVICE}"
            yield Sample(t, device, sample.id, reader.spelt(sample, decimal_comma))


def read_export(
    path: Path, site: str, points: Sequence[Point], zone: tzinfo | None, time_format: str | None, on_fault: OnFault
) -> Export:
    samples, entries = sorted(read_samples(path, points, zone, time_format, on_fault), key=lambda own: own[:2]), []
    for (t, device), own in groupby(samples, lambda sample: sample[:2]):
        values = {sample.id: sample.value for sample in own}
        entries.append(Entry(t, f"rtse/{site}/in/{device}", msgspec.json.encode({"t": t, "values": values})))
    return Export(entries, _usual_step_s([(sample.id, sample.t) for sample in samples]))


def _usual_step_s(samples: Collection[tuple[str, float]]) -> float:
    steps_s = [t - before for (tag, before), (same, t) in pairwise(sorted(samples)) if tag == same and t > before]
    return median(steps_s) if steps_s else 0.0
