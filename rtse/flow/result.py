"""One load flow, and its JSON form."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, jsonable
from rtse.errors import some
from rtse.flow.inverters import Inverters
from rtse.flow.newton import Newton
from rtse.flow.solvers import CurrentInjection, Powers
from rtse.flow.stored import departure, solved_nodes
from rtse.network.flows import Flows
from rtse.network.topology import Topology


class Solved(NamedTuple):
    solver: CurrentInjection | Newton
    state: Complexes  # with the angles that the model gives its sources
    powers: Powers
    inverters: Inverters
    tripped: Bools
    controlled: bool
    as_modelled: bool  # with the model's own loads, statuses and taps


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
    def _machines(self) -> tuple[list[str], list[str]]:
        """The machines that are at a reactive limit; and warnings of those that pass one, or miss their voltage."""
        if (solved := self._solved) is None or not isinstance(solved.solver, Newton):
            return [], []
        network, machines, wires = self._topology.network, solved.solver.machines, self._topology.network.conductors
        q_pu = solved.solver.reactive_pu(solved.state, solved.powers)
        least, most = machines.limits_pu(self.vm_pu)
        beyond_pu, margin_pu = np.maximum(q_pu - most, least - q_pu), 1e-3 * network.small_pu
        missed = np.abs(self.vm_pu[machines.target] - machines.vm_pu) > 1e-6

        def named(chosen: Bools | list[int]) -> list[str]:
            own = machines.conductor[np.isin(wires.node[machines.conductor], machines.node[chosen])]
            return network.element_names[wires.element[own]].tolist()  # type: ignore[no-any-return]

        found = []
        if (passed := beyond_pu > margin_pu).any():
            worst = int(beyond_pu.argmax())
            given, limit = network.base_mva * np.array([q_pu, np.clip(q_pu, least, most)])[:, worst]
            remedy = "--q-limits holds them" if (passed & machines.can_be_limited).any() else "a slack bus is not held"
            found.append(
                f"a reactive limit is passed by {some(named(passed), 5)}; the worst is {some(named([worst]), 2)}, with "
                f"{given:.4g} Mvar against {limit:.4g} ({remedy})"
            )
        if (unheld := missed & (beyond_pu < -margin_pu)).any():
            found.append(f"{some(named(unheld), 5)} could not hold a remote bus, and each holds its own as stored")
        return named(solved.solver.q_limits & machines.can_be_limited & (beyond_pu > -margin_pu)), found

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        network = self._topology.network
        if (solved := self._solved) is None:
            return (*network.warnings, *network.controls.notes)
        known = solved_nodes(self._topology) & solved.as_modelled
        far = departure(self._topology, self.voltage, known) if known.any() else None
        # Where the stored solution is met, what was left out has shown itself to be of no account.
        notes = network.controls.notes if far or not known.any() else ()
        found = [*network.warnings, *filter(None, [far]), *notes, *self._machines[1]]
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
            "at_q_limit": self._machines[0],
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
