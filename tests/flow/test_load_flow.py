"""The load flow against OpenDSS, PYPOWER and the published IEEE 13 solution."""

import json

import numpy as np
import pytest

import rtse
from rtse_sim.truth import open_grid
from tests.networks import DATA, FILES, copy_with, network_of, path_of

OURS = ["demo", "four-wire.dss", "out-of-service.dss", "substation.dss", "windings.dss"]
FEEDERS = [name for name, file in FILES.items() if file.startswith("opendss")]


def apart_pu(result, grid):
    truth = grid.voltages()
    return np.abs(result.voltage - [truth.get(name, 0) for name in result.node_names]).max()


def edited(name, folder, *lines):
    (folder / "model.dss").write_text("\n".join([f'redirect "{path_of(name)}"', *lines]))
    return folder / "model.dss"


@pytest.mark.parametrize("name", [*FEEDERS, *OURS])
def test_a_feeder_at_its_own_load_and_as_its_controls_follow_another(name):
    flow, grid = rtse.LoadFlow(network_of(name)), open_grid(path_of(name))
    assert apart_pu(flow.solve(), grid) < 1e-5
    grid.scale_loads(np.full(grid.movable, 0.6))
    grid.solve()
    assert apart_pu(flow.solve(load=0.6, generation=0.6), grid) < 1e-5


@pytest.mark.parametrize("name", ["ieee34-1", "ieee37", "ieee123", "ieee8500"])
def test_regulators_that_start_from_neutral(name, tmp_path):
    neutral = "batchedit regcontrol..* tapnum=0"
    grid = open_grid(edited(name, tmp_path, neutral))
    flow = rtse.LoadFlow(rtse.load_network(edited(name, tmp_path, neutral, "set controlmode=off")), controls=True)
    assert not any(rtse.LoadFlow(flow.network).solve().taps.values())
    assert apart_pu(flow.solve(), grid) < 2e-4


@pytest.mark.parametrize(
    "control",
    [
        "edit regcontrol.reg-a bus=yew3.1 vreg=124",
        "edit regcontrol.reg-b vreg=124 band=6 vlimit=123.2",
        "edit regcontrol.reg-c ldc_z=5 ctprim=100 maxtapchange=1",
        "new capcontrol.c capacitor=cap element=line.t6-t7 type=current ctratio=1 onsetting=25 offsetting=15",
        "new capcontrol.c capacitor=cap element=line.t6-t7 type=kvar onsetting=300 offsetting=-300",
        "new capcontrol.c capacitor=cap element=line.t1-t2 type=voltage ptphase=max onsetting=119.5 offsetting=122",
    ],
)
def test_other_kinds_of_control(control, tmp_path):
    path = edited("demo", tmp_path, control)
    flow, grid, seen = rtse.LoadFlow(rtse.load_network(path)), open_grid(path), set()
    for load in (1.5, 0.2):
        grid.scale_loads(np.where(np.arange(grid.movable) < grid.circuit.Loads.Count, load, 1))
        grid.solve()
        result = flow.solve(load=load)
        seen.add((*result.taps.values(), *result.to_dict()["open"]))
        assert apart_pu(result, grid) < 2e-5
    assert len(seen) == 2


@pytest.mark.parametrize("model", ["1", "2", "3", "4 cvrwatts=0.7 cvrvars=2.5", "5", "8 zipv=[.2 .3 .5 .6 .3 .1 0]"])
@pytest.mark.parametrize("source_pu", [0.45, 0.8, 1.0, 1.15])
def test_each_load_model_within_and_beyond_its_limits(model, source_pu, tmp_path):
    (path := tmp_path / "a.dss").write_text(
        f"new circuit.a basekv=4.16 pu={source_pu}\nnew line.l bus1=sourcebus bus2=b r1=.2 x1=.4 r0=.5 x0=1\n"
        f"new load.y bus1=b kv=4.16 kw=500 kvar=200 model={model}\n"
        f"new load.d bus1=b.1.2 phases=1 conn=delta kv=4.16 kw=300 kvar=100 model={model}\n"
        "set voltagebases=[4.16]\ncalcv"
    )
    assert apart_pu(rtse.LoadFlow(rtse.load_network(path)).solve(), open_grid(path)) < 1e-7


