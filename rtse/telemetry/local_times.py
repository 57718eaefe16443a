"""A table's column of times, in whatever way a historian or a spreadsheet has written them."""

import re
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta, tzinfo
from functools import cache

from rtse.telemetry.stamps import LAST_T, instants, unix_seconds, zone_named

_SERIAL_DAYS, _SERIAL_START = (20_000, 80_000), datetime.fromisoformat("1899-12-30")  # a spreadsheet's: 1954 to 2119
_EARLIEST_UNIX = 1e8  # 1973
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_WRITTEN = re.compile(
    r"(\d{1,4})([-/. ])(\d\d?|[a-z]{3})\2(\d{2,4}|\d)\.?"
    r"(?:[ ,t]+(\d\d?):(\d\d)(?::(\d\d?(?:[.,]\d+)?))?)? ?([ap]m)? ?(\S*)",
    re.ASCII,
)


class TimeError(ValueError):
    """Its arguments are the cause and the remedy."""


def _written(text: str, day_first: bool) -> datetime:
    if not (found := _WRITTEN.fullmatch(text.lower())):
        raise ValueError
    first, _, second, third, hours, minutes, seconds, half, zone = found.groups()
    if len(first) == 4:
        year, month, day = first, second, third
    else:
        (day, month), year = (first, second) if day_first or second.isalpha() else (second, first), third
    hour = int(hours or 0) % 12 + 12 * (half == "pm") if half else int(hours or 0)
    number = _MONTHS.index(month) + 1 if month.isalpha() else int(month)
    start = datetime(int(year) + 2000 * (len(year) < 3), number, int(day), hour, int(minutes or 0), tzinfo=None)  # noqa: DTZ001
    moment = start + timedelta(seconds=float((seconds or "0").replace(",", ".")))
    return moment.replace(tzinfo=zone_named(zone)) if zone else moment


def _is_day_first(texts: Sequence[str]) -> bool:
    """Whether 03/04/2026 is in April. Only the table itself can tell, and it is never guessed."""
    found = (_WRITTEN.fullmatch(text.lower()) for text in texts)
    dates = {(int(d[1]), d[2], int(d[3])) for d in found if d and len(d[1]) < 3 and d[3].isdigit()}
    day_first = any(first > 12 or mark == "." for first, mark, _ in dates)
    if not (day_first or any(second > 12 for *_, second in dates)) and any(a != b for a, _, b in dates):
        first, mark, second = min(dates)
        example = f"%d{mark}%m{mark}%Y %H:%M:%S"
        raise TimeError(
            f"{first}{mark}{second} could be a day and a month, or a month and a day",
            f'Give --time-format, as in "{example}"',
        )
    return day_first


def _reader(texts: Sequence[str], time_format: str | None) -> Callable[[str], datetime | float]:
    day_first = not time_format and _is_day_first(texts)

    def read(text: str) -> datetime | float:
        if time_format:
            return datetime.strptime(text, time_format)  # noqa: DTZ007
        if re.fullmatch(r"\d+([.,]\d*)?", text, re.ASCII):
            if _SERIAL_DAYS[0] < (number := float(text.replace(",", "."))) < _SERIAL_DAYS[1]:
                return _SERIAL_START + timedelta(milliseconds=round(number * 86_400_000))
            if number > _EARLIEST_UNIX:
                return unix_seconds(number)
        with suppress(ValueError):
            return datetime.fromisoformat(text.upper())
        return _written(text, day_first)

    return read


def unix_times(
    texts: Sequence[str], series: Sequence[Hashable], zone: tzinfo | None, time_format: str | None
) -> list[float | str]:
    """Each text's time, or why it has none. Raises TimeError if the whole column cannot be read.

    The hour that autumn repeats is told by the order of the rows within each of the `series`.
    """
    read = _reader(list(dict.fromkeys(texts)), time_format)

    @cache
    def meanings(text: str) -> tuple[float, float] | str:
        try:
            moment = read(text)
        except (ValueError, OverflowError, re.error):
            return f"'{text[:40]}' is not a time"
        if isinstance(moment, float):
            return moment, moment
        if moment.tzinfo is None and zone is None:
            raise TimeError(
                f"the times are local, as in '{text}'", "Say where, as in --timezone Europe/Berlin or --timezone UTC"
            )
        try:
            found = instants(moment, zone)
        except (ValueError, OverflowError) as error:
            return str(error)
        return found if 0 <= found[0] < LAST_T else f"'{text[:40]}' is not a time of our era"

    found = [meanings(text) for text in texts]
    known = [(key, both[0]) for key, both in zip(series, found, strict=True) if isinstance(both, tuple)]
    last, rising = dict[Hashable, float](), 0
    for key, t in known:
        rising, last[key] = rising + (t > last.get(key, t)) - (t < last.get(key, t)), t
    times: list[float | str] = [both if isinstance(both, str) else both[0] for both in found]
    last.clear()
    for k in range(len(found))[:: 1 if rising >= 0 else -1]:  # some historians put the newest first
        if isinstance(both := found[k], tuple):
            times[k] = last[series[k]] = both[both[0] <= last.get(series[k], -1.0) < both[1]]
    return times
