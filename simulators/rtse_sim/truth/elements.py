"""Truth for PSS/E, CGMES and pandapower models: PYPOWER's Newton method, on the elements that the reader gives."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption
from scipy.sparse.csgraph import connected_components

from rtse.arrays import Bools, Complexes, Floats, Ints, Sparse
from rtse.network.readers import load_network
from rtse.telemetry.points import Point, split_at
from rtse_sim.truth.grid import HIDDEN_KVAR_PER_KW, Grid, NoSolutionError, Port

_SWITCH_DROP_PU = (
    1e-7  # across a switch that carries a tenth of all power; with less, the mismatch is lost in round-off
)
_MOST_ROUNDS = 60  # of reactive limits and of loads that follow their voltage


def _parts(count: int, pairs: Ints) -> Ints:
    return connected_components(sp.coo_array((np.ones(len(pairs)), pairs.T), (count, count)), directed=False)[1]  # type: ignore[no-any-return]


class ElementGrid(Grid):
    """An open end is a node of its own. A machine holds its own bus, at the stored voltage if that is solved."""

    def __init__(self, path: Path) -> None:
        network = self._network = load_network(path)
        self.base_va, self.small_pu, self._elements = network.base_mva * 1e6, network.small_pu, network.elements
        self._first, self._node = network.conductors.first, network.conductors.node
        self._switch_z_pu = _SWITCH_DROP_PU / max(1, np.abs(network.conductors.drawn_pu).sum() / 10)
        self._closed = network.conductors.closed.copy()
        self._branches = [k for k, element in enumerate(self._elements) if element.y_pu is not None]
        self._injections = np.setdiff1d(np.arange(len(self._elements)), self._branches)
        self._y_pu = {k: self._primitive(self._elements[k]) for k in self._branches}
        self._taps: dict[tuple[int, int], float] = {}
        self._moving = np.array([k for k, element in enumerate(self._elements) if element.demand], np.int64)
        self.movable, self._factors = self._moving.size, np.ones(self._moving.size)
        self._hidden_pu = np.zeros(len(network.bus_names), complex)
        self._bus = {name: k for k, name in enumerate(network.bus_names)}
        assert network.node_va_deg is not None
        assert network.node_is_solved is not None
        self._stored = network.node_vm_pu * np.exp(1j * np.radians(network.node_va_deg))
        self._last = self._stored.copy()
        # A flat start is no solution.
        self._is_solved = network.node_is_solved & (np.unique(network.node_va_deg[network.node_is_solved]).size > 1)
        self.solve()

    def _primitive(self, element: Any) -> Complexes:
        if not element.series:
            return np.array(element.y_pu)
        ends, z_pu = element.series.incidence, element.series.z_pu[0, 0]
        return element.y_pu + ends.conj().T @ ends / max(z_pu, 1j * self._switch_z_pu, key=abs)  # type: ignore[no-any-return]

    def _locate(self, at: str) -> tuple[int, int | None]:
        name, terminal = (at, None) if at in self._network.element_index else split_at(at)
        return self._network.element_index[name], terminal and terminal - 1

    def scale_loads(self, factors: Floats) -> None:
        self._factors = factors.copy()

    def _conductors(self, at: str) -> range:
        return self._network.conductors.of(*self._locate(at))

    def switch(self, at: str, closed: bool) -> None:
        self._closed[self._conductors(at)] = closed

    def _changer(self, at: str) -> tuple[tuple[int, int], Any]:
        k, terminal = self._locate(at)
        terminal = next(iter(self._elements[k].taps)) if terminal is None else terminal
        return (k, terminal), self._elements[k].taps[terminal]

    def _turn(self, k: int, terminal: int, factor: float) -> None:
        self._y_pu[k][terminal] /= factor
        self._y_pu[k][:, terminal] /= factor

    def set_tap(self, at: str, position: float) -> None:
        winding, changer = self._changer(at)
        if changer.shunt_pu:
            self._y_pu[winding[0]][:] = changer.admittance_pu(position)
        else:
            self._turn(*winding, changer.ratio(position) / changer.ratio(self._taps.get(winding, changer.position)))
        self._taps[winding] = position

    def position(self, point: Point) -> float:
        if point.kind == "status":
            return float(self._closed[self._conductors(point.at)].all())
        winding, changer = self._changer(point.at)
        return float(self._taps.get(winding, changer.position))

    def _of_classes(self, *classes: str) -> list[Any]:
        return [e for e in self._elements if e.name.partition(".")[0] in classes and not e.series and e.nodes.size == 2]

    def line_types(self) -> dict[str, str]:
        """A line's voltage level stands for its type."""
        return {e.name: f"{self._network.bus_base_kv[e.nodes[0, 0]]:g} kV" for e in self._of_classes("line")}

    def scale_line(self, name: str, r_factor: float, x_factor: float, charging_factor: float) -> None:
        y_pu = self._y_pu[self._locate(name)[0]]
        z_pu, ends = -1 / y_pu[0, 1], np.array([[1, -1], [-1, 1]])
        y_pu[:] = (y_pu - ends / z_pu) * charging_factor + ends / complex(z_pu.real * r_factor, z_pu.imag * x_factor)

    def fixed_transformers(self) -> list[str]:
        return [element.name for element in self._of_classes("transformer", "trafo", "trafo3w")]

    def scale_ratio(self, name: str, factor: float) -> None:
        self._turn(self._locate(name)[0], 0, factor)

    def add_magnetizing(self, name: str, percent: float) -> None:
        """With no rating, a leakage of 10% gives it one."""
        k = self._locate(name)[0]
        rating, base_kv = self._elements[k].rating, self._network.bus_base_kv[self._node[self._first[k]]]
        rated_va = math.sqrt(3) * 1000 * base_kv * rating.values[0] if rating else 0
        self._y_pu[k][0, 0] -= 1j * percent / 100 * (rated_va / self.base_va or 0.1 * abs(self._y_pu[k][0, 0]))

    def empty_buses(self) -> list[str]:
        empty = self._voltage[: len(self._bus)] != 0
        empty[self._node[self._first[self._injections]]] = False
        return [name for name, bus in self._bus.items() if empty[bus]]

    def median_load_kw(self) -> float:
        load_pu = [e.demand.nominal_pu.real for e in self._elements if e.demand and e.demand.nominal_pu.real > 0]
        return float(np.median(load_pu or [0])) * self.base_va / 1000

    def add_load(self, bus: str, power_kw: float, rng: np.random.Generator) -> None:
        self._hidden_pu[self._bus[bus]] += 1000 * power_kw / self.base_va * complex(1, HIDDEN_KVAR_PER_KW)

    def solve(self) -> None:
        buses, count = len(self._bus), len(self._bus) + self._node.size
        self._at: Ints = np.where(self._closed, self._node, buses + np.arange(self._node.size))
        blocks = [self._y_pu.get(k, np.zeros((1, 1))) for k in range(len(self._elements))]
        y_pu = sp.csr_array(sp.block_diag(blocks))
        landing = sp.csr_array((np.ones(self._at.size), (np.arange(self._at.size), self._at)), (self._at.size, count))
        spans = np.array([self._first[k] for k in self._branches if self._elements[k].nodes.size == 2], np.int64)
        ends = np.column_stack([self._at[spans], self._at[spans + 1]])
        is_switch = np.abs(y_pu.diagonal(1)[spans]) > 0.5 / self._switch_z_pu
        island, joined = _parts(count, ends), _parts(count, ends[is_switch])
        on = self._injections[self._closed[self._first[self._injections]]].tolist()
        sources = [k for k in on if self._elements[k].role.name == "SOURCE"]
        leaders = {int(island[self._at[self._first[k]]]): k for k in reversed(sources)}
        live = np.isin(island, list(leaders))
        on = [k for k in on if live[self._at[self._first[k]]]]
        voltage = self._settle(landing.T @ y_pu @ landing, live, on, set(leaders.values()), joined)
        self._last = np.where(live, voltage, np.append(self._stored, np.ones(self._node.size)))[:buses]
        turn = np.ones(count, complex)
        turn[list(leaders)] = np.exp(-1j * np.angle(voltage[self._at[self._first[list(leaders.values())]]]))
        self._voltage: Complexes = voltage * turn[island]
        self._power_pu += self._voltage[self._at] * (y_pu @ self._voltage[self._at]).conj()

    def _scheduled(self, on: list[int]) -> Complexes:
        """What each would draw at 1 pu. The machines share the change in load, or the slack would carry it alone."""
        nominal_pu = self._network.conductors.drawn_pu[self._first[on]]
        factors = np.ones(len(self._elements))
        factors[self._moving] = self._factors
        drawn_pu = nominal_pu * factors[on]
        output_pu = np.abs(nominal_pu.real) * [self._elements[k].role.name == "SOURCE" for k in on]
        return drawn_pu - (drawn_pu - nominal_pu).real.sum() * output_pu / (output_pu.sum() or 1)  # type: ignore[no-any-return]

    def _settle(self, y_pu: Sparse, live: Bools, on: list[int], leaders: set[int], joined: Ints) -> Complexes:
        """The voltages. What the injections draw is left in `_power_pu`."""
        elements, conductor = [self._elements[k] for k in on], self._first[on]
        node, nominal_pu = self._at[conductor], self._scheduled(on)
        is_slack = np.array(
            [k in leaders or bool(e.holds and e.holds.is_slack) for k, e in zip(on, elements, strict=True)], bool
        )
        holding = is_slack | np.array([e.holds is not None for e in elements], bool)
        limits_pu = np.reshape([e.holds[2:4] if e.holds else (-np.inf, np.inf) for e in elements], (-1, 2))
        voltage: Complexes = np.append(self._last, self._last[self._node])
        held_pu = np.abs(self._stored)[node]
        for j, element in enumerate(elements):
            held_pu[j] = (
                element.holds.vm_pu
                if element.holds and element.holds.node is None and not self._is_solved[node[j]]
                else held_pu[j]
            )
        laws = np.reshape([(e.demand and e.demand.law) or np.zeros(9) for e in elements], (-1, 9)).T
        extra_pu = np.append(
            self._hidden_pu * self._factors.mean() if self.movable else self._hidden_pu, 0 * self._node
        )
        tolerance_pu = max(1e-9, 1e-14 * abs(y_pu).max())
        for _ in range(_MOST_ROUNDS):
            # Of the machines that closed switches join, one node holds the voltage. The others keep their schedule.
            order = np.flatnonzero(holding)[np.argsort(~is_slack[holding], kind="stable")]
            acting = order[np.unique(joined[node[order]], return_index=True)[1]]
            for j in acting.tolist():
                voltage[joined == joined[node[j]]] = held_pu[j] * np.exp(1j * np.angle(voltage[node[j]]))
            vm_pu = np.abs(voltage[node])
            p, q = (
                (1 - z - i) * vm_pu**own + i * vm_pu + z * vm_pu**2 for own, z, i in (laws[[1, 5, 7]], laws[[2, 6, 8]])
            )
            drawn_pu, total_pu = nominal_pu.real * p + 1j * nominal_pu.imag * q, extra_pu.copy()
            np.add.at(total_pu, node, drawn_pu)
            voltage = _newton(y_pu, -total_pu, voltage, live, node[acting], is_slack[acting], tolerance_pu)
            excess_pu = (voltage * (y_pu @ voltage).conj() + total_pu)[node[acting]]
            drawn_pu[acting] -= excess_pu
            output_pu = -drawn_pu.imag[acting]
            within_pu = np.clip(output_pu, *limits_pu[acting].T)
            limited = (within_pu != output_pu) & ~is_slack[acting] & self._network.controls.q_limits
            holding[acting[limited]], nominal_pu.imag[acting[limited]] = False, -within_pu[limited]
            if not limited.any() and np.abs(np.abs(voltage[node]) - vm_pu)[laws.any(axis=0)].max(initial=0) < 1e-5:
                break
        self._power_pu: Complexes = np.zeros(self._node.size, complex)
        self._power_pu[conductor] = drawn_pu
        self._net_pu = voltage * (y_pu @ voltage).conj()
        return voltage

    def voltages(self) -> dict[str, complex]:
        return dict(zip(self._bus, self._voltage.tolist(), strict=False))

    def port(self, at: str) -> Port:
        if at.startswith("bus."):
            bus = self._bus[at[4:]]
            power_pu = complex(self._net_pu[bus])
        else:
            conductor = self._conductors(at)[0]
            bus, power_pu = int(self._node[conductor]), complex(self._power_pu[conductor] * self._closed[conductor])
        voltage, base_v = complex(self._voltage[bus]), 1000 * float(self._network.bus_base_kv[bus]) or 1.0
        current = (power_pu / voltage).conjugate() if voltage else 0j
        return Port([1], [voltage], [current], base_v, self.base_va / (math.sqrt(3) * base_v))


def _newton(
    y_pu: Sparse, given_pu: Complexes, start: Complexes, live: Bools, held: Ints, is_slack: Bools, tolerance_pu: float
) -> Complexes:
    place, voltage = np.cumsum(live) - 1, np.zeros(live.size, complex)
    kinds = place[held[is_slack]], place[held[~is_slack]], place[np.setdiff1d(np.flatnonzero(live), held)]
    options = ppoption(VERBOSE=0, PF_TOL=tolerance_pu, PF_MAX_IT=30)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found, converged, _ = newtonpf(sp.csr_matrix(y_pu[live][:, live]), given_pu[live], start[live], *kinds, options)
    if not converged:
        raise NoSolutionError("PYPOWER's load flow did not converge")
    voltage[live] = found
    return voltage
