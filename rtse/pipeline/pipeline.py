"""A site's whole way from frames to messages, as both the daemon and a replay drive it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal

import msgspec

from rtse.pipeline.events import EventStage
from rtse.pipeline.intake import Intake
from rtse.pipeline.steady_state import Message, Outcome, SteadyStateStage
from rtse.site import Site
from rtse.telemetry.commands import Command
from rtse.telemetry.recording import Entry
from rtse.telemetry.windows import Window

_WAITING_WINDOWS, _WAITING_S = 8, 1.0
_MOST_WAITING = 120  # bounds the memory
Job = Callable[[], list[Message] | None]
# What the daemon writes into its recordings, so that a replay can do as it did.
Mark = Literal["start", "checkpoint", "silence", "skipped", "stop"]


class Checkpoint(msgspec.Struct, frozen=True):
    """What outlasts a restart. It goes by ids and names, since the points table may have changed."""

    settings: dict[str, float] = {}  # statuses and taps
    senders: dict[str, str] = {}  # a point of each device
    alarms: list[dict[str, Any]] = []  # as they were raised
    held: dict[str, dict[str, float]] = {}  # sent by exception; only where no frame is missed, so never on disk
    commands: list[Command] = []  # those in force
    command_ids: list[str] = []  # of the last ones that were carried out


def most_waiting_windows(site: Site) -> int:
    """Beyond these, a fresh state matters more than every state. Short windows can wait out a search for bad data."""
    return max(_WAITING_WINDOWS, min(round(_WAITING_S / site.settings.window.seconds), _MOST_WAITING))


def mark(site: Site, now: float, kind: Mark, payload: Any = None) -> Entry:
    return Entry(now, site.topic(f"daemon/{kind}"), msgspec.json.encode({} if payload is None else payload))


class Pipeline:
    """Building one raises InputError if the points do not fit the network."""

    def __init__(self, site: Site) -> None:
        self.site, self.steady_state, self.intake, self.event_stage = (
            site,
            SteadyStateStage(site),
            Intake(site),
            EventStage(site),
        )

    def restore(self, checkpoint: Checkpoint, now: float) -> None:
        silent = {alarm.get("subject") for alarm in checkpoint.alarms if alarm.get("type") == "stale_device"}
        self.intake.restore(checkpoint.settings, checkpoint.senders, silent, checkpoint.held, now)
        self.steady_state.restore(checkpoint.alarms)
        self.intake.commands.restore(checkpoint.commands, checkpoint.command_ids, now)

    def command(self, command: Command, received: float) -> dict[str, Any]:
        """Carry it out, and return the answer. Close the windows that are due first. Raises RefusedError."""
        aligner = self.intake.aligner
        self.intake.commands.accept(command, received, max(aligner.field_time(received), aligner.closed_t))
        return command.answer(received, "accepted")

    def expiries(self) -> list[dict[str, Any]]:
        """The answers for the commands that have ended since the last call."""
        ended, self.intake.commands.ended = self.intake.commands.ended, []
        return ended

    def solve(self, window: Window) -> Outcome:
        outcome = self.steady_state.process(window)
        if self.intake.trigger.watching:
            self.event_stage.note(outcome)
        return outcome

    def jobs(self, now: float) -> Iterator[tuple[float, Job]]:
        """The event stage's jobs, each with when it fell due. Do each after the windows that closed before it."""
        for closed in self.intake.closed_captures(now):
            yield closed.capture.closes, partial(self.event_stage.process, closed)
        while ended := self.intake.trigger.ended:
            yield now, partial(self.event_stage.end, *ended.pop(0))
