"""A pandapower network's buses, switches and branches."""

from pathlib import Path
from typing import Any

import numpy as np

from rtse.errors import bad_input
from rtse.files import read_pandapower
from rtse.network.model import Network
from rtse.network.readers.balanced import Builder, Pi
from rtse.network.readers.pandapower.injections import Injections
from rtse.network.readers.pandapower.tables import converted, flag, number, options_of, unmodelled, unused_options
from rtse.network.taps import TapChanger, tap_changer

LEGS = ("hv", "mv", "lv")
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_MOST_TAPS = 1000


def read_net(path: Path) -> Network:
    net = read_pandapower(path)
    built = Builder(path, float(net.sn_mva))
    for table, rows in unmodelled(net):
        for index in rows:
            built.refuse(f"{table}.{index}", f"a pandapower {table}")
    try:
        branches = _Branches(net, built, path)
        branches.add()
        Injections(net, built, branches.bus).add()
    except KeyError as error:
        cause = f"a table names bus or column {error}, which is not there"
        raise bad_input(cause, "Check it with pandapower.diagnostic", path) from None
    built.warn("These saved options are not used", unused_options(net))
    running = [f"controller.{row.Index}" for row in net.controller.itertuples() if flag(row, "in_service")]
    built.warn("These controllers are not run", running)
    return built.network(float(net.f_hz), q_limits=bool(options_of(net)["enforce_q_lims"]))


def _tap_changer(net: Any, row: Any, inverted: bool = False) -> TapChanger | None:
    """Only of one that changes the ratio and nothing else. One at a star point acts `inverted`."""
    now, lowest, highest = (number(row, f"tap_{name}") - number(row, "tap_neutral") for name in ("pos", "min", "max"))
    if not 0 < highest - lowest < _MOST_TAPS:
        return None
    steps = np.arange(lowest, highest + 0.5)
    if flag(row, "tap_dependency_table"):
        table = net.trafo_characteristic_table
        table = table[table["id_characteristic"] == row.id_characteristic_table].set_index("step")
        table = table.reindex(steps + row.tap_neutral).filter(regex="^(voltage_ratio|angle_deg|vk)").astype(float)
        ratios = table.pop("voltage_ratio").to_numpy()
        if (table.nunique() > 1).any():
            return None
    elif str(getattr(row, "tap_changer_type", "")) in ("Ratio", "Symmetrical") and not flag(row, "tap_step_degree"):
        ratios = 1 + steps * number(row, "tap_step_percent") / 100
    else:
        return None
    return tap_changer(now, lowest, (1 / ratios if inverted else ratios).tolist())


def _rated_a(row: Any, mva: str, sides: tuple[str, ...]) -> list[float]:
    """At each end of a transformer, as pandapower's own loading_percent has them."""
    kva = 1000 * number(row, mva) * number(row, "df", 1) * number(row, "parallel", 1)
    return [kva / 3**0.5 / number(row, f"vn_{side}_kv") for side in sides]


