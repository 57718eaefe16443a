"""Delimited text tables as people and spreadsheets save them."""

import csv
import io
import logging
import math
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from rtse.errors import Fault, InputError, bad_input, nearest
from rtse.file_limits import COLUMNS, FILE_BYTES, TABLE_ROWS, WORKBOOK_BYTES, WORKBOOK_CELLS, Limit, unpacked
from rtse.files import UNREADABLE, read_bytes, read_text, unreadable
from rtse.telemetry.words import is_spreadsheet_error

_LOG = logging.getLogger(__name__)
_MOST_WARNED = 10  # rows that get a warning each
_DELIMITERS = ",;\t|"
_LOWEST_HEADER = 50  # lines from the top
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
Score = Callable[[Sequence[str]], int]


class Line(NamedTuple):
    number: int
    cells: list[str]


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    cells: dict[str, str]


@dataclass(frozen=True)
class Table:
    columns: list[str]
    rows: list[Row]
    decimal_comma: bool

    def number(self, text: str) -> float:
        return number_in(text, self.decimal_comma)


def number_in(text: str, decimal_comma: bool) -> float:
    """A cell's value, NaN if it is empty. Raises ValueError."""
    if text.lower() in ("", "nan"):
        return math.nan
    text = text.replace("\N{MINUS SIGN}", "-")
    if not _NUMBER.fullmatch(text) or ("." if decimal_comma else ",") in text:
        raise ValueError(text)
    if not math.isfinite(value := float(text.replace(",", "."))):
        raise ValueError(text)
    return value


def has_decimal_commas(numbers: Iterable[str]) -> bool:
    """A number like 1,234 could be a thousand, so a comma is a decimal mark only where some cell leaves no doubt."""
    marked = (n for n in numbers if n.rstrip(".,")[-1:].isdigit())  # "n.a." says nothing of it
    return sum(("," in n and not _THOUSANDS.fullmatch(n)) - ("." in n) for n in marked) > 0


def warn_of(faults: Sequence[Fault], rest: str) -> None:
    """Of the first few one by one, and of the others by their count, which `rest` follows."""
    for fault in faults[:_MOST_WARNED]:
        _LOG.warning("%s", fault)
    if more := faults[_MOST_WARNED:]:
        cause = f"{len(more):,} more {rest}, from this line to line {more[-1].line}"
        _LOG.warning("%s", Fault(cause, f"That is {len(faults):,} in all", more[0].file, more[0].line))


class Lines:
    """A table's `header`, whatever the delimiter and whatever stands above it; and its rows that hold something.

    The header is the row with the highest `score`. A workbook must have one sheet with a row that `is_header`. The rows
    are split anew each time that they are gone through, since their cells take ten times the memory of the text.
    """

    def __init__(
        self,
        path: Path,
        score: Score,
        is_header: Callable[[Sequence[str]], bool] | None = None,
        size: Limit = FILE_BYTES,
        rows: Limit = TABLE_ROWS,
    ) -> None:
        self._path = path
        if path.suffix.lower() in (".xlsx", ".xlsm"):
            self._text = _sheet_text(path, is_header or (lambda cells: score(cells) > 2))
        else:
            self._text = read_text(path, limit=size)
        self.count = self._text.count("\n", 0, -1) + 1
        rows.check(self.count, path)
        top = [line.removesuffix("\n") for line in islice(self._lines(), _LOWEST_HEADER)]
        self._skipped, self._delimiter = max(
            ((k, mark) for k in range(len(top)) for mark in _DELIMITERS),
            key=lambda place: score([cell.strip().strip('"').strip() for cell in top[place[0]].split(place[1])]),
        )
        self.header = next(self._split(), Line(1, []))

    def _lines(self) -> Iterator[str]:
        for number, found in enumerate(re.finditer(r".*\n?", self._text), 1):
            if len(line := found[0]) >= COLUMNS.most:
                COLUMNS.check(max(map(line.count, _DELIMITERS)) + 1, self._path, number)
            yield line

    def _split(self) -> Iterator[Line]:
        lines = islice(self._lines(), self._skipped, None)
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True, strict=True)
        try:
            for raw in filter(None, reader):
                yield Line(self._skipped + reader.line_num, [cell.strip() for cell in raw])
        except csv.Error as error:
            line = min(self._skipped + reader.line_num, self.count)
            raise bad_input(f"not valid CSV: {error}", "Check the quotes", self._path, line) from None

    def __iter__(self) -> Iterator[Line]:
        first = [column_name(cell) for cell in self.header.cells[:20]]
        for line in islice(self._split(), 1, None):
            cells = line.cells
            is_repeat = (
                bool(cells and first) and column_name(cells[0]) == first[0] and first == [*map(column_name, cells[:20])]
            )
            if any(cells) and not is_repeat and (not cells[0].startswith("#") or is_spreadsheet_error(cells[0])):
                yield line


