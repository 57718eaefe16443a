"""Harmonic load flow against the published case and OpenDSS's harmonics mode."""

import json

import numpy as np
import pytest

import rtse
from benchmarks.accuracy import harmonic_intervals
from rtse.quality.harmonics import indices
from rtse.quality.harmonics.analysis import Analysis
from rtse.quality.harmonics.study import Study, StudySettings, read_study
from rtse_sim.truth import open_grid
from tests.harmonic_lv import NUMBERS, rows, written
from tests.networks import DATA, ROOT, network_of, path_of

CASES = [(f"E{k}", "coupled") for k in (3, 4, 5, 9, 10, 11, 12, 13, 14, 21, 22, 23)] + [
    (f"E{k}", "decoupled") for k in (5, 21, 23)
]
POWERS = {
    "p_w": "p_kw",
    "s_va": "s_kva",
    "q_budeanu_var": "q_budeanu_kvar",
    "q_fryze_var": "q_fryze_kvar",
    "d_budeanu_va": "d_budeanu_kva",
}


@pytest.mark.parametrize(("scenario", "model"), CASES)
def test_the_low_voltage_case(scenario, model, tmp_path, command):
    report = json.loads(command("harmonics", *written(scenario, tmp_path), "--model", model, "--json")[1])
    voltages, currents = report["voltages"], report["currents"]
    expected = [row for row in rows("expected") if (row["scenario"], row["model"]) == (scenario, model)]
    assert len(expected) > 10
    for row in expected:
        place, wire = row["location"].lower(), row["conductor"]
        if row["kind"] == "V":
            table, k, unit, sign = voltages, voltages["name"].index(f"{place}.{NUMBERS[wire]}"), "v", 1
        else:  # terminal 1 is the far end, where the current comes out
            table, k, unit, sign = currents, currents["element"].index(f"reactor.{place}-{wire.lower()}"), "a", -1
        phasors = sign * np.array(table[f"spectrum_{unit}"][k]) * np.exp(1j * np.radians(table["angle_deg"][k]))
        np.testing.assert_allclose(
            phasors, [complex(float(row[f"h{h}_re"]), float(row[f"h{h}_im"])) for h in "1357"], atol=1e-5, rtol=0
        )
        assert table[f"rms_{unit}"][k] == pytest.approx(float(row["rms"]), abs=1e-5)
        assert table["thd_percent"][k] == (pytest.approx(float(row["thd_pct"]), abs=1e-3) if row["thd_pct"] else None)
        for theirs, ours in POWERS.items():
            if row[theirs]:
                assert 1000 * table[ours][k] * (sign if theirs in ("p_w", "q_budeanu_var") else 1) == pytest.approx(
                    float(row[theirs]), abs=0.01
                )
        if row["u2_pct"]:
            assert report["unbalance_percent"][place] == pytest.approx(float(row["u2_pct"]), abs=1e-5)


def test_the_published_peak_current(tmp_path):
    model, study = written("E21", tmp_path)
    analysis = Analysis(rtse.load_network(model), read_study(study))
    network = rtse.load_network(model)
    current_pu = analysis.phasors.current[:, network.conductors.first[network.element_index["reactor.tp4-talu4-a"]]]
    assert np.abs(indices.waveforms(analysis.orders, current_pu)).max() * 1e6 / 127 == pytest.approx(10.7, rel=0.01)


def against_opendss(network, analysis, grid):
    """The furthest that a service voltage's THD is from it, in points; and their mean."""
    truth = [grid.voltages(), *(grid.voltages() for _ in grid.at_orders(analysis.orders[1:].tolist()))]
    phasors = np.array([[voltages.get(name, 0) for name in network.node_names] for voltages in truth])
    theirs, ours = (
        indices.thd_percent(analysis.services.of(v))[~analysis.services.is_neutral]
        for v in (phasors, analysis.phasors.voltage)
    )
    return np.nanmax(np.abs(ours - theirs)), np.nanmean(theirs)


@pytest.mark.parametrize("name", ["ieee13", "ieee37", "ieee123", "demo"])
def test_the_model_s_own_spectra(name):
    network = network_of(name)
    apart, mean = against_opendss(
        network, Analysis(network, Study(StudySettings(own_spectra=True))), open_grid(path_of(name))
    )
    assert apart < 1e-3 < 0.2 < mean


def test_drives_on_ieee_13(tmp_path):
    spectrum = [(1, 100.0, -20.0), (5, 35.0, 140.0), (7, 12.0, 65.0), (11, 7.0, -100.0)]
    (tmp_path / "a.toml").write_text(
        "".join(f"[[device]]\nat = 'load.{at}'\nspectrum = {json.dumps(spectrum)}\n" for at in ("671", "634?"))
    )
    network, grid = network_of("ieee13"), open_grid(path_of("ieee13"))
    for name in (name for name in network.element_index if name.startswith("load.")):
        grid.set_spectrum(name, spectrum if name[5:8] in ("671", "634") else [])
    apart, mean = against_opendss(network, Analysis(network, read_study(tmp_path / "a.toml")), grid)
    assert apart < 1e-3 < 2 < mean


