"""MATPOWER cases as balanced networks."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from rtse.arrays import Ints
from rtse.errors import bad_input
from rtse.network.controls import Controls, VoltageControl
from rtse.network.model import STIFF_PU, Demand, Element, Network, Rating, Role, Series
from rtse.network.readers.balanced import listed
from rtse.network.readers.matpower.tables import TAP_STEP_PU, Case, Table, read_case
from rtse.network.taps import TapChanger

_PQ, _SLACK, _ISOLATED = 1, 3, 4  # MATPOWER's bus types
_TAP_STEPS = 32  # either way


def read_matpower(path: Path) -> Network:
    return _network(read_case(path), path)


def matpower_at_orders(path: Path, orders: Sequence[int]) -> list[Network]:
    """A negative reactance or a positive susceptance is a capacitor's. Phase shifts follow each order's sequence."""
    found = []
    for order in orders:
        case = read_case(path)
        for column in (case.branch["x"], case.branch["b"], case.bus["bs"]):
            column *= np.where(column > 0, order, 1 / order)
        case.branch["shift_deg"][:] *= (order + 1) % 3 - 1
        found.append(_network(case, path))
    return found


def _network(case: Case, path: Path) -> Network:
    index: dict[float, int] = {}
    for row, number in enumerate(case.bus["id"].tolist()):
        if number != int(number) or number in index:
            raise case.bus.error(row, f"bus number {number:g} is repeated or not whole", "Number each bus once")
        index[number] = row
    if not (case.bus["type"] == _SLACK).any():
        raise bad_input("there is no slack bus", "Give one bus the type 3", path)
    names = [str(int(number)) for number in index]
    count, links = len(names), [f"dcline.{k + 1}" for k in np.flatnonzero(case.dcline["status"])]
    return Network(
        name=path.stem,
        balanced=True,
        base_mva=case.base_mva,
        small_pu=case.small_pu,
        bus_names=names,
        bus_base_kv=case.bus["base_kv"],
        bus_xy=np.full((count, 2), np.nan),
        node_bus=np.arange(count),
        node_number=np.ones(count, np.int64),
        node_is_neutral=np.zeros(count, bool),
        node_vm_pu=case.bus["vm"],
        elements=[*_branches(case, index), *_generators(case, index, names), *_demand(case, index, names)],
        node_va_deg=case.bus["va"],
        node_is_solved=np.ones(count, bool),
        warnings=listed("These tables are not read", case.unread),
        controls=Controls(notes=listed("These DC lines are fixed powers, and hold no voltage", links)),
        file=path.resolve(),
    )


def _buses(table: Table, columns: tuple[str, ...], index: dict[float, int]) -> Ints:
    """Each row's nodes, shaped (row, terminal, conductor)."""
    found = np.array([[index.get(number, -1) for number in table[c].tolist()] for c in columns], np.int64).T
    for row, end in np.argwhere(found < 0):
        number = table[columns[end]][row]
        raise table.error(row, f"bus {number:g} is not in the bus table", "Add the bus or correct the number")
    return found[:, :, None]


def _branches(case: Case, index: dict[float, int]) -> Iterator[Element]:
    table = case.branch
    nodes = _buses(table, ("from", "to"), index)
    in_service = (table["status"] != 0) & (case.bus["type"][nodes] != _ISOLATED).all(axis=(1, 2))
    closed = np.broadcast_to(in_service[:, None, None], nodes.shape)
    z = table["r"] + 1j * table["x"]
    stiff = np.abs(z) * STIFF_PU < 1
    ratio = np.where(table["ratio"] == 0, 1, table["ratio"]) * np.exp(1j * np.radians(table["shift_deg"]))
    incidence = np.stack([1 / ratio, -np.ones_like(ratio)], axis=1)[:, None, :]
    y_series = np.divide(1, z, out=np.zeros_like(z), where=~stiff)
    y = incidence.conj().transpose(0, 2, 1) * y_series[:, None, None] * incidence
    y[:, 0, 0] += 0.5j * table["b"] / np.abs(ratio) ** 2
    y[:, 1, 1] += 0.5j * table["b"]
    rated = np.where(np.isfinite(table["rate_a"]), table["rate_a"], 0).tolist()
    for k in range(z.size):
        series = Series(incidence[k], z[k].reshape(1, 1)) if stiff[k] else None
        taps = {0: _tap_changer(float(table["ratio"][k]))} if table["ratio"][k] > 0 and not stiff[k] else {}
        name, rating = f"branch.{k + 1}", Rating((rated[k], rated[k]), "MVA") if rated[k] > 0 else None
        yield Element(
            name,
            Role.BRANCH,
            nodes[k],
            closed[k],
            y[k],
            series,
            True,
            bool(stiff[k]),
            taps=taps,
            thermal_mva=rated[k],
            rating=rating,
        )


