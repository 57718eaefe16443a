"""What the controls' own settings say of regulators and capacitors."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Complexes, Floats, Sparse
from rtse.flow.relays import capacitor_switches
from rtse.network.controls import CapacitorRelay
from rtse.network.model import GROUND, Network
from rtse.network.topology import Topology, Winding

# A regulator stops as soon as it is within its band, so it is near an edge more often than a uniform voltage would be.
_SIGMA_OF_HALF_BAND = 0.7
_LEAST_SIGMA_PU = 0.002  # the relay's own voltage transformer errs by this much
_USUAL_LAG = np.exp(0.3j)  # of the current, for a compensator that ignores its angle


class RegulatedVoltages(NamedTuple):
    """One entry a regulator. It holds the magnitude of its form of `Topology.quantities` within a band."""

    windings: tuple[Winding, ...]
    forms: Sparse
    set_pu: Floats
    half_band_pu: Floats
    sigma_pu: Floats

    def beyond_band_pu(self, held_pu: Floats) -> Floats:
        """Positive above the band and negative below it; zero within it, and for a regulator that is dead."""
        off_pu = held_pu - self.set_pu
        return (off_pu - np.clip(off_pu, -self.half_band_pu, self.half_band_pu)) * (held_pu > self.set_pu / 2)  # type: ignore[no-any-return]


@lru_cache(maxsize=8)
def regulated_voltages(network: Network) -> RegulatedVoltages:
    relays = network.controls.taps if network.controls.enabled else ()
    nodes = network.node_bus.size
    forms = sp.lil_array((len(relays), 2 * nodes + network.conductors.node.size), dtype=complex)
    for row, relay in enumerate(relays):
        phase = (np.argmin if relay.takes_lowest else np.argmax)(network.node_vm_pu[relay.sensed[:, 0]])
        for node, sign in zip(relay.sensed[phase].tolist(), (1, -1), strict=True):
            if node != GROUND:
                forms[row, node] = sign
        compensator_ohm = relay.compensator_size_ohm * _USUAL_LAG or relay.compensator_ohm
        forms[row, nodes + relay.conductor[phase]] = compensator_ohm * relay.sensed_a / relay.sensed_v
    set_pu, band_pu = np.reshape([(r.set_v / r.sensed_v, r.band_v / r.sensed_v) for r in relays], (-1, 2)).T
    sigma_pu = np.hypot(_SIGMA_OF_HALF_BAND * band_pu / 2, _LEAST_SIGMA_PU)
    return RegulatedVoltages(tuple((r.element, r.tapped) for r in relays), forms.tocsr(), set_pu, band_pu / 2, sigma_pu)


def capacitor_relays(network: Network) -> dict[int, CapacitorRelay]:
    """By the capacitor's place among the elements."""
    return {relay.element: relay for relay in network.controls.capacitors if network.controls.enabled}


def is_closed(topology: Topology, element: int) -> bool:
    return bool(topology.closed[topology.network.conductors.of(element)].any())


def would_switch(relay: CapacitorRelay, topology: Topology, state: Complexes) -> bool:
    """Whether the relay, seeing this state, would switch its capacitor from the way that the topology has it."""
    nodes = topology.network.conductors.node[relay.conductor]
    current = state[nodes] if relay.kind == "voltage" else topology.current[relay.conductor] @ state
    alive = bool(topology.live[nodes].any())
    return alive and capacitor_switches(relay, is_closed(topology, relay.element), state[nodes], current)
