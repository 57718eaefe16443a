"""Whatever is done to its input, each of our parsers gives a value or our own error, within bounded memory."""

import gzip
import io
import tracemalloc
from contextlib import contextmanager, suppress

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtse
from rtse.flow.der_settings import read_der
from rtse.network.readers.powsybl.psse import prepared_psse
from rtse.placement.plans import read_costs
from rtse.quality.harmonics.study import read_study
from rtse.service.bridges.c37118 import Session, frames_of
from rtse.site import load_settings
from rtse.telemetry.codecs import c37118
from rtse.telemetry.codecs.c37118 import Packet, Splitter
from rtse.telemetry.codecs.comtrade import read_record
from rtse.telemetry.codecs.sparkplug import Host, MalformedPayloadError, payload_class
from rtse.telemetry.frames import FrameDecoder, MalformedFrameError
from rtse.telemetry.recording import read_recording
from rtse.throttled_log import ThrottledLog
from rtse_sim.scenario import read_scenario
from tests.captures import sent
from tests.networks import DATA, ROOT, shared

WORDS = [*b"0 -1 9e999 nan 99999999999 , ; \" ' [ ] { } ( ) = ^ : / . % \\ \0 \xff \xaa".split(), b"\n", b" ", b""]
EDITS = st.lists(
    st.tuples(st.integers(0, 2**20), st.integers(0, 9), st.sampled_from(WORDS) | st.binary(max_size=6)),
    min_size=1,
    max_size=4,
)
SEEDED = settings(max_examples=120, derandomize=True, deadline=None, database=None)
POINTS = b"id,kind,at,phase,value,angle,unit,scale,order\nP,p,bus.1,a,12.5,,kW,2,\nV,v_phasor,bus.1,b,1,-3,pu,,5\n"
FRAME = b'{"t": "2026-12-20T07:00:00Z", "step_s": 0.01, "values": {"P": [1, 2], "V": [[1, 2], [3, 4]]}, "quality": {}}'
RECORDING = b'{"received": 1797750000.5, "topic": "rtse/s/in/pq/m", "payload": ' + FRAME + b"}\n"
ARITHMETIC = b"[F, T, R, X] = idx_brch;\nZ = mpc.bus(1, 10)^2 / 4;\nmpc.branch(:, [R X]) = mpc.branch(:, [R X]) / Z;\n"


def damaged(raw, edits):
    for place, cut, junk in edits:
        at = place * 7919 % (len(raw) + 1)  # small numbers, which come often, are spread over the whole
        raw = raw[:at] + junk + raw[at + cut :]
    return raw


@contextmanager
def only(*errors):
    tracemalloc.start()
    try:
        with suppress(*errors):
            yield
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def workbook():
    book, content = openpyxl.Workbook(), io.BytesIO()
    for line in POINTS.decode().splitlines():
        book.active.append(line.split(","))
    book.save(content)
    return content.getvalue()


def version_34():
    """The first records of each section."""
    text = shared("networks/psse/ACTIVSg2000_rename.raw").read_bytes()
    return b"\n0 /".join(b"\n".join(part.split(b"\n")[:9]) for part in text.split(b"\n0 /"))


def example(name):
    return (ROOT / "config" / name).read_bytes


def recording(path):
    return list(read_recording(path, lambda *_, **__: None))


FILES = {
    "points.csv": (lambda: POINTS, rtse.read_snapshot),
    "points.xlsx": (workbook, rtse.read_snapshot),
    "costs.csv": (lambda: b"site;cost\nbus.1;1500,5\nline.a;0\n", read_costs),
    "site.toml": (lambda: b"name = 'a'\nnetwork = 'a.m'\npoints = 'points.csv'\nmqtt.port = 1883\n", load_settings),
    "der.toml": (example("der.toml"), read_der),
    "scenario.toml": (example("scenario.toml"), read_scenario),
    "study.toml": (example("study.toml"), read_study),
    "norton.csv": (example("norton.csv"), lambda path: read_study(path.with_name("study.toml"))),
    "tables.m": ((DATA / "traps.m").read_bytes, rtse.load_network),
    "code.m": (lambda: ARITHMETIC, rtse.load_network),
    "v35.raw": (lambda: shared("networks/psse/twoSubstations_rev35.raw").read_bytes(), prepared_psse),
    "v34.raw": (version_34, prepared_psse),
    "record.cff": (lambda: shared("field/comtrade/sample_ascii.cff").read_bytes(), read_record),
    "frames.jsonl": (lambda: RECORDING * 3, recording),
    "frames.jsonl.gz": (lambda: gzip.compress(RECORDING * 3, mtime=0), recording),
}


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_file(tmp_path, name):
    sample, read = FILES[name][0](), FILES[name][1]
    start = (DATA / "traps.m").read_bytes() * (name == "code.m")
    for beside in ("points.csv", "study.toml", "norton.csv"):
        (tmp_path / beside).write_bytes(FILES[beside][0]())
    (tmp_path / name).write_bytes(start + sample)
    assert read(tmp_path / name)

    @SEEDED
    @given(EDITS)
    def check(edits):
        (tmp_path / name).write_bytes(start + damaged(sample, edits))
        with only(rtse.InputError):
            read(tmp_path / name)

    check()


