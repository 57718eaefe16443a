"""Cutting a disturbance into its interruptions, and the sags before, between and after them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools, Floats
from rtse.quality.sags.meter_events import SAME_TIME_S, STEADY_PU, Trace, held_index, latched, spans
from rtse.quality.sags.standards import INTERRUPTION_PU

_LIVE_PU = 2 * INTERRUPTION_PU  # an open conductor rings, and is coupled to its neighbours, up to about this
_HALF_CYCLE_S = 0.008  # or just under


class Stage(NamedTuple):
    """`from_t` and `to_t` bound the samples that belong to it; `t` and `end_t` are the best guess of its edges."""

    interrupted: bool
    from_t: float
    to_t: float
    t: float
    end_t: float
    ongoing: bool


class _States(NamedTuple):
    """A trace's, by sample; or several traces', by trace and instant."""

    dead: Bools
    disturbed: Bools  # beyond the thresholds, but not dead
    settled: Bools  # and staying there, which a voltage on its way to zero does not


def _states(trace: Trace) -> _States:
    level = np.abs(trace.value)
    earlier = np.searchsorted(trace.t, trace.t - _HALF_CYCLE_S) - 1
    alike = (earlier >= 0) & (np.abs(level - level[earlier]) < STEADY_PU * level)
    alike[earlier[alike]] = True
    # Ringing creeps up, while a reclosing on to a near fault is a step.
    stepped = level - level[held_index(trace, trace.t - 1.5 * SAME_TIME_S)] > INTERRUPTION_PU
    dead = latched(level < INTERRUPTION_PU, (level < _LIVE_PU) & ~stepped)
    firm = alike | (level >= trace.low)
    for first, end in spans(~dead):
        # Switching nearby can kick it higher still. It is back only if it then holds a level, or gets to normal.
        dead[first:end] = first > 0 and end < level.size and not firm[first:end].any()
    disturbed = ~dead & ((level < trace.low + trace.hysteresis) | (level > trace.high - trace.hysteresis))
    return _States(dead, disturbed, alike & ~dead & ((level < trace.low) | (level > trace.high)))


def _at(trace: Trace, state: Bools, t: Floats, fresh_s: float) -> Bools:
    """A slow meter's sample stands for the time up to its next only if that one agrees."""
    last = held_index(trace, t)
    return state[last] & ((t - trace.t[last] <= fresh_s) | np.append(state[1:], True)[last])  # type: ignore[no-any-return]


def _near(t: Floats, marked: Bools) -> Bools:
    """Meters' clocks and windows differ by up to about a cycle."""
    return np.searchsorted(t[marked], t + SAME_TIME_S, "right") > np.searchsorted(t[marked], t - SAME_TIME_S)


def _cut_off(t: Floats, dead: Bools, disturbed: Bools, settled: Bools) -> Bools:
    """Where one voltage is dead for want of supply.

    A fault beside its meter also takes it away, but only while the same phase is `disturbed` at the other meters.
    """
    off, around = dead.copy(), _near(t, disturbed)
    for first, end in spans(dead):
        faulted = first + int(np.argmin(np.append(around[first:end], False)))
        if settled[first:faulted].any():
            last = first + np.flatnonzero(disturbed[first:faulted])[-1]
            off[first : end if faulted == end else last + 1] = False
    return off


def _edges(trace: Trace, own: _States, from_t: float, to_t: float, fresh_s: float) -> tuple[float, float]:
    """When a voltage went and came back. Both are NaN if it has no dead sample between these times.

    An RMS value takes a cycle to follow a step, so an edge is put where a step would pass the same energy.
    """
    t, squares = trace.t, np.abs(trace.value) ** 2
    dead = np.flatnonzero(own.dead & (t >= from_t - 1e-5) & (t < to_t - 1e-5))
    if not dead.size:
        return math.nan, math.nan
    first, end = int(dead[0]), int(dead[-1]) + 1
    passing = own.disturbed & ~own.settled

    def lit_s(samples: range, anchor: int) -> float:
        return sum(min(squares[k] / max(squares[anchor], _LIVE_PU**2), 1) * (t[k + 1] - t[k]) for k in samples)

    before = int(np.flatnonzero(np.append(True, ~passing[1:first]))[-1])
    start_t = t[first] if first == 0 else t[before + 1] + lit_s(range(before + 1, first), before)
    if end == t.size or t[end] - t[end - 1] > fresh_s:  # a slow meter shows only that it lasted until its last sample
        return float(start_t), float(t[end - 1])
    after = end + int(np.argmin(np.append(passing[end:-1], False)))
    return float(start_t), float(t[after] - lit_s(range(end, after), after))


def stages_of(traces: Sequence[Trace], from_t: float, to_t: float) -> list[Stage]:
    """Of the disturbance between these times; none if no supply was lost in it.

    As in IEEE 1159, the loss of any one phase is an interruption.
    """
    own = [_states(trace) for trace in traces]
    if not any(states.dead.any() for states in own):
        return []
    t = np.unique(np.concatenate([trace.t[(trace.t >= from_t - 1e-5) & (trace.t <= to_t + 1e-5)] for trace in traces]))
    fresh_s = 2 * min((float(np.median(np.diff(trace.t))) for trace in traces if trace.t.size > 1), default=0)
    fresh_s = max(fresh_s, 2 * SAME_TIME_S)
    dead, disturbed, settled = (
        np.array([_at(trace, state, t, fresh_s) for trace, state in zip(traces, by_trace, strict=True)])
        for by_trace in zip(*own, strict=True)
    )
    phases, off = np.array([trace.phase for trace in traces]), np.zeros_like(dead)
    for k in np.flatnonzero(dead.any(axis=1)):
        same = phases == phases[k]
        off[k] = _cut_off(t, dead[k], disturbed[same].any(axis=0), settled[same].any(axis=0))
    lost = np.asarray(off.any(axis=0))
    if not lost.any():
        return []
    bounds, sags, interruptions = np.append(t, math.inf).tolist(), [], []
    # What the loss of a phase does to the others, and to the voltages between them, is part of the interruption.
    on_lost_phase = np.isin(phases, phases[off.any(axis=1)])[:, None]
    shown = np.asarray((settled & (on_lost_phase | ~_near(t, lost))).any(axis=0))
    for first, end in spans(np.asarray((disturbed & (on_lost_phase | ~lost)).any(axis=0))):
        if shown[first:end].any():
            span = bounds[first], bounds[end]
            sags.append(Stage(False, *span, bounds[first], bounds[min(end, t.size - 1)], end == t.size))
    for first, end in spans(lost):
        span = bounds[first], bounds[end]
        gone = np.flatnonzero(off[:, first:end].any(axis=1)).tolist()
        edges = [_edges(traces[k], own[k], *span, fresh_s) for k in gone]
        # A slow edge beside a sag belongs to the sag.
        start_t = max([np.fmin.reduce(edges)[0], *(sag.to_t - SAME_TIME_S for sag in sags if sag.to_t <= span[0])])
        end_t = min([np.fmax.reduce(edges)[1], *(sag.from_t + SAME_TIME_S for sag in sags if sag.from_t >= span[1])])
        if start_t <= end_t:
            interruptions.append(Stage(True, *span, float(start_t), float(end_t), end == t.size))
    return interruptions and interruptions + sags
