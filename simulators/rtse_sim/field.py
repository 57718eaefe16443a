"""A site's devices, sending the frames that a scenario gives rise to."""

import cmath
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from rtse.arrays import Complexes
from rtse.errors import bad_input, each_checked, suggest
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.measurements.switching import Switching
from rtse.site import Site
from rtse.telemetry.points import PHASORS, Point, split_at
from rtse_sim.faults import Faults
from rtse_sim.mismatch import apply_mismatch
from rtse_sim.reporting import Reporter, Tick
from rtse_sim.scenario import Event, Scenario
from rtse_sim.truth import open_grid
from rtse_sim.truth.grid import Exact, device_of

_PULL_TO_NOMINAL = 0.02  # of a load's departure, each scan
_FAULTS = {
    "bad_meter": "goes wrong by {.sigmas:g} sigma",
    "reversed": "has its sign reversed",
    "stuck": "sticks at its last value",
    "angle_offset": "turns by {.degrees:g} degrees",
    "dropout": "falls silent",
    "freeze": "repeats its last values",
}
_OF_DEVICES = "dropout", "freeze", "angle_offset"


class Field:
    def __init__(self, site: Site, scenario: Scenario, scenario_file: Path | None = None) -> None:
        self._site, self._scenario, self._file = site, scenario, scenario_file
        Meters(site.network, site.points, math.inf, harmonic=True)  # the solvers take the points on trust
        self._devices: dict[tuple[str, str], list[int]] = {}
        for index, point in enumerate(site.points):
            source = "scada" if point.source == "pseudo" else point.source
            self._devices.setdefault((source, device_of(point)), []).append(index)
        self._point_index = {point.id: index for index, point in enumerate(site.points)}
        each_checked(self._check, scenario.event)
        self._grid = open_grid(site.network_file)
        self.changes = apply_mismatch(self._grid, scenario.mismatch, scenario.seed, site.points, scenario_file)
        self._faults = Faults(site, scenario, self._grid, scenario_file)
        self._is_phasor = np.array([point.kind in PHASORS for point in site.points])
        self._order = np.array([point.order for point in site.points])
        self._rng = np.random.default_rng(scenario.seed)
        self._departure = np.zeros(self._grid.movable)
        self._running: set[int] = set()
        self._bias = scenario.bias_sigmas * np.random.default_rng([scenario.seed, 6]).normal(size=len(site.points))
        self._statuses: dict[int, float] = {}  # that are not as the switches stand, by point
        self.reporter = Reporter(site, scenario)
        self._last = self._grid.measure(site.points).values

    def _check(self, event: Event) -> None:
        if event.action in _FAULTS:
            noun = "device" if event.action in _OF_DEVICES else "point"
            known = list(self._point_index) if noun == "point" else [name for _, name in self._devices]
            if not any(
                name == event.target or (noun == "device" and fnmatchcase(name, event.target)) for name in known
            ):
                remedy = suggest(
                    event.target, known, "Take it from the points table, where a device is an id's first word"
                )
                raise bad_input(f"{event.action}: there is no {noun} '{event.target}'", remedy, self._file)
        elif event.action == "harmonics":
            loads = [name for name in self._site.network.element_index if name.startswith("load.")]
            if event.target.lower() not in loads:
                remedy = suggest(event.target, loads, "Write load.NAME")
                raise bad_input(f"harmonics: there is no load '{event.target}'", remedy, self._file)
        elif event.action != "fault":
            kind = "tap" if event.action == "tap" else "status"
            Switching(self._site.network, [Point(event.action, kind, event.target, file=self._file)])

    def snapshot(self) -> Complexes:
        """One set of readings at the model's own load."""
        return self._read(self._grid.measure(self._site.points))

    def ticks(self, start_t: float, duration_s: float | None = None) -> Iterator[Tick]:
        """The field's frames in time order. Raises NoSolutionError if a load flow fails."""
        return self.reporter.reports(self.scans(start_t, duration_s))

    def scans(self, start_t: float, duration_s: float | None = None) -> Iterator[Tick]:
        """The same, as if every device sent all that it reads in every scan."""
        scenario = self._scenario
        samples = max(round(scenario.scan_s * scenario.pmu_hz), 1)
        for scan in itertools.count() if duration_s is None else range(math.ceil(duration_s / scenario.scan_s - 1e-9)):
            elapsed_s = scan * scenario.scan_s
            happenings = self._play(elapsed_s % scenario.repeat_s if scenario.repeat_s else elapsed_s)
            self._departure += scenario.load_step * self._rng.normal(size=self._departure.size)
            self._departure *= 1 - _PULL_TO_NOMINAL
            self._grid.scale_loads(np.exp(self._departure) * max(1 + scenario.load_ramp * elapsed_s / 3600, 0))
            self._grid.solve()
            truth, scan_of = self._grid.voltages(), self._faults.scan(elapsed_s)
            ticks = [Tick(round(start_t + at_s, 6), [], [text], None) for at_s, text in scan_of.happenings]
            for sample in range(samples):
                now_s = elapsed_s + sample * scenario.scan_s / samples
                t = round(start_t + now_s, 6)
                frames = self._frames(t, self._read_at(scan_of.at(now_s), now_s), pmus_only=sample > 0)
                ticks.append(Tick(t, frames, [], None) if sample else Tick(t, frames, happenings, truth))
            for times_s in scan_of.bursts:
                values = np.array([self._read_at(scan_of.at(now_s), now_s) for now_s in times_s])
                frames = self._batches(round(start_t + float(times_s[0]), 6), self._faults.step_s, values)
                ticks.append(Tick(round(start_t + float(times_s[-1]), 6), frames, [], None))
            yield from sorted(ticks, key=lambda tick: tick.t)

    def _read_at(self, exact: Exact, now_s: float) -> Complexes:
        turn = cmath.exp(1j * math.tau * self._scenario.frequency_offset_hz * now_s)
        return self._read(exact) * np.where(self._is_phasor, turn**self._order, 1)

    def _play(self, elapsed_s: float) -> list[str]:
        """Begin and end the events that are due."""
        happenings, self._statuses = [], dict(self._out_of_step(elapsed_s))
        for index, event in enumerate(self._scenario.event):
            due = event.at_s <= elapsed_s + 1e-9 < event.at_s + (event.for_s or math.inf)
            if event.action == "fault" or due == (index in self._running):
                continue
            self._running ^= {index}
            if event.action in ("open", "close"):
                closed = (event.action == "close") == due
                self._grid.switch(event.target.lower(), closed)
                text = f"{event.target} {'closes' if closed else 'opens'}"
            elif event.action == "harmonics":
                self._grid.set_spectrum(event.target.lower(), event.spectrum if due else None)
                text = f"{event.target} {'begins to draw' if due else 'no longer draws'} strong harmonics"
            elif event.action == "tap":
                if not due:
                    continue
                self._grid.set_tap(event.target.lower(), event.position)
                text = f"{event.target} moves to tap {event.position}"
            else:
                ending = "is back" if event.action == "dropout" else "is repaired"
                text = f"{event.target} {_FAULTS[event.action].format(event) if due else ending}"
            happenings.append(f"{text}: {event.say}" if due and event.say else text)
        return happenings

    def _out_of_step(self, elapsed_s: float) -> Iterator[tuple[int, float]]:
        """The status points that are early or late just now, with what they say."""
        for event in self._scenario.event:
            if event.action in ("open", "close") and event.status_lag_s:
                end_s, reported_s = event.at_s + (event.for_s or math.inf), elapsed_s - event.status_lag_s + 1e-9
                if (said := event.at_s <= reported_s < end_s) != (event.at_s <= elapsed_s + 1e-9 < end_s):
                    for k, point in enumerate(self._site.points):
                        if point.kind == "status" and split_at(point.at)[0] == split_at(event.target)[0]:
                            yield k, float((event.action == "close") == said)

    def _points_of(self, event: Event) -> list[int]:
        """Of the devices that it names."""
        return [k for (_, name), members in self._devices.items() if fnmatchcase(name, event.target) for k in members]

    def _now(self, action: str) -> list[Event]:
        return [event for index in self._running if (event := self._scenario.event[index]).action == action]

    def _read(self, exact: Exact) -> Complexes:
        values = exact.values.copy()
        if self._scenario.bias_sigmas:
            values += self._bias * exact.sigma * np.where(self._is_phasor, np.exp(1j * np.angle(values)), 1)
        values[list(self._statuses)] = list(self._statuses.values())
        for event in self._now("bad_meter"):
            k = self._point_index[event.target]
            values[k] += (
                event.sigmas * exact.sigma[k] * (cmath.exp(1j * cmath.phase(values[k])) if self._is_phasor[k] else 1)
            )
        values = replace(exact, values=values).noisy(self._is_phasor, self._rng) if self._scenario.noise else values
        for event in self._now("reversed"):
            values[self._point_index[event.target]] *= -1
        for event in self._now("angle_offset"):
            turned = [k for k in self._points_of(event) if self._is_phasor[k]]
            values[turned] *= cmath.rect(1, math.radians(event.degrees)) ** self._order[turned]
        stuck = [self._point_index[event.target] for event in self._now("stuck")]
        stuck += [k for event in self._now("freeze") for k in self._points_of(event)]
        values[stuck] = self._last[stuck]
        self._last = values
        return values

    def _spelt(self, index: int, value: complex) -> float | list[float]:
        value = self._site.points[index].as_sent(value)
        return [abs(value), math.degrees(cmath.phase(value))] if self._is_phasor[index] else value.real

    def _heard(self) -> Iterator[tuple[str, str, list[int]]]:
        """Each device that is not silent: its source, topic and points."""
        silent = [event.target for event in self._now("dropout")]
        for (source, name), members in self._devices.items():
            if not any(fnmatchcase(name, pattern) for pattern in silent):
                yield source, self._site.topic(f"in/{source}/{name}"), members

    def _frames(self, t: float, values: Complexes, pmus_only: bool) -> list[tuple[str, dict[str, Any]]]:
        points = self._site.points
        return [
            (topic, {"t": t, "values": {points[k].id: self._spelt(k, complex(values[k])) for k in members}})
            for source, topic, members in self._heard()
            if source == "pmu" or not pmus_only
        ]

    def _batches(self, t: float, step_s: float, values: Complexes) -> list[tuple[str, dict[str, Any]]]:
        points = self._site.points

        def voltages(members: list[int]) -> dict[str, Any]:
            own = [k for k in members if points[k].kind[0] == "v" and points[k].order == 1]
            return {points[k].id: [self._spelt(k, value) for value in values[:, k].tolist()] for k in own}

        return [
            (topic, {"t": t, "step_s": step_s, "values": batch})
            for source, topic, members in self._heard()
            if source == "pq" and (batch := voltages(members))
        ]
