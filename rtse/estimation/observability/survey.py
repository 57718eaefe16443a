"""What a points table can show, judged before any reading arrives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from rtse.estimation.measurements.kernels import drift, settled
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.observability.completion import as_if_read
from rtse.estimation.observability.report import Coverage, Observability, coverage, observability
from rtse.estimation.options import Options
from rtse.estimation.problem import Scan, Solver
from rtse.estimation.solvers.cached_factor import CachedFactor
from rtse.estimation.solvers.interior_point import interior_point_fit
from rtse.network.model import Network
from rtse.network.topology import Topology
from rtse.numerics.triangle import add_row
from rtse.telemetry.points import Point


@dataclass(frozen=True)
class Survey:
    """With every point reporting, and the switches and taps as the model has them."""

    status: Coverage  # of an estimate, with any pseudo-measurements
    deenergized: list[str]
    pseudo: list[str]  # the nodes that rest on pseudo-measurements
    hidden_regulators: list[str]
    observability: Observability


def survey(network: Network, points: Sequence[Point], options: Options) -> Survey:
    """Runs every kernel on the way, so a daemon that calls this first never compiles while it is live."""
    meters, topology = Meters(network, points, np.inf), Topology(network)
    solver = Solver(meters, topology, replace(options, keep_bad_data=True, max_iterations=1))
    values = as_if_read(solver.plain.model, solver.plain.cold, len(points))
    problem = solver.pose(Scan(values, np.ones(len(points)), meters.switching.standing))
    wls, readings = problem.wls, problem.readings
    fit, chord = wls.linearised(readings)
    wls.gauss_newton.on_cached_factor(wls.cold, readings, chord)
    cached = CachedFactor(wls.model, fit.covariance, chord, readings)
    cached.differs_by(readings), cached.is_still_valid(wls.cold, 1), settled(0.0, 0.0, 0.0, 0)
    factor = chord.factor._replace(value=chord.factor.value.copy(), sigma=chord.factor.sigma.copy())
    add_row(factor, np.zeros(factor.sigma.size), 1.0)
    drift(fit.h, fit.h, np.ones(fit.h.size, bool))
    interior_point_fit(wls.model, wls.cold, readings, absolute=False, bounded=False)
    names, alone = np.array(network.node_names, object), solver.real_covariance(readings)
    declared = {control.winding for control in meters.switching.controls}
    return Survey(
        coverage(wls.model, fit.covariance),
        names[~topology.live].tolist(),
        names[fit.covariance.observable & ~alone.observable].tolist(),
        [e.name for k, e in enumerate(network.elements) if e.is_regulator and (k, next(iter(e.taps))) not in declared],
        observability(points, solver.plain, alone, solver.real(readings)),
    )
