"""Poses as ROS messages hold them: x, y, z, then a quaternion x, y, z, w."""

import math
from collections.abc import Sequence

import numpy as np

from inekf_ros.kinematics.urdf import transform
from inekf_ros.lie import quaternions, so3

Pose = Sequence[float]


def compose(a: Pose, b: Pose) -> Pose:
    """T_13 from T_12 and T_23.

    It uses plain floats, because it runs for each IMU sample and NumPy's overhead would matter.
    """
    px, py, pz, x, y, z, w = a
    vx, vy, vz, bx, by, bz, bw = b
    tx, ty, tz = 2 * (y * vz - z * vy), 2 * (z * vx - x * vz), 2 * (x * vy - y * vx)
    return (
        px + vx + w * tx + y * tz - z * ty,
        py + vy + w * ty + z * tx - x * tz,
        pz + vz + w * tz + x * ty - y * tx,
        w * bx + x * bw + y * bz - z * by,
        w * by - x * bz + y * bw + z * bx,
        w * bz + x * by - y * bx + z * bw,
        w * bw - x * bx - y * by - z * bz,
    )


def matrix_of(pose: Pose) -> np.ndarray:
    T = transform(tuple(pose[:3]))
    T[:3, :3] = quaternions.rotate(np.array(pose[3:]) / math.hypot(*pose[3:]), np.eye(3)).T
    return T


def pose_of(T: np.ndarray) -> Pose:
    return (*T[:3, 3].tolist(), *so3.quat_xyzw(T[:3, :3]))


def rpy_of(T: np.ndarray) -> tuple[float, float, float]:
    """Roll, pitch and yaw. Roll is computed last, so that a pitch of 90° is exact too."""
    yaw, pitch = math.atan2(T[1, 0], T[0, 0]), math.atan2(-T[2, 0], math.hypot(T[0, 0], T[1, 0]))
    rest = transform((0, 0, 0), (0, pitch, yaw)).T @ T
    return math.atan2(rest[2, 1], rest[1, 1]), pitch, yaw


def is_pose(pose: Pose) -> bool:
    return len(pose) == 7 and math.hypot(*pose) < 1e9 and math.hypot(*pose[3:]) > 1e-3
