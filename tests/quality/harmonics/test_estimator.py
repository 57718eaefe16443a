"""Harmonic state estimation, with OpenDSS's harmonics mode as the truth."""

import json

import numpy as np
import pytest

import rtse
from benchmarks.accuracy.harmonic_sources import unknown_sources
from rtse.network.topology import Topology
from rtse.quality.harmonics import indices
from rtse.quality.harmonics.estimator import HarmonicEstimator
from rtse.quality.harmonics.study import read_study
from rtse.site import load_site
from rtse.telemetry.phasors import fullest_instant
from rtse.telemetry.snapshots import write_snapshot
from rtse_sim.scenario import Event
from rtse_sim.show import DEMO
from rtse_sim.truth import open_grid
from tests.networks import noisy
from tests.sites import alarms_of, played

SITE = load_site(DEMO / "site.toml")
DRIVE = ((5, 65.0, 175.0), (7, 45.0, -10.0), (11, 14.0, 160.0), (13, 7.0, -25.0))


def scene(*drives, edit=None):
    """Readings in a frame of their own, the fundamental, and the true THD."""
    grid = open_grid(SITE.network_file)
    for name in drives:
        grid.set_spectrum(name, DRIVE)
    if edit:
        grid._engine.Text.Command = edit
    grid.solve()
    truth = [grid.voltages(), *(grid.voltages() for _ in grid.at_orders([5, 7, 11, 13]))]
    phasors = np.array([[voltages[name] for name in SITE.network.node_names] for voltages in truth])
    orders = np.array([point.order * (point.order > 1) for point in SITE.points])
    values = noisy(grid, SITE.points, np.random.default_rng(0)) * np.exp(0.7j * orders)
    return values, phasors[0], indices.thd_percent(indices.services_of(SITE.network).of(phasors))


def estimated(values, fundamental, *settings):
    return HarmonicEstimator(SITE.network, SITE.points, *settings).estimate(values, Topology(SITE.network), fundamental)


def own(*words):
    return [point.order > 1 and any(word in point.id for word in words) for point in SITE.points]


def test_three_unknown_sources_on_ieee_123():
    found = unknown_sources(8, background=3, currents=False)
    assert found["error"] < 0.03 < 0.5 < found["thd"]
    assert found["listed"] > 0.85
    assert found["covered"] > 0.9


def test_loads_that_all_emit_a_little_are_no_source():
    values, fundamental, thd = scene()
    found = estimated(values, fundamental)
    assert (found.status, found.sources) == ("ok", ())
    np.testing.assert_allclose(found.thd_percent, thd, atol=0.05)


def test_distortion_from_upstream():
    edit = "edit vsource.source spectrum=mild"
    found = estimated(*scene(edit=edit)[:2])
    assert found.sources[0].candidates[0][0] == "vsource.source"


def test_priors_give_what_no_meter_sees(tmp_path):
    """A drive behind a service transformer raises the distortion there, and looks like one on the primary."""
    (tmp_path / "a.toml").write_text(
        f"own_spectra = true\ndevice = [{{at = 'load.house-1', spectrum = {json.dumps(DRIVE)}}}]"
    )
    values, fundamental, thd = scene("load.house-1")
    told, untold = (
        estimated(values, fundamental, read_study(tmp_path / "a.toml")),
        estimated(values, fundamental, None, "wls"),
    )
    assert told.method == "wls"
    assert np.abs(told.thd_percent - thd).max() < 0.3 < 2 < np.abs(untold.thd_percent - thd).max()


def test_a_wrong_channel_is_left_out():
    values, fundamental, thd = scene("load.dairy")
    values[own("s8_VB")] *= -1
    found = estimated(values, fundamental)
    assert (found.status, found.bad_data) == ("bad_data", tuple(f"PQ27_bus.s8_VB_H{h}" for h in (5, 7, 11, 13)))
    np.testing.assert_allclose(found.thd_percent, thd, atol=0.3)


def test_meters_out_of_step_and_too_few_give_no_numbers():
    values, fundamental, _ = scene("load.dairy")
    turned = values * np.where(own("PQ"), np.exp(2j * np.pi * np.random.default_rng(1).random(values.size)), 1)
    for spoilt, status in (
        (turned, "unexplained"),
        (np.where(own("PQ19", "PQ27", "PQ59"), np.nan, values), "unobservable"),
    ):
        report = estimated(spoilt, fundamental).to_dict()
        assert (report["status"], set(report["voltages"]["thd_percent"]), len(report["warnings"])) == (
            status,
            {None},
            1,
        )


def test_an_order_that_no_meter_gave_leaves_no_thd():
    values, fundamental, _ = scene("load.dairy")
    report = estimated(np.where(own("_H13"), np.nan, values), fundamental).to_dict()
    assert (report["status"], set(report["voltages"]["thd_percent"])) == ("partial", {None})
    assert report["voltages"]["distortion_percent"][9][1] > 1


def test_a_window_keeps_one_instant():
    assert fullest_instant(np.array([0, 0.2, 0.2, 0.2005, 0.4, 0.4])).tolist() == [0, 1, 1, 1, 0, 0]


@pytest.mark.parametrize("only_harmonics", [False, True])
def test_the_command(only_harmonics, command, tmp_path):
    values, _, thd = scene("load.dairy")
    write_snapshot(
        tmp_path / "a.csv", SITE.points, np.where(np.logical_or(own("PQ"), not only_harmonics), values, np.nan)
    )
    report = json.loads(command("harmonics", SITE.network_file, tmp_path / "a.csv", "--json")[1])
    np.testing.assert_allclose(report["voltages"]["thd_percent"], thd, atol=0.3)
    assert len(report["warnings"]) == only_harmonics
    assert "load.dairy" in command("harmonics", SITE.network_file, tmp_path / "a.csv")[1]


def test_harmonic_points_leave_the_fundamental_alone():
    values = scene("load.dairy")[0]
    plain = [k for k, point in enumerate(SITE.points) if point.order == 1]
    alone = rtse.Estimator(SITE.network, [SITE.points[k] for k in plain]).estimate(values[plain])
    np.testing.assert_array_equal(rtse.Estimator(SITE.network, SITE.points).estimate(values).voltage, alone.voltage)


def test_the_pipeline_raises_and_clears_the_alarm_through_a_switching():
    events = Event(3, "harmonics", "load.dairy", for_s=15, spectrum=DRIVE), Event(5, "close", "line.tie")
    outcomes = played(SITE, 33, *events)
    assert [change[1:] for change in alarms_of(outcomes)] == [
        (state, "ieee519", "demo") for state in ("raised", "cleared")
    ]
    estimates = [json.loads(outcome.harmonics.payload) for outcome in outcomes if outcome.harmonics]
    assert (len(estimates), {found["status"] for found in estimates}) == (12, {"ok"})
    assert estimates[4]["sources"][0]["candidates"][0]["element"] == "load.dairy"
