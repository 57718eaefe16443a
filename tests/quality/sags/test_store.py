"""The event store, and SARFI from it."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from rtse.quality.sags.store import EventStore
from tests.networks import DATA

DAY_S = 86400
NAMES = ["a.1", "a.2", "=b.1"]


def event(day, kind="sag", duration_s=0.1, ongoing=False):
    return {
        "id": str(day),
        "t": day * DAY_S,
        "duration_s": duration_s,
        "ongoing": ongoing,
        "kind": kind,
        "status": "ok",
    }


@pytest.fixture
def store(tmp_path):
    store = EventStore(tmp_path / "a #1?.sqlite")
    for stored, vm_pu in (
        (event(1), [0.5, 1.15, 0.05]),
        (event(1), [0.5, 1.15, 0.05]),
        (event(2), [0.85, 1.0, np.nan]),
        (event(3), [np.nan] * 3),
        (event(4, duration_s=70), [0.5] * 3),
        (event(5, "interruption", 3, True), [1, 1, 0]),
    ):
        store.add("north", stored, NAMES, np.array(vm_pu))
    return store


def test_counts_by_threshold_and_period(command, store):
    report = json.loads(command("sarfi", store.path, "--json")[1])
    counts = {"sarfi_90": [2, 0, 1], "sarfi_10": [0, 0, 1], "sarfi_110": [0, 1, 0], "unknown": [1, 1, 2]}
    assert report["nodes"] == {"name": NAMES, **counts}
    assert (report["events"], report["without_profile"], report["long"]) == (3, 1, 2)
    store.end("north", 5 * DAY_S, 5 * DAY_S + 20)
    store.add("north", event(6), ["new.1", "a.1"], np.array([0.6, 0.6]))
    period = "--from", "1970-01-03", "--to", "1970-01-08T01:00+01:00"
    out = command("sarfi", store.path, "--threshold", 70, *period, "--csv")[1]
    assert out == "node,sarfi_70,unknown\na.1,1,1\na.2,0,1\n'=b.1,1,2\nnew.1,1,0\n"
    assert "SARFI-95 is incomplete" in command("sarfi", store.path, "--threshold", 95)[1]


def test_a_store_of_version_1_opens(command, tmp_path):
    with closing(sqlite3.connect(tmp_path / "v1")) as database:
        database.executescript((DATA / "events-v1.sql").read_text())
    assert json.loads(command("sarfi", tmp_path / "v1", "--json")[1])["nodes"]["sarfi_90"] == [1, 0]


def test_it_survives_a_kill(store):
    writer = f"""
import itertools, pathlib, numpy
from rtse.quality.sags.store import EventStore
for k in itertools.count(100):
    event = {event(0)!r} | {{"id": str(k), "t": 1e9 + k}}
    EventStore(pathlib.Path({str(store.path)!r})).add("north", event, ["x"] * 50_000, numpy.full(50_000, k))
    print(k, flush=True)
"""
    with subprocess.Popen([sys.executable, "-c", writer], stdout=subprocess.PIPE) as process:
        acknowledged = [int(process.stdout.readline()) for _ in range(10)]
        process.kill()
    found = list(store.events(1e9, 2e9))
    assert [stored.t - 1e9 for stored in found[:10]] == acknowledged
    assert all((stored.vm_pu == stored.t - 1e9).all() for stored in found)


@pytest.mark.parametrize(
    ("statement", "words"), [("PRAGMA user_version = 2", "Upgrade rtse"), ("PRAGMA application_id = 7", "not an rtse")]
)
def test_a_store_that_is_not_ours_to_read(command, store, statement, words):
    with closing(sqlite3.connect(store.path)) as database:
        database.execute(statement)
    code, _, errors = command("sarfi", store.path)
    assert code == 2
    assert words in errors
