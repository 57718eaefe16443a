"""The estimator that the daemon, the commands and users' programs all call."""

import cmath
import math
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from rtse.arrays import Complexes, Floats
from rtse.errors import bad_input, suggest
from rtse.estimation.bad_data import Cleaned, chi2_threshold, solve_clean
from rtse.estimation.meters import Meters
from rtse.estimation.model import MeasurementModel
from rtse.estimation.options import Options
from rtse.estimation.readings import CONTRADICTS_TOPOLOGY, IMPLAUSIBLE, Readings
from rtse.estimation.result import BadReading, ChiSquare, Reason, Result, coverage, estimated_reading
from rtse.estimation.wls import Wls
from rtse.network.model import Network
from rtse.telemetry.points import PHASORS, Point

_CACHED_TOPOLOGIES = 8


class Estimator:
    """Estimates a network's state from readings of these points. Not safe to share between threads.

    The keyword options are those of a site file's [estimator] table.
    """

    def __init__(self, network: Network, points: Sequence[Point], **options: Any) -> None:
        self.network = network
        self.points = tuple(points)
        self._options = _checked(options)
        self._meters = Meters(network, self.points, self._options.rating_mva or network.rating_mva)
        self._solvers: OrderedDict[bytes, Wls] = OrderedDict()
        self._unwidened = np.ones(len(self.points))

    def estimate(self, values: ArrayLike, *, t: float | None = None, sigma_scale: ArrayLike | None = None) -> Result:
        """Estimate from one reading a point, in its own unit; NaN is missing.

        `t` only labels the result. `sigma_scale` multiplies each point's sigma for this window.
        """
        readings_in = self._one_a_point("values", values, complex)
        widening = self._unwidened if sigma_scale is None else self._one_a_point("sigma_scale", sigma_scale, float)
        if sigma_scale is not None and (widening <= 0).any():
            raise bad_input("sigma_scale is not all positive", "Give 1 for a sigma that stays as it is")
        settings, impossible = self._meters.switching.read(readings_in)
        wls = self._solver(settings)
        readings = wls.model.readings(readings_in, widening)
        iterations = wls.descent.iterations
        cleaned = solve_clean(wls, readings)
        fit = cleaned.fit

        bad_data = [
            BadReading(self.points[k].id, readings_in[k].real, math.nan, math.nan, "implausible", rejected=True)
            for k in impossible
        ] + self._bad_readings(wls.model, readings_in, readings, cleaned)
        chi2 = ChiSquare(math.nan, 0, math.nan)
        if fit:
            chi2 = ChiSquare(fit.objective, fit.spread.dof, chi2_threshold(fit.spread.dof, self._options.confidence))
        status = coverage(wls.model, fit.spread) if fit else "diverged"
        if status == "ok" and (bad_data or cleaned.notes or chi2.failed):
            status = "bad_data"
        return Result(
            t,
            status,
            chi2,
            tuple(bad_data),
            tuple(cleaned.notes),
            wls.descent.iterations - iterations,
            self.points,
            wls.model,
            fit,
        )

    def _one_a_point(self, name: str, given: ArrayLike, dtype: type) -> Any:
        array = np.require(given, dtype, ["C", "W"])
        if array.shape != (len(self.points),):
            cause = f"{name} has the shape {array.shape} for {len(self.points)} points"
            raise bad_input(cause, "Give one entry a point, in the points' order")
        return array

    def _solver(self, settings: Floats) -> Wls:
        key = (settings + 0.0).tobytes()  # adding zero turns -0 into 0
        if key not in self._solvers:
            topology = self._meters.switching.topology(settings)
            self._solvers[key] = Wls(MeasurementModel(self._meters, topology, self._options))
            if len(self._solvers) > _CACHED_TOPOLOGIES:
                self._solvers.popitem(last=False)
        self._solvers.move_to_end(key)
        return self._solvers[key]

    def _bad_readings(
        self, model: MeasurementModel, values: Complexes, readings: Readings, cleaned: Cleaned
    ) -> list[BadReading]:
        scales = self._meters.scales

        def describe(
            meter: int, reason: Reason, residual: float | None = None, rejected: bool = True, rivals: Sequence[int] = ()
        ) -> BadReading:
            point, measured = self.points[scales.point[meter]], complex(values[scales.point[meter]])
            estimated = estimated_reading(model, cleaned.fit, meter)
            if residual is None:  # the reading took no part, so it is held against its own sigma
                residual = (
                    float(np.abs(measured - estimated)) * float(scales.to_pu[meter]) / float(readings.sigma_pu[meter])
                )
            others = tuple(self.points[scales.point[rival]].id for rival in rivals)
            if point.kind not in PHASORS:
                return BadReading(point.id, measured.real, estimated.real, residual, reason, rejected, others)
            angles = (math.degrees(cmath.phase(value)) for value in (measured, estimated))
            return BadReading(
                point.id, float(np.abs(measured)), abs(estimated), residual, reason, rejected, others, *angles
            )

        return [
            *(describe(meter, "implausible") for meter in np.flatnonzero(readings.verdict == IMPLAUSIBLE).tolist()),
            *(describe(m, "deenergized") for m in np.flatnonzero(readings.verdict == CONTRADICTS_TOPOLOGY).tolist()),
            *(describe(s.meter, "residual", s.normalized_residual, s.rejected, s.rivals) for s in cleaned.suspects),
        ]


def _checked(options: dict[str, Any]) -> Options:
    for name in options.keys() - set(Options.__struct_fields__):
        known = Options.__struct_fields__
        raise bad_input(f"unknown option '{name}'", suggest(name, known, f"The options are {', '.join(known)}"))
    try:
        return msgspec.convert({k: v.item() if isinstance(v, np.generic) else v for k, v in options.items()}, Options)
    except msgspec.ValidationError as error:
        raise bad_input("an option is not allowed", str(error).replace("`", "")) from None
