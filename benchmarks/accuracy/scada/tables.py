"""The study's tables."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from benchmarks.accuracy.scada.fields import REPORTING, START_T, scans_of, site_for, switching_times_s
from benchmarks.accuracy.scada.runs import Scored, outcomes, raised_against_telemetry, reports, scores
from benchmarks.tables import Rows
from rtse.estimation.observability.survey import survey
from rtse.network.zones import bus_edges
from rtse.site import Site
from rtse_sim.reporting import Tick
from rtse_sim.truth.grid import device_of

NETWORKS, HOUR_S = ("ieee123", "case118"), 3600
_AFTER_S = 15  # the seconds after a switching
_FROM_S, _TRIAL_S = 60, 600  # when a trial's fault begins, and when the trial ends at the latest
_FREEZES = (
    ("RTU freezes, staggered", _FROM_S, "staggered"),
    ("RTU frozen from the start, staggered", 0, "staggered"),
    ("RTU freezes, exception", _FROM_S, "exception"),
)
_SILENT_FROM_S, _SILENT_S, _SILENT_SHARE = 60, 300, 0.4


def mean(windows: Sequence[Scored], name: str) -> float:
    return float(np.nanmean([getattr(window, name) for window in windows]))


class Hour(NamedTuple):
    usable: float
    alarms: int
    shown_dead: int  # windows with a live node published as dead
    covered: float
    covered_after: float
    angles_covered: float
    angles_covered_after: float
    settling: float
    sigma_over_error: float


def hour(network: str, reporting: str, duration_s: int = HOUR_S) -> Hour:
    """Nothing is wrong in the field, so every alarm is false."""
    site = site_for(network, reporting)
    windows = scores(site, reports(site, scans_of(network, duration_s), reporting))
    after = [w for w in windows if any(0 <= w.at_s - at_s < _AFTER_S for at_s in switching_times_s(duration_s))]
    return Hour(
        mean(windows, "usable"),
        sum(len(window.raised) for window in windows),
        sum(window.shown_dead > 0 for window in windows),
        *(mean(own, name) for name in ("covered", "angles_covered") for own in (windows, after)),
        mean(windows, "settling"),
        mean(windows, "sigma_pu") / mean(windows, "error_pu"),
    )


def scada() -> Rows:
    yield (
        *("Network", "Reporting", "Usable", "False alarms", "Windows with a live node shown dead"),
        *("95% intervals cover", "After a switching", "Of angles", "After a switching", "Settling", "Sigma over error"),
    )
    forms = ".2%", "d", "d", ".1%", ".1%", ".1%", ".1%", ".1%", ".1f"
    for network in NETWORKS:
        for reporting in REPORTING:
            yield network, reporting, *map(format, hour(network, reporting), forms)


def _sent(ticks: Sequence[Tick], point: str) -> list[float]:
    """When a point was reported, in seconds from the start."""
    return [tick.t - START_T for tick in ticks for _, payload in tick.frames if point in payload["values"]]


def _first_alarm_s(site: Site, ticks: Sequence[Tick], kinds: Sequence[str], subject: str) -> tuple[float, int]:
    """When it was raised, or infinity; and how many alarms of other types came before it."""
    others = 0
    for outcome, _ in outcomes(site, ticks):
        raised = [(alarm["type"], alarm["subject"]) for alarm in raised_against_telemetry(outcome)]
        if any((kind, subject) in raised for kind in kinds):
            return outcome.window.t - START_T, others
        others += len(raised)
    return np.inf, others


def bad_meter_reports(network: str, reporting: str, seed: int, scans: Sequence[Tick]) -> tuple[float, float]:
    """A flow meter that others check is 20 sigmas off. Its bad reports until the alarm, and the seconds."""
    site = site_for(network, reporting)
    flows = [point for point in site.points if point.kind == "p" and point.at.startswith(("branch.", "line."))]
    present = [point for point in site.points if not point.id.startswith("AMI")]
    unchecked = survey(site.network, present, site.settings.estimator).observability.critical
    flows = [point for point in flows if point.id not in unchecked]
    point = flows[np.random.default_rng(seed).integers(len(flows))]

    def tamper(at_s: float, _: str, values: dict[str, Any]) -> dict[str, Any]:
        is_bad = at_s >= _FROM_S and point.id in values
        return values | {point.id: values[point.id] + 20 * point.sigma} if is_bad else values

    ticks = list(reports(site, scans[: 2 * _FROM_S], reporting, tamper, seed))
    alarm_s, _ = _first_alarm_s(site, ticks, ("normalized_residual", "gross_error"), point.id)
    sent_s = [at_s for at_s in _sent(ticks, point.id) if at_s >= _FROM_S]
    return sum(at_s < alarm_s for at_s in sent_s) if alarm_s < np.inf else np.inf, alarm_s - sent_s[0]


class Frozen(NamedTuple):
    in_time: bool  # before its error reached 5 sigmas, or within 10 reports after
    reached: bool  # whether it was named, or its error reached 5 sigmas, within the trial
    named_s: float
    other_alarms: int


def frozen_rtu(network: str, from_s: int, seed: int, scans: Sequence[Tick], reporting: str = "staggered") -> Frozen:
    """Its error is that of its worst reading, against the mean of ten true scans."""
    site = site_for(network, reporting)
    devices = sorted({device_of(point) for point in site.points})
    device, held = devices[np.random.default_rng(seed).integers(len(devices))], dict[str, Any]()
    sigmas = {point.id: point.sigma for point in site.points if device_of(point) == device and point.sigma}
    true: list[list[float]] = []

    def tamper(at_s: float, sender: str, values: dict[str, Any]) -> dict[str, Any]:
        if sender == device:
            held.update(values if at_s <= from_s else {})
            true.append([(values[name] - held[name]) / sigma for name, sigma in sigmas.items()])
        return dict(held) if sender == device else values

    ticks = list(reports(site, scans, reporting, tamper, seed))
    error = np.abs(np.lib.stride_tricks.sliding_window_view(true, 10, axis=0).mean(axis=2)).max(axis=1)
    reached_s = 5 + np.argmax(error > 5) if (error > 5).any() else np.inf
    later_s = [at_s for at_s in _sent(ticks, next(iter(sigmas))) if at_s > reached_s]
    due_s = later_s[9] + 1 if len(later_s) > 9 else np.inf
    named_s, others = _first_alarm_s(
        site, [t for t in ticks if t.t - START_T < due_s + 5], ["frozen_device"], f"scada/{device}"
    )
    return Frozen(named_s <= due_s and named_s < np.inf, min(named_s, reached_s) < np.inf, named_s - from_s, others)


def scada_faults(runs: int = 20) -> Rows:
    yield "Network", "Fault", "Runs", "In time", "Seconds to the alarm: median", "Most", "Other alarms"
    for network in NETWORKS:
        scans = scans_of(network, _TRIAL_S, False, ramp=1.0)
        for reporting in REPORTING:
            counts, after_s = np.array([bad_meter_reports(network, reporting, k, scans) for k in range(runs)]).T
            times = (f"{figure(after_s):.0f}" for figure in (np.median, np.max))
            yield network, f"bad meter, {reporting}", runs, f"{np.mean(counts <= 3):.0%}", *times, ""
        for name, from_s, reporting in _FREEZES:
            found = [
                one for one in (frozen_rtu(network, from_s, k, scans, reporting) for k in range(runs)) if one.reached
            ]
            times = (f"{figure([one.named_s for one in found]):.0f}" for figure in (np.median, np.max))
            in_time, others = np.mean([one.in_time for one in found]), sum(one.other_alarms for one in found)
            yield network, name, len(found), f"{in_time:.0%}", *times, others


def _silent_buses(site: Site, in_one_area: bool, seed: int) -> Iterator[str]:
    names, rng = site.network.bus_names, np.random.default_rng(seed)
    count = round(_SILENT_SHARE * len(names))
    if not in_one_area:
        return (names[bus] for bus in rng.permutation(len(names))[:count])
    _, one, other = bus_edges(site.network)
    area = [int(rng.integers(len(names)))]
    for bus in area:  # breadth first, as the list grows
        area += [k for k in dict.fromkeys([*other[one == bus].tolist(), *one[other == bus].tolist()]) if k not in area]
    return (names[bus] for bus in area[:count])


def silence(
    network: str, in_one_area: bool, seed: int = 1, silent_s: int = _SILENT_S
) -> tuple[list[Scored], list[Scored]]:
    """Every window; and those while the RTUs were silent. Scans and windows are 2 s long."""
    site = site_for(network, "staggered")
    site = site.with_settings(window=type(site.settings.window)(seconds=2.0))
    silent, end_s = {f"R{bus}" for bus in _silent_buses(site, in_one_area, seed)}, _SILENT_FROM_S + silent_s

    def tamper(at_s: float, device: str, values: dict[str, Any]) -> dict[str, Any] | None:
        return None if device in silent and _SILENT_FROM_S <= at_s < end_s else values

    windows = scores(site, reports(site, scans_of(network, end_s + 60, False, 2.0), "staggered", tamper, seed))
    return windows, [window for window in windows if _SILENT_FROM_S <= window.at_s < end_s]


def scada_silence() -> Rows:
    yield (
        "Silent RTUs",
        "Usable",
        "Most nodes unknown",
        "95% intervals cover",
        "Of angles",
        "Median sigma, pu",
        "Alarms",
    )
    for name, in_one_area in (("at random", False), ("in one area", True)):
        for seed in (1, 2):
            every, silent = silence("case1354pegase", in_one_area, seed)
            shares = [f"{mean(silent, key):.1%}" for key in ("usable", "covered", "angles_covered")]
            unknown, alarms = (
                max(window.unknown for window in silent),
                Counter(a["type"] for w in every for a in w.raised),
            )
            listed = ", ".join(f"{kind} {count}" for kind, count in alarms.most_common())
            yield name, shares[0], unknown, *shares[1:], f"{mean(silent, 'sigma_pu'):.4f}", listed
