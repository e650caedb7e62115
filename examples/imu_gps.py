"""The left-invariant EKF on SE₂(3): an IMU and position fixes, from a heading that is 90° off."""

import numpy as np
from scipy.spatial.transform import Rotation

from inekf_ros import Filter, load_config

DT, FIX_NOISE = 0.01, 0.5  # s, m
AMPLITUDE, PACE = np.array([20.0, 10.0, 1.0]), np.array([0.2, 0.4, 0.3])  # a figure of eight
OMEGA = np.array([0.0, 0.0, 0.1])
rng = np.random.default_rng(0)

config = load_config(
    {
        "filter": {"error": "left", "estimate_biases": False},
        "imu": {"gyroscope_noise_density": 0.001, "accelerometer_noise_density": 0.01},
    }
)
ekf = Filter(
    config,
    rotation=Rotation.from_euler("z", 90, degrees=True).as_matrix(),
    velocity=[0.0, 0.0, 0.0],
    position=[0.0, 0.0, 0.0],
    covariance=np.diag([0.01, 0.01, 2.0, 25.0, 25.0, 1.0, 1.0, 1.0, 1.0]),
)
for step in range(1, 4001):
    middle = (step - 0.5) * DT
    force = -AMPLITUDE * PACE**2 * np.sin(PACE * middle) + [0.0, 0.0, config.filter.gravity]
    force = Rotation.from_rotvec(-OMEGA * middle).apply(force)
    ekf.propagate_imu(
        DT,
        rng.normal(OMEGA, config.imu.gyroscope_noise_density / DT**0.5),
        rng.normal(force, config.imu.accelerometer_noise_density / DT**0.5),
    )
    position = AMPLITUDE * np.sin(PACE * step * DT)
    if step % 20 == 0:
        ekf.observe_position(rng.normal(position, FIX_NOISE), FIX_NOISE**2)

error, expected = np.linalg.norm(ekf.position - position), np.trace(ekf.covariance[6:, 6:]) ** 0.5
print(f"error {error:.3f} m, expected {expected:.3f} m")
error = (Rotation.from_rotvec(-OMEGA * step * DT) * Rotation.from_matrix(ekf.rotation)).magnitude()
expected = np.trace(ekf.covariance[:3, :3]) ** 0.5
print(f"error {np.degrees(error):.2f}°, expected {np.degrees(expected):.2f}°")
