"""A box-shaped room around a walk, and the pose of a sensor that the robot carries through it."""

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from inekf_ros.config.schema import Config, MountedConfig
from inekf_ros.files import read_urdf
from inekf_ros.kinematics.urdf import Model, parse_urdf, transform
from inekf_ros.lie.arrays import rotate
from inekf_ros.sim.chain import Chain
from inekf_ros.sim.walk import Walk

_CLEARANCE = 3.0  # m from the path to the walls and the ceiling


class Room:
    """A box aligned with the world's axes. Its floor is at the lowest point of the walk."""

    def __init__(self, walk: Walk) -> None:
        self.low = walk.position.min(axis=0) - _CLEARANCE
        self.high = walk.position.max(axis=0) + _CLEARANCE
        self.low[2] = walk.position[:, 2].min() - walk.position[0, 2]

    def cast(self, origins: np.ndarray, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The range along each unit ray, and the axis of the wall that it hits.

        Inputs are (3, n).
        """
        to_low, to_high = (
            (wall[:, None] - origins).astype(rays.dtype) for wall in (self.low, self.high)
        )
        with np.errstate(divide="ignore"):
            x, y, z = np.maximum(to_low / rays, to_high / rays)
        ranges = np.minimum(np.minimum(x, y), z)
        return ranges, np.where(z == ranges, 2, y == ranges)


class CarriedSensor:
    """The true pose of the sensor of a config group, at any time of the walk."""

    def __init__(self, config: Config, walk: Walk, name: str) -> None:
        base, path = config.robot.base_frame, config.robot.urdf or config.robot.fallback_urdf
        model = parse_urdf(read_urdf(path)) if path else Model([base], [])
        group: MountedConfig = getattr(config, name)
        model.require_link(group.frame or base, f"{name}.frame")
        T_link_sensor, joints = transform(group.xyz, group.rpy), walk.joint_names
        chain = Chain(model, base, group.frame or base, T_link_sensor, joints)
        extrinsics = chain.pose(walk.positions)
        R_base = Rotation.from_quat(walk.quat_xyzw).as_matrix()
        self._t = (walk.stamp_ns - walk.stamp_ns[0]) / 1e9
        self._attitude = Slerp(self._t, Rotation.from_matrix(R_base @ extrinsics.R))
        self._position = walk.position + rotate(R_base, extrinsics.p)
        self.duration = float(self._t[-1])

    def pose(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        position = np.column_stack([np.interp(t, self._t, axis) for axis in self._position.T])
        return self._attitude(t).as_matrix(), position
