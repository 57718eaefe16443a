"""From what the meters saw of an event to its estimate, and the JSON form of both."""

from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from rtse.arrays import Complexes, Floats, plain
from rtse.network.topology import Topology
from rtse.quality.detection import Sighting
from rtse.quality.estimator import SagEstimator
from rtse.quality.result import SagResult
from rtse.quality.standards import LONG_S, category
from rtse.quality.views import Trace


class Surroundings(NamedTuple):
    before: Topology
    before_pu: Floats | None = None  # the steady-state estimate on it
    after: Topology | None = None  # if switches moved between the event's start and the end of the wait for it


def described(sighting: Sighting, frequency_hz: float) -> dict[str, Any]:
    """What is known with no network. The duration of an ongoing event is how long it has lasted so far."""
    settled = not sighting.ongoing or (sighting.duration_s or 0) > LONG_S
    return {
        "id": datetime.fromtimestamp(sighting.t, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z"),
        "t": sighting.t,
        "kind": sighting.kind,
        "category": category(sighting.kind, sighting.duration_s if settled else None, frequency_hz),
        "phases": sighting.phases,
        "residual_pu": plain(sighting.residual_pu),
        "duration_s": sighting.duration_s,
        "ongoing": sighting.ongoing,
        "meters": [plain(asdict(view)) for view in sighting.views],
        "out_of_time": list(sighting.out_of_time),
    }


def values_of(estimator: SagEstimator, traces: list[Trace], sighting: Sighting) -> Complexes:
    """One for each point, in its own unit."""
    meters, own = estimator._meters, [trace.meter for trace in traces]
    read = np.where(meters.is_phasor[own], sighting.values, np.abs(sighting.values))
    values: Complexes = np.full(len(estimator.points), np.nan, complex)
    values[meters.point[own]] = read * meters.nominal_pu[own] / meters.to_pu[own]
    return values


def estimated(estimator: SagEstimator, traces: list[Trace], sighting: Sighting, around: Surroundings) -> SagResult:
    if sighting.times_disagree:
        cause = f"the meters disagree on when it happened; check the clocks of {', '.join(sighting.out_of_time)}"
        return SagResult("bayes", around.before, "time_disagreement", duration_s=sighting.duration_s, warnings=(cause,))
    values = values_of(estimator, traces, sighting)
    result = estimator._on(around.before, values, sighting.duration_s, around.before_pu)
    # A status is stamped when it is scanned, which can be after the event that its switch caused.
    if around.after and (result.status != "ok" or sighting.kind == "interruption"):
        other = estimator._on(around.after, values, sighting.duration_s)
        cut_off = sighting.kind == "interruption" and not other.bad_data and other.status != "unexplained"
        if other.status == "ok" or cut_off:
            note = "estimated with switch statuses that changed at about the same time"
            result = replace(other, warnings=(*other.warnings, note), _before=around.before)
    late = [f"{device} saw it at another time than the rest, and is left out" for device in sighting.out_of_time]
    return replace(result, warnings=(*result.warnings, *late)) if late else result


def payload(sighting: Sighting, result: SagResult, frequency_hz: float) -> dict[str, Any]:
    return result.to_dict() | described(sighting, frequency_hz)
