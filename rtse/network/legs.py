"""Loads and DER as legs: each a voltage across and a current through, with an equal share of the element's power."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Complexes, Floats, Ints, Sparse
from rtse.network.model import GROUND, HOURS, Network


class Legs(NamedTuple):
    """One entry a leg. `voltage` and `current` pick from `Topology.quantities`."""

    element: Ints
    conductor: Ints
    kind: np.ndarray
    share: Floats
    nominal_pu: Complexes
    rating_pu: Floats
    voltage: Sparse
    current: Sparse
    hourly: Floats | None  # (legs, 24), if any has a daily shape


@lru_cache(maxsize=8)
def legs_of(network: Network) -> Legs:
    """Phase to neutral or earth; across a single-phase delta; and to the middle of a three-phase one."""
    wires = network.conductors
    found: list[tuple[int, int, str, float, complex, float]] = []
    terms: list[tuple[int, int, float]] = []
    for index, element in enumerate(network.elements):
        if element.demand is None:
            continue
        nodes, first = element.nodes.ravel().tolist(), int(wires.first[index])
        if network.balanced:
            phases, common = 1, []
        elif len(nodes) == 2 or nodes[-1] == GROUND or network.node_is_neutral[nodes[-1]] or len(nodes) > 3:
            phases, common = len(nodes) - 1, nodes[-1:]
        else:
            phases, common = len(nodes), nodes
        for k in (k for k in range(phases) if nodes[k] != GROUND):
            terms += [(len(found), nodes[k], 1.0)]
            terms += [(len(found), node, -1 / len(common)) for node in common if node != GROUND]
            found.append(
                (index, first + k, element.demand.kind, 1 / phases, element.demand.nominal_pu, element.rating_mva)
            )
    columns: list[np.ndarray] = [
        np.array([leg[k] for leg in found], dtype) for k, dtype in enumerate((int, int, str, float, complex, float))
    ]
    elements, conductor, kind, share, nominal_pu, rating_mva = columns
    count, table = network.node_bus.size, np.reshape(terms, (-1, 3))
    shape = len(found), 2 * count + wires.node.size
    voltage = sp.csr_array((table[:, 2], table[:, :2].T.astype(np.int64)), shape=shape)
    current = sp.csr_array((np.ones(len(found)), (np.arange(len(found)), count + conductor)), shape=shape)
    shapes = [demand.hourly for index in elements if (demand := network.elements[index].demand)]
    hourly = np.array([shape or (1.0,) * HOURS for shape in shapes]) if any(shapes) else None
    rating_pu = rating_mva * share / network.base_mva
    return Legs(elements, conductor, kind, share, nominal_pu * share, rating_pu, voltage, current, hourly)
