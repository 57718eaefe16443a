"""COMTRADE records (IEEE C37.111), as relays and meters really write them."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC
from pathlib import Path
from typing import Any

import comtrade
import numpy as np

from rtse.arrays import Floats
from rtse.errors import bad_input
from rtse.files import named_code_page, read_bytes, unmarked
from rtse.telemetry.codecs.comtrade_samples import ANALOG_TYPES, Rows, ascii_rows, binary_rows, missing, times_s

SUFFIXES = (".cfg", ".cff")
_VOLTS = re.compile(r"(?i)([kкm]?)(?:v|volts?|в)(?:[ _]?(?:rms|ac|peak|pk|pri|prim|sec))?\.?")
_PREFIXES = {"": 1.0, "M": 1e6, "m": 1e-3}  # any other is kilo
_OTHER_UNITS = re.compile(r"(?i)[kкmм]?(a|\u0430|amp.*|w|watts?|va|vars?|hz|гц|ohms?|s|sec)|deg.*|°.?|rad|hz/s|%")
_SECTION = re.compile(rb"(?im)^--- file type: (\w+)[^\r\n]*---[ \t]*\r?\n")
_TIME_CODE = re.compile(r"(?i)(?:utc?|gmt|z)?(?:([+-]?)(0?\d|1[0-4])(?:[h:]?([0-5]\d)|h)?)?")
_CLOCK_ERRORS = {"8": "10 ms", "9": "0.1 s", "A": "1 s", "B": "10 s", "F": "any amount"}  # the codes that matter here
_REMEDY = "Give the .cfg with its own .dat beside it, or a .cff, as the device wrote them"


@dataclass(frozen=True, eq=False)
class Channel:
    """`primary_v` is scaled by its transformer's `ratio`, and NaN where a sample is missing."""

    name: str
    phase: str  # as the record gives it
    circuit: str
    primary_v: Floats
    ratio: float
    skew_s: float
    number: int
    unit: str


@dataclass(frozen=True, eq=False)
class Record:
    """`t_s` counts from `start_t`, which takes the record's clock for UTC if it gives no `utc_offset_s`."""

    path: Path
    station: str
    start_t: float
    frequency_hz: float
    t_s: Floats
    voltages: tuple[Channel, ...]
    warnings: tuple[str, ...]  # about its samples
    unknown: tuple[Channel, ...]  # whose units name no known quantity
    utc_offset_s: float | None
    clock_warnings: tuple[str, ...]


def _decoded(raw: bytes) -> str:
    """The standard asks for ASCII, and devices use their country's code page. A wrong guess garbles only names."""
    raw = unmarked(raw)
    for encoding in ("utf-8", named_code_page() or "gb2312"):
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    return raw.decode("cp1251" if re.search(rb"[\xc0-\xff]{3}", raw) else "cp1252", "replace")


def _parts(path: Path) -> tuple[tuple[bytes, Path, int], tuple[bytes, Path, int]]:
    """The configuration and the data, each with its file and the line at which it begins there."""
    raw = read_bytes(path)
    if path.suffix.lower() == ".cfg":
        beside = [p for p in path.parent.iterdir() if p.name.lower() == f"{path.stem.lower()}.dat"]
        dat = min(beside, key=lambda p: p.stem != path.stem, default=path.with_suffix(".dat"))
        return (raw, path, 1), (read_bytes(dat), dat, 1)
    raw, sections, line = unmarked(raw), dict[bytes, tuple[bytes, Path, int]](), 1
    while (header := _SECTION.search(raw)) and b"DAT" not in sections:
        raw, line = raw[header.end() :], line + raw.count(b"\n", 0, header.end())
        following = None if header[1].upper() == b"DAT" else _SECTION.search(raw)
        sections[header[1].upper()] = raw[: following.start()] if following else raw, path, line
    if not {b"CFG", b"DAT"} <= sections.keys():
        raise bad_input("the CFG or the DAT section is missing", "Give a whole COMTRADE 2013 file", path)
    return sections[b"CFG"], sections[b"DAT"]


def _tidied(line: str) -> str:
    """With what devices leave out, and the library cannot do without: a channel's numbers, a second's fraction."""
    cells = line.split(",")
    if len(cells) >= 10:
        cells[6:12] = [cell.strip() or "0" for cell in cells[6:12]]
    return re.sub(r"(,\s*\d+:\d\d:\d+)\s*$", r"\1.0", ",".join(cells))


