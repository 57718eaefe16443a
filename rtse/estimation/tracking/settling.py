"""The seconds around a switching, in which statuses and analogue readings are out of step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.estimation.diagnosis.hypotheses import Solution
from rtse.estimation.tracking.estimators import Estimators
from rtse.estimation.tracking.history import JUMP_SIGMAS, History
from rtse.estimation.tracking.prediction import SURE_ODDS, Move, change_point, estimates_pu, voltages_pu
from rtse.estimation.tracking.stand_ins import StandIns
from rtse.telemetry.windows import WindowSettings

MANY_JUMPS = 3  # readings that jump together: more than one bad meter, with its P and Q, accounts for
LONGEST = 3.0  # times settle_s: how long slow devices are waited for
_MOST_CLOSINGS = 4  # that are tried in one window; each costs a load flow
_AGREEMENT_S = 0.5  # jumps that agreed with the rest are not tested again sooner: at PMU rate it doubles the work
_STILL_PU = 1e-4  # a switching that moves no voltage further is not worth waiting for
_EITHER_SIDE = 0.5  # of a move: the sigma of a reading that could be from before or after it


class Basis(NamedTuple):
    """The last state before statuses and readings fell out of step."""

    estimates_pu: Floats  # by meter
    voltage: Complexes


class Unconfirmed(NamedTuple):
    """A status or tap has changed, and the analogue readings do not show it yet."""

    settings: Floats  # to estimate with
    shift_pu: Floats  # these two add to the readings
    variance: Floats
    move: Move


class Unreported(NamedTuple):
    """Readings have jumped, and no status says why."""

    since_t: float
    jumped: Bools
    earlier: Bools  # the readings from before then


class _Change(NamedTuple):
    settings: Floats
    earliest_t: float  # when it can have happened
    stamp_t: float


class Settling:
    """`settings` are the statuses and taps that the readings have borne out, or have had the time to."""

    def __init__(
        self,
        estimators: Estimators,
        history: History,
        stand_ins: StandIns,
        timing: WindowSettings,
        remember: Callable[[], None],
    ) -> None:
        """`remember` brings the stand-ins up to date, which is put off until a prediction needs them."""
        self._remember = remember
        self._estimators, self._history, self._stand_ins = estimators, history, stand_ins
        self._meters, self._settle_s, self._hold_s = estimators.meters, timing.settle_s, timing.hold_s
        self.settings = self._reported = np.full(self._meters.switching.point.size, np.nan)
        self._settings_known_t, self._outdated_t = np.full((2, self.settings.size), -np.inf)
        regulators = {relay.element for relay in self._meters.network.controls.taps}
        self._controls = self._meters.switching.controls
        self._is_regulator = np.array([bool(c.winding) and c.element in regulators for c in self._controls], bool)
        self._is_status = np.array([control.winding is None for control in self._controls], bool)
        self.unknown_taps = np.zeros(0, np.int64)  # points: regulators that may have answered a switching, unread
        self._change: _Change | None = None
        self._predicted: tuple[Move, Solution | None, Solution | None] | None = None
        self._shows_change = False
        self._unreported_t: float | None = None
        self.switched_t = self._agreed_t = -np.inf
        self.outdated = 0  # readings, in this window
        self.basis: Basis | None = None  # set it before asking anything of a window

    def is_quiet(self) -> bool:
        """Whether the window can be estimated as it is. If not, set `basis` and ask what is amiss."""
        window, self.outdated = self._history.window, 0
        reported, slots = self._meters.switching.read(window.values)[0], self._meters.switching.point
        if self.unknown_taps.size:
            reported = np.where(window.timing.known_t[slots] < self._outdated_t, np.nan, reported)
            self.unknown_taps = slots[np.isnan(reported) & (window.t < self._outdated_t + self._hold_s)]
        if reported is not self._reported and reported.tobytes() != self._reported.tobytes():
            self._note(reported, window.timing.stamp_t[slots])
        self._settings_known_t = window.timing.known_t[slots]
        if self._history.any_shifted:  # what is sent by exception would have come by now, had it moved
            self._history.unshift(self._history.known_t > self._history.series.shifted_t + self._settle_s)
        jump_t = self._history.last_jump_t
        have_agreed = jump_t <= self._agreed_t <= window.t < self._agreed_t + _AGREEMENT_S
        recent = window.t - jump_t <= self._settle_s and not have_agreed
        return (
            self._change is None and self._unreported_t is None and not (recent and self._jumps().sum() >= MANY_JUMPS)
        )

    def restate(self, slots: Ints) -> None:
        """The next report of these counts as their first: an operator's word is no switching."""
        self.settings, self._reported = self.settings.copy(), self._reported.copy()
        self.settings[slots] = self._reported[slots] = np.nan

    def _note(self, reported: Floats, stamp_t: Floats) -> None:
        changed = (reported != self._reported) & ~np.isnan(reported + self._reported)
        # The first report of a status is no switching: the network was so all along.
        self.settings, self._reported = np.where(np.isnan(self.settings + reported), reported, self.settings), reported
        self._predicted = None
        if not (np.nan_to_num(reported - self.settings) != 0).any():
            self._change = None
        elif changed.any():
            # One that is scanned may have changed at any time since the scan before.
            since_t = np.maximum(self._settings_known_t, stamp_t - self._hold_s)
            earliest_t = float(np.minimum(stamp_t - self._settle_s, since_t)[changed].min())
            if self._change is None:
                self._shows_change = False
            earliest_t = min(earliest_t, self._change.earliest_t) if self._change else earliest_t
            self._change = _Change(reported, earliest_t, float(stamp_t[changed].max()))
        elif self._change:
            self._change = self._change._replace(settings=reported)

    def _jumps(self) -> Bools:
        since_t = self._history.window.t - self._settle_s if self._unreported_t is None else self._unreported_t
        return (self._history.series.jumped_t >= since_t) & self._history.series.is_held

    def unconfirmed(self) -> Unconfirmed | None:
        """None if no change of a status or tap is waiting for the readings, after this window's have been heard."""
        if (change := self._change) is None:
            return None
        history, now = self._history, self._history.window.t
        known_t, held = history.known_t, history.series.is_held
        in_step = (known_t[held] >= change.stamp_t).all()
        if self.basis is None or not self._settle_s or (in_step and self._is_borne_out(change)):
            self._accept(change, Move.unknown(self._meters), held & (known_t < change.stamp_t), change.stamp_t)
            return None
        move, variance = self._move(change), history.series.variance + history.series.shift_variance
        odds = self._log_odds(move, variance)
        could_be_after, telling = held & (known_t >= change.earliest_t), held & move.tells(variance)
        switched_t, is_sure = change_point(known_t[could_be_after], odds[could_be_after], telling[could_be_after])
        due_t = change.stamp_t + self._settle_s
        is_still = np.abs(move.after - move.before).max() < _STILL_PU and not move.moves(variance)[held].any()
        decisive = telling & (known_t >= due_t)
        if not is_sure and odds[decisive].sum() < 0:
            self._accept(change, move, np.zeros_like(held), now)  # the status is wrong, and the search will find that
        elif is_sure or is_still or decisive.any() or now > due_t + self._hold_s * telling.any():
            switched_t = min(switched_t, due_t if telling.any() else change.stamp_t)
            # A value that is sent by exception is known to hold, but for the time that its report may take.
            before = (known_t < switched_t) | ((history.series.stamp_t < switched_t) & telling & (odds < 0))
            self._accept(change, move, held & before & (move.moves(variance) | history.is_phasor), switched_t)
        else:
            return self._meanwhile(change, move, variance, odds[held & (known_t >= change.stamp_t)].sum() < -1)
        return None

    def _is_borne_out(self, change: _Change) -> bool:
        """By readings that are all from after it. Few readings fit almost anything, so that gives up no live node."""
        before, after = (self._meters.switching.live(settings, {}) for settings in (self.settings, change.settings))
        return bool((after >= before).all()) and self._estimators.agree(*self._history.readings())

    def _log_odds(self, move: Move, variance: Floats) -> Floats:
        assert self.basis
        odds = move.log_odds(self._history.believed_pu - self.basis.estimates_pu, variance)
        odds[self._estimators.memory.bad_meters] = 0
        return odds

    def _meanwhile(self, change: _Change, move: Move, variance: Floats, contradicted: bool) -> Unconfirmed:
        """No live node is given up on a status alone. Apart from that, the status holds unless readings deny it."""
        energises, kills = (
            ((a == 0) & (b != 0)).any() for a, b in ((move.before, move.after), (move.after, move.before))
        )
        self._shows_change = not kills and (self._shows_change or energises or not contradicted)
        moved = move.moves(variance) & ~self._history.is_phasor
        either = np.where(moved, move.variance + (_EITHER_SIDE * move.shift_pu) ** 2, 0)
        if not self._shows_change:
            return Unconfirmed(self.settings, 0 * move.shift_pu, np.where(np.isfinite(either), either, 0), move)
        return Unconfirmed(
            change.settings, move.shift_pu * moved, np.where(self._history.is_phasor, np.inf, either), move
        )

    def _switched(self, settings: Floats) -> Ints:
        slots = np.flatnonzero(np.nan_to_num(settings - self.settings))
        return np.array([self._controls[slot].element for slot in slots], np.int64)

    def _move(self, change: _Change) -> Move:
        self._predicted = self._predicted or self._predict(change.settings)
        return self._predicted[0]

    def _predict(self, settings: Floats) -> tuple[Move, Solution | None, Solution | None]:
        """The difference of two load flows, in which the errors of the model and of the last estimate cancel."""
        self._remember()
        before = self._estimators.load_flow(self.settings, np.zeros(0, np.int64))
        after = self._estimators.load_flow(settings, self._switched(settings))
        if not (before and after):
            return Move.unknown(self._meters), None, None
        move = Move.between(self._meters, before, after, self._history.series.read_pu)
        return move.with_regulators(self._meters) if self._wakes_regulators(settings) else move, before, after

    def _wakes_regulators(self, settings: Floats) -> bool:
        return bool(self._is_regulator.any() and np.nan_to_num(settings - self.settings)[self._is_status].any())

    def taps_from_before(self, t: float) -> Ints:
        """The points of the regulators that have not been read since then."""
        return self._meters.switching.point[self._is_regulator & (self._settings_known_t < t)]  # type: ignore[no-any-return]

    def _accept(self, change: _Change, move: Move, outdated: Bools, switched_t: float) -> None:
        series = self._history.series
        if self._predicted and self._predicted[1] and self._predicted[2] and self.basis:
            self._stand_ins.follow(self._predicted[1], self._predicted[2], self._switched(change.settings))
            voltage = np.where(move.after * move.before == 0, move.after, self.basis.voltage + move.after - move.before)
            self.basis = Basis(self.basis.estimates_pu + move.shift_pu, voltage)
            off_pu = series.read_pu - self.basis.estimates_pu
            series.jumped_t[~(off_pu**2 > JUMP_SIGMAS**2 * (series.variance + move.variance))] = -np.inf
        else:
            series.jumped_t[:] = -np.inf
        self._carry(outdated, move.shift_pu, move.variance, switched_t)
        wakes = self._wakes_regulators(change.settings)
        self.settings, self._change, self._predicted, self._unreported_t = change.settings, None, None, None
        if wakes:
            self._outdate_taps(switched_t)

    def _outdate_taps(self, switched_t: float) -> None:
        self.unknown_taps, self._outdated_t[self._is_regulator] = self.taps_from_before(switched_t), switched_t
        self.settings = self._reported = np.where(self._settings_known_t < self._outdated_t, np.nan, self.settings)

    def _carry(self, outdated: Bools, shift_pu: Floats, variance: Floats, switched_t: float) -> None:
        self._history.shift(outdated, shift_pu, variance, switched_t)
        self.outdated, self.switched_t = self.outdated + int(outdated.sum()), switched_t

    def unreported(self) -> Unreported | None:
        """None unless readings have lately jumped, and do not agree with the others."""
        history, jumped = self._history, self._jumps()
        if self.basis is None or jumped.sum() < MANY_JUMPS or self._estimators.agree(*history.readings()):
            self._agreed_t = history.window.t
            self._end_unreported()
            return None
        if self._unreported_t is None:
            self._unreported_t = float(history.series.jumped_t[jumped].min())
        return Unreported(self._unreported_t, jumped, history.series.is_held & (history.known_t < self._unreported_t))

    def closed_unreported(self, found: Unreported, live: Bools) -> Ints:
        """The point of an open switch beside a dead section, if its closing would explain the readings since the jump.

        That section's own meters may be slow to report, and it must not be shown dead meanwhile.
        """
        wires, series, best = self._meters.network.conductors, self._history.series, (SURE_ODDS, np.zeros(0, np.int64))
        ends = {
            slot: wires.node[list(self._controls[slot].closes)]
            for slot in np.flatnonzero(self._is_status & (self.settings == 0))
        }
        beside = [slot for slot, nodes in ends.items() if np.unique(live[nodes[nodes >= 0]]).size == 2]
        for slot in beside[:_MOST_CLOSINGS]:
            move = self._predict(np.where(np.arange(self.settings.size) == slot, 1.0, self.settings))[0]
            fresh = series.is_held & ~found.earlier & move.tells(series.variance)
            odds = float(self._log_odds(move, series.variance)[fresh].sum())
            best = max(best, (odds, self._meters.switching.point[[slot]]), key=lambda pair: pair[0])
        return best[1]

    def after_trial(self, found: Unreported, trial: Solution | None, is_explained: bool) -> None:
        """Give up waiting for a status when the time is up. The trial then says what the earlier readings would be."""
        waited_s = self._history.window.t - found.since_t
        if is_explained or waited_s > self._settle_s * (LONGEST if found.earlier.any() else 1):
            if trial and trial.fit and self.basis and found.earlier.any():
                shift_pu = estimates_pu(self._meters, trial) - self.basis.estimates_pu
                move = Move(np.nan_to_num(shift_pu), np.nan_to_num(shift_pu**2, nan=np.inf), *[voltages_pu(trial)] * 2)
                outdated = found.earlier & move.moves(self._history.series.variance)
                self._carry(outdated, move.shift_pu, move.variance, found.since_t)
                if self._change is None:
                    self._outdate_taps(found.since_t)
            self._end_unreported()

    def _end_unreported(self) -> None:
        if self._unreported_t is not None:
            self._history.series.jumped_t[:], self._unreported_t = -np.inf, None
