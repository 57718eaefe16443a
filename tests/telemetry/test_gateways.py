"""Gateways' own messages. The shapes are those of Telegraf's, Node-RED's and Kepware's documents."""

import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtse
from rtse.files import read_toml
from rtse.site import SiteSettings, load_site
from rtse.telemetry.frames import FrameDecoder, MalformedFrameError
from rtse.telemetry.gateways import Gateways, GatewaySettings
from tests.networks import ROOT
from tests.sites import T0, demo_site

POINTS = [
    rtse.Point("HEAD_P", "p", "bus.1", unit="kW"),
    rtse.Point("A.B", "q", "bus.1", unit="kvar", scale=2.0),
    rtse.Point("TIE", "status", "line.a"),
    rtse.Point("VA", "v_phasor", "bus.1", unit="pu", source="pmu"),
]
EXAMPLES = read_toml(ROOT / "config/gateways.toml", SiteSettings).gateways


def frames_of(tables, topic, payload):
    raw = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    return Gateways("s", tables, POINTS).frames(topic, raw, T0, FrameDecoder("s", POINTS))


def read(tables, topic, payload):
    """Each reading as its device, its time from T0, its id and its value; None stands for NaN."""
    return [
        (frame.device, None if math.isnan(frame.t) else round(frame.t - T0, 3), POINTS[k].id, None if z != z else z)
        for frame in frames_of(tables, topic, payload)[0]
        for k, z in zip(frame.point, frame.values.tolist(), strict=True)
    ]


def one(payload, **keys):
    ((_, t_s, _, value),) = read([GatewaySettings("g/{id}", **keys)], f"g/{keys.get('id', 'HEAD_P')}", payload)
    return t_s, value


def test_the_examples_in_the_comments_are_read():
    text = (ROOT / "config/gateways.toml").read_text()
    samples = [line.removeprefix("#   ").encode() for line in text.splitlines() if line.startswith("#   ")]
    topics = "telegraf/batch/x", "telegraf/host/modbus", "nodered/RTU1/HEAD_P/json", "nodered/RTU1/HEAD_P", "iotgateway"
    found = [read(EXAMPLES, topic, sample)[0] for topic, sample in zip(topics, samples, strict=True)]
    assert found == [("scada/RTU1", t_s, "HEAD_P", 830.2) for t_s in (0, 0, 0, None, 0)]


def test_kepware_s_tags_keep_their_own_stamps_and_quality():
    records = [
        {"id": "N.R1.HEAD_P", "v": "5.5", "q": True, "t": 1000 * T0 - 2500},
        {"id": "N.R1.A.B", "v": 3, "q": True, "t": 1000 * T0},
        {"id": "N.R2.TIE", "v": 0, "q": False, "t": 1000 * T0},
        {"id": "nonsense", "v": 0, "q": True, "t": 1000 * T0},
        {"id": "N.R2.HEAD_P", "v": 1, "q": True, "t": "soon"},
    ]
    message = {"timestamp": 1000 * T0, "values": records}
    assert read(EXAMPLES, "iotgateway", message) == [
        ("scada/R1", -2.5, "HEAD_P", 5.5),
        ("scada/R1", 0, "A.B", 6),
        ("scada/R2", 0, "TIE", None),
    ]
    frames, faults = frames_of(EXAMPLES, "iotgateway", message)
    assert ([bool(frame.topic) for frame in frames], len(faults)) == ([False, True, True], 2)


@pytest.mark.parametrize(
    ("stamp", "keys"),
    [
        *(((T0 + 0.25) * scale, {}) for scale in (1, 1e3, 1e6, 1e9)),
        (T0 * 10**9 + 250_000_000, {}),
        (f"{1000 * T0 + 250}", {}),
        ("2026-12-20T07:00:00.250000000Z", {}),
        ("2026-12-20 08:00:00.25+01:00", {}),
        ("2026-12-20T08:00:00.25", {"timezone": "Europe/Berlin"}),
        ("20/12/2026 01:00:00.25", {"timezone": "America/Chicago", "time_format": "%d/%m/%Y %H:%M:%S.%f"}),
    ],
)
def test_stamps(stamp, keys):
    assert one({"a": [{"v": 1}], "ts": stamp}, value="a.0.v", time="ts", **keys) == (0.25, 1)


@pytest.mark.parametrize("stamp", ["2026-12-20T08:00:00", None, -5, "", [1], 1e30])
def test_a_stamp_that_says_no_time_is_malformed(stamp):
    with pytest.raises(MalformedFrameError):
        one({"v": 1, "ts": stamp}, value="v", time="ts")


