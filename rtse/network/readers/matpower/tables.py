"""The tables of a MATPOWER case file, read without executing it."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtse.arrays import Floats
from rtse.errors import InputError, bad_input
from rtse.files import read_text
from rtse.network.readers.matpower.conversions import Conversions
from rtse.network.taps import USUAL_STEP_PU

# The leading columns of each table, in MATPOWER's order.
COLUMNS = {
    "bus": ("id", "type", "pd", "qd", "gs", "bs", "area", "vm", "va", "base_kv", "zone", "vmax", "vmin"),
    "gen": ("bus", "pg", "qg", "qmax", "qmin", "vg", "mbase", "status", "pmax", "pmin"),
    "branch": ("from", "to", "r", "x", "b", "rate_a", "rate_b", "rate_c", "ratio", "shift_deg", "status"),
    "dcline": ("from", "to", "status", "pf", "pt", "qf", "qt"),
}
TAP_STEP_PU = USUAL_STEP_PU  # a case gives ratios but no steps, so a tap point counts in these, from a ratio of 1
_MAY_BE_INFINITE = {"qmax", "qmin", "pmax", "pmin", "rate_a", "rate_b", "rate_c", "vmax", "vmin", "mbase"}
# Tables of names, or for an optimal power flow.
_OF_NO_ACCOUNT = re.compile(
    r"areas?|\w*cost\w*|bus_\w+|gen(type|fuel|id)|[AlNuH]|fparm|Cw|z[0lu]|(reserves|if|softlims|order)\b.*"
)
_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$|('[^'\n]*')|[%#][^\n]*", re.MULTILINE | re.DOTALL)
_STATEMENT = re.compile(
    r"[\s;,]*(?:function\b[^\n]*|(?:end|endfunction|return)\b"
    r"|(?:\w+\.|(?=(?:baseMVA|bus|gen|branch|areas?|gencost)\b))"  # format 1 has plain variables, not a struct
    r"(?P<name>[\w.]+)\s*=\s*(?:\[(?P<table>[^\]]*)\]|\{[^}]*\}|(?P<scalar>[^;\n\[{]+))(?=[ \t]*(?:[;,\n]|$)))"
)
_CODE = re.compile(r"[\s;,]*+((?:\.\.\.[^\n]*\n|[^;\n])++)")
_BLOCK = re.compile(r"[\s;,]*+if (\w+) *\n(.*?)\n\s*end\b", re.DOTALL)
_SAVE_SOLVED = "Load the case in MATPOWER and write it out with savecase, which leaves plain numbers"


@dataclass(frozen=True)
class Table:
    name: str
    values: Floats
    lines: list[int]
    file: Path

    def __getitem__(self, column: str) -> Floats:
        return self.values[:, COLUMNS[self.name].index(column)]

    def error(self, row: int, cause: str, remedy: str) -> InputError:
        return bad_input(f"{self.name} row {row + 1}: {cause}", remedy, self.file, self.lines[row])


@dataclass(frozen=True)
class Case:
    base_mva: float
    bus: Table
    gen: Table
    branch: Table
    dcline: Table
    unread: tuple[str, ...]  # other tables, as the extensions of MATPOWER add them

    @property
    def small_pu(self) -> float:
        """A tenth of the base, or the median load if that is less, as in a feeder on a base of 100 MVA."""
        load_pu = np.hypot(self.bus["pd"], self.bus["qd"]) / self.base_mva
        return min(0.1, float(np.median(load_pu[load_pu > 0]))) if load_pu.any() else 0.1


def read_case(path: Path) -> Case:
    text = read_text(path, only_ascii_matters=True)
    text = _COMMENT.sub(lambda found: "''" if found[1] else "\n" * found[0].count("\n"), text)
    tables: dict[str, Table] = {}
    base_mva, unread = None, []
    position, line = 0, 1
    values: dict[str, Floats] = {}
    code = Conversions(values, {})
    while (statement := _STATEMENT.match(text, position)) or _CODE.match(text, position):
        if not statement:
            code.scalars |= {"baseMVA": base_mva} if base_mva else {}
            values |= {name: table.values for name, table in tables.items()}
            if (end := _worked_out(code, text, position)) is None:
                break
            position, line = end, line + text.count("\n", position, end)
            continue
        name = statement["name"]
        if name in COLUMNS or name == "baseMVA":
            start = line + text.count("\n", position, statement.start("name"))
            if name == "baseMVA":
                base_mva = _base_mva(statement["scalar"] or statement["table"] or "", path, start)
            elif statement["table"] is None:
                raise bad_input(f"'{name}' is computed, not written as a table", _SAVE_SOLVED, path, start)
            else:
                tables[name] = _table(name, statement["table"], path, start)
        elif len((statement["table"] or "").split()) > 1 and not _OF_NO_ACCOUNT.fullmatch(name):
            unread.append(name)
        line += text.count("\n", position, statement.end())
        position = statement.end()
    if rest := text[position:].lstrip(" \t\n;,"):
        line += text.count("\n", position, len(text) - len(rest))
        if "[" in rest.partition("\n")[0] and "]" not in rest:
            raise bad_input("this table has no closing bracket", "Check that the file is complete", path, line)
        shown = rest.partition("\n")[0][:60].strip()
        cause = f"'{shown}' is code that may change the tables, and is more than plain arithmetic"
        raise bad_input(cause, _SAVE_SOLVED, path, line)
    missing = [name for name in ("bus", "gen", "branch") if name not in tables] + ["baseMVA"] * (base_mva is None)
    if base_mva is None or missing:
        raise bad_input(f"mpc.{missing[0]} is missing", "Give a MATPOWER case in format 1 or 2", path)
    dcline = tables.get("dcline") or _table("dcline", "", path, 0)
    return Case(base_mva, tables["bus"], tables["gen"], tables["branch"], dcline, tuple(unread))


def _worked_out(code: Conversions, text: str, position: int) -> int | None:
    """Where one statement of plain arithmetic ends, or a block that is switched off; None for any other code."""
    if block := _BLOCK.match(text, position):
        return (
            block.end()
            if code.scalars.get(block[1]) == 0 and not re.search(r"\b(if|else|elseif|for|while)\b", block[2])
            else None
        )
    found = _CODE.match(text, position)
    assert found
    try:
        code.apply(re.sub(r"\.\.\.[^\n]*\n", " ", found[1]).strip())
    except ValueError:
        return None
    return found.end()


def _number(word: str) -> float:
    """A number, a square root or a ratio of those, as in 12/sqrt(3)."""
    top, slash, bottom = word.partition("/")
    if slash:
        return _number(top) / _number(bottom)
    return math.sqrt(float(word[5:-1])) if word.startswith("sqrt(") and word.endswith(")") else float(word)


def _base_mva(word: str, path: Path, line: int) -> float:
    try:
        if 0 < (value := _number(word)) < np.inf:
            return value
    except (ValueError, ZeroDivisionError):
        pass
    raise bad_input(f"baseMVA is '{word.strip()}'", "Give a positive number, such as 100", path, line)


def _table(name: str, body: str, path: Path, first_line: int) -> Table:
    columns = COLUMNS[name]
    rows, lines = [], []
    width, carried = 0, ""
    for line, text in enumerate(body.split("\n"), first_line):
        text, continued, _ = (carried + text).partition("...")
        carried = text + " " if continued else ""
        for row in [] if continued else text.split(";"):
            if not (words := row.replace(",", " ").split()):
                continue
            width = width or max(len(words), len(columns))
            if len(words) != width:
                cause = f"this {name} row has {len(words)} columns, not {width}"
                raise bad_input(cause, f"Give every row the same columns, starting {' '.join(columns)}", path, line)
            try:
                rows.append([_number(word) for word in words[: len(columns)]])
            except (ValueError, ZeroDivisionError) as error:
                raise bad_input(f"this {name} row: {error}", "Write each entry as a number", path, line) from None
            lines.append(line)
    table = Table(name, np.array(rows, float).reshape(-1, len(columns)), lines, path)
    for column in columns:
        broken = np.isnan(table[column]) if column in _MAY_BE_INFINITE else ~np.isfinite(table[column])
        if broken.any():
            raise table.error(int(broken.argmax()), f"{column} is not finite", "Write it as a number")
    return table
