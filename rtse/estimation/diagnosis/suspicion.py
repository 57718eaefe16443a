"""Which switches and taps to doubt, and in what order."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Bools, Floats, Ints
from rtse.estimation.diagnosis.trials import Trial
from rtse.estimation.meters import Meters
from rtse.estimation.readings import MISSING, Readings
from rtse.estimation.switching import Control, untelemetered
from rtse.network.model import GROUND, Network, Role
from rtse.network.zones import bus_edges

# Distance is counted in meters passed, since each one pins the flow and keeps an error from showing beyond it.
_PAST_NO_METER = 0.02
_FAINTEST = 3.0  # the head start of the largest residual over the smallest
_NO_SWITCH = 3.0  # in a dead section every line reads nothing, and its switches must come first
_OUT_OF_REACH = 6.0


def silent_branches(meters: Meters, readings: Readings) -> Ints:
    """The branches with flow meters, none of which has a reading."""
    silent = meters.on_branch.copy()
    silent[meters.branch[(meters.branch >= 0) & (readings.verdict != MISSING)]] = False
    return np.flatnonzero(silent)


class Suspicion:
    def __init__(self, network: Network, meters: Meters) -> None:
        self._network, self._meters = network, meters
        controls = meters.switching.controls
        self._has_status = {control.element for control in controls if control.winding is None}
        tapped = {control.winding: control for control in reversed(controls) if control.winding}
        self.declared_taps = list(reversed(tapped.values()))
        self.hidden_regulators = [
            untelemetered(network, index, "tap")
            for index, element in enumerate(network.elements)
            if element.is_regulator and (index, next(iter(element.taps))) not in tapped
        ]

    @cached_property
    def _operable(self) -> dict[Control, None]:
        """Every status and tap point, and the switches, capacitors and open branches that have none."""
        others = [
            untelemetered(self._network, index, "status")
            for index, e in enumerate(self._network.elements)
            if e.role == Role.BRANCH
            and index not in self._has_status
            and ((e.is_switch and not self._network.balanced) or e.name.startswith("capacitor.") or not e.closed.all())
        ]
        statuses = [control for control in self._meters.switching.controls if control.winding is None]
        return dict.fromkeys([*statuses, *self.declared_taps, *others])

    def is_operable(self, control: Control) -> bool:
        return control in self._operable

    def candidates(self, trial: Trial, few: int) -> list[Control]:
        """The nearest to the misfit first. All of them if they are `few`; otherwise those within its reach."""
        readings, meters = trial.cleaner.problem.readings, self._meters
        loudness = self._loudness(trial)
        # A branch whose meters are silent, or read nothing against the others' word, may be open.
        reads_nothing = np.abs(readings.target[meters.scales.row[:-1]]) < 5 * readings.sigma_pu
        idle = np.setdiff1d(meters.branch[reads_nothing & (loudness > 0)], meters.branch[~reads_nothing])
        stopped = {*idle[idle >= 0].tolist(), *silent_branches(meters, readings).tolist()} - self._has_status
        controls = [*self._operable, *(untelemetered(self._network, index, "status") for index in sorted(stopped))]
        controls = [control for control in dict.fromkeys(controls) if control not in trial.supposed]
        if not controls or not loudness.any():
            return []
        distance = self._distance(loudness)
        wires, live = self._network.conductors, trial.cleaner.problem.wls.model.topology.live
        landed: Bools = wires.node != GROUND
        nearest, alive = (
            np.minimum.reduceat(np.where(landed, by_node[wires.node], np.inf), wires.first[:-1])
            for by_node in (distance[self._network.node_bus], -live.astype(float))
        )
        dead = np.logical_or.reduceat(landed & ~live[wires.node], wires.first[:-1])
        # Only a switch on the border of a dead section can be what feeds it.
        nearest -= 2 * _OUT_OF_REACH * dead * bool(trial.contradictions.size)
        nearest[sorted(stopped)] += _NO_SWITCH * (not self._network.balanced)
        ranked = sorted((c for c in controls if alive[c.element] < 0), key=lambda control: nearest[control.element])
        return ranked if len(ranked) <= few else [c for c in ranked if nearest[c.element] < _OUT_OF_REACH]

    def _loudness(self, trial: Trial) -> Floats:
        """By meter, from 0 for one that fits to 1 for the worst."""
        problem = trial.cleaner.problem
        fit = trial.cleaned.fit or problem.wls.linearised(problem.readings)[0]
        normalized = self._meters.by_meter(fit.normalized)
        worst = max(normalized.max(initial=0), 1e-9)
        loudness = normalized / worst * (normalized >= min(trial.cleaner.threshold, 0.7 * worst))
        loudness[trial.contradictions] = 1
        return loudness  # type: ignore[no-any-return]

    def _distance(self, loudness: Floats) -> Floats:
        """By bus."""
        from scipy.sparse.csgraph import dijkstra

        network, meters, buses = self._network, self._meters, len(self._network.bus_names)
        element, one, other = bus_edges(network)
        bus = network.node_bus[meters.node]
        loudest = np.zeros(buses)
        np.maximum.at(loudest, bus, loudness)
        metered = meters.on_branch[element] | network.balanced
        pairs, first = np.unique(np.sort(np.stack([one, other]), axis=0), axis=1, return_index=True)
        loud = np.flatnonzero(loudest)
        lengths = np.concatenate([np.where(metered, 1, _PAST_NO_METER)[first], 0.01 + _FAINTEST * (1 - loudest[loud])])
        ends = np.concatenate([pairs, [loud, np.full(loud.size, buses)]], axis=1).astype(np.int32)
        graph = sp.csr_array((lengths, ends), shape=(buses + 1, buses + 1))
        return np.asarray(dijkstra(graph, directed=False, indices=buses)[:buses])
