"""Gateways' own MQTT messages, turned into frames by the [[gateways]] tables of a site file."""

import math
import re
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from typing import Annotated, Any, Literal, NamedTuple

import msgspec
from msgspec import Meta, Struct

from rtse.telemetry.frames import Frame, FrameDecoder, MalformedFrameError, check_size
from rtse.telemetry.points import PHASORS, Point
from rtse.telemetry.stamps import ZONE_REMEDY, stamp_of, zone_named
from rtse.telemetry.words import CLOSED, DOUBLE_POINT, GOOD, OPEN, number_of, status_of, word_of

Text = Annotated[str, Meta(min_length=1, max_length=1000)]
Words = tuple[bool | int | str, ...]
_FIELD = re.compile(r"\{([^{}]+)\}")
_ABSENT = object()
_LONGEST_ID = 250  # bounds the work of taking one apart


class GatewaySettings(Struct, frozen=True):
    """docs/gateways.md explains each key."""

    topic: Text
    source: Literal["scada", "pmu", "pq"] = "scada"
    device: Text | None = None
    records: Text | None = None
    id: Text | None = None
    id_parts: Text | None = None
    value: Text | None = None
    values: Text | None = None
    angle: Text | None = None
    time: Text | None = None
    time_format: Text | None = None
    timezone: Text | None = None
    quality: Text | None = None
    good: Words = GOOD
    double_point: bool = False
    closed: Words | None = None
    open: Words | None = None


class GatewayError(ValueError):
    """A table that cannot work. Its arguments are the cause and the remedy."""


class Sample(NamedTuple):
    """One reading of a message. `t` is NaN if the message has no stamps."""

    device: str
    t: float
    id: str
    raw: Any  # as a frame of our own would spell it
    is_good: bool


def _at(tree: Any, path: str) -> Any:
    """What a dotted path leads to. A key may hold dots of its own, and "." is the whole."""
    if path == ".":
        return tree
    if isinstance(tree, list):
        first = path.partition(".")[0]
        tree = {first: tree[int(first)]} if first.isascii() and first.isdigit() and int(first) < len(tree) else {}
    if not isinstance(tree, Mapping):
        return _ABSENT
    if path in tree:
        return tree[path]
    for dot_at in re.finditer(r"\.", path):
        first, rest = path[: dot_at.start()], path[dot_at.end() :]
        if first in tree and (found := _at(tree[first], rest)) is not _ABSENT:
            return found
    return _ABSENT


def _filled(template: str, scope: Mapping[str, Any]) -> str:
    def field(found: re.Match[str]) -> str:
        if not isinstance(value := _at(scope, found[1]), str | int | float):
            raise ValueError(f"there is no text at '{found[1]}'")
        return str(value)

    return _FIELD.sub(field, template)


