"""A plan on its network."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rtse.estimation.measurements.meters import Meters
from rtse.network.drawing import draw_branches
from rtse.network.model import Network
from rtse.network.topology import Topology
from rtse.placement.plans import Plan
from rtse.plotting import colour, figure, save
from rtse.telemetry.points import Point

_MOST_NAMED = 40  # sites: more labels would overlap


def plot_plan(network: Network, plan: Plan, existing: Sequence[Point], path: Path) -> None:
    axes = figure(10, 7).subplots()
    xy = draw_branches(axes, Topology(network))
    if (standing := np.unique(network.node_bus[Meters(network, existing, np.inf).node])).size:
        axes.plot(*xy[standing].T, "o", color=colour("a"), ms=5, label="existing meter")
    axes.plot(
        *xy[plan.buses].T, "D", color=colour("b"), ms=8 if len(plan.sites) <= _MOST_NAMED else 3, label="new meter"
    )
    for name, place in zip(plan.sites, xy[plan.buses], strict=True) if len(plan.sites) <= _MOST_NAMED else ():
        axes.annotate(name, place, (6, 6), textcoords="offset points", fontsize=9, parse_math=False)
    save(axes.figure, path)
