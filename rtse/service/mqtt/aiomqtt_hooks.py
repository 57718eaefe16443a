"""aiomqtt's client, with what it keeps to itself brought out. Every use of its private names is here."""

from typing import Any, Self

import aiomqtt
from paho.mqtt.client import MQTT_LOG_ERR, MQTTv5

from rtse.service.mqtt.paho_hooks import OnMessages, Pace, PacketReader

PRIVATE_NAMES = (
    "_client",
    "_connected",
    "_on_connect",
    "_on_publish",
    "_on_disconnect",
)  # a test holds aiomqtt to these


class HungUpError(aiomqtt.MqttError):
    """The broker closed the connection before it answered CONNECT."""


class Client(aiomqtt.Client):
    """A client that tells why a publication was refused, and does not take a hang-up for a slow broker."""

    refusal: str | None = None  # of the last publication
    max_packet_bytes: int | None = None  # that the broker takes, if it says so
    _socket_error = ""

    async def __aenter__(self) -> Self:
        self._client.on_log = self._note_error
        await super().__aenter__()
        self._client.on_log = None  # it formats a line for every packet
        return self

    @property
    def is_connected(self) -> bool:
        return self._client.is_connected()

    @property
    def speaks_version_5(self) -> bool:
        return self._client.protocol == MQTTv5

    def read_in_bulk(self, on_messages: OnMessages, pace: Pace) -> None:
        """Give the messages to `on_messages` as they are read. Call this before connecting."""
        PacketReader(self._client, on_messages, pace)

    def abandon(self) -> None:
        """Close the socket of a connection that failed, which aiomqtt leaves open."""
        self._client.disconnect()

    def _on_connect(self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None) -> None:
        self.max_packet_bytes = getattr(properties, "MaximumPacketSize", None)
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_publish(self, client: Any, userdata: Any, mid: int, reason_code: Any, properties: Any) -> None:
        self.refusal = str(reason_code) if reason_code.is_failure else None
        super()._on_publish(client, userdata, mid, reason_code, properties)

    def _on_disconnect(self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None) -> None:
        if not self._connected.done():
            self._connected.set_exception(HungUpError(self._socket_error))
        super()._on_disconnect(client, userdata, flags, reason_code, properties)

    def _note_error(self, client: Any, userdata: Any, level: int, text: str) -> None:
        if level == MQTT_LOG_ERR:
            self._socket_error = text
