"""Mean-variance mapping optimisation, over sets of so many indices."""

from collections.abc import Callable

import numpy as np

from rtse.arrays import Floats

_ARCHIVE = 4  # the best plans, whose mean and variance shape the next
_SHAPING = 1.0, 10.0  # at the start, and at the end


def _mapped(draw: Floats, mean: Floats, shape: Floats) -> Floats:
    """From 0 to 1, and flat around the mean: the more so, the less the archive varies."""

    def bent(x: Floats | float) -> Floats:
        return mean * (1 - np.exp(-x * shape)) + (1 - mean) * np.exp(-(1 - x) * shape)  # type: ignore[no-any-return]

    return bent(draw) + (1 - bent(1.0) + bent(0.0)) * draw - bent(0.0)


def mvmo(
    objective: Callable[[list[int], float], float], choices: int, size: int, evaluations: int, rng: np.random.Generator
) -> list[int]:
    """The best set found. `objective` is also told the share of the evaluations that has been spent."""
    archive: dict[tuple[int, ...], tuple[float, Floats]] = {}
    x = rng.random(size)
    for spent in range(evaluations):
        chosen = tuple(np.unique(np.minimum(x * choices, choices - 1).astype(int)).tolist())
        archive[chosen] = archive.get(chosen) or (objective(list(chosen), spent / evaluations), np.sort(x))
        archive = dict(sorted(archive.items(), key=lambda item: item[1][0])[:_ARCHIVE])
        best = np.array([place for _, place in archive.values()])
        variance = np.maximum(best.var(axis=0), 1e-3) if len(best) > 1 else np.full(size, 0.99)
        shape = -np.log(variance) * np.interp((spent / evaluations) ** 2, (0, 1), _SHAPING)
        x, mutated = best[0].copy(), rng.choice(size, rng.integers(1, (size + 1) // 2 + 1), replace=False)
        x[mutated] = np.clip(_mapped(rng.random(size), best.mean(axis=0), shape), 0, 1)[mutated]
    return list(next(iter(archive)))
