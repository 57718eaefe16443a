"""What regulators and capacitor controls make of a solved state. Of those that want to act, the quickest do."""

from collections.abc import Collection

import numpy as np

from rtse.arrays import Bools, Complexes
from rtse.network.controls import CapacitorRelay, TapRelay
from rtse.network.topology import Topology, Winding

_CAUTION = 0.7  # of the steps that seem to be needed, as in OpenDSS: where a tap ends within its band depends on it


class Relays:
    """For one solution. The `held` elements stay as they are."""

    def __init__(self, held: Collection[int]) -> None:
        self._held = held
        self._opened: set[int] = set()
        self.last_to_act = -1

    def act(self, topology: Topology, state: Complexes) -> tuple[Bools, dict[Winding, float]] | None:
        """The next statuses and taps, or None if every relay is content."""
        network, controls = topology.network, topology.network.controls
        voltage, current = np.append(state[: topology.live.size], 0), topology.current @ state
        moves: list[tuple[float, int, int | None, float]] = []
        for tap in controls.taps:
            changer = network.elements[tap.element].taps[tap.tapped]
            at = topology.taps.get((tap.element, tap.tapped), changer.position)
            if tap.element not in self._held and topology.live[tap.local.max()]:
                to = min(max(at + _steps(tap, voltage, current), changer.lowest), changer.highest)
                moves += [(tap.delay_s, tap.element, tap.tapped, to)] * (abs(to - at) > 1e-6)
        for relay in controls.capacitors:
            is_on, nodes = topology.closed[network.conductors.of(relay.element)].any(), network.conductors.node
            alive = relay.element not in self._held and topology.live[nodes[relay.conductor]].any()
            if alive and capacitor_switches(
                relay, bool(is_on), voltage[nodes[relay.conductor]], current[relay.conductor]
            ):
                on_delay_s = relay.on_delay_s + relay.dead_time_s * (relay.element in self._opened)
                moves.append((relay.off_delay_s if is_on else on_delay_s, relay.element, None, not is_on))
        if not moves:
            return None
        closed, taps, soonest_s = topology.closed.copy(), dict(topology.taps), min(move[0] for move in moves)
        for _, element, terminal, to in (move for move in moves if move[0] == soonest_s):
            self.last_to_act = element
            if terminal is None:
                closed[network.conductors.of(element)] = to
                self._opened.add(element)
            else:
                taps[element, terminal] = to
        return closed, taps


def _steps(relay: TapRelay, voltage: Complexes, current: Complexes) -> int:
    sensed_v = (voltage[relay.sensed[:, 0]] - voltage[relay.sensed[:, 1]]) * relay.sensed_v
    phase = (np.argmin if relay.takes_lowest else np.argmax)(np.abs(sensed_v))
    into_a, seen_v = current[relay.conductor[phase]] * relay.sensed_a, abs(sensed_v[phase])
    if relay.compensator_size_ohm:
        seen_v -= abs(into_a) * relay.compensator_size_ohm
    elif relay.compensator_ohm:
        seen_v = abs((sensed_v[phase] if len(sensed_v) == 1 else seen_v) + relay.compensator_ohm * into_a)
    local_v, boost_v = abs(voltage[relay.local[0]] - voltage[relay.local[1]]) * relay.local_v, relay.set_v - seen_v
    if 0 < relay.limit_v < local_v:
        boost_v = relay.limit_v - local_v
    elif abs(boost_v) <= relay.band_v / 2:
        return 0
    wanted = round(boost_v / relay.step_v)
    return int(np.sign(wanted)) * min(max(int(_CAUTION * abs(wanted)), 1), relay.most_steps)


def capacitor_switches(relay: CapacitorRelay, is_on: bool, voltage: Complexes, current: Complexes) -> bool:
    among = {"avg": np.mean, "max": np.max, "min": np.min}[relay.among]
    vm_pu = among(np.abs(voltage - np.roll(voltage, -1) * (relay.between_phases and voltage.size > 1))[relay.phase])  # type: ignore[operator]
    if relay.override and (vm_pu > relay.override[1] if is_on else vm_pu < relay.override[0]):
        return True
    if relay.kind == "voltage":
        return bool(vm_pu > relay.off if is_on else vm_pu < relay.on)
    seen = (voltage @ current.conj()).imag if relay.kind == "kvar" else among(np.abs(current[relay.phase]))  # type: ignore[operator]
    return bool(seen < relay.off if is_on else seen > relay.on)
