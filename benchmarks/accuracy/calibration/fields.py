"""Days of 15-minute readings from a field that differs from its model, by noisy and biased meters."""

import csv
import math
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

import rtse
from benchmarks.accuracy.wrong_model import meterings
from benchmarks.accuracy.wrong_model.day_field import household_factors
from benchmarks.accuracy.wrong_model.models import HOUSE_KW, open_field
from rtse.arrays import Complexes, Floats
from rtse.calibration.archive import build_archive
from rtse.calibration.result import Calibration
from rtse.calibration.rounds import Calibrator
from rtse.calibration.sources import SAMPLE, Block
from rtse.calibration.trial import Trial
from rtse.estimation.options import Options
from rtse.telemetry.points import PHASORS
from rtse_sim.mismatch import Change, Mismatch, apply_mismatch
from rtse_sim.truth.grid import Grid
from rtse_sim.truth.opendss import OpenDssGrid
from tests.networks import network_of

START_T, STEP_S, DAY = 1_797_724_800, 900, 96  # a midnight in UTC; and windows
BIAS_SIGMAS = 0.5
_OWN_HABITS = 0.5  # of a house's load: the rest is another house's each day
GRID_SCATTER, _FEEDER_SCATTER = 0.1, 0.15  # of each load about the daily curve, anew in each window


@dataclass(frozen=True, eq=False)
class Telemetry:
    """The arrays have a row a window."""

    points: tuple[rtse.Point, ...]
    t: Floats
    values: Complexes
    exact: Complexes

    def part(self, windows: slice = slice(None), points: Sequence[int] | None = None) -> "Telemetry":
        kept = list(range(len(self.points))) if points is None else list(points)
        values, exact = self.values[windows][:, kept], self.exact[windows][:, kept]
        return Telemetry(tuple(self.points[k] for k in kept), self.t[windows], values, exact)

    def misread(self, factors: dict[str, complex] | None = None, swaps: Sequence[tuple[str, str]] = ()) -> "Telemetry":
        """With these meters' readings multiplied, and these pairs' exchanged."""
        index, values = {point.id: k for k, point in enumerate(self.points)}, self.values.copy()
        for name, factor in (factors or {}).items():
            values[:, index[name]] *= factor
        for pair in ([index[name] for name in own] for own in swaps):
            values[:, pair] = values[:, pair[::-1]]
        return replace(self, values=values)

    def blocks(self) -> Iterator[Block]:
        for first in range(0, self.t.size, DAY):
            values = self.values[first : first + DAY]
            samples = np.empty(values.shape, SAMPLE)
            samples["t"], samples["point"] = self.t[first : first + DAY, None], np.arange(len(self.points))
            samples["value"] = values
            yield Block(samples.ravel(), {})

    def write_table(self, path: Path) -> None:
        """As a historian would export it, with a column a tag."""
        phasors = [k for k, point in enumerate(self.points) if point.kind in PHASORS]
        with path.open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["time", *(p.id for p in self.points), *(f"{self.points[k].id}.angle" for k in phasors)])
            for t, values in zip(self.t.tolist(), self.values, strict=True):
                sizes = values.real.copy()
                sizes[phasors] = np.abs(values[phasors])
                cells = (*sizes, *np.angle(values[phasors], deg=True))
                writer.writerow([f"{t:.0f}", *("" if math.isnan(cell) else f"{cell:.7g}" for cell in cells)])


def calibrated(network: rtse.Network, telemetry: Telemetry) -> Calibration:
    with tempfile.TemporaryDirectory() as folder:
        archive = build_archive(telemetry.points, telemetry.blocks(), Path(folder), 5.0)
        return Calibrator(Trial(network, telemetry.points, Options()), archive).run()


def smart_metering(name: str) -> list[rtse.Point]:
    """A head meter, and kW and volts at every customer. Nobody reads the regulators or the capacitors."""
    return meterings.head_meter(name) + meterings.smart_meters(network_of(name), 1.0, False, np.random.default_rng(0))


