"""Recordings: JSON Lines, plain or gzipped, with one MQTT message and its arrival time a line."""

import base64
import codecs
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgspec

from rtse.errors import Fault, bad_input
from rtse.file_limits import RECORDING_GAP_LINES, RECORDING_LINE_BYTES
from rtse.telemetry.frames import too_deep

_GZIP = b"\x1f\x8b\x08"
_CHUNK = 1 << 16  # bytes
_ABSENT = msgspec.Raw(b"")
OnFault = Callable[[Fault], None]


class Entry(NamedTuple):
    received: float
    topic: str
    payload: bytes
    retained: bool = False


class _Line(msgspec.Struct, gc=False):
    received: float
    topic: str
    payload: msgspec.Raw = _ABSENT
    payload_base64: str | None = None
    retained: bool = False


class _Written(msgspec.Struct, omit_defaults=True, gc=False):
    received: float
    topic: str
    retained: bool = False
    payload: msgspec.Raw | None = None
    payload_base64: bytes | None = None


_encode, _encode_lines = msgspec.json.Encoder().encode, msgspec.json.Encoder().encode_lines
_LINES, _ANY_JSON = msgspec.json.Decoder(_Line), msgspec.json.Decoder(msgspec.Raw)


def line_of(entry: Entry) -> bytes:
    """A payload keeps its own spelling, so that a replay reads the very same numbers."""
    received, topic, payload, retained = entry
    try:
        if (payload.isascii() or payload.decode()) and not too_deep(payload):
            raw = msgspec.Raw(payload.translate(None, b"\r\n").strip())
            _ANY_JSON.decode(payload)
            return _encode(_Written(received, topic, retained, raw)) + b"\n"
    except (ValueError, RecursionError, msgspec.MsgspecError):
        pass
    return _encode(_Written(received, topic, retained, payload_base64=payload)) + b"\n"


def lines_of(entries: Sequence[Entry], is_plain: Sequence[bool]) -> bytes:
    """As `line_of` gives them. A plain frame has been decoded already, so it needs no checking."""
    if not all(is_plain):
        runs = (
            (plain, [entry for entry, _ in own])
            for plain, own in groupby(zip(entries, is_plain, strict=True), itemgetter(1))
        )
        return b"".join(lines_of(own, [True]) if plain else b"".join(map(line_of, own)) for plain, own in runs)
    lines = _encode_lines([_Written(at, topic, False, msgspec.Raw(text)) for at, topic, text, _ in entries])
    is_on_one_line = lines.count(b"\n") == len(entries) and b"\r" not in lines
    return lines if is_on_one_line else b"".join(map(line_of, entries))


def _inflated(file: BinaryIO, damaged: Callable[[], None]) -> Iterator[bytes]:
    """Everything that can be had from a run of gzip members. After damage, it goes on from the next one."""
    inflater, data, begun = zlib.decompressobj(31), b"", False
    while data := data or file.read(_CHUNK):
        try:
            yield inflater.decompress(data, 16 * _CHUNK)
            data, begun = inflater.unused_data if inflater.eof else inflater.unconsumed_tail, not inflater.eof
        except zlib.error:
            damaged()
            yield b"\n"
            data, begun = data[1:], False
            while (start := data.find(_GZIP)) < 0 and (more := file.read(_CHUNK)):
                data = data[-2:] + more
            data = data[start:] if start >= 0 else b""
        inflater = inflater if begun else zlib.decompressobj(31)
    if begun:
        yield inflater.flush()


def _lines(chunks: Iterator[bytes]) -> Iterator[list[bytes]]:
    """A chunk's at a time. It ends with the beginning of any line that is over the limit."""
    first = next(chunks, b"")
    wide = first.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    decoder, rest = codecs.getincrementaldecoder("utf-16")("replace"), b""
    end = b"\r" if b"\r" in first and b"\n" not in first else b"\n"
    chunk: bytes | None = first.removeprefix(codecs.BOM_UTF8)
    while chunk is not None:
        *whole, rest = (rest + (decoder.decode(chunk).encode() if wide else chunk)).split(end)
        yield whole
        chunk = next(chunks, None) if len(rest) <= RECORDING_LINE_BYTES.most else None
    yield [rest]


def _entry(text: bytes) -> Entry:
    line = _LINES.decode(text)
    if not 0 <= line.received < 1e11:
        raise ValueError("received is not a time in Unix seconds")
    if line.payload_base64 is not None:
        return Entry(line.received, line.topic, base64.b64decode(line.payload_base64, validate=True), line.retained)
    if not len(line.payload):
        raise ValueError("it has no payload")
    return Entry(line.received, line.topic, bytes(line.payload), line.retained)


def _all_ordinary(lines: list[bytes]) -> list[Entry] | None:
    """Their entries, if each is a message with a payload in JSON and nothing amiss."""
    try:
        found = [
            tuple.__new__(Entry, (line.received, line.topic, bytes(line.payload), line.retained))
            for line in map(_LINES.decode, lines)
            if line.payload_base64 is None and line.payload and 0 <= line.received < 1e11
        ]
    except (ValueError, RecursionError, msgspec.MsgspecError):
        return None
    return found if len(found) == len(lines) else None


def read_recording(path: Path, on_fault: OnFault, progress: Callable[[int], None] = lambda _: None) -> Iterator[Entry]:
    """A line that cannot be read costs only itself. `progress` is told of the file's bytes as they are read.

    It may be of any length. What only unpacks to one endless line, or to no messages, raises InputError.
    """
    try:
        with path.open("rb") as file:
            packed, told, number, last_message = file.peek(3).startswith(_GZIP), 0, 0, 0
            damage = Fault("the compressed data is damaged", "What could not be unpacked is skipped", path)
            chunks = _inflated(file, lambda: on_fault(damage)) if packed else iter(lambda: file.read(_CHUNK), b"")
            for lines in _lines(chunks):
                if file.seekable():
                    progress(-told + (told := file.tell()))
                if lines and len(lines[0]) <= _CHUNK and number == last_message and (found := _all_ordinary(lines)):
                    last_message = number = number + len(lines)
                    yield from found
                    continue
                for text in lines:
                    number += 1
                    RECORDING_LINE_BYTES.check(len(text), path, number)
                    RECORDING_GAP_LINES.check(number - last_message - 1, path, last_message + 1)
                    try:
                        entry = _entry(text) if text.strip() else None
                    except (ValueError, RecursionError, msgspec.MsgspecError) as error:
                        on_fault(Fault(f"not a recorded message ({str(error)[:100]})", "It is skipped", path, number))
                        continue
                    if entry:
                        last_message = number
                        yield entry
    except OSError as error:
        raise bad_input(f"cannot be read ({error.strerror})", "Check the path and its permissions", path) from None


def files_in(paths: Sequence[Path]) -> list[Path]:
    """The files, and the recordings in any folders."""
    files = [
        file
        for path in paths
        for file in (sorted([*path.glob("*.jsonl"), *path.glob("*.jsonl.gz")]) if path.is_dir() else [path])
    ]
    if not files:
        raise bad_input("the folder holds no recording", "Give .jsonl or .jsonl.gz files, or their folder", paths[0])
    return list(dict.fromkeys(files))


def in_time_order(paths: Sequence[Path]) -> list[tuple[float, Path]]:
    """Those, each with the arrival time of its first message."""
    found = []
    for file in files_in(paths):
        first = next(read_recording(file, lambda _: None), None) if file.is_file() else None
        found.append((first.received if first else -math.inf, file))
    return sorted(found)
