"""Independent jobs on a Dask cluster, or here."""

import logging
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import structlog

from rtse.errors import bad_input, needing

A = TypeVar("A")
B = TypeVar("B")


def _on_a_worker(function: Callable[[A], B], item: A) -> B:
    if not structlog.is_configured():  # it would print among the results
        structlog.configure(logger_factory=structlog.PrintLoggerFactory(sys.stderr))
    return function(item)


Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


def mapped(function: Callable[[A], B], items: Iterable[A], dask: str | None) -> Iterator[B]:
    with mapping(dask) as each:
        yield from each(function, items)


@contextmanager
def mapping(dask: str | None) -> Iterator[Map]:
    """A `map` that keeps the order. `dask` is a number of local workers, or a scheduler's address."""
    if dask is None:
        yield map
        return
    with needing("dask"):
        from distributed import Client
    try:
        if dask.isdecimal() and int(dask) > 0:
            local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
            client = Client(n_workers=int(dask), threads_per_worker=1, **local)
        else:
            client = Client(dask, timeout=10)
    except (OSError, ValueError) as error:
        raise bad_input(
            f"no Dask scheduler at '{dask}' ({error})", "Give tcp://HOST:PORT, or a number of workers"
        ) from None

    def each(function: Callable[[A], B], items: Iterable[A]) -> Iterator[B]:
        running: deque[Any] = deque()
        for item in items:
            running.append(client.submit(_on_a_worker, function, item, pure=False))
            if len(running) > 2 * max(len(client.nthreads()), 1):  # results wait in memory until their turn
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    with client:
        yield each
