"""The data file of a COMTRADE record: each sample's time, and its analog values as they were written."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtse.arrays import Bools, Floats
from rtse.errors import bad_input

ANALOG_TYPES = {"ASCII": "", "BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_NO_STAMP = 0xFFFFFFFF
# What stands for a missing sample, by the first revision to use it. In ASCII an empty cell always does.
_MARKS: dict[str, dict[int, float]] = {
    "ASCII": {1991: 999999, 1999: 99999, 2013: np.nan},
    "BINARY": {1991: -1, 1999: -(2**15)},
    "BINARY32": {1991: -(2**31)},
    "FLOAT32": {1991: float(np.finfo(np.float32).min)},
}
_QUIET_SHARE, _QUIET_SAMPLES = 0.02, 16  # of a channel's peak, and for so long: more than a zero crossing


class Rows(NamedTuple):
    number: Floats
    stamp: Floats  # NaN where there is none
    analog: Floats  # (channel, sample)


def ascii_rows(text: str, header: Any, path: Path, first_line: int) -> Rows:
    """A last row that is cut short is left out."""
    lines = [(k, row) for k, row in enumerate(text.replace("\x1a", "").splitlines(), first_line) if row.strip(", \t")]
    width, cells = 2 + header.analog_count, 2 + header.analog_count + header.status_count
    if lines and lines[-1][1].count(",") + 1 < cells:
        lines.pop()
    table = np.empty((len(lines), width))
    for k, (line, row) in enumerate(lines):
        try:
            if (found := row.count(",") + 1) < width or row.rstrip(", \t").count(",") >= cells:
                raise ValueError(f"the row has {found} cells, and the channels call for {cells}")
            table[k] = [float(cell.strip() or "nan") for cell in row.split(",", width)[:width]]
        except ValueError as error:
            remedy = "Give the .dat that the device wrote with this .cfg"
            raise bad_input(f"not a COMTRADE record ({str(error)[:120]})", remedy, path, line) from None
    return Rows(table[:, 0], table[:, 1], table[:, 2:].T)


def binary_rows(data: bytes, header: Any) -> Rows:
    analog, status = (
        (ANALOG_TYPES[header.ft.upper()], (header.analog_count,)),
        ("<u2", (-(-header.status_count // 16),)),
    )
    row = np.dtype([("number", "<u4"), ("stamp", "<u4"), ("analog", *analog), ("status", *status)])
    table = np.frombuffer(data, row, len(data) // row.itemsize)
    with np.errstate(invalid="ignore"):  # a signalling NaN
        values = table["analog"].T.astype(float)
    return Rows(table["number"].astype(float), np.where(table["stamp"] == _NO_STAMP, np.nan, table["stamp"]), values)


def times_s(rows: Rows, header: Any) -> Floats:
    """By the sample rates, if the record gives them; and otherwise by the samples' own stamps."""
    stamped_s: Floats = rows.stamp * header.time_base * header.timemult
    rate_hz, last = np.array(header.sample_rates, float).T
    if not (rate_hz > 0).all():
        return stamped_s
    first = np.append(1, last[:-1])
    start_s = np.append(0, np.cumsum((last - first) / rate_hz))
    part = np.minimum(np.searchsorted(last, rows.number), last.size - 1)
    counted_s: Floats = start_s[part] + (rows.number - first[part]) / rate_hz[part]
    return np.where(np.isnan(stamped_s), counted_s, stamped_s) if header.timestamp_critical else counted_s


def _could_be_read(counts: Floats, marked: Bools) -> Bools:
    """1991's binary mark is also the count -1, which a voltage has as it crosses zero, and all the time when dead."""
    others = np.flatnonzero(~marked)
    if others.size < _QUIET_SAMPLES:
        return np.zeros_like(marked)
    index, quiet = np.arange(counts.size), _QUIET_SHARE * np.abs(counts[others]).max()
    loud = np.append(0, np.cumsum(np.abs(counts[others]) > quiet))
    after = np.searchsorted(others, index)
    earlier, later = after - _QUIET_SAMPLES, after + _QUIET_SAMPLES
    dead = (earlier >= 0) & (loud[after] == loud[np.maximum(earlier, 0)])
    dead |= (later <= others.size) & (loud[after] == loud[np.minimum(later, others.size)])
    alone = ~np.roll(marked, 1) & ~np.roll(marked, -1)
    return dead | (alone & (np.abs(np.interp(index, others, counts[others])) <= quiet))  # type: ignore[no-any-return]


def missing(counts: Floats, channel: Any, file_type: str, revision: int) -> Bools:
    """Devices keep to old marks, so another revision's counts too, if it is outside the channel's range."""
    marks = _MARKS[file_type]
    own = marks[max(year for year in marks if year <= revision)]
    found: Bools = ~np.isfinite(counts) | (counts == own)
    if own == -1:
        found &= ~_could_be_read(counts, found)
    for mark in marks.values():
        if mark != -1 and not channel.cmin <= mark <= channel.cmax:
            found |= counts == mark
    return found
