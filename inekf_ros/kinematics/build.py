"""Builds the kinematic model of the legs from the config and the URDF."""

from typing import NamedTuple

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError
from inekf_ros.kinematics.forward import Tree, TreeBuilder
from inekf_ros.kinematics.urdf import Model, transform
from inekf_ros.lie import so3


class LegKinematics(NamedTuple):
    model: Model  # with the config's flipped joints
    tree: Tree
    joint_names: list[str]  # in the order of the tree's joint positions
    base_frame: int  # in the tree
    foot_frames: list[int]  # each one's z is the sole's normal, or the line
    base_joints: set[int]  # between the IMU and the base
    foot_joints: list[set[int]]  # between the IMU and each foot


def build_kinematics(config: Config, model: Model | None) -> LegKinematics:
    robot, imu = config.robot, config.imu
    imu_link = imu.frame or robot.base_frame
    if model is None:
        if robot.feet or imu_link != robot.base_frame:
            raise InekfError("There is no URDF. Set robot.urdf, or give a robot_description.")
        model = Model([robot.base_frame], [])
    model = model.flipped(config.joints.flipped)
    model.require_link(robot.base_frame, "robot.base_frame")
    model.require_link(imu_link, "imu.frame")
    for link in robot.feet:
        model.require_link(link, "robot.feet")

    axis = robot.foot_axis or ((1.0, 0.0, 0.0) if robot.foot_shape == "line" else (0.0, 0.0, 1.0))
    T_link_foot = transform(robot.foot_offset)
    T_link_foot[:3, :3] = so3.levelling(np.array(axis)).T
    builder = TreeBuilder(model, imu_link, transform(imu.xyz, imu.rpy))
    base = builder.add_tip(robot.base_frame, np.eye(4))
    feet = [builder.add_tip(link, T_link_foot) for link in robot.feet]
    joints = builder.joints_of(base), [builder.joints_of(foot) for foot in feet]
    return LegKinematics(model, builder.build(), builder.joint_names, base, feet, *joints)
