"""Plain frames in bulk: those with a stamp and nothing but numbers and phasors of known points, as nearly all are.

A kernel checks their form, finds their points and copies out their numbers, which msgspec then reads. Whatever it
does not recognise is left to `FrameDecoder.decode`, so it never has to say what is wrong.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Annotated, NamedTuple, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.numerics.ahead import compile_later
from rtse.numerics.jit import as_int64, at, copy, inlined, non_allocating, short_kernel
from rtse.telemetry.frames import LARGEST, MAX_PAYLOAD_BYTES, Frame, FrameDecoder, seconds_of
from rtse.telemetry.points import PHASORS, Point
from rtse.telemetry.stamps import LAST_T

_Bytes: TypeAlias = NDArray[np.uint8]
_Spans: TypeAlias = Annotated[Ints, 2]
_QUOTE, _COMMA, _COLON, _SPACE, _BACKSLASH, _MINUS, _PLUS, _POINT, _ZERO, _E, _T = b'",: \\-+.0et'
_OPEN, _CLOSE, _OPEN_LIST, _CLOSE_LIST, _TAB, _LINE_FEED, _RETURN = b"{}[]\t\n\r"
_VALUES = int.from_bytes(b'"values"', "big")
_END = b"\0"  # after each payload. No JSON has one, so every scan stops at it
_MOST_DIGITS = 40  # of a number; with an exponent of two digits, it cannot overflow
_RAD_PER_DEG = math.pi / 180
_NUMBERS = msgspec.json.Decoder(list[float])


class Batch(msgspec.Struct, eq=False, gc=False):
    """Message k has the readings from `first[k]` up to `first[k + 1]`. One that is not plain has NaN for its `t`."""

    topic: list[str]
    device: list[str]
    t: Floats
    received: Floats
    first: Ints
    point: Ints
    values: Complexes

    def part(self, start: int, end: int) -> "Batch":
        own, first = slice(start, end), self.first[start : end + 1]
        readings = self.point[first[0] : first[-1]], self.values[first[0] : first[-1]]
        return Batch(self.topic[own], self.device[own], self.t[own], self.received[own], first - first[0], *readings)

    def only(self, kept: Ints) -> "Batch":
        """With just these of its readings."""
        first = kept.searchsorted(self.first)
        return Batch(self.topic, self.device, self.t, self.received, first, self.point[kept], self.values[kept])

    def by_reading(self, of_message: np.ndarray) -> np.ndarray:
        return of_message.repeat(self.first[1:] - self.first[:-1])

    def message_of(self, reading: int) -> int:
        return int(self.first.searchsorted(reading, "right")) - 1

    def frames(self, since: float) -> Iterator[Frame]:
        """Those that have readings, and were received at that time or later."""
        for k in np.flatnonzero((np.diff(self.first) > 0) & (self.received >= since)).tolist():
            own = slice(self.first[k], self.first[k + 1])
            yield Frame(self.device[k], self.t.item(k), self.point[own], self.values[own])


class _Ids(NamedTuple):
    """A hash table of the points' ids. Point k's is `text[start[k]:]`, up to a quotation mark."""

    text: _Bytes
    start: Ints
    table: Ints
    is_phasor: Bools
    seen_in: Ints  # by point: scratch


class BatchDecoder:
    def __init__(self, decoder: FrameDecoder, points: Sequence[Point]) -> None:
        self._decoder = decoder
        ids = [msgspec.json.encode(point.id)[1:] for point in points]
        text, start = _joined(ids)
        table = np.full(4 << len(ids).bit_length(), -1)
        is_phasor = np.array([point.kind in PHASORS for point in points], bool)
        self._ids = _Ids(text, start, table, is_phasor, np.empty(len(ids), np.int64))
        _fill_table(self._ids)

    def decode(self, topics: Sequence[str], payloads: Sequence[bytes], received: Sequence[float]) -> Batch:
        """A message counts as plain only on a topic that the frame decoder has had."""
        known = self._decoder.devices
        devices = [known.get(topic, "") for topic in topics]
        text, start = _joined(payloads)
        first, point = np.zeros(len(topics) + 1, np.int64), np.empty(text.size // 6 + 1, np.int64)
        stamps, numbers = np.zeros((len(topics), 2), np.int64), np.empty(text.size + 2, np.uint8)
        length = _scan(self._ids, text, start, first, point, stamps, numbers)
        numbers[0], numbers[max(length - 1, 1)] = _OPEN_LIST, _CLOSE_LIST
        read = _NUMBERS.decode(numbers[: max(length, 2)].data)
        point, t = point[: first[-1]].copy(), np.full(len(topics), np.nan)
        values = _values(self._ids.is_phasor, np.fromiter(read, float, len(read)), first, point, stamps, t)
        for k in np.flatnonzero(stamps[:, 1]).tolist():
            with suppress(ValueError):
                t[k] = seconds_of(text[stamps[k, 0] : stamps[k, 1]].tobytes().decode())
        if "" in devices:
            t[[not device for device in devices]] = np.nan
        values = self._decoder.scaled(point, values)
        return Batch(list(topics), devices, t, np.array(received, float), first, point, values)


def _joined(texts: Sequence[bytes]) -> tuple[_Bytes, Ints]:
    start = np.fromiter(accumulate(map(len, texts), initial=0), np.int64, len(texts) + 1) + np.arange(len(texts) + 1)
    return np.frombuffer(bytearray(_END).join([*texts, _END]), np.uint8), start


@inlined
def _name_end(text: _Bytes, k: int) -> tuple[int, int]:
    """Where a string that begins at k has its closing mark, or -1 unless it is plain; and its hash."""
    code = 0
    while text[at(k)] != _QUOTE:
        if text[at(k)] < _SPACE or text[at(k)] == _BACKSLASH:
            return -1, 0
        code, k = (code * 1_000_003 + text[at(k)]) & 0xFF_FFFF_FFFF, k + 1
    return k, (code * 40_503) >> 12


@non_allocating
def _fill_table(ids: _Ids) -> None:
    for point in range(ids.is_phasor.size):
        end, slot = _name_end(ids.text, ids.start[point])
        if end >= 0:
            while ids.table[slot & (ids.table.size - 1)] >= 0:
                slot += 1
            ids.table[slot & (ids.table.size - 1)] = point


@inlined
def _point_named(ids: _Ids, text: _Bytes, k: int) -> tuple[int, int]:
    """The point whose id begins at k, or -1; and where that ends."""
    end, slot = _name_end(text, k)
    while end >= 0:
        point = ids.table[at(slot & (ids.table.size - 1))]
        if point < 0:
            break
        j, other = k, ids.start[at(point)] - k
        while j <= end and text[at(j)] == ids.text[at(other + j)]:
            j += 1
        if j > end:
            return point, j
        slot += 1
    return -1, k


@inlined
def _skipped(text: _Bytes, k: int) -> int:
    while text[at(k)] == _SPACE or text[at(k)] == _LINE_FEED or text[at(k)] == _RETURN or text[at(k)] == _TAB:
        k += 1
    return k


@non_allocating
def _after(text: _Bytes, k: int, mark: int) -> int:
    """What follows this mark at k, and any spaces around it. Like the next, it gives -1 for a fault, or if k is."""
    if k < 0:
        return -1
    k = _skipped(text, k)
    return _skipped(text, k + 1) if text[at(k)] == mark else -1


@inlined
def _digits_end(text: _Bytes, k: int) -> int:
    while _ZERO <= text[at(k)] <= _ZERO + 9:
        k += 1
    return k


@non_allocating
def _number_end(text: _Bytes, start: int) -> int:
    if start < 0:
        return -1
    k = start + (text[at(start)] == _MINUS)
    end = k + 1 if text[at(k)] == _ZERO else _digits_end(text, k)
    if end > k and text[at(end)] == _POINT:
        k, end = end + 1, _digits_end(text, end + 1)
    if end > k and text[at(end)] | 32 == _E:
        k = end + 1 + (text[at(end + 1)] == _MINUS or text[at(end + 1)] == _PLUS)
        end = min(_digits_end(text, k), k + 2)
    return end if k < end <= start + _MOST_DIGITS else -1


@inlined
def _put(numbers: _Bytes, length: int, text: _Bytes, start: int, end: int) -> int:
    count = max(end - start, 0)
    copy(numbers, length, text, start, count)
    numbers[at(length + count)] = _COMMA
    return length + count + (count > 0)


@non_allocating
def _scan(ids: _Ids, text: _Bytes, start: Ints, first: Ints, point: Ints, stamps: _Spans, numbers: _Bytes) -> int:
    """Fill in the last four, and return how much of `numbers` is used: each plain frame's values, and then its stamp.

    For a stamp that is text, `stamps` has its span instead.
    """
    ids.seen_in[:] = -1
    length, count = as_int64(1), as_int64(0)
    for frame in range(start.size - 1):
        length_before, stamp, stamp_end, has_values = length, as_int64(-1), as_int64(-1), False
        k = _after(text, start[frame], as_int64(_OPEN)) if start[frame + 1] - start[frame] <= MAX_PAYLOAD_BYTES else -1
        for member in range(2):
            key = 0
            while k >= 0 and text[at(k)] > _SPACE and text[at(k)] != _COLON and key < 1 << 56:
                key, k = key << 8 | text[at(k)], k + 1
            k = _after(text, k, as_int64(_COLON))
            if k >= 0 and key == _QUOTE << 16 | _T << 8 | _QUOTE and stamp < 0:
                stamp = k
                stamp_end = k = _name_end(text, k + 1)[0] if text[at(k)] == _QUOTE else _number_end(text, k)
                k += k >= 0 and text[at(stamp)] == _QUOTE
            elif key == _VALUES and not has_values:
                k, has_values = _after(text, k, as_int64(_OPEN)), True
                while k >= 0:
                    found, k = _point_named(ids, text, k + 1) if text[at(k)] == _QUOTE else (-1, k)
                    if found < 0 or ids.seen_in[found] == frame:
                        k = -1
                        break
                    point[count], ids.seen_in[found], count = found, frame, count + 1
                    k, is_phasor = _after(text, k, as_int64(_COLON)), ids.is_phasor[found]
                    for part in range(1 + is_phasor):
                        k = _after(text, k, as_int64(_COMMA if part else _OPEN_LIST)) if is_phasor else k
                        end = _number_end(text, k)
                        length, k = _put(numbers, length, text, k, end), end
                    k = _after(text, k, as_int64(_CLOSE_LIST)) if is_phasor else k
                    following = _after(text, k, as_int64(_COMMA))
                    if following < 0:
                        k = _after(text, k, as_int64(_CLOSE))
                        break
                    k = following
            else:
                k = -1
            k = _after(text, k, as_int64(_CLOSE if member else _COMMA))
        if k != start[frame + 1] - 1:
            length, count = length_before, first[frame]
        elif text[at(stamp)] == _QUOTE:
            stamps[frame, 0], stamps[frame, 1] = stamp + 1, stamp_end
        else:
            length = _put(numbers, length, text, stamp, stamp_end)
        first[frame + 1] = count
    return length


@short_kernel
def _values(is_phasor: Bools, numbers: Floats, first: Ints, point: Ints, stamps: _Spans, t: Floats) -> Complexes:
    """The readings, with NaN for one that is too large. It also fills in the stamps that are good Unix times."""
    values, j = np.empty(point.size, np.complex128), 0
    for frame in range(t.size):
        for k in range(first[frame], first[frame + 1]):
            size, angle_deg = numbers[j], numbers[j + 1] if is_phasor[point[k]] else 0.0
            angle, j = angle_deg * _RAD_PER_DEG, j + 1 + is_phasor[point[k]]
            values[k] = complex(size * math.cos(angle), size * math.sin(angle)) if is_phasor[point[k]] else size
            if max(abs(size), abs(angle_deg)) >= LARGEST:
                values[k] = np.nan
        if first[frame + 1] > first[frame] and not stamps[frame, 1]:
            t[frame], j = numbers[j] if 0 <= numbers[j] < LAST_T else np.nan, j + 1
    return values


compile_later(_fill_table, _scan, _values)
