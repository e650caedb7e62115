"""The sensor's pose in a frame of its own: motion capture, or lidar or visual odometry.

That frame need not be level. Its rotation and one of its points, the anchor, are in the state.
Positions with no heading are matched as fixes are, in a level frame in the same two slots.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from inekf_ros.aiding.gate import is_plausible, surprise
from inekf_ros.aiding.level_frame import LevelFrame
from inekf_ros.aiding.readings import ABSURD, numbers, square, understood
from inekf_ros.aiding.sensor import Sensor, View
from inekf_ros.config.schema import ExternalPoseConfig
from inekf_ros.core import dense
from inekf_ros.core.dense import DenseMeasurement, error, ordinary_error
from inekf_ros.core.layout import ATTITUDE, Layout
from inekf_ros.core.state import State, vector
from inekf_ros.kernels.small import skew
from inekf_ros.lie import so3

_FURTHEST_FROM_ANCHOR = 5.0  # m
_DRIFT = 0.03, 0.003  # m and rad for each √m, where another sensor defines the map
_UNSEEN = 1e-6  # an axis that is not measured is the frame's by definition


class Pose(NamedTuple):
    position: np.ndarray
    R: np.ndarray
    measured: np.ndarray  # x, y, z, then about those axes
    N: np.ndarray


class ExternalPose(Sensor):
    name = "external_pose"
    advice = "Check its mounting, its stamps and its covariance."

    def __init__(self, config: ExternalPoseConfig, layout: Layout, is_map: bool) -> None:
        super().__init__(patience=1.0)
        self._point, self._rotation = layout.add("external_anchor"), layout.add("external_attitude")
        self._is_map = is_map
        self._usual_sigma = config.position_noise, config.orientation_noise
        self._anchor = self._last = np.zeros(3)
        self.level, self._has_attitude = LevelFrame(self._point, self._rotation), False

    @property
    def is_pinned(self) -> bool:
        return self._has_attitude or self.level.is_pinned

    def read(self, position: Any, quat_xyzw: Any, cov: Any) -> Pose | None:
        position = numbers(position, "add_external_pose: position", 3)
        quaternion = numbers(quat_xyzw, "add_external_pose: quat_xyzw", 4)
        given, size = square(cov, 6), math.hypot(*quaternion)
        has_rotation = 1e-3 < size < ABSURD
        phi = _rotation_vector(quaternion / size) if has_rotation else np.full(3, np.nan)
        if given[0, 0] < 0.0 and (position.any() or phi.any()):  # unknown, and not absent
            given[0, 0] = 0.0
        values = np.concatenate([position, phi])
        measured, N = understood(values, given, np.repeat(self._usual_sigma, 3))
        values[~(np.abs(values) < ABSURD)] = 0.0
        return Pose(values[:3], so3.exp(values[3:]), measured, N) if measured.any() else None

    def apply(self, view: View, pose: Pose) -> None:
        state = view.state
        if not (self._has_attitude or pose.measured[5]):
            self._apply_position(view, pose)
            return
        if self._has_attitude:
            self._drift(state, pose)
            seen = self._compare(view, pose)
            if is_plausible(surprise(state, seen), seen):
                dense.update(state, seen)
                self.correct(state)
                self._follow(state, pose)
                return
            if not self.gate.miss(view.stamp_ns):
                return
            view.loosen()
        self.gate.hit()
        self._pin(view, pose)

    def restart(self) -> None:
        super().restart()
        self._has_attitude = False

    def in_odom(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The frame's rotation and origin."""
        if not self._has_attitude:
            return self.level.in_odom(state)
        R = state.rotations[self._rotation]
        return R, state.origin + vector(state, self._point) - R @ self._anchor

    def _apply_position(self, view: View, pose: Pose) -> None:
        state, level, kept = view.state, self.level, pose.measured[:3]
        if not kept[:2].all():
            return
        sight = *view.point(np.zeros(3)), np.diag(pose.N.diagonal()[[0, 0, 2]])
        if level.is_pinned:
            if level.admits(state, level.match_point(state, pose.position, *sight).rows(kept)):
                level.follow(state, pose.position)
                level.gather(state, level.match_point(state, pose.position, *sight).rows(kept))
                level.apply_fix(state)
                self.gate.hit()
                return
            if not self.gate.miss(view.stamp_ns):
                return
            view.loosen()
            level.forget_heading(state)
        self.gate.hit()
        level.pin(state, pose.position, *sight)

    def _compare(self, view: View, pose: Pose) -> DenseMeasurement:
        """In the frame's axes, as the covariance is."""
        state = view.state
        R_frame = state.rotations[self._rotation]
        (point, J), (expected, J_expected) = view.point(np.zeros(3)), self._locate(state, pose)
        residual = np.concatenate([expected - point, so3.log(R_frame @ pose.R @ view.R.T)])
        H = np.vstack([J - J_expected, error(state, ATTITUDE) - error(state, self._rotation)])
        into_frame = np.kron(np.eye(2), R_frame.T)
        return DenseMeasurement(into_frame @ residual, into_frame @ H, pose.N).rows(pose.measured)

    def _locate(self, state: State, pose: Pose) -> tuple[np.ndarray, np.ndarray]:
        offset = state.rotations[self._rotation] @ (pose.position - self._anchor)
        J = ordinary_error(state, self._point) - skew(offset) @ error(state, self._rotation)
        return vector(state, self._point) + offset, J

    def _pin(self, view: View, pose: Pose) -> None:
        state, R_frame, J = view.state, view.R @ pose.R.T, error(view.state, ATTITUDE)
        N = np.diag(np.where(pose.measured, pose.N.diagonal(), _UNSEEN))
        if not pose.measured[3:5].all():
            R_frame, J = (
                so3.exp(np.array([0.0, 0.0, so3.yaw(R_frame)])),
                np.diag([0.0, 0.0, 1.0]) @ J,
            )
        dense.augment_rotation(state, self._rotation, R_frame, J, R_frame @ N[3:, 3:] @ R_frame.T)
        N_point = R_frame @ N[:3, :3] @ R_frame.T
        dense.augment_point(state, self._point, *view.point(np.zeros(3)), N_point)
        self._anchor = self._last = pose.position
        self._has_attitude = True
        self.level.restart()

    def _drift(self, state: State, pose: Pose) -> None:
        if not self._is_map:
            way = min(math.dist(pose.position, self._last), 1.0)
            for slot, rate in zip((self._point, self._rotation), _DRIFT, strict=True):
                dense.inflate(state, error(state, slot), np.eye(3) * rate**2 * way)

    def _follow(self, state: State, pose: Pose) -> None:
        self._last = pose.position
        if math.dist(pose.position, self._anchor) > _FURTHEST_FROM_ANCHOR:
            point, J = self._locate(state, pose)
            dense.augment_point(state, self._point, point, J, np.zeros((3, 3)))
            self._anchor = pose.position


def _rotation_vector(quat_xyzw: np.ndarray) -> np.ndarray:
    axis, w = quat_xyzw[:3], quat_xyzw[3]
    sine = math.hypot(*axis)
    return axis * (2.0 * math.atan2(sine, w) / sine) if sine else axis
