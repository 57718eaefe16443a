"""PowSyBl's machines, loads and converters.

What a load flow works out, such as a machine's output, is taken from the stored solution wherever there is one.
"""

import numpy as np

from rtse.network.controls import VoltageControl
from rtse.network.readers.powsybl.prepared import element_name, key_of
from rtse.network.readers.powsybl.source import Row, Source

_UNLIMITED_MVAR = 1e100  # PowSyBl writes the largest float


def _first(*values: float) -> float:
    """That is a number; or else 0."""
    return next((float(value) for value in values if np.isfinite(value)), 0.0)


class Injections:
    def __init__(self, source: Source) -> None:
        self._source, self._built, self._mva = source, source.built, source.built.base_mva
        shares = source.network.get_extensions("coordinatedReactiveControl")["q_percent"]
        self._shares = {key_of(name): share for name, share in shares.items()} | source.case.shares
        self._widened: list[str] = []

    def add(self, boundaries: dict[str, int]) -> None:
        self._boundaries(boundaries)
        self._generators()
        self._loads()
        self._compensators()
        self._converters()
        self._built.note("The stored solution passes the reactive limits of these, so they are widened", self._widened)

    def _drawn_pu(self, row: Row, p_mw: float, q_mvar: float) -> complex:
        """In the stored solution, or else at these set-points."""
        return complex(_first(row["p"], p_mw), _first(row["q"], q_mvar)) / self._mva

    def _holding(self, label: str, row: Row, least_mvar: float, most_mvar: float) -> VoltageControl | None:
        """None unless it is set to hold a voltage."""
        source = self._source
        is_on = row.get("voltage_regulator_on", row.get("regulating") and row.get("regulation_mode") == "VOLTAGE")
        if not is_on or not row["target_v"] > 0:
            return None
        node, kv, target_kv = None, source.kv(row), row["target_v"]
        if row["bus_id"] and row.get("regulated_bus_id", row["bus_id"]) != row["bus_id"]:
            if row["regulated_bus_id"] in source.joined:
                node, kv = source.joined[row["regulated_bus_id"]]
            else:
                target_kv = _first(source.stored(row)[0], 1) * kv
        elif not row["bus_id"] and row.get("regulated_bus_id") in source.joined:  # it is switched off
            kv = source.joined[row["regulated_bus_id"]][1]
        limits = [
            own if abs(own) < _UNLIMITED_MVAR else sign * np.inf for own, sign in ((least_mvar, -1), (most_mvar, 1))
        ]
        if not limits[0] <= -row["q"] <= limits[1] and np.isfinite(row["q"]):
            self._widened.append(label)
            limits = [min(limits[0], -row["q"]), max(limits[1], -row["q"])]
        share = self._shares.get(key_of(row["id"]), np.nan)
        return VoltageControl(target_kv / kv, False, limits[0] / self._mva, limits[1] / self._mva, node, share)

    def _machine(self, label: str, row: Row) -> VoltageControl | None:
        """With the limits that its capability curve gives."""
        at = next((at for at in ("_at_p", "_at_target_p") if np.isfinite(row.get(f"min_q{at}", np.nan))), "")
        return self._holding(label, row, row[f"min_q{at}"], row[f"max_q{at}"])

    def _slack_buses(self) -> dict[str, str]:
        """With the element that is named there. CGMES ranks its machines instead, and each island takes its first."""
        network = self._source.network
        slack, island = network.get_extensions("slackTerminal"), network.get_buses()["synchronous_component"]
        found = {bus: name for bus, name in zip(slack["bus_id"], slack["element_id"], strict=True) if bus}
        ranks, buses = network.get_extensions("referencePriorities")["priority"], network.get_generators()["bus_id"]
        taken = {island[bus] for bus in found}
        for name in ranks[ranks > 0].sort_values(kind="stable").index:
            if (bus := buses.get(name)) and island[bus] not in taken:
                found[bus] = name
                taken.add(island[bus])
        return found

    def _generators(self) -> None:
        source, built, wanting = self._source, self._built, self._slack_buses()
        machines = dict(source.rows("generators"))
        for name, row in machines.items():
            label, named = element_name("gen", name), wanting.get(row["bus_id"])
            holds = self._machine(label, row)
            if named is not None and (named == name or named not in machines):
                del wanting[row["bus_id"]]
                holds = (holds or VoltageControl(_first(source.stored(row)[0], 1)))._replace(is_slack=True)
            drawn_pu = self._drawn_pu(row, -row["target_p"], -row["target_q"])
            built.source(label, *source.place(row), drawn_pu, holds, row["max_p"])
        for table in ("lines", "2_windings_transformers", "loads", "busbar_sections") if wanting else ():
            for _, row in source.rows(table):
                for end in (end for end in ("", "1", "2") if wanting.pop(row.get(f"bus{end}_id", ""), None)):
                    holds = VoltageControl(_first(source.stored(row, end)[0], 1), True)
                    built.source(element_name("slack", row[f"bus{end}_id"]), source.bus(row, end), True, 0, holds)

    def _loads(self) -> None:
        source, case = self._source, self._source.case
        for name, row in source.rows("loads"):
            label, drawn_pu = case.names.get(key_of(name), element_name("load", name)), complex(row["p0"], row["q0"])
            self._built.injection(label, *source.place(row), drawn_pu / self._mva, law=case.laws.get(key_of(name)))
        for name, row in source.rows("batteries"):
            drawn_pu = self._drawn_pu(row, -row["target_p"], -row["target_q"])
            self._built.injection(element_name("storage", name), *source.place(row), drawn_pu, "storage")

    def _boundaries(self, boundaries: dict[str, int]) -> None:
        """What lies beyond a boundary line that has no other half."""
        units = self._source.network.get_boundary_lines_generation(all_attributes=True).to_dict("index")
        for name, row in self._source.rows("boundary_lines"):
            if row["paired"]:
                continue
            drawn_mva, holds = complex(_first(row["p0"]), _first(row["q0"])), None
            if unit := units.get(name):
                drawn_mva -= complex(_first(unit["target_p"]), _first(unit["target_q"]))
                if unit["voltage_regulator_on"]:
                    holds = VoltageControl(unit["target_v"] / self._source.kv(row))
            label = element_name("boundary", name)
            self._built.injection(label, boundaries[name], True, drawn_mva / self._mva, None, holds=holds)

    def _compensators(self) -> None:
        source = self._source
        for name, row in source.rows("static_var_compensators"):
            label, kv, stored_pu = element_name("svc", name), source.kv(row), _first(source.stored(row)[0], 1) or 1
            at_1_pu = row | {"q": row["q"] / stored_pu**2}
            holds = self._holding(label, at_1_pu, row["b_min"] * kv**2, row["b_max"] * kv**2)
            drawn_pu = self._drawn_pu(row, 0, row["target_q"] if row.get("regulating", True) else 0)
            holds = holds and holds._replace(is_susceptance=True)
            self._built.injection(label, *source.place(row), drawn_pu, None, holds=holds)

    def _converters(self) -> None:
        source = self._source
        stations = dict(source.rows("vsc_converter_stations")) | dict(source.rows("lcc_converter_stations"))
        drawn_mva: dict[str, complex] = {}
        for _, link in source.rows("hvdc_lines"):
            ends = [stations[link[f"converter_station{end}_id"]] for end in "12"]
            rectifier, inverter = ends if link["converters_mode"].startswith("SIDE_1_RECTIFIER") else ends[::-1]
            sent_mw = _first(link["target_p"]) * all(end["connected"] for end in ends)
            dc_mw = sent_mw * (1 - rectifier["loss_factor"] / 100)
            received_mw = (dc_mw - link["r"] * (dc_mw / link["nominal_v"]) ** 2) * (1 - inverter["loss_factor"] / 100)
            for end, p_mw in ((rectifier, sent_mw), (inverter, -received_mw)):
                factor = end.get("power_factor")
                drawn_mva[end["id"]] = complex(
                    p_mw, abs(p_mw * np.tan(np.arccos(factor))) if factor else -_first(end["target_q"])
                )
            if known := source.case.converters_mva.get(key_of(link["name"])):
                drawn_mva |= dict(zip((rectifier["id"], inverter["id"]), known, strict=True))
        for name, row in stations.items():
            label, own = element_name("converter", name), drawn_mva.get(name, 0j)
            holds = None if "power_factor" in row else self._machine(label, row)
            self._built.injection(label, *source.place(row), self._drawn_pu(row, own.real, own.imag), None, holds=holds)
