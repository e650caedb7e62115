"""A velocity in the sensor's own frame, from wheels or optical flow. It corrects odom itself."""

from typing import Any, NamedTuple

import numpy as np

from inekf_ros.aiding.gate import is_plausible, surprise
from inekf_ros.aiding.readings import numbers, square, understood
from inekf_ros.aiding.sensor import Sensor, View
from inekf_ros.config.schema import ExternalVelocityConfig
from inekf_ros.core import dense
from inekf_ros.core.dense import DenseMeasurement, error
from inekf_ros.core.layout import ATTITUDE, GYROSCOPE_BIAS, POSITION, VELOCITY
from inekf_ros.core.state import vector
from inekf_ros.kernels.small import skew

_FASTEST = 1e3  # m/s


class Velocity(NamedTuple):
    in_sensor: np.ndarray
    measured: np.ndarray
    N: np.ndarray


class ExternalVelocity(Sensor):
    name = "external_velocity"
    advice = "Check that it is in the sensor's own frame, its mounting, and its covariance."
    is_absolute = False

    def __init__(self, config: ExternalVelocityConfig) -> None:
        super().__init__(patience=2.0)
        self._usual_sigma = config.noise

    def read(self, velocity: Any, cov: Any) -> Velocity | None:
        velocity = numbers(velocity, "add_external_velocity", 3)
        measured, N = understood(velocity, square(cov, 3), self._usual_sigma)
        measured &= np.abs(velocity) < _FASTEST
        return Velocity(np.where(measured, velocity, 0.0), measured, N) if measured.any() else None

    def apply(self, view: View, reading: Velocity) -> None:
        """y = Rᵀ v + ω × lever is right-invariant: no attitude error shows in it."""
        state, R = view.state, view.R
        lever = view.position - vector(state, POSITION) - view.dt * vector(state, VELOCITY)
        by_bias = skew(lever) @ state.rotations[ATTITUDE] @ error(state, GYROSCOPE_BIAS)
        H = R.T @ (error(state, VELOCITY) + by_bias)
        seen = DenseMeasurement(reading.in_sensor - R.T @ view.velocity, H, reading.N)
        seen = seen.rows(reading.measured)
        if not is_plausible(surprise(state, seen), seen):
            if not self.gate.miss(view.stamp_ns):
                return
            view.loosen()
            dense.inflate(
                state, error(state, VELOCITY), np.eye(3) * (seen.residual @ seen.residual)
            )
        dense.update(state, seen)
        self.correct(state)
