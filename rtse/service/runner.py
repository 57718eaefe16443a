"""One site, live: its start, its clock, a reload, and a clean stop."""

import asyncio
import math
import threading
import time
from collections.abc import Awaitable, Callable
from itertools import compress
from typing import Any

import numpy as np
import structlog

from rtse.estimation.observability.survey import survey
from rtse.estimation.result import has_state
from rtse.numerics.ahead import finish_compiling
from rtse.pipeline.intake import Intake
from rtse.pipeline.pipeline import Checkpoint, Mark, Pipeline, mark
from rtse.pipeline.steady_state import Outcome
from rtse.service.commands import Answer, Commands
from rtse.service.history import History, View, view_of
from rtse.service.mqtt.connection import Connection
from rtse.service.mqtt.rate_limit import RateLimit
from rtse.service.storage.checkpoint import CheckpointStore
from rtse.service.storage.recorder import FLUSH_S, Recorder
from rtse.service.workers import Workers
from rtse.site import Site
from rtse.telemetry.batches import Batch
from rtse.telemetry.commands import RefusedError
from rtse.telemetry.frames import MAX_PAYLOAD_BYTES
from rtse.telemetry.recording import Entry
from rtse.throttled_log import ThrottledLog

_VIEW_EVERY_S = 1.0  # for the trends, while no page asks
_GATHER_S, _MOST_GATHERED = 0.005, 400  # frames are taken in together, after so long or once there are so many
_FINISH_S, _DELIVER_S = 15.0, 3.0  # at a stop: within the 30 s that Kubernetes allows


def prepared_pipeline(site: Site) -> Pipeline:
    """Slow, so call it on a thread: it also has the first window's kernels compiled. Raises InputError."""
    pipeline, log = Pipeline(site), structlog.get_logger().bind(site=site.settings.name)
    Intake(site).warm_up()
    pipeline.steady_state.warm_up()
    found = survey(site.network, site.points, site.settings.estimator)
    if found.status != "ok":
        log.warning("even with every point reporting, some nodes are unobservable; see rtse check")
    counts = {"nodes": len(site.network.node_names), "points": len(site.points)}
    log.info(
        "site loaded", **counts, critical=len(found.observability.critical), on_pseudo_measurements=len(found.pseudo)
    )
    return pipeline


async def _until(condition: Callable[[], bool], most_s: float) -> None:
    deadline = time.monotonic() + most_s
    while not condition() and time.monotonic() < deadline:  # noqa: ASYNC110 (it watches several queues, and briefly)
        await asyncio.sleep(0.002)


