"""What a points table can show, judged before any reading arrives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from rtse.estimation.measurements.meters import Meters
from rtse.estimation.observability.completion import as_if_read
from rtse.estimation.observability.report import Coverage, Observability, coverage, observability
from rtse.estimation.options import Options
from rtse.estimation.problem import Scan, Solver
from rtse.network.model import Network
from rtse.network.topology import Topology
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
    meters, topology = Meters(network, points, np.inf), Topology(network)
    solver = Solver(meters, topology, replace(options, keep_bad_data=True, max_iterations=1))
    values = as_if_read(solver.plain.model, solver.plain.cold, len(points))
    problem = solver.pose(Scan(values, np.ones(len(points)), meters.switching.standing))
    wls, readings = problem.wls, problem.readings
    fit = wls.linearised(readings)[0]
    names, alone = np.array(network.node_names, object), solver.real_covariance(readings)
    declared = {control.winding for control in meters.switching.controls}
    return Survey(
        coverage(wls.model, fit.covariance),
        names[~topology.live].tolist(),
        names[fit.covariance.observable & ~alone.observable].tolist(),
        [e.name for k, e in enumerate(network.elements) if e.is_regulator and (k, next(iter(e.taps))) not in declared],
        observability(points, solver.plain, alone, solver.real(readings)),
    )
