"""A historian's export gives the states of the recording that it was made from, however it was saved."""

import csv
import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import msgspec
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest

import rtse
from rtse.site import load_site
from rtse.telemetry.historian import read_export
from rtse.telemetry.local_times import TimeError, unix_times
from rtse.telemetry.recording import Entry, line_of
from rtse_sim.field import Field
from rtse_sim.scenario import DeviceReporting, Event, Scenario
from tests.sites import run_rtse, starter_site

BERLIN = ZoneInfo("Europe/Berlin")
START_T = datetime(2026, 10, 25, 0, 59, 40, tzinfo=UTC).timestamp()  # 20 s before the clocks go back


def voltages(output):
    states = map(json.loads, output.splitlines())
    return [(s["t"], s["status"], [vm and round(vm, 6) for vm in s["nodes"]["vm_pu"]]) for s in states]


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """The site; its samples as time, tag, value and angle; and the recording's states."""
    folder = tmp_path_factory.mktemp("historian")
    site_file = starter_site("substation.dss", folder)
    devices = (DeviceReporting("scada/*", period_s=2, longest_period_s=5),)
    scenario = Scenario(pmu_hz=1, event=(Event(25, "open", "line.recloser"),), device=devices)
    frames = [frame for tick in Field(load_site(site_file), scenario).ticks(START_T, 40) for frame in tick.frames]
    lines = (line_of(Entry(body["t"] + 0.01, topic, msgspec.json.encode(body))) for topic, body in frames)
    (folder / "day.jsonl").write_bytes(b"".join(lines))
    samples = [
        (body["t"], tag, *(value if isinstance(value, list) else (value, None)))
        for _, body in frames
        for tag, value in body["values"].items()
    ]
    return site_file, samples, voltages(run_rtse("replay", site_file, folder / "day.jsonl", "--json").stdout)


def local(t):
    return datetime.fromtimestamp(t, BERLIN).replace(tzinfo=None)


def long_rows(samples, when):
    return [["Timestamp", "TagName", "Value", "Angle"], *([when(t), *rest] for t, *rest in samples)]


def wide_rows(samples, when):
    rows = {}
    for t, tag, value, angle in samples:
        rows.setdefault(t, {}).update({tag: value} | ({} if angle is None else {f"{tag}.angle": angle}))
    tags = list(dict.fromkeys(tag for row in rows.values() for tag in row))
    return [["Time", *tags], *([when(t), *map(row.get, tags)] for t, row in rows.items())]


def as_csv(path, rows, delimiter=",", encoding="utf-8", mark=".", title=""):
    with path.open("w", newline="", encoding=encoding) as file:
        file.write(title)
        cells = ([repr(c).replace(".", mark) if isinstance(c, float) else c for c in row] for row in rows)
        csv.writer(file, delimiter=delimiter).writerows(cells)


def as_xlsx(path, rows):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Data")
    for row in rows:
        sheet.append(row)
    book.save(path)


def as_parquet(path, rows, zone=None):
    """With a zone, the times are given in Unix milliseconds."""
    columns = dict(zip(rows[0], zip(*rows[1:], strict=True), strict=True))
    columns[rows[0][0]] = pyarrow.array(columns[rows[0][0]], pyarrow.timestamp("ms", zone))
    pyarrow.parquet.write_table(pyarrow.table(columns), path)


FORMS = {
    "iso.csv": (lambda t: datetime.fromtimestamp(t, UTC).isoformat(), as_csv),
    "unix.csv": (lambda t: round(1000 * t), as_csv),
    "german.csv": (lambda t: f"{local(t):%d.%m.%Y %H:%M:%S,%f}", lambda *a: as_csv(*a, ";", "utf-8-sig", ",")),
    "american.csv": (lambda t: f"{local(t):%m/%d/%Y %I:%M:%S.%f %p}", lambda *a: as_csv(*a, title="Export\r\n\r\n")),
    "pi.txt": (lambda t: f"{local(t):%d-%b-%y %H:%M:%S.%f}", lambda *a: as_csv(*a, "\t", "utf-16")),
    "serial.csv": (lambda t: (local(t) - datetime.fromisoformat("1899-12-30")) / timedelta(1), as_csv),
    "book.xlsx": (local, as_xlsx),
    "zoned.parquet": (lambda t: round(1000 * t), lambda *a: as_parquet(*a, "Europe/Berlin")),
    "local.parquet": (local, as_parquet),
}


