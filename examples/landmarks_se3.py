"""Localisation on SE(3): a body flies a helix, measures its own twist, and sees known landmarks."""

import numpy as np
from scipy.spatial.transform import Rotation

from inekf_ros import Filter, load_config

DT, RADIUS, TURN_RATE, CLIMB, RANGE_NOISE = 0.1, 4.0, 0.3, 0.2, 0.1  # s, m, rad/s, m/s, m
TWIST = np.array([0.0, 0.0, TURN_RATE, RADIUS * TURN_RATE, 0.0, CLIMB])
NOISE = np.array([0.01, 0.01, 0.01, 0.05, 0.05, 0.05])  # rad/s/√Hz and m/s/√Hz
rng = np.random.default_rng(0)
landmarks = rng.uniform([-8, -4, -2], [8, 12, 8], (30, 3))

ekf = Filter(
    load_config({}),
    rotation=Rotation.from_rotvec([0.3, -0.3, 0.5]).as_matrix(),
    position=[1.0, -1.0, 0.5],
    covariance=1.0,
)
for step in range(1, 300):
    yaw = TURN_RATE * DT * step
    position = np.array([RADIUS * np.sin(yaw), RADIUS * (1.0 - np.cos(yaw)), CLIMB * DT * step])
    ekf.propagate_twist(DT, rng.normal(TWIST, NOISE / DT**0.5), NOISE)
    visible = landmarks[np.linalg.norm(landmarks - position, axis=1) < 6.0]
    seen = (visible - position) @ Rotation.from_euler("z", yaw).as_matrix()
    ekf.observe_landmarks(rng.normal(seen, RANGE_NOISE), visible, RANGE_NOISE**2)

error, expected = np.linalg.norm(ekf.position - position), np.trace(ekf.covariance[3:, 3:]) ** 0.5
print(f"error {error:.3f} m, expected {expected:.3f} m")
