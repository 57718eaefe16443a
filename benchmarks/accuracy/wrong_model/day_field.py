"""EPRI J1 through a day: household profiles, the sun, controls that nobody reads, and every error in its model."""

import math
from collections import defaultdict

import numpy as np

from benchmarks.accuracy.wrong_model import meterings
from benchmarks.accuracy.wrong_model.cases import mismatch_of
from benchmarks.accuracy.wrong_model.models import HOUSE_KW, open_field
from rtse.arrays import Complexes, Floats
from rtse_sim.mismatch import apply_mismatch
from rtse_sim.truth.grid import device_of
from tests.networks import network_of, shared

NETWORK = "epri-j1"
DAY_MINUTES = 1440
_PROFILES = "networks/opendss/european-lv/Daily_1min_100profiles"
_MOST_SHIFT_MINUTES = 30  # 14 houses share each profile, and must not all boil their kettles at once
_HIGHEST_FACTOR = 5.0  # J1's houses are several times the profiles', whose showers would then draw 100 kW
_BASE_LOAD = 0.3  # of a large customer, which otherwise follows the houses' mean
_SUNRISE_MINUTE, _DAYLIGHT_MINUTES = 360, 720


def household_factors() -> Floats:
    """By profile and minute, with their mean at 1 at its peak."""
    power_kw = np.array([np.loadtxt(shared(f"{_PROFILES}/load_profile_{k}.txt")) for k in range(1, 101)])
    return np.minimum(power_kw / power_kw.mean(axis=0).max(), _HIGHEST_FACTOR)


class DayField:
    """It has a head meter, reclosers, and the smart meters of one of the study's meterings."""

    def __init__(self, metering: str, seed: int) -> None:
        self.model, self._grid = network_of(NETWORK), open_field(NETWORK, "peak")
        self._rng = np.random.default_rng([seed, 1])
        smart = meterings.smart_meters(self.model, *meterings.SMART[metering], self._rng)
        self.points = [*meterings.head_meter(NETWORK), *meterings.reclosers(NETWORK), *smart]
        self.changes = apply_mismatch(self._grid, mismatch_of(NETWORK, "all"), seed)
        self._households, loads = household_factors(), self._grid.load_kw.size
        self._profile = self._rng.integers(len(self._households), size=loads)
        self._shift_minutes = self._rng.integers(-_MOST_SHIFT_MINUTES, _MOST_SHIFT_MINUTES + 1, loads)

    def at(self, minute: int) -> tuple[dict[str, dict[str, float]], Complexes]:
        """Each device's readings by id, and the true voltages, this long after midnight. The controls keep state."""
        grid, minutes = self._grid, (minute + self._shift_minutes) % DAY_MINUTES
        large = _BASE_LOAD + (1 - _BASE_LOAD) * self._households.mean(axis=0)[minutes]
        loads = np.where(grid.load_kw < HOUSE_KW, self._households[self._profile, minutes], large)
        sun = max(math.sin(math.pi * (minute - _SUNRISE_MINUTE) / _DAYLIGHT_MINUTES), 0)
        grid.scale_loads(np.r_[loads, np.full(grid.movable - loads.size, sun)])
        grid.solve()
        values = grid.measure(self.points).noisy(np.zeros(len(self.points), bool), self._rng)
        readings: dict[str, dict[str, float]] = defaultdict(dict)
        for point, value in zip(self.points, values.real.tolist(), strict=True):
            readings[device_of(point)][point.id] = value
        truth = grid.voltages()
        return readings, np.array([truth.get(name, 0j) for name in self.model.node_names])
