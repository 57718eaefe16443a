"""Newton's load flow of a balanced network, in polar form."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Complexes, Floats, Ints
from rtse.flow.solvers import Powers, Solution
from rtse.flow.voltage_control import Machines
from rtse.network.loads import UnitLegs
from rtse.network.model import Role
from rtse.network.start import cold_state
from rtse.network.topology import Topology
from rtse.numerics.sparse import components, selection, superlu

_MOST_STEPS = 25  # ends a load flow that has no solution
_MOST_RELEASES = 3  # of one machine from its limits: ends those that hunt
_SUSPECT_PU = 0.8  # below this, a poor start may have led to a low-voltage solution
_LEAST_Z_PU = 1e-8  # so that a switch's admittance is finite


class _Drawn(NamedTuple):
    """A sum of terms, each a power at one node times a power of that node's voltage."""

    node: Ints
    power_pu: Complexes
    exponent: Floats

    def at(self, vm_pu: Floats) -> tuple[Complexes, Complexes]:
        """By node: the power, and its slope."""
        own_pu = np.where(vm_pu[self.node] > 0, vm_pu[self.node], 1)
        terms, total = self.power_pu * own_pu**self.exponent, np.zeros((2, vm_pu.size), complex)
        np.add.at(total[0], self.node, terms)
        np.add.at(total[1], self.node, terms * self.exponent / own_pu)
        return total[0], total[1]

    def plus(self, node: Ints, power_pu: np.ndarray, exponent: Floats | float) -> "_Drawn":
        exponents = np.append(self.exponent, np.broadcast_to(exponent, node.shape))
        return _Drawn(np.append(self.node, node), np.append(self.power_pu, power_pu), exponents)


