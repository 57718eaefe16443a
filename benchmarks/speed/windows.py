"""Windows beside Power Grid Model: the same readings, the contenders alternating."""

import resource
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from unittest.mock import patch

import numpy as np
from power_grid_model.errors import PowerGridError

import rtse
from benchmarks.speed.case import Case, Window
from benchmarks.speed.peer import METHODS
from rtse.arrays import Complexes
from rtse.numerics.ahead import finish_compiling

HEADER = (
    *("Case", "Contender", "Windows", "Median, ms", "Mean, ms", "Peer's mean over this", "RMS error, pu"),
    "Page faults",  # fresh memory is slow on a virtual machine
)
Contender = Callable[[Complexes], Complexes]
_FEW = 10  # windows, for what is only there for reference


def _page_faults() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt


class _Race:
    def __init__(self) -> None:
        self.times_ms: dict[str, list[float]] = defaultdict(list)
        self.errors_pu: dict[str, list[float]] = defaultdict(list)
        self.page_faults: dict[str, list[int]] = defaultdict(list)
        self.failed: dict[str, str] = {}

    def run(self, name: str, contender: Contender, window: Window, counts: bool = True) -> None:
        if name in self.failed:
            return
        faults, started = _page_faults(), time.perf_counter()
        try:
            voltage = contender(window.values)
        except (PowerGridError, ArithmeticError, MemoryError) as error:
            self.failed[name] = type(error).__name__
            return
        if counts:
            self.times_ms[name].append(1000 * (time.perf_counter() - started))
            self.page_faults[name].append(_page_faults() - faults)
            self.errors_pu[name].append(window.error_pu(voltage))


def rows(case: Case) -> Iterable[tuple[object, ...]]:
    """The first window, which is cold, does not count."""
    finish_compiling()  # as the daemon does, to have the kernels loaded
    warm, refactoring = (rtse.Estimator(case.network, case.points) for _ in range(2))
    race, peer = _Race(), case.peer and case.peer()

    def ours(values: Complexes) -> Complexes:
        return warm.estimate(values).voltage

    peers = {f"PGM {method}": partial(peer.estimate, method=method) for method in METHODS if peer}

    def peers_turn(window: Window, counts: bool = True) -> None:
        for name, contender in peers.items():
            race.run(name, contender, window, counts)

    for k, window in enumerate(case.windows):
        race.run("rtse", ours, window, k > 0)
        peers_turn(window, k > 0)
        if k % 3 == 0:
            with patch("rtse.estimation.solvers.cached_factor.MOST_USES", 0):
                race.run("rtse, refactoring", lambda values: refactoring.estimate(values).voltage, window, k > 0)
    for window in case.switched:
        race.run("rtse, new topology", ours, window)
        peers_turn(case.windows[-1])
    if case.reference:
        reference = case.reference()
        for k, window in enumerate(case.windows[: _FEW + 1]):
            race.run("pandapower", reference, window, k > 0)

    best_ms = min((np.mean(race.times_ms[name]) for name in peers if name not in race.failed), default=np.nan)
    for name in sorted({*race.times_ms, *race.failed}, key=lambda name: (not name.startswith("rtse"), name)):
        if name in race.failed:
            yield case.name, name, race.failed[name], "", "", "", "", ""
        else:
            taken = race.times_ms[name]
            ratio = "" if np.isnan(best_ms) else f"{best_ms / np.mean(taken):.3g}"
            times = f"{np.median(taken):.2f}", f"{np.mean(taken):.2f}"
            others = f"{np.mean(race.errors_pu[name]):.1e}", f"{np.mean(race.page_faults[name]):.0f}"
            yield case.name, name, len(taken), *times, ratio, *others
