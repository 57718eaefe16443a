"""What a points table can show, judged before any reading arrives."""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from rtse.estimation import kernels
from rtse.estimation.meters import Meters
from rtse.estimation.model import MeasurementModel
from rtse.estimation.options import Options
from rtse.estimation.result import Status, coverage, critical_points
from rtse.estimation.wls import Wls
from rtse.network.model import Network
from rtse.network.start import cold_state
from rtse.network.topology import Topology
from rtse.telemetry.points import Point


@dataclass(frozen=True)
class Survey:
    """With every point reporting, and the switches and taps as the model has them."""

    status: Status
    dof: int
    deenergized: list[str]
    unobservable: list[str]
    critical: list[str]


def survey(network: Network, points: Sequence[Point], options: Options) -> Survey:
    """Runs every kernel on the way, so a daemon that calls this first never compiles while it is live."""
    meters, topology = Meters(network, points, np.inf), Topology(network)
    model = MeasurementModel(meters, topology, msgspec.structs.replace(options, keep_bad_data=True))
    ones, state = np.ones(len(points)), cold_state(topology)
    h = model.evaluate(state, model.blank_readings())[0]
    row, values = meters.scales.row[:-1], np.full(len(points), np.nan, complex)
    across = np.where(meters.kind[row] == kernels.ALONG, np.roll(h, -1)[row], 0)
    values[meters.scales.point] = (h[row] + 1j * across) / meters.scales.to_pu
    readings, wls = model.readings(values, ones), Wls(model)
    fit, factor = wls.linearised(readings)
    wls.descent.on_kept_factor(state, readings, factor)
    names = np.array(network.node_names, object)
    critical = list(critical_points(points, model, fit.spread))
    dead, unobservable = names[~topology.live].tolist(), names[~fit.spread.observable].tolist()
    return Survey(coverage(model, fit.spread), fit.spread.dof, dead, unobservable, critical)
