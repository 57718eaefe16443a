"""Each meter's reading from one window to the next: how far it can have drifted, and whether it has jumped."""

from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.estimation.measurements.kernels import ALONG, size_of
from rtse.estimation.measurements.meters import Meters, Scales
from rtse.numerics.jit import at, non_allocating
from rtse.telemetry.held import Timing
from rtse.telemetry.windows import Window, WindowSettings

JUMP_SIGMAS = 5.0  # noise takes such a step less than once in a million readings
_CLIPPED_SIGMAS = 3.0  # a larger step is a switching, and says nothing of the drift
_LEAST_GAIN = 0.02  # the drift is averaged over about fifty readings
_SMALL_SIGMAS = 30.0  # below this size, a phasor's own noise would move the weight of its angle by a tenth
_AGE_STEP_S = 1.0  # in far shorter windows a scanned reading ages by steps, so that they can share their weights
_SHARED_EVERY_S = 1.0  # so that windows at PMU frame rate do not pay for it
_DRIFT_BY_NOISE = 10.0  # five sigmas of what noise adds to that average, in variances and for a gain of 1


class _Series(NamedTuple):
    """One entry a meter, in pu. A phasor stands here by its magnitude."""

    read_pu: Floats  # the last reading, even if it is no longer held
    stamp_t: Floats
    gap_s: Floats  # from the one before
    is_held: Bools
    variance: Floats  # as of this window, with its deadband and its age
    steps: Ints  # that its drift has been learnt from
    drift: Floats  # variance that a second adds, by the mean of those steps
    sure_drift: Floats  # the part of it that noise cannot account for
    ordinary_drift: Floats  # the rest, in its own variances: too noisy by itself, but telling over many meters
    usual_pu: Floats  # a small phasor's mean size since it last jumped, or NaN;
    samples: Floats  # and of how many
    jumped_t: Floats
    shift_pu: Floats  # how far a switching has moved what it reads since it was read,
    shift_variance: Floats  # how well that is known, with infinity for not at all,
    shifted_t: Floats  # and when the switching was


@non_allocating
def _follow(
    scales: Scales,
    is_phasor: Bools,
    values: Complexes,
    sigma_scale: Floats,
    timing: Timing,
    widen_s: float,
    age_step_s: float,
    shared_drift: Floats,
    series: _Series,
    factor: Floats,
    news: Ints,
) -> tuple[int, int]:
    """Fill in `factor` by point; and `news` by device, with 1 if it reported and 2 if a value changed.

    Returns how many readings have jumped, and how many that were once held are missing.
    """
    newest_t, jumps, lost = -np.inf, 0, 0
    for p in scales.point:
        newest_t = max(newest_t, timing.stamp_t[at(p)])
    for m in range(scales.point.size):
        p = at(scales.point[m])
        z = (size_of(values[p]) if is_phasor[m] else values[p].real) * scales.to_pu[m]
        series.is_held[m] = not np.isnan(z) and timing.interval_s[p] == 0
        if not series.is_held[m]:
            lost += series.stamp_t[m] > -np.inf
            continue
        own = max(scales.sigma_pu[m], scales.sigma_share[m] * abs(z)) ** 2
        variance = own + (timing.deadband[p] * z) ** 2 / 3  # it is anywhere within its deadband
        drift = max(series.sure_drift[m], shared_drift[m] * own)
        if timing.stamp_t[p] != series.stamp_t[m]:
            step, gap_s = z - series.read_pu[m] - series.shift_pu[m], timing.stamp_t[p] - series.stamp_t[m]
            sender, changed = timing.sender[p], z != series.read_pu[m]
            if sender >= 0:
                news[sender] = max(news[sender], 1 + changed)
            if gap_s > 0 and not np.isnan(step):
                # What is sent by exception was known to hold until now, however long ago it was sent.
                aged = (gap_s / widen_s) ** 2 * own + drift * gap_s if timing.deadband[p] == 0 else 0.0
                expected = 2 * variance + aged + series.shift_variance[m]
                if step * step > JUMP_SIGMAS**2 * expected:
                    series.jumped_t[m], jumps = timing.stamp_t[p], jumps + 1
                if series.shift_variance[m] == 0 and timing.deadband[p] == 0:
                    series.steps[m] += 1
                    gain = max(1 / (series.steps[m] + 3), _LEAST_GAIN)
                    excess = min(step * step, _CLIPPED_SIGMAS**2 * expected) - 2 * variance
                    series.drift[m] += gain * (excess / gap_s - series.drift[m])
                    by_noise = _DRIFT_BY_NOISE * np.sqrt(gain) * variance / gap_s
                    series.sure_drift[m] = min(series.drift[m], max(2 * (series.drift[m] - by_noise), 0.0))
                    series.sure_drift[m] = max(series.sure_drift[m], 0.0)
                    series.ordinary_drift[m] = min(series.drift[m], 2 * by_noise) / own
            if is_phasor[m]:
                is_usual = (z - series.usual_pu[m]) ** 2 < JUMP_SIGMAS**2 * own * (1 + 1 / series.samples[m])
                series.samples[m] = min(series.samples[m] + 1, 1 / _LEAST_GAIN) if is_usual else 1.0
                mean = series.usual_pu[m] + (z - series.usual_pu[m]) / series.samples[m] if is_usual else z
                series.usual_pu[m] = mean if mean * mean < _SMALL_SIGMAS**2 * own else np.nan
            series.read_pu[m], series.stamp_t[m], series.gap_s[m] = (
                z,
                timing.stamp_t[p],
                gap_s if gap_s < np.inf else 0.0,
            )
            if timing.stamp_t[p] >= series.shifted_t[m]:
                series.shift_pu[m] = series.shift_variance[m] = 0.0
        age_s = max(newest_t - timing.known_t[p], 0.0)
        if series.gap_s[m] > age_step_s > 0:
            age_s = (np.floor(age_s / age_step_s) + 0.5) * age_step_s
        variance += own * (sigma_scale[p] ** 2 - 1) + drift * age_s
        series.variance[m] = variance
        factor[p] = 1.0 if variance == own else np.sqrt(variance / own)
    return jumps, lost


