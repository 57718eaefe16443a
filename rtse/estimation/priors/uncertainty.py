"""What is taken as uncertain in a solve, and by how much."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools, Floats, Ints
from rtse.estimation.measurements.kernels import ACROSS
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.options import Options
from rtse.estimation.priors.kinds import METER_CLASSES, PRIORS, Kind
from rtse.estimation.priors.parameters import OperatingPoint, Parameters
from rtse.network.topology import Topology

CLASS_SIGMA = np.array([PRIORS[kind].sigma for kind in Kind])


class RowPriors(NamedTuple):
    """The priors of one measurement model. `mean` and `sigma` have an entry for each of its rows on parameters."""

    chosen: Ints  # its parameters
    is_complex: Bools
    angle_of_meter: Ints  # the place among them of its device's angle, or -1
    mean: Floats
    sigma: Floats
    controlled: Bools  # by regulator: whether it is taken to hold its voltage
    unbalance_pu: float
    sigma_scale: Floats | None  # by metered row


class Free(NamedTuple):
    """The prior of a parameter that is estimated by itself."""

    mean: float
    sigma: float


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """With nothing given, the model is exact. Mappings go by the parameter's place in `Parameters`."""

    widths: Floats = field(default_factory=lambda: np.zeros(len(Kind)))  # by class, as multiples of its prior's sigma
    free: Mapping[int, Free] = field(default_factory=dict)
    settings: Mapping[int, float] = field(default_factory=dict)  # of the taps and capacitors found to have moved
    controlled: frozenset[int] = frozenset()  # the taps that are taken to hold their voltages
    point: OperatingPoint | None = None
    cost: float = 0.0  # twice the log of the odds against it, before the readings' fit is counted

    @cached_property
    def is_exact(self) -> bool:
        return not (self.widths.any() or self.free or self.settings)

    def without(self, parameters: set[int]) -> "Uncertainty":
        return replace(
            self,
            free={k: prior for k, prior in self.free.items() if k not in parameters},
            settings={k: setting for k, setting in self.settings.items() if k not in parameters},
            controlled=self.controlled - parameters,
        )

    def topology(self, reported: Topology, parameters: Parameters, whole_steps: bool = False) -> Topology:
        """The reported topology, with the taps and capacitors where they were found."""
        if not self.settings:
            return reported
        closed, taps = reported.closed.copy(), dict(reported.taps)
        for k, setting in self.settings.items():
            if k in parameters.winding:
                taps[parameters.winding[k]] = float(round(setting)) if whole_steps else setting
            else:
                closed[reported.network.conductors.of(parameters.element[k])] = bool(setting)
        return reported.with_settings(closed, taps)

    def row_priors(
        self, parameters: Parameters, meters: Meters, options: Options, chosen: Ints | None = None
    ) -> RowPriors:
        """For the uncertain parameters; or for the `chosen` ones, of which the exact ones have a sigma of 1."""
        sigmas = self.widths * CLASS_SIGMA
        sigma, mean = sigmas[parameters.class_of][:, None] * parameters.shape, np.zeros(parameters.shape.shape)
        for k, prior in self.free.items():
            mean[k, 0], sigma[k] = prior
        chosen = np.flatnonzero(sigma[:, 0]) if chosen is None else chosen
        place, rows = np.full(len(sigma) + 1, -1), parameters.rows(chosen)
        place[chosen] = np.arange(chosen.size)
        sigma_scale = np.hypot(1, sigmas[meter_classes(meters)]) if sigmas[METER_CLASSES].any() else None
        return RowPriors(
            chosen,
            parameters.is_complex[chosen],
            place[parameters.angle_of_meter],
            mean[rows],
            np.where(sigma[rows] > 0, sigma[rows], 1),
            np.array([k in self.controlled for k in parameters.regulated], bool),
            float(np.hypot(options.source_unbalance_pu, sigmas[Kind.SUPPLY])),
            sigma_scale,
        )


def meter_classes(meters: Meters) -> Ints:
    """By row."""
    by_size = np.where(meters.is_voltage[meters.of_row], Kind.VOLTMETERS, Kind.FLOW_METERS)
    return np.select([meters.is_pseudo, meters.kind == ACROSS], [Kind.PSEUDO_POINTS, Kind.ANGLE_METERS], by_size)


EXACT_MODEL = Uncertainty()
