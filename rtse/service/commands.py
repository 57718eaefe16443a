"""A live site's commands: each is checked, recorded, carried out and saved, and only then answered."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any

import structlog

from rtse.pipeline.steady_state import encoded
from rtse.service.mqtt.connection import Connection
from rtse.service.storage.command_log import CommandLog
from rtse.service.storage.recorder import Recorder
from rtse.service.workers import Workers
from rtse.telemetry.commands import Command, RefusedError, parsed_command, refusal
from rtse.telemetry.recording import Entry
from rtse.throttled_log import ThrottledLog

Answer = dict[str, Any]
_MOST_REFUSALS = 50  # published in a second: answers to a flood must not push alarms out of their queue


class Commands:
    """`save` writes the site's state to disk, and says whether that worked."""

    def __init__(
        self, workers: Workers, connection: Connection, recorder: Recorder, save: Callable[[], Awaitable[bool]]
    ) -> None:
        self._workers, self._connection, self._recorder, self._save = workers, connection, recorder, save
        site = workers.pipeline.site
        self._throttled_log = ThrottledLog(site.settings.name)
        self.log = CommandLog(site.data_folder and site.data_folder / "commands.jsonl", self._throttled_log)
        self.outcomes = dict.fromkeys(("accepted", "refused", "expired"), 0)
        self._answering: set[asyncio.Task[Answer]] = set()
        self._second, self._refusals = 0, 0

    @property
    def are_answered(self) -> bool:
        return not self._answering

    def take(self, entry: Entry, obstacle: RefusedError | None = None) -> Awaitable[Answer]:
        """It is carried out before this returns, so that it keeps its place among the frames."""
        try:
            if obstacle:
                raise obstacle
            answering = self._saved(self._carried_out(entry))
        except RefusedError as error:
            answering = self._refused(refusal(entry.payload, entry.received, error))
        self._answering.add(task := asyncio.create_task(answering))
        task.add_done_callback(self._answering.discard)
        return task

    def _carried_out(self, entry: Entry) -> Answer:
        pipeline = self._workers.pipeline
        self._workers.add(pipeline.intake.aligner.advance(entry.received))
        self.announce_expiries()
        command = parsed_command(entry.payload, entry.received, entry.retained)
        pipeline.intake.commands.check(command, entry.received)
        self._check_alarm(command)
        self._recorder.add(entry)  # first, since a new file begins with the commands that are in force
        return pipeline.command(command, entry.received)

    def _check_alarm(self, command: Command) -> None:
        """A replay leaves this out: which alarms were raised at that instant depended on the solver's pace."""
        raised = {(alarm["type"], alarm["subject"]) for alarm in self._workers.alarms}
        if command.action == "acknowledge" and (command.alarm, command.subject) not in raised:
            raise RefusedError("invalid", "no such alarm is raised")

    async def _saved(self, answer: Answer) -> Answer:
        self.log.add(answer)
        if not await self._save():
            answer = answer | {"message": "it is in force, but could not be saved, and will not outlast a restart"}
        self._announce(answer)
        return answer

    async def _refused(self, answer: Answer) -> Answer:
        second = int(time.monotonic())
        self._second, self._refusals = second, self._refusals * (second == self._second) + 1
        self.outcomes["refused"] += 1
        self._throttled_log.warn(time.time(), "command refused", by=answer["by"], cause=answer["message"])
        if self._refusals <= _MOST_REFUSALS:
            self._connection.send_event(encoded(self._workers.pipeline.site, "out/commands", answer))
        return answer

    def announce_expiries(self) -> None:
        for answer in self._workers.pipeline.expiries():
            self.log.add(answer)
            self._announce(answer)

    def _announce(self, answer: Answer) -> None:
        site = self._workers.pipeline.site
        self.outcomes[answer["outcome"]] += 1
        shown = {name: answer[name] for name in ("action", "point", "alarm", "subject", "by", "reason") if answer[name]}
        structlog.get_logger().info(f"command {answer['outcome']}", site=site.settings.name, **shown)
        self._connection.send_event(encoded(site, "out/commands", answer))
