"""rtse flow"""

from pathlib import Path
from typing import Annotated, Any

import typer

import rtse
from rtse.cli.output import NO_RESULT, AsJson, CorrectionsFile, DerFile, NetworkFile, print_columns, print_json, some
from rtse.errors import bad_input, printable

Names = list[str] | None


def flow(
    network: NetworkFile,
    der: DerFile = None,
    load: Annotated[float, typer.Option(help="A factor on every load.")] = 1.0,
    generation: Annotated[float, typer.Option(help="A factor on every DER's power.")] = 1.0,
    opened: Annotated[Names, typer.Option("--open", help="Open this element; may be repeated.")] = None,
    close: Annotated[Names, typer.Option(help="Close this element; may be repeated.")] = None,
    tap: Annotated[Names, typer.Option(help="Hold a tap, as transformer.reg1=10; may be repeated.")] = None,
    controls: Annotated[bool | None, typer.Option(help="Let regulators and capacitor controls act.")] = None,
    branches: Annotated[bool, typer.Option("--branches", help="Print the currents and flows too.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the network and its voltage profile into this file.")] = None,
    as_json: AsJson = False,
    corrections: CorrectionsFile = None,
    q_limits: Annotated[bool | None, typer.Option(help="Keep generators within their reactive limits.")] = None,
) -> None:
    """Solve the load flow, with regulators, capacitor controls and IEEE 1547 DER."""
    from rtse.corrections import load_corrected
    from rtse.flow.der_settings import read_der

    closed = dict.fromkeys(map(str.lower, opened or ()), False)
    if both := [name for name in close or () if name.lower() in closed]:
        raise bad_input(f"{both[0]} is both opened and closed", "Choose one")
    taps, settings = dict(map(_position, tap or ())), read_der(der) if der else ()
    solver = rtse.LoadFlow(load_corrected(network, corrections), der=settings, controls=controls, q_limits=q_limits)
    result = solver.solve(load=load, generation=generation, closed=closed | dict.fromkeys(close or (), True), taps=taps)
    if plot and result.status == "ok":
        from rtse.flow.plot import plot_flow

        plot_flow(result, plot)
    print_json(result.to_dict()) if as_json else _print_flow(result.to_dict(), branches)
    if result.status != "ok":
        raise typer.Exit(NO_RESULT)


def _position(text: str) -> tuple[str, float]:
    name, _, steps = text.rpartition("=")
    try:
        return name, float(steps if name else "")
    except ValueError:
        raise bad_input(f"--tap {text} is not a name and a position", "Write it like transformer.reg1=10") from None


def _print_flow(report: dict[str, Any], branches: bool) -> None:
    if report["status"] != "ok":
        print(f"Status: diverged: {report['cause']}.")
    else:
        _print_solution(report, branches)
    for warning in report["warnings"]:
        print(f"Warning: {printable(warning)}")


def _print_solution(report: dict[str, Any], branches: bool) -> None:
    print_columns(report["nodes"], name="", vm_pu=".5f", va_deg=".3f")
    if branches:
        print_columns(report["flows"], element="", terminal="", node="", i_a=".2f", p_kw=".2f", q_kvar=".2f")
    print_columns(report["der"], element="", mode="", state="", vm_pu=".4f", p_kw=".2f", q_kvar=".2f")
    print(f"Status: ok, in {report['iterations']} iterations")
    print(f"Losses: {report['losses']['p_kw']:.1f} kW, {report['losses']['q_kvar']:.1f} kvar")
    dead = [name for name, vm_pu in zip(report["nodes"]["name"], report["nodes"]["vm_pu"], strict=True) if not vm_pu]
    taps = [f"{name} {steps:+g}" for name, steps in report["taps"].items()]
    for label, names in (
        ("Taps", taps),
        ("At a reactive limit", report["at_q_limit"]),
        ("Open", report["open"]),
        ("De-energised", dead),
    ):
        if names:
            print(f"{label}: {some(names, 20)}")
