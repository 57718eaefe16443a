"""When each simulated device sends what it reads: by scan, by exception, or as an interval's average."""

import heapq
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from rtse.site import Site
from rtse.telemetry.points import DISCRETE
from rtse_sim.gateways import in_format
from rtse_sim.scenario import DeviceReporting, Scenario

_USUAL_PERIOD_S = {"exception": 600.0, "interval": 900.0}
_LATEST_IN_SCAN = 0.9  # a device reads this far into a scan at most, so that the scan's truth is what it reads


class Tick(NamedTuple):
    t: float
    frames: list[tuple[str, Any]]  # topic and payload
    happenings: Sequence[str] = ()
    truth: dict[str, complex] | None = None  # node voltages, at each scan


@dataclass
class _Device:
    settings: DeviceReporting
    every: int  # scans between its reports, polls or intervals
    first: int  # the scan of the first of those
    offset_s: float
    scans: int = 0
    sent: dict[str, Any] = field(default_factory=dict)
    sent_t: float = -np.inf
    samples: defaultdict[str, list[float]] = field(default_factory=lambda: defaultdict(list))


class Reporter:
    """A scenario with no [[device]] tables follows the site's own [[devices]]."""

    def __init__(self, site: Site, scenario: Scenario) -> None:
        declared = (DeviceReporting(d.match, d.reporting, d.period_s, d.deadband) for d in site.settings.devices)
        self._site, self._scan_s, self._tables = site, scenario.scan_s, scenario.device or tuple(declared)
        self._kinds, self._rng = (
            {point.id: point.kind for point in site.points},
            np.random.default_rng([scenario.seed, 7]),
        )
        self._devices: dict[str, _Device | None] = {}
        self.retained: set[str] = set()  # topics

    def reports(self, ticks: Iterable[Tick]) -> Iterator[Tick]:
        """From ticks in which every device sends all that it reads, to what is really sent, in time order."""
        waiting: list[tuple[float, int, Tick]] = []
        order, last_t = itertools.count(), -np.inf
        for tick in ticks:
            while waiting and waiting[0][0] < tick.t:
                yield heapq.heappop(waiting)[2]
            at_once, last_t = [], tick.t
            for topic, payload in tick.frames:
                if tick.truth is None or (device := self._device(topic)) is None:
                    at_once.append((topic, payload))
                elif (frame := self._frame(device, payload)) is not None:
                    frames = in_format(device.settings.format, self._site.settings.name, topic, frame, self._kinds)
                    self.retained.update(own for own, _ in frames if device.settings.retain)
                    sent_t = round(frame["t"] + device.settings.delay_s, 6)
                    heapq.heappush(waiting, (sent_t, next(order), Tick(sent_t, frames)))
            yield tick._replace(frames=at_once)
        yield from (tick for t, _, tick in sorted(waiting) if t < last_t + self._scan_s)

    def _device(self, topic: str) -> _Device | None:
        if topic not in self._devices:
            name = topic.removeprefix(self._site.topic("in/")).lower()
            table = next((table for table in self._tables if fnmatchcase(name, table.match.lower())), None)
            self._devices[topic] = None
            if table and not name.startswith("pmu/"):
                period_s = table.period_s or _USUAL_PERIOD_S.get(table.reporting, self._scan_s)
                if table.longest_period_s:
                    period_s += self._rng.uniform() * (table.longest_period_s - period_s)
                every = max(round(period_s / self._scan_s), 1)
                first = every - 1 if table.reporting == "interval" else int(self._rng.integers(every))
                self._devices[topic] = _Device(
                    table, every, first, self._rng.uniform(0, _LATEST_IN_SCAN) * self._scan_s
                )
        return self._devices[topic]

    def _frame(self, device: _Device, payload: dict[str, Any]) -> dict[str, Any] | None:
        settings, values, t = device.settings, payload["values"], round(payload["t"] + device.offset_s, 3)
        is_due, device.scans = device.scans % device.every == device.first, device.scans + 1
        if settings.reporting == "interval":
            for name, value in values.items():
                device.samples[name].append(value)
            if not is_due:
                return None
            samples, device.samples = device.samples, defaultdict(list)
            means = {
                name: own[-1] if self._kinds[name] in DISCRETE else np.mean(own, 0).tolist()
                for name, own in samples.items()
            }
            return {"t": round(payload["t"] + self._scan_s, 3), "values": means}
        if not is_due:
            values = {name: value for name, value in values.items() if self._is_news(device, name, value)}
        if not values and not (settings.heartbeat_s and t - device.sent_t >= settings.heartbeat_s - 1e-6):
            return None
        device.sent, device.sent_t = device.sent | values, t
        return {"t": t, "values": values}

    def _is_news(self, device: _Device, name: str, value: Any) -> bool:
        """Even a device that scans sends a change of status at once."""
        last = device.sent.get(name)
        if device.settings.reporting == "scan":
            return self._kinds[name] == "status" and last not in (None, value)
        if last is None or self._kinds[name] in DISCRETE or isinstance(value, list):
            return bool(value != last)
        return bool(abs(value - last) > device.settings.deadband * abs(last))
