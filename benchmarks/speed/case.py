"""What every contender is given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import rtse
from benchmarks.speed.peer import Peer
from rtse.arrays import Complexes

LOAD_STEP = 0.01  # the sigma of each load's move from one window to the next
SWITCHES = 8


class Window(NamedTuple):
    values: Complexes
    truth: Complexes  # by node

    def error_pu(self, voltage: Complexes) -> float:
        return float(np.sqrt(np.mean(np.abs(voltage - self.truth) ** 2)))


@dataclass(frozen=True)
class Case:
    """The points are in pu: voltage magnitudes, pairs of P and Q, and last the statuses of `SWITCHES` branches."""

    name: str
    network: rtse.Network
    points: list[rtse.Point]
    windows: list[Window]
    switched: list[Window]  # each with another branch open
    peer: Callable[[], Peer] | None
    reference: Callable[[], Callable[[Complexes], Complexes]] | None = None
