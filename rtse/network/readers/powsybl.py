"""PSS/E and CGMES models, through PowSyBl. Each node of a node-breaker substation is a bus."""

import re
import tempfile
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rtse.errors import bad_input, needing
from rtse.files import read_bytes
from rtse.network.model import Network, TapChanger
from rtse.network.readers.balanced import Builder
from rtse.network.readers.psse import Prepared, prepared
from rtse.numerics.sparse import components

_MODELLED = (
    "NETWORK SUBSTATION VOLTAGE_LEVEL AREA BUS BUSBAR_SECTION SWITCH LINE TIE_LINE BOUNDARY_LINE DANGLING_LINE "
    "TWO_WINDINGS_TRANSFORMER THREE_WINDINGS_TRANSFORMER LOAD GENERATOR BATTERY SHUNT_COMPENSATOR GROUND "
    "STATIC_VAR_COMPENSATOR HVDC_LINE HVDC_CONVERTER_STATION OVERLOAD_MANAGEMENT_SYSTEM"
)

_SIDES = {"1": "ONE", "2": "TWO", "3": "THREE"}


def opened(path: Path) -> tuple[Any, Prepared]:
    """PowSyBl's own network, and what it does not keep of the file."""
    read_bytes(path)
    case = prepared(path) if path.suffix.lower() == ".raw" else Prepared("")
    with needing("powsybl"):
        import pypowsybl
    with tempfile.TemporaryDirectory() as folder:
        if text := case.text:
            Path(folder, "case.raw").write_text(text, encoding="utf-8")
        try:
            return pypowsybl.network.load(str(Path(folder, "case.raw") if text else path)), case
        except pypowsybl.PyPowsyblError as error:
            remedy = "Give a whole PSS/E case, or one zip with all of a CGMES model's profiles and its boundary set"
            raise bad_input(f"PowSyBl says: {str(error)[:300].rstrip('.')}", remedy, path) from None


def read_powsybl(path: Path) -> Network:
    source, case = opened(path)
    reader = _Reader(source, Builder(path, case.base_mva), case)
    for name, kind in source.get_identifiables()["type"].items():
        if kind not in _MODELLED.split():
            reader.built.refuse(name, f"a {kind.lower().replace('_', ' ')}")
    reader.branches()
    reader.transformers()
    reader.injections()
    return reader.built.network(case.frequency_hz)


def element_name(kind: str, identity: str) -> str:
    return f"{kind}.{identity.replace(' ', '').lower()}"


