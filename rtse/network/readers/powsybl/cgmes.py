"""CGMES archives on their way to PowSyBl, which drops an object in silence if it lacks one attribute."""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from rtse.errors import bad_input
from rtse.file_limits import ARCHIVE_BYTES, unpacked
from rtse.files import read_bytes
from rtse.network.readers.balanced import voltage_law
from rtse.network.readers.powsybl.prepared import Prepared, key_of

_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
# What PowSyBl demands and a load flow does not need, by the pattern of a class. `#` begins an enumeration's value.
_EQUIPMENT_DEFAULTS = {
    r"\w*GeneratingUnit": {
        "GeneratingUnit.minOperatingP": "-9999",
        "GeneratingUnit.maxOperatingP": "9999",
        "GeneratingUnit.initialP": "0",
    },
    "ExternalNetworkInjection": {"ExternalNetworkInjection.minP": "-9999", "ExternalNetworkInjection.maxP": "9999"},
    r"\w+ShuntCompensator": {"ShuntCompensator.normalSections": "0"},
    "ACLineSegment": {"ACLineSegment.bch": "0"},
    "PowerTransformerEnd": {"PowerTransformerEnd.b": "0", "PowerTransformerEnd.r": "0"},
    r"RatioTapChanger|PhaseTapChanger(Linear|Symmetrical|Asymmetrical|Tabular)": {
        "TapChanger.neutralU": "0",
        "TapChanger.ltcFlag": "false",
    },
    "StaticVarCompensator": {
        "StaticVarCompensator.slope": "0",
        "StaticVarCompensator.voltageSetPoint": "0",
        "StaticVarCompensator.sVCControlMode": "#SVCControlMode.voltage",
    },
}
_HYPOTHESIS_DEFAULTS = {
    r"\w+ShuntCompensator|\w+chronousMachine|ExternalNetworkInjection|StaticVarCompensator": {
        "RegulatingCondEq.controlEnabled": "false"
    },
    "SynchronousMachine": {
        "SynchronousMachine.referencePriority": "0",
        "SynchronousMachine.operatingMode": "#SynchronousMachineOperatingMode.generator",
    },
    "ExternalNetworkInjection": {"ExternalNetworkInjection.referencePriority": "0"},
    "AsynchronousMachine": {"AsynchronousMachine.asynchronousMachineType": "#AsynchronousMachineKind.motor"},
    r"RatioTapChanger|PhaseTapChanger\w+": {"TapChanger.controlEnabled": "false"},
    r"(Regulating|TapChanger)Control": {"RegulatingControl.discrete": "false"},
}
# Classes and attributes that PowSyBl does not know, with those that act alike.
_HANDED_OVER = {
    **dict.fromkeys(("Fuse", "Jumper", "Recloser", "Sectionaliser", "DisconnectingCircuitBreaker"), "Switch"),
    "PowerElectronicsConnection": "EnergySource",
    "PowerElectronicsConnection.p": "EnergySource.activePower",
    "PowerElectronicsConnection.q": "EnergySource.reactivePower",
}
_CARRYING_NOTHING = ("BusbarSection", "Junction", "Ground", "GroundingImpedance", "PetersenCoil", "SurgeArrester")
Objects = dict[str, dict[str, str]]  # by id: each attribute under its last name, and the class under "class"


def prepared_cgmes(path: Path) -> Prepared:
    objects: Objects = defaultdict(dict)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        for name, content in dict(_profiles(read_bytes(path), path)).items():
            try:
                root = ElementTree.fromstring(content)
            except (ElementTree.ParseError, ValueError, LookupError) as error:
                raise bad_input(f"{name[:80]} is not XML ({error})", "Export the model again", path) from None
            profiles = " ".join(own.text or "" for own in root.iterfind("{*}FullModel/{*}Model.profile"))
            _collect(root, objects, "Boundary" in profiles)
            packed.writestr(
                name, ElementTree.tostring(root, "utf-8") if _complete(root, profiles, content) else content
            )
    case = Prepared(archive.getvalue())
    _keep(case, objects)
    return case


def _profiles(archive: bytes, path: Path, is_inner: bool = False) -> Iterator[tuple[str, bytes]]:
    """Each XML file, whatever its folder. ENTSO-E's own archives hold each in a zip of its own."""
    for _ in unpacked(archive, path, ARCHIVE_BYTES) if is_inner else ():
        pass
    try:
        with zipfile.ZipFile(io.BytesIO(archive)) as packed:
            for full_name in packed.namelist():
                if (name := full_name.rpartition("/")[2]).startswith("."):
                    continue
                if name.lower().endswith(".xml"):
                    yield full_name.replace("/", "_"), packed.read(full_name)
                elif name.lower().endswith(".zip") and not is_inner:
                    yield from _profiles(packed.read(full_name), path, True)
    except (zipfile.BadZipFile, RuntimeError, NotImplementedError, EOFError, OSError) as error:
        remedy = "Give one zip with all of a CGMES model's profiles and its boundary set"
        raise bad_input(f"this is no zip that can be read ({error})", remedy, path) from None


