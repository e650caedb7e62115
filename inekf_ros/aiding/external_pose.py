"""The sensor's pose in an external frame: motion capture, or lidar or visual odometry.

The external frame need not be gravity-aligned. Its rotation and the position of one of its points,
the anchor, are in the state. Positions that come without a heading are handled as GPS fixes are,
with a gravity-aligned frame in the same two blocks.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from inekf_ros.aiding.gate import is_inlier
from inekf_ros.aiding.gravity_aligned_frame import MAX_ANCHOR_DISTANCE, GravityAlignedFrame
from inekf_ros.aiding.sensor import AidingSensor, PredictedMotion
from inekf_ros.aiding.validation import MAX_MAGNITUDE, covariance_matrix, flat_array, measured_axes
from inekf_ros.config.schema import ExternalPoseConfig
from inekf_ros.core import dense
from inekf_ros.core.dense import DenseMeasurement, error, ordinary_error
from inekf_ros.core.layout import ATTITUDE, Layout
from inekf_ros.core.state import State, vector
from inekf_ros.kernels.small import skew
from inekf_ros.lie import so3

# The random walk of the external frame, if another sensor defines the map.
_POSITION_DRIFT = 0.03  # m per √m travelled; typical of lidar and visual odometry
_ROTATION_DRIFT = 0.003  # rad per √m travelled; likewise
_MAX_STEP = 1.0  # m between two poses; a longer step is a jump, and not distance travelled

_UNMEASURED_AXIS_VARIANCE = 1e-6  # m² or rad²; on such an axis, the frame is defined by the filter
_MIN_QUATERNION_NORM = 1e-3  # a driver with no orientation leaves the quaternion at zero
_RECOVERY_TIME = 1.0  # s; a jump that lasts longer is a loop closure or a reset of the source

_ROLL_AND_PITCH = slice(3, 5)
_YAW = 5


class PoseReading(NamedTuple):
    position: np.ndarray
    R: np.ndarray
    measured: np.ndarray  # x, y, z, then the rotations about those axes
    N: np.ndarray


class ExternalPose(AidingSensor):
    name = "external_pose"
    remedy = "Check its extrinsics, its timestamps and its covariance."

    def __init__(self, config: ExternalPoseConfig, layout: Layout, defines_map: bool) -> None:
        super().__init__(_RECOVERY_TIME)
        self._anchor_block = layout.add("external_anchor")
        self._rotation_block = layout.add("external_attitude")
        self._defines_map = defines_map
        self._default_sigma = np.repeat([config.position_noise, config.orientation_noise], 3)
        self._anchor_in_frame = self._last_position = np.zeros(3)
        self.position_only_frame = GravityAlignedFrame(self._anchor_block, self._rotation_block)
        self._has_rotation = False  # the blocks hold a full pose, and not `position_only_frame`

    def restart(self) -> None:
        super().restart()
        self._has_rotation = False

    @property
    def is_anchored(self) -> bool:
        return self._has_rotation or self.position_only_frame.is_anchored

    def in_odom(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The external frame's rotation and origin."""
        if not self._has_rotation:
            return self.position_only_frame.in_odom(state)
        R = state.rotations[self._rotation_block]
        return R, state.origin + vector(state, self._anchor_block) - R @ self._anchor_in_frame

    def read(self, position: Any, quat_xyzw: Any, cov: Any) -> PoseReading | None:
        position = flat_array(position, "add_external_pose: position", 3)
        quaternion = flat_array(quat_xyzw, "add_external_pose: quat_xyzw", 4)
        stated, norm = covariance_matrix(cov, 6), math.hypot(*quaternion)
        is_rotation = _MIN_QUATERNION_NORM < norm < MAX_MAGNITUDE
        phi = _rotation_vector(quaternion / norm) if is_rotation else np.full(3, np.nan)
        if stated[0, 0] < 0.0 and (position.any() or phi.any()):  # -1 means unknown, not absent
            stated[0, 0] = 0.0
        values = np.concatenate([position, phi])
        measured, N = measured_axes(values, stated, self._default_sigma)
        values[~(np.abs(values) < MAX_MAGNITUDE)] = 0.0
        return PoseReading(values[:3], so3.exp(values[3:]), measured, N) if measured.any() else None

    def update(self, predicted: PredictedMotion, pose: PoseReading) -> None:
        state = predicted.state
        if not (self._has_rotation or pose.measured[_YAW]):
            self._update_with_position(predicted, pose)
            return
        if self._has_rotation:
            self._add_frame_drift(state, pose)
            measurement = self._measurement(predicted, pose)
            if is_inlier(state, measurement):
                dense.update(state, measurement)
                self.finish_update(state)
                self._last_position = pose.position
                self._keep_anchor_near(state, pose.position)
                return
            if not self.must_recover_after_wrong_point(predicted, *_point(predicted, pose)):
                return
            predicted.inflate_for_recovery()
        self.gate.count_inlier()
        self._initialise_frame(predicted, pose)

    def _update_with_position(self, predicted: PredictedMotion, pose: PoseReading) -> None:
        state, frame, axes = predicted.state, self.position_only_frame, pose.measured[:3]
        if not axes[:2].all():
            return
        N = np.diag(pose.N.diagonal()[[0, 0, 2]])  # the same for any heading
        point = pose.position, predicted.position, predicted.position_jacobian(), N
        if frame.is_anchored:
            if frame.is_inlier(state, frame.point_measurement(state, *point).rows(axes)):
                frame.keep_anchor_near(state, pose.position)
                frame.update(state, frame.point_measurement(state, *point).rows(axes))
                frame.apply_position_correction(state)
                self.gate.count_inlier()
                return
            if not self.must_recover_after_wrong_point(predicted, *_point(predicted, pose)):
                return
            predicted.inflate_for_recovery()
            frame.reset_heading(state)
        self.gate.count_inlier()
        frame.set_anchor(state, *point)

    def _measurement(self, predicted: PredictedMotion, pose: PoseReading) -> DenseMeasurement:
        """In the external frame's axes, which are those of the stated covariance."""
        state = predicted.state
        R_world_frame = state.rotations[self._rotation_block]
        position, J_position = self._to_world(state, pose.position)
        rotation_residual = so3.log(R_world_frame @ pose.R @ predicted.R.T)
        H_position = predicted.position_jacobian() - J_position
        H_rotation = error(state, ATTITUDE) - error(state, self._rotation_block)
        residual = np.array([position - predicted.position, rotation_residual]) @ R_world_frame
        H = np.concatenate([R_world_frame.T @ H_position, R_world_frame.T @ H_rotation])
        return DenseMeasurement(residual.ravel(), H, pose.N).rows(pose.measured)

    def _to_world(self, state: State, in_frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A point of the external frame in the world, and the Jacobian of its ordinary error."""
        anchor, rotation = self._anchor_block, self._rotation_block
        offset = state.rotations[rotation] @ (in_frame - self._anchor_in_frame)
        J = ordinary_error(state, anchor) - skew(offset) @ error(state, rotation)
        return vector(state, anchor) + offset, J

    def _initialise_frame(self, predicted: PredictedMotion, pose: PoseReading) -> None:
        """Augment the state with the frame in which this pose equals the prediction."""
        state = predicted.state
        R, J = predicted.R @ pose.R.T, error(state, ATTITUDE)  # R_world_frame
        if not pose.measured[_ROLL_AND_PITCH].all():  # then assume that it is gravity-aligned
            R, J = so3.exp(np.array([0.0, 0.0, so3.yaw(R)])), np.diag([0.0, 0.0, 1.0]) @ J
        N = np.diag(np.where(pose.measured, pose.N.diagonal(), _UNMEASURED_AXIS_VARIANCE))
        dense.augment_rotation(state, self._rotation_block, R, J, R @ N[3:, 3:] @ R.T)
        anchor = predicted.position, predicted.position_jacobian(), R @ N[:3, :3] @ R.T
        dense.augment_point(state, self._anchor_block, *anchor)
        self._anchor_in_frame = self._last_position = pose.position
        self._has_rotation = True
        self.position_only_frame.restart()

    def _add_frame_drift(self, state: State, pose: PoseReading) -> None:
        if not self._defines_map:
            Q = np.eye(3) * min(math.dist(pose.position, self._last_position), _MAX_STEP)
            dense.inflate(state, error(state, self._anchor_block), Q * _POSITION_DRIFT**2)
            dense.inflate(state, error(state, self._rotation_block), Q * _ROTATION_DRIFT**2)

    def _keep_anchor_near(self, state: State, in_frame: np.ndarray) -> None:
        if math.dist(in_frame, self._anchor_in_frame) > MAX_ANCHOR_DISTANCE:
            in_world, J = self._to_world(state, in_frame)
            dense.augment_point(state, self._anchor_block, in_world, J, np.zeros((3, 3)))
            self._anchor_in_frame = in_frame


def _point(predicted: PredictedMotion, pose: PoseReading) -> tuple[np.ndarray, ...]:
    """The position as measured and as predicted, and its noise. Without one, the x axis."""
    axes = pose.measured[:3]
    if not axes[:2].all():
        return pose.R[:, 0], predicted.R[:, 0], np.eye(2) * pose.N[_YAW, _YAW]
    return pose.position, predicted.position, pose.N[:3, :3][axes][:, axes]


def _rotation_vector(quat_xyzw: np.ndarray) -> np.ndarray:
    axis, w = quat_xyzw[:3], quat_xyzw[3]
    sine = math.hypot(*axis)
    return axis * (2.0 * math.atan2(sine, w) / sine) if sine else axis
