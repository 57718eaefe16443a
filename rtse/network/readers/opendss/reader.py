"""OpenDSS models as multi-phase networks. The engine supplies every primitive admittance matrix."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from rtse.arrays import Bools, Complexes, Floats
from rtse.errors import bad_input
from rtse.network.model import (
    GROUND,
    STIFF_PU,
    Demand,
    Element,
    Network,
    Rating,
    Role,
    Series,
    Spectrum,
    VoltageLaw,
    spectrum_of,
)
from rtse.network.readers.opendss.controls import controls_of, settings_of
from rtse.network.readers.opendss.engine import SMALL_PU, as_input_errors, harmonics_mode, solved_engine
from rtse.network.taps import TapChanger

BASE_MVA = 1.0  # of one conductor
_ROLES = {
    "vsource": Role.SOURCE,
    **dict.fromkeys(("line", "transformer", "autotrans", "capacitor", "reactor", "fault"), Role.BRANCH),
    **dict.fromkeys(("load", "generator", "pvsystem", "storage", "isource", "indmach012", "vccs"), Role.INJECTION),
}
_UNSUPPORTED = ("upfc", "vsconverter", "gicline", "gicsource", "gictransformer")
_WHOLE_MATRIX = 2  # OpenDSS's option: shunts as well as series elements
_METRES = {1: 1609.344, 2: 304.8, 3: 1000.0, 4: 1.0, 5: 0.3048, 6: 0.0254, 7: 0.01, 8: 0.001}  # by the engine's unit
_SHARES = {2: (1.0, 1.0), 5: (0.0, 0.0, 1.0, 1.0), 7: (0.0, 1.0)}  # as in VoltageLaw, by the engine's load model
_DEFAULT_AMPS, _DEFAULT_NORMAL_KVA = 400.0, 1.1  # OpenDSS's own; the second is a share of the nameplate's
_QUADRATIC_Q, _EXPONENTIAL, _ZIP = 3, 4, 8  # OpenDSS's load models


@dataclass
class _Raw:
    """An element in the engine's own terms: volts and siemens."""

    name: str
    place: tuple[int, int]  # among all elements, and in its class: the engine finds a name by a linear search
    closed: Bools
    enabled: bool
    buses: list[str] = field(default_factory=list)
    numbers: list[list[int]] = field(default_factory=list)
    y_s: Any = None
    y_untapped_s: Any = None
    rated_v: list[float] = field(default_factory=list)  # to ground, by terminal; transformers and sources only
    emf_v: Any = None
    taps: dict[int, TapChanger] = field(default_factory=dict)
    is_switch: bool = False
    rating_mva: float = 0.0
    drawn_kva: Any = None
    is_regulator: bool = False
    demand: Demand | None = None
    length_m: float = 0.0
    line_type: str = ""
    rated_a: float = 0.0  # over all its phases
    rating: Rating | None = None

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]


