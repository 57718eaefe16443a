"""rtse check"""

from pathlib import Path
from typing import Annotated

import typer

import rtse
from rtse.cli.output import (
    NO_RESULT,
    AsJson,
    CorrectionsFile,
    Settings,
    TrustModel,
    estimator_options,
    print_json,
    print_observability,
    some,
)
from rtse.errors import printable


def check(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")],
    trust_model: TrustModel = False,
    settings: Settings = None,
    as_json: AsJson = False,
    corrections: CorrectionsFile = None,
    topic: Annotated[str | None, typer.Option(help="Try a message on this topic, and show what it becomes.")] = None,
    message: Annotated[str | None, typer.Option(help="That message; or @FILE for one in a file.")] = None,
) -> None:
    """Validate a site's network and points; report observability and critical measurements."""
    from rtse.cli.sample_message import try_message
    from rtse.estimation.observability.survey import survey
    from rtse.pipeline.alarm_types import priorities_of
    from rtse.service.web.passwords import read_passwords
    from rtse.site import load_site

    site = load_site(site_file, estimator_options(trust_model, settings), corrections)
    priorities_of(site.settings.alarms.priorities)
    if site.settings.commands.passwords:
        read_passwords(Path(site.settings.commands.passwords))
    if topic is not None or message is not None:
        try_message(site, topic, message, as_json)
        return
    found = survey(site.network, site.points, site.settings.estimator)
    nodes, points, report = len(site.network.node_names), len(site.points), found.observability.to_dict()
    flow = rtse.LoadFlow(site.network).solve()
    warnings = [*[f"the model's load flow diverged: {flow.cause}"] * (flow.status != "ok"), *flow.warnings]
    if as_json:
        head = {"schema": 1, "site": site.settings.name, "nodes": nodes, "points": points, "status": found.status}
        more = {"deenergized": found.deenergized, "pseudo": found.pseudo, "hidden_regulators": found.hidden_regulators}
        print_json({**head, **report, **more, "warnings": warnings})
    else:
        print(f"Site {site.settings.name}: {len(site.network.bus_names)} buses, {nodes} nodes, {points} points")
        if found.deenergized:
            print(f"De-energised in the model ({len(found.deenergized)}): {some(found.deenergized)}")
        print_observability(report)
        if found.pseudo:
            print(f"Pseudo-measurements complete {len(found.pseudo)} of the unobservable nodes.")
        if found.hidden_regulators:
            print(f"Regulators with no tap point: {some(found.hidden_regulators)}")
            if site.settings.estimator.trust_model:
                print("  They stand as in the model until the readings show otherwise.")
            else:
                print("  They are taken to follow their own settings, and the uncertainty is in the voltages' sigmas.")
        for warning in warnings:
            print(f"Warning: {printable(warning)}")
    if found.status == "unobservable":
        raise typer.Exit(NO_RESULT)
