"""One topology's load flow at given powers. A solver's state begins with the node voltages and switch currents."""

from typing import NamedTuple

import numpy as np

from rtse.arrays import Complexes, Floats, Sparse
from rtse.network.loads import LoadLegs, UnitLegs
from rtse.network.nodal import LEAK_PU, nodal_matrix, nominal_admittance, source_emf
from rtse.network.topology import Topology
from rtse.numerics.fixed_point import anderson, by_changes
from rtse.numerics.lu import Lu

_MOST_SWEEPS = 200  # ends a load flow that has no solution
_ROUND_OFF = 64 * np.finfo(float).eps  # of the sum of the sizes of the currents at a node, and of 1 pu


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

        def is_round_off(x: Complexes, value: Complexes) -> bool:
            """Whether the currents balance as well as they can be added up. What floats may then still wander."""
            mismatch = self.injected(value[self._nodes], powers) - self.injected(x[self._nodes], powers)
            return bool((np.abs(mismatch) <= _ROUND_OFF * (1 + abs(self._matrix) @ np.abs(value))[self._nodes]).all())

        x, moved_pu, steps = anderson(following, start, self._nodes, tolerance_pu, _MOST_SWEEPS, is_round_off)
        if moved_pu is None:
            return Solution(x, steps)
        return Solution(x, steps, int(moved_pu.argmax()), float(moved_pu.max()))
