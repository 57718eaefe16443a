"""Load flows of other programs' models, against the solutions that they store and against those programs' solvers."""

import io
import json
import re
import shutil
import zipfile
from functools import cache

import numpy as np
import pytest
from pypower.api import ppoption, runpf

import rtse
from rtse.network.readers.matpower.tables import read_case
from rtse.network.readers.powsybl.psse_devices import induction_machine_pu
from rtse_sim.starter import starter_points
from rtse_sim.truth import open_grid
from tests.networks import DATA, copy_with, path_of, shared

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
pypowsybl = pytest.importorskip("pypowsybl")
CGMES = ["example_multivoltage", "microgrid-assembled", "microgrid-be", "microgrid-cgmes3"]
PSSE = ["IEEE300Bus.raw", "Illinois200.RAW", "IEEE_14_bus_nodeBreaker_rev35.raw", "twoSubstations_rev35.raw"]
SOLVED = [*(f"cgmes/{name}.zip" for name in CGMES), *(f"psse/{name}" for name in PSSE)]


@cache
def model(name):
    return rtse.load_network(shared(f"networks/{name}"))


def solved(path, **options):
    result = rtse.LoadFlow(rtse.load_network(path), **options).solve()
    assert result.status == "ok"
    return result


def flow_mw(result, element):
    flows = result.to_dict()["flows"]
    k = flows["element"].index(element)
    return complex(flows["p_kw"][k], flows["q_kvar"][k]) / 1000


@pytest.mark.parametrize("name", SOLVED)
def test_the_load_flow_gives_the_stored_solution(name):
    network = model(name)
    result, known = rtse.LoadFlow(network).solve(), network.node_is_solved
    turn = np.angle(result.voltage * np.exp(-1j * np.radians(network.node_va_deg)))[known]
    assert known.sum() > 5
    assert np.abs(result.vm_pu - network.node_vm_pu)[known].max() < 0.002
    assert np.ptp(np.angle(np.exp(1j * (turn - turn[0])), deg=True)) < 0.1
    assert result.warnings == ()


def test_a_stale_solution_is_warned_of_with_its_worst_bus(tmp_path, command):
    text = shared("networks/psse/IEEE_30_bus.raw").read_text()
    line = next(line for line in text.splitlines() if line.split(",")[0].strip() == "26")
    fields = line.split(",")
    fields[7] = str(float(fields[7]) + 0.03)
    (case := tmp_path / "case.raw").write_text(text.replace(line, ",".join(fields), 1))
    (tmp_path / "points.csv").write_text("id,kind,at,unit\nV,v,bus.1,pu\n")
    (tmp_path / "site.toml").write_text("name = 'a'\nnetwork = 'case.raw'\npoints = 'points.csv'\n")
    for arguments in (("flow", case), ("check", tmp_path / "site.toml")):
        (warning,) = (own for own in json.loads(command(*arguments, "--json")[1])["warnings"] if "stored" in own)
        assert "at 1 of 30 nodes; the worst is bus 26, by -0.0300 pu" in warning
        assert warning in command(*arguments)[1]
    assert "stored" not in command("flow", case, "--load", "1.1")[1]


def test_a_feeder_is_held_against_opendss(tmp_path):
    """OpenDSS's model 6 keeps its reactive power at a low voltage, and ours does not."""
    more = "new load.far bus1=far kv=12.47 kw=3000 kvar=4000 model=6 vminpu=0.95\n"
    (tmp_path / "a.dss").write_text(
        f"new circuit.a basekv=12.47\nnew line.a bus1=sourcebus bus2=far length=1 r1=5 x1=5\n{more}"
        "set voltagebases=[12.47]\ncalcv\n"
    )
    assert any("the worst is node far." in warning for warning in solved(tmp_path / "a.dss").warnings)
    assert solved(path_of("demo")).warnings == ()


def test_cgmes_has_the_taps_of_its_solution():
    network = model("cgmes/microgrid-be.zip")
    snapshot = rtse.read_snapshot(shared("faults/files/cgmes-solved-taps/now.csv"))
    result = rtse.Estimator(network, snapshot.points).estimate(snapshot.values)
    assert (result.status, result.bad_data) == ("ok", ())
    assert np.abs(result.vm_pu - network.node_vm_pu)[network.node_is_solved].max() < 2e-4


