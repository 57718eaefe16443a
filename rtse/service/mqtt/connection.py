"""One site's MQTT connection: it reconnects by itself, and its queues are bounded."""

import asyncio
import math
import time
from collections import Counter, deque
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

import aiomqtt
import structlog
from paho.mqtt.subscribeoptions import SubscribeOptions

from rtse.errors import InputError
from rtse.pipeline.steady_state import Message
from rtse.service.mqtt.aiomqtt_hooks import Client
from rtse.service.mqtt.client import BrokerError, connected
from rtse.service.mqtt.oversize import packet_bytes, parts, shortened
from rtse.service.mqtt.paho_hooks import OnMessages, Pace
from rtse.site import Site
from rtse.telemetry.recording import Entry
from rtse.throttled_log import ThrottledLog

_ONLINE, _OFFLINE = b'{"schema":1,"status":"online"}', b'{"schema":1,"status":"offline"}'
_MOST_STATES = 16  # that wait while connected: an older state is worth little
_MOST_EVENTS = 10_000  # alarms and events; bounds the memory while the broker is away
_MOST_EVENT_BYTES = 100_000_000  # likewise
_ACKNOWLEDGE_EVERY_S = 60.0  # only at QoS 1 does a broker say that it refuses a state
_RETRY_S = (0.2, 2.0)  # the first and the longest wait between attempts to connect
_GRACE_S = 1.5  # for subscribers to come back to a broker that has restarted, before they are sent what waited
_TOO_LARGE = "Packet too large"  # MQTT 5's reason, as paho words it
_LEAST_LIMIT_BYTES = 1000  # no broker takes less, so the loss of a smaller message says nothing of its size
_UNTRIED = 1.1  # times the largest packet that the broker has taken: beyond it, one is sent to be acknowledged
_EVENTS = {
    "unreachable": "no connection to the broker; retrying",
    "lost": "connection to the broker lost; retrying",
    "credentials": "the broker refused the user name or password; retrying",
    "tls": "TLS to the broker failed; retrying",
    "acl": "the broker's ACL refused a topic",
}


