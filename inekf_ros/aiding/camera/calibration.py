"""Online calibration of the camera's extrinsic rotation and of its time offset from the IMU.

A rotation error of one degree would rotate the camera's path by as much against that of the legs,
and no config is that exact. So both errors are states.
"""

import numpy as np

from inekf_ros.aiding.sensor import PredictedMotion
from inekf_ros.core.augmentation import augment_parameter
from inekf_ros.core.dense import error
from inekf_ros.core.landmarks.observations import SensorPose
from inekf_ros.core.layout import ATTITUDE, Layout
from inekf_ros.core.state import UNUSED, State, vector
from inekf_ros.lie import so3

_ROTATION_SIGMA = 0.015  # rad; extrinsics from a drawing are good to about a degree
_TIME_OFFSET_SIGMA = 0.015  # s; half a frame of a 30 Hz camera that is stamped on arrival
_MOVING_SPEED = 0.05  # m/s; any slower, such an offset moves the camera by under a millimetre


class CameraCalibration:
    """Two blocks: a rotation vector in the camera's axes, and the offset to add to timestamps."""

    def __init__(self, layout: Layout) -> None:
        self._rotation_block = layout.add("camera_mounting")
        self._time_offset_block = layout.add("camera_delay", 1)

    def estimate(self, state: State) -> tuple[np.ndarray, float]:
        """The rotation vector (rad) and the time offset (s)."""
        return vector(state, self._rotation_block), float(state.values[self._time_offset_block])

    def camera_pose(self, predicted: PredictedMotion) -> SensorPose:
        """The calibrated pose at the time of exposure. The first call augments the state."""
        state, omega, velocity = predicted.state, predicted.omega, predicted.velocity
        if state.kinds[self._rotation_block] == UNUSED:
            augment_parameter(state, self._rotation_block, 0.0, _ROTATION_SIGMA)
            augment_parameter(state, self._time_offset_block, 0.0, _TIME_OFFSET_SIGMA)
        rotation, offset = self.estimate(state)
        J_offset = error(state, self._time_offset_block)[0]
        R = so3.exp(omega * offset) @ predicted.R @ so3.exp(rotation)
        J_R = error(state, ATTITUDE) + R @ error(state, self._rotation_block)
        position = predicted.position + velocity * offset
        J_position = predicted._replace(
            dt=predicted.dt + offset, position=position
        ).position_jacobian()
        # At rest the estimated velocity is all error, and would be explained by a time offset.
        is_moving = velocity @ velocity > _MOVING_SPEED**2
        return SensorPose(
            state,
            R,
            position,
            J_R + np.outer(omega, J_offset),
            J_position + np.outer(velocity * is_moving, J_offset),
        )
