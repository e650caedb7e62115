"""Writes the published estimate: the motion of the base, and its covariance in ordinary errors."""

import math
from typing import NamedTuple

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.core import covariance
from inekf_ros.core.layout import ACCELEROMETER_BIAS, GYROSCOPE_BIAS, POSITION, VELOCITY
from inekf_ros.core.state import State, attitude, vector
from inekf_ros.estimator import estimate as column
from inekf_ros.estimator.prediction import imu_sample
from inekf_ros.ground.height import GroundModel, set_height_variance
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import (
    Mat,
    Vec,
    components,
    cross,
    diagonal,
    eye,
    get,
    norm,
    outer,
    put,
    vec,
)
from inekf_ros.kinematics import forward
from inekf_ros.legs import motion, systematic
from inekf_ros.legs.feet import Legs
from inekf_ros.lie import so3
from inekf_ros.sync import buffer, streams
from inekf_ros.sync.queue import NEVER
from inekf_ros.sync.synchroniser import Synchroniser

# The most that a correction moves the published position, since odom must not jump (REP 105).
_LARGEST_STEP = 0.01  # m in one sample
_LARGEST_STEP_WITH_CAMERA = 0.0005  # m; with feet too, what a camera finds late is not urgent
_FASTEST_CORRECTION = 0.1  # m/s on top of either
_RATE_NOISE_BANDWIDTH = 150.0  # 1/s: a joint's rate is about this much noisier than its position
# Flex is the difference of two measured variances. Up to this share of the white one, it is only
# their scatter, and would make the variance of a rigid robot's velocity flicker.
_FLEX_SCATTER = 0.1


class LastOutput(Record):
    count: int  # of the rows written in this call of `process`
    stamp_ns: int
    continues: bool  # False at the start of a segment
    position: Vec
    velocity_world: Vec
    largest_step: float
    sole_level: float  # z in odom of the soles that last supported the body
    floor_level: float  # that of the lowest sole


class Output(NamedTuple):
    last: LastOutput
    rows: np.ndarray  # with the columns of estimate.py
    integers: np.ndarray  # the same bytes
    covariances: np.ndarray  # scratch space for those of the pose and the twist


def new_output(config: Config) -> Output:
    has_both = config.robot.feet and config.camera.topic
    last = LastOutput.new(largest_step=_LARGEST_STEP_WITH_CAMERA if has_both else _LARGEST_STEP)
    rows = np.zeros((buffer.LENGTH + 1, column.row_width(len(config.robot.feet))))
    return Output(last, rows, rows.view(np.int64), np.zeros((2, 6, 6)))


@kernel
def publish(
    output: Output, state: State, legs: Legs, ground: GroundModel, sync: Synchroniser, segment: int
) -> None:
    """Add a row for the newest IMU sample, whose state is ``state``."""
    k, now_ns = output.last.count, sync.clock.sampled_ns
    output.last.count += 1
    output.integers[k, column.STAMP] = sync.clock.now_ns - sync.clock.offset_ns
    output.integers[k, column.SEGMENT] = segment
    row, imu = output.rows[k], imu_sample(sync.imu, sync.imu.row)
    variance = imu.gyroscope_noise / sync.clock.period
    _write_base(row, output, state, legs, ground, now_ns, imu.gyroscope, variance)
    put(row[column.GYROSCOPE_BIAS : column.GYROSCOPE_BIAS + 3], vector(state, GYROSCOPE_BIAS))
    put(row[column.ACCELEROMETER_BIAS : column.INNOVATIONS], vector(state, ACCELEROMETER_BIAS))
    row[column.INNOVATIONS] = legs.statistics.nis
    row[column.INNOVATIONS + 1] = legs.statistics.degrees_of_freedom
    row[column.JOINTS_TIME_OFFSET] = sync.joints.status.offset_ns * 1e-9 + legs.errors.time_offset
    row[column.JOINTS_COMPLIANCE] = legs.errors.compliance
    row[column.AGES] = streams.age(sync.joints, now_ns)
    row[column.AGES + 1] = streams.age(sync.contacts, now_ns)
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        row[column.CONTACTS + i] = foot.planted and not foot.lifted
        row[column.CONTACTS + len(legs.feet) + i] = foot.contact_probability
        row[column.CONTACTS + 2 * len(legs.feet) + i] = foot.slipped


