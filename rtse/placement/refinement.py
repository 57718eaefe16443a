"""Adding and moving power-quality meters to cut the sag estimator's own error, on faults of our own circuit."""

from collections.abc import Callable, Sequence

import numpy as np

from rtse.arrays import Floats
from rtse.network.earthing import unearthed_buses
from rtse.placement.reach import Reach, Resistances, drawn_ohms, primary_faults
from rtse.quality.sags.explanations import Fault, Shunt
from rtse.quality.sags.meters import Voltmeters
from rtse.quality.sags.solver import SagSolver
from rtse.quality.sags.standards import SAG_PU
from rtse.telemetry.points import Point

_FAULTS = 120  # that judge a plan; the time goes with their number
_METER_ERROR = 0.02 / 3  # a sigma, as a share: 2% at three sigmas
_WITHHELD_PU = 0.1  # the error that it counts for, where there is no profile


class SagErrors:
    """The same faults, loads and meter errors for every plan."""

    def __init__(
        self,
        reach: Reach,
        ohms: Resistances,
        points_at: Callable[[Sequence[int]], list[Point]],
        rng: np.random.Generator,
    ) -> None:
        self._points_at, self._network = points_at, reach.circuits[0][1].study.topology.network
        self._trials, weights = [], np.array([weight for weight, _ in reach.circuits])
        for _ in range(20 * _FAULTS):
            circuit = reach.circuits[rng.choice(weights.size, p=weights / weights.sum())][1]
            study, faults = circuit.study, primary_faults(circuit.study)
            k = rng.choice(faults, p=np.exp(study.log_prior[faults]) / np.exp(study.log_prior[faults]).sum())
            fault = Fault(
                study.line[k],
                study.shape[k],
                rng.random(),
                drawn_ohms(ohms, 1, rng)[0] / study.lines.base_ohm[study.line[k]],
            )
            voltage = circuit.settle(
                circuit.unfaulted, circuit.basis @ rng.normal(0, 0.7, len(circuit.basis)), Shunt(study, fault)
            )[0].voltage
            if (np.abs(voltage) < SAG_PU)[np.abs(circuit.unfaulted.voltage) > SAG_PU].any():
                noise = np.exp(_METER_ERROR * rng.normal(size=2 * voltage.size).view(complex))
                self._trials.append((study.topology, voltage, voltage * noise))
            if len(self._trials) == _FAULTS:
                break

    def by_node_pu(self, sites: Sequence[int]) -> Floats:
        """The mean error of each node's magnitude."""
        network, points = self._network, self._points_at(sites)
        solver, total = SagSolver(network, Voltmeters(network, points)), np.zeros(network.node_bus.size)
        meters, judged = solver.meters, ~unearthed_buses(network)[network.node_bus]
        for topology, voltage, read in self._trials:
            values, seen = np.full(len(points), np.nan, complex), meters.forms @ read / meters.to_pu
            values[meters.point] = np.where(meters.is_phasor, seen, np.abs(seen))
            error = np.abs(solver.solve(topology, values, None).vm_pu - np.abs(voltage) * topology.live)
            total += np.nan_to_num(error, nan=_WITHHELD_PU) * (judged if judged.sum() > 3 else 1)
        return total / max(len(self._trials), 1)
