"""The options of `Estimator.reset`: where the new odom puts the base, and what the filter keeps.

Resets are rare, so this runs the kernels interpreted and adds nothing to compile.
"""

from typing import Any

import numpy as np

from inekf_ros.core.layout import ACCELEROMETER_BIAS, GYROSCOPE_BIAS, VELOCITY
from inekf_ros.core.state import attitude, copy_of, copy_parameters, set_vector, vector
from inekf_ros.errors import InekfError
from inekf_ros.estimator import startup
from inekf_ros.estimator.memory import Memory
from inekf_ros.estimator.prediction import predict
from inekf_ros.lie import quaternions, so3
from inekf_ros.monitor.modes import PUBLISHING

_TILT_SIGMA = 0.03  # rad; of a tilt that was given or kept, so the filter need not converge first
_LARGEST_COORDINATE = 1e9  # m; beyond any map projection
_NORM_TOLERANCE = 0.01  # of a unit quaternion; allows one that is typed with two decimals


class Reset:
    """Construct it before the segment ends, and `apply` it once the filter has restarted."""

    def __init__(self, m: Memory, position: Any, quat_xyzw: Any, keep_calibration: bool) -> None:
        self._m = m
        self._position = None if position is None else _numbers("position", position, 3)
        self._R_odom_base = None if quat_xyzw is None else _rotation(quat_xyzw)
        self._keeps = bool(keep_calibration and (m.segment.phase == PUBLISHING or m.start.is_warm))
        if self._keeps:
            newest = predict(m.prediction, m.state, m.segment.filter_ns, m.sync, m.settings.gravity)
            self._R_world_imu = np.array(attitude(newest))
            self._velocity_imu = self._R_world_imu.T @ vector(newest, VELOCITY)

    def apply(self) -> None:
        start, R_odom_base = self._m.start, self._R_odom_base
        start.has_position, start.is_warm = self._position is not None, self._keeps
        start.position[:] = 0.0 if self._position is None else self._position
        start.yaw = 0.0 if R_odom_base is None else so3.yaw(R_odom_base)
        if self._keeps:
            self._initialise_from_the_old_state()

    def _initialise_from_the_old_state(self) -> None:
        m, errors, R = self._m, self._m.legs.errors, self._R_world_imu
        if self._R_odom_base is not None:
            R = self._R_odom_base @ m.legs.tree.frames[m.legs.model.base_frame].R_imu.T
        old, outputs = copy_of(m.state), (errors.time_offset, errors.compliance)
        kept = [GYROSCOPE_BIAS, ACCELEROMETER_BIAS]
        if len(m.legs.feet):
            kept += [errors.time_offset_block, errors.compliance_block, errors.scrub_block]
        startup.initialise_state(m, R, _TILT_SIGMA)
        set_vector(m.state, VELOCITY, R @ self._velocity_imu)
        copy_parameters(m.state, old, kept)
        errors.time_offset, errors.compliance = outputs


def _numbers(name: str, values: Any, count: int) -> np.ndarray:
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.shape != (count,) or not (abs(array) < _LARGEST_COORDINATE).all():
        raise InekfError(f"reset needs {count} finite numbers as {name}, and got {values!r:.80}.")
    return array


def _rotation(quat_xyzw: Any) -> np.ndarray:
    quaternion = _numbers("quat_xyzw", quat_xyzw, 4)
    if abs((norm := np.linalg.norm(quaternion)) - 1.0) > _NORM_TOLERANCE:
        raise InekfError(f"reset needs a unit quaternion as quat_xyzw, and its norm is {norm:.3g}.")
    return quaternions.rotate(quaternion / norm, np.eye(3)).T
