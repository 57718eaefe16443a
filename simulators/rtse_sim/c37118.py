"""The simulated PMUs as one IEEE C37.118 stream, on loopback."""

import asyncio
import math
import struct
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from rtse.errors import bad_input
from rtse.site import Site
from rtse.telemetry.codecs import c37118
from rtse.telemetry.codecs.c37118 import Packet, Splitter
from rtse.telemetry.points import PHASORS, Point
from rtse_sim.broker import LOOPBACK
from rtse_sim.reporting import Tick
from rtse_sim.truth.grid import device_of

STREAM = 1
_TICKS = 1_000_000


def _name(text: str) -> bytes:
    return text.encode().ljust(16)


class Stream:
    """Floating polar phasors. Each keeps its point's unit, and its id must be one that the bridge would give it."""

    def __init__(self, site: Site, rate_hz: float) -> None:
        self._devices: dict[str, list[Point]] = {}
        for point in (point for point in site.points if point.source == "pmu" and point.kind in PHASORS):
            self._devices.setdefault(device_of(point), []).append(point)
        body = struct.pack(">IH", _TICKS, len(self._devices))
        for code, (device, points) in enumerate(self._devices.items(), 1):
            body += _name(device[:16]) + struct.pack(">5H", code, 15, len(points), 0, 0)
            body += b"".join(
                _name(point.id[len(device) + 1 :].encode("ascii", "replace").decode()[:16]) for point in points
            )
            body += b"".join(struct.pack(">I", (point.kind == "i_phasor") << 24) for point in points)
            body += struct.pack(">2H", site.network.frequency_hz == 50, 0)
        self.configuration, self._hz = body + struct.pack(">h", max(round(rate_hz), 1)), site.network.frequency_hz
        given = [name for _, names in c37118.Configuration.of(self.configuration).ids for name in names]
        ids = [point.id for points in self._devices.values() for point in points]
        if unfit := [name for name, other in zip(ids, given, strict=True) if name != other] or ["none"] * (not ids):
            remedy = "Name each PMU phasor STATION_CHANNEL, with up to 16 letters, digits and hyphens in each part"
            raise bad_input(f"C37.118 cannot carry the id {unfit[0]}", remedy)
        self.listeners: set[Callable[[bytes], object]] = set()

    def take(self, tick: Tick) -> None:
        """Send its PMU frames, and take them out of it."""
        values = {
            name: value for topic, body in tick.frames if "/in/pmu/" in topic for name, value in body["values"].items()
        }
        if not values:
            return
        body = b""
        for points in self._devices.values():
            phasors = [values.pop(point.id, (math.nan, math.nan)) for point in points]
            numbers = [part for size, degrees in phasors for part in (size, math.radians(degrees))]
            body += struct.pack(f">H{len(numbers) + 2}f", 0x8000 * math.isnan(numbers[0]), *numbers, self._hz, 0)
        tick.frames[:] = [(topic, payload) for topic, payload in tick.frames if "/in/pmu/" not in topic]
        for send in self.listeners:
            send(Packet(c37118.DATA, STREAM, *divmod(round(tick.t * _TICKS), _TICKS), body).to_bytes())  # type: ignore[call-arg]

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        splitter = Splitter()
        with suppress(OSError, asyncio.CancelledError):
            while chunk := await reader.read(4096):
                for code in (int.from_bytes(p.body[:2]) for p in splitter.feed(chunk) if p.kind == c37118.COMMAND):
                    if code == c37118.SEND_CONFIGURATION:
                        writer.write(Packet(c37118.CONFIGURATION, STREAM, 0, 0, self.configuration).to_bytes())
                    elif code in (c37118.START, c37118.STOP):
                        (self.listeners.add if code == c37118.START else self.listeners.discard)(writer.write)
        self.listeners.discard(writer.write)
        writer.close()


@asynccontextmanager
async def serving(stream: Stream, port: int) -> AsyncIterator[None]:
    try:
        server = await asyncio.start_server(stream.serve, LOOPBACK, port)
    except OSError as error:
        raise bad_input(f"cannot listen on port {port} ({error.strerror})", "Choose another") from None
    try:
        yield
    finally:
        server.close()
