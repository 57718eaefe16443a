"""From what the meters saw of an event to its estimate, and the JSON form of both."""

from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from rtse.arrays import Complexes, Floats, jsonable
from rtse.network.topology import Topology
from rtse.quality.sags.detection import DetectedEvent
from rtse.quality.sags.meter_events import Trace
from rtse.quality.sags.meters import Voltmeters
from rtse.quality.sags.result import SagResult
from rtse.quality.sags.solver import SagSolver
from rtse.quality.sags.standards import LONG_S, category


class EventContext(NamedTuple):
    before: Topology
    before_pu: Floats | None = None  # the steady-state estimate on it
    after: Topology | None = None  # if switches moved between the event's start and the end of the wait for it


def described(detected: DetectedEvent, frequency_hz: float) -> dict[str, Any]:
    """What is known with no network. The duration of an ongoing event is how long it has lasted so far."""
    settled = not detected.ongoing or (detected.duration_s or 0) > LONG_S
    return {
        "id": datetime.fromtimestamp(detected.t, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z"),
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


def values_of(meters: Voltmeters, traces: list[Trace], detected: DetectedEvent) -> Complexes:
    """What the meters read during an event: one value for each point, in its own unit."""
    own = [trace.meter for trace in traces]
    read = np.where(meters.is_phasor[own], detected.values, np.abs(detected.values))
    values: Complexes = np.full(meters.point_count, np.nan, complex)
    values[meters.point[own]] = read * meters.nominal_pu[own] / meters.to_pu[own]
    return values


def estimated(solver: SagSolver, traces: list[Trace], detected: DetectedEvent, context: EventContext) -> SagResult:
    if detected.times_disagree:
        cause = f"the meters disagree on when it happened; check the clocks of {', '.join(detected.out_of_time)}"
        return SagResult(
            "bayes", context.before, "time_disagreement", duration_s=detected.duration_s, warnings=(cause,)
        )
    values = values_of(solver.meters, traces, detected)
    result = solver.solve(context.before, values, detected.duration_s, context.before_pu)
    # A status is stamped when it is scanned, which can be after the event that its switch caused.
    if context.after and (result.status != "ok" or detected.kind == "interruption"):
        other = solver.solve(context.after, values, detected.duration_s)
        cut_off = detected.kind == "interruption" and not other.bad_data and other.status != "unexplained"
        if other.status == "ok" or cut_off:
            note = "estimated with switch statuses that changed at about the same time"
            result = replace(other, warnings=(*other.warnings, note), _before=context.before)
    late = [f"{device} saw it at another time than the rest, and is left out" for device in detected.out_of_time]
    return replace(result, warnings=(*result.warnings, *late)) if late else result


def payload(detected: DetectedEvent, result: SagResult, frequency_hz: float) -> dict[str, Any]:
    return result.to_dict() | described(detected, frequency_hz)
