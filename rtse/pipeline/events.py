"""The event stage: from the meters' captures to estimated sags, swells and interruptions, stored and published."""

from collections import Counter, deque
from typing import Any, NamedTuple

import numpy as np
import structlog

from rtse.arrays import Floats
from rtse.errors import InputError
from rtse.estimation.result import solved_topology
from rtse.network.earthing import service_names
from rtse.network.topology import Topology
from rtse.pipeline.intake import ClosedCapture
from rtse.pipeline.steady_state import Message, Outcome, encoded
from rtse.quality.sags.detection import DetectedEvent, detect_events
from rtse.quality.sags.events import EventContext, estimated, payload
from rtse.quality.sags.result import customer_vm_pu
from rtse.quality.sags.solver import SagSolver
from rtse.quality.sags.store import EventStore, ended
from rtse.quality.sags.trigger import traces_of
from rtse.site import Site
from rtse.throttled_log import ThrottledLog

_REMEMBER_EVERY_S = 0.5  # bounds the states kept at PMU frame rate
_FRESH_S = 30.0  # an older estimate no longer stands for the state before an event
_TRUSTED_SIGMA_PU = 0.01  # at nine nodes in ten: behind an unchecked tap there are always a few beyond it
_MOST_SWITCHINGS = 6  # after one event, as in a recloser's sequence; each costs a study
_MOST_UNSTORED = 1000  # events that wait while the store cannot be written


class _Steady(NamedTuple):
    t: float
    settings: Floats
    topology: Topology  # with the estimator's corrections
    vm_pu: Floats | None


class EventStage:
    """Estimates a site's events. `note` may be called from one thread while another calls the rest."""

    def __init__(self, site: Site) -> None:
        self._site, self._meters = site, site.voltmeters
        self._solver = SagSolver(site.network, site.voltmeters)
        self._store = EventStore(site.store_file) if site.store_file else None
        self._throttled_log = ThrottledLog(site.settings.name)
        self._steady: deque[_Steady] = deque(maxlen=200)
        self.unstored: deque[tuple[dict[str, Any], list[str], Floats]] = deque(maxlen=_MOST_UNSTORED)
        self._untold: deque[dict[str, Any]] = deque(
            maxlen=_MOST_UNSTORED
        )  # interruptions after a fault, until they end
        self.counts: Counter[tuple[str, str]] = Counter()  # by kind and status
        self.store_failures = 0
        self.latest: dict[str, Any] | None = None
        self.latest_fault: dict[str, Any] | None = None  # the last event that had a place

    def follow(self, old: "EventStage") -> None:
        """Take over the counts and unstored events of the stage that ran before a reload."""
        self.counts, self.store_failures, self.latest = old.counts, old.store_failures, old.latest
        self.unstored, self.latest_fault = old.unstored, old.latest_fault

    def note(self, outcome: Outcome) -> None:
        """Remember the steady state, for the events that follow it."""
        result, t = outcome.result, outcome.window.t
        if outcome.topology or not self._steady or not 0 <= t - self._steady[-1].t < _REMEMBER_EVERY_S:
            firm = np.count_nonzero(result.vm_sigma_pu < _TRUSTED_SIGMA_PU)
            trusted = result.status in ("ok", "bad_data") and firm >= 0.9 * result.vm_pu.size
            settings = self._meters.switching.read(outcome.window.values)[0]
            self._steady.append(_Steady(t, settings, solved_topology(result), result.vm_pu if trusted else None))

    def prepare(self) -> None:
        """Make the short-circuit study of the newest topology before an event needs it."""
        self._solver.prepare(self._steady[-1].topology)

    def _context(self, detected: DetectedEvent, closed: ClosedCapture) -> EventContext:
        def filled(given: Floats) -> Floats:
            return np.where(np.isnan(given), self._meters.switching.standing, given)

        # The opening behind an interruption can be reported before a meter sees it, and be undone within the wait.
        cut_off = detected.kind == "interruption"
        # In a reclosing, the statuses may not keep up with each shot.
        t = (
            closed.capture.first_t if detected.after_a_fault else detected.t
        ) - self._site.settings.events.wait_s * cut_off
        settings = closed.settings_at(t)
        later = sorted({changed_t for changed_t, _, _ in closed.changes if changed_t > t and cut_off})
        afters = [self._solver.topology(closed.settings_at(moment)) for moment in (*later[:_MOST_SWITCHINGS], np.inf)]
        before, after = self._solver.topology(settings), min(afters, key=lambda topology: topology.live.sum())
        context = EventContext(before, None, None if np.array_equal(before.closed, after.closed) else after)
        steady = next((steady for steady in reversed(list(self._steady)) if t - _FRESH_S < steady.t <= t + 1e-3), None)
        if steady and np.array_equal(filled(settings), filled(steady.settings)):
            return context._replace(before=steady.topology, before_pu=steady.vm_pu)
        return context

    def process(self, closed: ClosedCapture) -> list[Message]:
        """Each event is stored before its message is handed back."""
        messages = []
        traces = traces_of(closed.capture, self._meters, self._site.settings.events.hysteresis_pu)
        for detected in detect_events(traces):
            result = estimated(self._solver, traces, detected, self._context(detected, closed))
            event = self.latest = payload(detected, result, self._site.network.frequency_hz)
            self.counts[event["kind"], event["status"]] += 1
            fault = result.fault
            self.latest_fault = event if fault.candidates else self.latest_fault
            place = fault.candidates[0].element if fault.candidates else None
            details = {"status": result.status, "type": fault.type, "phases": fault.phases, "likeliest": place}
            structlog.get_logger().warning(event["category"], site=self._site.settings.name, id=event["id"], **details)
            self.unstored.append((event, service_names(self._site.network), customer_vm_pu(result)))
            self._write(detected.t)
            if detected.is_unended_trip:
                self._untold.append(event)
            else:
                messages.append(encoded(self._site, "out/events", event))
        return messages

    def end(self, from_t: float, end_t: float) -> list[Message]:
        """The voltages that were still out of limits when the capture from this time closed are back."""
        self._write(end_t, (from_t, end_t))
        event = next((event for event in self._untold if from_t - 1e-3 <= event["t"] <= end_t), None)
        if event is None:
            return []
        self._untold.remove(event)
        self.latest = ended(event, round(end_t - event["t"], 6))
        return [encoded(self._site, "out/events", self.latest)]

    def _write(self, now: float, span: tuple[float, float] | None = None) -> None:
        """What cannot be written now is tried again with the next event."""
        if self._store is None:
            self.unstored.clear()
            return
        try:
            while self.unstored:
                self._store.add(self._site.settings.name, *self.unstored[0])
                self.unstored.popleft()
            if span:
                self._store.end(self._site.settings.name, *span)
        except InputError as error:
            self.store_failures += 1
            self._throttled_log.warn(now, "event not stored yet", cause=str(error), waiting=len(self.unstored))
