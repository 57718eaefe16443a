"""Waveforms and spectra of one bus's voltages and one terminal's currents."""

from pathlib import Path
from typing import Any

import numpy as np

from rtse.errors import bad_input, suggest
from rtse.plotting import colour, figure, labelled, save
from rtse.quality.harmonics.indices import waveforms


def plot_study(report: dict[str, Any], bus: str | None, path: Path) -> None:
    """From a study's JSON form. The bus is that of the highest THD unless it is given; the currents are its largest."""
    voltages, currents, orders = report["voltages"], report["currents"], np.array(report["orders"])
    buses = np.array([name.partition(".")[0] for name in voltages["name"]])
    bus = (bus or buses[np.nan_to_num(np.array(voltages["thd_percent"], float)).argmax()]).lower().removeprefix("bus.")
    if bus not in buses:
        raise bad_input(f"the network has no bus '{bus}'", suggest(bus, buses.tolist(), "Use the model's name"))
    terminals = np.array([f"{name}:{end}" for name, end in zip(currents["element"], currents["terminal"], strict=True)])
    there = np.array([name.partition(".")[0] == bus for name in currents["node"]])
    terminal = terminals[np.where(there, currents["rms_pu"], -1).argmax()]
    picture = figure(13, 7.5)
    shown = (
        (voltages, "name", buses == bus, f"bus {bus}", "V"),
        (currents, "node", terminals == terminal, terminal, "A"),
    )
    for (left, right), (table, key, chosen, title, unit) in zip(picture.subplots(2, 2), shown, strict=True):
        rows = np.flatnonzero(chosen)
        sizes, angles_deg, shares = (
            np.array([table[name][k] for k in rows], float)
            for name in (f"spectrum_{unit.lower()}", "angle_deg", "distortion_percent")
        )
        if np.isnan(sizes).any():
            sizes, unit = shares, "% of the fundamental"
        curves = waveforms(orders, (sizes * np.exp(1j * np.radians(angles_deg))).T).T
        labelled(left, title, "Cycles", unit)
        labelled(right, title, "Order", "% of the fundamental").set_xticks(range(orders.size - 1), orders[1:])
        for k, row in enumerate(rows):
            number = table[key][row].split(".")[1:2] or ["1"]
            phase = {"1": "a", "2": "b", "3": "c"}.get(number[0], "n")
            left.plot(
                np.arange(len(curves[k])) / len(curves[k]), curves[k], color=colour(phase), label=f"phase {phase}"
            )
            right.bar(
                np.arange(orders.size - 1) + 0.8 * ((k + 0.5) / rows.size - 0.5),
                shares[k, 1:],
                0.8 / rows.size,
                color=colour(phase),
            )
    save(picture, path)
