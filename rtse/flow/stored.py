"""A load flow held against the solution that the model itself stores."""

import numpy as np

from rtse.arrays import Bools, Complexes
from rtse.network.earthing import unearthed_buses
from rtse.network.topology import Topology

_NEAR_PU, _NEAR_DEG = 0.005, 0.5  # two programs' solutions of one case agree within these


def solved_nodes(topology: Topology) -> Bools:
    """Those for which the model stores a solved voltage. A flat start is no solution."""
    network = topology.network
    if network.node_is_solved is None:
        return np.zeros(topology.live.size, bool)
    known = network.node_is_solved & topology.live
    if (va_deg := network.node_va_deg) is None:  # behind a delta, the voltage to earth is anybody's
        return known & ~unearthed_buses(network)[network.node_bus]  # type: ignore[no-any-return]
    return known & bool(np.setdiff1d(va_deg[known], [0, *va_deg[topology.references]]).size)  # type: ignore[no-any-return]


def departure(topology: Topology, voltage: Complexes, known: Bools) -> str | None:
    """A warning that names the worst of the `known` nodes; None if all are near their stored voltages."""
    network = topology.network
    off_pu, off_deg = (np.abs(voltage) - network.node_vm_pu) * known, np.zeros(known.size)
    if network.node_va_deg is not None:
        turn = np.exp(1j * (np.angle(voltage) - np.radians(network.node_va_deg)))
        for island in np.unique(topology.island[known]).tolist():
            own, reference = known & (topology.island == island), topology.references[island]
            off_deg[own] = np.angle(turn[own] / (turn[reference] if known[reference] else turn[own].sum()), deg=True)
    size = np.maximum(np.abs(off_pu) / _NEAR_PU, np.abs(off_deg) / _NEAR_DEG)
    if size[worst := int(size.argmax())] <= 1:
        return None
    noun = "bus" if network.balanced else "node"
    angle = "" if network.node_va_deg is None else f" and {off_deg[worst]:+.2f} degrees"
    return (
        f"the load flow differs from the model's stored solution at {np.count_nonzero(size > 1)} of {known.sum()} "
        f"nodes; the worst is {noun} {network.node_names[worst]}, by {off_pu[worst]:+.4f} pu{angle}. "
        "That solution may be stale, or made with other options"
    )
