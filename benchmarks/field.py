"""A field that costs almost nothing: frames made once, restamped, and written straight to the broker's socket."""

import socket
import struct
from collections.abc import Iterable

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
    """Publishes at QoS 0, in MQTT 3.1.1."""

    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection((LOOPBACK, port))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.sendall(_packet(0x10, _sized("MQTT") + bytes([4, 2, 0, 0]) + _sized("")))
        if self.socket.recv(4) != bytes([0x20, 2, 0, 0]):
            raise ConnectionError("the broker refused")

    def send(self, messages: Iterable[tuple[str, bytes]]) -> None:
        self.socket.sendall(b"".join(_packet(0x30, _sized(topic) + payload) for topic, payload in messages))
