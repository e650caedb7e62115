"""Localisation on SE(2): wheel speed and turn rate in, and two known landmarks seen at a time.

SE(2) is the part of SE(3) with no roll, pitch or height. With no variance and no noise in those,
the filter never leaves it.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from inekf_ros import Filter, load_config

DT, SPEED, TURN_RATE, RANGE_NOISE = 0.1, 1.0, 0.2, 0.1  # s, m/s, rad/s, m
PLANAR = np.array([0.0, 0.0, 1.0, 1.0, 1.0, 0.0])  # yaw, x and y
NOISE = 0.02 * PLANAR  # rad/s/√Hz and m/s/√Hz
MAP = np.array([[6.0, 0.0, 0.0], [6.0, 10.0, 0.0], [-6.0, 10.0, 0.0], [-6.0, 0.0, 0.0]])
rng = np.random.default_rng(0)

ekf = Filter(
    load_config({}),
    rotation=Rotation.from_euler("z", 0.5).as_matrix(),
    position=[1.0, -1.0, 0.0],
    covariance=np.diag(PLANAR),
)
for step in range(1, 300):
    yaw = TURN_RATE * DT * step
    position = SPEED / TURN_RATE * np.array([np.sin(yaw), 1.0 - np.cos(yaw), 0.0])
    ekf.propagate_twist(DT, rng.normal([0, 0, TURN_RATE, SPEED, 0, 0], NOISE / DT**0.5), NOISE)
    nearest = MAP[np.argsort(np.linalg.norm(MAP - position, axis=1))[:2]]
    seen = Rotation.from_euler("z", -yaw).apply(nearest - position)
    ekf.observe_landmarks(rng.normal(seen, RANGE_NOISE * PLANAR[3:]), nearest, RANGE_NOISE**2)

error, expected = np.linalg.norm(ekf.position - position), np.trace(ekf.covariance[3:, 3:]) ** 0.5
print(f"error {error:.3f} m, expected {expected:.3f} m")
