"""Keeps absolute corrections out of odom (REP 105).

The filter's world is odom. After such a correction the whole world is turned and shifted, so that
the robot is where it was and faces as it did. What moves instead is the map.
"""

import math
from collections.abc import Collection

import numpy as np

from inekf_ros.core.layout import ATTITUDE, POSITION
from inekf_ros.core.state import State, vector
from inekf_ros.core.world import rotate_world
from inekf_ros.lie import so3

_UP = np.array([0.0, 0.0, 1.0])


class Drift:
    """The sum of those moves, which is the error that odom is known to have."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.yaw, self.shift = 0.0, np.zeros(3)  # T_odom_start

    def put_back(
        self, state: State, R_before: np.ndarray, before: np.ndarray, headings: Collection[int]
    ) -> None:
        """``before`` is the position in odom, and ``headings`` are the slots of level frames."""
        D = R_before @ state.rotations[ATTITUDE].T
        yaw = math.atan2(D[1, 0] - D[0, 1], D[0, 0] + D[1, 1])
        turn, after = so3.exp(yaw * _UP), state.origin + vector(state, POSITION)
        rotate_world(state, turn, headings)
        state.origin[:] = before - vector(state, POSITION)
        self.yaw, self.shift = self.yaw + yaw, before + turn @ (self.shift - after)

    def second_moments(self, positions: np.ndarray) -> np.ndarray:
        """What to add to the covariance of each pose in odom."""
        known = np.zeros((len(positions), 6))
        known[:, :3] = positions - (positions - self.shift) @ so3.exp(self.yaw * _UP)
        known[:, 5] = math.remainder(self.yaw, math.tau)
        return known[:, :, None] * known[:, None, :]