@pytest.mark.parametrize("shape", [long_rows, wide_rows])
@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_recording_s_states(command, recorded, tmp_path, name, shape):
    (site_file, samples, expected), (when, write) = recorded, FORMS[name]
    if shape is long_rows and name == "german.csv":  # tag by tag, and the newest first
        samples = sorted(samples, key=lambda sample: (sample[1], -sample[0]))
    write(tmp_path / name, shape(samples, when))
    code, out, errors = command("replay", site_file, tmp_path / name, "--json", "--timezone", "Europe/Berlin")
    assert (code, errors.count("\n")) == (0, 1), errors
    assert voltages(out) == expected


def test_the_simulator_s_own_export_replays(command, recorded, tmp_path):
    assert command("simulate", "run", recorded[0], "--duration", 5, "--output", tmp_path / "day.csv")[0] == 0
    assert "Windows: 5 ok" in command("replay", recorded[0], tmp_path / "day.csv")[1]


def test_slow_samples_get_advice_and_no_stale_alarm(command, recorded, tmp_path):
    last = {tag: rest for t, tag, *rest in recorded[1] if t < START_T + 20}
    samples = [(900 * (2_000_000 + k), tag, *rest) for k in range(4) for tag, rest in last.items()]
    as_csv(tmp_path / "slow.csv", wide_rows(samples, int))
    assert "--window-s 900" in command("replay", recorded[0], tmp_path / "slow.csv", "--to", 1_800_000_005)[2]
    assert (
        "Windows: 4 ok. Alarms raised: 0" in command("replay", recorded[0], tmp_path / "slow.csv", "--window-s", 900)[1]
    )


POINTS = [rtse.Point("P", "p", "bus.1", unit="kW"), rtse.Point("S", "status", "line.a")]


def exported(tmp_path, text, zone=UTC):
    (tmp_path / "t.csv").write_text(text)
    faults = []
    entries = read_export(tmp_path / "t.csv", "s", POINTS, zone, None, faults.append).entries
    return [json.loads(entry.payload)["values"] for entry in entries], [fault.line for fault in faults]


def test_what_is_malformed_costs_only_itself(tmp_path):
    rows = ["P,I/O Timeout,", "P,2,Bad", "s,CLOSED,Good", "X,1,", "P,1,5,,9", "P,3,192"]
    text = "".join(f"2026-01-01,00:00:0{k},{row}\n" for k, row in enumerate(rows))
    values, lines = exported(tmp_path, f"Date,Time (UTC),Tag,Value,Quality\n{text}soon,,P,4,\n", None)
    assert (values, sorted(lines)) == ([{"P": None}, {"P": None}, {"S": 1}, {"P": 3}], [2, 3, 5, 6, 8])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,P\n2026-01-01 00:00,1\n", "--timezone"),
        ("time,P\n03/04/2026 00:00Z,1\n", "--time-format"),
        ("time,X\n1797750000,1\n", "no sample"),
        ("time,P\nnoon,1\n", "not a time"),
        ("time,P,P\n1797750000,1,2\n", "two columns"),
        ("", "no sample"),
    ],
)
def test_a_table_that_cannot_be_read_is_refused(tmp_path, text, words):
    with pytest.raises(rtse.InputError, match=words):
        exported(tmp_path, text, None)


@pytest.mark.parametrize(
    ("cell", "value"), [("1,251.5", 1251.5), ("1.251,5", 1251.5), ("1 251,5", 1251.5), ("1,251", None)]
)
def test_thousands_marks_are_read_only_where_they_are_sure(tmp_path, cell, value):
    assert exported(tmp_path, f"time;P\n1797750000;{cell}\n")[0] == [{"P": value}]


def test_the_hour_that_spring_skips_is_no_time():
    assert "never came" in unix_times(["2026-03-29 02:30"], [""], BERLIN, None)[0]
    with pytest.raises(TimeError):
        unix_times(["2026-03-29 02:30"], [""], None, None)
