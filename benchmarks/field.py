"""A field that costs almost nothing: frames made once, restamped, and written straight to the broker's socket."""

import socket
import struct
from collections.abc import Iterable, Iterator

from rtse.service.mqtt.paho_hooks import length_at
from rtse_sim.broker import LOOPBACK


def _sized(text: str) -> bytes:
    return struct.pack(">H", len(raw := text.encode())) + raw


def _packet(kind: int, body: bytes) -> bytes:
    head, left = bytearray([kind]), len(body)
    while left > 127:
        head.append(left % 128 + 128)
        left //= 128
    return bytes([*head, left]) + body


class Firehose:
    """Publishes and subscribes at QoS 0, in MQTT 3.1.1."""

    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection((LOOPBACK, port))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.sendall(_packet(0x10, _sized("MQTT") + bytes([4, 2, 0, 0]) + _sized("")))
        if self.socket.recv(4) != bytes([0x20, 2, 0, 0]):
            raise ConnectionError("the broker refused")
        self._unread = bytearray()

    def subscribe(self, topic: str) -> None:
        self.socket.sendall(_packet(0x82, b"\0\1" + _sized(topic) + b"\0"))
        self.socket.recv(5)

    def receive(self) -> Iterator[tuple[str, bytes]]:
        """The messages that one read completes."""
        data = self._unread
        data += self.socket.recv(1 << 20)
        while len(data) > 5 and sum(found := length_at(data, 1)) <= len(data):
            length, start = found
            named = start + 2 + int.from_bytes(data[start : start + 2])
            yield data[start + 2 : named].decode(), bytes(data[named : start + length])
            del data[: start + length]

    def send(self, messages: Iterable[tuple[str, bytes]]) -> None:
        self.socket.sendall(b"".join(_packet(0x30, _sized(topic) + payload) for topic, payload in messages))
