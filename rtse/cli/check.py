"""rtse check"""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from rtse.cli.output import NO_RESULT, AsJson, print_json, some


def check(site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")], as_json: AsJson = False) -> None:
    """Validate a site's network and points; report observability and critical measurements."""
    from rtse.estimation.survey import survey
    from rtse.service.site import load_site

    site = load_site(site_file)
    found = survey(site.network, site.points, site.settings.estimator)
    nodes, points = len(site.network.node_names), len(site.points)
    if as_json:
        head = {"schema": 1, "site": site.settings.name, "nodes": nodes, "points": points}
        print_json({**head, "observable": not found.unobservable, **asdict(found)})
    else:
        print(f"Site {site.settings.name}: {len(site.network.bus_names)} buses, {nodes} nodes, {points} points")
        if found.deenergized:
            print(f"De-energised in the model ({len(found.deenergized)}): {some(found.deenergized)}")
        if found.unobservable:
            print(f"Unobservable ({len(found.unobservable)}): {some(found.unobservable)}")
        else:
            print("Every live node is observable.")
        print(f"Degrees of freedom: {found.dof}")
        print(f"Critical measurements, whose errors cannot be detected: {some(found.critical, 40) or 'none'}")
    if found.status == "unobservable":
        raise typer.Exit(NO_RESULT)
