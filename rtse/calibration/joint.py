"""The joint problem: each group's state, and the unknowns that they all share, in one sparse factorisation."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.calibration.linear_group import LinearGroup
from rtse.calibration.unknowns import LOGARITHMIC, SWAP, Unknowns
from rtse.estimation.diagnosis.detection import residual_threshold
from rtse.estimation.diagnosis.explanation import NO_WEIGHT, Explanation
from rtse.estimation.diagnosis.linearised import GROSS, NO_CLASS
from rtse.estimation.diagnosis.variance_components import class_sums
from rtse.estimation.priors.kinds import PRIORS, Kind
from rtse.estimation.priors.uncertainty import CLASS_SIGMA
from rtse.numerics.factor import EXACT, factorize
from rtse.numerics.inverse import row_variances
from rtse.numerics.symbolic import analyse
from rtse.numerics.triangle import Factor, solve_gain

# Each is corrected as a whole only if the data speak against all its classes being exact.
FAMILIES = {
    "lines' impedances": (Kind.ALL_LINES, Kind.LINE_TYPE, Kind.LINE),
    "lines' charging": (Kind.ALL_CHARGING, Kind.CHARGING),
    "transformers' impedances": (Kind.TRANSFORMER,),
    "transformers' no-load currents": (Kind.ALL_MAGNETISING, Kind.MAGNETISING),
}
_CONFIDENCE = 0.99  # that no unknown at all is taken for a gross error by chance
_EXACT = 1e-3  # of an unknown's usual error: narrow enough to move nothing, and wide enough to outlast round-off
_NOT_LINEAR = 0.05  # of a misfit: no linearised unknown explains it more closely. It fades as the rounds mend that
_ONE_GROUP_ODDS = 0.1  # of a meter that is wrong in one group alone, against one that is always wrong
_SWAP_ODDS, _SWAP_MISS = 0.3, 0.1  # a swap is whole or it is none, so its estimate must be this near 1
_UNIT_STEP = 1000.0
_PRIOR_DOF = 0.2  # a class that the data cannot see keeps its default width, as if by so many degrees of freedom
_WIDEST = np.array([max(PRIORS[kind].widest, 1) for kind in Kind])
_SETTLED = 3.0  # a promised gain in twice the log-likelihood
_MOST_ITERATIONS, _MOST_MOVES = 6, 400  # each iteration costs a factorisation, and each move a solve on one

Key = tuple[str, str, int]


class JointProblem:
    """A `LinearProblem`. Its rows are the groups' weighted ones, each unknown's prior, and a probe of each unknown."""

    def __init__(
        self, groups: Sequence[LinearGroup], unknowns: Unknowns, widths: Floats, noise: Floats, is_idle: Bools
    ) -> None:
        """`widths` are by unknown, and `noise` is each meter's true sigma over its stated one.

        An unknown that `is_idle` cannot be a gross error.
        """
        self.groups, self.unknowns, every = groups, unknowns, unknowns.all
        count, sizes = len(every), [group.residual.size for group in groups]
        self.priors, self.probes = (slice(sum(sizes) + k * count, sum(sizes) + (k + 1) * count) for k in (0, 1))
        self._assemble(sizes)

        def rows(name: str, of_priors: object, of_probes: float) -> np.ndarray:
            parts = [getattr(group, name) for group in groups] if name else [np.full(sum(sizes), of_probes)]
            return np.concatenate([*parts, np.broadcast_to(of_priors, count), np.full(count, of_probes)])  # type: ignore[call-overload,no-any-return]

        self.applied, prior = np.array([unknown.applied for unknown in every]), np.array([u.prior for u in every])
        self._target = rows("residual", -self.applied, 0)
        sigma = CLASS_SIGMA[prior] * widths * (prior != Kind.MISSING_LOAD)
        self.meter = rows("meter", -1, -1)
        self._floor = rows("variance", (_EXACT * np.where(sigma > 0, sigma, GROSS[prior])) ** 2, np.inf)
        self._floor *= np.append(noise, 1)[self.meter] ** 2
        self.base, self.kind = rows("base", sigma**2, 0), rows("kind", np.where(sigma > 0, prior, NO_CLASS), NO_CLASS)
        self.parameter_of_row = rows("", np.arange(count), -1)

        kind = np.array([unknown.kind for unknown in every])
        odds = np.select([kind == SWAP, kind == "angle"], [_SWAP_ODDS, 1.0], [PRIORS[k].odds for k in prior] or 0)
        odds = rows("", odds * ~is_idle, 0.0) + _ONE_GROUP_ODDS * np.isin(self.kind, NO_CLASS, invert=True) * (
            self.parameter_of_row < 0
        )
        self.least = np.full(odds.size, residual_threshold(count, _CONFIDENCE) ** 2)
        self.cost = self.least - 2 * np.log(odds, out=np.full(odds.size, -np.inf), where=odds > 0)
        self.gross = rows("", np.where(np.isin(kind, (SWAP, "angle")), np.inf, GROSS[prior]), np.inf)
        self.is_factor, self.is_size = rows("", np.isin(kind, (*LOGARITHMIC, "shunt")), False), rows("", False, False)
        self.is_swap, self.is_gain = (rows("", kind == own, False) for own in (SWAP, "gain"))
        self.other_part, second = (
            np.full(odds.size, -1),
            self.priors.start + np.flatnonzero(np.isin(kind, ("angle", "x"))),
        )
        second = np.array(
            [r for r in second if every[r - self.priors.start].subject == every[r - self.priors.start - 1].subject],
            np.int64,
        )
        self.other_part[second], self.other_part[second - 1] = second - 1, second

    def _assemble(self, sizes: list[int]) -> None:
        groups, every = self.groups, self.unknowns.all
        self._first_state: Ints = np.cumsum([0, *(group.own.shape[1] for group in groups)])
        same = sp.eye_array(len(every), format="csr")
        members, shared = np.reshape([(k, j) for k, u in enumerate(every) for j in u.shares], (-1, 2)).T.astype(
            np.int64
        )
        priors = same - sp.csr_array((np.ones(members.size), (members, shared)), shape=same.shape)
        blocks = [
            [sp.block_diag([g.own for g in groups]), sp.vstack([g.shared for g in groups])],
            [None, priors],
            [None, same],
        ]
        matrix = sp.block_array(blocks, format="csr")
        is_weighted = np.concatenate([np.arange(g.own.shape[0]) < size for g, size in zip(groups, sizes, strict=True)])
        matrix = matrix[np.argsort(~np.append(is_weighted, np.ones(2 * len(every), bool)), kind="stable")]
        matrix.eliminate_zeros()
        self._data, self._jacobian = matrix.data, matrix[: self.probes.stop]
        self._damping = np.concatenate([*(group.damping for group in groups), np.zeros(len(every))])
        # A bus is eliminated in all the groups at once, since they share the unknowns of its branches and meters.
        of_states = np.concatenate([group.column_group for group in groups])
        of_unknowns = np.unique([unknown.subject for unknown in every], return_inverse=True)[1]
        column_group = np.append(of_states, of_states.max() + 1 + of_unknowns)
        self._tree = analyse(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), column_group)

    def floor(self, outliers: Collection[int]) -> Floats:
        """Each row's least variance. A wrong gain is linear however large it is, which other errors are not."""
        every = self.unknowns.all
        wrong = [every[k].meter for row in outliers if (k := self.parameter_of_row[row]) >= 0]
        return self._floor + np.isin(self.meter, [-1, *wrong], invert=True) * (_NOT_LINEAR * self._target) ** 2  # type: ignore[no-any-return]

    def solve(self, variance: Floats) -> tuple[Factor, Floats, Floats]:
        rows = self._tree.indptr.size - 1
        weight, rhs = np.full(rows, EXACT), np.zeros(rows)
        weight[: variance.size], rhs[: variance.size] = 1 / np.sqrt(variance), self._target
        factor, step, _ = factorize(self._tree, self._data, weight, rhs, self._damping)
        return factor, step, row_variances(self._tree, factor, self._data, np.arange(rows) < variance.size)

    def residuals(self, step: Floats) -> Floats:
        return self._target - self._jacobian @ step  # type: ignore[no-any-return]

    def covariances(self, factor: Factor, row: int) -> Floats:
        solve_gain(factor, gain := self._jacobian[[row]].toarray().ravel())
        return self._jacobian @ gain  # type: ignore[no-any-return]

    def step_for(self, factor: Factor, weighted_residuals: Floats) -> Floats:
        solve_gain(factor, step := self._jacobian.T @ weighted_residuals)
        return step  # type: ignore[no-any-return]

    def first_state(self, step: Floats) -> Complexes:
        """A step, as the first group's measurement model would have it."""
        first, own = 2 * self.groups[0].states, self._first_state[1]
        shared = step[self._first_state[-1] :][self.unknowns.of_network]
        return np.concatenate([step[:first].view(complex), step[first:own], shared])


