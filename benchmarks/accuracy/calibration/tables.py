"""The study's tables."""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

import rtse
from benchmarks.accuracy.calibration.fields import (
    DAY,
    GRID_SCATTER,
    Telemetry,
    WrongField,
    calibrated,
    smart_metering,
    with_share_metered,
)
from benchmarks.accuracy.faults import ROWS, Feeder
from benchmarks.accuracy.wrong_model import meterings
from benchmarks.tables import Rows
from rtse.calibration.result import Calibration
from rtse.corrections import corrected_points, first_phase, rescaling
from rtse.network.corrections import Correction, corrected_network
from rtse.telemetry.points import UNIT_SIZE, split_at
from rtse_sim.mismatch import Change, Mismatch, apply_mismatch
from rtse_sim.starter import starter_points
from rtse_sim.truth import open_grid
from tests.networks import network_of, path_of

WEEK = 7 * DAY
WRONG_LINES = Mismatch(line_error=(0.05, 0.1))
WRONG_FEEDER = Mismatch(line_error=(0.05, 0.1), line_type_error=(0.05, 0.1), tap_share=0.05, wrong_phase_share=0.07)
_STARTER_SEEDS = 10
_ONE_IN = 5  # voltmeters, held out on the later days
_LATER_STEP = 29  # windows: over a week, these fall at every hour of the day


def metering_of(name: str) -> list[rtse.Point]:
    if name.startswith("ieee123"):
        return [p for p in starter_points(network_of(name), open_grid(path_of(name))) if p.order == 1]
    return meterings.grid_meters(network_of(name)) if network_of(name).balanced else smart_metering(name)


@cache
def recorded(name: str, mismatch: Mismatch, windows: int, seed: int = 1) -> tuple[WrongField, Telemetry]:
    field = WrongField(name, mismatch, metering_of(name), seed)
    return field, field.run(windows)


@cache
def result_of(name: str, mismatch: Mismatch, windows: int, share: float = 1.0, seed: int = 1) -> Calibration:
    telemetry = recorded(name, mismatch, windows, seed)[1]
    return calibrated(network_of(name), with_share_metered(telemetry, share) if share < 1 else telemetry)


def impedance_errors(found: Calibration, changes: Sequence[Change], kind: str) -> tuple[float, float, float]:
    """The median error before and after, and the share of the stated intervals that cover. No correction means 1."""
    given = {own.subject: own for own in found.corrections if own.kind == kind}
    true = {change.subject: change.value for change in changes if change.kind == kind}
    after = [abs((given[name].value if name in given else 1) / value - 1) for name, value in true.items()]
    covered = [abs(own.value - true.get(name, 1)) <= 1.96 * own.sigma for name, own in given.items()]
    return float(np.median([abs(1 / value - 1) for value in true.values()])), float(np.median(after)), np.mean(covered)


def calibrate_lines(seeds: int = 5) -> Rows:
    """The medians are means over the seeds."""
    yield (
        "Loads scatter by",
        "x: before",
        "After",
        "Worst seed",
        "Intervals cover",
        "r: before",
        "After",
        "Intervals cover",
    )
    for scatter in (GRID_SCATTER, 3 * GRID_SCATTER):
        errors = []
        for seed in range(1, seeds + 1):
            field = WrongField("case118", WRONG_LINES, metering_of("case118"), seed, scatter)
            found = calibrated(field.network, field.run(DAY))
            errors.append([share for kind in "xr" for share in impedance_errors(found, field.changes, kind)])
        shares = np.insert(np.mean(errors, axis=0), 2, np.max(errors, axis=0)[1])
        yield f"{scatter:.0%}", *(f"{share:.2%}" for share in shares)


class Phases(NamedTuple):
    """Counts of customers."""

    wrong: int
    put_right: int
    seen: int  # of the wrong ones: those on a connection with a voltmeter behind it
    others: int
    others_moved: int


def phases_put_right(field: WrongField, points: Sequence[rtse.Point], found: Calibration) -> Phases:
    true = {change.subject: change.value for change in field.changes if change.kind == "phase"}
    given = {own.subject: own.value for own in found.corrections if own.kind == "phase"}
    customers, metered = (
        {own.element: own.customers for own in field.connections},
        {split_at(point.at)[0] for point in points},
    )
    wrong = {name: element for element in true for name in customers[element]}
    moved = {name for element in given.keys() - true.keys() for name in customers.get(element, [element])}
    right = sum(given.get(element) == true[element] and name not in moved for name, element in wrong.items())
    seen = sum(not metered.isdisjoint(customers[element]) for element in wrong.values())
    return Phases(len(wrong), right, seen, field.customers - len(wrong), len(moved - wrong.keys()))


