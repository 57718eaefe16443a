"""rtse bridge"""

from pathlib import Path
from typing import Annotated

import typer

from rtse.cli.output import refuse_to_overwrite, writing
from rtse.errors import bad_input

app = typer.Typer(no_args_is_help=True, help="Forward the field's own protocols to a site's broker.")


@app.command()
def c37118(
    address: Annotated[str, typer.Argument(metavar="HOST[:PORT]", help="Of the PMU or concentrator.")],
    site_file: Annotated[Path | None, typer.Argument(metavar="[SITE.toml]")] = None,
    stream: Annotated[int, typer.Option("--id", min=0, max=65535, help="The stream's ID code.")] = 1,
    udp: Annotated[bool, typer.Option("--udp", help="Instead of TCP.")] = False,
    listen: Annotated[int, typer.Option(min=0, max=65535, help="The UDP port that the PMU sends its data to.")] = 0,
    unsolicited: Annotated[bool, typer.Option("--unsolicited", help="Send no commands; only listen.")] = False,
    cfg3: Annotated[bool, typer.Option("--cfg3", help="Take names and scales from CFG-3, and not CFG-2.")] = False,
    write_points: Annotated[Path | None, typer.Option(help="Only write a starter points table of its phasors.")] = None,
) -> None:
    """Read an IEEE C37.118 stream, and publish the site's points as frames."""
    import asyncio
    from urllib.parse import urlsplit

    from rtse.service.bridges.c37118 import forward, starter_points
    from rtse.service.bridges.pmu_link import Source
    from rtse.service.bridges.uplink import Uplink
    from rtse.service.daemon import run_until_stopped
    from rtse.site import load_settings
    from rtse.telemetry.snapshots import write_snapshot

    udp |= unsolicited and bool(listen)
    try:
        parts = urlsplit(f"//{address}")
        host = (parts.hostname or "").encode("idna").decode()
        source = Source(host, parts.port or 4712 + udp, stream, udp, listen, unsolicited, cfg3)
    except ValueError:
        source = Source("", 0, stream)
    if not source.host:
        raise bad_input(f"'{address}' is no address", "Write it like 10.0.0.7:4712")
    if bool(site_file) == bool(write_points) or (unsolicited and udp and not listen):
        raise bad_input(
            "these options do not go together",
            "Give a site file or --write-points; and --listen for an unsolicited UDP stream",
        )
    if write_points:
        refuse_to_overwrite(write_points)
        points = asyncio.run(starter_points(source))
        with writing(write_points):
            write_snapshot(write_points, points)
        print(f"Wrote {len(points)} points to {write_points}. Fill in each one's at and phase, and delete the rest.")
    elif site_file:
        settings, known = load_settings(site_file)

        async def both() -> None:
            uplink = Uplink(settings)
            await asyncio.gather(uplink.run(), forward(source, uplink, {point.id for point in known}))

        run_until_stopped(both())


@app.command()
def sparkplug(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")],
    group: Annotated[str, typer.Option(help="The one group to read; all by default.")] = "+",
    node: Annotated[
        list[str] | None, typer.Option(help="GROUP/NODE, to ask for its birth at once; may be repeated.")
    ] = None,
) -> None:
    """Read Sparkplug B from the site's broker, and publish the site's points as SCADA frames."""
    import re

    from rtse.service.bridges.sparkplug import forward
    from rtse.service.daemon import run_until_stopped
    from rtse.site import load_settings

    if not (re.fullmatch(r"\+|[^/+#]+", group) and all(re.fullmatch("[^/+#]+/[^/+#]+", name) for name in node or ())):
        raise bad_input("that is no group or node", "Write them like --group north --node north/gateway1")
    settings, points = load_settings(site_file)
    run_until_stopped(forward(settings, {point.id for point in points}, group, node or ()))
