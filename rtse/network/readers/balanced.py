"""Building a balanced network from the tables of another program."""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtse.arrays import Floats
from rtse.errors import Fault, InputError, bad_input, some
from rtse.network.controls import Controls, VoltageControl
from rtse.network.model import STIFF_PU, Demand, Element, Network, Rating, Role, Series, VoltageLaw
from rtse.network.taps import TapChanger

_UNLIMITED_A = 9e6  # converters write 9,999 kA or more for a branch with no rating


class Pi(NamedTuple):
    """A pi section, behind an ideal transformer that divides the first bus's voltage by `ratio`."""

    z_pu: complex
    shunts_pu: tuple[complex, complex] = (0, 0)
    ratio: complex = 1
    more_z_back_pu: complex = 0  # what an equivalent's impedance gains, seen from its second bus

    def reversed(self) -> "Pi":
        size = abs(self.ratio) ** 2
        return Pi(self.z_pu * size, (self.shunts_pu[1] / size, self.shunts_pu[0] / size), 1 / self.ratio)


def voltage_law(*shares: float, exponents: tuple[float, float] = (0, 0)) -> VoltageLaw | None:
    """From the shares of P and Q that are an impedance, and those that are a current. None for a constant power."""
    return VoltageLaw(0.0, *exponents, 0.0, np.inf, *shares) if any((*shares, *exponents)) else None


def listed(words: str, names: Iterable[str]) -> tuple[str, ...]:
    """One warning for all of them; or none, if there are none."""
    names = list(dict.fromkeys(names))
    return (f"{words[0].lower()}{words[1:]}: {some(names, 8)}",) * bool(names)


