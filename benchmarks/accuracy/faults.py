"""Blanco's trials: random faults solved by OpenDSS, as a few power-quality meters would report them."""

import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import rtse
from rtse.network.earthing import unearthed_buses
from rtse_sim.truth import open_grid
from rtse_sim.truth.faults import LineFault
from rtse_sim.truth.grid import NoSolutionError
from tests.networks import path_of

SIGMA = 0.02 / 3  # of a reading, and of its angle in radians
_TYPES = {"LG": (0.73, 1), "LLG": (0.17, 2), "LL": (0.06, 2), "LLL": (0.04, 3)}
_LOW_OHMS = ((1, 0.2, 0.65), (5, 1, 0.25), (10, 2, 0.1))  # mean, deviation, weight
_HIGH_OHMS = ((2, 1, 0.1), (25, 5, 0.65), (40, 5, 0.15), (60, 10, 0.1))
_MESHED = "close line.sw7 2\nclose line.sw8 2\nopen line.sw4 2\n" + "".join(
    # Constant power down to half voltage, where the current reaches its limit of twice rated.
    f"new generator.der{bus} bus1={bus} phases=3 kv=4.16 kw=300 kva=300 pf=1 model=7 vminpu=0.5\n"
    for bus in (23, 47, 65, 76, 89, 108)
)


class Row(NamedTuple):
    network: str
    meters: str
    matrix_ohm: float
    ohms: tuple
    published: dict[str, tuple[float, ...]]
    more: str = ""


def _published(voltage: tuple, sags: tuple, swells: tuple = ()) -> dict[str, tuple]:
    return {"voltage": voltage, "sarfi90": sags, "sarfi110": swells}


ROWS = {
    "IEEE 34": Row(
        "ieee34-1",
        "802 808 850 830 832 834 836 890",
        5.5,
        _HIGH_OHMS,
        _published((0.83, 0.60, 0.57), (0.12, 0.10, 0.23), (1.6, 2.1, 1.5)),
    ),
    "IEEE 123": Row(
        "ieee123-switches",
        "150 8 28 40 50 57 56 61 66 79 82 91 300 450",
        1.0,
        _LOW_OHMS,
        _published((0.86, 0.75, 0.77), (1.37, 0.43, 0.35), (5.5, 6.6, 2.8)),
    ),
    "ckt7": Row(
        "ckt7",
        "ckt7 182162 158676 165462 181991 181897 182030 165457 283956 181980 165477",
        1.0,
        _LOW_OHMS,
        _published((1.09, 1.03, 0.99), (1.5, 1.3, 1.2)),
    ),
    "IEEE 123, meshed, with DER": Row(
        "ieee123-switches",
        "150 23 28 40 49 151 56 63 66 86 83 89 300 450",
        1.0,
        _LOW_OHMS,
        _published((0.85, 1.05, 1.63), (1.27, 0.68, 1.97), (0.1, 2.0, 2.9)),
        _MESHED,
    ),
}


class Trial(NamedTuple):
    fault: LineFault
    voltage: np.ndarray  # the truth, by node
    phasors: np.ndarray  # as the meters read them, in a frame of their own
    triggers: bool
    taps: list[float]

    @property
    def vm_pu(self) -> np.ndarray:
        return np.abs(self.voltage)

    def values(self, angles: bool, taps: bool = True) -> np.ndarray:
        return np.append(self.phasors if angles else np.abs(self.phasors), np.where(taps, self.taps, np.nan))


class Feeder:
    def __init__(self, row: Row) -> None:
        self.row = row
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "master.dss")
            path.write_text(f'redirect "{path_of(row.network)}"\n{row.more}')
            self.network, self.grid = network, _ = rtse.load_network(path), open_grid(path)
        self.metered = [node for bus in row.meters.split() for node in network.bus_nodes[bus]]
        # Behind a delta, a voltage to earth means nothing.
        judged = ~unearthed_buses(network)[network.node_bus] & (network.node_vm_pu > 0.5)
        judged[self.metered] = False
        self.by_phase = [np.flatnonzero(judged & (network.node_number == number)) for number in (1, 2, 3)]
        self.taps = [rtse.Point(at, "tap", at) for at in self.grid.regulated]
        primary = network.bus_base_kv[network.node_bus] > 1
        self._lines = [e for e in network.elements if e.length_m and not e.is_switch and e.closed.all()]
        self._lines = [line for line in self._lines if primary[line.nodes].all()]

    def points(self, angles: bool) -> list[rtse.Point]:
        names, kind = [self.network.node_names[node] for node in self.metered], "v_phasor" if angles else "v"
        accuracy = {"sigma": SIGMA, "sigma_angle": np.degrees(SIGMA), "unit": "pu", "source": "pq"}
        return [rtse.Point(name, kind, f"bus.{name[:-2]}", name[-1], **accuracy) for name in names] + self.taps

    def trials(self, seed: int) -> Iterator[Trial]:
        """Anywhere on the primary lines. Each load is 10% off its level, and the regulators have settled on that."""
        rng, network, grid = np.random.default_rng(seed), self.network, self.grid
        length_m, ohms = np.array([line.length_m for line in self._lines]), np.array(self.row.ohms, float)
        while True:
            line = self._lines[rng.choice(length_m.size, p=length_m / length_m.sum())]
            kind = str(rng.choice(list(_TYPES), p=[share for share, _ in _TYPES.values()]))
            if _TYPES[kind][1] > line.nodes.shape[1]:
                continue
            numbers = sorted(rng.choice(network.node_number[line.nodes[0]], _TYPES[kind][1], replace=False).tolist())
            mean, deviation, _ = ohms[rng.choice(len(ohms), p=ohms[:, 2])]
            fault = LineFault(line.name, kind, tuple(numbers), abs(rng.normal(mean, deviation)), rng.random())
            level = rng.choice([0.7, 1.0, 1.25], p=[0.28, 0.6, 0.12])
            grid.scale_loads(level * np.exp(0.1 * rng.normal(size=grid.movable)))
            try:
                grid.solve()
                with grid.faulted(fault):
                    found = grid.voltages()
            except NoSolutionError:
                continue
            voltage = np.array([found[name] for name in network.node_names])
            error = SIGMA * rng.normal(size=(2, len(self.metered)))
            read = voltage[self.metered] * (1 + error[0]) * np.exp(1j * (error[1] + rng.uniform(0, 2 * np.pi)))
            triggers = bool((np.abs(np.abs(read) - 1) > 0.1).any())
            yield Trial(fault, voltage, read, triggers, [grid.position(tap) for tap in self.taps])


@cache
def played(name: str, events: int) -> tuple[Feeder, list[Trial], list[Trial]]:
    """So many faults that trigger a meter, and those among them that did not."""
    feeder, seen, unseen = Feeder(ROWS[name]), [], []
    for trial in feeder.trials(seed=8):
        (seen if trial.triggers else unseen).append(trial)
        if len(seen) == events:
            break
    return feeder, seen, unseen
