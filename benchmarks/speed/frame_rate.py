"""The daemon at PMU frame rate, through Mosquitto. The field and the subscriber share the machine with it."""

import asyncio
import selectors
import tempfile
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
import psutil

import rtse
from benchmarks.field import Firehose
from benchmarks.speed.grids import CASES, branch_statuses, meters
from rtse.site import Site, load_site
from rtse.telemetry.snapshots import write_snapshot
from rtse_sim.broker import free_port
from rtse_sim.field import Field
from rtse_sim.scenario import Event, Scenario
from tests.sites import broker, get, metrics, rtse_process, total, until

HEADER = (
    *("Case", "PMUs", "Frames/s each", "Estimates/s", "Skipped, %"),
    *(
        "From close: median, ms",
        "99%, ms",
        "Most, ms",
        "From the window's end: 99%, ms",
        "Keeps up after, s",
        "CPU, %",
        "Taken by the host, %",
        "Statuses",
    ),
)
_SCAN_S, _WARM_UP_S, _SCRAPE_S = 2.0, 4.0, 5.0
_LONGEST_START_S = 120.0
_POINTS_AN_RTU = 60


class Load(NamedTuple):
    pmus: int
    hz: int
    seconds: float = 60.0
    case: str = "case1354pegase"


def site_for(load: Load, folder: Path, mqtt: int = 1883, http: int = 0) -> Site:
    """SCADA reads everything, as for the warm windows. Each PMU reads its bus's voltage and every branch's current."""
    network = rtse.load_network(path := CASES / f"{load.case}.m")
    scanned = [*meters(network), *branch_statuses(network, np.random.default_rng(1))]
    points = [replace(point, id=f"RTU{k // _POINTS_AN_RTU}_{k}") for k, point in enumerate(scanned)]
    ends = [(e.nodes[end, 0], f"{e.name}:{end + 1}") for e in network.elements if e.straight for end in (0, 1)]
    for bus in np.linspace(0, len(network.bus_names) - 1, load.pmus).astype(int).tolist():
        places = [
            ("v_phasor", f"bus.{network.bus_names[bus]}"),
            *(("i_phasor", at) for node, at in ends if node == bus),
        ]
        points += [rtse.Point(f"PMU{bus}_{k}", *place, unit="pu", source="pmu") for k, place in enumerate(places)]
    write_snapshot(folder / "points.csv", points)
    (folder / "site.toml").write_text(
        f"name = 'grid'\nnetwork = '{path}'\npoints = 'points.csv'\nmqtt.port = {mqtt}\nhttp.port = {http}\n"
        f"window.seconds = {1 / load.hz}\npublish.state_s = 1\nlimits.frames_per_s = {2 * load.pmus * load.hz}\n"
        "alarms.vm_max_pu = 1.15\nevents.swell_pu = 1.15\n"
    )
    return load_site(folder / "site.toml")


def frames(
    site: Site, load: Load, scan_s: float = _SCAN_S, load_step: float = 0.01, is_eventful: bool = True
) -> list[tuple[float, list[tuple[str, bytes]]]]:
    """From time zero, each payload without its opening and its stamp. Every load moves at each scan.

    A flow meter goes bad a third of the way through, and a branch opens at two thirds.
    """
    events: tuple[Event, ...] = ()
    if is_eventful:
        liar = next(point.id for point in site.points if point.kind == "p" and not point.at.startswith("bus."))
        branch = next(point.at for point in site.points if point.kind == "status")
        events = (
            Event(_WARM_UP_S + load.seconds / 3, "bad_meter", liar),
            Event(_WARM_UP_S + load.seconds / 1.5, "open", branch),
        )
    scenario = Scenario(scan_s=scan_s, pmu_hz=load.hz, load_step=load_step, event=events)
    ticks = Field(site, scenario).ticks(0, _WARM_UP_S + load.seconds + 1)
    return [
        (tick.t, [(topic, msgspec.json.encode({"values": body["values"]})[1:]) for topic, body in tick.frames])
        for tick in ticks
    ]


