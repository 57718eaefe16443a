"""A field that differs from its model does so in the ways that it reports."""

import numpy as np
import pytest

from rtse.errors import InputError
from rtse.site import load_site
from rtse.telemetry.points import Point
from rtse_sim.field import Field
from rtse_sim.mismatch import Mismatch, apply_mismatch
from rtse_sim.scenario import Scenario, read_scenario
from rtse_sim.show import DEMO
from rtse_sim.truth import open_grid
from tests.networks import ROOT, network_of, path_of


def changed(name, seed=1, points=(), **mismatch):
    grid = open_grid(path_of(name))
    return grid, apply_mismatch(grid, Mismatch(**mismatch), seed, points)


def read(grid, kind, at, phase="", unit="pu"):
    return grid.measure([Point("x", kind, at, phase, unit=unit)]).values[0]


def series_impedance(grid, line):
    """From OpenDSS's admittance matrix; or in a balanced case from the voltages and currents at the two ends."""
    if line.startswith("branch."):
        (v1, i1), (v2, i2) = ((port.voltage[0], port.current[0]) for port in map(grid.port, (f"{line}:1", f"{line}:2")))
        return (v1 - v2) / (i1 - v1 * (i1 + i2) / (v1 + v2))
    y = np.array(grid.circuit.CktElements(line).Yprim).view(complex)
    width = round(y.size**0.5) // 2
    return -np.linalg.inv(y.reshape(2 * width, -1)[:width, width:])


@pytest.mark.parametrize("name", ["demo", "four-wire.dss", "ieee13", "ieee4-YY", "european-lv", "epri-j1", "case118"])
def test_each_line_is_off_by_what_is_reported(name):
    model, (field, changes) = open_grid(path_of(name)), changed(name, line_error=(0.05, 0.1))
    assert len(changes) == 2 * len(model.line_types()) > 0
    for line, kind, factor in changes:
        part = np.real if kind == "r" else np.imag
        expected = factor * part(series_impedance(model, line))
        assert 0.05 <= abs(factor - 1) <= 0.1
        assert np.allclose(part(series_impedance(field, line)), expected, rtol=1e-6, atol=1e-9)


def test_longer_lines_are_those_of_a_model_with_longer_lines():
    field, changes = changed("demo", line_length_error=0.15)
    longer = open_grid(path_of("demo"))
    for line in longer.circuit.Lines:
        line.Length *= 1 if line.IsSwitch else 1.15
    longer.solve()
    assert {change.value for change in changes} == {1.15}
    assert field.voltages() == pytest.approx(longer.voltages(), abs=1e-8)


@pytest.mark.parametrize("name", ["demo", "case118"])
def test_lines_of_one_type_share_an_error(name):
    grid, changes = changed(name, line_type_error=(0.05, 0.1))
    types = open_grid(path_of(name)).line_types()
    assert len({(types[line], kind, value) for line, kind, value in changes}) == 2 * len(set(types.values()))
    assert len({change.value for change in changes}) == 2 * len(set(types.values())) < len(changes)
    assert grid.voltages() != open_grid(path_of(name)).voltages()


def test_a_wrong_tap_moves_the_voltage_behind_it():
    model = open_grid(path_of("european-lv"))
    field, ((subject, kind, factor),) = changed("european-lv", tap_names=("Transformer.TR1",))
    assert (subject, kind, abs(factor - 1)) == ("transformer.tr1", "tap", pytest.approx(0.025))
    assert read(model, "v", "bus.1", "a") / read(field, "v", "bus.1", "a") == pytest.approx(factor, abs=5e-4)


def test_a_share_of_a_case_s_ratios_is_wrong():
    model, (field, changes) = open_grid(path_of("case118")), changed("case118", tap_share=0.3)
    assert len(changes) == np.ceil(0.3 * len(model.fixed_transformers()))
    for branch, _, factor in changes:
        ratio, true_ratio = (1 + 0.00625 * read(grid, "tap", branch, unit="") for grid in (model, field))
        assert true_ratio == pytest.approx(ratio * factor)
        assert abs(read(field, "q", f"{branch}:1") - read(model, "q", f"{branch}:1")) > 0.01


def test_a_regulator_has_no_off_load_tap():
    assert [change.subject for change in changed("ieee123", tap_share=1)[1]] == ["transformer.xfm1"]
    with pytest.raises(InputError, match="off-load tap"):
        changed("ieee123", tap_names=("transformer.reg1a",))


@pytest.mark.parametrize(
    ("name", "transformer", "rating_kva"), [("european-lv", "transformer.tr1", 800), ("case118", "branch.8", 1e5)]
)
def test_magnetizing_current_is_inside_the_metered_flow(name, transformer, rating_kva):
    def absorbed_kvar(grid):
        return sum(read(grid, "q", f"{transformer}:{end}", unit="kvar").real for end in (1, 2))

    more_kvar = absorbed_kvar(changed(name, magnetizing_percent=2)[0]) - absorbed_kvar(open_grid(path_of(name)))
    assert more_kvar == pytest.approx(0.02 * rating_kva, rel=0.12)


