"""What the live page is given to draw."""

import time
from functools import lru_cache
from typing import Any

import numpy as np

from rtse.arrays import jsonable
from rtse.estimation.measurements.places import find_place
from rtse.estimation.result import solved_topology
from rtse.network.earthing import service_voltages
from rtse.network.geometry import bus_positions, distances
from rtse.network.model import Role
from rtse.network.topology import Topology
from rtse.network.zones import bus_edges
from rtse.pipeline.steady_state import Outcome
from rtse.service.runner import SiteRunner
from rtse.site import Site
from rtse.telemetry.points import split_at

_MOST_SUSPECTS = 50  # more marks would hide the network
_distances = lru_cache(maxsize=8)(distances)


def _edition(site: Site) -> str:
    """Changes with each reload, so that the page knows to draw anew."""
    return f"{site.loaded_at:.6f}"


@lru_cache(maxsize=8)
def layout(site: Site) -> dict[str, Any]:
    network, spans = site.network, bus_edges(site.network)
    switched = {split_at(point.at)[0] for point in site.points if point.kind == "status"}
    kinds = [
        "switch"
        if e.is_switch or e.name in switched or not e.closed.all()
        else "line"
        if e.straight and not e.taps
        else "transformer"
        for e in network.elements
    ]
    one, limits = service_voltages(network).one, site.settings.alarms
    phases = [int(np.count_nonzero(~network.node_is_neutral[e.nodes[0]])) for e in network.elements]
    return {
        "edition": _edition(site),
        "limits_pu": [limits.vm_min_pu, limits.vm_max_pu],
        "buses": {"name": list(network.bus_names), "xy": bus_positions(network).tolist()},
        "sources": sorted({int(network.node_bus[e.nodes.max()]) for e in network.elements if e.role == Role.SOURCE}),
        "spans": [
            [network.elements[k].name, kinds[k], a, b, network.balanced or phases[k] > 2]
            for k, a, b in zip(*(column.tolist() for column in spans), strict=True)
        ],
        "voltages": {
            "bus": network.node_bus[one].tolist(),
            "phase": (network.node_number[one] * (not network.balanced)).tolist(),
        },
    }


def state(site: Site, outcome: Outcome) -> dict[str, Any]:
    """The voltages are the customers', in the order of the layout's."""
    network, result, one = site.network, outcome.result, service_voltages(site.network).one
    topology: Topology = solved_topology(result)
    distance, unit = _distances(topology)
    named = {bad.id: bad for bad in result.bad_data[:_MOST_SUSPECTS]}
    places = {point.id: find_place(network, point).nodes for point in site.points if point.id in named}
    return {
        "t": outcome.window.t,
        "status": result.status,
        "vm_pu": jsonable(np.where(topology.live[one], outcome.service_vm_pu, 0).round(4)),
        "sigma_pu": jsonable(result.vm_sigma_pu[one].round(4)),
        "dead": len(result.topology.deenergized),
        "pseudo": int(result.pseudo.sum()),
        "settling": result.settling,
        "distance": jsonable(distance.round(3)),
        "distance_unit": unit,
        "open": result.topology.open,
        "suspects": [{"id": name, "bus": int(network.node_bus[nodes[0]])} for name, nodes in places.items() if nodes],
        "chi2": jsonable({"value": result.chi2.value, "threshold": result.chi2.threshold}),
        "losses_kw": jsonable(outcome.losses_kw),
    }


def condition(runner: SiteRunner) -> dict[str, Any]:
    """Ages are measured here, since a browser's clock may be wrong."""
    now, workers, window = time.monotonic(), runner.workers, runner.site.settings.window
    event_stage = workers.pipeline.event_stage
    shown = "t", "category", "status", "ongoing", "duration_s", "phases", "residual_pu", "fault", "itic"
    return {
        "edition": _edition(runner.site),
        "connected": runner.connection.connected,
        "estimate_age_s": now - workers.latest_at,
        "estimate_late_s": max(3 * window.seconds, 3) + (window.wait_s or 0),
        "frame_age_s": jsonable(now - runner.heard_at),
        "frame_late_s": runner.intake.aligner.devices.patience_s(),
        "alarms": workers.alarms,
        "event": event_stage.latest and {key: event_stage.latest[key] for key in shown},
        "fault": event_stage.latest_fault and {key: event_stage.latest_fault[key] for key in shown},
    }
