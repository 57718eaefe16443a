"""`rtse bridge` as a process, between a field device and the daemon, on loopback."""

import asyncio
import json
import shutil
import time
from contextlib import asynccontextmanager, suppress

import aiomqtt
import pytest

import rtse
from rtse.telemetry.codecs import c37118
from rtse.telemetry.codecs.c37118 import Splitter
from rtse_sim.broker import LOOPBACK, free_port
from tests.captures import sent
from tests.networks import DATA, ROOT
from tests.sites import broker, listening, needs, rtse_process, until

TAHU = ROOT / ".venv" / "tahu" / "node_modules" / "sparkplug-client"
BENCH = """
new circuit.bench basekv=0.1732051 bus1=terminals basefreq=50
new line.lead bus1=terminals bus2=relay r1=0.01 x1=0.01 r0=0.01 x0=0.01 c1=0 c0=0
set voltagebases=[0.1732051]
calcvoltagebases
"""
SPUR = """
mpc.baseMVA = 100;
mpc.bus = [7 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 8 1 0 0 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [7 0 0 9 -9 1 100 1 9 0];
mpc.branch = [7 8 0.01 0.1 0 0 0 0 0 0 1];
"""


@asynccontextmanager
async def site_running(folder, network, points):
    mqtt = free_port()
    (folder / "points.csv").write_text(points)
    (site := folder / "site.toml").write_text(
        f"name = 'lab'\nnetwork = '{network}'\npoints = 'points.csv'\nmqtt.port = {mqtt}\nhttp.port = {free_port()}\n"
        "window = {seconds = 0.5, wait_s = 0.4, stale_s = 3}\n"
    )
    async with (
        broker(mqtt, folder),
        aiomqtt.Client(LOOPBACK, mqtt) as client,
        listening(client, "rtse/lab") as heard,
        rtse_process("run", site, log=folder / "daemon"),
    ):
        await until(lambda: heard["status"])
        yield site, mqtt, heard


def latest(heard, node):
    nodes = heard["state"][-1]["nodes"] if heard["state"] else {"name": [node], "vm_pu": [None]}
    return nodes["vm_pu"][nodes["name"].index(node)]


class Pmu(asyncio.DatagramProtocol):
    """Plays a capture with today's time stamps, once it is told to. Over TCP it hangs up after its first frames."""

    def __init__(self):
        packets = Splitter().feed(b"".join(sent("C37.118_1PMU_UDP")))
        self.configuration, self.data = packets[0], [packet for packet in packets if packet.kind == c37118.DATA]
        self.tasks = []

    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, command, address):
        self.obey(command, lambda raw: self.transport.sendto(raw, address), lambda: None)

    async def serve(self, reader, writer):
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            while True:
                self.obey(await reader.readexactly(18), writer.write, writer.close)

    def obey(self, command, send, hang_up):
        async def play(count):
            for packet in self.data[:count]:
                second, fraction = divmod(int(time.time() * 1e6), 1_000_000)
                send(packet._replace(second=second, fraction=fraction).to_bytes())
                await asyncio.sleep(0.02)
            hang_up()

        if command[15] == c37118.SEND_CONFIGURATION:
            send(self.configuration.to_bytes())
        elif command[15] == c37118.START:
            self.tasks.append(asyncio.create_task(play(None if len(self.tasks) > 1 else 1)))


@pytest.mark.parametrize("udp", [False, True], ids=["tcp", "udp"])
async def test_a_capture_reaches_the_daemon(tmp_path, udp):
    pmu, port = Pmu(), free_port()
    if udp:
        server, _ = await asyncio.get_running_loop().create_datagram_endpoint(lambda: pmu, (LOOPBACK, port))
    else:
        server = await asyncio.start_server(pmu.serve, LOOPBACK, port)
    bridge = "bridge", "c37118", f"{LOOPBACK}:{port}", "--id", 60, *["--udp"] * udp
    async with rtse_process(*bridge, "--write-points", tmp_path / "starter.csv", log=tmp_path / "log") as process:
        assert await process.wait() == 0
    header, *rows = (tmp_path / "starter.csv").read_text().splitlines()
    assert [row.split(",")[:2] for row in rows] == [[f"PMU1_V{phase}", "v_phasor"] for phase in "ABC"]
    rows = [row.replace("bus.?,", f"bus.relay,{phase}") for row, phase in zip(rows, "abc", strict=True)]
    (tmp_path / "bench.dss").write_text(BENCH)
    async with (
        site_running(tmp_path, "bench.dss", "\n".join([header, *rows])) as (site, _, heard),
        rtse_process(*bridge, site, log=tmp_path / "log"),
    ):
        await until(lambda: len(pmu.tasks) > 2 and latest(heard, "relay.1"), 60)  # so it has connected again
        assert latest(heard, "relay.1") == pytest.approx(1.0007, abs=1e-3)  # 100.07 V
    server.close()
    for task in pmu.tasks:
        task.cancel()


