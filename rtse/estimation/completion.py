"""The fewest extra points that make a network observable.

Each candidate is given a random reading, and fitted by least absolute value while the real meters hold what they see
still. An l1 optimum passes through exactly as many of its readings as it has freedom, and those are independent.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from rtse.arrays import Bools, Complexes, Floats
from rtse.estimation import kernels
from rtse.estimation.meters import Meters
from rtse.estimation.model import MeasurementModel
from rtse.estimation.readings import Readings
from rtse.estimation.wls import Wls
from rtse.network.topology import Topology
from rtse.numerics.interior import minimise
from rtse.telemetry.points import Point

_FAR_PU = 1.0  # the size of the random readings
_PULL = 10.0  # of a candidate, per pu
_PREFERRED = 1e4
_MOST_ROUNDS = 3


def as_if_read(model: MeasurementModel, state: Complexes, points: int) -> Complexes:
    """What every meter would read at this state, with one entry a point."""
    meters, h = model.meters, model.evaluate(state, model.blank_readings())[0]
    row, values = meters.scales.row[:-1], np.full(points, np.nan, complex)
    across = np.where(meters.kind[row] == kernels.ALONG, np.roll(h, -1)[row], 0)
    values[meters.scales.point] = (h[row] + 1j * across) / meters.scales.to_pu
    return values


def completing_points(model: MeasurementModel, points: Sequence[Point]) -> tuple[Point, ...]:
    """Voltage magnitudes and bus injections to add to these analogue points, in the model's topology."""
    topology = model.topology
    candidates = list(_candidates(topology, model.options.zero_injection))
    everything = [*points, *(point for point, _ in candidates)]
    options = replace(model.options, keep_bad_data=True, bounds=())
    wls = Wls(MeasurementModel(Meters(topology.network, everything, np.inf), topology, options))
    full = wls.model.readings(as_if_read(wls.model, wls.cold, len(everything)), np.ones(len(everything)))
    row, preference = wls.model.meters.scales.row[len(points) : -1], np.array([liking for _, liking in candidates])
    node, chosen = wls.model.meters.node[len(points) :], np.zeros(row.size, bool)
    for _ in range(_MOST_ROUNDS + 1):
        weight = full.weight.copy()
        weight[row[~chosen]] = 0
        readings = full._replace(weight=weight)
        if (observable := wls.linearised(readings)[0].spread.observable).all():
            break
        # P and Q at a node get the same reading, so that they tend to be picked together.
        far_pu = _FAR_PU * np.random.default_rng(0).uniform(1, 2, observable.size)[node]
        chosen[~chosen] = _passed_through(wls, readings, row[~chosen], far_pu[~chosen], preference[~chosen])
    return tuple(point for (point, _), keep in zip(candidates, chosen, strict=True) if keep)


def _passed_through(wls: Wls, readings: Readings, row: np.ndarray, far_pu: Floats, preference: Floats) -> Bools:
    model, state = wls.model, wls.cold
    if wls.decoupled:
        model, state, readings = (
            wls.decoupled.model,
            wls.decoupled.flat,
            wls.decoupled.unit_readings(readings.weight > 0),
        )
    h, slope = model.evaluate(state, readings)
    weight, rhs, damping = model.linear_problem(readings, h, model.violations(state, h), None)
    weight[: model.weighted] *= 1e4
    rhs[:], data = 0, model.jacobian(slope)
    rhs[row] = far_pu
    slopes = _PULL * preference
    _, step, multiplier, _ = minimise(model.tree, data, weight, rhs, damping, row, slopes, 1e-9)
    missed = np.abs(far_pu - model.matrix(data, model.metered.stop)[row] @ step) * slopes
    return missed < 1 - np.abs(multiplier)  # type: ignore[no-any-return]


def _candidates(topology: Topology, zero_injection: bool) -> Iterator[tuple[Point, float]]:
    """With how much each is preferred. A source's own power would fix the voltage only through the losses."""
    network, rng = topology.network, np.random.default_rng(1)
    injecting = topology.live & ~np.isin(network.node_bus, network.node_bus[topology.references])
    injecting[topology.zero_injection] &= not zero_injection
    units = ("MW", "Mvar") if network.balanced else ("kW", "kvar")
    for node in np.flatnonzero(topology.live).tolist():
        number, at = int(network.node_number[node]), f"bus.{network.bus_names[network.node_bus[node]]}"
        phase = "" if network.balanced else "abc"[number - 1] if number <= 3 else str(number)
        liking = rng.uniform(1, 2)
        rows = [("v", "pu", _PREFERRED if node in topology.references else 0.01 * liking / injecting.size)]
        rows += [(kind, unit, liking) for kind, unit in zip("pq", units, strict=True) if injecting[node]]
        for kind, unit, preference in rows:
            yield Point(f"{kind.upper()}_{network.node_names[node]}", kind, at, phase, unit=unit), preference
