"""Stereo SLAM on SE(3): a cart circles in a ring of posts, measures its twist, and maps them."""

import numpy as np
from scipy.spatial.transform import Rotation

from inekf_ros import Filter, load_config

DT, RADIUS, TURN_RATE, BASELINE, PIXEL_NOISE = 0.2, 2.0, 0.25, 0.2, 0.5  # s, m, rad/s, m, pixels
TWIST = np.array([0.0, 0.0, TURN_RATE, RADIUS * TURN_RATE, 0.0, 0.0])
NOISE = np.array([0.01, 0.01, 0.01, 0.05, 0.05, 0.05])  # rad/s/√Hz and m/s/√Hz
K = np.array([[400.0, 0.0, 320.0], [0.0, 400.0, 240.0], [0.0, 0.0, 1.0]])
R_CAMERA_BODY = np.array([[0.0, -1.0, 0.0], [0.0, 0.0, -1.0], [1.0, 0.0, 0.0]])  # it looks along x
PROJECTIONS = K @ [np.c_[R_CAMERA_BODY, [-right, 0.0, 0.0]] for right in (0.0, BASELINE)]
rng = np.random.default_rng(0)
angles = np.linspace(0.0, 2.0 * np.pi, 40, endpoint=False)
posts = np.c_[5.0 * np.cos(angles), RADIUS + 5.0 * np.sin(angles), rng.uniform(-1.5, 1.5, 40)]

ekf = Filter(load_config({}), rotation=np.eye(3), position=[0, 0, 0], covariance=0, landmarks=40)
for step in range(1, 150):
    yaw = TURN_RATE * DT * step
    position = RADIUS * np.array([np.sin(yaw), 1.0 - np.cos(yaw), 0.0])
    ekf.propagate_twist(DT, rng.normal(TWIST, NOISE / DT**0.5), NOISE)
    in_body = (posts - position) @ Rotation.from_euler("z", yaw).as_matrix()
    ids = np.flatnonzero(np.abs(in_body[:, 1]) < 0.8 * in_body[:, 0])
    left, right = np.c_[in_body[ids], np.ones(len(ids))] @ PROJECTIONS.transpose(0, 2, 1)
    pixels = np.c_[left[:, :2] / left[:, 2:], right[:, :2] / right[:, 2:]]
    ekf.observe_stereo(ids, rng.normal(pixels, PIXEL_NOISE), PROJECTIONS, PIXEL_NOISE**2)

error, expected = np.linalg.norm(ekf.position - position), np.trace(ekf.covariance[3:, 3:]) ** 0.5
print(f"error {error:.3f} m, expected {expected:.3f} m; {len(ekf.landmarks())} posts mapped")
