"""What the data cannot tell apart, or cannot see at all, and which meter would settle it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtse.calibration.findings import Findings
from rtse.calibration.joint import Solution
from rtse.calibration.trial import Trial
from rtse.calibration.unknowns import SWAP
from rtse.corrections import phase_name
from rtse.estimation.priors.kinds import PRIORS, SHARED, Kind
from rtse.network.corrections import Correction
from rtse.network.model import GROUND, Role

_MOST_COMPARED = 300  # corrections whose rivals are sought, the plainest first: each costs a few solves
_MOST_NAMED = 3
_ENTANGLED = 0.7  # the correlation of two estimates
_VOLTMETER_PU, _WATTMETER = 0.002, 0.01  # the sigmas of the meters that could be added; the second is a share
_USUAL_ERROR = {"tap": 0.025, "shunt": 1.0, "gain": 0.05, SWAP: 1.0}
_MARGIN = 1.645  # sigmas beyond the threshold: an error of that size is found 19 times in 20
_REMEDIES = {
    "r": "Voltmeters at both ends of a branch, and a meter of its flow, would show its impedance",
    "tap": "A voltmeter on each side of the transformer would show it",
    "shunt": "A meter of reactive power on each phase upstream would show it",
    "gain": "No other meter checks these. A second meter of the same quantity would",
    "phase": "A voltmeter behind it would show it, given a few days in which the phases' voltages differ",
}
_REMEDIES["x"] = _REMEDIES["r"]


class Unseen(NamedTuple):
    """The parameters of one kind that could be wrong without the data showing it."""

    kind: str
    subjects: list[str]
    remedy: str


def _settling_meter(trial: Trial, found: Solution, row: int, change: float) -> str:
    """The meter whose reading would differ most, in its sigmas, were this row's estimate changed so."""
    network, wires, group = trial.network, trial.network.conductors, found.problem.groups[0]
    step = found.problem.first_state(found.response(row) * change)
    volts = np.abs((step[: group.voltage.size] * np.exp(-1j * np.angle(group.voltage))).real) / _VOLTMETER_PU
    is_branch = (wires.role == Role.BRANCH) & (wires.node != GROUND)
    moved_pu = np.abs(group.current @ step) * is_branch
    flows = moved_pu / (_WATTMETER * np.maximum(np.abs(group.flowing_pu), network.small_pu))
    if volts.max() >= flows.max():
        node = int(volts.argmax())
        phase = "" if network.balanced else f", phase {phase_name(network.node_number[node])}"
        return f"a voltmeter at bus.{network.bus_names[network.node_bus[node]]}{phase}"
    conductor = int(flows.argmax())
    return f"a power meter at {network.element_names[wires.element[conductor]]}:{wires.terminal[conductor] + 1}"


def _rivals(trial: Trial, found: Solution, findings: Findings) -> Iterator[tuple[int, list[int], str]]:
    """For each unknown that has some: its rivals, and the meter that would tell it from the first."""
    problem, written = found.problem, {k for k, _ in findings.corrections}
    for row, rivals, _ in found.compare(_MOST_COMPARED):
        rivals = [rival for rival in rivals if problem.parameter_of_row[rival.row] >= 0]
        if rivals and (k := problem.parameter_of_row[row]) in written:
            meter = _settling_meter(trial, found, rivals[0].row, rivals[0].error)
            yield k, [problem.parameter_of_row[rival.row] for rival in rivals], meter
    members = [k for k in written if problem.priors.start + k not in found.outliers]
    for k in sorted(members, key=lambda k: (-abs(findings.value[k]) / findings.sigma[k], k))[:_MOST_COMPARED]:
        sigma = np.maximum(findings.sigma, 1e-30)
        correlation = np.abs(found.covariances(problem.probes.start + k)[problem.probes]) / (sigma * sigma[k])
        others = [j for j in np.flatnonzero(correlation > _ENTANGLED).tolist() if j != k]
        if others := [j for j in others if trial.unknowns.all[j].prior not in SHARED]:
            others.sort(key=lambda j: -correlation[j])
            yield k, others, _settling_meter(trial, found, problem.probes.start + others[0], sigma[others[0]])


def with_alternatives(trial: Trial, found: Solution, findings: Findings) -> list[Correction]:
    rivals = {k: (others, meter) for k, others, meter in _rivals(trial, found, findings)}
    corrections = []
    for k, correction in findings.corrections:
        others, meter = rivals.get(k, ([], ""))
        names = tuple(str(trial.unknowns.all[j]) for j in others[:_MOST_NAMED])
        corrections.append(replace(correction, alternatives=names, settled_by=meter))
    return corrections


def unseen(trial: Trial, found: Solution, findings: Findings, phases: list[str]) -> list[Unseen]:
    """`phases` are the elements whose phase no voltmeter could tell."""
    written, left_out_sigma = {k for k, _ in findings.corrections}, np.sqrt(found.left_out()[1][found.problem.priors])
    sigma = np.sqrt(left_out_sigma**2 + found.nominal[found.problem.priors])
    least_found = sigma * (np.sqrt(found.problem.least[found.problem.priors]) + _MARGIN)
    moves = [(own.subject, least) for own, least in zip(trial.unknowns.all, least_found, strict=True) if own.move]
    shown_by_flows = {name for name, _ in moves} - {name for name, least in moves if least > _USUAL_ERROR[SWAP]}
    phases = [name for name in phases if name not in shown_by_flows]
    subjects = defaultdict[str, list[str]](list, {"phase": phases} if phases else {})
    for k, unknown in enumerate(trial.unknowns.all):
        if k in written or unknown.prior in SHARED or unknown.kind == SWAP:
            continue
        if unknown.kind in _USUAL_ERROR:
            is_unseen = least_found[k] > _USUAL_ERROR[unknown.kind]
        else:  # the doubt that matters is the default's, since a class that is found exact has a narrow prior
            is_unseen = unknown.prior in (Kind.LINE, Kind.TRANSFORMER) and left_out_sigma[k] > PRIORS[Kind.LINE].sigma
        if is_unseen:
            subjects[unknown.kind].append(unknown.subject)
    return [Unseen(kind, list(dict.fromkeys(own)), _REMEDIES[kind]) for kind, own in subjects.items()]
