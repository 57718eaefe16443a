"""The sag estimator against OpenDSS: voltages, SARFI counts, fault locations, and a meter that is 20% off."""

import time
from functools import cache

import numpy as np

import rtse
from benchmarks.accuracy.faults import Feeder, Trial, played


def _sarfi(feeder: Feeder, found: np.ndarray, true: np.ndarray) -> tuple[list[float], list[float]]:
    """Each phase's mean error in percent, and what it would be if every wrong call had fallen either way by chance."""
    count, wrong = true.sum(axis=0), (found != true).sum(axis=0)
    nodes = [phase[count[phase] > 0] for phase in feeder.by_phase]
    errors = np.abs(found.sum(axis=0) - count), np.sqrt(2 / np.pi * wrong)
    return tuple([100 * np.mean(e[own] / count[own]) if own.size else np.nan for own in nodes] for e in errors)


def _judged(feeder: Feeder, trials: list[Trial], results: list[rtse.SagResult]) -> dict:
    true, found = np.array([trial.vm_pu for trial in trials]), np.array([result.vm_pu for result in results])
    given = ~np.isnan(found).any(axis=1)
    error, nodes = np.abs(found - true)[given], np.concatenate(feeder.by_phase)
    sigma = np.array([result.vm_sigma_pu for result in results])[given]
    lines = [[c.element for c in result.fault.candidates] for result in results]
    pairs = list(zip(trials, results, strict=True))
    figures = {
        "voltage": [100 * error[:, phase].mean() for phase in feeder.by_phase],
        "covered": np.mean((error < 1.96 * sigma)[:, nodes]),
        "withheld": int((~given).sum()),
        "blamed": np.mean([bool(result.bad_data) for result in results]),
        "typed": np.mean(
            [
                (r.fault.type, r.fault.phases) == (t.fault.type, "".join(" abc"[n] for n in t.fault.numbers))
                for t, r in pairs
            ]
        ),
        "first": np.mean([trial.fault.line in names[:1] for trial, names in zip(trials, lines, strict=True)]),
        "five": np.mean([trial.fault.line in names[:5] for trial, names in zip(trials, lines, strict=True)]),
        "ohms": np.nanmedian(
            [abs(c.resistance_ohm / t.fault.ohms - 1) for t, r in pairs for c in r.fault.candidates[:1]]
        ),
    }
    # An event with no profile counts for no node, as it would in the event store.
    figures["sarfi90"], figures["chance90"] = _sarfi(feeder, found < 0.9, true < 0.9)
    figures["sarfi110"], figures["chance110"] = _sarfi(feeder, found > 1.1, true > 1.1)
    return figures


@cache
def accuracy(name: str, events: int, method: str = "bayes", angles: bool = True, taps: bool = True) -> dict:
    feeder, trials, unseen = played(name, events)
    estimator = rtse.SagEstimator(feeder.network, feeder.points(angles), method=method, fault_ohm=feeder.row.matrix_ohm)
    started = time.perf_counter()
    results = [estimator.estimate(trial.values(angles, taps)) for trial in trials]
    took_s, nodes = (time.perf_counter() - started) / events, np.concatenate(feeder.by_phase)
    missed, counted = (sum((trial.vm_pu[nodes] < 0.9).sum() for trial in part) for part in (unseen, trials))
    return {**_judged(feeder, trials, results), "seconds": took_s, "unseen": missed / (missed + counted)}


def one_meter_off(name: str, events: int, angles: bool, whole: bool) -> dict:
    """One meter reads 20% high or low: on all its phases, or on one."""
    feeder, trials, _ = played(name, events)
    points, rng = feeder.points(angles), np.random.default_rng(9)
    estimator, results, named = rtse.SagEstimator(feeder.network, points), [], []
    for trial in trials:
        one = points[rng.integers(len(feeder.metered))]
        wrong = np.array([point.at == one.at if whole else point is one for point in points])
        values = trial.values(angles) * np.where(wrong, rng.choice([0.8, 1.2]), 1)
        results.append(estimator.estimate(values))
        named.append({f"bus.{bad.id[:-2]}" for bad in results[-1].bad_data} == {one.at})
    found, clean = _judged(feeder, trials, results), accuracy(name, events, angles=angles)
    return {**found, "named": np.mean(named), "ratio": np.mean(found["voltage"]) / np.mean(clean["voltage"])}
