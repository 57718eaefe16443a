"""The cheapest sites that cover every row of a matrix, as a binary program."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from rtse.arrays import Bools, Floats, Sparse


class Cover(NamedTuple):
    chosen: Bools | None  # None if there is none, or if none was found in time
    bound: float  # no cover costs less; infinite if there is none


def cheapest(
    reach: Sparse,
    needed: Floats,
    costs: Floats,
    time_limit_s: float,
    seed: int,
    helps: tuple[Sparse, Sparse, bool] | None = None,
) -> Cover:
    """reach @ x + helps[0] @ y >= needed, where helps[1] @ y <= 1; and y is binary if helps[2].

    A site of infinite cost is never chosen.
    """
    allowed, wanting = np.flatnonzero(np.isfinite(costs)), needed > 0
    chosen = np.zeros(costs.size, bool)
    if not wanting.any():
        return Cover(chosen, 0.0)
    x = cp.Variable(allowed.size + 1, boolean=True)  # the last stands for nothing, since cvxpy takes no empty one
    covered, rules = reach[wanting][:, np.append(allowed, 0)] @ cp.multiply(np.arange(x.size) < allowed.size, x), []
    if helps and helps[0].shape[1]:
        y = cp.Variable(helps[0].shape[1], boolean=helps[2])
        covered, rules = covered + helps[0][wanting] @ y, [helps[1] @ y <= 1, y >= 0]
    # A site that costs nothing is still not taken without need.
    price = np.maximum(costs[allowed], 1e-6 * costs[allowed].max(initial=0) or 1)
    problem = cp.Problem(cp.Minimize(np.append(price, 1) @ x), [covered >= needed[wanting], *rules])
    with warnings.catch_warnings(action="ignore"):  # of the time limit, which the plan reports
        try:
            problem.solve(cp.HIGHS, time_limit=max(time_limit_s, 1e-3), random_seed=seed % 2**31, mip_rel_gap=1e-6)
        except cp.SolverError:
            return Cover(None, 0.0)
    if problem.status in (cp.INFEASIBLE, cp.settings.INFEASIBLE_OR_UNBOUNDED):
        return Cover(None, np.inf)
    found = problem.solver_stats.extra_stats
    bound = max(float(found.mip_dual_bound), 0.0)
    if not np.isfinite(found.objective_function_value) or found.primal_solution_status != 2:  # 2 is feasible
        return Cover(None, bound)
    chosen[allowed] = x.value[:-1] > 0.5
    return Cover(chosen, float(costs[chosen].sum()) if problem.status == cp.OPTIMAL else bound)


def gap(cost: float, bound: float) -> float:
    """The share of this cost that a better plan might still save."""
    return max(1 - bound / cost, 0.0) if cost else 0.0
