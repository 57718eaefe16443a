"""The study's sites, and the scans of their fields."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

import rtse
from rtse.network.model import Role
from rtse.site import Site, SiteSettings
from rtse.telemetry.devices import DeviceSettings
from rtse.telemetry.points import DISCRETE
from rtse_sim.field import Field
from rtse_sim.reporting import Tick
from rtse_sim.scenario import DeviceReporting, Event, Scenario
from rtse_sim.starter import starter_points
from rtse_sim.truth import open_grid
from tests.networks import path_of

START_T = 1_797_750_000
_FILES = {"ieee123": "ieee123-switches"}
# Each is made and then undone. On the feeder: a section goes dark, a load is moved over a tie, and a capacitor trips.
_SWITCHINGS = {
    "case118": [
        ("open", "branch.37", 0, 1),
        ("open", "branch.184", 2, 3),
        ("open", "branch.8", 4, 5),
        ("open", "branch.97", 6, 7),
    ],
    "ieee123": [
        ("open", "line.sw5", 0, 1),
        ("close", "line.sw7", 2, 5),
        ("open", "line.sw3", 3, 4),
        ("open", "capacitor.c83", 6, 7),
    ],
}
_LAGS_S = {0: 4.0, 2: -5.0, 3: 5.0, 4: 5.0, 6: -3.0}  # of their statuses
_STAGGERED = DeviceReporting("scada/*", period_s=2, longest_period_s=10)
_BY_EXCEPTION = DeviceReporting("scada/*", "exception", 600, 0.01)
_LATE = DeviceReporting("scada/AMI*", "interval", 900, delay_s=1200)
REPORTING = {
    "staggered": (_STAGGERED,),
    "exception": (_BY_EXCEPTION,),
    "mixed": (_LATE, DeviceReporting("scada/*[13579]", "exception", 600, 0.01, heartbeat_s=10), _STAGGERED),
}


def _grid_points(network: rtse.Network) -> Iterator[rtse.Point]:
    """An RTU at each bus reads its voltage, and the power and status of its branches. Each load has a smart meter."""
    for bus in network.bus_names:
        yield rtse.Point(f"R{bus}_V", "v", f"bus.{bus}", unit="pu")
    for element in network.elements:
        buses = [network.bus_names[network.node_bus[node]] for node in element.nodes.ravel()]
        if element.name.startswith("load."):
            yield rtse.Point(f"AMI_{element.name}_p", "p", element.name, unit="MW")
        elif element.role == Role.BRANCH and len(buses) == 2 and element.name.startswith("branch."):
            yield rtse.Point(f"R{buses[0]}_{element.name}", "status", element.name)
            for end, bus in enumerate(buses, 1):
                for kind, unit in (("p", "MW"), ("q", "Mvar")):
                    yield rtse.Point(f"R{bus}_{element.name}:{end}_{kind}", kind, f"{element.name}:{end}", unit=unit)


def _feeder_points(network: rtse.Network, path: Path) -> Iterator[rtse.Point]:
    """The starter site's SCADA points. Each load has a smart meter too."""
    for point in starter_points(network, open_grid(path)):
        if point.source == "scada":
            yield replace(point, sigma=None)
            if point.at.startswith("load.") and point.kind == "p":
                yield replace(point, id=f"AMI_{point.id}", sigma=None)


@lru_cache(maxsize=4)
def _whole_site(network: str) -> Site:
    path = path_of(_FILES.get(network, network))
    model = rtse.load_network(path)
    points = list(_grid_points(model) if model.balanced else _feeder_points(model, path))
    exact = (grid := open_grid(path)).measure(points)
    grid.close()
    points = [p if p.kind in DISCRETE else replace(p, sigma=float(s)) for p, s in zip(points, exact.sigma, strict=True)]
    return Site(SiteSettings(network, network, network), path, model, tuple(points))


def site_for(network: str, reporting: str) -> Site:
    """Only in the mix are there smart meters; on the feeder they are then all that the loads have."""
    site = _whole_site(network)

    def is_kept(point: rtse.Point) -> bool:
        is_smart = point.id.startswith("AMI")
        return is_smart or not point.at.startswith("load.") if reporting == "mixed" else not is_smart

    declared = [table for table in REPORTING[reporting] if table.reporting != "scan"]
    devices = tuple(DeviceSettings(t.match, t.reporting, t.period_s, t.deadband) for t in declared)
    return replace(site, points=tuple(filter(is_kept, site.points))).with_settings(devices=devices)


def switching_times_s(duration_s: float) -> list[int]:
    return [round(duration_s * (k + 1) / 9) for k in range(8)]


@lru_cache(maxsize=2)
def scans_of(
    network: str, duration_s: float, switches: bool = True, scan_s: float = 1.0, ramp: float = 0.15
) -> list[Tick]:
    """Meters are biased by half a sigma, all loads rise by `ramp` an hour, and each wanders by 0.2% a second."""
    at_s = switching_times_s(duration_s)
    events = [
        Event(at_s[begin], action, target, at_s[end] - at_s[begin], status_lag_s=_LAGS_S[begin])
        for action, target, begin, end in (_SWITCHINGS[network] if switches else ())
    ]
    step = 0.002 * np.sqrt(scan_s)
    scenario = Scenario(1, scan_s, 1 / scan_s, load_step=step, load_ramp=ramp, bias_sigmas=0.5, event=tuple(events))
    return list(Field(_whole_site(network), scenario).scans(START_T, duration_s))
