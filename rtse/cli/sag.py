"""rtse sag"""

import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import rtse
from rtse.cli.output import NO_RESULT, AsJson, CorrectionsFile, number, print_json, print_table, some
from rtse.errors import bad_input, printable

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
    phases: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B,C", help="The channels of one meter, for records with no network; may be repeated."),
    ] = None,
) -> None:
    """Estimate every node's voltage during one sag or swell, and locate the fault."""
    from rtse.corrections import load_corrected_with_snapshot
    from rtse.telemetry.codecs.comtrade import SUFFIXES, read_record, warnings_of

    others = [file for file in files if file.suffix.lower() not in (*SUFFIXES, ".dat")]
    if len(others) not in (0, 2) or all(file.suffix.lower() == ".dat" for file in files):
        raise bad_input("these files are not what rtse sag takes", f"Give {_FILES}")
    if corrections and not others:
        raise bad_input("--corrections needs a network and its points", f"Give {_FILES}")
    if phases and others:
        raise bad_input("--phases is for records with no network", "Give each channel's phase in the points table")
    if nominal_kv is not None and not 0 < nominal_kv < math.inf:
        raise bad_input(f"the nominal voltage is {nominal_kv:g}", "Give a positive number of kV")
    records = [read_record(file) for file in dict.fromkeys(files) if file.suffix.lower() in SUFFIXES]
    if not others:
        report = _detected(records, nominal_kv, phases or [], plot)
    else:
        network, snapshot = load_corrected_with_snapshot(others[0], others[1], corrections)
        estimator = rtse.SagEstimator(network, snapshot.points, method=method.value, fault_ohm=fault_ohm)  # type: ignore[arg-type]
        report = _estimated(estimator, snapshot.values, records, duration_s, along_lines, plot)
    report["warnings"] += warnings_of(records)
    for reason in dict.fromkeys((passed_over := report.get("passed_over", {})).values()):
        names = ", ".join(name for name, own in passed_over.items() if own == reason)
        report["warnings"].append(f"passed over {names}: {reason}")
    (print_json if as_json else _print_report)(report)
    if report["status"] not in ("ok", "bad_data", "partial"):
        raise typer.Exit(NO_RESULT)


def _detected(
    records: "list[Record]", nominal_kv: float | None, phases: list[str], plot: Path | None
) -> dict[str, Any]:
    from rtse.quality.sags.channels import chosen_meters
    from rtse.quality.sags.events import described, events_in_records
    from rtse.quality.sags.waveforms import own_traces

    chosen = chosen_meters(records, phases)
    found = [own_traces(record, nominal_kv, own) for record, own in zip(records, chosen, strict=True)]
    traces = [trace for own, _, _ in found for trace in own]
    silent = [record.path.name for record, (own, _, _) in zip(records, found, strict=True) if not own]
    if plot and traces:
        from rtse.quality.sags.plot import plot_traces

        plot_traces(traces, some([record.path.name for record in records], 3), plot)
    events, warnings = events_in_records(traces)
    return {
        "schema": 1,
        "status": "ok" if traces else "unobservable",
        "reference_kv": {device: volts / 1000 for _, own, _ in found for device, volts in own.items()},
        "events": [described(detected, records[0].frequency_hz or 50) for detected in events],
        "passed_over": {name: reason for _, _, own in found for name, reason in own.items()},
        "warnings": [*(f"{name} holds no alternating phase voltage" for name in silent), *warnings],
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
    from rtse.quality.sags.estimator import solver_of
    from rtse.quality.sags.events import EventContext, described, estimated, events_in_records, payload, values_of
    from rtse.quality.sags.waveforms import metered_traces

    solver = solver_of(estimator)
    meters, frequency_hz = solver.meters, estimator.network.frequency_hz
    if not records:
        result = estimator.estimate(values, duration_s=duration_s)
        report = result.to_dict()
    else:
        traces, passed_over = metered_traces(records, estimator.network, meters)
        found, warnings = events_in_records(traces)
        if not found:
            unread = sorted(set(meters.ids) - {meters.ids[trace.meter] for trace in traces})
            warnings += [f"no record has a channel for {', '.join(unread)}"] * bool(unread)
            return {"schema": 1, "status": "no_event", "events": [], "passed_over": passed_over, "warnings": warnings}
        # It is the fault that can be located, and not the interruption that cleared it.
        causes = [detected for detected in found if not detected.after_a_fault]
        deepest = max(causes, key=lambda detected: np.nanmax(np.abs(np.abs(detected.values) - 1), initial=0))
        context = EventContext(solver.topology(meters.switching.read(values)[0]))
        result, values = estimated(solver, traces, deepest, context), values_of(meters, traces, deepest)
        events = [described(detected, frequency_hz) for detected in found]
        for detected, event in zip(found, events, strict=True):
            if detected.kind == "interruption":
                own = result if detected is deepest else estimated(solver, traces, detected, context)
                event["itic"] = jsonable(own.itic)
        report = payload(deepest, result, frequency_hz) | {"events": events, "passed_over": passed_over}
        report["warnings"] += warnings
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
            f"{event['id']}  {event['category']} on {event['phases']} at {number(event['residual_pu'], '.2f')} pu"
            + (f" for {event['duration_s']:.3f}{'+' * event['ongoing']} s" if event["duration_s"] else ""),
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
        from rtse.quality.sags.waveforms import NEUTRAL

        partly = set(report["passed_over"].values()) - {NEUTRAL}
        print(
            "The channels that were read show no event, but others were passed over." if partly else "No sag or swell."
        )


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
        for event in report.get("events", ()):
            if event["id"] != report["id"] and (event.get("itic") or {}).get("below"):
                print(
                    f"Loads below the ITIC curve in the interruption of {event['id']}: {some(event['itic']['below'])}"
                )
    for warning in report["warnings"]:
        print(f"Note: {printable(warning)}")
