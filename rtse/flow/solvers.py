"""One topology's load flow at given powers. Both solvers' states begin with the node voltages and switch currents."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Complexes, Floats, Sparse
from rtse.network.loads import LoadLegs, UnitLegs
from rtse.network.model import Role
from rtse.network.nodal import LEAK_PU, nodal_matrix, nominal_admittance, source_emf
from rtse.network.start import cold_state
from rtse.network.topology import Topology
from rtse.numerics.fixed_point import anderson, by_changes
from rtse.numerics.lu import Lu
from rtse.numerics.sparse import superlu

_MOST_SWEEPS, _MOST_NEWTON_STEPS = 200, 25  # ends a load flow that has no solution
_SUSPECT_PU = 0.8  # below this, a poor start may have led to a low-voltage solution
_LEAST_Z_PU = 1e-8  # so that a switch's admittance is finite


class Powers(NamedTuple):
    """One entry an element."""

    load: Floats  # times its nominal power
    drawn_pu: Complexes  # by the units


class Solution(NamedTuple):
    x: Complexes
    steps: int
    worst: int | None = None  # if it failed: the node that is furthest from settling
    by_pu: float = 0.0


class CurrentInjection:
    """A sweep's equivalent for any network: loads are admittances in one factor, and currents make up the rest."""

    def __init__(self, topology: Topology, like: "CurrentInjection | None" = None) -> None:
        """The solver that it is `like` differs only in its taps."""
        self.topology, self._nodes = topology, slice(0, topology.live.size)
        self._y_drawn: Sparse = like._y_drawn if like else nominal_admittance(topology)
        self.loads: LoadLegs = like.loads if like else LoadLegs(topology, self._y_drawn)
        self.units: UnitLegs = like.units if like else UnitLegs(topology)
        self.norton: Complexes = (
            like.norton if like else topology.landing.T @ (self._y_drawn @ source_emf(topology.network))
        )
        if like:
            change = topology.landing.T @ ((topology.y_branch_pu - like.topology.y_branch_pu) @ topology.landing)
            change.resize(like._matrix.shape)
        self._matrix: Sparse = (like._matrix + change).tocsc() if like else nodal_matrix(topology, self._y_drawn)
        self._factors = Lu(self._matrix)

    def injected(self, voltage: Complexes, powers: Powers) -> Complexes:
        """Into the nodes, but for the sources'."""
        across, loads, units = self.loads.across @ voltage, self.loads, self.units
        total = loads.back @ (loads.y * across - powers.load[loads.element] * loads.currents(across))
        if units.element.size:
            total -= units.back @ units.currents(units.across @ voltage, powers.drawn_pu)
        return total + LEAK_PU * voltage  # type: ignore[no-any-return]

    def solve(self, start: Complexes | None, powers: Powers, tolerance_pu: float) -> Solution:
        rhs, solved = np.zeros(self._factors.size, complex), by_changes(self._factors.solve)
        rhs[self._nodes] = self.norton
        start = solved(rhs) if start is None else start

        def following(x: Complexes) -> Complexes:
            rhs[self._nodes] = self.norton + self.injected(x[self._nodes], powers)
            return solved(rhs)

        x, moved_pu, steps = anderson(following, start, self._nodes, tolerance_pu, _MOST_SWEEPS)
        if moved_pu.max() <= tolerance_pu:
            return Solution(x, steps)
        return Solution(x, steps, int(moved_pu.argmax()), float(moved_pu.max()))


