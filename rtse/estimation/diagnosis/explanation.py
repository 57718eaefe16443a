"""One explanation of a linearised window: the widths of the classes, and the rows that are outliers."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from rtse.arrays import Bools, Floats, Ints
from rtse.estimation.diagnosis.blame import RIVAL
from rtse.estimation.priors.kinds import PRIORS, Kind
from rtse.numerics.triangle import Factor

CLASS_COSTS = np.array([PRIORS[kind].cost for kind in Kind])
_SECOND_PART = 4.0  # a parameter that is wrong in size is most likely wrong in angle too
_ROUND_OFF = 1e-11  # a smaller redundancy is lost in it
_CRITICAL = 1e-6  # of a reading
NO_WEIGHT = 1e4  # an outlier's variance over the square of its error
_OPENING = 0.3  # of a branch's current. A true opening takes all of it, but the estimate has already given way
_FARTHEST = 5.0  # gross errors: a factor's tail is Gaussian from here on, or a line could be made fifty times as long
_MOST_MOVES = 60  # on one factorisation
_MOST_RIVALS = 8  # for one outlier; bounds the work and the list of alternatives
_MOST_COMPARED = 30  # outliers whose rivals are sought, the largest first: each costs a solve


class LinearProblem(Protocol):
    """A least-squares problem whose rows' variances are to be chosen. The arrays have an entry a weighted row.

    A row's variance is a floor, plus `base` times the square of the width of its class, `kind`. It can be an outlier
    if its squared normalised residual exceeds `least`. That has the price `cost`, and more if its error is far beyond
    `gross`.
    """

    kind: Ints
    base: Floats
    least: Floats
    cost: Floats
    gross: Floats
    parameter_of_row: Ints  # -1 for a row that is no parameter's prior
    other_part: Ints  # the other row of a complex parameter, or -1
    is_factor: Bools  # its parameter multiplies something
    is_size: Bools  # and that is an impedance or a shunt

    def solve(self, variance: Floats) -> tuple[Factor, Floats, Floats]:
        """With these variances: the factor, the change in the unknowns, and the variance of each row's estimate."""

    def residuals(self, step: Floats) -> Floats: ...

    def covariances(self, factor: Factor, row: int) -> Floats:
        """Of this row's estimate with every row's."""

    def step_for(self, factor: Factor, weighted_residuals: Floats) -> Floats:
        """The change in the unknowns that these weighted residuals, by row, would bring."""


Problem = TypeVar("Problem", bound=LinearProblem)


class Rival(NamedTuple):
    """A row whose error would explain an outlier's misfit about as well."""

    row: int
    error: float
    advantage: float  # in cost, over the outlier


