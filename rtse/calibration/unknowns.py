"""What a calibration estimates: the network's uncertain parameters, in a correction's own terms, and the meters'."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Bools, Complexes, Floats, Ints, Sparse
from rtse.calibration.phases import Move
from rtse.corrections import first_phase, phase_name
from rtse.estimation.measurements.kernels import ALONG
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.priors.kinds import Kind
from rtse.estimation.priors.parameters import parameters_of
from rtse.network.corrections import LEAST_SHUNT, Correction, impedance_pu, phase_conductors
from rtse.network.legs import legs_of
from rtse.telemetry.points import Point

LOGARITHMIC = ("r", "x", "charging", "tap")  # the unknown is the logarithm of the correction's factor
SWAP = "swap"  # of two meters' phases, or of a section's own for another: the unknown is 1 if it is so
_CORE_LOSS = 0.25  # over the magnetising current
_PERCENT = 100
_BEYOND_NOISE = 8.0  # sigmas
_TOO_QUIET = 0.2  # sigmas: a meter that never reads more has been scaled down, noise and all


class Unknown(NamedTuple):
    """It is zero where the model and the points table are right. `applied` is what the corrections make it so far."""

    subject: str
    kind: str
    prior: Kind
    applied: float = 0.0
    phase: int = 0
    unit: float = 1.0  # of a correction's value, for one of the unknown
    shares: tuple[int, ...] = ()  # the unknowns that it has in common with others, and departs from by its own prior
    width: float = 1.0  # multiplies its prior's sigma
    meter: int = -1
    swaps: tuple[tuple[int, int], ...] = ()  # pairs of meters
    move: Move | None = None

    @property
    def key(self) -> tuple[str, str, int]:
        return self.subject, self.kind, self.phase

    def __str__(self) -> str:
        if self.move:
            return f"move of {self.subject} to phase {phase_name(self.phase)}"
        phase = f", phase {phase_name(self.phase)}" if self.phase else ""
        return f"{self.kind.replace('_', ' ')} of {self.subject}{phase}"


class Unknowns:
    """`coefficient` turns those that are the network's into changes of the estimator's own parameters.

    `of_network` lists those, and then the `moves`.
    """

    def __init__(
        self, meters: Meters, points: Sequence[Point], corrections: Sequence[Correction], moves: Sequence[Move]
    ) -> None:
        self.all: list[Unknown] = []
        self._meters, self._points, self._parameters = meters, points, parameters_of(meters)
        self._applied = {correction.key: correction.value for correction in corrections}
        self._shared: dict[tuple[str, str], int] = {}
        self._acts: list[tuple[int, int, complex, int]] = []
        self._add_branches()
        self._add_taps()
        self._add_shunts()
        self._add_loads()
        self._add_meters()
        table = np.array(self._acts, complex).reshape(-1, 4)
        self.of_network, parameter, self.conductor = (table[:, k].real.astype(np.int64) for k in (0, 1, 3))
        shape = self._parameters.class_of.size, parameter.size
        self.coefficient: Sparse = sp.csr_array((table[:, 2], (parameter, np.arange(parameter.size))), shape=shape)
        self.parameter: Ints = parameter
        self.moves, self.of_network = moves, np.append(self.of_network, len(self.all) + np.arange(len(moves)))
        self.all += [Unknown(move.section.subject, SWAP, Kind.STATUS, phase=move.phase, move=move) for move in moves]

    def _add(self, unknown: Unknown, parameter: int = -1, coefficient: complex = 1, conductor: int = -1) -> None:
        """With a `conductor`, it acts on that one alone of each terminal."""
        if parameter >= 0:
            self._acts.append((len(self.all), parameter, coefficient, conductor))
        self.all.append(unknown)

    def _share(self, subject: str, kind: str, prior: Kind, width: float = 1.0) -> int:
        if (subject, kind) not in self._shared:
            self._shared[subject, kind] = len(self.all)
            self._add(Unknown(subject, kind, prior, width=width))
        return self._shared[subject, kind]

    def _logarithm(self, subject: str, kind: str) -> float:
        return math.log(self._applied.get((subject, kind, 0), 1))

    def _of(self, *kinds: Kind) -> Iterator[tuple[int, int]]:
        """Each parameter of these classes, with its element."""
        chosen = np.flatnonzero(np.isin(self._parameters.class_of, kinds))
        return zip(chosen.tolist(), self._parameters.element[chosen].tolist(), strict=True)

    def _add_branches(self) -> None:
        network = self._meters.network
        for k, index in self._of(Kind.LINE, Kind.TRANSFORMER):
            element, prior = network.elements[index], Kind(self._parameters.class_of[k])
            z_pu, level_kv = impedance_pu(element), network.bus_base_kv[network.node_bus[element.nodes.max()]]
            of_type = f"lines of type {element.line_type}" if element.line_type else f"lines of {level_kv:.3g} kV"
            for kind, part in (("r", z_pu.real), ("x", 1j * z_pu.imag)) if not element.is_regulator else ():
                shares: tuple[int, ...] = ()
                if part and prior == Kind.LINE:
                    shares = self._share("all lines", kind, Kind.ALL_LINES), self._share(of_type, kind, Kind.LINE_TYPE)
                if part:
                    applied = self._logarithm(element.name, kind)
                    self._add(Unknown(element.name, kind, prior, applied, shares=shares), k, part / z_pu)
        for k, index in self._of(Kind.CHARGING):
            name, shares = network.elements[index].name, (self._share("all lines", "charging", Kind.ALL_CHARGING),)
            self._add(Unknown(name, "charging", Kind.CHARGING, self._logarithm(name, "charging"), shares=shares), k)
        for k, index in self._of(Kind.MAGNETISING):
            for kind, coefficient, width in (("magnetizing", 1, 1.0), ("core_loss", 1j, _CORE_LOSS)):
                name, shared = (
                    network.elements[index].name,
                    self._share("all transformers", kind, Kind.ALL_MAGNETISING, width),
                )
                applied = self._applied.get((name, kind, 0), 0) / _PERCENT
                self._add(Unknown(name, kind, Kind.MAGNETISING, applied, 0, _PERCENT, (shared,), width), k, coefficient)

    def _add_taps(self) -> None:
        """A tap that moves has no one ratio to correct, but its transmitter can be set some steps off."""
        parameters, switching = self._parameters, self._meters.switching
        for k, (index, terminal) in parameters.winding.items():
            name = self._meters.network.elements[index].name + f":{terminal + 1}" * (terminal > 0)
            if k not in parameters.on_load:
                self._add(Unknown(name, "tap", Kind.OFF_LOAD_TAP, self._logarithm(name, "tap")), k)
            elif (control := parameters.tap_point.get(k)) and control.slot is not None:
                name, steps = self._points[switching.point[control.slot]].id, 1 / parameters.changer(k).step_pu
                applied = self._applied.get((name, "offset", 0), 0) / steps
                self._add(Unknown(name, "offset", Kind.READ_TAP, applied, unit=steps), k)

    def _add_shunts(self) -> None:
        """A bank in wye has a unit on each phase, with a fuse of its own."""
        network = self._meters.network
        for k, index in self._of(Kind.SHUNT):
            element = network.elements[index]
            phases = phase_conductors(network, element, 0)
            for conductor in phases if len(phases) > 1 and element.nodes.shape[0] > 1 else [-1]:
                phase = int(network.node_number[element.nodes[0, conductor]]) if conductor >= 0 else 0
                factor = max(self._applied.get((element.name, "shunt", phase), 1), LEAST_SHUNT)
                self._add(Unknown(element.name, "shunt", Kind.SHUNT, factor - 1, phase), k, 1 / factor, conductor)

    def _add_loads(self) -> None:
        network, parameters = self._meters.network, self._parameters
        for k, _ in self._of(Kind.MISSING_LOAD):
            node = parameters.node[k]
            bus, phase = (
                network.bus_names[network.node_bus[node]],
                0 if network.balanced else int(network.node_number[node]),
            )
            self._add(Unknown(f"bus.{bus}", "missing_load", Kind.MISSING_LOAD, 0.0, phase, parameters.load_kw(1)), k)
        # What lasts of a pseudo-measurement's error, in size and in power factor.
        elements, owner = np.unique(legs_of(network).element, return_inverse=True)
        self.level_of_leg: Ints = len(self.all) + 2 * owner
        for index in elements.tolist():
            for kind, prior in (("load", Kind.LOAD_LEVEL), ("power_factor", Kind.POWER_FACTOR)):
                self._add(Unknown(network.elements[index].name, kind, prior))

    def _add_meters(self) -> None:
        meters, scales = self._meters, self._meters.scales
        places = defaultdict[str, list[int]](list)
        for meter in np.flatnonzero(~meters.is_pseudo[scales.row[:-1]]).tolist():
            point = self._points[scales.point[meter]]
            angle_rad = math.radians(self._applied.get((point.id, "angle", 0), 0))
            gain = self._applied.get((point.id, "gain", 0), 1) * complex(math.cos(angle_rad), math.sin(angle_rad))
            prior = Kind.VOLTMETER_GAIN if meters.is_voltage[meter] else Kind.FLOW_METER_GAIN
            self._add(Unknown(point.id, "gain", prior, gain.real - 1, meter=meter))
            if meters.kind[scales.row[meter]] == ALONG:
                self._add(Unknown(point.id, "angle", Kind.DEVICE_ANGLE, gain.imag, meter=meter))
            elif not meters.is_voltage[meter]:  # a voltage varies too little to tell an offset from a gain
                unit = 1 / scales.to_pu[meter]
                applied = self._applied.get((point.id, "offset", 0), 0) / unit
                self._add(Unknown(point.id, "offset", Kind.FLOW_METER_OFFSET, applied, unit=unit, meter=meter))
            if point.phase and point.kind != "v":  # a voltmeter's phase is better told window by window
                places[point.at].append(meter)
        for own in places.values():
            self._add_swaps(own)

    def _add_swaps(self, meters: list[int]) -> None:
        """Of two phases, among the meters of one place: those of one kind, or all of them together."""
        points = {meter: self._points[self._meters.scales.point[meter]] for meter in meters}
        by_phases = defaultdict[tuple[int, int], list[tuple[int, int]]](list)
        for one, other in combinations(sorted(meters, key=lambda meter: first_phase(points[meter])), 2):
            a, b = points[one], points[other]
            if (a.kind, a.source, len(a.phase)) == (b.kind, b.source, len(b.phase)) and a.phase != b.phase:
                by_phases[first_phase(a), first_phase(b)].append((one, other))
        for pairs in by_phases.values():
            for swaps in dict.fromkeys([tuple(pairs), *((pair,) for pair in pairs)]):
                subject = ", ".join(f"{points[one].id} with {points[other].id}" for one, other in swaps)
                self._add(Unknown(subject, SWAP, Kind.STATUS, swaps=swaps))

    def meter_columns(self, mean_pu: Complexes, direction: Complexes, voltage: Complexes, rows: int) -> Sparse:
        """How the unknowns move the residuals of a model's first rows.

        `mean_pu` is each meter's mean reading, and for a phasor it is turned back by its estimate's `direction`.
        """
        row, entries = self._meters.scales.row, list[tuple[int, int, complex]]()
        for k, unknown in enumerate(self.all):
            if unknown.kind == "gain" and unknown.meter >= 0:
                is_phasor = self.all[k + 1].kind == "angle" if k + 1 < len(self.all) else False
                as_sent_pu = mean_pu[unknown.meter] / complex(
                    1 + unknown.applied, self.all[k + 1].applied if is_phasor else 0
                )
                entries += [(unknown.meter, k, as_sent_pu), (unknown.meter, k + 1, 1j * as_sent_pu)][: 1 + is_phasor]
            elif unknown.meter >= 0 and unknown.kind == "offset":
                entries.append((unknown.meter, k, 1))
            elif unknown.move:
                entries += [(m, k, mean_pu[m] * (unknown.move.turn(voltage) - 1)) for m in unknown.move.section.phasors]
            for pair in unknown.swaps:
                for one, other in (pair, pair[::-1]):
                    entries.append((one, k, mean_pu[other] * direction[other] / direction[one] - mean_pu[one]))
        table = np.array(entries, complex).reshape(-1, 3)
        meter, column, value = table[:, 0].real.astype(np.int64), table[:, 1].real.astype(np.int64), -table[:, 2]
        across = self._meters.kind[row[meter]] == ALONG
        places = np.append(row[meter], row[meter[across]] + 1), np.append(column, column[across])
        return sp.csr_array((np.append(value.real, value.imag[across]), places), shape=(rows, len(self.all)))

    def idle(self, read_pu: Complexes, expected_pu: Complexes, sigma_pu: Floats) -> Bools:
        """The gains and swaps that would act on noise alone, and so would seem to explain it.

        Those are the gains and swaps of flows of next to nothing, and the swaps of equal ones. The arrays have a row
        a group.
        """
        read, expected = (np.abs(own).max(axis=0) / sigma_pu for own in (read_pu, expected_pu))
        is_noise = (np.maximum(read, expected) < _BEYOND_NOISE) & (read > _TOO_QUIET)

        def is_idle(unknown: Unknown) -> bool:
            if unknown.swaps and self._meters.kind[self._meters.scales.row[unknown.swaps[0][0]]] != ALONG:
                apart = (
                    np.abs(read_pu[:, a] - read_pu[:, b]).mean() / sigma_pu[[a, b]].max() for a, b in unknown.swaps
                )
                return bool(max(apart) < _BEYOND_NOISE / 2)
            if unknown.swaps:
                return bool(is_noise[np.ravel(unknown.swaps)].all())
            return unknown.kind in ("gain", "angle") and bool(is_noise[unknown.meter])

        return np.array([is_idle(unknown) for unknown in self.all])

    def widths(self, sigma_pu: Floats, size_pu: Floats) -> Floats:
        """Each one's, given its meter's usual sigma and reading."""
        widths = np.array([unknown.width for unknown in self.all])
        for k, unknown in enumerate(self.all):
            if unknown.prior == Kind.VOLTMETER_GAIN:
                widths[k] = sigma_pu[unknown.meter] / max(size_pu[unknown.meter], 0.5)
            elif unknown.prior == Kind.FLOW_METER_OFFSET:
                widths[k] = sigma_pu[unknown.meter]
        return widths
