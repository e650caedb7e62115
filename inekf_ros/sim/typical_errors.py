"""Random systematic errors of the size that real robots have, for Monte Carlo runs."""

import numpy as np

from inekf_ros.config.schema import Config, Triple
from inekf_ros.sim.curves import Z
from inekf_ros.sim.robot import Robot
from inekf_ros.sim.robot_errors import RobotErrors

# Standard deviations of normal distributions.
_REVOLUTE_ZERO = 0.015  # rad; joints are zeroed by hand, against an end stop or a jig
_PRISMATIC_ZERO = 0.002  # m
_LINK_LENGTH = 0.007  # fraction of the length; 1.5 mm on a Go2's calf
_SOLE_OFFSET = 0.003  # m, along the sole's normal
_IMU_ANGLE = 0.02  # rad, about each axis
_IMU_POSITION = 0.005  # m, along each axis
_GYROSCOPE_SCALE = 0.003  # fraction; a MEMS gyroscope after its factory calibration
_ACCELEROMETER_SCALE = 0.01  # fraction

# Ranges of uniform distributions.
_DEFLECTION = 0.02, 0.1  # rad of a joint, under the robot's weight times its height
_FOOT_WEAR = 0.0, 0.25  # fraction of the radius that a round foot has lost
_IMU_CUTOFF = 50.0, 150.0  # Hz
_LATENCY = 0.0, 0.015  # s; a few cycles of a motor bus


def draw_errors(
    config: Config, urdf: str | None = None, *, seed: int, clock_drift_sigma: float = 0.0
) -> RobotErrors:
    """The errors of one typical robot of this kind. The same ``seed`` gives the same robot.

    ``urdf`` is XML text; without it, the config names the file. ``clock_drift_sigma`` is in s/s.
    Raises `InekfError` if the robot cannot be simulated.
    """
    robot, rng = Robot(config, urdf), np.random.default_rng(seed)
    model, base = robot.model, config.robot.base_frame
    zero_sigmas = np.where(robot.is_revolute, _REVOLUTE_ZERO, _PRISMATIC_ZERO)
    # The first joint's origin is on the trunk. Each later one is the end of a link of the leg.
    link_ends = [joint for foot in config.robot.feet for joint in model.path(base, foot)[1][1:]]
    weight = robot.mass * config.filter.gravity
    sole_normal = np.zeros(3)
    if robot.legs and robot.shape in ("flat", "line"):
        sole_normal = Z @ robot.legs[0].chain.pose(robot.standing[None]).R[0]
    latency = rng.uniform(*_LATENCY)
    return RobotErrors(
        joint_zeros=dict(zip(robot.joint_names, rng.normal(0, zero_sigmas).tolist(), strict=True)),
        joint_origins={
            joint.name: _triple(rng.normal(0, _LINK_LENGTH) * joint.T_parent_joint[:3, 3])
            for joint in link_ends
        },
        joint_compliance=rng.uniform(*_DEFLECTION) / (weight * robot.height),
        foot_radius=-rng.uniform(*_FOOT_WEAR) * config.robot.foot_radius,
        foot_offset=_triple(rng.normal(0, _SOLE_OFFSET) * sole_normal),
        imu_rpy=_triple(rng.normal(0, _IMU_ANGLE, 3)),
        imu_xyz=_triple(rng.normal(0, _IMU_POSITION, 3)),
        gyroscope_scale=_triple(rng.normal(1, _GYROSCOPE_SCALE, 3)),
        accelerometer_scale=_triple(rng.normal(1, _ACCELEROMETER_SCALE, 3)),
        imu_cutoff_hz=rng.uniform(*_IMU_CUTOFF),
        joint_latency=latency,
        contact_latency=latency,
        clock_drift=rng.normal(0, clock_drift_sigma),
    )


def _triple(vector: np.ndarray) -> Triple:
    x, y, z = vector.tolist()
    return x, y, z
