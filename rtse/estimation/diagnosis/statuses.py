"""Which statuses to doubt, in what order, and what it takes to believe that one is wrong."""

import numpy as np

from rtse.arrays import Bools, Ints
from rtse.estimation.diagnosis.hypotheses import Solution
from rtse.estimation.diagnosis.review import Review
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.measurements.readings import CONTRADICTS_TOPOLOGY, DEENERGISED, MISSING, Readings
from rtse.estimation.measurements.switching import Control, untelemetered
from rtse.estimation.problem import Scan
from rtse.network.model import GROUND, Role

_EXPLAINS = 0.3  # of the largest squared normalised residual: an opening is far from linear, so its score is rough
_LIVE_PU = 0.5  # induction and back-feed leave less than this on a dead section


def silent_branches(meters: Meters, readings: Readings) -> Ints:
    """The branches with flow meters, none of which has a reading."""
    silent = meters.on_branch.copy()
    silent[meters.branch[(meters.branch >= 0) & (readings.verdict != MISSING)]] = False
    return np.flatnonzero(silent)


def ranked_statuses(review: Review) -> list[Control]:
    """First the open switches beside a section that reads live, and then the others by their Lagrange multipliers."""
    solution, problem = review.solution, review.problem
    meters, readings, topology = problem.meters, solution.problem.readings, problem.model.topology
    network, wires = meters.network, meters.network.conductors
    scores = review.element_scores()
    score, at_node = scores[: len(network.elements)], np.append(scores[len(network.elements) :], 0)
    np.maximum.at(score, wires.element, at_node[wires.node] * (wires.role != Role.BRANCH) * ~topology.closed)
    score[score < max(problem.threshold**2, _EXPLAINS * review.multipliers[problem.model.metered].max(initial=0))] = 0

    def any_conductor(marked: Bools) -> Bools:
        return np.logical_or.reduceat(marked & (wires.node != GROUND), wires.first[:-1])

    if (contradicted := meters.node[solution.contradictions]).size:
        section = topology.dead_sections()
        beside = np.isin(section[wires.node], section[contradicted]) & ~topology.live[wires.node]
        beside |= np.isin(wires.element, meters.branch[solution.contradictions])
        beside |= np.isin(wires.node, contradicted) & (wires.role != Role.BRANCH)
        feeds = any_conductor(topology.live[wires.node] | (wires.role == Role.SOURCE))
        score += (score.max() + 1) * (any_conductor(beside) & any_conductor(~topology.closed)) * (1 + feeds)

    # A branch with no switch may be open too, if its meters are silent or read nothing.
    reads = np.abs(readings.target[meters.scales.row[:-1]]) >= 5 * readings.sigma_pu
    idle = np.setdiff1d(np.flatnonzero(meters.on_branch & (score > 0)), meters.branch[reads])
    operable = [control for control in problem.parameters.statuses if score[control.element] > 0]
    broken = [untelemetered(network, k, "status") for k in np.setdiff1d(idle, [c.element for c in operable]).tolist()]
    following = problem.parameters.element[problem.moving]  # the capacitors among these are estimated
    pinned = {control.element for control in solution.hypothesis.pinned if control.winding is None}
    controls = [
        control
        for control in (*operable, *broken)
        if control.element not in pinned
        if control not in solution.hypothesis.statuses and (control.element not in following or control.element in idle)
    ]
    return sorted(controls, key=lambda control: -score[control.element] / (1 + (control in broken)))


def reads_live(meters: Meters, scan: Scan, nodes: Bools) -> bool:
    """Whether most of the voltmeters on these nodes say that they are live."""
    return bool(live_without_supply(meters, np.where(nodes, 0, -1), scan, fewest=1))


def is_convincing(solution: Solution, as_reported: Solution) -> bool:
    """A correction must leave the readings agreeing, not merely throw away those that did not."""
    problem, before = solution.problem, as_reported.problem
    meters, blamed = problem.model.meters, len(solution.cleaned.rejected) + solution.contradictions.size
    if solution.cleaned.worst > solution.processor.threshold or blamed > 2 + meters.node.size // 50:
        return False
    if (problem.model.topology.live >= before.model.topology.live).all():
        # Mere convergence is no evidence, where nothing was reported that could be wrong.
        read = any(not np.isnan(control.reading(solution.scan.settings)) for control in solution.hypothesis.statuses)
        return bool(as_reported.fit or as_reported.contradictions.size or read)
    # A section is called dead on the word of its voltmeters; or, if it has none, of flows that nothing else explains.
    voltmeters = problem.model.dead & ~before.model.dead & meters.is_voltage
    in_favour, against = (
        np.count_nonzero(voltmeters & (problem.readings.verdict == v)) for v in (DEENERGISED, CONTRADICTS_TOPOLOGY)
    )
    return bool(in_favour > against if in_favour or against else as_reported.fit and not blamed)


def is_shown_dead(solution: Solution) -> bool:
    """Whether every section that a correction has opened has a voltmeter that reads dead."""
    model, wires = solution.model, solution.model.meters.network.conductors
    opened = [wires.node[wires.of(c.element)] for c, closed in solution.hypothesis.statuses.items() if not closed]
    nodes = np.concatenate([np.zeros(0, np.int64), *opened])
    if not (nodes := nodes[(nodes != GROUND) & ~model.topology.live[nodes]]).size:
        return True
    section = model.topology.dead_sections()
    shown = model.meters.node[model.meters.is_voltage & (solution.problem.readings.verdict == DEENERGISED)]
    return bool(np.isin(section[nodes], section[shown]).all())


def live_without_supply(meters: Meters, section: Ints, scan: Scan, fewest: int = 2) -> tuple[int, ...]:
    """The nodes of one bus in each dead section, of those numbered so, that most of its voltmeters read as live.

    It takes the `fewest` of them to agree: a lone one is as likely to be wrong as the model is.
    """
    network, volts_pu = meters.network, np.abs(scan.values[meters.scales.point]) * meters.scales.to_pu
    read = meters.is_voltage & (section[meters.node] >= 0) & (volts_pu < meters.scales.limit_pu)
    read &= ~network.node_is_neutral[meters.node]
    live = read & (volts_pu > _LIVE_PU)
    votes = np.bincount(section[meters.node[read]], np.where(live[read], 1, -1))
    supplied: list[int] = []
    for own in np.flatnonzero((votes > 0) & (np.bincount(section[meters.node[live]], minlength=votes.size) >= fewest)):
        phases = np.flatnonzero((section == own) & ~network.node_is_neutral)
        bus = network.node_bus[phases]
        metered = np.isin(bus, network.node_bus[meters.node[live]])
        best = bus[np.lexsort((~metered, -np.bincount(bus)[bus], -network.bus_base_kv[bus]))[0]]
        supplied += phases[bus == best].tolist()
    return tuple(supplied)
