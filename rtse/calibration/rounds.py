"""The calibration: rounds of estimating every window, and of correcting the model by what their residuals share."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from msgspec import structs

from rtse.arrays import Ints
from rtse.calibration.ambiguity import unseen, with_alternatives
from rtse.calibration.archive import Archive
from rtse.calibration.findings import Findings, noise_corrections, noise_factors, with_model_value
from rtse.calibration.groups import affordable_groups, grouped, survey_windows
from rtse.calibration.joint import JointProblem, Key, Learnt, Solution, solve_jointly
from rtse.calibration.linear_group import GroupJob, GroupResult, solve_group
from rtse.calibration.load_profiles import load_profiles
from rtse.calibration.result import Calibration, Status, importance
from rtse.calibration.trial import Trial
from rtse.calibration.validation import HELD_OUT_SHARE, Validation, held_out_meters, validation
from rtse.calibration.windows import FEWEST_FOR_SPIKES, Sums
from rtse.estimation.estimator import StaticEstimator
from rtse.estimation.priors.kinds import SHARED, Kind
from rtse.network.corrections import Correction

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
Progress = Callable[[str, float], None]

FEWEST_WINDOWS = 20
LEAST_VARIATION = 2.0  # sigmas: with less, a meter's bias and a line's error cannot be told apart
_MOST_PHASE_ROUNDS, _MOST_JOINT_ROUNDS = 4, 4
_SETTLED = 1.0  # sigmas: the most that a correction may still move in the last round
_CHECKED_WINDOWS, _CHECKED_GROUPS = 96, 4
_SCREENED_WINDOWS, _SCREENING_SIGMAS = 5, 10.0  # with sigmas so much wider, only a gross error stands out
_PHASES = ("phase", "meter_phase")


class _DivergedError(Exception):
    pass


class _Fit(NamedTuple):
    """A round's findings, and the trial from which it started."""

    trial: Trial
    sums: Sums
    solution: Solution
    findings: Findings
    undetermined_phases: list[str]


def _has_settled(before: Sequence[Correction], after: Sequence[Correction]) -> bool:
    """A line that only just earns a correction may come and go for ever, and matters little."""
    old, new = ({c.key: c for c in own if c.kind not in ("noise", "missing_load")} for own in (before, after))
    for key in old.keys() | new.keys():
        known = new.get(key) or old[key]
        if key not in old or key not in new:
            if -importance(known)[1] > 3 * _SETTLED:
                return False
        elif abs(new[key].value - old[key].value) > _SETTLED * known.sigma:
            return False
    return True


