"""What one linearisation says of a solution: which meters, parameters, taps and switches are likeliest to be wrong."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtse.arrays import Floats
from rtse.estimation.diagnosis.blame import RIVAL
from rtse.estimation.diagnosis.detection import Suspect, chi2_threshold
from rtse.estimation.diagnosis.explanation import Explanation, Rival
from rtse.estimation.diagnosis.hypotheses import Solution
from rtse.estimation.diagnosis.linearised import GROSS, Linearised
from rtse.estimation.diagnosis.variance_components import learn_widths, present, scores, with_wide_priors
from rtse.estimation.priors.controls import is_closed, regulated_voltages
from rtse.estimation.priors.kinds import CLASS_COST, Kind
from rtse.estimation.priors.uncertainty import Free, Uncertainty

_FEW = 12  # outliers: more than this is likelier to be a class, so the search for them stops early
_BETTER = 2.0  # by which a rival must win to replace an outlier, so that noise does not move the blame
_MOST_OF = 0.5  # the share of a misfit that one row must explain, to be its cause alone
_MOVED = 3.0  # sigmas from the model's position
_DECIDED = 4.0  # sigmas between a capacitor's estimate and its other state
_STALE_WIDTH = 1.3  # a factor: a smaller change of a class's width is not worth a new solve
_STALE_CURRENTS = 0.05  # a share: parameters act through the currents of their operating point
_STALE_STEPS = 0.5  # of a tap: beyond this it rounds to another position


class Proposal(NamedTuple):
    uncertainty: Uncertainty
    suspects: tuple[Suspect, ...]


class Review:
    """`best` is the cheapest explanation that was found, and `rivals` holds those of its outliers' rows.

    `multipliers` has, by row, the largest squared normalised residual that it showed before something was blamed.
    Unless it `learns`, the classes keep their widths.
    """

    def __init__(self, solution: Solution, learns: bool = True) -> None:
        self.solution, self.problem = solution, Linearised(solution)
        self._held = held = solution.hypothesis.uncertainty
        problem, remembered = self.problem, self._remembered_outliers()
        self.best = kept = Explanation(problem, held.widths, remembered, problem.floor)
        self._cost_of_held = kept.prior_cost(of_readings=False)
        self.multipliers, ratio, unexplained = kept.multipliers(), scores(kept), kept.cost
        misfit, dof = kept.misfit, round(kept.redundancy.sum())
        self._misfit_changed = solution.fit is not None and abs(misfit - solution.fit.objective) > RIVAL + 0.01 * dof
        finished = kept.find_outliers(_FEW)
        changed = kept.outliers.keys() != remembered.keys() or misfit > chi2_threshold(dof, 0.99)
        unsuited = (ratio > CLASS_COST) | ((held.widths > 0) & (np.abs(np.log(ratio + 1e-9)) > np.log(2)))
        self.runner_up: Explanation[Linearised] | None = None
        self.likeliest_widths = held.widths  # even those that the evidence is too weak to solve with
        if learns and (changed or unsuited.any()) and present(problem).any() and not problem.options.keep_bad_data:
            other = with_wide_priors(problem, held.widths, remembered, ratio)
            despite_doubt = other.multipliers()
            other, self.likeliest_widths = learn_widths(other)
            self.best, self.runner_up = (other, kept) if other.cost < kept.cost else (kept, other)
            if self.best is other:  # with a class off, much stands out; so count only what could explain it all
                alone = self.multipliers > _MOST_OF * (unexplained - other.cost)
                self.multipliers = np.where(alone, self.multipliers, despite_doubt)
        elif not finished:
            kept.find_outliers()
        self._stop_taps_at_limits()
        self.rivals = self._compared()

    def _remembered_outliers(self) -> dict[int, float]:
        problem, solution = self.problem, self.solution
        rows = [problem.model.parameters.start + k for k in self._held.free if k not in problem.moving]
        outliers = {row: float(100 * max(problem.gross[row], abs(problem.h[row]))) ** 2 for row in rows}
        for meter in solution.cleaned.rejected:
            own = problem.meters.rows_of(meter)
            error = problem.target[own] - problem.h[own]
            for row in own.start + np.flatnonzero(np.isfinite(problem.cost[own]) & (error**2 > 4 * problem.floor[own])):
                outliers[int(row)] = 1e4 * error[row - own.start] ** 2
        return outliers

    def _position(self, k: int) -> float:
        """A tap's estimate, in steps."""
        problem, row = self.problem, self.problem.model.parameters.start + k
        ratio = problem.parameters.ratio(k, problem.model.topology) * (
            1 + problem.target[row] - self.best.residual[row]
        )
        return problem.parameters.changer(k).position_of(ratio)

    def _free_taps(self) -> list[int]:
        problem = self.problem
        blamed = problem.parameter_of_row[list(self.best.outliers)].tolist()
        return [k for k in dict.fromkeys([*problem.moving, *blamed]) if k in problem.parameters.winding]

    def _stop_taps_at_limits(self) -> None:
        """One that would run beyond its range is held at the end of it, where it regulates nothing."""
        problem, parameters, floor = self.problem, self.problem.parameters, self.best.floor.copy()
        self.at_limit: dict[int, float] = {}
        outliers = dict(self.best.outliers)
        for k in self._free_taps():
            changer, row = parameters.changer(k), problem.model.parameters.start + k
            if (limit := changer.within_range(self._position(k))) != self._position(k):
                self.at_limit[k], floor[row] = limit, (changer.step_pu / 100) ** 2
                outliers.pop(row, None)
                controls = [problem.model.controls.start + j for j, own in enumerate(parameters.regulated) if own == k]
                floor[controls] = np.inf
                outliers = {row: variance for row, variance in outliers.items() if row not in controls}
        for k, limit in self.at_limit.items():
            row = problem.model.parameters.start + k
            problem.target[row] = parameters.changer(k).ratio(limit) / parameters.ratio(k, problem.model.topology) - 1
            problem.cost[row] = np.inf
        if self.at_limit:
            self.best = Explanation(problem, self.best.widths, outliers, floor)
            self.best.find_outliers()

    def _compared(self) -> dict[int, list[Rival]]:
        """An outlier that was taken early, or in an earlier window, gives way to a rival that now does better."""
        for last in (False, False, True):
            rivals = {}
            for row, found, explained in self.best.compare():
                rivals[row], self.multipliers = found, np.maximum(self.multipliers, explained)
            beaten = {row: found[0] for row, found in rivals.items() if found and found[0].advantage > _BETTER}
            if last or not beaten:
                break
            other = self.best.swapped(beaten)
            other.find_outliers()
            if not other.cost < self.best.cost:
                break
            self.best = other
        return rivals

    @cached_property
    def proposal(self) -> Proposal | None:
        """The best explanation, as something to solve with; None if the solution already assumes as much."""
        problem, best, held = self.problem, self.best, self._held
        free: dict[int, Free] = {}
        settings: dict[int, float] = {}
        blames = not problem.options.keep_bad_data
        for k in problem.parameter_of_row[list(best.outliers)].tolist() if blames else ():
            if k >= 0 and k not in problem.parameters.winding:
                row = problem.model.parameters.start + k
                estimate = float(problem.target[row] - best.residual[row])
                free[k] = Free(estimate, max(problem.gross[row], abs(estimate)))
        unread_moved = self._regulators_moved()
        for k in self._free_taps():
            if (k in problem.parameters.tap_point and k in problem.moving) or (
                unread_moved if k in problem.moving else blames
            ):
                # Its prior pulls it back only as far as the readings leave it unknown.
                row, gross = problem.model.parameters.start + k, GROSS[Kind.UNREAD_TAP]
                settings[k], free[k] = (
                    self._position(k),
                    Free(best.residual[row] * best.estimated[row] / gross**2, gross),
                )
        for k, limit in self.at_limit.items():
            settings[k] = limit
            free.pop(k, None)
        self._switch_capacitors(free, settings)

        # Like any pseudo-measurement, a regulator's setting is used only where the readings say less.
        rows = problem.model.controls
        needed = (best.left_out()[1] > best.nominal / 2) & np.isfinite(best.nominal) & (best.variance == best.nominal)
        controlled = {k for k, used in zip(problem.parameters.regulated, needed[rows], strict=True) if used}
        cost = held.cost + best.prior_cost(of_readings=False) - self._cost_of_held
        uncertainty = Uncertainty(
            best.widths,
            free,
            settings,
            frozenset(controlled & free.keys() & {*problem.moving}),
            problem.point_after(best.step()),
            cost,
        )
        if not self._differs(uncertainty) and (self.solution.fit or not (blames and best.outliers)):
            return None
        return Proposal(
            replace(uncertainty, cost=0.0) if uncertainty.is_exact else uncertainty, self._suspects() if blames else ()
        )

    def _regulators_moved(self) -> bool:
        """Whether the model's positions of the unread regulators fail. Once one has moved, none is trusted."""
        problem, best, fit = self.problem, self.best, self.solution.fit
        hidden = [k for k in self._free_taps() if k in problem.moving and k not in problem.parameters.tap_point]
        if not hidden or fit is None or not self.solution.passes or self._held.settings.keys() & {*hidden}:
            return True
        rows, regulated = problem.model.parameters.start + np.array(hidden), regulated_voltages(problem.meters.network)
        own = self.solution.model.controls
        out_of_band = np.abs(regulated.beyond_band_pu(fit.h[own])) > 2 * np.sqrt(fit.covariance.variance[own])
        out_of_band &= (
            np.isin(problem.parameters.regulated, hidden) & (best.variance == best.nominal)[problem.model.controls]
        )
        return bool(out_of_band.any() or (best.residual[rows] ** 2 > _MOVED**2 * best.estimated[rows]).any())

    def _switch_capacitors(self, free: dict[int, Free], settings: dict[int, float]) -> None:
        """An unread one is open or closed where the evidence decides it. If it has probably moved, it is estimated."""
        problem, best, reported = self.problem, self.best, self.solution.problem.solver.topology
        for k in (k for k in problem.moving if k in problem.parameters.switched):
            row, element = problem.model.parameters.start + k, problem.parameters.element[k]
            now, sigma = is_closed(problem.model.topology, element), np.sqrt(best.estimated[row])
            share = now + problem.target[row] - best.residual[row]
            closed, standing = bool(share > 0.5), is_closed(reported, element)
            decided = abs(share - (not closed)) > _DECIDED * sigma and abs(share - closed) < _MOVED * sigma
            if not decided and (closed != standing or k in self._held.free or not self.solution.passes):
                free[k] = Free(float(now + problem.target[row] - closed), GROSS[Kind.UNREAD_CAPACITOR])
            if closed != standing or k in free:
                settings[k] = float(closed)

    def _differs(self, new: Uncertainty) -> bool:
        held = self._held
        if (new.free.keys(), new.settings.keys(), new.controlled) != (
            held.free.keys(),
            held.settings.keys(),
            held.controlled,
        ):
            return True
        if (np.maximum(new.widths, held.widths) > _STALE_WIDTH * np.minimum(new.widths, held.widths)).any():
            return True
        if any(abs(setting - held.settings[k]) > _STALE_STEPS for k, setting in new.settings.items()):
            return True
        if not (new.free or new.widths.any()):
            return False
        assert new.point
        moved = np.inf if held.point is None else np.linalg.norm(new.point.current - held.point.current)
        return bool(self._misfit_changed and not self._held.free.keys() & {*self.problem.moving}) or bool(
            moved > _STALE_CURRENTS * np.linalg.norm(new.point.current)
        )

    def _suspects(self) -> tuple[Suspect, ...]:
        """The meters among the outliers, but for those that a pseudo-measurement's error would explain as well."""
        problem, squares, found = self.problem, self.best.squared_residuals(), {}
        metered, of_row = problem.model.metered.stop, problem.meters.of_row
        checked = self.solution.checked_rows()
        for row in (row for row in self.best.outliers if row < metered and checked[row]):
            rivals = (
                int(of_row[r.row]) for r in self.rivals.get(row, ()) if r.row < metered and of_row[r.row] != of_row[row]
            )
            found[of_row[row]] = Suspect(
                int(of_row[row]), float(np.sqrt(squares[row])), rivals=tuple(dict.fromkeys(rivals))
            )
        known = [s for s in self.solution.cleaned.suspects if s.rejected and (s.pmu or s.meter in found)]
        return (*known, *(s for s in found.values() if all(s.meter != other.meter for other in known)))

    @property
    def is_marginal(self) -> bool:
        """Whether what it says of the model could be chance, and so needs another window to bear it out."""
        squares = self.best.squared_residuals()
        rows = [row for row in self.best.outliers if self.problem.parameter_of_row[row] >= 0]
        close = self.runner_up is not None and self.runner_up.cost < self.best.cost + 3 * RIVAL
        return bool((close and self.best.widths.any()) or (squares[rows] < 2 * self.problem.threshold**2).any())

    def element_scores(self) -> Floats:
        """For each element, how strongly the residuals say that its status is wrong; then the same for each node."""
        problem, parameters = self.problem, self.problem.parameters
        score, rows = np.zeros(problem.kinds.size), problem.model.parameters
        np.maximum.at(score, problem.parameter_of_row[rows], self.multipliers[rows])
        elements = len(problem.meters.network.elements)
        place = np.where(problem.kinds == Kind.MISSING_LOAD, elements + parameters.node, parameters.element)
        found = np.zeros(elements + problem.point.voltage.size)
        for kinds in (
            (Kind.STATUS,),
            (Kind.LINE, Kind.TRANSFORMER, Kind.SHUNT, Kind.UNREAD_CAPACITOR, Kind.MISSING_LOAD),
        ):
            own = np.isin(problem.kinds, kinds)
            found = np.maximum(found, np.bincount(place[own], score[own], found.size))
        return found
