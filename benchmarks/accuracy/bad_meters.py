"""Lying meters: on IEEE 13, on case1354pegase, and where there are none."""

import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

import rtse
from benchmarks.speed.grids import meters
from rtse.estimation.options import Options
from rtse.network.model import GROUND, Role
from rtse.pipeline.steady_state import SteadyStateStage
from rtse.site import Site, SiteSettings
from rtse.telemetry.points import PHASORS
from rtse.telemetry.windows import Window
from tests.networks import bench, errors_pu

TRIALS = {
    "exact readings": None,
    "noise alone": (),
    "one voltage": ("v",),
    "one power": ("pq",),
    "two in one phase": ("vpq", "vpq"),
}
_SIGMAS = 50
_TELLING = 30  # the misfit that any other explanation must leave, for an error to count as identifiable


def _thesis_points(network: rtse.Network, starter: list[rtse.Point]) -> list[rtse.Point]:
    """Every voltage, every line's sending end, the source and every load, and the taps."""
    points = [p for p in starter if p.kind == "tap" or (p.kind in "pq" and not p.at.startswith("line."))]
    for name in network.node_names:
        bus, number = name.split(".")
        points.append(rtse.Point(f"v {name}", "v", f"bus.{bus}", "abc"[int(number) - 1], unit="pu"))
    for line in (e for e in network.elements if e.role == Role.BRANCH and e.straight):
        for phase in ("abc"[network.node_number[node] - 1] for node in line.nodes[0] if node != GROUND):
            at = f"{line.name}:1"
            points += [rtse.Point(f"{k} {at} {phase}", k, at, phase, unit=u) for k, u in (("p", "kW"), ("q", "kvar"))]
    return points


def _with_thesis_sigmas(points: list[rtse.Point], values: np.ndarray) -> list[rtse.Point]:
    """A third of 1% on voltages and of 5% on powers, which are taken as at least 10 kVA."""
    sigmas = [v / 300 if p.kind == "v" else max(v, 10) / 60 for p, v in zip(points, np.abs(values), strict=True)]
    return [p if p.kind == "tap" else replace(p, sigma=sigma) for p, sigma in zip(points, sigmas, strict=True)]


def _residual_sensitivity(network: rtse.Network, points: list[rtse.Point], values: np.ndarray) -> np.ndarray:
    """The matrix S of J = e' S e for errors e in sigmas, by differences of the estimator's own residuals."""
    estimator = rtse.Estimator(network, points, keep_bad_data=True, tolerance_pu=1e-10)
    analogue, columns = [k for k, point in enumerate(points) if point.sigma], np.zeros((len(points),) * 2)
    for k in analogue:
        fit = estimator.estimate(values + 0.1 * points[k].sigma * (np.arange(values.size) == k))._fit
        columns[analogue, k] = ((fit.readings.target - fit.h) * fit.readings.weight)[: len(analogue)] / 0.1
    return (columns + columns.T) / 2


def _identifiable(sensitivity: np.ndarray, wrong: list[int], errors: np.ndarray) -> bool:
    """Whether blaming any other meters, as many or fewer, leaves a telling misfit even without noise."""
    s, residual = sensitivity, sensitivity[:, wrong] @ errors
    own = np.maximum(np.diag(s), 1e-6)
    if len(wrong) == 1:
        explained = residual**2 / own
        explained[wrong] = 0
    else:
        one, other = residual[:, None], residual[None, :]
        determinant = np.outer(own, own) - s**2
        pairs = (one**2 * own + other**2 * own[:, None] - 2 * one * other * s) / np.maximum(determinant, 1e-12)
        explained = np.where(determinant > 1e-4 * np.outer(own, own), pairs, one**2 / own[:, None])
        explained[wrong, wrong[::-1]] = 0
    return errors @ residual[wrong] - explained.max() > _TELLING


def ieee13(trial: str, runs: int) -> dict[str, float]:
    network, grid, starter = bench("ieee13")
    plain, rng = _thesis_points(network, starter), np.random.default_rng(1)
    nominal = grid.measure(plain).values
    sensitivity = (
        _residual_sensitivity(network, _with_thesis_sigmas(plain, nominal), nominal) if TRIALS[trial] else None
    )
    worst, count = [], Counter()
    on_feeder = [not name.startswith("sourcebus.") for name in network.node_names]  # the model adds a 115 kV bus
    for _ in range(runs):
        grid.scale_loads(rng.uniform(0.85, 1.15, grid.movable))
        grid.solve()
        values = grid.measure(plain).values
        points = _with_thesis_sigmas(plain, values)
        sigma, wrong, phase = np.array([point.sigma or 0 for point in points]), [], rng.choice(list("abc"))
        for kinds in TRIALS[trial] or ():
            pool = [k for k, p in enumerate(points) if p.kind in kinds and p.phase == phase and k not in wrong]
            wrong.append(int(rng.choice(pool)))
        errors = _SIGMAS * rng.choice([-1.0, 1.0], len(wrong))
        values += sigma * rng.normal(size=sigma.size) * (TRIALS[trial] is not None)
        values[wrong] += sigma[wrong] * errors
        result = rtse.Estimator(network, points).estimate(values)
        truth = np.abs([grid.voltages()[name] for name in network.node_names])
        percent = 100 * np.abs(result.vm_pu / truth - 1)
        worst.append((percent[on_feeder].max(), percent.max()))
        if wrong and _identifiable(sensitivity, wrong, errors):
            count["identifiable"] += 1
            count["named"] += {points[k].id for k in wrong} <= {bad.id for bad in result.bad_data}
    feeder, anywhere = np.array(worst).T
    return {
        "mean_percent": feeder.mean(),
        "worst_percent": feeder.max(),
        "under": np.mean(feeder < 0.5),
        "with_source": np.mean(anywhere < 0.5),
        **count,
    }


