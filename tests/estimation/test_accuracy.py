"""Estimates against published optima and independent load flows."""

import csv

import numpy as np
import pytest

import rtse
from rtse.telemetry.points import PHASORS
from tests.networks import FILES, OURS, bench, case_snapshot, errors_pu, noisy, shared


@pytest.mark.parametrize(
    ("case", "method", "chi2", "dof"),
    [
        ("hybrid-5bus", "scada_only", 0.623655, 9),
        ("hybrid-5bus", "hybrid", 5.845150, 27),
        ("hybrid-49bus", "scada_only", 55.006137, 63),
        ("hybrid-49bus", "hybrid", 159.343678, 167),
    ],
)
def test_reference_optimum(case, method, chi2, dof):
    hybrid = method == "hybrid"
    network, points, values = case_snapshot(case, ("scada", "pmu") if hybrid else ("scada",))
    result = rtse.Estimator(network, points, fixed_reference=True, zero_injection=hybrid).estimate(values)
    with shared(f"cases/{case}/expected.csv").open() as file:
        rows = {row["bus"]: row for row in csv.DictReader(file) if row["method"] == method}
    expected = [float(rows[n]["vm_pu"]) * np.exp(1j * np.radians(float(rows[n]["va_deg"]))) for n in result.node_names]
    np.testing.assert_allclose(result.voltage, expected, atol=1e-8, rtol=0)
    assert (result.status, result.chi2.dof) == ("ok", dof)
    assert result.chi2.value == pytest.approx(chi2, abs=2e-6)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name == "case9241pegase")) for name in (*FILES, *OURS)]
)
def test_cold_start_finds_the_truth_and_noise_fits_chi_square(name):
    network, grid, points = bench(name)
    exact, estimator = grid.measure(points), rtse.Estimator(network, points)
    result = estimator.estimate(exact.values)
    assert result.status == "ok"
    assert errors_pu(network, result.voltage, grid).max() < 1e-6

    rng, is_phasor = np.random.default_rng(1), np.array([point.kind in PHASORS for point in points])
    runs = [estimator.estimate(exact.noisy(is_phasor, rng)).chi2 for _ in range(2 + 5000 // result.chi2.dof)]
    assert 0.92 < np.mean([chi2.value / chi2.dof for chi2 in runs]) < 1.08


@pytest.mark.parametrize("name", ["demo", "four-wire.dss", "traps.m", "ieee37", "case118"])
def test_a_warm_estimate_equals_a_cold_one(name):
    network, grid, points = bench(name)
    warm, rng = rtse.Estimator(network, points, trust_model=True), np.random.default_rng(2)
    for _ in range(6):
        grid.scale_loads(1 + 0.03 * rng.normal(size=grid.movable))
        grid.solve()
        values = noisy(grid, points, rng)
        result, cold = warm.estimate(values), rtse.Estimator(network, points, trust_model=True).estimate(values)
        np.testing.assert_allclose(result.voltage, cold.voltage, atol=2e-7, rtol=0)
        np.testing.assert_allclose(result.vm_sigma_pu, cold.vm_sigma_pu, rtol=0.1)
        assert result.chi2.value == pytest.approx(cold.chi2.value, abs=1e-3)


@pytest.mark.long
def test_a_large_and_fully_metered_grid_is_observable():
    # Its decoupled factor holds entries whose squares underflow.
    from benchmarks.speed.grids import meters

    network, grid, _ = bench("case9241pegase")
    points = meters(network)
    result = rtse.Estimator(network, points).estimate(grid.measure(points).values)
    assert errors_pu(network, result.voltage, grid).max() < 1e-7


@pytest.mark.parametrize("name", ["substation.dss", "windings.dss", "traps.m"])
def test_flows_injections_and_losses_equal_the_load_flow(name):
    network, grid, points = bench(name)
    state = rtse.Estimator(network, points).estimate(grid.measure(points).values).to_dict()
    flows, injections = state["flows"], state["injections"]

    def true(kind, unit, at, node):
        phase = "" if network.balanced else node.rpartition(".")[2]
        return grid.measure([rtse.Point("x", kind, at, phase, unit=unit)]).values.real[0]

    for k, node in enumerate(flows["node"]):
        at = f"{flows['element'][k]}:{flows['terminal'][k]}"
        for column, kind, unit in (("p_kw", "p", "kW"), ("q_kvar", "q", "kvar"), ("i_a", "i", "A")):
            assert flows[column][k] == pytest.approx(true(kind, unit, at, node), abs=0.01), (at, column)
    for node, p_kw in zip(injections["node"], injections["p_kw"], strict=True):
        bus = node if network.balanced else node.rpartition(".")[0]
        assert p_kw == pytest.approx(true("p", "kW", f"bus.{bus}", node), abs=0.01)
    shunt_kw = sum(p for element, p in zip(flows["element"], flows["p_kw"], strict=True) if "shunt." in element)
    assert state["losses"]["p_kw"] == pytest.approx(sum(injections["p_kw"]) - shunt_kw, abs=0.01)
    if not network.balanced:
        assert state["losses"]["p_kw"] == pytest.approx(grid.circuit.Losses[0] / 1000, abs=0.01)
