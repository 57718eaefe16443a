"""One window's readings as targets and weights, with gross errors screened out."""

from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints
from rtse.estimation.measurements.kernels import ALONG, CURVATURE, MAGNITUDE, size_of
from rtse.estimation.measurements.meters import Scales
from rtse.numerics.jit import at, non_allocating

USED, MISSING, IMPLAUSIBLE, CONTRADICTS_TOPOLOGY, DEENERGISED = range(5)
_NEAR_ZERO = 5.0  # sigmas


class Readings(NamedTuple):
    """`target`, `direction` and `weight` (1/sigma, or 0) have an entry a row; the next two have one a meter."""

    target: Floats
    direction: Complexes
    weight: Floats
    verdict: Ints
    sigma_pu: Floats
    tally: Ints  # of each verdict

    def objective(self, h: Floats) -> float:
        return float(np.square((self.target - h[: self.weight.size]) * self.weight).sum())

    def rows_in_use(self) -> int:
        return int(np.count_nonzero(self.weight > 0))

    def unread(self) -> int:
        return int(self.tally[MISSING] + self.tally[IMPLAUSIBLE])

    def meters_with(self, verdict: int) -> Ints:
        return np.flatnonzero(self.verdict == verdict) if self.tally[verdict] else self.verdict[:0]


@non_allocating
def weigh(
    scales: Scales,
    kind: Ints,
    dead: Bools,
    usual_pu: Floats,
    values: Complexes,
    sigma_factor: Floats,
    screen: bool,
    out: Readings,
) -> None:
    """Fill `out` from `values`, in the points' own units. `dead` marks the meters that the topology holds at zero.

    An error in angle counts by a phasor's true size, for which `usual_pu` stands in where it is not NaN.
    """
    for m in range(scales.point.size):
        row, point = scales.row[m], at(scales.point[m])
        value = values[point]
        phasor = kind[row] == ALONG
        z = (size_of(value) if phasor else value.real) * scales.to_pu[m]
        widen = sigma_factor[point]
        sigma = widen * max(scales.sigma_pu[m], scales.sigma_share[m] * abs(z))
        out.sigma_pu[m] = sigma
        negative = kind[row] == MAGNITUDE and z < -_NEAR_ZERO * sigma
        if np.isnan(z) or np.isnan(sigma):
            out.verdict[m] = MISSING
        elif not abs(z) < 1e30 or (screen and (negative or abs(z) >= scales.limit_pu[m])):
            out.verdict[m] = IMPLAUSIBLE
        elif dead[m]:
            out.verdict[m] = CONTRADICTS_TOPOLOGY if abs(z) > _NEAR_ZERO * sigma else DEENERGISED
        else:
            out.verdict[m] = USED
            out.target[row], out.weight[row] = z, 1 / sigma
            if phasor:
                out.direction[row] = out.direction[row + 1] = value * (scales.to_pu[m] / z) if z > 1e-300 else 1 + 0j
                # The angle of a phasor that is lost in its own noise means nothing.
                size = z if np.isnan(usual_pu[m]) else usual_pu[m]
                out.weight[row + 1] = 1 / (size * widen * scales.sigma_angle_rad[m] if size > 3 * sigma else sigma)
            elif scales.row[m + 1] > row + 1 and kind[row + 1] == CURVATURE and z < _NEAR_ZERO * sigma:
                # |i| has a kink at zero, around which Gauss-Newton would circle without this.
                out.weight[row + 1] = 1 / sigma
                out.target[row] = max(z, 0.0)
        out.tally[at(out.verdict[m])] += 1