def _tap_changer(ratio: float) -> TapChanger:
    position = round((ratio - 1) / TAP_STEP_PU, 9)
    return TapChanger(position, min(-_TAP_STEPS, position), max(_TAP_STEPS, position), TAP_STEP_PU, 1.0)


def _generators(case: Case, index: dict[float, int], names: list[str]) -> Iterator[Element]:
    table = case.gen
    nodes = _buses(table, ("bus",), index)
    kind = case.bus["type"][nodes.ravel()]
    in_service = (table["status"] > 0) & (kind != _ISOLATED)
    capacity_mw = np.maximum(np.abs(table["pg"]), np.where(np.isfinite(table["pmax"]), table["pmax"], 0))
    drawn_pu = -(table["pg"] + 1j * table["qg"])[:, None] / case.base_mva
    # A slack bus balances the system whether or not the case gives it a machine.
    for bus in np.setdiff1d(np.flatnonzero(case.bus["type"] == _SLACK), nodes[in_service]):
        held = VoltageControl(float(case.bus["vm"][bus]), True)
        yield Element(f"slack.{names[bus]}", Role.SOURCE, np.array([[bus]]), np.ones((1, 1), bool), holds=held)
    for k in np.lexsort((-capacity_mw * (kind != _SLACK), nodes.ravel() * (kind == _SLACK), kind != _SLACK)):
        role = Role.SOURCE if kind[k] == _SLACK or capacity_mw[k] > 0 else Role.INJECTION
        rating_mva = float(np.hypot(capacity_mw[k], table["qg"][k]))
        closed = in_service[k].reshape(1, 1)
        # A machine that holds a voltage has no reactive power to expect.
        demand = Demand("der", complex(drawn_pu[k, 0])) if kind[k] == _PQ else None
        least, most = (float(table[limit][k]) / case.base_mva for limit in ("qmin", "qmax"))
        name, holds = (
            f"gen.{k + 1}",
            None if demand else VoltageControl(float(table["vg"][k]), bool(kind[k] == _SLACK), least, most),
        )
        yield Element(
            name, role, nodes[k], closed, rating_mva=rating_mva, drawn_pu=drawn_pu[k], demand=demand, holds=holds
        )


def _demand(case: Case, index: dict[float, int], names: list[str]) -> Iterator[Element]:
    closed = np.ones((1, 1), bool)
    load_mva = (case.bus["pd"] + 1j * case.bus["qd"]).astype(complex)
    for bus in np.flatnonzero(load_mva):
        nodes, rating_mva, drawn_pu = np.array([[bus]]), abs(load_mva[bus]), load_mva[[bus]] / case.base_mva
        name, demand = f"load.{names[bus]}", Demand("load", complex(drawn_pu[0]))
        yield Element(name, Role.INJECTION, nodes, closed, rating_mva=rating_mva, drawn_pu=drawn_pu, demand=demand)
    y_shunt = (case.bus["gs"] + 1j * case.bus["bs"]) / case.base_mva
    for bus in np.flatnonzero(y_shunt):
        yield Element(f"shunt.{names[bus]}", Role.BRANCH, np.array([[bus]]), closed, y_shunt[bus].reshape(1, 1))
    # To the AC network, each end of a DC link is an injection.
    for k, nodes in enumerate(_buses(case.dcline, ("from", "to"), index)):
        status, pf, pt, qf, qt = case.dcline.values[k, 2:]
        drawn_pu = np.array([pf - 1j * qf, -pt - 1j * qt]) / case.base_mva
        yield Element(f"dcline.{k + 1}", Role.INJECTION, nodes, np.full((2, 1), status != 0), drawn_pu=drawn_pu)
