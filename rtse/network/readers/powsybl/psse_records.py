"""The records of a PSS/E file, each with its fields where version 35 has them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from rtse.errors import InputError, bad_input

_FIELD = re.compile(r"""\s*(?:(/)|('[^']*'|"[^"]*"|[^,\s/]*)\s*(,?))""")
_FIRST = ("bus", "load", "fixed shunt", "generator", "branch")
_REST = (
    *("transformer", "area", "two-terminal DC", "VSC", "impedance correction", "multi-terminal DC", "multi-section"),
    *("zone", "transfer", "owner", "FACTS", "switched shunt", "GNE", "induction machine"),
)
_SUBSTATION = ("substation", "substation switch", "substation terminal")


def fields_of(line: str) -> list[str]:
    fields, at, line = [], 0, line.rstrip()
    while at < len(line) and (found := _FIELD.match(line, at)) and not found[1] and found.end() > at:
        fields.append(found[2])
        at = found.end()
    return fields


@dataclass
class Record:
    """One line. The one that ends a section is a record of it too."""

    section: str
    fields: list[str]
    file: Path
    line: int
    place: int  # among its section's lines, from 0

    @property
    def ends(self) -> bool:
        return self.fields == ["0"] or self.fields[:1] == ["Q"]

    def word(self, at: int, default: str = "") -> str:
        return re.sub("['\" ]", "", self.fields[at] if at < len(self.fields) else "") or default

    def number(self, at: int, default: float = 0.0) -> float:
        try:
            if abs(value := float(self.word(at) or default)) < 1e300:
                return value
        except ValueError:
            pass
        raise self.error(f"field {at + 1} of this {self.section} record is '{self.word(at)[:40]}'", "Give a number")

    def put(self, at: int, *values: float | str) -> None:
        self.fields += [""] * (at - len(self.fields))
        self.fields[at : at + len(values)] = map(str, values)

    def error(self, cause: str, remedy: str) -> InputError:
        return bad_input(cause, remedy, self.file, self.line)


def _moved(fields: list[str], source: int, target: int) -> list[str]:
    """With one that version 34 has at the end, if at all, where version 35 has it."""
    if len(fields) <= target:
        return fields
    return [*fields[:target], fields[source] if len(fields) > source else "0", *fields[target:source]]


def _as_35(section: str, fields: list[str]) -> list[str]:
    """From version 34."""
    if section == "generator":
        return _moved([*_moved(fields, 28, 8), *[""] * 30][:29], 99, 19)[: len(fields) + 2]
    if section == "transformer" and len(fields) > 21:
        return _moved(fields, 26, 17)
    if section == "switched shunt":
        blocks = [word for k in range(10, min(len(fields), 26) - 1, 2) for word in ("1", *fields[k : k + 2])]
        return [fields[0], "'1'", *fields[1:7], "0", *fields[7:10], *blocks]
    places = {"two-terminal DC": (17, 13), "VSC": (15, 14), "FACTS": (21, 20)}
    return _moved(fields, *places[section]) if section in places else fields


def records_of(lines: list[tuple[int, str]], version: int, path: Path) -> Iterator[Record]:
    """Of numbered lines that follow the headings. Versions 32 and 33 keep their own order of fields."""
    names = [*["system"] * (version > 33), *_FIRST, *["switching device"] * (version > 33), *_REST]
    done = place = 0
    for number, line in lines:
        section = names[done] if done < len(names) else _SUBSTATION[(done - len(names)) % 3]
        if not (record := Record(section, fields_of(line), path, number, place)).fields:
            continue
        if version == 34 and not record.ends:
            record.fields = _as_35(section, record.fields)
        done, place = (done + 1, 0) if record.ends else (done, place + 1)
        is_last = record.fields[0] == "Q"
        yield record
        if is_last:
            return
