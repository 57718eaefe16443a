"""What a solver must offer, and how meters read it."""

import cmath
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from rtse.arrays import Complexes, Floats
from rtse.errors import InputError, bad_input
from rtse.telemetry.points import DISCRETE, PHASORS, UNIT_SIZE, Point

HIDDEN_KVAR_PER_KW = 0.33  # a power factor of 0.95
_TO_NEUTRAL, _POSITIVE = ("an", "bn", "cn"), "pos"


class NoSolutionError(RuntimeError):
    """The load flow did not converge, so there is no truth to read."""


def _no_harmonics() -> InputError:
    return bad_input("harmonics are simulated only on OpenDSS models", "Leave out the points that have an order")


class Port(NamedTuple):
    """A bus or a terminal in per unit, conductor by conductor. Currents follow the points table's signs."""

    numbers: list[int]
    voltage: list[complex]
    current: list[complex]
    base_v: float
    base_a: float
    neutral: complex = 0j  # the voltage of the bus's neutral, if it has one


class Connection(NamedTuple):
    """A single-phase load, DER, transformer or lateral on a bus that has other phases."""

    element: str
    other_phases: list[int]
    customers: list[str]  # the loads and DER that hang on it


@dataclass(frozen=True)
class Exact:
    """Noise-free readings in the points' units, with the sigmas that their meters have."""

    values: Complexes
    sigma: Floats
    sigma_angle_rad: Floats
    noise_factor: float = 1.0  # their real noise over those sigmas

    def noisy(self, is_phasor: np.ndarray, rng: np.random.Generator) -> Complexes:
        error = rng.normal(size=self.sigma.size) * self.sigma * self.noise_factor
        angle = np.angle(self.values) + rng.normal(size=self.sigma.size) * self.sigma_angle_rad * self.noise_factor
        return np.where(is_phasor, (np.abs(self.values) + error) * np.exp(1j * angle), self.values + error)


