"""The load flow that the command, harmonic studies and users' programs call."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import msgspec
import numpy as np

from rtse.arrays import Bools, Complexes, Floats
from rtse.errors import bad_input, suggest
from rtse.flow.der_settings import DerSettings
from rtse.flow.inverters import Inverters
from rtse.flow.newton import Newton
from rtse.flow.relays import Relays
from rtse.flow.result import FlowResult, Solved
from rtse.flow.solvers import CurrentInjection, Powers, Solution
from rtse.lru import LruCache
from rtse.network.model import Network
from rtse.network.topology import Taps, Topology
from rtse.numerics.fixed_point import Damper

Scale = float | Mapping[str, float]
Solver = CurrentInjection | Newton
_MOST_ROUNDS, _MOST_DER_STEPS = 100, 2000  # ends controls that hunt


class _UnsettledError(Exception):
    """Its arguments are the message and the node or element to blame."""


class LoadFlow:
    """Solves a network at its loads. Each solution starts from the last, taps and capacitors included.

    `der` holds IEEE 1547 settings, with the keys of a DER file. `controls` says whether regulators and capacitor
    controls act, and `q_limits` whether a balanced case's machines keep within their reactive limits. None leaves
    either to the model.
    """

    def __init__(
        self,
        network: Network,
        *,
        der: Iterable[Any] = (),
        controls: bool | None = None,
        tolerance_pu: float = 1e-8,
        q_limits: bool | None = None,
    ) -> None:
        if not 0 < tolerance_pu < 1:
            raise bad_input(f"the tolerance is {tolerance_pu:g}", "Give a small positive number of pu")
        try:
            settings = msgspec.convert(list(der), list[DerSettings])
        except msgspec.ValidationError as error:
            raise bad_input(f"the DER settings are refused: {error}", "Use the keys of a DER file") from None
        self.network, self._tolerance_pu, self._inverters = network, tolerance_pu, Inverters(network, settings)
        self._controls = network.controls.enabled if controls is None else controls
        self._q_limits = network.controls.q_limits if q_limits is None else q_limits
        kinds = np.array([element.demand.kind if element.demand else "" for element in network.elements])
        self._is_load, self._is_der = kinds == "load", np.isin(kinds, ("der", "storage"))
        self._nominal_pu: Any = np.add.reduceat(network.conductors.drawn_pu, network.conductors.first[:-1])
        self._solvers: LruCache[tuple[bytes, frozenset[Any]], Solver] = LruCache(8)
        self._last: tuple[Topology, Complexes] | None = None
        self._like: CurrentInjection | None = None
        self._steps = 0

    def solve(
        self,
        *,
        load: Scale = 1.0,
        generation: Scale = 1.0,
        closed: Mapping[str, bool] | None = None,
        taps: Mapping[str, float] | None = None,
    ) -> FlowResult:
        """`load` and `generation` multiply every load and DER, or the named ones. A given status or tap is held."""
        statuses, positions, held = self._configured(closed or {}, taps or {})
        return self._on(statuses, positions, held, load, generation)

    def _on(
        self, statuses: Bools, positions: Taps, held: Collection[int] = (), load: Scale = 1.0, generation: Scale = 1.0
    ) -> FlowResult:
        network, self._steps = self.network, 0
        level = self._scales("generation", generation, self._is_der)
        powers = Powers(self._scales("load", load, self._is_load), self._nominal_pu * level)
        relays, tripped = Relays(held), np.zeros(self._inverters.element.size, bool)
        available_pu = self._inverters.available_pu * level[self._inverters.element]
        before, x = self._last or (None, None)
        changed = held or tripped.size or network.corrections or (powers.load != 1).any() or (level != 1).any()
        try:
            for _ in range(_MOST_ROUNDS + tripped.size):
                solver = self._solver(statuses, positions)
                topology = solver.topology
                x = x if before and np.array_equal(before.live, topology.live) else None
                x, vm_pu = self._with_der(solver, x, powers, available_pu, tripped)
                before, state = topology, _state_of(topology, x)
                if self._controls and (moved := relays.act(topology, state)):
                    statuses, positions = moved
                elif not self._trip(vm_pu, tripped):
                    self._last = topology, x
                    solved = Solved(solver, state, powers, self._inverters, tripped, self._controls, not changed)
                    return FlowResult("ok", self._steps, None, None, topology, solved)
            name = network.elements[relays.last_to_act].name
            raise _UnsettledError(f"the controls hunt, and {name} was still moving; widen its band or hold it", name)
        except _UnsettledError as error:
            self._last = None
            return FlowResult("diverged", self._steps, error.args[0], error.args[1], topology, None)

    def _index(self, name: str, among: Bools | None = None, noun: str = "element") -> int:
        index = self.network.element_index.get(name.lower())
        if index is None or (among is not None and not among[index]):
            known = self.network.element_names[slice(None) if among is None else among]
            raise bad_input(f"the network has no {noun} '{name}'", suggest(name, known, "Write it as CLASS.NAME"))
        return index

    def _scales(self, noun: str, given: Scale, among: Bools) -> Floats:
        scales = np.where(among, 1.0 if isinstance(given, Mapping) else given, 1.0)
        if isinstance(given, Mapping):
            scales[[self._index(name, among, noun.replace("generation", "DER")) for name in given]] = [*given.values()]
        if not np.isfinite(scales).all():
            raise bad_input(f"the factor on {noun} is not finite", "Give 1 for the model's own")
        return scales

    def _configured(self, closed: Mapping[str, bool], taps: Mapping[str, float]) -> tuple[Bools, Taps, set[int]]:
        """The statuses and taps to start from, and the elements that no relay may move."""
        network, wires = self.network, self.network.conductors
        statuses, positions, held = wires.closed.copy(), {}, set()
        if self._last and self._controls:
            last, windings = self._last[0], {(relay.element, relay.tapped) for relay in network.controls.taps}
            positions = {winding: at for winding, at in last.taps.items() if winding in windings}
            for relay in network.controls.capacitors:
                statuses[wires.of(relay.element)] = last.closed[wires.of(relay.element)]
        for name, is_closed in closed.items():
            held.add(index := self._index(name))
            statuses[wires.of(index)] = is_closed
        for name, position in taps.items():
            stem, _, number = name.rpartition(":")
            numbered = number in ("1", "2", "3") and name.lower() not in network.element_index
            held.add(index := self._index(stem if numbered else name))
            changers = network.elements[index].taps
            if (terminal := int(number) - 1 if numbered else next(iter(changers), -1)) not in changers:
                raise bad_input(f"{name} has no tap", "Name a transformer, and after a colon its winding")
            if not (changer := changers[terminal]).lowest <= position <= changer.highest:
                raise bad_input(f"{name} has no tap {position:g}", f"Use {changer.lowest:g} to {changer.highest:g}")
            positions[index, terminal] = position
        return statuses, positions, held

    def _solver(self, closed: Bools, taps: Taps) -> Solver:
        def make() -> Solver:
            topology = Topology(self.network, closed, taps)
            if self.network.balanced:
                return Newton(topology, self._q_limits)
            if self._like and np.array_equal(self._like.topology.closed, closed):
                return CurrentInjection(topology, self._like)
            self._like = CurrentInjection(topology)
            return self._like

        return self._solvers.get((closed.tobytes(), frozenset(taps.items())), make)

    def _solved(self, solver: Solver, start: Complexes | None, powers: Powers, tolerance_pu: float) -> Complexes:
        with np.errstate(all="ignore"):
            found: Solution = solver.solve(start, powers, tolerance_pu)
        self._steps += found.steps
        if found.worst is not None:
            name, network = self.network.node_names[found.worst], self.network
            how = (
                f"{found.by_pu * network.base_mva:.3g} MVA out" if network.balanced else f"moving {found.by_pu:.2g} pu"
            )
            message = (
                f"no solution was found, and node {name} was still {how}; the load may be more than can be carried"
            )
            raise _UnsettledError(message, name)
        return found.x

    def _with_der(
        self, solver: Solver, x: Complexes | None, powers: Powers, available_pu: Floats, tripped: Bools
    ) -> tuple[Complexes, Floats]:
        """A solution with each DER on its curve, which is written into `powers`; and their voltages."""
        inverters, units = self._inverters, solver.units
        if not inverters.element.size:
            return self._solved(solver, x, powers, self._tolerance_pu), available_pu
        mean, damper, miss = inverters.mean_over(units), Damper(2 * tripped.size), np.ones(1)
        running = ~tripped & (np.diff(mean.indptr) > 0)
        powers.drawn_pu[inverters.element] *= running
        for _ in range(_MOST_DER_STEPS):
            x = self._solved(solver, x, powers, max(self._tolerance_pu, min(1e-5, 1e-4 * miss.max())))
            vm_pu = mean @ np.abs(units.across @ x[: solver.topology.live.size])
            wanted = -inverters.output_pu(vm_pu, available_pu) * running - powers.drawn_pu[inverters.element]
            before, miss = miss.max(), np.abs(wanted) / inverters.rating_pu
            if max(before, miss.max()) < 1e3 * self._tolerance_pu:
                return x, np.where(running, vm_pu, math.nan)
            powers.drawn_pu[inverters.element] += damper.step(wanted.view(np.float64)).view(complex)
        name = self.network.elements[inverters.element[miss.argmax()]].name
        raise _UnsettledError(f"{name} does not settle on its curve; make it less steep", name)

    def _trip(self, vm_pu: Floats, tripped: Bools) -> bool:
        """Only the unit furthest beyond its limits stops, since that may bring the others back."""
        beyond = np.nan_to_num(np.maximum(*((self._inverters.trip_v_pu - vm_pu[:, None]) * [1, -1]).T))
        if stops := bool(beyond.max(initial=0) > 0):
            tripped[beyond.argmax()] = True
        return stops


def solve_on(flow: LoadFlow, topology: Topology) -> FlowResult:
    """The load flow at nominal load, from a topology's statuses and taps. For rtse's own packages."""
    return flow._on(topology.closed, topology.taps)


def _state_of(topology: Topology, x: Complexes) -> Complexes:
    """Enough of the estimator's state to give the branches' currents."""
    state = np.zeros(topology.size, complex)
    state[: x.size] = x
    state[: topology.live.size] *= topology.live
    if topology.first_offset > topology.first_subtotal:
        state[topology.first_subtotal : topology.first_offset] = topology.subtotals @ state
    return state
