"""Truth from OpenDSS's load flow, with its regulators and capacitor controls at work."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rtse.arrays import Complexes, Floats
from rtse.network.opendss_engine import SMALL_PU, harmonics_mode, solved_engine
from rtse.network.opendss_library import DSSException
from rtse.telemetry.points import Point, split_at
from rtse_sim.truth.faults import LineFault, faulted
from rtse_sim.truth.grid import Grid, NoSolutionError, Port, phase_numbers

_INJECTING = ("vsource", "isource", "load", "generator", "pvsystem", "storage", "indmach012", "vccs")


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
        self._generators = [(unit.Name, unit.kW, unit.kvar) for unit in circuit.Generators]
        self._arrays = [(array.Name, array.Irradiance) for array in circuit.PVSystems]
        self.movable = len(self._loads) + len(self._generators) + len(self._arrays)
        self._regulators = {
            control.Transformer.lower(): (control.Name, control.TapWinding) for control in circuit.RegControls
        }
        self.regulated = [f"transformer.{name}:{winding}" for name, (_, winding) in self._regulators.items()]
        self._injecting: dict[str, list[str]] = {}
        for name in circuit.AllElementNames:
            if name.partition(".")[0].lower() in _INJECTING:
                circuit.SetActiveElement(name)
                self._injecting.setdefault(self._element.BusNames[0].partition(".")[0].lower(), []).append(name)
        self._turn, self._is_faulted = 1 + 0j, False
        self._own_spectra: dict[str, str] = {}
        self._made_spectra: set[str] = set()
        self.solve()

    def scale_loads(self, factors: Floats) -> None:
        factor = iter(factors.tolist())
        for units, nominal in ((self.circuit.Loads, self._loads), (self.circuit.Generators, self._generators)):
            for (name, kw, kvar), scale in zip(nominal, factor, strict=False):
                units.Name = name
                units.kW, units.kvar = kw * scale, kvar * scale
        for (name, irradiance), scale in zip(self._arrays, factor, strict=False):
            self.circuit.PVSystems.Name = name
            self.circuit.PVSystems.Irradiance = irradiance * scale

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
        self.circuit.SetActiveBus(bus)
        return 1000 * float(self.circuit.ActiveBus.kVBase) or 1.0

    def voltages(self) -> dict[str, complex]:
        base_v = {bus: self._base_v(bus) for bus in self.circuit.AllBusNames}
        volts = _complexes(self.circuit.AllBusVolts) * self._turn
        return {
            node: v / base_v[node.rpartition(".")[0]] for node, v in zip(self.circuit.AllNodeNames, volts, strict=True)
        }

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
            return Port(numbers, [voltage.get(n, 0j) for n in numbers], [0j] * len(numbers), there.base_v, there.base_a)
        # Terminal 1 of an autotransformer also lists its series winding's far end, which is on another bus.
        first = (terminal - 1) * width
        end = slice(first, first + (element.NumPhases if at.startswith("autotrans.") and terminal == 1 else width))
        numbers = list(element.NodeOrder[end])
        volts, amps = _complexes(element.Voltages)[end], _complexes(element.Currents)[end]
        base_v = self._base_v(bus)
        base_a = self.base_va / base_v
        return Port(
            numbers, (volts * self._turn / base_v).tolist(), (amps * self._turn / base_a).tolist(), base_v, base_a
        )

    def _bus_port(self, bus: str) -> Port:
        base_v = self._base_v(bus)
        base_a = self.base_va / base_v
        numbers, volts = list(self.circuit.ActiveBus.Nodes), _complexes(self.circuit.ActiveBus.Voltages)
        amps = np.zeros(len(numbers), complex)
        for name in self._injecting.get(bus, ()):
            self.circuit.SetActiveElement(name)
            if self._element.Enabled:
                landed = self._element.NodeOrder[: self._element.NumConductors]
                for number, current in zip(landed, _complexes(self._element.Currents), strict=False):
                    if number:
                        amps[numbers.index(number)] -= current
        return Port(
            numbers, (volts * self._turn / base_v).tolist(), (amps * self._turn / base_a).tolist(), base_v, base_a
        )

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
