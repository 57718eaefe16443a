"""One model for balanced and unbalanced networks: nodes, and elements whose conductors land on them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Bools, Complexes, Floats, Ints, Sparse
from rtse.network.controls import Controls, VoltageControl
from rtse.network.taps import TapChanger

if TYPE_CHECKING:
    from rtse.network.corrections import Correction

GROUND = -1  # as an index, it finds a zero appended to the voltages
HOURS = 24
STIFF_PU = 1e5  # a series admittance above this is given a current of its own


class Role(IntEnum):
    BRANCH = 0  # passive, with known admittances: lines, switches, transformers, shunts
    INJECTION = 1  # draws or feeds an unknown current: loads and DER
    SOURCE = 2  # an injection that can energise an island


class VoltageLaw(NamedTuple):
    """P and Q go as powers of the voltage across each leg, between limits that are in units of its rated voltage.

    That is, but for their shares that are a constant impedance or current.
    """

    rated_kv: float
    p_exponent: float
    q_exponent: float
    lowest: float
    highest: float
    p_impedance: float = 0.0
    q_impedance: float = 0.0
    p_current: float = 0.0
    q_current: float = 0.0


Spectrum = tuple[tuple[int, complex], ...]  # by order, the current's share of a fundamental at angle zero


def spectrum_of(rows: Iterable[tuple[int, float, float]]) -> Spectrum:
    """From orders with their percentages and degrees."""
    rows = list(rows)
    first_deg = next((degrees for order, _, degrees in rows if order == 1), 0.0)
    return tuple((h, size / 100 * np.exp(1j * np.radians(deg - h * first_deg))) for h, size, deg in rows if h > 1)


@dataclass(frozen=True)
class Demand:
    """What the model expects of a load or DER when nothing meters it."""

    kind: Literal["load", "der", "storage"]
    nominal_pu: complex  # drawn, over all its phases
    connected_kva: float = 0.0  # of a load's transformer; 0 where the model does not say
    kwh_a_day: float = 0.0
    law: VoltageLaw | None = None  # of DER, only its rated voltage counts
    spectrum: Spectrum = ()
    hourly: tuple[float, ...] = ()  # by the hour in UTC, how its share of the whole load varies


@dataclass(frozen=True)
class Series:
    """Series currents kept as unknowns: incidence @ V = z_pu @ I, and the conductors carry incidence' @ I."""

    incidence: Complexes
    z_pu: Complexes


class Rating(NamedTuple):
    """What a branch may carry for good: amperes in each conductor, or MVA over all its phases."""

    values: tuple[float, ...]  # by terminal; 0 where there is none
    unit: Literal["A", "MVA"]
    is_default: bool = False  # the format's own, where the model says nothing


@dataclass(frozen=True, eq=False)
class Element:
    """Conductors are numbered terminal by terminal, and currents flow from the bus into the element."""

    name: str  # "class.name", lower case
    role: Role
    nodes: Ints  # (terminals, conductors), GROUND where earthed
    closed: Bools  # the same shape: as the model's own solution leaves it
    y_pu: Complexes | None = None  # a branch's primitive admittance; a load's nominal one; a source's internal one
    series: Series | None = None
    straight: bool = False  # conductor k of one end is conductor k of the other, as in a line
    is_switch: bool = False
    y_untapped_pu: Complexes | None = None  # the part of y_pu that taps do not scale
    taps: dict[int, TapChanger] = field(default_factory=dict)  # by terminal from 0; the regulated winding first
    is_regulator: bool = False  # its first tap moves by itself
    emf_pu: Complexes | None = None  # a source's nominal voltage behind y_pu
    rating_mva: float = 0.0
    thermal_mva: float = 0.0  # of a line, in all: it bounds what a reading can be, whatever `rating` is set to
    drawn_pu: Complexes | None = None  # an injection's power by conductor, in the model's own solution
    demand: Demand | None = None
    length_m: float = 0.0  # of a line; 0 where the model gives no unit
    line_type: str = ""  # the name of its code or geometry, where the model gives one
    holds: VoltageControl | None = None  # in a balanced load flow
    rating: Rating | None = None


