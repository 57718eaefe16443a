"""rtse run"""

from pathlib import Path
from typing import Annotated

import typer

from rtse.cli.output import configure_logging


def run(
    site_files: Annotated[list[Path], typer.Argument(metavar="SITE.toml...")],
    log_json: Annotated[bool, typer.Option("--log-json", help="Log one JSON object a line.")] = False,
) -> None:
    """Run the daemon for one site or several, until SIGINT or SIGTERM."""
    from rtse.service.daemon import run_until_stopped, serve
    from rtse.service.site import load_site

    configure_logging(log_json)
    run_until_stopped(serve([load_site(path) for path in site_files]))
