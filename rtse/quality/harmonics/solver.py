"""Harmonic load flow: every order in one sparse system, coupled through the Norton devices."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Complexes, Floats, Sparse
from rtse.flow.result import Solved
from rtse.flow.solvers import CurrentInjection
from rtse.lru import LruCache
from rtse.network.model import Network
from rtse.network.nodal import LEAK_PU
from rtse.numerics.fixed_point import anderson, by_changes
from rtse.numerics.sparse import diagonal, superlu
from rtse.quality.harmonics.circuits import Emitters, circuits
from rtse.quality.harmonics.devices import Devices
from rtse.quality.harmonics.study import DeviceModel

_TOLERANCE_PU, _MOST_STEPS = 1e-9, 200  # harmonics are small, so the tolerance is too


class NoSolutionError(ArithmeticError):
    pass


class Setting(NamedTuple):
    """What a range can vary."""

    emf: Complexes  # (order, conductor)
    counts: Floats  # by device leg
    generation: float = 1.0


class Phasors(NamedTuple):
    """In pu, with a row for each order."""

    voltage: Complexes  # by node
    current: Complexes  # by conductor; true of the branches'
    emitted: Complexes  # by emitter


class HarmonicFlow:
    """On the statuses, taps and DER outputs of a load flow without the Norton devices."""

    def __init__(self, network: Network, devices: Devices, base: Solved, model: DeviceModel) -> None:
        self.topology, self._devices, self._base = base.solver.topology, devices, base
        emitters = self.emitters = Emitters(self.topology, devices)
        self._circuits = circuits(network, self.topology, devices.orders.tolist(), emitters)
        self._matrix, self._voltage, self._injected, self._current = (
            sp.block_diag([getattr(circuit, name) for circuit in self._circuits], "csr")
            for name in ("matrix", "voltage", "injected", "current")
        )
        orders, legs = devices.current.shape
        self._ports: Sparse = sp.block_diag([emitters.device_across] * orders, "csr") @ self._voltage
        self._start = np.zeros(self._matrix.shape[0], complex)
        self._start[: self._circuits[0].matrix.shape[0]] = base.state[: self._circuits[0].matrix.shape[0]]
        y = devices.admittance * (1 if model == "coupled" else np.eye(orders)[:, :, None])
        row, column, leg = np.nonzero(y)
        self._y = sp.csr_array((y[row, column, leg], (row * legs + leg, column * legs + leg)), (orders * legs,) * 2)
        self._fixed = (devices.current * self.topology.live[devices.node]).ravel()
        if model == "current-source":  # what each draws from an undistorted voltage
            self._fixed, self._y = self._fixed + self._y @ (self._ports @ self._start), self._y * 0
        self._shares = np.zeros((orders, emitters.units.stop), complex)
        for k, owner in enumerate(emitters.owner[: emitters.units.stop].tolist()):
            for order, share in devices.spectra.get(owner, ()):
                self._shares[np.searchsorted(devices.orders, order), k] = share
        demands = [network.elements[owner].demand for owner in emitters.owner[: emitters.units.stop]]
        self._sense = np.array([-1 if demand and demand.kind != "load" else 1 for demand in demands])
        self._is_der = np.array([bool(e.demand and e.demand.kind != "load") for e in network.elements])
        self._factors: LruCache[bytes, Any] = LruCache(2)

    def solve(self, setting: Setting) -> Phasors:
        """One factorisation. Its solve is repeated only for what the fundamental drives: loads' laws and spectra."""
        emitters, orders, nodes = self.emitters, self._devices.orders, self.topology.live.size
        count, solver = np.tile(setting.counts, orders.size), self._base.solver
        powers = self._base.powers._replace(
            drawn_pu=self._base.powers.drawn_pu * np.where(self._is_der, setting.generation, 1)
        )
        try:
            coupled = self._matrix + self._ports.T @ diagonal(count) @ self._y @ self._ports
            factors = self._factors.get(count.tobytes(), lambda: superlu(coupled.tocsc(), definite=False))
        except RuntimeError:
            raise NoSolutionError("the devices' admittances make the circuit singular") from None
        emitted = np.zeros((orders.size, emitters.owner.size), complex)
        emitted[:, emitters.supplies] = setting.emf[:, emitters.supplied]
        emitted[:, emitters.devices] = (count * self._fixed).reshape(orders.size, -1)
        holding, solved = 0.0, by_changes(factors.solve)
        if not isinstance(solver, CurrentInjection):  # machines and loads stay the Norton circuits that they are now
            emitted[0, emitters.supplies], holding = 0, self._matrix @ self._start - LEAK_PU * self._start

        def following(x: Complexes) -> Complexes:
            loads, units = emitters.load_legs, emitters.unit_legs
            drawn = loads.currents(loads.across @ x[:nodes]), units.currents(units.across @ x[:nodes], powers.drawn_pu)
            own = np.concatenate(drawn) * self._sense
            emitted[:, : own.size] = (
                self._shares * np.abs(own) * np.exp(1j * np.outer(orders, np.angle(own))) * self._sense
            )
            rhs = self._injected @ emitted.ravel() + holding + LEAK_PU * (self._voltage.T @ (self._voltage @ x))
            if isinstance(solver, CurrentInjection):
                rhs[:nodes] += solver.injected(x[:nodes], powers) - LEAK_PU * x[:nodes]
            return solved(rhs)

        with np.errstate(all="ignore"):
            x, moved_pu, _ = anderson(following, self._start, slice(0, nodes), _TOLERANCE_PU, _MOST_STEPS)
            x = following(x)
        if moved_pu is not None and not moved_pu.max() < 100 * _TOLERANCE_PU:
            name = self.topology.network.node_names[int(moved_pu.argmax())]
            raise NoSolutionError(f"no solution was found with the devices, and node {name} was still moving")
        emitted[:, emitters.devices] += (count * (self._y @ (self._ports @ x))).reshape(orders.size, -1)
        return Phasors(
            (self._voltage @ x).reshape(orders.size, -1), (self._current @ x).reshape(orders.size, -1), emitted
        )
