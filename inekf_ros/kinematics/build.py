"""Builds the kinematic model of the legs from the config and the URDF."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from inekf_ros.config.schema import Config, RobotConfig
from inekf_ros.errors import InekfError, suggest
from inekf_ros.kinematics.builder import TreeBuilder
from inekf_ros.kinematics.forward import Tree
from inekf_ros.kinematics.parameters import get_parameters, set_parameters
from inekf_ros.kinematics.urdf import Joint, Model, transform
from inekf_ros.lie import so3

_ENDLESS_RANGE = 100.0  # rad; some URDFs give a wheel a revolute joint with very wide limits
_ON_AXLE = 0.002  # m between a wheel's centre and its joint's axis; CAD exports are not exact


class LegKinematics(NamedTuple):
    model: Model  # with the config's flipped joints
    tree: Tree
    joint_names: list[str]  # in the order of the tree's joint positions
    base_frame: int  # in the tree
    foot_frames: list[int]  # each one's z is the sole's normal, the line or the axle
    base_joints: set[int]  # between the IMU and the base
    foot_joints: list[set[int]]  # between the IMU and each foot

    @property
    def link_names(self) -> list[str]:
        """In the order of the link length errors: the joint at the far end of each link."""
        in_urdf = list(self.model.joints)
        return [in_urdf[index] for index in self.tree.link_joints]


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
    model.require_moving(config.joints.zeros, "joints.zeros")
    model.require_moving(config.joints.compliance, "joints.compliance")
    _require_lengths(model, robot.link_length_errors)

    T_link_foot = np.eye(4)
    T_link_foot[:3, :3] = so3.levelling(foot_axis(robot, model)).T
    builder = TreeBuilder(model, imu_link, transform(imu.xyz, imu.rpy))
    base = builder.add_tip(robot.base_frame, np.eye(4))
    feet = [builder.add_tip(link, T_link_foot, is_foot=True) for link in robot.feet]
    joints = builder.joints_of(base), [builder.joints_of(foot) for foot in feet]
    kinematics = LegKinematics(model, builder.build(), builder.joint_names, base, feet, *joints)
    parameters = get_parameters(kinematics.tree)._replace(
        joint_zeros=_in_order(config.joints.zeros, kinematics.joint_names),
        compliance=_in_order(config.joints.compliance, kinematics.joint_names),
        link_length_errors=_in_order(robot.link_length_errors, kinematics.link_names),
        foot_offset=np.array(robot.foot_offset),
    )
    set_parameters(kinematics.tree, parameters)
    return kinematics


def foot_shape(robot: RobotConfig, model: Model) -> str:
    """The configured shape, or else the one that the radius and the URDF imply."""
    if robot.foot_shape or not robot.foot_radius:
        return robot.foot_shape or "point"
    axles = [axle(model, foot, robot.foot_offset) for foot in robot.feet]
    return "wheel" if axles and all(axles) else "sphere"


def axle(model: Model, foot: str, point: ArrayLike = (0.0, 0.0, 0.0)) -> Joint | None:
    """The last joint above ``foot``, if it turns without end about an axis through ``point``."""
    link, T_foot_link = model.fixed_root(foot)
    if not (above := model.joints_above(link)):
        return None
    joint = above[0]
    is_endless = joint.type == "continuous" or (
        joint.type == "revolute" and joint.upper - joint.lower > _ENDLESS_RANGE
    )
    arm = np.cross(T_foot_link[:3, :3] @ joint.axis, np.subtract(point, T_foot_link[:3, 3]))
    return joint if is_endless and np.linalg.norm(arm) < _ON_AXLE else None


def foot_axis(robot: RobotConfig, model: Model) -> np.ndarray:
    """In a foot's link: the z of its frame in the tree."""
    shape = foot_shape(robot, model)
    if robot.foot_axis is None and shape == "wheel":
        joint = axle(model, robot.feet[0]) if robot.feet else None
        if joint:
            return model.fixed_root(robot.feet[0])[1][:3, :3] @ joint.axis
        return np.array([0.0, 1.0, 0.0])
    return np.array(robot.foot_axis or ((1.0, 0.0, 0.0) if shape == "line" else (0.0, 0.0, 1.0)))


def _in_order(values: Mapping[str, float], names: list[str]) -> np.ndarray:
    return np.array([values.get(name, 0.0) for name in names])


def _require_lengths(model: Model, errors: Mapping[str, float]) -> None:
    for name, error in errors.items():
        if name not in model.joints:
            raise InekfError(
                f"robot.link_length_errors: the URDF has no joint '{name}'. A link is named by "
                f"the joint at its far end. {suggest(name, model.joints)}"
            )
        if error and not model.joints[name].distance:
            raise InekfError(
                f"robot.link_length_errors: joint '{name}' is at the origin of its parent link, "
                "so a length has no direction there. Name the next joint, or change the URDF."
            )
