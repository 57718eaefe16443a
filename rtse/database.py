"""SQLite files of our own, each with its kind and version."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from rtse.errors import bad_input


class Schema(NamedTuple):
    noun: str
    application_id: int
    version: int
    statements: Sequence[str]


@contextmanager
def transaction(path: Path, schema: Schema, writing: bool) -> Iterator[sqlite3.Connection]:
    """On a connection of its own, so that any thread may make one. Raises InputError."""
    try:
        if writing:
            path.parent.mkdir(parents=True, exist_ok=True)
        address = f"{path.resolve().as_uri()}?mode={'rwc' if writing else 'rw'}"
        with closing(sqlite3.connect(address, uri=True, timeout=30, isolation_level=None)) as database:
            database.execute("BEGIN IMMEDIATE" if writing else "BEGIN")
            kind, version, tables = (
                database.execute(query).fetchone()[0]
                for query in ("PRAGMA application_id", "PRAGMA user_version", "SELECT count(*) FROM sqlite_master")
            )
            if tables and kind != schema.application_id:
                raise bad_input(f"this database is not an rtse {schema.noun}", "Name another file", path)
            if version > schema.version:
                cause = f"the {schema.noun} has version {version}, and this rtse reads up to {schema.version}"
                raise bad_input(cause, "Upgrade rtse", path)
            marks = f"PRAGMA application_id = {schema.application_id}", f"PRAGMA user_version = {schema.version}"
            for statement in () if tables else (*schema.statements, *marks):
                database.execute(statement)
            yield database
            database.execute("COMMIT" if writing else "ROLLBACK")
    except (sqlite3.Error, OSError) as error:
        remedy = "Check the path, its permissions and the free space"
        raise bad_input(f"the {schema.noun} cannot be used ({error})", remedy, path) from None
