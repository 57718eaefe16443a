"""A bridge's side of the broker."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import aiomqtt
import msgspec
import structlog

from rtse.service.mqtt.aiomqtt_hooks import Client
from rtse.service.mqtt.client import BrokerError, check_secrets, connected
from rtse.service.mqtt.paho_hooks import OnMessages
from rtse.site import SiteSettings
from rtse.throttled_log import ThrottledLog

RETRY_S = 1.0  # between attempts to connect
_MOST_WAITING = 5000  # frames; bounds the memory while the broker is away


class Uplink:
    """Frames wait for the broker only briefly: the oldest are dropped, and said to be."""

    def __init__(self, settings: SiteSettings) -> None:
        check_secrets(settings.mqtt)
        self._settings, self.throttled_log = settings, ThrottledLog(settings.name)
        self._waiting: asyncio.Queue[tuple[str, bytes]] = asyncio.Queue()

    def send(self, topic: str, payload: bytes) -> None:
        if self._waiting.qsize() >= _MOST_WAITING:
            self._waiting.get_nowait()
            self.throttled_log.warn(time.time(), "the broker does not keep up: frames dropped")
        self._waiting.put_nowait((topic, payload))

    def send_frame(self, source: str, device: str, payload: dict[str, Any]) -> None:
        self.send(f"rtse/{self._settings.name}/in/{source}/{device}", msgspec.json.encode(payload))

    async def run(
        self,
        on_connect: Callable[[Client], Awaitable[None]] | None = None,
        on_messages: OnMessages | None = None,
    ) -> None:
        """Runs until cancelled."""
        while True:
            try:
                async with connected(self._settings.mqtt, on_messages=on_messages) as client:
                    structlog.get_logger().info("connected to the broker")
                    if on_connect:
                        await on_connect(client)
                    await self._publish(client)
            except (BrokerError, aiomqtt.MqttError) as error:
                self.throttled_log.warn(time.time(), "no connection to the broker; retrying", cause=str(error))
            await asyncio.sleep(RETRY_S)

    async def _publish(self, client: Client) -> None:
        lost = asyncio.ensure_future(anext(aiter(client.messages)))  # it yields nothing, but raises when it is lost
        try:
            while not lost.done():
                with suppress(TimeoutError):
                    async with asyncio.timeout(RETRY_S / 4):
                        message = await self._waiting.get()
                    await client.publish(*message)
            lost.result()
        finally:
            lost.cancel()
