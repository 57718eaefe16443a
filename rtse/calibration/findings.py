"""From the joint estimate to corrections: only what the data show, each with its evidence."""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rtse.arrays import Bools, Floats
from rtse.calibration.joint import FAMILIES, Learnt, Solution, estimates
from rtse.calibration.trial import Trial
from rtse.calibration.unknowns import LOGARITHMIC, SWAP, Unknown
from rtse.calibration.windows import Sums
from rtse.corrections import METER_KINDS, first_phase, point_value
from rtse.estimation.priors.kinds import SHARED, Kind
from rtse.network.corrections import Correction, model_value, place_of

INFORMED = 0.6  # of its prior's variance: the data have spoken of an unknown that has less
_WORTH_SAYING = 0.3  # of its own sigma: a smaller correction is no better than none
_LARGEST_STEP = 1.0  # in a logarithm, since the linearisation does not reach further
_NOISIER, _LEAST_REDUNDANCY, _NOISE_SIGMAS = 1.5, 0.2, 5.0  # for a meter's true sigma to be told, and worth telling
_QUIETER = 0.5  # this takes more, since too small a sigma does more harm than too large a one
_UNITS = {"p": ("W", "kW", "MW"), "q": ("var", "kvar", "Mvar"), "v": ("V", "kV"), "i": ("A", "kA")}
_RATIOS = {math.sqrt(3): "root 3", 2.0: "2", 3.0: "3", 10.0: "10", 100.0: "100"}
_USEFUL_GAIN = 0.1  # of itself: with a larger sigma, a gain would mend no reading
_SAME_GAIN = 0.015  # beyond three sigmas of the estimate: an instrument transformer's own error


def with_model_value(trial: Trial, correction: Correction) -> Correction:
    """So that it is refused once somebody has changed that value."""
    network, value = trial.given_network, None
    if correction.kind in METER_KINDS:
        value = point_value(trial.given_points[trial.point_index[correction.subject]], correction.kind)
    elif correction.kind != "missing_load":
        index, terminal = place_of(network, correction)
        value = model_value(network, network.elements[index], terminal, correction.kind)
    return replace(correction, model=math.nan if value is None else value)


def named_gain(gain: float, sigma: float, kind: str, unit: str) -> tuple[float, str]:
    """The gain itself, or the exact one of a common mistake that it is within reach of; and that mistake."""
    units, words = _UNITS[kind[0]], ["its sign is reversed"] * (gain < 0)
    known = {1.0: ""}
    for ratio, name in _RATIOS.items() if sigma < 3 * _SAME_GAIN * abs(gain) else ():
        known |= {ratio: f"its ratio is wrong: it reads {name} times too low"}
        known |= {1 / ratio: f"its ratio is wrong: it reads {name} times too high"}
    for steps in (-2, -1, 1, 2):
        place = units.index(unit) + steps if unit in units else -1
        known[1000.0**steps] = (
            f"it is in {units[place]}, not {unit}" if 0 <= place < len(units) else "its unit is wrong"
        )
    size = min(known, key=lambda size: abs(math.log(abs(gain) / size)))
    if abs(abs(gain) - size) > 3 * sigma + _SAME_GAIN * size or (size == 1 and gain > 0):
        size, known[abs(gain)] = (
            abs(gain),
            f"it reads {abs(1 / abs(gain) - 1):.1%} too {'low' if abs(gain) > 1 else 'high'}",
        )
    return math.copysign(size, gain), ", and ".join(filter(None, [*words, known[size]]))


def noise_factors(groups: Sequence[Sums]) -> Floats:
    """By meter, its true sigma over the one that it is given now; 1 where that is not plainly wrong.

    It is the median over the groups, so that a few bad windows do not count.
    """
    scatter, redundancy, count = (
        np.array([getattr(own, name) for own in groups]) for name in ("scatter", "redundancy", "count")
    )
    median_of_chi2 = (1 - 2 / (9 * np.maximum(count - 1, 1))) ** 3  # over its mean: Wilson and Hilferty
    ratios = np.divide(scatter, redundancy * median_of_chi2, out=np.ones_like(scatter), where=redundancy > 0)
    ratio, dof = np.clip(np.median(ratios, axis=0), 1e-2, None), redundancy.sum(axis=0)
    is_plain = (np.abs(np.log(ratio)) * np.sqrt(dof / 2) > _NOISE_SIGMAS) & (
        dof > _LEAST_REDUNDANCY * count.sum(axis=0)
    )
    return np.where(is_plain, np.sqrt(ratio), 1)


def noise_corrections(trial: Trial, sums: Sums, factors: Floats, is_averaged: Bools) -> Iterator[Correction]:
    """`is_averaged` is by point. A mean of several samples is quieter than its meter, and proves nothing of it."""
    for meter, factor in enumerate(factors.tolist()):
        point = trial.points[k := trial.meters.scales.point[meter]]
        value = point.noise_factor * factor
        if point.source != "pseudo" and (value > _NOISIER or (value < _QUIETER and not is_averaged[k])):
            evidence = f"its readings scatter {value:.2g} times as much as its sigma says"
            sigma = value / math.sqrt(2 * max(sums.redundancy[meter], 1))
            yield Correction(point.id, "noise", value, sigma, evidence=evidence)


