"""Values, statuses and quality flags as gateways and historians spell them."""

import math
import re
from collections.abc import Collection
from typing import Any

CLOSED = ("1", "true", "on", "closed", "close")
OPEN = ("0", "false", "off", "open", "opened", "tripped")
DOUBLE_POINT = ("2",), ("1",)  # closed and open, in IEC 60870-5, IEC 61850 and DNP3; 0 is in transit and 3 is faulty
GOOD = ("true", "good", "ok", "valid", "192")  # 192 is OPC DA's code
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_LARGEST = 1e100  # beyond it, squares overflow


def word_of(raw: Any) -> str:
    """So that true and "TRUE", or 2, 2.0 and "2", are one word."""
    number = None if isinstance(raw, bool) else number_of(raw)
    return str(raw).strip().lower() if number is None else f"{number:.17g}"


def number_of(raw: Any) -> float | None:
    """A number, or text that holds one; otherwise None."""
    if type(raw) is str:
        raw = float(raw) if _NUMBER.fullmatch(raw.strip()) else None
    return float(raw) + 0.0 if type(raw) in (int, float) and -_LARGEST < raw < _LARGEST else None


def status_of(raw: Any, closed: Collection[str], opened: Collection[str]) -> float:
    """1 or 0; NaN for any other word."""
    word = word_of(raw)
    return 1.0 if word in closed else 0.0 if word in opened else math.nan
