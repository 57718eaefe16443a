"""States as a table, with one row for each window and node."""

import csv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rtse.errors import as_text, bad_input, needing

_NUMBERS = ("vm_pu", "va_deg", "vm_sigma_pu", "va_sigma_deg")
_HEADER = ("t", "status", "node", *_NUMBERS, "pseudo")
_ROWS_AT_ONCE = 200_000  # bounds the memory of a long replay
Write = Callable[[dict[str, Any]], None]


def _columns(state: dict[str, Any]) -> list[list[Any]]:
    nodes = state["nodes"]
    count = len(nodes["name"])
    return [[state["t"]] * count, [state["status"]] * count, nodes["name"], *(nodes[key] for key in _HEADER[3:])]


@contextmanager
def _csv(path: Path) -> Iterator[Write]:
    with path.open("x", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(_HEADER)

        def write(state: dict[str, Any]) -> None:
            columns = _columns(state)
            writer.writerows(zip(*columns[:2], map(as_text, columns[2]), *columns[3:], strict=True))

        yield write


@contextmanager
def _parquet(path: Path) -> Iterator[Write]:
    with needing("parquet"):
        import pyarrow as pa
        from pyarrow.parquet import ParquetWriter
    types = pa.float64(), pa.string(), pa.string(), *[pa.float64()] * len(_NUMBERS), pa.bool_()
    schema, waiting = pa.schema(zip(_HEADER, types, strict=True)), []
    with path.open("xb") as file, ParquetWriter(file, schema) as writer:

        def write(state: dict[str, Any]) -> None:
            waiting.append(pa.record_batch(_columns(state), schema=schema))
            if len(waiting) * waiting[0].num_rows > _ROWS_AT_ONCE:
                writer.write_table(pa.Table.from_batches(waiting))
                waiting.clear()

        try:
            yield write
        finally:
            writer.write_table(pa.Table.from_batches(waiting, schema))


@contextmanager
def exporting(path: Path) -> Iterator[Write]:
    if (opener := {".csv": _csv, ".parquet": _parquet}.get(path.suffix.lower())) is None:
        raise bad_input("this is neither a .csv nor a .parquet file", "Give one of those extensions", path)
    try:
        with opener(path) as write:
            yield write
    except BrokenPipeError:
        raise
    except OSError as error:
        raise bad_input(
            f"cannot be written ({error.strerror})", "Give a new name, in a folder with room", path
        ) from None
