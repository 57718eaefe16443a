"""pandapower networks. Its own converter works out the branches; buses and elements go by their indices."""

import copy
from pathlib import Path
from typing import Any

import numpy as np

from rtse.errors import bad_input
from rtse.files import read_pandapower
from rtse.network.model import Network, TapChanger
from rtse.network.readers.balanced import Builder

LEGS = ("hv", "mv", "lv")
_BRANCHES = ("line", "trafo", "trafo3w", "impedance")
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_UNMODELLED = ("xward", "tcsc", "ssc", "svc", "vsc", "asymmetric_load", "asymmetric_sgen", "line_dc", "bus_dc")
_INJECTIONS = {"load": ("load", 1), "sgen": ("der", -1), "storage": ("storage", 1)}
_R, _X, _B, _RATIO, _SHIFT, _BASE_KV = 2, 3, 4, 8, 9, 9  # columns of its converted tables


def _converted(net: Any, path: Path) -> tuple[Any, Any]:
    """With every branch in service and no switch, so that none is left out or merged."""
    from pandapower.converter.pypower import to_ppc

    net = copy.deepcopy(net)
    for table in ("switch", *_UNMODELLED):
        if table in net:
            net[table] = net[table].iloc[:0]
    for table in ("bus", *_BRANCHES):
        net[table]["in_service"] = True
    try:
        return to_ppc(
            net, calculate_voltage_angles=True, check_connectivity=False, init="flat", mode="pf"
        ), net._pd2ppc_lookups  # noqa: SLF001 - it has no public name
    except Exception as error:  # it raises whatever its tables lead to
        raise bad_input(
            f"pandapower cannot convert it ({str(error)[:200]})", "Check it with pandapower.diagnostic", path
        ) from None


def _taps(row: Any) -> dict[int, TapChanger]:
    """Only of a plain ratio changer."""
    now, lowest, highest = np.array([row.tap_pos, row.tap_min, row.tap_max], float) - row.tap_neutral
    if getattr(row, "tap_changer_type", None) != "Ratio" or getattr(row, "tap_dependency_table", False) is True:
        return {}
    if np.nan_to_num(row.tap_step_degree) or not abs(row.tap_step_percent * (highest - lowest)) > 0 or np.isnan(now):
        return {}
    return {int(row.tap_side == "lv"): TapChanger(now, lowest, highest, row.tap_step_percent / 100, 1.0)}


def _rated_a(net: Any, name: str, table: str, index: int) -> list[float]:
    """At each end of a branch, as pandapower's own loading_percent has them."""

    def cell(column: str) -> float:
        return float(net[table].at[index, column])

    if table == "line":
        return [1000 * cell("max_i_ka") * cell("df") * cell("parallel")] * 2
    if table == "trafo":
        kva = 1000 * cell("sn_mva") * cell("df") * cell("parallel")
        return [kva / 3**0.5 / cell(f"vn_{side}_kv") for side in ("hv", "lv")]
    leg = name.rpartition("_")[2]
    return [1000 * cell(f"sn_{leg}_mva") / 3**0.5 / cell(f"vn_{leg}_kv"), 0] if table == "trafo3w" else []


