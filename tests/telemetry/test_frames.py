import json

import numpy as np
import pytest

import rtse
from rtse.telemetry.frames import MAX_PAYLOAD_BYTES, FrameDecoder, MalformedFrameError

POINTS = [
    rtse.Point("P", "p", "bus.1", unit="kW"),
    rtse.Point("V", "v_phasor", "bus.1", unit="kV", source="pmu"),
    rtse.Point("S", "status", "line.a"),
]


def decode(payload, topic="rtse/x/in/scada/rtu"):
    return FrameDecoder("x", POINTS).decode(
        topic, payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    )


@pytest.mark.parametrize("t", [1797750000.5, "2026-12-20T07:00:00.5Z", "2026-12-20t08:00:00.500+01:00"])
def test_a_frame(t):
    frame = decode({"t": t, "values": {"S": True, "V": [2, 90], "P": 7}})
    assert (frame.device, frame.t, frame.point.tolist()) == ("scada/rtu", 1797750000.5, [2, 1, 0])
    np.testing.assert_allclose(frame.values, [1, 2j, 7], atol=1e-12)


def test_one_faulty_value_costs_only_itself():
    frame = decode({"t": 1, "values": {"P": 7, "V": 2, "S": 1, "Z": 0}, "quality": {"S": "bad", "P": "GOOD"}})
    assert (frame.invalid, frame.unknown, frame.bad_quality) == (["V"], ["Z"], 1)
    np.testing.assert_array_equal(frame.values[np.argsort(frame.point)].real, [7, np.nan, np.nan])


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        b"\xff\xfe",
        b"[1]",
        b'{"t": 1, "values": {"P": NaN}}',
        b'{"t": 1, "values": {"P": ' + b"[" * 100_000,
        b" " * (MAX_PAYLOAD_BYTES + 1),
        {"values": {}},
        {"t": 1},
        {"t": 1, "values": []},
        {"t": "yesterday", "values": {}},
        {"t": "2026-12-20T07:00:00", "values": {}},
        {"t": 1797750000500, "values": {}},
    ],
    ids=lambda payload: repr(payload)[:30],
)
def test_a_malformed_frame(payload):
    with pytest.raises(MalformedFrameError):
        decode(payload)


@pytest.mark.parametrize("topic", ["rtse/x/in/scada", "rtse/x/in/modbus/rtu", "rtse/x/in/scada/"])
def test_a_malformed_topic(topic):
    with pytest.raises(MalformedFrameError, match="topic"):
        decode({"t": 1, "values": {}}, topic)


def pq_frame(source="pq", **body):
    points = [rtse.Point("V", "v", "bus.a", unit="pu"), rtse.Point("P", "v_phasor", "bus.a", unit="pu")]
    return FrameDecoder("s", points).decode(f"rtse/s/in/{source}/d", json.dumps({"t": 10, **body}).encode())


def test_a_batch_of_samples():
    frame = pq_frame(step_s=0.5, values={"V": [1, None, 0.5], "P": [[1, 0], [2, 90], None]})
    t, samples = frame.series()
    assert (t.tolist(), frame.t, frame.invalid) == ([10, 10.5, 11], 11, [])
    np.testing.assert_allclose(samples, [[1, 1], [np.nan, 2j], [0.5, np.nan]], atol=1e-12)
    assert pq_frame(step_s=1, values={"V": [1, "x"], "P": []}).invalid == ["V", "P"]
    assert pq_frame("scada", duration_s="a key of its own", values={"V": 1}).duration_s == 0


@pytest.mark.parametrize(
    "body", [{"step_s": 0}, {"duration_s": -1}, {"step_s": "1"}, {"step_s": 1, "values": {"V": [1, 1], "P": [[1, 0]]}}]
)
def test_a_faulty_batch_or_report(body):
    with pytest.raises(MalformedFrameError):
        pq_frame(**{"values": {}} | body)


def test_the_limit_on_nesting_counts_no_brackets_in_names():
    assert pq_frame(values={"[" * 40: 1}).unknown == ["[" * 40]
    with pytest.raises(MalformedFrameError, match="nested more than 16"):
        pq_frame(values={}, more=json.loads("[[]," * 16 + "1" + "]" * 16))


@pytest.mark.parametrize(
    "raw", [7, -0.5, 1e100, -1e200, 10**30, [2, 90], [2.5, 1e101], [1], [1, 2, 3], "7", None, True]
)
@pytest.mark.parametrize("key", ["P", "V", "S", "Z"])
def test_a_plain_frame_is_read_as_one_with_more_fields(key, raw):
    decoder = FrameDecoder("x", POINTS)
    for values in ({"P": 1, "V": [1, 0], "S": 0}, {"P": 1}, {"V": [1, 0]}):
        plain, longer = (
            decoder.decode("rtse/x/in/pmu/a", json.dumps({"t": 1, "values": values | {key: raw}} | more).encode())
            for more in ({}, {"sequence": 1})
        )
        np.testing.assert_array_equal(plain.values, longer.values)
        assert plain.point.tolist() == longer.point.tolist()
        assert (list(plain.invalid), list(plain.unknown)) == (longer.invalid, longer.unknown)