def stamped(t: float, bodies: list[tuple[str, bytes]]) -> Iterator[tuple[str, bytes]]:
    head = b'{"t":%.6f,' % t
    return ((topic, head + body) for topic, body in bodies)


def _play(
    port: int, ticks: list[tuple[float, list[tuple[str, bytes]]]]
) -> tuple[float, float, list[tuple[float, bytes]]]:
    """How long the daemon took to keep up; when the field's time began; and the head of each brief, with its arrival.

    Its first windows review the model. Until it answers a scan's worth of windows, the field repeats its first scan.
    """
    hose, subscriber, heard = Firehose(port), Firehose(port), []
    subscriber.subscribe("rtse/grid/out/#")
    first_t, watch = time.time() // 1 + 1, selectors.SelectSelector()  # the others round up to a millisecond
    watch.register(subscriber.socket, selectors.EVENT_READ)

    def send(start_t: float, part: Iterable[tuple[float, list[tuple[str, bytes]]]]) -> None:
        for t, bodies in part:
            while watch.select(max(start_t + t - time.time(), 0)):
                heard.extend(
                    (time.time(), body[:150]) for topic, body in subscriber.receive() if topic.endswith("/brief")
                )
            hose.send(stamped(start_t + t, bodies))

    start_t, scan, answered = first_t, [tick for tick in ticks if tick[0] < _SCAN_S], 0
    while answered < 0.9 * len(scan) and start_t < first_t + _LONGEST_START_S:
        before = len(heard)
        send(start_t, scan)
        start_t, answered = start_t + _SCAN_S, len(heard) - before
    send(start_t, ticks)
    return start_t - first_t, start_t, heard


async def _run(load: Load, folder: Path) -> tuple[object, ...]:
    mqtt, http = free_port(), free_port()
    ticks = frames(site_for(load, folder, mqtt, http), load)
    async with (
        broker(mqtt, folder, "allow_anonymous true\nmax_queued_messages 20000\nset_tcp_nodelay true"),
        rtse_process("run", folder / "site.toml", log=folder / "log"),
    ):
        await until(lambda: get(http, "/readyz")[0] == 200)
        before, started, _ = metrics(http), time.monotonic(), psutil.cpu_times_percent()
        playing = asyncio.create_task(asyncio.to_thread(_play, mqtt, ticks))
        while (await asyncio.wait([playing], timeout=_SCRAPE_S))[1]:
            await asyncio.to_thread(get, http, "/metrics")
        cpu_s = total(metrics(http), "process_cpu_seconds_total") - total(before, "process_cpu_seconds_total")
        shares = f"{100 * cpu_s / (time.monotonic() - started):.0f}", getattr(psutil.cpu_times_percent(), "steal", "")
    first_s, start_t, heard = playing.result()
    briefs = [(at, msgspec.json.decode(head.partition(b',"chi2"')[0] + b"}")) for at, head in heard]
    briefs = [(at, brief) for at, brief in briefs if 0 < round(brief["t"] - start_t - _WARM_UP_S, 4) <= load.seconds]
    # A window closes a quarter of itself after its end, by the field's time: later by the delay on the way in.
    delays_s = [(at - brief["t"], brief["clock_offset_s"]) for at, brief in briefs] or [(np.nan, np.nan)]
    from_end_ms, offset_ms = 1000 * np.transpose(delays_s)
    from_close_ms = from_end_ms - 250 / load.hz + offset_ms
    statuses = ", ".join(f"{n} {status}" for status, n in Counter(b["status"] for _, b in briefs).most_common())
    rates = f"{len(briefs) / load.seconds:.1f}", f"{100 * (1 - len(briefs) / (load.hz * load.seconds)):.2f}"
    times = (f"{value:.1f}" for value in (*np.quantile(from_close_ms, [0.5, 0.99, 1]), np.quantile(from_end_ms, 0.99)))
    return load.case, load.pmus, load.hz, *rates, *times, f"{first_s:.0f}", *shares, statuses


def rows(loads: Iterable[Load]) -> Iterable[tuple[object, ...]]:
    for load in loads:
        with tempfile.TemporaryDirectory() as folder:
            yield asyncio.run(_run(load, Path(folder)))
