"""PSS/E files on their way to PowSyBl, which does not read version 34 and passes over some fields in silence."""

import math
import re
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from rtse.errors import bad_input, each_checked
from rtse.files import read_text
from rtse.network.readers.balanced import voltage_law
from rtse.network.readers.powsybl import psse_devices as devices
from rtse.network.readers.powsybl.prepared import Prepared, key_of
from rtse.network.readers.powsybl.psse_records import Record, fields_of, records_of

_PV, _ISOLATED = 2, 4  # bus types
_MOST_IN_A_BLOCK = 100  # PSS/E allows 9 steps
_MACHINE = "~"  # begins the id of the load that stands for an induction machine
_HELD = "These controls stay where the file has them"
# Where a record of version 35 has its status, and PowSyBl's name for it.
_STATUS = {
    "load": (2, "B{0}-L{1}"),
    "fixed shunt": (2, "B{0}-SH{1}"),
    "switched shunt": (4, "B{0}-SwSH{1}"),
    "branch": (23, "L-{0}-{1}-{2}"),
    "transformer": (11, "T-{0}-{1}-{2}-{3}"),
}


def prepared_psse(path: Path) -> Prepared:
    """Raises InputError for what would be lost."""
    text = read_text(path, only_ascii_matters=True)
    lines = [(k, line) for k, line in enumerate(text.split("\n"), 1) if line[:2] != "@!"]
    head = [*fields_of(lines[0][1] if lines else ""), *[""] * 6]
    try:
        base_mva, version, frequency_hz = float(head[1]), float(head[2]), float(head[5] or 0) or 60.0
    except ValueError:
        base_mva = version = frequency_hz = 0
    if version not in (32, 33, 34, 35) or not 0 < base_mva < 1e9:
        cause = "the first line gives no base and PSS/E version from 32 to 35"
        raise bad_input(cause, "Save the case as one of those", path, 1)
    case = Prepared(is_psse=True, base_mva=base_mva, frequency_hz=frequency_hz, notes=defaultdict(list))
    editor = _Editor(case, version > 33)
    each_checked(editor.take, records_of(lines[3:], int(version), path))
    first = ",".join([*head[:2], "35" if version == 34 else head[2], *head[3:5], str(frequency_hz)])
    case.content = "\n".join([first, "", "", *editor.lines(), ""]).encode()
    return case


