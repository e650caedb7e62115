"""Read the URDF and the sensors' extrinsics from robot_description and /tf_static."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from inekf_ros.config.schema import Config, MountedConfig
from inekf_ros.errors import InekfError, suggest
from inekf_ros.kinematics.urdf import Model, transform
from inekf_ros.messages.layout import DamagedMessage, layout_of
from inekf_ros.messages.poses import is_pose, matrix_of, rpy_of
from inekf_ros.messages.schema import Schema

TF_STATIC = "/tf_static"
_PARENTS, _CHILDREN = "transforms.header.frame_id", "transforms.child_frame_id"
_POSES = "transforms.transform"


def robot_description(schema: Schema, data: bytes) -> str:
    """The text of a std_msgs/String."""
    try:
        return "".join(layout_of(schema, ["data"], data).texts("data"))
    except DamagedMessage as damage:
        raise InekfError(f"robot_description is damaged: {damage}. Set robot.urdf.") from None


class ExtrinsicsResolver:
    """Expresses each sensor's extrinsics in a URDF link, using /tf_static for other frames."""

    def __init__(self, config: Config, model: Model | None) -> None:
        self._config, self.model = config, model
        self._groups: dict[str, Any] = {"imu": config.imu, **config.aiding}
        self._above: dict[str, tuple[str, np.ndarray]] = {}  # child: (parent, T_parent_child)

    def add(self, schema: Schema, data: bytes) -> None:
        """Add a message from /tf_static. A damaged one is ignored."""
        try:
            layout = layout_of(schema, (_PARENTS, _CHILDREN, _POSES), data)
        except DamagedMessage:
            return
        numbers = layout.numbers(_POSES)(data)
        frames = zip(layout.texts(_PARENTS), layout.texts(_CHILDREN), strict=False)
        for i, (parent, child) in enumerate(frames):
            pose = numbers[7 * i : 7 * i + 7]
            if is_pose(pose):
                self._above[self._link(child)] = (self._link(parent), matrix_of(pose))

    def resolve(self) -> Config | None:
        """The config with all extrinsics on URDF links, or None if a frame is unknown."""
        placed: dict[str, Any] = {name: self.place(group) for name, group in self._groups.items()}
        return replace(self._config, **placed) if all(placed.values()) else None

    @property
    def missing(self) -> tuple[str, str]:
        """The first config group whose frame is unknown, and that frame."""
        return next((name, g.frame) for name, g in self._groups.items() if not self.place(g))

    def error(self) -> InekfError:
        """The error that explains why `resolve` returns None."""
        name, frame = self.missing
        return InekfError(f"{name}.frame: {self.why_unknown(frame)}")

    def why_unknown(self, frame: str) -> str:
        return (
            f"the URDF has no link '{frame}', and /tf_static does not connect that frame to it. "
            + suggest(frame, {*self._links, *self._above} - {frame})
        )

    def pose_in_base(self, placed: MountedConfig) -> tuple[np.ndarray, list[str]]:
        """``T_base_sensor``, and the movable joints in between, which are assumed to be at zero."""
        base = self._config.robot.base_frame
        up, down = self.model.path(base, placed.frame or base) if self.model else ([], [])
        steps = [np.linalg.inv(j.T_parent_joint) for j in up] + [j.T_parent_joint for j in down]
        T_base_sensor = reduce(np.matmul, [*steps, transform(placed.xyz, placed.rpy)])
        return T_base_sensor, [joint.name for joint in up + down if joint.type != "fixed"]

    def place(self, group: Any) -> Any:
        """A sensor's config with a URDF link as its frame, or None if its frame is unknown."""
        if group.frame is None or group.frame in self._links:
            return group
        # Search the TF tree breadth first from the sensor's frame, to the nearest URDF link.
        reached = [(self._link(group.frame), transform(group.xyz, group.rpy))]
        seen = {reached[0][0]}
        for frame, T_frame_sensor in reached:
            if frame in self._links:
                xyz = tuple(T_frame_sensor[:3, 3].tolist())
                return replace(group, frame=frame, xyz=xyz, rpy=rpy_of(T_frame_sensor))
            for child, (parent, T_parent_child) in self._above.items():
                if child == frame and parent not in seen:
                    reached.append((parent, T_parent_child @ T_frame_sensor))
                elif parent == frame and child not in seen:
                    reached.append((child, np.linalg.inv(T_parent_child) @ T_frame_sensor))
                seen.add(reached[-1][0])
        return None

    @property
    def _links(self) -> list[str]:
        return self.model.links if self.model else [self._config.robot.base_frame]

    def _link(self, frame: str) -> str:
        return frame.lstrip("/").removeprefix(self._config.frames.prefix).lstrip("/")
