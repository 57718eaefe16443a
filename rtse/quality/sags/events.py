"""From what the meters saw of an event to its estimate, and the JSON form of both."""

from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from rtse.arrays import Complexes, Floats, jsonable
from rtse.network.topology import Topology
from rtse.quality.sags.detection import DetectedEvent, detect_events
from rtse.quality.sags.meter_events import Trace
from rtse.quality.sags.meters import Voltmeters
from rtse.quality.sags.openings import opening
from rtse.quality.sags.result import SagResult
from rtse.quality.sags.solver import SagSolver
from rtse.quality.sags.standards import INTERRUPTION_PU, LONG_S, category


class EventContext(NamedTuple):
    before: Topology
    before_pu: Floats | None = None  # the steady-state estimate on it
    after: Topology | None = None  # if switches moved between the event's start and the end of the wait for it


def _id(t: float) -> str:
    return datetime.fromtimestamp(t, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def described(detected: DetectedEvent, frequency_hz: float) -> dict[str, Any]:
    """What is known with no network. The duration of an ongoing event is how long it has lasted so far."""
    settled = not detected.ongoing or (detected.duration_s or 0) > LONG_S
    return {
        "id": _id(detected.t),
        "t": detected.t,
        "kind": detected.kind,
        "category": category(detected.kind, detected.duration_s if settled else None, frequency_hz),
        "phases": detected.phases,
        "residual_pu": jsonable(detected.residual_pu),
        "duration_s": detected.duration_s,
        "ongoing": detected.ongoing,
        "meters": [jsonable(asdict(view)) for view in detected.views],
        "out_of_time": list(detected.out_of_time),
    }


def events_in_records(traces: list[Trace]) -> tuple[list[DetectedEvent], list[str]]:
    """The events, and a warning of each trip that the records do not see the end of."""
    found = detect_events(traces)
    trips = [f"the supply was lost at {_id(d.t)}, and was not back by the end" for d in found if d.is_unended_trip]
    return [detected for detected in found if not detected.is_unended_trip], trips


def values_of(meters: Voltmeters, traces: list[Trace], detected: DetectedEvent) -> Complexes:
    """What the meters read during an event: one value for each point, in its own unit."""
    own = [trace.meter for trace in traces]
    read = np.where(meters.is_phasor[own], detected.values, np.abs(detected.values))
    values: Complexes = np.full(meters.point_count, np.nan, complex)
    values[meters.point[own]] = read * meters.nominal_pu[own] / meters.to_pu[own]
    return values


def _noted(result: SagResult, note: str, before: Topology | None = None) -> SagResult:
    return replace(result, warnings=(*result.warnings, note), _before=before)


def _solved(solver: SagSolver, traces: list[Trace], detected: DetectedEvent, context: EventContext) -> SagResult:
    values, interrupted = values_of(solver.meters, traces, detected), detected.kind == "interruption"
    result = solver.solve(context.before, values, detected.duration_s, context.before_pu)
    # A status is stamped when it is scanned, which can be after the event that its switch caused.
    if context.after and (result.status != "ok" or interrupted):
        other = solver.solve(context.after, values, detected.duration_s)
        if other.status == "ok" or (interrupted and not other.bad_data and other.status != "unexplained"):
            return _noted(other, "estimated with switch statuses that changed at about the same time", context.before)
    if not interrupted:
        return result
    level = np.abs(detected.values)
    nodes, dead = solver.meters.node[[t.meter for t in traces]][level >= 0], level[level >= 0] < INTERRUPTION_PU
    if not (found := opening(context.before, nodes, dead)):
        return result
    other = solver.solve(found[1], values, detected.duration_s)
    if result.status == "ok" and (other.status != "ok" or other.fault.candidates):
        return _noted(result, f"no status tells of an opening, but the dead meters also fit one of {found[0]}")
    return _noted(
        other, f"no status tells where the supply was cut; the meters fit an opening of {found[0]}", context.before
    )


def estimated(solver: SagSolver, traces: list[Trace], detected: DetectedEvent, context: EventContext) -> SagResult:
    if detected.times_disagree:
        cause = f"the meters disagree on when it happened; check the clocks of {', '.join(detected.out_of_time)}"
        return SagResult(
            "bayes", context.before, "time_disagreement", duration_s=detected.duration_s, warnings=(cause,)
        )
    result = _solved(solver, traces, detected, context)
    late = [f"{device} saw it at another time than the rest, and is left out" for device in detected.out_of_time]
    return replace(result, warnings=(*result.warnings, *late)) if late else result


def payload(detected: DetectedEvent, result: SagResult, frequency_hz: float) -> dict[str, Any]:
    return result.to_dict() | described(detected, frequency_hz)
