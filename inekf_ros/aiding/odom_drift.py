"""Keeps absolute corrections out of odom (REP 105).

The filter's world frame is odom. After an absolute correction, the whole state is rotated about z
and translated so that the robot has its previous position and yaw. The map's frame is part of the
state, so the correction ends up in map -> odom.
"""

import math
from collections.abc import Collection

import numpy as np

from inekf_ros.core.layout import ATTITUDE, POSITION
from inekf_ros.core.state import State, vector
from inekf_ros.core.world import rotate_world


class OdomDrift:
    """The sum of the corrections that were kept out of odom, which is odom's known error."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.yaw, self.translation = 0.0, np.zeros(3)  # from the drift-free frame to odom

    def restore_pose(
        self,
        state: State,
        R_before: np.ndarray,
        position_before: np.ndarray,
        heading_blocks: Collection[int],
    ) -> None:
        """Give the IMU its yaw and its position in odom from before a correction.

        ``heading_blocks`` are those of the gravity-aligned frames, which rotate with the world.
        """
        (xx, xy, _), (yx, yy, _), _ = (R_before @ state.rotations[ATTITUDE].T).tolist()
        yaw = math.atan2(yx - xy, xx + yy)
        R_z, position_after = _rotation_about_z(yaw), state.origin + vector(state, POSITION)
        rotate_world(state, R_z, heading_blocks)
        state.origin[:] = position_before - vector(state, POSITION)
        self.yaw += yaw
        self.translation = position_before + R_z @ (self.translation - position_after)

    def second_moments(self, positions_odom: np.ndarray) -> np.ndarray:
        """For each position, e eᵀ of the known pose error e. It is added to the covariance."""
        errors = np.zeros((len(positions_odom), 6))
        drift_free = (positions_odom - self.translation) @ _rotation_about_z(self.yaw)
        errors[:, :3], errors[:, 5] = (
            positions_odom - drift_free,
            math.remainder(self.yaw, math.tau),
        )
        return errors[:, :, None] * errors[:, None, :]


def _rotation_about_z(angle: float) -> np.ndarray:
    cos, sin = math.cos(angle), math.sin(angle)
    return np.array([[cos, -sin, 0.0], [sin, cos, 0.0], [0.0, 0.0, 1.0]])
