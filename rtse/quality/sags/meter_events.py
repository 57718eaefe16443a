"""What each device saw by the thresholds, and which of those views are of one event."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.quality.sags.standards import HYSTERESIS_PU, INTERRUPTION_PU, SAG_PU, SWELL_PU

SAME_TIME_S, APART_S = 0.02, 1.0  # about a cycle; and the gap between separate events
STEADY_PU = 0.03  # a voltage that moves less is between an event's transitions
_DEEP_PU = 0.85  # clearly under the threshold of a sag


class Trace(NamedTuple):
    """One voltage in units of its nominal, in time order; outside `low` and `high` an event begins."""

    meter: int
    device: str
    phase: str
    t: Floats
    value: Complexes
    low: float = SAG_PU
    high: float = SWELL_PU
    hysteresis: float = HYSTERESIS_PU


@dataclass(frozen=True)
class MeterEvent:
    """One device's own account of an event, by the polyphase rules of IEC 61000-4-30."""

    device: str
    t: float
    duration_s: float
    resolution_s: float  # between its last sample in the event and the next
    ongoing: bool
    sag_phases: tuple[str, ...]
    swell_phases: tuple[str, ...]
    lowest_pu: dict[str, float]  # by phase
    highest_pu: dict[str, float]
    interrupted: bool  # all its phases at once

    @property
    def end_t(self) -> float:
        return self.t + self.duration_s


def held_index(trace: Trace, t: Floats) -> Ints:
    """Of the last sample at or before each time."""
    return np.maximum(np.searchsorted(trace.t, t + 1e-5) - 1, 0)


def held(trace: Trace, t: Floats) -> Floats:
    return np.abs(trace.value[held_index(trace, t)])


def latched(begins: np.ndarray, lasts: np.ndarray) -> Bools:
    index = np.arange(begins.size)
    return np.maximum.accumulate(np.where(begins, index, -1)) > np.maximum.accumulate(np.where(lasts, -1, index))  # type: ignore[no-any-return]


def spans(marked: np.ndarray) -> list[list[int]]:
    """The first index of each run of marks, and the one after its last."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2).tolist()  # type: ignore[no-any-return]


def meter_events_of(traces: Sequence[Trace]) -> list[MeterEvent]:
    """An event begins when any phase leaves its limits, and ends when all are back by the hysteresis."""
    t = np.unique(np.concatenate([trace.t for trace in traces]))
    level = np.array([held(trace, t) for trace in traces])
    low, high, hysteresis = np.array([trace[-3:] for trace in traces], float).T[:, :, None]
    below, above = level < low, level > high
    sagging = latched(below.any(axis=0), (level < low + hysteresis).any(axis=0))
    swelling = latched(above.any(axis=0), (level > high - hysteresis).any(axis=0))
    phases = np.array([trace.phase for trace in traces])

    def by_phase(values: Floats, pick: np.ufunc) -> dict[str, float]:
        return {phase: float(pick.reduce(values[phases == phase], None)) for phase in sorted(set(phases.tolist()))}

    return [
        MeterEvent(
            traces[0].device,
            float(t[first]),
            float(t[min(end, t.size - 1)] - t[first]),
            float(t[min(end, t.size - 1)] - t[end - 1]),
            end == t.size,
            tuple(sorted(set(phases[below[:, first:end].any(axis=1)].tolist()))),
            tuple(sorted(set(phases[above[:, first:end].any(axis=1)].tolist()))),
            by_phase(level[:, first:end], np.minimum),
            by_phase(level[:, first:end], np.maximum),
            bool((level[:, first:end] < INTERRUPTION_PU).all(axis=0).any()),
        )
        for first, end in spans(sagging | swelling)
    ]


def alike(one_s: float, other_s: float) -> bool:
    return abs(one_s - other_s) <= 0.3 * max(one_s, other_s) + SAME_TIME_S


def _nested(cluster: list[MeterEvent]) -> list[list[MeterEvent]]:
    """Takes out the sags that came and went at other meters while some meter stayed out of limits."""
    start_t, end_t = cluster[0].t, max(view.end_t for view in cluster)
    inner = [view for view in cluster if view.t > start_t + APART_S and view.end_t < end_t and not view.ongoing]
    if any(min(view.lowest_pu.values()) < INTERRUPTION_PU for view in cluster if view not in inner):
        return [cluster]  # they are stages of a reclosing
    # A meter that hovers at the threshold sees no event of its own.
    deep = [part for part in _overlapping(inner) if min(min(view.lowest_pu.values()) for view in part) < _DEEP_PU]
    deep = [part for part in deep if max(view.duration_s for view in part) < (end_t - start_t) / 4]
    return [[view for view in cluster if not any(view in part for part in deep)], *deep]


def _overlapping(views: list[MeterEvent]) -> list[list[MeterEvent]]:
    clusters: list[list[MeterEvent]] = []
    end_t = -math.inf
    for view in sorted(views, key=lambda view: view.t):
        if view.t > end_t + SAME_TIME_S / 4 * (1 + 4 * view.ongoing):
            clusters.append([])
        clusters[-1].append(view)
        end_t = max(end_t, view.end_t)
    return clusters


def grouped(views: list[MeterEvent]) -> list[list[list[MeterEvent]]]:
    """Views that overlap make a cluster. Clusters as long as each other, with no device in common, are one event."""
    events: list[list[list[MeterEvent]]] = []
    for cluster in (part for whole in _overlapping(views) for part in _nested(whole)):
        devices, length_s = {view.device for view in cluster}, max(view.duration_s for view in cluster)
        for event in events:
            others = [view for part in event for view in part]
            if devices.isdisjoint(v.device for v in others) and alike(length_s, max(v.duration_s for v in others)):
                event.append(cluster)
                break
        else:
            events.append([cluster])
    return events
