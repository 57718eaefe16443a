"""Time stamps as other programs write them, turned into Unix seconds."""

import math
import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

LAST_T = 1e11  # beyond the year 5000; and as milliseconds, before 1974
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d\d?):?(\d\d)?", re.ASCII | re.IGNORECASE)
ZONE_REMEDY = "Name it as in Europe/Berlin or America/Chicago, or give UTC or an offset such as +01:00"


def zone_named(name: str) -> tzinfo:
    """Raises ValueError."""
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if found := _OFFSET.fullmatch(name):
        return timezone(int(f"{found[1]}1") * timedelta(hours=int(found[2]), minutes=int(found[3] or 0)))
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"there is no time zone '{name[:60]}'") from None


def unix_seconds(count: float) -> float:
    """From seconds, milliseconds, microseconds or nanoseconds: only one of them gives a time of our era."""
    for per_second in (1, 10**3, 10**6, 10**9):
        if 0 <= count < LAST_T * per_second:
            return count / per_second
    raise ValueError(f"{str(count)[:40]} is not a Unix time")


def instants(moment: datetime, zone: tzinfo | None) -> tuple[float, float]:
    """The earlier and the later time that it can mean. They differ in the hour that autumn repeats."""
    if moment.tzinfo is None and zone is None:
        raise ValueError(f"{moment} has no time zone")
    earlier, later = (moment.replace(tzinfo=moment.tzinfo or zone, fold=fold).timestamp() for fold in (0, 1))
    if later < earlier:
        raise ValueError(f"{moment} never came in {zone}, where the clocks went forward")
    return earlier, later


def stamp_of(raw: Any, zone: tzinfo | None, time_format: str | None, near_t: float) -> float:
    """From a number or text in a message. A repeated hour is taken as the nearer to `near_t`. Raises ValueError."""
    if type(raw) in (int, float):
        return unix_seconds(raw)
    if type(raw) is not str:
        raise ValueError("the time is missing" if raw is None else f"{str(raw)[:40]} is not a time")
    text = raw.strip()
    if not time_format and re.fullmatch(r"\d+(\.\d*)?", text, re.ASCII):
        return unix_seconds(float(text))
    try:
        moment = datetime.strptime(text, time_format) if time_format else datetime.fromisoformat(text.upper())  # noqa: DTZ007
        t = min(instants(moment, zone), key=lambda instant: math.fabs(instant - near_t))
    except (OverflowError, re.error) as error:
        raise ValueError(str(error)) from None
    if not 0 <= t < LAST_T:
        raise ValueError(f"{text[:40]} is not a time of our era")
    return t
