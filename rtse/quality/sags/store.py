"""The event store: one SQLite file, with every event's voltages at every node."""

import json
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtse.arrays import Floats
from rtse.database import Schema, transaction
from rtse.errors import bad_input
from rtse.quality.sags.standards import category

_TABLES = (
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
)
_MOST_LISTED = 50  # events: each is unpacked whole
_SCHEMA = Schema("event store", 0x72747365, 1, _TABLES)


class StoredEvent(NamedTuple):
    t: float
    duration_s: float | None
    ongoing: bool
    kind: str
    names: tuple[str, ...]
    vm_pu: Floats  # of nominal, for each name; NaN where unknown


def ended(event: dict[str, Any], duration_s: float) -> dict[str, Any]:
    """The payload of an event that was ongoing, now that it is over."""
    # It outlasted the wait, and only the shortest category is counted in cycles.
    return event | {"duration_s": duration_s, "ongoing": False, "category": category(event["kind"], duration_s, 60)}


class EventStore:
    """Any thread may call it. Raises InputError."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def add(self, site: str, event: dict[str, Any], names: Sequence[str], vm_pu: Floats) -> None:
        """`event` is the payload of `out/events`. One that is already there stays as it is."""
        with transaction(self.path, _SCHEMA, writing=True) as database:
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
        with transaction(self.path, _SCHEMA, writing=True) as database:
            first = "SELECT rowid FROM events WHERE site = ?1 AND ongoing AND t BETWEEN ?2 AND ?3 ORDER BY t LIMIT 1"
            change = f"UPDATE events SET duration_s = ?3 - t, ongoing = 0 WHERE rowid = ({first})"
            database.execute(change, [site, from_t - 1e-3, end_t])

    def newest(
        self, site: str, until_t: float, event_id: str | None = None
    ) -> list[tuple[dict[str, Any], list[str], Floats]]:
        """The last events as they were added, the newest first; or the one with this id."""
        with transaction(self.path, _SCHEMA, writing=False) as database:
            query = """SELECT payload, duration_s, ongoing, node_list, vm_pu FROM events
                WHERE site = ?1 AND t <= ?2 AND (?3 IS NULL OR id = ?3) ORDER BY t DESC LIMIT ?4"""
            rows = database.execute(query, [site, until_t, event_id, _MOST_LISTED]).fetchall()
            lists = {key: json.loads(names) for key, names in database.execute("SELECT * FROM node_lists")}
        found = []
        for blob, duration_s, ongoing, key, vm_pu in rows:
            event = json.loads(zlib.decompress(blob))
            event = ended(event, duration_s) if event["ongoing"] and not ongoing else event
            found.append((event, lists[key], np.frombuffer(vm_pu, "<f4").astype(float)))
        return found

    def events(self, from_t: float, to_t: float, site: str | None = None) -> Iterator[StoredEvent]:
        with transaction(self.path, _SCHEMA, writing=False) as database:
            if site is None and database.execute("SELECT count(DISTINCT site) FROM events").fetchone()[0] > 1:
                raise bad_input("the store holds several sites", "Give one's site file instead", self.path)
            lists = {key: tuple(json.loads(names)) for key, names in database.execute("SELECT * FROM node_lists")}
            query = """SELECT t, duration_s, ongoing, kind, node_list, vm_pu FROM events
                WHERE t >= ?1 AND t < ?2 AND (?3 IS NULL OR site = ?3) ORDER BY t"""
            for t, duration_s, ongoing, kind, key, blob in database.execute(query, [from_t, to_t, site]):
                yield StoredEvent(t, duration_s, bool(ongoing), kind, lists[key], np.frombuffer(blob, "<f4"))
