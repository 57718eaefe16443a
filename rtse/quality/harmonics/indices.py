"""What is made of harmonic phasors, which have a row for each order and the fundamental first."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.network.earthing import service_names, service_voltages
from rtse.network.model import GROUND, Network

_IDLE_PU = 1e-7  # a fundamental that is round-off has no distortion to speak of
# IEEE 519-2022, in percent. By the highest kV between phases: one order's voltage, and THD.
_VOLTAGE_LIMITS = {1.0: (5.0, 8.0), 69.0: (3.0, 5.0), 161.0: (1.5, 2.5), np.inf: (1.0, 1.5)}
# By the short-circuit ratio below which it holds: the current's orders below 11, 17, 23, 35 and 51, and TDD.
_CURRENT_LIMITS = {
    20: (4.0, 2.0, 1.5, 0.6, 0.3, 5.0),
    50: (7.0, 3.5, 2.5, 1.0, 0.5, 8.0),
    100: (10.0, 4.5, 4.0, 1.5, 0.7, 12.0),
    1000: (12.0, 5.5, 5.0, 2.0, 1.0, 15.0),
    np.inf: (15.0, 7.0, 6.0, 2.5, 1.4, 20.0),
}
_ABOVE_161_KV = {
    25: (1.0, 0.5, 0.38, 0.15, 0.1, 1.5),
    50: (2.0, 1.0, 0.75, 0.3, 0.15, 2.5),
    np.inf: (3.0, 1.5, 1.15, 0.45, 0.22, 3.75),
}


def rms(phasors: Complexes) -> Floats:
    return np.linalg.norm(phasors, axis=0)  # type: ignore[no-any-return]


def percent_of(sizes: Floats, fundamental: Floats) -> Floats:
    return 100 * sizes / np.where(fundamental > _IDLE_PU, fundamental, np.nan)


def thd_percent(phasors: Complexes) -> Floats:
    return percent_of(rms(phasors[1:]), np.abs(phasors[0]))


def waveforms(orders: Ints, phasors: Complexes, samples: int = 256) -> Floats:
    """One cycle, with a row for each sample. A phasor at angle zero is a sine."""
    return np.sqrt(2) * (np.exp(2j * np.pi * np.outer(np.arange(samples) / samples, orders)) @ phasors).imag  # type: ignore[no-any-return]


def powers(voltage: Complexes, current: Complexes) -> dict[str, Floats]:
    """With Budeanu's reactive and distortion powers, and Fryze's. The units are those of the product."""
    total, apparent = (voltage * current.conj()).sum(axis=0), rms(voltage) * rms(current)
    fryze = np.sqrt(np.maximum(apparent**2 - total.real**2, 0))
    budeanu = {"q_budeanu_kvar": total.imag, "d_budeanu_kva": np.sqrt(np.maximum(fryze**2 - total.imag**2, 0))}
    return {"p_kw": total.real, "s_kva": apparent, "q_fryze_kvar": fryze, **budeanu}


class Services(NamedTuple):
    """The voltages that are reported: those that serve customers, and then each neutral's to earth."""

    names: list[str]
    one: Ints
    other: Ints
    is_neutral: Bools
    nominal_kv: Floats  # between phases; 0 where the model gives none

    def of(self, by_node: Complexes) -> Complexes:
        earthed = np.concatenate([by_node, np.zeros_like(by_node[..., :1])], axis=-1)
        return earthed[..., self.one] - earthed[..., self.other]  # type: ignore[no-any-return]

    def limits_percent(self) -> Floats:
        """For one order and for THD, as two rows. NaN for a neutral, or where the voltage is not known."""
        band = np.searchsorted(list(_VOLTAGE_LIMITS), self.nominal_kv * 0.999)
        return np.where(self.is_neutral | (self.nominal_kv == 0), np.nan, np.array([*_VOLTAGE_LIMITS.values()])[band].T)


@lru_cache(maxsize=8)
def services_of(network: Network) -> Services:
    (one, other, _), neutrals = service_voltages(network), np.flatnonzero(network.node_is_neutral)
    one, other = np.append(one, neutrals), np.append(other, np.full(neutrals.size, GROUND))
    names = [*service_names(network), *(network.node_names[node] for node in neutrals)]
    nominal_kv = network.bus_base_kv[network.node_bus[one]] * (1 if network.balanced else np.sqrt(3))
    return Services(names, one, other, network.node_is_neutral[one], nominal_kv)


def unbalance_percent(network: Network, fundamental: Complexes) -> dict[str, float]:
    """Negative over positive sequence, at each live bus that has three phases."""
    by_phase = np.zeros((len(network.bus_names), 3), complex)
    phases = np.flatnonzero(network.node_number <= 3)
    by_phase[network.node_bus[phases], network.node_number[phases] - 1] = fundamental[phases]
    buses = np.flatnonzero(by_phase.all(axis=1))
    sequences = np.abs(by_phase[buses] @ np.exp(2j * np.pi / 3 * np.outer([0, 1, 2], [1, -1])))
    shares = 100 * sequences.min(axis=1) / sequences.max(axis=1)  # a bus may be wired in the other order
    return {network.bus_names[bus]: share for bus, share in zip(buses.tolist(), shares.tolist(), strict=True)}


def _excesses(
    names: list[str], labels: list[str], percent: Floats, limits: Floats, of_limit: float = 1.0
) -> Iterator[dict[str, Any]]:
    for row, column in np.argwhere(percent > of_limit * limits).tolist():
        found = {"percent": float(percent[row, column]), "limit_percent": float(limits[row, column])}
        yield {"at": names[column], "index": labels[row], **found}


def voltage_excesses(
    services: Services, orders: Ints, voltage: Complexes, of_limit: float = 1.0
) -> list[dict[str, Any]]:
    """Those beyond this share of IEEE 519's limits, the furthest first."""
    percent = np.vstack([percent_of(np.abs(voltage[1:]), np.abs(voltage[0])), thd_percent(voltage)])
    labels = [*(f"voltage order {order}" for order in orders[1:]), "voltage THD"]
    found = _excesses(
        services.names, labels, percent, services.limits_percent()[[0] * (orders.size - 1) + [1]], of_limit
    )
    return sorted(found, key=lambda excess: -excess["percent"] / excess["limit_percent"])


def current_excesses(
    names: list[str], orders: Ints, of_demand: Complexes, ratio: float, nominal_kv: float
) -> list[dict[str, Any]]:
    """At a point of common coupling. The currents are in units of the maximum demand current."""
    table = _ABOVE_161_KV if nominal_kv > 161.1 else _CURRENT_LIMITS
    row = np.array(next(limits for below, limits in table.items() if ratio < below)) / (1 + (69.1 < nominal_kv < 161.1))
    each = row[np.searchsorted([11, 17, 23, 35], orders[1:], "right")] / (1 + np.isin(orders[1:], (2, 4, 6)))
    percent = 100 * np.vstack([np.abs(of_demand[1:]), rms(of_demand[1:])])
    labels = [*(f"current order {order}" for order in orders[1:]), "current TDD"]
    return list(_excesses(names, labels, percent, np.broadcast_to(np.append(each, row[-1])[:, None], percent.shape)))