@SEEDED
@given(EDITS)
def test_a_damaged_frame(edits):
    decoder = FrameDecoder(
        "s", [rtse.Point("P", "p", "bus.1", unit="kW", scale=2), rtse.Point("V", "v_phasor", "bus.1", unit="pu")]
    )
    with only(MalformedFrameError):
        decoder.decode("rtse/s/in/pq/m", damaged(FRAME, edits))


@settings(SEEDED, max_examples=400)
@given(EDITS, st.integers(0, 2), st.booleans())
def test_damaged_c37118_even_with_good_checksums(edits, part, same_size):
    parts = [packet.body for packet in Splitter().feed(sent("standard-example")[0])]
    edits = [(place, len(junk) if same_size else cut, junk) for place, cut, junk in edits]
    bodies = [damaged(body, edits) if k == part else body for k, body in enumerate(parts)]
    kinds = c37118.CONFIGURATION, c37118.DATA
    raw = b"".join(Packet(kind, 1, 0, 0, body).to_bytes() for kind, body in zip(kinds, bodies, strict=True))
    with only():
        for frame in Session(1, len, ThrottledLog("")).feed(damaged(raw, edits) if part == 2 else raw, 0):
            frames_of(*frame, {"Station-A_VA", "Station-A_ANALOG1"})


@settings(SEEDED, max_examples=400)
@given(EDITS, st.sampled_from(["NBIRTH/n", "NDATA/n", "NDEATH/n", "DBIRTH/n/d", "DDATA/n/d", "DDEATH/n/d", "", "N"]))
def test_damaged_sparkplug(edits, topic):
    quality = {"keys": [b"Quality"], "values": [{"int_value": 192}]}
    metrics = [{"name": b"P", "alias": 1, "datatype": 2, "int_value": 65535, "properties": quality}, {"name": b"bdSeq"}]
    birth, later = (payload_class()(seq=seq, metrics=metrics).SerializeToString() for seq in (0, 1))
    host = Host({"P"})
    assert host.hear("spBv1.0/g/NBIRTH/n", birth) == [("g/n", {"values": {"P": -1}})]
    with only(MalformedPayloadError):
        host.hear(f"spBv1.0/g/{topic}", damaged(later, edits))


@pytest.mark.parametrize("end", [b"\r\n", b"\r"])
def test_a_recording_s_line_ends(tmp_path, end):
    (tmp_path / "a").write_bytes(RECORDING.replace(b"\n", end) * 3)
    assert [entry.payload for entry in recording(tmp_path / "a")] == [FRAME] * 3


@pytest.mark.parametrize(
    ("line", "cause"), [('name = "表"'.encode("cp932"), "not UTF-8"), ('name =\xa0"a"'.encode(), "no-break space")]
)
def test_what_spoils_a_site_file_is_named(tmp_path, line, cause):
    (tmp_path / "site.toml").write_bytes(line + b"\n")
    with pytest.raises(rtse.InputError, match=cause):
        load_settings(tmp_path / "site.toml")


def test_a_slip_in_a_norton_model_s_name(tmp_path):
    (tmp_path / "study.toml").write_bytes(example("study.toml")())
    (tmp_path / "norton.csv").write_bytes(example("norton.csv")().replace(b"\nrectifier", b"\nrectifier.", 1))
    with pytest.raises(rtse.InputError, match="nearly the name of another"):
        read_study(tmp_path / "study.toml")
