"""Smart meters' interval averages, as pseudo-measurements of the present."""

import numpy as np

from rtse.arrays import Complexes, Floats, Ints
from rtse.estimation.measurements.kernels import ACTIVE, REACTIVE
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.priors.pseudo import CUSTOMER_MW
from rtse.estimation.tracking.load_level import LoadLevel, wander_sigma_pu
from rtse.telemetry.windows import Window

_REACTIVE_SHARE = 0.5  # of the wander in size


def with_averages_as_priors(
    meters: Meters, window: Window, level: LoadLevel, values: Complexes, factor: Floats
) -> tuple[Complexes, Floats, Ints]:
    """These values and factors by point, with each average of a power moved to the present; and those meters.

    An average of a voltage or a current is left out: the taps and switches have moved since.
    """
    scales, timing, values, factor = meters.scales, window.timing, values.copy(), factor.copy()
    averaged = np.flatnonzero((timing.interval_s[scales.point] > 0) & ~np.isnan(values[scales.point]))
    is_power = meters.kind[scales.row[averaged]] <= REACTIVE
    values[scales.point[averaged[~is_power]]], own = np.nan, averaged[is_power]
    point, end_t = scales.point[own], timing.stamp_t[scales.point[own]]
    ratio = level.ratio_to(end_t - timing.interval_s[point], end_t)
    values[point] *= ratio
    power_pu, size_pu = np.abs(values[point]) * scales.to_pu[own], np.zeros(meters.network.node_bus.size)
    np.maximum.at(size_pu, meters.node[own], power_pu)  # so that a small Q wanders with its P
    age_s = np.maximum(window.t - end_t, 0) + timing.interval_s[point] / 2
    wander_pu = wander_sigma_pu(size_pu[meters.node[own]], age_s, ratio, CUSTOMER_MW / meters.network.base_mva)
    wander_pu *= np.where(meters.kind[scales.row[own]] == ACTIVE, 1, _REACTIVE_SHARE)
    factor[point] = np.hypot(1, wander_pu / np.maximum(scales.sigma_pu[own], scales.sigma_share[own] * power_pu))
    return values, factor, own
