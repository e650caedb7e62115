"""The fixed pose of an aiding sensor on the robot, from the config and the URDF."""

from typing import NamedTuple

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError
from inekf_ros.kinematics.urdf import Model, transform


class SensorExtrinsics(NamedTuple):
    """The sensor's pose in the IMU's frame, or in the base's if it is not fixed to the IMU."""

    is_on_imu: bool
    R: np.ndarray
    t: np.ndarray


AT_BASE = SensorExtrinsics(False, np.eye(3), np.zeros(3))


def extrinsics_of(name: str, config: Config, model: Model | None) -> SensorExtrinsics:
    """Of the sensor whose config group has this name."""
    group, imu, base = config.aiding[name], config.imu, config.robot.base_frame
    model, link = model or Model([base], []), group.frame or base
    model.require_link(link, f"{name}.frame")
    root, T_link_root = model.fixed_root(link)
    T_root_sensor = np.linalg.inv(T_link_root) @ transform(group.xyz, group.rpy)
    imu_root, T_imu_link_root = model.fixed_root(imu.frame or base)
    base_root, T_base_root = model.fixed_root(base)
    if root == imu_root:
        T = np.linalg.inv(transform(imu.xyz, imu.rpy)) @ T_imu_link_root @ T_root_sensor
    elif root == base_root:
        T = T_base_root @ T_root_sensor
    else:
        raise InekfError(
            f"{name}.frame: a joint moves '{link}' relative to both the base and the IMU. "
            "Choose a link that is fixed to one of them."
        )
    return SensorExtrinsics(root == imu_root, T[:3, :3], T[:3, 3])
