"""Detection and identification of bad data: chi-square, and the largest normalised residual until clean."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy.special import chdtri, ndtri

from rtse.arrays import Floats, Ints
from rtse.estimation.fit import Fit
from rtse.estimation.readings import Readings
from rtse.estimation.wls import Wls

_REFRESH = 0.97  # kept variances only screen: from this share of the threshold up, fresh ones decide
_RIVAL = 6.0  # in squared normalised residual: a likelihood ratio of 20
_UNBALANCE = "the source's phases are more unbalanced than source_unbalance_pu allows"


@dataclass(frozen=True)
class Suspect:
    meter: int
    normalized_residual: float
    rejected: bool
    rivals: tuple[int, ...] = ()  # meters whose error would explain the residuals as well


@dataclass
class Cleaned:
    fit: Fit | None
    suspects: list[Suspect] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@lru_cache(maxsize=256)
def chi2_threshold(dof: int, confidence: float) -> float:
    return float(chdtri(dof, 1 - confidence)) if dof > 0 else np.nan


@lru_cache(maxsize=256)
def residual_threshold(tests: int, confidence: float) -> float:
    """Sidak's bound: that many good readings all stay below it with the given probability. At least 3."""
    return max(3.0, float(-ndtri(-np.expm1(np.log(confidence) / max(tests, 1)) / 2)))


def solve_clean(wls: Wls, readings: Readings) -> Cleaned:
    """Solve, making the worst reading dormant (weight zero) and solving again until none stands out."""
    options, of_row = wls.model.options, wls.model.meters.of_row
    threshold = residual_threshold(int(np.count_nonzero(readings.weight)), options.confidence)
    fit = wls.solve(readings)
    if fit and not fit.fresh and fit.normalized.max(initial=0) > _REFRESH * threshold:
        fit = wls.solve(readings, fresh=True)
    cleaned = Cleaned(fit)
    if fit is None and not options.keep_bad_data:
        _rescue(wls, readings, cleaned)

    while (fit := cleaned.fit) and fit.normalized.max(initial=0) > threshold:
        worst = int(fit.normalized.argmax())
        if worst >= of_row.size:
            cleaned.notes.append(_UNBALANCE)
            break
        by_meter = _by_meter(wls, fit)
        after = None
        if not options.keep_bad_data and len(cleaned.suspects) < options.max_rejections:
            after = _without(wls, fit, worst)
        if after is None:
            named = np.argsort(-by_meter)[: min(np.count_nonzero(by_meter > threshold), max(options.max_rejections, 1))]
            cleaned.suspects += [Suspect(int(meter), float(by_meter[meter]), rejected=False) for meter in named]
            break
        meter = int(of_row[worst])
        rivals = tuple(int(other) for other in _rivals(wls, fit, after, threshold) if other != meter)
        if all(suspect.meter != meter for suspect in cleaned.suspects):
            cleaned.suspects.append(Suspect(meter, float(by_meter[meter]), True, rivals))
        cleaned.fit = after
    if sum(suspect.rejected for suspect in cleaned.suspects) > 1:
        _readmit(wls, readings, cleaned, threshold)
    return cleaned


def _rivals(wls: Wls, before: Fit, after: Fit, threshold: float) -> Ints:
    """The meters that stood out with the one just rejected, and that the residuals cannot tell from it."""
    left = np.divide(
        after.spread.redundancy, before.spread.redundancy, out=np.ones(before.h.size), where=before.normalized > 0
    )
    # What a rival's error would leave unexplained: in theory, or in these very readings.
    unexplained = np.minimum(left * before.normalized.max() ** 2, before.normalized.max() ** 2 - before.normalized**2)
    rows = (unexplained < _RIVAL) & (before.normalized > threshold) & (after.normalized <= threshold)
    return np.unique(wls.model.meters.of_row[rows[wls.model.metered]])


def _readmit(wls: Wls, readings: Readings, cleaned: Cleaned, threshold: float) -> None:
    """Take back the meters that only looked bad while a worse one was bending the estimate."""
    fit = cleaned.fit
    if fit is None:
        return
    with np.errstate(divide="ignore"):
        agrees = np.abs(readings.target - fit.h) <= threshold * np.sqrt(readings.weight**-2.0 + fit.spread.variance)
    weight, guilty = fit.readings.weight.copy(), []
    for suspect in cleaned.suspects:
        rows = _meter_rows(wls, wls.model.meters.scales.row[suspect.meter])
        if suspect.rejected and agrees[rows].all():
            weight[rows] = readings.weight[rows]
        else:
            guilty.append(suspect)
    if len(guilty) < len(cleaned.suspects):
        after = wls.solve(readings._replace(weight=weight), fresh=True)
        if after and after.normalized.max() <= threshold:
            cleaned.fit, cleaned.suspects = after, guilty


def _by_meter(wls: Wls, fit: Fit) -> Floats:
    return np.maximum.reduceat(fit.normalized[wls.model.metered], wls.model.meters.scales.row[:-1])


def _dormant(readings: Readings, rows: slice) -> Readings:
    weight = readings.weight.copy()
    weight[rows] = 0
    return readings._replace(weight=weight)


def _meter_rows(wls: Wls, row: int) -> slice:
    meters = wls.model.meters
    return slice(*meters.scales.row[meters.of_row[row] :][:2])


def _without(wls: Wls, fit: Fit, row: int) -> Fit | None:
    """The fit without this row's meter or, if its other part is critical, without the row. None if nodes are lost."""
    whole = _meter_rows(wls, row)
    for rows in [whole] if whole.stop - whole.start == 1 else [whole, slice(row, row + 1)]:
        after = wls.solve(_dormant(fit.readings, rows), fresh=True)
        if after and (after.spread.observable >= fit.spread.observable).all():
            return after
    return None


def _rescue(wls: Wls, readings: Readings, cleaned: Cleaned) -> None:
    """A wild reading can stop the iteration from converging; find it in the linearised problem."""
    suspects = []
    for _ in range(min(wls.model.options.max_rejections, 5)):
        normalized = wls.linearised(readings)[0].normalized[wls.model.metered]
        if not normalized.max(initial=0) > 100:
            return
        worst = int(normalized.argmax())
        readings = _dormant(readings, _meter_rows(wls, worst))
        suspects.append(Suspect(int(wls.model.meters.of_row[worst]), float(normalized[worst]), rejected=True))
        if fit := wls.solve(readings, fresh=True):
            cleaned.fit, cleaned.suspects = fit, suspects
            return
