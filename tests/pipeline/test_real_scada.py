"""SCADA by exception, out of step, frozen, late and silent, from frames to states and alarms."""

import gzip
import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.accuracy.scada import tables
from benchmarks.accuracy.scada.fields import REPORTING, START_T, scans_of, site_for
from benchmarks.accuracy.scada.runs import outcomes, reports, scores
from rtse.pipeline.alarms import Condition
from rtse.pipeline.groups import Groups
from rtse.pipeline.intake import Intake
from rtse.site import load_site
from rtse.telemetry.devices import DeviceSettings
from rtse_sim.field import Field
from rtse_sim.scenario import DeviceReporting, Event, Scenario
from rtse_sim.show import DEMO
from tests.networks import shared
from tests.sites import T0, alarms_of, played

DECLARED = {
    "late-meter-data": 'match = "scada/AMI"\nreporting = "interval"\nperiod_s = 900',
    "report-by-exception": 'match = "scada/*"\nreporting = "exception"',
    "switching-blinds-site": 'match = "scada/r*"\nreporting = "exception"\nperiod_s = 300\ndeadband = 0.01',
}


def replay_of(command, tmp_path, name, edit=lambda lines: lines):
    """The states, and the alarms that were raised."""
    folder = shared(f"faults/telemetry/{name}/site.toml").parent
    text = (
        (folder / "site.toml").read_text().replace('="../', f'="{folder}/../').replace('="points', f'="{folder}/points')
    )
    (tmp_path / "site.toml").write_text(text + (f"[[devices]]\n{DECLARED[name]}" if name in DECLARED else ""))
    lines = gzip.decompress((folder / "day.jsonl.gz").read_bytes()).splitlines(keepends=True)
    (tmp_path / "day").write_bytes(b"".join(edit(lines)))
    messages = [
        json.loads(line)
        for line in command("replay", tmp_path / "site.toml", tmp_path / "day", "--messages")[1].splitlines()
    ]
    states, alarms = ([m["payload"] for m in messages if m["topic"].endswith(kind)] for kind in ("state", "alarms"))
    return states, [(alarm["type"], alarm["subject"]) for alarm in alarms if alarm["state"] == "raised"]


@pytest.mark.parametrize("name", [*DECLARED, "slow-scan", "retained-statuses"])
def test_healthy_telemetry_gives_usable_states_and_no_alarm(command, tmp_path, name):
    states, raised = replay_of(command, tmp_path, name)
    assert ({state["status"] for state in states}, raised) == ({"ok"}, [])


def test_a_frozen_rtu_is_named_once_and_no_longer_believed(command, tmp_path):
    states, raised = replay_of(command, tmp_path, "frozen-rtu")
    assert raised == [("frozen_device", "scada/R4")]
    assert states[-1]["chi2"]["dof"] == states[0]["chi2"]["dof"] - 11


def test_a_late_status_blames_no_meter(command, tmp_path):
    states, raised = replay_of(command, tmp_path, "status-lag")
    assert (raised, [state["bad_data"] for state in states if state["bad_data"]]) == ([], [])
    settling = [state["t"] - T0 for state in states if state["settling"]]
    assert 15 < settling[0] <= 18 < settling[-1] < 26


@pytest.mark.parametrize("order", [1, -1])
def test_retained_statuses_are_taken_in_either_order(command, tmp_path, order):
    def edit(lines):
        """Both say open, and no later frame speaks of them."""
        entries = [json.loads(line) for line in lines]
        entries[0]["payload"]["values"]["CB1"] = entries[1]["payload"]["values"]["CB2"] = 0
        for entry in entries[2:]:
            entry["payload"]["values"] = {k: v for k, v in entry["payload"]["values"].items() if k[:2] != "CB"}
        return [json.dumps(entry).encode() + b"\n" for entry in entries[:2][::order] + entries[2:]]

    states, raised = replay_of(command, tmp_path, "retained-statuses", edit)
    assert (states[0]["t"] - T0, "clock_skew" in dict(raised)) == (1, False)
    assert {bad["id"] for state in states for bad in state["bad_data"]} >= {"CB1", "CB2"}