def _taps_found(field: WrongField, found: Calibration) -> tuple[int, int, int, int]:
    """The wrong taps; those that get their right value; those that the data were said not to show; and false ones."""
    true = {change.subject: change.value for change in field.changes if change.kind == "tap"}
    given = {own.subject: own.value for own in found.corrections if own.kind == "tap"}
    unseen = {name for own in found.unseen if own.kind == "tap" for name in own.subjects}
    right = sum(abs(given.get(name, 1) - value) < 0.01 for name, value in true.items())
    return len(true), right, len(unseen & true.keys()), len(given.keys() - true.keys())


def feeder_runs(european_seeds: int) -> list[tuple[str, Mismatch, int]]:
    """The European feeder's one transformer has no voltmeter before it, so its tap is left alone."""
    european = Mismatch(line_error=(0.05, 0.1), line_type_error=(0.05, 0.1), wrong_phase_share=0.07)
    return [("epri-j1", WRONG_FEEDER, 1), *(("european-lv", european, seed + 1) for seed in range(european_seeds))]


def calibrate_phases(european_seeds: int = 3) -> Rows:
    yield (
        *("Network", "Metered", "Customers on a wrong phase", "Put right", "With a meter behind their connection"),
        *("Other customers", "Moved", "Wrong taps", "Found", "Said not to show", "False taps"),
    )
    studies = [(*run, WEEK, share) for share in (1.0, 0.6) for run in feeder_runs(european_seeds)]
    studies += [("ieee123", WRONG_FEEDER, seed + 1, DAY, 1.0) for seed in range(_STARTER_SEEDS)]
    for (name, share), runs in groupby(studies, lambda study: (study[0], study[-1])):
        counts = []
        for _, mismatch, seed, windows, _ in runs:
            field, telemetry = recorded(name, mismatch, windows, seed)
            found = result_of(name, mismatch, windows, share, seed)
            points = with_share_metered(telemetry, share).points if share < 1 else field.points
            counts.append([*phases_put_right(field, points, found), *_taps_found(field, found)])
        yield name, f"{share:.0%}", *np.sum(counts, axis=0).tolist()


def voltage_error_pu(network: rtse.Network, telemetry: Telemetry, corrections: Sequence[Correction] = ()) -> float:
    """RMS, against the truth at one voltmeter in five, whose readings the estimator is not given."""
    points = corrected_points(network, telemetry.points, corrections)
    model, (factor, offset) = corrected_network(network, corrections), rescaling(telemetry.points, points)
    held_out = [
        k for k, point in enumerate(points) if point.kind == "v" and "HEAD" not in point.id and len(point.phase) < 2
    ][::_ONE_IN]
    names = [points[k].at[4:] + f".{first_phase(points[k])}" * (not model.balanced) for k in held_out]
    nodes, errors_pu = [model.node_names.index(name) for name in names], []
    to_pu = [
        1 if points[k].unit == "pu" else UNIT_SIZE[points[k].unit] / 1000 / model.bus_base_kv[model.node_bus[node]]
        for k, node in zip(held_out, nodes, strict=True)
    ]
    estimator = rtse.Estimator(model, points)
    for t, values, exact in zip(telemetry.t, telemetry.values * factor + offset, telemetry.exact, strict=True):
        values[held_out] = np.nan
        errors_pu.append(estimator.estimate(values, t=t).vm_pu[nodes] - exact[held_out].real * to_pu)
    return float(np.sqrt(np.nanmean(np.square(errors_pu))))


def true_corrections(field: WrongField) -> list[Correction]:
    """Those that make the model the field. The tests hold their load flow against the field's own solver."""
    kinds = ("r", "x", "tap", "phase")
    found = [Correction(own.subject, own.kind, own.value) for own in field.changes if own.kind in kinds]
    for point in (point for point in field.points if point.at.startswith("bus.") and point.phase in tuple("abc")):
        if number := field.grid.rewired.get((point.at, "abc".index(point.phase) + 1)):
            found.append(Correction(point.id, "meter_phase", number))
    return found


def calibrate_later() -> Rows:
    yield "Network", "Voltage error, pu: uncalibrated", "Calibrated", "Exact model", "Share of the excess that is lost"
    for name, mismatch, windows in [("case118", WRONG_LINES, DAY), *((n, m, WEEK) for n, m, _ in feeder_runs(1))]:
        field, found = recorded(name, mismatch, windows, 1)[0], result_of(name, mismatch, windows, 1.0, 1)
        later = field.run(WEEK, every=_LATER_STEP if name == "epri-j1" else 5)
        before, after, exact = (
            voltage_error_pu(field.network, later, own)
            for own in ((), [*found.corrections, *found.loads], true_corrections(field))
        )
        yield name, f"{before:.5f}", f"{after:.5f}", f"{exact:.5f}", f"{(before - after) / (before - exact):.0%}"


