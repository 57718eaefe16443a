"""Pseudo-measurements of loads and DER.

A leg draws its allocated power times (1 + the system's level + its zone's level), give or take its own error. The
levels are complex states with wide priors: the real part is size, the imaginary part power factor. So the meters
around a zone scale its loads in the same solve, and where none does, the doubt that all loads share is in the sigmas.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Complexes, Floats, Ints, Sparse
from rtse.estimation.measurements.kernels import ACTIVE, ALONG, REACTIVE
from rtse.estimation.measurements.meters import OFFSET, Meters
from rtse.estimation.options import Options
from rtse.estimation.priors.allocation import allocated_pu
from rtse.flow.inverters import Inverters
from rtse.network.legs import legs_of
from rtse.network.model import HOURS, Network, Role
from rtse.network.topology import Topology
from rtse.network.zones import zones
from rtse.numerics.sparse import diagonal, selection

# Sigmas in size, and across it.
_SYSTEM_LEVEL = (0.5, 0.2)
_ZONE_LEVEL = (0.2, 0.1)  # zones differ less from each other than night from day
_ACROSS_LOAD = 0.5  # of a load's sigma in size
_LOAD_SIGMA = 0.2  # of a large load, as its share
# A load is the sum of its customers', whose variances add. With this, a house of 1 kW scatters by 100% and a service
# transformer of 7 kW by 43%, as those of a real feeder do.
CUSTOMER_MW = 0.001
_ACROSS_CUSTOMER = 0.3  # most of a house's swings are heating and cooking, which draw no reactive power
_PRIOR_LOADS = 3  # the default scatter counts for as much as this many metered loads
_OF_RATING = {"der": (0.3, 0.2), "storage": (0.6, 0.3)}
_LEAST_LOAD = 0.01  # of the network's small power: a load of nothing is not known exactly
_CURVED_LEVEL = (0.5, 0.01)  # a curve leaves no doubt that all DER share about their reactive power
_CURVE_ERRORS = 0.05, 0.01  # what IEEE 1547 allows in Q, in pu of the rating; and in the voltage
_LOADS, _DER, _CURVED, _FIRST_ZONE = range(4)


class PseudoInjections(NamedTuple):
    """One entry a leg. Its power, turned so that the expected one is real, is size_pu (1 + its levels)."""

    element: Ints
    node: Ints
    voltage: Sparse  # these two pick from Topology.quantities
    current: Sparse
    levels: Sparse
    size_pu: Floats
    least_sigma_pu: Floats  # (legs, 2)
    customer_sigma_pu: Floats  # (legs, 2): what the few customers of a small load add to that
    level_sigma: Floats  # (levels, 2)
    leg: Ints  # its place in `legs_of`
    hourly: Floats | None  # (legs, 24): factors on `size_pu`, if any load has a daily shape

    def sigma_pu(self, scatter: float = 1.0) -> Floats:
        return np.hypot(self.least_sigma_pu, scatter * self.customer_sigma_pu)  # type: ignore[no-any-return]

    def scatter(self, error_pu: Floats, variance: Floats) -> float:
        """How much the customers scatter, as a multiple of the default, from the legs that the readings fix.

        Each leg is given with the error of its pseudo-measurement in size, and the variance of its estimate.
        """
        customer_pu, least_pu = self.customer_sigma_pu[:, 0], self.least_sigma_pu[:, 0]
        known = (variance < (customer_pu / 10) ** 2) & (customer_pu > least_pu)
        squares = ((error_pu**2 - least_pu**2)[known] / customer_pu[known] ** 2).sum()
        return float(np.sqrt((max(squares, 0) + _PRIOR_LOADS) / (np.count_nonzero(known) + _PRIOR_LOADS)))


def pseudo_injections_for(
    meters: Meters, topology: Topology, start: Complexes, options: Options, inverters: Inverters
) -> PseudoInjections:
    """For the legs that are energised. `start` is the topology's cold state."""
    network, legs = topology.network, legs_of(topology.network)
    across = legs.voltage @ (topology.quantities @ start)
    on = np.flatnonzero(topology.carrying[legs.conductor] & (np.abs(across) > 0.05))
    expected_pu, kind = allocated_pu(network, options.allocation)[on], legs.kind[on]
    curved = np.flatnonzero(np.isin(legs.element[on], inverters.element))
    unit, share = np.searchsorted(inverters.element, legs.element[on][curved]), legs.share[on][curved]
    expected_pu[curved] = (
        -np.abs(inverters.available_pu[unit]) * share - 1e-30 + 0j
    )  # so that output counts as positive
    size_pu, node = np.abs(expected_pu), network.conductors.node[legs.conductor[on]]

    scale_pu = np.maximum(size_pu, _LEAST_LOAD * network.small_pu)
    sigma_pu = np.outer(scale_pu * (options.load_sigma or _LOAD_SIGMA), (1, _ACROSS_LOAD))
    by_size = (kind == "load") & (options.load_sigma is None)
    customer_sigma_pu = np.outer(by_size * np.sqrt(scale_pu * CUSTOMER_MW / network.base_mva), (1, _ACROSS_CUSTOMER))
    for name, shares in _OF_RATING.items():
        sigma_pu[kind == name] = np.outer(np.maximum(legs.rating_pu[on], scale_pu)[kind == name], shares)
    by_voltage, by_power = (slope[unit] for slope in inverters.steepest())
    of_rating = np.where(kind[curved] == "der", _OF_RATING["der"][0], _OF_RATING["storage"][0])
    across_rating = np.hypot(np.hypot(_CURVE_ERRORS[0], _CURVE_ERRORS[1] * by_voltage), of_rating * by_power / 2)
    sigma_pu[curved] = np.column_stack([of_rating, across_rating]) * (inverters.rating_pu[unit] * share)[:, None]

    # A leg's phase is told by its voltage's angle, since node numbers start afresh behind a service transformer.
    cut = meters.on_branch.copy()
    cut[network.conductors.element[~topology.closed]] = True
    phase = np.rint(np.angle(across[on]) / (np.pi / 6)).astype(np.int64) % 6 * (not network.balanced)
    loads, der = np.flatnonzero(kind == "load"), np.flatnonzero(kind == "der")
    keys, zone = np.unique((6 * zones(network, cut)[network.node_bus[node]] + phase)[loads], return_inverse=True)
    rows = np.concatenate([loads, der, loads])
    columns = np.concatenate(
        [np.full(loads.size, _LOADS), np.where(np.isin(der, curved), _CURVED, _DER), _FIRST_ZONE + zone]
    )
    return PseudoInjections(
        legs.element[on],
        node,
        legs.voltage[on],
        diagonal(np.exp(1j * np.angle(expected_pu))) @ legs.current[on],
        sp.csr_array((size_pu[rows] + 0j, (rows, columns)), shape=(on.size, _FIRST_ZONE + keys.size)),
        size_pu,
        sigma_pu,
        customer_sigma_pu,
        np.array([_SYSTEM_LEVEL] * _CURVED + [_CURVED_LEVEL] + [_ZONE_LEVEL] * keys.size),
        on,
        None if legs.hourly is None else legs.hourly[on],
    )


