"""Turns the joints of a URDF into a `Tree` whose calibration parameters are all zero."""

from typing import Any, NamedTuple

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.kinematics.forward import (
    FOOT_OFFSET,
    LINK_LENGTHS,
    ROOT,
    SLIDES,
    TURNS,
    TranslationTerm,
    Tree,
    TreeFrame,
)
from inekf_ros.kinematics.urdf import Joint, Model
from inekf_ros.lie import so3


class _Segment(NamedTuple):
    """The fixed transform from the last moving frame to where the builder has got."""

    parent: int
    T: np.ndarray
    axes: tuple[tuple[int, np.ndarray], ...] = ()  # each parameter that translates it, and how

    def then(self, T: np.ndarray) -> "_Segment":
        return self._replace(T=self.T @ T)

    def translated(self, parameter: int, direction: np.ndarray) -> "_Segment":
        return self._replace(axes=(*self.axes, (parameter, self.T[:3, :3] @ direction)))


class TreeBuilder:
    """Gathers the joints between the IMU and each link that is asked for."""

    def __init__(
        self, model: Model, imu_link: str, T_link_imu: np.ndarray, with_lengths: bool = True
    ) -> None:
        self._model, self._imu_link, self._with_lengths = model, imu_link, with_lengths
        T_imu_link = np.linalg.inv(T_link_imu)
        self._rows: list[dict[str, Any]] = [
            {"R_imu": T_imu_link[:3, :3], "t_imu": T_imu_link[:3, 3]}
        ]
        self._terms: list[dict[str, Any]] = []
        self._frame_of_joint: dict[str, int] = {}
        self._links: dict[str, int] = {}  # the index of each link length, by its joint
        self._sources: dict[str, int] = {}  # the index of each joint position

    @property
    def joint_names(self) -> list[str]:
        return list(self._sources)

    def add_tip(self, link: str, T_link_tip: np.ndarray, is_foot: bool = False) -> int:
        """The index of a new frame that is fixed in ``link``. The foot offset moves a foot."""
        up, down = self._model.path(self._imu_link, link)
        segment = _Segment(ROOT, np.eye(4))
        for joint in up:
            segment = self._cross(joint, -1.0, segment).then(np.linalg.inv(joint.T_parent_joint))
            segment = self._with_length(joint, -1.0, segment)
        for joint in down:
            segment = self._with_length(joint, 1.0, segment)
            segment = self._cross(joint, 1.0, segment.then(joint.T_parent_joint))
        for k in range(3 * is_foot):
            segment = segment.translated(FOOT_OFFSET + k, np.eye(3)[k])
        return self._add(segment.then(T_link_tip))

    def joints_of(self, tip: int) -> set[int]:
        joints = set()
        while tip != ROOT:
            row = self._rows[tip]
            joints |= {row["joint"]} if "joint" in row else set()
            tip = row["parent"]
        return joints

    def build(self) -> Tree:
        joints, in_urdf = len(self._sources), {name: i for i, name in enumerate(self._model.joints)}
        return Tree(
            TreeFrame.table(self._rows),
            jacobian=np.zeros((2, joints, 3)),
            zeros=np.zeros(joints),
            compliance=np.zeros(joints),
            translations=np.zeros(LINK_LENGTHS + len(self._links)),
            translation_terms=TranslationTerm.table(self._terms),
            link_joints=np.array([in_urdf[name] for name in self._links], np.int64),
        )

    def _with_length(self, joint: Joint, direction: float, segment: _Segment) -> _Segment:
        """``segment`` ends in the joint's parent link, whose length is the joint's distance."""
        if not (self._with_lengths and joint.distance):
            return segment
        index = self._links.setdefault(joint.name, len(self._links))
        along = direction * joint.T_parent_joint[:3, 3] / joint.distance
        return segment.translated(LINK_LENGTHS + index, along)

    def _cross(self, joint: Joint, direction: float, segment: _Segment) -> _Segment:
        if joint.fault:
            raise InekfError(joint.fault)
        if joint.type == "fixed":
            return segment
        if joint.type in ("floating", "planar"):
            raise InekfError(
                f"Joint '{joint.name}' is {joint.type}, so no encoder gives its position. "
                "Choose a robot.base_frame, imu.frame and robot.feet on one side of it."
            )
        T_z_joint = np.eye(4)
        T_z_joint[:3, :3] = so3.levelling(joint.axis)
        position = self._sources.setdefault(joint.source, len(self._sources))
        if joint.name not in self._frame_of_joint:
            self._frame_of_joint[joint.name] = self._add(
                segment.then(T_z_joint.T),
                motion=SLIDES if joint.type == "prismatic" else TURNS,
                joint=position,
                multiplier=direction * joint.multiplier,
                offset=direction * joint.offset,
            )
        return _Segment(self._frame_of_joint[joint.name], T_z_joint)

    def _add(self, segment: _Segment, **motion: Any) -> int:
        frame, R, t = len(self._rows), segment.T[:3, :3], segment.T[:3, 3]
        self._rows.append(
            {"parent": segment.parent, "R_parent": R, "t_parent": t, "t_urdf": t, **motion}
        )
        self._terms += [{"frame": frame, "parameter": k, "axis": a} for k, a in segment.axes]
        return frame
