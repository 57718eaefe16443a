"""Wrong statuses and hidden taps on IEEE 123, with the starter points."""

from collections import Counter

import numpy as np

import rtse
from rtse_sim.truth.grid import Grid
from tests.networks import bench, noisy

_TELLING = 30  # the chi-square that noise-free readings must give, for a wrong status to count as showing


def _vary_loads(grid: Grid, rng: np.random.Generator) -> None:
    grid.scale_loads(rng.uniform(0.85, 1.15, grid.movable))
    grid.solve()


def wrong_status(rounds: int) -> dict[str, int]:
    """Each switch in turn: it moves and its status does not, and its status moves and it does not."""
    rng, count = np.random.default_rng(6), Counter(cases=0, showing=0, named=0, blamed_others=0)
    network, _, points = bench("ieee123-switches")
    switches = [k for k, point in enumerate(points) if point.kind == "status" and point.at.startswith("line.")]
    for k, moves in [(k, moves) for k in switches for moves in (False, True)]:
        grid = bench("ieee123-switches")[1]
        standing = grid.position(points[k])
        if moves:
            grid.switch(points[k].at, not standing)
        for _ in range(rounds):
            _vary_loads(grid, rng)
            exact, values = grid.measure(points).values, noisy(grid, points, rng)
            exact[k] = values[k] = standing if moves else 1 - standing
            trusting = rtse.Estimator(network, points, keep_bad_data=True, pseudo=False, trust_model=True).estimate(
                exact
            )
            shows = not trusting.chi2.value < _TELLING or bool(trusting.bad_data or trusting.model_errors)
            found = {bad.id: bad.reason for bad in rtse.Estimator(network, points).estimate(values).bad_data}
            named = shows and found.get(points[k].id) == "wrong_status"
            count.update(cases=1, showing=shows, named=named, blamed_others=bool(found.keys() - {points[k].id}))
    return dict(count)


def hidden_tap(rounds: int, how: str) -> dict[str, float]:
    """Each regulator in turn is moved 2 to 8 steps by hand. Its point is `silent`, `absent` from the table, or `stuck`.

    With `regulating`, the regulator follows its own control instead, and its reading has stuck that far from it.
    """
    rng, misses = np.random.default_rng(7), []
    network, _, starter = bench("ieee123-switches")
    for tap in [point for point in starter if point.kind == "tap"]:
        grid = bench("ieee123-switches")[1]
        standing, points = grid.position(tap), [p for p in starter if p is not tap or how != "absent"]
        for _ in range(rounds):
            position = float(np.clip(standing + rng.integers(2, 9) * rng.choice([-1, 1]), -16, 16))
            if how != "regulating":
                grid.set_tap(tap.at, position)
            _vary_loads(grid, rng)
            values, reading = noisy(grid, points, rng), np.nan if how == "silent" else standing
            if how == "regulating":
                position, reading = grid.position(tap), np.clip(grid.position(tap) + position - standing, -16, 16)
            if how != "absent":
                values[points.index(tap)] = reading
            result = rtse.Estimator(network, points).estimate(values)
            reading = standing if np.isnan(reading) else reading
            found = next((setting.value for setting in result.inferred if setting.element == tap.at), reading)
            misses.append(abs(found - position))
    within_one = np.mean(np.rint(misses) <= 1)
    return {"cases": len(misses), "within_one": within_one, "mean_steps": np.mean(misses), "worst_steps": max(misses)}
