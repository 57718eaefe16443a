"""The ways in which a fault can join up to three phases and the earth."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from rtse.arrays import Floats


class FaultType(NamedTuple):
    """A fault of resistance R draws the phase currents loops' @ I, where loops @ V = R paths @ I."""

    type: str
    ports: tuple[int, ...]  # which of a line's phases
    share: float  # of the faults on a three-phase line
    earthed: bool
    loops: Floats
    paths: Floats


def _fault_types() -> list[FaultType]:
    unit = np.eye(3)
    shapes = [FaultType("LG", (k,), 0.7 / 3, True, unit[[k]], np.eye(1)) for k in range(3)]
    for one, other in combinations(range(3), 2):
        shapes += [
            FaultType("LL", (one, other), 0.1 / 3, False, unit[[one]] - unit[[other]], np.eye(1)),
            FaultType("LLG", (one, other), 0.1 / 3, True, unit[[one, other]], np.eye(2)),  # R in each phase
            FaultType("LLG", (one, other), 0.05 / 3, True, unit[[one, other]], np.ones((2, 2))),  # R in the earth path
        ]
    across = unit[:2] - unit[1:]
    return [
        *shapes,
        FaultType("LLL", (0, 1, 2), 0.025, True, unit, unit),
        FaultType("LLL", (0, 1, 2), 0.025, False, across, across @ across.T),
    ]


FAULT_TYPES = _fault_types()
SIZES = np.array([len(shape.loops) for shape in FAULT_TYPES], np.int64)
LOOPS = np.array([np.pad(shape.loops, ((0, 3 - len(shape.loops)), (0, 0))) for shape in FAULT_TYPES])
PATHS = np.array([np.pad(shape.paths, (0, 3 - len(shape.paths))) for shape in FAULT_TYPES])
