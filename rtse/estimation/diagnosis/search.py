"""The most probable explanation of a window: which meters lie, which statuses are wrong, and where the model is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtse.estimation.diagnosis.assessment import Assessment
from rtse.estimation.diagnosis.blame import LEAST_OFFSET_RAD, RIVAL
from rtse.estimation.diagnosis.hypotheses import Hypothesis, Solution, Solutions
from rtse.estimation.diagnosis.memory import Memory
from rtse.estimation.diagnosis.persistence import Persistence
from rtse.estimation.diagnosis.review import Review
from rtse.estimation.diagnosis.statuses import (
    is_convincing,
    is_shown_dead,
    live_without_supply,
    ranked_statuses,
    reads_live,
)
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.measurements.switching import Control
from rtse.estimation.observability.report import stand_in_references
from rtse.estimation.options import Options
from rtse.estimation.priors.kinds import Kind
from rtse.estimation.priors.parameters import OperatingPoint, parameters_of
from rtse.estimation.problem import Scan, Solver

_MOST_REVIEWS = 4  # in one window; what is left goes on in the next
_MOST_STATUSES = 4  # that get a solve of their own, after one review
_WORTH_FOLLOWING = 0.3  # of the largest squared normalised residual
_SAME_STATE_PU = 0.005  # a review of a state this near serves for another
_STALE_SCATTER = 1.25  # a factor: a smaller change in the loads' scatter is not worth a new solve
_NONLINEAR = 1.1  # a gross error may explain so much more than its squared normalised residual
_FEW_METERS = 6  # rejections at once that the l1 estimator need not check
_LONGEST_WAIT = 32  # windows


@dataclass(frozen=True)
class Verdict:
    solution: Solution
    assessment: Assessment | None  # of the model's uncertainty; None without a state
    rivals: Sequence[Solution] = ()  # other explanations that are nearly as good


class Diagnosis:
    """Starts each window from what the last one found, and searches afresh when that no longer fits."""

    def __init__(self, meters: Meters, options: Options) -> None:
        self._solutions, self._memory = Solutions(meters, options), Memory(meters)
        self._meters, self._options = meters, options
        self._corrects = options.correct_topology and not options.keep_bad_data
        self._assessment: Assessment | None = None
        self._rivals: Sequence[Solution] = ()
        self._examined: set[int] = set()  # the bad meters that nothing else was found to explain
        self._tried: set[Control] = set()  # in vain, on a misfit that is still there
        self._wait = self._next_wait = 0  # windows, before a misfit that a search could not explain gets another
        self._concluded = self._memory.last  # what its assessment is of
        self._ordinary: Solution | None = None  # the last window, if it passed with nothing wrong or left out
        self._persistence = Persistence(meters, options.confidence)

    def resume(self, memory: Memory) -> None:
        """Go on from this memory, which another diagnosis may have been keeping."""
        if memory.last is not self._concluded:
            self._assessment, self._rivals, self._wait = None, (), 0
        if memory is not self._memory:
            self._ordinary = None
        self._memory = memory

    def solver(self, scan: Scan, memory: Memory) -> Solver:
        return self._solutions.solver(scan, memory.hypothesis(scan))

    def as_remembered(self, scan: Scan, memory: Memory) -> Solution:
        """One solve, with no search."""
        self._solutions.budget.renew(self._meters.network.node_bus.size)
        return self._solutions.solve(scan, memory.hypothesis(scan), memory.suspects(scan))

    def run(self, scan: Scan, by_l1: bool) -> Verdict:
        solutions, memory = self._solutions, self._memory
        last, self._ordinary, solution = self._ordinary, None, None
        if last and scan.settings is last.scan.settings and memory.last is last.hypothesis:
            solutions.budget.renew(self._meters.network.node_bus.size)
            if (solution := solutions.like(last, scan)) and self._is_like(solution, last):
                self._ordinary = solutions.kept = solution
                return Verdict(solution, self._assessment, self._rivals)
        solution = solution or self.as_remembered(scan, memory)
        while memory.readmit_agreeing(solution):
            solution = solutions.solve(scan, memory.hypothesis(scan), memory.suspects(scan))
        solution = memory.with_current_residuals(self._relinearised(self._referenced(solution)))
        self._assessment = self._assessment and self._assessment.carried_to(solution)
        due = self._is_due(solution)
        if not due and solution.passes and not solution.cleaned.suspects and solution.hypothesis is memory.last:
            solutions.keep(solution)
            is_plain = not (
                solution.hypothesis.statuses or solution.hypothesis.supplied or solution.problem.uses_pseudo
            )
            if is_plain and solutions.needs_only_readings and not (memory.bad_meters or self._persistence.failures):
                self._ordinary = solution
            self._next_wait, self._concluded = 0, memory.last
            return Verdict(solution, self._assessment, self._rivals)

        # One marginal reading is bad luck, and a load far from its nominal power is ordinary. More is searched.
        found, self._wait = solution, self._wait - 1
        if not due and (
            self._wait > 0 or not solution.fails_beyond_chance or solution.processor.blames_pseudo(solution.cleaned)
        ):
            found = solution.cleaned_up(by_l1)
            lucky = len(found.cleaned.suspects) <= len(solution.cleaned.suspects) + 1 and not found.cleaned.warnings
            due = self._wait <= 0 and not (lucky and found.passes)
            if found.cleaned is not solution.cleaned:
                self._persistence.rejected_in = scan
        elif not (due or by_l1) and (alone := self._without_sole_culprit(solution)):
            found, self._examined = alone, self._examined | {alone.cleaned.rejected[-1]}
        else:
            due = True
        if due:
            found = self._search(solution, by_l1)
        elif self._assessment and not self._assessment.applies_to(found):
            self._assessment = None
        solutions.keep(found)
        memory.learn(found)
        self._concluded = memory.last
        return Verdict(found, self._assessment if found.fit else None, self._rivals)

    def _without_sole_culprit(self, solution: Solution) -> Solution | None:
        """Without one meter, if that explains everything and a review could find nothing else that does."""
        fit, assessment = solution.fit, self._assessment
        if not (fit and assessment) or solution.contradictions.size or self._options.keep_bad_data:
            return None
        row = int(fit.normalized.argmax())
        if row >= solution.model.metered.stop or self._persistence.fails(fit, _NONLINEAR * fit.worst**2):
            return None
        if not assessment.has_no_rival(solution, row):
            return None
        found = solution.cleaned_up(most=1)
        is_sole = found.cleaned.rejected == [*solution.cleaned.rejected, self._meters.of_row[row]]
        return found if is_sole and found.fit and found.passes and not self._persistence.fails(found.fit) else None

    def _is_like(self, solution: Solution, last: Solution) -> bool:
        """Whether a window passes its tests on the same variances as an ordinary one before it, as most do."""
        fit, then = solution.cleaned.fit, last.cleaned.fit
        assert fit
        assert then
        assert self._assessment
        passes = fit.worst <= solution.processor.threshold and not self._persistence.fails(fit)
        return passes and fit.covariance is then.covariance and self._assessment.still_holds(solution)

    def _is_due(self, solution: Solution) -> bool:
        """Whether a search is, even if the window passes its tests."""
        fit, hypothesis = solution.cleaned.fit, solution.hypothesis
        if fit is None:
            return False
        fails_again = self._persistence.fails_again(solution.scan, fit)
        self._persistence.count(solution.scan, fit)
        if self._assessment is None or not self._assessment.still_holds(solution) or fails_again:
            return True
        outliers = (s for s in solution.cleaned.suspects if s.normalized_residual > solution.processor.threshold)
        unexamined = [s.meter for s in outliers if s.rejected and s.meter not in self._examined]
        if unexamined and self._persistence.are_read_again(solution.scan, unexamined):
            return True
        if hypothesis.statuses and not is_shown_dead(solution):  # an opening that no voltmeter shows is retested
            return self._as_reported(solution).cost() < solution.cost()
        return False

    def _relinearised(self, solution: Solution) -> Solution:
        """With the parameters acting at this window's currents, if the misfit came from those having moved.

        That costs a third of a review. Currents that rest on pseudo-measurements are left to one.
        """
        fit, held, rows = solution.cleaned.fit, solution.hypothesis.uncertainty, solution.model.parameters
        if fit is None or held.point is None or solution.problem.uses_pseudo or solution.fails_beyond_chance:
            return solution
        stands_out = not solution.passes and rows.start <= fit.normalized.argmax() < rows.stop
        if not (stands_out or self._persistence.fails_again(solution.scan, fit)):
            return solution
        moved = replace(held, point=OperatingPoint.at(solution.topology, fit.state))
        other = self._again(solution, replace(solution.hypothesis, uncertainty=moved))
        return other if other.passes else solution

    def _as_reported(self, solution: Solution) -> Solution:
        held = self._memory.unchecked_suspects()
        if not (solution.hypothesis.statuses or solution.hypothesis.supplied) and len(held) == len(
            solution.cleaned.suspects
        ):
            return solution
        return self._solutions.solve(solution.scan, replace(solution.hypothesis, statuses={}, supplied=()), held)

    def _referenced(self, solution: Solution) -> Solution:
        fit = solution.cleaned.fit
        if fit is None or fit.covariance.complete or not (nodes := stand_in_references(solution.model, fit.covariance)):
            return solution
        return self._again(solution, replace(solution.hypothesis, references=(*solution.hypothesis.references, *nodes)))

    def _again(self, solution: Solution, hypothesis: Hypothesis) -> Solution:
        """Under another hypothesis, without the same meters; or as it is, if that fails."""
        other = self._solutions.solve(solution.scan, hypothesis, [s for s in solution.cleaned.suspects if s.rejected])
        return other if other.fit else solution

    def _with_learnt_scatter(self, solution: Solution) -> Solution:
        model, fit, held = solution.model, solution.fit, solution.hypothesis.scatter
        if fit is None or model.pseudo_injections is None:
            return solution
        rows = slice(model.pseudo_rows.start, model.pseudo_rows.stop, 2)
        scatter = model.pseudo_injections.scatter((fit.readings.target - fit.h)[rows], fit.covariance.variance[rows])
        stale = max(scatter, held) > _STALE_SCATTER * min(scatter, held)
        return self._again(solution, replace(solution.hypothesis, scatter=scatter)) if stale else solution

    def _search(self, recalled: Solution, by_l1: bool) -> Solution:
        """Review a solution, solve what the review proposes, and go on from the best, while the budget lasts."""
        recalled = self._with_learnt_scatter(recalled)
        suspicious = not recalled.passes or (bool(recalled.hypothesis.statuses) and not is_shown_dead(recalled))
        as_reported = self._as_reported(recalled) if suspicious else recalled
        found: list[Solution] = []
        waiting = list(dict.fromkeys([recalled, as_reported]))
        current, reviews = min(waiting, key=lambda solution: solution.cost(uncleaned=True)), 0
        settled = False  # whether the widths were learnt near this state
        while True:
            review, reviews = (
                Review(current, learns=not reviews or current.fails_beyond_chance or not settled),
                reviews + 1,
            )
            settled, corrected = review.problem.is_at_fit, self._with_statuses_corrected(review)
            if review.proposal and not any(other.passes and not other.cleaned.suspects for other in corrected):
                hypothesis = replace(current.hypothesis, uncertainty=review.proposal.uncertainty)
                adjusted = self._solutions.solve(current.scan, hypothesis, review.proposal.suspects)
                adjusted = replace(adjusted, cleaned=adjusted.processor.readmitted(adjusted.cleaned))
                waiting.append(adjusted)
                if adjusted.fit and self._supersedes(adjusted, current):
                    waiting, found = (
                        [s for s in own if s.hypothesis is not current.hypothesis] for own in (waiting, found)
                    )
            more = reviews < _MOST_REVIEWS and not self._solutions.budget.exhausted
            if (
                more
                and corrected
                and not corrected[0].passes
                and corrected[0].cost(True) < min((s.cost(True) for s in waiting), default=np.inf) + RIVAL
            ):
                waiting, current = waiting + corrected, corrected[0]  # more may be wrong, so clean nothing yet
                continue
            found = self._cleaned(found, waiting + corrected, recalled, as_reported, by_l1)
            if found[0].fit is None and found[0].problem.model.pseudo_injections:
                found = [self._solutions.without_pseudo(found[0]).cleaned_up(by_l1)]
            waiting, best = [], self._supplied(found[0], by_l1)
            if best is not found[0]:
                found = [best]
            if best.fit is None or self._review_holds_at(review, best):
                again = review.is_marginal
                break
            if not more:
                review = Review(best, learns=False)
                again = review.proposal is not None
                break
            current = best

        self._rivals = [other for other in found[1:] if other.cost() < best.cost() + RIVAL + 2]
        earlier, self._assessment = (
            self._assessment,
            Assessment(review, best, self._rivals, again) if best.fit else None,
        )
        if earlier and self._assessment and best.hypothesis is recalled.hypothesis:
            self._assessment.remember_relays_of(earlier)
        self._examined = set(best.cleaned.rejected)
        self._wait = self._next_wait = 0 if best.passes else min(2 * self._next_wait + 1, _LONGEST_WAIT)
        if best.hypothesis.statuses or not (best.cleaned.suspects or best.fails_beyond_chance):
            self._tried.clear()
        return best

    def _supersedes(self, adjusted: Solution, current: Solution) -> bool:
        """Whether there is no need to ask what rejecting meters instead would do."""
        fit, new, old = current.fit, adjusted.hypothesis.uncertainty, current.hypothesis.uncertainty
        if current.passes:
            return adjusted.passes
        parameters = parameters_of(self._meters)
        kinds, freed = parameters.kinds(current.scan.settings), list(new.free.keys() - old.free.keys())
        if any(kinds[k] == Kind.DEVICE_ANGLE and abs(new.free[k].mean) > LEAST_OFFSET_RAD for k in freed):
            return False  # a whole PMU counts as one error
        more = len(adjusted.cleaned.suspects) - len(current.cleaned.suspects)
        if more > _FEW_METERS + self._meters.node.size // 200:
            return False  # the l1 estimator may know better
        if np.isin(kinds[freed], (Kind.UNREAD_TAP, Kind.UNREAD_CAPACITOR)).any():
            return True
        return (
            fit.worst**2 < (fit.objective - fit.covariance.expected) / 3
            if fit
            else bool((new.widths > old.widths).any())
        )

    def _review_holds_at(self, review: Review, solution: Solution) -> bool:
        """Whether the review's linearisation holds at this solution too."""
        assert solution.fit
        reviewed, nodes = review.solution, review.problem.point.voltage.size
        if solution.problem.solver is not reviewed.problem.solver or not review.problem.is_at_fit:
            return solution.fit is reviewed.fit
        moved_pu = np.abs(solution.fit.state[:nodes] - review.problem.point.voltage)[solution.fit.covariance.observable]
        return solution.problem.uses_pseudo == reviewed.problem.uses_pseudo and moved_pu.max(initial=0) < _SAME_STATE_PU

    def _with_statuses_corrected(self, review: Review) -> list[Solution]:
        """Solve with each of the likeliest statuses reversed. Returns those that help most, the best first."""
        solution, found = review.solution, list[Solution]()
        if not self._corrects or (solution.passes and not solution.cleaned.suspects):
            return []
        ranked, held = ranked_statuses(review), self._memory.unchecked_suspects()
        if self._tried.issuperset(ranked):
            self._tried.clear()
        for control in [control for control in ranked if control not in self._tried][: 3 * _MOST_STATUSES]:
            if self._solutions.budget.exhausted or len(found) == _MOST_STATUSES:
                break
            self._tried.add(control)
            statuses = {**solution.hypothesis.statuses, control: 1 - control.taken_as(solution.scan.settings)}
            killed = solution.topology.live & ~self._meters.switching.live(solution.scan.settings, statuses)
            if not reads_live(self._meters, solution.scan, killed):
                found.append(
                    self._solutions.solve(solution.scan, replace(solution.hypothesis, statuses=statuses), held)
                )
        found.sort(key=lambda other: other.cost(uncleaned=True))
        if not found:
            return []
        least, now = found[0].cost(uncleaned=True), solution.cost(uncleaned=True)
        if not least < (now + RIVAL - _WORTH_FOLLOWING * solution.cleaned.worst**2 if solution.fit else np.inf):
            return []
        self._tried.clear()
        return [other for other in found if other.cost(uncleaned=True) < least + RIVAL + 2]

    def _cleaned(
        self, done: list[Solution], waiting: list[Solution], recalled: Solution, as_reported: Solution, by_l1: bool
    ) -> list[Solution]:
        """All of them, each cleaned of its bad readings, the cheapest first. What is remembered wins a tie."""
        cleaned = list(done)
        for solution in sorted(waiting, key=lambda solution: solution.cost(uncleaned=True)):
            # One that needs more rejections than this could not be the cheapest.
            price = solution.processor.threshold**2
            least = min((other.cost() for other in cleaned), default=np.inf) - solution.prior_cost()
            most = int(max(least, 0) / price) + 2 if least < 50 * price else None
            after = solution.cleaned_up(by_l1 and most is None, most)
            if not after.hypothesis.statuses or solution is recalled or is_convincing(after, as_reported):
                cleaned.append(after)
        cleaned = cleaned or [as_reported.cleaned_up(by_l1)]
        return sorted(cleaned, key=lambda solution: solution.cost() - (solution.processor is recalled.processor))

    def _supplied(self, solution: Solution, by_l1: bool) -> Solution:
        """Where no switch explains it, a section that reads live is still not published as dead."""
        if not solution.contradictions.size:
            return solution
        hypothesis, section = solution.hypothesis, solution.topology.dead_sections()
        if not (nodes := live_without_supply(self._meters, section, solution.scan)):
            return solution
        supplied = replace(hypothesis, supplied=(*hypothesis.supplied, *nodes))
        return self._solutions.solve(
            solution.scan, supplied, [s for s in solution.cleaned.suspects if s.rejected]
        ).cleaned_up(by_l1)
