"""One event's estimate, and its JSON form."""

import math
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, jsonable
from rtse.estimation.result import ChiSquare
from rtse.network.earthing import service_voltages
from rtse.network.legs import legs_of
from rtse.network.topology import Topology
from rtse.quality.sags.location import Cause
from rtse.quality.sags.meters import nominal_levels
from rtse.quality.sags.profile import Profile
from rtse.quality.sags.standards import outside_itic

SagStatus = Literal["ok", "bad_data", "partial", "unobservable", "unexplained", "time_disagreement"]
SagMethod = Literal["bayes", "l1"]
_MOST_SIGMA_PU = 0.25  # a voltage known worse is unobservable, as in the steady state


@dataclass(frozen=True)
class BadMeter:
    """In the point's unit."""

    id: str
    measured: float
    estimated: float


@dataclass(frozen=True, eq=False)
class SagResult:
    """Arrays have one entry a node: 0 where de-energised, NaN where unknown."""

    method: SagMethod
    _topology: Topology = field(repr=False)
    _status: SagStatus
    category: str | None = None
    duration_s: float | None = None
    fault: Cause = field(default_factory=Cause)
    chi2: ChiSquare = field(default_factory=lambda: ChiSquare(math.nan, 0, math.nan))
    bad_data: tuple[BadMeter, ...] = ()
    missing: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    _profile: Profile | None = field(default=None, repr=False)
    _metered: Bools | None = field(default=None, repr=False)  # the nodes in islands that have enough meters
    _before: Topology | None = field(default=None, repr=False)  # if the event itself cut nodes off

    @property
    def node_names(self) -> list[str]:
        return self._topology.network.node_names

    @cached_property
    def _nodes(self) -> tuple[Complexes, Floats]:
        topology = self._topology
        if self._profile is None or self._metered is None:
            return np.where(topology.live, np.nan, 0j), np.where(topology.live, np.nan, 0.0)
        voltage, sigma_pu = self._profile.nodes()
        voltage = voltage * np.exp(-1j * np.angle(voltage[topology.references]))[topology.island]
        known = np.where(topology.live, np.where(self._metered & ~(sigma_pu > _MOST_SIGMA_PU), 1, np.nan), 0)
        return voltage * known, np.where(topology.live, sigma_pu * known, 0)

    @property
    def voltage(self) -> Complexes:
        return self._nodes[0]

    @property
    def vm_pu(self) -> Floats:
        return np.abs(self.voltage)

    @property
    def vm_sigma_pu(self) -> Floats:
        return self._nodes[1]

    @property
    def status(self) -> SagStatus:
        return "partial" if self._profile and np.isnan(self.voltage).any() else self._status

    @cached_property
    def itic(self) -> dict[str, tuple[str, ...]] | None:
        """The loads that fell below the ITIC curve, and those above it. None without a duration.

        Without a profile it is None too, unless the event cut loads off.
        """
        if self.duration_s is None or not (self._profile or self._before):
            return None
        topology, legs = self._topology, legs_of(self._topology.network)
        network = topology.network
        loads = np.flatnonzero((legs.kind == "load") & (self._before or topology).carrying[legs.conductor])
        across, node = legs.voltage[loads][:, : topology.live.size], network.conductors.node[legs.conductor[loads]]
        vm_pu = np.where(topology.live[node], np.nan, 0)
        if self._profile:
            # Between two phases the nominal voltage is root three, and across a centre tap two, times a node's.
            normal = np.abs(across @ self._profile.normal) / np.maximum(np.abs(self._profile.normal[node]), 1e-9)
            nominal_pu = np.select([normal > 1.87, normal > 1.37], [2, math.sqrt(3)], 1) * nominal_levels(network)[node]
            size_pu = self._profile.magnitude(across @ self._profile.voltage, node) / nominal_pu
            vm_pu = np.where(np.abs(self.voltage[node]) > 0, size_pu, vm_pu)
        outside = outside_itic(vm_pu, self.duration_s)
        below, above = (tuple(network.element_names[np.unique(legs.element[loads[which]])]) for which in outside)
        return {"below": below, "above": above}

    def along_lines(self) -> dict[str, dict[str, Any]]:
        """For each live line whose ends are known, its voltages at points about 100 m apart."""
        if self._profile is None:
            return {}
        study = self._profile.study
        unknown = np.append(np.isnan(self.voltage), False)[study.paths.ports].any(axis=(1, 2, 3))
        lines = np.flatnonzero(study.live_ports.any(axis=1) & (study.lines.conductor[:, 0, 0] >= 0) & ~unknown)
        return {study.lines.name[line]: self._profile.along(line) for line in lines.tolist()}

    def to_dict(self) -> dict[str, Any]:
        """It holds None, never NaN."""
        nodes = {"vm_pu": self.vm_pu, "va_deg": np.angle(self.voltage, deg=True), "vm_sigma_pu": self.vm_sigma_pu}
        return {
            "schema": 1,
            "status": self.status,
            "method": self.method,
            "category": self.category,
            "duration_s": self.duration_s,
            "nodes": {"name": list(self.node_names), **jsonable(nodes)},
            "fault": jsonable(asdict(self.fault)),
            "itic": jsonable(self.itic),
            "chi2": jsonable(asdict(self.chi2)),
            "bad_data": [jsonable(asdict(meter)) for meter in self.bad_data],
            "missing": list(self.missing),
            "open": list(self._topology.configuration.open),
            "warnings": list(self.warnings),
        }


def customer_vm_pu(result: SagResult) -> Floats:
    """What customers saw, in units of nominal, for each of `service_names`; NaN if it was dead before."""
    network = result._topology.network
    one, other, nominal_pu = service_voltages(network)
    size = np.nan if result._profile is None else result._profile.between(one, other)
    known = result._topology.live[one] & ~np.isnan(result.voltage[one])
    dead = np.where((result._before or result._topology).live[one] & ~result._topology.live[one], 0, np.nan)
    return np.where(known, size / nominal_pu / nominal_levels(network)[one], dead)


def event_topology(result: SagResult) -> Topology:
    """The topology on which an event was estimated."""
    return result._topology
