"""rtse replay"""

import logging
import math
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtse.cli.output import NO_RESULT, Dask, Settings, Since, TrustModel, Until, estimator_options, period, progress_bar
from rtse.errors import Fault, bad_input, printable

if TYPE_CHECKING:
    from rtse.pipeline.steady_state import Message

_MOST_TOLD = 10  # bad lines that get a message each; the rest are counted


@contextmanager
def _progress(total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    read = Counter[str]()
    with progress_bar(shown) as show:

        def advance(count: int) -> None:
            read["bytes"] += count
            show("Replaying", read["bytes"] / max(total, 1))

        yield advance


def replay(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")],
    recordings: Annotated[list[Path], typer.Argument(metavar="RECORDING...", help="Files, or folders of them.")],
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
) -> None:
    """Run a recording through the daemon's pipeline, with no broker; or publish it to one."""
    from rtse.service.archive import play, replayed_on_dask
    from rtse.service.daemon import run_until_stopped
    from rtse.service.replay import Span, entries_of, replayed, warm_up_from
    from rtse.site import load_site
    from rtse.telemetry.recording import in_time_order

    options = estimator_options(trust_model, settings)
    if publish and (as_json or messages or output or store or dask or options):
        raise bad_input(
            "--publish estimates nothing", "Leave out --json, --messages, --output, --store, --dask and --set"
        )
    if (as_json and messages) or (store and dask) or math.isnan(speed):
        raise bad_input(
            "these options do not go together", "Use one of --json and --messages, and --store without --dask"
        )
    span, skipped = Span(*period(since, until)), Counter[str]()
    site, files = replace(load_site(site_file, options), store_file=store), in_time_order(recordings)
    logging.getLogger("rtse.pipeline.events").setLevel(logging.ERROR)

    def on_fault(fault: Fault) -> None:
        skipped["lines"] += 1
        if skipped["lines"] <= _MOST_TOLD:
            print(fault, file=sys.stderr)

    size = sum(path.stat().st_size for _, path in files if path.is_file())
    with _progress(size, shown=not ((as_json or messages) and sys.stdout.isatty())) as progress:
        entries = entries_of(site, files, warm_up_from(site, span), on_fault, progress)
        if publish:
            run_until_stopped(play(site, entries, span, speed))
            return
        found = replayed(site, entries, span, on_fault)
        found = replayed_on_dask(site_file, options, files, span, dask, on_fault, progress) if dask else found
        summary = _written(found, as_json, messages, output)
    if skipped["lines"] > _MOST_TOLD:
        print(f"{skipped['lines']} lines were skipped in all.", file=sys.stderr)
    windows = ", ".join(f"{count} {status}" for status, count in summary.items() if status not in ("alarms", "events"))
    totals = f"Windows: {windows or 'none'}. Alarms raised: {summary['alarms']}. Events: {summary['events']}."
    print(totals, file=sys.stderr if as_json or messages else sys.stdout)
    if not windows and not summary["events"]:
        raise typer.Exit(NO_RESULT)


def _written(
    found: "Iterator[tuple[float, Message]]", as_json: bool, messages: bool, output: Path | None
) -> Counter[str]:
    import msgspec

    from rtse.cli.export import exporting
    from rtse.telemetry.recording import Entry, line_of

    summary = Counter[str]()
    with ExitStack() as stack:
        write = stack.enter_context(exporting(output)) if output else None
        for due, message in found:
            kind, body, text = message.topic.rpartition("/")[2], msgspec.json.decode(message.payload), None
            if kind == "state":
                summary[body["status"]] += 1
                if write:
                    write(body)
            elif kind == "alarms":
                summary[kind] += body["state"] == "raised"
                text = f"{body['state']:8}{body['type']}: {body['message']}"
            elif kind == "events":
                summary[kind] += 1
                places = [candidate["element"] for candidate in body["fault"]["candidates"]]
                text = f"event   {body['category']}, {body['status']}" + "".join(
                    f", likeliest at {p}" for p in places[:1]
                )
            if messages or (as_json and kind == "state"):
                sys.stdout.buffer.write(
                    line_of(Entry(due, message.topic, message.payload)) if messages else message.payload + b"\n"
                )
            elif text and not as_json:
                print(f"{datetime.fromtimestamp(body['t'], UTC):%Y-%m-%d %H:%M:%S}  {printable(text)}")
    return summary
