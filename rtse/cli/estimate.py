"""rtse estimate"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import rtse
from rtse.cli.output import (
    NO_RESULT,
    AsJson,
    CaseFile,
    CorrectionsFile,
    DerFile,
    NetworkFile,
    Settings,
    TrustModel,
    check_case_file,
    estimator_options,
    number,
    print_json,
    print_observability,
    print_table,
    some,
    write_case,
)


class Method(StrEnum):
    WLS = "wls"
    LAV = "lav"
    TWO_STAGE = "two-stage"


class Allocation(StrEnum):
    NOMINAL = "nominal"
    KVA = "kva"
    KWH = "kwh"


class Bound(StrEnum):
    ANGLES = "angles"
    LOADS = "loads"
    DER = "der"


def _flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


def estimate(
    network: NetworkFile,
    snapshot: Annotated[Path, typer.Argument(help="A points table with its values filled in.")],
    method: Annotated[Method, typer.Option(help="The estimator.")] = Method.WLS,
    no_zero_injection: Annotated[bool, _flag("--no-zero-injection", "Let unloaded nodes inject current too.")] = False,
    keep_bad_data: Annotated[bool, _flag("--keep-bad-data", "Name bad readings, but reject none.")] = False,
    fixed_reference: Annotated[
        bool, _flag("--fixed-reference", "Phasor angles are relative to the reference.")
    ] = False,
    no_pseudo: Annotated[bool, _flag("--no-pseudo", "Add no pseudo-measurements of unmetered loads.")] = False,
    allocation: Annotated[Allocation, typer.Option(help="How unmetered loads share a zone's.")] = Allocation.NOMINAL,
    der: DerFile = None,
    bound: Annotated[list[Bound] | None, typer.Option(help="Keep these within bounds; may be repeated.")] = None,
    trust_topology: Annotated[bool, _flag("--trust-topology", "Correct no status or tap.")] = False,
    trust_model: TrustModel = False,
    settings: Settings = None,
    observability: Annotated[
        bool, _flag("--observability", "Add islands, critical sets and the points that are lacking.")
    ] = False,
    as_json: AsJson = False,
    corrections: CorrectionsFile = None,
    export: CaseFile = None,
) -> None:
    """Estimate the state from one snapshot of readings."""
    from rtse.corrections import load_corrected_with_snapshot
    from rtse.estimation.result import has_state
    from rtse.flow.der_settings import read_der

    options = {
        "method": method.value,
        "zero_injection": not no_zero_injection,
        "keep_bad_data": keep_bad_data,
        "fixed_reference": fixed_reference,
        "pseudo": not no_pseudo,
        "allocation": allocation.value,
        "der": read_der(der) if der else (),
        "bounds": [name.value for name in bound or ()],
        "correct_topology": not trust_topology,
        **estimator_options(trust_model, settings),
    }
    model, readings = load_corrected_with_snapshot(network, snapshot, corrections)
    if export:
        check_case_file(model, export)
    result = rtse.Estimator(model, readings.points, **options).estimate(readings.values)
    state = result.to_dict()
    if observability or (not as_json and result.status in ("partial", "unobservable")):
        state["observability"] = result.observability().to_dict()
    if as_json:
        print_json(state)
    else:
        _print_state(state, [str(error) for error in result.model_errors])
    if not has_state(result):
        raise typer.Exit(NO_RESULT)
    if export:
        write_case(result, export)


def _print_state(state: dict[str, Any], model_errors: list[str]) -> None:
    nodes, chi2, losses = state["nodes"], state["chi2"], state["losses"]
    if state["status"] not in ("unobservable", "diverged"):
        columns = {"vm_pu": ".5f", "va_deg": ".3f", "vm_sigma_pu": ".5f"}
        cells = [[number(value, form) for value in nodes[name]] for name, form in columns.items()]
        basis = [["pseudo" if guessed else "readings" for guessed in nodes["pseudo"]]] * any(nodes["pseudo"])
        print_table(["node", *columns, *["rests on"] * len(basis)], zip(nodes["name"], *cells, *basis, strict=True))
        print()
    if state["bad_data"]:
        columns = {"measured": ".6g", "estimated": ".6g", "normalized_residual": ".1f"}
        rows = [
            [
                bad["id"],
                *(number(bad[name], form) for name, form in columns.items()),
                bad["reason"],
                "yes" if bad["rejected"] else "no",
            ]
            for bad in state["bad_data"]
        ]
        print_table(["bad reading", *columns, "reason", "rejected"], rows)
        for bad in state["bad_data"]:
            if bad["alternatives"]:
                print(f"The error blamed on {bad['id']} could as well be in {some(bad['alternatives'])}.")
        print()
    for found in state["inferred"]:
        give = "" if found["sigma"] is None else f" (sigma {found['sigma']:.2f})"
        told = f"{found['kind']} of {found['element']} is {number(found['value'], '.3g')}{give}"
        print(f"Inferred: the {told}; it would have been taken as {found['assumed']:.3g}.")
    for error in model_errors:
        print(f"Model: {error}.")
    print(f"Status: {state['status']}, by {state['method']}")
    if state["status"] == "diverged":
        print("No state fits these readings. Check their units and signs, and the switch statuses.")
        for warning in state["warnings"]:
            print(f"Note: {warning}")
        return
    if unknown := [name for name, vm_pu in zip(nodes["name"], nodes["vm_pu"], strict=True) if vm_pu is None]:
        print(f"Unobservable: {some(unknown)}. Add readings there.")
    threshold = number(chi2["threshold"], ".2f")
    print(f"Chi-square: {chi2['value']:.2f} on {chi2['dof']} degrees of freedom, threshold {threshold}")
    if losses["p_kw"] is not None:
        print(f"Losses: {losses['p_kw']:.1f} kW, {losses['q_kvar']:.1f} kvar")
    if state["untestable"]:
        print(f"Untestable (critical) readings: {some(state['untestable'])}")
    for key, label in (
        ("pseudo_measurements", "Pseudo-measurements stand in for"),
        ("silent_branches", "Branches whose meters are all silent"),
        ("at_bounds", "Held by a bound"),
    ):
        if state[key]:
            print(f"{label}: {some(state[key])}")
    for note in (*state["warnings"], *state["notes"]):
        print(f"Note: {note}")
    if "observability" in state:
        print()
        print_observability(state["observability"])
