"""True readings from solvers that share no equations with the estimator: OpenDSS and PYPOWER."""

from pathlib import Path

from rtse.network.readers import network_format
from rtse_sim.truth.grid import Grid


def open_grid(path: Path) -> Grid:
    if network_format(path) == "opendss":
        from rtse_sim.truth.opendss import OpenDssGrid

        return OpenDssGrid(path)
    if network_format(path) == "matpower":
        from rtse_sim.truth.matpower import MatpowerGrid

        return MatpowerGrid(path)
    from rtse_sim.truth.elements import ElementGrid

    return ElementGrid(path)
