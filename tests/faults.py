"""Power-quality meters and faults for tests. The truth is OpenDSS's."""

import numpy as np

import rtse
from rtse.network.earthing import unearthed_buses
from rtse_sim.truth.faults import LineFault

DEMO_METERS = "sub t4 t7 n2 n6 s4 s8 works"


def pq_points(network, buses, kind="v_phasor", unit="pu"):
    """Between phases where the bus is unearthed."""
    points = []
    for bus in buses.split():
        unearthed = unearthed_buses(network)[network.bus_names.index(bus)]
        for phase in ("ab", "bc", "ca") if unearthed else [""] if network.balanced else "abc":
            points.append(rtse.Point(f"{bus}_{phase}", kind, f"bus.{bus}", phase, unit=unit, source="pq"))
    return points


def fault(line, kind, phases, ohms, position=0.5):
    return LineFault(f"line.{line}", kind, tuple("abc".index(phase) + 1 for phase in phases), ohms, position)


def node_voltages(network, grid):
    found = grid.voltages()
    return np.array([found.get(name, 0) for name in network.node_names])


def during(network, grid, points, *described):
    """The readings, and the nodes' voltages."""
    with grid.faulted(fault(*described)):
        return grid.measure(points).values, node_voltages(network, grid)
