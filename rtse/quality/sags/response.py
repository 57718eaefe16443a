"""What the linear circuit leaves out, as currents that correct it: the loads' true laws, DER, and taps.

How these stand during an event is uncertain, so each comes with unknown `levels`: of load, of DER, of the source's
voltage, and of each regulator that is not telemetered. Changes in the sources, phase by phase, make an upstream sag.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Complexes, Floats
from rtse.network.legs import legs_of
from rtse.network.loads import LoadLegs
from rtse.network.topology import Taps, Winding
from rtse.numerics.sparse import diagonal, selection
from rtse.quality.sags.short_circuit import ShortCircuit

DER_LIMIT = 2.0  # times its rated current
_LOADS, _DER, _SOURCE, _FIRST_TAP = slice(0, 5), slice(5, 7), 7, 8
# Loads: all, each phase, and how they answer a sag. DER: all, and how they answer one. The source.
_SIGMAS = (0.25, 0.06, 0.06, 0.06, 0.3, 0.5, 0.7, 0.02)
_IN_A_SAG = [4, 6]
_TAP_SIGMA = 0.025  # of an unread regulator's ratio: four steps
_UPSTREAM_SIGMAS = (0.3, 0.12)  # of each phase's emf: along it, and across
_MOST_SUPPLIES = 4  # sources that get an upstream event of their own; bounds the work


class State(NamedTuple):
    voltage: Complexes  # by node
    boost: Complexes  # by conductor of the tapped transformers: the voltage that the change of tap adds


class Response:
    def __init__(self, study: ShortCircuit, tapped: Sequence[Winding]) -> None:
        topology = study.topology
        network, wires = topology.network, topology.network.conductors
        self._norton, self._network = study.norton, network
        self._loads = LoadLegs(topology, study.y_drawn, smooth=True)
        self._groups = np.column_stack(
            [np.ones(self._loads.y.size), network.node_number[self._loads.node, None] == [1, 2, 3]]
        )
        legs = legs_of(network)
        der = np.flatnonzero((legs.kind != "load") & topology.carrying[legs.conductor] & (not network.balanced))
        self._der = sp.csr_array(legs.voltage[der][:, : study.norton.size])
        self._der_back = self._der.T.tocsr()
        self._der_pu = legs.nominal_pu[der]
        rating_pu = np.maximum(legs.rating_pu[der], np.abs(self._der_pu)) + 1e-12
        self._der_limited_pu = np.abs(self._der_pu) / (DER_LIMIT * rating_pu)  # below this voltage

        regulators = [(k, next(iter(e.taps))) for k, e in enumerate(network.elements) if e.is_regulator]
        self._windings = list(dict.fromkeys([*regulators, *tapped]))
        self._regulators = len(regulators)
        inside = np.flatnonzero(np.isin(wires.element, [element for element, _ in self._windings]))
        spans = [np.searchsorted(inside, wires.of(*winding)) for winding in self._windings]
        owner = np.repeat(np.arange(len(spans)), [span.size for span in spans])
        self._winding = selection(np.concatenate([inside[:0], *spans]), owner, (inside.size, len(spans)))
        self._regulated = self._winding[:, : self._regulators].toarray()
        on = diagonal(topology.carrying)
        self._tap_y = sp.csr_array((topology.y_branch_pu - on @ wires.y_untapped_pu @ on)[inside][:, inside])
        self._tap_landing = topology.landing[inside]
        self._tap_back = self._tap_landing.T.tocsr()

        fed = np.flatnonzero((study.emf != 0) & topology.carrying)
        self.supplies = np.unique(wires.element[fed])[:_MOST_SUPPLIES]
        fed = fed[np.isin(wires.element[fed], self.supplies)]
        by_phase = (topology.landing.T @ study.y_drawn @ diagonal(study.emf))[:, fed].toarray()
        self._upstream = np.hstack([by_phase, 1j * by_phase])
        self.supply = np.tile(wires.element[fed], 2)  # of each upstream level
        self._supply_emf = study.emf[fed]
        self.first_upstream = _FIRST_TAP + self._regulators
        self.at_rest = State(study.solve(study.norton), np.zeros(inside.size, complex))

    def sigmas(self, taps: Taps, upstream: bool, doubt: float) -> Floats:
        """Of the levels, before any reading. `doubt` scales those that a steady-state estimate would narrow."""
        hidden = [_TAP_SIGMA * (winding not in taps) for winding in self._windings[: self._regulators]]
        supply = np.repeat(_UPSTREAM_SIGMAS, self.supply.size // 2) * upstream
        sigmas = np.concatenate([doubt * np.array([*_SIGMAS, *hidden]), supply])
        sigmas[_IN_A_SAG] /= doubt
        return sigmas

    def upstream_patterns(self) -> Iterator[tuple[float, Floats]]:
        """What faults beyond a three-phase source do to it: each one's share, and its upstream levels' basis."""
        count = self._supply_emf.size
        for source in self.supplies:
            if (own := np.flatnonzero(self.supply[:count] == source)).size != 3:
                continue
            emf, unit = self._supply_emf[own], np.eye(3)
            patterns = [(0.2, np.ones(3)), *((0.1, alone) for alone in unit)]
            for p, q in combinations(range(3), 2):
                between = (unit[p] - unit[q]) * (emf[p] - emf[q]) / (2 * emf)
                patterns += [(0.05, between), (0.05, unit[p] + unit[q])]
            for share, pattern in patterns:
                basis = np.zeros((2 * count, 2 * count))
                for column, change in ((own[0], _UPSTREAM_SIGMAS[0]), (own[0] + count, 1j * _UPSTREAM_SIGMAS[1])):
                    basis[own, column], basis[own + count, column] = (change * pattern).real, (change * pattern).imag
                yield share / self.supplies.size, basis

    def shifts(self, taps: Taps) -> Floats:
        """For each winding, the share of its voltage that comes from its tap not being where the model has it."""
        changers = [(self._network.elements[e].taps[end], taps.get((e, end))) for e, end in self._windings]
        return np.array([0 if at is None else 1 - tap.ratio(tap.position) / tap.ratio(at) for tap, at in changers])

    def _load_groups(self, across: Complexes) -> Floats:
        return np.column_stack([self._groups, np.clip(0.9 - np.abs(across) / self._loads.rated_pu, 0, 1)])

    def _der_currents(self, voltage: Complexes) -> Complexes:
        """A column for each of their levels. The first is the currents themselves."""
        across = self._der @ voltage
        size = np.maximum(np.abs(across), 0.25)  # an inverter has no angle to follow near zero
        current = self._der_pu.conj() * across / (size * np.maximum(size, self._der_limited_pu))
        return np.column_stack([current, current * np.clip(2 * (0.9 - size), 0, 1)])

    def injected(self, state: State, levels: Floats, shifts: Floats) -> tuple[Complexes, Complexes]:
        """The currents into the nodes for the next step towards the true state, and the boost that goes with them."""
        across = self._loads.across @ state.voltage
        drawn = (
            self._loads.currents(across) * np.maximum(1 + self._load_groups(across) @ levels[_LOADS], 0)
            - self._loads.y * across
        )
        total = self._norton * (1 + levels[_SOURCE]) + self._upstream @ levels[self.first_upstream :]
        total -= self._loads.back @ drawn
        if self._der_pu.size:
            total -= self._der_back @ (self._der_currents(state.voltage) @ (levels[_DER] + [1, 0]))
        if not self._windings:
            return total, state.boost
        shift = self._winding @ shifts + self._regulated @ levels[_FIRST_TAP : self.first_upstream]
        voltage = self._tap_landing @ state.voltage
        current = self._tap_y @ (voltage - state.boost)
        return total + self._tap_back @ (self._tap_y @ (shift * voltage) + shift * current), shift * voltage

    def slopes(self, state: State) -> Complexes:
        """Of those currents, with a column for each level."""
        across = self._loads.across @ state.voltage
        loads = -(self._loads.back @ (self._loads.currents(across)[:, None] * self._load_groups(across)))
        der = -(self._der_back @ self._der_currents(state.voltage))
        voltage = self._tap_landing @ state.voltage
        current = self._tap_y @ (voltage - state.boost)
        taps = self._tap_y @ (voltage[:, None] * self._regulated) + current[:, None] * self._regulated
        return np.column_stack([loads, der, self._norton, self._tap_back @ taps, self._upstream])