class Solution(Explanation[JointProblem]):
    def _costs(self, error: Floats, rows: slice | list[int] = slice(None)) -> Floats:
        """A swap pays for what it would leave unexplained if whole. A wrong sign or unit is no dearer for its size.

        A prior's error is minus its unknown.
        """
        problem, variance, gain = self.problem, self.left_out()[1], 1 - error
        unit = _UNIT_STEP ** np.rint(np.log(np.maximum(np.abs(gain), 1e-30)) / np.log(_UNIT_STEP))
        is_mistake = problem.is_gain & (np.abs(np.abs(gain) - unit) < _SWAP_MISS * unit + 3 * np.sqrt(variance))
        miss = np.where(problem.is_swap, (error + 1) ** 2 / (_SWAP_MISS**2 + variance), 0)
        return super()._costs(error * ~is_mistake, rows) + miss[rows]  # type: ignore[no-any-return]


class Learnt(NamedTuple):
    """What one round hands to the next."""

    widths: Floats = np.full(NO_CLASS, 1.5)  # wide at first, so that no good meter stands out
    gross_errors: Collection[Key] = ()
    families: Collection[str] = ()  # those that are off as a whole


def estimates(found: Solution) -> tuple[Floats, Floats]:
    """Each unknown, and its sigma."""
    problem = found.problem
    return problem.applied - found.residual[problem.probes], np.sqrt(found.estimated[problem.probes])


