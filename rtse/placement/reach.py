"""Which sites would see each of many random faults, as a sag and as a swell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.network.earthing import service_voltages
from rtse.network.topology import Topology
from rtse.placement.plans import Progress
from rtse.quality.sags.explanations import Circuit, drawn_by
from rtse.quality.sags.fault_types import LOOPS, PATHS, SIZES
from rtse.quality.sags.meters import nominal_levels
from rtse.quality.sags.response import Response
from rtse.quality.sags.short_circuit import ShortCircuit, earthed
from rtse.quality.sags.standards import SAG_PU, SWELL_PU

Resistances = Sequence[tuple[float, float, float]]  # each a mean and a sigma in ohms, and a weight
# Fault resistances: the mean, its sigma, and the share of faults.
USUAL_OHMS = (1.0, 0.2, 0.65), (5.0, 1.0, 0.25), (10.0, 2.0, 0.1)
_DRAWS = 120  # for each fault point
_MOST_DRAWS = 200_000  # over all the fault points; bounds the memory
_LOW_VOLTAGE_KV = 0.6  # the usual top of low voltage
_FELT_PU = 0.005  # less than this is no fault's doing
_LOAD_LEVEL = 0.25  # the sigma of the voltage's drop before the fault, over itself


class Events(NamedTuple):
    """Those of one kind. Faults at one point that the same sites see are one entry."""

    point: Ints
    weight: Floats
    seen: np.ndarray  # (entry, site), packed into bits

    def by(self, sites: Ints) -> Bools:
        return (self.seen[:, sites >> 3] >> (7 - (sites & 7)).astype(np.uint8) & 1).astype(bool)  # type: ignore[no-any-return]

    def mass(self, which: Bools, sites: int) -> Floats:
        """The weight of these entries that each site sees."""
        rows, total = np.flatnonzero(which), np.zeros(sites)
        for some in np.array_split(rows, rows.size // 2000 + 1):
            total += self.weight[some] @ np.unpackbits(self.seen[some], axis=1, count=sites)
        return total


def circuit_of(topology: Topology) -> Circuit:
    study = ShortCircuit(topology, sp.csr_array((0, topology.live.size), dtype=complex))
    return Circuit(study, Response(study, ()), {})


def primary_faults(study: ShortCircuit) -> Ints:
    """Among those of the study; all of them, if the network is low-voltage throughout."""
    network = study.topology.network
    base_kv = network.bus_base_kv[network.node_bus[study.lines.ports[study.line, 0, 0, 0]]]
    primary = np.flatnonzero((base_kv == 0) | (base_kv > _LOW_VOLTAGE_KV))
    return primary if primary.size else np.arange(study.line.size)


def drawn_ohms(ohms: Resistances, count: int, rng: np.random.Generator) -> Floats:
    mean, sigma, weight = np.transpose(ohms)
    part = rng.choice(weight.size, count, p=weight / weight.sum())
    return np.abs(rng.normal(mean[part], sigma[part]))  # type: ignore[no-any-return]


class Reach:
    """The `sites` are the buses of the lines that can fault. An event is a sag, or a swell, at any of them.

    A fault point is a section of a line, and has the same number in every topology.
    """

    def __init__(
        self,
        topologies: Sequence[tuple[float, Topology]],
        ohms: Resistances,
        rng: np.random.Generator,
        progress: Progress,
    ) -> None:
        network, self._ohms, self._rng = topologies[0][1].network, ohms, rng
        self.circuits = [(weight, circuit_of(topology)) for weight, topology in topologies]
        lines = self._lines = self.circuits[0][1].study.lines
        used = np.unique(np.concatenate([c.study.line[primary_faults(c.study)] for _, c in self.circuits]))
        nodes = lines.ports[used][..., 0]
        self.sites: Ints = np.unique(network.node_bus[nodes[nodes >= 0]])
        self.points, self._first = int(lines.sections[used].sum()), np.cumsum(lines.sections) - lines.sections
        one, other, nominal_pu = service_voltages(network)
        own = np.isin(network.node_bus[one], self.sites)
        self._one, self._other, self._nominal_pu = (
            one[own],
            other[own],
            (nominal_pu * nominal_levels(network)[one])[own],
        )
        site = np.searchsorted(self.sites, network.node_bus[self._one])
        self._to_site = sp.csr_array(
            (np.ones(site.size, np.float32), (site, np.arange(site.size))), (self.sites.size, site.size)
        )
        self._draws = int(np.clip(_MOST_DRAWS / max(self.points, 1), 30, _DRAWS))
        found: tuple[list[Events], list[Events]] = [], []
        for k, (weight, circuit) in enumerate(self.circuits):
            faults = primary_faults(circuit.study)
            for done, line in enumerate(own_lines := np.unique(circuit.study.line[faults]).tolist()):
                progress("Simulating faults", (k + done / len(own_lines)) / len(self.circuits))
                for kind, events in zip(found, self._on_line(circuit, line, weight), strict=True):
                    kind.append(events)
        self.sags, self.swells = (Events(*map(np.concatenate, zip(*kind, strict=True))) for kind in found)

    def _across(self, by_node: Complexes) -> Complexes:
        voltage = earthed(by_node)
        return ((voltage[self._one] - voltage[self._other]).T / self._nominal_pu).T  # type: ignore[no-any-return]

    def _on_line(self, circuit: Circuit, line: int, weight: float) -> list[Events]:
        study, rng, sections = circuit.study, self._rng, int(self._lines.sections[line])
        own, count = np.flatnonzero(study.line == line), sections * self._draws
        prior = np.exp(study.log_prior[own])
        shape, section = rng.choice(study.shape[own], count, p=prior / prior.sum()), np.arange(count) // self._draws
        x, r_pu = (
            (section + rng.random(count)) / sections,
            drawn_ohms(self._ohms, count, rng) / self._lines.base_ohm[line],
        )
        drawn = drawn_by(study, np.full(6, line), np.repeat([0.0, 1.0], 3), np.tile(np.eye(3, dtype=complex), (2, 1)))
        shares, z = np.stack([1 - x, x], axis=1), study.paths.thevenin_pu[line]
        before, loops = circuit.unfaulted.voltage, LOOPS[shape]
        loop_z = loops @ (z[0] + x[:, None, None] * (z[1] + x[:, None, None] * z[2])) @ loops.swapaxes(1, 2)
        loop_z += (
            r_pu[:, None, None] * PATHS[shape] + np.eye(3) * (1e-12 + (np.arange(3) >= SIZES[shape][:, None]))[:, None]
        )
        current = loops.swapaxes(1, 2) @ np.linalg.solve(
            loop_z, loops @ (shares @ (drawn.T @ before).reshape(2, 3))[..., None]
        )
        normal = self._across(before)
        fall = self._across(study.solve(drawn)) @ (shares[:, :, None] * current.swapaxes(1, 2)).reshape(count, 6).T
        # Under another load a voltage starts elsewhere.
        level = (
            np.abs(normal[:, None] - fall)
            + np.outer(np.abs(normal) - np.abs(normal).max(), rng.normal(0, _LOAD_LEVEL, count)) / 2
        )
        usable, found = (np.abs(normal) > SAG_PU) & (np.abs(normal) < SWELL_PU), []
        for beyond in (level < SAG_PU, level > SWELL_PU):
            seen = (self._to_site @ (beyond & usable[:, None] & (np.abs(fall) > _FELT_PU)).astype(np.float32) > 0).T
            rows = np.column_stack([section.astype(np.uint8), np.packbits(seen, axis=1)])[seen.any(axis=1)]
            rows = np.ascontiguousarray(rows)
            _, first, times = np.unique(rows.view(f"V{rows.shape[1]}").ravel(), return_index=True, return_counts=True)
            found.append(
                Events(self._first[line] + rows[first, 0], times * weight * prior.sum() / count, rows[first, 1:])
            )
        return found

    def name_of(self, point: int) -> str:
        line = int(np.searchsorted(self._first, point, "right")) - 1
        return f"{self._lines.name[line]} at {(point - self._first[line] + 0.5) / self._lines.sections[line]:.0%}"
