"""A pandapower network's machines, loads and shunts."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from rtse.network.controls import VoltageControl
from rtse.network.model import VoltageLaw
from rtse.network.readers.balanced import Builder, Pi, voltage_law
from rtse.network.readers.pandapower.tables import flag, number, options_of
from rtse.network.taps import shunt_steps

Place = tuple[str, int, bool]  # the name, the bus, and whether it is closed
_MOST_STEPS = 1000


class Injections:
    def __init__(self, net: Any, built: Builder, bus: dict[int, int]) -> None:
        self._net, self._built, self._bus, self._options = net, built, bus, options_of(net)
        self._alive, self._kv = net.bus["in_service"].to_dict(), net.bus["vn_kv"].to_dict()

    def add(self) -> None:
        self._machines()
        self._loads()
        self._wards()
        self._shunts()

    def _rows(self, table: str, column: str = "bus") -> Iterator[tuple[Any, Place]]:
        for row in self._net[table].itertuples():
            own = getattr(row, column)
            yield row, (f"{table}.{row.Index}", self._bus[own], flag(row, "in_service") and bool(self._alive[own]))

    def _power_pu(self, row: Any, p: str = "p_mw", q: str = "q_mvar") -> complex:
        return complex(number(row, p, 0), number(row, q, 0)) * number(row, "scaling", 1) / self._built.base_mva

    def _output_pu(self, row: Any) -> complex:
        """Of a generator, within those limits that the saved options enforce."""
        parts = []
        for column, option in (("p_mw", "enforce_p_lims"), ("q_mvar", "enforce_q_lims")):
            bounds = number(row, f"min_{column}", -np.inf), number(row, f"max_{column}", np.inf)
            parts.append(np.clip(number(row, column, 0), *(bounds if self._options[option] else (-np.inf, np.inf))))
        return complex(*parts) * number(row, "scaling", 1) / self._built.base_mva

    def _holding(self, row: Any, end: str = "") -> VoltageControl:
        limits = number(row, f"min_q_{end}mvar", -np.inf), number(row, f"max_q_{end}mvar", np.inf)
        least, most = (limit / self._built.base_mva for limit in limits)
        return VoltageControl(number(row, f"vm_{end}pu", 1), flag(row, "slack"), least, most)

    def _machines(self) -> None:
        built = self._built
        for row, place in self._rows("ext_grid"):
            built.source(*place, 0, VoltageControl(vm_pu := number(row, "vm_pu", 1), True))
            if place[2]:
                built.start_at(place[1], vm_pu, number(row, "va_degree", 0))
        for row, place in self._rows("gen"):
            built.source(*place, -self._output_pu(row).real, self._holding(row), number(row, "sn_mva"))
        for end, sign in (("from", 1), ("to", -1)):
            for row, (name, bus, closed) in self._rows("dcline", f"{end}_bus"):
                sent_mw = abs(p_mw := number(row, "p_mw", 0))
                received_mw = sent_mw * (1 - number(row, "loss_percent", 0) / 100) - number(row, "loss_mw", 0)
                drawn_mw = sent_mw if (p_mw > 0) == (sign > 0) else -received_mw
                built.source(f"{name}_{end}", bus, closed, drawn_mw / built.base_mva, self._holding(row, f"{end}_"))
        rows = [pair for table in ("gen", "sgen") for pair in self._rows(table)]
        curved = [
            place[0]
            for row, place in rows
            if flag(row, "reactive_capability_curve") and self._options["enforce_q_lims"]
        ]
        built.warn("These have their plain reactive limits, not their capability curves", curved)

    def _law(self, row: Any) -> VoltageLaw | None:
        if not self._options["voltage_depend_loads"]:
            return None
        shares = (number(row, f"const_{part}_percent", 0) / 100 for part in ("z_p", "z_q", "i_p", "i_q"))
        return voltage_law(*shares)

    def _loads(self) -> None:
        built, laws = self._built, defaultdict[int, set[VoltageLaw | None]](set)

        def add(row: Any, place: Place, drawn_pu: complex, kind: str = "load", law: VoltageLaw | None = None) -> None:
            built.injection(*place, drawn_pu, kind, number(row, "sn_mva") * (kind != "load"), law=law)
            laws[row.bus] |= {law} if place[2] else set()

        for row, place in self._rows("load"):
            add(row, place, self._power_pu(row), law=self._law(row))
        for row, place in self._rows("sgen"):
            add(row, place, -self._output_pu(row), "der")
        for row, place in self._rows("storage"):
            add(row, place, self._power_pu(row), "storage")
        for row, place in self._rows("motor"):
            p_mw = number(row, "pn_mech_mw") * number(row, "loading_percent", 100) * number(row, "scaling", 1)
            p_pu = p_mw / number(row, "efficiency_percent", 100) / built.base_mva
            add(row, place, p_pu * complex(1, np.tan(np.arccos(number(row, "cos_phi", 1)))))
        summed = []
        for table, kind, sign in (("asymmetric_load", "load", 1), ("asymmetric_sgen", "der", -1)):
            for row, place in self._rows(table):
                add(row, place, sign * sum(self._power_pu(row, f"p_{k}_mw", f"q_{k}_mvar") for k in "abc"), kind)
                summed += [place[0]] * place[2]
        built.warn("The model is balanced, as in runpp, so the phases of these are added up", summed)
        mixed = [f"bus.{bus}" for bus, own in laws.items() if len(own) > 1]
        built.warn("Each load keeps its own voltage law, where pandapower gives all at a bus their mean", mixed)

    def _wards(self) -> None:
        built = self._built
        for table in ("ward", "xward"):
            for row, (name, bus, closed) in self._rows(table):
                built.injection(name, bus, closed, self._power_pu(row, "ps_mw", "qs_mvar"))
                built.shunt(f"{name}_shunt", bus, closed, self._power_pu(row, "pz_mw", "qz_mvar").conjugate())
        for row, (name, bus, closed) in self._rows("xward"):
            kv = self._kv[row.bus]
            inner, z_ohm = built.bus(f"xward{row.Index}", kv), complex(number(row, "r_ohm"), number(row, "x_ohm"))
            built.branch(f"{name}_branch", [bus, inner], [closed] * 2, Pi(z_ohm * built.base_mva / kv**2))
            built.injection(f"{name}_source", inner, closed, 0, None, holds=self._holding(row))

    def _shunts(self) -> None:
        for row, place in self._rows("shunt"):
            step, kv = number(row, "step", 1), self._kv[row.bus]
            steps = np.arange(min(max(number(row, "max_step", 1), np.ceil(step)), _MOST_STEPS) + 1)
            unit_pu = self._power_pu(row).conjugate()
            y_pu, now_pu = steps * unit_pu, step * unit_pu
            if flag(row, "step_dependency_table"):
                table = self._net.shunt_characteristic_table
                rows = table[table["id_characteristic"] == row.id_characteristic_table].itertuples()
                by_step = {own.step: self._power_pu(own).conjugate() for own in rows}
                y_pu, now_pu = np.array([by_step.get(own, 0) for own in steps]), by_step.get(step, 0)
            rated = (kv / number(row, "vn_kv", kv)) ** 2
            self._built.shunt(*place, now_pu * rated, shunt_steps(step, 0, (y_pu * rated).tolist()))
