"""pandapower's estimator on a MATPOWER case, for reference."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from pandapower.converter.pypower import from_ppc
from pandapower.estimation import estimate

import rtse
from benchmarks.speed.peer import TOLERANCE_PU
from rtse.arrays import Complexes
from rtse.network.readers.matpower.tables import read_case

_BASE_KV = 9  # its column


class Pandapower:
    def __init__(self, path: Path, points: list[rtse.Point]) -> None:
        case = read_case(path)
        bus = case.bus.values.copy()
        bus[:, _BASE_KV] = 100  # or a line between two levels would become an impedance, which takes no meter
        gen, branch = np.pad(case.gen.values, ((0, 0), (0, 11))), np.pad(case.branch.values, ((0, 0), (0, 2)))
        with warnings.catch_warnings(action="ignore"):
            net = self._net = from_ppc({"baseMVA": case.base_mva, "bus": bus, "gen": gen, "branch": branch})
        self._slack = int(np.flatnonzero(case.bus["type"] == 3)[0])
        branches, rows = net._from_ppc_lookups["branch"].to_numpy(), []
        for point in points:
            number, size = int(point.at.partition(".")[2].partition(":")[0]), 1 if point.kind == "v" else case.base_mva
            if point.at.startswith("bus."):  # where power counts as drawn
                place = "bus", number, None, size if point.kind == "v" else -size
            else:
                element, kind = branches[number - 1]
                place = kind, int(element), "from" if kind == "line" else "hv", size
            rows.append((point.id, point.kind, size * point.sigma, *place))
        columns = ["name", "measurement_type", "std_dev", "element_type", "element", "side", "scale"]
        net.measurement, self._start = pd.DataFrame(rows, columns=columns), "flat"

    def estimate(self, values: Complexes) -> Complexes:
        net = self._net
        net.measurement["value"] = values.real[: len(net.measurement)] * net.measurement["scale"]
        with warnings.catch_warnings(action="ignore"):
            if not estimate(net, init=self._start, tolerance=TOLERANCE_PU, zero_injection="no_inj_bus")["success"]:
                raise ArithmeticError("pandapower did not converge")
        net.res_bus, self._start = net.res_bus_est, "results"
        vm_pu, va_rad = net.res_bus["vm_pu"].to_numpy(), np.radians(net.res_bus["va_degree"].to_numpy())
        return vm_pu * np.exp(1j * (va_rad - va_rad[self._slack]))
