"""A client of one PMU or concentrator, over TCP or UDP."""

import asyncio
import cmath
import math
import socket
import time
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import aclosing
from typing import Any, NamedTuple

import structlog

from rtse.errors import bad_input
from rtse.service.bridges.uplink import RETRY_S, Uplink
from rtse.telemetry.codecs import c37118
from rtse.telemetry.codecs.c37118 import Configuration, FrameError, Packet, Reading, Splitter
from rtse.telemetry.points import Point
from rtse.throttled_log import ThrottledLog

_SILENCE_S, _ASK_EVERY_S = 5.0, 1.0  # a PMU sends at least once a second


class Source(NamedTuple):
    host: str
    port: int
    stream: int
    udp: bool = False
    listen: int = 0  # for UDP: our own port, if the PMU sends to a fixed one


class Session:
    """One connection, with no socket. Data are used only once the configuration in force is known."""

    def __init__(self, stream: int, send: Callable[[bytes], object], throttled_log: ThrottledLog) -> None:
        self._stream, self._send, self._throttled_log, self._splitter = stream, send, throttled_log, Splitter()
        self.configuration: Configuration | None = None
        self._changing: list[bool] | None = None
        self._asked = -math.inf

    def command(self, code: int, now: float) -> None:
        self._send(Packet(c37118.COMMAND, self._stream, int(now), 0, code.to_bytes(2)).to_bytes())

    def keep_asking(self, now: float) -> None:
        if self.configuration is None and now - self._asked >= _ASK_EVERY_S:
            self._asked = now
            self.command(c37118.SEND_CONFIGURATION, now)

    def feed(self, chunk: bytes, now: float) -> list[tuple[Configuration, float, list[Reading]]]:
        found, damaged = [], self._splitter.damaged
        for packet in self._splitter.feed(chunk):
            try:
                if packet.stream != self._stream:
                    self._throttled_log.warn(now, "frames of another stream ignored", stream=packet.stream)
                elif packet.kind == c37118.CONFIGURATION:
                    self.configuration = Configuration.of(packet.body)
                    self.command(c37118.START, now)
                elif packet.kind == c37118.DATA and (configuration := self.configuration):
                    readings = list(configuration.readings(packet))
                    # The flag rises before a change in one edition, and after it in the other.
                    before, self._changing = self._changing, [reading.is_changing for reading in readings]
                    if before is not None and any(map(bool.__ne__, before, self._changing)):
                        raise FrameError("the PMU says that its configuration changes")
                    found.append((configuration, configuration.time_of(packet), readings))
            except FrameError as error:
                self.configuration, self._asked = None, -math.inf if packet.kind == c37118.DATA else self._asked
                self._throttled_log.warn(now, "asking for the configuration again", cause=str(error))
        if self._splitter.damaged > damaged:
            self._throttled_log.warn(now, "damaged frame dropped")
        self.keep_asking(now)
        return found


async def _connection(source: Source, throttled_log: ThrottledLog) -> AsyncIterator[tuple[Session, bytes]]:
    """What arrives, and once a second nothing. Raises OSError when it ends, or falls silent."""
    loop, kind = asyncio.get_running_loop(), socket.SOCK_DGRAM if source.udp else socket.SOCK_STREAM
    family, *_, address = (await loop.getaddrinfo(source.host, source.port, type=kind))[0]
    with socket.socket(family, kind) as connection:
        connection.setblocking(False)
        if source.listen:
            connection.bind(("", source.listen))
        async with asyncio.timeout(_SILENCE_S):
            await loop.sock_connect(connection, address)
        session, heard = Session(source.stream, connection.send, throttled_log), time.monotonic()
        session.keep_asking(time.time())
        try:
            while True:
                rate = session.configuration.rate if session.configuration else 0
                if time.monotonic() - heard > _SILENCE_S + 2 * max(-rate, 0):  # a negative rate is seconds a frame
                    raise TimeoutError(f"nothing comes; is {source.stream} the stream's ID code?")
                try:
                    async with asyncio.timeout(_ASK_EVERY_S):
                        chunk, heard = await loop.sock_recv(connection, 1 << 16), time.monotonic()
                except TimeoutError:
                    chunk = b""
                else:
                    if not (chunk or source.udp):
                        raise ConnectionError("it closed the connection")
                yield session, chunk
                await asyncio.sleep(0)  # a read that need not wait gives the publisher no turn
        except (asyncio.CancelledError, GeneratorExit):
            if source.udp:  # or it would go on sending
                session.command(c37118.STOP, time.time())
            raise


def frames_of(
    configuration: Configuration, t: float, readings: list[Reading], ids: Collection[str]
) -> list[tuple[str, dict[str, Any]]]:
    """A frame for each PMU that has some of these points. A poor clock spoils only its phasors."""
    found = []
    for (device, names), reading in zip(configuration.ids, readings, strict=True):
        phasors = [None if cmath.isnan(z) else [abs(z), math.degrees(cmath.phase(z))] for z in reading.phasors]
        every = [*phasors, *(value if math.isfinite(value) else None for value in reading.analogs), *reading.bits]
        values = {name: value for name, value in zip(names, every, strict=True) if name in ids}
        bad = names if not reading.is_good else () if reading.is_in_time else names[: len(phasors)]
        quality = {"quality": {name: "bad" for name in bad if name in ids}} if bad else {}
        found += [(device, {"t": t, "values": values, **quality})] * bool(values)
    return found


async def forward(source: Source, uplink: Uplink, ids: Collection[str]) -> None:
    """Runs until cancelled."""
    log, known = structlog.get_logger(), None
    while True:
        try:
            async with aclosing(_connection(source, uplink.throttled_log)) as chunks:  # type: ignore[type-var]
                async for session, chunk in chunks:
                    for configuration, t, readings in session.feed(chunk, time.time()):
                        if configuration is not known:
                            known, count = (
                                configuration,
                                sum(name in ids for _, own in configuration.ids for name in own),
                            )
                            (log.info if count else log.warning)(
                                "configuration", pmus=len(readings), points_in_the_table=count
                            )
                        for device, payload in frames_of(configuration, t, readings, ids):
                            uplink.send_frame("pmu", device, payload)
        except OSError as error:
            uplink.throttled_log.warn(time.time(), "no connection to the PMU; retrying", cause=str(error))
        await asyncio.sleep(RETRY_S)


async def starter_points(source: Source) -> list[Point]:
    """Its phasors, with their places left to fill in. Raises InputError."""
    try:
        async with asyncio.timeout(3 * _SILENCE_S), aclosing(_connection(source, ThrottledLog(""))) as chunks:  # type: ignore[type-var]
            async for session, chunk in chunks:
                if (found := session.feed(chunk, time.time())) or session.configuration:
                    configuration = session.configuration or found[0][0]
                    break
    except OSError as error:
        raise bad_input(
            f"no configuration from {source.host}:{source.port} ({error or 'timed out'})", "Check the address and --id"
        ) from None
    return [
        Point(
            name,
            "i_phasor" if is_current else "v_phasor",
            "line.?:1" if is_current else "bus.?",
            unit="A" if is_current else "V",
            source="pmu",
        )
        for station, (_, names) in zip(configuration.stations, configuration.ids, strict=True)
        for name, (_, is_current, _) in zip(names, station.phasors, strict=False)
    ]
