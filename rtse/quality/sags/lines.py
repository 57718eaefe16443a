"""Where a fault can be: along the lines, and at buses that have none."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.network.earthing import unearthed_buses
from rtse.network.model import GROUND, Element, Network, Role

_SECTION_M = 100.0  # between trial faults on a line
_MOST_SECTIONS = 200  # of one line, so that a wrong length cannot swamp the study
_OHM_PER_M = 4e-4  # stands in for a length that the model does not give
_SWITCH_M, _BUS_M = 5.0, 30.0  # of line that is as likely to fault
_LOW_VOLTAGE_SHARE = 0.1  # of a primary line's odds of a fault that the meters would see
_UNSTATED_KV = 100.0  # turns ohms into pu where a case gives no base voltage


class Lines(NamedTuple):
    """One entry a line. Its ports are up to three phases, each against the line's neutral or else the earth."""

    name: np.ndarray
    conductor: Ints  # (line, end, port); -1 for none, and at a bus
    ports: Ints  # (line, end, port, 2): the phase's node and its return
    z_pu: Complexes  # (line, port, port)
    length_m: Floats  # NaN where the model does not say
    exposure_m: Floats  # how likely a fault is, as a length of medium-voltage line
    sections: Ints
    base_ohm: Floats
    has_base: Bools
    unearthed: Bools


def _series_z_pu(element: Element) -> Complexes | None:
    """None for what is no plain line: a reactor, a transformer, a phase shifter."""
    if element.role != Role.BRANCH or not element.straight or element.taps or element.name.startswith("reactor."):
        return None
    if element.series:
        return element.series.z_pu
    assert element.y_pu is not None
    width = element.nodes.shape[1]
    transfer = -element.y_pu[:width, width:]
    return np.linalg.pinv(transfer).astype(complex) if np.allclose(transfer, -element.y_pu[width:, :width].T) else None


def _phases_and_neutral(network: Network, nodes: Ints) -> tuple[list[int], int | None]:
    landed = np.flatnonzero((nodes != GROUND).all(axis=0))
    neutral = network.node_is_neutral[nodes[0, landed]]
    return landed[~neutral][:3].tolist(), next(iter(landed[neutral].tolist()), None)


@lru_cache(maxsize=8)
def lines_of(network: Network) -> Lines:
    found: list[tuple[str, Ints, Ints, Complexes, float, float]] = []

    def add(name: str, nodes: Ints, first: int | None, z_pu: Complexes, length_m: float, exposure_m: float) -> None:
        phases, neutral = _phases_and_neutral(network, nodes)
        conductor, ports = np.full((2, 3), -1), np.full((2, 3, 2), GROUND)
        pick = np.zeros((3, nodes.shape[1]))
        for port, k in enumerate(phases):
            ports[:, port, 0], pick[port, k] = nodes[:, k], 1
            if first is not None:
                conductor[:, port] = first + k, first + k + nodes.shape[1]
            if neutral is not None:
                ports[:, port, 1], pick[port, neutral] = nodes[:, neutral], -1
        if phases:
            found.append((name, conductor, ports, pick @ z_pu @ pick.T, length_m, exposure_m))

    served = {network.node_bus[e.nodes.max()] for e in network.elements if e.emf_pu is not None}  # that is upstream
    for index, element in enumerate(network.elements):
        if (z_pu := _series_z_pu(element)) is not None:
            length_m = np.nan if element.is_switch else element.length_m or np.nan
            exposure_m = _SWITCH_M if element.is_switch else length_m
            add(element.name, element.nodes, int(network.conductors.first[index]), z_pu, length_m, exposure_m)
            served.update(network.node_bus[element.nodes[element.nodes != GROUND]].tolist())
    for bus, (name, nodes) in enumerate(network.bus_nodes.items()):
        if bus not in served and nodes:
            add(f"bus.{name}", np.array([nodes, nodes]), None, np.zeros((len(nodes),) * 2, complex), np.nan, _BUS_M)

    layout = (object, ()), (np.int64, (2, 3)), (np.int64, (2, 3, 2)), (complex, (3, 3)), (float, ()), (float, ())
    columns: list[np.ndarray] = [
        np.array([line[k] for line in found], kind).reshape(-1, *shape) for k, (kind, shape) in enumerate(layout)
    ]
    return _weighed(network, *columns)


def _weighed(
    network: Network,
    names: np.ndarray,
    conductor: Ints,
    ports: Ints,
    z_pu: Complexes,
    length_m: Floats,
    exposure_m: Floats,
) -> Lines:
    buses = network.node_bus[ports[:, 0, 0, 0]]
    base_kv = network.bus_base_kv[buses]
    base_ohm = np.where(base_kv > 0, base_kv, _UNSTATED_KV) ** 2 / network.base_mva
    exposure_m = np.where(np.isnan(exposure_m), np.abs(z_pu[:, 0, 0]) * base_ohm / _OHM_PER_M, exposure_m)
    sections = np.clip(np.ceil(exposure_m / _SECTION_M), 1, 10 if network.balanced else _MOST_SECTIONS).astype(np.int64)
    exposure_m = np.maximum(exposure_m, 1.0) * np.where((base_kv > 0) & (base_kv < 0.6), _LOW_VOLTAGE_SHARE, 1)
    unearthed = unearthed_buses(network)[buses] & (ports[:, 0, 0, 1] == GROUND)
    return Lines(names, conductor, ports, z_pu, length_m, exposure_m, sections, base_ohm, base_kv > 0, unearthed)
