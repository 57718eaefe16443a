"""The tracking estimator that the daemon and a replay call with each window."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools, Complexes, Floats
from rtse.estimation.diagnosis.hypotheses import Solution
from rtse.estimation.diagnosis.memory import Memory
from rtse.estimation.diagnosis.sigmas import AddedVariance
from rtse.estimation.estimator import checked_meters
from rtse.estimation.measurements.kernels import ACTIVE
from rtse.estimation.options import Options
from rtse.estimation.result import Result, amended, solution_of
from rtse.estimation.tracking.averages import with_averages_as_priors
from rtse.estimation.tracking.estimators import Estimators
from rtse.estimation.tracking.frozen import FrozenDevices
from rtse.estimation.tracking.history import History
from rtse.estimation.tracking.load_level import LoadLevel
from rtse.estimation.tracking.overrides import Overrides
from rtse.estimation.tracking.prediction import estimates_pu, voltages_pu
from rtse.estimation.tracking.settling import LONGEST, MANY_JUMPS, Basis, Settling, Unconfirmed, Unreported
from rtse.estimation.tracking.stand_ins import StandIns
from rtse.network.model import Network
from rtse.telemetry.points import Point
from rtse.telemetry.windows import Window, WindowSettings

_USABLE = ("ok", "bad_data", "partial")
_COMMON_LAG = 0.25  # of a deadband, as a sigma: in a ramp all values lag the same way, by half of it on average
_LEVEL_EVERY_S = 0.5  # the load's level is not worth following more closely


class Tracked(NamedTuple):
    result: Result
    is_judged: bool  # false while statuses and readings disagree, so that nothing can be blamed or cleared
    unjudged: Bools | None  # by point: the readings that were not used as they were sent
    frozen: dict[str, float]  # devices, with how long their values have stood still
    outdated: int  # readings, by a switching
    conflicts: dict[str, str]  # the points whose set values the readings contradict, with that in words


class _Last(NamedTuple):
    t: float
    solution: Solution
    values: Complexes
    factor: Floats


class Tracker:
    """Estimates window after window, from readings of many ages. Building one raises InputError."""

    def __init__(self, network: Network, points: Sequence[Point], options: Options, timing: WindowSettings) -> None:
        self._meters = meters = checked_meters(network, points, options)
        self._point_index, self._settle_s = {point.id: k for k, point in enumerate(points)}, timing.settle_s
        self._history = History(meters, timing)
        is_active = (meters.kind == ACTIVE) & ~meters.is_pseudo
        self._level = LoadLevel(is_active[meters.scales.row[:-1]])
        self._stand_ins = StandIns(network, self._level, timing.stand_in_s)
        self._estimators = Estimators(meters, points, options, self._stand_ins)
        self._settling = Settling(self._estimators, self._history, self._stand_ins, timing, self._remember)
        self._frozen = FrozenDevices(meters, self._history, self._level, timing.settle_s)
        self._overrides = Overrides(meters, points, options)
        self._uses_pseudo, self._stands_in = options.pseudo, options.pseudo and timing.stand_in_s > 0
        self._last: _Last | None = None  # the last usable estimate that was judged,
        self._remembered: _Last | None = None  # the last that the stand-ins have been taken from,
        self._based_on: _Last | None = None  # and the last that a switching has been held against
        self._scratch: Memory | None = None
        self._missing = b""  # the readings that the stand-ins were chosen for
        self._level_t, self._level_holds = -np.inf, False
        self._contradicted_t = np.inf  # since when the readings have overruled a status or tap

    def warm_up(self) -> None:
        """Have the kernel compiled or loaded, which the first window cannot wait for."""
        History(self._meters, WindowSettings()).follow(
            Window.of_snapshot(0.0, np.ones(len(self._point_index), complex))
        )

    def estimate(self, window: Window) -> Tracked:
        history, settling = self._history, self._settling
        history.follow(window)
        self._estimators.note_sizes(history.series.usual_pu)
        self._frozen.follow()
        if (restated := self._overrides.follow(window.commanded)).size:
            settling.restate(restated)
            self._estimators.memory.pin(self._overrides.pinned)
            self._scratch = None
        result, unjudged, is_judged, conflicts = None, None, True, dict[str, str]()
        if not settling.is_quiet():
            self._level_holds = False
            self._take_basis()
            unconfirmed = settling.unconfirmed()
            if unreported := settling.unreported():
                result, is_judged = self._while_unreported(unreported, unconfirmed)
            elif unconfirmed:
                result, is_judged = self._while_unconfirmed(unconfirmed), False
        if result is None:
            # What is learnt from readings that were carried across a switching is not kept.
            self._scratch = (self._scratch or self._estimators.memory.copy()) if self._is_carrying() else None
            result = self._as_read(*self._given(*history.readings()), self._scratch or self._estimators.memory)
        if is_judged and window.commanded:
            result, conflicts, is_judged = self._overrides.judged(result, *self._used)
        if is_judged:
            result, unjudged = self._judged(result)
        frozen = {window.devices[device].name: window.t - t for device, t in self._frozen.since_t.items()}
        result = self._overrides.labelled(self._with_deadbands(result))
        return Tracked(result, is_judged, unjudged, frozen, settling.outdated, conflicts)

    def _is_carrying(self) -> bool:
        history = self._history
        return history.any_shifted and history.window.t - self._settling.switched_t <= LONGEST * self._settle_s

    def _given(self, values: Complexes, factor: Floats) -> tuple[Complexes, Floats]:
        """Without frozen devices' readings and outdated taps, and with interval averages as pseudo-measurements."""
        window, point = self._history.window, self._meters.scales.point
        if self._frozen.since_t or self._settling.unknown_taps.size:
            values = values.copy()
            values[point[self._frozen.of_meters()]] = values[self._settling.unknown_taps] = np.nan
        if window.timing.interval_s.any():
            values, factor, averages = with_averages_as_priors(self._meters, window, self._level, values, factor)
            self._estimators.mark_averages(averages)
            if not self._uses_pseudo:
                values[point[averages]] = np.nan
        return values, factor

    def _as_read(self, values: Complexes, factor: Floats, memory: Memory) -> Result:
        """With stand-ins for the injections that the missing readings leave open."""
        history, stand_ins, t = self._history, self._stand_ins, self._history.window.t
        self._used = values, factor
        if not (self._stands_in and self._last and (history.lost or history.any_shifted or self._frozen.since_t)):
            stand_ins.in_use[:], self._missing = False, b""
            return self._estimators.estimate(t, values, factor, None, memory)
        if (missing := np.isnan(values).tobytes() + self._settling.settings.tobytes()) != self._missing:
            if not stand_ins.in_use.any() and (result := self._without_stand_ins(values, factor, memory)):
                return result
            self._remember()
            stand_ins.choose(t, self._estimators.left_open(values, factor))
            self._missing = missing
        rows = stand_ins.standing_in(t, self._in_read_island(values)) if stand_ins.in_use.any() else None
        return self._estimators.estimate(
            t, values, factor, rows if rows and np.isfinite(rows.values).any() else None, memory
        )

    def _without_stand_ins(self, values: Complexes, factor: Floats, memory: Memory) -> Result | None:
        """PMUs often miss a window, and the others usually do as well without them. That is the cheaper to find out."""
        series, last = self._history.series, self._last
        gone = np.isnan(values[self._meters.scales.point]) & (series.stamp_t > -np.inf)
        if last is None or (gone & ~self._history.is_phasor).any():
            return None
        result = self._estimators.estimate(self._history.window.t, values, factor, None, memory)
        solution = solution_of(result)
        firm = solution.fit and solution.fit.covariance.all_well_determined
        return result if firm and solution.problem.uses_pseudo <= last.solution.problem.uses_pseudo else None

    def _in_read_island(self, values: Complexes) -> Bools:
        assert self._last
        meters, island = self._meters, self._last.solution.topology.island
        read = meters.is_voltage & ~np.isnan(values[meters.scales.point])
        return np.isin(island, island[meters.node[read]]) | (island < 0)

    def _remember(self) -> None:
        if (last := self._last) and last is not self._remembered:
            self._stand_ins.remember(last.solution, last.t, self._estimators.left_open(last.values, last.factor))
            self._remembered = last

    def _take_basis(self) -> None:
        if (last := self._last) and last is not self._based_on:
            self._settling.basis = Basis(estimates_pu(self._meters, last.solution), voltages_pu(last.solution))
            self._based_on = last

    def _while_unconfirmed(self, found: Unconfirmed) -> Result:
        values, factor = self._given(*self._history.readings(found.shift_pu, found.variance))
        values[self._meters.switching.point] = found.settings
        result = self._as_read(values, factor, self._estimators.memory.copy())
        return self._settling_result(result, found.move.before, found.move.after)

    def _while_unreported(self, found: Unreported, pending: Unconfirmed | None) -> tuple[Result, bool]:
        """The earlier readings may all be outdated, so the last injections stand in for them. Says if it is judged."""
        history, basis, last = self._history, self._settling.basis, self._last
        assert basis
        assert last
        memory, earlier = self._estimators.memory.copy(), np.where(found.earlier, np.inf, 0)
        values, factor = self._given(*history.readings(0.0, earlier))
        if pending:
            values[self._meters.switching.point] = pending.settings
        if found.earlier.any():
            values[self._settling.taps_from_before(found.since_t)] = np.nan
            values[self._settling.closed_unreported(found, last.solution.topology.live)] = 1
            self._remember()
            rows = self._stand_ins.for_a_trial(history.window.t, last.solution.topology)
            result = self._estimators.estimate(history.window.t, values, factor, rows, memory)
        else:
            result = self._as_read(values, factor, memory)
        solution = solution_of(result)
        blamed = [meter for meter in (*solution.cleaned.rejected, *solution.contradictions) if meter < earlier.size]
        is_explained = (
            not (found.earlier.any() or pending) and solution.passes and found.jumped[blamed].sum() < MANY_JUMPS
        )
        self._settling.after_trial(found, solution if result.status in _USABLE else None, is_explained)
        if is_explained:
            self._estimators.memory = memory
            return result, True
        now = voltages_pu(solution) if solution.fit else basis.voltage
        return self._settling_result(result, basis.voltage, now), False

    def _settling_result(self, result: Result, one: Complexes, other: Complexes) -> Result:
        """Its sigmas reach from one state to the other, and it blames no meter that was not known to be bad."""
        known = {self._meters.scales.point[meter] for meter in self._estimators.memory.bad_meters}
        kept = [bad for bad in result.bad_data if bad.reason == "implausible" or self._point_index.get(bad.id) in known]
        one, other = np.nan_to_num(one), np.nan_to_num(other)
        # A node that is shown live may be dead; one that is shown dead has no sigma.
        added = AddedVariance((np.abs(other) - np.abs(one)) ** 2 / 2, np.angle(other * one.conj()) ** 2 / 2)
        return amended(result, settling=True, is_judged=False, bad_data=tuple(kept), added=added)

    def _judged(self, result: Result) -> tuple[Result, Bools | None]:
        """Learn from an estimate, and say what it rests on."""
        history, meters, solution = self._history, self._meters, solution_of(result)
        t, unjudged, settling = history.window.t, None, self._is_carrying()
        if history.any_shifted or self._frozen.since_t:
            unjudged = np.zeros(history.window.values.size, bool)
            unjudged[meters.scales.point[history.is_shifted | self._frozen.of_meters()]] = True
        contradicts = any(bad.reason in ("wrong_status", "wrong_tap") for bad in result.bad_data)
        self._contradicted_t = min(self._contradicted_t, t) if contradicts else np.inf
        settling = settling or 0 <= t - self._contradicted_t < self._settle_s
        if result.status in _USABLE:
            self._last = _Last(t, solution, *self._used)
            if not settling:
                self._frozen.judge(lambda: estimates_pu(meters, solution))
        self._follow_level(solution, settling)
        standing = self._standing_in(solution)
        if not (settling or standing or unjudged is not None):
            return result, None
        own = [bad for bad in result.bad_data if unjudged is None or not unjudged[self._point_index[bad.id]]]
        return amended(result, settling=settling, stand_ins=standing, bad_data=tuple(own)), unjudged

    def _follow_level(self, solution: Solution, settling: bool) -> None:
        history, self._level_holds = self._history, self._level_holds and not settling
        if abs(history.window.t - self._level_t) >= _LEVEL_EVERY_S:
            believed_pu = history.believed_pu
            believed_pu[[meter for meter in solution.cleaned.rejected if meter < believed_pu.size]] = np.nan
            if self._frozen.since_t:
                believed_pu[self._frozen.of_meters()] = np.nan
            self._level.follow(history.window.t, believed_pu, self._level_holds)
            self._level_t, self._level_holds = history.window.t, True

    def _standing_in(self, solution: Solution) -> tuple[str, ...]:
        meters = solution.model.meters
        if not (meters.has_stand_ins and solution.fit):
            return ()
        used = meters.is_stand_in & (solution.fit.readings.weight[: meters.kind.size] > 0)
        return self._stand_ins.element_names(meters.node[meters.of_row[used]])

    def _with_deadbands(self, result: Result) -> Result:
        """Each reading's sigma holds its own deadband. What they all lag by together, no redundancy can average out."""
        history, meters, window = self._history, self._meters, self._history.window
        if result.status not in _USABLE or not window.timing.deadband.any():
            return result
        deadband, held = window.timing.deadband[meters.scales.point], history.series.is_held
        weight = held / history.series.variance
        shares = [
            np.average(deadband[own], weights=(weight * history.series.read_pu**2)[own]) if own.any() else 0.0
            for own in (
                held & meters.is_voltage & (history.series.read_pu != 0),
                held & ~meters.is_voltage & (history.series.read_pu != 0),
            )
        ]
        turn_rad = np.angle(np.nan_to_num(result.voltage))
        if not meters.network.balanced:  # only the part that the flows cause
            turn_rad = (turn_rad + np.pi / 12) % (np.pi / 6) - np.pi / 12
        added = AddedVariance(
            np.full(turn_rad.size, (_COMMON_LAG * shares[0]) ** 2), (_COMMON_LAG * shares[1] * turn_rad) ** 2
        )
        return amended(result, added=added)
