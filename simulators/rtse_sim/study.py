"""A Monte Carlo study of a site: how far its estimates are from an independent load flow, and whether they admit it."""

from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from rtse.arrays import Floats, jsonable
from rtse.estimation.estimator import Estimator
from rtse.service.cluster import mapped
from rtse.site import load_uncorrected_site
from rtse.telemetry.points import PHASORS
from rtse_sim.truth import open_grid

_RUNS_A_JOB = 50


def _job(site_file: Path, load_sigma: float, seed: int, runs: range) -> tuple[list[str], Floats]:
    """By node: the runs that estimated it, their squared errors, and those within the 95% interval."""
    site = load_uncorrected_site(site_file)
    grid, names = open_grid(site.network_file), site.network.node_names
    estimator = Estimator(site.network, site.points, **msgspec.structs.asdict(site.settings.estimator))
    is_phasor, totals = np.array([point.kind in PHASORS for point in site.points]), np.zeros((3, len(names)))
    rng = np.random.default_rng([seed, runs.start])
    for _ in runs:
        grid.scale_loads(np.exp(load_sigma * rng.normal(size=grid.movable)))
        grid.solve()
        result, truth = estimator.estimate(grid.measure(site.points).noisy(is_phasor, rng)), grid.voltages()
        error_pu = np.abs(result.vm_pu - np.abs([truth.get(name, 0) for name in names]))
        totals += [~np.isnan(error_pu), np.nan_to_num(error_pu) ** 2, error_pu <= 1.96 * result.vm_sigma_pu + 1e-9]
    return names, totals


def study(site_file: Path, runs: int, load_sigma: float, seed: int, dask: str | None) -> dict[str, Any]:
    """The same for a seed, however many workers share it."""
    jobs = [range(first, min(first + _RUNS_A_JOB, runs)) for first in range(0, runs, _RUNS_A_JOB)]
    names, totals = list[str](), np.zeros((3, 1))
    for names, part in mapped(partial(_job, site_file.resolve(), load_sigma, seed), jobs, dask):  # noqa: B007
        totals = totals + part
    count = np.where(totals[0] > 0, totals[0], np.nan)
    figures = {"estimated": totals[0] / runs, "rms_error_pu": np.sqrt(totals[1] / count), "covered": totals[2] / count}
    return {"schema": 1, "runs": runs, "nodes": {"name": names, **jsonable(figures)}}
