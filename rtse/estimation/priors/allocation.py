"""Load allocation: each load's share of the whole, before any reading sets the level."""

from functools import lru_cache

import numpy as np

from rtse.arrays import Complexes, Floats
from rtse.errors import bad_input
from rtse.estimation.options import Allocation
from rtse.network.legs import Legs, legs_of
from rtse.network.model import Network
from rtse.network.zones import bus_edges, zones

_LOW_VOLTAGE_KV = 0.6  # to earth
_REMEDIES = {"kva": "Give the loads xfkVA, or their service transformers", "kwh": "Give the loads kWh and kWhdays"}


@lru_cache(maxsize=8)
def allocated_pu(network: Network, basis: Allocation) -> Complexes:
    """What each leg is expected to draw.

    The loads that have a kVA or kWh figure share their nominal total by it, each at its own power factor. The others
    keep their nominal power.
    """
    legs = legs_of(network)
    if basis == "nominal":
        return legs.nominal_pu
    demands = [demand for index in legs.element if (demand := network.elements[index].demand)]
    size = legs.share * [demand.connected_kva if basis == "kva" else demand.kwh_a_day for demand in demands]
    is_load = (legs.kind == "load") & (legs.nominal_pu.real > 0)
    if basis == "kva":
        size = np.where(size > 0, size, _service_kva(network, legs, legs.nominal_pu.real * is_load))
    known = is_load & (size > 0)
    if not known.any():
        cause = f"allocation = '{basis}', but no load of {network.name} has that figure"
        raise bad_input(cause, f"{_REMEDIES[basis]} in an OpenDSS model, or allocate by 'nominal'")
    if basis == "kva":
        size = size * np.cos(np.angle(legs.nominal_pu))
    expected = legs.nominal_pu.copy()
    expected[known] *= size[known] / size[known].sum() * expected.real[known].sum() / expected.real[known]
    return expected


def _service_kva(network: Network, legs: Legs, load_pu: Floats) -> Floats:
    """Each low-voltage load's part, by its nominal power, of the transformers that feed its secondary."""
    rating_kva = 1000 * np.array([element.rating_mva for element in network.elements])
    zone = zones(network, rating_kva > 0)
    element, one, other = bus_edges(network)
    secondary = np.where(network.bus_base_kv[other] < network.bus_base_kv[one], other, one)
    low = (network.bus_base_kv[secondary] > 0) & (network.bus_base_kv[secondary] < _LOW_VOLTAGE_KV)
    feeding_kva = np.bincount(zone[secondary], rating_kva[element] * low, zone.size)
    home = zone[network.node_bus[network.conductors.node[legs.conductor]]]
    return feeding_kva[home] * load_pu / np.maximum(np.bincount(home, load_pu)[home], 1e-30)  # type: ignore[no-any-return]
