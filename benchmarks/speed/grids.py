"""MATPOWER cases, with truth from PYPOWER."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from power_grid_model import MeasuredTerminalType

import rtse
from benchmarks.speed.case import LOAD_STEP, SWITCHES, Case, Window
from benchmarks.speed.peer import Components, Peer
from rtse.arrays import Complexes
from rtse.network.model import Role
from rtse.network.readers.matpower.tables import read_case
from rtse.network.topology import Topology
from rtse_sim.mismatch import Mismatch, apply_mismatch
from rtse_sim.truth import open_grid

CASES = Path(__file__).resolve().parents[3] / "shared" / "networks" / "matpower"
_RATED_V = 1e5  # per-unit data give the same problem at any common voltage


def meters(network: rtse.Network) -> list[rtse.Point]:
    """Every voltage magnitude, every injection, and the flow at one end of every branch."""
    injecting = sorted({network.node_names[e.nodes[0, 0]] for e in network.elements if e.role != Role.BRANCH})
    places = [(f"bus.{name}", 0.01) for name in injecting]
    places += [(f"{element.name}:1", 0.008) for element in network.elements if element.straight]
    points = [rtse.Point(f"v {name}", "v", f"bus.{name}", sigma=0.004, unit="pu") for name in network.node_names]
    return points + [rtse.Point(f"{kind} {at}", kind, at, sigma=s, unit="pu") for at, s in places for kind in "pq"]


def branch_statuses(network: rtse.Network, rng: np.random.Generator) -> list[rtse.Point]:
    """Of branches, drawn at random, that the network stays whole without."""
    wires, found = network.conductors, []
    for index in rng.permutation(len(network.elements)).tolist():
        whole = not Topology(network, wires.closed & (wires.element != index)).island.any()
        if network.elements[index].straight and whole:
            found.append(rtse.Point(f"status {index}", "status", network.elements[index].name))
            if len(found) == SWITCHES:
                break
    return found


def grid_case(name: str, windows: int, wrong_lines: bool = False, folder: Path = CASES) -> Case:
    """With `wrong_lines`, each line's r and x in the field are 5-10% from those that every contender is given."""
    path = folder / f"{name}.m"
    network, grid, rng = rtse.load_network(path), open_grid(path), np.random.default_rng(1)
    if wrong_lines:
        apply_mismatch(grid, Mismatch(line_error=(0.05, 0.1)), seed=1)
        name += ", wrong lines"
    analogue, statuses = meters(network), branch_statuses(network, rng)
    points, load = analogue + statuses, np.ones(grid.movable)

    def window(opened: rtse.Point | None = None) -> Window:
        for status in statuses:
            grid.switch(status.at, status is not opened)
        load[:] *= 1 + LOAD_STEP * rng.normal(size=load.size)
        grid.scale_loads(load)
        grid.solve()
        values = grid.measure(points).noisy(np.zeros(len(points), bool), rng)
        return Window(values, np.array(list(grid.voltages().values())))

    steady = [window() for _ in range(windows + 1)]
    peers = partial(_peer, path, analogue), partial(_reference, path, analogue)
    return Case(name, network, points, steady, list(map(window, statuses)), *peers)


def write_pandapower_case(name: str, folder: Path) -> None:
    """One of the public grids that come with pandapower, as a MATPOWER case."""
    import pandapower.networks
    from pandapower.converter.pypower import to_ppc

    case = to_ppc(getattr(pandapower.networks, name)(), init="flat", calculate_voltage_angles=True)
    lines = [f"function mpc = {name}", "mpc.version = '2';", f"mpc.baseMVA = {case['baseMVA']};"]
    for key, columns, bus_columns in (("bus", 13, 1), ("gen", 10, 1), ("branch", 13, 2)):
        table = np.nan_to_num(case[key].real[:, :columns]) + (np.arange(columns) < bus_columns)
        lines += [f"mpc.{key} = [", *(" ".join(map(repr, row)) + ";" for row in table.tolist()), "];"]
    (folder / f"{name}.m").write_text("\n".join(lines))


def _reference(path: Path, points: list[rtse.Point]) -> Callable[[Complexes], Complexes]:
    from benchmarks.speed.reference import Pandapower  # the tests, which use this file, do without it

    return Pandapower(path, points).estimate


def _peer(path: Path, points: list[rtse.Point]) -> Peer:
    case, model = read_case(path), Components()
    base_va, bus, branch = case.base_mva * 1e6, case.bus, case.branch
    z_base, slack = _RATED_V**2 / base_va, int(np.flatnonzero(bus["type"] == 3)[0])
    row = {int(number): k for k, number in enumerate(bus["id"])}

    def rows(numbers: np.ndarray) -> list[int]:
        return [row[int(number)] for number in numbers]

    model.add("node", len(row), u_rated=_RATED_V)
    branches = model.add(
        "generic_branch",
        len(branch.values),
        from_node=rows(branch["from"]),
        to_node=rows(branch["to"]),
        from_status=branch["status"],
        to_status=branch["status"],
        r1=branch["r"] * z_base,
        x1=branch["x"] * z_base,
        g1=0,
        b1=branch["b"] / z_base,
        k=np.where(branch["ratio"] == 0, 1, branch["ratio"]),
        theta=np.radians(branch["shift_deg"]),
        sn=base_va,
    )
    shunted = np.flatnonzero((bus["gs"] != 0) | (bus["bs"] != 0))
    g1, b1 = (bus[name][shunted] / case.base_mva / z_base for name in ("gs", "bs"))
    model.add("shunt", shunted.size, node=shunted, status=1, g1=g1, b1=b1, g0=0, b0=0)
    model.add("source", 1, node=slack, status=1, u_ref=1)
    # A node with no appliance is an exact zero injection to the peer, as it is to us.
    injecting = np.union1d(np.flatnonzero(np.hypot(bus["pd"], bus["qd"])), rows(case.gen["bus"]))
    model.add("sym_load", injecting.size, node=injecting, status=1, type=0, p_specified=0, q_specified=0)

    v, p = (np.flatnonzero([point.kind == kind for point in points]) for kind in "vp")
    sigma = np.array([point.sigma for point in points])
    at_bus = np.array([point.at.startswith("bus.") for point in points])
    number = [int(point.at.partition(".")[2].partition(":")[0]) for point in points]
    measured = np.array([row[n] if is_bus else branches[n - 1] for n, is_bus in zip(number, at_bus, strict=True)])
    model.add("sym_voltage_sensor", v.size, measured_object=measured[v], u_sigma=sigma[v] * _RATED_V)
    model.add(
        "sym_power_sensor",
        p.size,
        measured_object=measured[p],
        measured_terminal_type=np.where(at_bus[p], MeasuredTerminalType.node, MeasuredTerminalType.branch_from),
        p_sigma=sigma[p] * base_va,
        q_sigma=sigma[p + 1] * base_va,
    )
    return Peer(model, v, p, _RATED_V, base_va, slack)