def repacked(name, folder, edit, nested=False):
    with zipfile.ZipFile(shared(f"networks/cgmes/{name}.zip")) as old, zipfile.ZipFile(folder / "a.zip", "w") as new:
        for member in old.namelist():
            if (text := edit(member, old.read(member).decode())) and nested:
                with zipfile.ZipFile(inner := io.BytesIO(), "w") as packed:
                    packed.writestr(member, text)
                new.writestr(f"folder/{member}.zip", inner.getvalue())
            elif text:
                new.writestr(member, text)
    return folder / "a.zip"


def test_cgmes_equipment_that_powsybl_drops_is_named(tmp_path):
    def edit(_, text):
        return re.sub(r"<cim:ShuntCompensator.nomU>110[^\n]*", "", text)

    result = solved(repacked("microgrid-be", tmp_path, edit, nested=True))
    assert re.match(r"these are left out.*: LinearShuntCompensator BE_S1 \(d771118f[^,]*$", result.warnings[0])


def test_vector_groups_with_no_solution_to_show_them_are_named(tmp_path):
    def edit(member, text):
        return "_SV" not in member and text.replace("cim:LoadBreakSwitch", "cim:Fuse")

    result = solved(repacked("example_multivoltage", tmp_path, edit))
    assert len(result.warnings) == 1
    assert re.search("vector groups.*transformer.4bf4d541.*transformer.094b399b", result.warnings[0])
    assert (result.vm_pu > 0.8).mean() > 0.95


