"""A whole PSS/E or CGMES model, with an account of what is left out."""

from pathlib import Path

from rtse.network.model import Network
from rtse.network.readers.powsybl.branches import Branches
from rtse.network.readers.powsybl.injections import Injections
from rtse.network.readers.powsybl.prepared import element_name, key_of
from rtse.network.readers.powsybl.source import Source

_MODELLED = (
    "NETWORK SUBSTATION VOLTAGE_LEVEL AREA BUS BUSBAR_SECTION SWITCH LINE TIE_LINE BOUNDARY_LINE DANGLING_LINE "
    "TWO_WINDINGS_TRANSFORMER THREE_WINDINGS_TRANSFORMER LOAD GENERATOR BATTERY SHUNT_COMPENSATOR GROUND "
    "STATIC_VAR_COMPENSATOR HVDC_LINE HVDC_CONVERTER_STATION OVERLOAD_MANAGEMENT_SYSTEM"
)
_CONTROLS = (
    ("ratio_tap_changers", "transformer", "regulating"),
    ("phase_tap_changers", "transformer", "regulating"),
    ("shunt_compensators", "shunt", "voltage_regulation_on"),
)


def read_powsybl(path: Path) -> Network:
    source = Source(path)
    built, case, kinds = source.built, source.case, source.network.get_identifiables()["type"]
    for name, kind in kinds.items():
        if kind not in _MODELLED.split():
            built.refuse(name, f"a {kind.lower().replace('_', ' ')}")
    branches = Branches(source)
    branches.add()
    Injections(source).add(branches.boundaries)
    for words, names in case.notes.items():
        built.note(words, names)
    if not case.is_psse:
        kept = {key_of(name) for name in (*kinds.index, *source.network.get_aliases()["alias"])}
        lost = [words for key, words in case.equipment.items() if key not in kept]
        built.warn("These are left out, being of an unknown class or without a needed attribute", lost)
        held = [
            element_name(kind, name) for table, kind, on in _CONTROLS for name, row in source.rows(table) if row[on]
        ]
        built.note("These controls stay where the file has them", held)
    return built.network(case.frequency_hz, case.q_limits)
