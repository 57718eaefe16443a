"""A scenario's faults: when each one is on, and what the meters then read."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rtse.arrays import Complexes, Floats
from rtse.errors import bad_input, each_checked, suggest
from rtse.site import Site
from rtse_sim.scenario import Event, Scenario
from rtse_sim.truth.faults import LineFault
from rtse_sim.truth.grid import Exact, Grid
from rtse_sim.truth.opendss import OpenDssGrid

_USUAL_S = 0.1
_MARGIN_S = 0.1  # of a burst, before and after its fault


@dataclass(frozen=True)
class Scan:
    """Times are seconds from the scenario's start. Power-quality meters send a burst of half cycles for each fault."""

    normal: Exact
    cycle_s: float
    faults: list[tuple[float, float, Complexes]]
    bursts: list[Floats]
    happenings: list[tuple[float, str]]

    def at(self, now_s: float) -> Exact:
        """A meter averages over the cycle that ends now."""
        for start_s, end_s, values in self.faults:
            if (share := (min(now_s, end_s) - max(now_s - self.cycle_s, start_s)) / self.cycle_s) > 1e-6:
                return replace(self.normal, values=self.normal.values + share * (values - self.normal.values))
        return self.normal


class Faults:
    def __init__(self, site: Site, scenario: Scenario, grid: Grid, file: Path | None) -> None:
        self._site, self._scenario, self._grid, self._file = site, scenario, grid, file
        self._events = [event for event in scenario.event if event.action == "fault"]
        self._faults = each_checked(self._checked, self._events)
        self._unmoved = np.array([point.kind in ("status", "tap") or point.order > 1 for point in site.points], bool)
        self.step_s = 0.5 / site.network.frequency_hz

    def _checked(self, event: Event) -> LineFault:
        network, name = self._site.network, event.target.lower()
        if network.balanced:
            raise bad_input("fault: only OpenDSS models can be faulted", "Remove the event", self._file)
        lines = [element.name for element in network.elements if element.name.startswith("line.")]
        if name not in lines:
            raise bad_input(
                f"fault: there is no line '{event.target}'", suggest(name, lines, "Write line.NAME"), self._file
            )
        there = network.node_number[network.elements[network.element_index[name]].nodes[0]].tolist()
        numbers = tuple(sorted({"abc".index(phase) + 1 for phase in event.phases}))
        if len(numbers) != event.type.count("L") or not set(numbers) <= set(there):
            cause = f"fault: {name} cannot have an {event.type} fault on '{event.phases}'"
            own = "".join(phase for number, phase in enumerate("abc", 1) if number in there)
            raise bad_input(cause, f"Give one phase for each L in the type, out of {own}", self._file)
        return LineFault(name, event.type, numbers, event.ohms, event.along)

    def scan(self, from_s: float) -> Scan:
        """With the grid solved for the scan that begins now."""
        scan, repeat_s = (
            Scan(self._grid.measure(self._site.points), 2 * self.step_s, [], [], []),
            self._scenario.repeat_s,
        )
        to_s = from_s + self._scenario.scan_s
        rounds = range(max(int(from_s // repeat_s) - 1, 0), int(to_s // repeat_s) + 2) if repeat_s else range(1)
        for event, fault in zip(self._events, self._faults, strict=True):
            for start_s in (event.at_s + k * (repeat_s or 0) for k in rounds if event.at_s < (repeat_s or math.inf)):
                end_s = start_s + (event.for_s or _USUAL_S)
                span = max(start_s - _MARGIN_S, from_s), min(end_s + _MARGIN_S, to_s)
                steps = np.arange(*(math.ceil(at_s / self.step_s - 1e-6) for at_s in span))
                if not steps.size:
                    continue
                assert isinstance(self._grid, OpenDssGrid)
                with self._grid.faulted(fault):
                    values = self._grid.measure(self._site.points).values
                scan.faults.append((start_s, end_s, np.where(self._unmoved, scan.normal.values, values)))
                scan.bursts.append(steps.astype(float) * self.step_s)
                if from_s <= start_s < to_s:
                    text = f"{event.type} fault on {event.phases} of {fault.line}, through {event.ohms:g} ohms"
                    scan.happenings.append((start_s, f"{text}: {event.say}" if event.say else text))
        return scan
