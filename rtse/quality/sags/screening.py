"""Leaving out the meters that no explanation of an event can be reconciled with."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools, Floats, Ints
from rtse.estimation.diagnosis.detection import chi2_threshold
from rtse.quality.sags.explanations import Circuit, Explainer, Explanation
from rtse.quality.sags.meters import Readings
from rtse.quality.sags.profile import profile_of

_CONFIDENCE = 0.9999  # high, since a failed test leaves out one of only a few meters
_SUSPECTS = 3  # meters tried in each round; each costs a new fit
_MOST_LEFT_OUT = 3  # meters: with more, the explanation is what is wrong
_RELIEF = 3.0  # leaving a meter out must divide the misfit for each degree of freedom by this, or make it pass


class Screened(NamedTuple):
    readings: Readings  # that were used
    explanations: list[Explanation]

    @property
    def misfit(self) -> float:
        return self.explanations[0].misfit

    @property
    def dof(self) -> int:
        phasors = int(self.readings.is_phasor.sum())
        return max(self.readings.meter.size + max(phasors - 1, 0) - 2 * (self.explanations[0].kind == "fault"), 1)

    @property
    def threshold(self) -> float:
        return chi2_threshold(self.dof, _CONFIDENCE)

    @property
    def fits(self) -> bool:
        return self.misfit <= self.threshold


def explained(circuit: Circuit, readings: Readings) -> Screened:
    return Screened(readings, Explainer(circuit, readings).explanations())


def misses_pu(circuit: Circuit, found: Screened, readings: Readings) -> Floats:
    """How far each of `readings` is from what `found` makes of it."""
    seen = circuit.study.forms @ profile_of(circuit.study, found.explanations).nodes()[0]
    used = found.readings.only(found.readings.is_phasor)
    frame = np.exp(1j * np.angle(np.sum(used.value * seen[used.meter].conj())))
    with_angle = readings.is_phasor & bool(used.meter.size)
    sizes = np.abs(readings.value) - np.abs(seen[readings.meter])
    return np.abs(np.where(with_angle, readings.value - frame * seen[readings.meter], sizes))  # type: ignore[no-any-return]


def screened(circuit: Circuit, readings: Readings, bus: Ints, enough: Callable[[Ints], bool]) -> Screened:
    """A meter is all the readings at one bus, since a wrong ratio or clock spoils them together."""
    trail = [explained(circuit, readings)]
    while not (last := trail[-1]).fits and len(trail) <= _MOST_LEFT_OUT:
        at = bus[last.readings.meter]
        blame = np.bincount(at, (misses_pu(circuit, last, last.readings) / last.readings.sigma) ** 2)
        rests: list[Bools] = [at != suspect for suspect in np.argsort(-blame)[:_SUSPECTS] if blame[suspect] > 0]
        rests = [rest for rest in rests if enough(at[rest]) and 2 * rest.sum() > readings.meter.size]
        if not rests:
            break
        trials = [explained(circuit, last.readings.only(rest)) for rest in rests]
        trail.append(min(trials, key=lambda trial: trial.misfit - trial.dof))
    kept = 0
    for count, trial in enumerate(trail[1:], 1):
        relief = (trail[kept].misfit / trail[kept].dof) / max(trial.misfit / trial.dof, 1)
        if relief > _RELIEF ** (count - kept) or (count == 1 and trial.fits):
            kept = count
    return trail[kept]
