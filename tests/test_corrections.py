"""A corrections table is read, applied, and refused where it no longer fits."""

import json
import math

import numpy as np
import pytest

import rtse
from rtse.corrections import corrected_points, load_corrected, read_corrections, write_corrections
from rtse.network.corrections import Correction, corrected_network
from rtse.site import load_site
from rtse_sim.mismatch import Mismatch, apply_mismatch
from rtse_sim.show import DEMO
from rtse_sim.truth import open_grid
from tests.networks import errors_pu, network_of, path_of
from tests.sites import T0, demo_site

FEEDER = DEMO / "feeder.dss"


def table(folder, *rows, header="subject,kind,phase,value,model"):
    (folder / "corrections.csv").write_text("\n".join([header, *rows, ""]))
    return folder / "corrections.csv"


def flow_error_pu(network, grid):
    taps = {at: grid.position(rtse.Point("tap", "tap", at)) for at in grid.regulated}
    return errors_pu(network, rtse.LoadFlow(network, controls=False).solve(taps=taps).voltage, grid).max()


def as_corrections(changes):
    for change in changes:
        if change.kind == "fuse":
            yield Correction(change.subject, "shunt", 0.0, phase=change.value)
        else:
            yield Correction(change.subject, change.kind, change.value)


@pytest.mark.parametrize(
    ("name", "mismatch", "tolerance_pu"),
    [
        ("demo", Mismatch(line_error=(0.2, 0.4)), 1e-6),
        ("demo", Mismatch(tap_share=1.0), 1e-6),
        ("demo", Mismatch(wrong_phase_share=0.3), 1e-6),
        ("demo", Mismatch(blown_fuses=("capacitor.cap",)), 1e-6),
        ("demo", Mismatch(magnetizing_percent=5.0), 4e-3),  # OpenDSS puts it all on one winding
        ("case14", Mismatch(line_error=(0.2, 0.4), tap_share=1.0), 1e-8),
    ],
)
def test_a_corrected_model_has_the_load_flow_of_the_field(name, mismatch, tolerance_pu):
    grid, network = open_grid(path_of(name)), network_of(name)
    corrections = list(as_corrections(apply_mismatch(grid, mismatch, 3)))
    before, after = flow_error_pu(network, grid), flow_error_pu(corrected_network(network, corrections), grid)
    assert after < tolerance_pu < before / 2


def edited_feeder(folder, *edits):
    (folder / "edited.dss").write_text("\n".join([f'redirect "{FEEDER}"', *edits, ""]))
    return folder / "edited.dss"


def test_loads_and_transformers_are_corrected_as_opendss_would_have_them(tmp_path):
    edits = "edit transformer.works xhl=6.6 %loadloss=1.5", "new load.more phases=1 bus1=t3.2 kv=7.2 kw=80 kvar=26.4"
    rows = "transformer.works,x,,1.2", "transformer.works,r,,1.5", "bus.t3,missing_load,b,80"
    network, grid = load_corrected(FEEDER, table(tmp_path, *rows)), open_grid(edited_feeder(tmp_path, *edits))
    assert flow_error_pu(network, grid) < 2e-6


def test_harmonics_and_the_load_flow_take_the_flag(command, tmp_path):
    edited, corrections = (
        edited_feeder(tmp_path, "edit transformer.substation xhl=14"),
        table(tmp_path, "transformer.substation,x,,2"),
    )
    for name, part, column in (("flow", "nodes", "vm_pu"), ("harmonics", "voltages", "thd_percent")):
        given, corrected, true = (
            np.array(json.loads(command(name, *arguments, "--json")[1])[part][column], float)
            for arguments in ([FEEDER], [FEEDER, "--corrections", corrections], [edited])
        )
        assert np.nanmax(np.abs(corrected - true)) < 0.01 * np.nanmax(np.abs(given - true))


def test_a_snapshot_is_corrected_for_the_estimator(command, tmp_path):
    command("simulate", "snapshot", DEMO / "site.toml", tmp_path / "now.csv", "--exact")
    lines, name = (tmp_path / "now.csv").read_text().splitlines(), "RTU1_line.t4-t5_PA"
    cells = next(line for line in lines if line.startswith(f"{name},")).split(",")
    wrong = ",".join([*cells[:4], f"{-float(cells[4]) / 1000}", *cells[5:]])
    (tmp_path / "now.csv").write_text("\n".join(wrong if line.startswith(f"{name},") else line for line in lines))
    corrections = table(tmp_path, f"{name},gain,,-1000", "SOMEWHERE_ELSE,gain,,2")
    given, corrected = (
        json.loads(command("estimate", FEEDER, tmp_path / "now.csv", "--json", *more)[1])
        for more in ((), ("--corrections", corrections))
    )
    assert [bad["id"] for bad in given["bad_data"]] == [name]
    assert corrected["status"] == "ok"
    assert corrected["chi2"]["value"] < 1e-3


