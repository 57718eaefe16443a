"""The l1 estimator beside cvxpy, which is given the same linearisations from the same start."""

import time
from collections.abc import Iterable
from contextlib import nullcontext
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import rtse
from benchmarks.speed.case import Case
from benchmarks.speed.peer import TOLERANCE_PU
from rtse.arrays import Floats, Ints
from rtse.numerics.factor import EXACT
from rtse.numerics.symbolic import Tree

HEADER = "Case", "Contender", "Mean, ms", "Over rtse", "Most from rtse, pu", "Objective", "RMS error, pu"
_WINDOWS = 10


class _Cvxpy:
    """Stands in for the interior-point kernel. Clarabel is the solver; HiGHS takes forty times as long."""

    last_step_pu = np.inf

    def __call__(
        self, tree: Tree, data: Floats, weight: Floats, rhs: Floats, damping: Floats, row: Ints, slope: Floats, _: float
    ) -> tuple[bool, Floats, Floats, int]:
        """As a plain linear program, without the damping; and no more of them once a step is within the tolerance."""
        found = np.zeros(damping.size)
        if self.last_step_pu >= TOLERANCE_PU:
            matrix = sp.csr_array((data, tree.indices, tree.indptr), shape=(weight.size, damping.size))
            step, exact = cp.Variable(damping.size), np.flatnonzero(weight == EXACT)
            misfit = cp.norm1(sp.diags_array(slope) @ matrix[row] @ step - slope * rhs[row])
            cp.Problem(cp.Minimize(misfit), [matrix[exact] @ step == rhs[exact]]).solve(solver="CLARABEL")
            found = np.where(damping > 0, step.value, 0)
            self.last_step_pu = np.abs(found).max()
        return True, found, np.zeros(row.size), 1


def rows(case: Case) -> Iterable[tuple[object, ...]]:
    estimators = {name: rtse.Estimator(case.network, case.points, method="lav") for name in ("rtse", "cvxpy")}
    figures: dict[str, list[tuple[float, ...]]] = {name: [] for name in estimators}
    for window in case.windows[: _WINDOWS + 1]:
        for name, estimator in estimators.items():
            swap = patch.multiple(
                "rtse.estimation.solvers.interior_point", minimise=_Cvxpy(), _along_one_path=lambda *_: None
            )
            with swap if name == "cvxpy" else nullcontext():
                started = time.perf_counter()
                result = estimator.estimate(window.values)
                taken_ms = 1000 * (time.perf_counter() - started)
            if result.method != "lav":
                raise ArithmeticError(f"{name} found no l1 estimate")
            if name == "rtse":
                ours = result.voltage
            readings, apart_pu = result._fit.readings, np.abs(result.voltage - ours).max()
            objective = np.abs(readings.target - result._fit.h) @ readings.weight
            figures[name].append((taken_ms, apart_pu, objective, window.error_pu(result.voltage)))
    ours_ms = np.mean(figures["rtse"][1:], axis=0)[0]
    for name, table in figures.items():
        taken_ms, apart_pu, objective, error_pu = np.transpose(table[1:])
        cells = f"{taken_ms.mean():.0f}", f"{taken_ms.mean() / ours_ms:.1f}", f"{apart_pu.max():.0e}"
        yield case.name, name, *cells, f"{objective.mean():.4f}", f"{error_pu.mean():.1e}"
