"""Scores, pooled for each network, each error and each metering."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from benchmarks.accuracy.wrong_model.cases import ERRORS
from benchmarks.accuracy.wrong_model.meterings import FEEDER_METERINGS, GRID_METERING
from benchmarks.accuracy.wrong_model.models import FEEDERS, GRIDS
from benchmarks.accuracy.wrong_model.scores import Score
from benchmarks.tables import Rows

_POOLS = {"network": (*GRIDS, *FEEDERS), "error": ERRORS, "metering": (GRID_METERING, *FEEDER_METERINGS)}


class Figures(NamedTuple):
    """Those of voltages are over the runs with a usable state."""

    runs: int
    covered: float
    angles_covered: float
    sigma_over_error: float
    rejected: float  # the share of the readings, all of which are good
    none_far_off: float  # the share of runs
    error_over_kept: float
    unusable: float
    worst_cold_estimates: float


def mean(values: Iterable[float]) -> float:
    values = list(values)
    return sum(values) / len(values) if values else math.nan


def rms_ratio(pairs_pu: Iterable[tuple[float, float]]) -> float:
    """Of two estimators' RMS errors, over the runs in which both gave a state."""
    pairs = [pair for pair in pairs_pu if not math.isnan(sum(pair))]
    return math.sqrt(mean(one**2 for one, _ in pairs) / mean(other**2 for _, other in pairs))


def pooled(scores: Sequence[Score]) -> Figures:
    usable = [score for score in scores if score.usable]
    return Figures(
        runs=len(scores),
        covered=mean(score.covered for score in usable),
        angles_covered=mean(score.angles_covered for score in usable),
        sigma_over_error=mean(score.mean_sigma_pu for score in usable) / mean(score.mean_error_pu for score in usable),
        rejected=sum(len(score.rejected) for score in scores) / sum(score.readings for score in scores),
        none_far_off=mean(not score.far_off for score in usable),
        error_over_kept=rms_ratio((score.rms_error_pu, score.kept_rms_error_pu) for score in usable),
        unusable=1 - len(usable) / len(scores),
        worst_cold_estimates=max(score.cold_estimates for score in scores),
    )


def table(scores: Sequence[Score]) -> Rows:
    yield (
        *("Pool", "Runs", "95% intervals cover", "Of angles", "Mean sigma over mean error", "Good readings rejected"),
        *("Runs with no node far off", "RMS error over that with nothing rejected", "No usable state"),
        "Slowest window, in cold estimates",
    )
    forms = "d", ".1%", ".1%", ".2f", ".3%", ".1%", ".2f", ".1%", ".1f"
    for key, names in _POOLS.items():
        for name in names:
            if pool := [score for score in scores if getattr(score.run, key) == name]:
                yield f"{key} {name}", *map(format, pooled(pool), forms)