def read_opendss(path: Path) -> Network:
    engine = solved_engine(path)
    circuit = engine.ActiveCircuit
    with as_input_errors(path):
        bus_names = list(circuit.AllBusNames)
        node_names = list(circuit.AllNodeNames)
        node_v = np.nan_to_num(np.asarray(circuit.AllBusVmag))
        base_kv, xy = np.zeros(len(bus_names)), np.full((len(bus_names), 2), np.nan)
        for k in range(len(bus_names)):
            circuit.SetActiveBusi(k)
            base_kv[k] = circuit.ActiveBus.kVBase
            if circuit.ActiveBus.Coorddefined:
                xy[k] = circuit.ActiveBus.x, circuit.ActiveBus.y
        is_solved = bool(circuit.Solution.Converged)
        relays, controls_are_on = settings_of(circuit)
        raws = list(_close_everything(circuit, path))
        _read_primitives(circuit, raws, _spectra(engine))
        _run_taps_out(circuit, raws)
        _read_untapped(circuit, raws)
        name, frequency_hz = circuit.Name, circuit.Solution.Frequency
        engine.ClearAll()

    # The engine knows no node that only disabled elements touch. One that joins two of them can come to matter.
    known = set(node_names)
    touched = Counter(node for raw in raws for node in dict.fromkeys(_node_names(raw)) if node not in known)
    node_names += [node for node, count in touched.items() if count > 1 and not node.endswith(".0")]
    bus_names = list(dict.fromkeys(bus_names + [node.rpartition(".")[0] for node in node_names]))
    node_v = np.pad(node_v, (0, len(node_names) - node_v.size))
    base_kv = np.pad(base_kv, (0, len(bus_names) - base_kv.size))
    xy = np.pad(xy, ((0, len(bus_names) - len(xy)), (0, 0)), constant_values=np.nan)
    bus_index = {bus: k for k, bus in enumerate(bus_names)}
    node_index = {node: k for k, node in enumerate(node_names)}
    node_bus = np.array([bus_index[node.rpartition(".")[0]] for node in node_names], np.int64)
    node_number = np.array([int(node.rpartition(".")[2]) for node in node_names], np.int64)

    # The engine gives an arbitrary base to a bus that was dead when it chose them.
    bus_v = np.zeros(len(bus_names))
    np.maximum.at(bus_v, node_bus, node_v)
    base_v = _fill_bases(np.where(bus_v > 100 * base_kv, 1000 * base_kv, 0.0), raws, bus_index)
    base_v = np.where(base_v > 0, base_v, np.where(base_kv > 0, 1000 * base_kv, base_v.max()))
    node_base_v = base_v[node_bus]
    network = Network(
        name=name,
        balanced=False,
        base_mva=BASE_MVA,
        small_pu=SMALL_PU,
        bus_names=bus_names,
        bus_base_kv=base_v / 1000,
        bus_xy=xy,
        node_bus=node_bus,
        node_number=node_number,
        node_is_neutral=(node_number > 3) & (node_v < 0.3 * node_base_v),
        node_vm_pu=node_v / node_base_v,
        elements=[_element(raw, node_index, node_base_v, path) for raw in raws],
        frequency_hz=frequency_hz,
        node_is_solved=is_solved & (node_v > 0),
        file=path.resolve(),
    )
    return replace(network, controls=controls_of(network, relays, controls_are_on))


def opendss_at_orders(network: Network, path: Path, orders: Sequence[int]) -> list[Network]:
    """As the engine's harmonics mode has them, in which DER have admittances too."""
    engine, found = solved_engine(path), []
    circuit = engine.ActiveCircuit
    with as_input_errors(path), harmonics_mode(engine):
        raws = list(_close_everything(circuit, path))
        for order in orders:
            circuit.Solution.Frequency = order * network.frequency_hz
            found.append([replace(raw) for raw in raws])
            _read_primitives(circuit, found[-1], {})
            for raw in (raw for raw in found[-1] if raw.y_s is None and raw.demand and raw.enabled):
                raw.y_s = np.nan_to_num(_y_siemens(circuit.CktElements(raw.place[0])), posinf=0, neginf=0)
        _run_taps_out(circuit, found[0] if found else [])
        for order, own in zip(orders, found, strict=True):
            circuit.Solution.Frequency = order * network.frequency_hz
            _read_untapped(circuit, own)
        engine.ClearAll()
    node_index, base_v = (
        {name: k for k, name in enumerate(network.node_names)},
        1000 * network.bus_base_kv[network.node_bus],
    )
    return [replace(network, elements=[_element(raw, node_index, base_v, path) for raw in own]) for own in found]


def _node_names(raw: _Raw) -> list[str]:
    return [f"{bus}.{number}" for bus, numbers in zip(raw.buses, raw.numbers, strict=True) for number in numbers]


