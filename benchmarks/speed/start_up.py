"""Whole commands, with the kernels cached, beside the imports that they cannot avoid."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.tables import Rows
from tests.networks import shared

_RUNS = 15


def rows() -> Rows:
    yield "Command", "Median, ms", "Over the imports"
    rtse, case = Path(sys.executable).with_name("rtse"), shared("cases/hybrid-5bus")
    commands = {
        'python -c "import numba, scipy.sparse"': [sys.executable, "-c", "import numba, scipy.sparse"],
        "rtse estimate, 5 buses": [rtse, "estimate", case / "network.m", case / "measurements.csv"],
        "rtse --help": [rtse, "--help"],
    }
    marks = [time.perf_counter()]
    for command in [*commands.values()] * _RUNS:
        subprocess.run(command, check=True, capture_output=True)
        marks.append(time.perf_counter())
    taken_ms = 1000 * np.median(np.diff(marks).reshape(_RUNS, -1), axis=0)
    for name, own_ms in zip(commands, taken_ms, strict=True):
        yield f"`{name}`", f"{own_ms:.0f}", f"{own_ms / taken_ms[0]:.2f}"
