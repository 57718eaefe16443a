"""One site, live: its start, its clock, a reload, and a clean stop."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any

import structlog

from rtse.estimation.observability.survey import survey
from rtse.service.chain import Chain, Mark, Memory, mark
from rtse.service.complaints import Complaints
from rtse.service.gate import Gate
from rtse.service.intake import Intake
from rtse.service.keeper import Keeper
from rtse.service.link import Link
from rtse.service.recorder import FLUSH_S, Recorder
from rtse.service.site import Site
from rtse.service.solving import Solving
from rtse.telemetry.frames import MAX_PAYLOAD_BYTES
from rtse.telemetry.recording import Entry

_FINISH_S, _DELIVER_S = 15.0, 3.0


def prepared(site: Site) -> Chain:
    """Slow, so call it on a thread: it also has the kernels compiled. Raises InputError."""
    chain, log = Chain(site), structlog.get_logger().bind(site=site.settings.name)
    found = survey(site.network, site.points, site.settings.estimator)
    Intake(site).rehearse()
    if found.status != "ok":
        log.warning("even with every point reporting, some nodes are unobservable; see rtse check")
    counts = {"nodes": len(site.network.node_names), "points": len(site.points)}
    log.info(
        "site loaded", **counts, critical=len(found.observability.critical), on_pseudo_measurements=len(found.pseudo)
    )
    return chain


async def _until(condition: Callable[[], bool], most_s: float) -> None:
    deadline = time.monotonic() + most_s
    while not condition() and time.monotonic() < deadline:  # noqa: ASYNC110 (it watches several queues, and briefly)
        await asyncio.sleep(0.002)


class SiteRunner:
    def __init__(self, chain: Chain) -> None:
        site, name = chain.site, chain.site.settings.name
        self._complaints, folder = Complaints(name), site.data_folder
        self.link = Link(site, self._receive)
        self.solving = Solving(
            chain, self.link, self._complaints, lambda ends: self._mark(time.time(), "skipped", ends)
        )
        self.recorder = Recorder(
            folder and folder / "recordings", site.settings.recording, self._checkpoint, self._complaints
        )
        self.keeper = Keeper(folder and folder / "state.sqlite", name, self._complaints)
        self._gate = Gate(site.settings.limits)
        self._taking = True
        self._held_back: list[Entry] | None = None  # during a reload
        self._silent_until = math.inf
        self.heard_at = -math.inf  # of the last good frame, by the monotonic clock

    @property
    def site(self) -> Site:
        return self.solving.chain.site

    @property
    def intake(self) -> Intake:
        return self.solving.chain.intake

    def _memory(self) -> Memory:
        return Memory(*self.intake.memory(), self.solving.alarms)

    def _checkpoint(self) -> Entry:
        return mark(self.site, 0.0, "checkpoint", self._memory())

    def _mark(self, now: float, kind: Mark, payload: Any = None) -> None:
        self.recorder.add(mark(self.site, now, kind, payload))

    def _begin(self, memory: Memory, now: float) -> None:
        self.solving.chain.restore(memory, now)
        self.solving.alarms = self.solving.chain.pipeline.standing_alarms
        self._silent_until = now + self.site.settings.window.stale_s
        self._mark(now, "start", memory)

    def _end(self, now: float) -> None:
        self.solving.add(self.intake.aligner.advance(now))
        self.solving.collect_events(math.inf)
        self._taking = False

    async def run(self) -> None:
        """Runs until cancelled, and then finishes and delivers what it has taken in."""
        memory, outbox = await asyncio.to_thread(self.keeper.load)
        self._begin(memory, time.time())
        self.link.resend(outbox)
        jobs = self.link.run(), self.solving.run(), self._keep_time(), self._keep_files()
        tasks = [asyncio.create_task(job) for job in jobs]
        try:
            for ended in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                ended.result()
        except asyncio.CancelledError:
            self._end(now := time.time())
            await _until(lambda: self.solving.finished, _FINISH_S)
            self.solving.skip()
            self._mark(now, "stop")
            await _until(lambda: self.link.drained or not self.link.connected, _DELIVER_S)
            raise
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            await self._save()

    async def reload(self, chain: Chain) -> None:
        """Go on with another model and points, on the same connection. Frames wait meanwhile."""
        self._end(now := time.time())
        self._held_back = []
        await _until(lambda: self.solving.idle, 1.0)
        self.solving.skip()
        await _until(lambda: self.solving.idle, math.inf)
        self._mark(now, "stop")
        memory, waiting = self._memory(), self._held_back
        chain.desk.follow(self.solving.chain.desk)
        self.solving.chain, self.solving.latest, self._gate.limits = chain, None, chain.site.settings.limits
        self._taking, self._held_back = True, None
        self._begin(memory, now)
        for entry in waiting:
            self._take(entry)

    def _receive(self, topic: str, payload: bytes, received: float) -> None:
        if not self._gate.admits(topic, len(payload), received):
            self.intake.count(topic, "over_rate")
            self._complaints.note(received, "over the rate limit: frames dropped", topic=topic[:200])
        elif self._taking:
            self._take(Entry(received, topic, payload))
        elif self._held_back is not None:
            self._held_back.append(Entry(received, topic, payload))

    def _take(self, entry: Entry) -> None:
        if len(entry.payload) <= MAX_PAYLOAD_BYTES:
            self.recorder.add(entry)
        try:
            self.solving.add(self.intake.receive(entry.topic, entry.payload, entry.received))
        except Exception:  # a fault of ours in one frame must not end the connection
            self.intake.count(entry.topic, "malformed")
            self._complaints.note(entry.received, "frame failed", topic=entry.topic[:200], exc_info=True)
        if self.intake.last_outcome == "accepted":
            self._gate.trust(entry.topic)
            self.heard_at = time.monotonic()

    async def _keep_time(self) -> None:
        """Close windows when no frame comes to do it."""
        while True:
            aligner, now = self.intake.aligner, time.time()
            if self._taking:
                if now > self._silent_until and aligner.deadline == math.inf:
                    aligner.start(now)
                    self._mark(now, "silence")
                self.solving.add(aligner.advance(now))
                self.solving.collect_events(now)
            await asyncio.sleep(
                min(max(aligner.deadline - time.time(), 0.001), self.site.settings.window.seconds / 4, 0.25)
            )

    async def _keep_files(self) -> None:
        while True:
            await asyncio.sleep(FLUSH_S)
            await asyncio.shield(self._save())

    async def _save(self) -> None:
        await self.keeper.save(self._memory(), self.link.undelivered)
        await self.recorder.flush()
