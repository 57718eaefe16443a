"""JSON frames: from a topic and a payload to readings of known points."""

import math
import re
from cmath import rect
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from datetime import datetime
from itertools import accumulate, chain
from typing import Annotated, Any, NamedTuple, TypeVar, cast

import msgspec
import numpy as np

from rtse.arrays import Complexes, Floats, Ints
from rtse.telemetry.points import PHASORS, Point
from rtse.telemetry.stamps import LAST_T

MAX_PAYLOAD_BYTES = 8_000_000  # bounds the work of decoding one frame
MAX_NESTING = 16  # a frame needs far less, and decoders recurse
FRAME_SOURCES = ("scada", "pmu", "pq")
_MOST_SAMPLES = 1_000_000  # in one batch; bounds the memory
_REPORT_SAMPLES = 12  # that stand for an event report, so that it is detected as a batch is
_NUMBERS, _LARGEST = (float, int), 1e100
_MOST_LAID_OUT = 1_000_000  # ids in all the layouts that are kept; bounds the memory
_MOST_TOPICS = 200_000  # whose devices are remembered; likewise
_RAD_PER_DEG = math.pi / 180
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_STEPS = bytes.maketrans(b"[]{}", b"\x01\xff\x01\xff")
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
Read = Callable[[Any], complex | None]  # None for a value of the wrong form
_Span = Annotated[float, msgspec.Meta(ge=1e-4, le=86400)]
_Number = Annotated[float, msgspec.Meta(gt=-_LARGEST, lt=_LARGEST)]


class MalformedFrameError(ValueError):
    pass


class _Payload(msgspec.Struct):
    t: float | str
    values: dict[str, Any]
    quality: dict[str, Any] | None = None
    step_s: Any = None
    duration_s: Any = None
    offline: Any = None


