"""The study's networks, as the estimator is given them, and the loads that the field puts on them."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np

import rtse
from rtse.arrays import Floats
from rtse_sim.truth import open_grid
from rtse_sim.truth.grid import Grid
from rtse_sim.truth.opendss import OpenDssGrid
from tests.networks import network_of, path_of

GRIDS = ("case118", "case1354pegase")
FEEDERS = ("ieee123", "epri-j1", "european-lv")
CONDITIONS = {"peak": (1.0, 0.1), "night": (0.25, 0.0), "pv": (0.25, 0.95)}  # a feeder's levels of load and of sun
HOUSE_KW = 15.0  # a smaller load is one house
_SUBSTATION_KW = 1000.0  # a larger one stands for whole feeders
_GRID_LEVELS = {"peak": 1.0, "night": 0.6}  # below that, case1354pegase rises beyond 1.14 pu
_EXPONENTIAL_LOAD = 4  # OpenDSS's number for the model
_WITHOUT_PV = ("ieee123", "european-lv")
_PV_EVERY, _PV_OVER_LOAD = 3, 2.0  # one customer in three has an array of twice its load


@cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory()


@cache
def model_path(name: str, condition: str) -> Path:
    """A feeder that has no PV is given some for the condition "pv", in a file that lasts as long as the process."""
    if condition != "pv" or name not in _WITHOUT_PV:
        return path_of(name)
    circuit, lines = open_grid(path_of(name)).circuit, [f'redirect "{path_of(name)}"']
    for k, load in enumerate(circuit.Loads):
        if k % _PV_EVERY == 0 and not load.IsDelta:
            place = f"phases={load.Phases} bus1={circuit.ActiveCktElement.BusNames[0]} kv={load.kV}"
            size = f"pmpp={_PV_OVER_LOAD * load.kW} kva={1.1 * _PV_OVER_LOAD * load.kW}"
            lines.append(f"new pvsystem.{load.Name} {place} {size} irradiance=1 pf=1 %cutin=0.1 %cutout=0.1")
    path = Path(_folder().name, f"{name}-pv.dss")
    path.write_text("\n".join([*lines, ""]))
    return path


@cache
def model_of(name: str, condition: str) -> rtse.Network:
    path = model_path(name, condition)
    return network_of(name) if path == path_of(name) else rtse.load_network(path)


def open_field(name: str, condition: str) -> Grid:
    grid = open_grid(model_path(name, condition))
    # An exponential load's power jumps at its voltage limits, and a load flow can cycle for ever across the jump.
    for load in grid.circuit.Loads if isinstance(grid, OpenDssGrid) else ():
        if load.Model == _EXPONENTIAL_LOAD:
            load.Vminpu, load.Vmaxpu = 0.7, 1.3
    return grid


def _scatter(sigma: Floats, rng: np.random.Generator) -> Floats:
    """Log-normal factors with a mean near 1. The tail is cut, as a service's fuse would cut it."""
    return np.exp(sigma * rng.normal(size=sigma.size).clip(-2.5, 2.5) - sigma**2 / 2)


def set_condition(grid: Grid, condition: str, rng: np.random.Generator) -> None:
    """Scatter the loads about the condition's level, and solve."""
    if isinstance(grid, OpenDssGrid):
        level, sun = CONDITIONS[condition]
        load_kw = grid.load_kw
        # The European feeder's houses scatter by 0.7 and more, and real service transformers by about 0.4.
        sigma = np.select([load_kw < HOUSE_KW, load_kw < _SUBSTATION_KW], [0.7, 0.4], 0.1)
        der = sun * rng.uniform(0.95, 1.05, grid.movable - load_kw.size)
        kw_factors = level * _scatter(sigma, rng)
        grid.scale_loads(np.r_[kw_factors, der], np.r_[kw_factors * _scatter(sigma / 3, rng), der])
    else:
        grid.scale_loads(_GRID_LEVELS[condition] * _scatter(np.full(grid.movable, 0.05), rng))
    grid.solve()