class Grid(ABC):
    """A solved network that can be switched and loaded. Angles are relative to the reference."""

    small_pu: float  # where default sigmas stop shrinking with the reading
    base_va: float
    movable: int  # how many loads and DER `scale_loads` moves
    regulated: Sequence[str] = ()  # the transformer windings whose taps move by themselves
    angle_error_deg: Mapping[str, float] = MappingProxyType({})  # by device
    noise_factor = 1.0
    rewired: Mapping[tuple[str, int], int] = MappingProxyType({})  # the phase that a meter at this place really reads

    @abstractmethod
    def scale_loads(self, factors: Floats) -> None:
        """Set each load and DER to a multiple of its value in the model."""

    @abstractmethod
    def switch(self, at: str, closed: bool) -> None: ...

    @abstractmethod
    def set_tap(self, at: str, position: float) -> None:
        """Move a tap and hold it there."""

    @abstractmethod
    def solve(self) -> None:
        """Raises NoSolutionError."""

    @abstractmethod
    def voltages(self) -> dict[str, complex]:
        """Every node's voltage in per unit."""

    @abstractmethod
    def port(self, at: str) -> Port: ...

    @abstractmethod
    def position(self, point: Point) -> float:
        """A status or tap."""

    @abstractmethod
    def line_types(self) -> dict[str, str]:
        """Each line that is not a switch, with the name of its type."""

    @abstractmethod
    def scale_line(self, name: str, r_factor: float, x_factor: float, charging_factor: float) -> None: ...

    @abstractmethod
    def fixed_transformers(self) -> list[str]:
        """Those whose taps no control moves."""

    @abstractmethod
    def scale_ratio(self, name: str, factor: float) -> None:
        """Multiply the turns of a transformer's first winding."""

    @abstractmethod
    def add_magnetizing(self, name: str, percent: float) -> None:
        """Have a transformer draw this much more of its rating, as reactive power."""

    @abstractmethod
    def empty_buses(self) -> list[str]:
        """The live buses with no load, DER or source."""

    @abstractmethod
    def median_load_kw(self) -> float: ...

    @abstractmethod
    def add_load(self, bus: str, power_kw: float, rng: np.random.Generator) -> None:
        """On a phase that `rng` picks. It is not one of the `movable`, and follows the mean of the loads' factors."""

    def close(self) -> None:  # noqa: B027 (most solvers hold nothing to free)
        """Free the solver's memory. The grid is of no use afterwards."""

    def single_phase_connections(self) -> tuple[list[Connection], int]:
        """And how many customers there are in all."""
        return [], 0

    def move_phase(self, element: str, number: int) -> None:
        """Connect one of the `single_phase_connections` to this phase. Its meters go with it."""
        raise NotImplementedError

    def blow_fuse(self, capacitor: str) -> int:
        """Returns the phase that it has lost, or 0 if it has no such fuse."""
        return 0

    def has_three_phase_supply(self) -> bool:
        return False

    def unbalance_supply(self, negative_sequence: complex) -> None:
        """Add this, as a share of the positive sequence, to the voltage behind a three-phase supply's impedance."""
        raise NotImplementedError

    def set_spectrum(self, at: str, rows: Sequence[tuple[int, float, float]] | None) -> None:
        """Give a load these orders, percentages and degrees; or with None, the model's own again."""
        raise _no_harmonics()

    def at_orders(self, orders: Sequence[int]) -> Iterator[int]:
        """While it waits at each, ports and voltages are that order's. It yields none during a fault."""
        raise _no_harmonics()

    def measure(self, points: Sequence[Point]) -> Exact:
        rows: list[tuple[complex, float, float]] = [(math.nan, math.nan, math.nan)] * len(points)
        orders = sorted({point.order for point in points} - {1})
        for order in chain([1], self.at_orders(orders) if orders else ()):
            own = [(k, point) for k, point in enumerate(points) if point.order == order]
            ports = {at: self.port(at) for at in {point.at for _, point in own if point.kind not in DISCRETE}}
            for k, point in own:
                rows[k] = (self.position(point), 0, 0) if point.kind in DISCRETE else self._read(point, ports[point.at])
        table = np.array(rows, complex).reshape(-1, 3)
        return Exact(table[:, 0].copy(), table[:, 1].real, table[:, 2].real, self.noise_factor)

    def _read(self, point: Point, port: Port) -> tuple[complex, float, float]:
        wanted = phase_numbers(point) or [number for number in port.numbers if number]
        if self.rewired and len(wanted) == 1 and (point.kind == "v" or not point.at.startswith("bus.")):
            wanted = [self.rewired.get((point.at, wanted[0]), wanted[0])]
        nominal_pu = 1.0
        if point.kind in ("p", "q"):
            conductors = zip(port.numbers, port.voltage, port.current, strict=True)
            power = sum(v * i.conjugate() for number, v, i in conductors if number in wanted)
            value, base = complex(power.real if point.kind == "p" else power.imag), self.base_va
        elif point.phase == _POSITIVE:
            own, base = (port.current, port.base_a) if point.kind.startswith("i") else (port.voltage, port.base_v)
            value = sum(own[port.numbers.index(k + 1)] * cmath.rect(1 / 3, k * math.tau / 3) for k in range(3))
        elif point.kind.startswith("i"):
            value, base = port.current[port.numbers.index(wanted[0])], port.base_a
        else:
            value, base = port.voltage[port.numbers.index(wanted[0])], port.base_v
            if point.phase in _TO_NEUTRAL:
                value -= port.neutral
            elif len(phase_numbers(point)) == 2:
                value, nominal_pu = value - port.voltage[port.numbers.index(wanted[1])], math.sqrt(3)
        if point.kind in ("v", "i"):
            value = abs(value)
        elif self.angle_error_deg and point.kind in PHASORS:  # an error of the clock, so it grows with the order
            value *= cmath.rect(1, point.order * math.radians(self.angle_error_deg.get(device_of(point), 0.0)))
        unit_pu = nominal_pu if point.unit == "pu" else UNIT_SIZE[point.unit] / base
        floor_pu, share, angle_rad = point.accuracy(unit_pu, nominal_pu, self.small_pu)
        return value / unit_pu, max(floor_pu, share * abs(value)) / unit_pu, angle_rad * (point.kind in PHASORS)


def phase_numbers(point: Point) -> list[int]:
    phase = "abc" if point.phase == _POSITIVE else point.phase.removesuffix("n")
    return [int(phase)] if phase.isdigit() else ["abc".index(letter) + 1 for letter in phase]


def device_of(point: Point) -> str:
    """A points table names no devices, so an id's first word stands for one: FDR1 sends FDR1_P_A."""
    return re.split(r"[^A-Za-z0-9-]", point.id)[0] or "device"