def _header(cfg: bytes, path: Path, first_line: int) -> tuple[Any, int, list[tuple[int, str]]]:
    """The library's reading of it, its revision, and the numbered lines on the clock, which the library hides."""
    text = _decoded(cfg).replace("\x1a", "").rstrip()
    first_line += text[: len(text) - len(text.lstrip())].count("\n")
    first, *rest = re.split(r"\r*\n|\r", text.lstrip())
    if not rest:
        raise bad_input("not a COMTRADE record (it lists no channels)", _REMEDY, path)
    station, device, year = [*first.split(","), "", ""][:3]
    # Only the first revision gives no year. Others than the standard's, such as IEC's 2001, follow the one before.
    year = year.strip() or "1991"
    revision = 1991 if year == "1991" else 2013 if re.fullmatch(r"20\d\d", year) and year >= "2013" else 1999
    lines = [f"{station},{device},{min(revision, 1999)}", *map(_tidied, rest)]
    stream, header = io.StringIO("\n".join(lines)), comtrade.Cfg(ignore_warnings=True)

    def lines_read() -> int:
        return stream.getvalue().count("\n", 0, max(stream.tell() - 1, 0)) + 1

    if sum(int(count) for count in re.findall(r"\d{1,18}", rest[0])[1:3]) > len(lines):
        raise bad_input(
            "not a COMTRADE record (it lists more channels than it has lines)", _REMEDY, path, first_line + 1
        )
    try:
        header.read(stream)
        if not header.sample_rates or min(header.analog_count, header.status_count) < 0:
            raise ValueError("a count is negative")
    except (ValueError, IndexError, TypeError, OverflowError) as error:
        cause = f"not a COMTRADE record (cannot read '{lines[lines_read() - 1][:80]}': {str(error)[:80]})"
        raise bad_input(cause, _REMEDY, path, first_line + lines_read() - 1) from None
    for line, channel in enumerate(header.analog_channels, first_line + 2):
        if not abs(channel.skew) < 1e6:
            raise bad_input(f"the skew of {channel.name} is {channel.skew:g}", "Give it in microseconds", path, line)
    if header.ft.upper() not in ANALOG_TYPES:
        cause = f"not a COMTRADE record (its file type is '{header.ft[:40]}')"
        raise bad_input(cause, f"Use {', '.join(ANALOG_TYPES)}", path)
    return header, revision, list(enumerate(lines, first_line))[lines_read() :] * (revision == 2013)


def _utc_offset_s(lines: list[tuple[int, str]], path: Path) -> float | None:
    """Of the record's stamps. The local code beside it tells only where the recorder stands."""
    code = lines[0][1].split(",")[0].replace(" ", "") if lines else ""
    if code.lower() in ("", "x"):
        return None
    if not (found := _TIME_CODE.fullmatch(code)):
        remedy = "Give the stamps' offset from UTC, such as 0, -5 or +5h30"
        raise bad_input(f"the time_code is '{code[:40]}'", remedy, path, lines[0][0])
    return (-1 if found[1] == "-" else 1) * (3600 * int(found[2] or 0) + 60 * int(found[3] or 0))


def _clock_warnings(header: Any, lines: list[tuple[int, str]]) -> Iterator[str]:
    quality, leap = (cell.strip().upper() for cell in [*(lines[1][1] if lines[1:] else "").split(","), ""][:2])
    if header.start_timestamp.year == 1 and header.start_timestamp.timetuple().tm_yday == 1:
        yield "gives no date"
    if quality in _CLOCK_ERRORS:
        yield f"says that its clock may be wrong by {_CLOCK_ERRORS[quality]} (tmq_code {quality})"
    if leap in ("1", "2"):
        yield f"holds a leap second (leapsec {leap}), so its later times are off by one"


def _channel(channel: Any, counts: Floats, volts: float) -> Channel:
    scaled = channel.pors.upper() == "S" and channel.primary > 0 and channel.secondary > 0
    ratio = channel.primary / channel.secondary if scaled else 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        primary_v = (channel.a * counts + channel.b) * (volts * ratio)
    primary_v[~(np.abs(primary_v) < 1e9)] = np.nan
    return Channel(channel.name, channel.ph, channel.ccbm, primary_v, ratio, channel.skew * 1e-6, channel.n, channel.uu)


