"""A balanced network's estimate as MATPOWER's three tables, from which both of its formats are written."""

from typing import NamedTuple

import numpy as np

from rtse.arrays import Complexes, Floats
from rtse.export.solved import Solved
from rtse.network.model import Element, Role
from rtse.network.ratings import base_currents_a
from rtse.network.readers import network_format
from rtse.network.readers.matpower.tables import COLUMNS, read_case

PQ, PV, SLACK, ISOLATED = 1, 2, 3, 4  # MATPOWER's bus types
SWITCH_X_PU = 2e-7  # a load flow cannot take none, and with less its mismatch is lost in round-off
_FARTHEST = 0.5  # of an impedance: the estimate's change in it is linear, and means nothing beyond this
_NO_LIMIT = 9999.0
_WORTH_SAYING_PU = 1e-4  # of power that only makes up for the model's errors
_KEPT = {"bus": ("area", "zone", "vmax", "vmin"), "gen": ("qmax", "qmin", "mbase", "pmax", "pmin")}
_KEPT["branch"] = "rate_b", "rate_c"
Table = dict[str, Floats]


class Tables(NamedTuple):
    """`from`, `to` and `bus` hold places in the bus table."""

    bus: Table
    gen: Table
    branch: Table
    gen_names: list[str]
    branch_names: list[str]


def _pi_section(element: Element, y_pu: Complexes) -> tuple[complex, complex]:
    """The series impedance, and the ratio of the ideal transformer before it."""
    if element.series:
        z_pu = complex(element.series.z_pu[0, 0])
        return z_pu if abs(z_pu) > SWITCH_X_PU else 1j * SWITCH_X_PU, complex(1 / element.series.incidence[0, 0])
    size, turn = np.sqrt(abs(y_pu[1, 1] / y_pu[0, 0])), np.sqrt(y_pu[0, 1] / y_pu[1, 0])
    ratio = complex(np.round(size, 12) * np.round(turn, 14))
    z_pu = complex(-1 / (y_pu[1, 0] * ratio))
    # The root leaves half a turn open, and a transformer's reactance is positive.
    return (-z_pu, -ratio) if ratio.imag and z_pu.imag < 0 else (z_pu, ratio)


def _rating_mva(solved: Solved, element: Element) -> float:
    if not (rating := element.rating):
        return 0.0
    base_a = base_currents_a(solved.network, element.nodes[:, 0])
    given = np.array(rating.values) * (solved.network.base_mva / base_a if rating.unit == "A" else 1)
    return float(min(given[given > 0], default=0.0))


def _by_number(elements: list[tuple[int, Element]]) -> list[tuple[int, Element]]:
    """So that a MATPOWER case's rows keep their places."""
    numbers = {k: int(own) if (own := e.name.rpartition(".")[2]).isdecimal() else np.inf for k, e in elements}
    return sorted(elements, key=lambda pair: (not pair[1].name.startswith("gen."), numbers[pair[0]]))


def _branches(solved: Solved, y_shunt_pu: Complexes, sent_pu: Complexes) -> tuple[Table, list[str]]:
    """Adds to the buses' shunts what no pi section holds; and to `sent_pu`, the current into all that is written."""
    network, topology, wires = solved.network, solved.topology, solved.network.conductors
    y_branch_pu, rows, names = topology.y_branch_pu, [], []
    diagonals = [y_branch_pu.diagonal(k) for k in (0, 1, -1)]
    for index, element in enumerate(network.elements):
        first, nodes = int(wires.first[index]), element.nodes[:, 0]
        if element.role != Role.BRANCH:
            continue
        voltage, current = solved.voltage[nodes], solved.current[first : first + nodes.size]
        is_on = bool(topology.carrying[first : first + nodes.size].all())
        if nodes.size == 1 or not is_on:  # a shunt, or a line that is charged from one end
            np.add.at(y_shunt_pu, nodes, np.divide(current, voltage, where=voltage != 0, out=0j * nodes))
            np.add.at(sent_pu, nodes, current)
        if nodes.size == 1:
            continue
        own, there, back = (part[first : first + 2] for part in diagonals)
        y_pu = np.array([[own[0], there[0]], [back[0], own[1]]]) if is_on else element.y_pu
        assert y_pu is not None
        z_pu, ratio = _pi_section(element, y_pu)
        y_series = 0 if element.series else 1 / z_pu
        shunts = np.array([y_pu[0, 0] * abs(ratio) ** 2, y_pu[1, 1]]) - y_series
        b_pu, behind = round(float(shunts.imag.sum()), 12), voltage / [ratio, 1]
        if is_on:
            np.add.at(y_shunt_pu, nodes, np.round(shunts - 0.5j * b_pu, 10) / [abs(ratio) ** 2, 1])
            through = complex(shunts[1] * behind[1] - current[1])
            if not element.series:  # as the estimate has the impedance
                found = (behind[0] - behind[1]) / through if through else z_pu
                z_pu = complex(found) if 1e-7 < abs(found / z_pu - 1) < _FARTHEST else z_pu
                through = (behind[0] - behind[1]) / z_pu
            np.add.at(sent_pu, nodes, (shunts * behind + [through, -through]) / np.conj([ratio, 1]))
        shown = abs(ratio) if ratio != 1 or element.taps else 0
        rating = _rating_mva(solved, element)
        rows.append((*nodes, z_pu.real, z_pu.imag, b_pu, rating, 0, 0, shown, np.angle(ratio, deg=True), is_on))
        names.append(element.name)
    return dict(zip(COLUMNS["branch"], np.reshape(rows, (-1, len(COLUMNS["branch"]))).T, strict=True)), names


