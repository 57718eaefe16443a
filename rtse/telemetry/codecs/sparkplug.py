"""Sparkplug B edge nodes and their devices, as the values that they stand at. No sockets and no wall clock."""

import math
import zlib
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from rtse.errors import needing
from rtse.telemetry.devices import MAX_DEVICES
from rtse.telemetry.frames import MAX_PAYLOAD_BYTES

# The fields that are read: each message's, by name, with their numbers and types. A * marks those that repeat.
_SCHEMA = {
    "Value": "int_value 3 uint32, long_value 4 uint64, string_value 8 bytes",
    "Properties": "keys 1 *bytes, values 2 *Value",
    "Metric": "name 1 bytes, alias 2 uint64, datatype 4 uint32, is_historical 5 bool, is_null 7 bool, "
    "properties 9 Properties, int_value 10 uint32, long_value 11 uint64, float_value 12 float, "
    "double_value 13 double, boolean_value 14 bool, template_value 18 Template",
    "Template": "metrics 2 *Metric, template_ref 4 bytes, is_definition 5 bool",
    "Payload": "timestamp 1 uint64, metrics 2 *Metric, seq 3 uint64, uuid 4 bytes, body 5 bytes",
}
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}  # by datatype
_BOOLEAN, _GOOD = 11, 192  # Sparkplug's data type, and its code for good quality
_ASK_EVERY_S = 5.0  # for a rebirth, which makes a node send all that it has
_TYPES = b"_types_/"  # the folder in which Ignition keeps its definitions
Frame = tuple[str, dict[str, Any]]  # a device's name, and a payload but for its time


class MalformedPayloadError(ValueError):
    pass


@cache
def payload_class() -> Any:
    with needing("sparkplug", "protobuf"):
        from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
    file, kinds = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto"), descriptor_pb2.FieldDescriptorProto
    for name, fields in _SCHEMA.items():
        message = file.message_type.add(name=name)
        for label, number, kind in map(str.split, fields.split(",")):
            own = message.field.add(
                name=label, number=int(number), label=kinds.LABEL_REPEATED if "*" in kind else kinds.LABEL_OPTIONAL
            )
            if (kind := kind.lstrip("*")) in _SCHEMA:
                own.type, own.type_name = kinds.TYPE_MESSAGE, kind
            else:
                own.type = getattr(kinds, f"TYPE_{kind.upper()}")
    (pool := descriptor_pool.DescriptorPool()).Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


def _decoded(raw: bytes) -> Any:
    message = payload_class()
    from google.protobuf.message import DecodeError

    try:
        payload = message.FromString(raw[: MAX_PAYLOAD_BYTES + 1])
        if payload.uuid == b"SPBV1.0_COMPRESSED":
            outer, raw = payload, zlib.decompressobj(47).decompress(payload.body, MAX_PAYLOAD_BYTES + 1)
            payload = message.FromString(raw)
            payload.seq = payload.seq or outer.seq
    except (DecodeError, zlib.error) as error:
        raise MalformedPayloadError(str(error)) from None
    if len(raw) > MAX_PAYLOAD_BYTES:
        raise MalformedPayloadError(f"the payload is over {MAX_PAYLOAD_BYTES} bytes")
    return payload


def rebirth_request(now: float) -> bytes:
    metric = {"name": b"Node Control/Rebirth", "datatype": _BOOLEAN, "boolean_value": True}
    return payload_class()(timestamp=int(1000 * now), metrics=[metric]).SerializeToString()  # type: ignore[no-any-return]


def _is_bad(metric: Any) -> bool:
    """Null, or not of good quality."""
    return metric.is_null or any(
        key.lower() == b"quality"
        and (value.int_value or value.long_value) & 0x3C0 != _GOOD
        and value.string_value.lower() != b"good"
        for key, value in zip(metric.properties.keys, metric.properties.values, strict=False)
    )


def _number(metric: Any, datatype: int) -> float | None:
    """None for what is bad, or not a number."""
    for name in ("float_value", "double_value", "boolean_value", "int_value", "long_value") * (not _is_bad(metric)):
        if metric.HasField(name):
            number = getattr(metric, name)
            if type(number) is int and (bits := _SIGNED_BITS.get(datatype)):
                number = (number + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)
            return float(number) if math.isfinite(number) else None
    return None


class _UnknownMetricError(LookupError):
    pass


@dataclass(eq=False)
class _Metric:
    """As its birth told it. A template's instance has `members`, and so has a device."""

    path: bytes
    point: str | None = None
    datatype: int = 0
    template: bytes = b""
    members: dict[int | bytes, "_Metric"] = field(default_factory=dict)  # by alias and by name

    def points(self) -> Iterator[str]:
        yield from [self.point] if self.point else []
        for member in dict.fromkeys(self.members.values()):
            yield from member.points()


