"""Finding the events in a set of RMS voltages, and for each the instant at which all meters are read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtse.arrays import Complexes
from rtse.quality.sags.meter_events import (
    APART_S,
    SAME_TIME_S,
    STEADY_PU,
    MeterEvent,
    Trace,
    alike,
    grouped,
    held,
    meter_events_of,
)
from rtse.quality.sags.stages import Stage, stages_of
from rtse.quality.sags.standards import INTERRUPTION_PU, kind_of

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
    after_a_fault: bool = False  # an interruption that ended a sag

    @property
    def is_unended_trip(self) -> bool:
        """The fault's own event says all that is known of it so far."""
        return self.after_a_fault and self.ongoing

    @property
    def times_disagree(self) -> bool:
        return 2 * len(self.out_of_time) >= len({view.device for view in self.views})


def _traces_of(devices: dict[str, list[Trace]], views: list[MeterEvent]) -> list[Trace]:
    return [trace for device in dict.fromkeys(view.device for view in views) for trace in devices[device]]


def _plateau(
    devices: dict[str, list[Trace]], views: list[MeterEvent], from_t: float, to_t: float
) -> tuple[float, float]:
    """The first and last instants of the deepest steady part between these times."""
    traces = _traces_of(devices, views)
    inside = [
        trace.t[(trace.t >= view.t) & ((trace.t < view.end_t) | view.ongoing)]
        for view in views
        for trace in devices[view.device]
    ]
    t = np.unique(np.concatenate(inside))
    t = t[between] if (between := (t >= from_t) & (t < to_t)).any() else t
    t = t[:: -(-t.size // _MOST_INSTANTS)]
    level = np.array([held(trace, t) for trace in traces])
    moved = np.abs(np.array([held(trace, t - 0.0105) for trace in traces]) - level).max(axis=0)
    moving = np.abs(np.array([held(trace, t + 0.0105) for trace in traces]) - level).max(axis=0)
    steady = (moved < STEADY_PU) & (moving < STEADY_PU)
    # A voltage that is lost after the others have settled was switched off, and the network is no longer the same.
    settled = int(np.argmax(steady)) if steady.any() else t.size - 1
    lost = (level[:, settled:] < INTERRUPTION_PU) & (level[:, [settled]] > INTERRUPTION_PU + STEADY_PU)
    intact = np.append(np.ones(settled, bool), np.cumsum(lost.any(axis=0)) == 0)
    best = int(np.lexsort((np.square(level - 1).sum(axis=0), steady, intact))[-1])
    apart = np.flatnonzero(np.abs(level - level[:, [best]]).max(axis=0) > STEADY_PU)
    first, last = apart[apart < best].max(initial=-1) + 1, apart[apart > best].min(initial=t.size) - 1
    return float(t[first]), float(t[last])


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
    traces: Sequence[Trace],
    devices: dict[str, list[Trace]],
    main: list[MeterEvent],
    strays: list[MeterEvent],
    until_t: float,
    stage: Stage | None,
) -> DetectedEvent:
    """`strays` are the views of it at other times. With a `stage`, the event is only that part of the disturbance."""
    first_t, last_t = _plateau(devices, main, *((stage.from_t, stage.to_t) if stage else (-math.inf, until_t)))
    there = [v for v in main if v.t <= last_t + SAME_TIME_S and v.end_t >= first_t - SAME_TIME_S * v.ongoing]
    if stage and there:
        main = [view for view in main if view in there or stage.from_t < view.t < stage.to_t]
    usual_s = float(np.median([view.duration_s for view in there or main]))
    views = [*main, *strays]
    elsewhen = {view.device for view in views if view not in main or alike(view.duration_s, usual_s)}
    out_of_time = elsewhen - {view.device for view in there}
    timely = [view for view in main if view.device not in out_of_time] or main
    # A slow meter shows only that the event lasted until its last sample.
    finest_s = min((view.resolution_s for view in timely if not view.ongoing), default=0)
    start_t = min(view.t for view in timely)
    end_t = max(view.end_t - view.resolution_s * (view.resolution_s > 2 * finest_s) for view in timely)
    ongoing = any(view.ongoing and view.end_t > end_t - SAME_TIME_S for view in timely)
    if stage:
        start_t, end_t, ongoing = stage.t, stage.end_t, stage.ongoing
    values = [
        complex(math.nan) if t.device in out_of_time or not t.t.size else _reading(t, first_t, last_t) for t in traces
    ]
    duration_s = round(end_t - start_t, 6)
    known = duration_s > SAME_TIME_S or (duration_s > 0 and not ongoing)
    level = np.abs(values)
    low, high = np.array([trace[-3:-1] for trace in traces], float).T
    sagged, swelled = any(view.sag_phases for view in timely), any(view.swell_phases for view in timely)
    sagged &= not (stage and (level > high).any() and not (level < low).any())
    kind = kind_of(0 if sagged else 1, 2 if swelled else 1, bool(stage and stage.interrupted))
    if kind == "interruption":
        low = np.fmax(INTERRUPTION_PU, np.fmin.reduce(level) + STEADY_PU)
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


def _events_of(
    traces: Sequence[Trace], devices: dict[str, list[Trace]], clusters: list[list[MeterEvent]], others: list[MeterEvent]
) -> list[DetectedEvent]:
    """One disturbance is one event, unless the supply was lost in it."""
    main = max(clusters, key=lambda cluster: len({view.device for view in cluster}))
    strays = [view for cluster in clusters if cluster is not main for view in cluster]
    until_t = min((view.t - 2 * SAME_TIME_S for view in others if view.t > main[0].t + APART_S), default=math.inf)
    stages = []
    if any(min(view.lowest_pu.values()) < INTERRUPTION_PU for view in main):
        stages = stages_of(_traces_of(devices, main), main[0].t, max(view.end_t for view in main))
    found = []
    for stage in stages:
        tripped = stage.interrupted and any(not other.interrupted and other.t < stage.t for other in stages)
        found.append(replace(_detected_event(traces, devices, main, strays, until_t, stage), after_a_fault=tripped))
    return found or [_detected_event(traces, devices, main, strays, until_t, None)]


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
    found = [_events_of(traces, devices, event, firsts[:k] + firsts[k + 1 :]) for k, event in enumerate(events)]
    return sorted((detected for own in found for detected in own), key=lambda detected: detected.t)