def _name(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _identity(reference: str) -> str:
    return key_of(reference.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_"))


def _collect(root: ElementTree.Element, objects: Objects, is_boundary: bool) -> None:
    for thing in root:
        own = objects[_identity(thing.get(f"{_RDF}ID") or thing.get(f"{_RDF}about") or "")]
        if f"{_RDF}ID" in thing.attrib or "class" not in own:
            own["class"] = _name(thing)
        if is_boundary:
            own["boundary"] = "true"
        for part in thing:
            reference = part.get(f"{_RDF}resource")
            own[_name(part).rpartition(".")[2]] = _identity(reference) if reference else (part.text or "").strip()


def _complete(root: ElementTree.Element, profiles: str, content: bytes) -> bool:
    """Returns whether anything was added or renamed."""
    is_equipment = bool(re.search("EquipmentCore|CoreEquipment", profiles))
    tables = _EQUIPMENT_DEFAULTS if is_equipment else _HYPOTHESIS_DEFAULTS if "SteadyStateHypo" in profiles else {}
    changed, by_class = False, dict[str, dict[str, str]]()
    for thing in root:
        namespace, kind = thing.tag.rpartition("}")[0] + "}", _name(thing)
        for part in (part for part in (thing, *thing) if _name(part) in _HANDED_OVER):
            part.tag, changed = namespace + _HANDED_OVER[_name(part)], True
        if kind not in by_class:
            by_class[kind] = {k: v for form, own in tables.items() if re.fullmatch(form, kind) for k, v in own.items()}
        if by_class[kind] and is_equipment:
            by_class[kind].setdefault("IdentifiedObject.name", kind)
        for attribute, value in by_class[kind].items():
            if thing.find(namespace + attribute) is None:
                added, changed = ElementTree.SubElement(thing, namespace + attribute), True
                if value.startswith("#"):
                    added.set(f"{_RDF}resource", namespace[1:-1] + value[1:])
                else:
                    added.text = value
    if changed:  # PowSyBl tells the version by the namespaces that are declared, used or not
        for prefix, uri in re.findall(rb'xmlns:(\w+)=["\']([^"\']+)', content[: content.find(b"FullModel")]):
            root.set(f"xmlns:declared_{prefix.decode()}", uri.decode(errors="replace"))
    return changed


def _number(own: dict[str, str], name: str) -> float:
    try:
        return float(own.get(name, 0))
    except ValueError:
        return 0.0


def _keep(case: Prepared, objects: Objects) -> None:
    """What PowSyBl has no place for."""
    nodes: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for key, own in objects.items():
        if own.get("inService") == "false" and not own["class"].startswith("Sv"):
            case.out_of_service.add(key)
        if own["class"] == "Terminal" and own.get("connected") != "false":
            nodes[own.get("ConductingEquipment", "")].append(
                (own.get("TopologicalNode", ""), own.get("ConnectivityNode", ""))
            )
        elif own["class"] == "PowerTransformerEnd" and (clock := _number(own, "phaseAngleClock")):
            case.lags_deg[f"{own.get('PowerTransformer')}_{own.get('endNumber')}"] = 30 * clock
        elif response := objects.get(own.get("LoadResponse", "")):
            exponents, shares = (_number(response, "pVoltageExponent"), _number(response, "qVoltageExponent")), []
            for part, power in ((part, power) for part in ("Impedance", "Current") for power in "pq"):
                whole = sum(_number(response, f"{power}Constant{each}") for each in ("Impedance", "Current", "Power"))
                shares.append(_number(response, f"{power}Constant{part}") / (whole or 1))
            is_exponential = response.get("exponentModel") == "true"
            if law := voltage_law(exponents=exponents) if is_exponential else voltage_law(*shares):
                case.laws[key] = law
    for key, ends in nodes.items():
        own = objects.get(key, {})
        # PowSyBl folds what is at a boundary into the line that leads there, and drops a switch within one bus.
        is_folded = all(any("boundary" in objects.get(node, ()) for node in end) for end in ends)
        is_folded |= len({topological or other for topological, other in ends}) < len(ends)
        if own and not is_folded and key not in case.out_of_service and own["class"] not in _CARRYING_NOTHING:
            case.equipment[key] = f"{own['class']} {own.get('name', '')} ({key})"
