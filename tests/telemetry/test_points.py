"""Points tables and snapshots."""

import cmath
import json
import math

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtse
from rtse.telemetry.frames import FrameDecoder
from rtse.telemetry.snapshots import write_snapshot
from tests.networks import DATA

TABLE = """id,kind,at,phase,value,angle,sigma,sigma_angle,unit,source
FDR1_P_A,p,line.650632:1,a,1251.4,,12,,kW,scada
PMU7_VA,v_phasor,bus.671,a,2.378,-5.3,0.002,0.056,kV,pmu
SW3,status,line.671692,,1,,,,,scada
Süd,q,bus.671,,,,,,Mvar,pq
"""


def read(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return rtse.read_snapshot(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        TABLE.replace("\n", "\r\n"),
        TABLE.replace(",", "\t"),
        TABLE.replace(",", ";").replace("1.4", "1,4").replace("2.3", "2,3").replace("5.3", "5,3").replace("0.0", "0,0"),
        "Feeder 1\n\n" + TABLE.replace("\nSW3", "\n,,,\n# a note\nSW3"),
        TABLE.replace(",", " , ").replace("line.", "Line.").replace("kW", "KW").replace("kind", "KIND"),
    ],
    ids=["plain", "BOM", "UTF-16", "CRLF", "tabs", "decimal commas", "title and empty rows", "spaces and capitals"],
)
def test_a_table_however_it_was_saved(tmp_path, content):
    snapshot = read(tmp_path, content)
    assert snapshot.points == (
        rtse.Point("FDR1_P_A", "p", "line.650632:1", "a", 12, None, "kW", "scada"),
        rtse.Point("PMU7_VA", "v_phasor", "bus.671", "a", 0.002, 0.056, "kV", "pmu"),
        rtse.Point("SW3", "status", "line.671692"),
        rtse.Point("Süd", "q", "bus.671", unit="Mvar", source="pq"),
    )
    np.testing.assert_allclose(snapshot.values, [1251.4, cmath.rect(2.378, math.radians(-5.3)), 1, np.nan])


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("1251.4", '"1,251"', 2, "not a number"),
        ("1251.4", "1,251.4", 2, "11 cells"),
        ("1251.4", "inf", 2, "not a number"),
        (",12,", ",-12,", 2, "sigma is -12"),
        ("kW", "kV", 2, "not a unit of p"),
        ("-5.3", "", 3, "no angle"),
        ("v_phasor", "vphasor", 3, "Did you mean 'v_phasor'"),
        ("SW3", "PMU7_VA", 4, "line 3 has the same id"),
        (",pq", ",rtu", 5, "unknown source"),
        ("sigma,", "sigmma,", 1, "Did you mean 'sigma'"),
        ("kind,", "", 1, "no 'kind' column"),
    ],
)
def test_a_fault_gets_its_line_and_cause(tmp_path, old, new, line, message):
    with pytest.raises(rtse.InputError, match=f"t.csv:{line}: .*{message}"):
        read(tmp_path, TABLE.replace(old, new))


def test_all_faults_are_reported_at_once(tmp_path):
    with pytest.raises(rtse.InputError) as caught:
        read(tmp_path, TABLE.replace("kW", "hp").replace(",pq", ",rtu"))
    assert [fault.line for fault in caught.value.faults] == [2, 5]


def test_a_code_page_is_not_guessed(tmp_path):
    with pytest.raises(rtse.InputError, match=r":5: the text is not UTF-8"):
        read(tmp_path, TABLE.encode("cp1252"))


def test_a_named_code_page(tmp_path, monkeypatch):
    monkeypatch.setenv("RTSE_ENCODING", "cp1252")
    assert read(tmp_path, TABLE.encode("cp1252")).points == read(tmp_path, TABLE).points


NO_READING = [
    *["n/a", "N.A.", "NA", "-", "--", "\N{EN DASH}", "?", "null", "-1.#IND"],
    *["#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#NV", "#¡VALOR!", "Err:502"],
    *["Bad", "Bad Input", "I/O Timeout", "COMM FAIL", "No Data", "Shutdown", "Pt Created", "Bad_NoCommunication"],
    "[-11059] No Good Data For Calculation",
]


@pytest.mark.parametrize("word", NO_READING)
def test_a_word_for_no_reading(tmp_path, caplog, word):
    """It may be in the first column, where "#" begins a note; and it has no say in what the decimal mark is."""
    rows = "value;angle;sigma;id;kind;at;unit\n{0};;{0};P;p;bus.1;kW\n1;{0};;V;v_phasor;bus.1;pu\n2,5;;;Q;q;bus.1;kvar"
    np.testing.assert_array_equal(read(tmp_path, rows.format(word)).values, [np.nan, np.nan, 2.5])
    assert [message.removeprefix(str(tmp_path / "t.csv")) for message in caplog.messages] == [
        f":2: the value of P is '{word}'. It counts as a missing reading.",
        f":3: the angle of V is '{word}'. It counts as a missing reading.",
    ]


