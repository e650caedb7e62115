"""The systematic errors of a real robot: how it differs from its URDF and its config."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.transform import Rotation

from inekf_ros.config.schema import Config, Triple
from inekf_ros.errors import InekfError, suggest
from inekf_ros.kinematics.urdf import Model, transform
from inekf_ros.sim.options import require

_ZERO = (0.0, 0.0, 0.0)
_ONE = (1.0, 1.0, 1.0)


@dataclass(frozen=True)
class RobotErrors:
    """The defaults are a robot that is exactly as its URDF and config say.

    A revolute joint reads ``true + joint_zeros[name] + joint_compliance * effort``. An IMU axis
    reads ``scale * low_pass(true)``, plus bias and noise. A sample that is stamped ``t`` seconds
    into the walk holds the joints of ``t - joint_latency - clock_drift * t``, and likewise the
    contact flags and foot forces.
    """

    joint_zeros: Mapping[str, float] = field(default_factory=dict)  # rad, or m if prismatic
    # m, added to the xyz of a joint's origin in the URDF. This changes the link's length.
    joint_origins: Mapping[str, Triple] = field(default_factory=dict)
    joint_compliance: float = 0.0  # rad/Nm, the inverse of the stiffness
    foot_radius: float = 0.0  # m, added to `robot.foot_radius`
    foot_offset: Triple = _ZERO  # m, added to `robot.foot_offset`
    imu_rpy: Triple = _ZERO  # rad; the true IMU frame in the configured one
    imu_xyz: Triple = _ZERO  # m, added to `imu.xyz`
    gyroscope_scale: Triple = _ONE  # reading over true value
    accelerometer_scale: Triple = _ONE  # reading over true value
    imu_cutoff_hz: float = math.inf  # of a second-order Butterworth low-pass filter
    joint_latency: float = 0.0  # s; negative if the joints are early
    contact_latency: float = 0.0  # s
    clock_drift: float = 0.0  # s/s by which both latencies grow

    def __post_init__(self) -> None:
        require("joint compliance", self.joint_compliance, 0, 1)
        require("IMU cutoff frequency", self.imu_cutoff_hz, 0.1, math.inf)
        require("joint latency", self.joint_latency, -1, 1)
        require("contact latency", self.contact_latency, -1, 1)
        require("clock drift", self.clock_drift, -0.1, 0.1)

    def true_config(self, config: Config) -> Config:
        """``config`` with the feet and the IMU's extrinsics as they really are."""
        robot, imu = config.robot, config.imu
        require("foot radius", robot.foot_radius + self.foot_radius, 0, 1)
        robot = replace(
            robot,
            foot_radius=robot.foot_radius + self.foot_radius,
            foot_offset=tuple(np.add(robot.foot_offset, self.foot_offset)),
        )
        imu = replace(imu, xyz=tuple(np.add(imu.xyz, self.imu_xyz)))
        if any(self.imu_rpy):
            rotation = Rotation.from_euler("xyz", imu.rpy) * Rotation.from_euler(
                "xyz", self.imu_rpy
            )
            imu = replace(imu, rpy=tuple(rotation.as_euler("xyz")))
        return replace(config, robot=robot, imu=imu)

    def true_model(self, model: Model) -> Model:
        """``model`` with the links as long as they really are."""
        for name in {*self.joint_zeros, *self.joint_origins} - set(model.joints):
            raise InekfError(f"The URDF has no joint '{name}'. {suggest(name, model.joints)}")
        joints = dict(model.joints)
        for name, shift in self.joint_origins.items():
            T_parent_joint = transform(shift) @ joints[name].T_parent_joint
            joints[name] = replace(joints[name], T_parent_joint=T_parent_joint)
        return Model(model.links, list(joints.values()))