def with_share_metered(telemetry: Telemetry, share: float, seed: int = 0) -> Telemetry:
    """A customer's voltmeters follow its power meter in the table."""
    is_customer = np.array([point.id.startswith("AMI") and point.kind == "p" for point in telemetry.points])
    customer, count = np.cumsum(is_customer), np.count_nonzero(is_customer)
    kept = np.append(0, 1 + np.random.default_rng(seed).permutation(count)[: round(share * count)])
    return telemetry.part(points=np.flatnonzero(np.isin(customer, kept)).tolist())


def _factors(grid: Grid, grid_scatter: float, rng: np.random.Generator) -> Iterator[Floats]:
    """Each window's factors on the loads and DER. Houses follow measured profiles, and the rest a daily curve."""
    curve = 0.75 - 0.25 * np.cos(math.tau * (np.arange(DAY) / DAY - 0.15))
    is_feeder = isinstance(grid, OpenDssGrid)
    load_kw = grid.load_kw if isinstance(grid, OpenDssGrid) else np.full(grid.movable, np.inf)
    is_house = load_kw < HOUSE_KW
    profiles = household_factors().reshape(-1, DAY, STEP_S // 60).mean(axis=2) if is_house.any() else np.ones((1, DAY))
    own = rng.integers(len(profiles), size=load_kw.size)
    while True:
        today, shift, clear = (
            rng.integers(len(profiles), size=own.size),
            rng.integers(-3, 4, own.size),
            rng.uniform(0.3, 1),
        )
        for window in range(DAY):
            then = (window + shift) % DAY
            houses = _OWN_HABITS * profiles[own, then] + (1 - _OWN_HABITS) * profiles[today, then]
            others = curve[window] * np.exp(
                (_FEEDER_SCATTER if is_feeder else grid_scatter) * rng.normal(size=own.size)
            )
            sun = clear * max(math.sin(math.tau * (window / DAY - 0.25)), 0)
            yield np.r_[np.where(is_house, houses, others), np.full(grid.movable - own.size, sun)]


class WrongField:
    """Each meter keeps its bias from one run of windows to the next."""

    def __init__(
        self, name: str, mismatch: Mismatch, points: Sequence[rtse.Point], seed: int, grid_scatter: float = GRID_SCATTER
    ) -> None:
        self.network, self.grid, self._rng = (
            network_of(name),
            open_field(name, "peak"),
            np.random.default_rng([seed, 5]),
        )
        self.points = tuple(meterings.with_sigmas(points, self.grid))
        self.connections, self.customers = self.grid.single_phase_connections()
        self.changes: tuple[Change, ...] = apply_mismatch(self.grid, mismatch, seed, self.points)
        self._bias = BIAS_SIGMAS * self._rng.normal(size=len(self.points))
        self._loads, self._windows = _factors(self.grid, grid_scatter, self._rng), 0

    def run(self, windows: int, every: int = 1) -> Telemetry:
        """The next so many; or only one in `every` of them."""
        is_phasor, values, truth = np.array([point.kind in PHASORS for point in self.points]), [], []
        for factors in list(islice(self._loads, windows))[::every]:
            if isinstance(self.grid, OpenDssGrid):  # power factors wander too
                self.grid.scale_loads(factors, factors * np.exp(0.15 * self._rng.normal(size=factors.size)))
            else:
                self.grid.scale_loads(factors)
            self.grid.solve()
            exact = self.grid.measure(self.points)
            bias = self._bias * exact.sigma * np.where(is_phasor, np.exp(1j * np.angle(exact.values)), 1)
            values.append(exact.noisy(is_phasor, self._rng) + bias)
            truth.append(exact.values)
        t, self._windows = (
            START_T + STEP_S * (self._windows + 1.0 + np.arange(0, windows, every)),
            self._windows + windows,
        )
        return Telemetry(self.points, t, np.array(values), np.array(truth))