def _channel_warnings(channel: Any, counts: Floats, read: Channel, t_s: Floats) -> Iterator[str]:
    if (gap_s := t_s[np.isnan(read.primary_v)]).size:
        yield f"lacks {gap_s.size} of the samples of {read.name}, from {gap_s[0]:.3f} s to {gap_s[-1]:.3f} s"
    at_limit = ((counts == channel.cmin) | (counts == channel.cmax)) & (counts != 0)
    if (at_limit[2:] & at_limit[1:-1] & at_limit[:-2]).any():
        yield f"clips {read.name} at its min or max, so its RMS value is too low there"
    if channel.pors.upper() == "S" and not (channel.primary > 0 and channel.secondary > 0):
        yield f"gives {read.name} in secondary volts, with no primary and secondary to scale it by"


def _timed(rows: Rows, header: Any, path: Path) -> tuple[Floats, Floats, list[str]]:
    """The times and values of the samples that the configuration lists, and how the data differ from that."""
    held, listed = rows.number.size, header.sample_rates[-1][1]
    if held < 2 or not 2 <= listed <= 1000 * held:
        cause = f"not a COMTRADE record (the data holds {held} samples of the {listed} that it lists)"
        raise bad_input(cause, _REMEDY, path)
    with np.errstate(over="ignore", invalid="ignore"):
        t_s = times_s(rows, header)[:listed]
    t_s, analog = t_s[timed := np.isfinite(t_s)], rows.analog[:, :listed][:, timed]
    if t_s.size < 2 or (np.diff(t_s) < 0).any() or not 0 < t_s[-1] - t_s[0] < 1e9 or abs(t_s[0]) > 1e9:
        raise bad_input("the samples' times do not increase", "Check that the .dat belongs to this .cfg", path)
    # Some devices count from 0, and so list one too few.
    warnings = [f"holds {held} samples, and only the {listed} that it lists are read"] * (held > listed + 1)
    if lacking := listed - t_s.size:
        cut_short = held < listed and not rows.number[-1] >= listed
        warnings.append(f"ends after {held} of its {listed} samples" if cut_short else f"lacks {lacking} whole samples")
    return t_s, analog, warnings


def read_record(path: Path) -> Record:
    """Raises InputError."""
    cfg, (data, *place) = _parts(path)
    header, revision, clock = _header(*cfg)
    file_type = header.ft.upper()
    rows = ascii_rows(_decoded(data), header, *place) if file_type == "ASCII" else binary_rows(data, header)  # type: ignore[arg-type]
    t_s, analog, warnings = _timed(rows, header, path)
    voltages, unknown = [], []
    for channel, written in zip(header.analog_channels, analog, strict=True):
        counts = np.where(missing(written, channel, file_type, revision), np.nan, written)
        if volts := _VOLTS.fullmatch(channel.uu):
            voltages.append(_channel(channel, counts, _PREFIXES.get(volts[1], 1e3)))
            warnings += _channel_warnings(channel, counts, voltages[-1], t_s)
        elif not _OTHER_UNITS.fullmatch(channel.uu):
            unknown.append(_channel(channel, counts, 1.0))
    start, offset_s = header.start_timestamp, _utc_offset_s(clock, path)
    if start.year < 100:
        start = start.replace(year=start.year + (2000 if start.year < 70 else 1900))
    return Record(
        path,
        header.station_name,
        start.replace(tzinfo=UTC).timestamp() - (offset_s or 0),
        header.frequency,
        t_s,
        tuple(voltages),
        tuple(f"{path.name} {warning}" for warning in warnings),
        tuple(unknown),
        offset_s,
        tuple(f"{path.name} {warning}" for warning in _clock_warnings(header, clock)),
    )


def warnings_of(records: list[Record]) -> list[str]:
    """Each one's own, and whether their clocks can be compared."""
    found = [warning for record in records for warning in (*record.warnings, *record.clock_warnings)]
    if any(record.utc_offset_s for record in records):
        found += [f"{r.path.name} has no time_code, and is taken as UTC" for r in records if r.utc_offset_s is None]
    return found
