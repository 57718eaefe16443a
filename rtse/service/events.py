"""captures -> events -> the store and `out/events`, with no sockets and no wall clock."""

import time
from collections import Counter, deque
from typing import Any, NamedTuple

import numpy as np
import structlog

from rtse.arrays import Floats
from rtse.errors import InputError
from rtse.network.earthing import service_names
from rtse.network.topology import Topology
from rtse.quality.detection import Sighting, sightings
from rtse.quality.estimator import SagEstimator
from rtse.quality.events import Surroundings, estimated, payload
from rtse.quality.meters import Voltmeters
from rtse.quality.store import EventStore
from rtse.quality.trigger import traces_of
from rtse.service.complaints import Complaints
from rtse.service.intake import Disturbed
from rtse.service.pipeline import Message, Outcome, encoded
from rtse.service.site import Site

_REMEMBER_EVERY_S = 0.5
_FRESH_S = 30.0
_TRUSTED_SIGMA_PU = 0.01  # at nine nodes in ten: behind an unchecked tap there are always a few beyond it
_MOST_SWITCHINGS = 6
_MOST_UNSTORED = 1000


class _Steady(NamedTuple):
    t: float
    settings: Floats
    topology: Topology  # with the estimator's corrections
    vm_pu: Floats | None


class _LiveEstimator(SagEstimator):
    def __init__(self, site: Site) -> None:
        self._site = site
        super().__init__(site.network, site.points)

    def _voltmeters(self) -> Voltmeters:
        return self._site.voltmeters


class EventDesk:
    """`note` may be called from one thread while another calls the rest."""

    def __init__(self, site: Site) -> None:
        self._site, self._estimator = site, _LiveEstimator(site)
        self._meters = self._estimator._meters
        self._store = EventStore(site.store_file) if site.store_file else None
        self._complaints = Complaints(site.settings.name)
        self._steady: deque[_Steady] = deque(maxlen=200)
        self._unstored: deque[tuple[dict[str, Any], list[str], Floats]] = deque(maxlen=_MOST_UNSTORED)
        self.counts: Counter[tuple[str, str]] = Counter()  # by kind and status
        self.store_failures = 0
        self.latest: dict[str, Any] | None = None
        self.latest_fault: dict[str, Any] | None = None  # the last event that had a place

    def follow(self, old: "EventDesk") -> None:
        """Take over from the desk of the model before a reload."""
        self.counts, self.store_failures, self.latest = old.counts, old.store_failures, old.latest
        self._unstored, self.latest_fault = old._unstored, old.latest_fault

    def note(self, outcome: Outcome) -> None:
        """Remember the steady state, for the events that follow it."""
        result, t = outcome.result, outcome.window.t
        if outcome.topology or not self._steady or not 0 <= t - self._steady[-1].t < _REMEMBER_EVERY_S:
            trusted = result.status in ("ok", "bad_data") and np.quantile(result.vm_sigma_pu, 0.9) < _TRUSTED_SIGMA_PU
            settings = self._meters.switching.read(outcome.window.values)[0]
            self._steady.append(_Steady(t, settings, result._topology, result.vm_pu if trusted else None))

    def prepare(self) -> None:
        """Make the short-circuit study of the newest topology before an event needs it."""
        self._estimator._prepare(self._steady[-1].topology)

    def _surroundings(self, sighting: Sighting, disturbed: Disturbed) -> Surroundings:
        def filled(given: Floats) -> Floats:
            return np.where(np.isnan(given), self._meters.switching.standing, given)

        # The opening behind an interruption can be reported before a meter sees it, and be undone within the wait.
        cut_off = sighting.kind == "interruption"
        t = sighting.t - self._site.settings.events.wait_s * cut_off
        settings = disturbed.settings_at(t)
        later = sorted({changed_t for changed_t, _, _ in disturbed.changes if changed_t > t and cut_off})
        afters = [
            self._estimator._topology(disturbed.settings_at(moment)) for moment in (*later[:_MOST_SWITCHINGS], np.inf)
        ]
        before, after = self._estimator._topology(settings), min(afters, key=lambda topology: topology.live.sum())
        around = Surroundings(before, None, None if np.array_equal(before.closed, after.closed) else after)
        steady = next((steady for steady in reversed(list(self._steady)) if t - _FRESH_S < steady.t <= t + 1e-3), None)
        if steady and np.array_equal(filled(settings), filled(steady.settings)):
            return around._replace(before=steady.topology, before_pu=steady.vm_pu)
        return around

    def process(self, disturbed: Disturbed) -> list[Message]:
        """Each event is stored before its message is handed back."""
        messages = []
        traces = traces_of(disturbed.capture, self._meters, self._site.settings.events.hysteresis_pu)
        for sighting in sightings(traces):
            result = estimated(self._estimator, traces, sighting, self._surroundings(sighting, disturbed))
            event = self.latest = payload(sighting, result, self._site.network.frequency_hz)
            self.counts[event["kind"], event["status"]] += 1
            fault = result.fault
            self.latest_fault = event if fault.candidates else self.latest_fault
            place = fault.candidates[0].element if fault.candidates else None
            details = {"status": result.status, "type": fault.type, "phases": fault.phases, "likeliest": place}
            structlog.get_logger().warning(event["category"], site=self._site.settings.name, id=event["id"], **details)
            self._unstored.append((event, service_names(self._site.network), result._service_vm_pu))
            self._write()
            messages.append(encoded(self._site, "out/events", event))
        return messages

    def end(self, from_t: float, end_t: float) -> None:
        self._write((from_t, end_t))

    def _write(self, ended: tuple[float, float] | None = None) -> None:
        """What cannot be written now is tried again with the next event."""
        if self._store is None:
            self._unstored.clear()
            return
        try:
            while self._unstored:
                self._store.add(self._site.settings.name, *self._unstored[0])
                self._unstored.popleft()
            if ended:
                self._store.end(self._site.settings.name, *ended)
        except InputError as error:
            self.store_failures += 1
            self._complaints.note(time.time(), "event not stored yet", cause=str(error), waiting=len(self._unstored))
