"""How time and memory grow with the network."""

import asyncio
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest.mock import patch

import msgspec
import numpy as np

import rtse
from benchmarks.field import Firehose
from benchmarks.speed.feeders import Feeder
from benchmarks.tables import Rows
from rtse.arrays import Complexes, Sparse
from rtse.network.topology import Topology
from rtse.placement.meters import Accuracy, CandidateLines, searched
from rtse.placement.plans import Constraints
from rtse.quality.sags.lines import lines_of
from rtse.quality.sags.meters import Voltmeters
from rtse.quality.sags.short_circuit import ShortCircuit
from rtse.site import load_site
from rtse_sim.broker import free_port
from rtse_sim.field import Field
from rtse_sim.scenario import Event, Scenario
from rtse_sim.starter import write_starter
from tests.networks import path_of
from tests.sites import broker, get, metrics, rtse_process, total, until

Job = tuple[Path, list[rtse.Point], list[Complexes]]
_STAGES = "Reading the model, ms", "First window, ms", "Warm window, ms", "Refactoring, ms", "Memory, MB"
_REPEATS = 3


def _peak_mb(process: int | str = "self") -> float:
    return int(Path(f"/proc/{process}/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def _times_ms(path: Path, points: list[rtse.Point], windows: list[Complexes]) -> list[float]:
    marks = [time.perf_counter()]
    estimator = rtse.Estimator(rtse.load_network(path), points)
    for k, values in enumerate(windows):
        marks.append(time.perf_counter())
        with patch("rtse.estimation.solvers.cached_factor.MOST_USES", 1000 * (k < len(windows) - 5)):
            if (status := estimator.estimate(values).status) not in ("ok", "bad_data"):
                raise ArithmeticError(status)
    taken_ms = 1000 * np.diff([*marks, time.perf_counter()])
    return [*taken_ms[:2], np.median(taken_ms[2:-5]), np.median(taken_ms[-5:])]


def _measured(small: Job, job: Job) -> list[float]:
    """In a process of its own. Memory is the peak above that of a small feeder, which holds the libraries."""
    _times_ms(*small)
    before_mb = _peak_mb()
    return [*_times_ms(*job), _peak_mb() - before_mb]


def growth() -> Rows:
    yield "Nodes", *_STAGES
    jobs, figures = [], []
    with tempfile.TemporaryDirectory() as folder:
        for buses in (100, 3334, 33_334):
            feeder, own = Feeder(buses, phasors=True), Path(folder, str(buses))
            own.mkdir()
            jobs.append((feeder.write(own), feeder.points(), [feeder.window().values for _ in range(25)]))
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
            figures = [[pool.submit(_measured, jobs[0], job).result() for job in jobs[1:]] for _ in range(_REPEATS)]
    smaller, larger = np.median(figures, axis=0)
    yield "10,002", *(f"{figure:.1f}" for figure in smaller)
    yield "100,002", *(f"{figure:.1f}" for figure in larger)
    yield "Ratio", *(f"{figure:.1f}" for figure in larger / smaller)


def short_circuit() -> Rows:
    """With twenty three-phase voltmeters. Each run starts without what the last one kept of the network's lines."""
    yield "Nodes", "Short-circuit study, ms"
    given = []
    for buses in (334, 3334):
        with tempfile.TemporaryDirectory() as folder:
            network = rtse.load_network(Feeder(buses, phasors=True).write(Path(folder)))
        places = [(f"bus.b{bus}", phase) for bus in np.linspace(0, buses - 1, 20, dtype=int) for phase in "abc"]
        points = [rtse.Point(" ".join(place), "v", *place, unit="pu") for place in places]
        given.append((Topology(network), Voltmeters(network, points).forms))

    def taken_ms(topology: Topology, forms: Sparse) -> float:
        lines_of.cache_clear()
        started = time.perf_counter()
        ShortCircuit(topology, forms)
        return 1000 * (time.perf_counter() - started)

    smaller, larger = np.mean([[taken_ms(*own) for own in given] for _ in range(_REPEATS + 1)][1:], axis=0)
    yield from (("1,002", f"{smaller:.0f}"), ("10,002", f"{larger:.0f}"), ("Ratio", f"{larger / smaller:.1f}"))


async def _daemon(name: str, folder: Path) -> tuple[object, ...]:
    """A minute on the starter points, with a bad meter, and with the page and the metrics being read."""
    mqtt, http, site_file = free_port(), free_port(), folder / "site.toml"
    write_starter(path_of(name), folder)
    site_file.write_text(
        f"name = 'grid'\nnetwork = '{path_of(name)}'\npoints = 'points.csv'\nmqtt.port = {mqtt}\nhttp.port = {http}\n"
    )
    site = load_site(site_file)
    liar = next(point.id for point in site.points if point.kind == "v")
    ticks = list(Field(site, Scenario(pmu_hz=1, event=(Event(20, "bad_meter", liar, 10),))).ticks(0, 60))
    async with broker(mqtt, folder), rtse_process("run", site_file, log=folder / "log") as process:
        await until(lambda: get(http, "/readyz")[0] == 200)
        hose, start_t = Firehose(mqtt), time.time() // 1 + 1
        await asyncio.to_thread(get, http, "/page/data/layout?site=grid")
        for tick in ticks:
            await asyncio.sleep(start_t + tick.t - time.time())
            hose.send((topic, msgspec.json.encode(body | {"t": start_t + body["t"]})) for topic, body in tick.frames)
            await asyncio.to_thread(get, http, "/page/data/live?site=grid")
            samples = await asyncio.to_thread(metrics, http)
        estimated = sum(total(samples, "rtse_windows_total", status) for status in ("ok", "bad_data"))
        return name, len(site.points), f"{estimated:.0f}", f"{_peak_mb(process.pid):.0f}"


def daemons() -> Rows:
    yield "Network", "Points", "Windows estimated", "Peak resident memory, MB"
    for name in ("case9241pegase", "ieee8500"):
        with tempfile.TemporaryDirectory() as folder:
            yield asyncio.run(_daemon(name, Path(folder)))


def _placed(name: str, count: int) -> tuple[object, ...]:
    started = time.perf_counter()
    plan = searched(CandidateLines(rtse.load_network(path_of(name)), Constraints(), Accuracy()), Constraints(), count)
    return (
        name,
        count,
        f"{time.perf_counter() - started:.0f}",
        f"{_peak_mb():.0f}",
        f"{plan.figures['steps'][-1]['fall']:.1%}",
    )


def placing() -> Rows:
    yield "Network", "Meters", "Seconds", "Peak memory, MB", "Fall in the sum of sigmas"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool.submit(_placed, "ieee8500", 10).result()
