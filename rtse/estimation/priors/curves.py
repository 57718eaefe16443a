"""Pseudo-measurements of DER that follow IEEE 1547 curves, and so depend on the estimate itself."""

from typing import Any

import numpy as np

from rtse.arrays import Complexes
from rtse.estimation.measurements.readings import Readings
from rtse.estimation.solvers.wls import Wls
from rtse.flow.inverters import Inverters
from rtse.network.loads import UnitLegs
from rtse.numerics.fixed_point import Damper

_MOST_SOLVES = 20  # ends an estimate and a curve that chase each other
_SETTLED = 0.1  # of a pseudo-measurement's sigma


class Curves:
    """Each window starts from the outputs of the last, so most take one solve."""

    def __init__(self, wls: Wls, inverters: Inverters) -> None:
        model, pseudo_injections = wls.model, wls.model.pseudo_injections
        assert pseudo_injections
        self._wls, self._inverters, self._legs = wls, inverters, UnitLegs(model.topology)
        self._mean, own = (
            inverters.mean_over(self._legs),
            np.flatnonzero(np.isin(pseudo_injections.element, inverters.element)),
        )
        self._unit, self._row = (
            np.searchsorted(inverters.element, pseudo_injections.element[own]),
            model.pseudo_rows.start + 2 * own,
        )
        self._share, self._sigma_pu = 1 / np.bincount(self._unit)[self._unit], pseudo_injections.least_sigma_pu[own]
        self._voltage, self._current = (
            forms[own] @ model.topology.quantities for forms in (pseudo_injections.voltage, pseudo_injections.current)
        )
        self._output_pu: Complexes = inverters.output_pu(np.ones(inverters.element.size), inverters.available_pu)

    def _wanted_pu(self, state: Complexes) -> Complexes:
        """The model's active power, as far as the curves allow it; and the reactive power at the estimated one."""
        inverters = self._inverters
        vm_pu = self._mean @ np.abs(self._legs.across @ state[: self._legs.across.shape[1]])
        p_pu: Any = np.bincount(self._unit, ((self._voltage @ state) * (self._current @ state).conj()).real, vm_pu.size)
        return inverters.output_pu(vm_pu, inverters.available_pu).real + 1j * inverters.reactive_pu(vm_pu, p_pu)

    def follow(self, readings: Readings) -> None:
        """Write the pseudo-measurements' targets into these readings."""
        damper, pseudo_rows = Damper(2 * self._output_pu.size), readings.weight[self._row] > 0
        for _ in range(_MOST_SOLVES * pseudo_rows.any()):
            by_leg = self._output_pu[self._unit] * self._share
            readings.target[self._row], readings.target[self._row + 1] = by_leg.real, by_leg.imag
            if (fit := self._wls.solve(readings)) is None:
                return
            move = self._wanted_pu(fit.state) - self._output_pu
            in_sigmas = np.abs((move[self._unit] * self._share).view(np.float64).reshape(-1, 2)) / self._sigma_pu
            if not in_sigmas[pseudo_rows].max() > _SETTLED:
                return
            self._output_pu = self._output_pu + damper.step(move.view(np.float64)).view(complex)