class Calibrator:
    """`each` is `map`, or one that runs on a cluster."""

    def __init__(self, trial: Trial, archive: Archive, each: Map = map, progress: Progress = lambda *_: None) -> None:
        self._given, self._archive, self._each, self._progress = trial, archive, each, progress
        self._corrections: list[Correction] = []
        self._learnt, self._notes, self._rounds = Learnt(), list[str](), 0
        self._suspects: Ints = np.zeros(0, np.int64)
        self._by_flows: dict[Key, Key] = {}  # each correction of a phase that the joint estimate made, and its unknown

    def run(self) -> Calibration:
        archive = self._archive
        if archive.t.size >= FEWEST_WINDOWS and self._given.meters.node.size:
            self._survey = survey_windows(archive, self._given.meters)
            windows = np.flatnonzero(self._survey.is_usable)
        else:
            windows = np.arange(archive.t.size * bool(self._given.meters.node.size))
        if archive.switching_windows:
            self._notes.append(f"{archive.switching_windows} windows were left out, since a switching fell within them")
        if windows.size < FEWEST_WINDOWS:
            return self._refusal(
                "too_little_data", f"there are {windows.size} windows, and {FEWEST_WINDOWS} are needed"
            )
        if self._survey.variation < LEAST_VARIATION:
            cause = f"the flows vary by only {self._survey.variation:.1f} of their meters' sigmas"
            return self._refusal("too_little_variation", f"{cause}; give data from both high and low load")
        try:
            return self._calibrated(windows)
        except _DivergedError:
            return self._refusal(
                "diverged", "most windows cannot be estimated; rtse replay shows what is wrong with them"
            )

    def _refusal(self, status: Status, cause: str, check: Validation | None = None) -> Calibration:
        archive = self._archive
        return Calibration(status, archive.t.size, archive.window_s, [cause, *self._notes], validation=check)

    def _calibrated(self, windows: Ints) -> Calibration:
        """First without the windows and meters of the check. If that bears it out, then with them too."""
        fitted, checked = np.split(windows, [round(windows.size * (1 - HELD_OUT_SHARE))])
        held_out = held_out_meters(self._given.meters)
        self._suspects = suspects = self._screened(fitted)
        self._fit(fitted, held_out)
        check = self._checked(checked, held_out, suspects)
        if check and check.is_worse:
            return self._refusal("worse", "the corrections made the windows that were held out fit worse", check)
        self._suspects = np.union1d(self._suspects, np.intersect1d(suspects, held_out))  # not yet judged
        if self._by_flows:  # a meter that was held out may tell such a phase from its rivals
            self._corrections = [own for own in self._corrections if own.key not in self._by_flows]
            self._suspects = np.union1d(self._suspects, suspects)
            self._learnt = self._learnt._replace(gross_errors={*self._learnt.gross_errors, *self._by_flows.values()})
        fit = self._fit(windows, held_out[:0])
        self._progress("Seeking alternatives", 0.0)
        named = {correction.key: correction for correction in with_alternatives(fit.trial, fit.solution, fit.findings)}
        corrections = [with_model_value(self._given, named.get(own.key, own)) for own in self._corrections]
        days = windows.size * self._archive.window_s / 86400
        loads = [with_model_value(self._given, own) for own in load_profiles(fit.trial, fit.sums, fit.findings, days)]
        if (lost := windows.size - int(fit.sums.windows)) > 0:
            self._notes.append(f"{lost} windows were left out: their topology was rare, or they could not be estimated")
        ids = [fit.trial.points[k].id for k in self._given.meters.scales.point[self._suspects].tolist()]
        self._notes += [f"{name} is far from what the other meters say, and no correction explains it" for name in ids]
        estimated = sum(
            u.prior not in (*SHARED, Kind.LOAD_LEVEL, Kind.POWER_FACTOR, Kind.STATUS) for u in fit.trial.unknowns.all
        )
        return Calibration(
            "ok",
            int(fit.sums.windows),
            self._archive.window_s,
            self._notes,
            sorted(corrections, key=importance),
            loads,
            unseen(fit.trial, fit.solution, fit.findings, fit.undetermined_phases),
            check,
            estimated + len(fit.trial.sections.all),
        )

    def _screened(self, windows: Ints) -> Ints:
        """The meters that are so far off that they would wreck every estimate. They are left out until corrected."""
        trial, votes, statuses = self._given, Counter[str](), Counter[str]()
        options = structs.replace(trial.options, trust_model=True, method="wls")
        chosen = windows[np.linspace(0, windows.size - 1, _SCREENED_WINDOWS).astype(np.int64)]
        estimator = StaticEstimator(trial.meters, trial.points, options)
        for k, values in enumerate(self._archive.read(chosen)):
            self._progress("Looking for gross errors", k / chosen.size)
            result = estimator.estimate(values, np.full(values.size, _SCREENING_SIGMAS), None)
            votes.update(bad.id for bad in result.bad_data)
            statuses.update(found.element for found in result.inferred if found.kind == "status")
        for name in (name for name, count in statuses.items() if count > chosen.size / 2):
            self._notes.append(f"the readings contradict the status of {name}, which was taken as it is given")
        ids = [trial.points[k].id for k in trial.meters.scales.point.tolist()]
        return np.flatnonzero([votes[name] > 1 for name in ids])

    def _solved(
        self, trial: Trial, groups: list[Ints], dormant: Ints, stage: str, checks: bool = False
    ) -> list[GroupResult]:
        jobs, results = (GroupJob(trial, self._archive, group, dormant, checks) for group in groups), []
        self._progress(stage, 0.0)
        for k, result in enumerate(self._each(solve_group, jobs), 1):
            self._progress(stage, k / len(groups))
            results += [result] if result else []
        return results

    def _applied(self) -> Trial:
        """A load that the model lacks stays an unknown to the end, so that its place can still change."""
        return self._given.with_corrections([own for own in self._corrections if own.kind != "missing_load"])

    def _take_phases(self, moves: Iterable[Correction]) -> None:
        """One that leads back to the model's own phase leaves no correction."""
        moved = {move.key: with_model_value(self._given, move) for move in moves}
        self._corrections = [own for own in self._corrections if own.key not in moved]
        self._corrections += [move for move in moved.values() if move.value != move.model]

    def _fit(self, windows: Ints, held_out: Ints) -> _Fit:
        """Phases are put right first, since a wrong one would pass for a wrong tap."""
        most = min(affordable_groups(self._given.meters, self._given.options), windows.size // FEWEST_FOR_SPIKES)
        groups = grouped(self._survey, windows, most)
        phase_rounds, joint_rounds, unexplained = 0, 0, held_out[:0]
        while True:
            self._rounds += 1
            trial, stage = self._applied(), f"Round {self._rounds}: estimating the windows"
            results = self._solved(trial, groups, np.union1d(self._suspects, held_out), stage)
            if 2 * sum(result.sums.windows for result in results) < sum(group.size for group in groups):
                raise _DivergedError
            sums = reduce(add, (result.sums for result in results))
            verdict = trial.sections.judge(
                np.array([result.sums.phase_moments for result in results]), int(sums.windows)
            )
            if verdict.moves and phase_rounds < _MOST_PHASE_ROUNDS:
                self._take_phases(verdict.moves)
                phase_rounds += 1
                continue
            self._progress(f"Round {self._rounds}: solving for the corrections", 0.0)
            before, suspects, joint_rounds = self._corrections, self._suspects, joint_rounds + 1
            solution, findings = self._solved_jointly(trial, results, sums, np.append(held_out, unexplained))
            unexplained = np.union1d(unexplained, findings.unexplained).astype(np.int64)
            self._suspects = np.union1d(self._suspects, unexplained)
            has_settled = _has_settled(before, self._corrections) and np.array_equal(suspects, self._suspects)
            if has_settled or joint_rounds == _MOST_JOINT_ROUNDS:
                return _Fit(trial, sums, solution, findings, verdict.undetermined)
            del solution, findings  # their factor is most of the memory

    def _solved_jointly(
        self, trial: Trial, results: list[GroupResult], sums: Sums, left_out: Ints
    ) -> tuple[Solution, Findings]:
        count, noise = np.maximum(sums.count, 1), noise_factors([result.sums for result in results])
        sigma_pu = np.maximum(np.sqrt(sums.variance.real / count), trial.meters.scales.sigma_pu)
        widths = trial.unknowns.widths(sigma_pu, np.abs(sums.reading_pu - sums.residual_pu) / count)
        means = np.array([[own.reading_pu, own.residual_pu] / np.maximum(own.count, 1) for own, *_ in results])
        is_idle = trial.unknowns.idle(means[:, 0], means[:, 0] - means[:, 1], sigma_pu)
        problem = JointProblem(
            [result.linear for result in results if result.linear],
            trial.unknowns,
            widths,
            np.where(np.isin(np.arange(noise.size), left_out), np.inf, noise),
            is_idle,
        )
        solution, self._learnt = solve_jointly(problem, self._learnt)
        findings = Findings(trial, solution, self._learnt)
        found = [own for _, own in findings.corrections]
        if any(own.kind in _PHASES for own in found):
            # Once it is applied, its rivals no longer show. And until then, the meters near it only seem noisy.
            found = with_alternatives(trial, solution, findings)
        else:
            found += noise_corrections(trial, sums, noise, self._archive.is_averaged)
        phases = [own for own in self._corrections if own.kind in _PHASES]
        self._corrections = phases + [own for own in found if own.kind not in _PHASES]
        self._take_phases(own for own in found if own.kind in _PHASES)
        self._by_flows |= {c.key: trial.unknowns.all[k].key for k, c in findings.corrections if c.kind in _PHASES}
        # A suspect comes back once it is corrected, or once the rest of the model agrees with it.
        self._suspects = np.intersect1d(self._suspects, problem.meter[list(solution.outliers)])
        return solution, findings

    def _checked(self, windows: Ints, held_out: Ints, suspects: Ints) -> Validation | None:
        """None if those windows cannot be estimated. Grossly wrong meters count neither before nor after."""
        windows = windows[:: -(-windows.size // _CHECKED_WINDOWS)]
        groups, dormant = grouped(self._survey, windows, _CHECKED_GROUPS), np.union1d(suspects, held_out)
        before, after = (
            [own for result in self._solved(trial, groups, dormant, stage, checks=True) for own in result.residuals]
            for trial, stage in (
                (self._given, "Checking: before"),
                (self._given.with_corrections(self._corrections), "Checking: after"),
            )
        )
        for own in (*before, *after):
            own.residual_pu[:, suspects] = np.nan
        return validation(self._given.meters, held_out, before, after) if before and after else None
