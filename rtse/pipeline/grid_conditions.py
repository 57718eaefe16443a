"""What on the grid itself deserves an alarm: voltages beyond their limits, overloads, and lost supply."""

from collections.abc import Collection, Iterator

import numpy as np

from rtse.arrays import Floats, Sparse
from rtse.estimation.result import Result, estimated_flows, has_state, metered_places, published_state, solution_of
from rtse.lru import LruCache
from rtse.network.earthing import service_voltages
from rtse.network.legs import legs_of
from rtse.network.model import GROUND, Role
from rtse.network.ratings import branch_ends
from rtse.network.topology import Topology
from rtse.pipeline.alarms import Condition, Key
from rtse.site import Site
from rtse.telemetry.points import split_at

VOLTAGE_ALARMS = "voltage_low", "voltage_high"
_MOST_LISTED = 100  # buses or switches, in an alarm's details
_STILL = Condition("")  # only the window that raises an alarm gives it its words
Found = Iterator[tuple[Key, Condition]]


def _worst_of_each(owner: np.ndarray, excess: Floats, least: float) -> list[int]:
    """Of the entries whose excess is over the `least`, each owner's largest; the largest of all first."""
    if not (near := (excess > least).nonzero()[0]).size:
        return []
    worst_first = near[np.argsort(-excess[near])]
    return worst_first[np.sort(np.unique(owner[worst_first], return_index=True)[1])].tolist()  # type: ignore[no-any-return]


class VoltageLimits:
    def __init__(self, site: Site) -> None:
        self._network, self._hysteresis_pu = site.network, site.settings.alarms.vm_hysteresis_pu
        self._service = service_voltages(site.network)
        self._bus = site.network.node_bus[self._service.one]
        self._limits_pu = site.voltage_limits_pu[self._bus].T.copy()
        self._last: tuple[Result, Floats] | None = None

    def service_vm_pu(self, result: Result) -> Floats:
        """The voltages that limits apply to; NaN where dead or unobservable."""
        if self._last is None or self._last[0] is not result:
            voltage = np.append(result.voltage, 0)  # GROUND indexes the last entry
            vm_pu = (
                np.abs((one := voltage[self._service.one]) - voltage[self._service.other]) / self._service.nominal_pu
            )
            self._last = result, np.where(one == 0, np.nan, vm_pu)
        return self._last[1]

    def conditions(self, result: Result, active: Collection[Key]) -> Found:
        vm_pu = self.service_vm_pu(result)
        for kind, limit_pu, sign in zip(VOLTAGE_ALARMS, self._limits_pu, (-1, 1), strict=True):
            excess_pu = sign * (vm_pu - limit_pu)
            for k in _worst_of_each(self._bus, excess_pu, -self._hysteresis_pu):
                key = kind, self._network.bus_names[self._bus[k]]
                if excess_pu[k] > 0 or key in active:
                    message = f"bus {key[1]} is at {vm_pu[k]:.3f} pu, beyond its limit of {limit_pu[k]:g}"
                    yield key, Condition(message, {"vm_pu": float(vm_pu[k]), "limit_pu": float(limit_pu[k])})

    def is_unknown(self, result: Result, bus: str) -> bool:
        return bool(np.isnan(result.voltage[self._network.bus_nodes.get(bus, [])]).any())


class Overloads:
    def __init__(self, site: Site) -> None:
        self._network, self._ends, self._settings = site.network, branch_ends(site.network), site.settings.alarms
        self._rated = np.flatnonzero(~np.isnan(self._ends.rating_pu))
        self._rated_ends = self._ends.only(self._rated)
        self._currents: LruCache[Topology, Sparse] = LruCache(1)

    def conditions(self, result: Result, active: Collection[Key]) -> Found:
        """Which flows the readings determine is costly to say, so it is asked only where there is doubt."""
        solution, ends, limit = solution_of(result), self._ends, self._settings.max_loading
        least = limit - self._settings.loading_hysteresis
        if not (self._rated.size and solution.fit and has_state(result)):
            return
        state, topology, rated = published_state(result), solution.topology, self._rated_ends
        currents = self._currents.get(topology, lambda: topology.current[rated.conductor])
        if not ((found := rated.loading(state[rated.node], currents @ state)) > least).any():
            return
        loading = np.full(ends.node.size, np.nan)
        loading[self._rated] = found
        if not solution.fit.covariance.complete:
            loading = estimated_flows(result).branches()["loading"]
        for k in _worst_of_each(ends.element, loading, least):
            if (key := ("overload", self._network.element_names[ends.element[k]])) in active:
                yield key, _STILL
            elif loading[k] > limit:
                is_pseudo = solution.problem.uses_pseudo and estimated_flows(result).branches()["pseudo"][k]
                yield key, self._condition(k, float(loading[k]), bool(is_pseudo))

    def _condition(self, end: int, loading: float, is_pseudo: bool) -> Condition:
        element = self._network.elements[self._ends.element[end]]
        assert element.rating
        terminal = int(self._network.conductors.terminal[self._ends.conductor[end]])
        rating, unit = element.rating.values[terminal], element.rating.unit
        message = f"{element.name} carries {loading * rating:.4g} {unit}, {loading:.0%} of its rating of {rating:.4g}"
        details = {"loading": loading, "rating": rating, "unit": unit, "terminal": terminal + 1, "pseudo": is_pseudo}
        return Condition(message + "; that rests on pseudo-measurements" * is_pseudo, details)

    def is_unknown(self, result: Result, name: str) -> bool:
        if (fit := solution_of(result).fit) and fit.covariance.complete:
            return False
        own = (self._ends.element == self._network.element_index.get(name)) & ~np.isnan(self._ends.rating_pu)
        return bool(np.isnan(estimated_flows(result).branches()["loading"][own]).any())


