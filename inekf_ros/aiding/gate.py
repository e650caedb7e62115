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
    for ``recovery_time`` seconds, provided that the caller has verified the sensor. Soon after a
    start, it is enough that the consecutive outliers outnumber the inliers so far.
    """

    def __init__(self, recovery_time: float) -> None:
        self.recovery_time = recovery_time
        self.used = self.rejected = self.recoveries = 0  # over the whole run
        self.has_refused_recovery = False  # likewise
        self.restart()

    def restart(self) -> None:
        self._inliers = self.consecutive_outliers = self._first_outlier_ns = 0
        self.has_timed_out = False  # the present outliers have lasted for `recovery_time`

    @property
    def is_rejecting(self) -> bool:
        """Whether the latest outliers are more than a glitch."""
        return self.consecutive_outliers >= _MIN_OUTLIERS_TO_RECOVER

    def count_inlier(self) -> None:
        self.used += 1
        self._inliers += 1
        self.consecutive_outliers, self.has_timed_out = 0, False

    def must_recover_after_outlier(self, stamp_ns: int, is_verified: bool = True) -> bool:
        """Count an outlier. If this returns True, the caller resets the filter to agree with it."""
        if not self.consecutive_outliers:
            self._first_outlier_ns = stamp_ns
        self.consecutive_outliers += 1
        is_majority = self._inliers < min(self.consecutive_outliers, _ESTABLISHED_INLIERS)
        duration = (stamp_ns - self._first_outlier_ns) * 1e-9
        self.has_timed_out = self.is_rejecting and duration >= self.recovery_time
        if not (self.is_rejecting and is_majority) and not (self.has_timed_out and is_verified):
            self.rejected += 1
            self.has_refused_recovery |= self.has_timed_out
            return False
        self.recoveries += not is_majority
        self.restart()
        return True
