"""What the page draws on: a live site, or a recording that has been replayed."""

import asyncio
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtse.arrays import jsonable
from rtse.errors import InputError
from rtse.network.earthing import service_names
from rtse.pipeline.commands import with_handling
from rtse.pipeline.steady_state import Outcome
from rtse.quality.sags.store import EventStore
from rtse.service.history import History, View
from rtse.service.runner import SiteRunner
from rtse.service.storage.command_log import MOST_RECENT
from rtse.site import Site
from rtse.telemetry.commands import Command

Json = dict[str, Any]
_OF_AN_EVENT = "id", "t", "category", "status", "ongoing", "duration_s", "phases", "residual_pu", "fault", "itic"


def _summary(event: Json) -> Json:
    outside = event["itic"] and len({*event["itic"]["below"], *event["itic"]["above"]})
    return {key: event[key] for key in _OF_AN_EVENT} | {"itic": outside}


def _handled(alarms: Sequence[Json], commands: Sequence[Command]) -> Json:
    return {"alarms": with_handling(alarms, commands), "commands": [c for c in commands if c.action != "acknowledge"]}


class Source(ABC):
    """A `window` is a place in a recording. A live site has only its newest."""

    @property
    @abstractmethod
    def history(self) -> History: ...

    @property
    def site(self) -> Site:
        return self.history.site

    @abstractmethod
    async def view(self, window: int | None) -> View | None: ...

    @abstractmethod
    def condition(self, view: View | None) -> Json:
        """The alarms and commands, and whatever says how fresh the view is."""

    @abstractmethod
    def logs(self) -> tuple[Sequence[Json], Sequence[Json]]:
        """The alarms' changes and the commands' answers, the oldest first."""

    @abstractmethod
    def solved(self) -> Outcome | None:
        """The newest window that has a state."""

    async def journal(self, until_t: float) -> Json:
        alarms, answers = ([own for own in log if own["t"] <= until_t][: -MOST_RECENT - 1 : -1] for log in self.logs())
        found: Json = {"alarms": alarms, "answers": answers, "events": [], "problem": None}
        try:
            found["events"] = [_summary(event) for event, *_ in await self._events(until_t, None)]
        except InputError as error:
            found["problem"] = error.faults[0].cause
        return found

    async def event_voltages(self, event_id: str) -> list[float | None] | None:
        """In the order of the layout's. One that the model has gained since is None."""
        for _, names, vm_pu in await self._events(math.inf, event_id):
            by_name = dict(zip(names, vm_pu.tolist(), strict=True))
            return jsonable(np.array([by_name.get(name, np.nan) for name in service_names(self.site.network)]).round(4))  # type: ignore[no-any-return]
        return None

    async def _events(self, until_t: float, event_id: str | None) -> list[Any]:
        if not (file := self.site.store_file) or not file.exists():
            return []
        return await asyncio.to_thread(EventStore(file).newest, self.site.settings.name, until_t, event_id)


class LiveSource(Source):
    def __init__(self, runner: SiteRunner) -> None:
        self.runner = runner

    @property
    def history(self) -> History:
        return self.runner.history

    async def view(self, window: int | None) -> View | None:
        return await self.runner.newest_view()

    def condition(self, view: View | None) -> Json:
        """Ages are measured here, since a browser's clock may be wrong."""
        now, runner, workers, window = time.monotonic(), self.runner, self.runner.workers, self.site.settings.window
        events = workers.pipeline.event_stage
        return _handled(workers.alarms, runner.intake.commands.in_force) | {
            "connected": runner.connection.connected,
            "estimate_age_s": now - workers.latest_at,
            "estimate_late_s": max(3 * window.seconds, 3) + (window.wait_s or 0),
            "frame_age_s": jsonable(now - runner.heard_at),
            "frame_late_s": runner.intake.aligner.devices.patience_s(),
            "fault": events.latest_fault and _summary(events.latest_fault),
            "journal_edition": events.counts.total() + workers.alarm_changes + sum(runner.commands.outcomes.values()),
        }

    def logs(self) -> tuple[Sequence[Json], Sequence[Json]]:
        return self.runner.workers.alarm_log, self.runner.commands.log.recent

    def solved(self) -> Outcome | None:
        return self.runner.solved


class RecordedSource(Source):
    def __init__(self, history: History, alarms: list[Json], answers: list[Json], solved: Outcome | None) -> None:
        self._history, self._logs, self._solved = history, (alarms, answers), solved

    @property
    def history(self) -> History:
        return self._history

    async def view(self, window: int | None) -> View | None:
        views = self._history.views
        return views[-1 if window is None else min(max(window, 0), len(views) - 1)]

    def condition(self, view: View | None) -> Json:
        assert view
        handled = _handled(view.about["alarms"], view.about["commands"])
        return handled | {"windows": len(self._history.views), "fault": None, "journal_edition": view.t}

    def logs(self) -> tuple[Sequence[Json], Sequence[Json]]:
        return self._logs

    def solved(self) -> Outcome | None:
        return self._solved
