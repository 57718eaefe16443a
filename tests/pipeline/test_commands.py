"""An operator's commands in a recording, replayed on a field whose lines differ from the model."""

import json
from functools import cache

import numpy as np
import pytest

from rtse.pipeline.commands import with_handling
from rtse.service.replay import Span, replayed
from rtse.site import load_site
from rtse.telemetry.commands import Command, CommandBook
from rtse.telemetry.recording import Entry
from rtse_sim.field import Field
from rtse_sim.mismatch import Mismatch
from rtse_sim.scenario import Event, Scenario
from rtse_sim.show import DEMO
from tests.sites import T0

METER, TIE, RECLOSER = "RTU1_line.t4-t5_PA", "RTU3_line.tie_STATUS", "RTU2_line.recloser_STATUS"


@cache
def demo():
    return load_site(DEMO / "site.toml")


def order(at_s, action, **fields):
    return at_s, {"t": T0 + at_s, "id": f"c{at_s}", "by": "desk 2", "action": action, "reason": "a test"} | fields


def replay_of(duration_s, events, *commands):
    """The payloads by the last word of their topic, with times from the start."""
    scenario = Scenario(event=events, pmu_hz=2, bias_sigmas=0.3, mismatch=Mismatch(line_error=(0.03, 0.06)))
    ticks = Field(demo(), scenario).ticks(T0, duration_s)
    entries = [Entry(tick.t + 0.01, topic, json.dumps(own).encode()) for tick in ticks for topic, own in tick.frames]
    for at_s, own, *retained in commands:
        payload = own if isinstance(own, bytes) else json.dumps(own).encode()
        entries.append(Entry(T0 + at_s, "rtse/demo/command", payload, bool(retained)))
    heard = {"state": [], "alarms": [], "commands": [], "topology": [], "events": []}
    for _, message in replayed(demo(), iter(sorted(entries)), Span(), pytest.fail):
        body = json.loads(message.payload)
        heard.get(message.topic.rpartition("/")[2], []).append(body | {"t": body["t"] - T0})
    return heard


def changes(heard):
    return [(own["state"], own["type"], own["subject"]) for own in heard["alarms"] if own["type"] != "model_mismatch"]


def test_an_excluded_meter_is_no_bad_data_and_comes_back_on_time():
    heard = replay_of(20, (Event(0, "bad_meter", METER),), order(5.5, "exclude", point=METER, until=T0 + 12))
    assert [state["t"] for state in heard["state"] if state["excluded"] == [METER]] == list(range(6, 12))
    assert all((METER in [bad["id"] for bad in own["bad_data"]]) != bool(own["excluded"]) for own in heard["state"])
    assert [own[0] for own in changes(heard) if own[2] == METER] == ["raised", "cleared", "raised"]
    assert [(own["t"], own["outcome"]) for own in heard["commands"]] == [(5.5, "accepted"), (12, "expired")]


def test_an_excluded_voltmeter_raises_no_sag():
    voltmeter = next(point.id for point in demo().points if (point.kind, point.source, point.order) == ("v", "pq", 1))
    under_test = (Event(3, "bad_meter", voltmeter, 2, sigmas=-200),)
    assert replay_of(9, under_test)["events"]
    assert not replay_of(9, under_test, order(1, "exclude", point=voltmeter))["events"]


def test_an_override_mends_a_stuck_status_at_once():
    events = Event(1, "stuck", TIE), Event(2, "close", "line.tie")
    heard = replay_of(24, events, order(16.5, "override", point=TIE, value=1))
    assert changes(heard) == [("raised", "wrong_status", TIE), ("cleared", "wrong_status", TIE)]
    after = [state for state in heard["state"] if state["t"] >= 17]
    assert {(*state["overridden"], state["settling"], len(state["inferred"])) for state in after} == {(TIE, False, 0)}
    assert "line.tie" not in heard["topology"][-1]["open"]


def test_a_wrong_override_holds_but_is_reported_and_blames_no_meter():
    commands = order(3.5, "override", point=TIE, value=1), order(11.5, "release", point=TIE)
    heard = replay_of(18, (), *commands)
    assert changes(heard) == [("raised", "override_conflict", TIE), ("cleared", "override_conflict", TIE)]
    assert ["line.tie" in topology["open"] for topology in heard["topology"]] == [True, False, True]
    before, during, after = (heard["state"][k] for k in (2, 8, -1))
    assert (during["status"], during["bad_data"], after["overridden"], after["warnings"]) == ("bad_data", [], [], [])
    assert during["warnings"] == [f"{TIE} is overridden to closed, but the readings show line.tie open"]
    moved_pu = np.abs(np.subtract(during["nodes"]["vm_pu"], before["nodes"]["vm_pu"]))
    assert (moved_pu < 3 * np.array(during["nodes"]["vm_sigma_pu"]) + 0.002).all()


