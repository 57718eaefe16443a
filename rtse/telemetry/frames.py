"""JSON frames: from a topic and a payload to readings of known points."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import msgspec
import numpy as np

from rtse.arrays import Complexes, Ints
from rtse.telemetry.points import PHASORS, Point

MAX_PAYLOAD_BYTES = 8_000_000
FRAME_SOURCES = ("scada", "pmu", "pq")
_LAST_T = 1e11  # beyond the year 5000: more likely milliseconds


class MalformedFrameError(ValueError):
    pass


class _Payload(msgspec.Struct):
    t: float | str
    values: dict[str, Any]
    quality: dict[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class Frame:
    """`values` are complex, in the points' units; NaN says that the point has no good reading now."""

    device: str  # "source/name"
    t: float
    point: Ints
    values: Complexes
    bad_quality: int = 0
    unknown: Sequence[str] = ()
    invalid: Sequence[str] = ()  # ids whose value has the wrong form


class FrameDecoder:
    def __init__(self, site: str, points: Sequence[Point]) -> None:
        self._prefix = f"rtse/{site}/in/"
        self._points = {point.id: (index, point.kind) for index, point in enumerate(points)}
        self._json = msgspec.json.Decoder(_Payload)

    def decode(self, topic: str, payload: bytes) -> Frame:
        """Raises MalformedFrameError. One faulty value costs only that value."""
        device = topic.removeprefix(self._prefix)
        source, _, name = device.partition("/")
        if source not in FRAME_SOURCES or not name or len(name) > 200:
            raise MalformedFrameError(f"the topic is not {self._prefix}<scada|pmu|pq>/<device>")
        if len(payload) > MAX_PAYLOAD_BYTES:
            raise MalformedFrameError(f"the payload is over {MAX_PAYLOAD_BYTES} bytes")
        try:
            body = self._json.decode(payload.removeprefix(b"\xef\xbb\xbf"))
        except (ValueError, RecursionError, msgspec.MsgspecError) as error:
            raise MalformedFrameError(str(error)[:200]) from None
        t = _seconds(body.t)
        distrusted = {key for key, quality in (body.quality or {}).items() if str(quality).lower() != "good"}
        point, values, unknown, invalid, bad_quality = [], [], [], [], 0
        for key, raw in (dict.fromkeys(distrusted) | body.values).items():
            if key not in self._points:
                unknown.append(key)
                continue
            index, kind = self._points[key]
            bad_quality += key in distrusted
            value = math.nan if raw is None or key in distrusted else _reading(raw, kind)
            if value is None:
                invalid.append(key)
            point.append(index)
            values.append(math.nan if value is None else value)
        return Frame(device, t, np.array(point, np.int64), np.array(values, complex), bad_quality, unknown, invalid)


def _reading(raw: Any, kind: str) -> complex | None:
    if kind in PHASORS:
        if type(raw) is list and len(raw) == 2 and _is_number(raw[0]) and _is_number(raw[1]):
            return cmath.rect(raw[0], math.radians(raw[1]))
        return None
    return float(raw) if _is_number(raw) or (kind == "status" and type(raw) is bool) else None


def _is_number(raw: Any) -> bool:
    return type(raw) in (float, int) and -1e100 < raw < 1e100


def _seconds(t: float | str) -> float:
    if isinstance(t, str):
        try:
            moment = datetime.fromisoformat(t.upper())
        except ValueError:
            raise MalformedFrameError(f"t {t[:40]!r} is neither Unix seconds nor RFC 3339") from None
        if moment.tzinfo is None:
            raise MalformedFrameError(f"t {t[:40]!r} has no time zone; add Z for UTC")
        t = moment.timestamp()
    if not 0 <= t < _LAST_T:
        raise MalformedFrameError(f"t {t:g} is not a time in Unix seconds")
    return t
