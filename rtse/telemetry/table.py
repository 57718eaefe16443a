"""Delimited text tables as people and spreadsheets save them."""

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rtse.errors import Fault, InputError, bad_input, suggest
from rtse.files import read_text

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
    lines = read_text(path).split("\n")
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
    except csv.Error as error:
        raise bad_input(f"not valid CSV: {error}", "Check the quotes", path, skipped + reader.line_num) from None
    if faults:
        raise InputError(*faults)
    numbers = [row.cells[name] for row in rows for name in numeric]
    # "1,234" could be a thousand, so a comma is a decimal mark only where some cell leaves no doubt.
    commas = [n for n in numbers if "," in n and not re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", n)]
    return Table(columns, rows, len(commas) > sum("." in n for n in numbers))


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