def test_the_published_ieee_13_solution(tmp_path):
    """With its ideal source and regulators, and its distributed load as two thirds at a quarter and one at the end."""
    lines = [
        "edit vsource.source pu=1 mvasc3=1e9 mvasc1=1e9",
        "batchedit transformer.(reg|sub) xhl=1e-5 %loadloss=1e-6",
    ]
    lines += ["edit line.632670 length=500", "edit line.670671 length=1500"]
    for k, (phase, kw, kvar) in enumerate([("a", 17, 10), ("b", 66, 38), ("c", 117, 68)], 1):
        lines.append(f"edit load.670{phase} kw={2 * kw / 3} kvar={2 * kvar / 3}")
        lines.append(f"new load.end{phase} bus1=671.{k} phases=1 kv=2.4 kw={kw / 3} kvar={kvar / 3}")
    network = rtse.load_network(edited("ieee13", tmp_path, *lines, "batchedit load..* vminpu=0.8 vmaxpu=1.2"))
    result = rtse.LoadFlow(network).solve(
        taps={"transformer.reg1": 10, "transformer.reg2:2": 8, "transformer.reg3": 11}
    )
    voltage, report = dict(zip(result.node_names, result.voltage, strict=True)), result.to_dict()
    at_671 = np.array([voltage[f"671.{k}"] for k in (1, 2, 3)]) / np.exp(1j * np.angle(voltage["650.1"]))
    np.testing.assert_allclose(np.abs(at_671), [0.9900, 1.0529, 0.9778], rtol=2e-4)
    np.testing.assert_allclose(np.angle(at_671, deg=True), [-5.30, -122.34, 116.02], atol=0.02)
    totals = *(sum(report["injections"][name][:3]) for name in ("p_kw", "q_kvar")), report["losses"]["p_kw"]
    np.testing.assert_allclose(totals, [3577.191, 1724.772, 111.063], rtol=1e-3)


@pytest.mark.parametrize("name", [*(name for name in FILES if name.startswith("case")), "traps.m"])
def test_a_matpower_case(name):
    assert apart_pu(rtse.LoadFlow(network_of(name)).solve(), open_grid(path_of(name))) < 1e-8


def test_a_case_whose_stored_voltages_are_no_start():
    network = rtse.load_network(path_of("case118"))
    network.node_va_deg[:] = np.random.default_rng(0).uniform(-180, 180, 118)
    assert apart_pu(rtse.LoadFlow(network).solve(), open_grid(path_of("case118"))) < 1e-8


@pytest.mark.parametrize(
    ("name", "changes"),
    [("demo", {"line.recloser": False}), ("demo", {"line.tie": True}), ("case14", {"branch.3": False})],
)
def test_a_switching_with_its_flows(name, changes):
    result, grid = rtse.LoadFlow(network_of(name)).solve(closed=changes), open_grid(path_of(name))
    for element, closed in changes.items():
        grid.switch(element, closed)
    grid.solve()
    assert apart_pu(result, grid) < 1e-5
    flows = result.to_dict()["flows"]
    for k in range(0, len(flows["node"]), 7):
        at, phase = f"{flows['element'][k]}:{flows['terminal'][k]}", flows["node"][k].partition(".")[2]
        points = [rtse.Point(kind, kind, at, phase, unit=unit) for kind, unit in (("p", "kW"), ("q", "kvar"))]
        np.testing.assert_allclose([flows["p_kw"][k], flows["q_kvar"][k]], grid.measure(points).values.real, atol=0.02)


def test_a_neutral_that_no_load_touches_carries_what_is_induced(tmp_path):
    matrices = (
        "rmatrix=[.3|.1 .3|.1 .1 .3|.1 .1 .1 .5] xmatrix=[.8|.4 .8|.3 .4 .8|.2 .3 .5 .9] cmatrix=[0|0 0|0 0 0|0 0 0 0]"
    )
    (path := tmp_path / "a.dss").write_text(
        f"new circuit.a basekv=4.16\nnew line.l phases=4 bus1=sourcebus.1.2.3.0 bus2=b.1.2.3.4 {matrices}\n"
        "new load.d bus1=b.1.3 phases=1 conn=delta kv=4.16 kw=300\nset voltagebases=[4.16]\ncalcv"
    )
    result = rtse.LoadFlow(rtse.load_network(path)).solve()
    assert result.vm_pu[-1] > 0.005
    assert apart_pu(result, open_grid(path)) < 1e-7