def read_net(path: Path) -> Network:
    net = read_pandapower(path)
    built, (case, lookups), mva = Builder(path, float(net.sn_mva)), _converted(net, path), float(net.sn_mva)
    for table in (table for table in _UNMODELLED if table in net):
        for index in net[table].index[net[table]["in_service"]]:
            built.refuse(f"{table}.{index}", f"a pandapower {table}")
    stored = net.res_bus.reindex(net.bus.index)[["vm_pu", "va_degree"]].astype(float)
    stored.loc[net.ext_grid["bus"]] = net.ext_grid[["vm_pu", "va_degree"]].to_numpy()
    bus = {
        k: built.bus(str(k), row.vn_kv, *stored.loc[k])
        for k, row in zip(net.bus.index, net.bus.itertuples(), strict=True)
    }
    alive, kv = net.bus["in_service"].to_dict(), net.bus["vn_kv"].to_dict()

    behind: dict[tuple[str, int, int], int] = {}  # a branch's end, and the bus behind its switch
    for row in net.switch.itertuples():
        if row.et == "b":
            ends, closed = [bus[row.bus], bus[row.element]], row.closed and alive[row.bus] and alive[row.element]
        else:
            key = _SWITCHED[row.et], row.element, row.bus
            ends, closed = [behind.get(key, bus[row.bus]), built.bus(f"switch{row.Index}", kv[row.bus])], row.closed
            behind[key] = ends[1]
        z_pu = (
            np.nan_to_num(row.z_ohm) * (row.et == "b") * mva / kv[row.bus] ** 2 * (2 + 1j) / 5**0.5
        )  # its own R over X
        built.branch(f"switch.{row.Index}", ends, [closed] * 2, z_pu, rated_a=[1000 * getattr(row, "in_ka", 0)] * 2)

    def branch(
        name: str, k: int, key: tuple[str, int], buses: list[int], on: bool, taps: Any = None, star: int | None = None
    ) -> None:
        """`buses` are pandapower's; with a `star`, that is the second, and the converted row may run the other way."""
        row, parts = case["branch"][k].real, ("g", "r_asym", "x_asym", "g_asym", "b_asym")
        extra = {part: case[f"branch_{part}"][k].real if f"branch_{part}" in case else 0 for part in parts}
        if extra["r_asym"] or extra["x_asym"]:
            return built.refuse(name, "an impedance that differs by direction")
        y_pu, ratio = complex(extra["g"], row[_B]) / 2, (row[_RATIO] or 1) * np.exp(1j * np.radians(row[_SHIFT]))
        z_pu, shunts = complex(row[_R], row[_X]), (y_pu, y_pu + complex(extra["g_asym"], extra["b_asym"]) / 2)
        ends, closed = [behind.get((*key, own), bus[own]) for own in buses], [on and alive[own] for own in buses]
        if star is not None:
            ends, closed = [*ends, star], [*closed, on]
            if not name.endswith("hv"):
                z_pu, shunts, ratio = (
                    z_pu * abs(ratio) ** 2,
                    (shunts[1] / abs(ratio) ** 2, shunts[0] / abs(ratio) ** 2),
                    1 / ratio,
                )
        return built.branch(name, ends, closed, z_pu, shunts, ratio, taps, _rated_a(net, name, *key))

    for table in ("line", "impedance", "trafo"):
        for k, row in enumerate(net[table].itertuples(), lookups["branch"].get(table, [0])[0]):
            ends = [row.hv_bus, row.lv_bus] if table == "trafo" else [row.from_bus, row.to_bus]
            branch(
                f"{table}.{row.Index}",
                k,
                (table, row.Index),
                ends,
                row.in_service,
                _taps(row) if table == "trafo" else None,
            )
    for k, row in enumerate(net.trafo3w.itertuples(), lookups["branch"].get("trafo3w", [0])[0]):
        star = built.bus(f"trafo3w{row.Index}", case["bus"][int(case["branch"][k, 1].real), _BASE_KV].real)
        for j, leg in enumerate(LEGS):
            name, own = f"trafo3w.{row.Index}_{leg}", [getattr(row, f"{leg}_bus")]
            branch(name, k + j * len(net.trafo3w), ("trafo3w", row.Index), own, row.in_service, star=star)
    _injections(net, built, bus)
    return built.network(float(net.f_hz))


def _injections(net: Any, built: Builder, bus: dict[int, int]) -> None:
    mva = built.base_mva

    def rows(table: str, column: str = "bus") -> list[tuple[Any, tuple[str, int, bool]]]:
        found = [(row, getattr(row, column)) for row in net[table].itertuples()]
        return [
            (row, (f"{table}.{row.Index}", bus[own], bool(row.in_service and net.bus.at[own, "in_service"])))
            for row, own in found
        ]

    for row, place in rows("ext_grid"):
        built.source(*place, 0, (row.vm_pu, True))
    for row, place in rows("gen"):
        built.source(*place, -row.p_mw * row.scaling / mva, (row.vm_pu, bool(row.slack)), row.sn_mva)
    for table, (kind, sign) in _INJECTIONS.items():
        for row, place in rows(table):
            built.injection(
                *place, sign * complex(row.p_mw, row.q_mvar) * row.scaling / mva, kind, row.sn_mva * (kind != "load")
            )
    for row, place in rows("motor"):
        p_mw = row.pn_mech_mw * row.loading_percent / row.efficiency_percent * row.scaling
        built.injection(*place, p_mw * complex(1, np.tan(np.arccos(row.cos_phi))) / mva)
    for row, (name, own, closed) in rows("ward"):
        built.injection(name, own, closed, complex(row.ps_mw, row.qs_mvar) / mva)
        built.shunt(f"{name}_shunt", own, closed, complex(row.pz_mw, -row.qz_mvar) / mva)
    for row, place in rows("shunt"):
        if getattr(row, "step_dependency_table", False) is True:
            built.refuse(place[0], "a shunt with a table of steps")
        rated = np.nan_to_num(net.bus.at[row.bus, "vn_kv"] / row.vn_kv, nan=1)
        built.shunt(*place, complex(row.p_mw, -row.q_mvar) * row.step * rated**2 / mva)
    for end, sign in (("from", 1), ("to", -1)):
        for row, (name, own, closed) in rows("dcline", f"{end}_bus"):
            p_mw = row.p_mw if sign > 0 else row.p_mw * (1 - row.loss_percent / 100) - row.loss_mw
            built.source(f"{name}_{end}", own, closed, sign * p_mw / mva, (getattr(row, f"vm_{end}_pu"), False))
