"""A client of one PMU or concentrator, over TCP or UDP."""

import asyncio
import cmath
import math
import time
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import aclosing, suppress
from typing import Any

import structlog

from rtse.errors import bad_input
from rtse.service.bridges.pmu_link import SILENCE_S, Source, linked
from rtse.service.bridges.uplink import RETRY_S, Uplink
from rtse.telemetry.codecs import c37118
from rtse.telemetry.codecs.c37118 import Configuration, Fragments, FrameError, Packet, Reading, Splitter
from rtse.telemetry.points import Point
from rtse.throttled_log import ThrottledLog

_ASK_EVERY_S = 1.0
_REPEAT_S = 60.0  # how often a PMU that takes no commands sends its configuration, if it does
_NO_CONFIGURATION = "data come, but no configuration to read them by"
_GET_ONE = (
    "Set the PMU to send CFG-2 or CFG-3 with its data, which can take a minute; "
    "or give its TCP port for commands, with --listen and without --udp"
)
Frames = list[tuple[Configuration, float, list[Reading]]]


class Session:
    """One connection, with no socket. Data are used only once the configuration in force is known.

    CFG-3 names channels otherwise than CFG-2. So unless `cfg_3` asks for it, it is taken only from a PMU with no CFG-2.
    """

    def __init__(
        self, stream: int, send: Callable[[bytes], object], throttled_log: ThrottledLog, cfg_3: bool = False
    ) -> None:
        self._stream, self._send, self._throttled_log = stream, send, throttled_log
        self._splitters, self._fragments = (Splitter(), Splitter()), Fragments()
        self.configuration: Configuration | None = None
        self._kinds = [c37118.CONFIGURATION] * (not cfg_3) + [c37118.CONFIGURATION_3]
        self._changing: list[bool] | None = None
        self._asked, self._unanswered = -math.inf, 0
        self.unread_since: float | None = None  # when data began to come that no configuration explains
        self.other_stream: int | None = None

    def command(self, code: int, now: float) -> None:
        self._send(Packet(c37118.COMMAND, self._stream, int(now), 0, code.to_bytes(2)).to_bytes())

    def keep_asking(self, now: float) -> None:
        if self.configuration is None and now - self._asked >= _ASK_EVERY_S:
            of_cfg_2 = self._kinds[self._unanswered % len(self._kinds)] == c37118.CONFIGURATION
            self._asked, self._unanswered = now, self._unanswered + 1
            self.command(c37118.SEND_CONFIGURATION if of_cfg_2 else c37118.SEND_CONFIGURATION_3, now)

    def _configure(self, packet: Packet, now: float) -> None:
        is_cfg_3 = packet.kind == c37118.CONFIGURATION_3
        if (body := self._fragments.add(packet.body) if is_cfg_3 else packet.body) is None:
            self._asked = now  # the rest is on its way
            return
        if (configuration := Configuration.of(body, is_cfg_3)) != self.configuration:
            self.configuration = configuration
        self._kinds = self._kinds if is_cfg_3 else [c37118.CONFIGURATION]
        self._unanswered, self.unread_since = 0, None
        self.command(c37118.START, now)

    def _read(self, packet: Packet, now: float) -> Frames:
        if (configuration := self.configuration) is None:
            self.unread_since = now if self.unread_since is None else self.unread_since
            if now - self.unread_since > 2 * _ASK_EVERY_S:
                self._throttled_log.warn(now, _NO_CONFIGURATION, remedy=_GET_ONE)
            return []
        readings = list(configuration.readings(packet))
        # The flag rises before a change in one edition, and after it in the other.
        before, self._changing = self._changing, [reading.is_changing for reading in readings]
        if before is not None and any(map(bool.__ne__, before, self._changing)):
            raise FrameError("the PMU says that its configuration changes")
        return [(configuration, configuration.time_of(packet), readings)]

    def feed(self, chunk: bytes, now: float, by_udp: bool = False) -> Frames:
        splitter = self._splitters[by_udp]  # a datagram can come between two parts of a frame on TCP
        found, damaged = [], splitter.damaged
        for packet in splitter.feed(chunk):
            try:
                if packet.stream != self._stream:
                    self.other_stream = packet.stream
                    self._throttled_log.warn(now, "frames of another stream ignored", stream=packet.stream)
                elif packet.kind in self._kinds:
                    self._configure(packet, now)
                elif packet.kind == c37118.DATA:
                    found += self._read(packet, now)
            except FrameError as error:
                self.configuration, self._asked = None, -math.inf if packet.kind == c37118.DATA else self._asked
                self._throttled_log.warn(now, "asking for the configuration again", cause=str(error))
        if splitter.damaged > damaged:
            self._throttled_log.warn(now, "damaged frame dropped")
        self.keep_asking(now)
        return found


async def _connection(source: Source, throttled_log: ThrottledLog) -> AsyncIterator[tuple[Session, Frames]]:
    """What arrives, and once a second nothing. Raises OSError when it ends, or falls silent."""
    async with linked(source, throttled_log) as link:
        session, heard = Session(source.stream, link.send, throttled_log, source.cfg_3), time.monotonic()
        session.keep_asking(time.time())
        try:
            while True:
                rate = session.configuration.rate if session.configuration else 0
                if time.monotonic() - heard > SILENCE_S + 2 * max(-rate, 0):  # a negative rate is seconds a frame
                    if session.configuration and source.listen:
                        raise TimeoutError(f"no data come; does the PMU send them to UDP port {source.listen}?")
                    raise TimeoutError(f"nothing comes; is {source.stream} the stream's ID code?")
                chunk, by_udp = await link.receive(_ASK_EVERY_S)
                heard = time.monotonic() if chunk else heard
                yield session, session.feed(chunk, time.time(), by_udp)
                await asyncio.sleep(0)  # a read that need not wait gives the publisher no turn
        except (asyncio.CancelledError, GeneratorExit):
            if source.udp or source.listen:  # or it would go on sending
                with suppress(OSError):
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
                async for _, frames in chunks:
                    for configuration, t, readings in frames:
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


async def _configuration_of(source: Source) -> Configuration:
    session, wait_s = None, 3 * SILENCE_S + _REPEAT_S * source.unsolicited
    try:
        async with asyncio.timeout(wait_s), aclosing(_connection(source, ThrottledLog(""))) as chunks:  # type: ignore[type-var]
            while True:
                session, frames = await anext(chunks)
                if frames or session.configuration:
                    return session.configuration or frames[0][0]
    except OSError as error:
        cause, remedy = str(error) or "timed out", "Check the address and --id"
        if session and session.unread_since is not None:
            cause, remedy = (
                _NO_CONFIGURATION,
                _GET_ONE + ". With --unsolicited rtse waits that minute" * (not source.unsolicited),
            )
        elif session and session.other_stream is not None:
            cause, remedy = "another stream's frames come", f"Try --id {session.other_stream}"
        raise bad_input(f"no configuration from {source.host}:{source.port} ({cause})", remedy) from None


async def starter_points(source: Source) -> list[Point]:
    """Its phasors, with their places left to fill in. Raises InputError."""
    configuration = await _configuration_of(source)
    return [
        Point(
            name,
            "i_phasor" if channel.is_current else "v_phasor",
            "line.?:1" if channel.is_current else "bus.?",
            channel.component,
            unit="A" if channel.is_current else "V",
            source="pmu",
        )
        for station, (_, names) in zip(configuration.stations, configuration.ids, strict=True)
        for name, channel in zip(names, station.phasors, strict=False)
    ]