class Builder:
    """All in per unit. Powers are drawn. Names are made lower case, and those that then collide are numbered."""

    def __init__(self, path: Path, base_mva: float) -> None:
        self._path, self.base_mva = path, base_mva
        self._buses: dict[str, tuple[float, float, float]] = {}
        self._elements: dict[str, Element] = {}
        self._faults: list[Fault] = []
        self._beside: dict[int, list[tuple[int, float, bool]]] = defaultdict(list)  # bus, its lead, by a switch
        self._starts: dict[int, tuple[float, float]] = {}
        self._warnings: list[str] = []
        self._notes: list[str] = []

    def warn(self, words: str, names: Iterable[str]) -> None:
        """Of something left out that bears on every result."""
        self._warnings += listed(words, names)

    def note(self, words: str, names: Iterable[str]) -> None:
        """Of something left out that bears only on a load flow."""
        self._notes += listed(words, names)

    def start_at(self, bus: int, vm_pu: float, va_deg: float) -> None:
        """A slack bus's voltage, which may differ from the one in the stored solution."""
        self._starts[bus] = vm_pu, va_deg

    def refuse(self, name: str, what: str) -> None:
        self._faults.append(Fault(f"{name} is {what}, which cannot be modelled", "Remove or replace it", self._path))

    def _fresh(self, name: str, taken: dict[str, Element] | dict[str, tuple[float, float, float]]) -> str:
        found = name = " ".join(name.lower().split())
        while found in taken:
            found = f"{name}~{len(found) - len(name) + len(taken)}"
        return found

    def bus(self, name: str, base_kv: float, vm_pu: float = np.nan, va_deg: float = np.nan) -> int:
        self._buses[self._fresh(name, self._buses)] = base_kv, vm_pu, va_deg
        return len(self._buses) - 1

    def _add(self, name: str, role: Role, buses: Sequence[int], closed: Sequence[bool], **more: object) -> None:
        name = self._fresh(name, self._elements)
        self._elements[name] = Element(name, role, np.array(buses)[:, None], np.array(closed, bool)[:, None], **more)  # type: ignore[arg-type]

    def branch(
        self,
        name: str,
        buses: Sequence[int],
        closed: Sequence[bool],
        pi: Pi,
        taps: Mapping[int, TapChanger | None] | None = None,
        rated_a: Sequence[float] = (),
    ) -> None:
        z_pu, shunts_pu, ratio, more_z_back_pu = pi
        if not np.isfinite([z_pu, *shunts_pu, ratio, more_z_back_pu]).all() or not ratio:
            return self.refuse(name, "a branch with no finite impedance or ratio")
        incidence, stiff = np.array([[1 / ratio, -1]], complex), abs(z_pu) * STIFF_PU < 1
        y_pu = np.diag([shunts_pu[0] / abs(ratio) ** 2, shunts_pu[1]]).astype(complex)
        if not stiff:
            y_pu += incidence.conj().T @ incidence / np.array([[z_pu], [z_pu + more_z_back_pu]])
        taps = {end: changer for end, changer in (taps or {}).items() if changer and not stiff}
        for near, far, sign in ((*buses, -1), (*buses[::-1], 1)) if all(closed) else ():
            self._beside[near].append((far, sign * float(np.angle(ratio, deg=True)), stiff))
        series = Series(incidence, np.full((1, 1), z_pu, complex)) if stiff else None
        more: dict[str, object] = {"y_pu": y_pu, "series": series, "is_switch": stiff, "taps": taps}
        amperes = tuple(float(own) if 0 < own < _UNLIMITED_A else 0.0 for own in rated_a)
        more["rating"] = Rating(amperes, "A") if any(amperes) else None
        return self._add(name, Role.BRANCH, buses, closed, straight=True, **more)

    def shunt(self, name: str, bus: int, closed: bool, y_pu: complex, steps: TapChanger | None = None) -> None:
        if not np.isfinite(y_pu):
            return self.refuse(name, "a shunt with no finite admittance")
        taps = {0: steps} if steps else {}
        return self._add(name, Role.BRANCH, [bus], [closed], y_pu=np.full((1, 1), y_pu, complex), taps=taps)

    def injection(
        self,
        name: str,
        bus: int,
        closed: bool,
        drawn_pu: complex,
        kind: str | None = "load",
        rating_mva: float = 0,
        *,
        law: VoltageLaw | None = None,
        holds: VoltageControl | None = None,
    ) -> None:
        """With no `kind`, nothing is expected of it."""
        drawn_pu = complex(np.nan_to_num(drawn_pu))
        rating_mva = float(np.fmax(rating_mva, abs(drawn_pu) * self.base_mva))
        demand = Demand(kind, drawn_pu, law=law) if kind else None  # type: ignore[arg-type]
        more = {"drawn_pu": np.array([drawn_pu]), "rating_mva": rating_mva, "demand": demand, "holds": holds}
        self._add(name, Role.INJECTION, [bus], [closed], **more)

    def source(
        self,
        name: str,
        bus: int,
        closed: bool,
        drawn_pu: complex,
        holds: VoltageControl | None,
        rating_mva: float = 0,
    ) -> None:
        drawn_pu = complex(np.nan_to_num(drawn_pu))
        rating_mva = float(
            np.fmax(rating_mva if rating_mva < 9000 else 0, abs(drawn_pu) * self.base_mva)
        )  # 9999 is none
        self._add(name, Role.SOURCE, [bus], [closed], drawn_pu=np.array([drawn_pu]), rating_mva=rating_mva, holds=holds)

    def _complete(self, vm_pu: Floats, va_deg: Floats, sources: list[int]) -> None:
        """A bus with no stored voltage takes a neighbour's, with the phase shift between: a load flow starts there."""
        known = (vm_pu > 0) & np.isfinite(va_deg)
        waiting = deque((bus, vm_pu[bus], va_deg[bus]) for bus in np.flatnonzero(known).tolist())
        unreached, done = deque([*sources, *range(known.size)]), np.zeros(known.size, bool)
        while waiting or unreached:
            bus, vm, va = waiting.popleft() if waiting else (unreached.popleft(), 1.0, 0.0)
            if not done[bus]:
                done[bus], vm_pu[bus], va_deg[bus] = True, vm, va
                for far, lead_deg, is_switch in (own for own in self._beside[bus] if not known[own[0]]):
                    (waiting.appendleft if is_switch else waiting.append)((far, vm, va + lead_deg))

    def network(self, frequency_hz: float, q_limits: bool) -> Network:
        """The slack sources come first, and then the others by their size."""
        if self._faults:
            raise InputError(*self._faults)
        elements = sorted(
            self._elements.values(),
            key=lambda e: (e.role, not (e.holds and e.holds.is_slack), -e.rating_mva * (e.role == Role.SOURCE)),
        )
        if not any(element.role == Role.SOURCE for element in elements):
            raise bad_input("there is no generator or slack bus", "Give the model a source", self._path)
        (base_kv, vm_pu, va_deg), count = np.transpose([*self._buses.values()]), len(self._buses)
        is_solved = (vm_pu > 0) & np.isfinite(va_deg)
        for bus, start in self._starts.items():
            vm_pu[bus], va_deg[bus] = start
        self._complete(vm_pu, va_deg, [int(e.nodes[0, 0]) for e in elements if e.role == Role.SOURCE])
        load_pu = [abs(e.demand.nominal_pu) for e in elements if e.demand and e.demand.nominal_pu]
        return Network(
            name=self._path.stem,
            balanced=True,
            base_mva=self.base_mva,
            small_pu=min(0.1, float(np.median(load_pu or [0.1]))),
            bus_names=list(self._buses),
            bus_base_kv=base_kv,
            bus_xy=np.full((count, 2), np.nan),
            node_bus=np.arange(count),
            node_number=np.ones(count, np.int64),
            node_is_neutral=np.zeros(count, bool),
            node_vm_pu=vm_pu,
            elements=elements,
            frequency_hz=frequency_hz,
            node_va_deg=va_deg,
            node_is_solved=is_solved,
            warnings=tuple(self._warnings),
            controls=Controls(q_limits=q_limits, notes=tuple(self._notes)),
            file=self._path.resolve(),
        )
