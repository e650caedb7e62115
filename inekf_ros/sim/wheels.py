"""Driving on wheels. Each rolls exactly along its plane, and skids along its axle in a turn."""

import math
from dataclasses import replace

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.sim.curves import Y, Z, about, small_rotation
from inekf_ros.sim.options import Gait, Ground
from inekf_ros.sim.plan import Footsteps, Plan
from inekf_ros.sim.robot import Robot

_ACCELERATION = 2.0  # m/s², the mean while speeding up or braking; tyres transmit its peak


class DrivingPlan(Plan):
    """The trunk moves as in a walk, but each foot has a single stance, which follows the path."""

    def __init__(
        self, robot: Robot, gait: Gait, ground: Ground, duration: float, gravity: float
    ) -> None:
        if gait.drop or ground.step_height or ground.sink or ground.slip:
            raise InekfError(
                "Wheels are simulated on firm, even ground. Set drop, step_height, sink and slip "
                "to 0."
            )
        super().__init__(robot, gait, ground, duration, gravity)
        longest = (self._halt - self._start) / 2
        self._ramp = max(self._ramp, min(abs(gait.speed) / _ACCELERATION, longest))

    def foot(self, steps: Footsteps, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ground's attitude, and the centre of the wheel if it were upright."""
        heading, position = self._path(t)
        position += about(Z, heading) @ steps.footholds[0]
        position[:, 2] = math.tan(self._ground.slope) * position[:, 0]
        return self._R_world_ground @ about(Z, heading), position

    def _steps(self, stance: np.ndarray, group: int) -> Footsteps:
        """The foothold is relative to the path."""
        outward = np.sign(stance[1]) * self._gait.splay * Y
        standing = super()._steps(stance, group)
        return replace(
            standing,
            knots=np.append(standing.knots[0, :2], standing.knots[-1, 2:])[None],
            footholds=(stance * [1, 1, 0] + outward)[None],
            headings=np.zeros(1),
        )

    def _support_height(self, t: np.ndarray) -> np.ndarray:
        return math.tan(self._ground.slope) * self._path(t)[1][:, 0]


def toward_centre(axles: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """The unit vector from a thin wheel's contact point to its centre."""
    in_plane = normal - (axles @ normal)[:, None] * axles
    return in_plane / np.linalg.norm(in_plane, axis=1, keepdims=True)


def rolling_angles(
    R_locked: np.ndarray, centres: np.ndarray, axles: np.ndarray, normal: np.ndarray, radius: float
) -> np.ndarray:
    """The joint angles, from 0, at which the contact point does not move in the wheel's plane.

    All are in the world frame. ``R_locked`` is the wheel's attitude if its joint did not turn.
    """
    axles = axles[1:] + axles[:-1]
    axles /= np.linalg.norm(axles, axis=1, keepdims=True)
    ahead = np.cross(axles, toward_centre(axles, normal))
    rolled = np.sum(np.diff(centres, axis=0) * ahead, axis=1) / radius
    by_leg = np.sum(small_rotation(R_locked[:-1], R_locked[1:]) * axles, axis=1)
    return np.append(0.0, np.cumsum(rolled - by_leg))
