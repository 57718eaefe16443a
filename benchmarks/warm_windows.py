"""Warm windows beside Power Grid Model: one run, the same readings, the contenders alternating.

python -m benchmarks.warm_windows [CASE.m ...]
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
from power_grid_model.errors import PowerGridError

import rtse
from benchmarks.peer import METHODS, Peer
from rtse.arrays import Complexes
from rtse.network.model import Role
from rtse_sim.truth import open_grid

CASES = Path(__file__).resolve().parents[2] / "shared" / "networks" / "matpower"
PEER_TOLERANCE_PU = 1e-6


def meters(network: rtse.Network) -> list[rtse.Point]:
    """Every voltage magnitude, every injection, and the flow at one end of every branch."""
    injecting = sorted({network.node_names[e.nodes[0, 0]] for e in network.elements if e.role != Role.BRANCH})
    places = [(f"bus.{name}", 0.01) for name in injecting]
    places += [(f"{element.name}:1", 0.008) for element in network.elements if element.straight]
    points = [rtse.Point(f"v {name}", "v", f"bus.{name}", sigma=0.004, unit="pu") for name in network.node_names]
    return points + [rtse.Point(f"{kind} {at}", kind, at, sigma=s, unit="pu") for at, s in places for kind in "pq"]


def compare(path: Path, windows: int) -> float:
    """Print one row for each contender, and return the best peer's mean time over ours."""
    network, grid, rng = rtse.load_network(path), open_grid(path), np.random.default_rng(1)
    points = meters(network)
    readings, truths, load = [], [], np.ones(grid.movable)
    for _ in range(windows + 1):
        load *= 1 + 0.01 * rng.normal(size=load.size)
        grid.scale_loads(load)
        grid.solve()
        readings.append(grid.measure(points).noisy(np.zeros(len(points), bool), rng))
        truths.append(np.array(list(grid.voltages().values())))

    estimator, peer = rtse.Estimator(network, points), Peer(path, points, readings[0])
    contenders: dict[str, Callable[[Complexes], Complexes]] = {"rtse": lambda z: estimator.estimate(z).voltage}
    contenders |= {f"PGM {m}": partial(peer.estimate, method=m, tolerance_pu=PEER_TOLERANCE_PU) for m in METHODS}
    times: dict[str, list[float]] = {name: [] for name in contenders}
    errors: dict[str, list[float]] = {name: [] for name in contenders}
    for values, truth in zip(readings, truths, strict=True):
        for name in list(times):
            started = time.perf_counter()
            try:
                voltage = contenders[name](values)
            except PowerGridError as error:
                print(f"{path.stem:16} {name:22} failed: {type(error).__name__}")
                del times[name]
                continue
            times[name].append(time.perf_counter() - started)
            errors[name].append(float(np.sqrt(np.mean(np.abs(voltage - truth) ** 2))))
    warm_ms = {name: 1000 * np.array(taken[1:]) for name, taken in times.items()}
    for name, taken in warm_ms.items():
        ratio = taken.mean() / warm_ms["rtse"].mean()
        figures = f"{np.median(taken):9.2f} {taken.mean():8.2f} {ratio:6.1f} {np.mean(errors[name][1:]):12.2e}"
        print(f"{path.stem:16} {name:22} {figures}")
    return min(taken.mean() for name, taken in warm_ms.items() if name != "rtse") / warm_ms["rtse"].mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", type=Path)
    parser.add_argument("--windows", type=int, default=100)
    arguments = parser.parse_args()
    print(f"power-grid-model {version('power-grid-model')}, {arguments.windows} warm windows")
    print(f"{'case':16} {'estimator':22} median ms  mean ms  ratio rms error pu")
    for path in arguments.cases or [CASES / f"case{name}.m" for name in ("118", "1354pegase", "9241pegase")]:
        print(f"{path.stem}: rtse is {compare(path, arguments.windows):.1f} times as fast as the peer's best method\n")


if __name__ == "__main__":
    main()
