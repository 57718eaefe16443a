"""The estimator that the commands and users' programs call, and that the daemon's tracking estimator builds on."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtse.arrays import Complexes, Floats
from rtse.errors import bad_input
from rtse.estimation.diagnosis.detection import chi2_threshold
from rtse.estimation.diagnosis.findings import Findings
from rtse.estimation.diagnosis.sanity import SanityCheck
from rtse.estimation.diagnosis.search import Diagnosis
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.observability.report import coverage
from rtse.estimation.options import Method, Options, checked_options
from rtse.estimation.priors.allocation import allocated_pu
from rtse.estimation.problem import Scan
from rtse.estimation.result import ChiSquare, Result, Status
from rtse.estimation.solvers.fit import Fit
from rtse.estimation.solvers.methods import answer
from rtse.flow.inverters import inverters_of
from rtse.network.model import Network
from rtse.telemetry.points import Point


class Estimator:
    """Estimates a network's state from readings of these points. Not safe to share between threads.

    The keyword options are those of a site file's [estimator] table. It remembers bad meters, wrong statuses and the
    model's errors from one call to the next, for as long as the readings bear them out.
    """

    def __init__(self, network: Network, points: Sequence[Point], **options: Any) -> None:
        self.network = network
        self.points = tuple(points)
        self._options = checked_options(options)
        self._static = StaticEstimator(checked_meters(network, self.points, self._options), self.points, self._options)
        self._unit_factors = np.ones(len(self.points))

    def estimate(
        self,
        values: ArrayLike,
        *,
        t: float | None = None,
        sigma_scale: ArrayLike | None = None,
        method: Method | None = None,
    ) -> Result:
        """Estimate from one reading a point, in its own unit; NaN is missing.

        `t` labels the result, and picks the hour of any calibrated daily shapes. `sigma_scale` multiplies each point's
        sigma, and `method` replaces the option of that name, for this window.
        """
        method = None if method is None else checked_options({"method": method}).method
        values = checked_per_point(self.points, "values", values, complex)
        sigma_factor = (
            self._unit_factors
            if sigma_scale is None
            else checked_per_point(self.points, "sigma_scale", sigma_scale, float)
        )
        if sigma_scale is not None and (sigma_factor <= 0).any():
            raise bad_input("sigma_scale is not all positive", "Give 1 for a sigma that stays as it is")
        return self._static.estimate(values, sigma_factor, t, method)


def checked_meters(network: Network, points: Sequence[Point], options: Options) -> Meters:
    """Raises InputError for what the options need of the model too, so that it is said now and not in some window."""
    meters = Meters(network, points, options.rating_mva)
    if options.pseudo and options.allocation != "nominal":
        allocated_pu(network, options.allocation)
    if options.der:
        inverters_of(network, options.der)
    return meters


class StaticEstimator:
    """Estimates from readings that are all of one time, and takes its arguments on trust."""

    def __init__(self, meters: Meters, points: Sequence[Point], options: Options) -> None:
        self.meters, self.points, self._options = meters, points, options
        self.diagnosis, self._sanity = Diagnosis(meters, options), SanityCheck(meters)

    def estimate(
        self, values: Complexes, sigma_factor: Floats, t: float | None, method: Method | None = None
    ) -> Result:
        method = method or self._options.method
        settings, impossible = self.meters.switching.read(values)
        finding = self.diagnosis.run(Scan(values, sigma_factor, settings, t), by_l1=method == "lav")
        solution, findings = finding.solution, Findings(self.points, finding, impossible)
        problem, cleaned, bad_data = solution.problem, solution.cleaned, findings.bad_readings()
        absurd, warnings = self._sanity.check(solution)

        status: Status = "diverged"
        chi2, found = ChiSquare(math.nan, 0, math.nan), None
        if fit := None if absurd else cleaned.fit:
            chi2 = self._chi_square(fit)
            status = coverage(problem.wls.model, fit.covariance)
            found = None if status == "unobservable" else answer(problem.wls, fit, method)
        notes = (*cleaned.notes, *(found.notes if found else ()))
        for node in solution.hypothesis.references:
            notes += (
                f"the reference's area is silent, so angles are relative to {self.meters.network.node_names[node]}",
            )
        if status == "ok" and (bad_data or warnings or chi2.failed):
            status = "bad_data"
        return Result(
            t=t,
            status=status,
            method=found.method if found else method,
            chi2=chi2,
            bad_data=bad_data,
            at_bounds=found.held if found else (),
            warnings=warnings,
            notes=notes,
            iterations=fit.iterations if fit else 0,
            _points=self.points,
            _finding=finding,
            _findings=findings,
            _fit=found.fit if found else fit,
        )

    def _chi_square(self, fit: Fit) -> ChiSquare:
        """Stand-ins add nothing to it, as no pseudo-measurement of ours does."""
        value, dof = fit.chi2, fit.covariance.dof
        if self.meters.has_stand_ins:
            rows = np.flatnonzero(self.meters.is_stand_in)
            value -= float(np.square((fit.readings.target[rows] - fit.h[rows]) * fit.readings.weight[rows]).sum())
            dof = max(dof - round(fit.covariance.redundancy[rows].sum()), 0)
        return ChiSquare(value, dof, chi2_threshold(dof, self._options.confidence))


def checked_per_point(points: Sequence[Point], name: str, given: ArrayLike, dtype: type) -> Any:
    array: np.ndarray = np.asarray(given, dtype, order="C")
    if array.shape != (len(points),):
        cause = f"{name} has the shape {array.shape} for {len(points)} points"
        raise bad_input(cause, "Give one entry a point, in the points' order")
    return array if array.flags.writeable else array.copy()  # numba would compile anew for a read-only one
