"""Sparkplug B edge nodes and their devices, as the values that they stand at. No sockets and no wall clock."""

import math
import zlib
from collections.abc import Collection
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
    "double_value 13 double, boolean_value 14 bool",
    "Payload": "timestamp 1 uint64, metrics 2 *Metric, seq 3 uint64, uuid 4 bytes, body 5 bytes",
}
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}  # by datatype
_BOOLEAN, _GOOD = 11, 192  # Sparkplug's data type, and its code for good quality
_ASK_EVERY_S = 5.0  # for a rebirth, which makes a node send all that it has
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


def _number(metric: Any, datatype: int) -> float | None:
    """None for what is null, not a number, or not of good quality."""
    for key, value in zip(metric.properties.keys, metric.properties.values, strict=False):
        if (
            key.lower() == b"quality"
            and (value.int_value or value.long_value) & 0x3C0 != _GOOD
            and value.string_value.lower() != b"good"
        ):
            return None
    for name in ("float_value", "double_value", "boolean_value", "int_value", "long_value") * (not metric.is_null):
        if metric.HasField(name):
            number = getattr(metric, name)
            if type(number) is int and (bits := _SIGNED_BITS.get(datatype)):
                number = (number + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)
            return float(number) if math.isfinite(number) else None
    return None


@dataclass
class _Device:
    known: dict[int | bytes, tuple[str | None, int]] = field(default_factory=dict)  # by alias and name: id, datatype
    values: dict[str, float | None] = field(default_factory=dict)


@dataclass
class _Node:
    devices: dict[str, _Device] = field(default_factory=dict)  # "" is the node itself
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
            node.devices, node.session = {}, session
        elif node.sequence is None:
            return []
        elif payload.seq != (node.sequence + 1) % 256:
            return self._doubt(name)
        node.sequence = payload.seq
        if kind == "DDEATH":
            return self._forget(name, [own], offline=True)
        if kind[1:] == "BIRTH" and len(node.devices) < MAX_DEVICES:
            node.devices[own] = self._born(f"{name}/{own}".rstrip("/"), payload)
        changed = {}
        for metric in (metric for metric in payload.metrics if not metric.is_historical):
            known = node.devices[own].known.get(metric.name or metric.alias) if own in node.devices else None
            if known is None:
                return self._doubt(name)
            if known[0]:
                changed[known[0]] = node.devices[own].values[known[0]] = _number(metric, known[1])
        return [(f"{name}/{own}".rstrip("/"), {"values": changed})] if changed else []

    def _born(self, path: str, payload: Any) -> _Device:
        device, parts = _Device(), path.split("/")
        for metric in payload.metrics:
            ids = ("/".join([*parts[k:], metric.name.decode(errors="replace")]) for k in range(len(parts) + 1))
            entry = device.known[metric.name] = next((name for name in ids if name in self._ids), None), metric.datatype
            if metric.HasField("alias"):
                device.known[metric.alias] = entry
        return device

    def _doubt(self, name: str) -> list[Frame]:
        """A message was missed, so any value may be out of date."""
        self._nodes[name].sequence, self.gaps = None, self.gaps + 1
        return self._forget(name, self._nodes[name].devices, offline=False)
