"""Pictures of an event: the voltage profile along the network, or a record's RMS voltages."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from rtse.network.geometry import distances
from rtse.plotting import colour, figure, labelled, save
from rtse.quality.sags.meter_events import Trace
from rtse.quality.sags.meters import Readings, Voltmeters, nominal_levels, phase_name
from rtse.quality.sags.result import SagResult, event_topology
from rtse.quality.sags.standards import SAG_PU, SWELL_PU


def _axes(title: str, across: str) -> Any:
    axes = labelled(figure().subplots(), title, across, "Voltage, pu")
    axes.axhspan(SAG_PU, SWELL_PU, color="#f0f0f0", zorder=0)
    return axes


def plot_profile(result: SagResult, meters: Voltmeters, readings: Readings, path: Path) -> None:
    topology, fault = event_topology(result), result.fault
    network = topology.network
    distance, unit = distances(topology)
    across = f"Distance from the source, {unit}"
    title = f"{result.category or 'no event'}: {fault.type} {fault.phases}"
    if best := next(iter(fault.candidates), None):
        title += f", likeliest at {best.element} ({best.probability:.0%})"
    axes, level = _axes(title[0].upper() + title[1:], across), nominal_levels(network)
    curves, colours = [], []
    for name, line in result.along_lines().items():
        ends = network.elements[network.element_index[name]].nodes.max(axis=1)
        near, far = distance[network.node_bus[ends]]
        for phase, vm_pu in line["vm_pu"].items():
            curves.append(np.column_stack([near + (far - near) * line["position"], vm_pu / level[ends[0]]]))
            colours.append(colour(phase))
        if best and name == best.element:
            axes.axvline(near + (far - near) * best.position, color="black", linestyle=":", label="likeliest fault")
    axes.add_collection(LineCollection(curves, colors=colours, linewidths=1.2))
    phases = np.array([phase_name(network, node) for node in range(level.size)])
    for phase in sorted(set(phases[~network.node_is_neutral].tolist())):
        own = np.flatnonzero((phases == phase) & topology.live & ~network.node_is_neutral)
        x, y, error = distance[network.node_bus[own]], result.vm_pu[own] / level[own], 1.96 * result.vm_sigma_pu[own]
        axes.errorbar(x, y, error, fmt=".", ms=4, elinewidth=0.5, color=colour(phase), label=f"phase {phase}, 95%")
    x, y = distance[meters.bus[readings.meter]], np.abs(readings.value) / meters.nominal_pu[readings.meter]
    bad = np.isin(meters.ids[readings.meter], [meter.id for meter in result.bad_data])
    axes.plot(x[~bad], y[~bad], "o", mfc="none", color="black", label="meter")
    if bad.any():
        axes.plot(x[bad], y[bad], "x", ms=9, color="red", label="left out")
    save(axes.figure, path)


def plot_traces(traces: Sequence[Trace], title: str, path: Path) -> None:
    start_t = min(trace.t[0] for trace in traces)
    axes, devices = _axes(title, "Seconds"), list(dict.fromkeys(trace.device for trace in traces))
    for trace in traces:
        style, label = ("-", "--", ":", "-.")[devices.index(trace.device) % 4], f"{trace.device} {trace.phase}"
        axes.plot(trace.t - start_t, np.abs(trace.value), style, color=colour(trace.phase), label=label)
    save(axes.figure, path)
