"""The page for a recording."""

import asyncio
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec

from rtse.pipeline.steady_state import Message, Outcome
from rtse.service.history import History, view_of
from rtse.service.web.http import Address, serve_page
from rtse.service.web.sources import RecordedSource
from rtse.site import Site


class Review:
    """Keeps what a replay gives, to be served once it is done. Its `site` has a store for the events."""

    def __init__(self, history: History) -> None:
        self.site, self._history = history.site, history
        self._logs: dict[str, list[dict[str, Any]]] = {"alarms": [], "commands": []}

    def add(self, outcome: Outcome) -> None:
        self._history.add(view_of(outcome))

    def noting(self, messages: Iterator[tuple[float, Message]]) -> Iterator[tuple[float, Message]]:
        for due, message in messages:
            if (log := self._logs.get(message.topic.rpartition("/")[2])) is not None:
                log.append(msgspec.json.decode(message.payload))
            yield due, message

    async def serve(self, address: Address, solved: Outcome | None) -> None:
        """Until cancelled."""
        self._history.finish()
        source = RecordedSource(self._history, self._logs["alarms"], self._logs["commands"], solved)
        async with serve_page(address, lambda: {self.site.settings.name: source}) as port:
            print(f"The page is at http://{address[0]}:{port}/. Ctrl-C stops.", flush=True)
            await asyncio.Event().wait()


@contextmanager
def reviewing(site: Site) -> Iterator[Review]:
    with tempfile.TemporaryDirectory(prefix="rtse-") as folder, Path(folder, "windows").open("w+b") as file:
        yield Review(History(replace(site, store_file=site.store_file or Path(folder, "events.sqlite")), file))
