"""Whole commands beside those of the first release, turn about. The release is taken from git's history."""

import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

import msgspec
import numpy as np

from benchmarks.tables import Rows
from rtse.site import load_site
from rtse.telemetry.recording import Entry, line_of
from rtse_sim.field import Field
from rtse_sim.scenario import Scenario
from rtse_sim.starter import write_starter
from tests.networks import path_of, shared

_RELEASE, _ROOT = "46ccbfc", Path(__file__).resolve().parents[2]
_START_T, _RUNS = 1_800_000_000, 2


@contextmanager
def _checkouts() -> Iterator[tuple[Path, list[Path]]]:
    """A folder to work in; and the release's source, and ours."""
    with tempfile.TemporaryDirectory() as folder:
        packed = subprocess.run(["git", "archive", _RELEASE], cwd=_ROOT, check=True, capture_output=True).stdout
        with tarfile.open(fileobj=BytesIO(packed)) as archive:
            archive.extractall(Path(folder, "release"), filter="data")
        yield Path(folder), [Path(folder, "release"), _ROOT]


def _seconds(source: Path, kernels: Path, arguments: list[object], until: str = "") -> float:
    """Until the command prints that text, or else until it ends."""
    paths = {"PYTHONPATH": os.pathsep.join([str(source), str(source / "simulators")]), "NUMBA_CACHE_DIR": str(kernels)}
    command, started = [sys.executable, "-u", "-m", "rtse", *map(str, arguments)], time.perf_counter()
    with subprocess.Popen(
        command, cwd=source, env=os.environ | paths, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:
        if until and any(until in line for line in process.stdout):
            process.terminate()
            return time.perf_counter() - started
        process.communicate()
    if until or process.returncode:
        raise RuntimeError(f"{command} failed in {source}")
    return time.perf_counter() - started


def first_run() -> Rows:
    yield "With nothing compiled", "The release, s", "Now, s", "Now over then"
    case = shared("cases/hybrid-5bus")
    commands = {
        "`rtse estimate`, 5 buses": (["estimate", case / "network.m", case / "measurements.csv"], ""),
        "`rtse demo`, to its first estimate": (["demo"], " s  ok"),
    }
    with _checkouts() as (folder, sources):
        for name, command in commands.items():
            runs = [
                [_seconds(own, Path(tempfile.mkdtemp(dir=folder)), *command) for own in sources] for _ in range(_RUNS)
            ]
            then_s, now_s = np.mean(runs, axis=0)
            yield name, f"{then_s:.1f}", f"{now_s:.1f}", f"{now_s / then_s:.2f}"


def _record(site_file: Path, path: Path, seconds: float) -> int:
    entries = [
        Entry(_START_T + tick.t + 0.012, topic, msgspec.json.encode(body | {"t": _START_T + body["t"]}))
        for tick in Field(load_site(site_file), Scenario()).ticks(0, seconds)
        for topic, body in tick.frames
    ]
    path.write_bytes(b"".join(map(line_of, entries)))
    return len(entries)


def replay() -> Rows:
    """The longer recording shows how much of the shorter one's time is the start."""
    yield "Recorded, s", "Frames", "The release, s", "Now, s", "Ratio", "Times real time"
    with _checkouts() as (folder, sources):
        write_starter(path_of("ieee123"), folder)
        site_file, table = folder / "site.toml", folder / "states.parquet"

        def replayed(source: Path, name: str) -> float:
            table.unlink(missing_ok=True)
            return _seconds(source, folder / "kernels", ["replay", site_file, folder / name, "--output", table])

        _record(site_file, folder / "short.jsonl", 120)
        for source in sources:
            replayed(source, "short.jsonl")  # to compile the kernels
        for seconds in (1800, 4 * 3600):
            count = _record(site_file, folder / "long.jsonl", seconds)
            then_s, now_s = np.mean([[replayed(own, "long.jsonl") for own in sources] for _ in range(_RUNS)], axis=0)
            yield seconds, count, f"{then_s:.1f}", f"{now_s:.1f}", f"{then_s / now_s:.1f}", f"{seconds / now_s:.0f}"
