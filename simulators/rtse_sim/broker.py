"""An embedded MQTT broker for the demo, and for tests where Mosquitto is absent."""

import itertools
import os
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from amqtt.broker import Broker
from amqtt.errors import BrokerError

from rtse.errors import bad_input

LOOPBACK = "127.0.0.1"  # the broker lets anyone in, so it must not face a network
_TRIED = itertools.count(os.getpid() * 1009)


def free_port(preferred: int = 0) -> int:
    """Or else one below the range that the system hands out, so that no connection takes it meanwhile."""
    for port in itertools.chain([preferred] * bool(preferred), (20_000 + next(_TRIED) % 12_000 for _ in range(200))):
        with socket.socket() as probe, suppress(OSError):
            probe.bind((LOOPBACK, port))
            return port
    raise bad_input("no port is free on loopback", "Give one, or stop what holds them")


@asynccontextmanager
async def embedded_broker(port: int) -> AsyncIterator[None]:
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    try:
        await broker.start()
    except BrokerError:
        raise bad_input(f"cannot listen on {LOOPBACK}:{port}", "Choose another port") from None
    try:
        yield
    finally:
        await broker.shutdown()
