"""Truth from OpenDSS's load flow, with its regulators and capacitor controls at work."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rtse.arrays import Complexes, Floats
from rtse.network.readers import load_network
from rtse.network.readers.opendss.engine import SMALL_PU, harmonics_mode, solved_engine
from rtse.network.readers.opendss.library import DSSException
from rtse.telemetry.points import Point, split_at
from rtse_sim.truth import opendss_edits as edits
from rtse_sim.truth.faults import LineFault, faulted
from rtse_sim.truth.grid import HIDDEN_KVAR_PER_KW, Connection, Grid, NoSolutionError, Port, phase_numbers

_INJECTING = ("vsource", "isource", "load", "generator", "pvsystem", "storage", "indmach012", "vccs")
_ANY_NODES = range(1, 10)
_HIGHEST_NEUTRAL_PU = 0.3  # a node numbered above 3 may also be a phase of a second circuit


def _complexes(flat: Any) -> Complexes:
    return np.array(flat, float).view(complex)


class OpenDssGrid(Grid):
    small_pu = SMALL_PU
    base_va = 1e6

    def __init__(self, path: Path) -> None:
        self._engine = solved_engine(path)
        circuit = self.circuit = self._engine.ActiveCircuit
        self._element = circuit.ActiveCktElement
        self._loads = [(load.Name, load.kW, load.kvar) for load in circuit.Loads]
        self.load_kw = np.array([kw for _, kw, _ in self._loads])  # as the model has them
        self._generators = [(unit.Name, unit.kW, unit.kvar) for unit in circuit.Generators]
        self._arrays = [(array.Name, array.Irradiance) for array in circuit.PVSystems]
        self.movable = len(self._loads) + len(self._generators) + len(self._arrays)
        self._regulators = {
            control.Transformer.lower(): (control.Name, control.TapWinding) for control in circuit.RegControls
        }
        self.regulated = [f"transformer.{name}:{winding}" for name, (_, winding) in self._regulators.items()]
        self._injecting: dict[str, list[str]] = {}
        self._filled_base_kv: dict[str, float] = {}
        is_whole = all(bus.kVBase for bus in circuit.Buses)
        for name in circuit.AllElementNames:
            circuit.SetActiveElement(name)
            is_whole &= self._element.Enabled
            if name.partition(".")[0].lower() in _INJECTING:
                self._injecting.setdefault(self._element.BusNames[0].partition(".")[0].lower(), []).append(name)
        if not is_whole:
            network = load_network(path)
            self._filled_base_kv = dict(zip(network.bus_names, network.bus_base_kv.tolist(), strict=True))
        self._turn, self._is_faulted = 1 + 0j, False
        self._own_spectra: dict[str, str] = {}
        self._made_spectra: set[str] = set()
        self._hidden_kw: dict[str, float] = {}
        self.solve()
        self._neutral_number: dict[str, int] = {}
        for node, voltage in self.voltages().items():
            bus, _, number = node.rpartition(".")
            if int(number) > 3 and abs(voltage) < _HIGHEST_NEUTRAL_PU:
                self._neutral_number.setdefault(bus, int(number))

    def scale_loads(self, factors: Floats, kvar_factors: Floats | None = None) -> None:
        """Loads come first, then generators, then PV. `kvar_factors` replaces `factors` for reactive power."""
        factor = zip(factors.tolist(), (factors if kvar_factors is None else kvar_factors).tolist(), strict=True)
        for units, nominal in ((self.circuit.Loads, self._loads), (self.circuit.Generators, self._generators)):
            for (name, kw, kvar), (scale, kvar_scale) in zip(nominal, factor, strict=False):
                units.Name = name
                units.kW, units.kvar = kw * scale, kvar * kvar_scale
        for (name, irradiance), (scale, _) in zip(self._arrays, factor, strict=False):
            self.circuit.PVSystems.Name = name
            self.circuit.PVSystems.Irradiance = irradiance * scale
        for name, kw in self._hidden_kw.items():
            loads, level = self.circuit.Loads, float(factors[: len(self._loads)].mean())
            loads.Name = name
            loads.kW, loads.kvar = kw * level, kw * level * HIDDEN_KVAR_PER_KW

    def close(self) -> None:
        """An engine outlives its last reference, and with it some 20 MB for a large feeder."""
        self._engine.ClearAll()

    def line_types(self) -> dict[str, str]:
        """A line with neither a line code nor a geometry is a type of its own."""
        lines = (line for line in self.circuit.Lines if not line.IsSwitch)
        return {f"line.{line.Name}": line.LineCode or line.Geometry or f"line.{line.Name}" for line in lines}

    def scale_line(self, name: str, r_factor: float, x_factor: float, charging_factor: float) -> None:
        edits.scale_line(self._engine, name, r_factor, x_factor, charging_factor)

    def fixed_transformers(self) -> list[str]:
        names = [transformer.Name.lower() for transformer in self.circuit.Transformers]
        return [f"transformer.{name}" for name in names if name not in self._regulators]

    def scale_ratio(self, name: str, factor: float) -> None:
        transformer = self._winding(f"{name}:1")[0]
        tap = transformer.Tap * factor
        transformer.MinTap, transformer.MaxTap = min(transformer.MinTap, tap), max(transformer.MaxTap, tap)
        transformer.Tap = tap

    def add_magnetizing(self, name: str, percent: float) -> None:
        edits.add_magnetizing(self._engine, name, percent)

    def has_three_phase_supply(self) -> bool:
        self.circuit.SetActiveElement("vsource.source")
        return bool(self._element.NumPhases == 3 and not any(self._element.NodeOrder[3:]))

    def unbalance_supply(self, negative_sequence: complex) -> None:
        edits.unbalance_supply(self._engine, negative_sequence)

    def single_phase_connections(self) -> tuple[list[Connection], int]:
        connections = edits.single_phase_connections(self.circuit, self._injecting)
        return connections, sum(not name.startswith("Vsource") for own in self._injecting.values() for name in own)

    def move_phase(self, element: str, number: int) -> None:
        bus, old = edits.move_phase(self._engine, element, number)
        places = [element, f"{element}:1", *[f"bus.{bus}"] * (element.partition(".")[0] in _INJECTING)]
        self.rewired = {**self.rewired, **{(place, old): number for place in places}}

    def blow_fuse(self, capacitor: str) -> int:
        known = {f"capacitor.{unit.Name}" for unit in self.circuit.Capacitors if not unit.IsDelta}
        return edits.blow_fuse(self._engine, capacitor) if capacitor in known else 0

    def empty_buses(self) -> list[str]:
        live = (node.rpartition(".")[0] for node, voltage in self.voltages().items() if abs(voltage) > 0.5)
        return [bus for bus in dict.fromkeys(live) if bus not in self._injecting]

    def median_load_kw(self) -> float:
        return float(np.median(self.load_kw[self.load_kw > 0])) if (self.load_kw > 0).any() else 0.0

    def add_load(self, bus: str, power_kw: float, rng: np.random.Generator) -> None:
        port, name = self._bus_port(bus), f"rtse_hidden{len(self._hidden_kw)}"
        live = [number for number, voltage in zip(port.numbers, port.voltage, strict=True) if abs(voltage) > 0.5]
        phases = rng.permutation(live).tolist()
        # A voltage level at which the model has no wye load may have no earth to return through.
        if len(phases) > 1 and not self._has_wye_load(port.base_v):
            numbers, rated_v = (phases[0], phases[1]), port.base_v * math.sqrt(3)
        else:
            numbers, rated_v = (phases[0], self._neutral_number.get(bus, 0)), port.base_v
        edits.add_load(self._engine, name, bus, numbers, rated_v / 1000, power_kw)
        self._hidden_kw[name] = power_kw
        self._injecting.setdefault(bus, []).append(f"load.{name}")

    def _has_wye_load(self, base_v: float) -> bool:
        wye = (load for load in self.circuit.Loads if not load.IsDelta and load.Name not in self._hidden_kw)
        return any(self._base_v(self._element.BusNames[0].partition(".")[0]) == base_v for _ in wye)

    def _select(self, at: str) -> list[int]:
        """Make the element active, and return the terminals meant."""
        name, terminal = split_at(at)
        self.circuit.SetActiveElement(name)
        return [terminal] if terminal else list(range(1, self._element.NumTerminals + 1))

    def switch(self, at: str, closed: bool) -> None:
        terminals = self._select(at)
        if not closed and at.partition(".")[0] in _INJECTING[1:]:  # an open load still injects some current
            self._element.Enabled = False
            return
        if closed and not self._element.Enabled:
            self._element.Enabled = True
        for terminal in terminals:
            for conductor in range(1, self._element.NumConductors + 1):
                (self._element.Close if closed else self._element.Open)(terminal, conductor)
        if closed and at.startswith("capacitor."):
            self._named(self.circuit.Capacitors, at).Close()

    def _named(self, collection: Any, at: str) -> Any:
        collection.Name = split_at(at)[0].partition(".")[2]
        return collection

    def _winding(self, at: str) -> tuple[Any, float, float]:
        """The transformer with the winding active, its neutral ratio and its step."""
        transformer = self._named(self.circuit.Transformers, at)
        transformer.Wdg = split_at(at)[1] or self._regulators.get(transformer.Name.lower(), ("", 2))[1]
        high, low = transformer.MaxTap, transformer.MinTap
        return transformer, (high + low) / 2, (high - low) / transformer.NumTaps

    def set_tap(self, at: str, position: float) -> None:
        transformer, neutral, step = self._winding(at)
        transformer.Tap = neutral + position * step
        if control := self._regulators.get(transformer.Name.lower()):
            self.circuit.SetActiveElement(f"regcontrol.{control[0]}")
            self._element.Enabled = False

    def solve(self) -> None:
        solution = self.circuit.Solution
        solution.MaxIterations = 300
        # Round-off in a very stiff model can keep the engine from the finest tolerance.
        for tolerance in (1e-10, 1e-8, 1e-6, 1e-5, 1e-4):
            solution.Tolerance = tolerance
            try:
                solution.SolveSnap()
            except DSSException:  # a control hunts; the circuit is still solved as it stands
                self._engine.Text.Command = "get mode"  # any command lifts the abort that refuses every later matrix
                solution.SolveNoControl()
            if solution.Converged:
                break
        else:
            raise NoSolutionError("OpenDSS's load flow did not converge")
        self.circuit.SetActiveElement("vsource.source")
        self._turn = np.exp(-1j * np.angle(_complexes(self._element.Voltages)[0]))

    @contextmanager
    def faulted(self, fault: LineFault) -> Iterator[None]:
        """Within it, the grid reads as it does during the fault."""
        self._is_faulted = True
        try:
            with faulted(self._engine, fault):
                yield
        finally:
            self._is_faulted = False

    def set_spectrum(self, at: str, rows: Sequence[tuple[int, float, float]] | None) -> None:
        load = self._named(self.circuit.Loads, at)
        name = self._own_spectra.setdefault(at, load.Spectrum)
        if rows is not None:
            rows = sorted({1: (1, 100.0, 0.0), **{row[0]: row for row in rows}}.values())
            name, (orders, sizes, angles) = (
                f"rtse{abs(hash(tuple(rows)))}",
                (list(column) for column in zip(*rows, strict=True)),
            )
            if name not in self._made_spectra:
                self._made_spectra.add(name)
                self._engine.Text.Command = (
                    f"new spectrum.{name} numharm={len(rows)} harmonic={orders} %mag={sizes} angle={angles}"
                )
        self._named(self.circuit.Loads, at).Spectrum = name

    def at_orders(self, orders: Sequence[int]) -> Iterator[int]:
        if self._is_faulted:
            return
        # A change of mode would put what these control back as it was at first.
        names = [
            name for name in self.circuit.AllElementNames if name.lower().startswith(("capcontrol.", "swtcontrol."))
        ]
        controls, turn = [name for name in names if self.circuit.CktElements(name).Enabled], self._turn
        for name in controls:
            self.circuit.Disable(name)
        with harmonics_mode(self._engine):
            for order in orders:
                self._engine.Text.Command = f"solve harmonics=[{order}]"
                self._turn = turn**order
                yield order
            self._engine.Text.Command = "set mode=snapshot"
        for name in controls:
            self.circuit.Enable(name)
        self.solve()

    def _base_v(self, bus: str) -> float:
        """The engine gives no base to a bus beyond a disabled switch, so that takes the reader's."""
        base_kv = float(self.circuit.ActiveBus.kVBase) if self.circuit.SetActiveBus(bus) >= 0 else 0
        return 1000 * (base_kv or self._filled_base_kv.get(bus.lower(), 0)) or 1.0

    def voltages(self) -> dict[str, complex]:
        base_v = {bus: self._base_v(bus) for bus in self.circuit.AllBusNames}
        volts = _complexes(self.circuit.AllBusVolts) * self._turn
        nodes = ((node, node.rpartition(".")[0], v) for node, v in zip(self.circuit.AllNodeNames, volts, strict=True))
        return {node: v / base_v[bus] for node, bus, v in nodes if bus != edits.SUPPLY_BUS}

    def port(self, at: str) -> Port:
        if at.startswith("bus."):
            return self._bus_port(at[4:])
        terminal = self._select(at)[0]
        element, width = self._element, self._element.NumConductors
        bus, *listed = element.BusNames[terminal - 1].split(".")
        if not element.Enabled:
            there = self._bus_port(bus)
            numbers = [int(number) for number in listed] or list(range(1, width + 1))
            voltage = dict(zip(there.numbers, there.voltage, strict=True))
            volts_pu = [voltage.get(number, 0j) for number in numbers]
            return there._replace(numbers=numbers, voltage=volts_pu, current=[0j] * len(numbers))
        # Terminal 1 of an autotransformer also lists its series winding's far end, which is on another bus.
        first = (terminal - 1) * width
        end = slice(first, first + (element.NumPhases if at.startswith("autotrans.") and terminal == 1 else width))
        numbers = list(element.NodeOrder[end])
        volts, amps = _complexes(element.Voltages)[end], _complexes(element.Currents)[end]
        return self._in_pu(bus, numbers, volts, amps)

    def _bus_port(self, bus: str) -> Port:
        if self.circuit.SetActiveBus(bus) < 0:  # only disabled elements touch it, as at a tie to the next feeder
            return self._in_pu(bus, list(_ANY_NODES), *np.zeros((2, len(_ANY_NODES)), complex))
        numbers, volts = list(self.circuit.ActiveBus.Nodes), _complexes(self.circuit.ActiveBus.Voltages)
        amps = np.zeros(len(numbers), complex)
        for name in self._injecting.get(bus, ()):
            self.circuit.SetActiveElement(name)
            if self._element.Enabled:
                landed = self._element.NodeOrder[: self._element.NumConductors]
                for number, current in zip(landed, _complexes(self._element.Currents), strict=False):
                    if number:
                        amps[numbers.index(number)] -= current
        return self._in_pu(bus, numbers, volts, amps)

    def _in_pu(self, bus: str, numbers: list[int], volts: Complexes, amps: Complexes) -> Port:
        base_v, neutral = self._base_v(bus), 0j
        base_a = self.base_va / base_v
        if number := self._neutral_number.get(bus.lower()):
            there = self.circuit.ActiveBus
            neutral = complex(_complexes(there.Voltages)[list(there.Nodes).index(number)] * self._turn / base_v)
        voltage, current = (volts * self._turn / base_v).tolist(), (amps * self._turn / base_a).tolist()
        return Port(numbers, voltage, current, base_v, base_a, neutral)

    def position(self, point: Point) -> float:
        if point.kind == "tap":
            transformer, neutral, step = self._winding(point.at)
            return round(float(transformer.Tap - neutral) / step, 6) + 0.0
        if point.at.startswith("capacitor."):
            self._select(point.at)
            if self._element.Enabled and not any(self._named(self.circuit.Capacitors, point.at).States):
                return 0.0
        terminals, element = self._select(point.at), self._element
        if not element.Enabled:
            return 0.0
        numbers, wanted = np.reshape(element.NodeOrder, (element.NumTerminals, -1)), phase_numbers(point)
        watched = [
            (t, k + 1) for t in terminals for k, number in enumerate(numbers[t - 1]) if number in (wanted or [number])
        ]
        return float(not any(element.IsOpen(terminal, conductor) for terminal, conductor in watched))