class Findings:
    """`corrections` gives each with the place of its unknown. `unexplained` are meters that no gain would mend."""

    def __init__(self, trial: Trial, found: Solution, learnt: Learnt) -> None:
        self._trial, self._learnt, self._unknowns = trial, learnt, trial.unknowns.all
        self.value, self.sigma = estimates(found)
        own = found.nominal[found.problem.priors]
        self.prior_sigma = np.sqrt(own + [own[list(unknown.shares)].sum() for unknown in self._unknowns])
        self._is_gross = [unknown.key in learnt.gross_errors for unknown in self._unknowns]
        self._off = {kind: name for name in learnt.families for kind in FAMILIES[name]}
        self.unexplained: list[int] = []
        self.corrections = [(k, found) for k, unknown in enumerate(self._unknowns) for found in self._of(k, unknown)]

    def is_informed(self, k: int) -> bool:
        return bool(self.sigma[k] ** 2 < INFORMED * self.prior_sigma[k] ** 2)

    def _of(self, k: int, unknown: Unknown) -> Iterator[Correction]:
        if unknown.move:
            evidence = f"the flows on the phases show it, by {self.value[k] / self.sigma[k]:.0f} sigmas"
            yield from unknown.move.corrections(evidence) if self._is_gross[k] else ()
        elif unknown.kind == SWAP:
            yield from self._swapped(unknown) if self._is_gross[k] else ()
        elif unknown.kind == "gain":
            yield from self._gain(k, unknown)
        elif unknown.kind != "angle" and unknown.prior not in (Kind.LOAD_LEVEL, Kind.POWER_FACTOR):
            evidence = self._stands_out(k) if self._is_gross[k] else self._as_a_member(k, unknown)
            yield from [self._plain(k, unknown, evidence)] if evidence else ()

    def _plain(self, k: int, unknown: Unknown, evidence: str) -> Correction:
        value, sigma = self._in_own_terms(k, unknown)
        if unknown.kind == "shunt" and value < 3 * sigma:
            value, evidence = 0.0, f"it draws nothing, as with a blown fuse; {evidence}"
        elif unknown.prior == Kind.READ_TAP and abs(value - round(value)) < 3 * sigma:
            value = float(round(value))
        return Correction(unknown.subject, unknown.kind, value, sigma, unknown.phase, evidence=evidence)

    def _in_own_terms(self, k: int, unknown: Unknown) -> tuple[float, float]:
        value, sigma = float(self.value[k]), float(self.sigma[k])
        if unknown.kind in LOGARITHMIC:
            value = math.exp(unknown.applied + np.clip(value - unknown.applied, -_LARGEST_STEP, _LARGEST_STEP))
            return value, value * sigma
        return value * unknown.unit + (unknown.kind == "shunt"), sigma * abs(unknown.unit)

    def _stands_out(self, k: int) -> str:
        return f"{abs(self.value[k]) / self.sigma[k]:.0f} sigmas from no error"

    def _as_a_member(self, k: int, unknown: Unknown) -> str:
        """The evidence for a line or a transformer of a family that is off as a whole; empty if there is too little."""
        if unknown.prior not in self._off or unknown.prior in SHARED:
            return ""
        shared = [j for j in unknown.shares if self.is_informed(j) and abs(self.value[j]) > 2 * self.sigma[j]]
        if abs(self.value[k]) < _WORTH_SAYING * self.sigma[k] or not (shared or self.is_informed(k)):
            return ""
        parts = [f"{self._unknowns[j].subject} are off by {self.value[j]:+.1%}" for j in shared]
        narrowed = f"the data narrow its doubt from {self.prior_sigma[k]:.1%} to {self.sigma[k]:.1%}"
        return "; ".join([*(parts or [f"{self._off[unknown.prior]} are off as a whole"]), narrowed])

    def _gain(self, k: int, unknown: Unknown) -> Iterator[Correction]:
        """A phasor's gain and angle are one complex factor, whose parts are this unknown and the next."""
        point = self._trial.points[self._trial.meters.scales.point[unknown.meter]]
        parts = [j for j in (k, k + 1)[: 1 + point.kind.endswith("phasor")] if self._is_gross[j]]
        if not parts:
            return
        factor = complex(1 + sum(self.value[j] * 1j ** (j - k) for j in parts))
        # A turn of many degrees shortens the real part too, which is no error of gain.
        sign = -1.0 if factor.real < -0.7 * abs(factor) else 1.0
        angle_rad, gain, sigma = cmath.phase(sign * factor), sign * abs(factor), float(self.sigma[k])
        if k in parts and abs(gain - 1) > 3 * sigma:
            gain, mistake = named_gain(gain, sigma, point.kind, point.unit) if gain else (0.0, "")
            if gain != -1 and sigma > _USEFUL_GAIN * abs(gain):  # most likely, it measures something else
                self.unexplained.append(unknown.meter)
                return
            yield Correction(point.id, "gain", gain, sigma, evidence=f"{mistake}; {self._stands_out(k)}")
        if k + 1 in parts:
            sigma_deg, evidence = math.degrees(self.sigma[k + 1] / abs(factor)), self._stands_out(k + 1)
            yield Correction(point.id, "angle", math.degrees(angle_rad), sigma_deg, evidence=evidence)

    def _swapped(self, unknown: Unknown) -> Iterator[Correction]:
        for pair in unknown.swaps:
            points = [self._trial.points[self._trial.meters.scales.point[meter]] for meter in pair]
            for point, other in (points, points[::-1]):
                evidence = f"its phase is swapped with that of {other.id}"
                yield Correction(point.id, "meter_phase", float(first_phase(other)), 0.0, evidence=evidence)
