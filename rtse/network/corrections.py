"""Corrections to a model's elements, and the network that they make of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from rtse.errors import InputError, bad_input, each_checked, suggest
from rtse.network.earthing import service_voltages
from rtse.network.model import GROUND, Demand, Element, Network, Role, VoltageLaw

LEAST_SHUNT = 1e-6  # of a blown unit: with none at all, it could never be found to have been mended
_SAME_VALUE = 0.002  # a model that has moved by less has not been edited
_USUAL_LEAKAGE = 0.1  # on its own rating, which gives a transformer one where the model does not
_KVAR_PER_KW = 0.33  # of a load that the model lacks: a power factor of 0.95


@dataclass(frozen=True)
class Correction:
    """One row of a corrections table. docs/calibration.md says what `value` means for each kind."""

    subject: str
    kind: str
    value: float
    sigma: float = math.nan
    phase: int = 0  # a node's number, where the kind needs one
    model: float = math.nan  # what the model had when this was found, so that a later edit of it is noticed
    hourly: tuple[float, ...] = ()  # a load's daily shape, by the hour in UTC
    evidence: str = field(default="", compare=False)
    alternatives: tuple[str, ...] = field(default=(), compare=False)  # other errors that fit the data about as well
    settled_by: str = field(default="", compare=False)  # the meter that would tell it from them
    file: Path | None = field(default=None, compare=False, repr=False)
    line: int | None = field(default=None, compare=False, repr=False)

    @property
    def key(self) -> tuple[str, str, int]:
        return self.subject, self.kind, self.phase

    def error(self, cause: str, remedy: str = "Remove the row, or calibrate again") -> InputError:
        return bad_input(f"the correction '{self.kind}' of {self.subject}: {cause}", remedy, self.file, self.line)

    def check_model(self, now: float) -> None:
        """Raises InputError if the value that this corrects is no longer what it was."""
        if not math.isnan(self.model) and not math.isclose(now, self.model, rel_tol=_SAME_VALUE, abs_tol=1e-12):
            raise self.error(f"it was found when the value was {self.model:.6g}, and that is now {now:.6g}")


def _y_pu(branch: Element) -> Any:
    assert branch.y_pu is not None
    return branch.y_pu


def series_admittance(element: Element) -> Any:
    """The part of a branch's primitive admittance that its series impedance gives."""
    y_pu, width = _y_pu(element), element.nodes.shape[1]
    if not element.straight:
        return y_pu if element.y_untapped_pu is None else y_pu - element.y_untapped_pu
    ratio = math.sqrt(abs(y_pu[width, width] / y_pu[0, 0]))  # a pi section's shunts are alike
    there, back = y_pu[:width, width:], y_pu[width:, :width]
    own = -there
    if width == 1:  # the mean of the two angles is free of any phase shift
        own = -there * np.sqrt(back / there)
    return np.block([[own / ratio, there], [back, own * ratio]])


def impedance_pu(element: Element) -> complex:
    """A branch's series impedance, in positive sequence."""
    y_pu, width = series_admittance(element), element.nodes.shape[1]
    if not element.straight or width == 1:
        return complex(1 / y_pu[0, 0])
    z_pu = np.linalg.pinv(y_pu[:width, :width])
    return complex(z_pu.diagonal().mean() - (z_pu.sum() - z_pu.trace()) / (width * (width - 1)))


def phase_conductors(network: Network, element: Element, terminal: int) -> list[int]:
    """A terminal's conductors that land on neither earth nor a neutral."""
    nodes = element.nodes[terminal].tolist()
    return [k for k, node in enumerate(nodes) if node != GROUND and not network.node_is_neutral[node]]


def moved_phases(network: Network, element: Element, terminal: int, first: int) -> dict[int, int] | None:
    """Where each phase of a terminal lands, by node number, if its first lands on this one. None if it cannot."""
    nodes = element.nodes[terminal][phase_conductors(network, element, terminal)]
    if not 0 < nodes.size < 3:
        return None
    numbers, there = network.node_number[nodes].tolist(), phase_nodes(network, int(nodes[0]))
    turned = {n: first if n == numbers[0] else (n + first - numbers[0] - 1) % 3 + 1 for n in numbers}
    return turned if set(turned.values()) <= there.keys() and len(set(turned.values())) == len(numbers) else None


def phase_nodes(network: Network, node: int) -> dict[int, int]:
    """The nodes of this one's bus that are no neutral, by their numbers."""
    beside = network.bus_nodes[network.bus_names[network.node_bus[node]]]
    return {int(network.node_number[k]): k for k in beside if not network.node_is_neutral[k]}