def test_cgmes_converters_and_compensators_against_open_load_flow(tmp_path):
    source = pypowsybl.network.create_four_substations_node_breaker_network()
    settings = pypowsybl.loadflow.Parameters(provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-8"})
    assert pypowsybl.loadflow.run_ac(source, settings)[0].status.name == "CONVERGED"
    source.save(tmp_path / "a.zip", "CGMES")
    network, result = rtse.load_network(tmp_path / "a.zip"), solved(tmp_path / "a.zip")
    assert result.warnings == ()
    assert np.abs(result.vm_pu - network.node_vm_pu)[network.node_is_solved].max() < 1e-5
    assert flow_mw(result, "line.line_s2s3").real == pytest.approx(source.get_lines()["p1"]["LINE_S2S3"], abs=0.01)


def test_a_dc_link_carries_its_set_point():
    result = solved(shared("faults/files/psse-hvdc-zero/dc.raw"))
    assert abs(flow_mw(result, "line.l-1-2-1").real) < 1.5
    assert "DC1" in result.warnings[0]


def test_psse_holds_reactive_limits_unless_told_not_to():
    path = shared("faults/files/psse-q-limits/q.raw")
    held, free = solved(path), solved(path, q_limits=False)
    assert held.vm_pu[1] == pytest.approx(0.8812, abs=1e-4)  # Open Load Flow's
    assert (held.to_dict()["at_q_limit"], held.warnings) == (["gen.b2-g1"], ())
    assert free.vm_pu[1] == pytest.approx(1)
    assert re.search("gen.b2-g1, with 115.* Mvar against 10 ", free.warnings[0])


SECTIONS = (
    "bus load shunt generator branch transformer area dc vsc table mtdc section zone transfer owner facts switched gne "
    "machine"
)
THREE_BUSES = {
    "bus": "1,'A',230,3,1,1,1,1,0\n2,'B',230,1,1,1,1,1,0\n3,'C',230,2,1,1,1,1,0",
    "load": "2,'1',1,1,1,100,60,0,0,0,0,1,1",
    "generator": "1,'1',0,0,999,-999,1,0,100,0,1,0,0,1,1,100,999,0,1,1",
    "branch": "1,2,'1',0.01,0.1,0,0,0,0,0,0,0,0,1,1,0,1,1\n2,3,'1',0.01,0.1,0,0,0,0,0,0,0,0,1,1,0,1,1",
}


def raw(folder, **sections):
    sections = THREE_BUSES | sections
    body = "".join(f"{sections[name]}\n0\n" if name in sections else "0\n" for name in SECTIONS.split())
    (folder / "case.raw").write_text(f"0,100.0,33,0,0,60.0\n\n\n{body}Q\n")
    return folder / "case.raw"


def test_psse_loads_of_constant_current_and_admittance(tmp_path):
    result = solved(raw(tmp_path, load="2,'1',1,1,1,10,5,20,8,30,-12,1,1"))
    vm_pu, injections = result.vm_pu[1], result.to_dict()["injections"]
    expected = 10 + 5j + (20 + 8j) * vm_pu + (30 + 12j) * vm_pu**2  # an inductive admittance is negative
    assert -complex(injections["p_kw"][1], injections["q_kvar"][1]) / 1000 == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("most_mvar", [999, 30])
def test_remote_voltage_control_against_open_load_flow(tmp_path, most_mvar):
    machine = f"\n3,'1',40,0,{most_mvar},-50,0.99,2,100,0,1,0,0,1,1,100,99,0,1,1"
    path = raw(tmp_path, generator=THREE_BUSES["generator"] + machine)
    source = pypowsybl.network.load(path)
    settings = pypowsybl.loadflow.Parameters(
        distributed_slack=False, provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-9"}
    )
    pypowsybl.loadflow.run_ac(source, settings)
    np.testing.assert_allclose(solved(path).vm_pu, source.get_buses()["v_mag"] / 230, atol=1e-7)
    assert (solved(path).vm_pu[1] == pytest.approx(0.99)) == (most_mvar == 999)


def test_a_machine_on_an_isolated_bus_is_off(tmp_path):
    buses, branch = THREE_BUSES["bus"].replace("'C',230,2", "'C',230,4"), THREE_BUSES["branch"].split("\n")[0]
    machines = THREE_BUSES["generator"] + "\n3,'1',40,0,50,-50,1,0,100,0,1,0,0,1,1,100,99,0,1,1"
    assert solved(raw(tmp_path, bus=buses, branch=branch, generator=machines)).vm_pu[2] == 0


def test_an_induction_machine_is_an_injection(tmp_path):
    ra, xa, xm, r1, x1, slip = 0.01, 0.1, 3.0, 0.02, 0.1, 0.015
    rotor = r1 / slip + 1j * x1
    current = 1 / (ra + 1j * xa + 1j * xm * rotor / (1j * xm + rotor))
    shaft_pu = abs(current * 1j * xm / (1j * xm + rotor)) ** 2 * r1 * (1 - slip) / slip
    circuit = f"{ra},{xa},{xm},{r1},{x1},999,999,0,1,0,1.2,0,0,0,1"
    records = (
        f"3,'1',1,1,2,1,1,1,1,1,20,0,1,{20 * shaft_pu},1,1,1,1,1,{circuit}\n"
        f"3,'2',1,1,2,1,1,1,1,1,20,0\n2,{20 * current.real},1,1,1,1,1,{circuit[:-2]}\n1\n"
        "3,'3',1,1,2,1,1,1,1,1,20,0,2,-5"
    )
    network = rtse.load_network(raw(tmp_path, machine=records))
    drawn = [100 * network.elements[network.element_index[f"machine.b3-m{k}"]].drawn_pu[0] for k in "123"]
    assert drawn[:2] == pytest.approx([20 * current.conjugate()] * 2, abs=1e-3)
    assert drawn[2].real == pytest.approx(-5)
    assert any(re.search("power factor.*machine.b3-m3", own) for own in rtse.LoadFlow(network).solve().warnings)
    assert induction_machine_pu(9, True, [ra, xa, xm, r1, x1, 999, 999, 0], 1) is None  # it would stall


def test_a_switched_shunt_follows_its_telemetered_step(tmp_path):
    def readings(mvar):
        path = raw(tmp_path, switched=f"3,1,0,1,1.05,0.95,0,100,' ',{mvar},1,-25,2,10,2,30")
        network, grid = rtse.load_network(path), open_grid(path)
        points = [*starter_points(network, grid), rtse.Point("Q", "q", "line.l-2-3-1:1", sigma=0.5, unit="Mvar")]
        return network, points, grid.measure(points).values

    network, points, _ = readings(10)
    points.append(rtse.Point("step", "tap", "shunt.b3-swsh1"))
    for step, mvar in ((-1, -25), (0, 0), (3, 50)):
        result = rtse.Estimator(network, points).estimate(np.append(readings(mvar)[2], step))
        assert (result.status, result.bad_data) == ("ok", ())
        assert result.chi2.value < 1e-6
    (stuck,) = rtse.Estimator(network, points).estimate(np.append(readings(50)[2], 1)).bad_data
    assert (stuck.id, stuck.reason, round(stuck.estimated)) == ("step", "wrong_tap", 3)


def test_matpower_holds_reactive_limits_only_with_the_flag(command):
    case = read_case(path := path_of("case118"))
    tables = {"bus": case.bus.values, "gen": np.pad(case.gen.values, ((0, 0), (0, 11)))}
    tables |= {"branch": np.pad(case.branch.values, ((0, 0), (0, 2))), "version": "2", "baseMVA": 100}
    free, held = (json.loads(command("flow", path, "--json", *flag)[1]) for flag in ((), ("--q-limits",)))
    assert any("reactive limit is passed by gen.46" in warning for warning in free["warnings"])
    assert not any("reactive limit" in warning for warning in held["warnings"])
    for _ in range(5):  # each machine beyond a limit becomes a load, until none is
        theirs = runpf(tables, ppoption(VERBOSE=0, OUT_ALL=0))[0]
        q_mvar, most, least = theirs["gen"][:, 2:5].T
        tables["gen"][:, 2] = np.clip(q_mvar, least, most)
        tables["bus"][tables["gen"][(q_mvar > most) | (q_mvar < least), 0].astype(int) - 1, 1] = 1
    np.testing.assert_allclose(held["nodes"]["vm_pu"], theirs["bus"][:, 7], atol=1e-7)
    assert len(held["at_q_limit"]) == 6


def test_matpower_format_1(tmp_path):
    text = re.sub(r"mpc\.version[^\n]*|mpc\.bus_name[^}]*};", "", path_of("case14").read_text())
    text = text.replace("function mpc", "function [baseMVA, bus, gen, branch, areas, gencost]").replace("mpc.", "")
    (tmp_path / "old.m").write_text(f"{text}\nareas = [1 5];\nbus(:, 3) = bus(:, 3) * 1;\n")
    np.testing.assert_array_equal(solved(tmp_path / "old.m").voltage, solved(path_of("case14")).voltage)
    assert rtse.load_network(tmp_path / "old.m").warnings == ()


def test_matpower_tables_that_are_not_read_are_named(tmp_path, command):
    path = copy_with("traps.m", tmp_path, more="mpc.convdc = [1 2 3];\nmpc.gencost = [2 0 0];\nmpc.storage = [];\n")
    assert "these tables are not read: convdc" in json.loads(command("flow", path, "--json")[1])["warnings"]
    assert rtse.load_network(DATA / "traps.m").warnings == ()


@pytest.mark.parametrize("name", [SOLVED[0], SOLVED[3], SOLVED[4]])
def test_the_simulator_takes_these_formats(name):
    network, grid = model(name), open_grid(shared(f"networks/{name}"))
    points, known = starter_points(network, grid), network.node_is_solved
    assert np.abs(np.abs([*grid.voltages().values()]) - network.node_vm_pu)[known].max() < 0.002
    grid.scale_loads(np.random.default_rng(0).uniform(0.97, 1.03, grid.movable))
    tapped = next(e for e in network.elements if e.taps and e.nodes.size == 2)
    grid.set_tap(tapped.name, next(iter(tapped.taps.values())).lowest)
    grid.solve()
    points.append(rtse.Point("tap", "tap", tapped.name))
    result = rtse.Estimator(network, points).estimate(grid.measure(points).values)
    assert (result.status, result.bad_data) == ("ok", ())
    assert np.abs(result.voltage - [*grid.voltages().values()]).max() < 1e-5


def test_the_simulator_takes_a_tie_to_the_next_feeder(tmp_path, command):
    path = shutil.copy(shared("faults/files/tie-to-nowhere/feeder.dss"), tmp_path)
    assert command("simulate", "init", path, tmp_path / "site")[0] == 0
    network, grid = rtse.load_network(path), open_grid(tmp_path / "feeder.dss")
    points = [*rtse.read_snapshot(tmp_path / "site/points.csv").points, rtse.Point("V", "v", "bus.x", "a", unit="pu")]
    for closed in (False, True):
        grid.switch("line.s1", closed)
        grid.solve()
        values = grid.measure(points).values
        result = rtse.Estimator(network, points).estimate(values)
        assert (result.status, result.bad_data) == ("ok", ())
        assert values[-1] == pytest.approx(float(closed), abs=0.01)
