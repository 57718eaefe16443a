"""Delimited text tables as people and spreadsheets save them."""

import csv
import io
import math
import re
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from rtse.errors import Fault, InputError, bad_input, suggest
from rtse.files import UNREADABLE, read_bytes, read_text, unreadable

_MOST_UNPACKED_BYTES, _MOST_ROWS, _MOST_COLUMNS = 300e6, 1 << 20, 120  # a small workbook can unpack to a huge one
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)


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
        """The cell's value, NaN if it is empty. Raises ValueError."""
        if text.lower() in ("", "nan"):
            return math.nan
        text = text.replace("\N{MINUS SIGN}", "-")
        if not _NUMBER.fullmatch(text) or ("." if self.decimal_comma else ",") in text:
            raise ValueError(text)
        if not math.isfinite(value := float(text.replace(",", "."))):
            raise ValueError(text)
        return value


def read_table(path: Path, known: Sequence[str], required: Sequence[str], numeric: Sequence[str]) -> Table:
    """Find the header, whatever the delimiter and whatever stands above it, and return the rows below it."""
    lines = (_sheet_text(path, required) if path.suffix.lower() in (".xlsx", ".xlsm") else read_text(path)).split("\n")
    skipped, delimiter = max(
        ((k, mark) for k in range(min(len(lines), 50)) for mark in ",;\t|"),
        key=lambda guess: len({_column(cell) for cell in lines[guess[0]].split(guess[1])} & set(known)),
    )
    reader = csv.reader(
        io.StringIO("\n".join(lines[skipped:])), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    rows, faults = [], []
    try:
        columns = [_column(cell) for cell in next(reader, [])]
        _check_header(columns, known, required, path, skipped + 1)
        for raw in reader:
            cells, line = [cell.strip() for cell in raw], skipped + reader.line_num
            if not any(cells) or cells[0].startswith("#") or [_column(cell) for cell in cells] == columns:
                continue
            if any(cells[len(columns) :]):
                cause = f"the row has {len(cells)} cells and the header {len(columns)}"
                faults.append(Fault(cause, f"Put quotes around any cell that holds a {delimiter!r}", path, line))
            rows.append(Row(line, dict.fromkeys(known, "") | dict(zip(columns, cells, strict=False))))
            if any(UNREADABLE in rows[-1].cells.get(name, "") for name in known):
                faults.append(unreadable(path, line))
    except csv.Error as error:
        raise bad_input(f"not valid CSV: {error}", "Check the quotes", path, skipped + reader.line_num) from None
    if faults:
        raise InputError(*faults)
    numbers = [row.cells[name] for row in rows for name in numeric]
    # "1,234" could be a thousand, so a comma is a decimal mark only where some cell leaves no doubt.
    commas = [n for n in numbers if "," in n and not re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", n)]
    return Table(columns, rows, len(commas) > sum("." in n for n in numbers))


def _sheet_text(path: Path, required: Sequence[str]) -> str:
    """The one sheet that has such a header, with tabs between its cells and a line for each row."""
    import openpyxl

    content, sheets = io.BytesIO(read_bytes(path)), {}
    try:
        if sum(member.file_size for member in zipfile.ZipFile(content).infolist()) > _MOST_UNPACKED_BYTES:
            raise ValueError("it is too large")
        with warnings.catch_warnings(action="ignore"):
            books = [openpyxl.load_workbook(content, read_only=True, data_only=flag) for flag in (True, False)]
            for pair in zip(*(book.worksheets for book in books), strict=True):
                values, formulas = (
                    islice(sheet.iter_rows(max_col=_MOST_COLUMNS, values_only=True), _MOST_ROWS) for sheet in pair
                )
                # A formula that no spreadsheet has worked out has no value, and must not pass for an empty cell.
                sheets[pair[0].title] = [
                    ["" if cell is None else " ".join(str(cell).split()) for cell in map(_either, *both)]
                    if any(both[1])
                    else []
                    for both in zip(values, formulas, strict=True)
                ]
    except Exception as error:  # whatever a damaged archive leads to
        raise bad_input(
            f"this is no readable workbook ({str(error)[:100]})", "Save it again as .xlsx or CSV", path
        ) from None
    found = [name for name, rows in sheets.items() if any(set(required) <= set(map(_column, row)) for row in rows[:50])]
    if len(found) > 1:
        raise bad_input(f"the sheets {', '.join(found)} all hold such a table", "Keep one, or merge them", path)
    csv.writer(text := io.StringIO(), "excel-tab", lineterminator="\n").writerows(
        sheets.get((found or [*sheets, ""])[0], [])
    )
    return text.getvalue()


def _either(value: object, formula: object) -> object:
    return formula if value is None else int(value) if isinstance(value, bool) else value


def _column(cell: str) -> str:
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
