"""Analogue points as rows of the measurement model, in terms that hold for every topology."""

import cmath
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Floats, Ints, Sparse
from rtse.errors import each_checked
from rtse.estimation.measurements import kernels
from rtse.estimation.measurements.places import Place, find_place, neutral_for, phase_numbers
from rtse.estimation.measurements.switching import Switching
from rtse.lru import LruCache
from rtse.network.limits import power_limits_pu
from rtse.network.model import Network, Role
from rtse.numerics.symbolic import Order
from rtse.telemetry.points import DISCRETE, PHASORS, UNIT_SIZE, Point

OFFSET = -1  # stands for the form of the phasor-frame offset, which depends on the island
_ROW_KINDS = {
    "p": (kernels.ACTIVE,),
    "q": (kernels.REACTIVE,),
    "v": (kernels.MAGNITUDE,),
    "i": (kernels.MAGNITUDE, kernels.CURVATURE),
    **dict.fromkeys(PHASORS, (kernels.ALONG, kernels.ACROSS)),
}
_GROSS = 1.5  # times the nominal value: no steady state reads so much

_FORTESCUE = tuple(cmath.rect(1 / 3, k * math.tau / 3) for k in range(3))  # each phase's part in the positive sequence

_Form = tuple[tuple[int, complex], ...]


class Scales(NamedTuple):
    """One entry a meter. A reading z, in pu, has the sigma max(sigma_pu, sigma_share |z|)."""

    point: Ints  # its place in the points table
    row: Ints  # its first row; the next meter's first row ends it
    to_pu: Floats
    sigma_pu: Floats
    sigma_share: Floats
    sigma_angle_rad: Floats
    limit_pu: Floats  # readings from here up are not physical


