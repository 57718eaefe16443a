"""Whether a misfit that could be chance has come again in new readings. A held reading is no further evidence."""

import numpy as np

from rtse.arrays import Ints
from rtse.estimation.diagnosis.detection import chi2_threshold
from rtse.estimation.measurements.meters import Meters
from rtse.estimation.problem import Scan
from rtse.estimation.solvers.fit import Fit

_HELD_S = 10.0  # a reading that is still held after so long is taken to have been borne out


class Persistence:
    def __init__(self, meters: Meters, confidence: float) -> None:
        self._point, self._confidence = meters.scales.point, confidence
        self.failures = 0  # of chi-square, in scans running
        self._failed_in: Scan | None = None
        self.rejected_in: Scan | None = None  # where a marginal reading was last put down to chance

    def fails(self, fit: Fit, explained: float = 0.0) -> bool:
        """Chi-square, less what is explained."""
        return fit.chi2 - explained > chi2_threshold(fit.covariance.dof, self._confidence)

    def fails_again(self, scan: Scan, fit: Fit) -> bool:
        """For the second time running."""
        return self.failures == 1 and self.fails(fit) and _is_renewed(scan, self._failed_in, self._point)

    def count(self, scan: Scan, fit: Fit) -> None:
        if not self.fails(fit):
            self.failures = 0
        elif not self.failures or _is_renewed(scan, self._failed_in, self._point):
            self.failures, self._failed_in = self.failures + 1, scan

    def are_read_again(self, scan: Scan, meters: list[int]) -> bool:
        """Since the last marginal rejection."""
        return _is_renewed(scan, self.rejected_in, self._point[meters])


def _is_renewed(scan: Scan, earlier: Scan | None, point: Ints) -> bool:
    """Whether most of these points' readings are new."""
    if earlier is None or scan.t is None or earlier.t is None or abs(scan.t - earlier.t) >= _HELD_S:
        return True
    now = scan.values[point]
    return bool(2 * np.count_nonzero(now == earlier.values[point]) <= np.count_nonzero(~np.isnan(now)))
