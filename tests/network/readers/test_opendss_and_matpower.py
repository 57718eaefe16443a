"""Reading models: what is read, and what is refused."""

import os
import subprocess
import sys

import numpy as np
import pytest
from matpowercaseframes import CaseFrames

import rtse
from rtse.network.earthing import service_voltages, unearthed_buses
from rtse.network.readers.matpower.tables import read_case
from tests.networks import DATA, copy_with, network_of, path_of


@pytest.mark.parametrize("name", ["traps.m", "case14", "case300", "case1354pegase"])
def test_matpower_tables_equal_another_parsers(name):
    ours, theirs = read_case(path_of(name)), CaseFrames(str(path_of(name)))
    assert ours.base_mva == theirs.baseMVA
    for table in ("bus", "gen", "branch"):
        values = getattr(ours, table).values
        np.testing.assert_array_equal(values, getattr(theirs, table).to_numpy(float)[:, : values.shape[1]])


@pytest.mark.parametrize(
    "edit",
    [
        ("\n", "\r\n"),
        ("  ", ", "),
        (";\n  ", "\n  "),
        ("  0.004  0.02", " ...\n 4e-3 1/50"),
        ("mpc.gen", "%{\nx\n%}\nmpc.gen"),
    ],
    ids=["CRLF", "commas", "no semicolons", "continuation and ratio", "block comment"],
)
def test_matpower_spellings(tmp_path, edit):
    ours, clean = read_case(copy_with("traps.m", tmp_path, edit)), read_case(DATA / "traps.m")
    for table in ("bus", "gen", "branch"):
        np.testing.assert_array_equal(getattr(ours, table).values, getattr(clean, table).values)


@pytest.mark.parametrize(
    ("edits", "more", "line", "message"),
    [
        ([], "mpc.branch(:, 3) = rescaled(mpc.branch(:, 3));\n", 33, "is code"),
        ([("41  500  0.1", "41  501  0.1")], "", 30, "bus 501 is not in the bus table"),
        ([("13  1  4 ", "12  1  4 ")], "", 10, "repeated"),
        ([("0.97  30   1", "0.97  1")], "", 28, "10 columns, not 11"),
        ([("0.97  30", "0.97  thirty")], "", 28, "thirty"),
        ([("baseMVA = 10", "baseMVA = 0")], "", 5, "baseMVA"),
        ([("7   3  0", "7   2  0")], "", None, "no slack bus"),
        ([("mpc.gen", "mpc.machines")], "", None, "mpc.gen is missing"),
    ],
)
def test_a_faulty_matpower_case(tmp_path, edits, more, line, message):
    with pytest.raises(rtse.InputError, match=message) as caught:
        rtse.load_network(copy_with("traps.m", tmp_path, *edits, more=more))
    assert (caught.value.faults[0].file.name, caught.value.faults[0].line) == ("traps.m", line)


def test_a_faulty_opendss_model_gives_its_line(tmp_path):
    with pytest.raises(rtse.InputError, match=r"substation\.dss:12: .*nosuch"):
        rtse.load_network(copy_with("substation.dss", tmp_path, ("bus2=e1 linecode=oh", "bus2=e1 linecode=nosuch")))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.dss", "! nothing\n", "defines no circuit"),
        ("a.txt", "", "not a known kind"),
        ("a.m", "", "mpc.bus is missing"),
        ("absent.dss", None, "cannot be read"),
    ],
)
def test_a_file_that_is_no_model(tmp_path, name, text, message):
    if text is not None:
        (tmp_path / name).write_text(text)
    with pytest.raises(rtse.InputError, match=message):
        rtse.load_network(tmp_path / name)


def test_a_model_cannot_run_a_shell_command(tmp_path):
    with pytest.raises(rtse.InputError, match="DOScmd"):
        rtse.load_network(copy_with("four-wire.dss", tmp_path, more=f"doscmd touch {tmp_path / 'ran'}\n"))
    assert not (tmp_path / "ran").exists()


def test_loading_leaves_the_working_folder_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rtse.load_network(DATA / "windings.dss")
    assert tmp_path.samefile(".")
    assert not list(tmp_path.iterdir())


def test_limits_apply_to_the_voltage_that_a_customer_sees():
    windings, four_wire = network_of("windings.dss"), network_of("four-wire.dss")
    assert np.array(windings.bus_names)[unearthed_buses(windings)].tolist() == ["tertiary", "plant"]
    service, names = service_voltages(four_wire), [*four_wire.node_names, "earth"]
    pairs = {(names[one], names[other]) for one, other in zip(service.one, service.other, strict=True)}
    assert {("house.3", "house.4"), ("mv.1", "earth")} <= pairs


@pytest.mark.parametrize("first", ["rtse.network.readers.opendss.reader", "rtse_sim.truth.opendss"])
def test_a_model_loads_on_a_new_thread_after_the_environment_has_grown(first):
    program = f"""
import os, sys
from concurrent.futures import ThreadPoolExecutor
os.environ["EARLY"] = "1"
import rtse, {first}
os.environ.update((f"LATE{{k}}", "1") for k in range(500))
print(len(ThreadPoolExecutor().submit(rtse.load_network, sys.argv[1]).result().node_names))
"""
    spoiling_freed_memory = os.environ | {"MALLOC_PERTURB_": "65"}
    command = [sys.executable, "-c", program, DATA / "four-wire.dss"]
    done = subprocess.run(command, env=spoiling_freed_memory, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, f"{len(network_of('four-wire.dss').node_names)}\n")
