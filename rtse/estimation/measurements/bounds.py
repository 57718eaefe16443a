"""Optional bounds on the state, each in the form: a row's value is at least its floor."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Floats, Sparse
from rtse.estimation.options import Options
from rtse.network.legs import legs_of
from rtse.network.start import cold_state
from rtse.network.topology import Topology
from rtse.numerics.sparse import diagonal

_SIDES = 16  # of the polygon around a DER's circle of rated kVA, whose corners are 2% out


class Bounds(NamedTuple):
    """The imaginary parts of `angle`, then the active powers of `voltage` and `current`. All are forms of the state."""

    angle: Sparse
    voltage: Sparse
    current: Sparse
    floor_pu: Floats
    names: np.ndarray


def bounds_for(topology: Topology, options: Options) -> Bounds:
    network, legs = topology.network, legs_of(topology.network)
    nodes = np.flatnonzero(topology.live & ~network.node_is_neutral & ("angles" in options.bounds))
    centre_rad, most_rad = np.zeros(nodes.size), np.radians(options.max_angle_deg)
    if nodes.size and not network.balanced:  # each phase has its own nominal angle
        centre_rad = np.rint(np.angle(cold_state(topology)[nodes]) / (np.pi / 6)) * np.pi / 6
    turns = [sign * np.exp(-1j * (centre_rad - sign * most_rad)) for sign in (1, -1)]
    angle = sp.vstack([diagonal(turn) @ topology.voltage[nodes] for turn in turns], format="csr")

    on = topology.carrying[legs.conductor]
    loads = np.flatnonzero(on & (legs.kind == "load") & (legs.nominal_pu.real >= 0) & ("loads" in options.bounds))
    der = np.flatnonzero(on & (legs.kind != "load") & (legs.rating_pu > 0) & ("der" in options.bounds))
    producing = der[legs.kind[der] == "der"]
    leg = np.concatenate([loads, producing, np.repeat(der, _SIDES)])
    sides = np.tile(np.exp(2j * np.pi * np.arange(_SIDES) / _SIDES), der.size)
    turn = np.concatenate([np.ones(loads.size), -np.ones(producing.size), sides])
    floor_pu = np.zeros(angle.shape[0] + leg.size)
    floor_pu[floor_pu.size - sides.size :] = -np.repeat(legs.rating_pu[der], _SIDES)
    names = np.concatenate(
        [np.tile(np.array(network.node_names, object)[nodes], 2), network.element_names[legs.element[leg]]]
    )
    voltage, current = legs.voltage[leg] @ topology.quantities, diagonal(turn) @ legs.current[leg] @ topology.quantities
    return Bounds(angle, voltage, current, floor_pu, names)
