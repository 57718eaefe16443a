"""COMTRADE records (IEEE C37.111), as relays and meters really write them."""

import re
from dataclasses import dataclass
from datetime import UTC
from pathlib import Path
from typing import Any

import comtrade
import numpy as np

from rtse.arrays import Floats
from rtse.errors import bad_input
from rtse.files import read_bytes, unmarked

SUFFIXES = (".cfg", ".cff")
_VOLTS = {"v": 1.0, "volt": 1.0, "volts": 1.0, "в": 1.0, "kv": 1e3, "кв": 1e3}
_SECTION = re.compile(rb"(?im)^--- file type: (\w+)[^\r\n]*---[ \t]*\r?\n")
_EMPTY_SAMPLE = re.compile(r"(?<=,) *(?=,|$)")
_FIRST_REVISION, _REVISIONS = "1991", ("1991", "1999", "2001", "2013")


@dataclass(frozen=True, eq=False)
class Channel:
    """A channel in volts. `primary_v` is scaled by its transformer's `ratio`, and NaN where a sample is missing."""

    name: str
    phase: str  # as the record gives it
    circuit: str
    primary_v: Floats
    ratio: float
    skew_s: float


@dataclass(frozen=True, eq=False)
class Record:
    """`start_t` takes the record's clock for UTC, and `t_s` counts from it."""

    path: Path
    station: str
    start_t: float
    frequency_hz: float
    t_s: Floats
    voltages: tuple[Channel, ...]
    warnings: tuple[str, ...]


def _decoded(raw: bytes) -> str:
    """The standard asks for ASCII, and devices use their country's code page. A wrong guess garbles only names."""
    raw = unmarked(raw)
    for encoding in ("utf-8", "gb2312"):
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    return raw.decode("cp1251" if re.search(rb"[\xc0-\xff]{3}", raw) else "cp1252", "replace")


def _parts(path: Path) -> tuple[bytes, bytes]:
    raw = read_bytes(path)
    if path.suffix.lower() == ".cfg":
        beside = [p for p in path.parent.iterdir() if p.name.lower() == f"{path.stem.lower()}.dat"]
        return raw, read_bytes(min(beside, key=lambda p: p.stem != path.stem, default=path.with_suffix(".dat")))
    raw, sections = unmarked(raw), {}
    while (header := _SECTION.search(raw)) and b"DAT" not in sections:
        raw = raw[header.end() :]
        following = None if header[1].upper() == b"DAT" else _SECTION.search(raw)
        sections[header[1].upper()] = raw[: following.start()] if following else raw
    if not {b"CFG", b"DAT"} <= sections.keys():
        raise bad_input("the CFG or the DAT section is missing", "Give a whole COMTRADE 2013 file", path)
    return sections[b"CFG"], sections[b"DAT"]


def _filled(row: str, gap: str) -> str:
    *head, samples = row.split(",", 2)
    return ",".join(head) + _EMPTY_SAMPLE.sub(gap, f",{samples}")


def _parsed(cfg: bytes, dat: bytes) -> tuple[Any, int]:
    """The library's record, and how many of its samples the data holds: it pads the rest with zeros."""
    lines = _decoded(cfg).replace("\x1a", "").strip().splitlines()
    station, device, revision = [*lines[0].split(","), "", ""][:3]
    revision = revision.strip() or _FIRST_REVISION
    lines[0] = f"{station},{device},{revision if revision in _REVISIONS else '1999'}"
    if sum(int(count) for count in re.findall(r"\d+", lines[1])[1:3]) > len(lines):
        raise ValueError("it lists more channels than it has lines")
    text, header = "\n".join(lines), comtrade.Cfg(ignore_warnings=True)
    header.read(text)
    rows: Any = dat
    if header.ft.upper() == "ASCII":
        rows = [row for row in _decoded(dat).replace("\x1a", "").splitlines() if row.strip()]
        held = len(rows) - (bool(rows) and rows[-1].count(",") <= header.analog_count + header.status_count)
        # From 2013 on a missing sample is an empty cell, which the library knows only by the older mark.
        gap = "" if header.rev_year == _FIRST_REVISION else "99999"
        rows = [_filled(row, gap) for row in rows[:held]]
    else:
        width = 2 if header.ft.upper() == "BINARY" else 4
        held = len(dat) // (8 + width * header.analog_count + 2 * -(-header.status_count // 16))
    if not 2 <= header.sample_rates[-1][1] <= 1000 * held:
        raise ValueError(f"the data holds {held} samples of the {header.sample_rates[-1][1]} that it lists")
    record = comtrade.Comtrade(ignore_warnings=True, use_numpy_arrays=True, use_double_precision=True)
    record.read(text, rows)
    return record, min(held, record.total_samples)


def read_record(path: Path) -> Record:
    """Raises InputError."""
    cfg, dat = _parts(path)
    try:
        record, held = _parsed(cfg, dat)
    except (ValueError, IndexError, TypeError, AttributeError, OverflowError, comtrade.ComtradeError) as error:
        remedy = "Give the .cfg with its own .dat beside it, or a .cff, as the device wrote them"
        raise bad_input(f"not a COMTRADE record ({str(error)[:120]})", remedy, path) from None
    t_s, start = np.asarray(record.time[:held], float), record.start_timestamp
    if held < 2 or not np.isfinite(t_s).all() or (np.diff(t_s) < 0).any() or t_s[-1] <= t_s[0]:
        raise bad_input("the samples' times do not increase", "Check that the .dat belongs to this .cfg", path)
    if start.year < 100:
        start = start.replace(year=start.year + (2000 if start.year < 70 else 1900))
    voltages = []
    for channel, samples in zip(record.cfg.analog_channels, record.analog, strict=True):
        if volts := _VOLTS.get(channel.uu.lower()):
            scaled = channel.pors.upper() == "S" and channel.primary > 0 and channel.secondary > 0
            ratio = channel.primary / channel.secondary if scaled else 1.0
            with np.errstate(over="ignore", invalid="ignore"):
                primary_v = np.asarray(samples[:held]) * (volts * ratio)
            primary_v[~(np.abs(primary_v) < 1e9)] = np.nan
            voltages.append(Channel(channel.name, channel.ph, channel.ccbm, primary_v, ratio, channel.skew * 1e-6))
    short = [f"{path.name} ends after {held} of its {record.total_samples} samples"] * (held < record.total_samples)
    start_t = start.replace(tzinfo=UTC).timestamp()
    return Record(path, record.station_name, start_t, record.frequency, t_s, tuple(voltages), tuple(short))