class Newton:
    """With `q_limits`, a machine that reaches a reactive limit stays there and lets its voltage go."""

    def __init__(self, topology: Topology, q_limits: bool = False) -> None:
        self.topology, self.units, self.q_limits = topology, UnitLegs(topology), q_limits
        network, wires, landing = topology.network, topology.network.conductors, topology.landing
        z_pu, ends = wires.series_z_pu.diagonal(), wires.series_incidence @ landing
        self._is_ideal = topology.series_on & (np.abs(z_pu) < _LEAST_Z_PU)
        y_series = topology.series_on / np.where(np.abs(z_pu) < _LEAST_Z_PU, 1j * _LEAST_Z_PU, z_pu)
        self._through, self._back = sp.diags_array(y_series) @ ends, ends.conj().T
        self._y_branch = landing.T @ topology.y_branch_pu @ landing
        self._y = sp.csr_array(self._y_branch + self._back @ self._through)
        first = wires.first[wires.series_element[self._is_ideal & (ends.sum(axis=1) == 0)]]
        self._bus = components(topology.live.size, wires.node[first], wires.node[first + 1])
        self.machines = Machines(topology, self._bus)
        self._injecting = np.flatnonzero(topology.carrying & (wires.role != Role.BRANCH))
        demands = [network.elements[k].demand for k in wires.element[self._injecting].tolist()]
        laws = {k: own.law for k, own in enumerate(demands) if own and own.law}
        self._varying, self._laws = np.array(list(laws), np.int64), np.reshape(list(laws.values()), (-1, 9))

    @cached_property
    def _local_machines(self) -> Machines:
        return Machines(self.topology, self._bus, remote=False)

    def _drawn(self, powers: Powers) -> _Drawn:
        """All but the reactive power of the machines that hold a voltage."""
        wires, varying = self.topology.network.conductors, self._varying
        # The two ends of a DC link differ, so the change from nominal is shared out, not the whole.
        nominal = np.add.reduceat(wires.drawn_pu, wires.first[:-1])
        power_pu = wires.drawn_pu + (powers.drawn_pu * powers.load - nominal)[wires.element]
        power_pu.imag[self.machines.conductor] = 0
        node, power_pu = wires.node[self._injecting], power_pu[self._injecting]
        drawn = _Drawn(np.delete(node, varying), np.delete(power_pu, varying), np.zeros(node.size - varying.size))
        _, *exponents, _, _, p_impedance, q_impedance, p_current, q_current = self._laws.T
        parts = (
            (power_pu[varying].real, exponents[0], p_impedance, p_current),
            (1j * power_pu[varying].imag, exponents[1], q_impedance, q_current),
        )
        for part, exponent, impedance, current in parts:
            for share, own in ((1 - impedance - current, exponent), (current, 1.0), (impedance, 2.0)):
                drawn = drawn.plus(node[varying], part * share, own)
        return drawn

    def reactive_pu(self, x: Complexes, powers: Powers) -> Floats:
        """What the `machines` give in this solution."""
        return self._needed_pu(x, self._drawn(powers))

    def _needed_pu(self, x: Complexes, drawn: _Drawn) -> Floats:
        voltage, in_switches = np.split(x[: sum(self._back.shape)], [self._bus.size])
        current = self._y_branch @ voltage + self._back @ in_switches
        return (voltage * current.conj() + drawn.at(np.abs(voltage))[0]).imag[self.machines.node]  # type: ignore[no-any-return]

    def solve(self, start: Complexes | None, powers: Powers, tolerance_pu: float) -> Solution:
        """From the last solution, or the case's own; and failing that, from a DC load flow.

        If neither converges, the machines that hold a remote bus hold their own instead.
        """
        found = self._from_either(start, self._drawn(powers), self.machines, tolerance_pu)
        if found.worst is not None and self.machines.has_remote:
            local = self._from_either(start, self._drawn(powers), self._local_machines, tolerance_pu)
            return found if local.worst is not None else local
        return found

    def _from_either(self, start: Complexes | None, drawn: _Drawn, machines: Machines, tolerance_pu: float) -> Solution:
        topology, network = self.topology, self.topology.network
        nodes = topology.live.size
        assert network.node_va_deg is not None
        stored = np.where(network.node_vm_pu > 0, network.node_vm_pu, 1) * np.exp(1j * np.radians(network.node_va_deg))

        def lowest_pu(found: Solution) -> float:
            return float(np.abs(found.x[:nodes][topology.live]).min(initial=1)) if found.worst is None else -1.0

        first = self._within_limits(stored if start is None else start[:nodes], drawn, machines, tolerance_pu)
        if lowest_pu(first) > _SUSPECT_PU:
            return first
        flat = cold_state(topology)[:nodes] * np.exp(1j * np.angle(stored[topology.references]))[topology.island]
        turning = topology.live & ~machines.slack
        stored[turning] = flat[turning] / np.abs(flat[turning])
        return max(first, self._within_limits(stored, drawn, machines, tolerance_pu), key=lowest_pu)

    def _within_limits(self, start: Complexes, drawn: _Drawn, machines: Machines, tolerance_pu: float) -> Solution:
        side, releases, steps = np.zeros(machines.node.size, np.int64), np.zeros(machines.node.size, np.int64), 0
        while True:
            power_pu, susceptance_pu = machines.at_limits(side)
            limited = drawn.plus(machines.node, -1j * power_pu, 0).plus(machines.node, -1j * susceptance_pu, 2)
            found = self._from(start, limited, machines, side, tolerance_pu, np.zeros(self._is_ideal.size, complex))
            start, steps = found.x[: start.size], steps + found.steps
            if found.worst is not None or not self.q_limits:
                break
            wanted = machines.next_sides(side, self._needed_pu(found.x, drawn), np.abs(start))
            wanted = np.where((side != 0) & (releases >= _MOST_RELEASES), side, wanted)
            if np.array_equal(wanted, side):
                break
            side, releases = wanted, releases + ((side != 0) & (wanted == 0))
        if found.worst is None and self._is_ideal.any():  # with its current given, a switch needs no voltage across it
            found = self._from(start, limited, machines, side, tolerance_pu, found.x[start.size :] * self._is_ideal)
            steps += found.steps
        return found._replace(steps=steps)

    def _from(
        self,
        start: Complexes,
        drawn: _Drawn,
        machines: Machines,
        side: Ints,
        tolerance_pu: float,
        in_switches: Complexes,
    ) -> Solution:
        y, live, held_pu = self._y, self.topology.live, np.full(self._bus.size, np.nan)
        held_pu[self._bus[machines.target[side == 0]]] = machines.vm_pu[side == 0]
        vm_pu = np.where(np.isnan(held_pu[self._bus]), np.abs(start), held_pu[self._bus]) * live
        turning = np.flatnonzero(live & ~machines.slack)
        rising = np.setdiff1d(np.flatnonzero(live), machines.target[side == 0])
        reactive, blamed = machines.balances(side, live)
        active = selection(np.arange(turning.size), turning, (turning.size, live.size)).real
        va_rad, moved, nearest = np.angle(start), np.inf, (np.inf, 0)
        for steps in range(_MOST_STEPS):
            unit = np.exp(1j * va_rad)
            voltage = vm_pu * unit
            if moved**2 < tolerance_pu / 100 or not turning.size + rising.size:  # each step squares the error
                return Solution(np.concatenate([voltage, self._through @ voltage + in_switches]), steps)
            current, (drawn_pu, slope) = y @ voltage + self._back @ in_switches, drawn.at(vm_pu)
            excess = voltage * current.conj() + drawn_pu
            mismatch = np.concatenate([excess.real[turning], reactive @ excess.imag])
            if not np.isfinite(mismatch).all():
                break
            worst = int(np.abs(mismatch).argmax())
            nearest = min(nearest, (float(abs(mismatch[worst])), int(np.append(turning, blamed)[worst])))
            on = sp.diags_array(voltage)
            by_angle = sp.csr_array(1j * on @ (sp.diags_array(current) - y @ on).conj())[:, turning]
            by_size = on @ (y @ sp.diags_array(unit)).conj() + sp.diags_array(current.conj() * unit + slope)
            both = sp.hstack([by_angle, sp.csr_array(by_size)[:, rising]], "csr")
            try:
                step = superlu(sp.vstack([active @ both.real, reactive @ both.imag], "csc"), False).solve(-mismatch)
            except RuntimeError:  # singular
                break
            moved = np.abs(step).max()
            step *= min(1, 0.7 / max(moved, 1e-300))
            va_rad[turning] += step[: turning.size]
            vm_pu[rising] += step[turning.size :]
        return Solution(start, steps, nearest[1], nearest[0])
