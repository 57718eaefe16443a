"""Delimited text tables as people and spreadsheets save them."""

import csv
import io
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from rtse.errors import Fault, InputError, bad_input, suggest
from rtse.files import UNREADABLE, read_bytes, read_text, unreadable

_MOST_UNPACKED_BYTES, _MOST_ROWS, _MOST_CELLS = 300e6, 1 << 20, 5e7  # a small workbook can unpack to a huge one
_LOWEST_HEADER = 50  # lines from the top
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
Score = Callable[[Sequence[str]], int]


class Line(NamedTuple):
    number: int
    cells: list[str]


@dataclass(frozen=True)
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
    return sum(("," in n and not _THOUSANDS.fullmatch(n)) - ("." in n) for n in numbers) > 0


class Lines:
    """A table's `header`, whatever the delimiter and whatever stands above it; and its rows that hold something.

    The header is the row with the highest `score`. A workbook must have one sheet with a row that `is_header`. The rows
    are split anew each time that they are gone through, since their cells take ten times the memory of the text.
    """

    def __init__(self, path: Path, score: Score, is_header: Callable[[Sequence[str]], bool] | None = None) -> None:
        is_workbook, self._path = path.suffix.lower() in (".xlsx", ".xlsm"), path
        self._text = (
            _sheet_text(path, is_header or (lambda cells: score(cells) > 2)) if is_workbook else read_text(path)
        )
        top = [line.removesuffix("\n") for line in islice(self._lines(), _LOWEST_HEADER)]
        self._skipped, self._delimiter = max(
            ((k, mark) for k in range(len(top)) for mark in ",;\t|"),
            key=lambda place: score([cell.strip().strip('"').strip() for cell in top[place[0]].split(place[1])]),
        )
        self.header = Line(self._skipped + 1, next(self._split(), Line(0, [])).cells)

    def _lines(self) -> Iterator[str]:
        return (found[0] for found in re.finditer(r".*\n?", self._text))

    def _split(self) -> Iterator[Line]:
        lines = islice(self._lines(), self._skipped, None)
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True, strict=True)
        try:
            for raw in reader:
                yield Line(self._skipped + reader.line_num, [cell.strip() for cell in raw])
        except csv.Error as error:
            line = min(self._skipped + reader.line_num, self._text.count("\n", 0, -1) + 1)
            raise bad_input(f"not valid CSV: {error}", "Check the quotes", self._path, line) from None

    def __iter__(self) -> Iterator[Line]:
        first = [column_name(cell) for cell in self.header.cells[:20]]
        for line in islice(self._split(), 1, None):
            cells = line.cells
            is_repeat = (
                bool(cells and first) and column_name(cells[0]) == first[0] and first == [*map(column_name, cells[:20])]
            )
            if any(cells) and not cells[0].startswith("#") and not is_repeat:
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
    rows, faults = [], list[Fault]()
    for line in lines:
        rows.append(Row(line.number, dict.fromkeys(known, "") | dict(zip(columns, line.cells, strict=False))))
        faults += filter(None, [too_long(path, header, line)])
        if any(UNREADABLE in rows[-1].cells.get(name, "") for name in known):
            faults.append(unreadable(path, line.number))
    if faults:
        raise InputError(*faults)
    return Table(columns, rows, has_decimal_commas([row.cells[name] for row in rows for name in numeric]))


def _sheet_rows(values: Any, formulas: Any) -> list[list[str]]:
    """A formula that no spreadsheet has worked out has no value, and must not pass for an empty cell."""
    rows, cells = [], 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # what a sheet says of its own size may be wrong
    for both in zip(
        *(islice(sheet.iter_rows(values_only=True), _MOST_ROWS) for sheet in (values, formulas)), strict=True
    ):
        if (cells := cells + len(both[1])) > _MOST_CELLS:
            raise ValueError("it is too large")
        rows.append(["" if cell is None else " ".join(str(cell).split()) for cell in map(_either, *both)])
    return rows


def _sheet_text(path: Path, is_header: Callable[[Sequence[str]], bool]) -> str:
    """The one sheet that has such a header, with tabs between its cells and a line for each row."""
    import openpyxl

    content = io.BytesIO(read_bytes(path))
    try:
        if sum(member.file_size for member in zipfile.ZipFile(content).infolist()) > _MOST_UNPACKED_BYTES:
            raise ValueError("it is too large")
        with warnings.catch_warnings(action="ignore"):
            books = [openpyxl.load_workbook(content, read_only=True, data_only=flag) for flag in (True, False)]
            sheets = {pair[0].title: _sheet_rows(*pair) for pair in zip(*(b.worksheets for b in books), strict=True)}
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
        if name not in known and (remedy := suggest(name, absent, "")):
            faults.append(Fault(f"unknown column '{name}'", remedy + expected, path, line))
    if faults:
        raise InputError(*faults)
