"""rtse replay"""

import gc
import logging
import math
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from msgspec import structs

from rtse.cli.output import (
    NO_RESULT,
    CaseFile,
    CorrectionsFile,
    Dask,
    FaultCounter,
    Settings,
    Since,
    TimeFormat,
    Timezone,
    TrustModel,
    Until,
    check_case_file,
    estimator_options,
    http_address,
    period,
    progress_bar,
    write_case,
)
from rtse.errors import bad_input, printable

if TYPE_CHECKING:
    from rtse.pipeline.steady_state import Message, Outcome
    from rtse.site import Site
    from rtse.telemetry.recording import Entry

_OBJECTS_A_COLLECTION = 20_000  # more than the frames that are decoded together, which are freed without one


@contextmanager
def _progress(total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    read = Counter[str]()
    with progress_bar(shown) as show:

        def advance(count: int) -> None:
            read["bytes"] += count
            show("Replaying", read["bytes"] / max(total, 1))

        yield advance


def _counted(entries: "list[Entry]", progress: Callable[[int], None]) -> "Iterator[Entry]":
    for entry in entries:
        progress(1)
        yield entry


def _loaded(site_file: Path, options: dict[str, Any], corrections: Path | None, encoding: str | None) -> "Site":
    """A Dask worker calls it too, and knows nothing of the command's flags."""
    from rtse.files import code_page
    from rtse.site import load_site

    with code_page(encoding):
        return load_site(site_file, options, corrections)


def replay(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")],
    recordings: Annotated[
        list[Path], typer.Argument(metavar="RECORDING...", help="Recordings, folders of them, or a historian's tables.")
    ],
    since: Since = None,
    until: Until = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one state a line.")] = False,
    messages: Annotated[bool, typer.Option("--messages", help="Print every message, as a recording.")] = False,
    output: Annotated[Path | None, typer.Option(help="Export the states to this .csv or .parquet file.")] = None,
    store: Annotated[Path | None, typer.Option(help="Add the events to this event store.")] = None,
    dask: Dask = None,
    publish: Annotated[bool, typer.Option("--publish", help="Only send the frames to the site's broker.")] = False,
    speed: Annotated[float, typer.Option(min=0, help="With --publish: times real time; 0 for no pauses.")] = 1.0,
    trust_model: TrustModel = False,
    settings: Settings = None,
    corrections: CorrectionsFile = None,
    timezone: Timezone = None,
    time_format: TimeFormat = None,
    window_s: Annotated[float | None, typer.Option(min=0.001, max=1e6, help="In place of the site's window.")] = None,
    export: CaseFile = None,
    serve: Annotated[bool, typer.Option("--serve", help="Then serve the page, with a time slider.")] = False,
    http: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="For --serve; else a free port.")] = None,
) -> None:
    """Run a recording or a historian's export through the daemon's pipeline, with no broker; or publish it to one."""
    from rtse.cli.export import exporting
    from rtse.estimation.result import has_state, node_columns
    from rtse.files import code_page, named_code_page
    from rtse.service.exports import table_entries
    from rtse.service.replay import Span, entries_of, replayed, warm_up_from
    from rtse.telemetry.historian import is_table
    from rtse.telemetry.recording import in_time_order

    if publish or dask or serve:  # these take half a second to load
        from rtse.service.archive import play, replayed_on_dask
        from rtse.service.daemon import run_until_stopped
        from rtse.service.web.recorded import reviewing

    options = estimator_options(trust_model, settings)
    if publish and (as_json or messages or output or store or dask or options):
        raise bad_input(
            "--publish estimates nothing", "Leave out --json, --messages, --output, --store, --dask and --set"
        )
    if (as_json and messages) or (store and dask) or math.isnan(speed):
        raise bad_input(
            "these options do not go together", "Use one of --json and --messages, and --store without --dask"
        )
    if (serve or export) and (publish or dask):
        raise bad_input("--serve and --export go with neither --publish nor --dask", "Leave one out")
    address = http_address(http) or ("127.0.0.1", 0)
    span, on_fault = Span(*period(since, until)), FaultCounter()
    tables = [path for path in recordings if is_table(path)]
    if (tables and len(tables) < len(recordings)) or (dask and (tables or window_s)):
        raise bad_input("tables go with neither recordings nor --dask, nor does --window-s", "Replay them apart")
    site_file, corrections = site_file.resolve() if dask else site_file, corrections and corrections.resolve()
    load = partial(_loaded, site_file, options, corrections, named_code_page())
    site, files = replace(load(), store_file=store), [] if tables else in_time_order(recordings)
    if window_s:
        site = site.with_settings(window=structs.replace(site.settings.window, seconds=window_s))
    logging.getLogger("rtse.pipeline.events").setLevel(logging.ERROR)

    size = sum(path.stat().st_size for _, path in files if path.is_file())
    if tables:
        with code_page(site.settings.encoding):
            site, rows, note = table_entries(site, tables, timezone, time_format, on_fault)
        size = len(rows)
        if note:
            print(note, file=sys.stderr)
    if export:
        check_case_file(site.network, export)
    with reviewing(site) if serve else nullcontext() as review:
        site, solved = review.site if review else site, deque["Outcome"](maxlen=1)

        summary, with_states = Counter[str](), bool(as_json or messages or dask)

        def take(state: dict[str, Any]) -> None:
            summary[state["status"]] += 1
            if write:
                write(state)

        def watch(outcome: "Outcome") -> None:
            result = outcome.result
            solved.extend([outcome] * has_state(result))
            if not with_states:
                take({"t": result.t, "status": result.status, "nodes": node_columns(result) if write else None})
            if review:
                review.add(outcome)

        with (
            _progress(size, shown=not ((as_json or messages) and sys.stdout.isatty())) as progress,
            exporting(output) if output else nullcontext() as write,
        ):
            gc.freeze()  # or each collection would walk the model and the libraries
            gc.set_threshold(_OBJECTS_A_COLLECTION)
            from_t = warm_up_from(site, span)
            entries = _counted(rows, progress) if tables else entries_of(site, files, from_t, on_fault, progress)
            if publish:
                run_until_stopped(play(site, entries, span, speed))
                return
            found = replayed(site, entries, span, on_fault, watch, with_states)
            found = replayed_on_dask(load, files, span, dask, on_fault, progress) if dask else found
            summary.update(_printed(review.noting(found) if review else found, as_json, messages, take))
        on_fault.finish()
        windows = ", ".join(f"{count} {own}" for own, count in summary.items() if own not in ("alarms", "events"))
        totals = f"Windows: {windows or 'none'}. Alarms raised: {summary['alarms']}. Events: {summary['events']}."
        print(totals, file=sys.stderr if as_json or messages else sys.stdout)
        if (not windows and (review or not summary["events"])) or (export and not solved):
            raise typer.Exit(NO_RESULT)
        if export:
            write_case(solved[0].result, export)
        if review:
            run_until_stopped(review.serve(address, solved[0] if solved else None))


