"""What a rejected reading's error looks like: whose else it could be, and whether it is a sign or an angle."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rtse.arrays import Floats, Ints
from rtse.estimation import kernels
from rtse.estimation.fit import Fit
from rtse.estimation.model import MeasurementModel
from rtse.estimation.readings import Readings
from rtse.numerics.factor import solve_gain

RIVAL = 6.0  # in squared normalised residual: a likelihood ratio of 20
_MATCH = 4.0  # sigmas


class Misfit(NamedTuple):
    """By weighted row, for the rows that a fit left out: how far each reading is from it, and the sigma of that."""

    error: Floats
    sigma: Floats

    @classmethod
    def of(cls, fit: Fit, readings: Readings, informative: np.ndarray) -> "Misfit":
        read = (readings.weight > 0) & informative
        variance = np.divide(1, readings.weight**2, out=np.full(read.size, np.inf), where=read)
        return cls(readings.target - fit.h, np.sqrt(variance + fit.spread.variance))

    @property
    def normalized(self) -> Floats:
        return np.abs(self.error) / self.sigma  # type: ignore[no-any-return]


def rivals_of(
    model: MeasurementModel, fit: Fit, readings: Readings, rejected: Sequence[int], threshold: float
) -> Iterator[Ints]:
    """For each rejected meter, those in use whose error would explain its misfit as well, the likeliest first."""
    h, slope = model.evaluate(fit.state, fit.readings)
    data, misfit = model.jacobian(slope), Misfit.of(fit, readings, model.informative)
    factor = model.factorize(data, fit.readings, h, model.violations(fit.state, h), None)[0]
    jacobian, metered, normalized = model.matrix(data, model.metered.stop), model.metered, misfit.normalized
    weight, before = (fit.readings.weight * model.informative)[metered], fit.spread.redundancy[metered]
    residual = misfit.error[metered] * weight
    for meter in rejected:
        rows = model.meters.rows_of(meter)
        row = rows.start + int(normalized[rows].argmax())
        gain, entries = np.zeros(jacobian.shape[1]), slice(*jacobian.indptr[row : row + 2])
        gain[jacobian.indices[entries]] = jacobian.data[entries]
        solve_gain(factor, gain)
        # Each row's residual and redundancy, were this one taken back.
        pull = weight * (jacobian @ gain) / misfit.sigma[row]
        redundancy = np.maximum(before + pull**2, 1e-12)
        theirs = (residual - pull * misfit.error[row] / misfit.sigma[row]) ** 2 / redundancy
        # What a rival's error would leave unexplained: in theory, or in these very readings.
        unexplained = np.minimum(before / redundancy * normalized[row] ** 2, normalized[row] ** 2 - theirs)
        found = np.flatnonzero((unexplained < RIVAL) & (theirs > threshold**2) & (redundancy > 1e-6))
        meters = model.meters.of_row[found[np.argsort(-np.abs(pull[found]))]]
        yield np.array([other for other in dict.fromkeys(meters.tolist()) if other != meter], np.int64)


def has_sign(model: MeasurementModel, meter: int) -> bool:
    return model.rows.kind[model.meters.scales.row[meter]] in (kernels.ACTIVE, kernels.REACTIVE, kernels.ALONG)


def is_reversed(model: MeasurementModel, fit: Fit, readings: Readings, misfit: Misfit, meter: int) -> bool:
    """Whether the reading agrees once it is negated, and is too large for a dead transducer to look the same."""
    rows = model.meters.rows_of(meter)
    target, sigma = readings.target[rows], misfit.sigma[rows]
    agrees = (np.abs(target + fit.h[rows]) < _MATCH * sigma).all()
    return bool(has_sign(model, meter) and agrees and abs(target[0]) > 2 * _MATCH * sigma[0])


def pmu_of(model: MeasurementModel, readings: Readings, meter: int) -> Ints:
    """The phasors being read at this meter's bus. A points table names no devices, so those stand for one PMU."""
    meters = model.meters
    row, bus = meters.scales.row[:-1], model.topology.network.node_bus[meters.node]
    return np.flatnonzero((meters.kind[row] == kernels.ALONG) & (bus == bus[meter]) & (readings.weight[row] > 0))


def angle_offset_rad(model: MeasurementModel, fit: Fit, readings: Readings, misfit: Misfit, phasors: Ints) -> float:
    """The one angle by which these phasors, all left out of the fit, are ahead; NaN if no angle explains them."""
    along = model.meters.scales.row[phasors]
    read, estimate = readings.target[along], fit.h[along] + 1j * fit.h[along + 1]
    # Turning a reading far also turns the axes on which its sigmas were worked out.
    own = 1 / readings.weight[along + 1]
    sigma_across = misfit.sigma[along + 1]
    mixed = np.abs(np.sin(np.angle(estimate)))
    sigma_along = misfit.sigma[along] + mixed * np.sqrt(np.maximum(sigma_across**2 - own**2, 0))
    sigma_across = sigma_across + mixed * misfit.sigma[along]
    offset_rad = float(np.angle((read * estimate.conj() / sigma_across**2).sum()))
    left = estimate * np.exp(1j * offset_rad) - read
    explained = (np.abs(left.real) < _MATCH * sigma_along).all() and (np.abs(left.imag) < _MATCH * sigma_across).all()
    return offset_rad if explained else np.nan
