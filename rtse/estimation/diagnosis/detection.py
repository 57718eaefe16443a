"""The tests for bad data, and the record of what they found."""

from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from rtse.estimation.solvers.fit import Fit
from rtse.numerics.quantiles import chi2_exceeded


@dataclass(frozen=True)
class Suspect:
    meter: int
    normalized_residual: float
    rejected: bool = True
    rivals: tuple[int, ...] = ()  # meters whose error would explain the residuals as well
    pmu: tuple[int, ...] = ()  # the phasors rejected with it, for one angle
    remembered: bool = False


@dataclass(frozen=True)
class Cleaned:
    fit: Fit | None
    suspects: tuple[Suspect, ...] = ()
    warnings: tuple[str, ...] = ()  # misfits that no reading is to blame for
    notes: tuple[str, ...] = ()
    widened: bool = False  # some pseudo-measurements gave way

    @property
    def rejected(self) -> list[int]:
        return [suspect.meter for suspect in self.suspects if suspect.rejected]

    @property
    def worst(self) -> float:
        return self.fit.worst if self.fit else np.inf


@lru_cache(maxsize=256)
def chi2_threshold(dof: int, confidence: float) -> float:
    return chi2_exceeded(dof, 1 - confidence) if dof > 0 else np.nan


@lru_cache(maxsize=256)
def residual_threshold(tests: int, confidence: float) -> float:
    """Sidak's bound: that many good readings all stay below it with the given probability. At least 3."""
    return max(3.0, -NormalDist().inv_cdf(-np.expm1(np.log(confidence) / max(tests, 1)) / 2))
