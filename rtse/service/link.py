"""One site's MQTT connection: it reconnects by itself, and its queues are bounded."""

import asyncio
import socket
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress

import aiomqtt
import structlog

from rtse.service.pipeline import Complaints, Message
from rtse.service.site import MqttSettings, Site

_ONLINE, _OFFLINE = b'{"schema":1,"status":"online"}', b'{"schema":1,"status":"offline"}'
_MOST_STATES = 16
_MOST_EVENTS = 10_000
_RETRY_S = (0.2, 5.0)


def mqtt_client(
    settings: MqttSettings, will: aiomqtt.Will | None = None, queue: type[asyncio.Queue[aiomqtt.Message]] | None = None
) -> aiomqtt.Client:
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    return aiomqtt.Client(
        settings.host, settings.port, will=will, queue_type=queue, keepalive=15, socket_options=no_delay
    )


class Link:
    """`receive` is called with each incoming topic, payload and arrival time."""

    def __init__(self, site: Site, receive: Callable[[str, bytes, float], None]) -> None:
        self._site, self._receive = site, receive
        self._log = structlog.get_logger().bind(site=site.settings.name)
        self._complaints = Complaints(site.settings.name)
        # A newer state makes an older one worthless, so states wait apart from the alarms that must all arrive.
        self._states: deque[Message] = deque()
        self._events: deque[Message] = deque()
        self._retained: dict[str, Message] = {}
        self._waiting = asyncio.Event()
        self.connected = False
        self.connections = 0
        self.dropped: Counter[str] = Counter()

    def send_state(self, message: Message) -> None:
        self._queue(self._states, message, _MOST_STATES, "state")

    def send_event(self, message: Message) -> None:
        if message.retain:
            self._retained[message.topic] = message
        self._queue(self._events, message, _MOST_EVENTS, "event")

    def _queue(self, queue: deque[Message], message: Message, most: int, name: str) -> None:
        if len(queue) >= most:
            queue.popleft()
            self.dropped[name] += 1
        queue.append(message)
        self._waiting.set()

    async def run(self) -> None:
        """Runs until cancelled."""
        broker, retry_s = self._site.settings.mqtt, _RETRY_S[0]
        while True:
            try:
                await self._session()
            except* aiomqtt.MqttError as errors:
                address, cause = f"{broker.host}:{broker.port}", str(errors.exceptions[0])
                self._complaints.note(time.time(), "no connection to the broker; retrying", broker=address, cause=cause)
            retry_s = _RETRY_S[0] if self.connected else min(2 * retry_s, _RETRY_S[1])
            self.connected = False
            await asyncio.sleep(retry_s)

    async def _session(self) -> None:
        status, receive = self._site.topic("status"), self._receive

        class Direct(asyncio.Queue[aiomqtt.Message]):
            """Hands each message on as it is read: its arrival time is true, and the socket is the only backlog."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                receive(item.topic.value, item.payload, time.time())

        async with mqtt_client(self._site.settings.mqtt, aiomqtt.Will(status, _OFFLINE, 1, True), Direct) as client:
            try:
                await client.subscribe(self._site.topic("in/#"), qos=1)
                await client.publish(status, _ONLINE, qos=1, retain=True)
                # A restarted broker has forgotten what was retained; and of the waiting states only the last is news.
                self._events.extend(m for m in self._retained.values() if m not in self._events)
                while len(self._states) > 1:
                    self._states.popleft()
                    self.dropped["state"] += 1
                self.connected = True
                self.connections += 1
                self._log.info("connected to the broker")
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._publish(client))
                    async for _ in client.messages:  # yields nothing, but raises when the connection is lost
                        pass
            except asyncio.CancelledError:
                with suppress(aiomqtt.MqttError):
                    await client.publish(status, _OFFLINE, qos=1, retain=True, timeout=2)
                raise

    async def _publish(self, client: aiomqtt.Client) -> None:
        while True:
            self._waiting.clear()
            while self._events:
                message = self._events[0]
                await client.publish(message.topic, message.payload, qos=1, retain=message.retain)
                if self._events and self._events[0] is message:  # it leaves the queue only once acknowledged
                    self._events.popleft()
            if self._states:
                message = self._states.popleft()
                await client.publish(message.topic, message.payload, retain=message.retain)
            else:
                await self._waiting.wait()
