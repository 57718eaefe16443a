"""What a tap position means: a winding's ratio, or a switched shunt's admittance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

USUAL_STEP_PU = 0.00625  # a regulator's


def _along(x: float, known_x: Sequence[float], known_y: Sequence[Any]) -> Any:
    """On the straight line between the nearest two points. The first and the last line go on beyond them."""
    k = min(max(int(np.searchsorted(known_x, x)), 1), len(known_x) - 1)
    return known_y[k - 1] + (known_y[k] - known_y[k - 1]) * (x - known_x[k - 1]) / (known_x[k] - known_x[k - 1])


@dataclass(frozen=True)
class TapChanger:
    """Positions are steps from neutral. Where the steps are uneven, `step_pu` is their mean."""

    position: float
    lowest: float
    highest: float
    step_pu: float
    neutral_pu: float
    steps: tuple[float, ...] = ()  # the positions for which one of the next two has an entry
    ratios: tuple[float, ...] = ()
    shunt_pu: tuple[complex, ...] = ()

    def ratio(self, position: float) -> float:
        if self.ratios:
            return float(_along(position, self.steps, self.ratios))
        return self.neutral_pu + position * self.step_pu

    def position_of(self, ratio: float) -> float:
        if self.ratios:
            rising = slice(None, None, 1 if self.step_pu > 0 else -1)
            return float(_along(ratio, self.ratios[rising], self.steps[rising]))
        return float((ratio - self.neutral_pu) / self.step_pu)

    def within_range(self, position: float) -> float:
        return min(max(position, self.lowest), self.highest)

    def admittance_pu(self, position: float) -> complex:
        return complex(_along(position, self.steps, self.shunt_pu))


def tap_changer(position: float, lowest: float, ratios: Sequence[float]) -> TapChanger | None:
    """From the ratio at each step. None unless every step moves it the same way."""
    rises = np.diff(ratios)
    if not rises.size or not np.isfinite(position + lowest) or not ((rises > 0).all() or (rises < 0).all()):
        return None
    step_pu, steps = float(rises.mean()), tuple((lowest + np.arange(len(ratios))).tolist())
    table = ((), ()) if np.ptp(rises) < 1e-6 else (steps, tuple(map(float, ratios)))
    return TapChanger(float(position), steps[0], steps[-1], step_pu, float(_along(0, steps, ratios)), *table)


def shunt_steps(position: float, lowest: int, y_pu: Sequence[complex]) -> TapChanger | None:
    """From the admittance at each step.

    It has no ratio. One is made up that rises evenly with the susceptance, so that a doubt in its position counts in
    steps just as a regulator's does. None unless every step moves the susceptance the same way.
    """
    susceptance_pu = np.imag(y_pu)
    if not (mean_step_pu := np.diff(susceptance_pu).sum() / max(len(y_pu) - 1, 1)):
        return None
    ratios = 1 + min(USUAL_STEP_PU, 0.2 / len(y_pu)) * susceptance_pu / mean_step_pu
    changer, steps = (
        tap_changer(position, lowest, ratios.tolist()),
        tuple(map(float, range(lowest, lowest + len(y_pu)))),
    )
    return changer and replace(changer, steps=steps, shunt_pu=tuple(map(complex, y_pu)))
