"""Keeps absolute corrections out of odom (REP 105).

The filter's world is odom. After such a correction the whole world is turned and shifted, so that
the robot is where it was and faces as it did. What moves instead is the map.
"""

import math
from collections.abc import Iterable

import numpy as np

from inekf_ros.core.observation import covariance
from inekf_ros.core.state import ATTITUDE, COLUMN, POSITION, ROTATION, State
from inekf_ros.lie import so3

_UP = np.array([0.0, 0.0, 1.0])


class Drift:
    """The sum of those moves, which is the error that odom is known to have."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.yaw, self.shift = 0.0, np.zeros(3)  # T_odom_start

    def put_back(
        self, state: State, R_before: np.ndarray, before: np.ndarray, headings: Iterable[int]
    ) -> None:
        """``before`` is the position in odom, and ``headings`` are the slots of level frames."""
        D = R_before @ state.rotations[ATTITUDE].T
        yaw = math.atan2(D[1, 0] - D[0, 1], D[0, 0] + D[1, 1])
        turn, after = so3.exp(yaw * _UP), state.origin + state.vectors[POSITION]
        rotations, vectors = state.kinds == ROTATION, state.kinds == COLUMN
        vectors[list(headings)] = True
        state.rotations[rotations] = turn @ state.rotations[rotations]
        state.vectors[vectors] = state.vectors[vectors] @ turn.T
        state.origin[:] = before - state.vectors[POSITION]
        turns = np.where((rotations | vectors)[:, None, None], turn, np.eye(3))
        P = covariance(state)
        for _ in range(2):
            P[:] = (turns @ P.reshape(len(turns), 3, -1)).reshape(P.shape).T
        self.yaw, self.shift = self.yaw + yaw, before + turn @ (self.shift - after)

    def second_moments(self, positions: np.ndarray) -> np.ndarray:
        """What to add to the covariance of each pose in odom."""
        known = np.zeros((len(positions), 6))
        known[:, :3] = positions - (positions - self.shift) @ so3.exp(self.yaw * _UP)
        known[:, 5] = math.remainder(self.yaw, math.tau)
        return known[:, :, None] * known[:, None, :]