def _close_everything(circuit: Any, path: Path) -> Iterator[_Raw]:
    """Note what is open or disabled, then close it: the engine gives the matrix of an element as it stands."""
    element, drawn_kva, in_class = circuit.ActiveCktElement, {}, Counter[str]()
    for index, name in enumerate(circuit.AllElementNames):  # first, while the solution still stands
        circuit.CktElements(index)
        if _ROLES.get(name.partition(".")[0].lower(), Role.BRANCH) != Role.BRANCH and element.Enabled:
            drawn_kva[name] = np.nan_to_num(np.array(element.Powers, float)).view(complex)
    for index, name in enumerate(circuit.AllElementNames):
        kind = name.partition(".")[0].lower()
        in_class[kind] += 1
        circuit.CktElements(index)
        if kind in _UNSUPPORTED and element.Enabled:
            raise bad_input(f"{name} is of a class that cannot be modelled", "Disable or replace it", path)
        if kind not in _ROLES:
            continue
        shape = element.NumTerminals, element.NumConductors
        raw = _Raw(name.lower(), (index, in_class[kind]), np.ones(shape, bool), element.Enabled)
        raw.drawn_kva = drawn_kva.get(name)
        if not raw.enabled:
            element.Enabled = True
        for terminal, closed in enumerate(raw.closed, 1):
            if element.IsOpen(terminal, 0):
                for conductor in range(closed.size):
                    closed[conductor] = not element.IsOpen(terminal, conductor + 1)
                    element.Close(terminal, conductor + 1)
        if kind == "capacitor":
            circuit.Capacitors.idx = in_class[kind]
            if not any(circuit.Capacitors.States):
                raw.closed[:] = False
                circuit.Capacitors.Close()
        yield raw


def _y_siemens(element: Any) -> Complexes:
    flat = np.array(element.Yprim, float).view(complex)
    size = round(flat.size**0.5)
    return flat.reshape(size, size).T


def _read_primitives(circuit: Any, raws: list[_Raw], spectra: Mapping[str, Spectrum]) -> None:
    element = circuit.ActiveCktElement
    circuit.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
    regulated = {control.Transformer.lower(): control.TapWinding - 1 for control in circuit.RegControls}
    rated_codes = {code.Name for code in circuit.LineCodes if _names_its_amps(circuit)}
    for raw in raws:
        circuit.CktElements(raw.place[0])
        short_name = raw.name.partition(".")[2]
        raw.buses = [bus.partition(".")[0].lower() for bus in element.BusNames]
        raw.numbers = np.reshape(element.NodeOrder, raw.closed.shape).tolist()
        if _ROLES[raw.kind] != Role.INJECTION or raw.kind == "load":
            raw.y_s = _y_siemens(element)
        if raw.kind == "line":
            circuit.Lines.idx = raw.place[1]
            raw.is_switch, raw.rated_a = circuit.Lines.IsSwitch, circuit.Lines.NormAmps * element.NumPhases
            raw.length_m = circuit.Lines.Length * _METRES.get(int(circuit.Lines.Units), 0.0)
            raw.line_type = circuit.Lines.LineCode or circuit.Lines.Geometry
            raw.rating = _line_rating(circuit, rated_codes)
        elif raw.kind == "load":
            circuit.Loads.idx = raw.place[1]
            _read_load(circuit.Loads, raw, spectra)
        elif raw.kind in ("generator", "pvsystem", "storage", "indmach012"):
            _read_der(element, raw)
        elif raw.kind == "vsource":
            _read_source(element, raw)
        elif raw.kind == "autotrans":
            raw.rated_v = [1000 * float(kv) / 3**0.5 for kv in element.Properties("kvs").Val.strip("[], ").split(",")]
            _fold_series_winding(raw, element.NumPhases)
        elif raw.kind == "transformer":
            circuit.Transformers.idx = raw.place[1]
            _read_windings(circuit.Transformers, element.NumPhases, raw, regulated.get(short_name, 1))
            raw.rating = _transformer_rating(circuit.Transformers, element)
            raw.is_regulator = regulated.get(short_name) in raw.taps


