"""A repeated load flow on IEEE 8500 beside OpenDSS, turn about and to the same tolerance."""

import time

import numpy as np

import rtse
from benchmarks.tables import Rows
from rtse_sim.truth.opendss import OpenDssGrid
from tests.networks import network_of, path_of

_SOLVES = 100


def rows() -> Rows:
    """All loads move together, by OpenDSS's load multiplier, which spares it the building of its matrix."""
    yield "Controls", "Tolerance, pu", "rtse, ms", "OpenDSS, ms", "Ratio", "Furthest apart, pu"
    network = network_of("ieee8500")
    for controls, tolerance_pu in ((False, 1e-4), (False, 1e-6), (True, 1e-6)):
        grid, ours = (
            OpenDssGrid(path_of("ieee8500")),
            rtse.LoadFlow(network, controls=controls, tolerance_pu=tolerance_pu),
        )
        solution, taken_s, apart_pu = grid.circuit.Solution, np.zeros(2), 0.0
        solution.Tolerance, solution.ControlMode = tolerance_pu, 0 if controls else -1
        grid._engine.Text.Command = "batchedit load..* status=variable"  # or the multiplier would pass some over
        ours.solve(), solution.SolveSnap()
        for load in np.exp(np.cumsum(0.01 * np.random.default_rng(1).normal(size=_SOLVES))).tolist():
            solution.LoadMult, marks = load, [time.perf_counter()]
            vm_pu = ours.solve(load=load).vm_pu
            marks.append(time.perf_counter())
            solution.SolveSnap()
            taken_s += np.diff([*marks, time.perf_counter()])
            apart_pu = np.maximum(apart_pu, np.abs(vm_pu - grid.circuit.AllBusVmagPu).max())
        times = (f"{1000 * seconds / _SOLVES:.1f}" for seconds in taken_s)
        yield (
            "acting" if controls else "held",
            f"{tolerance_pu:g}",
            *times,
            f"{taken_s[1] / taken_s[0]:.1f}",
            f"{apart_pu:.0e}",
        )
