"""Reading incoming messages in bulk, ahead of paho. Every use of paho's private names is here.

paho makes three system calls and several objects for each, which lets a flood outrun the daemon before its rate limit
sees it. This takes the PUBLISH packets out of each chunk, and leaves every other packet to paho.
"""

import asyncio
import io
import math
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from paho.mqtt.client import MQTT_ERR_AGAIN, MQTT_ERR_CONN_LOST, MQTT_ERR_SUCCESS, MQTT_LOG_ERR, MQTTv5

from rtse.telemetry.recording import Entry

OnMessages = Callable[[list[Entry]], None]
PRIVATE_NAMES = ("_sock_recv", "_packet_read", "_easy_log", "_send_puback")  # a test holds paho to these
_CHUNK_BYTES, _RECORD_BYTES = 1 << 17, 1 << 14  # of one read; and of TLS's, which is the most that it gives
_MOST_BYTES = 1 << 21  # that are taken before anything else has a turn
_BUSY_S, _REST_S = 0.001, 0.004  # between two reads of a stream; and the pause that then follows
_UNANSWERED_S = 1.0
_PUBLISH = 3  # MQTT's number for the packet


def length_at(data: bytes | bytearray, at: int) -> tuple[int, int]:
    """MQTT's variable-length integer, and where it ends. Raises IndexError if the data ends first."""
    value = shift = 0
    while data[at] & 128 and shift < 21:
        value, shift, at = value | (data[at] & 127) << shift, shift + 7, at + 1
    return value | data[at] << shift, at + 1


class Pace:
    """Between a reader and whoever needs to know that all that has arrived has been read."""

    def __init__(self) -> None:
        self.due = math.inf  # when the event loop should next have a turn, by the host's clock
        self._resting: socket.socket | None = None

    def rest(self, sock: socket.socket) -> None:
        """Let a stream pile up for a moment, where the system allows it. Waking for each packet is costly."""
        if self._resting is None:
            with suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, _CHUNK_BYTES)
                self._resting = sock
                asyncio.get_running_loop().call_later(_REST_S, self.wake)

    def wake(self) -> None:
        sock, self._resting = self._resting, None
        if sock:
            with suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, 1)


class PacketReader:
    """Install it on a client before it connects. Its subscriptions must be at QoS 0 or 1.

    What has piled up while the loop was late or resting did not arrive late. Its arrivals are spread over that time.
    """

    def __init__(self, paho: Any, on_messages: OnMessages, pace: Pace) -> None:
        self._paho, self._on_messages, self._pace = paho, on_messages, pace
        self._data, self._read_t = bytearray(), -math.inf
        self._acknowledged_t = -math.inf  # a broker waits for each answer, so a stream that needs them gets no rest
        self._awaited = 0  # bytes, before another packet can be whole
        self._receive, self._read_one = paho._sock_recv, paho._packet_read
        self._has_properties = paho.protocol == MQTTv5
        paho._packet_read = self._read

    def _read(self) -> int:
        before, code = len(self._data), int(MQTT_ERR_SUCCESS)
        try:
            while chunk := self._receive(_CHUNK_BYTES):
                self._data += chunk
                if len(chunk) < _RECORD_BYTES or len(self._data) - before >= _MOST_BYTES:
                    break
            else:
                code = MQTT_ERR_CONN_LOST
        except BlockingIOError:
            code = MQTT_ERR_AGAIN
        except OSError as error:
            self._paho._easy_log(MQTT_LOG_ERR, "%s", error)
            code = MQTT_ERR_CONN_LOST
        if len(self._data) == before:
            return code
        now = time.time()
        gap_s, self._read_t = now - self._read_t, now
        waited_s = max(gap_s if gap_s < 2 * _REST_S else min(gap_s, now - self._pace.due), 0)
        if gap_s < _BUSY_S and abs(now - self._acknowledged_t) > _UNANSWERED_S and code != MQTT_ERR_CONN_LOST:
            self._pace.rest(self._paho.socket())
        return max(self._split(now, waited_s / (len(self._data) - before)), code, MQTT_ERR_SUCCESS)

    def _split(self, now: float, s_per_byte: float) -> int:
        if len(self._data) < self._awaited:
            return MQTT_ERR_SUCCESS
        data, at, code, size = bytes(self._data), 0, int(MQTT_ERR_SUCCESS), len(self._data)
        entries, has_properties, new = list[Entry](), self._has_properties, tuple.__new__
        while code <= 0:
            try:
                length, start = data[at + 1], at + 2
                if length > 127:
                    length, start = length_at(data, at + 1)
            except IndexError:
                start, length = size, 1
            if (end := start + length) > size:
                self._awaited = end - at
                break
            if (head := data[at]) >> 4 == _PUBLISH:
                named = start + 2 + (data[start] << 8 | data[start + 1])
                body = named + 2 if (qos := head & 6) else named
                if has_properties:
                    body = sum(length_at(data, body)) if data[body] else body + 1
                received, topic = now - (size - end) * s_per_byte, data[start + 2 : named].decode("utf-8", "replace")
                entries.append(
                    new(Entry, (received, topic, data[body:end], head & 1 == 1))
                )  # twice as quick as Entry()
                if qos:
                    self._acknowledged_t = now
                    code = self._paho._send_puback(data[named] << 8 | data[named + 1])
            else:
                self._paho._sock_recv = io.BytesIO(data[at:end]).read
                code = self._read_one()
            at = end
        del self._data[:at]
        if entries:
            self._on_messages(entries)
        return code
