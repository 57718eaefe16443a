"""How large and how deep a user's file may be. Each limit is far above real use; docs/usage.md states them."""

import io
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from rtse.errors import bad_input


class Limit(NamedTuple):
    most: int
    unit: str
    of: str
    remedy: str = "Check that it is the right file"

    def check(self, count: int, path: Path, line: int | None = None) -> None:
        if count > self.most:
            most = f"{self.most / 1e6:,g} MB" if self.unit == "bytes" else f"{self.most:,} {self.unit}"
            raise bad_input(f"this is over the limit of {most} for {self.of}", self.remedy, path, line)


_SPLIT = "Export it as several tables, each of a shorter time, and give them all"
FILE_BYTES = Limit(250_000_000, "bytes", "a file")
TOML_BYTES = Limit(4_000_000, "bytes", "a TOML file")
DEPTH = Limit(32, "levels", "nested brackets or a dotted key", "Write it with less nesting")
ITEMS = Limit(1_000_000, "keys and values", "a TOML or JSON file")
DIGITS = Limit(1000, "digits", "a number", "Shorten it")
TABLE_ROWS = Limit(1 << 20, "rows", "a table or a sheet", "Keep only the rows that are needed")
COLUMNS = Limit(100_000, "columns", "a table", "Check the file's line ends")
WORKBOOK_BYTES = Limit(300_000_000, "bytes", "an unpacked workbook", "Save the table as CSV")
WORKBOOK_CELLS = Limit(50_000_000, "cells", "a workbook", "Save the table as CSV")
HISTORY_BYTES = Limit(2_000_000_000, "bytes", "a historian's table", _SPLIT)
HISTORY_ROWS = Limit(50_000_000, "rows", "a historian's table", _SPLIT)
HISTORY_CELLS = Limit(500_000_000, "cells", "a historian's table", _SPLIT)
ARCHIVE_BYTES = Limit(1_000_000_000, "bytes", "an unpacked archive", "Pack only the files of one model")
ARCHIVE_FILES = Limit(10_000, "files", "an archive", "Pack only the files of one model")
ARCHIVE_DEPTH = Limit(3, "levels", "archives within archives", "Pack the files into one archive")
# Twice the largest payload, which grows in base 64.
RECORDING_LINE_BYTES = Limit(16_000_000, "bytes", "a recording's line", "Write one message a line")
RECORDING_GAP_LINES = Limit(100_000, "lines", "a stretch of a recording that has no message")

ZIP_MARK = b"PK\x03\x04"
_ZIP_ENTRY_MARK = b"PK\x01\x02"
_CHUNK_BYTES = 1 << 20
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError, OverflowError)
_TOKEN = re.compile(
    r'''"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?'''
    r"""|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+"""
    r"|(?P<mark>[][{}.,=\n])|(?P<number>[0-9]\w{30,}+)",
    re.DOTALL,
)


def check_nesting(text: str, path: Path) -> None:
    """Before TOML or JSON is parsed: the parsers recurse, and tomllib needs memory as the square of a depth."""
    depth, parts, items, line = 0, 1, 0, 1
    for token in _TOKEN.finditer(text):
        if mark := token["mark"]:
            depth += (mark in "[{") - (mark in "]}")
            parts = parts + 1 if mark == "." else 1
            items += mark in "[{.,="
            DEPTH.check(max(depth, parts), path, line)
            ITEMS.check(items, path)
        elif token["number"]:
            DIGITS.check(len(token[0]), path, line)
        line += token[0].count("\n")


def unpacked(archive: bytes, path: Path, limit: Limit) -> Iterator[tuple[str, bytes]]:
    """A zip's files, piece by piece, with those of any zip within it. Damage is left for its reader to report."""
    total_bytes = 0

    def pieces(content: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        nonlocal total_bytes
        ARCHIVE_DEPTH.check(depth, path)
        ARCHIVE_FILES.check(content.count(_ZIP_ENTRY_MARK), path)
        try:
            opened = zipfile.ZipFile(io.BytesIO(content))
        except _DAMAGE:
            return
        members = opened.infolist()
        limit.check(total_bytes + sum(member.file_size for member in members), path)
        for member in members:
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise bad_input("the archive's compression is not the usual one", "Pack it with deflate", path)
            member.file_size = sys.maxsize  # what it says of its size may be wrong, and other readers go on
            inner = io.BytesIO()
            for k, piece in enumerate(_read(opened, member)):
                limit.check(total_bytes := total_bytes + len(piece), path)
                if inner.tell() or (k == 0 and piece.startswith(ZIP_MARK)):
                    inner.write(piece)
                    FILE_BYTES.check(inner.tell(), path)
                yield member.filename, piece
            if inner.tell():
                yield from pieces(inner.getvalue(), depth + 1)

    return pieces(archive, 1)


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    with suppress(*_DAMAGE), archive.open(member) as file:
        yield from iter(lambda: file.read(_CHUNK_BYTES), b"")