class _Reader:
    def __init__(self, source: Any, built: Builder, case: Prepared) -> None:
        self._source, self.built, self._numbered, self._out = source, built, bool(case.text), case.out_of_service
        levels = source.get_voltage_levels(all_attributes=True)
        self._kv, self._has_nodes = levels["nominal_v"].to_dict(), (levels["topology_kind"] == "NODE_BREAKER").to_dict()
        self._stored = source.get_bus_breaker_view_buses(all_attributes=True).to_dict("index")
        self._buses: dict[tuple[str, Any], int] = {}
        self._same: dict[tuple[str, Any], int] = {}  # nodes that are joined with no switch
        for level in (level for level, has_nodes in self._has_nodes.items() if has_nodes):
            joined = source.get_node_breaker_topology(level).internal_connections[["node1", "node2"]].to_numpy(int)
            part = components(joined.max(initial=0) + 1, *joined.T)
            self._same |= {(level, node): int(np.argmax(part == part[node])) for node in joined.ravel().tolist()}
        for name, bus in self._stored.items():
            if not self._has_nodes[bus["voltage_level_id"]]:
                self._bus({"voltage_level_id": bus["voltage_level_id"], "bus_breaker_bus_id": name})
        for _, row in self._rows("busbar_sections"):
            self._bus(row)
        steps = source.get_ratio_tap_changer_steps(all_attributes=True)
        self._steps = dict(list(steps.groupby(level=0))) if len(steps) else {}

    @cached_property
    def _limits_a(self) -> dict[tuple[str, str], float]:
        """The permanent limits on current, by element and side."""
        limits = self._source.get_operational_limits().reset_index()
        limits = limits[(limits["type"] == "CURRENT") & (limits["acceptable_duration"] == -1)]
        return dict(zip(zip(limits["element_id"], limits["side"], strict=True), limits["value"], strict=True))

    def _rated_a(self, name: str, *sides: str) -> list[float]:
        return [self._limits_a.get((name, _SIDES.get(side, side)), 0.0) for side in sides]

    def _rows(self, table: str) -> Iterator[tuple[str, dict[str, Any]]]:
        frame = getattr(self._source, f"get_{table}")(all_attributes=True)
        return ((name, row | {"id": name}) for name, row in zip(frame.index, frame.to_dict("records"), strict=True))

    def _level(self, row: dict[str, Any], end: str = "") -> str:
        return str(row.get(f"voltage_level{end}_id") or row["voltage_level_id"])

    def _bus(self, row: dict[str, Any], end: str = "") -> int:
        level, name = self._level(row, end), row[f"bus_breaker_bus{end}_id"]
        stored, key = self._stored.get(name, {"v_mag": np.nan, "v_angle": np.nan}), name
        if self._has_nodes[level]:
            key = self._same.get((level, row[f"node{end}"]), row[f"node{end}"])
            name = f"{level}_{key}"
        elif self._numbered:
            name = re.sub(r"^B(?=\d+$)", "", name)
        if (level, key) not in self._buses:
            self._buses[level, key] = self.built.bus(
                name, self._kv[level], stored["v_mag"] / self._kv[level], stored["v_angle"]
            )
        return self._buses[level, key]

    def _closed(self, row: dict[str, Any], end: str = "") -> bool:
        """In a node-breaker substation that is the switches' business, unless they leave in what the file has out."""
        name, connected = row["id"].replace(" ", "").lower(), row[f"connected{end}"]
        if f"{name}_{end}" in self._out or (name in self._out and all(row.get(f"connected{k}", True) for k in "123")):
            return not connected and self._has_nodes[self._level(row, end)]
        return bool(connected or self._has_nodes[self._level(row, end)])

    def _base_ohm(self, kv: float) -> float:
        return kv**2 / self.built.base_mva

    def branches(self) -> None:
        built = self.built
        for name, row in self._rows("lines"):
            one_kv, other_kv = (self._kv[self._level(row, end)] for end in "12")
            shunts = [complex(row[f"g{end}"], row[f"b{end}"]) * self._base_ohm(other_kv) for end in "12"]
            ends = [self._bus(row, end) for end in "12"], [self._closed(row, end) for end in "12"]
            z_pu = complex(row["r"], row["x"]) / self._base_ohm(other_kv)
            built.branch(
                element_name("line", name),
                *ends,
                z_pu,
                (shunts[0], shunts[1]),
                other_kv / one_kv,
                rated_a=self._rated_a(name, *"12"),
            )
        boundaries: dict[str, int] = {}
        for name, row in self._rows("boundary_lines"):
            kv, key = self._kv[self._level(row)], row["tie_line_id"] or name
            far = boundaries[key] if key in boundaries else boundaries.setdefault(key, built.bus(f"{key}_boundary", kv))
            z_pu, y_pu = (
                complex(row["r"], row["x"]) / self._base_ohm(kv),
                complex(row["g"], row["b"]) * self._base_ohm(kv),
            )
            built.branch(
                element_name("line", name),
                [self._bus(row), far],
                [self._closed(row), True],
                z_pu,
                (y_pu, 0),
                rated_a=self._rated_a(name, "NONE", ""),
            )
            if not row["paired"]:
                built.injection(
                    element_name("boundary", name), far, True, complex(row["p0"], row["q0"]) / built.base_mva, None
                )
        for name, row in self._rows("switches"):
            built.branch(element_name("switch", name), [self._bus(row, end) for end in "12"], [not row["open"]] * 2, 0)
        for name, row in self._rows("shunt_compensators"):
            y_pu = complex(row["g"], row["b"]) * self._base_ohm(self._kv[self._level(row)])
            built.shunt(element_name("shunt", name), self._bus(row), self._closed(row), y_pu)

    def _taps(self, name: str, side: str, rho: float) -> dict[int, TapChanger]:
        """Only where each step adds the same to the ratio, and changes nothing else."""
        steps = self._steps.get(name)
        steps = steps if steps is None or not side else steps[steps["side"] == side]
        if steps is None or len(steps) < 2 or np.ptp(steps[["r", "x", "g", "b"]].to_numpy(), axis=0).max() > 1e-6:
            return {}
        ratios = 1 / steps["rho"].to_numpy()
        if np.ptp(np.diff(ratios)) > 1e-6 or not (step_pu := float(ratios[1] - ratios[0])):
            return {}
        neutral, now = int(np.abs(ratios - 1).argmin()), int(np.abs(ratios - 1 / rho).argmin())
        return {0: TapChanger(now - neutral, -neutral, ratios.size - 1 - neutral, step_pu, float(ratios[neutral]))}

    def _winding(self, name: str, row: dict[str, Any], leg: str, far: int, far_kv: float) -> None:
        """`leg` is empty for a transformer of two windings."""
        near, ohm = leg or "1", self._base_ohm(far_kv)
        r, x, g, b = (row[f"{part}{leg}_at_current_tap"] for part in "rxgb")
        rho, rated = row[f"rho{leg}"], row["rated_u0" if leg else "rated_u2"] / row[f"rated_u{near}"]
        ratio = far_kv / (self._kv[self._level(row, near)] * rho * np.exp(1j * np.radians(row[f"alpha{leg}"])))
        ends = [self._bus(row, near), far], [self._closed(row, near), bool(leg) or self._closed(row, "2")]
        taps = self._taps(name, _SIDES.get(leg, ""), rho / rated)
        label = element_name("transformer", name) + (f"_{leg}" if leg else "")
        self.built.branch(
            label,
            *ends,
            complex(r, x) / ohm,
            (complex(g, b) * ohm, 0),
            ratio,
            taps,
            self._rated_a(name, near, "" if leg else "2"),
        )

    def transformers(self) -> None:
        for name, row in self._rows("2_windings_transformers"):
            self._winding(name, row, "", self._bus(row, "2"), self._kv[self._level(row, "2")])
        for name, row in self._rows("3_windings_transformers"):
            star = self.built.bus(f"{name.replace(' ', '')}_star", row["rated_u0"])
            for leg in "123":
                self._winding(name, row, leg, star, row["rated_u0"])

    def injections(self) -> None:
        built, mva = self.built, self.built.base_mva
        slack = self._source.get_extensions("slackTerminal")
        wanting = {bus: element for bus, element in zip(slack["bus_id"], slack["element_id"], strict=True) if bus}
        for name, row in self._rows("generators"):
            label, drawn_pu = element_name("gen", name), -complex(row["target_p"], np.nan_to_num(row["target_q"])) / mva
            place, is_slack = (self._bus(row), self._closed(row)), bool(wanting.pop(row["bus_id"], None))
            # One that holds a remote bus is taken to hold its own, at what was stored.
            stored_kv = self._stored.get(row["bus_breaker_bus_id"], {}).get("v_mag", np.nan)
            local = row["voltage_regulator_on"] and row["regulated_bus_id"] == row["bus_id"]
            vm_pu = float(np.nan_to_num((row["target_v"] if local else stored_kv) / self._kv[self._level(row)], nan=1))
            built.source(
                label,
                *place,
                drawn_pu,
                (vm_pu, is_slack) if is_slack or row["voltage_regulator_on"] else None,
                row["max_p"],
            )
        for table, kind, p, q, sign in (
            ("loads", "load", "p0", "q0", 1),
            ("batteries", "storage", "target_p", "target_q", -1),
        ):
            for name, row in self._rows(table):
                built.injection(
                    element_name(kind, name),
                    self._bus(row),
                    self._closed(row),
                    sign * complex(row[p], row[q]) / mva,
                    kind,
                )
        for table, kind in (
            ("static_var_compensators", "svc"),
            ("vsc_converter_stations", "converter"),
            ("lcc_converter_stations", "converter"),
        ):
            for name, row in self._rows(table):
                built.injection(
                    element_name(kind, name),
                    self._bus(row),
                    self._closed(row),
                    complex(*np.nan_to_num([row["p"], row["q"]])) / mva,
                    None,
                )
        for table in ("lines", "2_windings_transformers", "loads", "busbar_sections") if wanting else ():
            for _, row in self._rows(table):
                for end in (end for end in ("", "1", "2") if wanting.pop(row.get(f"bus{end}_id"), None)):
                    vm_pu = np.nan_to_num(
                        self._stored[row[f"bus_breaker_bus{end}_id"]]["v_mag"] / self._kv[self._level(row, end)], nan=1
                    )
                    built.source(
                        element_name("slack", row[f"bus{end}_id"]), self._bus(row, end), True, 0, (float(vm_pu), True)
                    )
