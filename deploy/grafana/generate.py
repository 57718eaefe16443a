"""Writes the dashboards beside this file.

python -m deploy.grafana.generate
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as shared
from grafana_foundation_sdk.models import dashboard as models
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

FOLDER = Path(__file__).parent / "dashboards"
_SOURCE = models.DataSourceRef(type_val="prometheus", uid="${datasource}")
_SITE = 'site="$site"'
_ALL_WELL, _NONE_WANTED = ((None, "red"), (1, "green")), ((None, "green"), (1, "orange"))


def of(metric: str, more: str = "") -> str:
    return f"rtse_{metric}{{{_SITE}{', ' * bool(more)}{more}}}"


def rate(metric: str, by: str = "", more: str = "") -> str:
    return f"sum by ({by}) (rate({of(metric, more)}[$__rate_interval]))"


def _query(expression: str) -> prometheus.Dataquery:
    return prometheus.Dataquery().expr(expression).ref_id("A")


def figure(title: str, expression: str, unit: str = "none", steps: tuple = ((None, "text"),), label: str = "") -> Any:
    thresholds = dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE)
    panel = stat.Panel().title(title).datasource(_SOURCE).unit(unit).span(4).height(4)
    panel.thresholds(thresholds.steps([models.Threshold(value=value, color=colour) for value, colour in steps]))
    panel.reduce_options(common.ReduceDataOptions().calcs(["last"])).no_value("no data")
    if label:
        panel.text_mode(shared.BigValueTextMode.NAME)
    if unit == "suffix: pu":
        panel.decimals(3)
    return panel.with_target(_query(expression).instant().legend_format(label))


def trend(title: str, unit: str, lines: dict[str, str], legend: bool = True) -> Any:
    panel = timeseries.Panel().title(title).datasource(_SOURCE).unit(unit).span(12).height(8)
    panel.legend(common.VizLegendOptions().show_legend(legend).placement(shared.LegendPlacement.BOTTOM))
    for letter, (label, expression) in zip("ABCDEF", lines.items(), strict=False):
        panel.with_target(_query(expression).range().legend_format(label).ref_id(letter))
    return panel


def alarms(title: str, more: str = "") -> Any:
    query = _query(f"1000 * max by (type, subject) ({of('alarm_since_timestamp_seconds', more)})")
    layout = {"excludeByName": {"Time": True}, "renameByName": {"Value": "since"}}
    panel = table.Panel().title(title).datasource(_SOURCE).span(12).height(8).no_value("none")
    panel.with_transformation(models.DataTransformerConfig(id_val="organize", options=layout))
    panel.override_by_name("since", [models.DynamicConfigValue(id_val="unit", value="dateTimeAsIso")])
    return panel.with_target(query.instant().format(PromQueryFormat.TABLE))


def grid() -> Iterator[Any]:
    yield figure("Status", f"{of('estimate_status')} == 1", label="{{status}}")
    yield figure("Age of the estimate", of("estimate_age_seconds"), "s", ((None, "green"), (10, "red")))
    yield figure(
        "Lowest voltage", of("voltage_min_pu"), "suffix: pu", ((None, "red"), (0.9, "orange"), (0.95, "green"))
    )
    yield figure(
        "Highest voltage", of("voltage_max_pu"), "suffix: pu", ((None, "green"), (1.06, "orange"), (1.1, "red"))
    )
    yield figure("Dead nodes", of("nodes", 'condition="deenergized"'), steps=_NONE_WANTED)
    yield figure("Active alarms", f"sum({of('alarms_active')})", steps=_NONE_WANTED)
    loaded = (None, "green"), (0.8, "orange"), (1, "red")
    yield figure("Highest loading", of("loading_max_ratio"), "percentunit", loaded)
    yield figure("Load without supply", of("lost_load_watts"), "watt", ((None, "green"), (1, "red")))
    yield figure("Unacknowledged alarms", f"sum({of('alarms_unacknowledged')})", steps=_NONE_WANTED)
    by_hand = of("commands_in_force", 'action!="shelve"')
    yield figure("Points set by hand", f"sum({by_hand})", steps=_NONE_WANTED)
    yield figure("Errors in the model", of("model_errors"), steps=_NONE_WANTED)
    usable = f"""{rate("windows_total", more='status=~"ok|bad_data"')} / {rate("windows_total")}"""
    yield figure("Usable windows", usable, "percentunit", ((None, "red"), (0.95, "green")))
    yield trend("Voltage range, pu", "none", {"highest": of("voltage_max_pu"), "lowest": of("voltage_min_pu")})
    yield alarms("Active alarms")
    yield trend("Live nodes' voltages, pu", "none", {"{{node}}": f"{of('node_voltage_pu')} > 0"}, legend=False)
    yield trend("The most loaded branches", "percentunit", {"{{element}}": of("branch_loading_ratio")})
    yield trend("Load without supply", "watt", {"lost": of("lost_load_watts")})
    yield trend("Commands in force", "none", {"{{action}}": of("commands_in_force")})
    yield trend("Losses", "watt", {"losses": of("losses_watts")})
    yield trend("Nodes", "none", {"{{condition}}": of("nodes"), "islands": of("islands")})
    yield trend("Frequency less nominal", "rothz", {"offset": of("frequency_offset_hertz")})


def health() -> Iterator[Any]:
    yield figure("Site running", of("site_up"), "bool_yes_no", _ALL_WELL)
    yield figure("Broker connected", of("mqtt_connected"), "bool_yes_no", _ALL_WELL)
    yield figure("Files accepted", of("site_files_ok"), "bool_yes_no", _ALL_WELL)
    yield figure("Degrees of freedom", of("chi2_degrees_of_freedom"))
    yield figure("Untestable readings", of("untestable_readings"))
    yield figure("Guessed loads", of("pseudo_measurements"), steps=_NONE_WANTED)
    yield trend("Chi-square", "none", {"value": of("chi2"), "threshold": of("chi2_threshold")})
    yield trend(
        "Windows a second",
        "none",
        {"{{status}}": rate("windows_total", "status"), "skipped": rate("windows_skipped_total")},
    )
    quantiles = {f"{q:.0%}": f"histogram_quantile({q}, {rate('solve_seconds_bucket', 'le')})" for q in (0.5, 0.99)}
    yield trend("Solve time", "s", quantiles)
    yield trend("Iterations", "none", {"iterations": of("estimate_iterations")})
    yield trend("Largest voltage sigma, pu", "none", {"sigma": f"max({of('node_voltage_sigma_pu')})"})
    memory = f"process_resident_memory_bytes and on (job, instance) {of('site_up')}"
    yield trend("Memory of the process", "bytes", {"resident": memory})
    failures = {
        "broker: {{cause}}": rate("mqtt_failures_total", "cause"),
        "disk: {{store}}": rate("storage_failures_total", "store"),
    }
    yield trend("Failures a second", "none", failures)
    yield trend("Recording", "Bps", {"compressed": rate("recorded_bytes_total")})


def telemetry() -> Iterator[Any]:
    for title, metric in (
        ("Bad readings", "bad_readings"),
        ("Missing readings", "missing_readings"),
        ("Stale devices", "stale_devices"),
        ("Silent branches", "silent_branches"),
    ):
        yield figure(title, of(metric), steps=_NONE_WANTED)
    yield figure("Corrected statuses and taps", f"sum({of('inferred_settings')})", steps=_NONE_WANTED)
    yield figure("Field's clock less ours", of("clock_offset_seconds"), "s")
    yield alarms("Suspect points and devices", 'type!~"voltage_.*|overload|loss_of_supply"')
    yield trend("Largest normalised residual in use", "none", {"residual": of("normalized_residual_max")})
    yield trend(
        "Frames accepted a second", "none", {"{{source}}": rate("frames_total", "source", 'outcome="accepted"')}
    )
    yield trend(
        "Other frames a second", "none", {"{{outcome}}": rate("frames_total", "outcome", 'outcome!="accepted"')}
    )
    problems = {"{{problem}}": rate("reading_problems_total", "problem"), "rejected": rate("rejected_readings_total")}
    yield trend("Readings with problems a second", "none", problems)
    yield trend("Active alarms by type", "none", {"{{type}}": of("alarms_active")})
    yield trend("Suspected errors in the model", "none", {"errors": of("model_errors")})


def quality() -> Iterator[Any]:
    yield figure("Events in this period", f"round(sum(increase({of('events_total')}[$__range])))")
    yield figure("Last event", f"1000 * {of('event_timestamp_seconds')}", "dateTimeFromNow")
    yield figure("Its duration", of("event_duration_seconds"), "s")
    yield figure("Its lowest voltage", of("event_voltage_min_pu"), "suffix: pu")
    yield figure("Its highest voltage", of("event_voltage_max_pu"), "suffix: pu")
    yield figure("Its loads outside ITIC", of("event_loads_outside_itic"), steps=_NONE_WANTED)
    for title, by in (("Events since the start, by kind", "kind"), ("And by the estimate's status", "status")):
        yield trend(title, "none", {f"{{{{{by}}}}}": f"sum by ({by}) ({of('events_total')})"})
    yield trend(
        "Voltages in the last event, pu",
        "none",
        {"lowest": of("event_voltage_min_pu"), "highest": of("event_voltage_max_pu")},
    )
    distortion = {"THD": of("voltage_thd_max_ratio"), "order {{order}}": of("voltage_distortion_max_ratio")}
    yield trend("Highest voltage distortion", "percentunit", distortion)
    yield trend("Harmonic sources, by their likeliest element", "amp", {"{{element}}": of("harmonic_source_amperes")})
    yield trend("Voltages beyond IEEE 519", "none", {"nodes": of("ieee519_nodes")})
    yield trend("Late frames and lost events", "none", {"{{problem}}": of("event_problems_total")})


def dashboards() -> dict[str, str]:
    """The JSON, by file name."""
    found = {}
    titles = "Grid overview", "Estimator health", "Bad data and telemetry", "Power quality"
    for title, panels in zip(titles, (grid, health, telemetry, quality), strict=True):
        board = dashboard.Dashboard(f"rtse: {title}").uid(f"rtse-{panels.__name__}").tags(["rtse"])
        board.refresh("10s").time("now-30m", "now").tooltip(models.DashboardCursorSync.CROSSHAIR)
        others = dashboard.DashboardLink("rtse").type(models.DashboardLinkType.DASHBOARDS).tags(["rtse"])
        board.link(others.include_vars(True).keep_time(True))
        board.with_variable(dashboard.DatasourceVariable("datasource").label("Prometheus").type("prometheus"))
        site = (
            dashboard.QueryVariable("site").label("Site").datasource(_SOURCE).query("label_values(rtse_site_up, site)")
        )
        board.with_variable(site.refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED))
        for number, panel in enumerate(panels(), 1):
            board.with_panel(panel.id(number))
        found[f"{panels.__name__}.json"] = json.dumps(board.build(), cls=JSONEncoder, sort_keys=True, indent=1) + "\n"
    return found


if __name__ == "__main__":
    for name, text in dashboards().items():
        (FOLDER / name).write_text(text)
