"""Writes the row that is published: the base's motion and its ordinary covariance."""

import math

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.core import covariance
from inekf_ros.core.state import (
    ACCELEROMETER_BIAS,
    GYROSCOPE_BIAS,
    POSITION,
    VELOCITY,
    State,
    attitude,
    vector,
)
from inekf_ros.estimator import estimate as column
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Mat, Vec, cross, get, norm, outer, put, vec
from inekf_ros.kinematics import forward
from inekf_ros.legs.feet import Legs
from inekf_ros.lie import so3

# The most that a correction moves the published position: m a sample, and m/s on top. Beside feet,
# which hold it from sample to sample, there is time for what a camera finds after a blackout.
_LARGEST_STEP, _LARGEST_STEP_WITH_CAMERA, _FASTEST_CORRECTION = 0.01, 0.0005, 0.1
_RATE_NOISE_BANDWIDTH = 150.0  # 1/s: a joint's rate is about this much noisier than its position


class Published(Record):
    stamp_ns: int
    continues: bool  # False at the start of a segment
    position: Vec
    velocity_world: Vec
    has_waist: bool  # joints move the base against the IMU
    largest_step: float


def new_published(config: Config, has_waist: bool) -> Published:
    has_both = config.robot.feet and config.camera.topic
    largest_step = _LARGEST_STEP_WITH_CAMERA if has_both else _LARGEST_STEP
    return Published.new(has_waist=has_waist, largest_step=largest_step)


@kernel
def write_row(
    row: np.ndarray,
    covariances: np.ndarray,
    state: State,
    legs: Legs,
    last: Published,
    stamp_ns: int,
    gyroscope: Vec,
    gyroscope_variance: float,
) -> None:
    base = legs.tree.frames[legs.model.base_frame]
    R, R_imu_base, t_imu_base = attitude(state), get(base.R_imu), get(base.t_imu)
    point_world = vector(state, POSITION) + R @ t_imu_base
    omega = gyroscope - vector(state, GYROSCOPE_BIAS)
    velocity = R.T @ vector(state, VELOCITY) + cross(omega, t_imu_base)
    pose, twist = covariances[0], covariances[1]
    covariance.pose_covariance(state, point_world, pose)
    covariance.twist_covariance(state, R_imu_base, t_imu_base, gyroscope_variance, twist)
    if last.has_waist:
        linear, angular = forward.differentiate(legs.tree, legs.model.base_frame)
        velocity = velocity + _times(linear, legs.rates)
        omega = omega + _times(angular, legs.rates)
        variance = legs.model.encoder_variance
        _add_joint_noise(pose, R, linear, angular, variance)
        _add_joint_noise(twist, R_imu_base.T, linear, angular, variance * _RATE_NOISE_BANDWIDTH**2)

    position = _without_jumps(last, stamp_ns, point_world + get(state.origin), R @ velocity, pose)
    put(row[column.POSITION : column.POSITION + 3], position)
    quaternion = so3.quat_xyzw(R @ R_imu_base)
    for k in range(4):
        row[column.QUATERNION + k] = quaternion[k]
    put(row[column.VELOCITY : column.VELOCITY + 3], R_imu_base.T @ velocity)
    put(row[column.ANGULAR_VELOCITY : column.ANGULAR_VELOCITY + 3], R_imu_base.T @ omega)
    put(row[column.GYROSCOPE_BIAS : column.GYROSCOPE_BIAS + 3], vector(state, GYROSCOPE_BIAS))
    put(row[column.ACCELEROMETER_BIAS : column.INNOVATIONS], vector(state, ACCELEROMETER_BIAS))
    blocks.flatten(row[column.POSE_COVARIANCE : column.VELOCITY], pose)
    blocks.flatten(row[column.TWIST_COVARIANCE : column.GYROSCOPE_BIAS], twist)
    row[column.INNOVATIONS] = legs.footing.surprise
    row[column.INNOVATIONS + 1] = legs.footing.freedom
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        row[column.CONTACTS + i] = foot.planted and not foot.lifted
        row[column.CONTACTS + len(legs.feet) + i] = foot.slipped


@kernel
def _without_jumps(
    last: Published, stamp_ns: int, position: Vec, velocity_world: Vec, pose: np.ndarray
) -> Vec:
    """Spread a large correction over several samples (REP 105), and own up to what is withheld."""
    if last.continues:
        dt = (stamp_ns - last.stamp_ns) * 1e-9
        expected = get(last.position) + (get(last.velocity_world) + velocity_world) * (0.5 * dt)
        correction = position - expected
        allowed, size = last.largest_step + _FASTEST_CORRECTION * dt, norm(correction)
        if allowed < size < math.inf:
            withheld = correction * (1.0 - allowed / size)
            blocks.add_to_diagonal(pose, 0, outer(withheld, withheld))
            position = position - withheld
    last.stamp_ns, last.continues = stamp_ns, True
    put(last.position, position)
    put(last.velocity_world, velocity_world)
    return position


@kernel
def _times(jacobian: np.ndarray, rates: np.ndarray) -> Vec:
    total = vec(0.0, 0.0, 0.0)
    for j in range(len(rates)):
        total = total + get(jacobian[j]) * rates[j]
    return total


@kernel
def _add_joint_noise(
    out: np.ndarray, R: Mat, linear: np.ndarray, angular: np.ndarray, variance: float
) -> None:
    for i in range(2):
        for j in range(2):
            product = blocks.sum_outer(angular if i else linear, angular if j else linear)
            blocks.put_block(out, i, j, blocks.block(out, i, j) + R @ product @ R.T * variance)
