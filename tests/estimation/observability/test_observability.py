"""Islands, critical measurements and sets, and extra points, against the rank of a dense matrix."""

from itertools import combinations

import numpy as np
import pytest

import rtse
from tests.networks import bench, errors_pu


def pairs(places):
    return [rtse.Point(f"{kind} {at}", kind, at, unit="pu") for at in places for kind in "pq"]


def dc_rows(network, places):
    """The classical model: each place's active power over the bus angles, with every reactance 1."""
    branches = [e for e in network.elements if e.straight]
    incidence = np.zeros((len(branches), len(network.node_names)))
    for row, branch in zip(incidence, branches, strict=True):
        row[branch.nodes.ravel()] = 1, -1
    rows = {f"{branch.name}:1": row for branch, row in zip(branches, incidence, strict=True)}
    rows |= {f"bus.{name}": row for name, row in zip(network.node_names, incidence.T @ incidence, strict=True)}
    return np.array([rows[at] for at in places])


def random_case(seed, count):
    network, grid, _ = bench("case14")
    everywhere = [f"bus.{name}" for name in network.node_names] + [f"branch.{k}:1" for k in range(1, 21)]
    places = list(np.random.default_rng(seed).choice(everywhere, count, replace=False))
    points = [*pairs(places), rtse.Point("v", "v", "bus.1", unit="pu")]
    result = rtse.Estimator(network, points, pseudo=False, zero_injection=False).estimate(grid.measure(points).values)
    return network, grid, places, points, result


@pytest.mark.parametrize("seed", range(8))
def test_critical_measurements_and_sets(seed):
    network, _, places, _, result = random_case(seed, 17)
    matrix, report = dc_rows(network, places), result.observability()

    def loses_rank(*rows):
        return np.linalg.matrix_rank(np.delete(matrix, rows, axis=0)) < np.linalg.matrix_rank(matrix)

    critical = [k for k in range(17) if loses_rank(k)]
    assert {name for name in report.critical if name[0] == "p"} == {f"p {places[k]}" for k in critical}
    others = [k for k in range(17) if k not in critical]
    expected = {frozenset((f"p {places[i]}", f"p {places[j]}")) for i, j in combinations(others, 2) if loses_rank(i, j)}
    assert {
        frozenset(pair) for ids in report.critical_sets if ids[0][0] == "p" for pair in combinations(ids, 2)
    } == expected


@pytest.mark.parametrize("seed", range(8))
def test_the_extra_points_are_enough_and_as_few_as_can_be(seed):
    network, grid, places, points, result = random_case(seed, 9)
    extra = result.observability().extra_points
    assert len(extra) == 2 * (13 - np.linalg.matrix_rank(dc_rows(network, places)))
    points += extra
    after = rtse.Estimator(network, points, pseudo=False, zero_injection=False).estimate(grid.measure(points).values)
    assert after.status == "ok"
    assert errors_pu(network, after.voltage, grid).max() < 1e-5


@pytest.mark.parametrize("name", ["demo", "substation.dss", "ieee123"])
def test_extra_points_complete_a_feeder(name):
    network, grid, points = bench(name)
    loads = list(dict.fromkeys(point.at for point in points if point.at.startswith("load.")))
    points = [p for p in points if p.at not in loads[::2] and not (p.kind != "status" and p.at.startswith("line."))]
    points = [p for p in points if p.source == "scada" and (p.kind != "v" or p.at == points[0].at)]
    result = rtse.Estimator(network, points, pseudo=False).estimate(grid.measure(points).values)
    assert np.isnan(result.voltage).any()
    points += result.observability().extra_points
    after = rtse.Estimator(network, points, pseudo=False).estimate(grid.measure(points).values)
    assert errors_pu(network, after.voltage, grid).max() < 1e-5


def test_an_island_with_no_tie_to_the_reference_has_magnitudes_and_flows_but_no_angles():
    network, grid, _ = bench("case14")
    points = pairs(["branch.1:1", "branch.12:1", "branch.13:1"])  # 1-2, 6-12 and 6-13
    points += [rtse.Point(f"v{bus}", "v", f"bus.{bus}", unit="pu") for bus in (1, 6, 10)]
    result = rtse.Estimator(network, points, pseudo=False).estimate(grid.measure(points).values)
    report, state = result.observability(), result.to_dict()
    assert [(island.nodes, island.reference) for island in report.islands] == [
        (("1", "2"), "1"),
        (("6", "12", "13"), None),
    ]
    assert (result.status, report.dof, report.redundancy) == ("partial", 0, 1)
    truth = grid.voltages()
    for name, vm_pu, va_deg in zip(result.node_names, state["nodes"]["vm_pu"], state["nodes"]["va_deg"], strict=True):
        assert vm_pu == (pytest.approx(abs(truth[name]), abs=1e-6) if name in ("1", "2", "6", "12", "13") else None)
        assert (va_deg is None) == (name not in ("1", "2"))
    flows = state["flows"]
    known = {
        name: p
        for name, end, p in zip(flows["element"], flows["terminal"], flows["p_kw"], strict=True)
        if p and end == 1
    }
    assert set(known) == {"branch.1", "branch.12", "branch.13", "branch.19"}
    unmetered = grid.measure([rtse.Point("x", "p", "branch.19:1", unit="kW")]).values.real[0]
    assert known["branch.19"] == pytest.approx(unmetered, abs=0.1)


def test_an_ammeter_alone_does_not_say_which_way_a_grid_flows():
    network, grid, _ = bench("case14")
    points = [rtse.Point(kind, kind, "branch.1:1", unit="pu") for kind in "viq"]
    assert rtse.Estimator(network, points, pseudo=False).estimate(grid.measure(points).values).status == "unobservable"