@dataclass(frozen=True, eq=False)
class Network:
    """A power network in per unit.

    Balanced: volts are line-to-line and powers three-phase. Otherwise both are a conductor's own.
    Sources stand in order of precedence: an island's first one is its angle reference.
    """

    name: str
    balanced: bool
    base_mva: float
    small_pu: float = field(repr=False)  # the power or current below which a default sigma stops shrinking
    bus_names: Sequence[str] = field(repr=False)
    bus_base_kv: Floats = field(repr=False)  # 0 where the model gives none
    bus_xy: Floats = field(repr=False)  # NaN where the model gives none
    node_bus: Ints = field(repr=False)
    node_number: Ints = field(repr=False)
    node_is_neutral: Bools = field(repr=False)
    node_vm_pu: Floats = field(repr=False)  # in the model's own solution
    elements: Sequence[Element] = field(repr=False)
    frequency_hz: float = field(default=60.0, repr=False)
    node_va_deg: Floats | None = field(default=None, repr=False)  # those stored with a balanced case
    node_is_solved: Bools | None = field(default=None, repr=False)  # where those voltages are the model's own
    warnings: tuple[str, ...] = field(default=(), repr=False)  # what the file holds and this does not
    controls: Controls = field(default=Controls(), repr=False)
    file: Path | None = field(default=None, repr=False)  # it is read again for the admittances at harmonic orders
    corrections: "tuple[Correction, ...]" = field(default=(), repr=False)  # by which it differs from that file

    @cached_property
    def node_names(self) -> list[str]:
        if self.balanced:
            return list(self.bus_names)
        return [f"{self.bus_names[bus]}.{number}" for bus, number in zip(self.node_bus, self.node_number, strict=True)]

    @cached_property
    def bus_nodes(self) -> dict[str, list[int]]:
        nodes: dict[str, list[int]] = {name: [] for name in self.bus_names}
        for node, bus in enumerate(self.node_bus.tolist()):
            nodes[self.bus_names[bus]].append(node)
        return nodes

    @cached_property
    def element_names(self) -> np.ndarray:
        return np.array([element.name for element in self.elements], object)

    @cached_property
    def element_index(self) -> dict[str, int]:
        return {element.name: index for index, element in enumerate(self.elements)}

    @cached_property
    def rating_mva(self) -> float:
        """The most that could plausibly flow anywhere: twice the load, all generation, or the largest transformer."""
        rating = {role: [e.rating_mva for e in self.elements if e.role == role] for role in Role}
        largest = max(2 * sum(rating[Role.INJECTION]), sum(rating[Role.SOURCE]), *rating[Role.BRANCH], 0.0)
        return largest or np.inf

    @cached_property
    def conductors(self) -> "Conductors":
        return Conductors(self.elements)


class Conductors:
    """Every element's conductors in one run, so that a topology is worked out with array operations."""

    def __init__(self, elements: Sequence[Element]) -> None:
        sizes = np.array([e.nodes.size for e in elements])
        self.first: Ints = np.concatenate(([0], np.cumsum(sizes)))
        self.element: Ints = np.repeat(np.arange(sizes.size), sizes)
        self.node: Ints = np.concatenate([e.nodes.ravel() for e in elements])
        self.closed: Bools = np.concatenate([e.closed.ravel() for e in elements])
        self.role: Ints = np.array([e.role for e in elements])[self.element]
        drawn = [np.zeros(e.nodes.size, complex) if e.drawn_pu is None else e.drawn_pu for e in elements]
        self.drawn_pu: Complexes = np.concatenate(drawn)
        self.straight: Bools = np.array([e.straight for e in elements])[self.element]
        self.width: Ints = np.array([e.nodes.shape[1] for e in elements])[self.element]
        self.terminal: Ints = (np.arange(self.node.size) - self.first[self.element]) // self.width

        count, starts = self.node.size, self.first.tolist()
        placed = list(zip(starts, elements, strict=False))
        self.y_pu: Sparse = _stack([(s, s, e.y_pu) for s, e in placed], count, count)
        self.y_untapped_pu: Sparse = _stack([(s, s, e.y_untapped_pu) for s, e in placed], count, count)
        series = [(s, e.series) for s, e in placed if e.series]
        rows = np.cumsum([0] + [part.z_pu.shape[0] for _, part in series]).tolist()
        parts = list(zip(rows, series, strict=False))
        self.series_incidence: Sparse = _stack([(r, s, p.incidence) for r, (s, p) in parts], rows[-1], count)
        self.series_z_pu: Sparse = _stack([(r, r, p.z_pu) for r, (_, p) in parts], rows[-1], rows[-1])
        self.series_element: Ints = self.element[np.repeat([s for s, _ in series], np.diff(rows)).astype(np.int64)]

    def of(self, element: int, terminal: int | None = None) -> range:
        first, end = int(self.first[element]), int(self.first[element + 1])
        if terminal is None:
            return range(first, end)
        width = int(self.width[first])
        return range(first + terminal * width, first + (terminal + 1) * width)


def _stack(blocks: Sequence[tuple[int, int, Complexes | None]], rows: int, columns: int) -> Sparse:
    """A sparse matrix from dense blocks, each given with its top left corner."""
    given = [(top, left, block) for top, left, block in blocks if block is not None]
    if not given:
        return sp.csr_array((rows, columns), dtype=complex)
    top, left, width, size = np.array([(t, c, block.shape[1], block.size) for t, c, block in given]).T
    owner = np.repeat(np.arange(size.size), size)
    down, across = np.divmod(np.arange(size.sum()) - (np.cumsum(size) - size)[owner], width[owner])
    values = np.concatenate([block.ravel() for _, _, block in given]).astype(complex)
    matrix = sp.csr_array((values, (top[owner] + down, left[owner] + across)), shape=(rows, columns))
    matrix.eliminate_zeros()
    return matrix