@kernel
def _write_base(
    row: np.ndarray,
    output: Output,
    state: State,
    legs: Legs,
    ground: GroundModel,
    stamp_ns: int,
    gyroscope: Vec,
    gyroscope_variance: float,
) -> None:
    base = legs.tree.frames[legs.model.base_frame]
    R, R_imu_base, t_imu_base = attitude(state), get(base.R_imu), get(base.t_imu)
    point_world = vector(state, POSITION) + R @ t_imu_base
    omega = gyroscope - vector(state, GYROSCOPE_BIAS)
    velocity = R.T @ vector(state, VELOCITY) + cross(omega, t_imu_base)
    pose, twist = output.covariances[0], output.covariances[1]
    covariance.pose_covariance(state, point_world, pose)
    set_height_variance(ground, pose)
    covariance.twist_covariance(state, R_imu_base, t_imu_base, gyroscope_variance, twist)
    if legs.errors.has_drift:
        _add_systematic_errors(legs, norm(velocity), pose, twist)
    if len(legs.joints.rates):  # joints move the base against the IMU
        linear, angular = forward.differentiate(legs.tree, legs.model.base_frame)
        velocity = velocity + forward.times(linear, legs.joints.rates)
        omega = omega + forward.times(angular, legs.joints.rates)
        variance = legs.model.encoder_variance
        _add_joint_noise(pose, R, linear, angular, variance)
        _add_joint_noise(twist, R_imu_base.T, linear, angular, variance * _RATE_NOISE_BANDWIDTH**2)

    position = point_world + get(state.origin)
    row[column.HEIGHT] = _height(output.last, legs, components(position)[2])
    footprint = _footprint(output.last, legs, position, R, t_imu_base)
    put(row[column.FOOTPRINT : column.FOOTPRINT + 3], footprint)
    position = _without_jumps(output.last, stamp_ns, position, R @ velocity, pose)
    put(row[column.POSITION : column.POSITION + 3], position)
    quaternion = so3.quat_xyzw(R @ R_imu_base)
    for k in range(4):
        row[column.QUATERNION + k] = quaternion[k]
    put(row[column.VELOCITY : column.VELOCITY + 3], R_imu_base.T @ velocity)
    put(row[column.ANGULAR_VELOCITY : column.ANGULAR_VELOCITY + 3], R_imu_base.T @ omega)
    blocks.flatten(row[column.POSE_COVARIANCE : column.VELOCITY], pose)
    blocks.flatten(row[column.TWIST_COVARIANCE : column.GYROSCOPE_BIAS], twist)


@kernel
def _height(last: LastOutput, legs: Legs, base_level: float) -> float:
    """Above the mean of the planted soles, and in flight above where they last were."""
    total, planted, lowest = 0.0, 0, math.inf
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        level = foot.point_odom[2] - legs.model.radius
        if foot.measured_ns != NEVER:
            lowest = min(lowest, level)
        if foot.planted and not foot.lifted:
            total, planted = total + level, planted + 1
    if planted:
        last.sole_level = total / planted
    elif not last.continues or lowest < last.sole_level:  # the ground is not above any sole
        last.sole_level = min(lowest, base_level)
    return base_level - last.sole_level


@kernel
def _footprint(last: LastOutput, legs: Legs, base: Vec, R: Mat, t_imu_base: Vec) -> Vec:
    """From the base to the point under the feet's centroid, at the lowest sole (REP 120)."""
    total, measured, lowest, is_supported = vec(0.0, 0.0, 0.0), 0, math.inf, False
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if foot.measured_ns != NEVER:
            t_imu_foot = get(legs.tree.frames[foot.frame].t_imu)
            total, measured = total + R @ (t_imu_foot - t_imu_base), measured + 1
            lowest = min(lowest, foot.point_odom[2] - legs.model.radius)
        if foot.planted and not foot.lifted:
            is_supported = True
    if is_supported or not last.continues or lowest < last.floor_level:  # it stays down in flight
        last.floor_level = lowest if measured else 0.0
    x, y, _ = components(total * (1.0 / max(measured, 1)))
    return vec(x, y, last.floor_level - components(base)[2])


@kernel
def _without_jumps(
    last: LastOutput, stamp_ns: int, position: Vec, velocity_world: Vec, pose: np.ndarray
) -> Vec:
    """Spread a large correction over several samples, and add the remainder to the covariance."""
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
def _add_systematic_errors(legs: Legs, speed: float, pose: np.ndarray, twist: np.ndarray) -> None:
    """Those that the state lacks: the IMU's tilt on the base, and the legs' in the velocity."""
    tilt, c = legs.errors.tilt_sigma**2, legs.constants
    blocks.add_to_diagonal(pose, 3, diagonal(tilt, tilt, 0.0))
    horizontal, vertical = motion.flex_variances(legs)
    drift = c.drift_in_velocity * (speed * systematic.drift_sigmas(legs)[0]) ** 2
    flex = max(0.5 * (horizontal + vertical) - _FLEX_SCATTER * motion.white_variance(legs), 0.0)
    blocks.add_to_diagonal(twist, 0, eye(c.flex_in_velocity * flex + drift))


@kernel
def _add_joint_noise(
    out: np.ndarray, R: Mat, linear: np.ndarray, angular: np.ndarray, variance: float
) -> None:
    for i in range(0, 6, 3):
        for j in range(0, 6, 3):
            product = blocks.sum_outer(angular if i else linear, angular if j else linear)
            blocks.put_block(out, i, j, blocks.block(out, i, j) + R @ product @ R.T * variance)
