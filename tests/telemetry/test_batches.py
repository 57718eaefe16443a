"""The bulk path against the one for single frames, which is written apart and tested by itself."""

import json
from contextlib import suppress

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtse.telemetry.batches import BatchDecoder
from rtse.telemetry.frames import FrameDecoder, MalformedFrameError
from rtse.telemetry.points import Point

TOPIC = "rtse/s/in/pmu/one"
POINTS = [
    Point("P", "p", "bus.1", unit="pu", scale=2.0, offset=1.0),
    Point("PQ", "q", "bus.1", unit="pu"),
    Point("Süd 1", "v", "bus.1", unit="pu"),
    Point('odd"id', "v", "bus.2", unit="pu"),
    Point("V", "v_phasor", "bus.1", unit="pu"),
    Point("SW", "status", "branch.1"),
]
DECODER = FrameDecoder("s", POINTS)
DECODER.decode(TOPIC, b'{"t": 1, "values": {"P": 1}}')
GOOD = b'{"t":1797750000.25,"values":{"P":-12.5e-1,"V":[2.378,-5.3],"SW":1,"PQ":0}}'


def plain_ones(payloads):
    """Which are taken as plain. Each of those must read exactly as it does by itself."""
    batch = BatchDecoder(DECODER, POINTS).decode([TOPIC] * len(payloads), payloads, [0.0] * len(payloads))
    parts = [batch.part(k, k + 1) for k in range(len(payloads))]
    is_plain = [bool(np.isfinite(part.t[0]) and np.isfinite(part.values).all()) for part in parts]
    for payload, part, plain in zip(payloads, parts, is_plain, strict=True):
        if np.isfinite(part.t[0]):
            msgspec.json.decode(payload)  # it goes into a recording unchecked
        if plain:
            frame = DECODER.decode(TOPIC, payload)
            assert (frame.t, frame.point.tolist()) == (part.t[0], part.point.tolist())
            assert frame.values.tolist() == part.values.tolist()
            assert not any([frame.unknown, frame.invalid, frame.bad_quality, frame.offline])
    return is_plain


@pytest.mark.parametrize(
    "payload",
    [
        GOOD,
        json.dumps(json.loads(GOOD), indent=2).encode() + b"\r\n",
        b'{"values": {"P": 1E+2}, "t": 5}',
        '{"t": "2026-12-20T07:00:00.5+01:00", "values": {"Süd 1": 0.30000000000000004}}'.encode(),
    ],
)
def test_plain_frames_are_read_in_bulk(payload):
    assert plain_ones([b"", payload, b"{", payload]) == [False, True, False, True]


@pytest.mark.parametrize(
    "values",
    [
        *("", '"X":1', '"P":1,"P":2', '"P":[1,2]', '"V":1', '"V":[1]', '"V":[1,2,3]', '"P":null', '"SW":true'),
        *('"P":01', '"P":1.', '"P":.5', '"P":-', '"P":1e', '"P":1e999', '"P":1000e98', '"V":[1,1000e98]', '"P":1,'),
        *('"P":"1"', '"odd"id":1', '"P":1},"quality":{"P":"bad"', '"P":1}}{"t":1,"values":{"P":1', '"P":\x001'),
    ],
)
def test_anything_else_is_left_for_a_closer_look(values):
    assert plain_ones([GOOD, b'{"t":1,"values":{%s}}' % values.encode(), GOOD]) == [True, False, True]


@pytest.mark.parametrize("stamp", [b"-1", b"1e12", b'"noon"', b'"2026-12-20T07:00:00"', b'"\xff"', b'""', b'1,"t":2'])
def test_so_is_a_bad_stamp(stamp):
    assert plain_ones([b'{"t":%s,"values":{"P":1}}' % stamp, GOOD]) == [False, True]


def test_so_is_a_topic_that_has_not_been_heard():
    with suppress(MalformedFrameError):
        DECODER.decode("rtse/s/in/other/x", GOOD)
    batch = BatchDecoder(DECODER, POINTS).decode(["rtse/s/in/other/x", TOPIC], [GOOD, GOOD], [0.0, 0.0])
    assert np.isnan(batch.t).tolist() == [True, False]


EDITS = st.lists(
    st.tuples(st.integers(0, len(GOOD)), st.integers(0, 2), st.text('{}[]":,.-+eE019 tPV\\\0', max_size=2)), max_size=3
)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(EDITS, min_size=20, max_size=20))
def test_damage_never_changes_what_is_read(damages):
    payloads = []
    for edits in damages:
        payload = GOOD
        for start, cut, text in edits:
            payload = payload[:start] + text.encode() + payload[start + cut :]
        payloads.append(payload)
    assert plain_ones([*payloads, GOOD])[-1]


def test_numbers_keep_every_digit():
    rng = np.random.default_rng(0)
    numbers = (rng.normal(size=(2000, 3)) * 10.0 ** rng.integers(-12, 4, (2000, 3))).tolist()
    payloads = [json.dumps({"t": 1.5, "values": {"PQ": q, "V": phasor}}).encode() for q, *phasor in numbers]
    assert all(plain_ones(payloads))
