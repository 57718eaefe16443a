"""Prometheus metrics, read from the running sites at each scrape."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import get_args

import numpy as np
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from rtse.estimation.result import Status, estimated_flows
from rtse.network.earthing import service_names, service_voltages
from rtse.network.ratings import branch_ends
from rtse.pipeline.alarm_types import ALARM_TYPES, Priority
from rtse.pipeline.commands import with_handling
from rtse.pipeline.steady_state import Outcome
from rtse.quality.harmonics.estimate import HarmonicStatus
from rtse.quality.sags.result import SagStatus
from rtse.service.mqtt.client import Cause
from rtse.service.runner import SiteRunner
from rtse.site import Site
from rtse.telemetry.frames import FRAME_SOURCES

_MOST_LOADED = 10
_FRAME_OUTCOMES = ("accepted", "late", "future", "malformed", "empty", "overflow", "over_rate")
_READING_PROBLEMS = (
    "late",
    "duplicate",
    "out_of_order",
    "bad_quality",
    "unknown_id",
    "invalid",
    "before_switching",
    "during_event",
)

# Name, then help and labels. A name that ends in _total is a counter.
FAMILIES = {
    "rtse_site_up": ("1 while the site is running",),
    "rtse_site_files_ok": ("0 if the site's files were refused when they were last read",),
    "rtse_site_restarts_total": ("Restarts of the site after a fault in rtse",),
    "rtse_reloads_total": ("Reloads on SIGHUP", "outcome"),
    "rtse_recorded_bytes_total": ("Compressed bytes recorded",),
    "rtse_unrecorded_frames_total": ("Frames that could not be recorded",),
    "rtse_storage_failures_total": ("Failures to write to disk", "store"),
    "rtse_mqtt_failures_total": ("Connections that failed or were lost, and topics that were refused", "cause"),
    "rtse_alarm_since_timestamp_seconds": ("When each active alarm was raised", "type", "subject"),
    "rtse_estimate_age_seconds": ("Time since the last estimate, or since the start",),
    "rtse_node_voltage_pu": ("Service voltage, at no more than max_node_series nodes", "node"),
    "rtse_node_voltage_sigma_pu": ("Its standard deviation", "node"),
    "rtse_frames_total": ("Frames received, by what became of them", "source", "outcome"),
    "rtse_readings_total": ("Readings received",),
    "rtse_reading_problems_total": ("Readings with something amiss", "problem"),
    "rtse_windows_total": ("Windows estimated", "status"),
    "rtse_windows_skipped_total": ("Windows never estimated, through overload or a jump in time",),
    "rtse_rejected_readings_total": ("Readings left out of an estimate as bad data",),
    "rtse_alarms_raised_total": ("Alarms raised", "type"),
    "rtse_events_total": ("Sags, swells and interruptions", "kind", "status"),
    "rtse_event_problems_total": ("Frames too late for their event, and events lost", "problem"),
    "rtse_mqtt_connections_total": ("Connections made to the broker",),
    "rtse_mqtt_dropped_messages_total": ("Outgoing messages dropped from a full queue", "queue"),
    "rtse_mqtt_oversize_messages_total": ("Messages too large for the broker, which were shortened and sent in parts",),
    "rtse_mqtt_connected": ("1 while connected to the broker",),
    "rtse_alarms_active": ("Alarms now raised, and not shelved", "type"),
    "rtse_alarms_unacknowledged": ("Those of them that nobody has acknowledged", "priority"),
    "rtse_commands_in_force": (
        "Points that are excluded, entered or overridden, and alarms that are shelved",
        "action",
    ),
    "rtse_commands_total": ("Commands, by what became of them", "outcome"),
    "rtse_loading_max_ratio": ("Highest share of a branch's rating",),
    "rtse_branch_loading_ratio": ("That of each of the ten most loaded branches", "element"),
    "rtse_lost_load_watts": ("Load in the sections that have lost their supply",),
    "rtse_estimate_timestamp_seconds": ("End of the last window estimated",),
    "rtse_estimate_status": ("1 for the last estimate's status", "status"),
    "rtse_estimate_iterations": ("Iterations of the last estimate",),
    "rtse_chi2": ("Sum of squared weighted residuals",),
    "rtse_chi2_threshold": ("Value above which the chi-square test fails",),
    "rtse_chi2_degrees_of_freedom": ("Redundancy of the last estimate",),
    "rtse_normalized_residual_max": ("Largest normalised residual among the readings used",),
    "rtse_bad_readings": ("Readings named as bad data in the last estimate",),
    "rtse_untestable_readings": ("Critical readings in the last estimate",),
    "rtse_pseudo_measurements": ("Loads and DER with pseudo-measurements in the last estimate",),
    "rtse_inferred_settings": ("Statuses and taps that came from the analogue readings", "kind"),
    "rtse_model_errors": ("Errors of the model that the last estimate allows for",),
    "rtse_silent_branches": ("Energised branches whose meters are all silent",),
    "rtse_missing_readings": ("Points with no reading in the last window",),
    "rtse_nodes": ("Nodes by condition", "condition"),
    "rtse_islands": ("Energised islands",),
    "rtse_voltage_min_pu": ("Lowest service voltage",),
    "rtse_voltage_max_pu": ("Highest service voltage",),
    "rtse_losses_watts": ("Active losses in the branches",),
    "rtse_stale_devices": ("Devices that have gone silent",),
    "rtse_settling": ("1 while statuses and analogue readings are out of step",),
    "rtse_stand_ins": ("Injections taken from an earlier estimate, or from an interval's average",),
    "rtse_frequency_offset_hertz": ("Frequency less nominal, from the turning of the phasors",),
    "rtse_clock_offset_seconds": ("The field's time less this host's",),
    "rtse_event_timestamp_seconds": ("Start of the last event",),
    "rtse_event_duration_seconds": ("Duration of the last event",),
    "rtse_event_voltage_min_pu": ("Lowest voltage at a meter in the last event",),
    "rtse_event_voltage_max_pu": ("Highest voltage at a meter in the last event",),
    "rtse_event_loads_outside_itic": ("Loads outside the ITIC curve in the last event",),
    "rtse_harmonic_estimates_total": ("Harmonic estimates", "status"),
    "rtse_harmonics_timestamp_seconds": ("End of the window of the last harmonic estimate",),
    "rtse_voltage_thd_max_ratio": ("Highest total harmonic distortion of a service voltage",),
    "rtse_voltage_distortion_max_ratio": ("Highest share of one order in a service voltage", "order"),
    "rtse_ieee519_nodes": ("Service voltages beyond a limit of IEEE 519",),
    "rtse_harmonic_source_amperes": ("Harmonic current of each source found, by its likeliest element", "element"),
}
_Sample = tuple[str, tuple[str, ...], float]


@dataclass(eq=False)
class SiteSlot:
    """A site file's place in the daemon, whether or not its site is running."""

    name: str
    runner: SiteRunner | None = None
    address: tuple[str, int] | None = None
    problem: str | None = None  # with its files
    crashes: int = 0
    reloads: Counter[str] = field(default_factory=Counter)


