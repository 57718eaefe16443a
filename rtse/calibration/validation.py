"""The calibration's check of itself, on windows and meters that it did not fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtse.arrays import Floats, Ints
from rtse.calibration.windows import Residuals
from rtse.estimation.measurements.meters import Meters

HELD_OUT_SHARE = 0.2  # of the windows: the last ones
_ONE_METER_IN = 10
_WORSE = 1.05  # a figure that grows by less has not changed
BINS = np.linspace(-8, 8, 33)  # of the residuals' histogram, in sigmas


def held_out_meters(meters: Meters) -> Ints:
    """Every tenth voltmeter, and every tenth meter on a branch; a site with fewer can spare none."""
    is_real = ~meters.is_pseudo[meters.scales.row[:-1]]
    pools = np.flatnonzero(meters.is_voltage & is_real), np.flatnonzero((meters.branch >= 0) & is_real)
    rng = np.random.default_rng(0)
    return np.sort(np.concatenate([rng.permutation(pool)[: pool.size // _ONE_METER_IN] for pool in pools]))


class Figure(NamedTuple):
    name: str
    before: float
    after: float


@dataclass(frozen=True, eq=False)
class Validation:
    windows: int
    meters: int
    figures: list[Figure]
    histograms: tuple[Floats, Floats]  # before and after: the share of all residuals in each of the `BINS`

    @property
    def is_worse(self) -> bool:
        """Whether the corrections worsen most of the figures."""
        return 2 * sum(figure.after > _WORSE * figure.before for figure in self.figures) > len(self.figures)


def validation(meters: Meters, held_out: Ints, before: Sequence[Residuals], after: Sequence[Residuals]) -> Validation:
    """The sigmas that count are those stated before, so that a wider one is no improvement."""
    residual_pu = [np.vstack([own.residual_pu for own in found]) for found in (before, after)]
    sigma_pu = np.vstack([own.sigma_pu for own in before]).mean(axis=0)
    in_sigmas = [residuals / sigma_pu for residuals in residual_pu]
    is_held_out, figures = np.isin(np.arange(meters.node.size), held_out), list[Figure]()
    for name, chosen, both in (
        ("held-out voltmeters, pu", is_held_out & meters.is_voltage, residual_pu),
        ("held-out flow meters, sigmas", is_held_out & ~meters.is_voltage, in_sigmas),
        ("all other meters, sigmas", ~is_held_out, in_sigmas),
    ):
        errors = [np.abs(own[:, chosen][~np.isnan(own[:, chosen])]) for own in both]
        if all(own.size for own in errors):
            figures.append(Figure(f"RMS residual of {name}", *(float(np.sqrt(np.mean(own**2))) for own in errors)))
            figures.append(Figure(f"Mean residual of {name}", *(float(own.mean()) for own in errors)))
    counts = [np.histogram(np.clip(own[~np.isnan(own)], BINS[0], BINS[-1]), BINS)[0] for own in in_sigmas]
    return Validation(
        len(residual_pu[1]), held_out.size, figures, (counts[0] / counts[0].sum(), counts[1] / counts[1].sum())
    )
