"""The fewest extra points that make a network observable.

Each candidate is given a random reading, and fitted by least absolute value while the real meters hold what they see
still. An l1 optimum passes through exactly as many of its readings as it has freedom, and those are independent.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.estimation.measurements import kernels
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.measurements.model import MeasurementModel
from rtse.estimation.measurements.places import phase_of
from rtse.estimation.measurements.readings import Readings
from rtse.estimation.solvers.wls import Wls
from rtse.network.topology import Topology
from rtse.numerics.interior import minimise
from rtse.telemetry.points import Point

_LOOSE_VOLTAGE_PU = 0.1  # the sigma of a candidate voltage, wide enough to yield to real ones
_DOUBTS = (100, 1, 0.1)  # times a node's load: first what is blind, and if need be what is only weakly seen


def as_if_read(model: MeasurementModel, state: Complexes, points: int) -> Complexes:
    """What every meter would read at this state, with one entry a point."""
    meters, h = model.meters, model.evaluate(state, model.blank_readings())[0]
    row, values = meters.scales.row[:-1], np.full(points, np.nan, complex)
    across = np.where(meters.kind[row] == kernels.ALONG, np.roll(h, -1)[row], 0)
    values[meters.scales.point] = (h[row] + 1j * across) / meters.scales.to_pu
    return values


def completing_points(model: MeasurementModel, points: Sequence[Point], observable: Bools) -> tuple[Point, ...]:
    """Voltage magnitudes and bus injections to add to these analogue points, which show the nodes `observable`."""
    topology, network = model.topology, model.topology.network
    candidates = list(_candidates(topology, model.options.zero_injection))
    everything = [*points, *candidates]
    options = replace(model.options, keep_bad_data=True, bounds=())
    wls = Wls(MeasurementModel(Meters(network, everything, np.inf), topology, options))
    full = wls.model.readings(as_if_read(wls.model, wls.cold, len(everything)), np.ones(len(everything)))
    meters, mine = wls.model.meters, slice(len(points), len(everything))
    row, node, is_voltage = meters.scales.row[mine], meters.node[mine], meters.is_voltage[mine]
    load_pu = np.maximum(np.abs(topology.injection @ wls.cold), 0.1 * network.small_pu)
    # P and Q at a node get the same reading and the same pull, so that they tend to be picked together.
    far, liking = np.random.default_rng(0).uniform(1, 2, (2, observable.size))[:, node]
    liking *= np.where(is_voltage, np.where(np.isin(node, topology.references), 1e3, 1e-3), 1)
    chosen = np.zeros(row.size, bool)
    for attempt, doubt in enumerate(_DOUBTS):
        # A candidate is picked if the readings leave its value looser than this.
        loose_pu = np.where(
            is_voltage, _LOOSE_VOLTAGE_PU, load_pu[node] * np.where(observable[node], _DOUBTS[0], doubt)
        )
        if wls.decoupled:
            loose_pu = np.full(row.size, 1e3)
        chosen &= attempt > 1
        left, readings = ~chosen, _without(full, row[~chosen])
        chosen[left] = _passed_through(wls, readings, row[left], (far * loose_pu)[left], (liking / loose_pu)[left])
        covariance = wls.linearised(_without(full, row[~chosen]))[0].covariance
        if (
            chosen.any()
            and covariance.observable.all()
            and (attempt or wls.decoupled or covariance.well_determined[~observable].all())
        ):
            break
        observable = observable & covariance.observable
    else:
        chosen |= ~covariance.observable[node]
    return tuple(point for point, keep in zip(candidates, chosen, strict=True) if keep)


def _without(readings: Readings, rows: Ints) -> Readings:
    weight = readings.weight.copy()
    weight[rows] = 0
    return readings._replace(weight=weight)


def _passed_through(wls: Wls, readings: Readings, row: Ints, far_pu: Floats, slopes: Floats) -> Bools:
    model, state = wls.model, wls.cold
    if lossless := wls.decoupled:
        model, state, readings = lossless.model, lossless.flat, lossless.unit_readings(readings.weight > 0)
    h, slope = model.evaluate(state, readings)
    weight, rhs, damping = model.linear_problem(readings, h, model.violations(state, h), None)
    rhs[:], data = 0, model.jacobian(slope)
    rhs[row] = far_pu
    _, step, multiplier, _ = minimise(model.tree, data, weight, rhs, 1e-3 * damping, row, slopes, 1e-10)
    missed = np.abs(far_pu - model.matrix(data, model.metered.stop)[row] @ step) * slopes
    return missed < 1e-2 * (1 - np.abs(multiplier))  # type: ignore[no-any-return]


def _candidates(topology: Topology, zero_injection: bool) -> Iterator[Point]:
    """A reference source's own power is left out: it would fix the voltage only through the losses."""
    network = topology.network
    injecting = topology.live & ~np.isin(network.node_bus, network.node_bus[topology.references])
    injecting[topology.zero_injection] &= not zero_injection
    units = dict(zip("vpq", ("pu", "MW", "Mvar") if network.balanced else ("pu", "kW", "kvar"), strict=True))
    for node in np.flatnonzero(topology.live).tolist():
        at = f"bus.{network.bus_names[network.node_bus[node]]}"
        phase = phase_of(network, node)
        for kind in "vpq" if injecting[node] else "v":
            yield Point(f"{kind.upper()}_{network.node_names[node]}", kind, at, phase, unit=units[kind])
