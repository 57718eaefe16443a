"""States as a table, with one row for each window and node."""

import csv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rtse.arrays import jsonable
from rtse.errors import as_text, bad_input, needing

_NUMBERS = ("vm_pu", "va_deg", "vm_sigma_pu", "va_sigma_deg")
_HEADER = ("t", "status", "node", *_NUMBERS, "pseudo")
_ROWS_AT_ONCE = 200_000  # bounds the memory of a long replay
Write = Callable[[dict[str, Any]], None]  # takes a state, whose nodes may be arrays


def _columns(state: dict[str, Any]) -> list[list[Any]]:
    nodes = state["nodes"]
    count = len(nodes["name"])
    return [
        [state["t"]] * count,
        [state["status"]] * count,
        nodes["name"],
        *(jsonable(nodes[key]) for key in _HEADER[3:]),
    ]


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
    schema, waiting = pa.schema(zip(_HEADER, types, strict=True)), list[dict[str, Any]]()

    def array(kind: Any, count: int, *parts: np.ndarray | bytes | None) -> Any:
        """From its buffers, since `pa.array` imports pandas."""
        return pa.Array.from_buffers(kind, count, [None if part is None else pa.py_buffer(part) for part in parts])

    def texts(given: list[str], chosen: np.ndarray) -> Any:
        encoded = [text.encode() for text in given]
        offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
        return array(pa.string(), len(given), None, offsets, b"".join(encoded)).take(
            array(pa.int64(), chosen.size, None, chosen)
        )

    def bits(flags: np.ndarray) -> np.ndarray:
        return np.packbits(flags, bitorder="little")

    def table() -> Any:
        """A replay's states all have the same nodes."""
        names = waiting[0]["nodes"]["name"]
        state, node = np.divmod(np.arange(len(waiting) * len(names)), len(names))
        numbers = [np.array([own["t"] for own in waiting], float)[state]]
        numbers += [np.array([own["nodes"][key] for own in waiting], float).ravel() for key in _NUMBERS]
        columns = [array(pa.float64(), own.size, bits(np.isfinite(own)), own) for own in numbers]
        columns[1:1] = texts([own["status"] for own in waiting], state), texts(names, node)
        pseudo = np.array([own["nodes"]["pseudo"] for own in waiting], bool).ravel()
        columns.append(array(pa.bool_(), pseudo.size, None, bits(pseudo)))
        waiting.clear()
        return pa.Table.from_arrays(columns, schema=schema)

    with path.open("xb") as file, ParquetWriter(file, schema, use_dictionary=list(_HEADER[:3])) as writer:

        def write(state: dict[str, Any]) -> None:
            waiting.append({key: state[key] for key in ("t", "status", "nodes")})
            if len(waiting) * len(state["nodes"]["name"]) > _ROWS_AT_ONCE:
                writer.write_table(table())

        try:
            yield write
        finally:
            if waiting:
                writer.write_table(table())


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
