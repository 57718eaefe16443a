"""Messages that are too large for the broker: a shorter form that fits, and the whole in parts."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import msgspec

from rtse.pipeline.steady_state import Message

_OVERHEAD_BYTES = 12  # of a PUBLISH packet beside its topic and payload, at most
_PART_HEAD_BYTES = 100  # of a part's other fields, beside the topic that it names
_DECIMALS = 6  # a millionth of a pu or a degree is far below any sigma
# What a state can best do without, in order. After these, the largest field goes first.
_LEAST_NEEDED = ("flows", "injections", "untestable", "pseudo_measurements", "stand_ins", "nodes.va_sigma_deg")


def packet_bytes(message: Message) -> int:
    return _OVERHEAD_BYTES + len(message.topic.encode()) + len(message.payload)


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [round(entry, _DECIMALS) if type(entry) is float else _rounded(entry) for entry in value]
    return value


def shortened(message: Message, limit_bytes: int) -> Message:
    """Without as many fields as must go. `omitted` names them, beside the whole message's size and the limit."""
    body, omitted = msgspec.json.decode(message.payload), list[str]()
    said = {"omitted": omitted, "whole_bytes": packet_bytes(message), "limit_bytes": limit_bytes}

    def as_it_stands() -> Message:
        return replace(message, payload=msgspec.json.encode(body | said))

    for name in _LEAST_NEEDED:
        outer, _, inner = name.rpartition(".")
        if (body.get(outer, {}) if outer else body).pop(inner, None) is not None:
            omitted.append(name)
            if packet_bytes(shorter := as_it_stands()) <= limit_bytes:
                return shorter
    body = _rounded(body)
    while packet_bytes(shorter := as_it_stands()) > limit_bytes and body:
        omitted.append(max(body, key=lambda key: len(msgspec.json.encode(body[key]))))
        del body[omitted[-1]]
    return shorter


def parts(message: Message, topic: str, limit_bytes: int) -> Iterator[Message]:
    """For `topic`. Their texts, joined in order, are the message's payload."""
    room = (
        limit_bytes - _OVERHEAD_BYTES - _PART_HEAD_BYTES - len(topic.encode()) - len(msgspec.json.encode(message.topic))
    )
    text, texts, start = message.payload.decode(), [], 0
    while start < len(text):
        count = max(room, 1)
        while count > 1 and (excess := len(msgspec.json.encode(text[start : start + count])) - room) > 0:
            count = max(count - excess, count // 2)  # quotes and other scripts take more than a byte
        texts.append(text[start : start + count])
        start += count
    for number, own in enumerate(texts, 1):
        body = {"schema": 1, "topic": message.topic, "part": number, "parts": len(texts), "text": own}
        yield Message(topic, msgspec.json.encode(body))
