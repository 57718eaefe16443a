"""rtse sarfi"""

import csv
import sys
from pathlib import Path
from typing import Annotated

import typer

from rtse.cli.output import AsJson, Since, Until, period, print_json, print_table
from rtse.errors import as_text, bad_input


def sarfi(
    source: Annotated[Path, typer.Argument(help="A site file, or its event store.")],
    threshold: Annotated[
        list[float] | None, typer.Option(help="In percent; may be repeated. 90, 10 and 110 if not given.")
    ] = None,
    since: Since = None,
    until: Until = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    as_json: AsJson = False,
) -> None:
    """Count the stored sags and swells at each node and phase."""
    from rtse.files import read_toml
    from rtse.quality.sags.sarfi import sarfi as counted
    from rtse.quality.sags.store import EventStore
    from rtse.site import SiteSettings, store_file

    thresholds = list(dict.fromkeys(threshold or [90, 10, 110]))
    if wrong := [percent for percent in thresholds if not 0 < percent < 1000 or percent == 100]:
        raise bad_input(
            f"the threshold is {wrong[0]:g}", "Give a percentage below 100 for sags, or above it for swells"
        )
    from_t, to_t = period(since, until)
    settings = read_toml(source, SiteSettings) if source.suffix.lower() == ".toml" else None
    path = store_file(source, settings) if settings else source
    if not path.exists():
        raise bad_input(
            "there is no event store", "Check the path: the daemon makes the store at its first event", path
        )
    report = counted(EventStore(path).events(from_t, to_t, settings.name if settings else None), thresholds)
    low, high = (settings.events.sag_pu, settings.events.swell_pu) if settings else (0.9, 1.1)
    report["warnings"] = [
        f"SARFI-{percent:g} is incomplete: an event is stored only when a meter leaves {low:g} to {high:g} pu"
        for percent in thresholds
        if low + 1e-9 < percent / 100 < high - 1e-9
    ]
    header, rows = ["node", *list(report["nodes"])[1:]], zip(*report["nodes"].values(), strict=True)
    if as_json:
        print_json({"schema": 1, **report})
        return
    if as_csv:
        safe = ([as_text(name), *counts] for name, *counts in rows)
        csv.writer(sys.stdout, lineterminator="\n").writerows([header, *safe])
    else:
        print_table(header, ([str(cell) for cell in row] for row in rows))
    totals = "{events} events, {without_profile} of them with no profile; {long} more were too long to count"
    for line in (totals.format(**report), *report["warnings"]):
        print(f"{line}.", file=sys.stderr if as_csv else sys.stdout)
