"""The chi-square quantile. scipy.special has it, but takes a tenth of a second to import."""

import math
from statistics import NormalDist


def chi2_exceeded(dof: int, probability: float) -> float:
    """The value that is exceeded with this probability, which is at most a half."""
    shape, bend = dof / 2, 2 / (9 * dof)
    x = shape * (1 - bend - NormalDist().inv_cdf(probability) * math.sqrt(bend)) ** 3  # Wilson and Hilferty's
    for _ in range(50):  # Newton's method, on the tail's logarithm
        ratio = _tail_over_density(shape, x)
        step = ratio * ((shape - 1) * math.log(x) - x - math.lgamma(shape) + math.log(ratio / probability))
        x += step
        if abs(step) < 1e-11 * x:
            break
    return 2 * x


def _tail_over_density(shape: float, x: float) -> float:
    """Of the gamma distribution, for a whole or half shape. Each term is that of the shape one lower."""
    total, term = 0.0, 1.0
    while shape >= 1 and term > 1e-17 * total:
        total += term
        shape -= 1
        term *= shape / x
    if shape == 0.5:
        total += term * math.sqrt(math.pi * x) * math.erfc(math.sqrt(x)) * math.exp(x) if x < 700 else term
    return total
