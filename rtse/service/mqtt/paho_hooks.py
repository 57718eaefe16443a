"""Reading incoming messages in bulk, ahead of paho. Every use of paho's private names is here.

paho makes three system calls and several objects for each, which lets a flood outrun the daemon before its rate limit
sees it. This takes the PUBLISH packets out of each chunk, and leaves every other packet to paho.
"""

import io
import time
from collections.abc import Callable
from typing import Any

from paho.mqtt.client import MQTT_ERR_AGAIN, MQTT_ERR_CONN_LOST, MQTT_ERR_SUCCESS, MQTT_LOG_ERR, MQTTv5

OnMessage = Callable[[str, bytes, float, bool], None]  # topic, payload, arrival time, and whether it was retained
PRIVATE_NAMES = ("_sock_recv", "_packet_read", "_easy_log", "_send_puback")  # a test holds paho to these
_CHUNK_BYTES = 1 << 14  # about a millisecond's work, after which a finished window can go out
_PUBLISH = 3  # MQTT's number for the packet


def length_at(data: bytearray, at: int) -> tuple[int, int]:
    """MQTT's variable-length integer, and where it ends. Raises IndexError if the data ends first."""
    value = shift = 0
    while data[at] & 128 and shift < 21:
        value, shift, at = value | (data[at] & 127) << shift, shift + 7, at + 1
    return value | data[at] << shift, at + 1


class PacketReader:
    """Install it on a client before it connects. Its subscriptions must be at QoS 0 or 1."""

    def __init__(self, paho: Any, on_message: OnMessage) -> None:
        self._paho, self._on_message, self._data = paho, on_message, bytearray()
        self._receive, self._read_one = paho._sock_recv, paho._packet_read
        self._has_properties = paho.protocol == MQTTv5
        paho._packet_read = self._read

    def _read(self) -> int:
        try:
            chunk = self._receive(_CHUNK_BYTES)
        except BlockingIOError:
            return MQTT_ERR_AGAIN
        except OSError as error:
            self._paho._easy_log(MQTT_LOG_ERR, "%s", error)
            return MQTT_ERR_CONN_LOST
        if not chunk:
            return MQTT_ERR_CONN_LOST
        data, at, code, now = self._data, 0, int(MQTT_ERR_SUCCESS), time.time()
        data += chunk
        while code <= 0:
            try:
                length, start = length_at(data, at + 1)
            except IndexError:
                break
            if (end := start + length) > len(data):
                break
            if data[at] >> 4 == _PUBLISH:
                code = self._published(data[at] >> 1 & 3, bool(data[at] & 1), start, end, now)
            else:
                self._paho._sock_recv = io.BytesIO(data[at:end]).read
                code = self._read_one()
            at = end
        del data[:at]
        return max(code, MQTT_ERR_SUCCESS)

    def _published(self, qos: int, retained: bool, start: int, end: int, now: float) -> int:
        data = self._data
        named = start + 2 + (data[start] << 8 | data[start + 1])
        body = named + 2 * bool(qos)
        if self._has_properties:
            body = sum(length_at(data, body))
        self._on_message(data[start + 2 : named].decode(errors="replace"), bytes(data[body:end]), now, retained)
        return self._paho._send_puback(data[named] << 8 | data[named + 1]) if qos else MQTT_ERR_SUCCESS  # type: ignore[no-any-return]