def place_of(network: Network, correction: Correction) -> tuple[int, int]:
    """The element and the terminal, from 0, that a correction names."""
    subject = correction.subject.lower()
    name, _, number = subject.rpartition(":")
    if subject in network.element_index or not number.isdecimal():
        name, number = subject, "1"
    if name not in network.element_index:
        raise correction.error("the model has no such element", suggest(name, network.element_index, "Remove the row"))
    if not 0 < int(number) <= network.elements[network.element_index[name]].nodes.shape[0]:
        raise correction.error(f"it has no terminal {number}")
    return network.element_index[name], int(number) - 1


def _has_impedance(element: Element) -> bool:
    spans = element.nodes.shape[0] > 1 and (element.nodes[1:] != GROUND).any()
    return bool(element.role == Role.BRANCH and element.y_pu is not None and not element.series and spans)


def model_value(network: Network, element: Element, terminal: int, kind: str) -> float | None:
    """The model's own value of what this kind of correction changes; None if the element has no such thing."""
    if kind in ("r", "x") and _has_impedance(element):
        return impedance_pu(element).real if kind == "r" else impedance_pu(element).imag
    if kind == "charging" and _has_impedance(element) and element.straight:
        return float((_y_pu(element) - series_admittance(element)).imag.sum())
    if kind == "tap" and terminal in element.taps and not element.taps[terminal].shunt_pu:
        return element.taps[terminal].ratio(element.taps[terminal].position)
    if kind in ("magnetizing", "core_loss") and _has_impedance(element):
        return element.rating_mva
    if kind == "shunt" and element.role == Role.BRANCH and element.y_pu is not None and not _has_impedance(element):
        return None if element.series else float(_y_pu(element).diagonal().imag.sum())
    if kind == "phase" and not network.balanced and (phases := phase_conductors(network, element, terminal)):
        return float(network.node_number[element.nodes[terminal, phases[0]]])
    return element.rating_mva if kind == "load" and element.demand else None


def _impedance(_: Network, element: Element, __: int, correction: Correction) -> Element:
    def scaled(z_pu: Any) -> Any:
        return z_pu + (correction.value - 1) * (z_pu.real if correction.kind == "r" else 1j * z_pu.imag)

    y_pu, width = series_admittance(element), element.nodes.shape[1]
    if element.straight and width > 1:
        own = y_pu[:width, :width]
        change = np.kron([[1, -1], [-1, 1]], np.linalg.pinv(scaled(np.linalg.pinv(own))) - own)
    else:
        z_pu = 1 / y_pu[:1, :1]
        change = y_pu * (z_pu / scaled(z_pu) - 1)
    return replace(element, y_pu=_y_pu(element) + change)


def _charging(_: Network, element: Element, __: int, correction: Correction) -> Element:
    return replace(
        element, y_pu=_y_pu(element) + (correction.value - 1) * (_y_pu(element) - series_admittance(element))
    )


def _tap(_: Network, element: Element, terminal: int, correction: Correction) -> Element:
    scale, changer = np.ones(element.nodes.shape), element.taps[terminal]
    scale[terminal] = 1 / correction.value
    untapped = 0 if element.y_untapped_pu is None else element.y_untapped_pu
    y_pu = (_y_pu(element) - untapped) * np.outer(scale, scale) + untapped
    position = changer.position_of(changer.ratio(changer.position) * correction.value)
    changer = replace(
        changer, position=position, lowest=min(changer.lowest, position), highest=max(changer.highest, position)
    )
    return replace(element, y_pu=y_pu, taps=element.taps | {terminal: changer})


def rated_pu(network: Network, transformer: Element) -> float:
    return transformer.rating_mva / network.base_mva or _USUAL_LEAKAGE * float(abs(_y_pu(transformer)[0, 0]))


def _no_load(network: Network, element: Element, _: int, correction: Correction) -> Element:
    """Half on each of the first two windings. A winding's own block of the admittance has its connection's pattern."""
    y_pu, width = _y_pu(element).copy(), element.nodes.shape[1]
    drawn_pu = correction.value / 100 * rated_pu(network, element) * (-1j if correction.kind == "magnetizing" else 1)
    for terminal in (0, 1):
        own, phases = slice(terminal * width, (terminal + 1) * width), phase_conductors(network, element, terminal)
        voltage, pattern = np.zeros(width, complex), series_admittance(element)[own, own]
        voltage[phases] = np.exp(-2j * np.pi / 3 * network.node_number[element.nodes[terminal, phases]])
        y_pu[own, own] += pattern * drawn_pu / 2 / (voltage.conj() @ pattern @ voltage)
    return replace(element, y_pu=y_pu)


