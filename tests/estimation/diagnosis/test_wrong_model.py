"""A field that differs from the model. The studies here are short versions of `make study ARGS=model`."""

import json
from unittest.mock import patch

import numpy as np
import pytest

import rtse
from benchmarks.accuracy.wrong_model import naming, pooling
from benchmarks.accuracy.wrong_model.cases import Run, make_case, sample_runs
from benchmarks.accuracy.wrong_model.meterings import SMART
from benchmarks.accuracy.wrong_model.scores import estimate, score_case
from benchmarks.speed.grids import grid_case
from rtse.estimation.diagnosis.review import Review
from rtse_sim.truth import open_grid
from tests.networks import bench, errors_pu, noisy


@pytest.mark.parametrize(
    ("network", "runs"), [("case118", 40), ("ieee123", 40), pytest.param("european-lv", 65, marks=pytest.mark.long)]
)
def test_the_intervals_are_honest_and_good_meters_are_kept(network, runs):
    figures = pooling.pooled([score_case(make_case(run)) for run in sample_runs(network, runs)])
    assert figures.covered >= 0.9
    assert figures.sigma_over_error <= 3
    assert figures.rejected <= 0.001
    assert (figures.none_far_off, figures.unusable) == (1, 0)


def test_wrong_lines_are_named_where_the_classical_estimator_blames_meters():
    case = make_case(Run("case118", "lines", "scada_pmu", "peak", 1))
    result, classical = estimate(case), estimate(case, trust_model=True)
    assert ("lines", "impedance_spread") in {(error.subject, error.kind) for error in result.model_errors}
    assert not result.bad_data
    assert not classical.model_errors
    assert len(classical.bad_data) > 3


@pytest.mark.parametrize("trial", [naming.gross_error, naming.wrong_tap])
@pytest.mark.parametrize("network", ["case118", pytest.param("european-lv", marks=pytest.mark.long)])
def test_one_gross_error_is_named(network, trial):
    found = [outcome for outcome in map(trial, sample_runs(network, 6, ["none"], tuple(SMART))) if outcome]
    assert sum(outcome.named for outcome in found) >= len(found) - 1 > 3


def test_an_exact_model_costs_no_accuracy():
    cases = [make_case(run) for run in sample_runs("case118", 20, ["none"])]
    pairs_pu = [(score_case(case).rms_error_pu, score_case(case, trust_model=True).rms_error_pu) for case in cases]
    assert pooling.rms_ratio(pairs_pu) <= 1.1


def test_what_was_learnt_is_remembered():
    case = make_case(Run("case118", "long_lines", "scada_pmu", "peak", 1))
    estimator = rtse.Estimator(case.model, case.points)
    results = [estimator.estimate(case.values) for _ in range(4)]
    (longer,) = (error for error in results[-1].model_errors if (error.subject, error.kind) == ("lines", "impedance"))
    assert longer.value == pytest.approx(1.15, abs=3 * longer.sigma)
    assert results[-1].iterations <= 2


def reviews():
    return patch("rtse.estimation.diagnosis.search.Review", side_effect=Review)


def test_a_switching_widens_the_doubt_with_no_new_review_and_only_while_it_lasts():
    case = grid_case("case118", 1)
    estimator = rtse.Estimator(case.network, case.points)
    closed, opened = case.windows[1].values, case.switched[1].values
    with reviews() as made:
        before, first, back, second = (estimator.estimate(values) for values in (closed, opened, closed, opened))
    assert made.call_count == 1
    weakened = np.argmax(first.vm_sigma_pu / before.vm_sigma_pu)
    fresh = rtse.Estimator(case.network, case.points).estimate(opened)
    assert first.vm_sigma_pu[weakened] > 2 * before.vm_sigma_pu[weakened]
    assert first.vm_sigma_pu[weakened] == pytest.approx(fresh.vm_sigma_pu[weakened], rel=0.3)
    assert back.vm_sigma_pu == pytest.approx(before.vm_sigma_pu, rel=0.02)
    assert second.vm_sigma_pu == pytest.approx(first.vm_sigma_pu, rel=0.02)


def test_wrong_lines_follow_drifting_flows_with_no_new_review():
    case = grid_case("case1354pegase", 120, wrong_lines=True)
    estimator = rtse.Estimator(case.network, case.points)
    estimator.estimate(case.windows[0].values)
    with reviews() as made:
        results = [estimator.estimate(window.values) for window in case.windows[1:]]
    assert made.call_count == 0
    assert sum(result.status == "ok" for result in results) >= 115


