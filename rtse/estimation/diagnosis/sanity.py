"""The last check before a state is published: whether it is physical, and what must be said of it."""

from functools import cached_property

import numpy as np

from rtse.arrays import Bools, Floats, Ints
from rtse.estimation.diagnosis.hypotheses import Solution
from rtse.estimation.diagnosis.model_errors import missing_supplies
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.solvers.fit import Covariance, Fit
from rtse.network.earthing import unearthed_buses
from rtse.network.limits import OVERLOAD
from rtse.network.model import GROUND, Role

_HIGHEST_PU = 1.25  # of the model's own level: arresters conduct and transformers saturate before this
_ABOVE_READINGS_PU = 0.15  # over the highest voltmeter: more than a regulator can add
_FEW, _MANY = 3, 0.1  # rejections, and their share of the redundancy


class SanityCheck:
    def __init__(self, meters: Meters) -> None:
        self._meters, self._network = meters, meters.network
        self._physical: Covariance | None = None  # a state stays near the one that its variances were worked out at

    def check(self, solution: Solution) -> tuple[bool, tuple[str, ...]]:
        """Whether the state is absurd, and the warnings."""
        fit, warnings = solution.cleaned.fit, solution.cleaned.warnings
        if fit is None:
            return False, warnings
        if fit.covariance is not self._physical:
            if reason := self._absurdity(solution, fit):
                return True, (*warnings, f"the best fit is not physical, so it is withheld: {reason}")
            self._physical = fit.covariance
        if solution.hypothesis.supplied:
            warnings += tuple(map(str, missing_supplies(self._network, solution.hypothesis.supplied)))
        if len(solution.cleaned.suspects) > _FEW:
            errors = len({suspect.pmu or suspect.meter for suspect in solution.cleaned.suspects if suspect.rejected})
            if errors > max(_FEW, _MANY * (fit.covariance.dof + errors)):
                warnings += (f"{errors} readings had to be rejected, so chi-square proves nothing: doubt the model",)
        return False, warnings

    @cached_property
    def _highest_pu(self) -> Floats:
        network = self._network
        floating: Bools = unearthed_buses(network)[network.node_bus]
        return np.where(floating, np.inf, _HIGHEST_PU * np.maximum(network.node_vm_pu, 1))

    @cached_property
    def _windings(self) -> tuple[Ints, Floats]:
        """The first conductors of the transformers that have a rating, and the most that each could carry for long."""
        network, wires = self._network, self._network.conductors
        rated_pu = (
            np.array([e.rating_mva * (e.role == Role.BRANCH) for e in network.elements])[wires.element]
            / network.base_mva
        )
        own = np.flatnonzero((rated_pu > 0) & (wires.terminal == 0) & (wires.node != GROUND))
        return own, OVERLOAD * rated_pu[own] / np.maximum(wires.width[own] - 1, 1)

    def _absurdity(self, solution: Solution, fit: Fit) -> str:
        """What the readings themselves show is never absurd: a model's ratings can be wrong too."""
        network, meters, model = self._network, self._meters, solution.model
        vm_pu, read = np.abs(fit.state[: network.node_bus.size]) * fit.covariance.known, fit.readings
        used = read.weight[meters.scales.row[:-1]] > 0
        readings_pu = np.abs(read.target[meters.scales.row[:-1]]) * used
        if (high := vm_pu > self._highest_pu).any():
            highest_pu = (readings_pu / meters.scales.limit_pu)[meters.is_voltage].max(initial=0) * 1.5
            if vm_pu[node := int(np.argmax(vm_pu * high))] > highest_pu + _ABOVE_READINGS_PU:
                return f"{network.node_names[node]} would be at {vm_pu[node]:.2f} pu"
        conductors, limit_pu = self._windings
        if not conductors.size or (solution.passes and not solution.cleaned.suspects):
            return ""
        wires = network.conductors
        current_pu = np.abs(model.topology.current[conductors] @ fit.state)
        seen = np.abs(model.topology.current[conductors] @ fit.covariance.null_space).max(axis=1) < 1
        most_read_pu = 2 * readings_pu[~meters.is_voltage].max(initial=0)
        loading = (
            current_pu / limit_pu * (seen & fit.covariance.known[wires.node[conductors]] & (current_pu > most_read_pu))
        )
        if loading[worst := int(loading.argmax())] > 1:
            name = network.element_names[wires.element[conductors[worst]]]
            return f"{name} would carry {OVERLOAD * loading[worst]:.0f} times its rating"
        return ""
