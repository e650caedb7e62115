"""Attitude on SO(3) from a gyroscope, gravity and a magnetic field, from a guess 140° off."""

import numpy as np
from scipy.spatial.transform import Rotation

from inekf_ros import Filter, load_config

DT, GYROSCOPE_NOISE, DIRECTION_NOISE = 0.01, 0.002, 0.02  # s, rad/s/√Hz, rad
UP_AND_FIELD = np.array([[0.0, 0.0, 1.0], [0.0, 0.5, -0.866]])
rng = np.random.default_rng(0)

truth = Rotation.from_rotvec([1.2, -1.5, 1.5])
ekf = Filter(load_config({}), rotation=np.eye(3), covariance=2.0**2)
for step in range(2000):
    omega = np.sin(step * DT * np.array([1.0, 0.7, 0.3]))
    truth = truth * Rotation.from_rotvec(omega * DT)
    ekf.propagate_twist(DT, rng.normal(omega, GYROSCOPE_NOISE / DT**0.5), GYROSCOPE_NOISE)
    seen = rng.normal(truth.inv().apply(UP_AND_FIELD), DIRECTION_NOISE)
    ekf.observe_directions(seen, UP_AND_FIELD, DIRECTION_NOISE**2)

error = (truth.inv() * Rotation.from_matrix(ekf.rotation)).magnitude()
print(
    f"error {np.degrees(error):.3f}°, expected {np.degrees(np.trace(ekf.covariance) ** 0.5):.3f}°"
)
