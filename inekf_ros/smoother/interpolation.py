"""The smoothed state at each IMU sample between the keyframes.

The IMU is integrated from one smoothed keyframe, with its smoothed biases. What that misses of the
next is spread evenly over the interval, so the result is continuous.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from inekf_ros.core.layout import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    GYROSCOPE_BIAS,
    POSITION,
    VELOCITY,
    Layout,
)
from inekf_ros.core.propagation import ImuSample, propagate_mean
from inekf_ros.core.state import State, attitude, new_state, set_vector, vector
from inekf_ros.estimator import estimate as column
from inekf_ros.estimator.estimate import Estimates
from inekf_ros.kernels.jit import compiled, kernel
from inekf_ros.kernels.small import get, put, vec
from inekf_ros.lie import so3
from inekf_ros.lie.arrays import unrotate
from inekf_ros.smoother import tables
from inekf_ros.smoother.placement import PlacedKeyframes
from inekf_ros.smoother.recorder import SampleChunk
from inekf_ros.sync.imu_clock import LONGEST_GAP


class _ImuMotion(NamedTuple):
    """For each sample."""

    R: np.ndarray  # these two are in the output frame
    position: np.ndarray
    velocity: np.ndarray  # in the IMU's own axes


def estimates(
    chunks: Iterable[SampleChunk], segments: Mapping[int, PlacedKeyframes], gravity: float
) -> Iterator[Estimates]:
    # Each other memory layout would be compiled anew.
    segments = {i: PlacedKeyframes(*map(np.ascontiguousarray, k)) for i, k in segments.items()}
    for chunk in _whole_intervals(chunks, segments):
        yield _estimates(chunk, segments[chunk.stamp_and_segment[0, column.SEGMENT]], gravity)


def _whole_intervals(
    chunks: Iterable[SampleChunk], segments: Mapping[int, PlacedKeyframes]
) -> Iterator[SampleChunk]:
    """The same samples, in chunks of one segment that end at a keyframe, or with that segment."""
    rest: SampleChunk | None = None
    for chunk in chunks:
        joined = tables.concatenate([rest, chunk]) if rest else chunk
        *ended, last = tables.runs(joined.stamp_and_segment[:, column.SEGMENT])
        keyframe_ns = segments[joined.stamp_and_segment[-1, column.SEGMENT]].filter_ns
        intervals = keyframe_ns.searchsorted(joined.sampled_ns[last])
        split = last.start + int(intervals.searchsorted(intervals[-1]))
        for rows in (*ended, slice(last.start, split)):
            if rows.stop > rows.start:
                yield tables.select(joined, rows)
        rest = tables.select(joined, slice(split, None))
    if rest:
        yield rest


def _estimates(chunk: SampleChunk, keyframes: PlacedKeyframes, gravity: float) -> Estimates:
    count, keyframe_ns = len(chunk.sampled_ns), keyframes.filter_ns
    before = (keyframe_ns.searchsorted(chunk.sampled_ns) - 1).clip(0)
    after = (before + 1).clip(max=len(keyframe_ns) - 1)
    span = keyframe_ns[after] - keyframe_ns[before]
    weight = (chunk.sampled_ns - keyframe_ns[before]) / span.clip(1) * (span > 0)

    def interpolated(values: np.ndarray) -> np.ndarray:
        first, second = (values[k].reshape(count, -1) for k in (before, after))
        return first + weight.astype(values.dtype)[:, None] * (second - first)

    rows = np.empty((count, column.INNOVATIONS + chunk.last_columns.shape[1]))
    rows.view(np.int64)[:, : column.POSITION] = chunk.stamp_and_segment
    rows[:, column.INNOVATIONS :] = chunk.last_columns
    rows[:, column.POSE_COVARIANCE : column.VELOCITY] = interpolated(keyframes.pose_covariance)
    rows[:, column.TWIST_COVARIANCE : column.GYROSCOPE_BIAS] = interpolated(
        keyframes.twist_covariance
    )
    parameters = interpolated(keyframes.parameters)
    rows[:, column.GYROSCOPE_BIAS : column.INNOVATIONS] = parameters[:, :6]
    rows[:, [column.JOINTS_TIME_OFFSET, column.JOINTS_COMPLIANCE]] = parameters[:, 6:]

    imu, R_imu_base, t_imu_base = (
        part.astype(float) for part in (chunk.imu, chunk.R_imu_base, chunk.t_imu_base)
    )
    motion = _ImuMotion(np.empty((count, 3, 3)), np.empty((count, 3)), np.empty((count, 3)))
    state = new_state(Layout())
    _interpolate(motion, state, keyframes, before, weight, chunk.sampled_ns, imu, gravity)
    _write_base_poses(rows, motion, R_imu_base, t_imu_base)
    bias = unrotate(R_imu_base, parameters[:, :3])
    rows[:, column.ANGULAR_VELOCITY : column.TWIST_COVARIANCE] = chunk.angular_velocity - bias
    velocity = unrotate(R_imu_base, motion.velocity - np.cross(parameters[:, :3], t_imu_base))
    rows[:, column.VELOCITY : column.ANGULAR_VELOCITY] = velocity + chunk.linear_velocity
    return Estimates(rows)


@compiled
def _interpolate(
    out: _ImuMotion,
    state: State,
    keyframes: PlacedKeyframes,
    before: np.ndarray,
    weight: np.ndarray,
    sampled_ns: np.ndarray,
    imu: np.ndarray,
    gravity: float,
) -> None:
    first = 0
    for last in range(len(before)):
        k = before[last]
        if last + 1 == len(before) or before[last + 1] != k:
            _integrate(out, state, keyframes, k, first, last, sampled_ns, imu, gravity)
            if k + 1 < len(keyframes.filter_ns):
                _close_on_keyframe(out, keyframes, k + 1, first, last, weight)
            first = last + 1


@kernel
def _integrate(
    out: _ImuMotion,
    state: State,
    keyframes: PlacedKeyframes,
    k: int,
    first: int,
    last: int,
    sampled_ns: np.ndarray,
    imu: np.ndarray,
    gravity: float,
) -> None:
    """From keyframe k, over the samples from ``first`` to ``last``."""
    put(state.rotations[ATTITUDE], get(keyframes.R[k]))
    set_vector(state, VELOCITY, get(keyframes.velocity[k]))
    set_vector(state, POSITION, vec(0.0, 0.0, 0.0))
    set_vector(state, GYROSCOPE_BIAS, get(keyframes.parameters[k, 0:3]))
    set_vector(state, ACCELEROMETER_BIAS, get(keyframes.parameters[k, 3:6]))
    R_output_world, now_ns = get(keyframes.R_output_world[k]), keyframes.filter_ns[k]
    for i in range(first, last + 1):
        dt, now_ns = (sampled_ns[i] - now_ns) * 1e-9, sampled_ns[i]
        if dt <= LONGEST_GAP:  # as in the filter
            sample = ImuSample(get(imu[i, 0:3]), get(imu[i, 3:6]), 0.0, 0.0, 0.0, 0.0)
            propagate_mean(state, sample, gravity, dt)
        put(out.R[i], R_output_world @ attitude(state))
        put(out.position[i], get(keyframes.position[k]) + R_output_world @ vector(state, POSITION))
        put(out.velocity[i], attitude(state).T @ vector(state, VELOCITY))


@kernel
def _close_on_keyframe(
    out: _ImuMotion, keyframes: PlacedKeyframes, k: int, first: int, last: int, weight: np.ndarray
) -> None:
    R = get(keyframes.R[k])
    turn = so3.log(get(keyframes.R_output_world[k]) @ R @ get(out.R[last]).T)
    shift = get(keyframes.position[k]) - get(out.position[last])
    velocity = R.T @ get(keyframes.velocity[k]) - get(out.velocity[last])
    for i in range(first, last + 1):
        put(out.R[i], so3.exp(turn * weight[i]) @ get(out.R[i]))
        put(out.position[i], get(out.position[i]) + shift * weight[i])
        put(out.velocity[i], get(out.velocity[i]) + velocity * weight[i])


@compiled
def _write_base_poses(
    rows: np.ndarray, motion: _ImuMotion, R_imu_base: np.ndarray, t_imu_base: np.ndarray
) -> None:
    for i in range(len(rows)):
        R = get(motion.R[i])
        position = get(motion.position[i]) + R @ get(t_imu_base[i])
        put(rows[i, column.POSITION : column.QUATERNION], position)
        quaternion = so3.quat_xyzw(R @ get(R_imu_base[i]))
        for k in range(4):
            rows[i, column.QUATERNION + k] = quaternion[k]
