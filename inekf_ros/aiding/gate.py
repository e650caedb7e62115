"""Outlier rejection by a χ² gate, and recovery when it is the filter that is wrong."""

from scipy.linalg import lapack

from inekf_ros.core.dense import CHI2_GATE, GATE_INFLATION, DenseMeasurement, covariance, innovation
from inekf_ros.core.state import State

_MIN_OUTLIERS_TO_RECOVER = 3  # in a row; one or two may be a glitch, however long apart
_ESTABLISHED_INLIERS = 10  # after this many, the estimate no longer rests on a bad first one


def nis(state: State, measurement: DenseMeasurement) -> float:
    """The normalised innovation squared (squared Mahalanobis distance), with P inflated."""
    z, H = innovation(state, measurement), measurement.H
    S = GATE_INFLATION * (H @ covariance(state) @ H.T) + measurement.N
    return z @ lapack.dgesv(S, z)[2]  # several times faster than `np.linalg.solve`


def is_inlier(state: State, measurement: DenseMeasurement) -> bool:
    return nis(state, measurement) < CHI2_GATE[len(measurement.residual)]


class OutlierGate:
    """Counts a sensor's inliers and outliers, and decides when the filter must recover.

    The filter is assumed to be wrong, and not the sensor, once every measurement has been rejected
    for ``recovery_time`` seconds. Soon after a start, it is enough that the consecutive outliers
    outnumber the inliers on which the estimate rests.
    """

    def __init__(self, recovery_time: float) -> None:
        self.recovery_time = recovery_time
        self.used = self.rejected = self.recoveries = 0  # over the whole run
        self.restart()

    def restart(self) -> None:
        self._inliers = self._consecutive_outliers = self._first_outlier_ns = 0

    def count_inlier(self) -> None:
        self.used += 1
        self._inliers += 1
        self._consecutive_outliers = 0

    def must_recover_after_outlier(self, stamp_ns: int) -> bool:
        """Count an outlier. If this returns True, the caller resets the filter to agree with it."""
        if not self._consecutive_outliers:
            self._first_outlier_ns = stamp_ns
        self._consecutive_outliers += 1
        is_majority = self._inliers < min(self._consecutive_outliers, _ESTABLISHED_INLIERS)
        timed_out = (stamp_ns - self._first_outlier_ns) * 1e-9 >= self.recovery_time
        if self._consecutive_outliers < _MIN_OUTLIERS_TO_RECOVER or not (is_majority or timed_out):
            self.rejected += 1
            return False
        self.recoveries += not is_majority
        self.restart()
        return True
