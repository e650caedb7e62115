"""The non-holonomic constraint: the base moves along its x axis only, as a car does."""

import numpy as np

from inekf_ros.aiding.gate import is_inlier
from inekf_ros.aiding.gps import Gps
from inekf_ros.aiding.sensor import AidingSensor, PredictedMotion
from inekf_ros.core import dense
from inekf_ros.core.dense import DenseMeasurement, error
from inekf_ros.core.layout import VELOCITY

# The lateral and vertical velocity that a wheeled vehicle really has.
_SLIP_SIGMA = 0.5  # m/s, from side slip in turns and the IMU's distance from the rear axle
_SLIP_CORRELATION_TIME = 1.0  # s; about the length of a steering input

# The automatic constraint.
_GPS_OUTAGE_NS = 1_500_000_000  # longer than the period of a 1 Hz receiver
_TEST_SLIP_SIGMA = 0.15  # m/s; stricter, since a wrong constraint costs more than a missing one
_VIOLATION_TIME = 1.0  # s; a vehicle that fails the test for so long is not merely skidding
_MAX_OUTLIERS_AFTER_OUTAGES = 3  # in a row; then the constraint is what misleads the prediction


class NonHolonomicConstraint(AidingSensor):
    """A pseudo-measurement that the base's y and z velocities are zero. It is always applied."""

    name = "non_holonomic_constraint"
    observes_motion = False
    interval = 0.2  # s; well below the correlation time

    def __init__(self, is_absolute: bool) -> None:
        super().__init__(_VIOLATION_TIME)
        self.is_absolute = is_absolute

    @property
    def is_active(self) -> bool:
        return True

    def update(self, predicted: PredictedMotion, reading: None) -> None:
        sigma = _SLIP_SIGMA * np.sqrt(_SLIP_CORRELATION_TIME / self.interval)
        dense.update(predicted.state, _measurement(predicted, sigma))
        self.finish_update(predicted.state)


class AutomaticNonHolonomicConstraint(NonHolonomicConstraint):
    """For a body with no feet, of which only GPS observes the motion.

    While fixes arrive the constraint is only tested, and during an outage it is applied. It is
    switched off until the next restart once the body moves sideways or upward, or once the fixes
    repeatedly contradict the prediction that it helped to make.
    """

    def __init__(self, gps: Gps) -> None:
        super().__init__(is_absolute=True)
        self._gps, self._is_violated = gps, False

    def restart(self) -> None:
        super().restart()
        self._is_violated = False

    @property
    def is_active(self) -> bool:
        return self._gps.since_fix.is_started and not self._is_violated

    def update(self, predicted: PredictedMotion, reading: None) -> None:
        in_outage = self._gps.since_fix.elapsed_ns(predicted.stamp_ns) > _GPS_OUTAGE_NS
        test = _measurement(predicted, _SLIP_SIGMA if in_outage else _TEST_SLIP_SIGMA)
        if not is_inlier(predicted.state, test):
            self._is_violated = self.gate.must_recover_after_outlier(predicted.stamp_ns)
        elif in_outage:
            super().update(predicted, reading)
        else:
            self.gate.count_inlier()
        self._is_violated |= self._gps.outliers_after_outages >= _MAX_OUTLIERS_AFTER_OUTAGES


def _measurement(predicted: PredictedMotion, sigma: float) -> DenseMeasurement:
    y_and_z_axes = predicted.R.T[1:]
    H = y_and_z_axes @ error(predicted.state, VELOCITY)
    return DenseMeasurement(-y_and_z_axes @ predicted.velocity, H, np.eye(2) * sigma**2)
