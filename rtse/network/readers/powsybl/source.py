"""A file as PowSyBl's own network, and where the rows of its tables land in ours."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rtse.errors import bad_input, needing
from rtse.network.readers.balanced import Builder
from rtse.network.readers.powsybl.cgmes import prepared_cgmes
from rtse.network.readers.powsybl.prepared import Prepared, key_of
from rtse.network.readers.powsybl.psse import prepared_psse
from rtse.numerics.sparse import components

Row = dict[str, Any]
# Read in parts, a merged CGMES model keeps its solution for only one of them.
_AS_ONE_MODEL = {"iidm.import.cgmes.cgm-with-subnetworks": "false"}


def opened(path: Path) -> tuple[Any, Prepared]:
    """PowSyBl's own network, with the taps and shunts of the stored solution; and what it does not keep."""
    with needing("powsybl"):
        import pypowsybl
    case = prepared_psse(path) if path.suffix.lower() == ".raw" else prepared_cgmes(path)
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "case.raw" if case.is_psse else "case.zip")).write_bytes(case.content)
        try:
            network = pypowsybl.network.load(str(file), {} if case.is_psse else _AS_ONE_MODEL)
            if not case.is_psse:
                network.apply_solved_tap_position_and_section_count_values()
        except pypowsybl.PyPowsyblError as error:
            remedy = "Give a whole PSS/E case, or one zip with all of a CGMES model's profiles and its boundary set"
            raise bad_input(f"PowSyBl says: {str(error)[:300].rstrip('.')}", remedy, path) from None
    return network, case


class Source:
    """An `end` is empty for an element with one terminal, and otherwise its terminal's number."""

    def __init__(self, path: Path) -> None:
        self.network, self.case = network, _ = opened(path)
        self.built = Builder(path, self.case.base_mva)
        levels = network.get_voltage_levels(all_attributes=True)
        self._kv, self._has_nodes = levels["nominal_v"].to_dict(), (levels["topology_kind"] == "NODE_BREAKER").to_dict()
        self._stored = network.get_bus_breaker_view_buses(all_attributes=True).to_dict("index")
        self._buses: dict[tuple[str, Any], int] = {}
        self._same: dict[tuple[str, Any], int] = {}  # nodes that are joined with no switch
        self.joined: dict[str, tuple[int, float]] = {}  # by PowSyBl's bus of closed switches: a bus of ours, and its kV
        for level in (level for level, has_nodes in self._has_nodes.items() if has_nodes):
            joined = network.get_node_breaker_topology(level).internal_connections[["node1", "node2"]].to_numpy(int)
            part = components(joined.max(initial=0) + 1, *joined.T)
            self._same |= {(level, node): int(np.argmax(part == part[node])) for node in joined.ravel().tolist()}
        for name, bus in self._stored.items():
            if not self._has_nodes[bus["voltage_level_id"]]:
                self.bus({"voltage_level_id": bus["voltage_level_id"], "bus_breaker_bus_id": name})
        for _, row in self.rows("busbar_sections"):
            self.bus(row)

    def rows(self, table: str) -> Iterator[tuple[str, Row]]:
        frame = getattr(self.network, f"get_{table}")(all_attributes=True)
        return ((name, row | {"id": name}) for name, row in zip(frame.index, frame.to_dict("records"), strict=True))

    def _level(self, row: Row, end: str) -> str:
        return str(row.get(f"voltage_level{end}_id") or row["voltage_level_id"])

    def kv(self, row: Row, end: str = "") -> float:
        return float(self._kv[self._level(row, end)])

    def base_ohm(self, kv: float) -> float:
        return kv**2 / self.built.base_mva

    def stored(self, row: Row, end: str = "") -> tuple[float, float]:
        """In pu and degrees; NaN where nothing is."""
        stored = self._stored.get(row[f"bus_breaker_bus{end}_id"], {"v_mag": np.nan, "v_angle": np.nan})
        return stored["v_mag"] / self.kv(row, end), stored["v_angle"]

    def bus(self, row: Row, end: str = "") -> int:
        level = self._level(row, end)
        key = name = row[f"bus_breaker_bus{end}_id"]
        whole = self._stored.get(name, {}).get("bus_id")
        if self._has_nodes[level]:
            key = self._same.get((level, row[f"node{end}"]), row[f"node{end}"])
            name = f"{level}_{key}"
        elif self.case.is_psse:
            name = re.sub(r"^B(?=\d+$)", "", name)
        if (level, key) not in self._buses:
            self._buses[level, key] = self.built.bus(name, self._kv[level], *self.stored(row, end))
            self.joined.setdefault(whole, (self._buses[level, key], self._kv[level]))
        return self._buses[level, key]

    def closed(self, row: Row, end: str = "") -> bool:
        """In a node-breaker substation that is the switches' business, unless they leave in what the file has out."""
        name, connected, out = key_of(row["id"]), row[f"connected{end}"], self.case.out_of_service
        if str(row[f"bus_breaker_bus{end}_id"]).removeprefix("B") in self.case.isolated_buses:
            return False
        if f"{name}_{end}" in out or (name in out and all(row.get(f"connected{k}", True) for k in "123")):
            return not connected and self._has_nodes[self._level(row, end)]
        return bool(connected or self._has_nodes[self._level(row, end)])

    def place(self, row: Row, end: str = "") -> tuple[int, bool]:
        return self.bus(row, end), self.closed(row, end)
