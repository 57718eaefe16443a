"""A site's whole way from frames to messages, as both the daemon and a replay drive it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal

import msgspec

from rtse.service.events import EventDesk
from rtse.service.intake import Intake
from rtse.service.pipeline import Message, Outcome, Pipeline
from rtse.service.site import Site
from rtse.telemetry.recording import Entry
from rtse.telemetry.windows import Window

MOST_WAITING_WINDOWS = 8
Job = Callable[[], list[Message] | None]
# What the daemon writes into its recordings, so that a replay can do as it did.
Mark = Literal["start", "checkpoint", "silence", "skipped", "stop"]


class Memory(msgspec.Struct, frozen=True):
    """What outlasts a restart. It goes by ids and names, since the points table may have changed."""

    settings: dict[str, float] = {}  # statuses and taps
    senders: dict[str, str] = {}  # a point of each device
    alarms: list[dict[str, Any]] = []  # as they were raised


def mark(site: Site, now: float, kind: Mark, payload: Any = None) -> Entry:
    return Entry(now, site.topic(f"daemon/{kind}"), msgspec.json.encode({} if payload is None else payload))


class Chain:
    """Building one raises InputError if the points do not fit the network."""

    def __init__(self, site: Site) -> None:
        self.site, self.pipeline, self.intake, self.desk = site, Pipeline(site), Intake(site), EventDesk(site)

    def restore(self, memory: Memory, now: float) -> None:
        silent = {alarm.get("subject") for alarm in memory.alarms if alarm.get("type") == "stale_device"}
        self.intake.restore(memory.settings, memory.senders, silent, now)
        self.pipeline.restore(memory.alarms)

    def solve(self, window: Window) -> Outcome:
        outcome = self.pipeline.process(window)
        if self.intake.trigger.watching:
            self.desk.note(outcome)
        return outcome

    def jobs(self, now: float) -> Iterator[tuple[float, Job]]:
        """For the desk, each with when it fell due. Do each after the windows that closed before it."""
        for disturbed in self.intake.disturbed(now):
            yield disturbed.capture.closes, partial(self.desk.process, disturbed)
        while ended := self.intake.trigger.ended:
            yield now, partial(self.desk.end, *ended.pop(0))