class History:
    """`follow` each window before anything else is asked. Arrays have one entry a meter, and are in pu."""

    def __init__(self, meters: Meters, timing: WindowSettings) -> None:
        self._scales, count = meters.scales, meters.node.size
        self._ageing = timing.widen_s, _AGE_STEP_S if timing.seconds < _AGE_STEP_S / 4 else 0.0
        self.is_phasor: Bools = meters.kind[meters.scales.row[:-1]] == ALONG
        start = {"read_pu": np.nan, "is_held": False, "variance": 1.0, "steps": 0, "usual_pu": np.nan}
        start |= dict.fromkeys(("stamp_t", "jumped_t", "shifted_t"), -np.inf)
        self.series = _Series(*(np.full(count, start.get(name, 0.0)) for name in _Series._fields))  # type: ignore[arg-type]
        self.last_jump_t = -np.inf
        self.any_shifted = False
        self._is_flow, self._shared_drift, self._shared_t = (
            ~meters.is_voltage & ~self.is_phasor,
            np.zeros(count),
            -np.inf,
        )

    def follow(self, window: Window) -> None:
        self.window, self._factor = window, np.ones(window.values.size)
        self.news = np.zeros(max(int(window.timing.sender.max(initial=-1)) + 1, 1), np.int64)
        given = window.values, window.sigma_scale, window.timing, *self._ageing, self._shared_drift
        jumps, self.lost = _follow(self._scales, self.is_phasor, *given, self.series, self._factor, self.news)
        self.last_jump_t = window.t if jumps else self.last_jump_t
        self.any_shifted = self.any_shifted and bool(self.is_shifted.any())
        if abs(window.t - self._shared_t) >= _SHARED_EVERY_S:
            self._share_drift()

    def _share_drift(self) -> None:
        """What the flows drift by on average, where that is beyond chance, holds for each of them."""
        drifts, self._shared_t = self.series.ordinary_drift[self._is_flow & (self.series.steps > 0)], self.window.t
        mean, square = drifts.sum() / max(drifts.size, 1), drifts @ drifts / max(drifts.size, 1)
        beyond_chance = drifts.size > 1 and mean > 0 and mean**2 * drifts.size > _CLIPPED_SIGMAS**2 * (square - mean**2)
        self._shared_drift = self._is_flow * (mean if beyond_chance else 0.0)

    @property
    def known_t(self) -> Floats:
        return self.window.timing.known_t[self._scales.point]  # type: ignore[no-any-return]

    @property
    def is_shifted(self) -> Bools:
        return (self.series.shift_variance > 0) & self.series.is_held

    @property
    def believed_pu(self) -> Floats:
        """What each would read now, by its last reading and the switchings since; NaN if that is not known."""
        series = self.series
        return np.where(series.is_held & (series.shift_variance < np.inf), series.read_pu + series.shift_pu, np.nan)

    def shift(self, chosen: Bools, shift_pu: Floats, variance: Floats, switched_t: float) -> None:
        """Carry these readings across a switching, until they are next read. A phasor cannot be, and is dropped."""
        series = self.series
        series.shift_pu[chosen] += shift_pu[chosen]
        series.shift_variance[chosen] += np.where(self.is_phasor, np.inf, variance)[chosen]
        series.shifted_t[chosen], self.any_shifted = switched_t, self.any_shifted or bool(chosen.any())

    def unshift(self, chosen: Bools) -> None:
        self.series.shift_pu[chosen] = self.series.shift_variance[chosen] = 0

    def readings(self, shift_pu: Floats | float = 0.0, variance: Floats | None = None) -> tuple[Complexes, Floats]:
        """By point: the values as they would be now, and the factors on their sigmas. The arguments add to both."""
        if not self.any_shifted and variance is None:
            return self.window.values, self._factor
        series, scales, values, factor = self.series, self._scales, self.window.values.copy(), self._factor.copy()
        added = series.shift_variance + (0 if variance is None else variance)
        own = np.flatnonzero((added > 0) & series.is_held)
        now_pu, known = (series.read_pu + series.shift_pu + shift_pu)[own], np.isfinite(added[own])
        values[scales.point[own]] = np.where(known & ~self.is_phasor[own], now_pu / scales.to_pu[own], np.nan)
        sigma_pu = np.maximum(scales.sigma_pu[own], scales.sigma_share[own] * np.abs(now_pu))
        factor[scales.point[own]] = np.where(known, np.sqrt(series.variance[own] + added[own]) / sigma_pu, 1)
        return values, factor