class Explanation(Generic[Problem]):
    """Its `cost` is twice the negative log of its posterior probability, but for a constant.

    `outliers` gives those rows' variances. Making a row an outlier, or taking it back, is a rank-one update.
    """

    def __init__(self, problem: Problem, widths: Floats, outliers: Mapping[int, float], floor: Floats) -> None:
        self.problem, self.widths, self.outliers, self.floor = problem, widths, dict(outliers), floor
        self.nominal: Floats = floor + np.append(widths, 0)[problem.kind] ** 2 * problem.base
        self.variance = self.nominal.copy()
        rows = list(outliers)
        self.variance[rows] = np.maximum(list(outliers.values()), self.nominal[rows])
        self._factor, self._step, estimated = problem.solve(self.variance)
        self._factored = self.variance.copy()
        self.residual, self.estimated = problem.residuals(self._step), estimated[: floor.size]
        self._updates, self._scales = np.empty((0, floor.size)), np.empty(0)
        self._least_redundancy = np.where(problem.parameter_of_row < 0, _CRITICAL, _ROUND_OFF)

        # The log-determinant of the residuals' covariance, which is what a wider prior pays for its better fit.
        pivots, others = self._factor.sigma, self.left_out()[1][rows]
        self._log_determinant = float(np.log(self.variance[np.isfinite(self.variance)]).sum())
        self._log_determinant -= 2 * float(np.log(np.abs(pivots[pivots != 0])).sum())
        self._log_determinant -= float(
            np.log1p((self.variance[rows] - self.nominal[rows]) / (self.nominal[rows] + others)).sum()
        )

    def step(self) -> Floats:
        """The change in the state."""
        return self._step + self.problem.step_for(
            self._factor, (1 / self.variance - 1 / self._factored) * self.residual
        )

    def response(self, row: int) -> Floats:
        """How the unknowns follow a unit change in this row's estimate. It holds until an outlier comes or goes."""
        pull = np.zeros(self.floor.size)
        pull[row] = 1 / self.estimated[row]
        return self.problem.step_for(self._factor, pull)

    def with_widths(self, widths: Floats) -> Self:
        return type(self)(self.problem, widths, self.outliers, self.floor)

    @property
    def redundancy(self) -> Floats:
        return np.where(np.isfinite(self.variance), 1 - self.estimated / self.variance, 0)

    def left_out(self, residual: Floats | None = None, estimated: Floats | None = None) -> tuple[Floats, Floats]:
        """How far each row is from what all the others make of it, and the variance of that estimate."""
        residual, estimated = (
            self.residual if residual is None else residual,
            self.estimated if estimated is None else estimated,
        )
        redundancy = 1 - estimated / self.variance
        seen = redundancy > self._least_redundancy
        share = seen / np.maximum(redundancy, _ROUND_OFF)
        return residual * share, np.where(seen, np.maximum(estimated * share, 1e-100), np.inf)

    def squared_residuals(self) -> Floats:
        """Normalised, and each against its class's variance even if it is an outlier."""
        error, variance = self.left_out()
        return error**2 / (self.nominal + variance)  # type: ignore[no-any-return]

    def multipliers(self) -> Floats:
        return self.gross_errors(self.left_out()[0], self.squared_residuals())

    def _costs(self, error: Floats, rows: slice | list[int] = slice(None)) -> Floats:
        """Of rows being outliers. A gross error's size follows Student's t, with three degrees of freedom."""
        problem, cost = self.problem, self.problem.cost.copy()
        cost[self._second_parts()] = _SECOND_PART
        squares = (error[rows] / np.maximum(problem.gross[rows], 1e-30)) ** 2
        beyond_reason = problem.is_factor[rows] * squares / _FARTHEST**2
        return cost[rows] + 4 * np.log1p(squares / 3) + beyond_reason  # type: ignore[no-any-return]

    def _second_parts(self) -> list[int]:
        """The rows of complex parameters whose other row was made an outlier first."""
        other = self.problem.other_part
        order = {row: k for k, row in enumerate(self.outliers)}
        return [int(other[row]) for row, k in order.items() if other[row] >= 0 and order.get(other[row], np.inf) > k]

    @property
    def misfit(self) -> float:
        return float((self.residual**2 / self.variance).sum())

    def prior_cost(self, of_readings: bool = True) -> float:
        """What it pays for all that it assumes to be wrong; or for the model's errors alone."""
        rows = [row for row in self.outliers if of_readings or self.problem.parameter_of_row[row] >= 0]
        costs = self._costs(self.left_out()[0], rows)
        widths = CLASS_COSTS[self.widths > 0].sum() + np.square(np.log(np.maximum(self.widths, 1))).sum()
        return self._log_determinant + float(widths + costs[np.isfinite(costs)].sum())

    @property
    def cost(self) -> float:
        return self.misfit + self.prior_cost()

    def covariances(self, row: int) -> Floats:
        return self.problem.covariances(self._factor, row) - (self._scales * self._updates[:, row]) @ self._updates  # type: ignore[no-any-return]

    def _updated(self, row: int, variance: float) -> tuple[Floats, float, Floats, Floats]:
        """With another variance for this row: the update, its scale, the residuals, and the estimates' variances."""
        column, change = self.covariances(row), 1 / variance - 1 / self.variance[row]
        column[row] = self.estimated[row]
        scale = change / (1 + change * column[row])
        estimated = np.maximum(self.estimated - scale * column**2, 0)
        estimated[row] = column[row] / (1 + change * column[row])
        return column, scale, self.residual - scale * self.residual[row] * column, estimated

    def move(self, row: int, error: float) -> None:
        """Make the row an outlier with this error, or take it back if it is one."""
        if self.outliers.pop(row, None) is None:
            self.outliers[row] = NO_WEIGHT * error**2
        variance = self.outliers.get(row, self.nominal[row])
        column, scale, self.residual, self.estimated = self._updated(row, variance)
        self._updates, self._scales = np.vstack([self._updates, column]), np.append(self._scales, scale)
        self.variance[row] = variance

    def find_outliers(self, most: int = _MOST_MOVES) -> bool:
        """Make the move that lowers the cost most, again and again. Returns whether none is left."""
        taken_back: list[int] = []
        for _ in range(most):
            error, variance = self.left_out()
            squares, rows = error**2 / (self.nominal + variance), list(self.outliers)
            least = self.problem.least.copy()
            least[self._second_parts()] = _SECOND_PART
            gain = np.where(squares > least, squares - self._costs(error), 0)
            gain[taken_back] = 0
            # One stays until it is well below the threshold, so that a marginal one does not come and go.
            gain[rows] = np.minimum(self._costs(error, rows), least[rows]) / 2 - squares[rows]
            if not gain[row := int(gain.argmax())] > 0:
                return True
            taken_back += [row] * (row in self.outliers)
            self.move(row, error[row])
        return False

    def _restored(self, row: int) -> tuple[Floats, Floats]:
        """Each row's error and squared normalised residual, were this outlier taken back."""
        held, updated = self.variance[row], self._updated(row, self.nominal[row])
        self.variance[row] = self.nominal[row]
        error, variance = self.left_out(*updated[2:])
        self.variance[row] = held
        return error, error**2 / (self.nominal + variance)

    def compare(self, most: int = _MOST_COMPARED) -> Iterator[tuple[int, list[Rival], Floats]]:
        """For each of the largest outliers: its rivals, the best first, and the squared residuals that it explains."""
        error, squares = self.left_out()[0], self.squared_residuals()
        for row in sorted(self.outliers, key=lambda row: -squares[row])[:most]:
            errors, theirs = self._restored(row)
            advantage = theirs - self._costs(errors) - (squares[row] - self._costs(error, [row])[0])
            advantage[(theirs < 2 * squares) | (theirs < squares[row] / 2)] = -np.inf
            advantage[list(self.outliers)] = -np.inf
            best = np.flatnonzero(advantage > -RIVAL)
            best = best[np.argsort(-advantage[best], kind="stable")[:_MOST_RIVALS]].tolist()
            yield (
                row,
                [Rival(k, float(errors[k]), float(advantage[k])) for k in best],
                self.gross_errors(errors, theirs - squares),
            )

    def likeness(self, row: int, without: Sequence[int]) -> float:
        """The largest share of an error in this row that another row's would explain, with these rows left out."""
        other = copy(self)
        other.variance, other.outliers = self.variance.copy(), dict(self.outliers)
        for own in without:
            other.move(own, self.problem.gross[own] if self.problem.is_factor[own] else 100 * self.variance[own] ** 0.5)
        residual = -other.covariances(row) / other.variance[row]
        residual[row] += 1
        error, variance = other.left_out(residual)
        squares = error**2 / (other.variance + variance)
        if not (own_square := squares[row]) > 0:
            return 1.0
        squares[[row, *other.outliers]] = 0
        # The two parts of a complex parameter can do it together.
        return float((squares + np.append(squares, 0)[self.problem.other_part]).max() / own_square)

    def swapped(self, rivals: Mapping[int, Rival]) -> "Explanation[Problem]":
        """With these outliers replaced."""
        outliers = {row: variance for row, variance in self.outliers.items() if row not in rivals}
        outliers |= {rival.row: NO_WEIGHT * rival.error**2 for rival in rivals.values()}
        return Explanation(self.problem, self.widths, outliers, self.floor)

    def gross_errors(self, error: Floats, squares: Floats) -> Floats:
        """These squared residuals, but 0 for an impedance or a shunt whose error is too small to be an opening."""
        return np.where(self.problem.is_size & (np.abs(error) < _OPENING), 0, squares)
