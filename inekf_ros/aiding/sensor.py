"""The base class of the aiding sensors, and the filter's prediction that each is updated with."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from inekf_ros.aiding.displacement_check import DisplacementCheck
from inekf_ros.aiding.gate import OutlierGate
from inekf_ros.core import dense
from inekf_ros.core.dense import error, ordinary_error
from inekf_ros.core.layout import ATTITUDE, POSITION, VELOCITY
from inekf_ros.core.state import State, vector
from inekf_ros.kernels.small import skew

# The errors that a vehicle can have while only an IMU measures it.
UNKNOWN_SPEED_SIGMA = 10.0  # m/s; a car in town, since an IMU cannot sense a constant velocity
UNKNOWN_TILT_SIGMA = 0.1  # rad; an acceleration of 1 m/s² looks like this tilt
_VERTICAL_VARIANCE_RATIO = 0.01  # vehicles climb at about a tenth of their speed


class PredictedMotion(NamedTuple):
    """The filter's estimate of a sensor's motion at the timestamp of a measurement."""

    state: State
    stamp_ns: int
    dt: float  # s from the state's time to that timestamp, so at most zero
    R: np.ndarray  # from the sensor's frame to the world frame
    position: np.ndarray  # these three are in the world frame
    velocity: np.ndarray
    omega: np.ndarray
    has_contact: bool  # a foot is planted
    is_imu_only: bool  # the robot has no feet, or none is planted and the mode is UNSUPPORTED
    has_other_aiding: bool = False  # another sensor of the motion has just had an inlier

    @property
    def is_confirmed(self) -> bool:
        """Whether anything but the IMU and this sensor supports the estimated motion."""
        return self.has_other_aiding or not self.is_imu_only

    def position_jacobian(self) -> np.ndarray:
        """The Jacobian of the ordinary error of `position`."""
        state = self.state
        lever_arm = self.position - vector(state, POSITION) - self.dt * vector(state, VELOCITY)
        J = ordinary_error(state, POSITION) + self.dt * ordinary_error(state, VELOCITY)
        return J - skew(lever_arm) @ error(state, ATTITUDE)

    def inflate_for_recovery(self) -> None:
        """If the estimate has diverged on the IMU alone, its velocity and tilt are wrong too."""
        if self.is_imu_only:
            inflate_velocity_and_tilt(self.state, 1.0)


def inflate_velocity_and_tilt(state: State, scale: float) -> None:
    """Add errors of ``scale`` times `UNKNOWN_SPEED_SIGMA` and `UNKNOWN_TILT_SIGMA`."""
    Q = np.diag([1.0, 1.0, _VERTICAL_VARIANCE_RATIO]) * (scale * UNKNOWN_SPEED_SIGMA) ** 2
    dense.inflate(state, error(state, VELOCITY), Q)
    about_body = error(state, ATTITUDE) - skew(vector(state, POSITION)) @ error(state, POSITION)
    dense.inflate(state, about_body[:2], np.eye(2) * (scale * UNKNOWN_TILT_SIGMA) ** 2)


class AidingSensor:
    """A measurement model with its outlier gate.

    For a late measurement, all its attributes are rewound with the filter. Those that `receive`
    changes must be listed in ``not_rewound`` (estimator/aided/checkpoint.py).
    """

    name: str  # of its config group
    topic_key = "topic"  # in that group
    read: Callable[..., Any]  # validates the arguments of its `add_` call; see `receive`

    # For findings.
    remedy: str  # if most of its measurements are rejected
    # Completes "<topic> mostly ..." if most messages give no reading. None if `faults` covers that.
    unusable_reason: str | None = "has no finite values, or marks them all as not measured"

    is_absolute = True  # its corrections move map -> odom, and not the robot in odom
    interval = 0.02  # s; at most one measurement is used in each, which bounds the CPU time
    max_age = 0.15  # s; a constant velocity holds for this long, to predict back to a timestamp

    # For the motion mode (estimator/aided/transitions.py).
    observes_motion = True  # it measures position or velocity, so it can replace the feet
    resting_speed = 0.5  # m/s; below this, it cannot tell the body's motion from rest
    is_tracking = False  # it bounds the drift now, as a planted foot would
    is_initialising = False  # it soon will, and a zero-velocity update would mislead it

    # For the status (monitor/status.py).
    is_degraded = False  # its latest update left the estimate in question
    hidden_speed = 0.2  # m/s; the velocity's error that the covariance may then lack

    def __init__(self, recovery_time: float) -> None:
        self.gate, self._displacements = OutlierGate(recovery_time), DisplacementCheck()

    def receive(self, stamp_ns: int, arguments: tuple[Any, ...]) -> Any:
        """The reading in the arguments of an `add_` call, or None. It runs once, on arrival."""
        return self.read(*arguments)

    def is_needed(self, stamp_ns: int, reading: Any) -> bool:
        """False to skip a valid reading. It too runs once, on arrival."""
        return True

    def update(self, predicted: PredictedMotion, reading: Any) -> None:
        """Gate the reading and update the filter. After a rewind, it runs again."""
        raise NotImplementedError

    def restart(self) -> None:
        """The filter has been reinitialised, and none of this sensor's blocks is in use."""
        self.gate.restart()

    def figures(self) -> dict[str, float]:
        """Its health figures, apart from the counts that every sensor has."""
        return {}

    def faults(self) -> Iterable[tuple[str, str]]:
        """The code and message of each finding, apart from those that every sensor has."""
        return ()

    def must_recover_after_wrong_point(
        self, predicted: PredictedMotion, in_frame: np.ndarray, in_world: np.ndarray, N: np.ndarray
    ) -> bool:
        """Count an outlier that is a point of the sensor's reference frame, with the noise N.

        Where other measurements confirm the odometry, the filter recovers only for a sensor that
        has followed the robot's motion. Otherwise it must, since the IMU alone drifts.
        """
        check, origin = self._displacements, predicted.state.origin
        if not self.gate.consecutive_outliers:
            check.restart()
        check.add(in_frame, origin + in_world, origin + predicted.position, N.trace())
        is_verified = check.has_passed or not predicted.is_confirmed
        must_recover = self.gate.must_recover_after_outlier(predicted.stamp_ns, is_verified)
        if predicted.is_confirmed:
            self.is_degraded = self.gate.has_timed_out and check.has_failed
        else:
            self.is_degraded = self.gate.is_rejecting
        return must_recover

    def finish_update(self, state: State) -> None:
        """Count an inlier, and apply the pending correction."""
        self.gate.count_inlier()
        dense.apply_correction(state)
