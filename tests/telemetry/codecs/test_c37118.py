"""IEEE C37.118 against Wireshark's decoding of real captures."""

import calendar
import cmath
import re
import struct
import time
from itertools import pairwise

import numpy as np
import pytest
from structlog.testing import capture_logs

from rtse.service.bridges.c37118 import Session, frames_of
from rtse.telemetry.codecs import c37118
from rtse.telemetry.codecs.c37118 import Packet, Splitter
from rtse.throttled_log import ThrottledLog
from tests.captures import CAPTURES, sent
from tests.networks import shared


def decoded(chunks, stream=None, commands=None):
    stream = stream or int.from_bytes(b"".join(chunks)[4:6])
    session = Session(stream, ([] if commands is None else commands).append, ThrottledLog("test"))
    return [found for chunk in chunks for found in session.feed(chunk, 0)]


def numbers(pattern, text):
    return np.array(re.findall(pattern, text), float)


@pytest.mark.parametrize("name", CAPTURES)
def test_wireshark_s_values(name):
    frames, text = decoded(sent(name)), shared(f"field/c37118/{name}.expected.txt").read_text()
    expected = [part.partition("Checksum:")[0] for part in text.split("Protocol, Data Frame")[1:]]
    assert len(frames) == CAPTURES[name]
    assert expected
    for (configuration, t, readings), block in zip(frames, expected, strict=False):
        second = calendar.timegm(time.strptime(re.search(r"SOC time stamp: (.*?)\.", block)[1], "%b %d, %Y %H:%M:%S"))
        assert t == pytest.approx(second + numbers(r"Fraction of second: (\S+)", block)[0] / 1e3, abs=1e-6)
        stations = configuration.stations
        assert [s.name for s in stations] == [name.strip() for name in re.findall(r'Station: "(.*)"', block)]
        assert ["VA"[own[1]] for s in stations for own in s.phasors] == re.findall(r"([VA]) ∠", block)
        parts = numbers(r"alt *(\S+?)\+j *([-\d.]+)", block) @ [1, 1j]
        np.testing.assert_allclose([z for r in readings for z in r.phasors], parts, atol=1e-3, rtol=2e-7)
        analogs = numbers(r'Analog value #.*", (\S+)', block)
        np.testing.assert_allclose([a for r in readings for a in r.analogs], analogs, atol=1e-3)
        hertz = numbers(r"[Aa]ctual frequency[ a-z]*: ([\d.]+)", block)
        np.testing.assert_allclose([r.frequency_hz for r in readings], hertz, atol=1e-3)
        words = [int(word, 16) for word in re.findall(r"status word #\d+: (0x\w+)", block)]
        assert [bit for r in readings for bit in r.bits] == [word >> k & 1 for word in words for k in range(16)]


def test_a_stream_with_both_directions_in_it():
    raw = shared("field/c37118/4in1PMU_stream.bin").read_bytes()
    assert decoded([raw]) == decoded(sent("C37.118_4in1PMU_TCP"))


@pytest.mark.parametrize("name", CAPTURES)
def test_however_the_bytes_are_split(name):
    raw, rng = b"".join(sent(name))[:40_000], np.random.default_rng(1)
    whole = decoded([raw])
    for cuts in (range(len(raw)), *(sorted(rng.integers(len(raw), size=count)) for count in (3, 50, 2000))):
        assert decoded([raw[a:b] for a, b in pairwise([0, *cuts, len(raw)])]) == whole


@pytest.mark.parametrize("name", list(CAPTURES)[:3])
@pytest.mark.parametrize("at", [0, 1, 2, 3, 9, 20, -1, "cut"])
def test_a_corrupt_frame_costs_only_itself(name, at):
    packets = Splitter().feed(b"".join(sent(name)))[:60]
    parts, whole = [packet.to_bytes() for packet in packets], decoded([p.to_bytes() for p in packets])
    damaged = bytearray(parts[-10])
    if at == "cut":
        del damaged[17:]
    else:
        damaged[at] ^= 0xF0
    assert decoded([*parts[:-10], bytes(damaged), *parts[-9:]]) == [*whole[:-10], *whole[-9:]]


def configuration_frame(form, *names):
    body = struct.pack(">IH16s5H", 1000, 1, b"SUB 1", 7, form, len(names), 0, 0)
    body += b"".join(name.ljust(16) for name in names) + struct.pack(">I", 50_000) * len(names)  # half a volt a count
    return Packet(c37118.CONFIGURATION, 7, 0, 0, body + struct.pack(">2Hh", 0, 1, 30)).to_bytes()


def data_frame(*counts, stat=0, clock=0):
    body = struct.pack(f">H{'Hh' * (len(counts) // 2)}2h", stat, *counts, 0, 0)
    return Packet(c37118.DATA, 7, 100, clock << 24 | 250, body).to_bytes()