def test_nothing_is_applied_unasked(tmp_path):
    table(tmp_path, "line.t4-t5,x,,2")
    assert load_site(demo_site(tmp_path, 1, 0)).network.corrections == ()
    site_file = demo_site(tmp_path, 1, 0, "corrections = 'corrections.csv'")
    assert [own.value for own in load_site(site_file).network.corrections] == [2]
    (tmp_path / "other").mkdir()
    assert [
        own.value
        for own in load_site(site_file, None, table(tmp_path / "other", "line.t4-t5,x,,3")).network.corrections
    ] == [3]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("line.t4-t55,x,,1.1", "line.t4-t55: the model has no such element. Did you mean 'line.t4-t5'"),
        ("line.t4-t5,tap,,1.1", "nothing of that kind"),
        ("line.t4-t5:3,x,,1.1", "no terminal 3"),
        ("line.t4-t5,x,,1.1,0.5", "it was found when the value was 0.5"),
        ("line.t4-t5,x,,-1", "'-1' is not possible"),
        ("line.t4-t5,x,,", "not possible"),
        ("line.t4-t5,x,,1.1 pu", "cannot be read"),
        ("line.t4-t5,reactance,,1.1", "no such kind"),
        ("line.t4-t5,phase,,b", "cannot be connected"),
        ("transformer.house,phase,,a", "cannot be connected"),
        ("capacitor.cap,shunt,4,0", "no unit of its own"),
        ("bus.nowhere,missing_load,a,5", "no such bus"),
        ("GONE,gain,,1.05", "GONE: the points table has no such point"),
        ("RTU1_line.t4-t5_PA,angle,,5", "nothing of that kind"),
        ("RTU1_line.t4-t5_PA,gain,,1000,1000", "and that is now 1"),
        ("line.t4-t5,x,,1.1\nLine.T4-T5,X,,1.2", "line 2 corrects the same thing"),
    ],
)
def test_a_correction_that_does_not_fit_is_refused_by_name(command, tmp_path, row, words):
    code, _, errors = command("check", DEMO / "site.toml", "--corrections", table(tmp_path, row))
    assert code == 2
    assert words in errors
    assert "corrections.csv:" in errors


def test_the_table_is_read_as_it_was_written_and_holds_no_formula(tmp_path):
    corrections = (
        Correction("=SUM(A1)", "gain", -1000.0, 2.0, model=1.0, evidence="=1+1"),
        Correction("load.a", "load", 1.25, 0.1, model=0.004, hourly=(0.5, 1.5) * 12),
        Correction("capacitor.c", "shunt", 0.0, 0.02, 3, 0.1),
        Correction("line.l", "phase", 2.0, 0.0, model=1.0),
    )
    write_corrections(tmp_path / "c.csv", corrections)
    assert read_corrections(tmp_path / "c.csv") == corrections
    assert ",=" not in (text := (tmp_path / "c.csv").read_text())
    assert "\n=" not in text


def test_a_meter_on_a_moved_element_moves_with_it():
    network, grid = network_of("demo"), open_grid(FEEDER)
    moved = next(own for own in grid.single_phase_connections()[0] if own.element.startswith("line."))
    old = "abc"[network.node_number[network.elements[network.element_index[moved.element]].nodes[0, 0]] - 1]
    points = [rtse.Point(f"end{end}", "p", f"{moved.element}:{end}", old, unit="kW") for end in (1, 2)]
    corrected = corrected_points(network, points, [Correction(moved.element, "phase", moved.other_phases[0])])
    assert [point.phase for point in corrected] == ["abc"[moved.other_phases[0] - 1], old]


def test_a_daily_shape_moves_a_load_by_the_hour():
    network, grid = network_of("demo"), open_grid(FEEDER)
    name = "load.house-1"
    points = [
        rtse.Point(f"{kind}{phase}", kind, "transformer.substation:2", phase, unit=unit)
        for phase in "abc"
        for kind, unit in (("v", "pu"), ("p", "kW"), ("q", "kvar"))
    ]
    shaped = corrected_network(network, [Correction(name, "load", 1.0, hourly=(0.5,) * 12 + (1.5,) * 12)])
    estimator, values, midnight = rtse.Estimator(shaped, points), grid.measure(points).values, T0 - T0 % 86400

    def power_kw(t):
        found = estimator.estimate(values, t=t).to_dict()["injections"]
        return found["p_kw"][found["node"].index("house.1")]

    morning, evening = power_kw(midnight + 3 * 3600), power_kw(midnight + 20 * 3600)
    assert math.isclose(evening / morning, 3, rel_tol=0.15)
    assert math.isclose(power_kw(None), (morning + evening) / 2, rel_tol=0.05)