class SiteCollector(Collector):
    def __init__(self, slots: Callable[[], Sequence[SiteSlot]]) -> None:
        self._slots = slots

    def collect(self) -> Iterator[Metric]:
        families = {
            name: (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
                name, text, labels=["site", *labels]
            )
            for name, (text, *labels) in FAMILIES.items()
        }
        solve = HistogramMetricFamily("rtse_solve_seconds", "Time from a window to its messages", labels=["site"])
        for site, slot in {slot.name: slot for slot in sorted(self._slots(), key=lambda s: bool(s.runner))}.items():
            samples = list(_tended(slot))
            if runner := slot.runner:
                workers = runner.workers
                samples += [*_running(runner), *_alarms(runner), *_events(runner), *_harmonics(runner)]
                samples += (
                    [*_latest(workers.latest), *_loading(workers.latest), *_nodes(runner.site, workers.latest)]
                    if workers.latest
                    else []
                )
                buckets = [(floatToGoString(bound), count) for bound, count in workers.solve_counts.items()]  # type: ignore[no-untyped-call]
                solve.add_metric([site], buckets, workers.solve_total_s)
            for name, labels, value in samples:
                families[name].add_metric([site, *labels], value)
        yield from (*families.values(), solve)


def _each(name: str, labels: Iterable[str], counts: Mapping[str, int]) -> Iterator[_Sample]:
    """Every series exists from the start, or Prometheus would miss its first increase."""
    return ((name, (label,), counts.get(label, 0)) for label in labels)


def _tended(slot: SiteSlot) -> Iterator[_Sample]:
    yield "rtse_site_up", (), slot.runner is not None
    yield "rtse_site_files_ok", (), slot.problem is None
    yield "rtse_site_restarts_total", (), slot.crashes
    yield from _each("rtse_reloads_total", ("done", "failed"), slot.reloads)


