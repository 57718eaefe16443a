"""rtse harmonics"""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import rtse
from rtse.cli.output import NO_RESULT, AsJson, CorrectionsFile, NetworkFile, number, print_columns, print_json, some
from rtse.errors import bad_input

if TYPE_CHECKING:
    from rtse.quality.harmonics.study import Study

_FILES = "A study (.toml), a snapshot with harmonic readings, or both. With neither, the model's own spectra."


class Model(StrEnum):
    COUPLED = "coupled"
    DECOUPLED = "decoupled"
    CURRENT_SOURCE = "current-source"


class Method(StrEnum):
    L1 = "l1"
    WLS = "wls"


def harmonics(
    network: NetworkFile,
    files: Annotated[list[Path] | None, typer.Argument(help=_FILES)] = None,
    model: Annotated[Model | None, typer.Option(help="Of a study's Norton devices; coupled by default.")] = None,
    intervals: Annotated[bool, typer.Option("--intervals", help="Bound the results over the study's ranges.")] = False,
    compare: Annotated[bool, typer.Option("--compare", help="Set the simpler models against the coupled.")] = False,
    branches: Annotated[bool, typer.Option("--branches", help="Print the currents and powers too.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw waveforms and spectra into this file.")] = None,
    bus: Annotated[str | None, typer.Option(help="The bus to draw; by default that of the highest THD.")] = None,
    method: Annotated[Method | None, typer.Option(help="Of an estimate: wls with a study, else l1.")] = None,
    as_json: AsJson = False,
    corrections: CorrectionsFile = None,
) -> None:
    """Solve a harmonic load flow, or estimate the harmonics from a snapshot of readings."""
    from rtse.corrections import load_corrected, load_corrected_with_snapshot
    from rtse.quality.harmonics.study import read_study

    studies = [file for file in files or () if file.suffix.lower() == ".toml"]
    snapshots = [file for file in files or () if file not in studies]
    if len(studies) > 1 or len(snapshots) > 1:
        raise bad_input("these files are not what rtse harmonics takes", _FILES.rstrip("."))
    of_a_study = {
        "--model": model,
        "--intervals": intervals,
        "--compare": compare,
        "--plot": plot,
        "--branches": branches,
    }
    if stray := [name for name, given in (of_a_study if snapshots else {"--method": method}).items() if given]:
        raise bad_input(f"{stray[0]} is not for {'an estimate' if snapshots else 'a study'}", "Leave it out")
    study = read_study(studies[0]) if studies else None
    if snapshots:
        report = _estimated(
            *load_corrected_with_snapshot(network, snapshots[0], corrections), study, method and method.value
        )
    else:
        report = _studied(
            load_corrected(network, corrections), study, (model or Model.COUPLED).value, intervals, compare
        )
    if plot and report["status"] == "ok":
        from rtse.quality.harmonics.plot import plot_study

        plot_study(report, bus, plot)
    print_json(report) if as_json else _print_report(report, branches)
    if report["status"] not in ("ok", "bad_data", "partial"):
        raise typer.Exit(NO_RESULT)


def _studied(
    network: "rtse.Network", study: "Study | None", model: Any, intervals: bool, compare: bool
) -> dict[str, Any]:
    from rtse.quality.harmonics.analysis import Analysis
    from rtse.quality.harmonics.solver import NoSolutionError
    from rtse.quality.harmonics.study import Study, StudySettings

    try:
        analysis = Analysis(network, study or Study(StudySettings(own_spectra=True)), model)
        report = analysis.to_dict()
        report |= {"intervals": analysis.intervals()} if intervals else {}
        report |= {"comparison": analysis.comparison()} if compare else {}
    except NoSolutionError as error:
        return {"schema": 1, "status": "diverged", "warnings": [str(error)]}
    if study is None:
        report["warnings"].append("these are the model's own spectra; OpenDSS gives a load that names none a harsh one")
    return report


def _estimated(
    network: "rtse.Network", snapshot: "rtse.Snapshot", study: "Study | None", method: Any
) -> dict[str, Any]:
    """The fundamental is estimated from the other readings. Where they give none, it is the load flow's."""
    from rtse.estimation.result import solved_topology
    from rtse.flow.load_flow import solve_on
    from rtse.quality.harmonics.estimator import HarmonicEstimator

    estimator, notes = HarmonicEstimator(network, snapshot.points, study, method), []
    state = rtse.Estimator(network, snapshot.points).estimate(snapshot.values)
    topology, fundamental = solved_topology(state), state.voltage
    if state.status == "unobservable":
        fundamental = solve_on(rtse.LoadFlow(network, controls=False), topology).voltage
        notes.append("the readings give no fundamental, so distortion is a share of the load flow's")
    elif state.status != "ok":
        notes.append(f"the estimate of the fundamental has the status {state.status}; see rtse estimate")
    report = estimator.estimate(snapshot.values, topology, fundamental).to_dict()
    return report | {"warnings": [*report["warnings"], *notes]}


def _print_spectra(report: dict[str, Any], key: str, **first: str) -> None:
    table = dict(report[key])
    forms = first | {name: ".2f" for name in ("thd_percent", "thd_sigma_percent") if name in table}
    for k, order in enumerate(report["orders"][1:13], 1):
        table[f"h{order} %"], forms[f"h{order} %"] = [row[k] for row in table["distortion_percent"]], ".2f"
    for name, spans in report.get("intervals", {}).get(key, {}).items():
        if not name.startswith("spectrum"):
            table[f"{name} range"], forms[f"{name} range"] = (
                [" to ".join(number(x, ".2f") for x in s) for s in spans],
                "",
            )
    print_columns(table, **forms)


def _print_report(report: dict[str, Any], branches: bool) -> None:
    solved = report["status"] in ("ok", "bad_data", "partial")
    if solved:
        _print_spectra(report, "voltages", name="", **({"rms_v": ".2f"} if "currents" in report else {}))
    if solved and branches:
        powers = dict.fromkeys(("p_kw", "s_kva", "q_budeanu_kvar", "d_budeanu_kva", "power_factor"), ".3f")
        _print_spectra(report, "currents", element="", terminal="", node="", rms_a=".2f", **powers)
    print_columns(report.get("comparison", []), model="", quantity="", rmse=".4g", nrmse_percent=".3g", mae=".4g")
    print(f"Status: {report['status']}" + (f", by {report.get('method') or report['model']}" if solved else ""))
    if unbalance := report.get("unbalance_percent"):
        print(f"Highest voltage unbalance: {max(unbalance.values()):.3f}%, at bus {max(unbalance, key=unbalance.get)}")
    for source in report.get("sources", ()):
        size = "from upstream" if source["current_a"] is None else f"{source['current_a']:.3g} A"
        print(
            f"Source, {size}: {some([f'''{c['element']} ({c['probability']:.0%})''' for c in source['candidates']], 5)}"
        )
    if solved:
        found = [f"{e['at']} {e['index']} {e['percent']:.2f}% over {e['limit_percent']:g}%" for e in report["ieee519"]]
        print(f"Beyond IEEE 519: {some(found, 6) or 'nothing'}")
    for label, key in (("Left out", "bad_data"), ("No reading from", "missing")):
        if report.get(key):
            print(f"{label}: {some(report[key])}")
    for warning in report["warnings"]:
        print(f"Note: {warning}")
