"""The shared networks, and how an estimate is held against their truth."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

import rtse
from rtse.network.earthing import unearthed_buses
from rtse.telemetry.points import PHASORS
from rtse_sim.starter import starter_points
from rtse_sim.truth import open_grid

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
DATA = ROOT / "tests" / "data"

FILES = {
    **{f"ieee4-{name}": f"opendss/ieee4/4Bus-{name}-Bal.DSS" for name in ("YY", "DY", "YD", "GrdYD", "OYOD")},
    "ieee4-OYOD-unbalanced": "opendss/ieee4/4bus-OYOD-UnBal.dss",
    "ieee13": "opendss/ieee13/IEEE13Nodeckt.dss",
    "ieee34-1": "opendss/ieee34/ieee34Mod1.dss",
    "ieee34-2": "opendss/ieee34/ieee34Mod2.dss",
    "ieee37": "opendss/ieee37/ieee37.dss",
    "ieee123": "opendss/ieee123/IEEE123Master.dss",
    "ieee123-switches": "opendss/ieee123/IEEE123Switches.dss",
    "ckt7": "opendss/epri-ckt7/Master_ckt7.dss",
    "ieee8500": "opendss/ieee8500/Master.dss",
    "ieee8500-unbalanced": "opendss/ieee8500/Master-unbal.dss",
    **{name: f"matpower/{name}.m" for name in ("case14", "case118", "case300", "case1354pegase", "case9241pegase")},
}
# For the studies of a wrong model. The tests that run on each of FILES leave these out.
FEEDERS_WITH_HOUSES = {"epri-j1": "opendss/epri-j1/Master_withPV.dss", "european-lv": "opendss/european-lv/Master.dss"}

OURS = ["demo", "substation.dss", "four-wire.dss", "windings.dss", "out-of-service.dss", "traps.m"]


def shared(relative):
    if not (SHARED / relative).exists():
        pytest.skip(f"../shared/{relative} is absent")
    return SHARED / relative


def path_of(name):
    if name == "demo":
        return ROOT / "simulators" / "rtse_sim" / "demo" / "feeder.dss"
    files = FILES | FEEDERS_WITH_HOUSES
    return shared(f"networks/{files[name]}") if name in files else DATA / name


@cache
def network_of(name):
    return rtse.load_network(path_of(name))


def bench(name):
    """The network, a solver of its own to play with, and the starter points."""
    network, grid = network_of(name), open_grid(path_of(name))
    return network, grid, starter_points(network, grid)


def noisy(grid, points, rng):
    return grid.measure(points).noisy(np.array([point.kind in PHASORS for point in points]), rng)


def errors_pu(network, voltage, grid):
    """Each node's complex error; on an unearthed bus, that of its line-to-line voltage."""
    truth = grid.voltages()
    error = voltage - np.array([truth.get(name, 0) for name in network.node_names])
    for nodes, unearthed in zip(network.bus_nodes.values(), unearthed_buses(network), strict=True):
        if unearthed and len(nodes) > 1:
            error[nodes] = (error[nodes] - np.roll(error[nodes], 1)) / np.sqrt(3)
    return np.abs(error)


def copy_with(name, folder, *edits, more=""):
    """A variant of one of our own networks."""
    text = (DATA / name).read_text()
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    (folder / name).write_text(text + more)
    return folder / name


def index_of(points, word):
    """The one point whose id ends with this."""
    (found,) = [k for k, point in enumerate(points) if point.id.endswith(word)]
    return found


def case_snapshot(case, sources=("scada", "pmu")):
    """One of the published hybrid cases: its network, points and values."""
    snapshot = rtse.read_snapshot(shared(f"cases/{case}/measurements.csv"))
    kept = [k for k, point in enumerate(snapshot.points) if point.source in sources]
    return (
        rtse.load_network(shared(f"cases/{case}/network.m")),
        [snapshot.points[k] for k in kept],
        snapshot.values[kept],
    )