class LostSupply:
    """A dead section with load in it. One that the model itself has dead counts only once it has been seen live."""

    def __init__(self, site: Site) -> None:
        network = self._network = site.network
        legs, wires, count = legs_of(network), network.conductors, network.node_bus.size
        loads = (legs.kind == "load") & wires.closed[legs.conductor]
        self._load_node, self._load = wires.node[legs.conductor[loads]], legs.element[loads]
        self._nominal_kw = 1000 * network.base_mva * np.bincount(self._load_node, legs.nominal_pu.real[loads], count)
        others = (wires.role != Role.BRANCH) & wires.closed & ~np.isin(wires.element, self._load)
        self._has_only_loads = ~np.isin(np.arange(count), wires.node[others])
        self._live = self._was_live = Topology(network).live
        self._lost_kw = np.full(count, np.nan)  # as it was estimated before each node died
        self._before: Result | None = None
        self._topology: Topology | None = None
        self._conditions: dict[Key, Condition] = {}

    def conditions(self, result: Result, active: Collection[Key]) -> dict[Key, Condition]:
        topology = solution_of(result).topology.base
        if self._topology is None:  # an alarm from before a restart shows that its section was live once
            section = topology.dead_sections()
            known = [node for kind, bus in active if kind == "loss_of_supply" for node in self._nodes_of(bus)]
            self._was_live = self._was_live | np.isin(section, section[known])
        if topology is not self._topology:
            self._follow(topology)
        if has_state(result) and not result.settling:
            self._before = result
        return self._conditions

    @property
    def load_kw(self) -> float:
        return float(sum(condition.details["load_kw"] for condition in self._conditions.values()))

    def _nodes_of(self, bus: str) -> list[int]:
        return self._network.bus_nodes.get(bus, [])

    def _load_kw(self, result: Result) -> Floats:
        """By node; NaN where it is unobservable, or where loads with no meter share it with DER."""
        network, wires, state = self._network, self._network.conductors, published_state(result)
        own = np.flatnonzero(np.isin(wires.element, self._load) & (wires.node != GROUND))
        node, metered = wires.node[own], {split_at(at)[0] for at in metered_places(result)}
        drawn_pu = (state[node] * (solution_of(result).topology.current @ state)[own].conj()).real
        is_known = self._has_only_loads[node] | [name in metered for name in network.element_names[wires.element[own]]]
        drawn_pu[~(is_known & (result.vm_pu[node] > 0))] = np.nan
        return np.asarray(1000 * network.base_mva * np.bincount(node, drawn_pu, self._live.size), float)

    def _follow(self, topology: Topology) -> None:
        if (died := self._live & ~topology.live).any():
            self._lost_kw[died] = self._load_kw(self._before)[died] if self._before else np.nan
        self._topology, self._live, self._was_live = topology, topology.live, self._was_live | topology.live
        lost = (self._was_live & ~topology.live)[self._load_node]
        section = topology.dead_sections() if lost.any() else np.zeros(0, np.int64)
        found = [self._of_section(topology, section == k) for k in np.unique(section[self._load_node[lost]]).tolist()]
        self._conditions = dict(sorted(found, key=lambda pair: -pair[1].details["load_kw"]))

    def _of_section(self, topology: Topology, dead: np.ndarray) -> tuple[Key, Condition]:
        network, wires = self._network, self._network.conductors
        buses = [network.bus_names[bus] for bus in np.unique(network.node_bus[dead]).tolist()]
        is_estimated = not np.isnan(self._lost_kw[dead & (self._nominal_kw != 0)]).any()
        load_kw = float(np.where(np.isnan(self._lost_kw), self._nominal_kw, self._lost_kw)[dead].sum())
        beside = np.isin(wires.element, wires.element[dead[wires.node] & (wires.node != GROUND)])
        opened = np.unique(wires.element[beside & ~topology.closed & (wires.role == Role.BRANCH)]).tolist()
        # Those that the model has closed come first, since a tie that is always open is not the cause.
        opened = network.element_names[sorted(opened, key=lambda k: not network.elements[k].closed.all())].tolist()
        size = f"{load_kw / 1000:.1f} MW" if load_kw >= 1e4 else f"{load_kw:.0f} kW"
        message = f"bus {buses[0]} and {len(buses) - 1} more have" if buses[1:] else f"bus {buses[0]} has"
        message += f" lost supply, with {size} of load" + " by the model" * (not is_estimated)
        details = {
            "buses": buses[:_MOST_LISTED],
            "nodes": int(dead.sum()),
            "loads": np.unique(self._load[dead[self._load_node]]).size,
            "load_kw": load_kw,
            "load_is_estimated": is_estimated,
            "open": opened[:_MOST_LISTED],
        }
        return ("loss_of_supply", buses[0]), Condition(message + "".join(f"; {n} is open" for n in opened[:1]), details)