@pytest.mark.parametrize("network", ["case118", pytest.param("ieee123", marks=pytest.mark.long)])
def test_eight_switchings_with_statuses_out_of_step(network):
    for reporting in REPORTING:
        found = tables.hour(network, reporting, 270)
        assert (found.alarms <= 1, found.shown_dead) == (True, 0), reporting
        assert min(found.covered, found.covered_after) >= 0.9, reporting
        assert (1 - found.usable) * 270 <= 10, reporting  # the first scan of each RTU takes so long to come
        assert 0 < found.settling < 0.5, reporting


@pytest.fixture(scope="module")
def ramp():
    return scans_of("ieee123", 240, False, ramp=2.0)


@pytest.mark.parametrize("reporting", REPORTING)
def test_a_bad_meter_is_alarmed_within_three_of_its_reports(ramp, reporting):
    assert max(tables.bad_meter_reports("ieee123", reporting, seed, ramp)[0] for seed in range(2)) <= 3


@pytest.mark.parametrize("from_s", [0, 60])
def test_a_frozen_rtu_is_named_in_time(ramp, from_s):
    found = [tables.frozen_rtu("ieee123", from_s, seed, ramp) for seed in range(2)]
    assert all(one.in_time and one.other_alarms <= 1 for one in found)


@pytest.mark.parametrize("in_one_area", [False, True])
def test_a_lost_area_has_stand_ins_and_one_alarm(in_one_area):
    every, silent = tables.silence("case118", in_one_area, silent_s=120)
    assert all(window.usable and not window.unknown for window in silent)
    assert tables.mean(silent, "covered") >= 0.9
    ((alarm,),) = [window.raised for window in every if window.raised]
    assert (alarm["type"], len(alarm["details"]["devices"])) == ("stale_device", 47)
    assert alarm["subject"] in alarm["details"]["devices"]


def test_stand_ins_follow_the_load_are_said_to_be_and_lapse(ramp):
    """The loads are far from the model's, so the last estimate is far better than the nominal values."""
    site, scans = site_for("ieee123", "staggered"), ramp

    def last_state(stand_in_s):
        own = site.with_settings(window=type(site.settings.window)(stand_in_s=stand_in_s))
        ticks = reports(
            own, scans, "staggered", lambda at_s, device, values: None if device == "RTU7" and at_s > 60 else values
        )
        *_, (outcome, _) = outcomes(own, ticks)
        return json.loads(outcome.state.payload)

    remembered, lapsed = last_state(3600), last_state(30)
    lost = {point.at.partition(":")[0] for point in site.points if point.id.startswith("RTU7_load")}
    assert lost & {*remembered["stand_ins"]}
    assert {*remembered["stand_ins"]} <= {*remembered["pseudo_measurements"]}
    assert (lapsed["stand_ins"], lost & {*lapsed["pseudo_measurements"]} != set()) == ([], True)
    assert np.mean(remembered["nodes"]["vm_sigma_pu"]) <= np.mean(lapsed["nodes"]["vm_sigma_pu"])


def test_late_averages_inform_the_loads_and_are_not_taken_for_the_present():
    """One load is twice what the model says, and only its smart meter can tell."""
    site, scans = site_for("ieee123", "mixed"), scans_of("ieee123", 30, False)
    ticks = list(reports(site, scans, "mixed"))
    point = next(point for point in site.points if point.at.startswith("load.s48"))
    volts = replace(point, id="AMI_V", kind="v", at="bus.48", phase="a", unit="pu", sigma=0.002)
    site = replace(site, points=(*site.points, volts))

    def estimated_kw(values):
        average = ticks[0]._replace(frames=[(site.topic("in/scada/AMI"), {"t": START_T - 3600, "values": values})])
        found = [outcome for outcome, _ in outcomes(site, [ticks[0], average._replace(truth=None), *ticks[1:]])]
        assert (alarms_of(found), found[-1].result.bad_data) == ([], ())
        injections = json.loads(found[-1].state.payload)["injections"]
        return -injections["p_kw"][injections["node"].index("48.1")], found[-1].result.stand_ins

    (low_kw, named), (high_kw, _) = estimated_kw({point.id: 35, "AMI_V": 0.8}), estimated_kw({point.id: 90})
    assert named == ("load.s48",)
    assert 35 < low_kw < high_kw < 90


