"""rtse sag"""

import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import rtse
from rtse.cli.output import NO_RESULT, AsJson, CorrectionsFile, number, print_json, print_table, some
from rtse.errors import bad_input

if TYPE_CHECKING:
    from rtse.telemetry.codecs.comtrade import Record

_FILES = "NETWORK EVENT.csv; or NETWORK POINTS.csv RECORD...; or RECORD... alone. A record is a .cfg or .cff file"


class Method(StrEnum):
    BAYES = "bayes"
    L1 = "l1"


def sag(
    files: Annotated[list[Path], typer.Argument(help=f"{_FILES}.")],
    method: Annotated[Method, typer.Option(help="Weigh every fault, or Blanco's l1 minimisation.")] = Method.BAYES,
    fault_ohm: Annotated[float | None, typer.Option(help="The resistance in the l1 method's matrices.")] = None,
    duration_s: Annotated[float | None, typer.Option(help="Of a snapshot's event, for its category and ITIC.")] = None,
    nominal_kv: Annotated[float | None, typer.Option(help="Between phases, for records with no network.")] = None,
    along_lines: Annotated[bool, typer.Option("--along-lines", help="Add the voltages along each line.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the voltages into this .png, .svg or .pdf file.")] = None,
    as_json: AsJson = False,
    corrections: CorrectionsFile = None,
) -> None:
    """Estimate every node's voltage during one sag or swell, and locate the fault."""
    from rtse.corrections import load_corrected_with_snapshot
    from rtse.telemetry.codecs.comtrade import SUFFIXES, read_record

    others = [file for file in files if file.suffix.lower() not in (*SUFFIXES, ".dat")]
    if len(others) not in (0, 2) or all(file.suffix.lower() == ".dat" for file in files):
        raise bad_input("these files are not what rtse sag takes", f"Give {_FILES}")
    if corrections and not others:
        raise bad_input("--corrections needs a network and its points", f"Give {_FILES}")
    if nominal_kv is not None and not 0 < nominal_kv < math.inf:
        raise bad_input(f"the nominal voltage is {nominal_kv:g}", "Give a positive number of kV")
    records = [read_record(file) for file in dict.fromkeys(files) if file.suffix.lower() in SUFFIXES]
    if not others:
        report = _detected(records, nominal_kv, plot)
    else:
        network, snapshot = load_corrected_with_snapshot(others[0], others[1], corrections)
        estimator = rtse.SagEstimator(network, snapshot.points, method=method.value, fault_ohm=fault_ohm)  # type: ignore[arg-type]
        report = _estimated(estimator, snapshot.values, records, duration_s, along_lines, plot)
    report["warnings"] += [warning for record in records for warning in record.warnings]
    (print_json if as_json else _print_report)(report)
    if report["status"] not in ("ok", "bad_data", "partial"):
        raise typer.Exit(NO_RESULT)


def _detected(records: "list[Record]", nominal_kv: float | None, plot: Path | None) -> dict[str, Any]:
    from rtse.quality.sags.detection import detect_events
    from rtse.quality.sags.events import described
    from rtse.quality.sags.waveforms import own_traces

    found = [own_traces(record, nominal_kv) for record in records]
    traces = [trace for own, _ in found for trace in own]
    silent = [record.path.name for record, (own, _) in zip(records, found, strict=True) if not own]
    if plot and traces:
        from rtse.quality.sags.plot import plot_traces

        plot_traces(traces, some([record.path.name for record in records], 3), plot)
    return {
        "schema": 1,
        "status": "ok" if traces else "unobservable",
        "reference_kv": {device: volts / 1000 for _, own in found for device, volts in own.items()},
        "events": [described(detected, records[0].frequency_hz or 50) for detected in detect_events(traces)],
        "warnings": [f"{name} holds no alternating phase voltage" for name in silent],
    }


