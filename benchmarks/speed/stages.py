"""Where the daemon's time goes at PMU frame rate: the same frames through its stages, with no broker."""

import gzip
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from benchmarks.speed.frame_rate import Load, frames, site_for, stamped
from rtse.numerics.ahead import finish_compiling
from rtse.service.runner import prepared_pipeline
from rtse.telemetry.recording import Entry, lines_of

HEADER = "Stage", "ms a second"
_START_T = 1_800_000_000


def rows(load: Load) -> Iterable[tuple[object, ...]]:
    with tempfile.TemporaryDirectory() as folder:
        site = site_for(load, Path(folder))
    ticks, pipeline, spent_s, inner_s = frames(site, load), prepared_pipeline(site), Counter[str](), [0.0]

    def timed(stage: str, work: Callable[..., Any]) -> Callable[..., Any]:
        """A stage's time leaves out that of the stages within it."""

        def run(*arguments: Any, **keywords: Any) -> Any:
            inner_s.append(0.0)
            started = time.perf_counter()
            found = work(*arguments, **keywords)
            taken_s = time.perf_counter() - started
            spent_s[stage] += taken_s - inner_s.pop()
            inner_s[-1] += taken_s
            return found

        return run

    finish_compiling()
    intake, estimator = pipeline.intake, pipeline.steady_state._tracker
    decoded = timed("Decoding frames", intake.decoded)
    intake.aligner._close = timed("Closing windows", intake.aligner._close)
    estimator.estimate = timed("Estimating", estimator.estimate)
    take, receive = (
        timed("Filing frames, and watching for sags", own) for own in (intake.take_ordinary, intake.receive)
    )
    solve = timed("Alarms", pipeline.solve)
    brief = timed("Encoding briefs", lambda outcome: outcome.brief)
    state = timed("Encoding states", lambda outcome: outcome.state_is_due and outcome.state)
    record = timed("Recording", lambda entries: gzip.compress(lines_of(entries, [True]), 1))
    for t, bodies in ticks:
        entries = [Entry(_START_T + t + 0.001, *message) for message in stamped(_START_T + t, bodies)]
        record(entries)
        batch, done = decoded(entries), -1
        while done + 1 < len(entries) and (done := take(batch, done + 1)) < len(entries):
            for window in receive(entries[done].topic, entries[done].payload, entries[done].received):
                brief(outcome := solve(window))
                state(outcome)
    return [(stage, f"{1000 * taken_s / ticks[-1][0]:.0f}") for stage, taken_s in spent_s.most_common()]
