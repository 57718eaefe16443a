"""A solved case, given to another program's load flow, gives back the estimate's voltages."""

import json
from functools import cache

import numpy as np
import pytest
from matpowercaseframes import CaseFrames
from pypower.api import ppoption, runpf

import rtse
from rtse.export import exported
from rtse.network.corrections import Correction, corrected_network
from rtse.network.readers.opendss.engine import new_engine
from rtse.telemetry.snapshots import write_snapshot
from rtse_sim.mismatch import Mismatch, apply_mismatch
from tests.networks import OURS, bench, network_of, noisy, path_of, shared

WRONG = Mismatch(line_error=(0.05, 0.1), tap_share=0.1, magnetizing_percent=0.5, hidden_loads=1)


def by_pypower(path):
    frames = CaseFrames(str(path))
    case = {name: getattr(frames, name).to_numpy(float) for name in ("bus", "gen", "branch")}
    case["bus"][:, 7] = 1  # so that it has something to solve
    solved, converged = runpf(case | {"version": "2", "baseMVA": frames.baseMVA}, ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    return solved["bus"][:, 7] * np.exp(1j * np.radians(solved["bus"][:, 8])) * (solved["bus"][:, 1] != 4)


def by_pandapower(path):
    pandapower = pytest.importorskip("pandapower")
    pandapower.runpp(net := pandapower.from_json(str(path)), numba=False, tolerance_mva=1e-6)
    found = net.res_bus.loc[net.bus.index]
    by_name = dict(zip(net.bus["name"], found["vm_pu"] * np.exp(1j * np.radians(found["va_degree"])), strict=True))
    return {name: np.nan_to_num(voltage) for name, voltage in by_name.items()}


def by_opendss(path):
    engine = new_engine()
    engine.Text.Command = f'compile "{path}"'
    circuit = engine.ActiveCircuit
    assert circuit.Solution.Converged
    volts = np.array(circuit.AllBusVolts).view(complex)
    return dict(zip(circuit.AllNodeNames, circuit.AllBusVmagPu * np.exp(1j * np.angle(volts)), strict=True))


def worst_pu(result, format_name, folder):
    suffix, solve = {
        "matpower": (".m", by_pypower),
        "pandapower": (".json", by_pandapower),
        "opendss": (".dss", by_opendss),
    }[format_name]
    (path := folder / f"case{suffix}").write_text(exported(result, format_name).text)
    found = solve(path)
    voltage = np.array([found.get(name, 0) for name in result.node_names]) if isinstance(found, dict) else found
    return np.nanmax(np.abs(voltage - result.voltage))


@cache
def estimate(name, opened=None, mismatch=None):
    network, grid, points = bench(name)
    if mismatch:
        apply_mismatch(grid, mismatch, 1)
    if opened:
        points = [*points, rtse.Point("S", "status", opened)]
        grid.switch(opened, closed=False)
        grid.solve()
    result = rtse.Estimator(network, points).estimate(noisy(grid, points, np.random.default_rng(1)))
    assert result.status in ("ok", "bad_data")
    return result


@pytest.mark.parametrize("format_name", ["matpower", "pandapower"])
@pytest.mark.parametrize(
    ("name", "opened", "mismatch"),
    [
        ("traps.m", None, None),
        ("case118", "branch.184", None),  # this blacks out bus 117
        ("case118", "branch.38", WRONG),
        ("case300", None, None),
        ("case1354pegase", None, WRONG),
    ],
)
def test_a_grid(name, opened, mismatch, format_name, tmp_path):
    assert worst_pu(estimate(name, opened, mismatch), format_name, tmp_path) < 1e-6


@pytest.mark.parametrize(
    ("name", "opened", "mismatch"),
    [
        *((name, None, None) for name in (*OURS[:-1], "ieee13", "ieee34-1", "ieee37", "ieee4-OYOD", "ckt7")),
        ("demo", "line.recloser", None),
        ("demo", "capacitor.cap", Mismatch(line_error=(0.1, 0.2), supply_unbalance=0.01, tap_share=0.5)),
        ("ieee123-switches", "line.sw3", WRONG),
    ],
)
def test_a_feeder(name, opened, mismatch, tmp_path):
    assert worst_pu(estimate(name, opened, mismatch), "opendss", tmp_path) < 1e-4


@pytest.mark.parametrize("file", ["cgmes/microgrid-cgmes3.zip", "psse/IEEE_14_bus_nodeBreaker_rev35.raw", "pandapower"])
def test_the_other_formats_networks(file, tmp_path):
    if file == "pandapower":
        pandapower, networks = pytest.importorskip("pandapower"), pytest.importorskip("pandapower.networks")
        pandapower.to_json(networks.mv_oberrhein(), path := tmp_path / "net.json")
    network = rtse.load_network(path if file == "pandapower" else shared(f"networks/{file}"))
    flow, points, values = rtse.LoadFlow(network).solve().to_dict(), [], []
    for k, name in enumerate(network.bus_names):
        points += [rtse.Point(f"V{k}", "v_phasor", f"bus.{name}", unit="pu")]
        values += [flow["nodes"]["vm_pu"][k] * np.exp(1j * np.radians(flow["nodes"]["va_deg"][k]))]
    result = rtse.Estimator(network, points).estimate(values)
    assert max(worst_pu(result, name, tmp_path) for name in ("matpower", "pandapower")) < 1e-4


def test_a_calibrated_feeder_with_guessed_loads_says_so(tmp_path):
    _, grid, points = bench("demo")
    corrections = [Correction("line.t1-t2", "x", 1.2), Correction("line.t1-oak1", "phase", 2)]
    corrections += [Correction("transformer.solar", "tap", 1.025), Correction("bus.t3", "missing_load", 20, phase=1)]
    points = [
        point
        for point in points
        if point.at.startswith(("bus.sub", "bus.head", "line.head", "line.breaker")) and point.order == 1
    ]
    network = corrected_network(network_of("demo"), corrections)
    result = rtse.Estimator(network, points).estimate(grid.measure(points).values)
    assert worst_pu(result, "opendss", tmp_path) < 1e-4
    assert (
        "! Assumed from the model or from an earlier estimate, and not metered: load."
        in exported(result, "opendss").text
    )


def test_a_matpower_case_keeps_its_rows_and_gets_the_estimated_loads(tmp_path):
    (tmp_path / "c.m").write_text(exported(estimate("case118", "branch.184"), "matpower").text)
    given, written = CaseFrames(str(path_of("case118"))), CaseFrames(str(tmp_path / "c.m"))
    for table, columns in (("branch", ["F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "TAP"]), ("gen", ["GEN_BUS", "QMAX"])):
        assert getattr(written, table)[columns].to_numpy() == pytest.approx(getattr(given, table)[columns].to_numpy())
    assert np.flatnonzero(written.branch["BR_STATUS"] == 0).tolist() == [183]
    assert written.bus["PD"].to_numpy() == pytest.approx(
        given.bus["PD"].to_numpy() * (given.bus["BUS_I"] != 117), abs=4
    )


def test_the_command_says_what_is_unobservable_and_never_replaces_a_model(command, tmp_path):
    _, grid, points = bench("case14")
    points = [point for point in points if point.at in ("bus.1", "bus.2", "branch.1:1")]
    write_snapshot(tmp_path / "now.csv", points, grid.measure(points).values)
    (model := tmp_path / "model.m").write_bytes(path_of("case14").read_bytes())
    run = "estimate", model, tmp_path / "now.csv", "--no-pseudo", "--json", "--export"
    for _ in range(2):
        code, out, errors = command(*run, tmp_path / "case.m")
        assert (code, json.loads(out)["status"]) == (0, "partial")
        assert "Unobservable, so the voltages and the loads here are guesses: " in errors
    assert "% Unobservable" in (tmp_path / "case.m").read_text()
    for name, words in (("model.m", "already exists"), ("c.dss", "a balanced network cannot"), ("c.txt", "extension")):
        code, _, errors = command(*run, tmp_path / name)
        assert (code, words in errors) == (2, True)
