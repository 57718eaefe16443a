"""Ways to a fixed point that plain repetition reaches slowly, or circles."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rtse.arrays import Complexes, Floats

_MEMORY = 6  # iterates: older ones add little, and worsen the conditioning


def anderson(
    following: Callable[[Complexes], Complexes],
    x: Complexes,
    watched: slice,
    tolerance: float,
    most_steps: int,
    is_round_off: Callable[[Complexes, Complexes], bool] | None = None,
) -> tuple[Complexes, Floats | None, int]:
    """For a smooth map. Returns its last value; unless that has settled, how far it moved; and the number of steps.

    Where the moves stop shrinking, `is_round_off` is asked whether an argument and its value differ only by that.
    """
    values: list[Complexes] = []
    moves: list[Floats] = []
    gram, least = np.zeros((0, 0)), np.inf
    for steps in range(1, most_steps + 1):
        value = following(x)
        move = value[watched] - x[watched]
        moved = np.abs(move)
        if not np.isfinite(largest := moved.max(initial=0)):
            return value, moved, steps
        if largest <= tolerance or (largest > least / 2 and is_round_off and is_round_off(x, value)):
            return value, None, steps
        kept = 0 if largest > 2 * least else min(len(values), _MEMORY - 1)  # a kink has made the history useless
        first, least = len(values) - kept, min(least, largest) if kept else largest
        values, moves = [*values[first:], value], [*moves[first:], move.view(np.float64)]
        earlier, gram = gram[first:, first:], np.empty((kept + 1, kept + 1))
        gram[:-1, :-1] = earlier
        gram[-1] = gram[:, -1] = [other @ moves[-1] for other in moves]
        shares = np.linalg.solve(gram + np.diag(1e-10 * gram.diagonal()), np.ones(kept + 1))
        x = np.array(values).T @ (shares / shares.sum())
    return value, moved, most_steps


class Damper:
    """For a map with corners and a high gain. Each entry's stride halves when it turns back, and grows while not."""

    def __init__(self, size: int) -> None:
        self._stride, self._last = np.full(size, 0.5), np.zeros(size)

    def step(self, wanted: Floats) -> Floats:
        """The part to take of the move that the map asks for."""
        turned = wanted * self._last < 0
        self._stride = np.where(turned, self._stride / 2, np.minimum(1.2 * self._stride, 1))
        self._last = np.where(turned, 0, wanted)
        return self._stride * wanted  # type: ignore[no-any-return]


def by_changes(solve: Callable[[Complexes], Complexes]) -> Callable[[Complexes], Complexes]:
    """A linear solve whose round-off dies away as its right-hand side settles, however ill its condition."""
    last: list[Any] = [0.0, 0.0]

    def solved(rhs: Complexes) -> Complexes:
        last[:] = rhs.copy(), last[1] + solve(rhs - last[0])
        return last[1]  # type: ignore[no-any-return]

    return solved
