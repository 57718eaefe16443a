"""rtse calibrate"""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtse.cli.output import (
    NO_RESULT,
    AsJson,
    Dask,
    FaultCounter,
    Settings,
    Since,
    TimeFormat,
    Timezone,
    Until,
    estimator_options,
    period,
    print_json,
    print_table,
    progress_bar,
    refuse_to_overwrite,
    some,
    writing,
)
from rtse.errors import Fault, bad_input, printable

if TYPE_CHECKING:
    from rtse.calibration.result import Calibration
    from rtse.calibration.sources import Block, TimeSettings
    from rtse.service.cluster import Map
    from rtse.site import Site

_MOST_PRINTED = 30  # corrections; the table and the report have them all


def _blocks(
    site: "Site", files: list[Path], times: "TimeSettings", each: "Map", on_fault: Callable[[Fault], None]
) -> "Iterator[tuple[float, Block]]":
    """Each with the share of the files that is done. On a cluster, a worker reads each recording."""
    from rtse.calibration.sources import blocks_of, recorded_blocks
    from rtse.telemetry.historian import is_table

    here = [path for path in files if each is map or is_table(path)]
    for k, path in enumerate(here):
        yield from ((k / len(files), block) for block in blocks_of(site, path, times, on_fault))
    elsewhere = [path.resolve() for path in files if path not in here]
    for k, (blocks, faults) in enumerate(each(partial(recorded_blocks, site.settings, site.points), elsewhere)):
        for fault in faults:
            on_fault(fault)
        yield from (((len(here) + k) / len(files), block) for block in blocks)


def calibrate(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")],
    data: Annotated[
        list[Path], typer.Argument(metavar="DATA...", help="Recordings, folders of them, or a historian's tables.")
    ],
    output: Annotated[Path | None, typer.Option(help="Write the corrections to this new .csv file.")] = None,
    report: Annotated[Path | None, typer.Option(help="Write a report to this .html file.")] = None,
    as_json: AsJson = False,
    since: Since = None,
    until: Until = None,
    dask: Dask = None,
    settings: Settings = None,
    timezone: Timezone = None,
    time_format: TimeFormat = None,
    window_s: Annotated[
        float | None, typer.Option(min=0.001, max=1e6, help="By default, the time between the slower readings.")
    ] = None,
) -> None:
    """Learn the real lines, taps, phases and loads, and the meters' errors, from recorded telemetry."""
    from rtse.calibration.archive import build_archive
    from rtse.calibration.report import report_html
    from rtse.calibration.rounds import Calibrator
    from rtse.calibration.sources import TimeSettings
    from rtse.calibration.trial import Trial
    from rtse.corrections import write_corrections
    from rtse.files import code_page
    from rtse.service.cluster import mapping
    from rtse.service.exports import checked_zone
    from rtse.site import load_uncorrected_site
    from rtse.telemetry.recording import files_in

    for path, suffixes in ((output, (".csv",)), (report, (".html", ".htm"))):
        if path and (path.suffix.lower() not in suffixes or not path.parent.is_dir()):
            raise bad_input("cannot be written", f"Give a {suffixes[0]} file, in a folder that exists", path)
    if output:
        refuse_to_overwrite(output)  # somebody may have edited it
    (from_t, to_t), times = period(since, until), TimeSettings(checked_zone(timezone), time_format)
    site, files = load_uncorrected_site(site_file, estimator_options(False, settings)), files_in(data)
    trial, on_fault = Trial(site.network, site.points, site.settings.estimator), FaultCounter()
    trial.meters  # noqa: B018 (a faulty point is told before the data are read)
    with tempfile.TemporaryDirectory(prefix="rtse-") as folder, mapping(dask) as each, progress_bar() as progress:

        def blocks() -> "Iterator[Block]":
            for done, block in _blocks(site, files, times, each, on_fault):
                progress("Reading", done)
                yield block.within(from_t, to_t, trial.meters.switching.point)

        with writing(Path(folder)), code_page(site.settings.encoding):
            archive = build_archive(site.points, blocks(), Path(folder), site.settings.window.settle_s, window_s)
        found = Calibrator(trial, archive, each, progress).run()
    on_fault.finish()
    if site.settings.corrections:
        found.notes.append(
            f"this starts from the model's own files, and takes the place of {site.settings.corrections}"
        )
    print_json(found.to_dict()) if as_json else _print(found, output)
    if output and found.status == "ok":
        with writing(output):
            write_corrections(output, [*found.corrections, *found.loads])
    if report:
        with writing(report):
            report.write_text(report_html(site.settings.name, trial, found), encoding="utf-8")
    if found.status != "ok":
        raise typer.Exit(NO_RESULT)


def _print(found: "Calibration", output: Path | None) -> None:
    from rtse.calibration.result import ambiguity_in_words, value_in_words

    for correction in found.corrections[:_MOST_PRINTED]:
        print(printable(f"{correction.subject}: {value_in_words(correction)} ({correction.evidence})"))
        if correction.alternatives:
            print(printable(f"  {ambiguity_in_words(correction)}"))
    if rest := Counter(correction.kind for correction in found.corrections[_MOST_PRINTED:]):
        print(f"And more: {', '.join(f'{count} {kind}' for kind, count in rest.items())}")
    for own in found.unseen:
        print(printable(f"The data do not show the {own.kind} of {some(own.subjects, 3)}. {own.remedy}."))
    if check := found.validation:
        print(f"\nChecked on {check.windows} windows and {check.meters} meters that were not fitted:")
        print_table(("", "before", "after"), ((f.name, f"{f.before:.3g}", f"{f.after:.3g}") for f in check.figures))
        print()
    for note in found.notes:
        print(printable(f"Note: {note}."))
    counts = f"{len(found.corrections)} corrections among {found.parameters} parameters"
    counts += f", and {len(found.loads)} load profiles"
    print(f"Status: {found.status}; {counts if found.status == 'ok' else 'no corrections'}", end="")
    print(f", from {found.windows} windows of {found.window_s:g} s.")
    if found.status == "ok" and (found.corrections or found.loads) and not output:
        print("Nothing was written. Add --output corrections.csv to keep them.")