class Connection:
    """`receive` is called with the incoming messages, as they are read."""

    def __init__(self, site: Site, receive: OnMessages) -> None:
        self._site, self._receive = site, receive
        self._log = structlog.get_logger().bind(site=site.settings.name)
        self._throttled_log = ThrottledLog(site.settings.name)
        # A newer state makes an older one worthless, so states wait apart from the alarms that must all arrive.
        self._states: deque[Message] = deque()
        self._events: deque[Message] = deque()
        self._retained: dict[str, Message] = {}
        self._waiting = asyncio.Event()
        self.connected, self.pace = False, Pace()
        self.connections = 0
        self.dropped: Counter[str] = Counter()
        self.failures: Counter[str] = Counter()  # by cause
        self._event_bytes = self._received_count = 0
        self.oversize = 0
        # A broker that does not state its limit just hangs up, so the limit is then learnt from what it takes.
        self._limit_bytes: float = site.settings.mqtt.max_packet_bytes or math.inf
        self._taken_bytes, self._sending_bytes, self._lost_bytes = _LEAST_LIMIT_BYTES, 0, 0

    @property
    def undelivered(self) -> list[Message]:
        return [message for message in self._events if not message.retain]

    @property
    def drained(self) -> bool:
        return not (self._states or self._events)

    def send_state(self, message: Message) -> None:
        self._states.append(message)
        self._drop_states(_MOST_STATES)
        self._waiting.set()

    def _drop_states(self, most: int) -> None:
        """The oldest go first, but never the newest of a topic."""
        while len(self._states) > most:
            newest = {message.topic: message for message in self._states}
            outdated = (k for k, message in enumerate(self._states) if newest[message.topic] is not message)
            if (oldest := next(outdated, None)) is None:
                return
            del self._states[oldest]
            self.dropped["state"] += 1

    def send_event(self, message: Message) -> None:
        if message.retain:
            self._retained[message.topic] = message
        while len(self._events) >= _MOST_EVENTS or self._event_bytes > _MOST_EVENT_BYTES:
            self._event_bytes -= len(self._events.popleft().payload)
            self.dropped["event"] += 1
        self._events.append(message)
        self._event_bytes += len(message.payload)
        self._waiting.set()

    def resend(self, messages: list[Message]) -> None:
        for message in messages:
            self.send_event(message)

    def _fail(self, error: BrokerError) -> None:
        self.failures[error.cause] += 1
        self._throttled_log.warn(time.time(), _EVENTS[error.cause], cause=str(error))

    async def run(self) -> None:
        """Runs until cancelled."""
        retry_s = _RETRY_S[0]
        while True:
            try:
                await self._session()
            except BrokerError as error:
                self._fail(error)
            except InputError as error:
                self._fail(BrokerError("credentials", str(error)))
            except aiomqtt.MqttError as error:
                self._fail(BrokerError("lost", str(error)))
            self._learn_from_loss()
            retry_s = _RETRY_S[0] if self.connected else min(2 * retry_s, _RETRY_S[1])
            self.connected = False
            if (task := asyncio.current_task()) and task.cancelling():  # a failure on the way out hid it
                raise asyncio.CancelledError
            await asyncio.sleep(retry_s)

    def _learn_from_loss(self) -> None:
        """Two connections in a row that were lost over a packet of an untried size show that it was too large."""
        lost_bytes, self._sending_bytes = self._sending_bytes, 0
        if lost_bytes and self._lost_bytes:
            self._lower_limit(min(lost_bytes, self._lost_bytes))
        elif self.connected or lost_bytes:
            self._lost_bytes = lost_bytes

    def _lower_limit(self, refused_bytes: int) -> None:
        self._limit_bytes = min(self._limit_bytes, max(refused_bytes // 2, min(self._taken_bytes, refused_bytes - 1)))
        self._lost_bytes = 0
        remedy = "give the broker's own limit as max_packet_bytes under [mqtt]"
        sizes = {"refused_bytes": refused_bytes, "limit_bytes": self._limit_bytes}
        self._log.warning("the broker does not take a packet so large; trying smaller ones", **sizes, remedy=remedy)

    def _on_messages(self, entries: list[Entry]) -> None:
        self._received_count += len(entries)
        self._receive(entries)

    async def _session(self) -> None:
        status, inputs = self._site.topic("status"), " or ".join(self._site.gateways.subscriptions)
        async with connected(
            self._site.settings.mqtt, aiomqtt.Will(status, _OFFLINE, 1, True), self._on_messages, self.pace
        ) as client:
            try:
                for topic in self._site.gateways.subscriptions:
                    if any(getattr(code, "is_failure", False) for code in await client.subscribe(topic, qos=1)):
                        raise BrokerError("acl", f"subscribing to {topic} is not authorised; grant read access to it")
                await self._subscribe_to_commands(client)
                await self._send(client, Message(status, _ONLINE, retain=True), qos=1)
                # A restarted broker has forgotten what was retained; and of the waiting states only the last is news.
                grace_s = _GRACE_S * bool(self.undelivered)
                self.resend([message for message in self._retained.values() if message not in self._events])
                self._drop_states(1)
                self.connected = True
                self.connections += 1
                self._log.info("connected to the broker")
                await _until_one_fails(self._publish(client, grace_s), self._warn_if_silent(inputs), _lost(client))
            except asyncio.CancelledError:
                with suppress(aiomqtt.MqttError):
                    await client.publish(status, _OFFLINE, qos=1, retain=True, timeout=2)
                raise

    async def _subscribe_to_commands(self, client: Client) -> None:
        """Also while they are off, so that a sender is told so. An ACL that forbids it must not cost the telemetry."""
        topic = self._site.topic("command")
        if self._site.gateways.cover(topic):
            return
        # Otherwise a command that is retained as it is sent would arrive looking like any other.
        how: Any = {"options": SubscribeOptions(1, retainAsPublished=True)} if client.speaks_version_5 else {"qos": 1}
        codes = await client.subscribe(topic, **how)
        if any(getattr(code, "is_failure", False) for code in codes) and self._site.settings.commands.mqtt:
            self._fail(BrokerError("acl", f"subscribing to {topic} is not authorised; grant read access to it"))

    async def _warn_if_silent(self, inputs: str) -> None:
        """Mosquitto grants a subscription that its ACL forbids, and then delivers nothing."""
        received_count = self._received_count
        await asyncio.sleep(self._site.settings.window.stale_s)
        if self._received_count == received_count:
            cause = f"either no device publishes to {inputs}, or the broker's ACL does not let this user read it"
            self._log.warning("connected, but nothing arrives", cause=cause)

    async def _send(self, client: Client, message: Message, qos: int) -> None:
        """One that is too large goes out shortened, and then whole in parts."""
        limit_bytes = min(self._limit_bytes, client.max_packet_bytes or math.inf)
        if packet_bytes(message) <= limit_bytes:
            if not await self._send_packet(client, message, qos):
                await self._send(client, message, qos)
            return
        self.oversize += 1
        sizes = {"topic": message.topic, "size_bytes": packet_bytes(message), "limit_bytes": limit_bytes}
        self._throttled_log.warn(
            time.time(), "too large for the broker: sent shortened, and whole on out/parts", **sizes
        )
        for packet in await asyncio.to_thread(self._fitted, message, int(limit_bytes)):
            if not await self._send_packet(client, packet, qos) and self._limit_bytes < limit_bytes:
                await self._send(client, message, qos)
                return

    def _fitted(self, message: Message, limit_bytes: int) -> list[Message]:
        return [shortened(message, limit_bytes), *parts(message, self._site.topic("out/parts"), limit_bytes)]

    async def _send_packet(self, client: Client, message: Message, qos: int) -> bool:
        """False if the broker refused it for its size, and the limit has been lowered."""
        size_bytes = packet_bytes(message)
        if untried := size_bytes > _UNTRIED * self._taken_bytes:
            qos, self._sending_bytes = 1, size_bytes
        await client.publish(message.topic, message.payload, qos=qos, retain=message.retain)
        self._sending_bytes = 0
        if qos and client.refusal == _TOO_LARGE and size_bytes > _LEAST_LIMIT_BYTES:
            self._lower_limit(size_bytes)
            return False
        if untried:
            self._taken_bytes, self._lost_bytes = size_bytes, 0
        if qos and client.refusal:
            self._fail(BrokerError("acl", f"publishing to {message.topic}: {client.refusal}; grant write access to it"))
        return True

    async def _publish(self, client: Client, grace_s: float) -> None:
        events_from, acknowledged_at = time.monotonic() + grace_s, -math.inf
        asyncio.get_running_loop().call_later(grace_s + 0.01, self._waiting.set)
        while True:
            self._waiting.clear()
            while self._events and time.monotonic() >= events_from:
                await self._send(client, message := self._events[0], qos=1)
                if self._events and self._events[0] is message:  # it leaves the queue only once acknowledged
                    self._event_bytes -= len(self._events.popleft().payload)
            if self._states:
                # Only an acknowledgement can bring a refusal.
                qos = int(time.monotonic() > acknowledged_at + _ACKNOWLEDGE_EVERY_S)
                acknowledged_at = time.monotonic() if qos else acknowledged_at
                await self._send(client, self._states.popleft(), qos)
            else:
                await self._waiting.wait()


async def _lost(client: Client) -> None:
    async for _ in client.messages:  # yields nothing, but raises when the connection is lost
        pass


async def _until_one_fails(*jobs: Coroutine[Any, Any, None]) -> None:
    """Unlike a task group, this leaves no trace of a cancellation on the task that runs it."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
