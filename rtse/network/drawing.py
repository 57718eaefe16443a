"""A network's branches, drawn."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from rtse.arrays import Floats
from rtse.network.geometry import bus_positions
from rtse.network.topology import Topology
from rtse.network.zones import bus_edges


def draw_branches(axes: Any, topology: Topology) -> Floats:
    """And the sources. Returns each bus's place."""
    network = topology.network
    xy, (element, one, other) = bus_positions(network), bus_edges(network)
    opened = np.isin(element, network.conductors.element[~topology.closed])
    styles: list[dict[str, Any]] = [{"colors": "#555555"}, {"colors": "red", "linestyles": ":", "label": "open"}]
    for shown, style in zip((~opened, opened), styles, strict=True):
        if shown.any():
            axes.add_collection(
                LineCollection(np.stack([xy[one[shown]], xy[other[shown]]], 1), linewidths=0.8, **style)
            )
    axes.plot(*xy[network.node_bus[topology.references]].T, "s", mfc="none", color="black", ms=11, label="source")
    axes.set_title(network.name, parse_math=False)
    axes.set_axis_off()
    return xy