def _generators(solved: Solved) -> tuple[Table, list[str], Floats]:
    """With each bus's type. An island with no machine at its reference gets one, which takes nothing from it."""
    network, topology, wires = solved.network, solved.topology, solved.network.conductors
    machines = [(k, e) for k, e in enumerate(network.elements) if e.role == Role.SOURCE or e.name.startswith("gen.")]
    rows, names, kind = [], [], np.where(topology.live, PQ, ISOLATED).astype(float)
    for index, element in _by_number(machines):
        node, first = int(element.nodes[0, 0]), int(wires.first[index])
        power, is_on = -network.base_mva * solved.voltage[node] * solved.current[first].conj(), topology.carrying[first]
        kind[node] = PV if is_on and element.holds else kind[node]
        rows.append((node, power.real, power.imag, is_on, max(element.rating_mva, power.real) or _NO_LIMIT))
        names.append(element.name)
    for node in np.setdiff1d(topology.references, [row[0] for row in rows if row[3]]).tolist():
        rows.append((node, 0, 0, 1, _NO_LIMIT))
        names.append(f"supply.{network.bus_names[node]}")
        solved.note("Given a machine, since it is live with no source in the model", [network.bus_names[node]])
    kind[topology.references] = SLACK
    table = dict(zip(("bus", "pg", "qg", "status", "pmax"), np.array(rows, float).T, strict=True))
    ones, vm_pu = np.ones(len(rows)), np.abs(solved.voltage[table["bus"].astype(np.int64)])
    table |= {"qmax": _NO_LIMIT * ones, "qmin": -_NO_LIMIT * ones, "vg": np.where(vm_pu > 0, vm_pu, 1)}
    return table | {"mbase": network.base_mva * ones, "pmin": np.minimum(table["pg"], 0)}, names, kind


def _keep_the_cases_own(solved: Solved, tables: Tables) -> None:
    """The limits, areas and zones of a MATPOWER case, which the estimator has no use for."""
    if (file := solved.network.file) and network_format(file) == "matpower" and file.exists():
        case = read_case(file)
        for name, columns in _KEPT.items():
            for column in columns:
                given, written = getattr(case, name)[column], getattr(tables, name)[column]
                written[: given.size] = given[: written.size]


def tables_of(solved: Solved) -> Tables:
    network, voltage, count = solved.network, solved.voltage, solved.voltage.size
    y_shunt_pu, sent_pu = np.zeros((2, count), complex)
    (branch, branch_names), (gen, gen_names, kind) = _branches(solved, y_shunt_pu, sent_pu), _generators(solved)
    load_mva = -network.base_mva * voltage * sent_pu.conj()
    np.add.at(load_mva, gen["bus"].astype(np.int64), gen["pg"] + 1j * gen["qg"])
    wires, estimated_pu = network.conductors, np.zeros(count, complex)
    np.add.at(estimated_pu, wires.node, solved.current * (wires.role != Role.BRANCH))
    added_mva = np.abs(network.base_mva * voltage * (sent_pu + estimated_pu))
    added = np.argsort(-added_mva)[: np.count_nonzero(added_mva > _WORTH_SAYING_PU * network.base_mva)].tolist()
    words = "Load that only makes up for the model's errors, in MVA"
    solved.note(words, [f"{added_mva[k]:.3g} at {network.bus_names[k]}" for k in added])
    is_numbered = all(name.isascii() and name.isdecimal() and int(name) > 0 for name in network.bus_names)
    load_mva, shunt_mva, ones = load_mva.round(7), network.base_mva * y_shunt_pu, np.ones(count)
    bus = {"id": np.array(network.bus_names, float) if is_numbered else np.arange(1.0, count + 1), "type": kind}
    bus |= {"pd": load_mva.real, "qd": load_mva.imag, "gs": shunt_mva.real, "bs": shunt_mva.imag}
    bus |= {"vm": np.where(voltage == 0, 1, np.abs(voltage)), "va": np.angle(voltage, deg=True)}
    bus |= {"base_kv": network.bus_base_kv, "area": 1 * ones, "zone": 1 * ones, "vmax": 1.1 * ones, "vmin": 0.9 * ones}
    _keep_the_cases_own(solved, tables := Tables(bus, gen, branch, gen_names, branch_names))
    return tables