def _nodes(site: Site, outcome: Outcome) -> Iterator[_Sample]:
    """Beyond the cap, an even sample of the model's nodes: always the same ones, so that no series comes and goes."""
    one, names, result = service_voltages(site.network).one, service_names(site.network), outcome.result
    for k in np.linspace(0, one.size - 1, min(one.size, site.settings.http.max_node_series)).astype(int).tolist():
        yield "rtse_node_voltage_pu", (names[k],), 0 if result.vm_pu[one[k]] == 0 else outcome.service_vm_pu[k]
        yield "rtse_node_voltage_sigma_pu", (names[k],), result.vm_sigma_pu[one[k]]


def _running(runner: SiteRunner) -> Iterator[_Sample]:
    aligner, workers = runner.intake.aligner, runner.workers
    for key in [(source, outcome) for source in FRAME_SOURCES for outcome in _FRAME_OUTCOMES] + [
        ("other", "malformed")
    ]:
        yield "rtse_frames_total", key, runner.intake.frames[key]
    yield "rtse_readings_total", (), aligner.readings["received"]
    outdated = Counter(before_switching=workers.outdated_readings)
    yield from _each("rtse_reading_problems_total", _READING_PROBLEMS, aligner.readings + outdated)
    yield from _each("rtse_windows_total", (*get_args(Status), "error"), workers.windows)
    yield "rtse_windows_skipped_total", (), workers.skipped_windows + aligner.skipped_windows
    yield "rtse_rejected_readings_total", (), workers.rejected_readings
    yield from _each("rtse_alarms_raised_total", ALARM_TYPES, workers.alarms_raised)
    yield "rtse_mqtt_connections_total", (), runner.connection.connections
    yield from _each("rtse_mqtt_dropped_messages_total", ("state", "event"), runner.connection.dropped)
    yield "rtse_mqtt_oversize_messages_total", (), runner.connection.oversize
    yield "rtse_mqtt_connected", (), runner.connection.connected
    yield from _each("rtse_mqtt_failures_total", get_args(Cause), runner.connection.failures)
    yield "rtse_estimate_age_seconds", (), time.monotonic() - workers.latest_at
    yield "rtse_recorded_bytes_total", (), runner.recorder.written_bytes
    yield "rtse_unrecorded_frames_total", (), runner.recorder.dropped
    failures = {"recording": runner.recorder.failures, "state": runner.checkpoints.failures}
    failures["commands"] = runner.commands.log.failures
    failures["events"] = workers.pipeline.event_stage.store_failures
    yield from _each("rtse_storage_failures_total", failures, failures)


def _alarms(runner: SiteRunner) -> Iterator[_Sample]:
    commands, outcomes = runner.intake.commands.in_force, runner.commands.outcomes
    alarms = [alarm for alarm in with_handling(runner.workers.alarms, commands) if not alarm["shelved_until"]]
    yield from _each("rtse_alarms_active", ALARM_TYPES, Counter(alarm["type"] for alarm in alarms))
    waiting = Counter(alarm["priority"] for alarm in alarms if not alarm["acknowledged_by"])
    yield from _each("rtse_alarms_unacknowledged", get_args(Priority), waiting)
    for alarm in alarms:
        yield "rtse_alarm_since_timestamp_seconds", (alarm["type"], alarm["subject"]), alarm["since"]
    lasting = Counter[str](command.action for command in commands)
    yield from _each("rtse_commands_in_force", ("exclude", "enter", "override", "shelve"), lasting)
    yield from _each("rtse_commands_total", outcomes, outcomes)


def _loading(outcome: Outcome) -> Iterator[_Sample]:
    network, flows = outcome.site.network, estimated_flows(outcome.result).branches()
    loading = np.full(len(network.elements), np.nan)
    np.fmax.at(loading, branch_ends(network).element, flows["loading"])
    yield "rtse_loading_max_ratio", (), np.fmax.reduce(loading, initial=np.nan)
    for k in np.argsort(-loading)[:_MOST_LOADED].tolist():
        if not np.isnan(loading[k]):
            yield "rtse_branch_loading_ratio", (network.element_names[k],), loading[k]
    yield "rtse_lost_load_watts", (), 1000 * outcome.lost_load_kw


