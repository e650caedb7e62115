"""The simulator's forward and inverse kinematics, vectorised over time.

They share no code with the filter's kinematics, so that each can check the other.
"""

from typing import NamedTuple

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.kinematics.urdf import Joint, Model
from inekf_ros.lie.arrays import rotate
from inekf_ros.sim.curves import about

# Inverse kinematics by damped Newton steps.
_MAX_ITERATIONS = 40
_MAX_STEP = 0.5  # rad; a longer step can jump to another solution
_TOLERANCE = 1e-9  # m or rad


class TipPose(NamedTuple):
    """The pose of a chain's tip in its first link. Jacobians are (instants, 3, chain's joints)."""

    R: np.ndarray
    p: np.ndarray
    J_linear: np.ndarray
    J_angular: np.ndarray


class Chain:
    """The kinematic chain from the link ``start`` to a frame in ``end``.

    Its input ``q`` has a row for each instant and a column for each joint in ``names``.
    """

    def __init__(
        self, model: Model, start: str, end: str, T_end_tip: np.ndarray, names: tuple[str, ...]
    ) -> None:
        up, down = model.path(start, end)
        self._steps: list[tuple[np.ndarray, Joint, np.ndarray]] = []
        T = np.eye(4)
        for joint in up + down:
            if joint.type in ("floating", "planar"):
                raise InekfError(
                    f"Cannot simulate the {joint.type} joint '{joint.name}'. Make it a fixed joint."
                )
            if joint in down:
                T = T @ joint.T_parent_joint
            if joint.type != "fixed":
                self._steps.append((T, joint, joint.axis if joint in down else -joint.axis))
                T = np.eye(4)
            if joint in up:
                T = T @ np.linalg.inv(joint.T_parent_joint)
        self._T_last_tip = T @ T_end_tip
        self._sources = [names.index(joint.source) for _, joint, _ in self._steps]
        self.columns = list(dict.fromkeys(self._sources))
        self.first_joint_position = (self._steps[0][0] if self._steps else T)[:3, 3]

    def pose(self, q: np.ndarray) -> TipPose:
        R, p = np.tile(np.eye(3), (len(q), 1, 1)), np.zeros((len(q), 3))
        J_linear, J_angular = np.zeros((2, len(self.columns), len(q), 3))
        for (T, joint, axis), source in zip(self._steps, self._sources, strict=True):
            R, p = _compose(R, p, T)
            column, direction = self.columns.index(source), rotate(R, axis)
            position = joint.multiplier * q[:, source] + joint.offset
            if joint.type == "prismatic":
                p = p + direction * position[:, None]
                J_linear[column] += joint.multiplier * direction
            else:
                R = R @ about(axis, position)
                J_angular[column] += joint.multiplier * direction
                J_linear[column] -= joint.multiplier * np.cross(direction, p)
        R, p = _compose(R, p, self._T_last_tip)
        J_linear += np.cross(J_angular, p)
        return TipPose(R, p, J_linear.transpose(1, 2, 0), J_angular.transpose(1, 2, 0))

    def solve_ik(
        self,
        q: np.ndarray,
        free: list[int],
        point: np.ndarray,
        axes: list[tuple[np.ndarray, np.ndarray]],
    ) -> tuple[TipPose, np.ndarray]:
        """Change the columns ``free`` of ``q`` in place until the tip is at ``point``.

        ``axes`` pairs directions in the tip's frame with their target directions. Returns the pose,
        and the largest remaining error at each instant.
        """
        moving = [self.columns.index(column) for column in free]
        for remaining in reversed(range(_MAX_ITERATIONS)):
            pose = self.pose(q)
            errors, jacobians = [point - pose.p], [pose.J_linear]
            for axis, wanted in axes:
                direction = rotate(pose.R, axis)
                errors.append(wanted - direction)
                jacobians.append(np.cross(pose.J_angular, direction[:, :, None], axis=1))
            error, J = np.hstack(errors), np.hstack(jacobians)[:, :, moving]
            residual = np.abs(error).max(axis=1)
            if residual.max() < _TOLERANCE or not remaining:
                break
            J_t = J.transpose(0, 2, 1)
            damped = J_t @ J + 1e-7 * np.eye(len(free))
            step = np.linalg.solve(damped, J_t @ error[:, :, None])[:, :, 0]
            length = np.linalg.norm(step, axis=1, keepdims=True)
            q[:, free] += step / np.hypot(1, length / _MAX_STEP)
        return pose, residual


def _compose(R: np.ndarray, p: np.ndarray, T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    moved = (R.reshape(-1, 3) @ T[:3]).reshape(-1, 3, 4)
    return moved[:, :, :3], p + moved[:, :, 3]
