"""The voltages that an event's explanations imply, at the nodes and along the lines."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rtse.arrays import Complexes, Floats, Ints
from rtse.quality.sags.explanations import Explanation, Shunt, drawn_by
from rtse.quality.sags.meters import MODEL_ERROR_PU, MODEL_ERROR_SHARE, phase_name
from rtse.quality.sags.short_circuit import ShortCircuit, earthed

_DRAWS = 48  # from the posterior: they give a sigma to about a tenth


@dataclass(frozen=True, eq=False)
class Profile:
    """A few whole states of the network, each with its fault (line -1 for none), and their weights.

    `weight` is (phase, state). The estimate is their weighted median if they are alternatives, and else their sum.
    """

    study: ShortCircuit
    voltage: Complexes  # (node, state)
    line: Ints
    x: Floats
    current: Complexes  # (state, port)
    weight: Floats
    alternatives: bool
    sigma_pu: Floats  # by node, of any one state
    normal: Complexes = field(default_factory=lambda: np.zeros(0, complex))  # by node, without the event

    def _weights(self, node: Ints) -> Floats:
        return self.weight[np.minimum(self.study.topology.network.node_number[node], len(self.weight)) - 1]  # type: ignore[no-any-return]

    def magnitude(self, voltage: Complexes, node: Ints) -> Floats:
        """Of (anything, state), each row on the phase of its `node`."""
        size, weight = np.abs(voltage), self._weights(node)
        if not self.alternatives:
            return np.maximum((size * weight).sum(axis=1), 0)  # type: ignore[no-any-return]
        order = np.argsort(size, axis=1)
        middle = (np.cumsum(self.weight[0][order], axis=1) < 0.5).sum(axis=1, keepdims=True)
        return np.take_along_axis(size, np.take_along_axis(order, middle, axis=1), axis=1)[:, 0]

    def between(self, one: Ints, other: Ints) -> Floats:
        voltage = earthed(self.voltage)
        return self.magnitude(voltage[one] - voltage[other], one)

    def nodes(self) -> tuple[Complexes, Floats]:
        """The voltages, and the sigmas of their magnitudes."""
        node = np.arange(len(self.voltage))
        size = self.magnitude(self.voltage, node)
        angle = np.angle((self.voltage * self._weights(node)).sum(axis=1))
        spread = (np.abs(self.voltage) - size[:, None]) ** 2 @ self.weight[0] if self.alternatives else 0
        return size * np.exp(1j * angle), np.sqrt(spread + self.sigma_pu**2)

    def along(self, line: int) -> dict[str, Any]:
        """Each live phase's voltage at the ends of the line's sections, from its first terminal on."""
        study, voltage = self.study, earthed(self.voltage)
        ports, live = study.paths.ports[line], np.flatnonzero(study.live_ports[line])
        position = np.linspace(0, 1, study.lines.sections[line] + 1)
        y = (1 - position if study.reversed[line] else position)[:, None]
        # A fault's current reaches it through the line, which sags below the straight line between its ends.
        reach = np.minimum(y, self.x) * (1 - np.maximum(y, self.x) * study.through[line]) * (self.line == line)
        vm_pu = {}
        for port in live:
            near, far = voltage[ports[:, port, 0]] - voltage[ports[:, port, 1]]
            there = (1 - y) * near + y * far - reach * (self.current @ study.lines.z_pu[line, port])
            node = ports[0, port, 0]
            vm_pu[phase_name(study.topology.network, node)] = self.magnitude(there, np.full(y.size, node))
        return {"position": position, "distance_m": position * study.lines.length_m[line], "vm_pu": vm_pu}


def probabilities(explanations: Sequence[Explanation]) -> Floats:
    return softmax(np.array([explanation.log_evidence for explanation in explanations]))


def softmax(log: Floats) -> Floats:
    return np.exp(log - np.logaddexp.reduce(log))  # type: ignore[no-any-return]


def profile_of(study: ShortCircuit, explanations: Sequence[Explanation]) -> Profile:
    parts = []
    for explanation, share in zip(explanations, probabilities(explanations), strict=True):
        linear, faults, fits = explanation.linear, explanation.faults, explanation.fits
        if share < 1e-3:
            continue
        if faults is None or fits is None:
            parts.append((explanation.state.voltage[None], [-1], [0.0], np.zeros((1, 3), complex), [share]))
            continue
        # Evenly spaced draws stand for however many faults remain possible.
        draws = np.searchsorted(np.cumsum(softmax(fits.log_evidence)), (np.arange(_DRAWS) + 0.5) / _DRAWS)
        kept, count = np.unique(draws, return_counts=True)
        line, x, current = faults.line[kept], faults.x[kept], fits.current[kept]
        levels = linear.to_levels @ fits.excused[kept].T - linear.levels[:, None]
        voltage = linear.idle[:, None] - study.solve(drawn_by(study, line, x, current)) + linear.slopes @ levels
        parts.append((voltage.T, line, x, current, share * count / _DRAWS))  # type: ignore[arg-type]
    voltage, line, x, current, weight = (np.concatenate(column) for column in zip(*parts, strict=True))
    sigma_pu = _sigma_pu(study, explanations[0])
    return Profile(study, voltage.T, line, x, current, weight[None] / weight.sum(), True, sigma_pu)


def _sigma_pu(study: ShortCircuit, explanation: Explanation) -> Floats:
    """From the levels and the fault's resistance, as far as the readings leave them open, and from the model."""
    linear, voltage = explanation.linear, explanation.state.voltage
    slopes, sensed, rows = linear.slopes, linear.sensed, linear.rows
    if fault := explanation.fault:
        step_pu = 0.01 * (fault.resistance_pu + study.paths.small_pu[fault.line])
        changed = Shunt(study, fault._replace(resistance_pu=fault.resistance_pu + step_pu))
        slope = 100 * (changed(linear.idle) - Shunt(study, fault)(linear.idle))
        along = np.where(
            rows.direction == 0, np.exp(1j * np.angle((study.forms @ voltage)[rows.meter])), rows.direction
        )
        slopes = np.column_stack([slopes, slope])
        sensed = np.column_stack([sensed, ((study.forms @ slope)[rows.meter] * along.conj()).real * rows.weight])
    slopes = (slopes * np.exp(-1j * np.angle(voltage))[:, None]).real
    covariance = np.linalg.inv(np.eye(sensed.shape[1]) + sensed.T @ sensed)
    change_pu = np.abs(voltage) - study.topology.network.node_vm_pu
    variance = ((slopes @ covariance) * slopes).sum(axis=1) + MODEL_ERROR_PU**2 + (MODEL_ERROR_SHARE * change_pu) ** 2
    return np.sqrt(variance)  # type: ignore[no-any-return]
