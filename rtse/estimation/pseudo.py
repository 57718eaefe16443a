"""Pseudo-measurements of loads and DER.

A leg draws its allocated power times (1 + the system's level + its zone's level), give or take its own error. The
levels are complex states with wide priors: the real part is size, the imaginary part power factor. So the meters
around a zone scale its loads in the same solve, and where none does, the doubt that all loads share is in the sigmas.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Complexes, Floats, Ints, Sparse
from rtse.estimation.allocation import allocated_pu
from rtse.estimation.meters import Meters
from rtse.estimation.options import Options
from rtse.network.legs import legs_of
from rtse.network.topology import Topology
from rtse.network.zones import zones
from rtse.numerics.sparse import diagonal

# Sigmas in size, and across it.
_SYSTEM_LEVEL = (0.5, 0.2)
_ZONE_LEVEL = (0.2, 0.1)
_ACROSS_LOAD = 0.5  # of load_sigma
_OF_RATING = {"der": (0.3, 0.2), "storage": (0.6, 0.3)}
_LEAST_LOAD = 0.01  # of the network's small power: a load of nothing is not known exactly
_LOADS, _DER, _FIRST_ZONE = range(3)


class Guesses(NamedTuple):
    """One entry a leg. Its power, turned so that the expected one is real, is size_pu (1 + its levels)."""

    element: Ints
    node: Ints
    voltage: Sparse  # these two pick from Topology.quantities
    current: Sparse
    levels: Sparse
    size_pu: Floats
    sigma_pu: Floats  # (legs, 2)
    level_sigma: Floats  # (levels, 2)


def guesses_for(meters: Meters, topology: Topology, start: Complexes, options: Options) -> Guesses:
    """For the legs that are energised. `start` is the topology's cold state."""
    network, legs = topology.network, legs_of(topology.network)
    across = legs.voltage @ (topology.quantities @ start)
    on = np.flatnonzero(topology.carrying[legs.conductor] & (np.abs(across) > 0.05))
    expected_pu, kind = allocated_pu(network, options.allocation)[on], legs.kind[on]
    size_pu, node = np.abs(expected_pu), network.conductors.node[legs.conductor[on]]

    scale_pu = np.maximum(size_pu, _LEAST_LOAD * network.small_pu)
    sigma_pu = np.outer(scale_pu * options.load_sigma, (1, _ACROSS_LOAD))
    for name, shares in _OF_RATING.items():
        sigma_pu[kind == name] = np.outer(np.maximum(legs.rating_pu[on], scale_pu)[kind == name], shares)

    # A leg's phase is told by its voltage's angle, since node numbers start afresh behind a service transformer.
    cut = meters.on_branch.copy()
    cut[network.conductors.element[~topology.closed]] = True
    phase = np.rint(np.angle(across[on]) / (np.pi / 6)).astype(np.int64) % 6 * (not network.balanced)
    loads, der = np.flatnonzero(kind == "load"), np.flatnonzero(kind == "der")
    keys, zone = np.unique((6 * zones(network, cut)[network.node_bus[node]] + phase)[loads], return_inverse=True)
    rows = np.concatenate([loads, der, loads])
    columns = np.concatenate([np.full(loads.size, _LOADS), np.full(der.size, _DER), _FIRST_ZONE + zone])
    return Guesses(
        legs.element[on],
        node,
        legs.voltage[on],
        diagonal(np.exp(1j * np.angle(expected_pu))) @ legs.current[on],
        sp.csr_array((size_pu[rows] + 0j, (rows, columns)), shape=(on.size, _FIRST_ZONE + keys.size)),
        size_pu,
        sigma_pu,
        np.array([_SYSTEM_LEVEL] * _FIRST_ZONE + [_ZONE_LEVEL] * keys.size),
    )