def _shunt(network: Network, element: Element, _: int, correction: Correction) -> Element:
    scale = np.full(element.nodes.shape, math.sqrt(max(correction.value, LEAST_SHUNT)))
    if correction.phase:
        on_phase = (network.node_number[element.nodes[0]] == correction.phase) & (element.nodes[0] != GROUND)
        if not on_phase.any() or element.nodes.shape[0] == 1:
            raise correction.error(f"it has no unit of its own on phase {correction.phase}")
        scale[:, ~on_phase] = 1
    return replace(element, y_pu=_y_pu(element) * np.outer(scale, scale))


def _phase(network: Network, element: Element, terminal: int, correction: Correction) -> Element:
    if not (turned := moved_phases(network, element, terminal, round(correction.value))):
        raise correction.error(f"it cannot be connected to phase {correction.value:g} of its bus")
    nodes = element.nodes.copy()
    for k in phase_conductors(network, element, terminal):
        nodes[terminal, k] = phase_nodes(network, nodes[terminal, k])[turned[network.node_number[nodes[terminal, k]]]]
    return replace(element, nodes=nodes)


def _load(_: Network, element: Element, __: int, correction: Correction) -> Element:
    assert element.demand
    level = correction.value
    return replace(
        element,
        demand=replace(element.demand, nominal_pu=element.demand.nominal_pu * level, hourly=correction.hourly),
        y_pu=None if element.y_pu is None else element.y_pu * level,
        drawn_pu=None if element.drawn_pu is None else element.drawn_pu * level,
    )


def _missing_load(network: Network, correction: Correction) -> Element:
    """Across the service voltage that begins at this phase. Negative power makes it DER."""
    bus = correction.subject.lower().removeprefix("bus.")
    if bus not in network.bus_nodes:
        raise correction.error("the model has no such bus", suggest(bus, network.bus_nodes, "Remove the row"))
    one, other, nominal_pu = service_voltages(network)
    nodes = [node for node in network.bus_nodes[bus] if network.node_number[node] == (correction.phase or 1)]
    if not (found := np.flatnonzero(np.isin(one, nodes))).size:
        raise correction.error(f"the bus has no phase {correction.phase or 1}")
    k, is_load = found[0], correction.value > 0
    drawn_pu = correction.value / (1000 * network.base_mva) * complex(1, _KVAR_PER_KW * is_load)
    ends, y_pu, law = [one[k]], None, None
    if not network.balanced:
        ends = [one[k], other[k]]
        law = VoltageLaw(network.bus_base_kv[network.node_bus[one[k]]] * nominal_pu[k], 0, 0, 0.7, 1.3)
        y_pu = np.array([[1, -1], [-1, 1]]) * drawn_pu.conjugate() / nominal_pu[k] ** 2 if is_load else None
    return Element(
        name=f"{'load' if is_load else 'generator'}.missing_{network.node_names[one[k]]}",
        role=Role.INJECTION,
        nodes=np.array([ends]),
        closed=np.ones((1, len(ends)), bool),
        y_pu=y_pu,
        rating_mva=abs(drawn_pu) * network.base_mva * (1 if is_load else 3),  # the sun's mean is a third of its peak
        drawn_pu=np.array([drawn_pu, 0][: len(ends)]),
        demand=Demand("load" if is_load else "der", drawn_pu, law=law),
    )


# In the order of applying: an impedance is scaled before a shunt is added to it.
_EDITS: dict[str, Callable[[Network, Element, int, Correction], Element]] = {
    "r": _impedance,
    "x": _impedance,
    "charging": _charging,
    "tap": _tap,
    "magnetizing": _no_load,
    "core_loss": _no_load,
    "shunt": _shunt,
    "phase": _phase,
    "load": _load,
}
NETWORK_KINDS = (*_EDITS, "missing_load")


def corrected_network(network: Network, corrections: Sequence[Correction], checked: bool = True) -> Network:
    """With those of the corrections that are to the model. Raises InputError with each one that does not fit it."""
    own = sorted((c for c in corrections if c.kind in NETWORK_KINDS), key=lambda c: NETWORK_KINDS.index(c.kind))
    elements = list(network.elements)

    def apply(correction: Correction) -> None:
        if correction.kind == "missing_load":
            elements.append(_missing_load(network, correction))
            return
        index, terminal = place_of(network, correction)
        if checked:
            if (now := model_value(network, network.elements[index], terminal, correction.kind)) is None:
                raise correction.error("the element has nothing of that kind")
            correction.check_model(now)
        elements[index] = _EDITS[correction.kind](network, elements[index], terminal, correction)

    each_checked(apply, own)
    return replace(network, elements=elements, corrections=tuple(own)) if own else network
