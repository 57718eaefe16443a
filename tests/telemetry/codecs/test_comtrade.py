"""COMTRADE's fields, and the channel names of the relay makers."""

import json
import math

import comtrade
import numpy as np
import pytest

from rtse.telemetry.codecs.comtrade import read_record
from tests.networks import path_of, shared
from tests.records import waves, write

SAG = waves([(0.2, 1), (0.2, (0.5, 1, 1)), (0.2, 1)], angle=0.4)
QUIET = waves([(0.1, 1)])
NOON_T = 1709553600  # 4 March 2024, UTC


@pytest.fixture
def report(command):
    return lambda *arguments: json.loads(command("sag", *arguments, "--json")[1])


def assert_the_sag(found, phases="a"):
    (event,) = found["events"]
    assert (event["kind"], event["phases"], event["residual_pu"]) == ("sag", phases, pytest.approx(0.5, abs=0.01))
    assert event["duration_s"] == pytest.approx(0.2, abs=0.02)


def test_the_shared_faults(report):
    folder = shared("faults/files")
    assert_the_sag(report(folder / "comtrade-1991-999999/gap.cfg"))
    assert_the_sag(report(folder / "comtrade-names/sepam.cfg"), "ab")
    (event,) = report(folder / "comtrade-time-code/local.cfg", folder / "comtrade-time-code/utc.cfg")["events"]
    assert (event["id"], event["out_of_time"], len(event["meters"])) == ("2024-03-03T12:00:00.308Z", [], 2)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("line-fault-bg.cfg", "utf-8"),
        ("binary32-2013.cfg", "utf-8"),
        ("keating_1999.CFG", "utf-8"),
        ("ascii_1991.cfg", "gbk"),
    ],
)
def test_public_records_are_read_as_the_library_reads_them(name, encoding):
    path = shared(f"field/comtrade/{name}")
    ours, theirs = read_record(path), comtrade.load(str(path), encoding=encoding, use_double_precision=True)
    np.testing.assert_allclose(ours.t_s, theirs.time, atol=1e-9)
    assert ours.voltages
    for channel in ours.voltages:
        volts = channel.ratio * (1000 if channel.unit == "kV" else 1)
        np.testing.assert_allclose(channel.primary_v, volts * np.array(theirs.analog[channel.number - 1]), atol=1e-6)


@pytest.mark.parametrize(
    ("revision", "kind", "mark", "library_knows"),
    [
        (1991, "ASCII", 999999, False),
        (1991, "ASCII", "", True),
        (1991, "BINARY", -1, True),
        (1991, "BINARY", -32768, False),
        (1999, "ASCII", 99999, True),
        (1999, "ASCII", " 99999", False),
        (1999, "ASCII", 999999, False),
        (1999, "BINARY", -32768, True),
        (2013, "ASCII", "", False),
        (2013, "ASCII", 99999, True),
        (2013, "BINARY", -32768, True),
        (2013, "BINARY32", -(2**31), True),
        (2013, "FLOAT32", -3.4028234663852886e38, False),
        (2013, "FLOAT32", math.nan, True),
    ],
)
def test_a_gap_costs_only_itself(report, tmp_path, revision, kind, mark, library_knows):
    """One at the start, one of three cycles, and one in each cycle of the sag."""
    gaps = [0, 1, *range(100, 196), *range(390, 770, 32)]
    path = write(tmp_path / "r.cfg", SAG, revision=revision, kind=kind, marks=[(k, mark) for k in gaps])
    assert np.flatnonzero(np.isnan(read_record(path).voltages[0].primary_v)).tolist() == gaps
    if library_knows:
        assert np.flatnonzero(np.isnan(comtrade.load(str(path)).analog[0])).tolist() == gaps
    assert_the_sag(found := report(path))
    assert found["warnings"] == ["r.cfg lacks 110 of the samples of VA, from 0.000 s to 0.386 s"]


def test_the_count_minus_one_of_a_dead_line_is_no_gap(report, tmp_path):
    pu = waves([(0.2, 1), (0.5, 0), (0.2, 1)])
    pu += np.random.default_rng(0).normal(-1, 1, pu.shape) / 20_000
    (event,) = report(write(tmp_path / "r.cfg", pu, revision=1991, kind="BINARY"))["events"]
    assert (event["kind"], event["duration_s"]) == ("interruption", pytest.approx(0.5, abs=0.005))


@pytest.mark.parametrize(
    ("code", "hours"),
    [
        ("0", 0),
        ("-5", -5),
        ("+1", 1),
        ("10", 10),
        ("-5h30", -5.5),
        ("+5h45", 5.75),
        ("-0h30", -0.5),
        ("+05:30", 5.5),
        ("x", 0),
    ],
)
def test_the_time_code(tmp_path, code, hours):
    path = write(tmp_path / "r.cfg", QUIET, revision=2013, clock=[f"{code},-4", "0,0"])
    assert read_record(path).start_t == NOON_T - 3600 * hours