@pytest.mark.parametrize(
    ("stat", "clock", "good"),
    [(0, 0, True), (0x0800, 4, True), (0x8000, 0, False), (0x4000, 0, False), (0x2000, 0, False), (0, 15, False)],
)
def test_integer_polar_phasors_and_their_quality(stat, clock, good):
    chunks = configuration_frame(c37118.POLAR, b"VA"), data_frame(40_000, -15_708, stat=stat, clock=clock)
    ((device, payload),) = frames_of(*decoded(chunks)[0], {"SUB-1_VA"})
    assert (device, payload["t"]) == ("SUB-1", 100.25)
    assert payload["values"]["SUB-1_VA"] == pytest.approx([20_000, -90], abs=1e-3)
    assert payload.get("quality") == (None if good else {"SUB-1_VA": "bad"})


@pytest.mark.parametrize("sign", [data_frame(1, 0, 2, 0), data_frame(1, 0, stat=0x0400)], ids=["size", "flag"])
def test_a_change_of_configuration_is_followed(sign):
    one, two = configuration_frame(c37118.POLAR, b"VA"), configuration_frame(c37118.POLAR, b"VB", b"VA")
    commands, stat = [], int.from_bytes(sign[14:16])
    frames = decoded([one, data_frame(2, 0), sign, sign, two, data_frame(4, 0, 6, 0, stat=stat)], 7, commands)
    assert [frames_of(*frame, {"SUB-1_VA"})[0][1]["values"]["SUB-1_VA"][0] for frame in frames] == [1, 3]
    assert [command[15] for command in commands] == [c37118.START, c37118.SEND_CONFIGURATION, c37118.START]


def test_an_absent_phasor_is_null():
    (frame,) = decoded([configuration_frame(c37118.POLAR, b"VA"), data_frame(0, -0x8000)])
    assert cmath.isnan(frame[2][0].phasors[0])
    assert frames_of(*frame, {"SUB-1_VA"})[0][1]["values"] == {"SUB-1_VA": None}


def cfg_3_frames(form, scale, size=10_000):
    """Three phasors, an analog and a word of bits, in fragments of this size."""

    def name(text):
        return bytes([len(text.encode())]) + text.encode()

    body = struct.pack(">IH", 1000, 1) + name("Süd substation, bay 12") + struct.pack(">H16s4H", 7, b"g", form, 3, 1, 1)
    body += b"".join(map(name, ["V positive sequence", "IB", "V0", "MW", "52A", *[""] * 15]))
    body += b"".join(struct.pack(">HBBff", 0, kind, 0, scale, turn) for kind, turn in ((1, 0), (13, 0.5), (0, 0)))
    body += struct.pack(">ffHH", 0.5, -10, 0, 1) + struct.pack(
        ">3fc2i2Hh", *[np.inf] * 3, b"P", 40_000, 20_000, 1, 3, 50
    )
    parts = [body[at : at + size] for at in range(0, len(body), size)]
    numbers = [*range(1, len(parts)), 0xFFFF] if parts[1:] else [0]
    return [Packet(5, 7, 0, 0, n.to_bytes(2) + part).to_bytes() for n, part in zip(numbers, parts, strict=True)]


def cfg_3_data(form):
    return Packet(
        0, 7, 100, 0, struct.pack(f">H6{'f' if form else 'h'}3hH", 0, 30, 40, 10, 0, 0, 0, 0, 0, 100, 1)
    ).to_bytes()


@pytest.mark.parametrize(("form", "scale"), [(0, 2.5), (c37118.FLOAT_PHASORS, 1)])
@pytest.mark.parametrize("size", [10_000, 100, 7])
def test_cfg_3(form, scale, size):
    ((configuration, _, (reading,)),) = decoded([*cfg_3_frames(form, scale, size), cfg_3_data(form)])
    assert configuration.ids[0][1][0] == "S-d-substation-bay-12_V-positive-sequence"
    channels = [(own.is_current, own.component) for own in configuration.stations[0].phasors]
    assert channels == [(False, "pos"), (True, "b"), (False, "zero")]
    assert reading.phasors == pytest.approx([scale * (30 + 40j), cmath.rect(10 * scale, -0.5), 0])
    assert (reading.analogs, reading.bits[:2], reading.frequency_hz) == ([40], [1, 0], 50)


@pytest.mark.parametrize("lost", [0, 1, -2, -1])
def test_a_cfg_3_that_lacks_a_fragment_is_not_used(lost):
    whole, data = cfg_3_frames(0, 1, 40), cfg_3_data(0)
    assert len(decoded([*(part for part in whole if part is not whole[lost]), data, *whole, data])) == 1


def test_cfg_3_is_asked_for_only_if_cfg_2_does_not_come():
    commands = []
    session = Session(7, commands.append, ThrottledLog("test"))
    for now in range(3):
        session.keep_asking(now)
    assert [(command[1], command[15]) for command in commands] == [(0x41, 5), (0x42, 6), (0x41, 5)]
    session.feed(configuration_frame(c37118.POLAR, b"VA") + cfg_3_frames(0, 1)[0], 3)
    assert session.configuration.ids == [("SUB-1", ["SUB-1_VA"])]


def test_data_with_no_configuration_are_told_of():
    session = Session(7, [].append, ThrottledLog("test"))
    with capture_logs() as logs:
        assert [session.feed(data_frame(1, 0), now) for now in range(5)] == [[]] * 5
    assert [entry["event"] for entry in logs] == ["data come, but no configuration to read them by"]
