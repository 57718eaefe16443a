"""Input past each stated limit is refused with exit code 2, by a process that may take little memory."""

import gzip
import io
import json
import os
import re
import struct
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import openpyxl
import pyarrow
import pyarrow.parquet
import pytest

import rtse
from rtse import errors, file_limits
from rtse.errors import bad_input, each_checked, suggest
from rtse.file_limits import Limit, check_nesting, unpacked
from rtse.files import read_bytes, read_toml
from rtse.site import SiteSettings
from rtse.telemetry import table
from rtse.telemetry.historian import read_samples
from rtse.telemetry.recording import read_recording
from tests.networks import DATA, ROOT

HEADER = b"id,kind,at,value,unit\n"
SITE = f'name = "a"\nnetwork = "{DATA / "traps.m"}"\npoints = "points.csv"\n'.encode()
MESSAGE = b'{"received": 1797750000, "topic": "rtse/a/in/scada/r", "payload": {"t": 1797750000, "values": {"V": 1}}}\n'
# One process takes all the cases, since to start it takes longer than they do.
CAPPED = """
import contextlib, io, json, resource, sys
import psutil, pyarrow.parquet, pypowsybl, rtse.calibration.rounds, rtse.service.daemon
from rtse.cli import main

cap = psutil.Process().memory_info().data + 600_000_000
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
results = {}
for name, arguments in json.loads(sys.argv[1]).items():
    sys.argv = ["rtse", *arguments]
    with contextlib.redirect_stderr(io.StringIO()) as told, contextlib.redirect_stdout(io.StringIO()):
        try:
            main()
        except SystemExit as stopped:
            results[name] = stopped.code, told.getvalue()
print(json.dumps(results))
"""


def zipped(files, stated_bytes=None):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, own in files.items():
            archive.writestr(name, own)
    raw = bytearray(content.getvalue())
    if stated_bytes is not None:
        struct.pack_into("<I", raw, raw.rindex(b"PK\x01\x02") + 24, stated_bytes)
    return bytes(raw)


def parquet_of_rows(count):
    pyarrow.parquet.write_table(pyarrow.table({"V": pyarrow.nulls(count)}), content := io.BytesIO())
    return content.getvalue()


CHECK, FLOW, REPLAY = ["check"], ["flow"], ["replay", "site.toml"]
ESTIMATE, CALIBRATE = ["estimate", str(DATA / "traps.m")], ["calibrate", "site.toml"]
# The command; the file's content, or the size of one that takes no room; and the limit.
CASES = {
    "large.toml": (CHECK, 4_000_001, "4 MB"),
    "dotted.toml": (CHECK, lambda: SITE + b"a." * 40_000 + b"a = 1", "dotted.toml:4: .* 32 levels"),
    "quoted.toml": (CHECK, lambda: SITE + b"[" + b"\"a\" . 'b' . " * 20_000 + b"a]", "32 levels"),
    "nested.toml": (CHECK, lambda: SITE + b"a = " + b"[{a=" * 5000, "32 levels"),
    "many.toml": (CHECK, lambda: SITE + b"a = [" + b"1," * 1_000_000 + b"]", "1,000,000 keys and values"),
    "digits.toml": (CHECK, lambda: SITE + b"a = 0x" + b"f" * 5000, "1,000 digits"),
    "nested.json": (FLOW, lambda: b"[" * 100_000, "32 levels"),
    **{f"large.{kind}": (FLOW, 250_000_001, "250 MB") for kind in ("m", "dss", "raw", "json", "zip")},
    "expands.zip": (FLOW, lambda: zipped({"EQ.xml": b"0"}, 1_000_000_001), "1,000 MB"),
    "crowded.zip": (FLOW, lambda: zipped(dict.fromkeys(map(str, range(10_001)), b"")), "10,000 files"),
    "nested.zip": (FLOW, lambda: zipped({"a": zipped({"b": zipped({"c": zipped({"d": b""})})})}), "3 levels"),
    "large.csv": (ESTIMATE, 250_000_001, "250 MB"),
    "rows.csv": (ESTIMATE, lambda: HEADER + b"V,v,bus.7,1,pu\n" * 2_000_000, "1,048,576 rows"),
    "columns.csv": (ESTIMATE, lambda: HEADER + b"," * 100_000, "columns.csv:2: .* 100,000 columns"),
    "expands.xlsx": (ESTIMATE, lambda: zipped({"sheet1.xml": b"0"}, 300_000_001), "300 MB"),
    "rows.xlsx": (ESTIMATE, lambda: zipped({"sheet1.xml": b"<row></row>" * 2_000_000}), "1,048,576 rows"),
    "history.csv": (REPLAY, 2_000_000_001, "2,000 MB"),
    "history.txt": (CALIBRATE, lambda: b"time,V" + b"\n" * 50_000_001, "50,000,000 rows"),
    "history.tsv": (REPLAY, lambda: b"time\tV" + b"\t" * 1000 + b"\n" * 500_000, "500,000,000 cells"),
    "history.parquet": (REPLAY, lambda: parquet_of_rows(50_000_001), "50,000,000 rows"),
    "line.jsonl.gz": (REPLAY, lambda: gzip.compress(b"0" * 2_000_000) * 2000, "16 MB"),
    "blank.jsonl.gz": (CALIBRATE, lambda: gzip.compress(MESSAGE + b"\n" * 2_000_000) * 2000, ":2: .* 100,000 lines"),
}


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    (folder / "site.toml").write_bytes(SITE)
    (folder / "points.csv").write_bytes(HEADER + b"V,v,bus.7,,pu\n")
    for name, (_, content, _) in CASES.items():
        with (folder / name).open("wb") as file:
            file.write(content()) if callable(content) else file.truncate(content)
    commands = json.dumps({name: [*command, name] for name, (command, *_) in CASES.items()})
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    told = subprocess.check_output([sys.executable, "-c", CAPPED, commands], cwd=folder, env=environment)
    for name in CASES:
        (folder / name).unlink()
    return json.loads(told)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.parametrize("name", CASES)
