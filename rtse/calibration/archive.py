"""Samples, sorted into windows by their own stamps and kept on disk, so that memory does not grow with the archive.

The daemon's windows say what was known at a moment. These say what was so: a smart meter's average that came an hour
late stands beside the SCADA readings of its own quarter of an hour.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.calibration.sources import BLOCK, SAMPLE, Block
from rtse.telemetry.devices import PERIODS_MISSED, USUAL_PERIOD_S, DeviceSettings
from rtse.telemetry.points import DISCRETE, PHASORS, Point

_SLOWEST_SHARE = 0.9  # a window is long enough for this share of the scanned points to report in it
_AFTER_INTERVAL = 0.01  # of a window: an interval's stamp is its end, give or take the clock


@dataclass(frozen=True, eq=False)
class Archive:
    """Window k ends about `t[k]`. The next two arrays have an entry a point."""

    file: Path
    t: Floats
    window_s: float
    deadband: Floats
    is_averaged: Bools  # over several samples, so that its noise is less than its meter's
    switching_windows: int  # left out, since they hold readings from both sides of a switching

    def read(self, windows: Ints) -> Complexes:
        """A row a window, and a column a point; NaN where there is no reading."""
        values = np.empty((windows.size, self.deadband.size), complex)
        with self.file.open("rb") as file:
            for row, window in zip(values, windows.tolist(), strict=True):
                file.seek(window * row.nbytes)
                file.readinto(row.data)
        return values

    def in_batches(self, windows: Ints) -> Iterator[Complexes]:
        size = 1 + BLOCK // self.deadband.size
        return (self.read(windows[first : first + size]) for first in range(0, windows.size, size))


def _spacing_s(samples: np.ndarray, count: int) -> Floats:
    """By point, the median time between its samples; NaN if it has fewer than two."""
    samples = samples[np.lexsort((samples["t"], samples["point"]))]
    gap_s = np.diff(samples["t"])
    same = (np.diff(samples["point"]) == 0) & (gap_s > 0)
    gap_s, point = gap_s[same], samples["point"][1:][same]
    gaps = np.bincount(point, minlength=count)
    middle = np.cumsum(gaps) - gaps + (gaps - 1) // 2
    return np.where(gaps > 0, np.append(gap_s[np.lexsort((gap_s, point))], np.nan)[middle], np.nan)


def _stored(file: Path) -> Iterator[np.ndarray]:
    with file.open("rb") as stream:
        while (samples := np.fromfile(stream, SAMPLE, BLOCK)).size:
            yield samples


class _Sorter:
    """Goes through the samples three times: to learn their pace, to file them by their time, and to average them."""

    def __init__(self, points: Sequence[Point], folder: Path, settle_s: float) -> None:
        self._folder, self._settle_s, self._count = folder, settle_s, len(points)
        self._is_status = np.array([point.kind == "status" for point in points])
        self._is_setting = np.array([point.kind in DISCRETE for point in points])
        self._is_phasor = np.array([point.kind in PHASORS for point in points])
        self._spacing_s = np.full(self._count, np.nan)
        self._reporting: dict[int, DeviceSettings] = {}
        self._held, self._held_t = np.full(self._count, np.nan, complex), np.full(self._count, -np.inf)
        self._samples, self._windows = np.zeros((2, self._count))

    def take(self, blocks: Iterable[Block]) -> None:
        with (self._folder / "samples").open("wb") as file:
            for block in blocks:
                block.samples.tofile(file)
                self._spacing_s = np.fmin(self._spacing_s, _spacing_s(block.samples, self._count))
                self._reporting |= block.reporting

    def _periods_s(self, reporting: str) -> Floats:
        """NaN for the points that report in another way."""
        periods_s = np.full(self._count, np.nan)
        for point, settings in self._reporting.items():
            if settings.reporting == reporting:
                periods_s[point] = settings.period_s or USUAL_PERIOD_S[reporting]
        return periods_s

    def window_s(self) -> float:
        """As long as the smart meters' interval, or as the slower scans."""
        scanned = ~np.isnan(self._spacing_s) & ~self._is_setting
        if not np.isnan(intervals_s := self._periods_s("interval")).all():
            return float(np.nanmedian(np.where(np.isnan(intervals_s), np.nan, np.fmin(self._spacing_s, intervals_s))))
        if (scanned & np.isnan(self._periods_s("exception"))).any():
            scanned &= np.isnan(self._periods_s("exception"))
        return round(float(np.quantile(self._spacing_s[scanned], _SLOWEST_SHARE)), 3) or 0.001 if scanned.any() else 1.0

    def _edge_s(self, window_s: float) -> float:
        """Where windows end: just after the intervals do, or else as far from the scans as can be."""
        is_interval, turn = ~np.isnan(self._periods_s("interval")), 0j
        for samples in _stored(self._folder / "samples"):
            t = samples["t"][is_interval[samples["point"]]] if is_interval.any() else samples["t"]
            turn += np.exp(1j * math.tau * (t / window_s % 1)).sum()
        return float(window_s * (np.angle(turn) / math.tau + (_AFTER_INTERVAL if is_interval.any() else 0.5)))

    def by_window(self, window_s: float) -> Iterator[np.ndarray]:
        """Each window's samples, in time order."""
        edge_s, parts = self._edge_s(window_s), set[int]()
        rate = np.nansum(np.maximum(window_s / self._spacing_s, 1)) if not np.isnan(self._spacing_s).all() else 1
        per_part = math.ceil(BLOCK / rate)

        def numbers(samples: np.ndarray) -> Ints:
            return np.ceil((samples["t"] - edge_s) / window_s).astype(np.int64)  # type: ignore[no-any-return]

        for samples in _stored(self._folder / "samples"):
            part = numbers(samples) // per_part
            order = np.argsort(part, kind="stable")
            for own in np.split(order, np.flatnonzero(np.diff(part[order])) + 1):
                parts.add(number := int(part[own[0]]))
                with (self._folder / f"part{number}").open("ab") as file:
                    samples[own].tofile(file)
        (self._folder / "samples").unlink()
        for number in sorted(parts):
            samples = np.fromfile(self._folder / f"part{number}", SAMPLE)
            (self._folder / f"part{number}").unlink()
            samples = samples[np.argsort(samples["t"], kind="stable")]
            yield from np.split(samples, np.flatnonzero(np.diff(numbers(samples))) + 1)

    def _averaged(self, samples: np.ndarray, hold_s: Floats) -> tuple[Complexes, float]:
        """One reading a point; and when a status changed, or NaN."""
        lost = samples["point"][np.isnan(samples["value"])]
        self._held[lost[~self._is_setting[lost]]] = np.nan
        end_t, samples = samples["t"][-1], samples[~np.isnan(samples["value"])]
        t, point, value = samples["t"], samples["point"], samples["value"]
        changed = self._is_status[point] & (np.abs(value - self._held[point]) > 0)
        self._held[point], self._held_t[point] = value, t
        count = np.bincount(point, minlength=self._count)
        self._samples, self._windows = self._samples + count, self._windows + (count > 0)
        mean = np.bincount(point, np.where(self._is_phasor[point], np.abs(value), value.real), self._count)
        values = np.where(end_t - self._held_t <= hold_s, self._held, np.nan)
        values[count > 0] = (mean / np.maximum(count, 1))[count > 0]
        if (phasors := self._is_phasor & (count > 0)).any():  # their frame turns, so the angles must be of one instant
            instants, reporting = np.unique(t[self._is_phasor[point]].round(3), return_counts=True)
            now = self._is_phasor[point] & (t.round(3) == instants[::-1][reporting[::-1].argmax()])
            angle = np.full(self._count, np.nan)
            angle[point[now]] = np.angle(value[now])
            values[phasors] *= np.exp(1j * angle[phasors])
        return values, float(t[changed][-1]) if changed.any() else math.nan

    def archive(self, window_s: float) -> Archive:
        hold_s = np.where(
            self._is_setting, np.inf, np.nan_to_num(PERIODS_MISSED * self._periods_s("exception"), nan=-1)
        )
        times, switched_t, left_out = list[float](), -math.inf, 0
        with (self._folder / "windows").open("wb") as file:
            for samples in self.by_window(window_s):
                values, changed_t = self._averaged(samples, hold_s)
                first_t, last_t = samples["t"][[0, -1]]
                switched_t = switched_t if math.isnan(changed_t) else changed_t
                if first_t < min(switched_t + self._settle_s, last_t):
                    left_out += 1
                elif not np.isnan(values[~self._is_setting]).all():
                    values.tofile(file)
                    times.append(float(last_t))
        deadband = np.zeros(self._count)
        deadband[list(self._reporting)] = [settings.deadband for settings in self._reporting.values()]
        is_averaged = self._samples > 1.1 * self._windows
        return Archive(self._folder / "windows", np.array(times), window_s, deadband, is_averaged, left_out)


def build_archive(
    points: Sequence[Point], blocks: Iterable[Block], folder: Path, settle_s: float, window_s: float | None = None
) -> Archive:
    """The samples may come in any order. `folder` is an empty one, for as long as the archive is in use."""
    sorter = _Sorter(points, folder, settle_s)
    sorter.take(blocks)
    return sorter.archive(window_s or sorter.window_s())
