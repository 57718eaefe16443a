"""From frames to alarms, on simulated time."""

import json
from dataclasses import replace

import msgspec
import pytest
from structlog.testing import capture_logs

from rtse.estimation.options import Options
from rtse.pipeline.alarms import Alarms, Condition
from rtse.pipeline.intake import Intake
from rtse.pipeline.steady_state import Message
from rtse.service.mqtt.connection import Connection
from rtse.site import load_site
from rtse_sim.mismatch import Mismatch
from rtse_sim.scenario import Event
from rtse_sim.show import DEMO
from tests.sites import T0, alarms_of, played, starter_site

METER = "RTU1_line.west_PB"


@pytest.fixture
def site(tmp_path):
    return load_site(starter_site("substation.dss", tmp_path, ("seconds = 1.0", "stale_s = 3\nhold_s = 4")))


def test_clean_telemetry_raises_nothing(site):
    outcomes = played(site, 150)
    assert len(outcomes) == 150
    assert alarms_of(outcomes) == []


def test_a_bad_meter_is_raised_once_and_cleared_once(site):
    outcomes = played(site, 16, Event(3, "bad_meter", METER, for_s=6))
    assert alarms_of(outcomes) == [
        (6, "raised", "normalized_residual", METER),
        (12, "cleared", "normalized_residual", METER),
    ]
    assert json.loads(outcomes[5].alarms[0].payload)["details"]["normalized_residual"] > 10


def test_a_single_bad_window_raises_nothing(site):
    outcomes = played(site, 8, Event(3, "bad_meter", METER, for_s=1))
    assert outcomes[3].result.bad_data[0].id == METER
    assert alarms_of(outcomes) == []


def test_a_silent_device_is_stale_and_its_section_unobservable(tmp_path):
    edit = ("seconds = 1.0", "stale_s = 3\nhold_s = 4\n[estimator]\npseudo = false")
    outcomes = played(
        load_site(starter_site("substation.dss", tmp_path, edit)), 20, Event(2, "dropout", "RTU1", for_s=12)
    )
    changes = [change[1:3] for change in alarms_of(outcomes)]
    assert sorted(changes) == [
        (state, kind) for state in ("cleared", "raised") for kind in ("silent_branch", "stale_device", "unobservable")
    ]
    assert None in json.loads(outcomes[10].state.payload)["nodes"]["vm_pu"]


def test_a_low_voltage_is_raised_for_its_bus(site):
    outcomes = played(site, 8, Event(2, "tap", "transformer.reg", position=-16))
    raised = {subject for _, _, kind, subject in alarms_of(outcomes) if kind == "voltage_low"}
    assert {"w4", "w5"} <= raised <= {"w3", "w4", "w5"}


def test_topology_is_published_only_when_it_changes(site):
    outcomes = played(site, 6, Event(3, "open", "line.recloser"), load_step=0)
    assert [outcome.topology is not None for outcome in outcomes] == [True, False, False, True, False, False]
    assert outcomes[3].topology.retain
    assert "w4.1" in json.loads(outcomes[3].topology.payload)["deenergized"]
    assert alarms_of(outcomes) == [(6, "raised", "loss_of_supply", "w2")]


def test_malformed_frames_are_counted_and_logged_at_a_limited_rate(site):
    intake = Intake(site)
    with capture_logs() as logs:
        for k in range(1500):
            intake.receive(site.topic("in/pq/x"), b"\xff", T0 + k / 100)
    assert intake.frames["pq", "malformed"] == 1500
    assert [entry["held_back"] for entry in logs] == [0, 999]


def test_an_impossible_status_leaves_the_last_good_one(site):
    intake = Intake(site)
    for t_s, status in enumerate([0, 7]):
        payload = {"t": T0 + t_s, "values": {"RTU1_line.recloser_STATUS": status}}
        intake.receive(site.topic("in/scada/x"), json.dumps(payload).encode(), T0 + t_s)
    assert 0 in intake.aligner.advance(T0 + 2.5)[-1].values
    assert intake.aligner.readings["invalid"] == 1


def test_outgoing_queues_are_bounded_while_the_broker_is_away(site):
    connection = Connection(site, print)
    for _ in range(10_100):
        connection.send_state(Message("state", b""))
        connection.send_event(Message("alarm", b""))
    assert connection.dropped == {"state": 10_084, "event": 100}


def test_a_flood_of_one_type_shares_one_alarm():
    changes = Alarms(1, 1).update(0, {("voltage_low", str(k)): Condition("low") for k in range(1000)})
    assert len(changes) == 26
    assert (changes[-1]["subject"], changes[-1]["details"]) == ("others", {"count": 975})


