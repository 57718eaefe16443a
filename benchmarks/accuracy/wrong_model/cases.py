"""One trial's readings and truth, from a field that differs from the model."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import rtse
from benchmarks.accuracy.wrong_model import meterings
from benchmarks.accuracy.wrong_model.models import CONDITIONS, GRIDS, model_of, open_field, set_condition
from rtse.arrays import Complexes, Floats
from rtse.telemetry.points import PHASORS
from rtse_sim.mismatch import Change, Mismatch, apply_mismatch

_MISMATCHES: dict[str, dict[str, Any]] = {
    "lines": {"line_error": (0.05, 0.1)},
    "line_types": {"line_type_error": (0.05, 0.1)},
    "long_lines": {"line_length_error": 0.15},
    "taps": {"tap_share": 0.05},
    "magnetizing": {"magnetizing_percent": 1.0},
    "unbalance": {"supply_unbalance": 0.02},
    "angles": {"angle_sigma_deg": 0.2},
    "hidden_loads": {"hidden_loads": 4},
    "noise": {"noise_factor": 2.0},
}
ERRORS = ("none", *_MISMATCHES, "controls_unread", "all")
_NOT_APPLICABLE = {
    **dict.fromkeys(GRIDS, ("unbalance", "controls_unread")),
    "ieee123": ("taps",),  # its one fixed transformer feeds only an unearthed bus, which is not scored
    "european-lv": ("controls_unread",),
}
_GRID_HIDDEN_LOAD_SIZE = 0.25  # a grid's median load is a town, which no model leaves out


class Run(NamedTuple):
    """Runs that differ only in their error have the same loads and the same customers metered."""

    network: str
    error: str
    metering: str
    condition: str
    seed: int


@dataclass(frozen=True, eq=False)
class Case:
    run: Run
    points: list[rtse.Point]
    values: Complexes
    sigma: Floats  # that each meter claims, in its own unit
    truth: Complexes  # in pu, in the order of the model's nodes
    changes: tuple[Change, ...]

    @property
    def model(self) -> rtse.Network:
        """Loaded once a process, so that a pickled case holds no network."""
        return model_of(self.run.network, self.run.condition)


def errors_of(network: str) -> list[str]:
    return [error for error in ERRORS if error not in _NOT_APPLICABLE.get(network, ())]


def mismatch_of(network: str, error: str) -> Mismatch:
    chosen = [name for name in errors_of(network) if name in _MISMATCHES and error in (name, "all")]
    settings = {key: value for name in chosen for key, value in _MISMATCHES[name].items()}
    return Mismatch(**settings, hidden_load_size=_GRID_HIDDEN_LOAD_SIZE if network in GRIDS else 1.0)


def sample_runs(
    network: str, count: int, errors: Sequence[str] = ERRORS, metered: Sequence[str] = (), seed: int = 0
) -> list[Run]:
    """The combinations that apply, in a random order; none comes again before all have come."""
    if network in GRIDS:
        metered, conditions = (meterings.GRID_METERING,), ("peak", "night")
    else:
        metered, conditions = metered or meterings.FEEDER_METERINGS, tuple(CONDITIONS)
    every = itertools.product([error for error in errors_of(network) if error in errors], metered, conditions)
    combinations = [found for found in every if found[:2] != ("angles", "head")]  # a head meter reads no angle
    order = np.random.default_rng(seed).permutation(len(combinations))
    return [
        Run(network, *combinations[order[k % order.size]], 100_000 * seed + k) for k in range(count * bool(order.size))
    ]


def analogue_points(run: Run) -> list[rtse.Point]:
    model = model_of(run.network, run.condition)
    if run.network in GRIDS:
        return meterings.grid_meters(model)
    points = meterings.head_meter(run.network)
    if run.metering == "head":
        return points
    if run.metering == "reclosers":
        points += meterings.reclosers(run.network)
    else:
        points += meterings.smart_meters(model, *meterings.SMART[run.metering], np.random.default_rng([run.seed, 1]))
    return points + (meterings.feeder_pmus(run.network) if run.error in ("angles", "all") else [])


def make_case(run: Run, mismatch: Mismatch | None = None, more_points: Sequence[rtse.Point] = ()) -> Case:
    """`mismatch` takes the place of the one that the run's error names."""
    model, grid = model_of(run.network, run.condition), open_field(run.network, run.condition)
    points = [*analogue_points(run), *more_points]
    if run.error not in ("controls_unread", "all"):
        points += meterings.control_points(model, grid)
    changes = apply_mismatch(grid, mismatch or mismatch_of(run.network, run.error), run.seed, points)
    set_condition(grid, run.condition, np.random.default_rng([run.seed, 2]))
    points = meterings.with_sigmas(points, grid)
    exact, truth = grid.measure(points), grid.voltages()
    grid.close()
    values = exact.noisy(np.array([point.kind in PHASORS for point in points]), np.random.default_rng([run.seed, 3]))
    return Case(run, points, values, exact.sigma, np.array([truth.get(name, 0j) for name in model.node_names]), changes)