class Gateway:
    """One table. Raises GatewayError."""

    def __init__(self, settings: GatewaySettings) -> None:
        self._settings, levels = settings, settings.topic.split("/")
        self._names = [level[1:-1] for level in levels if _FIELD.fullmatch(level)]
        wild = ["+" if _FIELD.fullmatch(level) else level for level in levels]
        self.subscription = "/".join(wild)
        if "#" in wild[:-1] or any(set(level) & set("+#{}\0") for level in wild if level not in "+#"):
            raise GatewayError("+, # and {name} must each be a whole level, and # the last", "Correct the topic")
        parts = [
            "([^/]*)" if _FIELD.fullmatch(level) else {"+": "[^/]*", "#": "#"}.get(level, re.escape(level))
            for level in levels
        ]
        pattern = "/".join(parts)
        self._pattern = re.compile(re.sub("(^|/)#$", lambda m: "(?:/.*)?" if m[1] else ".*", pattern), re.DOTALL)
        self._id = settings.id or ("{key}" if settings.values else "{id}")
        if not (settings.id or settings.values or settings.value or "id" in self._names):
            raise GatewayError("nothing says which point a value is of", "Name a level of the topic {id}, or give id")
        pieces = _FIELD.split(settings.id_parts or "")
        self._part_names = pieces[1::2]
        self._parts = re.compile("(.*?)".join(map(re.escape, pieces[::2])), re.DOTALL)
        # Unless it is told, a device is what is left of the topic without the point's own level.
        others = [level for level in levels if level not in ("+", "#", "{id}")]
        self._device = settings.device or (
            "{device}" if "device" in (*self._names, *self._part_names) else "/".join(others) or "gateway"
        )
        try:
            self._zone = zone_named(settings.timezone) if settings.timezone else None
        except ValueError as error:
            raise GatewayError(str(error), ZONE_REMEDY) from None
        closed, opened = DOUBLE_POINT if settings.double_point else (CLOSED, OPEN)
        self._closed, self._open = (
            set(map(word_of, settings.closed or closed)),
            set(map(word_of, settings.open or opened)),
        )
        if (settings.closed is None) != (settings.open is None) or self._closed & self._open:
            raise GatewayError("closed and open go together, and share no word", "Give both lists, or neither")
        self._good = set(map(word_of, settings.good))

    def takes(self, topic: str) -> bool:
        return self._pattern.fullmatch(topic) is not None

    def samples(self, topic: str, payload: bytes, near_t: float, kinds: Mapping[str, str]) -> Iterator[Sample | str]:
        """Each reading, or why a record has none. `kinds` has each point's, by its id. Raises MalformedFrameError."""
        settings, levels = self._settings, self._pattern.fullmatch(topic)
        assert levels
        message = self._parsed(payload)
        outer = ChainMap(dict(zip(self._names, levels.groups(), strict=True)), {"topic": topic}, _keyed(message))
        records = _at(message, settings.records) if settings.records else message
        if records is _ABSENT:
            raise MalformedFrameError(f"the message has no '{settings.records}'")
        is_list = isinstance(records, list) and (settings.records or settings.value or settings.values)
        for record in records if is_list else [records]:
            scope = ChainMap(outer.maps[0], _keyed(record), outer)
            entries = _at(record, settings.values) if settings.values else {None: record}
            if not isinstance(entries, dict):
                yield f"there is no object at '{settings.values}'"
                continue
            for key, entry in entries.items():
                try:
                    own = scope if key is None else ChainMap({"key": key}, scope.maps[0], _keyed(entry), scope)
                    yield self._sample(entry, own, near_t, kinds)
                except ValueError as error:
                    yield str(error)[:200]
        if is_list and not records:
            yield from self._heartbeat(outer)

    def _heartbeat(self, scope: Mapping[str, Any]) -> Iterator[Sample]:
        """A message with an empty list of records says that its device is alive, if it says which device."""
        if not any(_at(scope, name) is _ABSENT for name in _FIELD.findall(self._device)):
            yield Sample(f"{self._settings.source}/{_filled(self._device, scope)}", math.nan, "", None, True)

    def _parsed(self, payload: bytes) -> Any:
        check_size(payload)
        payload = payload.removeprefix(b"\xef\xbb\xbf")
        try:
            return msgspec.json.decode(payload)
        except (ValueError, RecursionError, msgspec.MsgspecError) as error:
            if self._settings.value or self._settings.values or self._settings.records:
                raise MalformedFrameError(str(error)[:200]) from None
            return payload[:200].decode(errors="replace").strip() or None  # a bare word needs no quotes

    def _sample(self, entry: Any, scope: Mapping[str, Any], near_t: float, kinds: Mapping[str, str]) -> Sample:
        settings, name = self._settings, _filled(self._id, scope)
        if settings.id_parts:
            if not (found := self._parts.fullmatch(name[:_LONGEST_ID])):
                raise ValueError(f"the id '{name[:100]}' is not like {settings.id_parts}")
            parts = dict(zip(self._part_names, found.groups(), strict=True))
            scope, name = ChainMap(parts, scope), parts.get("id", name)  # type: ignore[arg-type]
        device = f"{settings.source}/{_filled(self._device, scope)[:200]}"
        t = math.nan
        if settings.time:
            stamp = _at(scope, settings.time)
            t = stamp_of(None if stamp is _ABSENT else stamp, self._zone, settings.time_format, near_t)
        if (kind := kinds.get(name)) is None:
            return Sample(device, t, name, None, True)
        if (raw := _at(entry, settings.value or ".")) is _ABSENT:
            raise ValueError(f"there is no '{settings.value}' for {name}")
        is_good = not settings.quality or word_of(_at(scope, settings.quality)) in self._good
        return Sample(device, t, name, self._spelt(kind, raw, scope), is_good)

    def _spelt(self, kind: str, raw: Any, scope: Mapping[str, Any]) -> Any:
        """What is of the wrong form stays so, and is counted."""
        if raw is None:
            return None
        if kind == "status":
            return "?" if math.isnan(status := status_of(raw, self._closed, self._open)) else status
        if kind not in PHASORS:
            return "?" if (number := number_of(raw)) is None else number
        pair = [raw, _at(scope, self._settings.angle)] if self._settings.angle else raw
        return [number_of(part) for part in pair] if isinstance(pair, list) else "?"


