"""`rtse calibrate` on a historian's export, as a process of its own."""

import json
import os
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.accuracy.calibration.fields import STEP_S, Telemetry
from benchmarks.accuracy.calibration.tables import WEEK, feeder_runs, recorded
from benchmarks.tables import Rows
from rtse.telemetry.snapshots import write_snapshot
from tests.networks import path_of
from tests.sites import RTSE


def _timed(name: str, telemetry: Telemetry) -> tuple[object, ...]:
    with tempfile.TemporaryDirectory() as made:
        folder = Path(made)
        write_snapshot(folder / "points.csv", telemetry.points)
        (folder / "site.toml").write_text(f"name = 'site'\nnetwork = '{path_of(name)}'\npoints = 'points.csv'\n")
        telemetry.write_table(folder / "export.csv")
        started = time.perf_counter()
        with (folder / "out").open("w") as out:
            process = subprocess.Popen(
                [*RTSE, "calibrate", "site.toml", "export.csv", "--json"], cwd=folder, stdout=out
            )
            usage = os.wait4(process.pid, 0)[2]
        seconds, found = time.perf_counter() - started, json.loads((folder / "out").read_text())
    return name, len(telemetry.points), found["windows"], found["status"], f"{seconds:.0f}", usage.ru_maxrss // 1000


def _ten_times(telemetry: Telemetry) -> Telemetry:
    """The same loads again, with each meter's errors in another order."""
    rng, errors = np.random.default_rng(0), telemetry.values - telemetry.exact
    values = np.vstack([telemetry.exact + rng.permutation(errors) for _ in range(10)])
    return replace(telemetry, t=telemetry.t[0] + STEP_S * np.arange(len(values)), values=values)


def rows() -> Rows:
    yield "Network", "Points", "Windows", "Status", "Seconds", "Peak memory, MB"
    for name, mismatch, seed in feeder_runs(1):
        yield _timed(name, telemetry := recorded(name, mismatch, WEEK, seed)[1])
    yield _timed(name, _ten_times(telemetry))