def test_an_alarm_that_cannot_be_judged_stays():
    alarms, key = Alarms(1, 1), ("voltage_low", "a")
    alarms.update(0, {key: Condition("low")})
    assert alarms.update(1, {}, unjudged=[key]) == []
    assert [change["state"] for change in alarms.update(2, {})] == ["cleared"]


def test_a_stuck_status_is_corrected_and_alarmed(site):
    status = next(point.id for point in site.points if point.at == "line.tie")
    outcomes = played(site, 14, Event(1, "stuck", status, 9), Event(2, "close", "line.tie"))
    assert [alarm[1:] for alarm in alarms_of(outcomes)] == [
        (state, "wrong_status", status) for state in ("raised", "cleared")
    ]
    assert [json.loads(o.topology.payload)["open"] for o in outcomes if o.topology] == [["line.tie"], []]


def test_a_switch_with_no_status_is_inferred_and_alarmed(site):
    site = replace(site, points=tuple(point for point in site.points if point.at != "line.tie"))
    assert alarms_of(played(site, 7, Event(2, "close", "line.tie"))) == [(5, "raised", "inferred_status", "line.tie")]


@pytest.fixture(scope="module")
def demo():
    return load_site(DEMO / "site.toml")


def test_a_reversed_meter_and_a_turned_pmu_are_told_in_words(demo):
    pmu = next(point.id.partition("_")[0] for point in demo.points if point.source == "pmu")
    outcomes = played(demo, 5, Event(1, "reversed", "RTU1_line.t4-t5_PA"), Event(1, "angle_offset", pmu, degrees=10))
    messages = {alarm["subject"]: alarm["message"] for outcome in outcomes for alarm in outcome.alarm_changes}
    assert "sign is reversed" in messages.pop("RTU1_line.t4-t5_PA")
    assert set(messages) == {point.id for point in demo.points if point.id.startswith(f"{pmu}_")}
    assert all("is off by" in message for message in messages.values())


def test_a_dropout_is_filled_in_and_its_branch_flagged(demo):
    outcomes = played(demo, 14, Event(1, "dropout", "RTU4"))
    state = json.loads(outcomes[-1].state.payload)
    assert (state["status"], any(state["nodes"]["pseudo"]), None in state["nodes"]["vm_pu"]) == ("ok", True, False)
    assert [alarm[2:] for alarm in alarms_of(outcomes)] == [
        ("stale_device", "scada/RTU4"),
        ("silent_branch", "line.mill1-mill2"),
    ]


def test_an_unobservable_alarm_says_what_would_end_it(demo):
    demo = replace(demo, settings=msgspec.structs.replace(demo.settings, estimator=Options(pseudo=False)))
    changes = [alarm for outcome in played(demo, 12, Event(1, "dropout", "RTU4")) for alarm in outcome.alarm_changes]
    (details,) = [alarm["details"] for alarm in changes if alarm["type"] == "unobservable"]
    assert {point["kind"] for point in details["extra_points"]} >= {"p", "q"}


def test_a_thinned_out_state_is_still_sent_when_nodes_are_lost_or_switched(tmp_path):
    edit = ("seconds = 1.0", "stale_s = 3\nhold_s = 4\n[estimator]\npseudo = false\n[publish]\nstate_s = 1e6")
    events = Event(2, "dropout", "RTU1", for_s=8), Event(14, "open", "line.recloser")
    outcomes = played(load_site(starter_site("substation.dss", tmp_path, edit)), 18, *events)
    sent = [(o.result.status, bool(o.result.topology.deenergized)) for o in outcomes if o.state_is_due]
    assert sent == [("ok", False), ("partial", False), ("ok", False), ("ok", True)]


def test_a_wrong_model_raises_one_alarm_and_blames_no_meter(demo):
    outcomes = played(demo, 12, mismatch=Mismatch(line_length_error=0.4))
    assert [alarm[1:] for alarm in alarms_of(outcomes)] == [("raised", "model_mismatch", "demo")]
    (alarm,) = (alarm for outcome in outcomes for alarm in outcome.alarm_changes)
    assert "impedance" in alarm["message"]
    assert alarm["details"]["model_errors"][0].keys() == {"subject", "kind", "value", "sigma", "alternatives"}


def test_a_site_takes_options_from_the_command_line(demo):
    trusting = load_site(DEMO / "site.toml", {"trust_model": True})
    outcomes = played(trusting, 6, mismatch=Mismatch(line_length_error=0.4))
    assert {alarm[2] for alarm in alarms_of(outcomes)} & {"model_mismatch", "normalized_residual"} == {
        "normalized_residual"
    }