def test_an_override_that_would_black_out_live_meters_is_reported_first():
    heard = replay_of(10, (), order(3.5, "override", point=RECLOSER, value=0))
    assert changes(heard) == [("raised", "override_conflict", RECLOSER)]
    assert min(heard["state"][-1]["nodes"]["vm_pu"]) > 0.9


def test_a_tap_that_is_set_wrongly_is_reported():
    tap = next(point.id for point in demo().points if point.kind == "tap")
    heard = replay_of(10, (), order(3.5, "override", point=tap, value=-8))
    assert changes(heard) == [("raised", "override_conflict", tap)]
    assert -8 in heard["topology"][-1]["taps"].values()


def test_an_entered_value_stands_in_and_one_that_is_far_off_is_reported():
    load = "RTU4_load.mill2_P"
    commands = order(3.5, "enter", point=load, value=90), order(8.5, "enter", point=load, value=900)
    heard = replay_of(14, (Event(1, "bad_meter", load, sigmas=200),), *commands)
    assert {(*state["overridden"], len(state["bad_data"])) for state in heard["state"][3:]} == {(load, 0)}
    assert changes(heard)[-1] == ("raised", "override_conflict", load)
    assert (heard["alarms"][-1]["t"] > 9, heard["alarms"][-1]["message"].endswith("it is not used")) == (True, True)


def test_a_shelved_alarm_is_raised_only_when_it_comes_off_the_shelf():
    shelve = order(1, "shelve", alarm="normalized_residual", subject=METER, for_s=9)
    heard = replay_of(13, (Event(2, "bad_meter", METER),), shelve)
    assert [own["t"] for own in heard["alarms"] if own["subject"] == METER] == [10]


def test_an_acknowledgement_lasts_until_the_alarm_is_raised_anew_or_shelved():
    book, alarm = CommandBook(), {"type": "overload", "subject": "line.tie", "since": 5.0}

    def handling(since, *commands):
        for k, fields in enumerate(commands):
            book.accept(Command(10, f"{since} {k}", "ann", alarm="overload", subject="line.tie", **fields), 10, 10)
        (found,) = with_handling([alarm | {"since": since}], book.in_force)
        return found["acknowledged_by"], found["shelved_until"]

    assert (handling(5, {"action": "acknowledge"}), handling(11)) == (("ann", None), (None, None))
    assert handling(6, {"action": "shelve", "until": 20}) == (None, 20)
    assert (book.at(20), handling(6)) == ((), (None, None))


def test_a_command_that_is_not_in_order_changes_nothing_and_is_told_why():
    good = {"point": METER}
    wrong = [
        ("malformed", (1.1, b"exclude")),
        ("malformed", (1.1, b"[" * 5000)),
        ("malformed", order(1.2, "exclude", **good, untill=T0 + 9)),
        ("malformed", order(1.2, "exclude", **good, reason=" ")),
        ("malformed", order(1.2, "exclude", **good, by=["desk"])),
        ("malformed", order(1.2, "exclude", **good, until="noon")),
        ("malformed", order(1.2, "delete", **good)),
        ("malformed", order(1.2, "enter", **good, value="5")),
        ("malformed", order(1.2, "shelve", alarm="overload", subject="line.tie")),
        ("malformed", order(1.2, "release", **good, alarm="overload", subject="line.tie")),
        ("stale", order(1.3, "exclude", **good, t=T0 - 100)),
        ("stale", order(1.3, "exclude", **good, for_s=-1)),
        ("retained", (*order(1.4, "exclude", **good), True)),
        ("invalid", order(1.5, "exclude", point="nothing")),
        ("invalid", order(1.5, "release", **good)),
        ("invalid", order(1.5, "override", **good, value=1)),
        ("invalid", order(1.5, "override", point=TIE, value=0.5)),
        ("invalid", order(1.5, "shelve", alarm="overlord", subject="line.tie", for_s=5)),
        ("repeated", order(1.6, "exclude", **good, id="c0.5")),
    ]
    first = order(0.5, "shelve", alarm="overload", subject="line.tie", for_s=60)
    heard = replay_of(3, (), first, *(command for _, command in wrong))
    assert sorted(own["cause"] for own in heard["commands"][1:]) == sorted(cause for cause, _ in wrong)
    assert all(own["outcome"] == "refused" and own["message"] for own in heard["commands"][1:])
    assert heard["state"] == replay_of(3, ())["state"]
