"""Poses and Jacobians of links in the IMU's frame, for any tree of joints.

The tree is hung from the IMU, so a waist between it and the legs is just more joints. Fixed joints
are folded away, and each moving joint's frame is turned so that it moves along or about z.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Mat, Vec, cross, get, put, vec
from inekf_ros.kinematics.urdf import Joint, Model
from inekf_ros.lie import so3

FIXED, TURNS, SLIDES = range(3)
IMU = 0  # the root frame
LINEAR, ANGULAR = range(2)


class Frame(Record):
    parent: int
    motion: int
    joint: int  # the measured joint that drives it
    multiplier: float
    offset: float
    R_parent: Mat
    t_parent: Vec
    R_imu: Mat
    t_imu: Vec


class Tree(NamedTuple):
    frames: Sequence[Frame]  # each after its parent
    jacobian: np.ndarray  # [LINEAR or ANGULAR, joint] of the frame last given to `differentiate`


@kernel
def place(tree: Tree, q: np.ndarray) -> None:
    """Forward kinematics of every frame."""
    for index in range(IMU + 1, len(tree.frames)):
        frame = tree.frames[index]
        parent = tree.frames[frame.parent]
        R_above = get(parent.R_imu)
        R = R_above @ get(frame.R_parent)
        t = R_above @ get(frame.t_parent) + get(parent.t_imu)
        if frame.motion != FIXED:
            position = frame.multiplier * q[frame.joint] + frame.offset
            if frame.motion == TURNS:
                R = so3.turned_about_z(R, position)
            else:
                t = t + R @ vec(0.0, 0.0, position)
        put(frame.R_imu, R)
        put(frame.t_imu, t)


@kernel
def differentiate(tree: Tree, tip: int) -> tuple[np.ndarray, np.ndarray]:
    """The transposed linear and angular Jacobians of a frame. Valid until the next call."""
    blocks.fill(tree.jacobian, 0.0)
    linear, angular = tree.jacobian[LINEAR], tree.jacobian[ANGULAR]
    t_tip = get(tree.frames[tip].t_imu)
    index = tree.frames[tip].parent
    while index != IMU:
        frame = tree.frames[index]
        axis, j = frame.multiplier * get(frame.R_imu[:, 2]), frame.joint
        if frame.motion == TURNS:
            put(linear[j], get(linear[j]) + cross(axis, t_tip - get(frame.t_imu)))
            put(angular[j], get(angular[j]) + axis)
        else:
            put(linear[j], get(linear[j]) + axis)
        index = frame.parent
    return linear, angular


class TreeBuilder:
    """Gathers the joints between the IMU and each link that is asked for."""

    def __init__(self, model: Model, imu_link: str, T_link_imu: np.ndarray) -> None:
        self._model, self._imu_link = model, imu_link
        self._T_imu_link = np.linalg.inv(T_link_imu)
        self._rows: list[dict[str, Any]] = [{"R_imu": np.eye(3)}]
        self._frame_of_joint: dict[str, int] = {}
        self.joint_names: list[str] = []

    def add_tip(self, link: str, T_link_tip: np.ndarray) -> int:
        """The index of a new frame that is fixed in ``link``."""
        up, down = self._model.path(self._imu_link, link)
        parent, T = IMU, self._T_imu_link
        for joint in up:
            parent, T = self._cross(joint, -1.0, parent, T)
            T = T @ np.linalg.inv(joint.T_parent_joint)
        for joint in down:
            parent, T = self._cross(joint, 1.0, parent, T @ joint.T_parent_joint)
        return self._add(parent, T @ T_link_tip)

    def joints_of(self, tip: int) -> set[int]:
        row = self._rows[tip]
        own = {row["joint"]} if "joint" in row else set()
        return own | self.joints_of(row["parent"]) if tip != IMU else set()

    def build(self) -> Tree:
        return Tree(Frame.table(self._rows), np.zeros((2, len(self.joint_names), 3)))

    def _cross(
        self, joint: Joint, direction: float, parent: int, T: np.ndarray
    ) -> tuple[int, np.ndarray]:
        """The last moving frame on the far side of a joint, and the transform onward from it."""
        if joint.type == "fixed":
            return parent, T
        if joint.type in ("floating", "planar"):
            raise InekfError(
                f"Joint '{joint.name}' is {joint.type}, so no encoder gives its position. "
                "Choose a robot.base_frame, imu.frame and robot.feet on one side of it."
            )
        T_z_joint = np.eye(4)
        T_z_joint[:3, :3] = so3.levelling(joint.axis)
        if joint.source not in self.joint_names:
            self.joint_names.append(joint.source)
        if joint.name not in self._frame_of_joint:
            self._frame_of_joint[joint.name] = self._add(
                parent,
                T @ T_z_joint.T,
                motion=SLIDES if joint.type == "prismatic" else TURNS,
                joint=self.joint_names.index(joint.source),
                multiplier=direction * joint.multiplier,
                offset=direction * joint.offset,
            )
        return self._frame_of_joint[joint.name], T_z_joint

    def _add(self, parent: int, T: np.ndarray, **motion: Any) -> int:
        self._rows.append({"parent": parent, "R_parent": T[:3, :3], "t_parent": T[:3, 3], **motion})
        return len(self._rows) - 1
