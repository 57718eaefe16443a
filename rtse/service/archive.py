"""Replaying an archive in parallel, a file a job; or playing it to a broker."""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

from rtse.errors import Fault, bad_input
from rtse.pipeline.steady_state import Message
from rtse.service.cluster import mapped
from rtse.service.mqtt.client import publisher
from rtse.service.replay import Span, entries_of, replayed, warm_up_from
from rtse.site import Site
from rtse.telemetry.recording import Entry, OnFault

Files = Sequence[tuple[float, Path]]


def _part(load: Callable[[], Site], files: Files, span: Span) -> tuple[list[tuple[float, Message]], list[Fault]]:
    site, faults = replace(load(), store_file=None), list[Fault]()

    def on_fault(fault: Fault) -> None:
        faults.extend([fault] * (len(faults) < 1000))

    return list(replayed(site, entries_of(site, files, warm_up_from(site, span), on_fault), span, on_fault)), faults


def replayed_on_dask(
    load: Callable[[], Site],
    files: Files,
    span: Span,
    dask: str,
    on_fault: OnFault,
    progress: Callable[[int], None],
) -> Iterator[tuple[float, Message]]:
    """Each job warms up on the end of the file before its own. The workers must see the same paths."""
    files = [(first_t, path.resolve()) for first_t, path in files]
    edges = [span.from_t, *sorted({t for t, _ in files[1:] if span.from_t < t < span.to_t}), span.to_t]
    spans, told = [Span(*pair) for pair in pairwise(edges)], set[Fault]()
    size = sum(path.stat().st_size for _, path in files if path.exists()) // len(spans)
    for messages, faults in mapped(partial(_part, load, files), spans, dask):
        for fault in faults:
            if fault not in told:  # the job before read the same file
                on_fault(fault)
        told = set(faults)
        progress(size)
        yield from messages


async def play(site: Site, entries: Iterator[Entry], span: Span, speed: float) -> None:
    """Frames keep their own stamps. A speed of 0 is as fast as the broker takes them."""
    is_input, origin = site.gateways.is_input, None
    async with publisher(site.settings.mqtt) as client:
        for entry in entries:
            if entry.received >= span.to_t:
                break
            if entry.received < span.from_t or not is_input(entry.topic) or set(entry.topic) & set("+#\0"):
                continue
            origin = origin or (entry.received, time.monotonic())
            if speed:
                await asyncio.sleep((entry.received - origin[0]) / speed - (time.monotonic() - origin[1]))
            await client.publish(entry.topic, entry.payload, qos=1)
            if client.refusal:
                raise bad_input(
                    f"the broker refused {entry.topic} ({client.refusal})", "Use an account that may write there"
                )
