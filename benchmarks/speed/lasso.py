"""The lasso kernel against cvxpy, on the problems that the l1 sag method sets it."""

import time
from collections.abc import Iterator

import numpy as np

import rtse
from benchmarks.accuracy.faults import ROWS, played
from rtse.network.topology import Topology
from rtse.numerics.lasso import lasso, lasso_by_cvxpy
from rtse.quality.sags.compressed_sensing import PENALTY, SensingMatrix
from rtse.quality.sags.estimator import solver_of
from rtse.quality.sags.explanations import Circuit
from rtse.quality.sags.screening import explained

HEADER = "Feeder", "Largest matrix", "Kernel, ms", "cvxpy, ms", "Ratio", "Objective above cvxpy's, most", "Below, most"


def problems(name: str, events: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """One for each phase of each event."""
    feeder, trials, _ = played(name, events)
    estimator = rtse.SagEstimator(feeder.network, feeder.points(angles=True))
    circuit = Circuit(*solver_of(estimator).study(Topology(feeder.network)), {})
    for trial in trials:
        readings = solver_of(estimator).meters.read(trial.values(angles=True))
        if fault := explained(circuit, readings).explanations[0].fault:
            a = SensingMatrix(circuit, fault).matrix(readings.meter, feeder.row.matrix_ohm)
            for number in (1, 2, 3):
                own = feeder.network.node_number[feeder.metered] == number
                yield a[own], np.abs(readings.value[own])


def objective(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> float:
    return float(np.sum((a @ x - b) ** 2) + PENALTY * np.abs(x).sum())


def rows() -> Iterator[tuple[object, ...]]:
    for name in ROWS:
        cases, seconds, gaps = list(problems(name, 50)), np.zeros(2), []
        for solve in (lasso, lasso_by_cvxpy):
            solve(*cases[0], PENALTY)
        for a, b in cases:
            values = []
            for k, solve in enumerate((lasso, lasso_by_cvxpy)):
                started = time.perf_counter()
                x = solve(a, b, PENALTY)
                seconds[k] += time.perf_counter() - started
                values.append(objective(a, b, x))
            gaps.append(values[0] - values[1])
        (ours, theirs), (high, wide) = 1000 * seconds / len(cases), max((a.shape for a, _ in cases), key=np.prod)
        times = f"{ours:.3f}", f"{theirs:.1f}", f"{theirs / ours:.0f}"
        yield name, f"{high} by {wide}", *times, f"{max(*gaps, 0):.0e}", f"{max(-min(gaps), 0):.0e}"
