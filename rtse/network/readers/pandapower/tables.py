"""A pandapower network's tables and saved options, and what its own converter makes of them."""

import copy
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rtse.errors import bad_input

BRANCHES = ("line", "trafo", "trafo3w", "impedance")
INJECTIONS = ("ext_grid", "gen", "load", "sgen", "storage", "motor", "asymmetric_load", "asymmetric_sgen", "dcline")
MODELLED = ("bus", "switch", "shunt", "ward", "xward", *BRANCHES, *INJECTIONS)
# The saved options that are used, with runpp's defaults.
_OPTIONS = {
    "trafo_model": "t",
    "trafo3w_losses": "hv",
    "consider_line_temperature": False,
    "switch_rx_ratio": 2,
    "voltage_depend_loads": True,
    "enforce_q_lims": False,
    "enforce_p_lims": False,
    "neglect_open_switch_branches": False,
}
# What its converter needs a number for, though a file may have none.
_OPTIONAL: dict[str, float] = {
    "df": 1,
    "parallel": 1,
    "g_us_per_km": 0,
    "c_nf_per_km": 0,
    "pfe_kw": 0,
    "i0_percent": 0,
    "shift_degree": 0,
}
_NUMERIC = re.compile(r"_(mw|mvar|mva|pu|kv|ka|kw|km|percent|degree|pos|neutral|min|max)$|^(df|parallel)$")
_UNUSED_OPTIONS = {"distributed_slack": False, "tdpf": False, "calculate_voltage_angles": True, "delta_q": 0}


def options_of(net: Any) -> dict[str, Any]:
    saved = net.get("user_pf_options") or {}
    return {name: saved.get(name, default) for name, default in _OPTIONS.items()}


def unused_options(net: Any) -> list[str]:
    """Those that would change pandapower's answer. The others steer only its solver."""
    saved = net.get("user_pf_options") or {}
    return [f"{name}={saved[name]}" for name, own in _UNUSED_OPTIONS.items() if bool(saved.get(name, own)) != bool(own)]


def number(row: Any, column: str, default: float = np.nan) -> float:
    """A column may be absent, and a cell None, NA or NaN."""
    try:
        value = float(getattr(row, column, default))
    except (TypeError, ValueError):
        return default
    return default if np.isnan(value) else value


def flag(row: Any, column: str) -> bool:
    return number(row, column, 0) != 0


def unmodelled(net: Any) -> Iterator[tuple[str, list[int]]]:
    """Every other table of equipment, of this release of pandapower or a later one, with its rows in service."""
    for name, table in net.items():
        columns = list(getattr(table, "columns", ()))
        is_equipment = "in_service" in columns and any("bus" in str(column) for column in (name, *columns))
        if is_equipment and name not in MODELLED and not name.startswith(("res_", "_")):
            yield name, [row.Index for row in table.itertuples() if flag(row, "in_service")]


def converted(net: Any, path: Path) -> tuple[Any, dict[str, tuple[int, int]]]:
    """Its bus and branch matrices, and the rows of each table of branches. No branch is left out or merged."""
    from pandapower.converter.pypower import to_ppc
    from pandapower.pd2ppc import _pd2ppc

    net, options = copy.deepcopy(net), options_of(net)
    needed = "bus", "ext_grid", "gen", *BRANCHES
    for table in {*MODELLED, *dict(unmodelled(net))}.difference(needed):
        net[table] = net[table].iloc[:0]
    for table in needed:
        net[table]["in_service"] = True
        for column in filter(_NUMERIC.search, map(str, net[table].columns)):
            if net[table][column].dtype != float or column in _OPTIONAL:
                rows = net[table][[column]].itertuples()
                net[table][column] = np.array(
                    [number(row, column, _OPTIONAL.get(column, np.nan)) for row in rows], float
                )
    try:
        to_ppc(net, calculate_voltage_angles=True, check_connectivity=False, init="flat", mode="pf")
        # to_ppc takes few of runpp's options, and no public function takes them all.
        net["_options"] |= {
            name: options[name] for name in ("trafo_model", "trafo3w_losses", "consider_line_temperature")
        }
        return _pd2ppc(net)[0], net["_pd2ppc_lookups"]["branch"]
    except Exception as error:  # it raises whatever its tables lead to
        raise bad_input(
            f"pandapower cannot convert it ({str(error)[:200]})", "Check it with pandapower.diagnostic", path
        ) from None
