"""One case's estimate, held against its truth."""

import math
import statistics
import time
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

import rtse
from benchmarks.accuracy.wrong_model.cases import Case, Run, make_case
from rtse.arrays import Bools, Complexes
from rtse.network.earthing import unearthed_buses

USABLE = ("ok", "bad_data")
_RETIMED_ABOVE = 3.0  # cold estimates


@dataclass(frozen=True)
class Score:
    """Errors and sigmas are of magnitudes, over the scored nodes. They are NaN if the state is not usable."""

    run: Run
    status: str
    seconds: float
    readings: int
    rejected: tuple[str, ...]
    covered: float = math.nan  # the share of nodes whose 95% interval holds the truth
    angles_covered: float = math.nan
    mean_sigma_pu: float = math.nan
    mean_error_pu: float = math.nan
    rms_error_pu: float = math.nan
    far_off: tuple[str, ...] = ()  # the nodes that are off by both 0.01 pu and 5 sigmas
    kept_rms_error_pu: float = math.nan  # with keep_bad_data
    cold_estimates: float = math.nan  # its time over that of a cold estimate with an exact model

    @property
    def usable(self) -> bool:
        return self.status in USABLE


def scored_nodes(network: rtse.Network, truth: Complexes) -> Bools:
    """The live ones whose voltage to earth means something."""
    return (np.abs(truth) > 0.1) & ~network.node_is_neutral & ~unearthed_buses(network)[network.node_bus]


def estimate(case: Case, **options: Any) -> rtse.Result:
    return rtse.Estimator(case.model, case.points, **options).estimate(case.values)


def score_case(case: Case, **options: Any) -> Score:
    """From one estimate by a new estimator with these options."""
    nodes = scored_nodes(case.model, case.truth)
    started = time.process_time()  # so that other work on the machine does not count
    result = estimate(case, **options)
    sigma_pu, sigma_deg = result.vm_sigma_pu[nodes], result.va_sigma_deg[nodes]  # worked out on demand, so timed too
    seconds, rejected = time.process_time() - started, tuple(found.id for found in result.bad_data if found.rejected)
    score = Score(case.run, result.status, seconds, len(case.points), rejected)
    if not score.usable:
        return score
    error_pu = np.abs(result.vm_pu - np.abs(case.truth))[nodes]
    error_deg = np.abs(np.angle(result.voltage[nodes] / case.truth[nodes], deg=True))
    far_off = np.flatnonzero(nodes)[(error_pu > 0.01) & (error_pu > 5 * sigma_pu)]
    return replace(
        score,
        covered=float(np.mean(error_pu <= 1.96 * sigma_pu + 1e-9)),
        angles_covered=float(np.mean(error_deg <= 1.96 * sigma_deg + 1e-7)),
        mean_sigma_pu=float(sigma_pu.mean()),
        mean_error_pu=float(error_pu.mean()),
        rms_error_pu=float(np.sqrt(np.mean(error_pu**2))),
        far_off=tuple(case.model.node_names[node] for node in far_off),
    )


@cache
def cold_seconds(network: str, metering: str) -> float:
    """A new estimator and its first estimate, with an exact model at peak: the median of three cases."""
    cases = [make_case(Run(network, "none", metering, "peak", seed)) for seed in range(3)]
    score_case(cases[0])  # this one loads the kernels
    return statistics.median(score_case(case).seconds for case in cases)


def score_in_full(case: Case) -> Score:
    """At the defaults, beside the estimate that rejects nothing and the time of a cold one."""
    cold_s, score = cold_seconds(case.run.network, case.run.metering), score_case(case)
    seconds = score.seconds
    if seconds > _RETIMED_ABOVE * cold_s:  # the first use of a kernel is not the window's cost
        seconds = min(seconds, score_case(case).seconds)
    kept_pu = score_case(case, keep_bad_data=True).rms_error_pu
    return replace(score, seconds=seconds, kept_rms_error_pu=kept_pu, cold_estimates=seconds / cold_s)
