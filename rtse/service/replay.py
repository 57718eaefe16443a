"""Replay: a recording run through the daemon's own pipeline, with the recorded arrival times in place of the clock."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from rtse.errors import Fault, InputError, bad_input
from rtse.pipeline.pipeline import Checkpoint, Job, Pipeline, most_waiting_windows
from rtse.pipeline.steady_state import Message, Outcome, encoded
from rtse.site import Site
from rtse.telemetry.commands import RefusedError, parsed_command, refusal
from rtse.telemetry.recording import Entry, OnFault, read_recording
from rtse.telemetry.windows import Window

Watch = Callable[[Outcome], None]
_WARM_UP_S = 70.0  # an event can be open for a minute
_MOST_SILENCE_S = 86400.0  # in the daemon's own recordings; a longer one is more likely a file that is missing
_MOST_SILENT_WINDOWS = 100  # replayed in a gap, so that a long one costs little
_MOST_DUE_AT_ONCE = 800  # windows and jobs; bounds the memory
_CHUNK_BYTES, _ENTRY_BYTES = 500_000, 100  # that are decoded together; and what each message counts beside its payload
_NO_CHECKPOINT = Checkpoint()


class Span(NamedTuple):
    """By the clock of the machine that recorded."""

    from_t: float = -math.inf
    to_t: float = math.inf


def warm_up_from(site: Site, span: Span) -> float:
    return span.from_t - _WARM_UP_S - site.settings.window.hold_s


def entries_of(
    site: Site,
    files: Sequence[tuple[float, Path]],
    from_t: float,
    on_fault: OnFault,
    progress: Callable[[int], None] = lambda _: None,
) -> Iterator[Entry]:
    """The site's own, from the last file that begins with a checkpoint before `from_t`. Raises InputError if none."""
    prefix, others, found = site.topic(""), Counter[str](), False

    def is_heading(path: Path) -> bool:
        first = next(read_recording(path, lambda _: None), None)
        return first is not None and first.topic == f"{prefix}daemon/checkpoint"

    earlier = (k for k in reversed(range(len(files))) if -math.inf < files[k][0] <= from_t and is_heading(files[k][1]))
    for _, path in files[next(earlier, 0) :]:
        for entry in read_recording(path, on_fault, progress):
            if entry.topic.startswith(prefix) or site.gateways.is_input(entry.topic):
                found = True
                yield entry
            elif len(others) < 5:
                others["/".join(entry.topic.split("/")[:2])[:100]] += 1
    if not found:
        remedy = f"It has {', '.join(others)}: use that site's file" if others else "Give a recording in JSON Lines"
        raise bad_input(f"no message is for {prefix}", remedy, files[0][1])


class _Run:
    """From one start of the daemon to its stop. Windows wait as they did there, since a later mark may skip them."""

    def __init__(
        self, site: Site, checkpoint: Checkpoint, now: float, live: bool, span: Span, watch: Watch, states: bool
    ) -> None:
        self.pipeline, self._live, self._span, self._watch, self._states = Pipeline(site), live, span, watch, states
        self._lag = 4 * most_waiting_windows(site) * live
        self.pipeline.restore(checkpoint, now)
        self.aligner = self.pipeline.intake.aligner
        self._from_t = warm_up_from(site, span)
        self.waiting: deque[tuple[float, Window | Job]] = deque()

    def catch_up(self, now: float) -> None:
        """As the daemon's timer does."""
        aligner, seconds = self.aligner, self.pipeline.site.settings.window.seconds
        while (due := aligner.deadline) <= now:
            most_s = _MOST_SILENCE_S if self._live else _MOST_SILENT_WINDOWS * seconds
            due = due if now - due <= most_s else now
            self.waiting += self.pipeline.jobs(due)
            self.waiting += ((due, window) for window in aligner.advance(due))
            self._answer(due, self.pipeline.expiries())
            if len(self.waiting) > _MOST_DUE_AT_ONCE:
                return
        self.waiting += self.pipeline.jobs(now)

    def _answer(self, due: float, answers: list[dict[str, Any]]) -> None:
        if answers:
            messages = [encoded(self.pipeline.site, "out/commands", answer) for answer in answers]
            self.waiting.append((due, lambda: messages))

    def command(self, entry: Entry) -> None:
        try:
            answer = self.pipeline.command(
                parsed_command(entry.payload, entry.received, entry.retained), entry.received
            )
        except RefusedError as error:
            answer = refusal(entry.payload, entry.received, error)
        self._answer(entry.received, [*self.pipeline.expiries(), answer])

    def skip(self, ends: list[float]) -> None:
        self.waiting = deque(w for w in self.waiting if not (isinstance(w[1], Window) and w[1].t in ends))

    def messages(self, keep: int) -> Iterator[tuple[float, Message]]:
        while len(self.waiting) > keep:
            due, work = self.waiting.popleft()
            if not self._from_t <= due < self._span.to_t:
                continue
            if isinstance(work, Window):
                outcome = self.pipeline.solve(work)
                if due >= self._span.from_t:
                    self._watch(outcome)
                state = outcome.state if self._states else None
                found = [*filter(None, [outcome.topology, *outcome.alarms, state, outcome.harmonics])]
            else:
                found = (work() or []) if due >= self._span.from_t else []
            yield from ((due, message) for message in found if due >= self._span.from_t)

    def has_work(self, now: float) -> bool:
        trigger = self.pipeline.intake.trigger
        return (
            self.aligner.deadline <= now
            or trigger.closes <= now
            or len(self.waiting) > self._lag
            or bool(trigger.ended)
        )

    def until(self, now: float) -> Iterator[tuple[float, Message]]:
        while True:
            self.catch_up(now)
            yield from self.messages(keep=self._lag)
            if self.aligner.deadline > now:
                return

    def end(self, now: float, stopped: bool) -> Iterator[tuple[float, Message]]:
        """A recording that just ends still has its last window open."""
        if not stopped:
            self.aligner.finish()
            yield from self.until(self.aligner.last_deadline)
        self.waiting += ((min(due, now), job) for due, job in self.pipeline.jobs(math.inf))
        yield from self.messages(keep=0)


