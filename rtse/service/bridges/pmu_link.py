"""The sockets to one PMU: TCP, UDP, or commands over TCP with data over UDP."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator, Collection
from contextlib import ExitStack, asynccontextmanager
from typing import Any, NamedTuple

from rtse.throttled_log import ThrottledLog

SILENCE_S = 5.0  # a PMU sends at least once a second
_MOST_BYTES = 1 << 16  # of a frame


class Source(NamedTuple):
    host: str
    port: int
    stream: int
    udp: bool = False  # for commands too
    listen: int = 0  # our own UDP port, if the PMU sends to a fixed one
    unsolicited: bool = False
    cfg_3: bool = False


class Link:
    """Datagrams are taken from any port of the PMU's `hosts`, since many send from another than they listen on."""

    def __init__(self, source: Source, address: Any, hosts: Collection[str], throttled_log: ThrottledLog) -> None:
        self._source, self._address, self._hosts, self._throttled_log = source, address, hosts, throttled_log
        self.tcp: socket.socket | None = None
        self.udp: socket.socket | None = None

    def send(self, command: bytes) -> None:
        if self._source.unsolicited:
            return
        if self.tcp:
            self.tcp.send(command)
        elif self.udp:
            self.udp.sendto(command, self._address)

    def _take(self, ready: socket.socket) -> bytes:
        if ready is self.tcp:
            if not (chunk := ready.recv(_MOST_BYTES)):
                raise ConnectionError("it closed the connection")
            return chunk
        chunk, (host, *_) = ready.recvfrom(_MOST_BYTES)
        if host in self._hosts:
            return chunk
        self._throttled_log.warn(time.time(), "datagrams from another host than the PMU ignored", host=host)
        return b""

    async def receive(self, timeout_s: float) -> tuple[bytes, bool]:
        """The next bytes, and whether they came by UDP; none if the time is up. Raises OSError."""
        loop, sockets, readable = asyncio.get_running_loop(), [s for s in (self.tcp, self.udp) if s], asyncio.Event()
        while True:
            for own in sockets:
                try:
                    return self._take(own), own is self.udp
                except BlockingIOError:
                    continue
            readable.clear()
            for own in sockets:
                loop.add_reader(own, readable.set)
            try:
                async with asyncio.timeout(timeout_s):
                    await readable.wait()
            except TimeoutError:
                return b"", False
            finally:
                for own in sockets:
                    loop.remove_reader(own)


@asynccontextmanager
async def linked(source: Source, throttled_log: ThrottledLog) -> AsyncIterator[Link]:
    """Raises OSError."""
    loop = asyncio.get_running_loop()
    found = await loop.getaddrinfo(source.host, source.port, type=socket.SOCK_DGRAM)
    family, *_, address = found[0]
    link = Link(source, address, {str(own[-1][0]) for own in found}, throttled_log)
    with ExitStack() as sockets:
        if source.udp or source.listen:
            link.udp = sockets.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            link.udp.setblocking(False)
            link.udp.bind(("", source.listen))
        if not source.udp:
            link.tcp = sockets.enter_context(socket.socket(family, socket.SOCK_STREAM))
            link.tcp.setblocking(False)
            async with asyncio.timeout(SILENCE_S):
                await loop.sock_connect(link.tcp, address)
        yield link
