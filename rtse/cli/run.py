"""rtse run"""

import re
from pathlib import Path
from typing import Annotated

import typer

from rtse.cli.output import CorrectionsFile, Settings, TrustModel, configure_logging, estimator_options, http_address
from rtse.errors import bad_input


def run(
    site_files: Annotated[list[Path], typer.Argument(metavar="SITE.toml...", help="Site files, or folders of them.")],
    log_json: Annotated[bool, typer.Option("--log-json", help="Log one JSON object a line.")] = False,
    http: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Serve every site at this address.")] = None,
    shard: Annotated[str, typer.Option(metavar="K/N", help="Take part K of the sites in N, counted from 0.")] = "0/1",
    trust_model: TrustModel = False,
    settings: Settings = None,
    corrections: CorrectionsFile = None,
) -> None:
    """Run the daemon for one site or several, until SIGINT or SIGTERM. SIGHUP reloads them."""
    from rtse.service.daemon import Daemon, run_until_stopped

    part = re.fullmatch(r"(\d{1,4})/(\d{1,4})", shard)
    if not part or int(part[1]) >= int(part[2]):
        raise bad_input(f"'{shard}' is not a shard", "Write it like 0/3, 1/3 or 2/3")
    listening = http_address(http)
    options = estimator_options(trust_model, settings)
    configure_logging(log_json)
    run_until_stopped(Daemon(site_files, (int(part[1]), int(part[2])), listening, options, corrections).run())
