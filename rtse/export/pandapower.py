"""The solved case as a pandapower network."""

import math
from typing import Any

import numpy as np

from rtse.arrays import Bools, Floats, Ints
from rtse.errors import needing
from rtse.export.balanced import ISOLATED, PV, SLACK, SWITCH_X_PU, Tables, tables_of
from rtse.export.solved import Case, Solved

_ANY_KV, _NO_LIMIT_MVA = 1.0, 1e5  # for a bus with no base voltage, and a branch with no rating


def _named(names: list[str], chosen: Bools) -> list[str]:
    return np.array(names, object)[chosen].tolist()  # type: ignore[no-any-return]


def _add_branches(pp: Any, net: Any, tables: Tables, index: Ints, base_kv: Floats, y_shunt_mva: Any) -> None:
    """A transformer's charging goes into `y_shunt_mva`, since pandapower's own can only lag."""
    table = tables.branch
    one, other = (table[end].astype(np.int64) for end in ("from", "to"))
    is_line, is_on = (table["ratio"] == 0) & (base_kv[one] == base_kv[other]), table["status"] > 0
    base_ohm, rated_mva = base_kv[one] ** 2 / net.sn_mva, np.where(table["rate_a"] > 0, table["rate_a"], _NO_LIMIT_MVA)
    ratio = np.where(table["ratio"] == 0, 1, table["ratio"])
    lines = {
        "from_buses": index[one],
        "to_buses": index[other],
        "r_ohm_per_km": table["r"] * base_ohm,
        "x_ohm_per_km": table["x"] * base_ohm,
        "c_nf_per_km": 1e9 * table["b"] / base_ohm / (math.tau * net.f_hz),
        "max_i_ka": rated_mva / math.sqrt(3) / base_kv[one],
    }
    size = 100 * rated_mva / net.sn_mva
    transformers = {
        "hv_buses": index[one],
        "lv_buses": index[other],
        "sn_mva": rated_mva,
        "vn_hv_kv": base_kv[one] * ratio,
        "vn_lv_kv": base_kv[other],
        "vkr_percent": size * table["r"],
        "vk_percent": size * np.copysign(np.hypot(table["r"], table["x"]), table["x"]),
        "shift_degree": table["shift_deg"],
    }
    if (is_switch := is_line & (table["x"] == SWITCH_X_PU) & (table["b"] == 0)).any():
        ends, names = (index[one[is_switch]], index[other[is_switch]]), _named(tables.branch_names, is_switch)
        pp.create_switches(net, *ends, "b", is_on[is_switch], name=names)
    for create, columns, chosen, fixed in (
        (pp.create_lines_from_parameters, lines, is_line & ~is_switch, {"length_km": 1.0}),
        (pp.create_transformers_from_parameters, transformers, ~is_line, {"pfe_kw": 0.0, "i0_percent": 0.0}),
    ):
        if chosen.any():
            own = {name: values[chosen] for name, values in (columns | {"in_service": is_on}).items()}
            create(net, **own, **fixed, name=_named(tables.branch_names, chosen))
    charging_mva = 0.5j * net.sn_mva * table["b"] * (is_on & ~is_line)
    np.add.at(y_shunt_mva, np.append(one, other), np.append(charging_mva / ratio**2, charging_mva))


def _add_machines(pp: Any, net: Any, tables: Tables, index: Ints) -> None:
    """The first machine in service at a slack bus is its external grid."""
    gen, at = tables.gen, tables.gen["bus"].astype(np.int64)
    kind, is_on, is_grid = tables.bus["type"][at], gen["status"] > 0, np.zeros(at.size, bool)
    on_slack = np.flatnonzero((kind == SLACK) & is_on)
    is_grid[on_slack[np.unique(at[on_slack], return_index=True)[1]]] = True
    for k in np.flatnonzero(is_grid).tolist():
        pp.create_ext_grid(net, index[at[k]], gen["vg"][k], tables.bus["va"][at[k]], name=tables.gen_names[k])
    held = {"vm_pu": gen["vg"], "max_q_mvar": gen["qmax"], "min_q_mvar": gen["qmin"], "max_p_mw": gen["pmax"]}
    for create, columns, chosen in (
        (pp.create_gens, held, kind == PV),
        (pp.create_sgens, {"q_mvar": gen["qg"]}, (kind != PV) & ~is_grid),
    ):
        if chosen.any():
            own = {
                name: values[chosen] for name, values in (columns | {"p_mw": gen["pg"], "in_service": is_on}).items()
            }
            create(net, index[at[chosen]], **own, name=_named(tables.gen_names, chosen))


def pandapower_case(solved: Solved) -> Case:
    with needing("pandapower"):
        import pandapower as pp

    tables, network = tables_of(solved), solved.network
    bus, names = tables.bus, list(network.bus_names)
    is_numbered = all(name.isascii() and name.isdecimal() for name in names)
    index = np.array(names, np.int64) if is_numbered else np.arange(len(names))
    base_kv, y_shunt_mva = np.where(bus["base_kv"] > 0, bus["base_kv"], _ANY_KV), bus["gs"] + 1j * bus["bs"]
    net = pp.create_empty_network(network.name, network.frequency_hz, network.base_mva, add_stdtypes=False)
    pp.create_buses(net, index.size, base_kv, index=index, name=names, in_service=bus["type"] != ISOLATED)
    _add_branches(pp, net, tables, index, base_kv, y_shunt_mva)
    _add_machines(pp, net, tables, index)
    if (loaded := (bus["pd"] != 0) | (bus["qd"] != 0)).any():
        pp.create_loads(net, index[loaded], bus["pd"][loaded], bus["qd"][loaded])
    if (shunted := y_shunt_mva != 0).any():
        pp.create_shunts(net, index[shunted], -y_shunt_mva.imag[shunted], y_shunt_mva.real[shunted], base_kv[shunted])
    # A plain runpp then starts from the estimate, and turns the angles across transformers at any voltage.
    pp.set_user_pf_options(net, calculate_voltage_angles=True, init_vm_pu=bus["vm"], init_va_degree=bus["va"])
    net["description"] = "\n".join(solved.header())
    return Case(pp.to_json(net), solved.notes())
