"""The log of the commands that were carried out or have ended: one JSON object a line, never pruned."""

import asyncio
import os
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from rtse.throttled_log import ThrottledLog

MOST_RECENT = 200  # entries, which the page lists
_TAIL_BYTES = 200_000


class CommandLog:
    """What cannot be written waits for the next flush."""

    def __init__(self, path: Path | None, throttled_log: ThrottledLog) -> None:
        self._path, self._throttled_log = path, throttled_log
        self._waiting: list[bytes] = []
        self._flushing = asyncio.Lock()
        self.recent: deque[dict[str, Any]] = deque(maxlen=MOST_RECENT)
        self.failures = 0

    def load(self) -> None:
        with suppress(OSError), (self._path or Path(os.devnull)).open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
            for line in file.read().splitlines():
                with suppress(msgspec.MsgspecError, ValueError):  # the first is cut, and a kill can cut any
                    self.recent.append(msgspec.json.decode(line, type=dict[str, Any]))

    def add(self, answer: dict[str, Any]) -> None:
        self.recent.append(answer)
        self._waiting += [msgspec.json.encode(answer) + b"\n"] * bool(self._path)

    async def flush(self) -> None:
        async with self._flushing:
            if lines := list(self._waiting):
                try:
                    await asyncio.to_thread(self._write, b"".join(lines))
                    del self._waiting[: len(lines)]
                except OSError as error:
                    self.failures += 1
                    self._throttled_log.warn(time.time(), "commands not logged yet", cause=error.strerror)

    def _write(self, text: bytes) -> None:
        assert self._path
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a+b") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
            file.write(b"\n" * (file.read(1) not in (b"", b"\n")) + text)
            file.flush()
            os.fsync(file.fileno())
