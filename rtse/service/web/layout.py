"""What the page is told once of a site: its buses, branches and points, and where to draw them."""

from functools import lru_cache

import msgspec
import numpy as np

from rtse.arrays import jsonable
from rtse.estimation.measurements.places import find_place
from rtse.network.earthing import service_names, service_voltages
from rtse.network.geometry import bus_positions
from rtse.network.model import Element, Network, Role
from rtse.network.ratings import branch_ends
from rtse.network.zones import bus_edges
from rtse.pipeline.alarm_types import ALARM_TYPES
from rtse.service.history import QUALITIES, columns_of
from rtse.site import Site
from rtse.telemetry.points import Point, split_at

_STEPS = 100_000  # across the drawing: whole numbers are a third of the text


def edition(site: Site) -> str:
    """Changes with each reload, so that the page knows to draw anew."""
    return f"{site.loaded_at:.6f}"


def _kind(element: Element, is_switched: bool) -> str:
    if element.is_switch or is_switched or not element.closed.all():
        return "switch"
    return "line" if element.straight and not element.taps else "transformer"


def _branches(site: Site) -> dict[str, object]:
    network, ends, start = site.network, branch_ends(site.network), columns_of(site).branch_start
    elements = [network.elements[k] for k in ends.element[start].tolist()]
    switched = {split_at(point.at)[0] for point in site.points if point.kind == "status"}
    spanning, one, other = bus_edges(network)
    ratings = [e.rating if e.rating and not e.rating.is_default else None for e in elements]
    return {
        "branches": {
            "name": [element.name for element in elements],
            "kind": [_kind(element, element.name in switched) for element in elements],
            "is_whole": [network.balanced or int((~network.node_is_neutral[e.nodes[0]]).sum()) > 2 for e in elements],
            "rating": [own and f"{next(filter(None, own.values), 0):.4g} {own.unit}" for own in ratings],
            "start": np.append(start, ends.node.size),
        },
        "ends": {"node": ends.node, "terminal": network.conductors.terminal[ends.conductor] + 1},
        "spans": {"branch": np.searchsorted(ends.element[start], spanning), "one": one, "other": other},
    }


def _points(site: Site) -> dict[str, object]:
    network = site.network
    buses = {at: _bus_of(network, point) for at, point in {point.at: point for point in site.points}.items()}
    found = {name: [getattr(point, name) for point in site.points] for name in ("id", "kind", "at", "phase", "unit")}
    return {**found, "bus": [buses[point.at] for point in site.points], "order": [p.order for p in site.points]}


def _bus_of(network: Network, point: Point) -> int:
    return int(network.node_bus[max(find_place(network, point).nodes, default=0)])


@lru_cache(maxsize=8)
def layout(site: Site) -> bytes:
    network, xy, service = site.network, bus_positions(site.network), service_voltages(site.network)
    xy = np.rint((xy - xy.min(axis=0)) * _STEPS / max(np.ptp(xy, axis=0).max(), 1e-9)).astype(np.int64)
    injections = [e for e in network.elements if e.role != Role.BRANCH]
    found = {
        "edition": edition(site),
        "is_balanced": network.balanced,
        "columns": {name: own.stop - own.start for name, own in columns_of(site).slices.items()},
        "qualities": QUALITIES,
        "alarm_subjects": {kind: own.subject for kind, own in ALARM_TYPES.items()},
        "usual_limits_pu": [site.settings.alarms.vm_min_pu, site.settings.alarms.vm_max_pu],
        "max_loading": site.settings.alarms.max_loading,
        "buses": {"name": list(network.bus_names), "x": xy[:, 0], "y": xy[:, 1]}
        | {"low_pu": site.voltage_limits_pu[:, 0], "high_pu": site.voltage_limits_pu[:, 1]},
        "nodes": {"name": network.node_names, "bus": network.node_bus},
        "voltages": {"name": service_names(network), "bus": network.node_bus[service.one]}
        | {"base_kv": (network.bus_base_kv[network.node_bus[service.one]] * service.nominal_pu).round(5)},
        "injections": {
            "name": [element.name for element in injections],
            "bus": [int(network.node_bus[element.nodes.max()]) for element in injections],
            "is_source": [element.role == Role.SOURCE for element in injections],
        },
        "points": _points(site),
    }
    return msgspec.json.encode(jsonable(found | _branches(site)), enc_hook=float)