@pytest.mark.parametrize("slip", ["12O.5", "l2", "O", "1..2", "12 kW", "1-", "-.", "#12", "1e", "bad 12", "closed"])
def test_a_mistyped_number_is_no_missing_reading(tmp_path, slip):
    with pytest.raises(rtse.InputError, match=r":2: value .* is not a number"):
        read(tmp_path, TABLE.replace("1251.4", slip))


def test_errors_in_other_cells_of_a_workbook(tmp_path, caplog):
    book = openpyxl.Workbook()
    for line in ["id,kind,at,value,unit,sigma", "P,p,bus.1,#DIV/0!,kW", "#REF!,p,bus.1,1,kW", "Q,q,bus.1,2,kvar"]:
        book.active.append(line.split(","))
    book.save(tmp_path / "t.xlsx")
    np.testing.assert_array_equal(rtse.read_snapshot(tmp_path / "t.xlsx").values, [np.nan, 2])
    assert "t.xlsx:2: the value of P is '#DIV/0!'" in caplog.text
    assert "t.xlsx:3: id is '#REF!'. The row is skipped" in caplog.text
    book.active["F4"] = "#N/A"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(rtse.InputError, match=":4: sigma '#N/A' is not a number"):
        rtse.read_snapshot(tmp_path / "t.xlsx")


def test_many_missing_readings_are_summarised_on_standard_error(tmp_path, command):
    rows = "".join(f"V{k},v,bus.7,{'####' if k else 1},pu\n" for k in range(501))
    (tmp_path / "t.csv").write_text("id,kind,at,value,unit\n" + rows)
    _, output, told = command("estimate", DATA / "traps.m", tmp_path / "t.csv", "--json")
    assert json.loads(output)["schema"] == 1
    assert told.count("is '####'") == 10
    assert "t.csv:13: 490 more readings are missing, from this line to line 502" in told


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Tags")
    for line in ["Feeder 1", "", *TABLE.splitlines()]:
        sheet.append([float(cell) if cell[-1:].isdigit() and cell[0] in "-012" else cell for cell in line.split(",")])
    book.save(tmp_path / "t.xlsx")
    ours, clean = rtse.read_snapshot(tmp_path / "t.xlsx"), read(tmp_path, TABLE)
    assert ours.points == clean.points
    np.testing.assert_array_equal(ours.values, clean.values)
    sheet["G4"] = "=6*2"  # never worked out, so it has no value
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(rtse.InputError, match=r"=6\*2"):
        rtse.read_snapshot(tmp_path / "t.xlsx")


def test_scale_and_offsets_apply_alike_to_snapshots_and_frames(tmp_path):
    header = "id,kind,at,value,angle,unit,scale,offset,angle_offset\n"
    snapshot = read(tmp_path, header + "P,p,bus.1,2000,,MW,-0.01,5,\nV,v_phasor,bus.1,63,-30,kV,2,,120\n")
    payload = b'{"t": 1797750000, "values": {"P": 2000, "V": [63, -30]}}'
    frame = FrameDecoder("s", snapshot.points).decode("rtse/s/in/scada/rtu", payload)
    write_snapshot(tmp_path / "again.csv", snapshot.points, snapshot.values)
    for values in (snapshot.values, frame.values, rtse.read_snapshot(tmp_path / "again.csv").values):
        np.testing.assert_allclose(values, [-15, 126j])


def test_what_is_written_reads_back(tmp_path):
    snapshot = read(tmp_path, TABLE)
    write_snapshot(tmp_path / "again.csv", snapshot.points, snapshot.values)
    again = rtse.read_snapshot(tmp_path / "again.csv")
    assert again.points == snapshot.points
    np.testing.assert_allclose(again.values, snapshot.values)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.integers(0, len(TABLE)), st.integers(0, 5), st.text(',;"\n.-e1x\0', max_size=4))
def test_a_damaged_table_is_read_or_refused_in_words(tmp_path_factory, start, cut, junk):
    try:
        snapshot = read(tmp_path_factory.getbasetemp(), TABLE[:start] + junk + TABLE[start + cut :])
    except rtse.InputError as error:
        faults = error.faults
    else:
        faults = []
        assert len(snapshot.points) == snapshot.values.size > 0
    assert all(fault.file and fault.cause and fault.remedy for fault in faults)
