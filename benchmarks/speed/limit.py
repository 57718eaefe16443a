"""How near a warm window is to what the machine could do: its kernel, beside merely reading the bytes that it needs."""

import time
from collections.abc import Iterable
from typing import Any
from unittest.mock import patch

import numpy as np

import rtse
from benchmarks.speed.case import Case
from rtse.estimation.solvers import gauss_newton
from rtse.numerics.ahead import finish_compiling

HEADER = (
    *("Case", "Median window, ms", "In the kernel, %", "Steps", "A step, us", "It reads, MB", "Reading alone, us"),
    "Of the limit, %",
)
_VECTORS = 5  # passes that a step makes over the states, the forms and the rows: a value, a target, a weight and so on


def _step_bytes(rows: Any, factor: Any, forms: np.ndarray, state: np.ndarray, target: np.ndarray, *_: Any) -> int:
    """The factor and the forms' matrix are each passed over twice, once each way."""
    triangle = 8 * (factor.value_ptr[-1] + factor.col_ptr[-1])
    matrix = rows.form_ptr[forms.size] * (rows.form_value.itemsize + rows.form_col.itemsize)
    return int(2 * (triangle + matrix) + _VECTORS * (forms.nbytes + state.nbytes + target.nbytes))


def _reading_s(size: int) -> float:
    """BLAS's time for two passes over half as many bytes, in order."""
    data, times_s = np.ones(size // 16), []
    for _ in range(20):
        started = time.perf_counter()
        data @ data, data @ data
        times_s.append(time.perf_counter() - started)
    return float(np.median(times_s))


def rows(cases: Iterable[Case]) -> Iterable[tuple[object, ...]]:
    finish_compiling()
    iterate, calls = gauss_newton.iterate, list[tuple[float, int, int]]()

    def timed(*arguments: Any) -> Any:
        started = time.perf_counter()
        found = iterate(*arguments)
        calls.append((time.perf_counter() - started, found[1], _step_bytes(*arguments)))
        return found

    for case in cases:
        estimator, taken = rtse.Estimator(case.network, case.points), []
        with patch.object(gauss_newton, "iterate", timed):
            for window in case.windows:
                calls.clear()
                started = time.perf_counter()
                estimator.estimate(window.values)
                if len(calls) == 1:
                    taken.append((time.perf_counter() - started, *calls[0], _reading_s(calls[0][2])))
        window_s, kernel_s, steps, size, reading_s = np.transpose(taken)
        step_us, reading_us = 1e6 * np.median(kernel_s / steps), 1e6 * np.median(reading_s)
        window = (
            f"{1000 * np.median(window_s):.2f}",
            f"{100 * np.median(kernel_s / window_s):.0f}",
            f"{steps.mean():.1f}",
        )
        step = f"{step_us:.0f}", f"{np.median(size) / 1e6:.2f}", f"{reading_us:.0f}"
        yield case.name, *window, *step, f"{100 * reading_us / step_us:.0f}"
