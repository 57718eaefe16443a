"""What a rejected reading's error looks like: whose else it could be, and whether it is a sign or an angle."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rtse.arrays import Floats, Ints
from rtse.estimation.measurements import kernels
from rtse.estimation.measurements.model import MeasurementModel
from rtse.estimation.measurements.readings import Readings
from rtse.estimation.solvers.fit import Fit
from rtse.estimation.solvers.wls import Wls
from rtse.numerics.triangle import solve_gain

RIVAL = 6.0  # in squared normalised residual: a likelihood ratio of 20
LEAST_OFFSET_RAD = np.radians(1)  # a device that is turned by less is allowed for, and not rejected
_MATCH = 4.0  # sigmas


class Misfit(NamedTuple):
    """By weighted row, for the rows that a fit left out: how far each reading is from it, and the sigma of that."""

    error: Floats
    sigma: Floats
    normalized: Floats

    @classmethod
    def of(cls, fit: Fit, readings: Readings, informative: np.ndarray) -> "Misfit":
        read = (readings.weight > 0) & informative
        variance = np.divide(1, readings.weight**2, out=np.full(read.size, np.inf), where=read)
        error, sigma = readings.target - fit.h, np.sqrt(variance + fit.covariance.variance)
        return cls(error, sigma, np.abs(error) / sigma)


class _Influence:
    """How the estimate of one metered row moves those of all the others."""

    def __init__(self, wls: Wls, fit: Fit) -> None:
        model = wls.model
        self._factor, data = wls.linearisation_of(fit)
        self._jacobian = model.matrix(data, model.metered.stop)
        self.weight: Floats = (fit.readings.weight * model.informative)[model.metered]

    def of(self, row: int) -> Floats:
        """The covariances, each over the other row's sigma."""
        jacobian = self._jacobian
        gain, entries = np.zeros(jacobian.shape[1]), slice(*jacobian.indptr[row : row + 2])
        gain[jacobian.indices[entries]] = jacobian.data[entries]
        solve_gain(self._factor, gain)
        return self.weight * (jacobian @ gain)  # type: ignore[no-any-return]


def worst_in_turn(wls: Wls, fit: Fit, above: float, most: int) -> Iterator[tuple[int, float]]:
    """The meters that rejecting one at a time would take, with their normalised residuals, from one factorisation.

    Each rejection is a rank-one change of the residuals and their variances. It stops at a phasor, which has two rows.
    """
    influence, model, metered = _Influence(wls, fit), wls.model, wls.model.metered
    residual = (fit.readings.target - fit.h)[metered] * influence.weight
    redundancy, taken = fit.covariance.redundancy[metered].copy(), np.zeros((0, residual.size))
    for _ in range(most):
        normalized = np.abs(residual) / np.sqrt(np.where(redundancy > 1e-4, redundancy, np.inf))
        row = int(normalized.argmax())
        if normalized[row] < above or model.rows.kind[row] >= kernels.ALONG:
            return
        yield int(model.meters.of_row[row]), float(normalized[row])
        column = -influence.weight[row] * influence.of(row) - taken[:, row] @ taken
        column[row] = redundancy[row]
        taken = np.vstack([taken, column / np.sqrt(redundancy[row])])
        residual -= column * (residual[row] / redundancy[row])
        redundancy -= taken[-1] ** 2


def rivals_of(
    wls: Wls, fit: Fit, readings: Readings, rejected: Sequence[int], threshold: float
) -> Iterator[dict[int, bool]]:
    """For each rejected meter, those in use whose error would explain its misfit as well, the likeliest first.

    With each goes whether that error could be a reversed sign.
    """
    model = wls.model
    influence, misfit = _Influence(wls, fit), Misfit.of(fit, readings, model.informative)
    before, normalized = fit.covariance.redundancy[model.metered], misfit.normalized
    residual = misfit.error[model.metered] * influence.weight
    for meter in rejected:
        rows = model.meters.rows_of(meter)
        row = rows.start + int(normalized[rows].argmax())
        # Each row's residual and redundancy, were this one taken back.
        pull = influence.of(row) / misfit.sigma[row]
        redundancy = np.maximum(before + pull**2, 1e-12)
        with_it = residual - pull * misfit.error[row] / misfit.sigma[row]
        theirs = with_it**2 / redundancy
        # What a rival's error would leave unexplained: in theory, or in these very readings.
        unexplained = np.minimum(before / redundancy * normalized[row] ** 2, normalized[row] ** 2 - theirs)
        found = np.flatnonzero((unexplained < RIVAL) & (theirs > threshold**2) & (redundancy > 1e-6))
        found = found[np.argsort(-np.abs(pull[found]))]
        error, reversal = with_it[found] / redundancy[found], 2 * readings.target[found] * influence.weight[found]
        like_a_sign = np.abs(error - reversal) < np.abs(reversal) / 2 + _MATCH / np.sqrt(redundancy[found])
        like_a_sign |= model.rows.kind[found] >= kernels.ALONG
        rivals = zip(model.meters.of_row[found].tolist(), like_a_sign.tolist(), strict=True)
        yield {other: like and has_sign(model, other) for other, like in rivals if other != meter}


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
    along = along[(readings.weight[along] > 0) & (readings.weight[along + 1] > 0)]  # half a phasor has no angle
    if not along.size:
        return np.nan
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
