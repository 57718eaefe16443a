"""JSON frames: from a topic and a payload to readings of known points."""

import math
import re
from cmath import rect
from collections.abc import Callable, Collection, Sequence
from datetime import datetime
from typing import Annotated, Any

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
_NUMBERS, LARGEST = (float, int), 1e100
_MOST_TOPICS = 200_000  # whose devices are remembered; bounds the memory
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_STEPS = bytes.maketrans(b"[]{}", b"\x01\xff\x01\xff")
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
Read = Callable[[Any], complex | None]  # None for a value of the wrong form
_Span = Annotated[float, msgspec.Meta(ge=1e-4, le=86400)]


class MalformedFrameError(ValueError):
    pass


class _Payload(msgspec.Struct):
    t: float | str
    values: dict[str, Any]
    quality: dict[str, Any] | None = None
    step_s: Any = None
    duration_s: Any = None
    offline: Any = None


class Frame(msgspec.Struct, eq=False, gc=False):  # seconds of them are kept, which would slow every collection
    """`values` are complex, in the points' units; NaN says that the point has no good reading now.

    A batch has `samples`, of which `t` and `values` are the last. An event report's values held for `duration_s`.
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


class FrameDecoder:
    def __init__(self, site: str, points: Sequence[Point]) -> None:
        self._prefix = f"rtse/{site}/in/"
        self._points: dict[str, tuple[int, Read]] = {
            point.id: (index, _READERS.get(point.kind, _number)) for index, point in enumerate(points)
        }
        self.devices: dict[str, str] = {}  # by topic, of those that it has had
        self._scaling = None
        if any(point.factor != 1 or point.offset for point in points):
            self._scaling = np.array([point.factor for point in points]), np.array([point.offset for point in points])
        self._json = msgspec.json.Decoder(_Payload)

    def decode(self, topic: str, payload: bytes) -> Frame:
        """Raises MalformedFrameError. One faulty value costs only that value."""
        device = topic.removeprefix(self._prefix)
        source, _, name = device.partition("/")
        if source not in FRAME_SOURCES or not name or len(name) > 200:
            raise MalformedFrameError(f"the topic is not {self._prefix}<scada|pmu|pq>/<device>")
        frame = self._parsed(device, source, payload)
        if len(self.devices) < _MOST_TOPICS and frame.point.size:
            self.devices[topic] = device
        frame.topic = topic
        return self._scaled(frame)

    def frame_of(self, device: str, t: float, entries: dict[str, Any], distrusted: Collection[str]) -> Frame:
        """From values by their ids, spelt as in a frame."""
        return self._scaled(self._read(device, t, entries, distrusted, 0.0))

    def scaled(self, point: Ints, values: Complexes) -> Complexes:
        """By the points' factors and offsets."""
        return values * self._scaling[0][point] + self._scaling[1][point] if self._scaling else values

    def _scaled(self, frame: Frame) -> Frame:
        frame.values = self.scaled(frame.point, frame.values)
        frame.samples = None if frame.samples is None else self.scaled(frame.point, frame.samples)
        return frame

    def _parsed(self, device: str, source: str, payload: bytes) -> Frame:
        check_size(payload)
        try:
            body = self._json.decode(payload.removeprefix(b"\xef\xbb\xbf"))
        except (ValueError, RecursionError, msgspec.MsgspecError) as error:
            raise MalformedFrameError(str(error)[:200]) from None
        t, step_s, duration_s = seconds_of(body.t), 0.0, 0.0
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
        return Frame(device, seconds_of(t + (count - 1) * step_s), *found, samples, step_s)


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
    return float(raw) if type(raw) in _NUMBERS and -LARGEST < raw < LARGEST else None


def _status(raw: Any) -> float | None:
    return float(raw) if type(raw) is bool else _number(raw)


def _phasor(raw: Any) -> complex | None:
    if type(raw) is not list or len(raw) != 2 or (size := _number(raw[0])) is None:
        return None
    return None if (angle_deg := _number(raw[1])) is None else rect(size, math.radians(angle_deg))


_READERS: dict[str, Read] = {"status": _status, **dict.fromkeys(PHASORS, _phasor)}


def seconds_of(t: float | str) -> float:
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
