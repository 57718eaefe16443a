"""What a set of readings can show: islands, critical measurements and sets, redundancy, and what would complete it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import msgspec
import numpy as np

from rtse.arrays import Bools, Complexes, Ints
from rtse.estimation.measurements.model import MeasurementModel
from rtse.estimation.measurements.readings import Readings
from rtse.estimation.observability.completion import completing_points
from rtse.estimation.solvers.fit import Covariance, analyse
from rtse.estimation.solvers.wls import Wls
from rtse.network.model import GROUND, Role
from rtse.numerics.factor import factorize
from rtse.telemetry.points import Point

Coverage = Literal["ok", "partial", "unobservable"]
_DRAWS = 4  # random errors: unrelated residuals do not stay proportional through so many
_SAME = 1e-5  # a difference between ratios of residuals that is only round-off


@dataclass(frozen=True)
class ObservableIsland:
    nodes: tuple[str, ...]
    reference: str | None  # without one, its magnitudes and flows are known and its angles are not


@dataclass(frozen=True)
class Observability:
    """Of the real readings alone."""

    islands: tuple[ObservableIsland, ...]
    unobservable: tuple[str, ...]  # live nodes whose phasor is not known
    dof: int
    redundancy: float  # readings over the unknowns that they fix; a phasor is two
    critical: tuple[str, ...]  # points whose errors cannot be detected
    critical_sets: tuple[tuple[str, ...], ...]  # within one, an error is detected but cannot be placed
    extra_points: tuple[Point, ...]  # as few as would make every live node observable

    def to_dict(self) -> dict[str, Any]:
        extra = [{name: getattr(p, name) for name in ("id", "kind", "at", "phase", "unit")} for p in self.extra_points]
        report = {"observable": not self.unobservable, **asdict(replace(self, extra_points=())), "extra_points": extra}
        return msgspec.json.decode(msgspec.json.encode(report), type=dict[str, Any])


def coverage(model: MeasurementModel, covariance: Covariance) -> Coverage:
    if covariance.complete:
        return "ok"
    # A voltmeter at the reference bus fixes that bus alone, which is no estimate.
    topology, node_bus = model.topology, model.topology.network.node_bus
    beyond_reference = topology.live & ~np.isin(node_bus, node_bus[topology.references])
    return "partial" if covariance.known[beyond_reference].any() else "unobservable"


def stand_in_references(model: MeasurementModel, covariance: Covariance) -> tuple[int, ...]:
    """A new reference for each island whose own reaches far fewer nodes than some other observable area has.

    It is that area's first source, or else its first node.
    """
    topology, wires, found = model.topology, model.topology.network.conductors, []
    sources = wires.node[(wires.role == Role.SOURCE) & topology.closed & (wires.node != GROUND)]
    for island in np.unique(topology.island[covariance.floating_island >= 0]):
        areas = np.bincount(covariance.floating_island[(topology.island == island) & (covariance.floating_island >= 0)])
        if areas.max() > 2 * np.count_nonzero(covariance.observable & (topology.island == island)):
            nodes = np.flatnonzero(covariance.floating_island == areas.argmax())
            found.append(int(np.append(sources[np.isin(sources, nodes)], nodes)[0]))
    return tuple(found)


def critical_rows(model: MeasurementModel, covariance: Covariance) -> Bools:
    return ((covariance.weight > 0) & (covariance.redundancy == 0) & model.informative)[model.metered]  # type: ignore[no-any-return]


def point_ids(points: Sequence[Point], model: MeasurementModel, rows: Ints) -> tuple[str, ...]:
    return tuple(points[k].id for k in np.unique(model.meters.scales.point[model.meters.of_row[rows]]))


def observability(points: Sequence[Point], wls: Wls, covariance: Covariance, readings: Readings) -> Observability:
    """`covariance` is that of `readings`, in the model of `wls`."""
    model, topology = wls.model, wls.model.topology
    names = np.array(topology.network.node_names, object)
    islands = [
        ObservableIsland(tuple(names[covariance.observable & (topology.island == k)]), names[reference])
        for k, reference in enumerate(topology.references)
        if covariance.observable[reference]
    ]
    order = np.argsort(covariance.floating_island, kind="stable")
    groups = np.split(
        order, np.searchsorted(covariance.floating_island[order], np.arange(covariance.floating_island.max() + 1))
    )[1:]
    islands += [ObservableIsland(tuple(names[group]), None) for group in groups]

    critical, sets = critical_rows(model, covariance), _critical_sets(model, covariance.state, readings, covariance)
    if wls.decoupled:
        lossless, flat, unit = wls.decoupled.model, wls.decoupled.flat, wls.decoupled.unit_readings(readings.weight > 0)
        classical = analyse(lossless, None, flat, unit, solved=False)[0].covariance
        critical, sets = critical | critical_rows(lossless, classical), _critical_sets(lossless, flat, unit, classical)
    used = int(((readings.weight > 0) & model.informative)[model.metered].sum())
    used_points = [
        points[k] for k in np.unique(model.meters.scales.point[model.meters.of_row[readings.weight[model.metered] > 0]])
    ]
    return Observability(
        islands=tuple(islands),
        unobservable=tuple(names[~covariance.observable]),
        dof=covariance.dof,
        redundancy=used / max(used - covariance.dof, 1),
        critical=point_ids(points, model, np.flatnonzero(critical)),
        critical_sets=tuple(dict.fromkeys(ids for rows in sets if len(ids := point_ids(points, model, rows)) > 1)),
        extra_points=()
        if covariance.observable.all()
        else completing_points(model, used_points, covariance.observable),
    )


def _critical_sets(model: MeasurementModel, state: Complexes, readings: Readings, covariance: Covariance) -> list[Ints]:
    """Rows whose residuals are proportional whatever the errors, which a few random errors show."""
    rows = np.flatnonzero(covariance.redundancy[model.metered] > 0)
    h, slope = model.evaluate(state, readings)
    data, rng = model.jacobian(slope), np.random.default_rng(0)
    weight, rhs, damping = model.linear_problem(readings, h, np.zeros(model.exact.stop - model.exact.start), None)
    jacobian, residuals = model.matrix(data, model.metered.stop)[rows], np.empty((rows.size, _DRAWS))
    for draw in range(_DRAWS):
        rhs[:] = 0
        rhs[rows] = rng.normal(size=rows.size) / weight[rows]
        residuals[:, draw] = rhs[rows] - jacobian @ factorize(model.tree, data, weight, rhs, damping)[1]
    direction = residuals / np.linalg.norm(residuals, axis=1, keepdims=True) * np.sign(residuals[:, :1])
    # Sort on each coordinate in turn, splitting the groups wherever it jumps.
    group = np.zeros(rows.size, np.int64)
    for key in direction.T:
        order = np.lexsort((key, group))
        group[order] = np.cumsum((np.diff(key[order], prepend=-9) > _SAME) | (np.diff(group[order], prepend=-1) != 0))
    order = np.argsort(group, kind="stable")
    sets = np.split(rows[order], np.flatnonzero(np.diff(group[order])) + 1)
    return sorted((found for found in sets if found.size > 1), key=lambda found: found[0])