class _Branches:
    def __init__(self, net: Any, built: Builder, path: Path) -> None:
        self._net, self._built, self._options = net, built, options_of(net)
        self._case, self._rows = converted(net, path)
        self._alive, self._kv = net.bus["in_service"].to_dict(), net.bus["vn_kv"].to_dict()
        stored = net.res_bus.reindex(net.bus.index, columns=["vm_pu", "va_degree"]).astype(float)
        self.bus = {k: built.bus(str(k), self._kv[k], *own) for k, *own in stored.itertuples()}
        self._behind: dict[tuple[str, int, int], int] = {}  # a branch's end, and the bus behind its switch
        self._opened: set[tuple[str, int]] = set()

    def add(self) -> None:
        self._switches()
        for k, row in self._of("line"):
            rated_a = [1000 * number(row, "max_i_ka") * number(row, "df", 1) * number(row, "parallel", 1)] * 2
            self._branch("line", row, (row.from_bus, row.to_bus), self._pi(k), rated_a=rated_a)
        for k, row in self._of("impedance"):
            self._branch("impedance", row, (row.from_bus, row.to_bus), self._pi(k))
        for k, row in self._of("trafo"):
            taps = {int(str(row.tap_side) == "lv"): _tap_changer(self._net, row)}
            rated_a = _rated_a(row, "sn_mva", ("hv", "lv"))
            self._branch("trafo", row, (row.hv_bus, row.lv_bus), self._pi(k), taps=taps, rated_a=rated_a)
        for k, row in self._of("trafo3w"):
            self._three_windings(k, row)

    def _of(self, table: str) -> Any:
        """Each row, with its place in the converted matrix."""
        return enumerate(self._net[table].itertuples(), self._rows.get(table, [0])[0])

    def _switches(self) -> None:
        built, bus, alive = self._built, self.bus, self._alive
        angle = np.exp(1j * np.arctan2(1, self._options["switch_rx_ratio"]))
        for row in self._net.switch.itertuples():
            closed, z_pu = flag(row, "closed"), 0j
            if row.et == "b":
                ends, closed = [bus[row.bus], bus[row.element]], closed and alive[row.bus] and alive[row.element]
                z_pu = number(row, "z_ohm", 0) * built.base_mva / self._kv[row.bus] ** 2 * angle
            else:
                key = _SWITCHED[row.et], row.element, row.bus
                ends = [self._behind.get(key, bus[row.bus]), built.bus(f"switch{row.Index}", self._kv[row.bus])]
                self._behind[key] = ends[1]
                if not closed and self._options["neglect_open_switch_branches"]:
                    self._opened.add(key[:2])
            built.branch(f"switch.{row.Index}", ends, [closed] * 2, Pi(z_pu), rated_a=[1000 * number(row, "in_ka")] * 2)

    def _pi(self, k: int) -> Pi:
        from pandapower.pypower import idx_brch as at

        row = self._case["branch"][k].real
        z_pu, y_pu = complex(row[at.BR_R], row[at.BR_X]), complex(row[at.BR_G], row[at.BR_B]) / 2
        shunts_pu = y_pu, y_pu + complex(row[at.BR_G_ASYM], row[at.BR_B_ASYM]) / 2
        ratio = (row[at.TAP] or 1) * np.exp(1j * np.radians(row[at.SHIFT]))
        return Pi(z_pu, shunts_pu, ratio, complex(row[at.BR_R_ASYM], row[at.BR_X_ASYM]))

    def _end(self, table: str, row: Any, bus: int) -> tuple[int, bool]:
        """The bus that it lands on, and whether it is closed."""
        # pandapower leaves a line charged from one end if the other's bus is out of service.
        closed = flag(row, "in_service") and self._alive[bus] and (table, row.Index) not in self._opened
        return self._behind.get((table, row.Index, bus), self.bus[bus]), closed

    def _branch(self, table: str, row: Any, buses: tuple[int, int], pi: Pi, **more: Any) -> None:
        ends, closed = zip(*(self._end(table, row, bus) for bus in buses), strict=True)
        self._built.branch(f"{table}.{row.Index}", ends, closed if table == "line" else [all(closed)] * 2, pi, **more)

    def _three_windings(self, k: int, row: Any) -> None:
        """Each leg runs from its bus to the star point."""
        from pandapower.pypower import idx_brch, idx_bus

        built, name, on = self._built, f"trafo3w.{row.Index}", flag(row, "in_service")
        own = self._case["bus"][int(self._case["branch"][k, idx_brch.T_BUS].real)].real
        star, at_star = built.bus(f"trafo3w{row.Index}", own[idx_bus.BASE_KV]), flag(row, "tap_at_star_point")
        if losses_mva := complex(own[idx_bus.GS], own[idx_bus.BS]):
            built.shunt(f"{name}_core", star, on, losses_mva / built.base_mva)
        for j, leg in enumerate(LEGS):
            pi, (bus, closed) = (
                self._pi(k + j * len(self._net.trafo3w)),
                self._end("trafo3w", row, getattr(row, f"{leg}_bus")),
            )
            taps = {int(at_star): _tap_changer(self._net, row, at_star)} if str(row.tap_side) == leg else {}
            rated_a = [*_rated_a(row, f"sn_{leg}_mva", (leg,)), 0]
            built.branch(f"{name}_{leg}", [bus, star], [closed, on], pi.reversed() if j else pi, taps, rated_a)
