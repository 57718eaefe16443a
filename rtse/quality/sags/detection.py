"""Finding the events in a set of RMS voltages, and for each the instant at which all meters are read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtse.arrays import Complexes
from rtse.quality.sags.meter_events import (
    APART_S,
    SAME_TIME_S,
    MeterEvent,
    Trace,
    alike,
    grouped,
    held,
    meter_events_of,
)
from rtse.quality.sags.standards import INTERRUPTION_PU, kind_of

_STEADY_PU = 0.03  # a voltage that moves less is between an event's transitions
_MOST_INSTANTS = 2000  # a longer event is thinned to these, to bound the work


@dataclass(frozen=True, eq=False)
class DetectedEvent:
    """`values` has one entry a trace, all from the event's deepest steady part; NaN for a trace with none there."""

    t: float
    duration_s: float | None  # None if the readings cannot tell
    ongoing: bool
    kind: str
    phases: str  # that were beyond the thresholds in that part, and the furthest of them
    residual_pu: float
    views: tuple[MeterEvent, ...]
    values: Complexes
    out_of_time: tuple[str, ...]  # devices that saw it at another time than the rest

    @property
    def times_disagree(self) -> bool:
        return 2 * len(self.out_of_time) >= len({view.device for view in self.views})


def _plateau(
    devices: dict[str, list[Trace]], views: list[MeterEvent], until_t: float
) -> tuple[float, float, float | None]:
    """The first and last instants of the deepest steady part, and when only interruptions remained, if they did."""
    traces = [trace for device in dict.fromkeys(view.device for view in views) for trace in devices[device]]
    inside = [
        trace.t[(trace.t >= view.t) & ((trace.t < view.end_t) | view.ongoing)]
        for view in views
        for trace in devices[view.device]
    ]
    t = np.unique(np.concatenate(inside))
    t = t[t < until_t] if t[0] < until_t else t
    t = t[:: -(-t.size // _MOST_INSTANTS)]
    level = np.array([held(trace, t) for trace in traces])
    device = np.array([trace.device for trace in traces])
    dead = np.array([(level[device == own] < INTERRUPTION_PU).all(axis=0) for own in device])
    low, high, hysteresis = np.array([trace[-3:] for trace in traces], float).T[:, :, None]
    sagging = (~dead & ((level < low + hysteresis) | (level > high - hysteresis))).any(axis=0)
    moved = np.abs(np.array([held(trace, t - 0.0105) for trace in traces]) - level).max(axis=0)
    moving = np.abs(np.array([held(trace, t + 0.0105) for trace in traces]) - level).max(axis=0)
    steady = (moved < _STEADY_PU) & (moving < _STEADY_PU)
    # A voltage on its way to zero is no sag.
    passing = (~sagging).any() and np.ptp(t[sagging]) < 0.021 if sagging.any() else True
    sagging &= not (passing and not (sagging & steady).any() and (~sagging & steady).any())
    # A voltage that is lost after the sag has settled was switched off, and the network is no longer the same.
    settled = int(np.argmax(sagging & steady)) if (sagging & steady).any() else t.size - 1
    lost = (level[:, settled:] < INTERRUPTION_PU) & (level[:, [settled]] > INTERRUPTION_PU + _STEADY_PU)
    intact = np.append(np.ones(settled, bool), np.cumsum(lost.any(axis=0)) == 0)
    best = int(np.lexsort((np.square(level - 1).sum(axis=0), steady, sagging, intact))[-1])
    apart = np.flatnonzero(np.abs(level - level[:, [best]]).max(axis=0) > _STEADY_PU)
    first, last = apart[apart < best].max(initial=-1) + 1, apart[apart > best].min(initial=t.size) - 1
    tripped = np.flatnonzero((~sagging & dead.any(axis=0))[best:])
    return float(t[first]), float(t[last]), float(t[best + tripped[0]]) if tripped.size else None


def _reading(trace: Trace, first_t: float, last_t: float) -> complex:
    """The median magnitude, at the angle of the middle: phasors turn when the frequency is off nominal."""
    middle_t = (first_t + last_t) / 2
    own = np.flatnonzero((trace.t >= first_t - 1e-5) & (trace.t <= last_t + 1e-5))
    if not own.size:
        own = np.argmin(np.abs(trace.t - middle_t), keepdims=True)
        if abs(trace.t[own[0]] - middle_t) > (last_t - first_t) / 2 + SAME_TIME_S:
            return complex(math.nan)
    angle = np.interp(middle_t, trace.t[own], np.unwrap(np.angle(trace.value[own])))
    return complex(np.median(np.abs(trace.value[own])) * np.exp(1j * angle))


def _detected_event(
    traces: Sequence[Trace], devices: dict[str, list[Trace]], clusters: list[list[MeterEvent]], others: list[MeterEvent]
) -> DetectedEvent:
    main = max(clusters, key=lambda cluster: len({view.device for view in cluster}))
    until_t = min((view.t - 2 * SAME_TIME_S for view in others if view.t > main[0].t + APART_S), default=math.inf)
    first_t, last_t, tripped_t = _plateau(devices, main, until_t)
    there = [v for v in main if v.t <= last_t + SAME_TIME_S and v.end_t >= first_t - SAME_TIME_S * v.ongoing]
    usual_s = float(np.median([view.duration_s for view in there or main]))
    views = [view for cluster in clusters for view in cluster]
    elsewhen = {view.device for view in views if view not in main or alike(view.duration_s, usual_s)}
    out_of_time = elsewhen - {view.device for view in there}
    timely = [view for view in main if view.device not in out_of_time] or main
    # A slow meter shows only that the event lasted until its last sample.
    finest_s = min((view.resolution_s for view in timely if not view.ongoing), default=0)
    start_t = min(view.t for view in timely)
    end_t = max(view.end_t - view.resolution_s * (view.resolution_s > 2 * finest_s) for view in timely)
    ongoing = any(view.ongoing and view.end_t > end_t - SAME_TIME_S for view in timely)
    interrupted = tripped_t is not None and tripped_t <= last_t
    if tripped_t is not None and not interrupted:
        end_t, ongoing = tripped_t, False  # the sag ended when the breaker opened
    sagged, swelled = any(view.sag_phases for view in timely), any(view.swell_phases for view in timely)
    kind = kind_of(0 if sagged else 1, 2 if swelled else 1, interrupted)
    values = [
        complex(math.nan) if t.device in out_of_time or not t.t.size else _reading(t, first_t, last_t) for t in traces
    ]
    duration_s = round(end_t - start_t, 6)
    known = duration_s > SAME_TIME_S or (duration_s > 0 and not ongoing)
    level = np.abs(values)
    low, high = np.array([trace[-3:-1] for trace in traces], float).T
    beyond, furthest = (level > high, np.fmax) if kind == "swell" else (level < low, np.fmin)
    return DetectedEvent(
        t=start_t,
        duration_s=duration_s if known else None,
        ongoing=ongoing,
        kind=kind or "sag",
        phases="".join(sorted({letter for k in np.flatnonzero(beyond).tolist() for letter in traces[k].phase})),
        residual_pu=float(furthest.reduce(level)),
        views=tuple(views),
        values=np.array(values),
        out_of_time=tuple(sorted(out_of_time)),
    )


def detect_events(traces: Sequence[Trace]) -> list[DetectedEvent]:
    """In time order. Samples that are NaN are passed over."""
    traces = [trace._replace(t=trace.t[(good := ~np.isnan(trace.value))], value=trace.value[good]) for trace in traces]
    devices: dict[str, list[Trace]] = {}
    for trace in traces:
        if trace.t.size:
            devices.setdefault(trace.device, []).append(trace)
    views = [view for own in devices.values() for view in meter_events_of(own)]
    events = grouped(views)
    firsts = [event[0][0] for event in events]
    found = [_detected_event(traces, devices, event, firsts[:k] + firsts[k + 1 :]) for k, event in enumerate(events)]
    return sorted(found, key=lambda detected: detected.t)