def test_a_balanced_case_against_a_divider_worked_by_hand(tmp_path):
    (tmp_path / "a.m").write_text(
        "mpc.baseMVA = 100;\nmpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 .9; 2 1 50 20 0 10 1 1 0 110 1 1.1 .9];\n"
        "mpc.gen = [1 0 0 99 -99 1 100 1 99 0];\nmpc.branch = [1 2 .02 .1 0 0 0 0 0 0 1];"
    )
    (tmp_path / "a.toml").write_text("supply = [{order = 5, percent = [2]}]")
    network = rtse.load_network(tmp_path / "a.m")
    voltage = Analysis(network, read_study(tmp_path / "a.toml")).phasors.voltage
    np.testing.assert_allclose(voltage[0], rtse.LoadFlow(network).solve().voltage, atol=1e-9)
    assert voltage[1, 0] / voltage[1, 1] == pytest.approx(1 + (0.02 + 0.5j) * (0.5 - 0.04j + 0.5j))


@pytest.mark.parametrize("name", harmonic_intervals.CASES)
def test_intervals_enclose_samples_and_are_not_much_wider(name):
    _, enclosed, widths = harmonic_intervals.against_samples(name, 150)
    assert enclosed == 150
    assert 1 < min(widths) <= max(widths) < 2.5


def test_the_models_compare_as_the_expected_results_do(tmp_path, command):
    files = written("E21", tmp_path, "[ranges]\nsupply = [0.95, 1.05]")
    report = json.loads(command("harmonics", *files, "--compare", "--intervals", "--json")[1])
    expected = [row for row in rows("expected") if (row["scenario"], row["kind"]) == ("E21", "V") and row["thd_pct"]]
    coupled, decoupled = (
        {(r["location"], r["conductor"]): float(r["thd_pct"]) for r in expected if r["model"] == m}
        for m in ("coupled", "decoupled")
    )
    error = np.array([decoupled[key] - coupled[key] for key in coupled] + [0] * 3)  # the source's three are alike
    (found,) = [
        row for row in report["comparison"] if (row["model"], row["quantity"]) == ("decoupled", "voltage THD, %")
    ]
    assert [found["rmse"], found["mae"]] == pytest.approx([np.sqrt(np.mean(error**2)), np.abs(error).mean()], rel=0.02)
    assert report["intervals"]["voltages"]["rms_v"][0] == pytest.approx([120.75, 133.44], abs=0.05)
    code, out, _ = command("harmonics", *files, "--compare", "--intervals", "--branches", "--plot", tmp_path / "a.svg")
    assert (code, "current-source" in out, "<svg" in (tmp_path / "a.svg").read_text()) == (0, True, True)


def test_ieee_519_limits(tmp_path, command):
    text = "supply = [{order = 5, percent = [4]}, {order = 7, percent = [1.6]}]\nown_spectra = true\n"
    (tmp_path / "a.toml").write_text(text + "pcc = [{at = 'line.breaker:1', demand_a = 20, short_circuit_a = 300}]")
    found = json.loads(command("harmonics", path_of("demo"), tmp_path / "a.toml", "--json")[1])["ieee519"]
    limits = {(excess["at"].partition(".")[0], excess["index"]): excess["limit_percent"] for excess in found}
    assert (limits["t7", "voltage order 5"], limits["line", "current order 5"], limits["line", "current TDD"]) == (
        3,
        4,
        5,
    )
    assert ("grid", "voltage order 7") not in limits  # 69 kV is still in the band of 3%
    assert all(excess["percent"] > excess["limit_percent"] for excess in found)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "nothing here makes harmonics"),
        ("supply = [{order = 5}]", "either volts or percent"),
        ("supply = [{order = 5, percent = [1, 2]}]", "has 3 phases"),
        ("supply = [{order = 51, percent = [1]}]", "order = 51 is not allowed"),
        ("device = [{at = 'load.pmp', spectrum = [[5, 1, 0]]}]", "Did you mean 'load.pump'"),
        ("models = 'm.csv'\ndevice = [{at = 'bus.w1', model = 'lamb'}]", "Did you mean 'lamp'"),
        ("models = 'm.csv'\ndevice = [{at = 'bus.w11', model = 'lamp'}]", "a.toml: the study's 'bus.w11'"),
        ("models = 'bad.csv'", "bad.csv:2: iref_im 'x' is not a number"),
        ("own_spectra = true\nranges.supply = [1.1, 0.9]", "runs backwards"),
        ("own_spectra = true\npcc = [{at = 'bus.w1', demand_a = 1, short_circuit_a = 1}]", "one end of a branch"),
        ("own_spectra = true", "has 0 ranges"),
    ],
)
def test_a_faulty_study(text, message, tmp_path, command):
    (tmp_path / "a.toml").write_text(text)
    (tmp_path / "m.csv").write_text("model,h,iref_re,iref_im\nlamp,3,1,0")
    (tmp_path / "bad.csv").write_text("model,h,iref_re,iref_im\nlamp,3,1,x")
    code, out, error = command("harmonics", DATA / "substation.dss", tmp_path / "a.toml", "--intervals")
    assert (code, out) == (2, "")
    assert message in error


def test_the_examples(command):
    report = json.loads(command("harmonics", path_of("demo"), ROOT / "config/study.toml", "--intervals", "--json")[1])
    (low, high), nominal = (
        np.transpose(report["intervals"]["voltages"]["thd_percent"]),
        report["voltages"]["thd_percent"],
    )
    assert ((low < nominal) & (nominal < high)).all()
    assert report["devices"]["spectrum_a"][0][0] == pytest.approx(20 * 1000 / 277, rel=0.1)
    units = json.loads(command("flow", path_of("demo"), "--der", ROOT / "config/der.toml", "--json")[1])["der"]
    assert [unit["mode"] for unit in units] == ["volt-var", "volt-var, volt-watt", "constant-pf"]