@pytest.mark.parametrize(("name", "bus"), [("ieee123", "150"), ("european-lv", "sourcebus")])
def test_the_supply_has_a_negative_sequence(name, bus):
    grid, _ = changed(name, supply_unbalance=0.02)
    voltages = grid.voltages()
    _, positive, negative = np.abs(np.fft.ifft([voltages[f"{bus}.{number}"] for number in (1, 2, 3)]))
    assert negative / positive == pytest.approx(0.02, rel=0.02)
    assert set(voltages) == set(network_of(name).node_names)
    supplied = read(open_grid(path_of(name)), "p", "vsource.source:1")
    assert read(grid, "p", "vsource.source:1") == pytest.approx(supplied, rel=0.02)


def test_a_balanced_case_has_no_unbalance():
    with pytest.raises(InputError, match="three-phase source"):
        changed("case14", supply_unbalance=0.02)


@pytest.mark.parametrize("name", ["demo", "ieee37", "european-lv", "case118"])
def test_hidden_loads_are_at_empty_buses_and_follow_the_level(name):
    model, (field, changes) = open_grid(path_of(name)), changed(name, hidden_loads=3, hidden_load_size=0.5)
    assert len(changes) == 3
    for level in (1, 0.8):
        field.scale_loads(np.full(model.movable, level))
        field.solve()
        for bus, _, power_kw in changes:
            assert read(model, "p", bus, unit="kW") == pytest.approx(0, abs=1e-3)
            assert read(field, "p", bus, unit="kW") == pytest.approx(-level * power_kw, rel=1e-4)
            assert power_kw == 0.5 * model.median_load_kw() > 0


def test_a_device_s_phasors_share_one_angle_error():
    points = [Point(f"PMU{k // 2}_{k}", "v_phasor", f"bus.{k + 1}", unit="pu") for k in range(6)]
    field, changes = changed("case14", points=points, angle_sigma_deg=0.5)
    turn = field.measure(points).values / open_grid(path_of("case14")).measure(points).values
    assert [change.subject for change in changes] == ["PMU0", "PMU1", "PMU2"]
    assert turn == pytest.approx(np.exp(1j * np.radians(np.repeat([change.value for change in changes], 2))))


def test_meters_are_noisier_than_their_sigmas():
    points = [Point(f"v{k}", "v", "bus.1", sigma=0.01, unit="pu") for k in range(2000)]
    exact = changed("case14", noise_factor=3)[0].measure(points)
    assert exact.sigma == pytest.approx(0.01)
    assert exact.noisy(np.zeros(2000, bool), np.random.default_rng(1)).std() == pytest.approx(0.03, rel=0.05)


def test_one_error_does_not_change_the_draws_of_another():
    alone = changed("demo", hidden_loads=2)[1]
    assert changed("demo", hidden_loads=2, line_error=(0.05, 0.1))[1][-2:] == alone
    assert changed("demo", seed=2, hidden_loads=2)[1] != alone


def test_a_scenario_file_changes_the_field(tmp_path):
    (tmp_path / "scenario.toml").write_text("noise = false\n[mismatch]\nline_length_error = 0.2\n")
    site = load_site(DEMO / "site.toml")
    exact, wrong = Field(site, Scenario(noise=False)), Field(site, read_scenario(tmp_path / "scenario.toml"))
    assert exact.changes == ()
    assert {change.value for change in wrong.changes} == {1.2}
    assert not np.allclose(exact.snapshot(), wrong.snapshot(), rtol=1e-3)
    assert read_scenario(ROOT / "config" / "scenario.toml").mismatch == Mismatch()


def test_a_voltage_to_neutral():
    grid = open_grid(path_of("four-wire.dss"))
    voltages = grid.voltages()
    assert abs(voltages["p2.4"]) > 1e-3
    for at in ("bus.p2", "line.b:2", "generator.pv:1"):
        assert read(grid, "v_phasor", at, "bn") == pytest.approx(voltages["p2.2"] - voltages["p2.4"])


def test_a_load_s_power_factor_can_move():
    grid = open_grid(path_of("four-wire.dss"))
    grid.scale_loads(np.full(grid.movable, 0.5), kvar_factors=np.full(grid.movable, 0.25))
    grid.solve()
    p_kw, q_kvar = read(grid, "p", "load.h2", unit="kW"), read(grid, "q", "load.h2", unit="kvar")
    assert (p_kw, q_kvar) == pytest.approx((2.5, 1.25 * np.tan(np.arccos(0.95))), rel=1e-4)


def test_with_no_neutral_it_is_to_earth():
    grid = open_grid(path_of("ieee13"))
    assert read(grid, "v", "bus.671", "cn") == read(grid, "v", "bus.671", "c")


def test_the_field_goes_on_after_a_regulator_hunts():
    grid = open_grid(path_of("demo"))
    for control in grid.circuit.RegControls:
        control.ForwardBand = 0.01
    for level in (0.5, 1.0):
        grid.scale_loads(np.full(grid.movable, level))
        grid.solve()
    assert read(grid, "v", "bus.reg", "a") == pytest.approx(123 / 120, abs=0.01)