def _find_outliers(found: Solution) -> bool:
    """Returns whether that is all done. A swap that explains the misfit only in part is ruled out."""
    problem, is_done = found.problem, found.find_outliers(_MOST_MOVES)
    value, sigma = estimates(found)
    for row in list(found.outliers):
        k = problem.parameter_of_row[row]
        if k >= 0 and problem.unknowns.all[k].kind == SWAP and abs(value[k] - 1) > _SWAP_MISS + 3 * sigma[k]:
            problem.cost[row], is_done = np.inf, False
            del found.outliers[row]
    return is_done


def solve_jointly(problem: JointProblem, before: Learnt) -> tuple[Solution, Learnt]:
    """The gross errors, and each class's width by MacKay's fixed point."""
    every, first = problem.unknowns.all, problem.priors.start
    size = np.where(problem.is_swap[problem.priors], 1, problem.applied)
    known = (k for k, unknown in enumerate(every) if unknown.key in before.gross_errors and size[k])
    outliers = {first + k: NO_WEIGHT * size[k] ** 2 for k in known if np.isfinite(problem.cost[first + k])}
    found = Solution(problem, before.widths, outliers, problem.floor(outliers))
    for _ in range(_MOST_ITERATIONS):
        given, is_done = dict(found.outliers), _find_outliers(found)
        squares, dof = class_sums(found)
        widths = np.minimum(
            np.sqrt((found.widths**2 * squares + _PRIOR_DOF) / (np.maximum(dof, 0) + _PRIOR_DOF)), _WIDEST
        )
        # A class that only adds to the readings' own noise takes up many degrees of freedom and changes nothing.
        is_done &= (np.minimum(dof, 50) * np.log(widths / found.widths) ** 2).max() < _SETTLED
        if is_done and given.keys() == found.outliers.keys():
            break
        found = Solution(problem, widths, found.outliers, problem.floor(found.outliers))

    def is_off(classes: Sequence[Kind]) -> bool:
        is_seen = class_sums(found)[1][list(classes)].sum() > _PRIOR_DOF
        return bool(is_seen and found.with_widths(found.widths * ~np.isin(list(Kind), classes)).cost > found.cost)

    families = [name for name, classes in FAMILIES.items() if name in before.families or is_off(classes)]
    gross = {every[k].key for row in found.outliers if (k := problem.parameter_of_row[row]) >= 0}
    return found, Learnt(found.widths, gross, families)
