"""The event store: one SQLite file, with every event's voltages at every node."""

import json
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtse.arrays import Floats
from rtse.errors import bad_input

VERSION = 1
_APPLICATION_ID = 0x72747365  # "rtse"
_SCHEMA = (
    "CREATE TABLE node_lists (id INTEGER PRIMARY KEY, names TEXT NOT NULL UNIQUE)",
    """CREATE TABLE events (
        site TEXT NOT NULL,
        id TEXT NOT NULL,
        t REAL NOT NULL,
        duration_s REAL,
        ongoing INTEGER NOT NULL,
        kind TEXT NOT NULL,
        status TEXT NOT NULL,
        node_list INTEGER NOT NULL REFERENCES node_lists,
        vm_pu BLOB NOT NULL,
        payload BLOB NOT NULL,
        PRIMARY KEY (site, id)
    )""",
    "CREATE INDEX events_by_time ON events (t)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
)


class StoredEvent(NamedTuple):
    t: float
    duration_s: float | None
    ongoing: bool
    kind: str
    names: tuple[str, ...]
    vm_pu: Floats  # of nominal, for each name; NaN where unknown


class EventStore:
    """Each call has its own connection and transaction, so any thread may make it. Raises InputError."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @contextmanager
    def _opened(self, writing: bool) -> Iterator[sqlite3.Connection | None]:
        """None for a reader of a store that holds nothing yet."""
        try:
            address = f"{self.path.resolve().as_uri()}?mode={'rwc' if writing else 'rw'}"
            with closing(sqlite3.connect(address, uri=True, timeout=30, isolation_level=None)) as database:
                database.execute("BEGIN IMMEDIATE" if writing else "BEGIN")
                ours, version, tables = (
                    database.execute(query).fetchone()[0]
                    for query in ("PRAGMA application_id", "PRAGMA user_version", "SELECT count(*) FROM sqlite_master")
                )
                if tables and ours != _APPLICATION_ID:
                    raise bad_input("this database is not an rtse event store", "Name another file", self.path)
                if version > VERSION:
                    cause = f"the store has version {version}, and this rtse reads up to {VERSION}"
                    raise bad_input(cause, "Upgrade rtse", self.path)
                for statement in _SCHEMA if writing and not tables else ():
                    database.execute(statement)
                yield database if tables or writing else None
                database.execute("COMMIT")
        except sqlite3.Error as error:
            remedy = "Check the path, its permissions and the free space, or set store under [events]"
            raise bad_input(f"the event store cannot be used ({error})", remedy, self.path) from None

    def add(self, site: str, event: dict[str, Any], names: Sequence[str], vm_pu: Floats) -> None:
        """`event` is the payload of `out/events`. One that is already there stays as it is."""
        with self._opened(writing=True) as database:
            assert database is not None
            listed = json.dumps(list(names))
            database.execute("INSERT OR IGNORE INTO node_lists (names) VALUES (?)", [listed])
            (node_list,) = database.execute("SELECT id FROM node_lists WHERE names = ?", [listed]).fetchone()
            columns = [event[key] for key in ("id", "t", "duration_s", "ongoing", "kind", "status")]
            blobs = vm_pu.astype("<f4").tobytes(), zlib.compress(json.dumps(event).encode())
            database.execute(
                "INSERT OR IGNORE INTO events VALUES (?,?,?,?,?,?,?,?,?,?)", [site, *columns, node_list, *blobs]
            )

    def end(self, site: str, from_t: float, end_t: float) -> None:
        """Give its duration to the first ongoing event from this time on."""
        with self._opened(writing=True) as database:
            assert database is not None
            first = "SELECT rowid FROM events WHERE site = ?1 AND ongoing AND t BETWEEN ?2 AND ?3 ORDER BY t LIMIT 1"
            change = f"UPDATE events SET duration_s = ?3 - t, ongoing = 0 WHERE rowid = ({first})"
            database.execute(change, [site, from_t - 1e-3, end_t])

    def events(self, from_t: float, to_t: float, site: str | None = None) -> Iterator[StoredEvent]:
        with self._opened(writing=False) as database:
            if database is None:
                return
            if site is None and database.execute("SELECT count(DISTINCT site) FROM events").fetchone()[0] > 1:
                raise bad_input("the store holds several sites", "Give one's site file instead", self.path)
            lists = {key: tuple(json.loads(names)) for key, names in database.execute("SELECT * FROM node_lists")}
            query = """SELECT t, duration_s, ongoing, kind, node_list, vm_pu FROM events
                WHERE t >= ?1 AND t < ?2 AND (?3 IS NULL OR site = ?3) ORDER BY t"""
            for t, duration_s, ongoing, kind, key, blob in database.execute(query, [from_t, to_t, site]):
                yield StoredEvent(t, duration_s, bool(ongoing), kind, lists[key], np.frombuffer(blob, "<f4"))