async def test_the_simulator_serves_its_pmus(tmp_path):
    points = "id,kind,at,unit,source\n" + "".join(f"B{bus}_V,v_phasor,bus.{bus},pu,pmu\n" for bus in (7, 12))
    port, truth = free_port(), rtse.LoadFlow(network := rtse.load_network(DATA / "traps.m")).solve().vm_pu
    async with (
        site_running(tmp_path, DATA / "traps.m", points) as (site, _, heard),
        rtse_process("simulate", "run", site, "--c37118", port, log=tmp_path / "field"),
    ):
        async with rtse_process("bridge", "c37118", f"{LOOPBACK}:{port}", site, log=tmp_path / "log"):
            found = await until(lambda: latest(heard, "12"), 60)
        assert found == pytest.approx(truth[network.node_names.index("12")], abs=0.01)
        await until(lambda: latest(heard, "12") is None, 30)  # they come by no other way


@needs("node")
@pytest.mark.skipif(not TAHU.exists(), reason="no Tahu client; .ci/run installs it")
async def test_sparkplug_from_eclipse_tahu(tmp_path):
    points = "id,kind,at,unit,scale\nrtu/Bus 7/kV,v,bus.7,kV,-0.01\n"

    def tell(*call):
        edge.stdin.write(json.dumps(call).encode() + b"\n")

    def birth(counts):
        tell("publishNodeBirth", {"metrics": [{"name": "Node Control/Rebirth", "type": "Boolean", "value": False}]})
        tell(
            "publishDeviceBirth",
            "rtu",
            {"metrics": [{"name": "Bus 7/kV", "alias": 3, "type": "Int16", "value": counts}]},
        )

    def change(counts, *options, **more):
        tell(
            "publishDeviceData", "rtu", {"metrics": [{"alias": 3, "type": "Int16", "value": counts, **more}]}, *options
        )

    async def shows(vm_pu, timeout_s=20):
        await until(lambda: latest(heard, "7") == (vm_pu and pytest.approx(vm_pu, abs=1e-4)), timeout_s)

    async def says(text):
        assert (await asyncio.wait_for(edge.stdout.readline(), 20)).decode().strip() == text

    def stale():
        return [alarm["state"] for alarm in heard["alarms"] if "gateway/rtu" in alarm["subject"]]

    (tmp_path / "spur.m").write_text(SPUR)
    async with site_running(tmp_path, "spur.m", points) as (site, mqtt, heard):
        pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.PIPE}
        edge = await asyncio.create_subprocess_exec(
            shutil.which("node"), DATA / "edge-node.js", TAHU, str(mqtt), **pipes
        )
        try:
            await says("connected")
            async with rtse_process("bridge", "sparkplug", site, "--node", "north/gateway", log=tmp_path / "log"):
                await says("Node Control/Rebirth=true")
                birth(-11_000)
                await shows(1.0)
                await asyncio.sleep(4)  # longer than stale_s
                assert (latest(heard, "7"), stale()) == (pytest.approx(1), [])
                change(-11_220, properties={"Quality": {"type": "Int32", "value": 0}})
                await shows(None)
                change(-11_110, {"compress": True, "algorithm": "GZIP"})
                await shows(1.01)
                tell("incrementSeqNum")
                change(-11_220)
                await says("Node Control/Rebirth=true")
                await shows(None)
                birth(-11_330)
                await shows(1.03)
                edge.kill()  # the broker sends its will
                await until(lambda: stale()[-1:] == ["raised"], 20)
                await shows(None)
        finally:
            with suppress(ProcessLookupError):
                edge.kill()
            await edge.wait()
