"""One harmonic estimate, and its JSON form."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from rtse.arrays import Complexes, Floats, Ints, jsonable
from rtse.network.topology import Topology
from rtse.quality.harmonics import indices

HarmonicStatus = Literal["ok", "bad_data", "partial", "unobservable", "unexplained"]
_COMMON_ERROR = 0.01  # of THD: what the fundamental and the circuit get wrong everywhere alike


class Source(NamedTuple):
    candidates: tuple[tuple[str, float], ...]  # with their probabilities, the likeliest first
    current_a: float  # over all orders; NaN for distortion from upstream
    mva: float  # to rank them by


@dataclass(frozen=True, eq=False)
class HarmonicEstimate:
    status: HarmonicStatus
    method: str
    orders: Ints  # the fundamental first
    topology: Topology
    missing: tuple[str, ...]
    bad_data: tuple[str, ...]
    sources: tuple[Source, ...] = ()
    warnings: tuple[str, ...] = ()
    voltage: Complexes | None = None  # (order, node)
    errors: Complexes | None = None  # (order above 1, node, draw)

    @property
    def services(self) -> indices.Services:
        return indices.services_of(self.topology.network)

    @cached_property
    def service_voltage(self) -> Complexes:
        """NaN where unknown, and for a neutral's fundamental, of which distortion is no share."""
        if self.voltage is None:
            return np.full((self.orders.size, len(self.services.names)), np.nan, complex)
        found = self.services.of(self.voltage)
        found[0, self.services.is_neutral] = np.nan
        return found

    @cached_property
    def distortion_percent(self) -> Floats:
        return indices.percent_of(np.abs(self.service_voltage), np.abs(self.service_voltage[0]))

    @cached_property
    def thd_percent(self) -> Floats:
        """Over the orders that are metered. With one of them missing there is none."""
        return indices.thd_percent(self.service_voltage)

    @cached_property
    def thd_sigma_percent(self) -> Floats:
        if self.errors is None:
            return self.thd_percent
        harmonics = self.service_voltage[1:]
        drawn = indices.rms(harmonics[:, None] + self.services.of(self.errors.transpose(0, 2, 1)))
        spread = np.sqrt(np.mean(np.square(drawn - indices.rms(harmonics)), axis=0))
        return np.hypot(indices.percent_of(spread, np.abs(self.service_voltage[0])), _COMMON_ERROR * self.thd_percent)

    def excesses(self, of_limit: float = 1.0) -> list[dict[str, Any]]:
        return indices.voltage_excesses(self.services, self.orders, self.service_voltage, of_limit)

    def to_dict(self) -> dict[str, Any]:
        """The payload of `out/harmonics`, but for its time. It holds None, never NaN."""
        voltages = {
            "name": self.services.names,
            "thd_percent": self.thd_percent,
            "thd_sigma_percent": self.thd_sigma_percent,
            "distortion_percent": self.distortion_percent.T,
        }
        return {
            "schema": 1,
            "status": self.status,
            "method": self.method,
            "orders": self.orders.tolist(),
            "voltages": jsonable(voltages),
            "sources": [
                {
                    "current_a": jsonable(source.current_a),
                    "candidates": [{"element": name, "probability": share} for name, share in source.candidates],
                }
                for source in self.sources
            ],
            "ieee519": self.excesses(),
            "bad_data": list(self.bad_data),
            "missing": list(self.missing),
            "warnings": list(self.warnings),
        }
