"""Sorting windows into groups of one topology and like loading, whose means the joint estimate is made from.

A mean of many windows has little noise, so the lines' errors are not confused with the noise in their currents. And
the joint problem is the same size for a year as for a day.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools, Floats, Ints
from rtse.calibration.archive import Archive
from rtse.estimation.measurements.kernels import ALONG
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.measurements.model import MeasurementModel
from rtse.estimation.options import Options
from rtse.estimation.priors.kinds import Kind
from rtse.estimation.priors.parameters import parameters_of
from rtse.network.topology import Topology

_WORK, _FEWEST_GROUPS, _MOST_GROUPS = 6e8, 6, 24  # the first, in multiplications, is about a second a solve
_FEATURES = 48  # random projections of a window's readings, which keep the distances between windows well enough
_FARTHEST = 3.0  # standard deviations: a spike must not make a group of its own
_VARYING_SHARE = 0.25  # of the flows: the variation of the readings is that which this many reach
_FEWEST_READINGS = 0.5  # of the usual number: a window with fewer is the edge of an outage


class Survey(NamedTuple):
    """The first three have an entry a window."""

    features: Floats
    topology: Ints  # the same number for the windows with the same switch statuses
    is_usable: Bools
    variation: float  # the standard deviation of the flows over time, in their meters' sigmas


def shunt_statuses(meters: Meters) -> dict[int, int]:
    """The parameter of each shunt that a status point switches as a whole, by that point's slot."""
    parameters, wires = parameters_of(meters), meters.network.conductors
    of_element = {int(parameters.element[k]): k for k in np.flatnonzero(parameters.class_of == Kind.SHUNT).tolist()}
    return {
        control.slot: of_element[control.element]
        for control in meters.switching.controls
        if control.slot is not None
        and control.element in of_element
        and len(control.closes) >= len(wires.of(control.element, 0))
    }


def survey_windows(archive: Archive, meters: Meters) -> Survey:
    every, scales, switching = np.arange(archive.t.size), meters.scales, meters.switching
    is_phasor = meters.kind[scales.row[:-1]] == ALONG
    flows = np.ones(is_phasor.size, bool) if meters.is_voltage.all() else ~meters.is_voltage

    def sizes_pu(values: np.ndarray) -> Floats:
        readings = values[:, scales.point]
        return (np.where(is_phasor, np.abs(readings), readings.real) * scales.to_pu)[:, flows]  # type: ignore[no-any-return]

    # The spread is a mean absolute deviation, which one wild value does not swamp as it would a variance.
    count, total, spread = np.zeros((3, np.count_nonzero(flows)))
    for sizes in map(sizes_pu, archive.in_batches(every)):
        count, total = count + (~np.isnan(sizes)).sum(axis=0), total + np.nansum(sizes, axis=0)
    mean = total / np.maximum(count, 1)
    for sizes in map(sizes_pu, archive.in_batches(every)):
        spread += np.nansum(np.abs(sizes - mean), axis=0) * np.sqrt(np.pi / 2) / np.maximum(count, 1)
    sigma_pu = np.maximum(scales.sigma_pu[flows], scales.sigma_share[flows] * np.abs(mean))
    # A reading counts by how far it moves beyond its noise, but the largest flows do not drown the others.
    weight = np.log1p(spread / sigma_pu) / np.maximum(spread, sigma_pu)
    projection = np.random.default_rng(0).normal(size=(mean.size, _FEATURES)) * weight[:, None]

    shunts = shunt_statuses(meters)
    switches = [k for k, control in enumerate(switching.controls) if control.winding is None and k not in shunts]
    features, topology, readings, numbers = [], list[int](), [], dict[bytes, int]()
    for values in archive.in_batches(every):
        departure = np.clip(sizes_pu(values) - mean, -_FARTHEST * spread, _FARTHEST * spread)
        features.append((np.nan_to_num(departure) @ projection).astype(np.float32))
        readings.append((~np.isnan(values[:, scales.point])).sum(axis=1))
        statuses = values.real[:, switching.point[switches]]
        closed = np.where(np.isin(statuses, (0, 1)), statuses, switching.standing[switches]) > 0
        topology += [numbers.setdefault(row.tobytes(), len(numbers)) for row in closed]
    read = np.concatenate(readings)
    variation = np.quantile((spread / sigma_pu)[count > 0], 1 - _VARYING_SHARE) if count.any() else 0.0
    return Survey(np.vstack(features), np.array(topology), read >= _FEWEST_READINGS * np.median(read), float(variation))


def affordable_groups(meters: Meters, options: Options) -> int:
    """A front of the joint factor is one window's, times the number of groups in both its width and its height."""
    tree = MeasurementModel(meters, Topology(meters.network), options).tree
    work = float(tree.own @ np.diff(tree.col_ptr) ** 2)
    return int(np.clip((_WORK / work) ** (1 / 3), _FEWEST_GROUPS, _MOST_GROUPS))


def _scatter(features: Floats) -> float:
    return float(np.square(features - features.mean(axis=0)).sum())


def grouped(survey: Survey, windows: Ints, most: int) -> list[Ints]:
    """The commonest topologies each get a group. Then the most scattered is halved along its main axis, and so on."""
    by_topology = defaultdict(list)
    for window in windows.tolist():
        by_topology[survey.topology[window]].append(window)
    groups = [np.array(own) for own in sorted(by_topology.values(), key=len, reverse=True)[:most]]
    scatter = [_scatter(survey.features[group]) for group in groups]
    while len(groups) < most and max(scatter) > 0:
        group = groups.pop(k := int(np.argmax(scatter)))
        features = survey.features[group] - survey.features[group].mean(axis=0)
        halves = np.array_split(group[np.argsort(features @ np.linalg.eigh(features.T @ features)[1][:, -1])], 2)
        groups += map(np.sort, halves)
        scatter = [*scatter[:k], *scatter[k + 1 :], *(_scatter(survey.features[half]) for half in halves)]
    return sorted(groups, key=len, reverse=True)