def hour_of(t: float) -> int:
    """Of the day in UTC, for a window that ends at this time."""
    return math.ceil(t / 3600 - 1) % HOURS if math.isfinite(t) else 0


def metered_legs(meters: Meters, network: Network) -> tuple[Sparse, Sparse]:
    """Legs by metered rows: which read a leg's own active power, and which its reactive. A phasor reads both."""
    legs, wires, nodes = legs_of(network), network.conductors, network.node_bus.size
    node = wires.node[legs.conductor]
    alone = np.flatnonzero(
        np.bincount(wires.node[(wires.role != Role.BRANCH) & (wires.node >= 0)], minlength=nodes)[node] == 1
    )
    own = legs.current + selection(alone, nodes + wires.node.size + node[alone], legs.current.shape).real
    forms = meters.link != OFFSET
    row = np.repeat(np.arange(meters.kind.size), np.diff(meters.link_ptr))[forms]
    uses = sp.csr_array(
        (np.ones(row.size), (meters.link[forms], row)), shape=(meters.select.shape[0], meters.kind.size)
    )
    reads = own @ abs(meters.select).T @ uses
    one_leg = np.bincount(reads.indices, minlength=meters.kind.size) == 1  # a total leaves the phases' shares open
    active, reactive = (
        reads @ diagonal(one_leg & np.isin(meters.kind, (kind, ALONG))).real for kind in (ACTIVE, REACTIVE)
    )
    return active, reactive
