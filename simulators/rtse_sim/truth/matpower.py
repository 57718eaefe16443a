"""Truth from PYPOWER's Newton load flow."""

import math
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from pypower.ppoption import ppoption
from pypower.runpf import runpf
from scipy.sparse.csgraph import connected_components

from rtse.arrays import Floats
from rtse.network.readers.matpower.tables import TAP_STEP_PU, read_case
from rtse.telemetry.points import Point, split_at
from rtse_sim.truth.grid import HIDDEN_KVAR_PER_KW, Grid, NoSolutionError, Port

# Columns of MATPOWER's tables.
_TYPE, _PD, _QD, _GS, _BS, _VM, _VA, _BASE_KV = 1, 2, 3, 4, 5, 7, 8, 9
_PG, _QG, _GEN_ON = 1, 2, 7
_R, _X, _B, _RATE_A, _RATIO, _SHIFT, _BRANCH_ON, _PF = 2, 3, 4, 5, 8, 9, 10, 13
_SLACK, _ISOLATED = 3, 4


class MatpowerGrid(Grid):
    """Only the slack bus's island is solved; a part cut off from it goes dark."""

    def __init__(self, path: Path) -> None:
        case = self._case = read_case(path)
        self.base_va, self.small_pu = case.base_mva * 1e6, case.small_pu
        self._bus = case.bus.values.copy()
        self._gen = np.pad(np.nan_to_num(case.gen.values, posinf=1e5, neginf=-1e5), ((0, 0), (0, 11)))
        self._branch = np.pad(case.branch.values, ((0, 0), (0, 2)))
        self._row = {str(int(number)): row for row, number in enumerate(case.bus["id"])}
        self._gen_bus, self._ends = self._rows(case.gen["bus"]), self._rows(self._branch[:, :2])
        self._link_ends = self._rows(case.dcline.values[:, :2])
        connection = case.dcline
        drawn = np.stack([connection["pf"] - 1j * connection["qf"], -connection["pt"] - 1j * connection["qt"]], axis=1)
        self._link_mva = drawn * (connection["status"] != 0)[:, None]
        self._on = {"load": np.ones(len(self._bus)), "shunt": np.ones(len(self._bus))}
        self._on |= {"gen": self._gen[:, _GEN_ON], "branch": self._branch[:, _BRANCH_ON]}
        self.movable = len(self._bus)
        self._factors = np.ones(self.movable)
        self._hidden_mva = np.zeros(len(self._bus), complex)
        self.solve()

    def _rows(self, numbers: Floats) -> np.ndarray:
        return np.array([self._row[str(int(n))] for n in numbers.ravel()], np.int64).reshape(numbers.shape)

    def _locate(self, at: str) -> tuple[str, int, int]:
        name, terminal = split_at(at)
        kind, _, key = name.partition(".")
        return kind, int(key) - 1 if kind in ("branch", "gen", "dcline") else self._row[key], (terminal or 1) - 1

    def scale_loads(self, factors: Floats) -> None:
        self._factors = factors.copy()

    def switch(self, at: str, closed: bool) -> None:
        kind, row, _ = self._locate(at)
        self._on[kind][row] = closed

    def set_tap(self, at: str, position: float) -> None:
        self._branch[self._locate(at)[1], _RATIO] = 1 + position * TAP_STEP_PU

    def line_types(self) -> dict[str, str]:
        """A case names no types, so a line's voltage level stands for one."""
        is_line = ~self._branch[:, [_RATIO, _SHIFT]].any(axis=1) & self._branch[:, [_R, _X]].any(axis=1)
        return {f"branch.{k + 1}": f"{self._bus[self._ends[k, 0], _BASE_KV]:g} kV" for k in np.flatnonzero(is_line)}

    def scale_line(self, name: str, r_factor: float, x_factor: float, charging_factor: float) -> None:
        self._branch[self._locate(name)[1], [_R, _X, _B]] *= r_factor, x_factor, charging_factor

    def fixed_transformers(self) -> list[str]:
        return [f"branch.{k + 1}" for k in np.flatnonzero(self._branch[:, _RATIO])]

    def scale_ratio(self, name: str, factor: float) -> None:
        self._branch[self._locate(name)[1], _RATIO] *= factor

    def add_magnetizing(self, name: str, percent: float) -> None:
        """As negative charging, which is inside the branch's flows. With no rating, the base power stands for one."""
        row = self._locate(name)[1]
        rating_mva = self._branch[row, _RATE_A]
        self._branch[row, _B] -= percent / 100 * (rating_mva / self._case.base_mva if 0 < rating_mva < math.inf else 1)

    def empty_buses(self) -> list[str]:
        empty = (self._case.bus["pd"] == 0) & (self._case.bus["qd"] == 0) & (self._voltage != 0)
        empty[self._gen_bus] = empty[self._link_ends] = empty[self._bus[:, _TYPE] == _SLACK] = False
        return [name for name, row in self._row.items() if empty[row]]

    def median_load_kw(self) -> float:
        load_mw = self._case.bus["pd"]
        return 1000 * float(np.median(load_mw[load_mw > 0])) if (load_mw > 0).any() else 0.0

    def add_load(self, bus: str, power_kw: float, rng: np.random.Generator) -> None:
        self._hidden_mva[self._row[bus]] += power_kw / 1000 * complex(1, HIDDEN_KVAR_PER_KW)

    def solve(self) -> None:
        case, bus, gen = self._case, self._bus.copy(), self._gen.copy()
        self._load_mva = (case.bus["pd"] + 1j * case.bus["qd"]) * self._factors * self._on["load"]
        self._load_mva += self._hidden_mva * self._factors.mean()
        demand = self._load_mva.copy()
        np.add.at(demand, self._link_ends, self._link_mva)
        bus[:, _PD], bus[:, _QD] = demand.real, demand.imag
        bus[:, [_GS, _BS]] *= self._on["shunt"][:, None]
        # The machines share the change in load, or the slack bus alone would have to carry it.
        gen[:, _PG] += (self._load_mva.real - case.bus["pd"]).sum() * gen[:, _PG] / (np.abs(gen[:, _PG]).sum() or 1)
        joined = self._ends[(self._on["branch"] != 0) & (bus[self._ends, _TYPE] != _ISOLATED).all(axis=1)]
        graph = sp.coo_array((np.ones(len(joined)), joined.T), (len(bus),) * 2)
        _, island = connected_components(graph, directed=False)
        slack = np.flatnonzero(bus[:, _TYPE] == _SLACK)
        live = np.isin(island, island[slack])
        bus[~live, _TYPE] = _ISOLATED
        given = {"version": "2", "baseMVA": case.base_mva, "bus": bus, "gen": gen, "branch": self._branch.copy()}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            solved, converged = runpf(given, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-9, PF_MAX_IT=30))
        if not converged:
            raise NoSolutionError("PYPOWER's load flow did not converge")
        bus = solved["bus"]
        self._bus[live, _VM : _VA + 1] = bus[live, _VM : _VA + 1]
        reference_deg = np.zeros(len(bus))
        reference_deg[island[slack[::-1]]] = bus[slack[::-1], _VA]
        self._voltage = live * bus[:, _VM] * np.exp(1j * np.radians(bus[:, _VA] - reference_deg[island]))
        flows = solved["branch"][:, _PF : _PF + 4]
        self._flow_mva = (flows[:, ::2] + 1j * flows[:, 1::2]) * live[self._ends]
        self._shunt_mva = (bus[:, _GS] - 1j * bus[:, _BS]) * np.abs(self._voltage) ** 2
        self._gen_mva = np.nan_to_num(solved["gen"][:, _PG] + 1j * solved["gen"][:, _QG]) * (self._on["gen"] > 0)
        self._net_mva = self._shunt_mva.copy()
        np.add.at(self._net_mva, self._ends, self._flow_mva)

    def voltages(self) -> dict[str, complex]:
        return dict(zip(self._row, self._voltage.tolist(), strict=True))

    def port(self, at: str) -> Port:
        kind, row, end = self._locate(at)
        if kind == "branch":
            bus, power_mva = self._ends[row, end], self._flow_mva[row, end]
        elif kind == "dcline":
            bus, power_mva = self._link_ends[row, end], self._link_mva[row, end]
        elif kind == "gen":
            bus, power_mva = self._gen_bus[row], -self._gen_mva[row]
        else:
            bus, power_mva = row, {"bus": self._net_mva, "load": self._load_mva, "shunt": self._shunt_mva}[kind][row]
        voltage, base_v = complex(self._voltage[bus]), 1000 * float(self._bus[bus, _BASE_KV]) or 1.0
        current = (complex(power_mva) * 1e6 / self.base_va / voltage).conjugate() if voltage else 0j
        return Port([1], [voltage], [current], base_v, self.base_va / (math.sqrt(3) * base_v))

    def position(self, point: Point) -> float:
        kind, row, _ = self._locate(point.at)
        if point.kind == "tap":
            return round(float(self._branch[row, _RATIO] - 1) / TAP_STEP_PU, 9)
        return float(self._on[kind][row] > 0) if kind in self._on else 1.0