def test_what_is_wrong_with_a_clock_is_named(command, report, tmp_path):
    new = write(tmp_path / "new.cfg", QUIET, revision=2013, clock=["-5,-5", "F,1"])
    warnings = report(new, write(tmp_path / "old.cfg", QUIET))["warnings"]
    assert [word in text for word, text in zip(("tmq_code", "leapsec", "old.cfg"), warnings, strict=True)] == [True] * 3
    code, _, errors = command("sag", write(new, QUIET, revision=2013, clock=["EST,EST"]))
    assert (code, "new.cfg:13: the time_code is 'EST'" in errors) == (2, True)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("1920,192", "1920,100", "only the 100"),
        ("-32767,32767,60,1,P", ",,,,S", "secondary volts"),
        ("04/03/2024", "00/00/0000", "no date"),
        ("-32767,32767", "-15000,15000", "clips VA"),
    ],
)
def test_a_field_that_bears_on_the_answer_is_warned_of(report, tmp_path, old, new, words):
    path = write(tmp_path / "r.cfg", QUIET.clip(-0.75, 0.75))
    path.write_text(path.read_text().replace(old, new))
    assert words in report(path)["warnings"][0]


TO_EARTH = """VA VB VC; VA(kV) VB(kV) VC(kV); VAY VBY VCY; VAX_kV VBX_kV VCX_kV; VAN VBN VCN; Va-n Vb-n Vc-n;
VA1 VB1 VC1; F5-VA F6-VB F7-VC; Vag Vbg Vcg; UL1 UL2 UL3; uL1 uL2 uL3; UL1E UL2E UL3E; U_L1-E U_L2-E U_L3-E;
LINE_UL1 LINE_UL2 LINE_UL3; U1 U2 U3; V1 V2 V3; V1N V2N V3N; MPV3p1:V~A MPV3p1:V~B MPV3p1:V~C; VR VY VB; UR US UT;
VRN VYN VBN; U\u0430 U\u0432 U\u0441; L1 L2 L3; Voltage~A Voltage~B Voltage~C; A-N~Volts B-N~Volts C-N~Volts;
Phase~A~Voltage Phase~B~Voltage Phase~C~Voltage; PhV.phsA PhV.phsB PhV.phsC; BUS1VA BUS1VB BUS1VC;
VT1~VA VT1~VB VT1~VC; A相电压 B相电压 C相电压; 110kV~Bus~VA 110kV~Bus~VB 110kV~Bus~VC"""
BETWEEN = """VAB VBC VCA; VABX VBCX VCAX; U21 U32 U13; U12 U23 U31; UL12 UL23 UL31; UL1L2 UL2L3 UL3L1; Va-b Vb-c Vc-a;
U~L1-L2 U~L2-L3 U~L3-L1; VRY VYB VBR; URS UST UTR; Uba Ucb Uac"""


@pytest.mark.parametrize(
    ("names", "phase"), [(own, phase) for text, phase in ((TO_EARTH, "c"), (BETWEEN, "ca")) for own in text.split(";")]
)
def test_the_makers_names(report, tmp_path, names, phase):
    names = [name.replace("~", " ") for name in names.split()]
    found = report(write(tmp_path / "r.cfg", SAG[:, ::-1], names, kind="BINARY"))
    assert (len(found["reference_kv"]), found["passed_over"]) == (1, {})
    assert found["events"][0]["meters"][0]["sag_phases"] == [phase]


def test_the_phase_field_serves_where_a_name_does_not(report, tmp_path):
    assert_the_sag(report(write(tmp_path / "r.cfg", SAG, ["one", "two", "three"], fields=["L2", "L3", "L1"])), "b")


@pytest.mark.parametrize(("first", "unit", "reason"), [("Ch7", "V", "no phase is known"), ("VA", "", "is not volts")])
def test_a_channel_that_is_passed_over_is_named_and_can_be_chosen(command, report, tmp_path, first, unit, reason):
    path = write(tmp_path / "r.cfg", SAG, [first, "VB", "VC"])
    path.write_text(path.read_text().replace(",V,", f",{unit},", 1))
    out = command("sag", path)[1]
    assert ("No sag" in out, f"passed over r/{first}" in out) == (False, True)
    assert reason in report(path)["passed_over"][f"r/{first}"]
    assert_the_sag(report(path, "--phases", f"{first},VB,VC"))
    assert_the_sag(report(path, "--phases", "ab=2,bc=r/VC,ca=1"), "ac")


def test_a_chosen_phase_that_is_dead_throughout_is_an_interruption(report, tmp_path):
    path = write(tmp_path / "r.cfg", QUIET * [1, 0, 1])
    assert report(path)["passed_over"] == {"r/VB": "no alternating voltage"}
    assert [(e["kind"], e["phases"]) for e in report(path, "--phases", "VA,VB,VC")["events"]] == [("interruption", "b")]


@pytest.mark.parametrize(("phases", "words"), [("VA,VB,VX", "channel 'VX'"), ("a=VA,bc=VB", "Write it like")])
def test_wrong_phases_are_bad_input(command, tmp_path, phases, words):
    code, _, errors = command("sag", write(tmp_path / "r.cfg", QUIET), "--phases", phases)
    assert (code, words in errors) == (2, True)


def test_a_channel_with_no_point_is_named(command, tmp_path):
    (tmp_path / "points.csv").write_text("id,kind,at,phase,unit\nVB,v,bus.n2,b,V\nVX,v,bus.n2,c,V\n")
    out = command("sag", path_of("demo"), tmp_path / "points.csv", write(tmp_path / "r.cfg", SAG))[1]
    assert ("No sag" in out, "passed over r/VA, r/VC" in out, "channel for VX" in out) == (False, True, True)