def test_the_rest_keeps_its_angles_when_the_references_area_goes_silent():
    network, grid, points = bench("case118")
    truth = np.array([grid.voltages()[node] for node in network.node_names])
    points = [point for point in points if point.source == "scada"]
    wires, silent = network.conductors, np.array([network.node_names.index("69")])
    for _ in range(2):
        branches = wires.element[np.isin(wires.node, silent)]
        silent = np.unique(wires.node[np.isin(wires.element, branches) & (wires.node >= 0)])
    places = {f"bus.{network.node_names[node]}" for node in silent} | {network.element_names[k] for k in branches}
    values = grid.measure(points).values
    values[[point.at.partition(":")[0] in places for point in points]] = np.nan
    state = rtse.Estimator(network, points, pseudo=False).estimate(values).to_dict()
    (reference,) = state["references"]
    va_deg = np.array(state["nodes"]["va_deg"], float)
    known = np.isfinite(va_deg)
    expected_deg = np.angle(truth / truth[network.node_names.index(reference)], deg=True)
    assert known.sum() > 60
    assert va_deg[known] == pytest.approx(expected_deg[known], abs=1e-4)
    assert any(f"relative to {reference}" in note for note in state["notes"])


FEEDER = """
new circuit.f basekv=12.47 bus1=head
new line.a bus1=head bus2=a length=1 units=km
new line.b bus1=a bus2=b length=1 units=km
new line.c bus1=b bus2=c length=1 units=km
new load.a bus1=a kv=12.47 kw=500
new load.c bus1=c kv=12.47 kw=500
set voltagebases=[12.47]
calcvoltagebases
"""


def voltmeters(*buses):
    return [rtse.Point(f"{bus}{phase}", "v", f"bus.{bus}", phase, unit="pu") for bus in buses for phase in "abc"]


def test_a_section_that_reads_live_is_not_published_as_dead(tmp_path):
    (tmp_path / "field.dss").write_text(FEEDER)
    (tmp_path / "model.dss").write_text(FEEDER.replace("bus1=a bus2=b", "bus1=x bus2=b") + "setkvbase x kvll=12.47\n")
    network, points = rtse.load_network(tmp_path / "model.dss"), voltmeters("head", "b", "c")
    grid = open_grid(tmp_path / "field.dss")
    result = rtse.Estimator(network, points).estimate(grid.measure(points).values)
    assert result.vm_pu[network.node_names.index("c.1")] == pytest.approx(abs(grid.voltages()["c.1"]), abs=0.003)
    assert [error.kind for error in result.model_errors] == ["no_supply"]
    assert not result.bad_data


def test_an_absurd_state_is_withheld(tmp_path):
    """Nothing checks this export, which is in kW for W. It would take the far end to well above any real voltage."""
    (tmp_path / "long.dss").write_text(FEEDER.replace("length=1 ", "length=60 ").replace("kw=500", "kw=50"))
    network = rtse.load_network(tmp_path / "long.dss")
    points = [*voltmeters("head"), *(rtse.Point(k, k, "load.c", unit=u) for k, u in (("p", "kW"), ("q", "kvar")))]
    result = rtse.Estimator(network, points).estimate([1, 1, 1, -3000, -3000])
    assert result.status == "diverged"
    assert np.isnan(result.vm_pu).all()
    assert "not physical" in result.warnings[-1]


def test_a_voltage_to_neutral():
    network, grid, starter = bench("four-wire.dss")
    customers = ("p1", "a"), ("p1", "b"), ("house", "c")
    to_earth, to_neutral = (
        [rtse.Point(f"{bus} {phase}", "v", f"bus.{bus}", phase + end, 0.2, unit="V") for bus, phase in customers]
        for end in ("", "n")
    )
    points = [*starter, *to_neutral]
    values = grid.measure(points).values
    assert np.abs(grid.measure(to_neutral).values - grid.measure(to_earth).values).max() > 1
    assert errors_pu(network, rtse.Estimator(network, points).estimate(values).voltage, grid).max() < 1e-6
    assert not rtse.Estimator(network, points).estimate(noisy(grid, points, np.random.default_rng(0))).bad_data


def test_options_on_the_command_line(command, tmp_path):
    (tmp_path / "f.dss").write_text(FEEDER)
    rows = "".join(f"{p.id},v,{p.at},{p.phase},1,pu\n" for p in voltmeters("head"))
    (tmp_path / "now.csv").write_text("id,kind,at,phase,value,unit\n" + rows)

    def sigma_pu(*flags):
        code, out, err = command("estimate", tmp_path / "f.dss", tmp_path / "now.csv", "--json", *flags)
        assert code == 0, err
        return json.loads(out)["nodes"]["vm_sigma_pu"][-1]

    assert sigma_pu("--trust-model") == sigma_pu("--set", "trust_model=true") < sigma_pu()
    assert sigma_pu("--set", "load_sigma=5", "--set", "allocation=nominal") > sigma_pu()
    for setting, word in (("load_sigm=1", "load_sigm"), ("confidence=2", "confidence"), ("pseudo", "KEY=VALUE")):
        code, _, err = command("estimate", tmp_path / "f.dss", tmp_path / "now.csv", "--set", setting)
        assert (code, word in err) == (2, True)
