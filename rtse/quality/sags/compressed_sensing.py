"""Blanco's method: the readings as a sparse sum of the patterns that faults of one type and resistance would leave."""

import numpy as np

from rtse.arrays import Complexes, Floats, Ints
from rtse.numerics.lasso import lasso
from rtse.quality.sags.explanations import Circuit, Fault, Shunt, drawn_by, in_sections_of
from rtse.quality.sags.fault_types import FAULT_TYPES
from rtse.quality.sags.kernels import Faults
from rtse.quality.sags.meters import Readings
from rtse.quality.sags.profile import Profile
from rtse.quality.sags.short_circuit import earthed

PENALTY = 1e-5  # the lasso's weight on the currents' sizes
_RESISTANCES_OHM = (0.5, 1.0, 2.0, 5.5, 10.0, 25.0)  # the best conditioned of them is taken


class SensingMatrix:
    """The fault points at which a fault of this one's type and phases can occur: one in the middle of each section."""

    def __init__(self, circuit: Circuit, fault: Fault) -> None:
        study = self._study = circuit.study
        # Loads and DER draw what they would in the classified fault, at their nominal levels.
        levels = np.zeros(len(circuit.basis))
        self._idle = circuit.settle(circuit.unfaulted, levels, Shunt(study, fault))[1]
        numbers = earthed(study.topology.network.node_number)[study.paths.ports[:, 0, :, 0]]
        joined = np.array([[port in shape.ports for port in range(3)] for shape in FAULT_TYPES])
        phases = (2.0 ** np.minimum(numbers[study.line], 50) * joined[study.shape]).sum(axis=1)
        wanted = FAULT_TYPES[fault.shape]
        alike = np.array([s.type == wanted.type and np.array_equal(s.paths, wanted.paths) for s in FAULT_TYPES])
        own = phases[(study.line == fault.line) & (study.shape == fault.shape)]
        kept = np.flatnonzero(alike[study.shape] & (phases == own))
        points = in_sections_of(study, Faults(study.line[kept], study.shape[kept], *np.zeros((5, kept.size))))
        self._line, self._x = points.line, points.x
        self._loops, self._paths = np.array([FAULT_TYPES[shape].loops for shape in points.shape]), wanted.paths

    def _at_points(self, by_node: Complexes) -> Complexes:
        """(point, port, ...)"""
        ports = self._study.paths.ports[self._line]
        ends = by_node[ports[..., 0]] - by_node[ports[..., 1]]
        return np.einsum("pe,pe...->p...", np.stack([1 - self._x, self._x], axis=1), ends)  # type: ignore[no-any-return]

    def _currents(self, fault_ohm: float) -> Complexes:
        study, loops = self._study, self._loops
        z = np.einsum("pk,pkij->pij", self._x[:, None] ** np.arange(3), study.paths.thevenin_pu[self._line])
        resistance = (fault_ohm / study.lines.base_ohm[self._line])[:, None, None] * self._paths
        drive = loops @ self._at_points(earthed(self._idle))[..., None]
        back = loops.transpose(0, 2, 1)
        return (back @ np.linalg.solve(loops @ z @ back + resistance, drive))[..., 0]  # type: ignore[no-any-return]

    def matrix(self, meter: Ints, fault_ohm: float) -> Floats:
        """Residual voltages, meters by fault points."""
        fall = np.einsum("pim,pi->mp", self._at_points(self._study.transfer[:, meter]), self._currents(fault_ohm))
        return np.abs((self._study.forms @ self._idle)[meter, None] - fall)  # type: ignore[no-any-return]

    def profile(self, readings: Readings, phase: Ints, fault_ohm: float | None) -> Profile:
        """`phase` numbers each reading's from 1. With no resistance given, the best conditioned matrix is used."""
        if fault_ohm is None:
            fault_ohm = min(_RESISTANCES_OHM, key=lambda ohm: np.linalg.cond(self.matrix(readings.meter, ohm)))
        a, b = self.matrix(readings.meter, fault_ohm), np.abs(readings.value)
        rows = [phase == number if (phase == number).any() else phase > 0 for number in (1, 2, 3)]
        weight = np.array([lasso(a[own], b[own], PENALTY) for own in rows])
        used = np.flatnonzero((np.abs(weight) > 1e-9).any(axis=0))
        line, x, current = self._line[used], self._x[used], self._currents(fault_ohm)[used]
        voltage = self._idle[:, None] - self._study.solve(drawn_by(self._study, line, x, current))
        return Profile(self._study, voltage, line, x, current, weight[:, used], False, np.full(len(voltage), np.nan))
