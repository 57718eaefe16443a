"""The ways in which a PMU and the bridge can be joined, on loopback."""

import asyncio
import socket
from contextlib import asynccontextmanager, suppress

import pytest

from rtse.errors import InputError
from rtse.service.bridges import c37118 as bridge
from rtse.service.bridges.pmu_link import Source
from rtse.telemetry.codecs import c37118
from rtse.throttled_log import ThrottledLog
from rtse_sim.broker import LOOPBACK, free_port
from tests.sites import until
from tests.telemetry.codecs.test_c37118 import cfg_3_data, cfg_3_frames, configuration_frame, data_frame

CFG_2, DATA = configuration_frame(c37118.POLAR, b"VA"), data_frame(14_400, 0)


class Pmu(asyncio.DatagramProtocol):
    """Takes commands on one port, by TCP or UDP, and sends its data from another."""

    def __init__(self, target, stream, answers):
        self.target, self.stream, self.answers, self.commands = target, stream, answers, []

    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, command, address):
        self.target = self.target or address
        self.obey(command, lambda raw: self.transport.sendto(raw, address))

    async def serve(self, reader, writer):
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            while True:
                self.obey(await reader.readexactly(18), writer.write)
        writer.close()

    def obey(self, command, send):
        self.commands.append(command[15])
        for frame in self.answers.get(command[15], ()):
            send(frame)

    async def play(self):
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.bind((LOOPBACK, 0))
            while True:
                for frame in self.stream if c37118.START in self.commands or not self.answers else ():
                    sender.sendto(frame, self.target)
                await asyncio.sleep(0.01)


@asynccontextmanager
async def pmu_for(source, stream, answers):
    pmu = Pmu(source.listen and (LOOPBACK, source.listen), stream, answers)
    udp, _ = await asyncio.get_running_loop().create_datagram_endpoint(lambda: pmu, (LOOPBACK, source.port))
    tcp, playing = await asyncio.start_server(pmu.serve, LOOPBACK, source.port), asyncio.create_task(pmu.play())
    try:
        yield pmu
    finally:
        playing.cancel(), udp.close(), tcp.close()


class Uplink:
    def __init__(self):
        self.throttled_log, self.values = ThrottledLog("test"), []

    def send_frame(self, source, device, payload):
        self.values.append(payload["values"])


@pytest.mark.parametrize(
    ("udp", "listen", "unsolicited"),
    [(False, True, False), (True, False, False), (True, True, False), (True, True, True)],
    ids=["tcp commands", "another source port", "a set port", "unsolicited"],
)
async def test_data_over_udp(udp, listen, unsolicited):
    source, uplink = Source(LOOPBACK, free_port(), 7, udp, listen and free_port(), unsolicited), Uplink()
    stream, answers = ([DATA, CFG_2], {}) if unsolicited else ([DATA], {c37118.SEND_CONFIGURATION: [CFG_2]})
    async with pmu_for(source, stream, answers) as pmu:
        forwarding = asyncio.create_task(bridge.forward(source, uplink, {"SUB-1_VA"}))
        await until(lambda: len(uplink.values) > 2)
        forwarding.cancel()
        expected = [] if unsolicited else [c37118.SEND_CONFIGURATION, c37118.START, c37118.STOP]
        await until(lambda: forwarding.done() and pmu.commands == expected)
    assert uplink.values[0] == {"SUB-1_VA": [7200, 0]}


async def test_a_starter_table_from_cfg_3_has_the_phases():
    source = Source(LOOPBACK, free_port(), 7, listen=free_port(), cfg_3=True)
    async with pmu_for(source, [cfg_3_data(0)], {c37118.SEND_CONFIGURATION_3: cfg_3_frames(0, 1, 50)}):
        points = await bridge.starter_points(source)
    assert [(point.kind, point.phase) for point in points[:2]] == [("v_phasor", "pos"), ("i_phasor", "b")]


@pytest.mark.parametrize(("stream", "words"), [(7, "data come, but no configuration"), (8, "Try --id 7")])
async def test_a_stream_that_cannot_be_read_is_explained(monkeypatch, stream, words):
    monkeypatch.setattr(bridge, "SILENCE_S", 0.2)
    source = Source(LOOPBACK, free_port(), stream, udp=True, listen=free_port())
    async with pmu_for(source, [DATA], {}):
        with pytest.raises(InputError, match=words):
            await bridge.starter_points(source)
