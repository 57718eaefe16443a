"""One site, live: the event loop takes frames in and sends messages out, and a thread solves."""

import asyncio
import time
from collections import Counter, deque

import structlog

from rtse.estimation.observability.survey import survey
from rtse.service.link import Link
from rtse.service.pipeline import Complaints, Intake, Outcome, Pipeline
from rtse.service.site import Site
from rtse.telemetry.windows import Window

SOLVE_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)
_MOST_WAITING_WINDOWS = 8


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
        async with asyncio.TaskGroup() as tasks:
            for job in (self.link.run(), self._keep_time(), self._solve()):
                tasks.create_task(job)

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
            await asyncio.sleep(min(max(aligner.deadline - time.time(), 0.001), window.seconds / 4, 0.25))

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
        if outcome.topology:
            found = outcome.result.topology
            self._log.info(
                "topology", open=len(found.open), islands=len(found.islands), deenergized=len(found.deenergized)
            )
        for change in outcome.alarm_changes:
            self.alarms_raised[change["type"]] += change["state"] == "raised"
            log = self._log.warning if change["state"] == "raised" else self._log.info
            log(f"alarm {change['state']}", type=change["type"], subject=change["subject"], detail=change["message"])
