"""From explanations to a fault's type and its ranked locations."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtse.quality.sags.explanations import Circuit, Explanation
from rtse.quality.sags.fault_types import FAULT_TYPES
from rtse.quality.sags.meters import phase_name
from rtse.quality.sags.profile import probabilities, softmax
from rtse.quality.sags.short_circuit import ShortCircuit

_MOST_LISTED = 10  # lines: as many as a crew would look at
_CREDIBLE = 0.9  # the probability that a stated range holds


@dataclass(frozen=True)
class Candidate:
    """Positions are shares of the line's length, from its first terminal. NaN where they do not apply."""

    element: str
    probability: float
    position: float = math.nan
    position_range: tuple[float, ...] = ()  # the sections that hold nine tenths of this line's probability
    distance_m: float = math.nan
    resistance_ohm: float = math.nan


@dataclass(frozen=True)
class Cause:
    type: str | None = None  # LG, LL, LLG, LLL, upstream or none; None if there is no estimate
    phases: str = ""
    probability: float = math.nan  # of this type on these phases
    candidates: tuple[Candidate, ...] = ()
    indistinguishable: int = 0  # how many elements it takes to hold nine tenths of the probability


def _named(study: ShortCircuit, line: int, shape: int) -> tuple[str, str]:
    network = study.topology.network
    if network.balanced:
        return "LLL", "abc"
    nodes = study.paths.ports[line, 0, list(FAULT_TYPES[shape].ports), 0]
    return FAULT_TYPES[shape].type, "".join(sorted(phase_name(network, node) for node in nodes))


def _on_line(study: ShortCircuit, explanation: Explanation, line: int, weight: np.ndarray) -> Candidate:
    assert explanation.faults is not None
    faults, lines = explanation.faults, study.lines
    own = np.flatnonzero(faults.line == line)
    own = own[np.argsort(-weight[own])]
    total = min(float(weight[own].sum()), 1.0)
    likely = own[: np.searchsorted(np.cumsum(weight[own]), _CREDIBLE * total) + 1]
    x = np.array([faults.x[own[0]], faults.low[likely].min(), faults.high[likely].max()])
    position, *span = (1 - x if study.reversed[line] else x).tolist()
    ohm = float(faults.resistance_pu[own[0]] * lines.base_ohm[line]) if lines.has_base[line] else math.nan
    if lines.conductor[line, 0, 0] < 0:
        return Candidate(lines.name[line], total, resistance_ohm=ohm)
    return Candidate(
        lines.name[line], total, position, tuple(sorted(span)), position * float(lines.length_m[line]), ohm
    )


def cause_of(circuit: Circuit, explanations: Sequence[Explanation], disturbed_phases: str) -> Cause:
    study, response = circuit.study, circuit.response
    kinds: Counter[tuple[str, str]] = Counter()
    candidates, shares = [], []
    for explanation, share in zip(explanations, probabilities(explanations).tolist(), strict=True):
        if explanation.faults is None or explanation.fits is None:
            upstream = explanation.kind == "upstream"
            kinds[explanation.kind, disturbed_phases * upstream] += share  # type: ignore[assignment]
            if upstream and share > 1e-3:
                source = response.supply[np.argmax(np.abs(explanation.levels[response.first_upstream : -1]))]
                candidates.append(Candidate(study.topology.network.element_names[source], share))
                shares.append(share)
        elif share > 1e-3:
            faults, weight = explanation.faults, share * softmax(explanation.fits.log_evidence)
            pairs = np.bincount(faults.line * len(FAULT_TYPES) + faults.shape, weight)
            for pair in np.flatnonzero(pairs > 1e-4 * pairs.max()).tolist():
                kinds[_named(study, *divmod(pair, len(FAULT_TYPES)))] += pairs[pair]
            by_line = np.bincount(faults.line, weight)
            ranked = np.argsort(-by_line)[:_MOST_LISTED]
            candidates += [_on_line(study, explanation, line, weight) for line in ranked if by_line[line] > 0]
            shares += by_line.tolist()
    (kind, phases), probability = kinds.most_common(1)[0]
    if kind == "none":
        return Cause(kind, phases, probability)
    candidates.sort(key=lambda candidate: -candidate.probability)
    needed = int(np.searchsorted(np.cumsum(sorted(shares, reverse=True)), _CREDIBLE * sum(shares))) + 1
    return Cause(kind, phases, min(float(probability), 1.0), tuple(candidates[:_MOST_LISTED]), needed)
