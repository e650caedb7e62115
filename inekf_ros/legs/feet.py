"""What is known of each foot, and how it is built from the config and the URDF."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inekf_ros.config import Config
from inekf_ros.core.state import FIRST_SLOT
from inekf_ros.errors import InekfError
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Mat, Vec
from inekf_ros.legs.kinematics import Tree, TreeBuilder
from inekf_ros.legs.urdf import Model, transform


class Foot(Record):
    frame: int  # in the tree
    slot: int  # in the state

    down: bool  # as its sensor has it
    lifted: bool  # at some time since it was last measured
    signal_ns: int

    planted: bool  # it is in the state
    fresh: bool  # all its joints have new readings
    measured_ns: int
    R_world: Mat
    reach_world: Vec  # from the IMU
    reach_noise: Mat


class FootModel(Record):
    """What all feet have in common."""

    base: int  # in the tree
    radius: float
    make: float
    break_: float
    encoder_variance: float
    slip_noise: float  # density squared


class Legs(NamedTuple):
    model: FootModel
    feet: Sequence[Foot]
    tree: Tree
    joints_of_foot: np.ndarray  # [foot, k], padded with -1
    q: np.ndarray
    rates: np.ndarray
    efforts: np.ndarray


def build_legs(config: Config, model: Model | None) -> tuple[Legs, list[str], bool]:
    """Also the joints that they need, and whether any of those move the base against the IMU."""
    robot, imu, contacts = config.robot, config.imu, config.contacts
    imu_link = imu.frame or robot.base_frame
    if model is None:
        if robot.feet or imu_link != robot.base_frame:
            raise InekfError("There is no URDF. Set robot.urdf, or give a robot_description.")
        model = Model([robot.base_frame], [])
    model.require_link(robot.base_frame, "robot.base_frame")
    model.require_link(imu_link, "imu.frame")
    for link in robot.feet:
        model.require_link(link, "robot.feet")

    builder = TreeBuilder(model, imu_link, transform(imu.xyz, imu.rpy))
    base = builder.add_tip(robot.base_frame, np.eye(4))
    tips = [builder.add_tip(link, transform(robot.foot_offset)) for link in robot.feet]
    chains = [sorted(builder.joints_of(tip)) for tip in tips]
    joints_of_foot = np.full((len(tips), max(map(len, chains), default=0)), -1)
    for row, chain in zip(joints_of_foot, chains, strict=True):
        row[: len(chain)] = chain

    forces = contacts.source != "flag" and contacts.make is not None
    shared = FootModel.new(
        base=base,
        radius=robot.foot_radius,
        make=contacts.make if forces else 0.5,
        break_=contacts.break_ if forces else 0.5,
        encoder_variance=config.joints.position_noise**2,
        slip_noise=contacts.slip_noise_density**2,
    )
    feet = Foot.table([{"frame": tip, "slot": FIRST_SLOT + i} for i, tip in enumerate(tips)])
    q, rates, efforts = np.zeros((3, len(builder.joint_names)))
    legs = Legs(shared, feet, builder.build(), joints_of_foot, q, rates, efforts)
    return legs, builder.joint_names, bool(builder.joints_of(base))
