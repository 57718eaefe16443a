"""Live topology: every configuration against the same one in an independent load flow."""

import json

import numpy as np
import pytest

import rtse
from rtse_sim.starter import starter_points
from rtse_sim.truth import open_grid
from tests.networks import bench, copy_with, errors_pu, index_of

BEYOND = {"w2", "w3", "w4", "w5"}  # the recloser


def with_statuses(points, *elements):
    known = {point.at for point in points if point.kind == "status"}
    return points + [rtse.Point(f"{at} status", "status", at) for at in elements if at not in known]


def dead_buses(result):
    return {name.rpartition(".")[0] or name for name in result.topology.deenergized}


@pytest.mark.parametrize(
    ("name", "moves", "dead"),
    [
        ("substation.dss", {"line.s12": False}, set()),
        ("substation.dss", {"line.s12": False, "line.s23": False}, set()),
        ("substation.dss", {"line.s12": False, "line.s31": False}, {"bar2", "bar3", "e1", "e2", "w1", *BEYOND}),
        ("substation.dss", {"line.recloser": False}, BEYOND),
        ("substation.dss", {"line.tie": True}, set()),
        ("substation.dss", {"line.mesh:2": False}, set()),
        ("substation.dss", {"capacitor.bank": False}, set()),
        ("substation.dss", {"load.town": False}, set()),
        ("out-of-service.dss", {"line.isolator": True}, set()),
        ("out-of-service.dss", {"line.spare": True, "capacitor.off": True}, {"works", "yard"}),
        ("four-wire.dss", {"line.service": False}, {"house"}),
        ("windings.dss", {"transformer.can": False}, {"can", "home"}),
        ("traps.m", {"branch.1": True, "branch.3": False}, {"99"}),
        ("traps.m", {"branch.7": False}, {"41", "500", "99"}),
    ],
)  # fmt: skip
def test_a_switching_and_the_way_back(name, moves, dead):
    network, grid, points = bench(name)
    points = with_statuses(points, *moves)
    estimator, before = rtse.Estimator(network, points), grid.measure(points).values
    first = estimator.estimate(before)
    for at, closed in moves.items():
        grid.switch(at, closed)
    grid.solve()
    result = estimator.estimate(grid.measure(points).values)
    assert result.status == "ok"
    assert dead_buses(result) == dead
    assert errors_pu(network, result.voltage, grid).max() < 1e-5
    assert all(result.voltage[result.node_names.index(node)] == 0 for node in result.topology.deenergized)
    np.testing.assert_allclose(estimator.estimate(before).voltage, first.voltage, atol=1e-7)


@pytest.mark.parametrize("position", [-16, 0, 9])
@pytest.mark.parametrize(
    ("name", "at"), [("substation.dss", "transformer.reg:2"), ("windings.dss", "transformer.three:1")]
)
def test_a_tap_that_moves(name, at, position):
    network, grid, points = bench(name)
    points = [point for point in points if point.kind != "tap"] + [rtse.Point("tap", "tap", at)]
    grid.set_tap(at, position)
    grid.solve()
    result = rtse.Estimator(network, points).estimate(grid.measure(points).values)
    assert errors_pu(network, result.voltage, grid).max() < 1e-6
    assert result.topology.taps == {at: position}


def test_one_blown_fuse_leaves_the_other_phases_live():
    network, grid, points = bench("out-of-service.dss")
    points.append(rtse.Point("fuse", "status", "line.fused:1", "b"))
    grid.circuit.SetActiveElement("line.fused")
    grid.circuit.ActiveCktElement.Open(1, 2)
    grid.solve()
    result = rtse.Estimator(network, points).estimate(grid.measure(points).values)
    assert [node for node in result.topology.deenergized if node.startswith("c.")] == ["c.2"]
    assert errors_pu(network, result.voltage, grid)[result.voltage != 0].max() < 1e-5


def test_each_island_has_its_own_reference():
    network, grid, points = bench("out-of-service.dss")
    points = with_statuses(points, "line.ab") + [rtse.Point(f"v{k}", "v", "bus.b", k, unit="pu") for k in "abc"]
    grid.switch("line.ab", False)
    grid.solve()
    result = rtse.Estimator(network, points).estimate(grid.measure(points).values)
    assert [island.reference for island in result.topology.islands] == ["head.1", "other.1"]
    voltage, truth = dict(zip(result.node_names, result.voltage, strict=True)), grid.voltages()
    assert voltage["c.2"] == pytest.approx(truth["c.2"] * abs(truth["other.1"]) / truth["other.1"], abs=1e-5)


def test_a_missing_status_stands_as_in_the_model():
    network, grid, points = bench("substation.dss")
    values = grid.measure(points).values
    values[[point.kind in ("status", "tap") for point in points]] = np.nan
    assert errors_pu(network, rtse.Estimator(network, points).estimate(values).voltage, grid).max() < 1e-6


@pytest.mark.parametrize(("word", "reading"), [("recloser_STATUS", -1), ("recloser_STATUS", 0.5), ("reg_TAP", 40)])
def test_an_impossible_status_or_tap_is_named_and_ignored(word, reading):
    network, grid, points = bench("substation.dss")
    values = grid.measure(points).values
    values[index_of(points, word)] = reading
    result = rtse.Estimator(network, points).estimate(values)
    assert [(bad.id, bad.reason) for bad in result.bad_data] == [(points[index_of(points, word)].id, "implausible")]
    assert errors_pu(network, result.voltage, grid).max() < 1e-6


def test_with_the_source_open_everything_is_dead():
    network, _, points = bench("four-wire.dss")
    points = with_statuses(points, "vsource.source")
    values = np.zeros(len(points), complex)
    state = rtse.Estimator(network, points).estimate(values).to_dict()
    assert set(state["nodes"]["vm_pu"]) == {0}
    json.dumps(state, allow_nan=False)


def test_a_model_with_no_voltage_bases_takes_them_from_its_windings(tmp_path):
    path = copy_with("substation.dss", tmp_path, ("set voltagebases=[115 12.47]\ncalcvoltagebases", ""))
    _, grid, points = bench("substation.dss")
    network = rtse.load_network(path)
    result = rtse.Estimator(network, points).estimate(grid.measure(points).values)
    assert errors_pu(network, result.voltage, grid).max() < 1e-6


def test_a_bus_with_hundreds_of_branches_and_loads(tmp_path):
    more = "".join(
        f"new line.l(r:{k}) bus1=w1 bus2=x{k} linecode=oh length=1\nnew load.x{k} bus1=x{k} kv=12.47 kw=9 kvar=3\n"
        f"new load.w{k} bus1=w1 kv=12.47 kw=6 kvar=2\n"
        for k in range(120)
    )
    path = copy_with("substation.dss", tmp_path, ("set voltagebases", more + "set voltagebases"))
    network, grid = rtse.load_network(path), open_grid(path)
    points = starter_points(network, grid)
    result = rtse.Estimator(network, points).estimate(grid.measure(points).values)
    assert errors_pu(network, result.voltage, grid).max() < 1e-6