def _chunks(entries: Iterator[Entry]) -> Iterator[list[Entry]]:
    chunk, size = list[Entry](), 0
    try:
        for entry in entries:
            chunk.append(entry)
            if (size := size + len(entry.payload) + _ENTRY_BYTES) > _CHUNK_BYTES:
                yield chunk
                chunk, size = [], 0
    except InputError:
        yield chunk  # what came before the fault is still replayed
        raise
    yield chunk


def replayed(
    site: Site,
    entries: Iterator[Entry],
    span: Span,
    on_fault: OnFault,
    watch: Watch = lambda _: None,
    states: bool = True,
) -> Iterator[tuple[float, Message]]:
    """Each message that the daemon would publish, with when; the states only if they are wanted, since they are large.

    `watch` is given each window's outcome.
    """
    commands = site.topic("command")
    marks, is_input, run, now = site.topic("daemon/"), site.gateways.is_input, None, 0.0

    def unusual() -> Iterator[Entry]:
        """The entries that the run does not take in bulk."""
        nonlocal now
        for chunk in _chunks(entries):
            batch, done = None, 0
            while done < len(chunk):
                if run and not run.has_work(chunk[done].received):
                    batch = batch or run.pipeline.intake.decoded(chunk)
                    if (end := run.pipeline.intake.take_ordinary(batch, done, span.to_t)) > done:
                        now, done = chunk[end - 1].received, end
                if done < len(chunk):
                    yield chunk[done]
                done += 1

    for entry in unusual():
        kind, checkpoint, skipped = None, _NO_CHECKPOINT, None
        if entry.topic.startswith(marks):
            kind = entry.topic.removeprefix(marks)
            try:
                if kind in ("start", "checkpoint"):
                    checkpoint = msgspec.json.decode(entry.payload, type=Checkpoint)
                elif kind == "skipped":
                    skipped = msgspec.json.decode(entry.payload, type=list[float])
            except (msgspec.MsgspecError, ValueError, RecursionError) as error:
                on_fault(Fault(f"a {kind} mark cannot be read ({error})", "It is skipped"))
                continue
        if run and kind == "start":
            yield from run.end(now, stopped=True)
            run = None
        now = entry.received
        if run is None and (kind in ("start", "checkpoint") or entry.topic == commands or is_input(entry.topic)):
            run = _Run(site, checkpoint, now, kind is not None, span, watch, states)
        if run is None:
            continue
        if run.has_work(now):
            yield from run.until(min(now, span.to_t))
        if skipped:
            run.skip(skipped)
        if kind == "stop":
            yield from run.end(now, stopped=True)
            run = None
        elif now >= span.to_t:
            if now > span.to_t + most_waiting_windows(site) * 2 * site.settings.window.seconds:
                break
        elif kind == "silence":
            run.aligner.start(now)
        elif entry.topic == commands:
            run.command(entry)
        elif is_input(entry.topic):
            for window in run.pipeline.intake.receive(entry.topic, entry.payload, now, entry.retained):
                run.waiting.append((now, window))
    if run:
        yield from run.end(now, stopped=now >= span.to_t)