class _Editor:
    """Each section's method rewrites a record for PowSyBl, and notes in the case what PowSyBl will not keep."""

    def __init__(self, case: Prepared, is_35: bool) -> None:
        self._case, self._is_35 = case, is_35
        self._sections: dict[str, list[Record]] = defaultdict(list)  # as they come; all substations are one
        self._buses: dict[str, Record] = {}
        self._plants: dict[str, list[tuple[str, float]]] = defaultdict(list)
        self._heading: Record | None = None  # the first line of the transformer that is being read
        self._machine_fields: list[str] = []

    def take(self, record: Record) -> None:
        self._sections[record.section.partition(" ")[0] if "substation" in record.section else record.section].append(
            record
        )
        if record.ends:
            return
        edit: Callable[[Record], None] | None = getattr(self, "_" + re.sub(r"\W", "_", record.section.lower()), None)
        if edit:
            edit(record)
        if self._is_35:
            self._note_status(record)

    def lines(self) -> list[str]:
        for machines in self._plants.values():
            self._case.shares |= {name: share / len(machines) for name, share in machines}
        return [",".join(record.fields).rstrip(",") for own in self._sections.values() for record in own]

    def _move(self, record: Record, section: str, fields: list[str]) -> None:
        """To the end of an earlier section, as one of that kind."""
        self._sections[record.section].pop()
        record.section, record.fields = section, fields
        self._sections[section].insert(-1, record)

    def _vm_pu(self, bus: str) -> float:
        return (self._buses[bus].number(7, 1) if bus in self._buses else 1) or 1

    def _note_status(self, record: Record) -> None:
        """In a node-breaker substation PowSyBl heeds only the switches."""
        at, form = _STATUS.get(record.section, (0, ""))
        if form and (record.section != "transformer" or record is self._heading):
            leg = {"0": "", "2": "_2", "3": "_3", "4": "_1"}.get(record.word(at))
            name = form.format(*map(record.word, range(4))).lower()
            if leg is not None:
                self._case.out_of_service.add(re.sub(r"^(t-\d+-\d+)-0-", r"\1-", name) + leg)

    def _system(self, record: Record) -> None:
        saved = dict(
            re.findall(r"(\w+)=(-?\d+)", "".join(f",{own}" for own in record.fields).upper().replace("=,", "="))
        )
        if record.word(0).upper() == "SOLVER":
            self._case.q_limits = int(saved.get("VARLIM", 0)) >= 0
            self._case.notes["These saved options are not used"] += ["AREAIN"] * bool(int(saved.get("AREAIN", 0)))

    def _bus(self, record: Record) -> None:
        self._buses[record.word(0)] = record
        if record.number(3, 1) == _ISOLATED:
            self._case.isolated_buses.add(record.word(0))

    def _load(self, record: Record) -> None:
        """Its parts of constant current and admittance, and its own generation, go into one power at 1 pu."""
        power, current, admittance = (complex(record.number(at), record.number(at + 1)) for at in (5, 7, 9))
        if self._is_35 and record.number(16):
            power -= complex(record.number(14), record.number(15))
            record.put(14, 0, 0, 0)
        total = power + current + (impedance := admittance.conjugate())
        record.put(5, total.real, total.imag, 0, 0, 0, 0)
        pairs = [pair for part in (impedance, current) for pair in ((part.real, total.real), (part.imag, total.imag))]
        if law := voltage_law(*(part / whole if whole else 0 for part, whole in pairs)):
            self._case.laws[key_of(f"B{record.word(0)}-L{record.word(1, '1')}")] = law

    def _generator(self, record: Record) -> None:
        at_status, at_mode = (15, 28) if self._is_35 else (14, 26)
        p_mw, most, least = record.number(2), record.number(4, 9999), record.number(5, -9999)
        if (mode := record.number(at_mode)) in (2, 3):  # a renewable machine, with a power factor for its limits
            factor = record.number(at_mode + 1, 1) or 1
            q_mvar = p_mw * math.sqrt(max(1 - factor**2, 0)) / factor
            most, least = (q_mvar, q_mvar) if mode == 3 else (abs(q_mvar), -abs(q_mvar))
            record.put(4, most, least)
        bus = self._buses.get(record.word(0))
        if most == least and bus and bus.number(3, 1) == _PV:
            record.put(3, most)
        if record.number(at_status, 1):
            name = key_of(f"B{record.word(0)}-G{record.word(1, '1')}")
            self._plants[record.word(0)].append((name, record.number(at_status + 1, 100)))

    def _switching_device(self, record: Record) -> None:
        fields = record.fields  # PowSyBl knows a branch
        self._move(record, "branch", [*fields[:3], "0", *fields[3:4], "0", "' '", *["0"] * 16, record.word(16, "1")])

    def _transformer(self, record: Record) -> None:
        at_code, at_table = (15, 23) if self._is_35 else (6, 13)
        if not self._heading or record.place - self._heading.place > 3 + (self._heading.word(2, "0") != "0"):
            self._heading = record
        elif record.place - self._heading.place > 1:  # a winding
            if record.number(at_table):
                cause = "this winding's impedance correction table cannot be modelled"
                raise record.error(cause, "Put the correction into its impedance")
            ends = [bus for bus in map(self._heading.word, range(3)) if bus not in ("", "0")]
            name = "transformer.t-" + key_of("-".join([*ends, self._heading.word(3, "1")]))
            self._case.notes[_HELD] += [name] * (record.number(at_code) > 0)

    def _two_terminal_dc(self, record: Record) -> None:
        if record.place % 3 < 2:
            return
        link, *ends = self._sections[record.section][-3:]
        tables = [[*map(end.number, range(1, 7)), end.number(7, 1), end.number(8, 1)] for end in ends]
        try:
            vm_pu = [self._vm_pu(end.word(0)) for end in ends]
            rectifier, inverter = devices.dc_link_mva([*map(link.number, range(1, 7))], tables, vm_pu)
        except (ValueError, ZeroDivisionError):
            cause = f"the DC link {link.fields[0][:40]} cannot carry its set-point"
            raise link.error(cause, "Check its voltage, resistance and converters") from None
        self._case.converters_mva[key_of(link.word(0))] = rectifier, inverter
        words = "These HVDC links draw the reactive power that goes with the stored voltages and converter taps"
        self._case.notes[words] += [link.word(0)] * bool(rectifier)

    def _multi_terminal_dc(self, record: Record) -> None:
        if not record.place or record.fields[0][:1] in ("'", '"'):
            cause = f"this {record.section} record, {record.fields[0][:40]}, cannot be modelled"
            raise record.error(cause, "Replace it with loads or generators")

    _gne = _multi_terminal_dc

    def _facts(self, record: Record) -> None:
        if record.word(2, "0") != "0":
            cause = f"this FACTS record, {record.fields[0][:40]}, cannot be modelled"
            raise record.error(cause, "Replace it with loads or generators")

    def _switched_shunt(self, record: Record) -> None:
        """PowSyBl moves one to its nearest step, so it is given one step, of the stored size."""
        at, width = (11, 3) if self._is_35 else (9, 2)
        name = key_of(f"B{record.word(0)}-SwSH{record.word(1, '1') if self._is_35 else 1}")
        blocks = [
            (min(int(record.number(k)), _MOST_IN_A_BLOCK), record.number(k + 1))
            for k in range(at + width - 1, at + 8 * width, width)
            if record.number(k) > 0 and (not self._is_35 or record.number(k - 1, 1))
        ]
        mode, in_any_order, is_on = (record.number(k + self._is_35, default) for k, default in ((1, 1), (2, 0), (3, 1)))
        self._case.shunt_steps_mvar[name] = devices.shunt_steps_mvar(blocks, bool(in_any_order))
        self._case.notes[_HELD] += [f"shunt.{name}"] * bool(mode and is_on)
        if record.number(at):
            record.fields = [*record.fields[: at + 1], *["1"] * (width - 1), record.fields[at]]

    def _induction_machine(self, record: Record) -> None:
        """It is handed over as a load. Some programs write its record on three lines."""
        record.fields, self._machine_fields = [*self._machine_fields, *record.fields], []
        is_rest = len(record.fields) == 1
        if is_rest or len(record.fields) == 12:
            self._machine_fields = [] if is_rest else record.fields
            self._sections[record.section].pop()
            return
        bus, own, p_mw = record.word(0), record.word(1, "1"), record.number(13)
        rated_mva, base_kv = record.number(10) or self._case.base_mva, self._buses.get(bus, record).number(2)
        vm_pu = self._vm_pu(bus) * (base_kv / record.number(11) if base_kv and record.number(11) else 1)
        circuit = [record.number(k) for k in range(19, 27)]
        drawn_pu = devices.induction_machine_pu(p_mw / rated_mva, record.number(12, 1) == 1, circuit, vm_pu)
        name = self._case.names[key_of(f"B{bus}-L{_MACHINE}{own}")] = f"machine.{key_of(f'B{bus}-M{own}')}"
        words = "These induction machines draw the power that goes with the stored voltage"
        if drawn_pu is None:
            words = "These induction machines have no usable circuit, and are given a power factor of 0.88"
        self._case.notes[words].append(name)
        drawn = complex(p_mw, abs(p_mw) * devices.USUAL_MACHINE.imag) if drawn_pu is None else drawn_pu * rated_mva
        fields = [bus, f"'{_MACHINE}{own}'", record.word(2, "1"), "1", "1", str(drawn.real), str(drawn.imag)]
        self._move(record, "load", [*fields, "0", "0", "0", "0", "1", "1"])

    def _substation(self, record: Record) -> None:
        """After its own record come its nodes. One that is stored flat has its bus's voltage."""
        bus = self._buses.get(record.word(2))
        if record.place and bus and (record.number(4, 1), record.number(5)) == (1, 0):
            record.put(3, record.word(3, "1"), bus.number(7, 1), bus.number(8))

    def _substation_terminal(self, record: Record) -> None:
        if record.word(2) == "I":
            record.put(2, "'L'", f"'{_MACHINE}{record.word(3, '1')}'")
