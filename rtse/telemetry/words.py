"""Values, statuses and quality flags as gateways and historians spell them."""

import math
import re
import unicodedata
from collections.abc import Collection
from typing import Any

CLOSED = ("1", "true", "on", "closed", "close")
OPEN = ("0", "false", "off", "open", "opened", "tripped")
DOUBLE_POINT = ("2",), ("1",)  # closed and open, in IEC 60870-5, IEC 61850 and DNP3; 0 is in transit and 3 is faulty
GOOD = ("true", "good", "ok", "valid", "192")  # 192 is OPC DA's code
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_LARGEST = 1e100  # beyond it, squares overflow
# Each begins with "#" in every language, as in #DIV/0!, #NV and #¡VALOR!. LibreOffice also has Err:502.
_SPREADSHEET_ERROR = re.compile(
    r"#[¡¿]?[^\W\d][\w/. ]*[!?]|#(N/?[A-Z]|N\.A\.|Н/Д|I/T|SAKNAS|PUUTTUU|YOK|HIÁNYZIK|GETTING_DATA|NULL|ERROR)|Err:\d+",  # noqa: RUF001
    re.IGNORECASE,
)
# These are compared without their spaces and marks.
_NO_READING = re.compile(
    # As people, databases and statistics programs write it
    r"n[acdmrv]|ka|nan|nat|null|nil|none|missing|empty|blank|unknown|undefined|unavailable|notavailable|notapplicable"
    r"|1(qnan|ind)0*"
    # Qualities of OPC, IEC 61850, IEC 60870-5 and DNP3. Those of OPC UA go on to name a cause, as in BadNoCommunication
    r"|(bad|uncertain)[a-z]*|invalid(data)?|questionable|suspect|stale|old(data)?|nottopical|blocked|overflow"
    r"|offline|restart|disconnected|notconnected|outofservice|outofrange|lastknownvalue|waitingforinitialdata"
    r"|(comms?|communications?|config|configuration|device|sensor|equip|calc|telemetry|io|scan)?"
    r"(fail|failed|failure|err|error|fault|lost|loss|timeout|timedout)"
    # PI's system digital states
    r"|no(good)?(data|value|values|result|results|sample|reading|events|labdata)(found|forcalculation)?"
    r"|shutdown|intfshut|ptcreated|scanoff|offscan|calcoff|calcoverflow|configure|arcoffline|unitdown|outofserv"
    r"|(over|under)(range|lcl|ucl)|inpoutrange|notconnect|accessdenied|tagnotfound|settobad|doubtful|invalidfloat"
)


def is_spreadsheet_error(text: str) -> bool:
    return bool(_SPREADSHEET_ERROR.fullmatch(text))


def means_no_reading(text: str) -> bool:
    """Whether it is a known way to say so. Other text may be a mistyped number, and must not pass for one."""
    text = unicodedata.normalize("NFKC", text).strip()
    if len(marks := set(text) - {" "}) == 1 and marks <= set("-\N{EN DASH}\N{EM DASH}\N{MINUS SIGN}?*#_."):
        return True
    letters = re.sub(r"^\[-?\d+]|[\W_]", "", text.lower())  # PI may put the error's number first
    return is_spreadsheet_error(text) or bool(_NO_READING.fullmatch(letters))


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
