"""Each load's level and daily shape, as better pseudo-measurements.

Both are relative to all the loads together, since every window's estimate finds the level of the whole for itself.
"""

from collections.abc import Iterator

import numpy as np

from rtse.arrays import Floats
from rtse.calibration.findings import Findings
from rtse.calibration.trial import Trial
from rtse.calibration.windows import Sums
from rtse.estimation.priors.kinds import Kind
from rtse.network.corrections import Correction
from rtse.network.legs import legs_of
from rtse.network.model import HOURS
from rtse.numerics.quantiles import chi2_exceeded

_SIGMAS, _LEAST_CHANGE = 4.0, 0.05  # for a level to be written down
_FEWEST_DAYS = 3  # for a shape: one day's doings are no habit
_CHANCE = 1e-4  # that a load with the common shape gets one of its own


def _shape(mean: Floats, variance: Floats) -> tuple[float, ...]:
    """The hours' means about a mean of 1, shrunk towards it as far as their noise could account for them."""
    squares = float(((mean - 1) ** 2).sum() / max(variance.mean(), _LEAST_CHANGE**2 / 4))
    if squares < chi2_exceeded(HOURS - 1, _CHANCE):
        return ()
    return tuple(np.maximum(1 + (mean - 1) * (1 - (HOURS - 3) / squares), 0).round(2).tolist())


def _from_readings(trial: Trial, sums: Sums, days: float) -> Iterator[Correction]:
    """For the loads whose power the readings fix."""
    legs = legs_of(trial.network)
    count, total_pu, squares = np.moveaxis(sums.hourly_pu, 2, 0)
    known = (legs.kind == "load") & (legs.nominal_pu.real > 0) & (count.sum(axis=0) > sums.windows / 2)
    # What the model would give each leg, were the sum of these loads shared out in the model's proportions.
    whole = total_pu[:, known].sum(axis=1) / np.maximum(count[:, known] @ legs.nominal_pu.real[known], 1e-30)
    expected_pu = whole[:, None] * legs.nominal_pu.real * count
    variance = np.maximum(squares - total_pu**2 / np.maximum(count, 1), 0)  # of an hour's sum
    for index in np.unique(legs.element[known]).tolist():
        own = known & (legs.element == index)
        drawn, expected = total_pu[:, own].sum(axis=1), expected_pu[:, own].sum(axis=1)
        if not (drawn.sum() > 0 and expected.sum() > 0):
            continue
        # The windows of one hour are much alike, so each hour of each day counts as one sample.
        spread = np.sqrt(variance[:, own]).sum(axis=1) ** 2 * np.maximum(count[:, own][:, 0] / max(days, 1), 1)
        level, sigma, hourly = drawn.sum() / expected.sum(), np.sqrt(spread.sum()) / expected.sum(), ()
        if days >= _FEWEST_DAYS and (expected > 0).all():
            hourly = _shape(drawn / expected / level, spread / (expected * level) ** 2)  # type: ignore[assignment]
        if hourly or abs(level - 1) > max(_SIGMAS * sigma, _LEAST_CHANGE):
            evidence = f"it draws {level:.2f} times its share of the load" + ", with a daily shape of its own" * bool(
                hourly
            )
            yield Correction(trial.network.element_names[index], "load", level, sigma, hourly=hourly, evidence=evidence)


def load_profiles(trial: Trial, sums: Sums, findings: Findings, days: float) -> list[Correction]:
    """A load with no meter of its own gets a level only where the other readings show one."""
    found = {correction.subject: correction for correction in _from_readings(trial, sums, days)}
    for k, unknown in enumerate(trial.unknowns.all):
        if unknown.prior != Kind.LOAD_LEVEL or unknown.subject in found:
            continue
        demand = trial.network.elements[trial.network.element_index[unknown.subject]].demand
        change, sigma = float(findings.value[k]), float(findings.sigma[k])
        if demand and demand.kind == "load" and abs(change) > max(_SIGMAS * sigma, _LEAST_CHANGE) and change > -1:
            evidence = f"it has no meter, but the others show {1 + change:.2f} times its share of the load"
            found[unknown.subject] = Correction(unknown.subject, "load", 1 + change, sigma, evidence=evidence)
    return list(found.values())
