"""What a site keeps across a restart: statuses, devices, active alarms, commands, and undelivered messages."""

import asyncio
import time
from pathlib import Path

import msgspec

from rtse.database import Schema, transaction
from rtse.errors import InputError
from rtse.pipeline.pipeline import Checkpoint
from rtse.pipeline.steady_state import Message
from rtse.throttled_log import ThrottledLog

_SCHEMA = Schema(
    "state file",
    0x72747373,
    1,
    (
        "CREATE TABLE memory (site TEXT PRIMARY KEY, json BLOB NOT NULL)",
        "CREATE TABLE outbox (id INTEGER PRIMARY KEY, site TEXT NOT NULL, topic TEXT NOT NULL, payload BLOB NOT NULL)",
    ),
)


class CheckpointStore:
    """Both are saved in one transaction: an alarm is never kept as raised while the news of it is lost."""

    def __init__(self, path: Path | None, site: str, throttled_log: ThrottledLog) -> None:
        self._path, self._site, self._throttled_log = path, site, throttled_log
        self._checkpoint = Checkpoint()
        self._rows: dict[Message, int] = {}
        self._saving = asyncio.Lock()
        self.failures = 0

    def load(self) -> tuple[Checkpoint, list[Message]]:
        if self._path is None or not self._path.exists():
            return self._checkpoint, []
        try:
            with transaction(self._path, _SCHEMA, writing=False) as database:
                for (text,) in database.execute("SELECT json FROM memory WHERE site = ?", [self._site]):
                    self._checkpoint = msgspec.json.decode(text, type=Checkpoint)
                rows = database.execute(
                    "SELECT id, topic, payload FROM outbox WHERE site = ? ORDER BY id", [self._site]
                )
                self._rows = {Message(topic, payload): row for row, topic, payload in rows}
        except (InputError, msgspec.MsgspecError) as error:
            self._fail("statuses and alarms not restored", error)
        return self._checkpoint, list(self._rows)

    async def save(self, checkpoint: Checkpoint, outbox: list[Message]) -> bool:
        async with self._saving:
            if self._path and (checkpoint != self._checkpoint or outbox != list(self._rows)):
                try:
                    await asyncio.to_thread(self._write, self._path, checkpoint, outbox)
                except InputError as error:
                    self._fail("statuses and alarms not saved", error)
                    return False
            return True

    def _write(self, path: Path, checkpoint: Checkpoint, outbox: list[Message]) -> None:
        with transaction(path, _SCHEMA, writing=True) as database:
            database.execute("REPLACE INTO memory VALUES (?, ?)", [self._site, msgspec.json.encode(checkpoint)])
            delivered = [[self._rows[message]] for message in self._rows.keys() - set(outbox)]
            database.executemany("DELETE FROM outbox WHERE id = ?", delivered)
            insert = "INSERT INTO outbox (site, topic, payload) VALUES (?, ?, ?)"
            rows = {
                m: self._rows.get(m) or database.execute(insert, [self._site, m.topic, m.payload]).lastrowid or 0
                for m in dict.fromkeys(outbox)
            }
        self._checkpoint, self._rows = checkpoint, rows

    def _fail(self, event: str, error: Exception) -> None:
        self.failures += 1
        self._throttled_log.warn(time.time(), event, cause=str(error))