def test_too_much_load_gives_the_worst_node_and_no_numbers(command):
    code, out, _ = command("flow", DATA / "traps.m", "--load", 60, "--json")
    report = json.loads(out)
    assert (code, report["status"], report["worst"] in report["nodes"]["name"]) == (1, "diverged", True)
    assert not any([*report["nodes"]["vm_pu"], *report["flows"]["p_kw"], report["losses"]["p_kw"]])
    assert f"node {report['worst']}" in command("flow", DATA / "traps.m", "--load", 60)[1]


def test_a_collapsed_feeder_is_said_to_have_shed_load():
    assert "below the model's vminpu" in rtse.LoadFlow(network_of("demo")).solve(load=6).warnings[0]


def test_a_control_that_hunts_is_named(tmp_path):
    hunting = "new capcontrol.c capacitor=cap element=line.t6-t7 type=voltage ptratio=60 onsetting=150 offsetting=100"
    result = rtse.LoadFlow(rtse.load_network(edited("demo", tmp_path, hunting))).solve()
    assert (result.status, result.worst, np.isnan(result.voltage).all()) == ("diverged", "capacitor.cap", True)


def test_a_control_that_is_not_modelled_is_named(tmp_path):
    path = copy_with("substation.dss", tmp_path, more="batchedit regcontrol..* reversible=yes")
    assert "regcontrol" in rtse.LoadFlow(rtse.load_network(path)).solve().warnings[-1]


def test_the_command(command, tmp_path):
    (tmp_path / "der.toml").write_text('[[der]]\nelement = "PVSystem.*"\nmode = "volt-var"')
    options = "--der", tmp_path / "der.toml", "--open", "line.recloser", "--tap", "transformer.reg-a=-3"
    code, out, _ = command("flow", path_of("demo"), *options, "--branches", "--plot", tmp_path / "a.png")
    assert (code, (tmp_path / "a.png").read_bytes()[1:4]) == (0, b"PNG")
    assert all(text in out for text in ("transformer.reg-a:2 -3", "De-energised: n0.1", "volt-var", "line.t1-t2"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--open", "line.reclosr"], "Did you mean 'line.recloser'"),
        (["--tap", "transformer.reg-a=17"], "Use -16 to 16"),
        (["--tap", "transformer.reg-a"], "not a name and a position"),
        (["--tap", "line.tie=1"], "has no tap"),
        (["--load", "nan"], "not finite"),
        (["--open", "line.tie", "--close", "line.tie"], "both opened and closed"),
    ],
)
def test_bad_options(command, options, message):
    code, out, error = command("flow", path_of("demo"), *options)
    assert (code, out, message in error) == (2, "", True)


@pytest.mark.parametrize("ppm", [0.001, 0])
def test_a_load_flow_that_has_reached_round_off_has_converged(tmp_path, ppm):
    """Behind each delta winding next to nothing holds the voltage to earth, which wanders by far over the tolerance."""

    def line_voltages(ppm):
        lines = ["new circuit.a basekv=12.47 bus1=n0"]
        for k in range(1, 30):
            lines += [
                f"new line.l{k} bus1=n{k - 1} bus2=n{k} length=0.1 units=km",
                f"new transformer.t{k} buses=[n{k} v{k}] conns=[wye delta] kvs=[12.47 .48] kvas=[750 750] ppm={ppm}",
                f"new line.v{k} bus1=v{k} bus2=w{k} length={0.0005 + k * 1e-5} units=km c1=0 c0=0",
                f"new load.d{k} bus1=w{k} conn=delta kv=.48 kw={200 + 3 * k} vminpu=.8",
            ]
        (tmp_path / "a.dss").write_text("\n".join([*lines, "set voltagebases=[12.47 .48]", "calcv"]))
        result = rtse.LoadFlow(rtse.load_network(tmp_path / "a.dss")).solve()
        assert result.status == "ok"
        return np.diff(result.voltage.reshape(-1, 3))

    np.testing.assert_allclose(line_voltages(ppm), line_voltages(1), atol=1e-6)
