"""Writing what the daemon receives: compressed, rotated, and kept for a limited time."""

import asyncio
import gzip
import os
import time
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path

from rtse.site import RecordingSettings
from rtse.telemetry.recording import Entry, line_of, lines_of
from rtse.throttled_log import ThrottledLog

FLUSH_S = 0.5  # the most that a kill loses
_MOST_WAITING_BYTES = 64_000_000  # bounds the memory while the disk is slow
_LINE_BYTES = 50  # Python's own overhead for each waiting line
_OURS = "????????T??????.??????Z.jsonl.gz"


class Recorder:
    """Each flush appends one whole gzip member, so a file can be unpacked whenever the daemon dies.

    `heading` gives the entry that a new file begins with.
    """

    def __init__(
        self,
        folder: Path | None,
        settings: RecordingSettings,
        heading: Callable[[], Entry],
        throttled_log: ThrottledLog,
    ) -> None:
        self._folder, self._settings = folder if settings.enabled else None, settings
        self._heading, self._throttled_log = heading, throttled_log
        self._waiting: list[bytes] = []
        self._waiting_bytes = 0
        self._first: Entry | None = None
        self._file: Path | None = None
        self._opened = self._size = 0.0
        self._flushing = asyncio.Lock()
        self.written_bytes = self.dropped = self.failures = 0

    def add(self, entry: Entry) -> None:
        self.add_all([entry], [False])

    def add_all(self, entries: Sequence[Entry], is_plain: Sequence[bool]) -> None:
        if self._folder is None or not entries:
            return
        if self._waiting_bytes > _MOST_WAITING_BYTES:
            self.dropped += len(entries)
            return
        self._first = self._first or self._heading()._replace(received=entries[0].received)
        self._waiting.append(lines := lines_of(entries, is_plain))  # now: a flush's worth would hold up a window
        self._waiting_bytes += len(lines) + _LINE_BYTES

    async def flush(self) -> None:
        async with self._flushing:
            lines, first = self._waiting, self._first
            self._waiting, self._waiting_bytes, self._first = [], 0, None
            if first is None:
                return
            try:
                await asyncio.to_thread(self._write, first, lines)
            except OSError as error:
                self.failures += 1
                self.dropped += sum(own.count(b"\n") for own in lines)
                self._file = None  # what follows a gap needs a heading of its own
                self._throttled_log.warn(time.time(), "cannot record", folder=str(self._folder), cause=error.strerror)

    def _write(self, first: Entry, lines: list[bytes]) -> None:
        assert self._folder is not None
        settings = self._settings
        full = self._size > settings.max_mb * 1e5 or not 0 <= first.received - self._opened < settings.rotate_s
        if self._file is None or full or not self._file.exists():
            self._folder.mkdir(parents=True, exist_ok=True)
            self._prune(self._folder, first.received)
            name = datetime.fromtimestamp(first.received, UTC).strftime("%Y%m%dT%H%M%S.%fZ.jsonl.gz")
            self._file, self._opened, self._size = self._folder / name, first.received, 0
            lines = [line_of(first), *lines]
        member = gzip.compress(b"".join(lines), 1, mtime=0)
        try:
            with self._file.open("ab") as file:
                file.write(member)
        except OSError:
            if self._size:
                os.truncate(self._file, int(self._size))
            else:
                self._file.unlink(missing_ok=True)
            raise
        self._size += len(member)
        self.written_bytes += len(member)

    def _prune(self, folder: Path, now: float) -> None:
        """Leave room for one more file, which is a tenth of the whole."""
        total = 0
        for file in sorted(folder.glob(_OURS), reverse=True):
            status = file.stat()
            total += status.st_size
            if total > self._settings.max_mb * 9e5 or now - status.st_mtime > self._settings.keep_days * 86400:
                file.unlink()