def _names_its_amps(circuit: Any) -> bool:
    """Of the active element. Its JSON has only what the script gave it, or what it took from a line code."""
    return '"NormAmps"' in circuit.ActiveDSSElement.ToJSON()


def _line_rating(circuit: Any, rated_codes: set[str]) -> Rating | None:
    amperes, code = circuit.Lines.NormAmps, circuit.Lines.LineCode
    is_default = amperes == _DEFAULT_AMPS and not (code in rated_codes if code else _names_its_amps(circuit))
    return Rating((amperes, amperes), "A", is_default) if amperes > 0 else None


def _transformer_rating(transformer: Any, element: Any) -> Rating:
    """Each winding's current at its nameplate's kVA; or at NormHkVA, where the script sets that."""
    amperes, share, phases = list[float](), 1.0, element.NumPhases
    for winding in range(transformer.NumWindings):
        transformer.Wdg = winding + 1
        if not winding and transformer.kVA > 0:
            share = float(element.Properties("normhkva").Val) / transformer.kVA
            share = 1.0 if np.isclose(share, _DEFAULT_NORMAL_KVA, rtol=1e-4) else share
        amperes.append(share * transformer.kVA / transformer.kV / (phases / 3**0.5 if phases > 1 else 1))
    return Rating(tuple(amperes), "A")


def _run_taps_out(circuit: Any, raws: list[_Raw]) -> None:
    """What then remains of a transformer is its neutral impedance and anti-float admittance."""
    for raw in (raw for raw in raws if raw.kind == "transformer"):
        circuit.Transformers.idx = raw.place[1]
        for winding in range(len(raw.buses)):
            circuit.Transformers.Wdg = winding + 1
            circuit.Transformers.MaxTap = circuit.Transformers.Tap = 1e15


def _read_untapped(circuit: Any, raws: list[_Raw]) -> None:
    circuit.Solution.BuildYMatrix(_WHOLE_MATRIX, False)
    for raw in (raw for raw in raws if raw.kind == "transformer"):
        y_s = _y_siemens(circuit.CktElements(raw.place[0]))
        raw.y_untapped_s = np.where(np.abs(y_s) > 1e-20 * np.abs(raw.y_s).max(), y_s, 0)


def _drawn_pu(raw: _Raw) -> complex:
    return 0j if raw.drawn_kva is None else complex(raw.drawn_kva.sum()) / (1000 * BASE_MVA)


def _read_load(load: Any, raw: _Raw, spectra: Mapping[str, Spectrum]) -> None:
    rated_pu, drawn_pu = complex(load.kW, load.kvar) / (1000 * BASE_MVA), _drawn_pu(raw)
    raw.rating_mva = abs(rated_pu) * BASE_MVA
    nominal_pu = drawn_pu if abs(drawn_pu) > 1e-3 * abs(rated_pu) else rated_pu  # it may be dead in the model
    exponents, shares = (0.0, 2.0 * (load.Model == _QUADRATIC_Q)), _SHARES.get(int(load.Model), ())
    if load.Model == _EXPONENTIAL:
        exponents = load.CVRwatts, load.CVRvars
    elif load.Model == _ZIP and len(zipv := load.ZIPV) >= 6:
        shares = zipv[0], zipv[3], zipv[1], zipv[4]
    leg_kv = load.kV / (1 if load.IsDelta or load.Phases == 1 else 3**0.5)
    law = VoltageLaw(leg_kv, *exponents, load.Vminpu, load.Vmaxpu, *shares)
    spectrum = spectra.get(load.Spectrum.lower(), ())
    raw.demand = Demand("load", nominal_pu, load.xfkVA, load.kwh / (load.kwhdays or 30), law, spectrum)


