"""Recordings and historians' tables, as blocks of samples."""

import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import tzinfo
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtse.arrays import Ints
from rtse.errors import Fault
from rtse.site import Site, SiteSettings
from rtse.telemetry.devices import DeviceSettings, settings_for
from rtse.telemetry.frames import Frame, FrameDecoder, MalformedFrameError
from rtse.telemetry.gateways import Gateways
from rtse.telemetry.historian import is_table, read_samples
from rtse.telemetry.points import DISCRETE, Point
from rtse.telemetry.recording import OnFault, read_recording

SAMPLE = np.dtype([("t", "f8"), ("point", "i4"), ("value", "c16")])
BLOCK = 200_000  # samples that are in memory at once


class Block(NamedTuple):
    samples: np.ndarray
    reporting: dict[int, DeviceSettings]  # by point, for those whose devices do not simply scan

    def within(self, from_t: float, to_t: float, settings: Ints) -> "Block":
        """The statuses and taps at these points are kept from before too, since they may not be sent again."""
        t, is_setting = self.samples["t"], np.isin(self.samples["point"], settings)
        return self._replace(samples=self.samples[(t < to_t) & ((t >= from_t) | is_setting)])


class TimeSettings(NamedTuple):
    """How a table's times are to be read."""

    zone: tzinfo | None = None
    format: str | None = None


def _recorded_frames(site: SiteSettings, points: Sequence[Point], path: Path, on_fault: OnFault) -> Iterator[Frame]:
    decoder, gateways = FrameDecoder(site.name, points), Gateways(site.name, site.gateways, points)
    is_setting = np.array([point.kind in DISCRETE for point in points])
    for entry in read_recording(path, on_fault):
        if not gateways.is_input(entry.topic):
            continue
        try:
            frames = gateways.frames(entry.topic, entry.payload, entry.received, decoder)[0]
        except MalformedFrameError as error:
            on_fault(Fault(f"a frame on {entry.topic[:100]} is malformed ({error})", "It is skipped", path))
            continue
        for frame in (frame for frame in frames if not frame.duration_s):  # an event's report is no steady state
            if math.isnan(frame.t):  # if it was retained too, an analogue value could be of any age
                kept = is_setting[frame.point] | (not entry.retained)
                frame.t, frame.point, frame.values = entry.received, frame.point[kept], frame.values[kept]
            yield frame


def _table_frames(site: Site, path: Path, times: TimeSettings, on_fault: OnFault) -> Iterator[Frame]:
    decoder = FrameDecoder(site.settings.name, site.points)
    samples = read_samples(path, site.points, times.zone, times.format, on_fault)
    for (t, device), own in groupby(samples, lambda sample: sample[:2]):
        yield decoder.frame_of(device, t, {sample.id: sample.value for sample in own}, ())


def _blocks(site: SiteSettings, points: Sequence[Point], frames: Iterable[Frame]) -> Iterator[Block]:
    settings_of = cache(lambda device: settings_for(device, site.devices))
    samples, filled, reporting = np.empty(BLOCK + len(points), SAMPLE), 0, dict[int, DeviceSettings]()
    for frame in frames:
        own = samples[filled : (filled := filled + frame.point.size)]
        own["t"], own["point"], own["value"] = frame.t, frame.point, frame.values
        if (settings := settings_of(frame.device)).reporting != "scan":
            reporting |= dict.fromkeys(frame.point.tolist(), settings)
        if filled >= BLOCK:
            yield Block(samples[:filled].copy(), reporting)
            filled, reporting = 0, {}
    if filled:
        yield Block(samples[:filled].copy(), reporting)


def blocks_of(site: Site, path: Path, times: TimeSettings, on_fault: OnFault) -> Iterator[Block]:
    """A value is in its point's unit, and NaN if its quality is bad."""
    settings, points = site.settings, site.points
    if is_table(path):
        return _blocks(settings, points, _table_frames(site, path, times, on_fault))
    return _blocks(settings, points, _recorded_frames(settings, points, path, on_fault))


def recorded_blocks(site: SiteSettings, points: Sequence[Point], path: Path) -> tuple[list[Block], list[Fault]]:
    """A whole recording, for a worker to send back."""
    faults: list[Fault] = []
    return list(_blocks(site, points, _recorded_frames(site, points, path, faults.append))), faults
