"""One load flow, and its JSON form."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, jsonable
from rtse.flow.inverters import Inverters
from rtse.flow.solvers import CurrentInjection, Newton, Powers
from rtse.network.flows import Flows
from rtse.network.topology import Topology


class Solved(NamedTuple):
    solver: CurrentInjection | Newton
    state: Complexes  # with the angles that the model gives its sources
    powers: Powers
    inverters: Inverters
    tripped: Bools
    controlled: bool


@dataclass(frozen=True, eq=False)
class FlowResult:
    """Arrays have one entry a node: 0 where de-energised. If it `diverged`, they are NaN, and `cause` says why."""

    status: Literal["ok", "diverged"]
    iterations: int
    cause: str | None
    worst: str | None  # the node or element that did not settle
    _topology: Topology = field(repr=False)
    _solved: Solved | None = field(repr=False)

    @property
    def node_names(self) -> list[str]:
        return self._topology.network.node_names

    @cached_property
    def voltage(self) -> Complexes:
        """Complex, per unit, with each island's reference at angle zero."""
        topology = self._topology
        if self._solved is None:
            return np.where(topology.live, np.nan, 0j)
        voltage = self._solved.state[: topology.live.size]
        return voltage * np.exp(-1j * np.angle(np.append(voltage[topology.references], 1)))[topology.island] + 0j  # type: ignore[no-any-return]

    @cached_property
    def vm_pu(self) -> Floats:
        return np.abs(self.voltage)

    @cached_property
    def taps(self) -> dict[str, float]:
        """In steps from neutral: the regulators', and any that were given."""
        network = self._topology.network
        regulated = {
            (k, next(iter(e.taps))): next(iter(e.taps.values())).position
            for k, e in enumerate(network.elements)
            if e.is_regulator
        }
        found = sorted((regulated | self._topology.taps).items()) if self._solved else []
        return {f"{network.element_names[e]}:{end + 1}": round(at, 6) + 0.0 for (e, end), at in found}

    @cached_property
    def der(self) -> list[dict[str, Any]]:
        """What each generator, PV system and storage of fixed or controlled power puts out."""
        if (solved := self._solved) is None:
            return []
        network, units, inverters = self._topology.network, solved.solver.units, solved.inverters
        across, count = units.across @ solved.state[: self._topology.live.size], len(network.elements)
        output_kva = np.zeros(count, complex)
        np.add.at(output_kva, units.element, -across * units.currents(across, solved.powers.drawn_pu).conj())
        output_kva = output_kva * 1000 * network.base_mva + 0j
        legs = np.bincount(units.element, minlength=count)
        vm_pu = np.bincount(units.element, np.abs(across) / units.rated_pu, count) / np.maximum(legs, 1)
        modes = {
            k: s.mode + ", volt-watt" * s.volt_watt for k, s in zip(inverters.element, inverters.settings, strict=True)
        }
        tripped = set(inverters.element[solved.tripped].tolist())
        return [
            {
                "element": element.name,
                "mode": modes.get(k, "fixed"),
                "state": "tripped" if k in tripped else "on" if legs[k] else "off",
                "vm_pu": float(vm_pu[k]),
                "p_kw": float(output_kva[k].real),
                "q_kvar": float(output_kva[k].imag),
            }
            for k, element in enumerate(network.elements)
            if element.demand and element.demand.kind != "load"
        ]

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        if (solved := self._solved) is None:
            return ()
        network, found = self._topology.network, []
        if isinstance(solved.solver, CurrentInjection):
            loads = solved.solver.loads
            size = np.abs(loads.across @ solved.state[: self._topology.live.size]) / loads.rated_pu
            if (low := np.flatnonzero((size < loads.lowest) & ~loads.linear)).size:
                count, lowest = np.unique(loads.element[low]).size, low[size[low].argmin()]
                found.append(
                    f"{count} loads are below the model's vminpu, and draw less than their law would; "
                    f"the lowest is {network.element_names[loads.element[lowest]]}, at {size[lowest]:.3f} of its rating"
                )
        if solved.tripped.any():
            found.append(f"{solved.tripped.sum()} DER stopped, being outside trip_v_pu")
        unmodelled = network.controls.unmodelled if solved.controlled else ()
        return (
            *found,
            *(f"{name} is not modelled: what it controls is as in the model's own solution" for name in unmodelled),
        )

    def to_dict(self) -> dict[str, Any]:
        """What `rtse flow --json` prints. It holds None, never NaN."""
        flows = Flows(self._topology, self._solved.state if self._solved else None)
        return {
            "schema": 1,
            "status": self.status,
            "cause": self.cause,
            "worst": self.worst,
            "nodes": {
                "name": list(self.node_names),
                "vm_pu": jsonable(self.vm_pu),
                "va_deg": jsonable(np.angle(self.voltage, deg=True)),
                "vm_sigma_pu": [None] * self.vm_pu.size,
            },
            "flows": jsonable(flows.branches()),
            "injections": jsonable(flows.injections()),
            "losses": jsonable(flows.losses()),
            "der": self.der,
            "taps": self.taps,
            "open": list(self._topology.configuration.open),
            "iterations": self.iterations,
            "warnings": list(self.warnings),
        }


def operating_point(result: FlowResult) -> Solved | None:
    """The solver and the state of a load flow; None if it diverged. For rtse's own packages."""
    return result._solved


def flow_topology(result: FlowResult) -> Topology:
    """The topology in which a load flow ended. For rtse's own packages."""
    return result._topology