class Meters:
    """The analogue points of a table, bound to a network.

    `select` picks each form from `Topology.quantities`. `branch` is the element whose flow a meter reads, or -1.
    Unless they are `harmonic`, the points that have an order are passed over. A power far above `rating_mva` is
    implausible; with None, one that is also far above what the branches at its place can carry.
    """

    def __init__(
        self, network: Network, points: Sequence[Point], rating_mva: float | None, harmonic: bool = False
    ) -> None:
        self.network, self._rating_mva = network, rating_mva
        self._forms: dict[_Form, int] = {}
        kinds: list[int] = []
        links: list[list[int]] = []
        meters: list[tuple[int, int, int, int]] = []
        scales: list[tuple[float, ...]] = []

        def bind(index: int) -> None:
            point = points[index]
            if point.kind in DISCRETE:
                Switching(network, [point])  # so that its faults are reported along with the meters'
                return
            if point.order > 1 and not harmonic:
                return
            place = find_place(network, point)
            node, forms, line_to_line = self._bind(point, place)
            scales.append(self._scales(point, place, node, line_to_line))
            is_flow = place.element is not None and network.elements[place.element].role == Role.BRANCH
            meters.append((index, len(kinds), node, place.element or 0 if is_flow and point.kind[0] != "v" else -1))
            kinds.extend(_ROW_KINDS[point.kind])
            links.extend([forms] * len(_ROW_KINDS[point.kind]))

        each_checked(bind, range(len(points)))
        self.switching = Switching(network, points)
        self.orders: LruCache[tuple[bool, int], Order] = LruCache(
            6
        )  # of elimination, by pseudo-measurements and parameters
        point_index, first_row, self.node, self.branch = np.array(meters, np.int64).reshape(-1, 4).T.copy()
        self.on_branch = np.isin(np.arange(len(network.elements)), self.branch)
        self.scales = Scales(point_index, np.append(first_row, len(kinds)), *np.reshape(scales, (-1, 5)).T.copy())
        self.kind = np.array(kinds, np.int64)
        self.of_row: Ints = np.repeat(np.arange(len(meters)), np.diff(self.scales.row))
        self.is_current = np.array([points[k].kind in ("i", "i_phasor") for k in point_index], bool)[self.of_row]
        self.is_voltage = np.array([points[k].kind[0] == "v" for k in point_index], bool)  # by meter
        self.is_ammeter = self.is_current & (self.kind < kernels.ALONG)
        self.is_pseudo = np.array([points[k].source == "pseudo" for k in point_index], bool)[self.of_row]
        self.is_stand_in = np.zeros(self.kind.size, bool)  # pseudo-measurements that the user did not give
        self.has_pseudo, self.has_stand_ins = bool(self.is_pseudo.any()), False
        self.link_ptr = np.cumsum([0] + [len(forms) for forms in links])
        self.link = np.array([form for forms in links for form in forms], np.int64)
        entries = np.array([(f, q, c) for form, f in self._forms.items() for q, c in form]).reshape(-1, 3)
        shape = len(self._forms), 2 * network.node_bus.size + network.conductors.node.size
        self.select: Sparse = sp.csr_array((entries[:, 2], entries[:, :2].real.T.astype(np.int64)), shape=shape)

    @cached_property
    def usual_pu(self) -> Floats:
        """By meter, a small phasor's size over many windows, for a tracking estimator to fill in; else NaN."""
        return np.full(self.node.size, np.nan)

    def mark_stand_ins(self, meters: Ints) -> None:
        """From now on, what these meters are given is no reading of the present, and gives way to those that are."""
        rows = self.scales.row[meters]
        self.is_pseudo[rows] = self.is_stand_in[rows] = True
        if meters.size:
            self.has_pseudo = self.has_stand_ins = True

    def rows_of(self, meter: int) -> slice:
        return slice(*self.scales.row[meter : meter + 2])

    def by_meter(self, rows: Floats) -> Floats:
        """The largest of each meter's rows."""
        largest, (meter, second) = rows[self.scales.row[:-1]], self._second_rows
        largest[meter] = np.fmax(largest[meter], rows[second])
        return largest

    @cached_property
    def _second_rows(self) -> tuple[Ints, Ints]:
        """The meters that have one, and those rows."""
        meter = np.flatnonzero(np.diff(self.scales.row) > 1)
        return meter, self.scales.row[meter] + 1

    def _form(self, *terms: tuple[int, complex]) -> int:
        return self._forms.setdefault(terms, len(self._forms))

    def _currents(self, place: Place) -> list[int]:
        nodes = self.network.node_bus.size
        if place.conductors is None:
            return [nodes + self.network.conductors.node.size + node for node in place.nodes]
        return [nodes + conductor for conductor in place.conductors]

    def _bind(self, point: Point, place: Place) -> tuple[int, list[int], bool]:
        """A node of the point's, its forms, and whether it is a line-to-line voltage."""
        network = self.network
        if place.terminal is None and place.conductors and network.conductors.terminal[place.conductors[-1]] > 0:
            raise point.error(f"{point.at} has more than one end", f"Add the terminal, as in {point.at}:1")
        if not place.nodes:
            raise point.error(f"{point.at} is earthed", "Use the other terminal")
        parts = [place.on(network, point, number) for number in phase_numbers(network, point)]
        place = parts[0] if parts else place
        if point.kind in ("p", "q"):
            pairs = zip(place.nodes, self._currents(place), strict=True)
            return place.nodes[0], [self._form((quantity, 1.0)) for pair in pairs for quantity in pair], False

        if not parts:
            phases = {int(network.node_number[node]) for node in place.nodes if not network.node_is_neutral[node]}
            if len(phases) != 1:
                raise point.error(f"{point.at} has {len(phases)} phases", "Say which one in the phase column")
            place = place.on(network, point, phases.pop())
        if len(parts) == len(_FORTESCUE):
            own = [self._currents(part) if point.kind.startswith("i") else part.nodes[:1] for part in parts]
            form = self._form(*((k, share) for phase, share in zip(own, _FORTESCUE, strict=True) for k in phase))
        elif point.kind.startswith("i"):
            form = self._form(*((quantity, 1.0) for quantity in self._currents(place)))
        else:
            against = [part.nodes[0] for part in parts[1:]] or neutral_for(network, point, place.nodes[0])
            form = self._form((place.nodes[0], 1.0), *((node, -1.0) for node in against))
        return place.nodes[0], [form, OFFSET] if point.kind in PHASORS else [form], len(parts) == 2

    def _scales(self, point: Point, place: Place, node: int, line_to_line: bool) -> tuple[float, ...]:
        network = self.network
        quantity = point.kind[0]
        base_v = 1000 * network.bus_base_kv[network.node_bus[node]]
        nominal_pu = math.sqrt(3) if line_to_line else 1.0
        if point.unit == "pu":
            to_pu = nominal_pu
        elif quantity in "pq":
            to_pu = UNIT_SIZE[point.unit] / (network.base_mva * 1e6)
        elif base_v <= 0:
            cause = f"the model gives bus {network.bus_names[network.node_bus[node]]} no base voltage"
            raise point.error(cause, "Give the reading in pu, or set the bus's baseKV")
        elif quantity == "v":
            to_pu = UNIT_SIZE[point.unit] / base_v
        else:
            to_pu = (
                UNIT_SIZE[point.unit] * base_v * (math.sqrt(3) if network.balanced else 1) / (network.base_mva * 1e6)
            )

        sigma_pu, share, angle_rad = point.accuracy(to_pu, nominal_pu, network.small_pu)
        # A model can give a bus a base that is off by root three.
        level_pu = network.node_vm_pu[node] if network.node_vm_pu[node] > 1.3 else 1.0
        limit_pu = _GROSS * nominal_pu * level_pu if quantity == "v" else math.inf
        return to_pu, sigma_pu, share, angle_rad, self._power_limit_pu(place) if quantity in "pq" else limit_pu

    def _power_limit_pu(self, place: Place) -> float:
        network = self.network
        if self._rating_mva is not None:
            return _GROSS * self._rating_mva / network.base_mva
        by_element, by_bus = power_limits_pu(network)
        on_branch = place.element is not None and network.elements[place.element].role == Role.BRANCH
        own_pu = by_element[place.element] if on_branch else by_bus[network.node_bus[place.nodes[0]]]
        return max(float(own_pu), _GROSS * network.rating_mva / network.base_mva)
