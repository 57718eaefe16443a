"""True readings from solvers that share no equations with the estimator: OpenDSS and PYPOWER."""

from pathlib import Path

from rtse.errors import bad_input
from rtse.network.readers import network_format
from rtse_sim.truth.grid import Grid


def open_grid(path: Path) -> Grid:
    if network_format(path) == "opendss":
        from rtse_sim.truth.opendss import OpenDssGrid

        return OpenDssGrid(path)
    if network_format(path) != "matpower":
        raise bad_input("the simulator solves only OpenDSS and MATPOWER models", "Give it one of those", path)
    from rtse_sim.truth.matpower import MatpowerGrid

    return MatpowerGrid(path)
