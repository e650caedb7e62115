"""Forward and inverse kinematics for many instants at once, independent of the filter's."""

from typing import NamedTuple

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.kinematics.urdf import Joint, Model
from inekf_ros.sim.curves import about, rotate

_MOST_ITERATIONS = 40
_LONGEST_STEP = 0.5  # rad
_TOLERANCE = 1e-9


class Pose(NamedTuple):
    """A chain's tip in its first link. Jacobians are (instants, 3, the chain's columns)."""

    R: np.ndarray
    p: np.ndarray
    J_linear: np.ndarray
    J_angular: np.ndarray


class Chain:
    """From the link ``start`` to a frame in ``end``, as a function of the joints ``names``."""

    def __init__(
        self, model: Model, start: str, end: str, T_end_tip: np.ndarray, names: tuple[str, ...]
    ) -> None:
        up, down = model.path(start, end)
        self._steps: list[tuple[np.ndarray, Joint, np.ndarray]] = []
        T = np.eye(4)
        for joint in up + down:
            if joint.type in ("floating", "planar"):
                raise InekfError(f"Cannot simulate the {joint.type} joint '{joint.name}'. Fix it.")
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

    def pose(self, q: np.ndarray) -> Pose:
        R, p = np.tile(np.eye(3), (len(q), 1, 1)), np.zeros((len(q), 3))
        J_linear, J_angular = np.zeros((2, len(self.columns), len(q), 3))
        for (T, joint, axis), source in zip(self._steps, self._sources, strict=True):
            R, p = _then(R, p, T)
            column, direction = self.columns.index(source), rotate(R, axis)
            position = joint.multiplier * q[:, source] + joint.offset
            if joint.type == "prismatic":
                p = p + direction * position[:, None]
                J_linear[column] += joint.multiplier * direction
            else:
                R = R @ about(axis, position)
                J_angular[column] += joint.multiplier * direction
                J_linear[column] -= joint.multiplier * np.cross(direction, p)
        R, p = _then(R, p, self._T_last_tip)
        J_linear += np.cross(J_angular, p)
        return Pose(R, p, J_linear.transpose(1, 2, 0), J_angular.transpose(1, 2, 0))

    def reach(
        self,
        q: np.ndarray,
        free: list[int],
        point: np.ndarray,
        axes: list[tuple[np.ndarray, np.ndarray]],
    ) -> tuple[Pose, np.ndarray]:
        """Move the columns ``free`` of ``q`` until the tip is at ``point``, by Newton's method.

        ``axes`` pairs directions in the tip with where they are to point. Returns the pose, and
        by how much each instant misses.
        """
        moving = [self.columns.index(column) for column in free]
        for remaining in reversed(range(_MOST_ITERATIONS)):
            pose = self.pose(q)
            errors, jacobians = [point - pose.p], [pose.J_linear]
            for axis, wanted in axes:
                direction = rotate(pose.R, axis)
                errors.append(wanted - direction)
                jacobians.append(np.cross(pose.J_angular, direction[:, :, None], axis=1))
            error, J = np.hstack(errors), np.hstack(jacobians)[:, :, moving]
            miss = np.abs(error).max(axis=1)
            if miss.max() < _TOLERANCE or not remaining:
                break
            J_t = J.transpose(0, 2, 1)
            damped = J_t @ J + 1e-7 * np.eye(len(free))
            step = np.linalg.solve(damped, J_t @ error[:, :, None])[:, :, 0]
            length = np.linalg.norm(step, axis=1, keepdims=True)
            q[:, free] += step / np.hypot(1, length / _LONGEST_STEP)
        return pose, miss


def _then(R: np.ndarray, p: np.ndarray, T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    moved = (R.reshape(-1, 3) @ T[:3]).reshape(-1, 3, 4)
    return moved[:, :, :3], p + moved[:, :, 3]
