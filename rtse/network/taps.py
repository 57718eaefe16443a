"""Tap positions as unknowns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Complexes
from rtse.network.topology import Parameters, Topology, Winding
from rtse.numerics.sparse import diagonal, selection


class OperatingPoint(NamedTuple):
    voltage: Complexes  # by node
    current: Complexes  # by conductor

    @classmethod
    def at(cls, topology: Topology, state: Complexes) -> "OperatingPoint":
        return cls(topology.voltage @ state, topology.current @ state)


def with_free_taps(topology: Topology, windings: Sequence[Winding], near: OperatingPoint) -> Topology:
    """The same topology, with a state for the change in each winding's ratio from the one that it has, in pu.

    The change acts on the voltages and currents of `near`, which keeps the network's laws linear. The error is the
    product of the change and the distance from that point.
    """
    network, wires = topology.network, topology.network.conductors
    spans = [wires.of(*winding) for winding in windings]
    column = np.repeat(np.arange(len(spans)), [len(span) for span in spans])
    tapped = selection(np.concatenate(spans), column, (wires.node.size, len(spans)))
    ratios = [network.elements[e].taps[end].ratio(topology.taps[e, end]) for e, end in windings]
    on = diagonal(topology.carrying)
    y_pu = topology.y_branch_pu - on @ wires.y_untapped_pu @ on
    # The winding's voltage and its current are both divided by the ratio.
    slope = y_pu @ diagonal(topology.landing @ near.voltage) + on @ diagonal(near.current)
    currents = sp.csr_array(slope @ tapped @ diagonal(-1 / np.array(ratios)))
    return Topology(network, topology.closed, topology.taps, Parameters(tuple(windings), currents, near.voltage))
