"""The sag estimator that users' programs call."""

import math
from collections.abc import Sequence
from dataclasses import replace

from numpy.typing import ArrayLike

from rtse.errors import bad_input
from rtse.estimation.estimator import checked_per_point
from rtse.network.model import Network
from rtse.quality.sags.meters import Voltmeters
from rtse.quality.sags.result import SagMethod, SagResult
from rtse.quality.sags.solver import SagSolver
from rtse.telemetry.points import Point


class SagEstimator:
    """Estimates every node's voltage during a sag or swell, and its cause. Not safe to share between threads.

    `method="l1"` takes the voltages from Blanco's method, with faults of `fault_ohm` in its matrices.
    """

    def __init__(
        self, network: Network, points: Sequence[Point], *, method: SagMethod = "bayes", fault_ohm: float | None = None
    ) -> None:
        self.network, self.points = network, tuple(points)
        self._solver = SagSolver(network, Voltmeters(network, self.points), method, fault_ohm)

    def estimate(self, values: ArrayLike, *, duration_s: float | None = None) -> SagResult:
        """From one value a point, in its own unit: residual voltages, statuses and taps. NaN is missing."""
        array = checked_per_point(self.points, "values", values, complex)
        if duration_s is not None and not 0 < duration_s < math.inf:
            raise bad_input(f"the duration is {duration_s:g}", "Give a positive number of seconds")
        settings, impossible = self._solver.meters.switching.read(array)
        result = self._solver.solve(self._solver.topology(settings), array, duration_s)
        warnings = [f"{self.points[k].id} has an impossible value; the model's own was used" for k in impossible]
        return replace(result, warnings=(*warnings, *result.warnings)) if warnings else result


def solver_of(estimator: SagEstimator) -> SagSolver:
    """The solver behind an estimator. For rtse's own packages."""
    return estimator._solver