def _estimated(
    estimator: "rtse.SagEstimator",
    values: Any,
    records: "list[Record]",
    duration_s: float | None,
    along: bool,
    plot: Path | None,
) -> dict[str, Any]:
    import numpy as np

    from rtse.arrays import jsonable
    from rtse.quality.sags.detection import detect_events
    from rtse.quality.sags.estimator import solver_of
    from rtse.quality.sags.events import EventContext, described, estimated, payload, values_of
    from rtse.quality.sags.waveforms import metered_traces

    solver = solver_of(estimator)
    meters, frequency_hz = solver.meters, estimator.network.frequency_hz
    if not records:
        result = estimator.estimate(values, duration_s=duration_s)
        report = result.to_dict()
    else:
        traces = metered_traces(records, estimator.network, meters)
        if not (found := detect_events(traces)):
            return {"schema": 1, "status": "no_event", "events": [], "warnings": []}
        deepest = max(found, key=lambda detected: np.nanmax(np.abs(np.abs(detected.values) - 1), initial=0))
        topology = solver.topology(meters.switching.read(values)[0])
        result, values = (
            estimated(solver, traces, deepest, EventContext(topology)),
            values_of(meters, traces, deepest),
        )
        report = payload(deepest, result, frequency_hz) | {"events": [described(s, frequency_hz) for s in found]}
    if along:
        report["lines"] = jsonable(result.along_lines())
    if plot and result.fault.type:
        from rtse.quality.sags.plot import plot_profile

        plot_profile(result, meters, meters.read(values), plot)
    return report


def _print_events(report: dict[str, Any]) -> None:
    for device, kv in report.get("reference_kv", {}).items():
        print(f"Reference of {device}: {kv:.4g} kV between phases")
    rows = [
        [
            f"{event['id']}  {event['category']} on {event['phases']} at {number(event['residual_pu'], '.2f')} pu",
            view["device"],
            f"{view['duration_s']:.3f}" + "+" * view["ongoing"],
            " ".join(f"{phase} {view['lowest_pu'][phase]:.3f}" for phase in view["sag_phases"]) or "-",
            " ".join(f"{phase} {view['highest_pu'][phase]:.3f}" for phase in view["swell_phases"]) or "-",
        ]
        for event in report["events"]
        for view in event["meters"]
    ]
    if rows:
        print_table(["event", "meter", "seconds", "sags to, pu", "swells to, pu"], rows)
    elif report["status"] != "unobservable":
        print("No sag or swell.")


def _print_estimate(report: dict[str, Any]) -> None:
    nodes, fault = report["nodes"], report["fault"]
    if fault["type"]:
        columns = {"vm_pu": ".4f", "va_deg": ".2f", "vm_sigma_pu": ".4f"}
        cells = [[number(value, form) for value in nodes[name]] for name, form in columns.items()]
        print_table(["node", *columns], zip(nodes["name"], *cells, strict=True))
        print()
    for name, line in report.get("lines", {}).items():
        for phase, vm_pu in line["vm_pu"].items():
            print(f"{name} {phase}: {' '.join(f'{value:.3f}' for value in vm_pu)}")
    if fault["candidates"]:
        columns = {"probability": ".1%", "position": ".2f", "distance_m": ".0f", "resistance_ohm": ".2f"}
        rows = [[c["element"], *(number(c[name], form) for name, form in columns.items())] for c in fault["candidates"]]
        print_table(["candidate", *columns], rows[:5])
        print()
    print(f"Status: {report['status']}, by {report['method']}; {report['category'] or 'no meter is out of limits'}")
    if fault["type"]:
        print(f"Cause: {' on '.join(filter(None, (fault['type'], fault['phases'])))} ({fault['probability']:.0%})")
    if fault["indistinguishable"] > 1:
        print(f"The meters cannot tell {fault['indistinguishable']} places apart.")
    for bad in report["bad_data"]:
        print(f"Left out: {bad['id']} reads {number(bad['measured'], '.4g')} against {number(bad['estimated'], '.4g')}")
    for label, names in (
        ("No reading from", report["missing"]),
        *((f"Loads {side} the ITIC curve", loads) for side, loads in (report["itic"] or {}).items()),
    ):
        if names:
            print(f"{label}: {some(names)}")


def _print_report(report: dict[str, Any]) -> None:
    if "events" in report:
        _print_events(report)
    if "nodes" in report:
        _print_estimate(report)
    for warning in report["warnings"]:
        print(f"Note: {warning}")