def calibrate_exact() -> Rows:
    yield (
        "Network",
        "Parameters",
        "Corrections",
        "Load profiles",
        "Later voltage error, over that with none",
        "Worst check",
    )
    for name, windows in (("case118", DAY), ("ieee123", DAY), ("european-lv", WEEK), ("epri-j1", 2 * DAY)):
        field, found = recorded(name, Mismatch(), windows)[0], result_of(name, Mismatch(), windows)
        later = field.run(WEEK, every=_LATER_STEP if name == "epri-j1" else 5)
        before, after = (
            voltage_error_pu(field.network, later, own) for own in ((), [*found.corrections, *found.loads])
        )
        worst = max(figure.after / figure.before for figure in found.validation.figures)
        yield name, found.parameters, len(found.corrections), len(found.loads), f"{after / before:.3f}", f"{worst:.3f}"


METER_FAULTS = {"5% off": 1.05, "reversed": -1.0, "in MW for kW": 1e-3, "in kW for MW": 1e3}


def bad_meters_named(name: str, mismatch: Mismatch, windows: int, seed: int) -> tuple[Counter[str], Counter[str], int]:
    """Each fault at once, on meters drawn from those whose gain the calibration without them said that it could see.

    Returns the faults that were made, those that were named, and the good meters that got a gain, offset or phase.
    """
    field, telemetry = recorded(name, mismatch, windows, 1)
    unseen = {
        n for own in result_of(name, mismatch, windows, 1.0, 1).unseen if own.kind == "gain" for n in own.subjects
    }
    rng, size = np.random.default_rng([seed, 7]), np.abs(telemetry.exact).mean(axis=0)
    powers = [p for p, own in zip(field.points, size, strict=True) if p.kind == "p" and own > 20 * p.sigma]
    powers = [powers[k] for k in rng.permutation(len(powers)) if powers[k].id not in unseen]
    swaps = [(a.id, b.id) for a in powers for b in powers if a.at == b.at and a.phase < b.phase][:1]
    others = (point for point in powers if not any(point.id in pair for pair in swaps))
    faults = dict(zip(METER_FAULTS, (point.id for point in others), strict=False))
    found = calibrated(
        field.network, telemetry.misread({at: METER_FAULTS[fault] for fault, at in faults.items()}, swaps)
    )
    given = {(own.subject, own.kind): own for own in found.corrections}
    named = Counter[str]()
    for fault, at in faults.items():
        gain = given.get((at, "gain"))
        named[fault] = bool(gain and abs(gain.value * METER_FAULTS[fault] - 1) < (0.025 if fault == "5% off" else 1e-9))
    named["swapped phases"] = sum(all((at, "meter_phase") in given for at in pair) for pair in swaps)
    wrong = {
        *faults.values(),
        *(at for pair in swaps for at in pair),
        *(own.subject for own in true_corrections(field)),
    }
    blamed = {at for at, kind in given if kind in ("gain", "offset", "meter_phase")} - wrong
    return Counter([*faults, *["swapped phases"] * len(swaps)]), named, len(blamed)


def calibrate_meters(runs: int = 10) -> Rows:
    faults = [*METER_FAULTS, "swapped phases"]
    yield "Network", *faults, "Good meters blamed"
    for name, mismatch in (("case118", WRONG_LINES), ("ieee123", WRONG_FEEDER)):
        made, named, blamed = zip(*(bad_meters_named(name, mismatch, DAY, seed) for seed in range(runs)), strict=True)
        made, named = sum(made, Counter()), sum(named, Counter())
        yield name, *(f"{named[fault]} of {made[fault]}" if made[fault] else "" for fault in faults), sum(blamed)


def calibrate_faults(events: int = 500) -> Rows:
    """On IEEE 123 with wrong lines, calibrated from a week of its starter points."""
    yield "Model", "Faulted line first", "In the first five", "Error of the sags' voltages"
    mismatch = Mismatch(line_error=(0.05, 0.1), line_type_error=(0.05, 0.1), line_length_error=0.15)
    field = WrongField("ieee123-switches", mismatch, metering_of("ieee123-switches"), 1)
    found, feeder = calibrated(field.network, field.run(WEEK)), Feeder(ROWS["IEEE 123"])
    apply_mismatch(feeder.grid, mismatch, 1)
    trials = (trial for trial in feeder.trials(seed=8) if trial.triggers)
    trials, nodes = [next(trials) for _ in range(events)], np.concatenate(feeder.by_phase)
    for label, own in (("as given", []), ("calibrated", found.corrections), ("exact", true_corrections(field))):
        estimator = rtse.SagEstimator(corrected_network(feeder.network, own), feeder.points(angles=True))
        results = [estimator.estimate(trial.values(angles=True)) for trial in trials]
        pairs = list(zip(trials, results, strict=True))
        shares = (
            np.mean([t.fault.line in [c.element for c in r.fault.candidates[:n]] for t, r in pairs]) for n in (1, 5)
        )
        error = np.nanmean([np.abs(result.vm_pu - trial.vm_pu)[nodes] for trial, result in pairs])
        yield label, *(f"{share:.1%}" for share in shares), f"{error:.2%}"
