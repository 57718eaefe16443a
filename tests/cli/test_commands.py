"""The one-shot commands, as a user runs them."""

import gzip
import json
import subprocess
import sys

import pytest

import rtse
from tests.networks import DATA, shared
from tests.sites import RTSE, run_rtse


@pytest.fixture
def folder(tmp_path, command):
    assert command("simulate", "init", DATA / "substation.dss", tmp_path)[0] == 0
    assert command("simulate", "snapshot", tmp_path / "site.toml", tmp_path / "s.csv", "--exact")[0] == 0
    return tmp_path


def test_estimate_prints_one_json_object():
    case = shared("cases/hybrid-5bus")
    done = run_rtse("estimate", case / "network.m", case / "measurements.csv", "--fixed-reference", "--json")
    state = json.loads(done.stdout)
    assert (done.returncode, state["schema"], state["status"], state["chi2"]["dof"]) == (0, 1, "ok", 27)
    assert state["nodes"]["name"] == list("12345")
    assert state["nodes"]["vm_pu"][0] == pytest.approx(0.71731, abs=1e-3)


def test_bad_data_is_still_a_result(folder, command):
    text = (folder / "s.csv").read_text()
    (folder / "s.csv").write_text(text + "EXTRA,v,bus.w1,a,7.9,,0.01,,kV,scada\n")
    code, out, _ = command("estimate", DATA / "substation.dss", folder / "s.csv")
    assert code == 0
    assert "Status: bad_data" in out
    assert next(line for line in out.splitlines() if line.startswith("EXTRA")).split()[-2:] == ["residual", "yes"]


def test_no_readings_is_no_result(folder, command):
    code, out, _ = command("estimate", DATA / "substation.dss", folder / "points.csv")
    assert code == 1
    assert "Status: unobservable" in out


def test_bad_input_gets_file_line_cause_and_remedy(folder, command):
    (folder / "s.csv").write_text((folder / "s.csv").read_text().replace(",bus.grid,b", ",bus.grit,b"))
    code, out, err = command("estimate", DATA / "substation.dss", folder / "s.csv")
    assert (code, out) == (2, "")
    assert "s.csv:3: point 'RTU1_bus.grid_VB': the network has no bus 'grit'. Did you mean 'grid'?" in err


def test_check_reports_observability(folder, command):
    code, out, _ = command("check", folder / "site.toml", "--json")
    assert (code, json.loads(out)["observable"], json.loads(out)["dof"]) == (0, True, 37)
    (folder / "points.csv").write_text("id,kind,at,phase,unit\np,p,load.pump:1,,kW\n")
    code, out, _ = command("check", folder / "site.toml")
    assert code == 1
    assert "Unobservable from the readings (31)" in out


def test_the_simulator_writes_a_recording(folder, command):
    assert command("simulate", "run", folder / "site.toml", "--duration", 2, "--output", folder / "r.jsonl.gz")[0] == 0
    lines = [json.loads(line) for line in gzip.decompress((folder / "r.jsonl.gz").read_bytes()).splitlines()]
    sent = {name for line in lines for name in line["payload"]["values"]}
    assert sent == {point.id for point in rtse.read_snapshot(folder / "points.csv").points}
    assert sum(line["topic"] == "rtse/substation/in/pmu/PMU2" for line in lines) == 20


def test_the_simulator_overwrites_nothing(folder, command):
    before = (folder / "points.csv").read_text()
    assert command("simulate", "init", DATA / "traps.m", folder)[0] == 2
    assert (folder / "points.csv").read_text() == before


def test_a_scenario_with_a_mistyped_target(folder, command):
    (folder / "x.toml").write_text('[[event]]\nat_s = 1\naction = "open"\ntarget = "line.reclosr"\n')
    code, _, err = command("simulate", "run", folder / "site.toml", "--scenario", folder / "x.toml")
    assert code == 2
    assert "Did you mean 'line.recloser'" in err


def test_help_loads_no_numerical_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "rtse", "--help"], capture_output=True, text=True, check=True
    )
    assert "estimate" in done.stdout
    assert not {"numba", "scipy", "cvxpy"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_a_name_that_the_locale_cannot_spell(folder, monkeypatch):
    (folder / "site.toml").write_text('name = "Zoë"\n' + (folder / "site.toml").read_text().partition("\n")[2], "utf-8")
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    assert run_rtse("check", folder / "site.toml").stdout.startswith("Site Zo\\xeb:")


def test_a_fault_never_writes_to_the_terminal(folder, command):
    (folder / "s.csv").write_text('id,kind,at,unit\nx,v,"bus.\x1b[2J\nw1",pu\n')
    code, _, error = command("estimate", DATA / "substation.dss", folder / "s.csv")
    assert (code, error.count("\n")) == (2, 1)
    assert "\\x1b[2j\\nw1" in error


@pytest.mark.parametrize("method", ["wls", "lav", "two-stage"])
def test_each_method(folder, command, method):
    code, out, _ = command(
        "estimate", DATA / "substation.dss", folder / "s.csv", "--method", method, "--bound", "der", "--json"
    )
    assert (code, json.loads(out)["status"], json.loads(out)["method"]) == (0, "ok", method)


def test_a_head_meter_alone_with_and_without_pseudo_measurements(folder, command):
    header, *rows = (folder / "s.csv").read_text().splitlines()
    (folder / "s.csv").write_text("\n".join([header, *(row for row in rows if "vsource" in row or "bus.grid" in row)]))
    estimate = "estimate", DATA / "substation.dss", folder / "s.csv"
    code, out, _ = command(*estimate)
    assert (code, "Status: ok" in out, "Pseudo-measurements stand in for" in out) == (0, True, True)
    assert "The fewest extra points" in command(*estimate, "--no-pseudo")[1]
    state = json.loads(command(*estimate, "--no-pseudo", "--observability", "--json")[1])
    unknown = [
        name for name, vm_pu in zip(state["nodes"]["name"], state["nodes"]["vm_pu"], strict=True) if vm_pu is None
    ]
    assert {"w4.1"} < set(state["observability"]["unobservable"]) <= set(unknown)


def test_a_first_run_says_that_it_is_compiling(folder, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(folder / "empty"))
    command = [*RTSE, "estimate", DATA / "substation.dss", folder / "s.csv"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        first = process.stderr.readline()
        process.kill()
    assert "compiling the numerical kernels" in first
