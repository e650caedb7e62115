"""Unit quaternions as ROS writes them, x, y, z, w: one, or an array with one in each row."""

import numpy as np


def multiply(a_xyzw: np.ndarray, b_xyzw: np.ndarray) -> np.ndarray:
    u, s, v, t = a_xyzw[..., :3], a_xyzw[..., 3:], b_xyzw[..., :3], b_xyzw[..., 3:]
    vector = s * v + t * u + np.cross(u, v)
    return np.concatenate([vector, s * t - (u * v).sum(axis=-1, keepdims=True)], axis=-1)


def inverse(quat_xyzw: np.ndarray) -> np.ndarray:
    return quat_xyzw * [-1, -1, -1, 1]


def rotate(quat_xyzw: np.ndarray, vector: np.ndarray) -> np.ndarray:
    twice = 2 * np.cross(quat_xyzw[..., :3], vector)
    return vector + quat_xyzw[..., 3:] * twice + np.cross(quat_xyzw[..., :3], twice)


def roll_pitch_yaw(quat_xyzw: np.ndarray) -> np.ndarray:
    x, y, z, w = quat_xyzw.T
    roll = np.arctan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y))
    pitch = np.arcsin(np.clip(2 * (w * y - z * x), -1, 1))
    yaw = np.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
    return np.stack([roll, pitch, yaw], axis=-1)