def test_input_past_a_limit_is_refused(refusals, name):
    code, told = refusals[name]
    assert code == 2
    assert f"{name}:" in told
    assert "over the limit" in told
    assert re.search(CASES[name][2], told)


def test_the_manual_states_every_limit():
    text = (ROOT / "docs/usage.md").read_text()
    for limit in (limit for limit in vars(file_limits).values() if isinstance(limit, Limit)):
        assert (f"{limit.most / 1e6:,g} MB" if limit.unit == "bytes" else f"{limit.most:,} {limit.unit}") in text


def test_an_archive_is_not_believed_about_its_size(tmp_path):
    limit, small = Limit(1000, "bytes", "a test"), zipped({"a": b"0" * 1000})
    assert list(unpacked(small, tmp_path, limit)) == [("a", b"0" * 1000)]
    for content in (zipped({"a": b"0" * 3000}, stated_bytes=1), zipped({"inner.zip": small})):
        with pytest.raises(rtse.InputError, match="over the limit"):
            list(unpacked(content, tmp_path, limit))


def test_a_pipe_is_held_to_the_limit():
    reading, writing = os.pipe()
    os.write(writing, b"0" * 11)
    os.close(writing)
    with pytest.raises(rtse.InputError, match="over the limit"):
        read_bytes(Path(f"/dev/fd/{reading}"), Limit(10, "bytes", "a test"))
    os.close(reading)


@pytest.mark.parametrize(("limit", "cell"), [("TABLE_ROWS", "A200"), ("WORKBOOK_CELLS", "ZZ2")])
def test_a_workbook_s_empty_rows_and_cells_count(tmp_path, monkeypatch, limit, cell):
    monkeypatch.setattr(table, limit, getattr(table, limit)._replace(most=100))
    book = openpyxl.Workbook()
    book.active.append(["id", "kind", "at"])
    book.active[cell] = "V"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(rtse.InputError, match="over the limit of 100"):
        rtse.read_snapshot(tmp_path / "t.xlsx")


def test_text_and_comments_are_no_nesting(tmp_path):
    deep = "[{." * 100
    texts = f'"\\"{deep}"', f"'{deep}\\'", f'"""\n""{deep}\n"""""', f"'''\n{deep}''{deep}'''", f"[{'1.5, ' * 100}]"
    good = "".join(f"a{k} = {text}  # it's {deep}\n" for k, text in enumerate(texts)) + "b." * 31 + "b = 1\n"
    assert len(tomllib.loads(good)) == 6
    check_nesting(good, tmp_path)
    with pytest.raises(rtse.InputError, match=r":10: .*32 levels"):
        check_nesting(good + "c." * 32 + "c = 1", tmp_path)


def test_time_series_may_be_longer_than_other_tables(tmp_path):
    (tmp_path / "h.csv").write_bytes(b"time,V\n1797750000,1\n" + b"\n" * (1 << 20))
    point = rtse.Point("V", "v", "bus.1", unit="pu")
    assert next(read_samples(tmp_path / "h.csv", [point], None, None, pytest.fail)).value == 1
    (tmp_path / "r.jsonl").write_bytes((MESSAGE + b"\n" * 100_000) * 2 + MESSAGE)
    assert len(list(read_recording(tmp_path / "r.jsonl", pytest.fail))) == 3


def test_a_name_is_sought_only_for_the_faults_that_are_shown(tmp_path, monkeypatch):
    sought, nearest = [], errors.nearest
    monkeypatch.setattr(errors, "nearest", lambda word, known: sought.append(word) or nearest(word, known))
    known = [f"line.l{k}" for k in range(1000)]

    def refuse(k):
        raise bad_input("no such line", suggest(f"line.lx{k}", known, "Correct it"), tmp_path, k)

    with pytest.raises(rtse.InputError, match=r"(?s)mean 'line.l724'.*and 4975 more") as caught:
        each_checked(refuse, range(700, 5700))
    assert (len(sought), len(caught.value.faults)) == (25, 5000)
    (tmp_path / "s.toml").write_bytes(SITE + b"".join(b"data%d = 1\n" % k for k in range(5000)))
    with pytest.raises(rtse.InputError, match="Did you mean 'data'") as caught:
        read_toml(tmp_path / "s.toml", SiteSettings)
    assert (len(sought), caught.value.faults[-1].line) == (50, 5003)
