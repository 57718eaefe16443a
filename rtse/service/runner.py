"""One site, live: the event loop takes frames in and sends messages out, and threads solve windows and events."""

import asyncio
import math
import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import structlog

from rtse.estimation.observability.survey import survey
from rtse.service.events import EventDesk
from rtse.service.link import Link
from rtse.service.pipeline import Complaints, Intake, Message, Outcome, Pipeline
from rtse.service.site import Site
from rtse.telemetry.windows import Window

SOLVE_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)
_MOST_WAITING_WINDOWS = 8
_MOST_WAITING_EVENTS = 1000


class SiteRunner:
    """Building one raises InputError if the points do not fit the network."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self._pipeline = Pipeline(site)
        self.intake = Intake(site)
        self.link = Link(site, self._receive)
        self._log = structlog.get_logger().bind(site=site.settings.name)
        self._complaints = Complaints(site.settings.name)
        self._windows: deque[Window] = deque()
        self._window_waiting = asyncio.Event()
        self.desk = EventDesk(site)
        self._desk_thread = ThreadPoolExecutor(1)
        self._desk_jobs: deque[Callable[[], list[Message] | None]] = deque()
        self._desk_waiting = asyncio.Event()
        self.lost_events = 0
        self.latest: Outcome | None = None
        self.windows: Counter[str] = Counter()  # by status
        self.alarms_raised: Counter[str] = Counter()
        self.rejected_readings = 0
        self.skipped_windows = 0
        self.solve_counts = dict.fromkeys((*SOLVE_BUCKETS_S, float("inf")), 0)
        self.solve_total_s = 0.0

    async def run(self) -> None:
        """Runs until cancelled."""
        site = self.site
        found = await asyncio.to_thread(survey, site.network, site.points, site.settings.estimator)
        counts = {
            "nodes": len(site.network.node_names),
            "points": len(site.points),
            "critical": len(found.observability.critical),
        }
        if found.status != "ok":
            self._log.warning("even with every point reporting, some nodes are unobservable; see rtse check")
        counts["on_pseudo_measurements"] = len(found.pseudo)
        self._log.info("site loaded", **counts)
        try:
            async with asyncio.TaskGroup() as tasks:
                for job in (self.link.run(), self._keep_time(), self._solve(), self._work_the_desk()):
                    tasks.create_task(job)
        finally:
            # Too late to publish the events that are waiting, but not to store them.
            self._collect_events(math.inf)
            for left in self._desk_jobs:
                if left != self.desk.prepare:
                    self._desk_thread.submit(left)
            self._desk_thread.shutdown()

    def _receive(self, topic: str, payload: bytes, received: float) -> None:
        self._hand_over(self.intake.receive(topic, payload, received))

    def _hand_over(self, windows: list[Window]) -> None:
        for window in windows:
            if len(self._windows) >= _MOST_WAITING_WINDOWS:
                self.skipped_windows += len(self._windows)
                self._windows.clear()
                self._complaints.note(time.time(), "overloaded: skipping to the newest window")
            self._windows.append(window)
            self._window_waiting.set()

    async def _keep_time(self) -> None:
        """Close windows when no frame comes to do it."""
        aligner, window = self.intake.aligner, self.site.settings.window
        silent_until = time.monotonic() + window.stale_s
        while True:
            if time.monotonic() > silent_until:
                aligner.start(time.time())
            self._hand_over(aligner.advance(time.time()))
            self._collect_events(time.time())
            await asyncio.sleep(min(max(aligner.deadline - time.time(), 0.001), window.seconds / 4, 0.25))

    def _collect_events(self, now: float) -> None:
        for disturbed in self.intake.disturbed(now):
            if len(self._desk_jobs) < _MOST_WAITING_EVENTS:
                self._ask_the_desk(partial(self.desk.process, disturbed))
            else:
                self.lost_events += 1
                self._complaints.note(time.time(), "overloaded: event dropped", t=disturbed.capture.first_t)
        while ended := self.intake.trigger.ended:
            self._ask_the_desk(partial(self.desk.end, *ended.pop(0)))

    def _ask_the_desk(self, job: Callable[[], list[Message] | None]) -> None:
        self._desk_jobs.append(job)
        self._desk_waiting.set()

    async def _work_the_desk(self) -> None:
        """One job at a time, so that an event waits for the study of its topology."""
        while True:
            while not self._desk_jobs:
                self._desk_waiting.clear()
                await self._desk_waiting.wait()
            job = self._desk_jobs.popleft()
            try:
                messages = await asyncio.shield(asyncio.wrap_future(self._desk_thread.submit(job)))
            except Exception:  # as for a window
                self.lost_events += job != self.desk.prepare
                self._complaints.note(time.time(), "event failed", exc_info=True)
                continue
            for message in messages or ():
                self.link.send_event(message)

    async def _solve(self) -> None:
        while True:
            while not self._windows:
                self._window_waiting.clear()
                await self._window_waiting.wait()
            window, started = self._windows.popleft(), time.perf_counter()
            try:
                outcome = await asyncio.to_thread(self._pipeline.process, window)
            except Exception:  # a fault of ours in one window must not end the service
                self.windows["error"] += 1
                self._complaints.note(time.time(), "window failed", t=window.t, exc_info=True)
                continue
            self._record(outcome, time.perf_counter() - started)
            for message in filter(None, [outcome.topology, *outcome.alarms]):
                self.link.send_event(message)
            self.link.send_state(outcome.state)

    def _record(self, outcome: Outcome, took_s: float) -> None:
        self.latest = outcome
        self.windows[outcome.result.status] += 1
        self.rejected_readings += sum(reading.rejected for reading in outcome.result.bad_data)
        self.solve_total_s += took_s
        for bound_s in self.solve_counts:
            self.solve_counts[bound_s] += took_s <= bound_s
        if self.intake.trigger.watching:
            self.desk.note(outcome)
            if outcome.topology and self.desk.prepare not in self._desk_jobs:
                self._ask_the_desk(self.desk.prepare)
        if outcome.topology:
            found = outcome.result.topology
            self._log.info(
                "topology", open=len(found.open), islands=len(found.islands), deenergized=len(found.deenergized)
            )
        for change in outcome.alarm_changes:
            self.alarms_raised[change["type"]] += change["state"] == "raised"
            log = self._log.warning if change["state"] == "raised" else self._log.info
            log(f"alarm {change['state']}", type=change["type"], subject=change["subject"], detail=change["message"])