class SiteRunner:
    def __init__(self, pipeline: Pipeline) -> None:
        site, name = pipeline.site, pipeline.site.settings.name
        self._throttled_log, folder = ThrottledLog(name), site.data_folder
        self.connection = Connection(site, self._receive)
        self.workers = Workers(
            pipeline, self.connection, self._throttled_log, lambda ends: self._mark(time.time(), "skipped", ends)
        )
        self.recorder = Recorder(
            folder and folder / "recordings", site.settings.recording, self._checkpoint_mark, self._throttled_log
        )
        self.checkpoints = CheckpointStore(folder and folder / "state.sqlite", name, self._throttled_log)
        self.commands = Commands(self.workers, self.connection, self.recorder, self._save)
        self.history, self._viewing = History(site), asyncio.Lock()
        self._viewed: tuple[Outcome | None, float] = None, -math.inf  # and when, by the monotonic clock
        self.solved: Outcome | None = None  # the last of those that had a state
        self._rate_limit = RateLimit(site.settings.limits)
        self._taking, self._command_topic = True, site.topic("command")
        self._rate_limit.trust(self._command_topic)  # a flood of frames must not shut the operator out
        self._held_back: list[Entry] | None = None  # during a reload
        self._is_compiled = False  # until then frames are taken one by one, since the loop cannot wait for a kernel
        self._gathered: list[Entry] = []
        self._silent_until = math.inf
        self.heard_at = -math.inf  # of the last good frame, by the monotonic clock

    @property
    def site(self) -> Site:
        return self.workers.pipeline.site

    @property
    def intake(self) -> Intake:
        return self.workers.pipeline.intake

    def _checkpoint(self, with_held: bool = True) -> Checkpoint:
        held = self.intake.held_by_exception() if with_held else {}
        commands = self.intake.commands
        return Checkpoint(*self.intake.checkpoint(), self.workers.alarms, held, list(commands.in_force), commands.ids)

    def _checkpoint_mark(self) -> Entry:
        return mark(self.site, 0.0, "checkpoint", self._checkpoint())

    def _mark(self, now: float, kind: Mark, payload: Any = None) -> None:
        self.recorder.add(mark(self.site, now, kind, payload))

    def _begin(self, checkpoint: Checkpoint, now: float) -> None:
        self.workers.pipeline.restore(checkpoint, now)
        self.workers.alarms = self.workers.pipeline.steady_state.active_alarms
        self._silent_until = now + self.site.settings.window.stale_s
        self._mark(now, "start", checkpoint)

    def _end(self, now: float) -> None:
        self.take_gathered()
        self.workers.add(self.intake.aligner.advance(now))
        self.workers.collect_events(math.inf)
        self.commands.announce_expiries()
        self._taking = False

    async def run(self) -> None:
        """Runs until cancelled, and then finishes and delivers what it has taken in."""
        checkpoint, outbox = await asyncio.to_thread(self.checkpoints.load)
        await asyncio.to_thread(self.commands.log.load)
        self._begin(checkpoint, time.time())
        self.connection.resend(outbox)
        jobs = self.connection.run(), self.workers.run(), self._close_windows_on_time(), self._save_periodically()
        tasks = [asyncio.create_task(job) for job in (*jobs, self._keep_history())]
        threading.Thread(target=self._finish_compiling, daemon=True).start()
        try:
            for ended in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                ended.result()
        except asyncio.CancelledError:
            self._end(now := time.time())
            await _until(lambda: self.workers.finished and self.commands.are_answered, _FINISH_S)
            self.workers.skip()
            self._mark(now, "stop")
            await _until(lambda: self.connection.drained or not self.connection.connected, _DELIVER_S)
            raise
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            await self._save()

    def _finish_compiling(self) -> None:
        finish_compiling()
        self._is_compiled = True

    async def reload(self, pipeline: Pipeline) -> None:
        """Go on with another model and points, on the same connection. Frames wait meanwhile."""
        self._end(now := time.time())
        self._held_back = []
        await _until(lambda: self.workers.idle, 1.0)
        self.workers.skip()
        await _until(lambda: self.workers.idle, math.inf)
        self._mark(now, "stop")
        checkpoint, waiting = self._checkpoint(), self._held_back
        pipeline.event_stage.follow(self.workers.pipeline.event_stage)
        self.workers.pipeline, self.workers.latest, self._rate_limit.limits = (
            pipeline,
            None,
            pipeline.site.settings.limits,
        )
        self.history, self._taking, self._held_back = self.history.continued(pipeline.site), True, None
        self._begin(checkpoint, now)
        self._gathered += waiting
        self.take_gathered()

    def _receive(self, entries: list[Entry]) -> None:
        entries, refused = self._rate_limit.sorted_out(entries)
        for entry in refused:
            self.intake.count(entry.topic, "over_rate")
            self._throttled_log.warn(entry.received, "over the rate limit: frames dropped", topic=entry.topic[:200])
        start = 0
        for k in [k for k, entry in enumerate(entries) if entry.topic == self._command_topic]:
            self._gather(entries[start:k])
            off = RefusedError("unauthorised", "commands over MQTT are off; see [commands] in the site file")
            (received, _, payload, retained), start = entries[k], k + 1
            self.command(payload, received, retained, None if self.site.settings.commands.mqtt else off)
        self._gather(entries[start:])

    def _gather(self, entries: list[Entry]) -> None:
        if self._taking and entries:
            if not self._gathered:
                asyncio.get_running_loop().call_later(_GATHER_S, self.take_gathered)
            self._gathered += entries
            if len(self._gathered) >= _MOST_GATHERED:
                self.take_gathered()
        elif self._held_back is not None:
            self._held_back += entries

    def command(
        self, payload: bytes, received: float, retained: bool = False, obstacle: RefusedError | None = None
    ) -> Awaitable[Answer]:
        self.take_gathered()
        busy = None if self._taking else RefusedError("busy", "the site is reloading or stopping; send it again")
        return self.commands.take(Entry(received, self._command_topic, payload, retained), obstacle or busy)

    async def newest_view(self) -> View | None:
        """However many pages ask, each window is worked out once; and at PMU frame rate, only a few a second."""
        async with self._viewing:
            outcome, history, (viewed, viewed_at) = self.workers.latest, self.history, self._viewed
            if outcome and outcome is not viewed and time.monotonic() - viewed_at >= _VIEW_EVERY_S / 2:
                self._viewed = outcome, time.monotonic()
                history.add(await self.workers.in_thread(view_of, outcome))
                self.solved = outcome if has_state(outcome.result) else self.solved
            return self.history.newest

    async def _keep_history(self) -> None:
        while True:
            await asyncio.sleep(_VIEW_EVERY_S)
            try:
                await self.newest_view()
            except Exception:  # a fault of ours in what the page shows must not end the service
                self._throttled_log.warn(time.time(), "view failed", exc_info=True)

    def take_gathered(self) -> None:
        """Record the frames that wait, and hand them to the intake."""
        entries, self._gathered = self._gathered, []
        if not entries:
            return
        batch, done = self.intake.decoded(entries) if self._is_compiled else None, 0
        is_plain = np.isfinite(batch.t).tolist() if batch else [False] * len(entries)
        recorded = [len(entry.payload) <= MAX_PAYLOAD_BYTES for entry in entries]
        self.recorder.add_all(list(compress(entries, recorded)), list(compress(is_plain, recorded)))
        while done < len(entries):
            if (done := self._take_ordinary(batch, done) if batch else done) < len(entries):
                self._take(entries[done])
            done += 1

    def _take_ordinary(self, batch: Batch, start: int) -> int:
        try:
            end = self.intake.take_ordinary(batch, start)
        except Exception:  # as for one frame
            self._throttled_log.warn(time.time(), "frames failed", exc_info=True)
            return start
        if end > start:
            self._rate_limit.trust(*batch.topic[start:end])
            self.heard_at = time.monotonic()
        return end

    def _take(self, entry: Entry) -> None:
        try:
            self.workers.add(self.intake.receive(entry.topic, entry.payload, entry.received, entry.retained))
        except Exception:  # a fault of ours in one frame must not end the connection
            self.intake.count(entry.topic, "malformed")
            self._throttled_log.warn(entry.received, "frame failed", topic=entry.topic[:200], exc_info=True)
        if self.intake.last_was_alive and self.intake.last_outcome in ("accepted", "empty") and not entry.retained:
            self._rate_limit.trust(entry.topic)
            self.heard_at = time.monotonic()

    async def _close_windows_on_time(self) -> None:
        """Close windows when no frame comes to do it."""
        while True:
            now = time.time()
            self.connection.pace.wake()
            for _ in range(2):  # turns of the loop, in which all that had arrived by now is read
                await asyncio.sleep(0)
            self.take_gathered()
            aligner = self.intake.aligner
            if self._taking:
                if now > self._silent_until and aligner.deadline == math.inf:
                    aligner.start(now)
                    self._mark(now, "silence")
                self.workers.add(aligner.advance(now))
                self.workers.collect_events(now)
                self.commands.announce_expiries()
            pause_s = min(max(aligner.deadline - time.time(), 0.001), self.site.settings.window.seconds / 4, 0.25)
            self.connection.pace.due = time.time() + pause_s
            await asyncio.sleep(pause_s)

    async def _save_periodically(self) -> None:
        while True:
            await asyncio.sleep(FLUSH_S)
            await asyncio.shield(self._save())

    async def _save(self) -> bool:
        """Returns whether what outlasts a restart is on disk."""
        is_saved = await self.checkpoints.save(self._checkpoint(with_held=False), self.connection.undelivered)
        await self.recorder.flush()
        await self.commands.log.flush()
        return is_saved