def _read_der(element: Any, raw: _Raw) -> None:
    raw.rating_mva = float(element.Properties("kva").Val) / 1000
    across_phases = element.NumPhases == 1 or element.Properties("conn").Val.lower() == "delta"
    law = VoltageLaw(float(element.Properties("kv").Val) / (1 if across_phases else 3**0.5), 0, 0, 0, np.inf)
    raw.demand = Demand("storage" if raw.kind in ("storage", "indmach012") else "der", _drawn_pu(raw), law=law)


def _spectra(engine: Any) -> dict[str, Spectrum]:
    """Their whole orders, with the angles referred to the fundamental's."""
    engine.SetActiveClass("spectrum")
    found, own = {}, engine.ActiveCircuit.ActiveDSSElement
    for name in engine.ActiveClass.AllNames:
        engine.ActiveClass.Name = name
        columns = (
            own.Properties(key).Val.strip("[]").replace(",", " ").split() for key in ("harmonic", "%mag", "angle")
        )
        rows = [(float(order), float(size), float(angle)) for order, size, angle in zip(*columns, strict=False)]
        found[name.lower()] = spectrum_of((int(h), size, angle) for h, size, angle in rows if h.is_integer() and h >= 1)
    return found


def _fold_series_winding(raw: _Raw, phases: int) -> None:
    """The engine lists the far end of an autotransformer's series winding under terminal 1, but lands it on 2."""
    far, landing = np.arange(phases, 2 * phases), raw.closed.shape[1] + np.arange(phases)
    raw.y_s[landing] += raw.y_s[far]
    raw.y_s[:, landing] += raw.y_s[:, far]
    raw.y_s[far], raw.y_s[:, far] = 0, 0
    raw.numbers[0][phases:] = [0] * phases


def _read_source(element: Any, raw: _Raw) -> None:
    kv, pu, angle_deg = (float(element.Properties(name).Val) for name in ("basekv", "pu", "angle"))
    phases = element.NumPhases
    rated_v = 1000 * kv / (2 * np.sin(np.pi / phases) if phases > 1 else 1)
    turn = {"p": -1, "n": 1, "z": 0}[element.Properties("sequence").Val[0].lower()]
    raw.rated_v = [rated_v, 0.0]
    raw.rating_mva = 0.0 if raw.drawn_kva is None else 2 * float(np.abs(raw.drawn_kva).sum()) / 1000
    raw.emf_v = pu * rated_v * np.exp(1j * np.radians(angle_deg + turn * 360 * np.arange(phases) / phases))


def _read_windings(transformer: Any, phases: int, raw: _Raw, regulated: int) -> None:
    for winding, numbers in enumerate(raw.numbers):
        transformer.Wdg = winding + 1
        line_to_line = phases > 1 or all(1 <= number <= 3 for number in numbers)
        raw.rated_v.append(1000 * transformer.kV / (3**0.5 if line_to_line else 1))
        raw.rating_mva = max(raw.rating_mva, transformer.kVA / 1000)
        low, high, steps = transformer.MinTap, transformer.MaxTap, transformer.NumTaps
        if steps > 0 and high > low:
            step_pu, neutral_pu = (high - low) / steps, (high + low) / 2
            position = (transformer.Tap - neutral_pu) / step_pu
            raw.taps[winding] = TapChanger(position, -steps / 2, steps / 2, step_pu, neutral_pu)
    raw.taps = dict(sorted(raw.taps.items(), key=lambda item: item[0] != regulated))