class _Device:
    """A member of a template's instance is named by its path, as a metric in a folder is: Feeder 1/Meter/MW."""

    def __init__(self, path: str, ids: Collection[str], definitions: dict[bytes, Any], metrics: Iterable[Any]) -> None:
        self._parts, self._ids, self._definitions = path.split("/"), ids, definitions
        self.values: dict[str, float | None] = {}
        self._root = _Metric(b"")
        # A member may be sent outside its instance, by its path or its alias. None is an alias that several have.
        self._anywhere: dict[int | bytes, _Metric | None] = {}
        for metric in metrics:
            if not metric.template_value.is_definition:
                self._add(self._root, metric)

    def _add(self, owner: _Metric, metric: Any) -> _Metric:
        path = owner.path + b"/" * bool(owner.path) + metric.name
        ids = ("/".join([*self._parts[k:], path.decode(errors="replace")]) for k in range(len(self._parts) + 1))
        point = next((name for name in ids if name in self._ids), None)
        added = _Metric(path, point, metric.datatype, metric.template_value.template_ref.removeprefix(_TYPES))
        owner.members[metric.name] = self._anywhere[path] = added
        if metric.HasField("alias"):
            owner.members[metric.alias] = added
            self._anywhere[metric.alias] = None if metric.alias in self._anywhere else added
        for member in metric.template_value.metrics:
            self._add(added, member)
        return added

    def _known(self, owner: _Metric, metric: Any) -> _Metric:
        key = metric.name or metric.alias
        if found := owner.members.get(key) or (owner is self._root and self._anywhere.get(key)):
            return found
        for defined in self._definitions.get(owner.template, ()):  # a member that the birth left out
            if defined.name == key:
                return self._add(owner, defined)
        raise _UnknownMetricError

    def changes(self, metrics: Iterable[Any], owner: _Metric | None = None) -> dict[str, float | None]:
        """An instance may send only some of its members. If it is bad itself, so are they all."""
        changed: dict[str, float | None] = {}
        for metric in metrics:
            if not (metric.is_historical or metric.template_value.is_definition):
                known = self._known(owner or self._root, metric)
                changed |= self.changes(metric.template_value.metrics, known)
                changed |= dict.fromkeys(known.points()) if _is_bad(metric) else {}
                changed |= {known.point: _number(metric, known.datatype)} if known.point else {}
        return changed


@dataclass
class _Node:
    devices: dict[str, _Device] = field(default_factory=dict)  # "" is the node itself
    definitions: dict[bytes, Any] = field(default_factory=dict)  # each template's members
    sequence: int | None = None  # None until its birth
    session: float | None = None
    asked: float = -math.inf


class Host:
    """A metric is the point whose id is its name, after as much of group/node/device/ as the id has."""

    def __init__(self, ids: Collection[str]) -> None:
        self._ids = set(ids)
        self._nodes: dict[str, _Node] = {}
        self.gaps = 0

    def expect(self, name: str) -> None:
        self._nodes.setdefault(name, _Node())

    def to_ask(self, now: float) -> list[str]:
        """The nodes, as group/node, whose state is not known and that have not been asked lately."""
        due = {
            name: node
            for name, node in self._nodes.items()
            if node.sequence is None and now - node.asked > _ASK_EVERY_S
        }
        for node in due.values():
            node.asked = now
        return list(due)

    def standing(self) -> list[Frame]:
        """Every live device's values, which hold until it says otherwise."""
        return [
            (f"{name}/{own}".rstrip("/"), {"values": device.values})
            for name, node in self._nodes.items()
            for own, device in node.devices.items()
            if device.values
        ]

    def _forget(self, name: str, which: Collection[str], offline: bool) -> list[Frame]:
        gone = [(own, self._nodes[name].devices.pop(own)) for own in list(which) if own in self._nodes[name].devices]
        more = {"offline": True} if offline else {}
        return [
            (f"{name}/{own}".rstrip("/"), {"values": dict.fromkeys(d.values), **more}) for own, d in gone if d.values
        ]

    def lose_all(self) -> None:
        """After a break in the connection, in which anything may have been missed."""
        self._nodes = {name: _Node() for name in self._nodes}

    def hear(self, topic: str, raw: bytes) -> list[Frame]:
        """The frames that one message gives rise to. Raises MalformedPayloadError."""
        _, group, kind, edge, own, *_ = [*topic.split("/"), "", "", "", ""]
        name = f"{group}/{edge}"
        if (
            kind[1:] not in ("BIRTH", "DATA", "DEATH")
            or kind[0] not in "ND"
            or not edge
            or (kind[0] == "D") != bool(own)
        ):
            return []
        if name not in self._nodes and len(self._nodes) >= MAX_DEVICES:
            return []
        payload, node = _decoded(raw), self._nodes.setdefault(name, _Node())
        session = next((_number(metric, 0) for metric in payload.metrics if metric.name == b"bdSeq"), None)
        if kind == "NDEATH":
            if None not in (session, node.session) and session != node.session:
                return []  # the will of an earlier connection
            node.sequence = None
            return self._forget(name, node.devices, offline=True)
        if kind == "NBIRTH":
            node.devices, node.definitions, node.session = {}, {}, session
        elif node.sequence is None:
            return []
        elif payload.seq != (node.sequence + 1) % 256:
            return self._doubt(name)
        node.sequence = payload.seq
        if kind == "DDEATH":
            return self._forget(name, [own], offline=True)
        path = f"{name}/{own}".rstrip("/")
        if kind[1:] == "BIRTH" and len(node.devices) < MAX_DEVICES:
            for metric in (metric for metric in payload.metrics if metric.template_value.is_definition):
                node.definitions[metric.name.removeprefix(_TYPES)] = metric.template_value.metrics
            node.devices[own] = _Device(path, self._ids, node.definitions, payload.metrics)
        device = node.devices.get(own) or _Device(path, (), {}, ())
        try:
            changed = device.changes(payload.metrics)
        except _UnknownMetricError:
            return self._doubt(name)
        device.values |= changed
        return [(path, {"values": changed})] if changed else []

    def _doubt(self, name: str) -> list[Frame]:
        """A message was missed, so any value may be out of date."""
        self._nodes[name].sequence, self.gaps = None, self.gaps + 1
        return self._forget(name, self._nodes[name].devices, offline=False)