class Newton:
    """For a balanced network. An island with no slack bus takes its reference for one."""

    def __init__(self, topology: Topology) -> None:
        self.topology, self.units = topology, UnitLegs(topology)
        network, wires, landing = topology.network, topology.network.conductors, topology.landing
        z_pu, ends = wires.series_z_pu.diagonal(), wires.series_incidence @ landing
        y_series = topology.series_on / np.where(np.abs(z_pu) < _LEAST_Z_PU, 1j * _LEAST_Z_PU, z_pu)
        self._through = sp.diags_array(y_series) @ ends
        self._y = sp.csr_array(landing.T @ topology.y_branch_pu @ landing + ends.conj().T @ self._through)
        self._held_pu = np.full(topology.live.size, np.nan)
        slack = np.zeros(topology.live.size, bool)
        for k in np.flatnonzero(topology.carrying & (wires.role != Role.BRANCH)).tolist():
            if (held := network.elements[wires.element[k]].holds) is not None:
                self._held_pu[wires.node[k]], slack[wires.node[k]] = held
        slack[topology.references] = True
        self._held_pu = np.where(slack & np.isnan(self._held_pu), network.node_vm_pu, self._held_pu)
        self._turning = np.flatnonzero(topology.live & ~slack)
        self._rising = np.flatnonzero(topology.live & np.isnan(self._held_pu))

    def solve(self, start: Complexes | None, powers: Powers, tolerance_pu: float) -> Solution:
        """From the last solution, or the case's own; and failing that, from a DC load flow."""
        topology, network = self.topology, self.topology.network
        nodes, wires = topology.live.size, network.conductors
        assert network.node_va_deg is not None
        # The two ends of a DC link differ, so the change from nominal is shared out, not the whole.
        nominal = np.add.reduceat(wires.drawn_pu, wires.first[:-1])
        change = (powers.drawn_pu * powers.load - nominal)[wires.element] * (wires.role != Role.BRANCH)
        drawn_pu = topology.landing.T @ (wires.drawn_pu + change)
        stored = np.where(network.node_vm_pu > 0, network.node_vm_pu, 1) * np.exp(1j * np.radians(network.node_va_deg))

        def lowest_pu(found: Solution) -> float:
            return float(np.abs(found.x[:nodes][topology.live]).min(initial=1)) if found.worst is None else -1.0

        first = self._from(stored if start is None else start[:nodes], drawn_pu, tolerance_pu)
        if lowest_pu(first) > _SUSPECT_PU:
            return first
        flat = cold_state(topology)[:nodes] * np.exp(1j * np.angle(stored[topology.references]))[topology.island]
        stored[self._turning] = flat[self._turning] / np.abs(flat[self._turning])
        second = self._from(stored, drawn_pu, tolerance_pu)
        return max(first, second, key=lowest_pu)

    def _from(self, start: Complexes, drawn_pu: Complexes, tolerance_pu: float) -> Solution:
        y, turning, rising = self._y, self._turning, self._rising
        vm_pu = np.where(np.isnan(self._held_pu), np.abs(start), self._held_pu) * self.topology.live
        va_rad, moved, nearest = np.angle(start), np.inf, (np.inf, 0)
        for steps in range(_MOST_NEWTON_STEPS):
            unit = np.exp(1j * va_rad)
            voltage = vm_pu * unit
            if moved**2 < tolerance_pu / 100 or not turning.size:  # each step squares the error
                return Solution(np.concatenate([voltage, self._through @ voltage]), steps)
            current = y @ voltage
            excess = voltage * current.conj() + drawn_pu
            mismatch = np.concatenate([excess.real[turning], excess.imag[rising]])
            if not np.isfinite(mismatch).all():
                break
            worst = int(np.abs(mismatch).argmax())
            nearest = min(nearest, (float(abs(mismatch[worst])), int(np.concatenate([turning, rising])[worst])))
            on = sp.diags_array(voltage)
            by_angle = sp.csr_array(1j * on @ (sp.diags_array(current) - y @ on).conj())[:, turning]
            by_size = sp.csr_array(on @ (y @ sp.diags_array(unit)).conj() + sp.diags_array(current.conj() * unit))
            both = sp.hstack([by_angle, by_size[:, rising]], "csr")
            try:
                step = superlu(sp.vstack([both[turning].real, both[rising].imag], "csc"), False).solve(-mismatch)
            except RuntimeError:  # singular
                break
            moved = np.abs(step).max()
            step *= min(1, 0.7 / max(moved, 1e-300))
            va_rad[turning] += step[: turning.size]
            vm_pu[rising] += step[turning.size :]
        return Solution(start, steps, nearest[1], nearest[0])