def _fill_bases(base_v: Floats, raws: list[_Raw], bus_index: dict[str, int]) -> Floats:
    """Give each bus without a base voltage that of its neighbour on a line, or else its winding's rating."""
    neighbours: dict[int, list[int]] = {}
    for raw in raws:
        if _ROLES[raw.kind] == Role.BRANCH and not raw.rated_v and len(raw.buses) == 2 and any(raw.numbers[1]):
            one, other = (bus_index.get(bus) for bus in raw.buses)
            if one is not None and other is not None:
                neighbours.setdefault(one, []).append(other)
                neighbours.setdefault(other, []).append(one)
    rated = [(bus_index.get(b), v) for raw in raws for b, v in zip(raw.buses, raw.rated_v, strict=False) if v > 0]
    for seed, volts in [*((k, base_v[k]) for k in np.flatnonzero(base_v).tolist()), *rated]:
        if seed is None:
            continue
        base_v[seed] = base_v[seed] or volts
        reached = [seed]
        while reached:
            for bus in neighbours.get(reached.pop(), ()):
                if not base_v[bus]:
                    base_v[bus] = base_v[seed]
                    reached.append(bus)
    return base_v


def _element(raw: _Raw, node_index: dict[str, int], node_base_v: Floats, path: Path) -> Element:
    nodes = np.array([node_index.get(name, GROUND) for name in _node_names(raw)], np.int64)
    # An earthed conductor's base is arbitrary, since its voltage is zero.
    base_v = np.where(nodes == GROUND, node_base_v[nodes.max()], node_base_v[nodes])
    to_pu = np.outer(base_v, base_v) / (BASE_MVA * 1e6)
    if raw.y_s is not None and not np.isfinite(raw.y_s).all():
        raise bad_input(f"{raw.name} has no finite admittance", "Check its impedances and ratings", path)
    loose = (nodes == GROUND) & (np.ravel(raw.numbers) != 0)  # ends of a disabled element that lead nowhere
    if loose.any() and raw.y_s is not None:
        y_s = raw.y_s - raw.y_s[:, loose] @ np.linalg.pinv(raw.y_s[loose][:, loose]) @ raw.y_s[loose]
        raw.y_s = np.where(np.abs(y_s) > 1e-13 * np.abs(raw.y_s).max(), y_s, 0)
    y_pu = None if raw.y_s is None else raw.y_s * to_pu
    terminals, width = raw.closed.shape
    straight = raw.kind in ("line", "reactor") and terminals == 2
    series = None
    if straight and y_pu is not None and (raw.is_switch or np.abs(y_pu).max() > STIFF_PU):
        series, y_shunt_s = _split_series(raw.y_s, base_v)
        y_pu = y_shunt_s * to_pu if series else y_pu
    return Element(
        name=raw.name,
        role=_ROLES[raw.kind],
        nodes=nodes.reshape(terminals, width),
        closed=raw.closed & raw.enabled,
        y_pu=y_pu,
        series=series,
        straight=straight,
        is_switch=raw.is_switch,
        y_untapped_pu=None if raw.y_untapped_s is None else raw.y_untapped_s * to_pu,
        taps=raw.taps,
        is_regulator=raw.is_regulator,
        demand=raw.demand,
        length_m=raw.length_m,
        line_type=raw.line_type,
        emf_pu=None if raw.emf_v is None else raw.emf_v / base_v[:width],
        rating_mva=raw.rating_mva,
        rating=raw.rating,
        thermal_mva=raw.rated_a * float(base_v[0]) / 1e6,
        drawn_pu=None if raw.drawn_kva is None else raw.drawn_kva / (1000 * BASE_MVA),
    )


def _split_series(y_s: Complexes, base_v: Floats) -> tuple[Series | None, Complexes]:
    """A pi section as its series impedance and what is left: the shunts at its ends."""
    width = y_s.shape[0] // 2
    y_series_s = -y_s[:width, width:]
    if np.linalg.cond(y_series_s) > 1e12:
        return None, y_s
    ends = np.hstack([np.eye(width), -np.eye(width)])
    y_shunt_s = y_s - ends.T @ y_series_s @ ends
    y_shunt_s[np.abs(y_shunt_s) < 1e-15 * np.abs(y_s).max()] = 0
    z_pu = np.linalg.inv(y_series_s) * BASE_MVA * 1e6 / base_v[0] ** 2
    return Series((ends * base_v / base_v[0]).astype(complex), z_pu), y_shunt_s
