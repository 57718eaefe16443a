"""A live site's two threads: one solves windows and skips when it falls behind, and one estimates events."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from operator import attrgetter
from typing import Any, TypeVar

import structlog

from rtse.pipeline.pipeline import Job, Pipeline, most_waiting_windows
from rtse.pipeline.steady_state import Outcome
from rtse.service.mqtt.connection import Connection
from rtse.service.storage.command_log import MOST_RECENT
from rtse.telemetry.windows import Window
from rtse.throttled_log import ThrottledLog

SOLVE_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)
_MOST_WAITING_JOBS = 1000  # bounds the memory in a storm of events
_HEAD_START_S = 0.001  # for a brief to leave, before the state's encoding holds the interpreter
T = TypeVar("T")
U = TypeVar("U")


class Workers:
    """`pipeline` may be replaced while it is `idle`. `on_skip` is told the ends of the windows that are given up."""

    def __init__(
        self,
        pipeline: Pipeline,
        connection: Connection,
        throttled_log: ThrottledLog,
        on_skip: Callable[[list[float]], None],
    ) -> None:
        self.pipeline, self._connection, self._throttled_log, self._on_skip = (
            pipeline,
            connection,
            throttled_log,
            on_skip,
        )
        self._log = structlog.get_logger().bind(site=pipeline.site.settings.name)
        self._windows: deque[Window] = deque()
        self._jobs: deque[tuple[int, Job]] = deque()  # each waits until so many windows are done with
        self._handed = self._done = 0
        self._window_waiting, self._job_waiting = asyncio.Event(), asyncio.Event()
        self._threads = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        self.latest: Outcome | None = None
        self.latest_at = time.monotonic()
        self.alarms: list[dict[str, Any]] = []
        self.alarm_log: deque[dict[str, Any]] = deque(maxlen=MOST_RECENT)
        self.alarm_changes = 0
        self.windows: Counter[str] = Counter()  # by status
        self.alarms_raised: Counter[str] = Counter()
        self.rejected_readings = self.outdated_readings = self.skipped_windows = self.lost_events = 0
        self.solve_counts = dict.fromkeys((*SOLVE_BUCKETS_S, float("inf")), 0)
        self.solve_total_s = 0.0

    @property
    def idle(self) -> bool:
        return self._done == self._handed

    @property
    def finished(self) -> bool:
        return self.idle and not self._jobs

    def add(self, windows: list[Window]) -> None:
        for window in windows:
            if len(self._windows) >= most_waiting_windows(self.pipeline.site):
                self.skip()
                self._throttled_log.warn(time.time(), "overloaded: skipping to the newest window")
            self._windows.append(window)
            self._handed += 1
            self._window_waiting.set()

    def skip(self) -> None:
        if self._windows:
            self._on_skip([window.t for window in self._windows])
        self.skipped_windows += len(self._windows)
        self._done += len(self._windows)
        self._windows.clear()

    def collect_events(self, now: float) -> None:
        for _, job in self.pipeline.jobs(now):
            if len(self._jobs) < _MOST_WAITING_JOBS:
                self._jobs.append((self._handed, job))
                self._job_waiting.set()
            else:
                self.lost_events += 1
                self._throttled_log.warn(time.time(), "overloaded: event dropped")

    async def run(self) -> None:
        """Runs until cancelled."""
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._solve())
                tasks.create_task(self._process_events())
        finally:
            for thread in self._threads:
                thread.shutdown(wait=False)

    async def _process_events(self) -> None:
        """One job at a time, so that an event waits for the study of its topology."""
        while True:
            while not self._jobs or self._jobs[0][0] > self._done:
                self._job_waiting.clear()
                await self._job_waiting.wait()
            after, job = self._jobs[0]
            try:
                for message in await asyncio.wrap_future(self._threads[1].submit(job)) or ():
                    self._connection.send_event(message)
            except Exception:  # as for a window
                self.lost_events += after >= 0
                self._throttled_log.warn(time.time(), "event failed", exc_info=True)
            self._jobs.popleft()

    async def _solve(self) -> None:
        while True:
            while not self._windows:
                self._window_waiting.clear()
                await self._window_waiting.wait()
            window, started = self._windows.popleft(), time.perf_counter()
            try:
                await self._publish(await self.in_thread(self._solved, window), started)
            except Exception:  # a fault of ours in one window must not end the service
                self.windows["error"] += 1
                self._throttled_log.warn(time.time(), "window failed", t=window.t, exc_info=True)
            self._done += 1
            self._job_waiting.set()

    def in_thread(self, work: Callable[[T], U], given: T) -> asyncio.Future[U]:
        """Between windows, on the thread that solves them."""
        return asyncio.wrap_future(self._threads[0].submit(work, given))

    def _solved(self, window: Window) -> Outcome:
        """With its first message encoded, which is no work for the event loop."""
        outcome = self.pipeline.solve(window)
        _ = outcome.brief or outcome.state
        return outcome

    async def _publish(self, outcome: Outcome, started: float) -> None:
        self._record(outcome, time.perf_counter() - started)
        for message in filter(None, [outcome.topology, *outcome.alarms]):
            self._connection.send_event(message)
        self._connection.send_state(outcome.brief or outcome.state)
        if outcome.harmonics:
            self._connection.send_state(outcome.harmonics)
        if outcome.brief and outcome.state_is_due:
            await asyncio.sleep(_HEAD_START_S)
            self._connection.send_state(await self.in_thread(attrgetter("state"), outcome))

    def _record(self, outcome: Outcome, took_s: float) -> None:
        self.latest, self.latest_at, self.alarms = outcome, time.monotonic(), outcome.active_alarms
        self.windows[outcome.result.status] += 1
        self.rejected_readings += sum(reading.rejected for reading in outcome.result.bad_data)
        self.outdated_readings += outcome.outdated_readings
        self.solve_total_s += took_s
        for bound_s in self.solve_counts:
            self.solve_counts[bound_s] += took_s <= bound_s
        if outcome.topology:
            if self.pipeline.intake.trigger.watching and all(after >= 0 for after, _ in list(self._jobs)[1:]):
                self._jobs.append((-1, self.pipeline.event_stage.prepare))
            found = outcome.result.topology
            self._log.info(
                "topology", open=len(found.open), islands=len(found.islands), deenergized=len(found.deenergized)
            )
        self.alarm_changes += len(outcome.alarm_changes)
        for change in outcome.alarm_changes:
            self.alarm_log.append(change | {"details": None})
            self.alarms_raised[change["type"]] += change["state"] == "raised"
            log = self._log.warning if change["state"] == "raised" else self._log.info
            log(f"alarm {change['state']}", type=change["type"], subject=change["subject"], detail=change["message"])
