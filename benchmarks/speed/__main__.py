"""Prints the tables of docs/speed.md. Leave the machine otherwise idle.

python -m benchmarks.speed [PART ...]
"""

import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.speed import (
    calibration,
    flow,
    frame_rate,
    l1,
    lasso,
    limit,
    page,
    release,
    sizes,
    stages,
    start_up,
    windows,
)
from benchmarks.speed.feeders import feeder_case
from benchmarks.speed.frame_rate import Load
from benchmarks.speed.grids import grid_case, write_pandapower_case
from benchmarks.speed.smart_meters import smart_meter_case
from benchmarks.tables import Rows, print_chosen
from rtse.cli.output import configure_logging


def grids() -> Rows:
    yield windows.HEADER
    for name, count in (("case118", 1000), ("case1354pegase", 300), ("case9241pegase", 100)):
        yield from windows.rows(grid_case(name, count))


def more_grids() -> Rows:
    yield windows.HEADER
    with tempfile.TemporaryDirectory() as folder:
        for name in ("case2869pegase", "case3120sp"):
            write_pandapower_case(name, Path(folder))
            yield from windows.rows(replace(grid_case(name, 100, folder=Path(folder)), reference=None))


def wrong_lines() -> Rows:
    yield windows.HEADER
    yield from windows.rows(grid_case("case1354pegase", 300, wrong_lines=True))


def feeders() -> Rows:
    yield windows.HEADER
    for phasors in (True, False):
        for buses, count in ((1000, 300), (10_000, 100)):
            yield from windows.rows(feeder_case(buses, count, phasors))


def smart_meters() -> Rows:
    yield windows.HEADER
    for name in ("epri-j1", "ieee8500"):
        yield from windows.rows(smart_meter_case(name, 100))


def machine() -> Rows:
    yield limit.HEADER
    yield from limit.rows(grid_case(name, 60) for name in ("case118", "case1354pegase", "case9241pegase"))
    yield from limit.rows(feeder_case(buses, 60, phasors=True) for buses in (1000, 10_000))


def lav() -> Rows:
    yield l1.HEADER
    yield from l1.rows(grid_case("case1354pegase", 10))


def pmus() -> Rows:
    yield frame_rate.HEADER
    yield from frame_rate.rows([Load(300, 60), Load(200, 30, case="case9241pegase")])


def fewer_pmus() -> Rows:
    yield frame_rate.HEADER
    yield from frame_rate.rows([Load(100, 60), Load(200, 15, case="case9241pegase")])


def desk() -> Rows:
    yield from page.rows()


def where() -> Rows:
    yield stages.HEADER
    yield from stages.rows(Load(300, 60, 20))


def growth() -> Rows:
    yield from sizes.growth()


def memory() -> Rows:
    yield from sizes.daemons()


def start() -> Rows:
    yield from start_up.rows()


def first_run() -> Rows:
    yield from release.first_run()


def replay() -> Rows:
    yield from release.replay()


def short_circuit() -> Rows:
    yield from sizes.short_circuit()


def load_flow() -> Rows:
    yield from flow.rows()


def placing() -> Rows:
    yield from sizes.placing()


def calibrating() -> Rows:
    yield from calibration.rows()


def sag_lasso() -> Rows:
    yield lasso.HEADER
    yield from lasso.rows()


if __name__ == "__main__":
    configure_logging()
    estimation = grids, more_grids, wrong_lines, feeders, smart_meters, machine, lav
    service = pmus, fewer_pmus, where, replay, desk, memory, start, first_run
    print_chosen(__doc__, [*estimation, *service, growth, short_circuit, load_flow, placing, calibrating, sag_lasso])
