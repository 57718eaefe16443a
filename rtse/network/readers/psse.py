"""PSS/E files on their way to PowSyBl, which does not read version 34 and passes over some sections in silence."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from rtse.errors import Fault, InputError, bad_input
from rtse.files import read_text

_FIELD = re.compile(r"""\s*(?:(/)|('[^']*'|"[^"]*"|[^,\s/]*)\s*(,?))""")
_FIRST = ("bus", "load", "fixed shunt", "generator", "branch")
_REST = (
    *("transformer", "area", "two-terminal DC", "VSC", "impedance correction", "multi-terminal DC", "multi-section"),
    *("zone", "transfer", "owner", "FACTS", "switched shunt", "GNE", "induction machine"),
)
_UNREAD = ("multi-terminal DC", "GNE", "induction machine")


def _fields(line: str) -> list[str]:
    fields, at, line = [], 0, line.rstrip()
    while at < len(line) and (found := _FIELD.match(line, at)) and not found[1] and found.end() > at:
        fields.append(found[2])
        at = found.end()
    return fields


def _moved(fields: list[str], source: int, target: int) -> list[str]:
    """With one that version 34 has at the end, if at all, where version 35 has it."""
    return (
        [*fields[:target], fields[source] if len(fields) > source else "0", *fields[target:source]]
        if len(fields) > target
        else fields
    )


def _as_35(section: str, fields: list[str]) -> list[str]:
    if section == "generator":
        return _moved([*_moved(fields, 28, 8), *[""] * 30][:29], 99, 19)[: len(fields) + 2]
    if section == "transformer" and len(fields) > 21:
        return _moved(fields, 26, 17)
    if section == "switched shunt":
        blocks = [word for k in range(10, min(len(fields), 26) - 1, 2) for word in ("1", *fields[k : k + 2])]
        return [fields[0], "'1'", *fields[1:7], "0", *fields[7:10], *blocks]
    places = {"two-terminal DC": (17, 13), "VSC": (15, 14), "FACTS": (21, 20)}
    return _moved(fields, *places[section]) if section in places else fields


def _held_at_its_start(fields: list[str], version: float) -> list[str]:
    """PowSyBl moves a switched shunt to its nearest step, so it is given one step, of the stored size."""
    at = 11 if version > 33 else 9
    if len(fields) <= at or not fields[at].strip("+-0."):
        return fields
    return [*fields[: at + 1], *["1"] * (1 + (version > 33)), fields[at]]


def _with_voltage(node: list[str], buses: dict[str, list[str]]) -> list[str]:
    """A node that is stored flat has its bus's voltage."""
    flat = all(re.fullmatch(form, text) for form, text in zip((r"(1\.?0*)?", r"[-0.]*"), node[4:], strict=False))
    return [*[*node, "1"][:4], *buses[node[2]]] if flat and len(node) > 2 and node[2] in buses else node


def _lost(section: str, fields: list[str], version: float) -> tuple[str, str] | None:
    """The cause and remedy, if PowSyBl would pass over this record or a part of it."""
    if section in _UNREAD or (section == "FACTS" and fields[2:3] != ["0"]):
        return f"this {section} record, {fields[0][:40]}, cannot be modelled", "Replace it with loads or generators"
    at = {34: 22, 35: 23}.get(int(version), 13)
    is_winding = section == "transformer" and len(fields) > at + 2 and not re.search("['\"]", "".join(fields))
    if is_winding and fields[at] not in ("0", ""):
        return "this winding's impedance correction table cannot be modelled", "Put the correction into its impedance"
    return None


def _out_of_service(section: str, fields: list[str]) -> str | None:
    """PowSyBl's name for it, in a record of version 35. In a node-breaker substation it heeds only the switches."""
    forms = {
        "load": (2, "B{0}-L{1}"),
        "fixed shunt": (2, "B{0}-SH{1}"),
        "switched shunt": (4, "B{0}-SwSH{1}"),
        "branch": (23, "L-{0}-{1}-{2}"),
        "transformer": (11, "T-{0}-{1}-{3}" if fields[2:3] == ["0"] else "T-{0}-{1}-{2}-{3}"),
    }
    at, form = forms.get(section, (len(fields), ""))
    status = fields[at] if at < len(fields) and (section != "transformer" or fields[3][:1] in ("'", '"')) else "1"
    leg = {"0": "", "2": "_2", "3": "_3", "4": "_1"}.get(status)
    return None if leg is None else re.sub("['\" ]", "", form.format(*fields)).lower() + leg


class Prepared(NamedTuple):
    text: str
    base_mva: float = 100.0
    frequency_hz: float = 50.0
    out_of_service: Collection[str] = ()


def prepared(path: Path) -> Prepared:
    """Raises InputError for what PowSyBl would lose."""
    lines = [
        (k, line) for k, line in enumerate(read_text(path, only_ascii_matters=True).split("\n"), 1) if line[:2] != "@!"
    ]
    head = [*_fields(lines[0][1] if lines else ""), *[""] * 6]
    try:
        base_mva, version, frequency_hz = float(head[1]), float(head[2]), float(head[5] or 0) or 60.0
    except ValueError:
        base_mva = version = frequency_hz = 0
    if version not in (32, 33, 34, 35) or not 0 < base_mva < 1e9:
        raise bad_input(
            "the first line gives no base and PSS/E version from 32 to 35", "Save the case as one of those", path, 1
        )
    names = [*["system"] * (version > 33), *_FIRST, *["switching device"] * (version > 33), *_REST]
    out = [",".join([*head[:2], "35" if version == 34 else head[2], *head[3:5], str(frequency_hz)]), "", ""]
    faults, done, end_of_branches, records = [], 0, 0, 0
    voltages: dict[str, list[str]] = {}
    out_of_service = set()
    for number, line in lines[3:]:
        section, fields = names[done] if done < len(names) else "substation", _fields(line)
        records += bool(fields)
        if not fields:
            pass
        elif fields[:1] == ["Q"] or fields == ["0"]:
            end_of_branches = len(out) if section == "branch" else end_of_branches
            done, records = done + (1 if fields == ["0"] else len(names)), 0
        elif lost := _lost(section, fields, version):
            faults.append(Fault(*lost, path, number))
        elif section == "switching device":  # PowSyBl knows a branch
            status = (fields[16:17] or ["1"])[0]
            out.insert(end_of_branches, ",".join([*fields[:3], "0", *fields[3:4], "0", "' '", *["0"] * 16, status]))
            continue
        elif section == "substation":  # its own record and its nodes, then its switches, then its terminals
            if (done - len(names)) % 3 == 0 and records > 1:
                line = ",".join(_with_voltage(fields, voltages))
        elif section == "switched shunt":
            line = ",".join(_held_at_its_start(_as_35(section, fields) if version == 34 else fields, version))
        elif version == 34 and section != "system":
            line = ",".join(_as_35(section, fields)).rstrip(",")
        if section == "bus" and len(fields) > 8:
            voltages[fields[0]] = fields[7:9]
        if version > 33 and (name := _out_of_service(section, _fields(line))):
            out_of_service.add(name)
        out.append(line)
    if faults:
        raise InputError(*faults)
    return Prepared("\n".join(out), base_mva, frequency_hz, out_of_service)