@pytest.mark.parametrize(
    ("keys", "closed", "opened", "neither"),
    [
        ({}, [b"1", b"true", b"ON", b'"Closed"', b"1.0"], [b"0", b"false", b"off", b"OPEN"], [b"2", b"transit"]),
        ({"double_point": True}, [b"2", b'"2"'], [b"1"], [b"0", b"3", b"true"]),
        ({"closed": ("EIN", False), "open": ("AUS", True)}, [b"ein", b"false"], [b"AUS", b"true"], [b"1"]),
    ],
)
def test_statuses(keys, closed, opened, neither):
    for words, value in ((closed, 1), (opened, 0), (neither, None)):
        assert [one(word, id="TIE", **keys)[1] for word in words] == [value] * len(words)


@pytest.mark.parametrize(("flag", "good"), [(192, True), ("GOOD", True), (0, False), (False, False), (None, False)])
def test_quality(flag, good):
    assert one({"v": 1, "q": flag}, value="v", quality="q")[1] == (1 if good else None)
    assert one({"v": 1, "q": flag}, value="v", quality="q", good=(0,))[1] == (
        1 if flag == 0 and flag is not False else None
    )


@pytest.mark.parametrize("payload", [b"1,5", b"NaN", b"true", b"1e999", b"12 kW", b"[1]", b""])
def test_what_is_no_number_is_never_read_as_one(payload):
    assert one(payload)[1] is None


def test_phasors_and_objects_of_objects():
    message = {"pmu": 7, "data": {"VA": {"mag": "2", "ang": 90}, "other": 5}}
    table = GatewaySettings("p/+/#", "pmu", "{pmu}", values="data", value="mag", angle="ang")
    assert read([table], "p/x", message) == [("pmu/7", None, "VA", pytest.approx(2j))]


def test_no_message_is_subscribed_to_twice():
    found = Gateways("s", EXAMPLES, POINTS).subscriptions
    assert found == ["rtse/s/in/#", "telegraf/#", "nodered/+/+/json", "nodered/+/+", "iotgateway"]


def test_the_site_s_own_output_is_never_its_input():
    gateways = Gateways("s", [GatewaySettings("#", id="{topic}")], POINTS)
    assert [gateways.is_input(topic) for topic in ("a/b", "rtse/s/in/x", "rtse/s/out/state")] == [True, True, False]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('topic = "a/x{id}"', "whole level"),
        ('topic = "#/{id}"', "the last"),
        ('topic = "a/+"', "which point"),
        ('topic = "a/{id}"\ntimezone = "Mars/Olympus"', "no time zone"),
        ('topic = "a/{id}"\nclosed = ["on"]', "go together"),
        ('topic = "a/{id}"\nvalu = "v"', "Did you mean 'value'"),
    ],
)
def test_a_table_that_cannot_work_is_refused(tmp_path, table, words):
    with pytest.raises(rtse.InputError, match=words):
        load_site(demo_site(tmp_path, 1, 0, f"[[gateways]]\n{table}"))


KEYS = st.sampled_from(["values", "id", "v", "q", "t", "fields", "tags", "name", "timestamp", "metrics", "TIE", "VA"])
LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["N.R.TIE", "N.R.VA", "", "5", T0])


@given(st.recursive(LEAVES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=5)))
@settings(derandomize=True, max_examples=300, deadline=None)
def test_any_message_is_read_or_called_malformed(message):
    for topic in ("telegraf/batch/x", "telegraf/x", "nodered/R/VA/json", "nodered/R/TIE", "iotgateway"):
        try:
            frames, _ = frames_of(EXAMPLES, topic, message)
        except MalformedFrameError:
            continue
        assert all(frame.point.size == frame.values.size and not frame.t < 0 for frame in frames)


def test_check_shows_what_a_message_becomes(command):
    site, message = ROOT / "config/gateways.toml", {"fields": {"RTU3_line.tie_STATUS": "on", "x": 1}, "timestamp": T0}
    code, out, _ = command(
        "check", site, "--topic", "telegraf/a", "--message", json.dumps(message | {"tags": {"name": "R"}})
    )
    assert (code, out.splitlines()[1].split()[:3]) == (0, ["RTU3_line.tie_STATUS", "1", "good"])
    assert "2026-12-20 07:00:00.000" in out
    assert "Not in the points table: x" in out
    code, out, _ = command("check", site, "--topic", "telegraf/a", "--message", json.dumps(message), "--json")
    assert (code, json.loads(out)["dropped"]) == (1, ["there is no text at 'tags.name'"])
    assert command("check", site, "--topic", "elsewhere", "--message", "1")[0] == 2
