"""rtse simulate"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtse.cli.output import NO_RESULT, AsJson, Dask, number, print_json, print_table, refuse_to_overwrite, writing
from rtse.errors import bad_input

if TYPE_CHECKING:
    from rtse_sim.reporting import Tick

app = typer.Typer(no_args_is_help=True, help="Make telemetry from an independent load flow.")
SiteFile = Annotated[Path, typer.Argument(metavar="SITE.toml")]


@contextmanager
def _simulating(output: Path | None) -> Iterator[None]:
    from rtse_sim.truth.grid import NoSolutionError

    try:
        with writing(output):
            yield
    except NoSolutionError as error:
        typer.echo(f"{error}, so there is no truth to simulate.", err=True)
        raise typer.Exit(NO_RESULT) from None


@app.command()
def init(network: Path, folder: Path) -> None:
    """Write a starter site file and points table for a network."""
    from rtse_sim.starter import write_starter

    for name in ("site.toml", "points.csv"):
        refuse_to_overwrite(folder / name)
    with _simulating(folder):
        write_starter(network, folder)
    print(f"Wrote {folder / 'site.toml'} and {folder / 'points.csv'}")


@app.command()
def snapshot(
    site_file: SiteFile,
    output: Annotated[Path, typer.Argument(metavar="SNAPSHOT.csv")],
    exact: Annotated[bool, typer.Option("--exact", help="Add no noise.")] = False,
    seed: Annotated[int, typer.Option(min=0)] = 1,
) -> None:
    """Write one snapshot of a site's points, for `rtse estimate`."""
    from rtse.site import load_uncorrected_site
    from rtse.telemetry.snapshots import write_snapshot
    from rtse_sim.field import Field
    from rtse_sim.scenario import Scenario

    refuse_to_overwrite(output)
    site = load_uncorrected_site(site_file)
    with _simulating(output):
        write_snapshot(output, site.points, Field(site, Scenario(seed=seed, noise=not exact)).snapshot())
    print(f"Wrote {output}")


@app.command()
def run(
    site_file: SiteFile,
    scenario: Annotated[Path | None, typer.Option(help="A scenario file.")] = None,
    duration: Annotated[
        float | None, typer.Option(min=0, help="Seconds to simulate; without it, until stopped.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(help="Write a recording (.jsonl or .jsonl.gz) or a historian's export (.csv), not to the broker."),
    ] = None,
    c37118: Annotated[
        int | None, typer.Option(min=1, max=65535, help="Serve the PMUs as a C37.118 stream on this loopback port.")
    ] = None,
) -> None:
    """Publish a site's frames to its broker in real time."""
    import structlog

    from rtse.service.daemon import run_until_stopped
    from rtse.site import load_uncorrected_site
    from rtse_sim.c37118 import Stream, serving
    from rtse_sim.field import Field
    from rtse_sim.publish import next_window_start, publish, write_export, write_recording
    from rtse_sim.scenario import read_scenario

    def report(tick: "Tick") -> None:
        for happening in tick.happenings:
            structlog.get_logger().info("scenario", t=tick.t, happening=happening)

    async def with_stream(port: int) -> None:
        stream = Stream(site, script.pmu_hz)

        def take(tick: "Tick") -> None:
            report(tick)
            stream.take(tick)

        async with serving(stream, port):
            await publish(site, field, duration, take)

    if output:
        refuse_to_overwrite(output)
        if c37118:
            raise bad_input("a recording holds no C37.118 stream", "Give --output or --c37118")
        if duration is None:
            raise bad_input("a recording needs an end", "Add --duration SECONDS")
    site = load_uncorrected_site(site_file)
    with _simulating(output):
        field = Field(site, script := read_scenario(scenario), scenario)
        if output:
            write = write_export if output.suffix.lower() == ".csv" else write_recording
            write(output, field.ticks(next_window_start(site), duration), report)
        else:
            run_until_stopped(with_stream(c37118) if c37118 else publish(site, field, duration, report))


@app.command()
def study(
    site_file: SiteFile,
    runs: Annotated[int, typer.Option(min=1)] = 200,
    load_sigma: Annotated[float, typer.Option(min=0, max=1, help="Of each load, as a share of itself.")] = 0.1,
    seed: Annotated[int, typer.Option(min=0)] = 1,
    dask: Dask = None,
    as_json: AsJson = False,
) -> None:
    """Measure a site's estimates against the truth, over random loads and noise."""
    from rtse_sim.study import study as measured

    with _simulating(None):
        report = measured(site_file, runs, load_sigma, seed, dask)
    if as_json:
        print_json(report)
        return
    nodes, columns = report["nodes"], {"estimated": ".0%", "rms_error_pu": ".5f", "covered": ".0%"}
    cells = [[number(value, form) for value in nodes[name]] for name, form in columns.items()]
    print_table(["node", *columns], zip(nodes["name"], *cells, strict=True))
