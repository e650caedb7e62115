"""What a robot says of itself on latched topics: its URDF, and where its IMU sits."""

from dataclasses import replace

import numpy as np

from inekf_ros.config import Config
from inekf_ros.errors import InekfError, suggest
from inekf_ros.legs.urdf import Model, transform
from inekf_ros.messages.layout import DamagedMessage, layout_of
from inekf_ros.messages.poses import is_pose, matrix_of, rpy_of
from inekf_ros.messages.schema import Schema

_PARENTS, _CHILDREN = "transforms.header.frame_id", "transforms.child_frame_id"
_POSES = "transforms.transform"


def robot_description(schema: Schema, data: bytes) -> str:
    """The text of a std_msgs/String."""
    try:
        return "".join(layout_of(schema, ["data"], data).texts("data"))
    except DamagedMessage as damage:
        raise InekfError(f"robot_description is damaged: {damage}. Set robot.urdf.") from None


class ImuMounting:
    """Finds ``imu.frame`` among the static transforms, where the model has no such link."""

    def __init__(self, config: Config, model: Model | None) -> None:
        self._config = config
        self._links = model.links if model else [config.robot.base_frame]
        self._above: dict[str, tuple[str, np.ndarray]] = {}  # child: (parent, T_parent_child)

    def add(self, schema: Schema, data: bytes) -> None:
        """Take a message from /tf_static. Damaged ones are passed over."""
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
        """The config with the IMU placed on a link of the model; None until that is possible."""
        imu = self._config.imu
        if imu.frame is None or imu.frame in self._links:
            return self._config
        # Walk outwards from the IMU's frame, up and down the tree, to the nearest link.
        reached = [(self._link(imu.frame), transform(imu.xyz, imu.rpy))]
        seen = {reached[0][0]}
        for frame, T_frame_imu in reached:
            if frame in self._links:
                x, y, z = T_frame_imu[:3, 3].tolist()
                placed = replace(imu, frame=frame, xyz=(x, y, z), rpy=rpy_of(T_frame_imu))
                return replace(self._config, imu=placed)
            for child, (parent, T_parent_child) in self._above.items():
                if child == frame and parent not in seen:
                    reached.append((parent, T_parent_child @ T_frame_imu))
                elif parent == frame and child not in seen:
                    reached.append((child, np.linalg.inv(T_parent_child) @ T_frame_imu))
                seen.add(reached[-1][0])
        return None

    def error(self) -> InekfError:
        """Why `resolve` gives None."""
        frame = self._config.imu.frame or ""
        return InekfError(
            f"imu.frame: the URDF has no link '{frame}', and /tf_static ties no such frame to it. "
            + suggest(frame, {*self._links, *self._above} - {frame})
        )

    def _link(self, frame: str) -> str:
        return frame.lstrip("/").removeprefix(self._config.frames.prefix).lstrip("/")