def _printed(
    found: "Iterator[tuple[float, Message]]", as_json: bool, messages: bool, take: Callable[[dict[str, Any]], None]
) -> Counter[str]:
    """Counts the alarms and events. `take` is given each state."""
    import msgspec

    from rtse.telemetry.commands import answer_in_words
    from rtse.telemetry.recording import Entry, line_of

    summary = Counter[str]()
    for due, message in found:
        kind, body, text = message.topic.rpartition("/")[2], msgspec.json.decode(message.payload), None
        if kind == "state":
            take(body)
        elif kind == "alarms":
            summary[kind] += body["state"] == "raised"
            text = f"{body['state']:8}{body['type']}: {body['message']}"
        elif kind == "commands":
            text = answer_in_words(body)
        elif kind == "events":
            summary[kind] += 1
            places = [candidate["element"] for candidate in body["fault"]["candidates"]]
            text = f"event   {body['category']}, {body['status']}" + "".join(f", likeliest at {p}" for p in places[:1])
        if messages or (as_json and kind == "state"):
            sys.stdout.buffer.write(
                line_of(Entry(due, message.topic, message.payload)) if messages else message.payload + b"\n"
            )
        elif text and not as_json:
            print(f"{datetime.fromtimestamp(body['t'], UTC):%Y-%m-%d %H:%M:%S}  {printable(text)}")
    return summary