def too_long(path: Path, header: Line, row: Line) -> Fault | None:
    """The fault of a row with more cells than the header, whose values would land in the wrong columns."""
    if not any(row.cells[len(header.cells) :]):
        return None
    cause = f"the row has {len(row.cells)} cells and the header {len(header.cells)}"
    return Fault(cause, "Put quotes around any cell that holds the delimiter", path, row.number)


def read_table(path: Path, known: Sequence[str], required: Sequence[str], numeric: Sequence[str]) -> Table:
    """A table whose columns go by these names."""
    lines = Lines(
        path,
        lambda cells: len(set(map(column_name, cells)) & set(known)),
        lambda cells: set(required) <= set(map(column_name, cells)),
    )
    header = lines.header
    columns = [column_name(cell) for cell in header.cells]
    _check_header(columns, known, required, path, header.number)
    rows, faults, skipped = [], list[Fault](), list[Fault]()
    empty, places = dict.fromkeys(known, ""), [(name, k) for k, name in enumerate(columns) if name in known]
    begins_with_name = columns[0] in known and columns[0] not in numeric
    for line in lines:
        if begins_with_name and line.cells[0].startswith("#"):
            skipped.append(Fault(f"{columns[0]} is '{line.cells[0][:40]}'", "The row is skipped", path, line.number))
            continue
        cells = empty | {name: line.cells[k] for name, k in places if k < len(line.cells)}
        rows.append(Row(line.number, cells))
        faults += filter(None, [too_long(path, header, line)])
        if UNREADABLE in "".join(cells.values()):
            faults.append(unreadable(path, line.number))
    if faults:
        raise InputError(*faults)
    warn_of(skipped, "rows are skipped")
    return Table(columns, rows, has_decimal_commas(row.cells[name] for row in rows for name in numeric))


def _sheets(books: Sequence[Any], path: Path) -> dict[str, list[list[str]]]:
    """From the workbook's values and its formulas: one that no spreadsheet has worked out must not pass for empty."""
    sheets, cells = dict[str, list[list[str]]](), 0
    for pair in zip(*(book.worksheets for book in books), strict=True):
        rows = sheets[pair[0].title] = []
        for sheet in pair:
            sheet.reset_dimensions()  # what a sheet says of its own size may be wrong
        for both in zip(*(sheet.iter_rows(values_only=True) for sheet in pair), strict=True):
            WORKBOOK_CELLS.check(cells := cells + len(both[1]), path)
            rows.append(["" if cell is None else " ".join(str(cell).split()) for cell in map(_either, *both)])
            TABLE_ROWS.check(len(rows), path)
    return sheets


def _sheet_text(path: Path, is_header: Callable[[Sequence[str]], bool]) -> str:
    """The one sheet that has such a header, with tabs between its cells and a line for each row."""
    import openpyxl

    content, rows = read_bytes(path), Counter[str]()
    for part, piece in unpacked(content, path, WORKBOOK_BYTES):  # parsing as many rows would take minutes
        rows[part] += piece.count(b"</row>")
        TABLE_ROWS.check(rows[part], path)
    try:
        with warnings.catch_warnings(action="ignore"):
            books = [
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=flag) for flag in (True, False)
            ]
            sheets = _sheets(books, path)
    except InputError:
        raise
    except Exception as error:  # whatever a damaged archive leads to
        raise bad_input(
            f"this is no readable workbook ({str(error)[:100]})", "Save it again as .xlsx or CSV", path
        ) from None
    found = [name for name, rows in sheets.items() if any(map(is_header, rows[:_LOWEST_HEADER]))]
    if len(found) > 1:
        raise bad_input(f"the sheets {', '.join(found)} all hold such a table", "Keep one, or merge them", path)
    csv.writer(text := io.StringIO(), "excel-tab", lineterminator="\n").writerows(
        sheets.get((found or [*sheets, ""])[0], [])
    )
    return text.getvalue()


def _either(value: object, formula: object) -> object:
    return formula if value is None else int(value) if isinstance(value, bool) else value


def column_name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip().strip('"').strip().lower())


def _check_header(columns: list[str], known: Sequence[str], required: Sequence[str], path: Path, line: int) -> None:
    expected = f"The header is {','.join(known)}"
    absent = [name for name in known if name not in columns]
    faults = [Fault(f"there is no '{name}' column", expected, path, line) for name in required if name in absent]
    faults += [
        Fault(f"'{name}' heads two columns", "Keep one", path, line) for name in known if columns.count(name) > 1
    ]
    # Other columns are the user's own notes, unless one looks like a slip for a column that is absent.
    for name in columns:
        if name not in known and (meant := nearest(name, absent)):
            faults.append(Fault(f"unknown column '{name}'", f"Did you mean '{meant}'? {expected}", path, line))
    if faults:
        raise InputError(*faults)