@pytest.fixture(scope="module")
def demo():
    return load_site(DEMO / "site.toml")


@pytest.mark.parametrize("lag_s", [-5, -2, 2, 5])
def test_a_section_is_shown_dead_only_while_it_is(demo, lag_s):
    scenario = Scenario(pmu_hz=2, event=(Event(10, "open", "line.recloser", 15, status_lag_s=lag_s),))
    windows = scores(demo, Field(demo, scenario).ticks(START_T, 36))
    assert [w.at_s for w in windows if w.shown_dead or w.raised or not w.usable] == []
    assert all(window.settling for window in windows if min(0, lag_s) <= window.at_s - 10 < max(0, lag_s))
    assert not windows[-1].settling


def test_a_status_that_flips_by_itself_is_alarmed_and_kills_nothing(demo):
    status = next(point.id for point in demo.points if point.at == "line.recloser" and point.kind == "status")

    def tamper(at_s, values):
        values.update({status: 0} if at_s >= 3 and status in values else {})

    found = played(demo, 20, tamper=tamper)
    assert [alarm[1:] for alarm in alarms_of(found)] == [("raised", "wrong_status", status)]
    assert not any(outcome.result.topology.deenergized for outcome in found)


def test_a_frozen_device_thaws(demo):
    changes = alarms_of(played(demo, 50, Event(20, "freeze", "RTU5", 15)))
    assert [change[1:] for change in changes] == [
        (state, "frozen_device", "scada/RTU5") for state in ("raised", "cleared")
    ]


def test_a_slow_device_is_not_frozen_and_the_simulator_follows_the_site(demo):
    site = demo.with_settings(devices=(DeviceSettings("scada/rtu[45]", "exception", 20, 0.02),))
    frames = [
        (t, p) for tick in Field(site, Scenario(pmu_hz=1)).ticks(T0, 40) for t, p in tick.frames if t.endswith("RTU4")
    ]
    assert min(len(payload["values"]) for _, payload in frames) < len(frames[0][1]["values"]) / 2
    slow = (DeviceReporting("scada/RTU[45]", "exception", 20, 0.02), DeviceReporting("scada/RTU6", period_s=2))
    assert alarms_of(played(site, 60, device=slow)) == []


def test_values_sent_by_exception_outlast_a_reload(demo):
    site, meter = demo.with_settings(devices=(DeviceSettings("*", "exception"),)), "RTU1_line.t4-t5_PA"
    before, after = Intake(site), Intake(site)
    before.receive(site.topic("in/scada/RTU1"), json.dumps({"t": T0, "values": {meter: 5}}).encode(), T0)
    before.aligner.advance(T0 + 50)
    after.restore(*before.checkpoint(), (), before.held_by_exception(), T0 + 50)
    after.aligner.start(T0 + 50)
    assert after.aligner.advance(T0 + 140)[-1].values[[point.id for point in site.points].index(meter)] == 5


def test_a_second_outage_has_its_own_alarm_and_so_has_a_device_that_stays_away():
    groups, first, second = Groups("devices", "are silent"), [f"a{k}" for k in range(9)], [f"b{k}" for k in range(5)]

    def subjects(t, names):
        return list(groups.merged(t, dict.fromkeys(names, Condition("silent")), ()))

    assert [subjects(0, first[:6]), subjects(20, first), subjects(500, first + second)] == [
        ["a0"],
        ["a0"],
        ["a0", "b0"],
    ]
    assert [subjects(600, first + second), subjects(610, ["a7"]), subjects(700, ["a7"])][1:] == [["a0"], ["a7"]]
