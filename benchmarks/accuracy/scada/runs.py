"""A field's scans through the daemon's pipeline, held against the truth."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np

from benchmarks.accuracy.scada.fields import REPORTING, START_T
from benchmarks.accuracy.wrong_model.scores import USABLE, scored_nodes
from rtse.pipeline.intake import Intake
from rtse.pipeline.steady_state import Outcome, SteadyStateStage
from rtse.site import Site
from rtse_sim.reporting import Reporter, Tick
from rtse_sim.scenario import Scenario

_TRANSIT_S = 0.05
# From the seconds since the start, a device and its values, to what it sends; None for nothing.
Tamper = Callable[[float, str, dict[str, Any]], dict[str, Any] | None]


@dataclass
class Scored:
    """One window."""

    at_s: float  # its start
    status: str
    settling: bool
    covered: float = np.nan
    angles_covered: float = np.nan
    sigma_pu: float = np.nan
    error_pu: float = np.nan
    unknown: int = 0  # live nodes with no voltage
    shown_dead: int = 0  # live nodes published as dead
    raised: list[dict[str, Any]] = field(default_factory=list)

    @property
    def usable(self) -> bool:
        return self.status in USABLE


def reports(
    site: Site, scans: Iterable[Tick], reporting: str, tamper: Tamper | None = None, seed: int = 1
) -> Iterator[Tick]:
    own, scans = {point.id for point in site.points}, list(scans)

    def sent(tick: Tick) -> Iterator[tuple[str, Any]]:
        for topic, payload in tick.frames:
            values = {name: value for name, value in payload["values"].items() if name in own}
            if values and (values := tamper(tick.t - START_T, topic.rpartition("/")[2], values) if tamper else values):
                yield topic, payload | {"values": values}

    scenario = Scenario(seed, scans[1].t - scans[0].t, device=REPORTING[reporting])
    return Reporter(site, scenario).reports(tick._replace(frames=list(sent(tick))) for tick in scans)


def outcomes(site: Site, ticks: Iterable[Tick]) -> Iterator[tuple[Outcome, dict[str, complex]]]:
    """Each window's, with the truth at its start."""
    intake, stage, truths = Intake(site), SteadyStateStage(site), dict[float, dict[str, complex]]()
    for tick in ticks:
        windows = intake.aligner.advance(tick.t + _TRANSIT_S)
        for topic, payload in tick.frames:
            windows += intake.receive(topic, msgspec.json.encode(payload), tick.t + _TRANSIT_S)
        for window in windows:
            yield stage.process(window), truths[max(t for t in truths if t < window.t)]
        if tick.truth:
            truths = {t: truth for t, truth in truths.items() if t > tick.t - 60} | {tick.t: tick.truth}


def scored(outcome: Outcome, truth: dict[str, complex]) -> Scored:
    result, network = outcome.result, outcome.site.network
    found = Scored(outcome.window.t - START_T - outcome.site.settings.window.seconds, result.status, result.settling)
    found.raised = raised_against_telemetry(outcome)
    true = np.array([truth.get(name, 0j) for name in network.node_names])
    nodes = scored_nodes(network, true)
    found.unknown, found.shown_dead = int(np.isnan(result.vm_pu[nodes]).sum()), int((result.vm_pu[nodes] == 0).sum())
    if found.usable:
        error_pu, sigma_pu = np.abs(result.vm_pu - np.abs(true))[nodes], result.vm_sigma_pu[nodes]
        error_deg = np.abs(np.angle(result.voltage[nodes] * true[nodes].conj(), deg=True))
        found.covered = float(np.mean(error_pu <= 1.96 * sigma_pu))
        found.angles_covered = float(np.mean(error_deg <= 1.96 * result.va_sigma_deg[nodes] + 1e-7))
        found.sigma_pu, found.error_pu = float(np.median(sigma_pu)), float(np.median(error_pu))
    return found


def scores(site: Site, ticks: Iterable[Tick]) -> list[Scored]:
    return [scored(*pair) for pair in outcomes(site, ticks)]


def raised_against_telemetry(outcome: Outcome) -> list[dict[str, Any]]:
    """The field's switchings do overload branches and cut off loads, so those alarms are true."""
    raised = (change for change in outcome.alarm_changes if change["state"] == "raised")
    return [change for change in raised if change["type"] not in ("overload", "loss_of_supply")]
