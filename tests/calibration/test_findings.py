"""What a calibration finds in a field that differs from its model. The field is OpenDSS's or PYPOWER's."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import rtse
from benchmarks.accuracy.calibration.fields import DAY, WrongField, calibrated
from benchmarks.accuracy.calibration.tables import (
    WRONG_FEEDER,
    impedance_errors,
    phases_put_right,
    recorded,
    true_corrections,
)
from benchmarks.accuracy.wrong_model import meterings
from rtse.calibration.findings import named_gain
from rtse.calibration.trial import Trial
from rtse.calibration.validation import held_out_meters
from rtse.estimation.options import Options
from rtse.site import load_site
from rtse_sim.mismatch import Mismatch
from rtse_sim.show import DEMO
from tests.networks import network_of


@cache
def demo(mismatch=Mismatch(), windows=DAY):  # noqa: B008
    points = [point for point in load_site(DEMO / "site.toml").points if point.order == 1]
    field = WrongField("demo", mismatch, points, 2)
    return field, field.run(windows)


def by_subject(found):
    assert found.status == "ok", found.notes
    return {(own.subject, own.kind): own for own in found.corrections}


def test_a_grids_lines_are_learnt_with_honest_sigmas():
    points = meterings.grid_meters(network_of("case14"))
    field = WrongField("case14", Mismatch(line_error=(0.05, 0.1)), points, 1)
    found = calibrated(field.network, field.run(DAY))
    before, after, covered = impedance_errors(found, field.changes, "x")
    assert after < before / 2
    assert covered >= 0.85
    assert all(figure.after < figure.before for figure in found.validation.figures if "other" in figure.name)


def test_an_exact_model_and_good_meters_get_no_corrections():
    field, telemetry = demo()
    assert by_subject(calibrated(field.network, telemetry)) == {}


def test_each_mistake_of_a_meter_is_named_as_such():
    field, telemetry = demo()
    powers = [point.id for point in field.points if point.kind == "p" and point.at.startswith("line.t")]
    pmu = next(point.id for point in field.points if point.kind == "i_phasor")
    at = {name: powers[k] for name, k in (("high", 0), ("reversed", 1), ("unit", 2), ("other unit", 3))}
    swapped = ["RTU2_line.n0-n1_PA", "RTU2_line.n0-n1_PC"]
    factors = {at["high"]: 1.05, at["reversed"]: -1, at["unit"]: 1e-3, at["other unit"]: 1e3, pmu: np.exp(0.1j)}
    wrong = telemetry.misread(factors, [swapped])
    found = by_subject(calibrated(field.network, wrong))
    assert found.pop((at["high"], "gain")).value == pytest.approx(1 / 1.05, abs=0.015)
    assert (found[at["reversed"], "gain"].value, found[at["unit"], "gain"].value) == (-1, 1000)
    assert "reversed" in found.pop((at["reversed"], "gain")).evidence
    assert "in MW, not kW" in found.pop((at["unit"], "gain")).evidence
    assert "in W, not kW" in found.pop((at["other unit"], "gain")).evidence
    assert found.pop((pmu, "angle")).value == pytest.approx(-np.degrees(0.1), abs=0.5)
    assert [found.pop((name, "meter_phase")).value for name in swapped] == [3, 1]
    assert found == {}


@pytest.mark.long
def test_a_meter_that_the_check_holds_out_is_corrected_too():
    field = WrongField("case14", Mismatch(), meterings.grid_meters(network_of("case14")), 1)
    meters = Trial(field.network, field.points, Options()).meters
    name = next(p.id for k in meters.scales.point[held_out_meters(meters)] if (p := field.points[k]).kind == "p")
    found = by_subject(calibrated(field.network, field.run(DAY).misread({name: 1e6})))
    assert {key: own.value for key, own in found.items()} == {(name, "gain"): pytest.approx(1e-6)}


def test_a_noisy_meter_and_an_offset_are_found_and_spikes_and_gaps_are_no_findings():
    field, telemetry = demo()
    rng, values = np.random.default_rng(1), telemetry.values.copy()
    noisy = [k for k, point in enumerate(field.points) if point.kind == "v"][4]
    shifted = next(k for k, point in enumerate(field.points) if point.kind == "p" and point.at.startswith("line.t"))
    values[:, noisy] += 3 * field.grid.measure(field.points).sigma[noisy] * rng.normal(size=DAY)
    values[:, shifted] += 60
    analogue = np.array([point.kind in ("p", "q", "v") for point in field.points])
    values[(rng.random(values.shape) < 0.02) & analogue] = np.nan
    values[(rng.random(values.shape) < 0.001) & analogue] *= 30
    found = by_subject(calibrated(field.network, replace(telemetry, values=values)))
    assert found.pop((field.points[noisy].id, "noise")).value == pytest.approx(np.sqrt(10), rel=0.25)
    assert found.pop((field.points[shifted].id, "offset")).value == pytest.approx(-60, abs=15)
    assert found == {}


def test_a_tap_a_blown_fuse_and_a_missing_load_are_found():
    mismatch = Mismatch(
        tap_names=("transformer.solar",), blown_fuses=("capacitor.cap",), hidden_loads=1, hidden_load_size=2
    )
    field, telemetry = demo(mismatch)
    true = {change.kind: change for change in field.changes}
    found = {own.kind: own for own in calibrated(field.network, telemetry).corrections}
    assert found.keys() == {"tap", "shunt", "missing_load"}
    assert (found["tap"].subject, found["tap"].value) == (
        "transformer.solar",
        pytest.approx(true["tap"].value, abs=0.008),
    )
    assert (found["shunt"].subject, found["shunt"].phase, found["shunt"].value) == ("capacitor.cap", 3, 0)
    assert found["missing_load"].value == pytest.approx(true["load"].value, rel=0.15)
    assert found["missing_load"].subject == true["load"].subject or found["missing_load"].alternatives


@pytest.mark.long
def test_what_cannot_be_told_apart_is_said_with_the_meter_that_would_settle_it():
    field, telemetry = demo(Mismatch(tap_names=("transformer.house",)))
    behind = [k for k, p in enumerate(field.points) if p.kind.startswith("v") and p.at in ("bus.house", "load.house")]
    others = [k for k in range(len(field.points)) if k not in behind]
    blind = calibrated(field.network, telemetry.part(points=others))
    assert blind.corrections == []
    assert "transformer.house" in next(own.subjects for own in blind.unseen if own.kind == "tap")

    field = WrongField(
        "demo",
        Mismatch(tap_names=("transformer.house",)),
        [*telemetry.part(points=others).points, rtse.Point("LONE", "v", "bus.house", "a", 0.002, unit="pu")],
        2,
    )
    (tap,) = calibrated(field.network, field.run(DAY)).corrections
    assert (tap.subject, tap.kind) == ("transformer.house", "tap")
    assert "gain of LONE" in tap.alternatives
    assert tap.settled_by.startswith("a voltmeter at bus.house")


def test_customers_are_put_on_their_phases_from_kilowatts_and_volts():
    field, telemetry = recorded("european-lv", Mismatch(line_error=(0.05, 0.1), wrong_phase_share=0.07), DAY)
    phases = phases_put_right(field, field.points, calibrated(field.network, telemetry))
    assert (phases.wrong, phases.put_right, phases.others_moved) == (4, 4, 0)


@pytest.mark.parametrize("seed", [2, pytest.param(5, marks=pytest.mark.long)])
def test_loads_and_laterals_are_put_on_their_phases_from_the_flows(seed):
    """Two of them trade places in the first field. In the second, one has a PMU behind it and one an idle ammeter."""
    field, telemetry = recorded("ieee123", WRONG_FEEDER, DAY, seed)
    found = calibrated(field.network, telemetry)
    true = {(own.subject, own.kind): own.value for own in true_corrections(field) if own.kind not in ("r", "x")}
    given = {key: own.value for key, own in by_subject(found).items() if own.kind not in ("r", "x")}
    assert given == pytest.approx(true, abs=0.01)
    assert found.notes == []


@pytest.mark.long
def test_a_meter_of_something_else_gets_a_note_and_no_gain():
    field, telemetry = demo()
    values, k = telemetry.values.copy(), [point.id for point in field.points].index("RTU2_generator.biogas_PB")
    values[:, k] += 200 * np.linspace(0.2, 1, DAY) ** 2
    found = calibrated(field.network, replace(telemetry, values=values))
    assert found.corrections == []
    assert any(field.points[k].id in note for note in found.notes)


def test_windows_on_both_sides_of_a_switching_count():
    field = WrongField(
        "case14",
        Mismatch(line_error=(0.05, 0.1)),
        [*meterings.grid_meters(network_of("case14")), rtse.Point("S", "status", "branch.5")],
        1,
    )
    before = field.run(DAY // 2)
    field.grid.switch("branch.5", closed=False)
    after = field.run(DAY // 2)
    both = replace(before, t=np.append(before.t, after.t), values=np.vstack([before.values, after.values]))
    found = calibrated(field.network, both)
    assert found.windows == DAY
    assert {own.kind for own in found.corrections} == {"r", "x"}
    before_error, after_error, covered = impedance_errors(found, field.changes, "x")
    assert after_error < 0.75 * before_error
    assert covered >= 0.85


def test_a_loads_level_and_daily_shape_are_learnt():
    field = WrongField("case14", Mismatch(), meterings.grid_meters(network_of("case14")), 1)
    scale, evening = field.grid.scale_loads, iter(np.arange(4 * DAY) % DAY >= DAY // 2)
    field.grid.scale_loads = lambda factors: scale(factors * np.where(np.arange(14) == 13, 1 + next(evening), 1))
    loads = {own.subject: own for own in calibrated(field.network, field.run(4 * DAY)).loads}
    assert [name for name, own in loads.items() if own.hourly] == ["load.14"]
    assert loads["load.14"].value == pytest.approx(1.55, abs=0.12)
    assert np.mean(loads["load.14"].hourly[12:]) / np.mean(loads["load.14"].hourly[:12]) == pytest.approx(1.9, abs=0.15)


def test_too_little_data_or_variation_gets_that_answer_and_no_corrections():
    field, telemetry = demo(Mismatch(tap_names=("transformer.works",)))
    few = calibrated(field.network, telemetry.part(slice(10)))
    noise = telemetry.values - telemetry.exact
    flat = calibrated(field.network, replace(telemetry, values=telemetry.exact[40] + noise))
    assert (few.status, flat.status) == ("too_little_data", "too_little_variation")
    assert few.corrections == flat.corrections == []


@pytest.mark.parametrize(
    ("gain", "unit", "value", "words"),
    [
        (0.00101, "MW", 0.001, "it is in kW, not MW"),
        (-990, "kW", -1000, "its sign is reversed, and it is in MW, not kW"),
        (1.74, "kW", 3**0.5, "its ratio is wrong: it reads root 3 times too low"),
        (0.8, "kW", 0.8, "it reads 25.0% too high"),
    ],
)
def test_a_gain_near_that_of_a_common_mistake_is_named(gain, unit, value, words):
    assert named_gain(gain, 0.004 * abs(gain), "p", unit) == (pytest.approx(value), words)