def _covers(wider: str, subscription: str) -> bool:
    for level, own in zip_longest(wider.split("/"), subscription.split("/")):
        if level == "#" or own in (None, "#") or level not in ("+", own):
            return bool(level == "#")
    return True


def _keyed(tree: Any) -> dict[str, Any]:
    return (
        tree if isinstance(tree, dict) else {str(k): v for k, v in enumerate(tree[:20])} if type(tree) is list else {}
    )


class Gateways:
    """A site's tables, of which the first that takes a topic reads its messages."""

    def __init__(self, site: str, tables: Sequence[GatewaySettings], points: Sequence[Point]) -> None:
        self._own, self._inputs = f"rtse/{site}/", f"rtse/{site}/in/"
        self._gateways = [Gateway(table) for table in tables]
        self._kinds = {point.id: point.kind for point in points} if tables else {}
        # A broker may send a message once for each subscription that it fits, so those that others cover are left out.
        wanted = list(dict.fromkeys([f"{self._inputs}#", *(gateway.subscription for gateway in self._gateways)]))
        self.subscriptions = [
            own for own in wanted if not any(other != own and _covers(other, own) for other in wanted)
        ]

    def cover(self, topic: str) -> bool:
        """Whether the subscriptions already bring this topic."""
        return any(_covers(own, topic) for own in self.subscriptions)

    def of_topic(self, topic: str) -> Gateway | None:
        """Never one for what the site itself publishes."""
        if not self._gateways or (topic.startswith(self._own) and not topic.startswith(self._inputs)):
            return None
        return next((gateway for gateway in self._gateways if gateway.takes(topic)), None)

    def is_input(self, topic: str) -> bool:
        return topic.startswith(self._inputs) or self.of_topic(topic) is not None

    def frames(self, topic: str, payload: bytes, near_t: float, decoder: FrameDecoder) -> tuple[list[Frame], list[str]]:
        """Any message's frames in time order, and the faults of the records that were dropped from it.

        Raises MalformedFrameError.
        """
        if not self._gateways or (gateway := self.of_topic(topic)) is None:
            return [decoder.decode(topic, payload)], []
        grouped: dict[tuple[float, str], tuple[dict[str, Any], set[str]]] = {}
        faults = []
        for sample in gateway.samples(topic, payload, near_t, self._kinds):
            if isinstance(sample, str):
                faults.append(sample)
                continue
            key = math.inf if math.isnan(sample.t) else sample.t, sample.device
            entries, distrusted = grouped.setdefault(key, ({}, set()))
            if sample.id:
                entries[sample.id] = sample.raw
                (distrusted.discard if sample.is_good else distrusted.add)(sample.id)
        if faults and not grouped:
            raise MalformedFrameError(faults[0])
        frames = [
            decoder.frame_of(device, t if t < math.inf else math.nan, *grouped[t, device])
            for t, device in sorted(grouped)
        ]
        # One message may hold stamps of many ages, so only a device's newest speaks for its clock.
        for frame in {frame.device: frame for frame in frames if not math.isnan(frame.t)}.values():
            frame.topic = f"{topic}\0{frame.device}"
        return frames, faults