def _events(runner: SiteRunner) -> Iterator[_Sample]:
    event_stage = runner.workers.pipeline.event_stage
    for key in product(("sag", "swell", "interruption"), get_args(SagStatus)):
        yield "rtse_events_total", key, event_stage.counts[key]
    problems = {"late": runner.intake.trigger.late, "lost": runner.workers.lost_events}
    yield from _each("rtse_event_problems_total", problems, problems)
    if event := event_stage.latest:
        yield "rtse_event_timestamp_seconds", (), event["t"]
        yield "rtse_event_duration_seconds", (), event["duration_s"] or np.nan
        yield "rtse_event_voltage_min_pu", (), min(min(view["lowest_pu"].values()) for view in event["meters"])
        yield "rtse_event_voltage_max_pu", (), max(max(view["highest_pu"].values()) for view in event["meters"])
        outside = len({*event["itic"]["below"], *event["itic"]["above"]}) if event["itic"] else np.nan
        yield "rtse_event_loads_outside_itic", (), outside


def _harmonics(runner: SiteRunner) -> Iterator[_Sample]:
    """An estimate that has grown old leaves only its time."""
    watch, settings, outcome = (
        runner.workers.pipeline.steady_state.harmonics,
        runner.site.settings,
        runner.workers.latest,
    )
    yield from _each("rtse_harmonic_estimates_total", get_args(HarmonicStatus), watch.counts)
    if watch.latest is None or outcome is None:
        return
    t, found = watch.latest
    yield "rtse_harmonics_timestamp_seconds", (), t
    if found.voltage is None or outcome.window.t - t > settings.harmonics.every_s + settings.window.hold_s:
        return
    yield "rtse_voltage_thd_max_ratio", (), np.fmax.reduce(found.thd_percent) / 100
    for order, percent in zip(found.orders[1:], found.distortion_percent[1:], strict=True):
        yield "rtse_voltage_distortion_max_ratio", (str(order),), np.fmax.reduce(percent) / 100
    yield "rtse_ieee519_nodes", (), len({excess["at"] for excess in found.excesses()})
    for name, current_a in {source.candidates[0][0]: source.current_a for source in found.sources}.items():
        yield "rtse_harmonic_source_amperes", (name,), current_a


def _latest(outcome: Outcome) -> Iterator[_Sample]:
    window, result = outcome.window, outcome.result
    yield from _each("rtse_estimate_status", get_args(Status), {result.status: 1})
    nodes = {"unobservable": int(np.isnan(result.voltage).sum()), "deenergized": len(result.topology.deenergized)}
    nodes["pseudo"] = int((result.pseudo & ~np.isnan(result.voltage)).sum())
    nodes["estimated"] = result.voltage.size - sum(nodes.values())
    yield from _each("rtse_nodes", nodes, nodes)
    yield from _each("rtse_inferred_settings", ("status", "tap"), Counter(found.kind for found in result.inferred))
    for name, value in {
        "rtse_estimate_timestamp_seconds": window.t,
        "rtse_estimate_iterations": result.iterations,
        "rtse_chi2": result.chi2.value,
        "rtse_chi2_threshold": result.chi2.threshold,
        "rtse_chi2_degrees_of_freedom": result.chi2.dof,
        "rtse_normalized_residual_max": np.fmax.reduce(result.normalized_residuals, initial=np.nan),
        "rtse_bad_readings": len(result.bad_data),
        "rtse_untestable_readings": len(result.untestable),
        "rtse_pseudo_measurements": len(result.pseudo_measurements),
        "rtse_model_errors": len(result.model_errors),
        "rtse_silent_branches": len(result.silent_branches),
        "rtse_missing_readings": np.isnan(window.values)[[point.order == 1 for point in outcome.site.points]].sum(),
        "rtse_islands": len(result.topology.islands),
        "rtse_voltage_min_pu": np.fmin.reduce(outcome.service_vm_pu, initial=np.nan),
        "rtse_voltage_max_pu": np.fmax.reduce(outcome.service_vm_pu, initial=np.nan),
        "rtse_losses_watts": 1000 * outcome.losses_kw,
        "rtse_stale_devices": len(window.roll_call.stale),
        "rtse_settling": result.settling,
        "rtse_stand_ins": len(result.stand_ins),
        "rtse_frequency_offset_hertz": window.frequency_offset_hz,
        "rtse_clock_offset_seconds": window.clock_offset_s,
    }.items():
        yield name, (), float(value)
