"""A velocity in the sensor's own frame, from wheel odometry or optical flow. It corrects odom."""

from typing import Any, NamedTuple

import numpy as np

from inekf_ros.aiding.gate import is_inlier
from inekf_ros.aiding.sensor import AidingSensor, PredictedMotion
from inekf_ros.aiding.validation import covariance_matrix, flat_array, measured_axes
from inekf_ros.config.schema import ExternalVelocityConfig
from inekf_ros.core import dense
from inekf_ros.core.dense import DenseMeasurement, error
from inekf_ros.core.layout import ATTITUDE, GYROSCOPE_BIAS, POSITION, VELOCITY
from inekf_ros.core.state import vector
from inekf_ros.kernels.small import skew

_MAX_SPEED = 1e3  # m/s; a larger value is a placeholder
_RECOVERY_TIME = 2.0  # s; wheel slip mostly ends sooner


class VelocityReading(NamedTuple):
    in_sensor: np.ndarray
    measured: np.ndarray  # for each axis
    N: np.ndarray


class ExternalVelocity(AidingSensor):
    name = "external_velocity"
    remedy = "Check that it is in the sensor's own frame, then its extrinsics and its covariance."
    is_absolute = False

    def __init__(self, config: ExternalVelocityConfig) -> None:
        super().__init__(_RECOVERY_TIME)
        self._default_sigma = config.noise

    def read(self, velocity: Any, cov: Any) -> VelocityReading | None:
        velocity = flat_array(velocity, "add_external_velocity", 3)
        measured, N = measured_axes(velocity, covariance_matrix(cov, 3), self._default_sigma)
        measured &= np.abs(velocity) < _MAX_SPEED
        if not measured.any():
            return None
        return VelocityReading(np.where(measured, velocity, 0.0), measured, N)

    def update(self, predicted: PredictedMotion, reading: VelocityReading) -> None:
        """y = Rᵀ v + ω × lever arm is right-invariant, so H has no attitude block."""
        state, R = predicted.state, predicted.R
        imu_position = vector(state, POSITION) + predicted.dt * vector(state, VELOCITY)
        J_bias = skew(predicted.position - imu_position) @ state.rotations[ATTITUDE]
        H = R.T @ (error(state, VELOCITY) + J_bias @ error(state, GYROSCOPE_BIAS))
        residual = reading.in_sensor - R.T @ predicted.velocity
        measurement = DenseMeasurement(residual, H, reading.N).rows(reading.measured)
        if not is_inlier(state, measurement):
            # A velocity has no frame that could have jumped. Only the IMU alone yields to it.
            is_alone, gate = not predicted.is_confirmed, self.gate
            must_recover = gate.must_recover_after_outlier(predicted.stamp_ns, is_alone)
            self.is_degraded = gate.is_rejecting if is_alone else gate.has_timed_out
            if not must_recover:
                return
            predicted.inflate_for_recovery()
            variance = measurement.residual @ measurement.residual
            dense.inflate(state, error(state, VELOCITY), np.eye(3) * variance)
        dense.update(state, measurement)
        self.finish_update(state)