class _Plain(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """Nearly every frame: a stamp, and nothing but numbers and phasors."""

    t: float | str
    values: dict[str, float | tuple[_Number, _Number]]  # msgspec 0.23 crashes if the float has bounds too


class _Layout(NamedTuple):
    """What follows from the ids of a plain frame, which a device sends again and again."""

    point: Ints
    is_phasor: list[bool] | None  # None if none is


class Frame(msgspec.Struct, eq=False, gc=False):  # seconds of them are kept, which would slow every collection
    """`values` are complex, in the points' units; NaN says that the point has no good reading now.

    A batch has `samples`, of which `t` and `values` are the last. An event report's values held for `duration_s`.
    Frames with the same ids share one `point`, so it must not be changed in place.
    """

    device: str  # "source/name"
    t: float
    point: Ints
    values: Complexes
    bad_quality: int = 0
    unknown: Sequence[str] = ()
    invalid: Sequence[str] = ()  # ids whose value has the wrong form
    samples: Complexes | None = None  # (sample, point)
    step_s: float = 0.0
    duration_s: float = 0.0
    offline: bool = False  # the device is known to be gone
    topic: str = ""  # that it came on; empty if its stamp must have no say in the field's time
    is_retained: bool = False  # by the broker, so that it is no sign of life

    def series(self) -> tuple[Floats, Complexes]:
        """Any frame as samples and their times. A report's last sample marks its end."""
        if self.samples is not None:
            return self.t - self.step_s * np.arange(len(self.samples))[::-1], self.samples
        if self.duration_s:
            return self.t + np.linspace(0, self.duration_s, _REPORT_SAMPLES), np.tile(self.values, (_REPORT_SAMPLES, 1))
        return np.array([self.t]), self.values[None]


class Batch(msgspec.Struct, eq=False, gc=False):
    """Many messages in shared arrays, so that a stream costs little more than its decoding.

    Message k has the readings from `first[k]` up to `first[k + 1]`. One that is not plain has none.
    """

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


def too_deep(payload: bytes) -> bool:
    return _is_over(payload) and _is_over(_STRING.sub(b"", payload))  # brackets in names are rare, and slow to find


def _is_over(text: bytes) -> bool:
    # Without the innermost pairs, which are one level, few brackets are left of any good frame.
    if len((steps := text.translate(_STEPS, _NOT_BRACKETS)).replace(b"\x01\xff", b"")) < MAX_NESTING:
        return False
    return bool(np.frombuffer(steps, np.int8).cumsum(dtype=np.int32).max() > MAX_NESTING)


def check_size(payload: bytes) -> None:
    """Raises MalformedFrameError for a payload that would cost too much to decode."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise MalformedFrameError(f"the payload is over {MAX_PAYLOAD_BYTES} bytes")
    if too_deep(payload):
        raise MalformedFrameError(f"the payload is nested more than {MAX_NESTING} deep")


_Readings = TypeVar("_Readings", Frame, Batch)
_NOT_PLAIN = math.nan, np.zeros(0, np.int64), list[Any]()


class FrameDecoder:
    def __init__(self, site: str, points: Sequence[Point]) -> None:
        self._prefix = f"rtse/{site}/in/"
        self._points: dict[str, tuple[int, Read]] = {
            point.id: (index, _READERS.get(point.kind, _number)) for index, point in enumerate(points)
        }
        self._kinds = [point.kind for point in points]
        self._layouts: dict[tuple[str, ...], _Layout] = {}
        self._laid_out = 0
        self._devices: dict[str, str] = {}  # by topic
        self._scaling = None
        if any(point.factor != 1 or point.offset for point in points):
            self._scaling = np.array([point.factor for point in points]), np.array([point.offset for point in points])
        self._json, self._plain_json = msgspec.json.Decoder(_Payload), msgspec.json.Decoder(_Plain)

    def decode(self, topic: str, payload: bytes) -> Frame:
        """Raises MalformedFrameError. One faulty value costs only that value."""
        device = self._device_of(topic)
        if (plain := self._plain(payload)) and max(map(abs, plain[2])) < _LARGEST:
            frame = Frame(device, plain[0], plain[1], np.fromiter(plain[2], complex, len(plain[2])))
        else:
            frame = self._in_full(device, device.partition("/")[0], payload)
        frame.topic = topic
        return self._scaled(frame)

    def batch(self, topics: list[str], payloads: Iterable[bytes], received: Sequence[float]) -> Batch:
        """A message counts as plain only on a topic that `decode` has had. A value that is too large becomes NaN."""
        devices, plain = [self._devices.get(topic, "") for topic in topics], self._plain
        found = [(device and plain(payload)) or _NOT_PLAIN for device, payload in zip(devices, payloads, strict=True)]
        t, points, raw = zip(*found, strict=True)
        first = np.fromiter(accumulate(map(len, raw), initial=0), np.int64, len(raw) + 1)
        values = np.fromiter(chain.from_iterable(raw), complex, first[-1])
        values[np.abs(values.real) >= _LARGEST] = np.nan
        times = np.array(t, float), np.array(received, float)
        return self._scaled(Batch(topics, devices, *times, first, np.concatenate(points), values))

    def _device_of(self, topic: str) -> str:
        if known := self._devices.get(topic):
            return known
        device = topic.removeprefix(self._prefix)
        source, _, name = device.partition("/")
        if source not in FRAME_SOURCES or not name or len(name) > 200:
            raise MalformedFrameError(f"the topic is not {self._prefix}<scada|pmu|pq>/<device>")
        if len(self._devices) < _MOST_TOPICS:
            self._devices[topic] = device
        return device

    def _plain(self, payload: bytes) -> tuple[float, Ints, list[Any]] | None:
        """Its stamp, points and values; None if anything in it needs a closer look."""
        if len(payload) > MAX_PAYLOAD_BYTES:
            return None
        try:
            body = self._plain_json.decode(payload)
            t, entries = body.t, cast("dict[str, Any]", body.values)
            point, is_phasor = self._layouts.get(ids := tuple(entries)) or self._layout(ids)
            if is_phasor is None:
                sum(raw := list(entries.values()))  # which a phasor among them would fail
            else:
                raw = [
                    rect(value[0], value[1] * _RAD_PER_DEG) if phasor else +value
                    for phasor, value in zip(is_phasor, entries.values())  # noqa: B905 (they are as long, and it is slow)
                ]
            return (t if type(t) is float and 0 <= t < LAST_T else _seconds(t), point, raw) if raw else None
        except (ValueError, KeyError, TypeError, msgspec.MsgspecError):  # also for an unknown id, or a wrong form
            return None

    def _layout(self, ids: tuple[str, ...]) -> _Layout:
        point = [self._points[key][0] for key in ids]
        is_phasor = [self._kinds[k] in PHASORS for k in point]
        if self._laid_out > _MOST_LAID_OUT:
            self._layouts, self._laid_out = {}, 0
        self._laid_out += len(ids) + 10
        return self._layouts.setdefault(ids, _Layout(np.array(point, np.int64), is_phasor if any(is_phasor) else None))

    def frame_of(self, device: str, t: float, entries: dict[str, Any], distrusted: Collection[str]) -> Frame:
        """From values by their ids, spelt as in a frame."""
        return self._scaled(self._read(device, t, entries, distrusted, 0.0))

    def _scaled(self, frame: _Readings) -> _Readings:
        if self._scaling:
            factor, offset = (part[frame.point] for part in self._scaling)
            frame.values = frame.values * factor + offset
            if isinstance(frame, Frame) and frame.samples is not None:
                frame.samples = frame.samples * factor + offset
        return frame

    def _in_full(self, device: str, source: str, payload: bytes) -> Frame:
        check_size(payload)
        try:
            body = self._json.decode(payload.removeprefix(b"\xef\xbb\xbf"))
        except (ValueError, RecursionError, msgspec.MsgspecError) as error:
            raise MalformedFrameError(str(error)[:200]) from None
        t, step_s, duration_s = _seconds(body.t), 0.0, 0.0
        if source == "pq":
            step_s, duration_s = _span("step_s", body.step_s), _span("duration_s", body.duration_s)
        distrusted = {key for key, quality in (body.quality or {}).items() if str(quality).lower() != "good"}
        frame = self._read(device, t, dict.fromkeys(distrusted) | body.values, distrusted, step_s)
        if frame.samples is None:
            frame.duration_s, frame.offline = duration_s, body.offline is True
        return frame

    def _read(
        self, device: str, t: float, entries: dict[str, Any], distrusted: Collection[str], step_s: float
    ) -> Frame:
        batches: dict[int, list[complex]] = {}
        point: list[int] = []
        values, unknown, invalid, bad_quality, points = [], [], [], 0, self._points
        for key, raw in entries.items():
            if (known := points.get(key)) is None:
                unknown.append(key)
                continue
            index, read = known
            if key in distrusted:
                bad_quality, raw = bad_quality + 1, None
            if step_s and raw and (batch := _batch(raw, read)):
                batches[len(point)], raw = batch, raw[-1]
            if (value := read(raw)) is None:
                value = math.nan
                if raw is not None:
                    invalid.append(key)
            point.append(index)
            values.append(value)
        found = np.array(point, np.int64), np.array(values, complex), bad_quality, unknown, invalid
        if not batches:
            return Frame(device, t, *found)
        count = len(next(iter(batches.values())))
        if any(len(batch) != count for batch in batches.values()) or count * len(point) > _MOST_SAMPLES:
            raise MalformedFrameError(f"the lists of a batch differ in length, or hold over {_MOST_SAMPLES} samples")
        samples = np.full((count, len(point)), np.nan, complex)
        samples[:, list(batches)] = np.array(list(batches.values())).T
        samples[-1] = values
        return Frame(device, _seconds(t + (count - 1) * step_s), *found, samples, step_s)


def _span(key: str, raw: Any) -> float:
    try:
        return 0.0 if raw is None else float(msgspec.convert(raw, _Span))
    except msgspec.ValidationError:
        raise MalformedFrameError(f"{key} is not a time from 0.0001 to 86400 seconds") from None


def _batch(raw: Any, read: Read) -> list[complex] | None:
    """None unless it is a list of readings, with null for those that are missing."""
    if type(raw) is not list:
        return None
    readings = [math.nan if entry is None else read(entry) for entry in raw]
    return None if None in readings else readings  # type: ignore[return-value]


def _number(raw: Any) -> float | None:
    return float(raw) if type(raw) in _NUMBERS and -_LARGEST < raw < _LARGEST else None


def _status(raw: Any) -> float | None:
    return float(raw) if type(raw) is bool else _number(raw)


def _phasor(raw: Any) -> complex | None:
    if type(raw) is not list or len(raw) != 2 or (size := _number(raw[0])) is None:
        return None
    return None if (angle_deg := _number(raw[1])) is None else rect(size, math.radians(angle_deg))


_READERS: dict[str, Read] = {"status": _status, **dict.fromkeys(PHASORS, _phasor)}


def _seconds(t: float | str) -> float:
    if isinstance(t, str):
        try:
            moment = datetime.fromisoformat(t.upper())
        except ValueError:
            raise MalformedFrameError(f"t {t[:40]!r} is neither Unix seconds nor RFC 3339") from None
        if moment.tzinfo is None:
            raise MalformedFrameError(f"t {t[:40]!r} has no time zone; add Z for UTC")
        t = moment.timestamp()
    if not 0 <= t < LAST_T:
        raise MalformedFrameError(f"t {t:g} is not a time in Unix seconds")
    return t
