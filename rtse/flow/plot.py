"""A load flow's picture: the network coloured by voltage, and its voltage profile."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from rtse.arrays import Floats
from rtse.flow.result import FlowResult, flow_topology
from rtse.network.drawing import draw_branches
from rtse.network.earthing import service_voltages
from rtse.network.geometry import distances
from rtse.network.topology import Topology
from rtse.network.zones import bus_edges
from rtse.plotting import colour, figure, labelled, save

_MOST_NAMED = 60  # buses: more labels would overlap


def plot_flow(result: FlowResult, path: Path) -> None:
    topology = flow_topology(result)
    network = topology.network
    one, other, nominal_pu = service_voltages(network)
    voltage, vm_pu = np.append(result.voltage, 0), np.full((len(network.bus_names), 4), np.nan)
    phase = (
        np.minimum(
            np.where(
                nominal_pu > 1,
                (network.node_number[one] + network.node_number[other]) % 3 + 1,
                network.node_number[one],
            ),
            4,
        )
        - 1
    )
    vm_pu[network.node_bus[one], phase] = np.where(
        topology.live[one], np.abs(voltage[one] - voltage[other]) / nominal_pu, np.nan
    )
    picture = figure(14, 6)
    left, right = picture.subplots(1, 2)
    _draw_network(left, topology, vm_pu, [unit["element"] for unit in result.der])
    _draw_profile(right, topology, vm_pu)
    save(picture, path)


def _draw_network(axes: Any, topology: Topology, vm_pu: Floats, der: list[str]) -> None:
    """Each bus shows its voltage that is furthest from nominal."""
    network, xy = topology.network, draw_branches(axes, topology)
    worst = np.take_along_axis(vm_pu, np.nan_to_num(np.abs(vm_pu - 1), nan=-1).argmax(axis=1)[:, None], 1)[:, 0]
    reach, size = max(np.fmax.reduce(np.abs(worst - 1), initial=0), 0.05), np.clip(3000 / len(xy), 4, 45)
    dots = axes.scatter(*xy.T, size, worst, cmap="coolwarm", vmin=1 - reach, vmax=1 + reach, zorder=3, lw=0.2, ec="k")
    axes.figure.colorbar(dots, label="Voltage, pu", shrink=0.7)
    if der:
        buses = network.node_bus[[network.elements[network.element_index[name]].nodes.max() for name in der]]
        axes.plot(*xy[buses].T, "^", mfc="none", color="black", ms=11, label="DER")
    for name, place in zip(network.bus_names, xy, strict=True) if len(xy) <= _MOST_NAMED else ():
        axes.annotate(name, place, (4, 4), textcoords="offset points", fontsize=7, parse_math=False)


def _draw_profile(axes: Any, topology: Topology, vm_pu: Floats) -> None:
    (distance, unit), network = distances(topology), topology.network
    labelled(axes, "Voltage profile", f"Distance from the source, {unit}", "Voltage, pu")
    element, *ends = bus_edges(network)
    buses = np.column_stack(ends)[~np.isin(element, network.conductors.element[~topology.closed])]
    for phase, values in zip("abcn", vm_pu.T, strict=True):
        if not np.isnan(values).all():
            axes.add_collection(
                LineCollection(np.stack([distance[buses], values[buses]], 2), colors=colour(phase), linewidths=0.8)
            )  # type: ignore[arg-type]
            axes.plot(
                distance, values, ".", ms=3, color=colour(phase), label="bus" if network.balanced else f"phase {phase}"
            )