def _pegase() -> tuple:
    network, grid, _ = bench("case1354pegase")
    points = meters(network)
    return network, grid, points, grid.measure(points)


def twenty_errors(runs: int) -> dict[str, float]:
    """Each run meets its errors in a warm estimator that has not seen them."""
    network, _, points, exact = _pegase()
    estimator, rng, scalar = rtse.Estimator(network, points), np.random.default_rng(2), np.zeros(len(points), bool)
    named, blamed, seconds = [], [], []
    for _ in range(runs):
        estimator.estimate(exact.noisy(scalar, rng))
        values, wrong = exact.noisy(scalar, rng), rng.choice(len(points), 20, replace=False)
        values[wrong] += _SIGMAS * exact.sigma[wrong] * rng.choice([-1, 1], 20)
        started = time.perf_counter()
        found = {bad.id for bad in estimator.estimate(values).bad_data}
        seconds.append(time.perf_counter() - started)
        named.append(len(found & {points[k].id for k in wrong}))
        blamed.append(len(found) - named[-1])
    met = np.mean((np.array(named) >= 19) & (np.array(blamed) <= 2))
    figures = {"named": np.mean(named), "fewest_named": min(named), "blamed": np.mean(blamed)}
    return {**figures, "most_blamed": max(blamed), "met": met, "seconds": np.mean(seconds), "slowest": max(seconds)}


def one_in_twenty_wrong(runs: int) -> dict[str, float]:
    """RMS errors of the complex voltages, in pu. The wrong readings are 20 to 100 sigmas off."""
    network, grid, points, exact = _pegase()
    rng, errors = np.random.default_rng(3), {"clean": [], "wls": [], "lav": [], "raw_lav": [], "default": []}
    for _ in range(runs):
        clean, count = exact.noisy(np.zeros(len(points), bool), rng), len(points) // 20
        values, wrong = clean.copy(), rng.choice(len(points), count, replace=False)
        values[wrong] += rng.uniform(20, 100, count) * exact.sigma[wrong] * rng.choice([-1, 1], count)
        for name, given, options in (
            ("clean", clean, {}),
            ("wls", values, {"keep_bad_data": True}),
            ("raw_lav", values, {"keep_bad_data": True, "method": "lav"}),
            ("lav", values, {"method": "lav"}),
            ("default", values, {}),
        ):
            voltage = rtse.Estimator(network, points, **options).estimate(given).voltage
            errors[name].append(np.mean(errors_pu(network, voltage, grid) ** 2))
    return {name: float(np.sqrt(np.mean(squares))) for name, squares in errors.items()}


def false_alarms(name: str, windows: int, idle_ammeters: bool = True) -> dict[str, float]:
    """Clean readings through the daemon's pipeline at its defaults. The loads move every 20 windows."""
    network, grid, points = bench(name)
    exact = grid.measure(points)
    idle = [
        point.kind[0] == "i" and abs(z) < 5 * s for point, z, s in zip(points, exact.values, exact.sigma, strict=True)
    ]
    points = [point for point, is_idle in zip(points, idle, strict=True) if idle_ammeters or not is_idle]
    site = Site(SiteSettings(name, name, name), Path(name), network, tuple(points))
    steady_state, unscreened = SteadyStateStage(site), rtse.Estimator(network, points, keep_bad_data=True)
    rng, is_phasor = np.random.default_rng(4), np.array([point.kind in PHASORS for point in points])
    count = Counter(failed=0, rejecting=0, alarms=0)
    for k in range(windows):
        if k % 20 == 0:
            grid.scale_loads(1 + 0.02 * rng.normal(size=grid.movable))
            grid.solve()
            exact = grid.measure(points)
        values = exact.noisy(is_phasor, rng)
        outcome = steady_state.process(Window.of_snapshot(float(k), values))
        count["failed"] += unscreened.estimate(values).chi2.failed
        count["rejecting"] += bool(outcome.result.bad_data)
        count["alarms"] += sum(
            not change["type"].startswith(("voltage", "overload")) for change in outcome.alarm_changes
        )
    return {**count, "level": 1 - Options().confidence}
